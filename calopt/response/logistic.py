"""Models with a logistic or log link, fitted as calibration programs."""

from __future__ import annotations

import numpy as np

from calopt.convex.arrays import Floats
from calopt.convex.entropy import Entropy, Logit
from calopt.convex.matrix import ConstraintMatrix
from calopt.convex.program import Program
from calopt.convex.solvers.backend import Backend, Settings
from calopt.convex.solvers.newton import Newton
from calopt.convex.solvers.signed import Signed

# g⁻¹(u) = 1/(1 + exp(−4u)), so the coefficients of the logit are four times the multipliers.
PROBABILITY = Logit(0.0, 1.0, centre=0.5)
LOGIT_UNITS = 4

_TOL = 1e-10


def match_totals(
    entropy: Entropy,
    matrix: ConstraintMatrix,
    base: Floats,
    totals: Floats,
    start: Floats | None = None,
) -> Floats | None:
    """λ with Σ base·g⁻¹(x′λ)·x = totals, or None if there is none.

    These are the likelihood equations of a regression whose inverse link is g⁻¹.
    """
    reached = matrix.totals(base)
    sizes = np.maximum(np.abs(totals), 1e-3 * matrix.absolute_totals(base, reached))
    limits = (totals, totals, 0 * totals, np.where(sizes > 0, sizes, 1))
    program = Program(entropy, matrix, base, 0.0, 1.0, *entropy.domain, *limits)
    solvers: list[Backend] = [Signed()] if base.min() < 0 else [Newton(), Newton(interior=True)]
    for solver in solvers:
        found = solver.solve(program, Settings(_TOL, start=start))
        errors = program.errors(matrix.totals(found.weights), found.multipliers)
        if found.stationary and errors.max() <= _TOL:
            return found.multipliers
        if found.certificate is not None:
            break
    return None
