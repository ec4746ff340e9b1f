"""Separate calibrations by group: the rows, targets and options of each."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from calopt.calibration.posing.clusters import weights_of_clusters
from calopt.calibration.posing.group_targets import Given, GroupTargets, without_groups
from calopt.calibration.posing.households import Households, with_equal_weights
from calopt.calibration.posing.methods import Start
from calopt.calibration.posing.missing_levels import without_labels
from calopt.calibration.posing.options import Options
from calopt.calibration.posing.problem import Problem, open_size
from calopt.calibration.posing.tolerances import check_tolerance
from calopt.convex.arrays import Ints, for_rows
from calopt.design.state import DesignState
from calopt.errors import InputError
from calopt.tables import Column, Groups, columns, keyed
from calopt.tables.labels import match_groups
from calopt.targets.encoding.merging import check_merge
from calopt.targets.margin import Margin
from calopt.targets.targets import GivenTargets
from calopt.variance import Draw, Step
from calopt.variance.steps import Thinning
from calopt.wording import number, quote


@dataclass(frozen=True, eq=False)
class Group:
    """One group's calibration problem. Without `by`, all rows form one group with no labels.

    Attributes:
        common_notes: In the first group, those that are about all.
    """

    labels: dict[Hashable, Hashable]
    rows: Ints | None
    start: Start
    margins: list[Margin]
    options: Options
    common_notes: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return ", ".join(f"{name} = {quote(label)}" for name, label in self.labels.items())

    @property
    def members(self) -> Ints | slice:
        """What takes its rows out of an array for all."""
        return slice(None) if self.rows is None else self.rows

    def named(self, text: str) -> str:
        """The text after the group's name, if it has one."""
        return f"{self.name}: {text}" if self.labels else text

    def with_notes(self, own: Sequence[str]) -> list[str]:
        """All that is to be said here, if these are the notes on its own problem."""
        return [*self.common_notes, *map(self.named, own)]

    def pose(self) -> Problem:
        if not self.margins:
            raise InputError("It has no targets. Give it some, or remove its rows.")
        return Problem.pose(self.start, self.margins, self.options)

    def labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table with the group's labels as its first columns."""
        labels = pd.DataFrame(
            {name: [x] * len(table) for name, x in self.labels.items()}, index=table.index
        )
        return pd.concat([labels, table], axis=1) if self.labels else table


def prepare(
    design: DesignState, targets: GivenTargets, options: Options
) -> tuple[Step, list[Group]]:
    """The step whose weights the calibration starts from, and the problem of each group."""
    before = design.step
    if options.same_within is not None:
        before = with_equal_weights(
            design.data, before, options.same_within, options.unequal_weights
        )
    start = Start(
        design.data, before.weights, design.description if isinstance(before, Draw) else None
    )
    if isinstance(before, Thinning):
        start = replace(start, phase=before, outer=before.inputs[0].weights[before.rows])
    groups = _split(start, before, targets, options)
    if options.stage is not None:
        groups = _raised(groups, before, int(options.stage))
    margins = [margin for group in groups for margin in group.margins]
    check_merge(options.merge, margins)
    check_tolerance(options.sd_tolerance, margins)
    if options.weight_bounds is not None and (total := options.final_sum(before.weights)):
        unit = sum(map(_population_of, groups)) / total
        groups = [replace(x, start=replace(x.start, unit=unit)) for x in groups]
    return before, groups


def _population_of(group: Group) -> float:
    """The sum that its weights will have."""
    free = replace(group.options, weight_bounds=None, ratio_bounds=None, mean_bounds=None)
    entropy = "kl" if str(free.entropy).lower() == "logit" else free.entropy
    size, _ = replace(group, options=replace(free, entropy=entropy)).pose().populations
    if size is None:
        raise open_size("`sum_to` with `weight_bounds`")
    return size


def _raised(groups: list[Group], before: Step, stage: int) -> list[Group]:
    """With the totals of each cluster of this stage multiplied by its weight."""
    named = [(group.name, group.rows) for group in groups if group.rows is not None]
    out, counted, held = [], 0.0, 0.0
    weights, notes = weights_of_clusters(before, stage, named)
    for group, weight in zip(groups, weights, strict=True):
        margins = [m if m.shares else m.times(weight) for m in group.margins]
        if size := next((m.low.sum() for m in margins if m.fixes_size and not m.households), 0):
            counted, held = counted + size, held + group.start.weights.sum()
        out.append(replace(group, margins=margins))
    if held and not 2 / 3 < counted / held < 3 / 2:
        notes.append(
            f"With `stage`, the counts of all groups come to {number(counted / held, 3)} times their "
            "input weights. Check that they are the clusters' own, and that the design has every stage."
        )
    return [replace(out[0], common_notes=(*out[0].common_notes, *notes)), *out[1:]]


