"""A damped Newton method on the dual of a calibration program."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from calopt.convex.arrays import Floats, Mask, Table, add_diagonal, divide
from calopt.convex.entropy import derivative_range
from calopt.convex.feasibility.interior import EntropyPath
from calopt.convex.kernel.threads import quiet_blas
from calopt.convex.matrix import Factor
from calopt.convex.program import (
    Program,
    Solution,
    finite_multipliers,
    is_bounded,
    limits_of,
    priced,
    within_prices,
)
from calopt.convex.reductions import recentre
from calopt.convex.solvers.backend import Backend, Settings
from calopt.convex.solvers.dual import Dual, Point
from calopt.convex.solvers.line_search import search
from calopt.convex.solvers.poles import approach
from calopt.convex.solvers.together import Pair, corrected, small_raking

_MAX_ITER, _POLISHING = 200, 5

# The run ends after this many steps in a row without real progress.
_PATIENCE = 10

# A step that cuts the error to this share of the best so far is taken without a search.
_CLEAR_GAIN = 0.6

# The Hessian is kept for another step while each step cuts the error to this share; or to the
# second, if earlier steps can correct it. A new one costs about as much as four steps.
_FAST, _FAST_ENOUGH = 0.05, 0.35

_SINGULAR = 1e-15

# With more rows and no more targets than these, the cores serve better on the rows than in BLAS.
_LONG, _NARROW = 30_000, 1000


class Newton(Backend):
    """The native solver. Its work is a few passes over the rows and one small linear system."""

    name = "newton"

    def __init__(self, interior: bool = False) -> None:
        """By default it gives up soon when progress stalls, since usually no solution exists.

        If one is known to, `interior` has it start from the end of an interior-point path.
        """
        self._interior = interior

    def solve(self, program: Program, settings: Settings) -> Solution:
        if (
            not self._interior
            and settings.start is None
            and (found := small_raking(program, settings))
        ):
            return found
        rows, width = program.matrix.shape
        with quiet_blas(rows > _LONG and width <= _NARROW and program.matrix.compiled is not None):
            return self._solve(program, settings)

    def _solve(self, program: Program, settings: Settings) -> Solution:
        program, shift = recentre(program)
        dual = Dual(program, settings.tol)
        run = _Run(dual, settings.tol)
        max_iter = settings.max_iter or _MAX_ITER
        path, early = None, 0
        if dual.inconsistency > settings.tol:
            status, run.certificate = "redundant targets disagree", dual.disagreement
        else:
            if self._interior or priced(program).any():
                path = EntropyPath(dual.essential(), careful=self._interior)
                weights, multipliers = path.follow(max_iter)
                with np.errstate(all="ignore"):
                    totals = dual.program.matrix.totals(weights)
                    run.try_start(dual.snapped(Point(multipliers, weights, totals)))
            elif settings.start is not None:
                run.try_start(settings.start - shift)
            elif settings.max_iter is None and run.meets_a_pole():
                near, early = approach(dual.program, dual.usable, dual.basis.factor)
                if near is not None:
                    run.try_start(near)
            if path and path.certificate is not None:
                status, run.certificate = (
                    "the multipliers grow without limit",
                    dual.basis.restore(path.certificate),
                )
            else:
                status = run.iterate(max_iter, _PATIENCE * (3 if self._interior else 1))
        best, stationary = run.best, True
        if path and run.error_of(best) > run.goal and np.isfinite(multipliers).all():
            # Multipliers this large are too coarse to give the weights, but the path has its own.
            ratios = np.clip(divide(weights, program.base), program.lower, program.upper)
            with np.errstate(all="ignore"):  # if the path overflowed, it loses the comparison
                point = Point(
                    multipliers, ratios, dual.program.matrix.totals(program.base * ratios)
                )
                point = dual.settle(point, settings.tol)
                if run.error_of(point) < run.error_of(best):
                    best, stationary = point, False
        return Solution(
            program.base * best.ratios,
            dual.basis.shortest(dual.basis.restore(best.multipliers) + shift),
            iterations=len(run.history) - 1 + (path.iterations if path else early),
            status=status,
            stationary=stationary,
            history=tuple(run.history),
            certificate=run.certificate,
        )


def descend(dual: Dual, settings: Settings, start: Floats | None = None) -> Solution:
    """Newton's method on a dual whose rows are elsewhere. The solution has no weights."""
    run, status = _Run(dual, settings.tol), "redundant targets disagree"
    if dual.inconsistency > settings.tol:
        run.certificate = dual.disagreement
    else:
        if start is not None:
            run.try_start(start)
        status = run.iterate(settings.max_iter or _MAX_ITER, 3 * _PATIENCE)
    multipliers, history = dual.basis.shortest(run.best.multipliers), tuple(run.history)
    return Solution(
        np.zeros(0), multipliers, len(history) - 1, status, True, history, run.certificate
    )


