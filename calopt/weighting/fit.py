"""Solving a problem. Whatever the solver says, only weights that pass the check leave here."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats
from calopt.convex.backend import Backend, Settings
from calopt.convex.newton import Newton
from calopt.convex.program import Program, Solution
from calopt.convex.reductions import close_zero_targets
from calopt.errors import ConvergenceError
from calopt.weighting.options import Options
from calopt.weighting.problem import Problem
from calopt.wording import check_choice, number

_log = logging.getLogger(__name__)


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
    """

    program: Program
    solution: Solution
    solver: str
    tol: float
    weights: Floats
    totals: Floats
    errors: Floats

    @property
    def passed(self) -> bool:
        return bool(self.errors.max() <= self.tol)


def solve(problem: Problem, options: Options, start: Floats | None = None) -> Fit:
    """Weights that meet every target and bound."""
    fit = _attempt(problem, _backend(options.solver), options, start)
    if not fit.passed:
        raise _not_converged(problem, fit)
    return fit


def _backend(solver: str | Backend) -> Backend:
    if isinstance(solver, Backend):
        return solver
    check_choice("solver", solver, ["auto", "newton"])
    return Newton()


def _attempt(problem: Problem, backend: Backend, options: Options, start: Floats | None) -> Fit:
    program, limits = close_zero_targets(problem.program)
    tol = options.tol or backend.tol
    solution = backend.solve(program, Settings(tol, options.max_iter, start))
    if limits.any():
        solution = replace(
            solution, multipliers=np.where(limits == 0, solution.multipliers, limits)
        )
    weights = problem.bounds.enforce(solution.weights, problem.weights)
    totals = problem.constraints.matrix.totals(weights)
    errors = program.errors(totals, solution.multipliers)
    _log.debug(
        "%s: %d iterations, largest error %.3g", backend.name, solution.iterations, errors.max()
    )
    return Fit(program, solution, backend.name, tol, weights, totals, errors)


def misses(problem: Problem, fit: Fit) -> pd.DataFrame:
    """The targets that the weights miss, worst first."""
    program = problem.program
    table = problem.constraints.labels.assign(
        target=np.clip(fit.totals, program.low, program.high), reached=fit.totals, error=fit.errors
    )
    return table[fit.errors > fit.tol].sort_values("error", ascending=False, kind="stable")


def _not_converged(problem: Problem, fit: Fit) -> ConvergenceError:
    missed = misses(problem, fit)
    worst = "; ".join(
        f"{problem.constraints.describe(column)} reached {number(reached)} of {number(target)} "
        f"(error {error:.1e})"
        for column, target, reached, error in missed[["target", "reached", "error"]][
            :3
        ].itertuples()
    )
    advice = "Check the targets, widen the bounds, or raise max_iter."
    growth = np.median(problem.program.sizes / np.abs(problem.constraints.before).clip(1e-300))
    if not 0.05 < growth < 20:
        advice = (
            f"The targets are about {number(growth, 2)} times what the input weights give: multiply "
            'the input weights by that first, or use "kl", which does not depend on their scale.'
        )
    return ConvergenceError(
        f"The solver {fit.solver} found no weights that meet the targets: {fit.solution.status}. "
        f"The worst misses: {worst}. {advice}",
        missed.reset_index(drop=True),
    )
