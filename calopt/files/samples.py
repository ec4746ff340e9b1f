"""Samples as data frames."""

from __future__ import annotations

import json
import logging
import os
from collections.abc import Hashable, Sequence
from dataclasses import asdict, replace
from pathlib import Path

import pandas as pd

from calopt.files import formats
from calopt.files.formats import labelled
from calopt.files.output import check_outputs, write_all
from calopt.files.table import Dialect, FileTable, Variable
from calopt.tables import columns
from calopt.wording import check_flag, check_path, some

_log = logging.getLogger(__name__)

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
        check_path(path), Dialect(encoding, delimiter, decimal, sheet), [*labels, *amounts]
    )
    frame = table.whole(amounts, labels)
    origin = {"path": str(table.path.resolve()), "dialect": asdict(table.dialect)}
    frame.attrs[_ORIGIN] = json.dumps(origin | {"roles": [amounts, labels]})
    return frame


def write_sample(
    data: pd.DataFrame, path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Write the rows as CSV, TSV, Parquet, Excel, SPSS or Stata, whole or not at all.

    If they come from `read_sample`, their columns get back the codes, labels and user-missing
    values of that file, where the format can hold them. That file is replaced only with `overwrite`.
    """
    data, out = columns.as_frame(data).rename(columns=str), check_path(path)
    origin = json.loads(data.attrs.get(_ORIGIN, "null"))
    data.attrs = {}
    check_outputs(
        [("table", out)], [origin and Path(origin["path"])], check_flag("overwrite", overwrite)
    )
    source = FileTable(Path(), pd.DataFrame())
    if origin and Path(origin["path"]).is_file() and data.columns.is_unique:
        amounts, labels = origin["roles"]
        found = formats.read(
            Path(origin["path"]), Dialect(**origin["dialect"]), [*labels, *amounts]
        )
        if found.cells.columns.is_unique:
            source = _for_format(_as_stored(data, found, found.whole(amounts, labels)), out)
    elif origin:
        _log.warning("The labels and codes of %s cannot be copied.", origin["path"])
    added = data.drop(columns=source.cells.columns).reset_index(drop=True)
    order = list(data.columns) if source.cells.size else None
    write_all({out: lambda draft: formats.write(draft, added, source, order)})


def _as_stored(data: pd.DataFrame, source: FileTable, read: pd.DataFrame) -> FileTable:
    """The columns of the data that can be given back in the form that the source stores."""
    shared, rows = [name for name in read if name in data], data.index
    if not rows.isin(
        read.index
    ).all():  # after reset_index, the same rows in the same order will do
        same = len(data) == len(read) and all(_same(read[name], data[name]) for name in shared)
        rows = read.index if same else rows[:0]
    cells, lost = {}, []
    for name in read:
        variable, stored = source.variables.get(name), source.cells[name].loc[rows]
        if name in data and len(rows) and _same(read[name].loc[rows], data[name]):
            cells[name] = stored.reset_index(drop=True)
        elif variable and (variable.value_labels or variable.missing or variable.letters):
            codes = _encoded(data[name], variable) if name in data else None
            if codes is not None and len(rows):
                absent = codes.isna() & variable.valid(stored).isna().to_numpy()
                codes = codes.astype(object).mask(absent, stored.to_numpy()).infer_objects()
            if codes is not None:
                cells[name] = codes
            if codes is None or (not len(rows) and codes.hasnans):
                lost.append(name)
    if lost:
        _log.warning(
            "The labels or user-missing codes of %s are not written: the columns were dropped, renamed "
            "or recoded, or the rows renumbered.",
            some(lost),
        )
    return replace(source, cells=pd.DataFrame(cells))


def _for_format(source: FileTable, out: Path) -> FileTable:
    """Without the codes that this format could not label, or could not mark as missing."""
    if labelled.same_format(source.path, out):
        return source
    cells = {}
    for name, column in source.cells.items():
        if (variable := source.variables.get(name)) is None:
            cells[name] = column
        elif out.suffix.lower() in labelled.WRITTEN or not variable.value_labels:
            cells[name] = variable.valid(column)
    return replace(source, cells=pd.DataFrame(cells))


def _encoded(column: pd.Series, variable: Variable) -> pd.Series | None:
    """The codes of an edited column, or None if a value has no code or would count as missing."""
    column = column.reset_index(drop=True)
    codes = {label: code for code, label in variable.names.items()}
    if not columns.is_numeric(column):
        return column.astype(object).map(codes) if column.dropna().isin(codes).all() else None
    textual = any(
        isinstance(x, str) for x in (*codes.values(), *(low for low, _ in variable.missing))
    )
    fits = (variable.letters or not textual) and variable.valid(column).count() == column.count()
    return column.astype(float) if fits else None


def _same(first: pd.Series, second: pd.Series) -> bool:
    ours, theirs = (x.astype(object).reset_index(drop=True) for x in (first, second))
    return ours.equals(theirs)
