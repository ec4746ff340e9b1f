"""Reading workbooks: those of today's Excel with openpyxl, and the others with calamine."""

from __future__ import annotations

import contextlib
import datetime
import re
import zipfile
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from calopt.errors import InputError
from calopt.extras import need
from calopt.files.dialect import Dialect
from calopt.files.formats import limits
from calopt.files.formats.header import Body, Row
from calopt.files.formats.workbook.package import CHOSEN, Package
from calopt.files.portable import cell_text
from calopt.files.stored import Percentage, SheetCells, Variable, objects
from calopt.files.table import FileTable, Origin
from calopt.files.total_rows import without_totals
from calopt.files.unused import Unused, holds_notes
from calopt.guesses import warn
from calopt.wording import quote, some, suggest

EXCEL, OTHERS = (".xlsx", ".xlsm"), (".xls", ".xlsb", ".ods")
WORKBOOK = "workbook"
_UNSAVED = "Open the file in a spreadsheet program, and save it again."
_ODS_FORMULA = re.compile(
    rb"<table:table-cell(?=[^<>]* table:formula=)(?![^<>]* office:value-type=)[^<>]*/>"
)
# The record of a formula, with the kind of its value: 2 for an error, 3 for an empty text.
_XLS_FORMULA = re.compile(rb"\x06\0.[\0-\x1f].{6}([\x02\x03])\0.\0{3}\xff\xff", re.S)
# xlwt computes nothing. It alone writes the record of the file's owner without a length.
_XLS_NOT_COMPUTED = re.compile(rb"\x5c\0\x70\0[ -~]{2}")


@dataclass(frozen=True)
class Sheet:
    """Attributes:
    rows: Each from the first one on, with None for an empty cell.
    chosen: Whether calopt wrote the sample here.
    check: Raises if a formula has no saved value.
    """

    title: str
    visible: bool
    rows: Callable[[], Iterator[list[object]]]
    chosen: bool = False
    check: Callable[[], None] = lambda: None

    def filled(self, path: Path, most: int | None = None) -> dict[int, list[object]]:
        """The rows that hold something, or the first so many, by their numbers."""
        rows, width = {}, 0
        if most is None:
            self.check()
        for number, values in enumerate(self.rows(), 1):
            while values and values[-1] is None:
                values.pop()
            if values:
                rows[number], width = values, max(width, len(values))
            size = max(width * len(rows), number * 50)
            limits.check(path, size, limits.WORKBOOK_CELLS, "cells", "Save it as CSV.")
            if len(rows) == most:
                break
        return rows


@contextlib.contextmanager
def sheets_of(path: Path, indented: bool = False) -> Iterator[list[Sheet]]:
    """If `indented`, the indent of a cell is given as spaces."""
    names: list[str] = []
    with path.open("rb") as file:
        packed = file.read(2) == b"PK"  # an .xls file can hold an archive further on
    if packed:
        with zipfile.ZipFile(path) as archive:
            size, names = sum(x.file_size for x in archive.infolist()), archive.namelist()
            advice = "Save it as CSV or Parquet."
            limits.check(path, size, limits.WORKBOOK_BYTES, "bytes when unpacked", advice)
            if "content.xml" in names and _ODS_FORMULA.search(archive.read("content.xml")):
                raise InputError(f"{path.name} has a formula without a saved value. {_UNSAVED}")
    elif path.suffix.lower() == ".xls":
        _check_old_formulas(path)
    with path.open("rb") as file:
        if names and not {"content.xml", "xl/workbook.bin"} & set(names):
            book = need("openpyxl", "An Excel file").load_workbook(
                file, read_only=True, data_only=True
            )
            marked = book.defined_names.get(CHOSEN)
            chosen = (
                [title.replace("''", "'") for title, _ in marked.destinations] if marked else []
            )
            sheets = [
                Sheet(
                    x.title,
                    x.sheet_state == "visible",
                    partial(_rows, x, indented),
                    x.title in chosen,
                    partial(_refuse_unsaved, path, x.title),
                )
                for x in book.worksheets
            ]
        else:
            calamine = need("python_calamine", f"A {path.suffix} file")
            book = calamine.load_workbook(file)
            sheets = [
                Sheet(
                    x.name,
                    x.visible == calamine.SheetVisibleEnum.Visible,
                    partial(_plain_rows, book, x.name),
                )
                for x in book.sheets_metadata
                if x.typ == calamine.SheetTypeEnum.WorkSheet
            ]
        with contextlib.closing(book):
            yield sheets


