"""A table from a file of any format, and back. The name's ending says which."""

from __future__ import annotations

import logging
from collections.abc import Collection, Hashable
from dataclasses import replace
from pathlib import Path

import pandas as pd

from calopt.errors import CaloptError, InputError
from calopt.extras import need
from calopt.files.formats import delimited, labelled, limits, workbook
from calopt.files.formats.header import on_row_numbers
from calopt.files.table import Dialect, FileTable
from calopt.wording import quote, some

_log = logging.getLogger(__name__)

_TEXT = (".csv", ".tsv", ".txt")
_EXCEL = (".xlsx", ".xlsm")
_PARQUET = (".parquet", ".pq")
WRITTEN = (*_TEXT, *_PARQUET, ".xlsx", *labelled.WRITTEN)


def read_all(
    path: Path, dialect: Dialect, expected: Collection[Hashable] = (), several: bool = True
) -> list[FileTable]:
    """The tables in a file. `expected` names help to find a header below a title."""
    suffix = path.suffix.lower()
    if suffix in (".xls", ".xlsb", ".ods", ".pkl", ".pickle", ".rds", ".rdata"):
        raise InputError(f"calopt does not read {suffix} files. Save {path.name} as .xlsx or .csv.")
    if dialect.sheet is not None and suffix not in _EXCEL:
        raise InputError(f"{path.name} is not a workbook, and has no sheet {quote(dialect.sheet)}.")
    if suffix not in (*_EXCEL, *_PARQUET, *labelled.READERS):
        return [delimited.read(path, dialect, expected)]
    if not path.is_file():
        raise InputError(f"{path} cannot be read: there is no such file.")
    try:
        if suffix in _EXCEL:
            return workbook.read(path, dialect, expected, several)
        return [
            _read_parquet(path, dialect) if suffix in _PARQUET else labelled.read(path, dialect)
        ]
    except (CaloptError, MemoryError):
        raise
    except Exception as error:  # each reader has its own kinds for a damaged file
        raise InputError(
            f"{path.name} cannot be read as a {suffix} file ({error}). Check that its name ends as "
            "its format asks, and that it is complete and has no password."
        ) from error


def read(path: Path, dialect: Dialect, expected: Collection[Hashable] = ()) -> FileTable:
    """The one table in a file."""
    return read_all(path, dialect, expected, several=False)[0]


def _read_parquet(path: Path, dialect: Dialect) -> FileTable:
    with need("pyarrow.parquet", "A Parquet file").ParquetFile(path) as file:
        limits.check_columns(path, len(file.schema_arrow))
        cells = file.read().to_pandas(types_mapper=pd.ArrowDtype, ignore_metadata=True)
    return FileTable(path, on_row_numbers(path, cells), dialect)


def write(
    path: Path, added: pd.DataFrame, source: FileTable | None = None, order: list[str] | None = None
) -> None:
    """The source's rows that `added` has, every cell as it came, and the added columns; in this order."""
    source = source or FileTable(Path(), pd.DataFrame())
    suffix, origin, cells = path.suffix.lower(), source.path.suffix.lower(), source.cells
    if not (suffix in _TEXT or suffix == origin or (suffix == ".xlsx" and origin in _EXCEL)):
        cells = source.typed()
    frame = added.reset_index(drop=True)
    if cells.shape[1]:
        frame = pd.concat([cells.loc[added.index].reset_index(drop=True), frame], axis=1)
    frame = frame if order is None else frame[order]
    names = set(source.cells)
    variables = {name: each for name, each in source.variables.items() if name in names}
    if (
        suffix not in (*_TEXT, ".xlsx")
        and (twice := frame.columns[frame.columns.duplicated()]).size
    ):
        raise InputError(f"Several columns are named {quote(twice[0])}. Rename them, or write CSV.")
    if suffix in labelled.WRITTEN:
        labelled.write(path, frame, replace(source, variables=variables))
        return
    if lost := [name for name, each in variables.items() if each.value_labels or each.missing]:
        message = "A %s file holds the codes of %s without their labels or missing marks."
        _log.warning(message, suffix, some(lost))
    if suffix == ".xlsx":
        workbook.write(path, frame)
    elif suffix in _PARQUET:
        table = need("pyarrow", "A Parquet file").Table.from_pandas(frame, preserve_index=False)
        need("pyarrow.parquet", "A Parquet file").write_table(table.replace_schema_metadata(), path)
    else:
        delimited.write(path, frame, source)