def _split(start: Start, before: Step, targets: GivenTargets, options: Options) -> list[Group]:
    sources = [(targets, False), (options.household_targets, True)]
    sources = [(given, homes) for given, homes in sources if given is not None] or sources[:1]
    if options.by is None:
        sets = [without_groups(*source) for source in sources]
        start, notes = _with_gaps(start, sets, options)
        margins = [margin for given in sets for margin in given.fitted(start.data)]
        return [Group({}, None, start, margins, options, notes)]
    live = start.weights != 0
    groups = Groups.of(start.data, options.by, "by", None if live.all() else live)
    units = [np.ones(len(live))]
    if options.same_within is not None:
        homes = Households.of(start.data, options.same_within, start.weights)
        homes.refuse_split_by(groups.codes)
        units.append(homes.share)
    finder, index = (
        GroupTargets(groups, before, options),
        _Index(columns.as_list(options.by), groups),
    )
    sets = [given for source in sources for given in finder.sorted_out(*source, start.data)]
    start, notes = _with_gaps(start, sets, options)
    by_group: list[list[Margin]] = [[] for _ in range(len(groups))]
    for given in sets:
        for k, margin in finder.margins(given, start.data, units[given.households]):
            by_group[k].append(margin)
    frames, totals = index.frames(options.frame), index.totals(options.debias_total)
    first = (
        {} if start.phase is None or options.method != "gec" else index.positions(start.phase.data)
    )
    result, whole = [], _by_row(options, partial(_as_array, start.data))
    own = whole = replace(whole, by=None, stage=None, frame=None, debias_total=None)
    differ = frames or totals or any(isinstance(x, np.ndarray) for x in _given_by_row(whole))
    named = groups.labels.to_dict("records")
    for k, (rows, labels) in enumerate(zip(groups.members(), named, strict=True)):
        if differ:
            own = replace(whole, frame=frames.get(k), debias_total=totals.get(k))
            own = _by_row(own, partial(_cut, rows))
        d, outer = start.weights[rows], for_rows(start.outer, rows)
        part = replace(start, rows=rows, weights=d, outer=outer, first_rows=first.get(k))
        result.append(Group(labels, rows, part, by_group[k], own))
    return [replace(result[0], common_notes=notes), *result[1:]]


def joined(groups: Sequence[Group]) -> tuple[Start, Options]:
    """The rows of groups with like margins, one group after another, and their options."""
    first, sample = groups[0], groups[0].start.sample
    given = _given_by_row(first.options)
    names = [*(x for m in first.margins for x in m.columns), *(x for x in given if x is not None)]
    used = {columns.spelling(sample, name) for name in names}
    named = [k for k, name in enumerate(sample.columns) if name in used]
    start = replace(
        first.start,
        sample=sample.iloc[:, named or [0]],
        rows=_end_to_end([group.rows for group in groups]),
        weights=_end_to_end([group.start.weights for group in groups]),
        outer=_end_to_end([group.start.outer for group in groups]),
    )
    if not any(isinstance(x, np.ndarray) for x in given):
        return start, first.options
    values = map(_end_to_end, zip(*(_given_by_row(x.options) for x in groups), strict=True))
    return start, _by_row(first.options, lambda *_: next(values))


def _end_to_end(values: Sequence[Any]) -> Any:
    """Arrays joined; of anything else, which is the same in all groups, the first."""
    return np.concatenate(values) if isinstance(values[0], np.ndarray) else values[0]


def _with_gaps(
    start: Start, sets: Sequence[Given], options: Options
) -> tuple[Start, tuple[str, ...]]:
    """With the `missing_levels` blank."""
    if options.missing_levels is None:
        return start, ()
    margins = [margin for given in sets for margin in given.margins]
    kept = [*columns.as_list(options.by), *columns.as_list(options.same_within)]
    data, notes, gaps = without_labels(start.data, margins, options.missing_levels, kept)
    return replace(start, sample=data, gaps=gaps), tuple(notes)


def _pairs(options: Options) -> dict[str, Sequence[Column | None]]:
    found = {x: getattr(options, x) for x in ("ratio_bounds", "weight_bounds", "mean_bounds")}
    return {name: pair for name, pair in found.items() if isinstance(pair, tuple | list)}


def _given_by_row(options: Options) -> list[Column | None]:
    """The options that may hold a value for every row."""
    return [options.scale, *(side for pair in _pairs(options).values() for side in pair)]


def _by_row(options: Options, change: Callable[[Column | None, str], Column | None]) -> Options:
    """The options, with a change to each of those in that order."""
    changes: dict[str, Any] = {"scale": change(options.scale, "scale")}
    for name, pair in _pairs(options).items():
        changes[name] = tuple(change(side, name) for side in pair)
    return replace(options, **changes)


def _as_array(data: pd.DataFrame, value: Column | None, role: str) -> Column | None:
    return value if columns.is_name(value) else columns.series(data, value, role).to_numpy()


def _cut(rows: Ints, value: Column | None, role: str) -> Column | None:
    return value[rows] if isinstance(value, np.ndarray) else value


@dataclass(frozen=True, eq=False)
class _Index:
    """Finds the sample's group for the rows of a frame, and for debiasing totals."""

    names: list[Hashable]
    groups: Groups

    def positions(self, frame: pd.DataFrame) -> dict[int, Ints]:
        """The rows of another frame that belong to each group."""
        groups = Groups.of(frame, self.names, "by, in the frame or first phase")
        return dict(zip(match_groups(self.groups, groups.keys()), groups.members(), strict=True))

    def frames(self, frame: pd.DataFrame | None) -> dict[int, pd.DataFrame]:
        if frame is None:
            return {}
        frame = columns.as_frame(frame, "frame")
        return {k: frame.iloc[rows] for k, rows in self.positions(frame).items()}

    def totals(self, given: object) -> dict[int, float]:
        if isinstance(given, Real):
            raise InputError("With `by`, `debias_total` must map each group to its total.")
        return {} if given is None else keyed.by_group(given, self.groups, "debias_total")[0]
