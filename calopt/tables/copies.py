"""Copies of what a caller passes, so that no later change to it reaches a result."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from calopt.extras import need

Data = TypeVar("Data", pd.DataFrame, "pd.Series")

# From version 3, pandas copies shared columns before it writes to them.
_COPY_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3

# A double holds every whole number up to this one.
_WHOLE = 2.0**53


def own(data: Data) -> Data:
    """A frame or Series that a change to the original leaves as it is, and the reverse."""
    return data.copy(deep=not _COPY_ON_WRITE)


def frozen(value: object) -> Any:
    """The value, with copies of all the containers in it."""
    if value is None or type(value) in (float, int, str, bool):
        return value
    if type(value) is dict or isinstance(value, Mapping):
        return {key: x if x is None or type(x) is float else frozen(x) for key, x in value.items()}
    value = from_arrow(value) if hasattr(value, "columns") else value
    if isinstance(value, pd.DataFrame):
        return own(value)
    if isinstance(value, np.ndarray | pd.Series | pd.api.extensions.ExtensionArray):
        return value.copy()
    if isinstance(value, list):
        return [frozen(item) for item in value]
    return tuple(frozen(item) for item in value) if isinstance(value, tuple) else value


def from_arrow(data: Any) -> Any:
    """A frame or column of Polars or Arrow as one of pandas, and anything else as it is."""
    library = type(data).__module__.partition(".")[0]
    if library not in ("polars", "pyarrow") or not hasattr(data, "to_pandas"):
        return data
    need("pyarrow", "A Polars frame")
    converted = data.to_pandas()
    if isinstance(converted, pd.Series):
        return _whole(converted, data)
    for name in converted.columns[
        converted.dtypes.eq(float) & ~converted.columns.duplicated(False)
    ]:
        converted[name] = _whole(converted[name], data[name])
    return converted


def _whole(column: pd.Series, source: Any) -> pd.Series:
    """Integers with gaps become floats in pandas, which would merge long ones."""
    kind = str(source.dtype if hasattr(source, "dtype") else source.type).lower()
    if column.dtype != float or "int" not in kind or not column.abs().max() >= _WHOLE:
        return column
    values = source.to_list() if hasattr(source, "to_list") else source.to_pylist()
    dtype = "UInt64" if kind.startswith("u") else "Int64"
    return pd.Series(values, index=column.index, name=column.name, dtype=dtype)


def concat(parts: Sequence[Data], ignore_index: bool = False) -> Data:
    """The parts one after another, with the `attrs` of the first; pandas cannot compare all kinds."""
    bare = [part.copy(deep=False) for part in parts]
    for part in bare:
        part.attrs = {}
    joined = pd.concat(bare, ignore_index=ignore_index)
    joined.attrs = parts[0].attrs
    return joined
