"""Excel workbooks."""

from __future__ import annotations

import datetime
import math
import re
import warnings
import zipfile
from collections.abc import Collection, Hashable
from decimal import Decimal
from pathlib import Path
from typing import Any

import pandas as pd

from calopt.errors import InputError
from calopt.extras import need
from calopt.files.formats import limits
from calopt.files.formats.header import HEAD, below_header, header_row
from calopt.files.table import Dialect, FileTable, Percentage
from calopt.wording import quote, some, suggest

# What a sheet can hold.
_ROWS, _COLUMNS, _CHARACTERS = 1_048_576, 16_384, 32_767


def read(
    path: Path, dialect: Dialect, expected: Collection[Hashable], several: bool
) -> list[FileTable]:
    """The sheet that the dialect names, or every visible one that has cells if there may be `several`."""
    with zipfile.ZipFile(path) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    advice = "Save it as CSV or Parquet."
    limits.check(path, unpacked, limits.WORKBOOK_BYTES, "bytes when unpacked", advice)
    openpyxl = need("openpyxl", "An Excel file")
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # on styles that it skips
        book = openpyxl.load_workbook(path, read_only=True, data_only=True)
    try:
        sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        if dialect.sheet is not None:
            sheets = [s for s in book.worksheets if s.title.casefold() == dialect.sheet.casefold()]
            if not sheets:
                raise InputError(
                    f"{path.name} has no sheet {quote(dialect.sheet)}."
                    f"{suggest(dialect.sheet, book.sheetnames)} It has {some(book.sheetnames, 12)}."
                )
        # The top of a sheet tells whether it holds a table.
        found = []
        for sheet in sheets:
            if len(top := _grid(path, sheet, HEAD + 1)):
                first = header_row(top.iloc[:HEAD].to_numpy().tolist(), expected)
                found += [(sheet, first)] * (len(top) > first + 1 or len(sheets) == 1)
        if not found:
            raise InputError(f"{path.name} is empty.")
        if len(found) > 1 and not several:
            titles = some([sheet.title for sheet, _ in found], 12)
            raise InputError(f"{path.name} has the sheets {titles}. Choose one with sheet=…")
        grids = {sheet.title: _grid(path, sheet).iloc[first:] for sheet, first in found}
    finally:
        book.close()
    cells = {title: below_header(path, grid, grid.isna()) for title, grid in grids.items()}
    return [FileTable(path, cells[x], Dialect(decimal=dialect.decimal, sheet=x)) for x in cells]


def _grid(path: Path, sheet: Any, most: int | None = None) -> pd.DataFrame:
    """The rows that hold something, or the first so many, by their numbers."""
    sheet.reset_dimensions()  # some programs declare too few
    rows, width = {}, 0
    for number, cells in enumerate(sheet.iter_rows(), 1):
        values = [_value(cell) for cell in cells]
        if any(value is not None for value in values):
            rows[number], width = values, max(width, len(values))
        size = max(width * len(rows), number * 50)
        limits.check(path, size, limits.WORKBOOK_CELLS, "cells", "Save it as CSV.")
        if len(rows) == most:
            break
    padded = [values + [None] * (width - len(values)) for values in rows.values()]
    return pd.DataFrame(padded, index=list(rows), dtype=object)


def _value(cell: Any) -> object:
    """What the cell means to someone who sees it: 007 is text, and 5% is a percentage."""
    value = cell.value
    if isinstance(value, str):
        return value if value.strip() else None
    if type(value) in (int, float) and (shown := cell.number_format or "General") != "General":
        if "%" in re.sub(r'"[^"]*"|\\.', "", shown):
            return Percentage(value)
        if re.fullmatch("00+", shown) and value == int(value) >= 0:
            return str(int(value)).zfill(len(shown))
    return value


def write(path: Path, frame: pd.DataFrame) -> None:
    """One sheet, in which text is never a formula."""
    openpyxl = need("openpyxl", "An Excel file")
    if len(frame) >= _ROWS or frame.shape[1] > _COLUMNS:
        raise InputError("There are more rows or columns than a sheet holds. Write CSV or Parquet.")
    rows = [list(frame), *frame.astype(object).where(frame.notna(), None).to_numpy().tolist()]
    illegal = openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE
    for text in (value for row in rows for value in row if isinstance(value, str)):
        if len(text) > _CHARACTERS or illegal.search(text):
            raise InputError(
                f"Excel cannot hold the text {quote(text[:40])}. Write CSV or Parquet."
            )
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("Sheet1")

    def cell(value: object) -> object:
        if isinstance(value, Percentage):
            made = openpyxl.cell.WriteOnlyCell(sheet, float(value))
            made.number_format = "0.0%"
            return made
        if value is None or _is_native(value):
            return value
        made = openpyxl.cell.WriteOnlyCell(sheet, str(value))
        made.data_type = "s"
        return made

    for row in rows:
        sheet.append([cell(value) for value in row])
    book.save(path)


def _is_native(value: object) -> bool:
    """Whether a cell can hold the value as it is."""
    if isinstance(value, datetime.date | datetime.time):
        return getattr(value, "tzinfo", None) is None
    if isinstance(value, int):
        return abs(value) < 10**15
    return isinstance(value, float | Decimal) and math.isfinite(value)
