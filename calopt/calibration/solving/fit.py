"""Solving a problem. Whatever the solver says, only weights that pass the check leave here."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from calopt.calibration.posing.instruments import Instrumented
from calopt.calibration.posing.options import Options
from calopt.calibration.posing.problem import Problem
from calopt.calibration.solving import false_success
from calopt.calibration.solving.infeasible import explain, nearest_totals
from calopt.convex.arrays import Floats, Mask, divide
from calopt.convex.entropy import excludes
from calopt.convex.feasibility.conflicts import SMALL, refute
from calopt.convex.feasibility.region import Region
from calopt.convex.matrix.factor import Factor
from calopt.convex.program import Program, Solution
from calopt.convex.reductions import close_zero_targets, duality_gap
from calopt.convex.solvers.backend import Backend, Settings
from calopt.convex.solvers.conic import Conic
from calopt.convex.solvers.newton import Newton
from calopt.convex.solvers.signed import Signed
from calopt.convex.solvers.warm import Warm
from calopt.errors import CaloptError, ConvergenceError, InputError
from calopt.wording import number, some

_log = logging.getLogger(__name__)

# Past this many rows a conic solver takes minutes, and "auto" does not fall back on it.
_FALLBACK_ROWS = 100_000

# Weights that a solver did not derive from its multipliers must be this close to optimal, if the
# tolerance is smaller.
_LEAST_GAP = 1e-8

# The nearest targets leave no room: the weights that meet them lie on their bounds. Best effort
# keeps the weights this share of their size away, taking the first with which it converges.
_ROOM = (1e-6, 1e-4, 1e-2, 1e-1)


@dataclass(frozen=True, eq=False)
class Fit:
    """A solver's answer, measured against the problem.

    Attributes:
        program: The program as the solver had it.
        solution: What the solver returned.
        solver: Its name.
        tol: The tolerance in force.
        weights: The final weights, within their bounds.
        totals: X′w for those weights.
        errors: The relative error of each target.
        doubt: Why the weights may not be the optimum, if there is a reason.
        pinned: If the targets were changed for a best effort, the rows that it holds on their bounds.
        least: Whether that change is known to be the least.
    """

    program: Program
    solution: Solution
    solver: str
    tol: float
    weights: Floats
    totals: Floats
    errors: Floats
    doubt: str | None
    pinned: Mask | None = None
    least: bool = True

    @property
    def passed(self) -> bool:
        return bool(self.errors.max() <= self.tol) and self.doubt is None


def solve(problem: Problem, options: Options, start: Floats | None = None) -> Fit:
    """Weights that meet every target and bound. A replay passes its multipliers as `start`."""
    if problem.weights.min() < 0:  # only in a replicate
        fit = _attempt(problem, problem.program, problem.instruments or Signed(), options, start)
        if not fit.passed:
            raise _not_converged(problem, fit)
        return fit
    backend = problem.instruments or _backend(options.solver, problem.program, options)
    fit = _attempt(problem, problem.program, backend, options, start)
    if not _stands(problem, fit):
        proof = refute(problem.region, fit.solution.certificate)
        if proof is None:
            fit = _persist(problem, options, fit)
        elif false_success.can_vanish(problem):
            raise false_success.VanishingError(false_success.CAUSE)
        elif options.best_effort:
            fit = _best_effort(problem, options, backend)
        else:
            retry = None if problem.again is None else partial(_retry, problem.again, options)
            solves = partial(_solves, problem, options, backend)
            raise explain(problem, proof, misses(problem, fit), retry, solves)
        if not fit.passed:
            if (
                false_success.can_vanish(problem)
                and false_success.shrinkage(problem, fit.weights) < 1e-4
            ):
                raise false_success.VanishingError(false_success.CAUSE)
            raise _not_converged(problem, fit)
    return _in_earnest(problem, options, backend, fit)


def _in_earnest(problem: Problem, options: Options, backend: Backend, fit: Fit) -> Fit:
    """A fit that passed, unless it did so by weights that vanish.

    If nothing fixes Σw, the error of a zero total is small when the weights are. So it is measured
    again at their own scale, and if they go on shrinking to meet that, they have no limit but zero.
    """
    for again in (True, True, True, False):
        if (kept := false_success.shrinkage(problem, fit.weights)) > 0.1:
            break
        if kept < 1e-9 and false_success.can_vanish(problem):
            raise false_success.VanishingError(false_success.CAUSE)
        program = false_success.remeasured(problem, fit.program, fit.weights)
        errors = program.errors(fit.totals, fit.solution.multipliers)
        if errors.max() <= 10 * fit.tol:
            break
        if again:
            closer = _attempt(problem, program, backend, options, fit.solution.multipliers)
            fit = replace(_persist(problem, options, closer), pinned=fit.pinned, least=fit.least)
        if not (again and fit.passed):
            if false_success.can_vanish(problem):
                raise false_success.VanishingError(false_success.CAUSE)
            raise _not_converged(problem, replace(fit, doubt="only as they shrink to nothing"))
    false_success.refuse_erasure(problem, fit.weights, fit.tol)
    return fit


def _best_effort(problem: Problem, options: Options, backend: Backend) -> Fit:
    """The fit to targets that are changed as little as leaves the weights some room."""
    program = close_zero_targets(problem.program)[0]
    region = Region.of(program)
    for room in _ROOM[int(problem.region.strict.any()) :]:
        nearest = nearest_totals(problem, region.inset(room))
        moved = np.abs(region.misses(nearest.totals)) > 0
        low, high = (np.where(moved, nearest.totals, end) for end in (program.low, program.high))
        fit = _attempt(problem, replace(program, low=low, high=high), backend, options, None)
        if (fit := _persist(problem, options, fit)).passed:
            break
    return replace(fit, pinned=nearest.pinned, least=nearest.finished)


def solve_nearby(problem: Problem, options: Options, start: Floats, hessian: Factor) -> Fit:
    """`solve`, for a problem close to one that has these multipliers and this Hessian."""
    if problem.weights.min() >= 0:
        fit = _attempt(problem, problem.program, Warm(hessian), options, start)
        if _stands(problem, fit):
            return _in_earnest(problem, options, Newton(), fit)
    return solve(problem, options, start)


def _retry(
    again: Callable[[Options], Problem], options: Options, **changes: Any
) -> tuple[bool, Floats | None]:
    """Whether the same call succeeds with these options changed and, if not, any certificate."""
    if "entropy" in changes and options.debias_total is not None:
        return False, None  # the total belongs to the entropy
    options = replace(options, **changes)
    if not options.best_effort:
        options = replace(options, solver="newton", solver_options=None, max_iter=None)
    try:
        problem = again(options)
        if options.best_effort:
            return solve(problem, options).passed, None
        backend = problem.instruments or Newton()
        fit = _attempt(problem, problem.program, backend, options, None)
        if fit.solution.certificate is None and len(fit.program.base) <= SMALL:
            fit = _persist(problem, options, fit)
        works = _stands(problem, fit) and _in_earnest(problem, options, backend, fit).passed
    except CaloptError:
        return False, None
    return works, fit.solution.certificate


def _solves(problem: Problem, options: Options, backend: Backend, program: Program) -> bool:
    """Whether the same rows can meet the targets of this program."""
    fit = _attempt(problem, program, backend, options, None)
    quick = replace(options, solver="newton") if options.solver == "auto" else options
    return fit.passed or (fit.solution.certificate is None and _persist(problem, quick, fit).passed)


def _backend(solver: str | Backend, program: Program, options: Options) -> Backend:
    backend: Backend
    if isinstance(solver, Backend):
        backend = solver
    else:
        backend = Newton() if solver in ("auto", "newton") else Conic(solver)
    if refused := backend.refusal(program):
        raise InputError(f'The solver {backend.name} cannot express {refused}. Use solver="auto".')
    names = backend.option_names
    if names is not None and (
        unknown := [k for k in options.solver_options or () if k not in names]
    ):
        takes = some(list(names), 20) or "none beside `tol` and `max_iter`"
        raise InputError(
            f"The solver {backend.name} has no option {some(unknown)}. It takes {takes}."
        )
    return backend


def _persist(problem: Problem, options: Options, fit: Fit) -> Fit:
    """A fit that passes, from slower and surer solvers if need be; or else the one given."""
    fallbacks: list[Backend] = (
        [Newton(interior=True)] if options.solver in ("auto", "newton") else []
    )
    if options.solver == "auto" and len(fit.program.base) <= _FALLBACK_ROWS:
        fallbacks.append(Conic("clarabel"))
    for backend in [] if fit.passed or problem.instruments else fallbacks:
        if backend.refusal(fit.program) is None:
            second = _attempt(problem, fit.program, backend, options, None)
            if second.passed:
                return second
    return fit


def _attempt(
    problem: Problem, program: Program, backend: Backend, options: Options, start: Floats | None
) -> Fit:
    program, limits = close_zero_targets(program)
    tol = options.tol or (Backend.tol if options.solver == "auto" else backend.tol)
    settings = Settings(tol, options.max_iter, start, options.solver_options or {})
    solution = backend.solve(program, settings)
    if not isinstance(backend, Newton | Instrumented | Signed):
        solution = _within_bounds(program, solution, backend)
    if limits.any():
        solution = replace(
            solution, multipliers=np.where(limits == 0, solution.multipliers, limits)
        )
    weights = problem.bounds.enforce(problem.spread(solution.weights), problem.weights)
    with np.errstate(all="ignore"):
        totals = problem.constraints.matrix.totals(weights)
        errors = program.errors(totals, solution.multipliers)
        gap = 0.0 if solution.stationary else duality_gap(program, solution, totals)
    doubt = None if gap <= max(tol, _LEAST_GAP) else f"their duality gap is {gap:.1e}"
    _log.debug("%s: %d iterations, error %.3g", backend.name, solution.iterations, errors.max())
    return Fit(program, solution, backend.name, tol, weights, totals, errors, doubt)


def _within_bounds(program: Program, solution: Solution, backend: Backend) -> Solution:
    """Another solver's answer in plain arrays, clipped, and marked for the check of optimality."""
    weights, multipliers = (
        np.asarray(x, dtype=float) for x in (solution.weights, solution.multipliers)
    )
    if (*weights.shape, *multipliers.shape) != program.matrix.shape:
        raise InputError(
            f"The solver {backend.name} returned weights of shape {weights.shape} and multipliers "
            f"of shape {multipliers.shape}, for a program of shape {program.matrix.shape}."
        )
    weights = np.clip(weights, *program.weight_bounds())
    return replace(solution, weights=weights, multipliers=multipliers, stationary=False)


