"""Columns of a user's frame, checked and turned into arrays."""

from __future__ import annotations

import operator
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Protocol, TypeAlias, TypeGuard

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, Ints, Mask
from calopt.errors import InputError
from calopt.tables.copies import from_arrow, own
from calopt.wording import plural, quote, some, suggest

# The name of a column, or its values: one number, an array, or a Series on the frame's index.
Column: TypeAlias = "Hashable | Sequence[float] | Floats | pd.Series"

# A Dask collection in place of its pandas type. In a union it leaves the checks on that type in force.
Lazy: TypeAlias = Any

# One column, or several.
Names: TypeAlias = Hashable | Sequence[Hashable]

_NUMERIC_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}


class _HasColumns(Protocol):
    @property
    def columns(self) -> object: ...


# A frame of pandas, Polars or Dask, or an Arrow table.
Frame: TypeAlias = pd.DataFrame | _HasColumns


def not_accepted(given: object, message: str) -> InputError:
    """The error for something that is not data of the kind needed; it may know a better message."""
    return InputError(getattr(type(given), "_not_accepted", message))


def not_a_design(given: object, role: str) -> InputError:
    """The error for an argument that must be a `Design`."""
    return not_accepted(
        given,
        f"`{role}` is a {type(given).__name__}. Pass a Design, such as calopt.Design(data, weights='d').",
    )


def as_frame(data: object, role: str = "data") -> pd.DataFrame:
    """A frame of our own, which no later change to the caller's reaches."""
    data = from_arrow(data)
    if not isinstance(data, pd.DataFrame):
        raise not_accepted(
            data,
            f"The {role} must be a DataFrame of pandas or Polars, or an Arrow table, not "
            f"{type(data).__name__}.",
        )
    if not len(data):
        raise InputError(f"The {role} has no rows.")
    return own(data)


def as_list(names: Names | None) -> list[Hashable]:
    """No name, one name, or a list or tuple of names, as a list."""
    if names is None:
        return []
    if isinstance(names, list | tuple | pd.Index) or (
        isinstance(names, np.ndarray) and names.dtype.kind in "OU" and names.ndim == 1
    ):
        return list(names)
    return [names]


def as_numbers(given: object) -> list[object]:
    """One value or several, as a flat list that is still to be checked."""
    return list(np.ravel(np.array(from_arrow(given), dtype=object)))


def is_array(given: object) -> TypeGuard[Sequence[Any]]:
    """Whether it holds values in order, without labels."""
    kinds = (list, range, pd.Index, pd.api.extensions.ExtensionArray)
    return isinstance(given, kinds) or (isinstance(given, np.ndarray) and given.ndim > 0)


def same_name(first: Hashable, second: Hashable) -> bool:
    """Whether two names differ at most in case and outer spaces."""
    return str(first).strip().casefold() == str(second).strip().casefold()


def axis_order(axes: Sequence[Hashable], names: Sequence[Hashable]) -> list[int]:
    """For each of the names, the axis that bears it. The other axes fill the gaps in their order."""
    found: dict[int, int] = {}
    for same in (operator.eq, same_name):
        for place, name in enumerate(names):
            free = (
                k for k, axis in enumerate(axes) if k not in found.values() and axis is not None
            )
            axis = next((k for k in free if same(axes[k], name)), None)
            if axis is not None:
                found.setdefault(place, axis)
    rest = (k for k in range(len(axes)) if k not in found.values())
    return [found[place] if place in found else next(rest) for place in range(len(names))]


def is_name(given: object) -> bool:
    """Whether it could be the name of a column."""
    try:
        hash(given)
    except TypeError:
        return False
    return not isinstance(given, slice)


def spelling(frame: pd.DataFrame, name: object) -> Hashable | None:
    """The name or, failing that, that of the one column that differs in case or outer spaces."""
    if not is_name(name):
        return None
    if name in frame.columns:
        return name
    close = [each for each in frame.columns if same_name(each, name)]
    return close[0] if len(close) == 1 else None


def headed(headings: Sequence[Hashable], known: Sequence[Hashable]) -> Hashable | None:
    """The column that the first fitting heading stands for, as "Age group" does for age_group."""

    def letters(name: Hashable) -> str:
        return "".join(x for x in str(name).casefold() if x not in " _.-\u00a0")

    for heading in headings:
        for fits in (lambda x, y: x == y, same_name, lambda x, y: letters(x) == letters(y)):
            if len(close := [name for name in known if fits(name, heading)]) == 1:
                return close[0]
    return None


def on_other_names(
    subject: str, names: Iterable[Hashable], meant: Sequence[Hashable], frame: pd.DataFrame
) -> list[str]:
    """The note on a table that bears the names of other columns than those it is meant for."""
    found = {spelling(frame, name) for name in names if name is not None}
    if others := found - {None, *(spelling(frame, name) for name in meant)}:
        return [
            f"The table for {subject} is labelled {some(sorted(others, key=str))}, which is another "
            f"column of the data. It was taken for {some(meant)}."
        ]
    return []


