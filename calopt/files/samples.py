"""Samples as data frames."""

from __future__ import annotations

import json
import os
from collections.abc import Hashable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd

from calopt.design import columns
from calopt.files import formats
from calopt.files.output import check_outputs, write_all
from calopt.files.table import Dialect, Table

# Text, so that pandas copies it at no cost and Parquet can store it.
_ORIGIN = "calopt.origin"


def read_sample(
    path: str | os.PathLike[str],
    *,
    categorical: Hashable | Sequence[Hashable] | None = None,
    numeric: Hashable | Sequence[Hashable] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """The rows of a CSV, TSV, Parquet, Excel, SPSS, Stata or SAS file, indexed by their numbers.

    A column is numeric if every cell is a number and none a code such as 007. One in which every
    code has a value label holds those labels. Empty cells and user-missing values are missing.

    Args:
        path: The file; the ending of its name gives the format.
        categorical: Columns to read as labels, whatever they hold.
        numeric: Columns to read as numbers.
        sheet: Of a workbook that has several.
        encoding: Of a text file; found out by default.
        delimiter: The same.
        decimal: `"."` or `","`, where numbers such as 1,234 could be read in two ways.
    """
    labels, amounts = columns.as_list(categorical), columns.as_list(numeric)
    table = formats.read(
        Path(path), Dialect(encoding, delimiter, decimal, sheet), [*labels, *amounts]
    )
    frame = table.whole(amounts, labels)
    origin = {"path": str(table.path.resolve()), "dialect": asdict(table.dialect)}
    frame.attrs[_ORIGIN] = json.dumps(origin | {"roles": [amounts, labels]})
    return frame


def write_sample(
    data: pd.DataFrame, path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Write the rows as CSV, TSV, Parquet, Excel, SPSS or Stata, whole or not at all.

    If they come from `read_sample`, each column that is unchanged is copied from that file, with its
    codes, labels and user-missing values. That file is replaced only with `overwrite`.
    """
    data, out = columns.as_frame(data).rename(columns=str), Path(path)
    origin = json.loads(data.attrs.get(_ORIGIN, "null"))
    data.attrs = {}
    formats.check_writable(out)
    check_outputs([out], [Path(origin["path"])] if origin else [], overwrite)
    source, kept = Table(Path(), pd.DataFrame()), []
    if origin and Path(origin["path"]).is_file() and data.columns.is_unique:
        amounts, labels = origin["roles"]
        source = formats.read(
            Path(origin["path"]), Dialect(**origin["dialect"]), [*labels, *amounts]
        )
        if source.cells.columns.is_unique and data.index.isin(source.cells.index).all():
            read = source.whole(amounts, labels).loc[data.index]
            kept = [
                k for k, name in enumerate(read) if name in data and _same(read[name], data[name])
            ]
    added = data.drop(columns=source.cells.columns[kept])
    order = list(data.columns) if kept else None
    write_all({out: lambda draft: formats.write_columns(draft, source, added, kept, order)})


def _same(first: pd.Series[Any], second: pd.Series[Any]) -> bool:
    return first.astype(object).equals(second.astype(object))
