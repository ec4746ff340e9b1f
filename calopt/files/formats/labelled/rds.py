"""A data frame that R saved with saveRDS, with its factors, its dates and the labels of haven."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calopt.errors import InputError
from calopt.extras import need
from calopt.files.clocks import DAY, Clock
from calopt.files.dialect import Dialect
from calopt.files.formats import limits
from calopt.files.stored import Stored, Values, Variable, objects
from calopt.files.table import FileTable, Origin
from calopt.wording import quote

_UNITS = {"secs": 1, "mins": 60, "hours": 3600, "days": DAY, "weeks": 7 * DAY}
_NO_INTEGER64 = np.iinfo(np.int64).min


class _Objects:
    """R's objects in NumPy's types, without any meaning from their classes."""

    def __init__(self, encoding: str) -> None:
        self._conversion = need("rdata", "An R file").conversion
        self._converter = self._conversion.SimpleConverter({}, default_encoding=encoding)

    def attributes(self, found: Any) -> dict[str, Any]:
        """Those that are vectors. Others, such as the pointer of a data.table, are of no use."""
        known, pair = {}, found.attributes
        while pair is not None and pair.tag is not None:
            value, rest = pair.value
            if value.info.type.name in ("INT", "REAL", "STR"):
                known[str(self._converter.convert(pair.tag))] = value
            pair = rest
        return known

    def values(self, found: Any) -> Any:
        kind = found.info.type.name
        if kind == "STR":
            return objects(map(self._converter.convert, found.value)).to_numpy()
        if kind == "VEC":
            return objects(np.ravel(self.values(x)).tolist() for x in found.value).to_numpy()
        return np.zeros(0) if found.value is None else found.value

    def listed(self, attributes: Mapping[str, Any], name: str) -> list[Any]:
        return list(self.values(attributes[name]).tolist()) if name in attributes else []


def read(path: Path, dialect: Dialect) -> FileTable:
    parsed = need("rdata", "An R file").parser.parse_file(path)
    r, frame = _Objects(dialect.encoding or parsed.extra.encoding or "utf-8"), parsed.object
    about = r.attributes(frame)
    if "data.frame" not in r.listed(about, "class"):
        raise InputError(f"{path.name} holds no data frame. Save one with saveRDS.")
    limits.check_columns(path, len(frame.value))
    stored = [
        _column(path, r, *own) for own in zip(r.listed(about, "names"), frame.value, strict=True)
    ]
    if isinstance((names := r.listed(about, "row.names") or [0])[0], str):
        stored.insert(0, Values("row.names", pd.Series(names)))
    count = len(stored[0].cells()) if stored else 0
    return FileTable.counted(path, stored, count, dialect, Origin("R", ".rds"))


def _column(path: Path, r: _Objects, name: str, found: Any) -> Stored:
    about = r.attributes(found)
    classes, label = r.listed(about, "class"), next(iter(r.listed(about, "label")), None)
    if ("dim" in about and r.listed(about, "dim")[1:] not in ([], [1])) or (
        {"data.frame", "POSIXlt"} & set(classes)
    ):
        raise InputError(
            f"{path.name}: column {quote(name)} is a matrix, a table or a POSIXlt. In R, make it plain "
            "columns, or use as.POSIXct."
        )
    values, clock, label = r.values(found), None, None if label is None else str(label)
    if "factor" in classes:
        levels = objects(r.listed(about, "levels")).fillna("NA")
        column = pd.Series(
            pd.Categorical.from_codes(
                np.ma.filled(values, 0) - 1, pd.Index(list(levels)), "ordered" in classes
            )
        )
    elif "integer64" in classes:
        whole = np.asarray(values, dtype=float).view(np.int64)
        column = pd.Series(pd.arrays.IntegerArray(whole, whole == _NO_INTEGER64))
    elif np.ma.is_masked(values):
        masked = pd.arrays.BooleanArray if values.dtype == bool else pd.arrays.IntegerArray
        column = pd.Series(masked(np.asarray(values), np.ma.getmaskarray(values)))
    else:
        column = pd.Series(np.asarray(values))
    if "POSIXct" in classes:
        moments = Clock("timestamp").moments(column.to_numpy(float, na_value=np.nan))
        zone = next(iter(r.listed(about, "tzone")), "") or "UTC"
        column = pd.Series(moments).dt.tz_localize("UTC").dt.tz_convert(zone)
    elif "Date" in classes:
        clock = Clock("date", unit=DAY)
    elif "difftime" in classes:
        clock = Clock("duration", unit=_UNITS[r.listed(about, "units")[0]])
    elif "labels" in about or "haven_labelled" in classes:
        return _labelled(r, name, column, about, label)
    return Values(name, column, variable=Variable(label, clock=clock))


def _labelled(
    r: _Objects, name: str, column: pd.Series, about: Mapping[str, Any], label: str | None
) -> Stored:
    codes, labels, letters = r.listed(about, "labels"), [], []
    if codes:
        labels = r.listed(r.attributes(about["labels"]), "names")
    if column.dtype == float:
        tagged = _with_letters(column.to_numpy())
        letters = sorted({x for x in tagged if isinstance(x, str)})
        column = tagged if letters else column
        codes = codes and _with_letters(r.values(about["labels"]).astype(float)).tolist()
    missing = [(x, x) for x in r.listed(about, "na_values")]
    missing += [tuple(r.listed(about, "na_range"))] * ("na_range" in about)
    storage = "double" if letters or column.dtype.kind in "fi" else "string"
    known = dict(zip(codes, labels, strict=False))
    return Values(name, column, variable=Variable(label, known, missing, letters, storage=storage))


def _with_letters(numbers: Any) -> pd.Series:
    """haven keeps the letter of a missing value in the fifth byte of its NaN."""
    tags = np.where(np.isnan(numbers), numbers.astype(float).view(np.int64) >> 32 & 0xFF, 0)
    return objects(chr(tag) if tag else x for x, tag in zip(numbers.tolist(), tags, strict=True))
