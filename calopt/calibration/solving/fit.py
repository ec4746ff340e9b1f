"""A solver's answer, measured against its problem."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from calopt.calibration.posing.problem import Problem
from calopt.convex.arrays import Floats, Mask, divide
from calopt.convex.program import Program, Solution, priced
from calopt.convex.reductions import duality_gap, stiffness
from calopt.errors import ConvergenceError
from calopt.wording import number


@dataclass(frozen=True, eq=False)
class Fit:
    """Weights, and how well they do.

    Attributes:
        problem: What they were found for.
        program: The program as the solver had it.
        solution: What the solver returned.
        solver: Its name.
        tol: The tolerance in force.
        weights: The final weights, within their bounds.
        totals: X′w for those weights.
        total: Σw.
        doubt: Why the weights may not be the optimum, if there is a reason.
        pinned: If the targets were changed for a best effort, the rows that it holds on their bounds.
        not_least: The note to give if that change is not known to be the least.
        optimal: Whether the weights are the solver's, and not others that are only measured here.
    """

    problem: Problem
    program: Program
    solution: Solution
    solver: str
    tol: float
    weights: Floats
    totals: Floats
    total: float
    doubt: str | None = None
    pinned: Mask | None = None
    not_least: str | None = None
    optimal: bool = True

    def add_up(self, measure: Callable[[Problem, Floats], Floats]) -> Floats:
        """A measure of the rows and their weights that adds up over sets of rows, wherever they are."""
        return measure(self.problem, self.weights)

    def tally(self) -> Floats:
        """Σw and Σw²; the rows at each bound, below zero and in all; and the divisor of the gap."""
        return self.add_up(partial(_tally, self.tol))

    @property
    def in_memory(self) -> bool:
        return len(self.weights) > 0

    def gap(self, size: float) -> float:
        return duality_gap(self.program, self.solution, self.totals, size)

    @cached_property
    def errors(self) -> Floats:
        """The relative error of each target of the program."""
        with np.errstate(all="ignore"):
            return self.program.errors(self.totals, self.solution.multipliers)

    @cached_property
    def true_errors(self) -> Floats:
        """Those of the problem, whose targets a best effort may have changed.

        A `Near` target has an error only as a condition of the optimum. That of a target with an
        importance is the share by which it is missed.
        """
        program = self.problem.program
        errors = replace(program, prices=None).errors(self.totals, self.solution.multipliers)
        if (divisors := self.problem.divisors) is not None:
            shares = errors * program.sizes / np.where(self.totals < program.low, *divisors)
            errors = np.where(
                priced(program) & (errors > self.tol), shares, errors * ~priced(program)
            )
        return errors if self.optimal else errors * (program.softness == 0)

    @property
    def passed(self) -> bool:
        return bool(self.errors.max() <= self.tol) and self.doubt is None

    def misses(self) -> pd.DataFrame:
        """The targets that the weights miss, worst first, on an index of their columns."""
        low, high, errors = self.problem.program.low, self.problem.program.high, self.true_errors
        aimed = np.where(low == high, low, np.clip(self.totals, low, high))
        table = self.problem.constraints.labels.assign(
            target=aimed, reached=self.totals, error=errors
        )
        return table[errors > self.tol].sort_values("error", ascending=False, kind="stable")


def _tally(tol: float, problem: Problem, w: Floats) -> Floats:
    held = problem.bounds.reached(w, problem.weights, tol)
    counts = [*held, np.sum(w < 0), np.count_nonzero(problem.weights)]
    return np.array([w.sum(), w @ w, *counts, stiffness(problem.program, problem.merged(w))])


def not_converged(fit: Fit, other_solver: str = "try another solver") -> ConvergenceError:
    """The error for a fit that did not pass, though nothing refutes its problem."""
    problem, missed = fit.problem, fit.misses()
    missed = missed[(fit.errors > fit.tol)[missed.index] | ~priced(problem.rows)[missed.index]]
    worst = "; ".join(
        f"{problem.constraints.describe(column)} reached {number(reached)} of {number(target)} "
        f"(error {error:.1e})"
        for column, target, reached, error in missed[["target", "reached", "error"]][
            :3
        ].itertuples()
    )
    found = (
        f"The worst misses: {worst}"
        if worst
        else f"Its weights meet the targets, but {fit.doubt or 'are not the closest'}"
    )
    advice = f"Raise `max_iter` or `tol`, widen the bounds, or {other_solver}."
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
