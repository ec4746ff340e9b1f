"""Arguments that hold a value for each of some named things: variables, strata, estimates, units.

What carries labels is matched by them, or refused. Only what has none is taken in order: a list, an
array, or a Series with the index 0, 1, 2, … that pandas gives by default.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, Ints
from calopt.errors import InputError
from calopt.tables.columns import Groups, axis_order, is_array
from calopt.tables.copies import from_arrow
from calopt.tables.labels import canonical, match_groups
from calopt.wording import quote, some

# For each thing, the labels that it answers to; the first is its name in messages.
Aliases = Sequence[Sequence[Hashable]]

_REQUIRED = object()


def is_unlabelled(index: pd.Index) -> bool:
    """Whether the index only counts the positions."""
    return index.nlevels == 1 and index.equals(pd.RangeIndex(len(index)))


def entries(given: object, option: str, axes: Sequence[Hashable] = ()) -> dict[Hashable, Any]:
    """A mapping or Series as a dict. Tuples of labels come in the order of `axes`."""
    if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
        given = given.iloc[:, 0]
    if isinstance(given, Mapping):
        return dict(given)
    if not isinstance(given, pd.Series):
        raise InputError(f"`{option}` must be a mapping or a Series, not a {type(given).__name__}.")
    return dict(zip(labels_of(given.index, option, axes), given.tolist(), strict=True))


def labels_of(index: pd.Index, option: str, axes: Sequence[Hashable] = ()) -> list[Hashable]:
    """The labels of an index, which must differ. Tuples come in the order of `axes`."""
    if index.has_duplicates:
        twice = quote(index[index.duplicated()][0])
        raise InputError(f"`{option}` has the label {twice} twice. Give each label once.")
    if isinstance(index, pd.MultiIndex) and index.nlevels == len(axes):
        index = index.reorder_levels(axis_order(index.names, axes))
    return list(index.tolist())


def _strict(label: Hashable) -> Hashable:
    """The label, in which every missing value is None."""
    if isinstance(label, tuple):
        return tuple(map(_strict, label))
    return None if label is pd.NA or label is pd.NaT or label != label else label


def _loose(label: Hashable) -> Hashable:
    label = _strict(label)
    return tuple(map(_loose, label)) if isinstance(label, tuple) else canonical(label)


def _found(labels: Sequence[Hashable], things: Aliases) -> list[set[int]]:
    """For each label, the things that answer to it; loosely only if none does exactly."""
    found: list[set[int]] = [set() for _ in labels]
    for reading in (_strict, _loose):
        if not all(found):
            known: dict[Hashable, set[int]] = {}
            for k, names in enumerate(things):
                for name in names:
                    known.setdefault(reading(name), set()).add(k)
            pairs = zip(found, labels, strict=True)
            found = [own or known.get(reading(label), set()) for own, label in pairs]
    return found


def places(labels: Sequence[Hashable], things: Aliases, option: str, what: str) -> Ints:
    """The position of the thing that each label names. `what` says what the things are."""
    found = _found(labels, things)
    if len(labels) == len(things) and all(k in own for k, own in enumerate(found)):
        return np.arange(len(labels))
    names = some([own[0] for own in things], 12)
    if unknown := [label for label, own in zip(labels, found, strict=True) if not own]:
        raise InputError(f"`{option}` names {some(unknown)}, but the {what} are {names}.")
    result = np.array([min(own) for own in found], dtype=np.intp)
    unclear = pd.Index(result).duplicated(False) | np.array([len(own) > 1 for own in found], bool)
    if unclear.any():
        raise InputError(
            f"In `{option}`, the label {quote(labels[int(unclear.argmax())])} does not tell the "
            f"{what} apart. Name each once, as one of {names}."
        )
    return result


def names_any(labels: Iterable[Hashable], things: Sequence[Hashable]) -> bool:
    """Whether some label is one of the things."""
    return any(_found(list(labels), [[thing] for thing in things]))


def order_among(wanted: Sequence[Hashable], labels: Sequence[Hashable]) -> Ints | None:
    """The positions that put the labels in the wanted order, if both have the same ones."""
    found = _found(wanted, [[label] for label in labels])
    order = [min(own) for own in found if len(own) == 1]
    return np.array(order) if len(set(order)) == len(wanted) == len(labels) else None


def for_each(
    given: object,
    things: Aliases,
    option: str,
    what: str,
    default: object = _REQUIRED,
    axes: Sequence[Hashable] = (),
) -> list[Any]:
    """A value for each thing: from one for all, from labelled ones, or from a list in their order."""
    given = from_arrow(given)
    if isinstance(given, pd.DataFrame) and 1 in given.shape:
        given = given.iloc[:, 0] if given.shape[1] == 1 else given.iloc[0]
    counts = isinstance(given, pd.Series) and is_unlabelled(given.index)
    if counts and not all(_found(list(given.index), things)):
        given = given.tolist()
    if isinstance(given, Mapping | pd.Series):
        named = entries(given, option, axes)
        by_place = dict(zip(places(list(named), things, option, what), named.values(), strict=True))
        lacking = [own[0] for k, own in enumerate(things) if k not in by_place]
        if lacking and default is _REQUIRED:
            raise InputError(f"`{option}` has no value for {some(lacking)}. Give one for each.")
        return [by_place.get(k, default) for k in range(len(things))]
    if not (is_array(given) or isinstance(given, tuple)):
        return [given.item() if isinstance(given, np.ndarray) else given] * len(things)
    if len(given) != len(things):
        raise InputError(
            f"`{option}` must be one number, or one for each of the {len(things):,} {what}."
        )
    return list(given)


def by_group(
    given: object, groups: Groups, option: str
) -> tuple[dict[int, Any], dict[Hashable, Any]]:
    """The values of a mapping or Series by the number of their group; and those of no group."""
    named = entries(given, option, list(groups.labels))
    found = dict(zip(named, match_groups(groups, list(named)), strict=True))
    return (
        {k: named[key] for key, k in found.items() if k >= 0},
        {key: named[key] for key, k in found.items() if k < 0},
    )


def square(
    given: object, things: Aliases, option: str, what: str, axes: Sequence[Hashable] = ()
) -> Floats:
    """A matrix with a row and a column for each thing. An axis without labels follows the other."""
    given, count = from_arrow(given), len(things)
    try:
        matrix = np.array(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"`{option}` must be a square array of numbers.") from error
    if matrix.shape != (count, count):
        raise InputError(
            f"`{option}` has shape {matrix.shape}; it needs a row and a column for each of the "
            f"{count:,} {what}."
        )
    if not isinstance(given, pd.DataFrame) or count == 1:
        return matrix
    orders: list[Ints | None] = []
    for index in given.axes:
        labels = list(index) if index.has_duplicates else labels_of(index, option, axes)
        if _only_numbered(labels) and not all(_found(labels, things)):
            orders.append(None)
        else:
            orders.append(np.argsort(places(labels, things, option, what)))
    known = [order for order in orders if order is not None] or [np.arange(count)]
    return np.asarray(matrix[np.ix_(known[0], known[-1])])


def _only_numbered(labels: Iterable[Hashable]) -> bool:
    """Whether the labels are those that pandas, Polars or R give to the columns of a bare matrix."""
    texts = [str(label) for label in labels]
    styles = (("", 0), ("column_", 0), ("V", 1), ("X", 1))
    return any(texts == [f"{word}{k + first}" for k in range(len(texts))] for word, first in styles)
