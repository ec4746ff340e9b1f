"""Writing Excel workbooks, in which text is never a formula."""

from __future__ import annotations

import datetime
import math
import re
from collections.abc import Collection
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from calopt.errors import InputError
from calopt.extras import need
from calopt.files.formats.workbook.package import Package
from calopt.files.formats.workbook.reading import AsRead
from calopt.files.portable import TOO_MANY_DIGITS, Losses, Portable
from calopt.files.stored import Percentage, SheetCells, Stored, with_none
from calopt.files.table import FileTable
from calopt.wording import quote, some

# What a sheet can hold.
_ROWS, _COLUMNS, _CHARACTERS = 1_048_576, 16_384, 32_767
_ILLEGAL = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_FIRST_DAY, _LAST_DAY = np.datetime64("1900-01-01"), np.datetime64("10000-01-01")


def write(
    path: Path, table: FileTable, amounts: Collection[str], losses: Losses, replacing: bool
) -> None:
    """A copy of the source with more columns, if that will do; or else one new sheet."""
    if len(table.rows) >= _ROWS or len(table.columns) > _COLUMNS:
        raise InputError("There are more rows or columns than a sheet holds. Write CSV or Parquet.")
    if _extended(path, table, losses):
        return
    if others := some(table.origin.others, 12):
        if replacing:
            raise InputError(
                f"The sheets {others} of {table.path.name} would be lost, since more is changed than "
                "new columns at the end. Write to another file."
            )
        name_other_sheets(table, losses)
    openpyxl = need("openpyxl", "An Excel file")
    columns = [_cells(table, each, each.name in amounts, losses) for each in table.columns]
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet(re.sub(r"[\\/*?:\[\]]", " ", table.dialect.sheet or "Sheet1")[:31])

    def cell(value: object) -> object:
        made: Any = value
        if isinstance(value, str):
            made = openpyxl.cell.WriteOnlyCell(sheet, value)
            made.data_type = "s"
        elif isinstance(value, Percentage) or (
            type(value) is float and float(f"{value:.16g}") != value
        ):
            # Left to itself, openpyxl writes 16 digits, and a double may need 17.
            made = openpyxl.cell.WriteOnlyCell(sheet, repr(float(value)))
            made.data_type = "n"
            made.number_format = "0.0%" if isinstance(value, Percentage) else "General"
        return made

    for row in zip(*columns, strict=True):
        sheet.append([cell(value) for value in row])
    book.save(path)


def name_other_sheets(table: FileTable, losses: Losses) -> None:
    losses.add(f"The sheets {some(table.origin.others, 12)} of {table.path.name} are not copied.")


def _extended(path: Path, table: FileTable, losses: Losses) -> bool:
    """Write the source's workbook with the new columns, if those are all that has changed."""
    source, title, header = table.origin.native, table.dialect.sheet, table.origin.header
    if not (
        isinstance(source, AsRead) and title and header and table.path.suffix.lower() == ".xlsx"
    ):
        return False
    count = len(source.table.columns)
    if list(table.columns[:count]) != list(source.table.columns) or not table.path.is_file():
        return False
    columns = [_cells(table, each, False, losses) for each in table.columns[count:]]
    if not columns:
        path.write_bytes(table.path.read_bytes())
        return True
    if source.width + len(columns) > _COLUMNS or any(
        type(x) not in (str, int, float, type(None)) for own in columns for x in own
    ):
        return False
    added = dict(zip([header, *table.rows], zip(*columns, strict=True), strict=True))
    with Package(table.path) as package:
        return package.copy_with(path, title, source.width, added)


def _cells(table: FileTable, stored: Stored, amount: bool, losses: Losses) -> list[Any]:
    """The column's name, and its cells in the types that a sheet has."""
    if isinstance(stored, SheetCells):
        cells = stored.values.tolist()
    else:
        cells = _native(table.converting(stored).portable(losses, amount).local(losses), losses)
    for text in (x for x in (stored.name, *cells) if isinstance(x, str)):
        if len(text) > _CHARACTERS or _ILLEGAL.search(text):
            raise InputError(
                f"Excel cannot hold the text {quote(text[:40])} in column {quote(stored.name)}. "
                "Write CSV or Parquet."
            )
    return [stored.name, *cells]


def _native(found: Portable, losses: Losses) -> list[Any]:
    values = found.values
    if found.kind in ("date", "timestamp"):
        moments = values.to_numpy()
        if ((moments < _FIRST_DAY) | (moments >= _LAST_DAY)).any():
            losses.add(
                "Excel has no such dates as some in {}, so it holds them all as text.", found.name
            )
            return found.as_text().values.tolist()
    if found.kind in ("date", "timestamp", "time", "duration"):
        if (values.dropna().to_numpy().view(np.int64) % 1000).any():
            losses.add("The times in {} are kept to the millisecond only.", found.name)
        if found.kind in ("date", "time"):
            return found.in_python()[0].tolist()
        spans: list[datetime.datetime | datetime.timedelta | None] = values.to_numpy().tolist()
        return spans
    if found.kind == "nested":
        losses.add("The lists or bytes in {} are written as text.", found.name)
        return found.as_text().values.tolist()
    if values.dtype == np.float32:
        return [_held(float(x)) if x else None for x in found.texts()]
    cells = with_none(values).tolist()
    if found.kind in ("integer", "decimal") and any(map(_has_many_digits, cells)):
        losses.add(TOO_MANY_DIGITS, found.name)
        return found.as_text().values.tolist()
    if found.kind == "number" and np.isinf(values).any():
        losses.add("The infinite numbers in {} are written as text.", found.name)
    return [_held(x) for x in cells]


def _held(cell: object) -> object:
    if isinstance(cell, Decimal):
        return float(cell)
    return str(cell) if isinstance(cell, float) and math.isinf(cell) else cell


def _has_many_digits(cell: int | Decimal | None) -> bool:
    """Whether it has more than the 15 that Excel keeps."""
    if isinstance(cell, Decimal):
        return len("".join(map(str, cell.as_tuple().digits)).strip("0")) > 15
    return cell is not None and abs(cell) >= 10**15
