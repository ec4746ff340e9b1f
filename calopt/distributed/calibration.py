"""The calibration of a Dask DataFrame: what it can do, and its result."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import fields, replace
from functools import cached_property, partial
from numbers import Real

import numpy as np
import pandas as pd

from calopt.calibration.all_groups import in_every_group
from calopt.calibration.calibrate import calibrated
from calopt.calibration.posing.groups import Group
from calopt.calibration.posing.options import Options
from calopt.calibration.result import Calibration, Diagnostics
from calopt.calibration.solved_group import SolvedGroup
from calopt.convex.arrays import Floats
from calopt.design.description import Description
from calopt.design.state import Partitioned, unsupported
from calopt.distributed.domains import Numbering
from calopt.distributed.estimates import PartitionedEstimate, Reader
from calopt.distributed.households import by_household, weights_back
from calopt.distributed.lockstep import alone, in_lockstep
from calopt.distributed.outline import outlined
from calopt.distributed.partitions import frame_of, lazily, named_by, narrowed, no_rows
from calopt.distributed.pieces import Layout, Stored, weights_of
from calopt.distributed.solver import PartitionedFit, PartitionedSolver, outlines_of
from calopt.distributed.variance import DESCRIBED, PartitionedSampling
from calopt.errors import InputError
from calopt.estimation.descriptive.sums import SumsOf
from calopt.estimation.state import EstimateState
from calopt.extras import need
from calopt.tables import Lazy, Names, columns
from calopt.targets.margin import Margin, Matrix
from calopt.targets.targets import GivenTargets, Targets, margins_of
from calopt.wording import check_number, number, plural

_OPTIONS = (
    "entropy", "method", "debias_total", "scale", "ratio_bounds", "weight_bounds", "rescale",
    "linearization", "solver", "tol", "max_iter", "by", "same_within", "household_targets",
    "unequal_weights",
)  # fmt: skip


@calibrated.register(Partitioned)
def _on_partitions(held: Partitioned, targets: GivenTargets, options: Options) -> Calibration:
    if held.calibrated:
        raise unsupported("A second calibration")
    _check_description(description := held.description)
    given = [m for own in (targets, options.household_targets) for m in _all_margins(own, options)]
    _check_targets(given)
    read = [*named_by(description, "weights", "probabilities"), *_columns(options)]
    if options.same_within is not None:
        read += named_by(description, "strata", "clusters")
    groups = outlined(held.data, description, targets, given, options)
    margins = [margin for group in groups for margin in group.margins]
    _check_targets([margin for margin in margins if margin.source is None])
    if any(margin.households and margin.source is not None for margin in margins):
        raise unsupported("A share of the households in each group")
    read += [name for margin in margins for name in margin.columns]
    layout = Layout(description, groups, list(groups[0].labels), list(dict.fromkeys(read)))
    parts = layout.parts(held.data)
    stored = _persisted(layout, parts)
    outlines = outlines_of(stored)

    def solver_of(k: int, group: Group) -> PartitionedSolver:
        if group is groups[k]:
            return PartitionedSolver.of(outlines[k], group.options, stored, k)
        return alone(partial(posed_again, k, group))

    def posed_again(k: int, group: Group) -> PartitionedSolver:
        own = _persisted(replace(layout, groups=[*groups[:k], group, *groups[k + 1 :]]), parts)
        return PartitionedSolver.of(outlines_of(own)[k], group.options, own, k)

    def solve(k: int) -> tuple[SolvedGroup, list[str], Floats]:
        """With all else that takes a pass, while the groups share those."""
        solved = SolvedGroup.of(groups[k], partial(solver_of, k))
        return solved, solved.notes, solved.fit.tally()

    results = in_lockstep(stored, solve, len(groups))
    solved, notes, tallies = zip(
        *in_every_group(groups, lambda k: results[k].result()), strict=True
    )
    result = PartitionedCalibration(held, layout, solved, [x for own in notes for x in own])
    result.diagnostics = Diagnostics.of([each.fit for each in solved], tallies, True)
    return result


def _persisted(layout: Layout, parts: Sequence[Lazy]) -> Sequence[Lazy]:
    stored: Sequence[Lazy] = need("dask", "A Dask DataFrame").persist(
        *lazily(partial(Stored, layout), parts)
    )
    return stored


class PartitionedCalibration(Calibration):
    """What `calibrate` gives for a Dask DataFrame. What needs the rows in memory raises."""

    def __init__(
        self, held: Partitioned, layout: Layout, solved: Sequence[SolvedGroup], notes: Sequence[str]
    ) -> None:
        super().__init__(replace(held, calibrated=True), solved, None)
        self._data: Lazy = held.data
        self._layout, self._notes = layout, tuple(dict.fromkeys(notes))
        self._weighers = [x.fit.weigher for x in solved if isinstance(x.fit, PartitionedFit)]

    @property
    def weights(self) -> Lazy:
        """A lazy Series on the index of the data."""
        rows = narrowed(self._data, self._layout.read)
        name = "weight" + "_" * (1 + max(len(str(x)) for x in rows.columns))
        return self._beside(rows, name)[name].rename("weight")

    def with_weights(self, name: str = "weight") -> Lazy:
        """A lazy frame. Each partition gets the weights of its own rows, so no index is matched."""
        return self._beside(self._data, self._new_column(name))

    def _beside(self, rows: Lazy, name: str) -> Lazy:
        layout, empty = self._layout, no_rows(rows)
        weigh, meta = partial(weights_of, layout, self._weighers), empty.assign(**{name: 1.0})
        if not layout.households:
            return rows.map_partitions(partial(_weighed, name, weigh), meta=meta)
        parts, read = rows.to_delayed(), no_rows(narrowed(rows, layout.read))
        weights = weights_back(weigh, by_household(parts, read, layout.households))
        assign = need("dask", "A Dask DataFrame").delayed(partial(_assigned, name))
        ends = rows.divisions if rows.known_divisions and rows.npartitions == len(parts) else None
        return frame_of(list(map(assign, parts, weights)), meta, ends)

    @property
    def notes(self) -> tuple[str, ...]:
        return self._notes

    @cached_property
    def _sampling(self) -> PartitionedSampling:
        return PartitionedSampling.of(self._data, self._layout.description)

    def _sums(
        self, asked: SumsOf, by: Names | None, missing: str, confidence: float
    ) -> EstimateState:
        check_number("confidence", confidence, 0, 1)
        layout, names = self._layout, columns.as_list(by)
        numbering = Numbering.of(self._data, layout.description, asked, names, missing)
        reader = Reader(layout, self._weighers, asked, numbering)
        found = PartitionedEstimate(self._data, self._sampling, self._solved, reader)
        return replace(found.state(confidence, self.notes), shares=asked.kind == "proportion")

    def _heading(self) -> list[str]:
        partitions = plural(self._data.npartitions, "partition")
        total = number(sum(each.fit.total for each in self._solved))
        rows = plural(
            round(sum(x.start.whole.rows for x in self._layout.groups if x.start.whole)), "row"
        )
        return [f"Calibration: {rows} in {partitions}", f"Weights sum to {total}"]


def _weighed(
    name: str, weigh: Callable[[pd.DataFrame], Floats], frame: pd.DataFrame
) -> pd.DataFrame:
    return _assigned(name, frame, weigh(frame))


def _assigned(name: str, frame: pd.DataFrame, weights: Floats) -> pd.DataFrame:
    return frame.assign(**{name: weights})


def _refuse_others(record: Description | Options, supported: Sequence[str]) -> None:
    """Raise if another option than these is away from its default."""
    for field in fields(record):
        value = getattr(record, field.name)
        usual = value is field.default or (isinstance(value, str) and value == field.default)
        if field.name not in supported and not usual:
            raise unsupported(f"`{field.name}`")


def _check_description(given: Description) -> None:
    """Raise unless it is of one stage, with its columns by name."""
    _refuse_others(given, [*DESCRIBED, "sampling"])
    for name in DESCRIBED:
        value = getattr(given, name)
        if isinstance(value, list) and len(value) > 1:
            raise unsupported(f"More than one stage in `{name}`")
        if not all(isinstance(x, str | tuple) for x in columns.as_list(value)):
            raise unsupported(f"Anything but a column's name in `{name}`")
    if given.sampling not in (None, "poisson") or (
        given.sampling and (given.clusters or given.fpc)
    ):
        raise unsupported("Any `sampling` but Poisson sampling of rows")
    if given.weights is None is given.probabilities and (given.fpc or given.sampling):
        raise unsupported("`fpc` or `sampling` without `weights`")


def _all_margins(given: GivenTargets, options: Options) -> Sequence[Margin]:
    """Those of all groups, if each has its own."""
    if given is None:
        return []
    if options.by is None or not isinstance(given, Mapping | pd.Series):
        return margins_of(given)
    own = [x for _, x in given.items() if isinstance(x, Targets)]
    if own:
        return [margin for each in own for margin in margins_of(each)]
    try:
        return margins_of(given)
    except InputError:  # a plain mapping for each group
        return [m for _, x in given.items() if isinstance(x, Mapping) for m in margins_of(x)]


def _check_targets(margins: Sequence[Margin]) -> None:
    if any(m.source is not None or m.errors is not None for m in margins):
        raise unsupported("An estimated target")
    if any(isinstance(m.amount, Matrix) for m in margins):
        raise unsupported("A matrix of targets")
    if any(m.is_derived for m in margins):
        raise unsupported("A target for a subgroup, an option, a standard deviation or a quantile")


def _columns(options: Options) -> list[Hashable]:
    """The columns that the options name, once it is sure that they can be honoured."""
    _refuse_others(options, _OPTIONS)
    if options.linearization == "robust":
        raise unsupported('linearization="robust"')
    if options.method == "gec" and options.by is None:
        check_number("debias_total", options.debias_total, -np.inf)
    if options.solver not in ("auto", "newton"):
        raise unsupported("Another `solver` than Newton")
    if isinstance(options.ratio_bounds, str):
        raise unsupported('ratio_bounds="auto"')
    pairs = (options.ratio_bounds, options.weight_bounds)
    sides = (side for pair in pairs if isinstance(pair, tuple | list) for side in pair)
    given = [options.scale, *sides]
    if not all(isinstance(x, str | Real | None) for x in given):
        raise unsupported("Anything but a number or a column's name, in `scale` and the bounds,")
    names = [*columns.as_list(options.by), *columns.as_list(options.same_within)]
    return names + [x for x in given if isinstance(x, str)]
