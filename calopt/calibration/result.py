"""The result of a calibration: its weights, margins, diagnostics and prices."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from calopt.calibration.balance import (
    balance_of,
    furthest,
    in_brief,
    in_words,
    is_many,
    misses_in_words,
    misses_of,
)
from calopt.calibration.posing.groups import Group, prepare
from calopt.calibration.posing.options import Options
from calopt.calibration.prices import prices_of
from calopt.calibration.rounding import Rounding
from calopt.calibration.solved_group import SolvedGroup
from calopt.calibration.solving.fit import Fit
from calopt.calibration.step import CalibrationStep, Measured
from calopt.calibration.trimming import GivingUp
from calopt.convex.arrays import Floats
from calopt.design.bounds import Bounds, Pair, check_bounds_to_trim
from calopt.design.design import Design, design_state
from calopt.design.rescaling import Scaled
from calopt.design.state import DesignState, Partitioned, follow, unsupported
from calopt.errors import InputError
from calopt.tables.copies import frozen
from calopt.targets.targets import GivenTargets
from calopt.variance import Step
from calopt.wording import check_flag, check_seed, number, plural

# Of very many targets, so many are printed.
_SHOWN = 15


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
        efficiency: The effective size over the number of rows that have an input weight.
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
    efficiency: float = np.nan

    @classmethod
    def of(cls, fits: Sequence[Fit], sums: Sequence[Floats], optimal: bool) -> Diagnostics:
        """Those of the groups, from each one's `tally`. Only `optimal` weights have a duality gap."""
        slowest = max((fit.solution for fit in fits), key=lambda found: found.iterations)
        total, squares, lower, upper, negative, count, _ = np.sum(sums, axis=0)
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
            efficiency=float(total**2 / (squares or 1) / count),
        )


@dataclass(frozen=True, eq=False)
class Request:
    """The arguments of a calibration, which `trim` solves again. `make` gives its step."""

    parent: DesignState
    targets: GivenTargets
    options: Options
    make: Callable[[Step, list[Group]], Measured] = CalibrationStep

    def solve(self, trimmed: Sequence[SolvedGroup] = ()) -> Calibration:
        """`trimmed` is an earlier solution, whose bounds hold here too."""
        step = self.step(trimmed)
        return Calibration(self.followed(self.parent, step), step.solved, self)

    def followed(self, parent: DesignState, step: Measured) -> DesignState:
        """The design that its step makes, with the weights on their final scale."""
        options, state = self.options, follow(parent, step, others=step.replications)
        if total := options.final_sum(step.inputs[0].weights):
            means = options.mean_bounds if options.by is None else None
            limits = Bounds.read(parent.data, None, options.weight_bounds, parent.live, means)
            limits = limits.in_units(1, total / np.count_nonzero(step.inputs[0].weights))
            state = replace(state, step=Scaled(step, total, limits.absolute))
        how = options.linearization
        return state if how is None else replace(state, robust=how == "robust")

    def step(self, trimmed: Sequence[SolvedGroup]) -> Measured:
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
        return of_groups(self._solved, make)

    @property
    def margins(self) -> pd.DataFrame:
        """A row for each target: `variable`, `level`, `target`, `before`, `after`, `multiplier`.

        With `Between` targets it also has `low`, `high` and `binds`, with `Near` targets `se`,
        and with targets that may be missed their `importance`.
        """
        return self._table(_margins)

    @property
    def balance(self) -> pd.DataFrame:
        """The margins with a `statistic` (`"share"`, `"mean"`, `"sd"` or `"total"`) in place of totals.

        It has the sample's `rows` behind each, its `target` or `low` and `high`, its value `before` and
        `after`, and how many standard deviations those are from the target: `gap_before`, `gap_after`.
        """
        return self._table(balance_of).drop(columns="total")

    @property
    def misses(self) -> pd.DataFrame:
        """The targets that are not met, by the size of the miss: `target`, `reached` and `error`.

        Where targets have an `importance`, it has that; the `price` that the miss adds to the objective;
        and what the target is `opposed_by`.
        """
        table = self._table(misses_of)
        if "price" not in table and not is_many(self._solved):
            return table  # group by group
        return table.sort_values("error", ascending=False, kind="stable", ignore_index=True)

    @property
    def prices(self) -> pd.DataFrame:
        """What each target does to the effective sample size.

        `cost` is what would be gained if that target alone were free, and `per_percent` if it were
        1% higher. The other levels of its margin make room in proportion.
        """
        if isinstance(self._held, Partitioned):
            raise unsupported("`prices`")
        if self._solved[0].problem.instruments is not None:
            raise InputError(
                "Weights that depend on `instruments` are not an optimum, and have no prices."
            )
        if not self._solved[0].fit.optimal:
            raise InputError(
                "The targets have no prices once weights are cut or rounded. See the step before."
            )
        return self._table(prices_of)

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """The solver's record and a summary of the weights."""
        optimal = self._solved[0].problem.instruments is None and self._solved[0].fit.optimal
        fits = [each.fit for each in self._solved]
        return Diagnostics.of(fits, [fit.tally() for fit in fits], optimal)

    def trim(
        self,
        *,
        weight_bounds: Pair | None = None,
        ratio_bounds: Pair | None = None,
        mean_bounds: Pair | None = None,
        keep_targets: bool = True,
        best_effort: bool = False,
    ) -> Calibration:
        """The same calibration under further bounds, so that its targets still hold.

        Its own bounds stay, and those that calopt chose too. With `best_effort`, here or in the
        calibration, targets may be missed if the bounds leave no other way. Without `keep_targets`, the
        weights are only cut, the other rows of their group share the difference, and `misses` lists
        every target that no longer holds.
        """
        check_bounds_to_trim(weight_bounds, ratio_bounds, mean_bounds)
        if self._request is None:
            raise unsupported("`trim`")
        state, options = self._state, self._request.options
        if not check_flag("keep_targets", keep_targets):
            if check_flag("best_effort", best_effort):
                raise InputError(
                    "`best_effort` goes with keeping the targets. Leave out one of the two."
                )
            step = GivingUp(state, self._solved, (ratio_bounds, weight_bounds, mean_bounds))
            return type(self)(follow(state, step), step.solved, self._request)
        if not self._solved[0].fit.optimal:
            raise InputError(
                "Weights that were cut or rounded cannot be trimmed to the targets. "
                "Trim before that step, or pass keep_targets=False."
            )
        options = replace(
            options,
            weight_bounds=frozen(weight_bounds),
            ratio_bounds=frozen(ratio_bounds),
            mean_bounds=frozen(mean_bounds),
            best_effort=check_flag("best_effort", best_effort) or options.best_effort,
        )
        trimmed = replace(self._request, options=options).solve(self._solved)
        own = design_state(trimmed)
        again = own.step.unscaled
        assert isinstance(again, Measured)
        again.untrimmed, again.title = state.step.unscaled, "Trimming to the targets"
        if state.replication is None:
            return trimmed
        own = replace(
            own,
            replication=state.replication.without(state.step.unscaled).through(again),
        )
        return type(self)(own, trimmed._solved, trimmed._request)

    def rounded(self, seed: int = 0) -> Calibration:
        """The same with whole weights: each the floor or the ceiling of its own, and unbiased for it.

        They keep the targets as nearly as can be, counts first, and `misses` lists the others.
        """
        if self._request is None:
            raise unsupported("`rounded`")
        step = Rounding(self._state.step, self._solved, check_seed(seed))
        return type(self)(follow(self._state, step), step.solved, self._request)

    def _summary(self) -> tuple[list[str], pd.DataFrame]:
        lines, _ = super()._summary()
        found, first = self.diagnostics, self._solved[0]
        lines[1] += f"; effective size {number(found.effective_size, 4)}"
        lines[1] += f", efficiency {found.efficiency:.1%}"
        counts = {"at the lower bound": found.at_lower, "at the upper bound": found.at_upper}
        counts["negative"] = found.negative
        lines[1] += "".join(f"; {count:,} {what}" for what, count in counts.items() if count)
        if first.fit.optimal:
            entropy, method = first.problem.rows.entropy.name, first.group.options.method
            lines[0] += f"; entropy {entropy}, method {method}"
            effort = f"{plural(found.iterations, 'iteration')} of {found.solver}"
            lines.insert(2, f"Largest relative error {found.max_error:.1e} after {effort}")
        if not is_many(self._solved):
            return lines, in_words(self._table(balance_of), self._solved)
        if len(misses := self.misses):
            lines.append(f"{in_brief(self._solved)}. The largest misses:")
            return lines, misses_in_words(misses.head(_SHOWN))
        lines.append(f"{in_brief(self._solved)}. Those that moved most:")
        return lines, in_words(furthest(self._table(balance_of), _SHOWN), self._solved)


