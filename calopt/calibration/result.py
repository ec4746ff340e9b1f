"""The result of a calibration: its weights, margins, diagnostics and prices."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from calopt.calibration.posing.bounds import Pair
from calopt.calibration.posing.groups import Group, prepare
from calopt.calibration.posing.options import Options
from calopt.calibration.posing.problem import Problem
from calopt.calibration.solved_group import SolvedGroup
from calopt.calibration.solving.fit import Fit
from calopt.calibration.step import CalibrationStep
from calopt.convex.arrays import Floats, divide
from calopt.convex.matrix import Factor
from calopt.convex.program import finite_multipliers
from calopt.convex.reductions import stiffness
from calopt.design.design import Design, design_state
from calopt.design.state import DesignState, Partitioned, follow, unsupported
from calopt.errors import InputError
from calopt.tables.copies import frozen
from calopt.targets.targets import GivenTargets
from calopt.variance import Step
from calopt.wording import check_flag, number, plural

_BATCH = 500


@dataclass(frozen=True)
class Diagnostics:
    """How the weights were found, and what they are like. Over groups, the worst or the sum.

    Attributes:
        solver: The solver that found them.
        iterations: Its number of iterations.
        max_error: The largest relative error of a target, measured on the final weights.
        duality_gap: The relative distance from optimality; zero at the optimum.
        effective_size: Kish's (Σw)² / Σw².
        at_lower: The number of weights at their lower bound.
        at_upper: The number at their upper bound.
        negative: The number below zero.
        history: The largest error at the start and after each iteration, if the solver tells.
    """

    solver: str
    iterations: int
    max_error: float
    duality_gap: float
    effective_size: float
    at_lower: int
    at_upper: int
    negative: int
    history: tuple[float, ...] = field(repr=False)

    @classmethod
    def of(cls, fits: Sequence[Fit], optimal: bool) -> Diagnostics:
        """Those of the groups together. Weights that are no `optimal` ones have no duality gap."""
        slowest = max((fit.solution for fit in fits), key=lambda found: found.iterations)
        sums = [fit.add_up(partial(_tally, fit.tol)) for fit in fits]
        total, squares, lower, upper, negative, _ = np.sum(sums, axis=0)
        gaps = (fit.gap(size) for fit, (*_, size) in zip(fits, sums, strict=True))
        return cls(
            solver=", ".join(dict.fromkeys(fit.solver for fit in fits)),
            iterations=slowest.iterations,
            max_error=float(max(fit.true_errors.max() for fit in fits)),
            duality_gap=float(max(gaps)) if optimal else np.nan,
            effective_size=float(total**2 / (squares or 1)),
            at_lower=int(lower),
            at_upper=int(upper),
            negative=int(negative),
            history=slowest.history,
        )


def _tally(tol: float, problem: Problem, w: Floats) -> Floats:
    """Σw and Σw²; the rows at each bound and below zero; and the divisor of the duality gap."""
    held = problem.bounds.reached(w, problem.weights, tol)
    return np.array(
        [w.sum(), w @ w, *held, np.sum(w < 0), stiffness(problem.program, problem.merged(w))]
    )


@dataclass(frozen=True, eq=False)
class Request:
    """The arguments of a calibration, which `trim` solves again. `make` gives its step."""

    parent: DesignState
    targets: GivenTargets
    options: Options
    make: Callable[[Step, list[Group]], CalibrationStep] = CalibrationStep

    def solve(self, trimmed: Sequence[SolvedGroup] = ()) -> Calibration:
        """`trimmed` is an earlier solution, whose bounds hold here too."""
        step = self.step(trimmed)
        return Calibration(self.followed(self.parent, step), step.solved, self)

    def followed(self, parent: DesignState, step: CalibrationStep) -> DesignState:
        """The design that its step makes."""
        how, state = self.options.linearization, follow(parent, step, others=step.replications)
        return state if how is None else replace(state, robust=how == "robust")

    def step(self, trimmed: Sequence[SolvedGroup]) -> CalibrationStep:
        before, groups = prepare(self.parent, self.targets, self.options)
        for k, problem in enumerate(each.problem for each in trimmed):
            start = replace(groups[k].start, kept=problem.bounds, notes=problem.chosen)
            groups[k] = replace(groups[k], start=start)
        return self.make(before, groups)


class Calibration(Design):
    """A design whose weights meet some targets. `calibrate` makes it."""

    def __init__(
        self,
        state: DesignState | Partitioned,
        solved: Sequence[SolvedGroup],
        request: Request | None,
    ) -> None:
        super().__init__(state)
        self._solved, self._request = solved, request

    def _table(self, make: Callable[[SolvedGroup], pd.DataFrame]) -> pd.DataFrame:
        tables = [each.group.labelled(make(each)) for each in self._solved]
        return pd.concat([table for table in tables if len(table)] or tables, ignore_index=True)

    @property
    def margins(self) -> pd.DataFrame:
        """A row for each target: `variable`, `level`, `target`, `before`, `after`, `multiplier`.

        With `Between` targets it also has `low`, `high` and `binds`, and with `Near` targets `se`.
        """
        return self._table(_margins)

    @property
    def misses(self) -> pd.DataFrame:
        """The targets that `best_effort` could not meet: `target`, `reached` and `error`."""
        return self._table(lambda each: each.fit.misses())

    @property
    def prices(self) -> pd.DataFrame:
        """What each target does to the effective sample size.

        `cost` is what would be gained if that target alone were free, and `per_percent` if it were
        1% higher. The other levels of its margin make room in proportion.
        """
        if self._request is None:
            raise unsupported("`prices`")
        if self._request.options.instruments is not None:
            raise InputError(
                "Weights that depend on `instruments` are not an optimum, and have no prices."
            )
        return self._table(_prices)

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """The solver's record and a summary of the weights."""
        optimal = self._solved[0].problem.instruments is None
        return Diagnostics.of([each.fit for each in self._solved], optimal)

    def trim(
        self,
        *,
        weight_bounds: Pair | None = None,
        ratio_bounds: Pair | None = None,
        best_effort: bool = False,
    ) -> Calibration:
        """The same calibration under further bounds, so that its targets still hold.

        Its own bounds stay, and those that calopt chose too. With `best_effort`, here or in the
        calibration, targets may be missed if the bounds leave no other way.
        """
        if (weight_bounds is None and ratio_bounds is None) or isinstance(ratio_bounds, str):
            raise InputError("Give weight_bounds or ratio_bounds to trim to, such as (None, 500).")
        if self._request is None:
            raise unsupported("`trim`")
        state, options = self._state, self._request.options
        options = replace(
            options,
            weight_bounds=frozen(weight_bounds),
            ratio_bounds=frozen(ratio_bounds),
            best_effort=check_flag("best_effort", best_effort) or options.best_effort,
        )
        trimmed = replace(self._request, options=options).solve(self._solved)
        if state.replication is None:
            return trimmed
        own = design_state(trimmed)
        own = replace(own, replication=state.replication.without(state.step).through(own.step))
        return type(self)(own, trimmed._solved, trimmed._request)

    def _summary(self) -> tuple[list[str], pd.DataFrame]:
        lines, _ = super()._summary()
        found, first = self.diagnostics, self._solved[0]
        lines[0] += (
            f"; entropy {first.problem.rows.entropy.name}, method {first.group.options.method}"
        )
        lines[1] += f"; effective size {number(found.effective_size, 4)}"
        counts = {"at the lower bound": found.at_lower, "at the upper bound": found.at_upper}
        counts["negative"] = found.negative
        lines[1] += "".join(f"; {count:,} {what}" for what, count in counts.items() if count)
        effort = f"{plural(found.iterations, 'iteration')} of {found.solver}"
        lines.insert(2, f"Largest relative error {found.max_error:.1e} after {effort}")
        return lines, self.margins.drop(columns="multiplier")