def polished(dual: Dual, point: Point, tol: float) -> Point:
    """Another solver's point, after a few steps that settle which targets are met and which missed."""
    run = _Run(dual, tol)
    if run.error_of(point) <= run.goal:
        return point
    run.try_start(point.multipliers)
    run.iterate(_POLISHING, _POLISHING)
    return min(point, run.best, key=run.error_of)


class _Run:
    """The state of one solve.

    Each step solves (H + μ H₀) Δ = t − X′w. H₀, the Hessian at the start without bounds, keeps
    the system definite when bounds hold whole levels still. μ shrinks with the error, so that
    convergence stays quadratic, and adapts to the step lengths that the search finds.
    """

    def __init__(self, dual: Dual, tol: float) -> None:
        self.dual = dual
        # A margin below the tolerance, for the rounding that the caller's own check will add.
        self.goal = max(tol / 10, 2e-15)
        self.point = self.best = dual.origin
        self.merit, error = self._measure(self.point)
        self.best_merit = self.merit
        self.history = [error]
        self.damping = 1e-4
        self.certificate: Floats | None = None
        self.signed: Mask = dual.program.low < dual.program.high
        self.limits, self.priced = limits_of(dual.program), priced(dual.program)
        self.limited = bool((self.signed | self.priced).any())
        self.model: Table = add_diagonal(dual.reference, dual.program.softness)
        self.factor: tuple[Mask, Factor] | None = None
        self.pairs: list[Pair] = []
        if dual.program.exact.all():
            self.factor = (dual.usable, dual.basis.factor)

    def _measure(self, point: Point) -> tuple[float, float]:
        """The length of the relative errors, and the largest."""
        errors = np.abs(self.dual.residual(point) / self.dual.program.sizes)
        largest = float(errors.max())
        return (math.sqrt(errors @ errors) if largest < 1e150 else math.inf), largest

    def error_of(self, point: Point) -> float:
        """The largest relative error of a target."""
        return self._measure(point)[1]

    def meets_a_pole(self) -> bool:
        """Whether the first step would make a weight infinite, with only exact targets and no bounds."""
        program = self.dual.program
        if (
            is_bounded(program)
            or not program.exact.all()
            or math.isinf(derivative_range(program.entropy)[1])
        ):
            return False
        return self.dual.at(self._direction()[0]) is None

    def try_start(self, multipliers: Floats) -> None:
        """Start from the multipliers if they are better than zero."""
        program = self.dual.program
        start = np.zeros(len(program.low))
        start[: len(multipliers)] = finite_multipliers(multipliers)
        start[((start > 0) & np.isinf(program.low)) | ((start < 0) & np.isinf(program.high))] = 0
        point = self.dual.at(np.clip(start, *limits_of(program)))
        if point is not None and self._measure(point)[0] < self.merit:
            self.history.clear()
            self._move(point)
            self._refresh()

    def iterate(self, max_iter: int, patience: float) -> str:
        """Step until the targets are met, and say why it ended."""
        idle, fresh = 0, False
        while self.history[-1] > self.goal:
            if len(self.history) > max_iter:
                return f"it reached the limit of {max_iter} iterations"
            merit, best_merit, before = self.merit, self.best_merit, self.point
            step, limit = self._direction()
            point, length = self._search(step, limit)
            if point is None and fresh and self.damping >= 1:
                return self._finish()
            if point is not None:
                self._move(point)
            if self.history[-1] <= self.goal:
                break
            idle = 0 if self.merit < 0.9 * best_merit else idle + 1
            if idle >= 3 and self.best_merit < 1e-4 and self._finish() == "converged":
                break
            if idle and self._diverges(step):
                return "the multipliers grow without limit"
            if idle >= patience:
                return "it stopped making progress"
            if length < 0.3:
                self.damping = min(self.damping * (10 if point else 1e3), 1e3)
            elif length >= min(1, limit):
                self.damping = max(self.damping / (10 * length), 1e-12)
            fresh = self.merit > (_FAST if self.limited else _FAST_ENOUGH) * merit
            if fresh:
                self._refresh()
            else:
                self._learn(before)
        return "converged"

    def _diverges(self, step: Floats) -> bool:
        """Whether the dual falls for ever along the step or along the multipliers."""
        for direction in (step, self.point.multipliers):
            self.certificate = self.dual.refutation(direction)
            if self.certificate is not None:
                return True
        return False

    def _move(self, point: Point) -> None:
        self.point = point
        self.merit, error = self._measure(point)
        self.history.append(error)
        if self.merit < self.best_merit or error <= self.goal:
            self.best, self.best_merit = point, self.merit

    def _refresh(self, damping: float | None = None) -> None:
        mu = max((self.damping if damping is None else damping) * min(self.merit, 1), 1e-30)
        model = self.dual.hessian(self.point) + mu * self.dual.reference
        ridge = self.dual.program.softness + 1e-14 * model.diagonal()
        # Intervals can be redundant among themselves, which H₀ does nothing about.
        ridge += (self.signed | self.priced) * (
            1e-10 * model.diagonal() + mu * self.dual.reference.diagonal()
        )
        self.model, self.factor, self.pairs = add_diagonal(model, ridge), None, []

    def _learn(self, before: Point) -> None:
        """Keep the last step and its effect, which correct a Hessian that is kept (BFGS)."""
        step = self.point.multipliers - before.multipliers
        effect = self.point.totals - before.totals + self.dual.program.softness * step
        if (curvature := float(step @ effect)) > 0:
            self.pairs.append((step, effect, np.array(1 / curvature)))

    def _solve(self, free: Mask, right: Floats) -> Floats:
        if self.factor is None or not np.array_equal(self.factor[0], free):
            self.factor = (free.copy(), Factor(self.model, _SINGULAR, free))
        return self.factor[1].solve(right)

    def _direction(self) -> tuple[Floats, float]:
        """The Newton step, and the longest multiple of it that keeps every multiplier in its range.

        An interval's multiplier is positive at its low end and negative at its high end. Within
        one step it may fall to zero but not cross, and none may pass its price. So the step solves a
        small quadratic program, by adding multipliers to the fixed set until the rest stay in range.
        """
        now, (least, greatest) = self.point.multipliers, self.limits
        residual = self.dual.residual(self.point)
        if not self.limited:
            return corrected(partial(self._solve, self.dual.usable), residual, self.pairs), math.inf
        side = np.where(now != 0, np.sign(now), np.sign(residual))
        down = np.where(self.signed & (side >= 0), 0, least) - now
        up = np.where(self.signed & (side <= 0), 0, greatest) - now
        free = self.dual.usable & ~(((down == 0) | (up == 0)) & (residual == 0))

        def reach(start: Floats, move: Floats) -> Floats:
            with np.errstate(all="ignore"):
                return np.where(move != 0, (np.where(move > 0, up, down) - start) / move, math.inf)

        step = np.zeros(len(now))
        while True:
            move = self._solve(free, residual - self.model @ step)
            if not (crossing := (lengths := reach(step, move)) < 1).any():
                step = np.clip(step + move, down, up)
                break
            nearest = float(lengths.min())
            first = np.where(
                lengths == nearest, np.where(move > 0, up, down), step + nearest * move
            )
            others = (step + t * move for t in (1, 0.5, 0.25) if t > nearest)
            options = (np.clip(each, down, up) for each in (first, *others))
            step = min(options, key=lambda s: float(s @ (self.model @ s / 2 - residual)))
            free &= ~(crossing & ((step == down) | (step == up)))
        return step, float(reach(np.zeros(len(now)), step).min(initial=math.inf))

    def _search(self, step: Floats, limit: float) -> tuple[Point | None, float]:
        aims = self.dual.aims(self.point)
        start = self.point.multipliers

        def trial(length: float) -> tuple[Point | None, float]:
            multipliers = start + length * step
            multipliers[self.signed & (np.abs(multipliers) <= 1e-14 * np.abs(start))] = 0
            point = self.dual.at(within_prices(self.dual.program, multipliers, start))
            if point is None:
                return None, math.inf
            if self._measure(point)[0] <= _CLEAR_GAIN * self.best_merit:
                return point, 0.0
            with np.errstate(over="ignore", invalid="ignore"):
                slope = -float(step @ self.dual.residual(point, aims))
            return point, slope if math.isfinite(slope) else math.inf

        first_slope = -float(step @ self.dual.residual(self.point))
        return search(trial, first_slope, limit) if first_slope < 0 else (None, 0.0)

    def _finish(self) -> str:
        """Close what rounding in the multipliers leaves, by steps on the weights themselves."""
        saved, point = (self.point, self.merit), self.best
        for _ in range(3):
            self.point, (self.merit, error) = point, self._measure(point)
            if error <= self.goal:
                self.best = point
                self.history.append(error)
                return "converged"
            self._refresh(damping=1e-12)
            step = self._direction()[0]
            nudged = self.dual.nudge(point, step) if self.dual.is_rounding(point, step) else None
            if nudged is None or self._measure(nudged)[0] >= self.merit:
                break
            point = nudged
        self.point, self.merit = saved
        return "no step improved on the last one"
