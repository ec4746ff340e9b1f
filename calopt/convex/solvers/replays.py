"""Solving again on a replicate: without a new Hessian, or with rows that count less than nothing."""

from __future__ import annotations

import numpy as np

from calopt.convex.arrays import Floats, dense
from calopt.convex.matrix import Factor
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
from calopt.convex.solvers.newton import Newton

_WARM_STEPS, _MAX_ITER, _HALVINGS = 20, 100, 40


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
                    or len(errors) > min(settings.max_iter or _WARM_STEPS, _WARM_STEPS)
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
