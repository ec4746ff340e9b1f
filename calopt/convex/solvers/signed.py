"""Solving on a replicate in which some rows count less than nothing."""

from __future__ import annotations

import numpy as np

from calopt.convex.arrays import Floats, dense
from calopt.convex.program import (
    Program,
    Solution,
    balanced,
    evaluate,
    finite_multipliers,
    flexibility,
    limits_of,
    made_finite,
    priced,
)
from calopt.convex.solvers.backend import Backend, Settings

_MAX_ITER, _HALVINGS = 100, 40


class Signed(Backend):
    """Solves X′w = t for w = a·g⁻¹(o + x′λ/v), by Newton's method with halving.

    With a negative a the program is not convex, but its equations still have a root near that of the
    full sample. An interval holds where total − cλ lies outside it, for any c > 0, and else λ = 0;
    unless λ would then pass its price, and so is that.
    """

    name = "newton"

    def solve(self, program: Program, settings: Settings) -> Solution:
        start = np.zeros(len(program.low)) if settings.start is None else settings.start
        multipliers = finite_multipliers(start)
        h = np.abs(flexibility(program, evaluate(program, multipliers)[0], at_bounds=True))
        reference = dense(program.matrix.gram(h))
        c = np.where(reference.diagonal() > 0, reference.diagonal(), 1)
        units, (least, greatest) = np.sqrt(c), limits_of(program)

        def at(point: Floats) -> tuple[Floats, Floats, Floats]:
            """r, the residuals, and 1 for the targets that hold."""
            r, totals = evaluate(program, point)
            reached = totals + program.softness * point
            wanted = balanced(program, point, reached, c)
            paid = (wanted == least) | (wanted == greatest)
            holds = ((wanted != 0) | (program.low == program.high)) & ~paid
            aims = np.where(wanted > 0, program.low, program.high)
            return r, np.where(holds, aims - reached, c * (wanted - point)), holds.astype(float)

        iterations, status = 0, "converged"
        with np.errstate(all="ignore"):
            r, misses, holds = at(multipliers)
            while not np.abs(misses / program.sizes).max() <= settings.tol / 10:
                if iterations == (settings.max_iter or _MAX_ITER) or not np.isfinite(misses).all():
                    status = f"it had no root after {iterations} iterations"
                    break
                gram = dense(program.matrix.gram(flexibility(program, r))) + 1e-9 * reference
                slopes = (gram + np.diag(program.softness)) * holds[:, None] + np.diag(
                    c - c * holds
                )
                scaled = np.linalg.lstsq(slopes / units / units[:, None], misses / units, 1e-13)[0]
                for length in 0.5 ** np.arange(_HALVINGS):
                    trial = at(point := multipliers + length * scaled / units)
                    if np.hypot.reduce(trial[1] / units) < np.hypot.reduce(misses / units):
                        multipliers, (r, misses, holds) = point, trial
                        break
                else:
                    status = "no step improved on the last one"
                    break
                iterations += 1
            if program.prices is not None:  # rounding leaves them beside zero or their price
                wanted = balanced(program, multipliers, evaluate(program, multipliers)[1], c)
                multipliers = np.where(priced(program) & (holds == 0), wanted, multipliers)
        weights = program.base * made_finite(program, r)
        return Solution(weights, multipliers, iterations, status, stationary=True)
