"""The cells of a targets file, sheet by sheet, before anything is known of their layout."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from calopt.files import formats
from calopt.files.dialect import Dialect
from calopt.files.formats import limits, text
from calopt.files.formats.workbook import reading as workbook
from calopt.files.numerals import MISSING, is_number
from calopt.files.portable import cell_text
from calopt.files.stored import Percentage, with_none
from calopt.files.table import FileTable
from calopt.files.targets.vocabulary import FORMULA
from calopt.files.unused import Unused
from calopt.guesses import warn
from calopt.wording import some

# What offices print where they have no figure.
_VOID = MISSING | {":", "-", "–", "—", "..", "...", "…", "(X)", "**", "***", "*****", ": c", ": z"}
# Eurostat's flags, and the marks of footnotes.
_FLAG = re.compile(r"(?: [bdeprsu]{1,3}| ?(?:[*†‡]{1,3}|[¹²³⁴⁵]|\([a-z]\)|\[[\w ]{1,8}\]))$")
_DIMENSIONS = re.compile(r"\w+(?:,\w+)*+\\\w+")


class Cell(NamedTuple):
    """Attributes:
    text: Trimmed.
    digits: If it is a figure, its text without a flag; else empty.
    value: If the file stores it as a number.
    """

    text: str
    digits: str = ""
    value: float | None = None
    indent: int = 0

    @classmethod
    def of(cls, content: object) -> Cell:
        if isinstance(content, int | float) and not isinstance(content, bool):
            shown = cell_text(content) or ""
            return cls(shown, shown + "%" * isinstance(content, Percentage), float(content))
        whole = cell_text(content) or ""
        shown = whole.strip()
        shown = shown[1:] if shown[:1] == "'" and FORMULA.match(shown[1:]) else shown
        digits = shown if is_number(shown) else _FLAG.sub("", shown[:60])
        figure = is_number(digits.removeprefix("±"))
        return cls(shown, digits if figure else "", None, len(whole) - len(whole.lstrip()))

    @property
    def is_word(self) -> bool:
        """Whether it is neither a figure nor the sign that one is lacking."""
        return not self.digits and self.text not in _VOID

    @property
    def roughly(self) -> float:
        """Its number as it is shown, before the decimal mark is known; zero if it has none."""
        if self.value is not None:
            return self.value * (100 if self.digits.endswith("%") else 1)
        digits = re.sub(r"[^\d.,]|(?<=\d),(?=\d{3}\b)(?<!\b0,)", "", self.digits).replace(",", ".")
        return float(digits.replace(".", "") if digits.count(".") > 1 else digits or 0)


EMPTY = Cell("")


def are_codes(cells: Iterable[Cell]) -> bool:
    """Whether their figures count up from 0 or 1, as levels do that are numbered."""
    found = {cell.text for cell in cells if cell.digits}
    counted = ({str(k + start) for k in range(len(found))} for start in (0, 1))
    return len(found) > 1 and found in counted


class Line(NamedTuple):
    """The cells of a row that hold something, by column from left to right."""

    number: int
    cells: dict[int, Cell]

    @property
    def left(self) -> int:
        return next(iter(self.cells))

    @property
    def first(self) -> str:
        return self.cells[self.left].text

    @property
    def texts(self) -> list[str]:
        return [cell.text for cell in self.cells.values()]

    @property
    def has_figures(self) -> bool:
        return any(cell.digits for cell in self.cells.values())

    def at(self, column: int) -> Cell:
        return self.cells.get(column, EMPTY)


@dataclass(frozen=True, eq=False)
class Grid:
    """Attributes:
    titles: Those of the sheet and the file, which may name the variable.
    """

    lines: Sequence[Line]
    dialect: Dialect
    titles: Sequence[str]
    unused: Unused

    @property
    def place(self) -> str:
        return self.unused.place


def grids_of(path: Path, given: Dialect) -> list[Grid]:
    """That of each visible sheet, or of the one that the dialect names."""
    with formats.opened(path, given) as (inner, ending, dialect):
        titles, unused = [inner.stem], Unused(inner.name)
        if ending in formats.TYPED:
            rows = _typed(formats.read_typed(inner, dialect))
            return [Grid(_lines(inner, enumerate(rows)), dialect, titles, unused)]
        if ending not in formats.WORKBOOKS:
            dialect = text.dialect_of(inner, dialect)
            lines = _lines(inner, _split(text.rows_of(inner, dialect)))
            return [Grid(lines, dialect, titles, unused)]
        with workbook.sheets_of(inner, indented=True) as sheets:
            if dialect.sheet is not None:
                sheets = [workbook.named(inner, sheets, dialect.sheet)]
            elif hidden := [x.title for x in sheets if not x.visible and x.filled(inner, 1)]:
                warn(f"Not used in {inner.name}: the hidden sheets {some(hidden)}.")
            grids = []
            for sheet in (x for x in sheets if x.visible or dialect.sheet is not None):
                own = Dialect(decimal=dialect.decimal, sheet=sheet.title)
                lines, unused = _lines(inner, sheet.filled(inner).items()), Unused(own.place(inner))
                grids.append(Grid(lines, own, [sheet.title, *titles], unused))
            return grids


def _lines(path: Path, rows: Iterable[tuple[int, Sequence[object]]]) -> list[Line]:
    lines, count = [], 0
    for number, row in rows:
        limits.check_columns(path, len(row))
        found = ((k, Cell.of(x)) for k, x in enumerate(row) if x is not None and x != "")
        if cells := {k: cell for k, cell in found if cell.text}:
            lines.append(Line(number, cells))
            count += len(cells)
            limits.check(path, count, 20 * limits.TARGETS, "cells of targets", "Is it the sample?")
    return lines


def _typed(table: FileTable) -> Iterator[Sequence[object]]:
    """The names, and then the rows, with value labels for codes."""
    limits.check(table.path, len(table.rows), limits.TARGETS, "targets", "Is it the sample?")
    parts = []
    for stored in table.columns:
        own = table.converting(stored)
        column = (
            own.labels() if stored.variable.names and not own.looks_numeric() else own.natural()
        )
        parts.append(with_none(column))
    yield table.names
    yield from zip(*parts, strict=True)


def _split(rows: Iterator[tuple[int, list[str]]]) -> Iterator[tuple[int, list[str]]]:
    """Eurostat's TSV has all its dimensions in the first column, headed as in sex,geo\\TIME_PERIOD."""
    packed = False
    for number, cells in rows:
        if number == 1 and cells and _DIMENSIONS.fullmatch(cells[0]) and "," in cells[0]:
            packed, cells[0] = True, cells[0].partition("\\")[0]
        yield number, [*cells[0].split(","), *cells[1:]] if packed and cells else cells
