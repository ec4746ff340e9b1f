"""Labels such as "Don't know" that count as missing in the columns of the targets."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from calopt.convex.arrays import Mask
from calopt.errors import InputError
from calopt.guesses import listening
from calopt.tables import Names, columns
from calopt.tables.level_sets import MISSING, LevelSets, pieces_of
from calopt.targets.fitting import on_columns
from calopt.targets.margin import Margin
from calopt.wording import plural, quote, some

MissingLevels: TypeAlias = Names | Mapping[Any, Names]


class Blanked(NamedTuple):
    """Attributes:
    gaps: For each column, the values of it that count as missing.
    """

    data: pd.DataFrame
    notes: list[str]
    gaps: dict[Hashable, list[Hashable]]


def without_labels(
    data: pd.DataFrame, margins: Sequence[Margin], given: MissingLevels, kept: Sequence[Hashable]
) -> Blanked:
    """The data with gaps for those labels in the columns of targets, unless a target names them.

    The columns that are `kept` stay as they are.
    """
    with listening("none"):
        margins = [on_columns(margin, list(data.columns)) for margin in margins]
    users: dict[Hashable, list[Margin]] = {}
    for margin in margins:
        for name in {columns.spelling(data, x) for x in margin.columns} - {None}:
            users.setdefault(name, []).append(margin)
    names = [
        x for x in data.columns if x in users and not any(columns.same_name(x, y) for y in kept)
    ]
    wanted = _by_column(given, data, names)
    named = {x: LevelSets.of(data, x, _named(users[x], x)).labelled for x in wanted}
    out = blanked(data, wanted, named)
    for name in out.gaps:
        out.data[name] = _as_used(out.data[name], data[name], users[name], name)
    return out


def blanked(
    data: pd.DataFrame,
    wanted: Mapping[Hashable, Sequence[Hashable]],
    spared: Mapping[Hashable, Mask],
) -> Blanked:
    """With gaps for the `wanted` labels of each column, but for those of its own that are `spared`."""
    out, used = Blanked(data.copy(deep=False), [], {}), set[Hashable]()
    for name, labels in wanted.items():
        axes = [
            LevelSets.of(data, name, [label]) for label in labels
        ]  # each may be a code or a label
        held = [x.members[:-1, 0] & (x.counts > 0) & ~spared.get(name, np.False_) for x in axes]
        if found := [label for label, own in zip(labels, held, strict=True) if own.any()]:
            chosen, column = np.any(held, axis=0), data[name]
            rows = np.append(chosen, False)[axes[0].found.codes]
            out.data[name] = (column.astype(object) if column.dtype == bool else column).mask(rows)
            out.gaps[name] = axes[0].found.labels[chosen].tolist()
            count = plural(int(rows.sum()), "row")
            out.notes.append(f"In {quote(name)}, {some(found)} counted as missing ({count}).")
            used.update(found)
    if idle := [
        x for x in dict.fromkeys(x for own in wanted.values() for x in own) if x not in used
    ]:
        out.notes.append(
            f"{some(idle)} counted as missing nowhere: no column of the targets has it, or a "
            "target names it."
        )
    return out


def _by_column(
    given: MissingLevels, data: pd.DataFrame, names: Sequence[Hashable]
) -> dict[Hashable, list[Hashable]]:
    def listed(labels: object) -> list[Hashable]:
        several = isinstance(labels, set | frozenset | pd.Series) or columns.is_array(labels)
        own: Any = labels
        found = sorted(own, key=str) if several else columns.as_list(own)
        if not all(columns.is_name(x) and x is not None for x in found):
            raise InputError(
                "`missing_levels` is a list of labels, or a mapping from columns to such lists."
            )
        return list(dict.fromkeys(found))

    if not isinstance(given, Mapping):
        return dict.fromkeys(names, own) if (own := listed(given)) else {}
    found = {columns.find(data, x, "missing_levels").name: listed(own) for x, own in given.items()}
    if strangers := [name for name in found if name not in names]:
        raise InputError(
            f"`missing_levels` names {some(strangers)}, but the columns of the targets are "
            f"{some(names, 12)}."
        )
    return {name: labels for name, labels in found.items() if labels}


def _named(margins: Sequence[Margin], name: Hashable) -> list[Hashable]:
    """The levels that the targets have for a column, and their pieces."""
    levels = {
        label
        for margin in margins
        for pairs in (margin.among, *(zip(margin.variables, x, strict=True) for x in margin.levels))
        for variable, label in pairs
        if columns.same_name(variable, name)
    }
    return list({x for level in levels for x in (level, *pieces_of(level))})


def _as_used(
    rest: pd.Series, column: pd.Series, margins: Sequence[Margin], name: Hashable
) -> pd.Series:
    """Among options a blank means no, so there the gap is a label. Amounts may have been text."""
    if any(m.selects and columns.same_name(m.variables[-1], name) for m in margins):
        return column.astype(object).mask((rest.isna() & column.notna()).to_numpy(), MISSING)
    if not any(columns.same_name(m.amount, name) for m in margins) or columns.is_numeric(column):
        return rest
    return as_amounts(rest)


def as_amounts(column: pd.Series) -> pd.Series:
    """Its numbers, if it has nothing else now that its words are blank; or else itself."""
    numbers = pd.to_numeric(column.astype(object), errors="coerce")
    return numbers if numbers.count() == column.count() else column