def find(frame: pd.DataFrame, name: object, role: str) -> pd.Series:
    """The column with that name, or with its `spelling` there."""
    if not is_name(name):
        raise InputError(f"Name a column for {role}; a {type(name).__name__} is not a name.")
    if (found := spelling(frame, name)) is None:
        hint = suggest(name, frame.columns) or f" The columns are {some(list(frame), 12)}."
        raise InputError(f"There is no column {quote(name)} (for {role}).{hint}")
    column: object = frame[found]
    if not isinstance(column, pd.Series):
        raise InputError(f"Several columns are named {quote(name)}. Rename all but one.")
    return column


def name_of(spec: object, role: str) -> str:
    """How a message refers to a column that was given by name or by its values."""
    return f"Column {quote(spec)} ({role})" if isinstance(spec, str) else f"The column for {role}"


def rows(frame: pd.DataFrame | pd.Series, chosen: Mask) -> str:
    """'2 rows (index 7, 9)'."""
    labels = frame.index[chosen]
    shown = some(list(labels[:5])) + (", …" if len(labels) > 5 else "")
    return f"{plural(len(labels), 'row')} ({frame.index.name or 'index'} {shown})"


def is_numeric(column: pd.Series) -> bool:
    """Whether the column holds amounts rather than categories. True and False are categories."""
    if column.dtype == object:
        return pd.api.types.infer_dtype(column) in _NUMERIC_OBJECTS - {"boolean", "empty"}
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)


def to_floats(column: pd.Series, subject: str, advice: str = "") -> Floats:
    """A new array of the column's numbers, with NaN where a value is missing."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "fiub":
        return column.to_numpy(dtype=float, copy=True)
    if isinstance(dtype, pd.CategoricalDtype) or not pd.api.types.is_numeric_dtype(dtype):
        column = column.astype(object)
    if pd.api.types.infer_dtype(column) not in _NUMERIC_OBJECTS and column.notna().any():
        present = column.dropna()
        odd = present[pd.to_numeric(present.astype(str), errors="coerce").isna()]
        example = (odd if len(odd) else present).iloc[0]
        raise InputError(
            f"{subject} must hold numbers, but holds values such as {quote(example)}. "
            + (advice or "Convert it to numbers first.")
        )
    return column.to_numpy(dtype=float, na_value=np.nan, copy=True)


def require_finite(
    frame: pd.DataFrame, values: Floats, subject: str, live: Mask | None = None, advice: str = ""
) -> Floats:
    """`values`, with zero in place of anything unusable in rows that are not `live`."""
    finite = np.isfinite(values)
    if finite.all():
        return values
    bad = ~finite if live is None else ~finite & live
    if bad.any():
        kind = "missing" if np.isnan(values[bad]).all() else "missing or infinite"
        raise InputError(
            f"{subject} is {kind} in {rows(frame, bad)}. "
            + (advice or "Fill in or correct those values, or remove the rows.")
        )
    return np.where(finite, values, 0)


def series(frame: pd.DataFrame, spec: Column, role: str) -> pd.Series:
    """The column that `spec` names or holds. Labelled values are matched to the frame's index."""
    given = from_arrow(spec)
    if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
        given = given.iloc[:, 0]
    if isinstance(given, pd.Series) and type(spec).__module__.startswith(("polars", "pyarrow")):
        given = given.array
    if isinstance(given, Mapping):
        given = pd.Series(given, dtype=None if given else float)
    if isinstance(given, pd.Series):
        return aligned(given, frame.index, role)
    if is_array(given):
        shape = getattr(given, "shape", (len(given),))
        if shape != (len(frame),):
            raise InputError(
                f"The values for {role} have shape {shape}, "
                f"but the data has {plural(len(frame), 'row')}."
            )
        column: pd.Series = pd.Series(given, index=frame.index, copy=True)
        return column
    if isinstance(given, Real) and given not in list[object](frame.columns):
        return pd.Series(float(given), index=frame.index)
    return find(frame, given, role)


def aligned(values: pd.Series, index: pd.Index, role: str) -> pd.Series:
    """The values in the order of the index, whose labels they must have, no more and no fewer."""
    if 1 < values.index.nlevels == index.nlevels:
        values = values.reorder_levels(axis_order(values.index.names, index.names))
    order = order_of(values.index, index)
    if order is None:
        raise InputError(
            f"The Series for {role} does not have the index of the data: it has "
            f"{some(list(values.index[:6]))}, and the data {some(list(index[:6]))}. Reindex it, "
            "or make it a column and pass its name."
        )
    return values.iloc[order].set_axis(index)


def order_of(labels: pd.Index, wanted: pd.Index) -> Ints | slice | None:
    """The positions that put the labels in the wanted order, if both have the same ones."""
    if labels.equals(wanted):
        return slice(None)
    alike = len(labels) == len(wanted) and labels.nlevels == wanted.nlevels
    if not (alike and labels.is_unique and wanted.is_unique):
        return None
    order = labels.get_indexer(wanted)
    return order if order.min() >= 0 else None


