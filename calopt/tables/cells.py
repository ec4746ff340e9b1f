"""The cells of a table of figures, in any of the shapes in which pandas gives one."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, Mask
from calopt.errors import InputError
from calopt.tables import columns
from calopt.tables.copies import from_arrow
from calopt.tables.labels import match, match_column
from calopt.tables.level_sets import MISSING, OTHER, LevelSets, is_word, may_be_set
from calopt.wording import some

Level = tuple[Hashable, ...]

# What a row or a column that adds up the others is called.
SUMS = ("total", "totals", "sum", "all")


def is_table(given: object) -> bool:
    """Whether the value holds a number for each of several levels."""
    return isinstance(given, Mapping | pd.Series) or hasattr(given, "columns")


def cells_of(
    given: object, variables: Sequence[Hashable], amount: Hashable | None
) -> tuple[list[tuple[Level, object]], set[Hashable]]:
    """Each cell's labels, in the order of the variables, with its value; and the table's names."""
    given = from_arrow(given) if hasattr(given, "columns") else given
    if isinstance(given, pd.DataFrame):
        given = _indexed(given, variables, amount)
    orders: dict[Level, list[int]] = {}
    cells = []
    for level, axes, value in _walk(given, (), (), len(variables)):
        if len(level) == len(variables) and any(axis is not None for axis in axes):
            if axes not in orders:
                orders[axes] = columns.axis_order(axes, variables)
            level = tuple(level[k] for k in orders[axes])
        cells.append((level, value))
    names = {axis for axes in orders for axis in axes}
    if amount is not None and isinstance(given, pd.Series):
        names.add(given.name)
    elif amount is not None and isinstance(given, pd.DataFrame) and given.shape[1] == 1:
        names.add(given.columns[0])
    return cells, names


def _indexed(
    frame: pd.DataFrame, variables: Sequence[Hashable], amount: Hashable | None
) -> pd.DataFrame | pd.Series:
    """The frame with the columns that hold levels as its index, and those of figures beside it."""
    indexed = [x for x in variables if any(columns.same_name(x, own) for own in frame.index.names)]
    found = (columns.spelling(frame, name) for name in variables if name not in indexed)
    if listed := [name for name in found if name is not None]:
        frame = frame.set_index(listed, append=bool(indexed))
    if frame.index.nlevels != len(variables) or frame.shape[1] == 1:
        return frame
    if listed or indexed:
        if amount is not None and (name := columns.spelling(frame, amount)) is not None:
            return frame[name]
        raise InputError(
            f"The table for {some(variables)} has the columns {some(list(frame))} beside its levels. "
            "Keep just the one that holds the targets."
        )
    return frame.iloc[0] if len(frame) == 1 else frame


def _walk(
    given: object, level: Level, axes: Level, depth: int
) -> Iterator[tuple[Level, Level, object]]:
    """Each value, with its labels and the name of the axis that each label is on."""
    if isinstance(given, pd.DataFrame):
        if given.shape[1] == 1 and len(level) + given.index.nlevels == depth:
            given = given.iloc[:, 0]
    elif not isinstance(given, Mapping | pd.Series):
        yield level, axes, given
        return
    if isinstance(given, pd.DataFrame):
        items: Iterable[tuple[Hashable, object]] = zip(
            given.index, (given.iloc[k] for k in range(len(given))), strict=True
        )
    else:
        items = given.items()
    names = () if isinstance(given, Mapping) else tuple(given.index.names)
    for key, value in items:
        labels = key if isinstance(key, tuple) else (key,)
        own = names if len(names) == len(labels) else (None,) * len(labels)
        if type(value) is float:
            yield level + labels, axes + own, value
        else:
            yield from _walk(value, level + labels, axes + own, depth)


def sums_among(
    levels: Sequence[Level], values: Floats, variables: Sequence[Hashable], sample: pd.DataFrame
) -> Mask:
    """The cells that add up others, as those of `margins=True` do; none unless all such do.

    Their label is no level of that column in the sample. It is a word for a sum or, in a cross-table,
    the label that the last cell has on every axis.
    """
    none = np.zeros(len(levels), dtype=bool)
    if len(variables) == 1 and not any(str(x).strip().casefold() in SUMS for (x,) in levels):
        return none
    corner = set(levels[-1]) - {""}
    corner = corner if len(corner) == 1 < len(variables) else set()
    by_axis = zip(variables, zip(*levels, strict=True), strict=True)
    marks = [_words_for_sums(sample, name, set(own), corner) for name, own in by_axis]
    if not any(marks):
        return none

    def summed(level: Level) -> tuple[bool, ...]:
        """The axes that the cell sums over. pandas leaves the other parts of such a label empty."""
        named = [label in own for label, own in zip(level, marks, strict=True)]
        return tuple(
            x or (any(named) and label == "") for x, label in zip(named, level, strict=True)
        )

    patterns = [summed(level) for level in levels]
    sums = np.array([any(pattern) for pattern in patterns])
    plain = np.flatnonzero(~sums)
    if not len(plain):
        return none
    for pattern in set(patterns) - {(False,) * len(marks)}:
        keys = [
            tuple(x for x, over in zip(own, pattern, strict=True) if not over) for own in levels
        ]
        totals: dict[Level, float] = {}
        for k in plain:
            totals[keys[k]] = totals.get(keys[k], 0.0) + values[k]
        own = [k for k in np.flatnonzero(sums) if patterns[k] == pattern]
        # Published figures are rounded one by one.
        if not np.allclose([totals.get(keys[k], 0.0) for k in own], values[own], 0.005, 0):
            return none
    return sums


def _words_for_sums(
    data: pd.DataFrame, name: Hashable, labels: set[Hashable], corner: set[Hashable]
) -> set[Hashable]:
    texts = (x for x in labels if isinstance(x, str))
    words: list[Hashable] = [x for x in texts if x in corner or x.strip().casefold() in SUMS]
    if not words:
        return set()
    found = columns.Categories.of(columns.find(data, name, "a target"))
    sampled = found.labels[np.unique(found.codes[found.codes >= 0])].tolist()
    return set(words) - {words[k] for k in match(name, sampled, words) if k >= 0}


def absent_labels(
    levels: Sequence[Level], variables: Sequence[Hashable], sample: pd.DataFrame
) -> tuple[Mask, bool]:
    """Cells × variables: the labels that no row has. And whether any row has a label that no cell has."""
    absent, strangers = np.zeros((len(levels), len(variables)), dtype=bool), False
    for k, name in enumerate(variables):
        column = columns.find(sample, name, "a target")
        known = list(dict.fromkeys(level[k] for level in levels))
        labels = column.dropna().unique().tolist()
        several = any(map(may_be_set, known))
        places = np.array([-1])
        if not (several and columns.is_numeric(column) and len(labels) > len(known)):
            places = match_column(sample, column.name, labels, known)
        sampled = {known[place] for place in places if place >= 0}
        sampled |= {x for x in known if is_word(x, OTHER, MISSING)}
        if (places < 0).any() and several:
            axis = LevelSets.of(sample, name, known)
            held = axis.members[np.append(axis.counts > 0, True)].any(axis=0) | axis.others
            sampled |= set(itertools.compress(known, held))
            strangers |= bool(axis.unlisted.any() and not axis.others.any())
        else:
            strangers |= bool((places < 0).any())
        absent[:, k] = [level[k] not in sampled for level in levels]
    return absent, strangers