def _check_old_formulas(path: Path) -> None:
    """calamine gives an empty cell for a formula of an .xls file whose value is lacking or an error."""
    raw = path.read_bytes()
    results = set(_XLS_FORMULA.findall(raw))
    if b"\x03" in results and _XLS_NOT_COMPUTED.search(raw):
        raise InputError(f"{path.name} has a formula without a saved value. {_UNSAVED}")
    if b"\x02" in results:
        warn(f"{path.name} has formulas that give errors, which were read as empty cells.")


def _refuse_unsaved(path: Path, title: str) -> None:
    with Package(path) as package:
        if cells := package.unsaved(title):
            raise InputError(
                f"{path.name}, sheet {quote(title)}: the formula in {some(cells, quoted=False)} has "
                f"no saved value. {_UNSAVED}"
            )


def _rows(sheet: Any, indented: bool) -> Iterator[list[object]]:
    sheet.reset_dimensions()  # some programs declare too few
    return ([_value(cell, indented) for cell in cells] for cells in sheet.iter_rows())


def _value(cell: Any, indented: bool) -> object:
    """What the cell means to someone who sees it: 007 is text, and 5% is a percentage."""
    value = cell.value
    if isinstance(value, str):
        indent = int(cell.alignment.indent or 0) if indented and cell.has_style else 0
        return "  " * indent + value if value.strip() else None
    if type(value) in (int, float) and (shown := cell.number_format or "General") != "General":
        if "%" in re.sub(r'"[^"]*"|\\.', "", shown):
            return Percentage(value)
        if re.fullmatch("00+", shown) and value == int(value) >= 0:
            return str(int(value)).zfill(len(shown))
    if type(value) is datetime.datetime and value.time() == datetime.time():
        return value if re.search("[hH]", cell.number_format or "") else value.date()
    return value


def _plain_rows(book: Any, title: str) -> Iterator[list[object]]:
    def plain(value: object) -> object:
        if isinstance(value, str):
            return value if value.strip() else None
        return (
            int(value)
            if type(value) is float and value.is_integer() and abs(value) < 1e15
            else value
        )

    rows = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
    return ([plain(value) for value in row] for row in rows)


def named(path: Path, sheets: Sequence[Sheet], title: str) -> Sheet:
    for sheet in sheets:
        if sheet.title.casefold() == title.casefold():
            return sheet
    titles = [sheet.title for sheet in sheets]
    raise InputError(
        f"{path.name} has no sheet {quote(title)}.{suggest(title, titles)} It has {some(titles, 12)}."
    )


def read(path: Path, given: Dialect, expected: Collection[Hashable], unused: Unused) -> FileTable:
    """The sheet that the dialect names, or the only visible one that has a table and is not of notes."""
    with sheets_of(path) as sheets:
        # The top of a sheet tells whether it holds a table.
        sizes = {x.title: len(x.filled(path, 2)) for x in sheets}
        visible = [x for x in sheets if x.visible]
        found = [x for x in visible if x.chosen] or [x for x in visible if sizes[x.title] > 1]
        found = [x for x in found if not holds_notes(x.title)] or found
        found = [named(path, sheets, given.sheet)] if given.sheet is not None else found
        if len(found) > 1:
            titles = some([sheet.title for sheet in found], 12)
            raise InputError(f"{path.name} has the sheets {titles}. Choose one with sheet=…")
        if not (found := found or sorted(visible, key=lambda x: -sizes[x.title])[:1]):
            raise InputError(f"{path.name} is empty.")
        [sheet] = found
        rows = sheet.filled(path)
    others = [title for title, size in sizes.items() if size and title != sheet.title]
    dialect = Dialect(decimal=given.decimal, sheet=sheet.title)
    unused.place = dialect.place(path)
    if others and given.sheet is None and not sheet.chosen:
        unused.other(f"the other sheets, {some(others, 12)}")
    width = max(map(len, rows.values()), default=0)
    for values in rows.values():
        values += [None] * (width - len(values))
    texts = (Row(k, [cell_text(x) or "" for x in values]) for k, values in rows.items())
    body = Body(unused, texts, expected, ragged=False)
    index = pd.Index([row.number for row in body], name="row")
    parts = zip(body.names, body.labels, zip(*(rows[k] for k in index), strict=True), strict=True)
    stored = [
        SheetCells(
            name, objects(cells), variable=Variable(label if label not in ("", name) else None)
        )
        for name, label, cells in parts
        if name or any(cell is not None for cell in cells)
    ]
    origin = Origin(WORKBOOK, path.suffix.lower(), header=body.header, others=others)
    table = without_totals(FileTable(path, stored, index, dialect, origin), unused)
    return replace(table, origin=replace(origin, native=AsRead(table, width)))


@dataclass(frozen=True)
class AsRead:
    """The table of a sheet, and the number of the last column that holds anything."""

    table: FileTable
    width: int