def _margins(solved: SolvedGroup) -> pd.DataFrame:
    program, constraints = solved.problem.rows, solved.problem.constraints
    multipliers = solved.fit.solution.multipliers.copy()
    held = solved.fit.program  # a best effort may have fixed a total
    binds = (program.low == program.high) | (multipliers != 0) | (held.low == held.high)
    nearer = np.abs(solved.fit.totals - program.low) <= np.abs(solved.fit.totals - program.high)
    if solved.group.options.method == "gec":
        multipliers[-1] += 1
    table = constraints.labels.assign(
        target=np.where(binds, np.where(nearer, program.low, program.high), np.nan),
        before=constraints.before,
        after=solved.fit.totals,
        multiplier=multipliers,
    )
    if (program.low < program.high).any():
        table = table.assign(low=program.low, high=program.high, binds=binds)
    return table.assign(se=constraints.joined("se")) if program.softness.any() else table


def solved_groups(result: Calibration) -> Sequence[SolvedGroup]:
    """The problem and the fit of each group."""
    return result._solved


def _prices(solved: SolvedGroup) -> pd.DataFrame:
    """The change in Kish's effective size when each target is released, or raised by 1%.

    A target moves along a direction e in which the other levels of its margin make room in
    proportion. The weights then move by h X H⁻¹ e, with H = X′ diag(h) X, and the target is free
    where its multiplier e′λ has fallen to zero. Both are exact for chi-square without bounds.
    """
    fit, problem, regression = solved.fit, solved.problem, solved.fitted_regression
    program, basis = fit.program, regression.basis
    width = len(program.low)
    members = problem.merged((problem.weights > 0).astype(float))
    w, h = fit.solution.weights, regression.h
    total, squares = w.sum(), divide(w * w, members).sum()
    to_total, to_squares = basis.matrix.totals(h), basis.matrix.totals(divide(h * w, members))
    curvature = basis.matrix.gram(divide(h * h, members))
    multipliers = finite_multipliers(fit.solution.multipliers)
    holding = (program.low == program.high) | (multipliers != 0)

    def gain(step: Floats) -> Floats:
        new_squares = squares + 2 * to_squares @ step + (step * (curvature @ step)).sum(axis=0)
        return np.asarray(divide((total + to_total @ step) ** 2, new_squares) - total**2 / squares)

    spread = basis.null * program.sizes[:, None]
    projection = Factor(basis.null.T @ spread, 1e-14)
    cost, per_percent = np.zeros(width), np.zeros(width)
    for start in range(0, width, _BATCH):
        columns = np.arange(start, min(start + _BATCH, width))
        e = np.zeros((width, len(columns)))
        e[columns, np.arange(len(columns))] = 1
        for margin in problem.rows.matrix.margins:
            if len(margin) > 1 and holding[margin].all():
                e[margin] -= np.outer(
                    fit.totals[margin] / fit.totals[margin].sum(), e[margin].sum(axis=0)
                )
        e -= spread @ projection.solve(basis.null.T @ e)  # other targets that this one implies
        step = regression.factor.solve(basis.extend(e))
        stiffness = (basis.restore(step) * e).sum(axis=0)
        own = e[columns, np.arange(len(columns))]
        moves = holding[columns] & (own > 1e-9)
        cost[columns] = gain(step * divide(-(multipliers @ e), stiffness)) * moves
        per_percent[columns] = gain(step * divide(0.01 * np.abs(fit.totals[columns]), own)) * moves
    return problem.constraints.labels.assign(cost=cost, per_percent=per_percent)
