"""The result of a calibration."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from calopt.calibration.posing.bounds import Pair
from calopt.calibration.posing.groups import Group, split
from calopt.calibration.posing.households import with_equal_weights
from calopt.calibration.posing.methods import Start
from calopt.calibration.posing.options import Options
from calopt.calibration.prices import prices
from calopt.calibration.solved_group import Part
from calopt.calibration.solving.fit import misses
from calopt.calibration.step import CalibrationStep
from calopt.convex.reductions import duality_gap
from calopt.design.design import Design
from calopt.errors import InputError
from calopt.response.selection import Selection
from calopt.tables.copies import frozen
from calopt.variance.steps import Draw, Step
from calopt.wording import check_flag, number, plural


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


def prepare(design: Design, targets: Any, options: Options) -> tuple[Step, list[Group]]:
    """The step whose weights the calibration starts from, and the problem of each group."""
    before = design._step
    if options.same_within is not None:
        before = with_equal_weights(
            design._data, before, options.same_within, options.unequal_weights
        )
    description = design._description if isinstance(before, Draw) else None
    start = Start(design._data, before.weights, description)
    if isinstance(before, Selection):
        start = replace(start, phase=before, outer=before.inputs[0].weights[before.rows])
    return before, split(start, targets, options)


class Calibration(Design):
    """A design whose weights meet some targets. `calibrate` makes it."""

    def __init__(
        self,
        parent: Design,
        targets: Any,
        options: Options,
        make: Callable[[Step, list[Group]], CalibrationStep] = CalibrationStep,
        trimmed: Sequence[Part] = (),
    ) -> None:
        """`trimmed` are the parts of an earlier solution, whose bounds hold here too."""
        targets = frozen(targets)
        before, groups = prepare(parent, targets, options)
        for k, part in enumerate(trimmed):
            start = replace(groups[k].start, kept=part.problem.bounds, notes=part.problem.chosen)
            groups[k] = replace(groups[k], start=start)
        step = make(before, groups)
        self._follow(parent, step, others=step.replications)
        self._parts, self._request = step.parts, (parent, targets, options, make)

    def _table(self, make: Callable[[Part], pd.DataFrame]) -> pd.DataFrame:
        tables = [part.group.labelled(make(part)) for part in self._parts]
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
        return self._table(lambda part: misses(part.problem, part.fit))

    @property
    def prices(self) -> pd.DataFrame:
        """What each target does to the effective sample size.

        `cost` is what would be gained if that target alone were free, and `per_percent` if it were
        1% higher. The other levels of its margin make room in proportion.
        """
        if self._request[2].instruments is not None:
            raise InputError(
                "Weights that depend on `instruments` are not an optimum, and have no prices."
            )
        return self._table(prices)

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """The solver's record and a summary of the weights."""
        w, parts = self._step.weights, self._parts
        slowest = max((part.fit.solution for part in parts), key=lambda found: found.iterations)
        held = [
            p.problem.bounds.reached(p.fit.weights, p.problem.weights, p.fit.tol) for p in parts
        ]
        errors = [p.problem.program.errors(p.fit.totals, p.fit.solution.multipliers) for p in parts]
        return Diagnostics(
            solver=", ".join(dict.fromkeys(part.fit.solver for part in parts)),
            iterations=slowest.iterations,
            max_error=float(np.concatenate(errors).max()),
            duality_gap=np.nan
            if self._request[2].instruments is not None
            else max(duality_gap(p.fit.program, p.fit.solution, p.fit.totals) for p in parts),
            effective_size=float(w.sum() ** 2 / (w @ w)) if w.any() else 0.0,
            at_lower=sum(lower for lower, _ in held),
            at_upper=sum(upper for _, upper in held),
            negative=int(np.sum(w < 0)),
            history=slowest.history,
        )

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
        parent, targets, options, make = self._request
        options = replace(
            options,
            weight_bounds=frozen(weight_bounds),
            ratio_bounds=frozen(ratio_bounds),
            best_effort=check_flag("best_effort", best_effort) or options.best_effort,
        )
        trimmed = type(self)(parent, targets, options, make, self._parts)
        if self._replication is not None:
            trimmed._replication = self._replication.without(self._step).through(trimmed._step)
        return trimmed

    def _summary(self) -> tuple[list[str], pd.DataFrame]:
        lines, _ = super()._summary()
        found, first = self.diagnostics, self._parts[0]
        lines[0] += (
            f"; entropy {first.problem.rows.entropy.name}, method {first.group.options.method}"
        )
        lines[1] += f"; effective size {number(found.effective_size, 4)}"
        counts = {"at the lower bound": found.at_lower, "at the upper bound": found.at_upper}
        counts["negative"] = found.negative
        lines[1] += "".join(f"; {count:,} {what}" for what, count in counts.items() if count)
        lines.insert(
            2,
            f"Largest relative error {found.max_error:.1e} after "
            f"{plural(found.iterations, 'iteration')} of {found.solver}",
        )
        return lines, self.margins.drop(columns="multiplier")


def _margins(part: Part) -> pd.DataFrame:
    program, constraints = part.problem.rows, part.problem.constraints
    multipliers = part.fit.solution.multipliers.copy()
    binds = (
        (program.low == program.high)
        | (multipliers != 0)
        | (part.fit.program.low == part.fit.program.high)
    )
    nearer = np.abs(part.fit.totals - program.low) <= np.abs(part.fit.totals - program.high)
    if part.group.options.method == "gec":
        multipliers[-1] += 1
    table = constraints.labels.assign(
        target=np.where(binds, np.where(nearer, program.low, program.high), np.nan),
        before=constraints.before,
        after=part.fit.totals,
        multiplier=multipliers,
    )
    if (program.low < program.high).any():
        table = table.assign(low=program.low, high=program.high, binds=binds)
    return table.assign(se=constraints.joined("se")) if program.softness.any() else table
