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

from calopt.convex.arrays import Floats, divide
from calopt.convex.backend import Backend, Settings
from calopt.convex.conic import Conic
from calopt.convex.factor import Factor
from calopt.convex.feasibility import SMALL, refute
from calopt.convex.newton import Newton
from calopt.convex.program import Program, Solution
from calopt.convex.reductions import close_zero_targets, duality_gap
from calopt.convex.region import Region
from calopt.convex.warm import Warm
from calopt.errors import ConvergenceError, InputError
from calopt.weighting.diagnosis import explain, nearest_totals
from calopt.weighting.instruments import Instrumented
from calopt.weighting.options import Options
from calopt.weighting.problem import Problem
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
    """

    program: Program
    solution: Solution
    solver: str
    tol: float
    weights: Floats
    totals: Floats
    errors: Floats
    doubt: str | None

    @property
    def passed(self) -> bool:
        return bool(self.errors.max() <= self.tol) and self.doubt is None


def solve(problem: Problem, options: Options, start: Floats | None = None) -> Fit:
    """Weights that meet every target and bound. A replay passes its multipliers as `start`."""
    backend = problem.instruments or _backend(options.solver, problem.program, options)
    fit = _attempt(problem, problem.program, backend, options, start)
    if _stands(problem, fit):
        return fit
    proof = refute(problem.region, fit.solution.certificate)
    if proof is None:
        fit = _persist(problem, options, fit)
    elif options.best_effort:
        for room in _ROOM[int(problem.region.strict.any()) :]:
            fit = _persist(
                problem, options, _attempt(problem, _nearest(problem, room), backend, options, None)
            )
            if fit.passed:
                break
    else:
        retry = None if problem.again is None else partial(_retry, problem.again, options)
        raise explain(problem, proof, misses(problem, fit), retry)
    if not fit.passed:
        raise _not_converged(problem, fit)
    return fit


def solve_nearby(problem: Problem, options: Options, start: Floats, hessian: Factor) -> Fit:
    """`solve`, for a problem close to one that has these multipliers and this Hessian."""
    fit = _attempt(problem, problem.program, Warm(hessian), options, start)
    return fit if _stands(problem, fit) else solve(problem, options, start)


def _retry(
    again: Callable[[Options], Problem], options: Options, **changes: Any
) -> tuple[bool, Floats | None]:
    """Whether the same call succeeds with these options changed and, if not, any certificate."""
    if "entropy" in changes and options.debias_total is not None:
        return False, None  # the total belongs to the entropy
    options = replace(options, **changes, solver="newton", solver_options=None, max_iter=None)
    try:
        problem = again(options)
    except InputError:
        return False, None
    fit = _attempt(problem, problem.program, problem.instruments or Newton(), options, None)
    if fit.solution.certificate is None and len(fit.program.base) <= SMALL:
        fit = _persist(problem, options, fit)
    return _stands(problem, fit), fit.solution.certificate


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
    if not isinstance(backend, Newton | Instrumented):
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
    floor = np.atleast_1d(program.entropy.domain[0])
    if not (fit.passed and np.isfinite(floor).all() and program.entropy._excludes(floor)):
        return fit.passed
    excess = w - floor * program.base
    tiny = excess < 10 * fit.tol * np.abs(w).sum()
    return not (tiny.any() and (excess < 0.05 * problem.region.strict)[tiny].any())


def _nearest(problem: Problem, room: float) -> Program:
    """The program whose targets are changed as little as leaves the weights that much room."""
    program = close_zero_targets(problem.program)[0]
    region = Region.of(program)
    nearest = nearest_totals(problem, region.inset(room))
    moved = np.abs(region.misses(nearest)) > 0
    low, high = (np.where(moved, nearest, end) for end in (program.low, program.high))
    return replace(program, low=low, high=high)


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
    advice = "Raise max_iter or tol, widen the bounds, or try another solver."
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