def _stands(problem: Problem, fit: Fit) -> bool:
    """Whether the fit passed, and not just by weights within tolerance of an excluded zero.

    Empirical likelihood has no solution then, though its iterates come as close as one asks.
    """
    program, w = problem.program, fit.solution.weights
    floor = program.entropy.domain[0]
    if not (fit.passed and excludes(program.entropy, floor)):
        return fit.passed
    excess = w - floor * program.base
    tiny = excess < 10 * fit.tol * np.abs(w).sum()
    return not (tiny.any() and (excess < 0.05 * problem.region.strict)[tiny].any())


def misses(problem: Problem, fit: Fit) -> pd.DataFrame:
    """The targets that the weights miss, worst first, on an index of their columns."""
    program = problem.program
    errors = program.errors(fit.totals, fit.solution.multipliers)
    aimed = np.where(
        program.low == program.high, program.low, np.clip(fit.totals, program.low, program.high)
    )
    table = problem.constraints.labels.assign(target=aimed, reached=fit.totals, error=errors)
    return table[errors > fit.tol].sort_values("error", ascending=False, kind="stable")


def _not_converged(problem: Problem, fit: Fit) -> ConvergenceError:
    missed = misses(problem, fit)
    worst = "; ".join(
        f"{problem.constraints.describe(column)} reached {number(reached)} of {number(target)} "
        f"(error {error:.1e})"
        for column, target, reached, error in missed[["target", "reached", "error"]][
            :3
        ].itertuples()
    )
    found = (
        f"The worst misses: {worst}" if worst else f"Its weights meet the targets, but {fit.doubt}"
    )
    advice = "Raise `max_iter` or `tol`, widen the bounds, or try another solver."
    if problem.instruments is not None:
        advice = (
            "Choose instruments that are closer to the targets' variables, or widen the bounds."
        )
    growth = float(np.median(divide(problem.program.sizes, np.abs(problem.constraints.before))))
    if growth and abs(math.log(growth)) > 3:
        advice = (
            f"The targets are about {number(growth, 2)} times what the input weights give: multiply "
            'the input weights by that first, or use "kl", which does not depend on their scale.'
        )
    return ConvergenceError(
        f"The solver {fit.solver} did not converge ({fit.solution.status or 'it gave no reason'}), "
        f"and nothing proves the targets impossible. {found}. {advice}",
        missed.reset_index(drop=True),
    )
