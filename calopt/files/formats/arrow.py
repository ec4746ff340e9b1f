"""Parquet and Feather files. A column that is only carried along stays as Arrow has it."""

from __future__ import annotations

import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calopt.convex.arrays import Ints
from calopt.extras import need
from calopt.files.dialect import Dialect
from calopt.files.formats import limits
from calopt.files.portable import Losses, Portable
from calopt.files.stored import Stored, Values, Variable
from calopt.files.table import FileTable, Origin

PARQUET, FEATHER = (".parquet", ".pq"), (".feather", ".arrow", ".ipc")
FORMATS = ("Parquet", "Feather")


def _arrow(part: str = "") -> Any:
    return need(f"pyarrow{part}", "A Parquet or Feather file")


@dataclass(frozen=True)
class _Native:
    """Attributes:
    ranges: The named indexes that pandas stored as ranges, written out as columns.
    """

    schema: Any
    ranges: Sequence[ArrowValues]
    options: Mapping[str, object]


@dataclass(frozen=True, eq=False)
class ArrowValues(Stored):
    """A chunked array, and its field of the schema."""

    array: Any
    field: Any

    def cells(self) -> pd.Series:
        pa, array = _arrow(), without_views(self.array)
        kind, types = array.type, _arrow().types
        if types.is_dictionary(kind) and not _is_simple(kind.value_type):
            array, kind = array.cast(kind.value_type), kind.value_type
        if types.is_dictionary(kind) and any(x.dictionary.null_count for x in array.chunks):
            array, kind = array.cast(kind.value_type), kind.value_type
        # As floats, long identifiers would lose digits.
        if _is_simple(kind) and not (types.is_integer(kind) and array.null_count):
            found: pd.Series = array.to_pandas().rename(None).copy()  # Arrow's memory is read-only
            return found
        if isinstance(kind, pa.BaseExtensionType) or types.is_nested(kind):
            return pd.Series(np.fromiter(array.to_pylist(), object, len(array)), dtype=object)
        return pd.Series(pd.arrays.ArrowExtensionArray(array))

    def take(self, rows: Ints) -> Stored:
        return replace(self, array=without_views(self.array).take(rows).cast(self.array.type))


def _is_simple(kind: Any) -> bool:
    types = _arrow().types
    return types.is_dictionary(kind) or not (
        types.is_nested(kind) or isinstance(kind, _arrow().BaseExtensionType)
    )


def without_views(array: Any) -> Any:
    """Few functions take the views in which Polars stores text."""
    pa, kind = _arrow(), array.type
    plain = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}
    if pa.types.is_dictionary(kind) and kind.value_type in list(plain):
        parts = [
            pa.DictionaryArray.from_arrays(
                x.indices.cast(pa.int64()),
                x.dictionary.cast(plain[kind.value_type]),
                ordered=kind.ordered,
            )
            for x in array.chunks
        ]
        return pa.chunked_array(parts)
    return array.cast(plain[kind]) if kind in list(plain) else array


def parquet_file(path: Path) -> Any:
    # In nanoseconds, Spark's timestamps wrap around outside the years 1677 to 2262.
    return _arrow(".parquet").ParquetFile(path, coerce_int96_timestamp_unit="us")


def parquet_options(file: Any) -> dict[str, object]:
    """Those with which a copy is written as the file was."""
    about = file.metadata
    filled = about.num_row_groups and about.num_columns
    packed = about.row_group(0).column(0).compression.lower() if filled else None
    return {
        "compression": packed if packed in ("gzip", "zstd", "brotli") else "snappy",
        "use_deprecated_int96_timestamps": any(x.physical_type == "INT96" for x in file.schema),
    }


