"""Separate calibrations by group: the rows, targets and options of each."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from calopt.calibration.posing.clusters import weights_of_clusters
from calopt.calibration.posing.households import Households, with_equal_weights
from calopt.calibration.posing.methods import Start
from calopt.calibration.posing.options import Options
from calopt.calibration.posing.problem import Problem
from calopt.convex.arrays import Ints, for_rows
from calopt.design.state import DesignState
from calopt.errors import InputError
from calopt.tables import Column, Groups, columns, keyed
from calopt.tables.labels import match_groups
from calopt.targets.fitting import for_sample
from calopt.targets.margin import Margin
from calopt.targets.merging import check_merge
from calopt.targets.published_errors import as_estimates
from calopt.targets.targets import GivenTargets, Targets, margins_of
from calopt.variance import Draw, Step
from calopt.variance.steps import Thinning
from calopt.wording import number, quote, some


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
    groups = _split(start, targets, options)
    return before, groups if options.stage is None else _raised(groups, before, int(options.stage))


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
    return [replace(out[0], common_notes=tuple(notes)), *out[1:]]


def _split(start: Start, targets: GivenTargets, options: Options) -> list[Group]:
    sources = [(targets, False), (options.household_targets, True)]
    sources = [(given, homes) for given, homes in sources if given is not None] or sources[:1]
    if options.by is None:
        margins = [m for given, homes in sources for m in _margins(given, homes, start.data)]
        check_merge(options.merge, margins)
        return [Group({}, None, start, margins, options)]
    live = start.weights != 0
    groups = Groups.of(start.data, options.by, "by", None if live.all() else live)
    if options.same_within is not None:
        homes = Households.of(start.data, options.same_within, start.weights)
        if (split_up := homes.differing(groups.codes)).any():
            raise InputError(
                f"The rows of {homes.name(split_up)} lie in several groups of `by`, and cannot share "
                "a weight. Use one calibration, with the groups in its cross-tables."
            )
    index = _Index(columns.as_list(options.by), groups, start.data)
    by_group: list[list[Margin]] = [[] for _ in range(len(groups))]
    for given, of_homes in sources:
        for k, margin in index.margins(given, of_homes):
            by_group[k].append(margin)
    check_merge(options.merge, [margin for margins in by_group for margin in margins])
    frames, totals = index.frames(options.frame), index.totals(options.debias_total)
    first = (
        {} if start.phase is None or options.method != "gec" else index.positions(start.phase.data)
    )
    result, whole = [], _by_row(options, partial(_as_array, start.data))
    for k, rows in enumerate(groups.members()):
        own = replace(whole, by=None, stage=None, frame=frames.get(k), debias_total=totals.get(k))
        data, d, outer = start.data.iloc[rows], start.weights[rows], for_rows(start.outer, rows)
        part = replace(start, data=data, weights=d, outer=outer, first_rows=first.get(k))
        labels = groups.labels.iloc[k : k + 1].to_dict("records")[0]
        result.append(Group(labels, rows, part, by_group[k], _by_row(own, partial(_cut, rows))))
    return result


def _margins(
    given: GivenTargets,
    households: bool,
    data: pd.DataFrame,
    by: Sequence[Hashable] = (),
    group: Hashable = None,
) -> list[Margin]:
    margins = [for_sample(margin, data) for margin in margins_of(given)]
    groups = [x for m in margins for x in m.variables if by and columns.spelling(data, x) in by]
    margins = as_estimates(margins, groups, group)
    return [replace(m, households=True) if households else m for m in margins]


def _by_row(options: Options, change: Callable[[Column | None, str], Column | None]) -> Options:
    """The options, with a change to each that may hold a value for every row."""
    changes: dict[str, Any] = {"scale": change(options.scale, "scale")}
    for name in ("ratio_bounds", "weight_bounds"):
        if isinstance(pair := getattr(options, name), tuple | list):
            changes[name] = tuple(change(side, name) for side in pair)
    return replace(options, **changes)


def _as_array(data: pd.DataFrame, value: Column | None, role: str) -> Column | None:
    return value if columns.is_name(value) else columns.series(data, value, role).to_numpy()


def _cut(rows: Ints, value: Column | None, role: str) -> Column | None:
    return value[rows] if isinstance(value, np.ndarray) else value


class _Index:
    """Finds the sample's group for labels that come from elsewhere."""

    def __init__(self, names: list[Hashable], groups: Groups, data: pd.DataFrame) -> None:
        self.names, self.groups, self.data = names, groups, data

    def _is_by_group(self, given: object) -> bool:
        """Whether the targets are a mapping from groups, and not from columns."""
        if not isinstance(given, Mapping | pd.Series) or not len(given):
            return False
        keys, values = zip(*given.items(), strict=True)
        if any(isinstance(own, Targets) for own in values):
            return True
        names = (name for key in keys for name in columns.as_list(key))
        return (
            all(isinstance(own, Mapping | pd.Series) for own in values)
            and all(len(columns.as_list(key)) == len(self.names) for key in keys)
            and any(columns.spelling(self.data, name) is None for name in names)
            and max(match_groups(self.groups, keys)) >= 0
        )

    def margins(self, given: GivenTargets, households: bool) -> Iterator[tuple[int, Margin]]:
        """Each margin with its group."""
        if self._is_by_group(given):
            named = keyed.entries(given, "targets", self.names).items()
            first = {id(own): key for key, own in reversed(list(named))}  # one object, one error
            pairs = [
                (key, margin)
                for key, own in named
                for margin in _margins(own, households, self.data, (), first[id(own)])
            ]
        else:
            pairs = []
            for margin in _margins(given, households, self.data, list(self.groups.labels)):
                own = [columns.spelling(self.data, name) for name in margin.variables]
                outer = [own.index(name) for name in self.groups.labels if name in own]
                if len(outer) == len(self.names):
                    pairs += self._by_level(margin, outer)
                elif margin.shares and not outer:
                    yield from ((k, margin) for k in range(len(self.groups)))
                else:
                    raise InputError(
                        f"With groups of {some(self.names)}, the targets for {quote(margin.name)} "
                        "must be given for each group: as a cross-table with those columns, or in a "
                        "mapping from each group to its own targets."
                    )
        places = match_groups(self.groups, [key for key, _ in pairs])
        unsampled = [
            key for (key, m), k in zip(pairs, places, strict=True) if k < 0 and (m.low > 0).any()
        ]
        if unsampled:
            raise InputError(
                f"There are targets but no sample rows for {some(list(dict.fromkeys(unsampled)), 20)} "
                f"of {some(self.names)}. Merge those groups with others, or drop their targets."
            )
        yield from ((k, margin) for (_, margin), k in zip(pairs, places, strict=True) if k >= 0)

    def _by_level(self, margin: Margin, outer: list[int]) -> list[tuple[Hashable, Margin]]:
        inner = [k for k in range(len(margin.variables)) if k not in outer]
        if margin.shares and not inner:
            raise InputError(
                f"Shares of {quote(margin.name)} tie the groups together. Give their counts."
            )
        cells: dict[tuple[Hashable, ...], list[int]] = {}
        for cell, level in enumerate(margin.levels):
            cells.setdefault(tuple(level[k] for k in outer), []).append(cell)
        return [
            (key if len(key) > 1 else key[0], margin.part(np.array(own), inner))
            for key, own in cells.items()
        ]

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