def numbers(frame: pd.DataFrame, spec: Column, role: str, live: Mask | None = None) -> Floats:
    """The finite numbers that `spec` names or holds."""
    subject = name_of(spec, role)
    return require_finite(frame, to_floats(series(frame, spec, role), subject), subject, live)


def require(frame: pd.DataFrame, good: Mask, problem: str, advice: str) -> None:
    """Raise, naming the first rows, unless every row is good."""
    if not good.all():
        raise InputError(f"{problem} in {rows(frame, ~good)}. {advice}")


@dataclass(frozen=True, eq=False)
class Categories:
    """A column as codes into its distinct values; −1 marks a missing value."""

    codes: Ints
    labels: pd.Index

    @classmethod
    def of(cls, column: pd.Series, sort: bool = False) -> Categories:
        if isinstance(column.dtype, pd.ArrowDtype) and "dictionary" in str(column.dtype):
            column = column.astype(object)  # pandas cannot sort these
        if isinstance(column.array, pd.Categorical):
            return cls(column.array.codes, column.array.categories)
        try:
            codes, labels = pd.factorize(column)
        except TypeError as error:
            raise InputError(
                f"Column {quote(column.name)} holds values that cannot be categories ({error})."
            ) from error
        if not sort:
            return cls(codes, labels)
        try:
            order = labels.argsort()
        except TypeError:
            order = labels.map(str).argsort()
        return cls(np.append(np.argsort(order), -1)[codes], labels[order])


def renumber(codes: Ints, count: int) -> tuple[Ints, Ints]:
    """Codes without gaps, in the same order, and the old code that each stands for."""
    if count > 4 * len(codes) + 1000:
        used, dense_codes = np.unique(codes, return_inverse=True)
        return dense_codes, used
    present = np.bincount(codes, minlength=count) > 0
    return (np.cumsum(present) - 1)[codes], np.flatnonzero(present)


def any_row(codes: Ints, count: int) -> Ints:
    """For each code, the position of one row that has it."""
    position = np.zeros(count, dtype=np.intp)
    position[codes] = np.arange(len(codes))
    return position


def members(codes: Ints, count: int) -> list[Ints]:
    """For each code, the positions of the rows that have it."""
    ends = np.cumsum(np.bincount(codes, minlength=count))
    return np.split(np.argsort(codes, kind="stable"), ends[:-1])


@dataclass(frozen=True, eq=False)
class Groups:
    """The combinations of values that occur in some columns, in sorted order.

    Attributes:
        codes: The group of each row; 0 for a row that was left out.
        labels: A row for each group, and a column for each variable.
        included: Which rows belong to a group, or None if all do.
    """

    codes: Ints
    labels: pd.DataFrame
    included: Mask | None = None

    @classmethod
    def of(
        cls,
        frame: pd.DataFrame,
        names: Names | None,
        role: str,
        live: Mask | None = None,
        omit_missing: bool = False,
        advice: str = "Give those rows a value, or remove them.",
    ) -> Groups:
        """Group the `live` rows; without names they form one group."""
        columns = [find(frame, name, role) for name in as_list(names)]
        parts = [Categories.of(column, sort=True) for column in columns]
        for column, part in zip(columns, parts, strict=True):
            if part.codes.min() < 0:
                known = part.codes >= 0
                if not omit_missing:
                    subject = f"Column {quote(column.name)} ({role}) is missing"
                    require(frame, known if live is None else known | ~live, subject, advice)
                live = known if live is None else known & live
        kept = slice(None) if live is None else np.flatnonzero(live)
        positions = np.arange(len(frame))[kept]
        if not len(positions):
            raise InputError(f"No row has a value for {role}.")
        codes: Ints = np.zeros(len(positions), dtype=np.intp)
        count = 1
        for part in parts:
            size = len(part.labels)
            codes, used = renumber(codes * size + part.codes[kept], count * size)
            count = len(used)
        examples = positions[any_row(codes, count)] if parts else positions[:1]
        labels = pd.DataFrame(
            {column.name: column.array.take(examples) for column in columns}, index=range(count)
        )
        if live is None:
            return cls(codes, labels)
        every = np.zeros(len(frame), dtype=np.intp)
        every[kept] = codes
        return cls(every, labels, live)

    def __len__(self) -> int:
        return len(self.labels)

    def members(self) -> list[Ints]:
        """The positions of the rows of each group."""
        rows = (
            np.arange(len(self.codes)) if self.included is None else np.flatnonzero(self.included)
        )
        return [rows[own] for own in members(self.codes[rows], len(self))]

    def keys(self) -> list[Hashable]:
        """The label of each group: a value, or a tuple for several columns."""
        rows = self.labels.itertuples(index=False, name=None)
        return [row[0] if len(row) == 1 else row for row in rows]