def of_groups(
    solved: Sequence[SolvedGroup], make: Callable[[SolvedGroup], pd.DataFrame]
) -> pd.DataFrame:
    """The table of each group, below one another and under its labels."""
    tables = [make(each) for each in solved]
    table = pd.concat([own for own in tables if len(own)] or tables, ignore_index=True)
    if not solved[0].group.labels:
        return table
    labels = pd.DataFrame([each.group.labels for each in solved])
    labels = labels.take(np.arange(len(solved)).repeat(list(map(len, tables))))
    return pd.concat([labels.reset_index(drop=True), table], axis=1)


def _margins(solved: SolvedGroup) -> pd.DataFrame:
    program, constraints = solved.problem.rows, solved.problem.constraints
    multipliers = solved.fit.solution.multipliers.copy()
    held = solved.fit.program  # a best effort may have fixed a total
    binds = (program.low == program.high) | (multipliers != 0) | (held.low == held.high)
    nearer = np.abs(solved.fit.totals - program.low) <= np.abs(solved.fit.totals - program.high)
    if solved.group.options.method == "gec":
        multipliers[-1] += 1
    table = dict[str, Any](
        constraints.label_columns,
        target=np.where(binds, np.where(nearer, program.low, program.high), np.nan),
        before=constraints.before,
        after=solved.fit.totals,
        multiplier=multipliers,
    )
    if (program.low < program.high).any():
        table.update(low=program.low, high=program.high, binds=binds)
    if program.prices is not None:
        importance = constraints.joined("importances")
        table["importance"] = np.where(np.isinf(importance), np.nan, importance)
    if program.softness.any():
        table["se"] = constraints.joined("se")
    return pd.DataFrame(table)


def solved_groups(result: Calibration) -> Sequence[SolvedGroup]:
    """The problem and the fit of each group."""
    return result._solved
