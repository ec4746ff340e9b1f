"""Labels such as "Don't know" that count as missing in the columns of the targets."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from calopt.errors import InputError
from calopt.guesses import listening
from calopt.tables import Names, columns
from calopt.tables.level_sets import MISSING, LevelSets, pieces_of
from calopt.targets.fitting import on_columns
from calopt.targets.margin import Margin
from calopt.wording import plural, quote, some

MissingLevels: TypeAlias = Names | Mapping[Any, Names]


def without_labels(
    data: pd.DataFrame, margins: Sequence[Margin], given: MissingLevels, kept: Sequence[Hashable]
) -> tuple[pd.DataFrame, list[str]]:
    """The data with gaps for those labels, unless a target names them; and notes on that.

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
    out, notes, used = data.copy(deep=False), [], set[Hashable]()
    wanted = _by_column(given, data, names)
    for name, labels in wanted.items():
        axis = LevelSets.of(data, name, labels)
        named = LevelSets.of(data, name, _named(users[name], name)).labelled
        members = axis.members[:-1] & ~named[:, None] & (axis.counts > 0)[:, None]
        found = [labels[k] for k in np.flatnonzero(members.any(axis=0)).tolist()]
        if found:
            rows = np.append(members.any(axis=1), False)[axis.found.codes]
            out[name] = _blanked(data[name], rows, users[name], name)
            notes.append(
                f"In {quote(name)}, {some(found)} counted as missing ({plural(rows.sum(), 'row')})."
            )
            used.update(found)
    if idle := [
        x for x in dict.fromkeys(x for own in wanted.values() for x in own) if x not in used
    ]:
        notes.append(
            f"No column of the targets has {some(idle)} of the `missing_levels` without a target."
        )
    return out, notes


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


def _blanked(
    column: pd.Series, rows: np.ndarray, margins: Sequence[Margin], name: Hashable
) -> pd.Series:
    """Among options a blank means no, so there the gap is a label."""
    if any(m.selects and columns.same_name(m.variables[-1], name) for m in margins):
        return column.astype(object).mask(rows, MISSING)
    if not any(columns.same_name(m.amount, name) for m in margins) or columns.is_numeric(column):
        return column.astype(object).mask(rows) if column.dtype == bool else column.mask(rows)
    rest = column.astype(object).mask(rows)
    numbers = pd.to_numeric(rest, errors="coerce")
    return numbers if numbers.count() == rest.count() else rest
