"""A column on its way to another format: one of a few kinds, and what gets lost on the way."""

from __future__ import annotations

import datetime
import json
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from calopt.files.clocks import Moments
from calopt.files.stored import PLAIN, Variable, objects, with_none
from calopt.guesses import warn
from calopt.wording import some

Kind: TypeAlias = Literal[
    "number", "integer", "decimal", "truth", "text", "nested", "date", "timestamp", "time", "duration"
]  # fmt: skip

TEMPORAL = ("date", "timestamp", "time", "duration")
TOO_MANY_DIGITS = "Its numbers have too few digits for {}, which it holds as text."


class Losses:
    """What a file could not hold, each with the columns that it concerns."""

    def __init__(self) -> None:
        self._columns: defaultdict[str, list[str]] = defaultdict(list)

    def add(self, what: str, column: str | None = None) -> None:
        """`what` is a sentence, in which {} stands for the columns."""
        self._columns[what] += [] if column is None else [column]

    def tell(self, name: str) -> None:
        for what, columns in self._columns.items():
            warn(f"{name}: {what.replace('{}', some(columns, 50)) if columns else what}")


@dataclass(frozen=True, eq=False)
class Portable:
    """Dates and timestamps are `datetime64`, times and durations `timedelta64`, and a gap in text None.

    Attributes:
        decimals: How many its text had in every cell, if that is known.
    """

    name: str
    kind: Kind
    values: pd.Series
    variable: Variable = PLAIN
    decimals: int | None = None

    @classmethod
    def of(cls, name: str, column: pd.Series, variable: Variable = PLAIN) -> Portable:
        return cls(name, *_kind_and_values(column), variable)

    @classmethod
    def of_moments(cls, name: str, kind: Kind, moments: Moments, variable: Variable) -> Portable:
        """A date with hours in it is a timestamp, and a duration within one day a time of day."""
        known = moments[~np.isnat(moments)].view(np.int64)
        if kind == "date" and (known % 86_400_000_000).any():
            kind = "timestamp"
        elif kind == "duration" and not (known // 86_400_000_000).any():
            kind = "time"
        return cls(name, kind, pd.Series(moments), variable)

    def local(self, losses: Losses) -> Portable:
        """Without a time zone, and to the microsecond."""
        values = self.values
        if isinstance(values.dtype, pd.DatetimeTZDtype):
            losses.add("The time zone of {} is lost; it shows the local time.", self.name)
            values = values.dt.tz_localize(None)
        if self.kind in TEMPORAL:
            moments = values.to_numpy()
            values = pd.Series(moments.astype(f"{moments.dtype.kind}8[us]"))
            if "[ns]" in str(moments.dtype) and (values.to_numpy() < moments).any():
                losses.add("The nanoseconds of {} are lost.", self.name)
        return replace(self, values=values)

    def as_text(self) -> Portable:
        texts = objects(text or None for text in self.texts())
        return replace(self, kind="text", values=texts)

    def texts(self, rows: slice = slice(None), decimal: str = ".") -> list[str]:
        """A gap is empty."""
        values = self.values.iloc[rows]
        if self.kind == "number":
            numbers = values.to_numpy()
            texts = list(map(str, numbers.tolist() if numbers.dtype == float else numbers))
            if self.variable.storage:  # these programs keep their codes as doubles
                texts = [text.removesuffix(".0") for text in texts]
        elif self.kind in ("time", "duration"):
            texts = [_hours(x) for x in values.to_numpy().astype("m8[us]").view(np.int64).tolist()]
        elif self.kind in ("date", "timestamp") and isinstance(values.dtype, np.dtype):
            days = values.to_numpy().astype("M8[D]" if self.kind == "date" else values.dtype)
            texts = [_trimmed(x).replace("T", " ") for x in days.astype(str).tolist()]
        else:
            texts = list(map(_nested if self.kind == "nested" else str, values.tolist()))
        for k in np.flatnonzero(values.isna()):
            texts[k] = ""
        if decimal != "." and self.kind in ("number", "decimal"):
            return [text.replace(".", decimal) for text in texts]
        return texts

    def in_python(self) -> tuple[pd.Series, int]:
        """As a user expects it; and how many dates are left out, as Python has no such year."""
        if self.kind not in ("date", "timestamp", "time"):
            return self.values, 0
        moments = self.values.to_numpy()
        if self.kind == "time":
            stamps = (np.datetime64(0, "us") + moments).tolist()
            return objects(x and x.time() for x in stamps), 0
        beyond = (moments < np.datetime64("0001-01-01")) | (moments >= np.datetime64("10000-01-01"))
        moments = np.where(beyond, np.datetime64("NaT", "us"), moments)
        days = self.kind == "date"
        found = objects(moments.astype("M8[D]").tolist()) if days else pd.Series(moments)
        return found, int(beyond.sum())


def _kind_and_values(column: pd.Series) -> tuple[Kind, pd.Series]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    found, letter = pd.api.types.infer_dtype(column), getattr(column.dtype, "kind", "O")
    if letter == "f" or found in ("floating", "mixed-integer-float", "integer-na"):
        narrow = getattr(column.dtype, "itemsize", 8) == 4
        return "number", pd.Series(column.to_numpy("f4" if narrow else "f8", na_value=np.nan))
    if letter == "b" or found == "boolean":
        return "truth", column.astype("boolean")
    if letter in "iu":
        return "integer", column.astype("UInt64" if letter == "u" else "Int64")
    if letter in "Mm" and not isinstance(column.dtype, pd.ArrowDtype):
        return "timestamp" if letter == "M" else "duration", column
    cells = with_none(column)
    kinds = set(map(type, cells)) - {type(None)}
    found = pd.api.types.infer_dtype(cells)
    if found == "integer" and all(x is None or abs(x) < 2**63 for x in cells):
        return "integer", objects(cells).astype("Int64")
    if found == "decimal":
        return "decimal", objects(cells)
    if found in ("date", "datetime"):
        zones = {getattr(x, "tzinfo", None) for x in cells if x is not None}
        if zones == {None}:
            days = kinds == {datetime.date}
            return "date" if days else "timestamp", pd.Series(cells.astype("M8[us]"))
        if len(zones) == 1:
            return "timestamp", pd.to_datetime(objects(cells))
    if found in ("time", "timedelta") or kinds == {datetime.time, datetime.timedelta}:
        spans = np.array([_since_midnight(x) for x in cells], dtype="m8[us]")
        return "time" if found == "time" else "duration", pd.Series(spans)
    if any(issubclass(kind, list | tuple | Mapping | np.ndarray | bytes) for kind in kinds):
        return "nested", objects(cells)
    return "text", objects(cells if kinds <= {str} else map(cell_text, cells))


def cell_text(cell: object, decimal: str = ".") -> str | None:
    """That of a cell of any type."""
    if isinstance(cell, float):
        return repr(float(cell)).removesuffix(".0").replace(".", decimal)
    if isinstance(cell, datetime.timedelta):
        return _hours(cell // datetime.timedelta(microseconds=1))
    if isinstance(cell, datetime.datetime | datetime.time) and not cell.tzinfo:
        return _trimmed(str(cell))
    return None if cell is None else str(cell)


def _since_midnight(cell: object) -> object:
    if not isinstance(cell, datetime.time):
        return cell
    return datetime.datetime.combine(datetime.date.min, cell, None) - datetime.datetime.min


def _hours(ticks: int) -> str:
    seconds, part = divmod(abs(ticks), 10**6)
    clock = f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}.{part:06}"
    return "-" * (ticks < 0) + _trimmed(clock)


def _trimmed(text: str) -> str:
    return text.rstrip("0").removesuffix(".") if "." in text else text


def _nested(cell: object) -> str:
    def plain(part: object) -> object:
        if isinstance(part, np.ndarray | np.generic):
            return part.tolist()
        return part.hex() if isinstance(part, bytes) else str(part)

    if isinstance(cell, bytes):
        return cell.hex()
    return json.dumps(cell, default=plain, ensure_ascii=False, skipkeys=True)
