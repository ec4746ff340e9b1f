"""A sample of one row for each group, on which the targets are sorted out as they are in memory."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from calopt.calibration.posing.groups import Group, prepare
from calopt.calibration.posing.households import Households
from calopt.calibration.posing.methods import Whole
from calopt.calibration.posing.options import Options
from calopt.convex.arrays import Floats, sum_by
from calopt.design.description import Description
from calopt.design.state import DesignState
from calopt.distributed.households import by_household
from calopt.distributed.partitions import (
    design_weights,
    distinct_labels,
    map_reduce,
    named_by,
    narrowed,
    no_rows,
    plain_draw,
    stacked,
)
from calopt.errors import InputError
from calopt.tables import Groups, Lazy, columns
from calopt.tables.level_sets import OTHER, LevelSets, is_word, pieces_of
from calopt.targets.fitting import needs_labels, on_columns
from calopt.targets.margin import Margin
from calopt.targets.targets import GivenTargets


class _Sizes(NamedTuple):
    """The labels of the groups, and for each its `Whole`."""

    labels: pd.DataFrame
    sums: Floats


def outlined(
    data: Lazy,
    description: Description,
    targets: GivenTargets,
    margins: Sequence[Margin],
    options: Options,
) -> list[Group]:
    """The groups, each with its `Whole`. `margins` are all that the targets hold, in any group."""
    empty, by = no_rows(data), columns.as_list(options.by)
    homes = columns.as_list(options.same_within)
    counted = homes if options.household_targets is not None else []
    rows = narrowed(data, [*named_by(description, "weights", "probabilities"), *by, *counted])
    parts = rows.to_delayed()
    parts = by_household(parts, no_rows(rows), counted) if counted else parts
    sizes = map_reduce(partial(_sizes, description, by, counted), parts, _together)
    if sizes is None:
        raise InputError("The data has no row with a weight above zero.")
    margins = [on_columns(margin, list(empty.columns)) for margin in margins]
    rests = _with_others(margins, empty)
    named = [x for margin in margins if needs_labels(margin) for x in margin.variables]
    named += [name for name, _ in rests]
    labels = distinct_labels(data, [x for x in named if columns.spelling(empty, x) is not None])
    # The rows after those of the groups have no weight, and only hold labels.
    count = len(sizes.sums)
    index = pd.RangeIndex(count + len(labels))
    sample = pd.DataFrame(np.nan, index, empty.columns)
    for name, column in labels.items():
        sample[name] = column.set_axis(index[count:]).reindex(index)
    for name in homes:
        sample[columns.find(empty, name, "same_within").name] = index
    for name, column in sizes.labels.items():
        sample[name] = column.array.take(np.minimum(index, count - 1))
    weights = np.pad(sizes.sums[:, 0], (0, len(labels)))
    outline = DesignState(sample, description, plain_draw(sample, weights), weights > 0)
    groups = prepare(outline, targets, options)[1]
    notes = (x for name, levels in rests for x in LevelSets.of(labels, name, levels).on_others())
    groups[0] = replace(groups[0], common_notes=(*groups[0].common_notes, *notes))
    return [
        replace(group, start=replace(group.start, whole=Whole(*own)))
        for group, own in zip(groups, sizes.sums.tolist(), strict=True)
    ]


def _with_others(
    margins: Sequence[Margin], empty: pd.DataFrame
) -> list[tuple[Hashable, tuple[Hashable, ...]]]:
    """Each column that has a level "(other)", with its levels; but for those of fractions."""
    found: dict[tuple[Hashable, tuple[Hashable, ...]], None] = {}
    for margin in margins:
        for k, name in enumerate(margin.variables):
            levels, own = (
                tuple(dict.fromkeys(x[k] for x in margin.levels)),
                columns.spelling(empty, name),
            )
            others = any(is_word(x, OTHER) for level in levels for x in pieces_of(level))
            if (
                others
                and own is not None
                and columns.find(empty, own, "a target").dtype.kind != "f"
            ):
                found[own, levels] = None
    return list(found)


def _sizes(
    description: Description, by: list[Hashable], homes: list[Hashable], frame: pd.DataFrame
) -> _Sizes | None:
    if not (d := design_weights(description, frame)).any():
        return None
    values = [d, d != 0, d * Households.of(frame, homes, d).share if homes else d]
    if not by:
        return _Sizes(pd.DataFrame(index=[0]), np.array([[x.sum() for x in values]], dtype=float))
    groups = Groups.of(frame, by, "by", None if d.all() else d != 0)
    return _Sizes(groups.labels, np.array([sum_by(groups.codes, x, len(groups)) for x in values]).T)


def _together(first: _Sizes, second: _Sizes) -> _Sizes:
    both = stacked([first.labels, second.labels])
    groups, sums = Groups.of(both, list(both), "by"), np.vstack([first.sums, second.sums])
    return _Sizes(groups.labels, np.array([sum_by(groups.codes, x, len(groups)) for x in sums.T]).T)
