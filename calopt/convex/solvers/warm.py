"""Solving again after a small change, as for a replicate, without a new Hessian."""

from __future__ import annotations

import numpy as np

from calopt.convex.arrays import Floats
from calopt.convex.matrix.factor import Factor
from calopt.convex.program import Program, Solution, evaluate
from calopt.convex.solvers.backend import Settings
from calopt.convex.solvers.newton import Newton

_STEPS = 20


class Warm(Newton):
    """BFGS steps on exact targets, from the multipliers and the Hessian of a program close by.

    It has no safeguards, and stops as soon as it falters; the caller then runs Newton's method.
    """

    def __init__(self, hessian: Factor) -> None:
        super().__init__()
        self._hessian = hessian

    def solve(self, program: Program, settings: Settings) -> Solution:
        assert settings.start is not None
        multipliers, errors, step = settings.start, list[float](), 0 * settings.start
        pairs: list[tuple[Floats, Floats, float]] = []
        earlier = None
        with np.errstate(all="ignore"):
            while True:
                ratios, totals = evaluate(program, multipliers)
                residual = program.low - totals
                errors.append(float(np.abs(residual / program.sizes).max()))
                falters = not errors[-1] < (errors[-3] if len(errors) > 2 else np.inf)
                if (
                    errors[-1] <= settings.tol / 10
                    or falters
                    or len(errors) > min(settings.max_iter or _STEPS, _STEPS)
                ):
                    return Solution(
                        program.base * ratios, multipliers, len(errors) - 1, stationary=True
                    )
                if earlier is not None and (curvature := float(step @ (earlier - residual))) > 0:
                    pairs.append((step, earlier - residual, 1 / curvature))
                step, earlier = self._step(residual, pairs), residual
                multipliers = multipliers + step

    def _step(self, residual: Floats, pairs: list[tuple[Floats, Floats, float]]) -> Floats:
        """The inverse Hessian times the residual, corrected by each step s and its effect y."""
        shares = []
        for s, y, rho in reversed(pairs):
            shares.append(rho * (s @ residual))
            residual = residual - shares[-1] * y
        step = self._hessian.solve(residual)
        for s, y, rho in pairs:
            step = step + (shares.pop() - rho * (y @ step)) * s
        return step