def read(path: Path, dialect: Dialect) -> FileTable:
    ending, options = path.suffix.lower(), {}
    if ending in FEATHER:
        with path.open("rb") as source:
            streamed = source.read(4) == b"\xff" * 4
        ipc, feather = _arrow(".ipc"), _arrow(".feather")
        table = (
            ipc.open_stream(path.read_bytes()).read_all()
            if streamed
            else feather.read_table(path, memory_map=False)
        )
    else:
        with parquet_file(path) as file:
            limits.check_columns(path, len(file.schema_arrow))
            table, options = file.read(), parquet_options(file)
    limits.check_columns(path, table.num_columns)
    stored = [
        ArrowValues(x.name, own, x, variable=Variable(_label(x)))
        for x, own in zip(table.schema, table.columns, strict=True)
    ]
    ranges = list(_ranges(table))
    origin = Origin(
        FORMATS[ending in FEATHER], ending, native=_Native(table.schema, ranges, options)
    )
    return FileTable.counted(path, [*stored, *ranges], table.num_rows, dialect, origin)


def _ranges(table: Any) -> Iterator[ArrowValues]:
    pa = _arrow()
    for own in (table.schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(own, dict) and isinstance(name := own["name"], str):
            numbers = range(own["start"], own["stop"], own["step"])
            if len(numbers) == table.num_rows and name not in ("row", *table.column_names):
                yield ArrowValues(name, pa.chunked_array([numbers]), pa.field(name, pa.int64()))


def _label(field: Any) -> str | None:
    return (field.metadata or {}).get(b"label", b"").decode(errors="replace") or None


def write(
    path: Path, ending: str, table: FileTable, amounts: Collection[str], losses: Losses
) -> None:
    pa, fields, arrays = _arrow(), [], []
    native = table.origin.native if isinstance(table.origin.native, _Native) else None
    for stored in (x for x in table.columns if not (native and x in native.ranges)):
        if isinstance(stored, ArrowValues):
            array, field = stored.array, stored.field
        else:
            array = _array(table, stored, stored.name in amounts, losses)
            label = stored.variable.label
            field = pa.field(stored.name, array.type, metadata={"label": label} if label else None)
        fields.append(field)
        arrays.append(array)
    schema = pa.schema(fields, native and _metadata(native, table))
    written = pa.Table.from_arrays(arrays, schema=schema)
    if ending in FEATHER:
        _arrow(".feather").write_feather(written.unify_dictionaries(), path)
    else:
        _arrow(".parquet").write_table(written, path, **(native.options if native else {}))


def _metadata(native: _Native, table: FileTable) -> dict[bytes, bytes]:
    """That of the source. What pandas noted there holds only for columns that are as they came."""
    found = dict(native.schema.metadata or {})
    kept = {x.name for x in table.columns if isinstance(x, ArrowValues) and x not in native.ranges}
    taken = [x.name for x in native.ranges if x.name in kept]  # some of its rows are no range
    if b"pandas" in found and (taken or not kept.issuperset(native.schema.names)):
        noted, kind = json.loads(found[b"pandas"]), {"pandas_type": "int64", "numpy_type": "int64"}
        noted["columns"] = [x for x in noted["columns"] if x.get("field_name", x["name"]) in kept]
        noted["columns"] += [{"name": x, "field_name": x, **kind, "metadata": None} for x in taken]
        noted["index_columns"] = taken or [
            x for x in noted["index_columns"] if type(x) is dict or x in kept
        ]
        found[b"pandas"] = json.dumps(noted).encode()
    return found


def _array(table: FileTable, stored: Stored, amount: bool, losses: Losses) -> Any:
    pa = _arrow()
    if type(stored) is Values and stored.variable.storage is None and not stored.variable.clock:
        column = stored.variable.without_letters(stored.values)
        if isinstance(getattr(column.dtype, "categories", None), pd.IntervalIndex | pd.PeriodIndex):
            column = column.cat.rename_categories(str)
        try:
            return pa.Array.from_pandas(column)
        except (pa.ArrowException, OverflowError, TypeError):
            losses.add(
                "No type holds all the values of {}, which are written as text.", stored.name
            )
            return pa.array(Portable.of("", column).as_text().values, pa.string())
    return _typed(table.converting(stored).portable(losses, amount))


def _typed(found: Portable) -> Any:
    pa, values = _arrow(), found.values
    if found.kind == "date":
        return pa.array(values.to_numpy().astype("M8[D]"), from_pandas=True)
    if found.kind == "time":
        return pa.Array.from_pandas(values).cast(pa.int64()).cast(pa.time64("us"))
    return pa.Array.from_pandas(values, type=pa.string() if found.kind == "text" else None)
