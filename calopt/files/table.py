"""A file's cells as they came, and the reading of numbers from them."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calopt.design import columns
from calopt.errors import InputError
from calopt.files.numerals import Numerals
from calopt.wording import check_choice, quote

# The header is looked for among this many rows.
HEAD = 100


@dataclass(frozen=True)
class Dialect:
    """How a text file is written. None leaves it to the reader to find out."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        check_choice("decimal", self.decimal, [None, ".", ","])
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise InputError(
                f"delimiter={quote(self.delimiter)} must be one character, such as ';'."
            )


@dataclass(frozen=True, eq=False)
class Table:
    """The cells of a file, on an index of the file's own row numbers.

    Attributes:
        path: The file.
        cells: The cells; all text if the file is.
        dialect: What was given or found about the way the file is written.
    """

    path: Path
    cells: pd.DataFrame
    dialect: Dialect = field(default_factory=Dialect)

    def column(self, name: Hashable, role: str = "a target or an option") -> pd.Series[Any]:
        try:
            return columns.find(self.cells, name, role)
        except InputError as error:
            raise InputError(f"{self.path.name}: {error}") from error

    def numbers(self, name: Hashable) -> pd.Series[float]:
        """A column that must be numeric; NaN where a cell is empty."""
        column = self.column(name)
        numerals = Numerals.of(column)
        allowed = frozenset(self.dialect.decimal or ".,")
        if not numerals.marks & allowed:
            truth = column.str.strip().str.lower().map({"true": 1.0, "false": 0.0})
            if truth[column != ""].notna().all():
                return truth
            bad = numerals.misfits(sorted(allowed, reverse=True))
            raise InputError(
                f"{self.path.name}: column {quote(name)} must hold numbers, but has "
                f"{quote(column[bad].iloc[0])} in row {column.index[bad][0]}. Correct that cell."
            )
        return pd.Series(numerals.values(self._mark(name, numerals)), index=column.index)

    def _mark(self, name: Hashable, numerals: Numerals) -> str:
        """The decimal mark of a numeric column."""
        doubtful = numerals.doubtful
        if self.dialect.decimal or doubtful is None:
            return self.dialect.decimal or max(numerals.marks)
        evidence = self.marks_in_use
        # A file separated by commas has decimal points, and "1,2" in it is more often a list.
        if self.dialect.delimiter == ",":
            if "." in evidence or (not evidence and "." in doubtful):
                return "."
        elif len(evidence) == 1:
            return max(evidence)
        raise InputError(
            f"{self.path.name}: {quote(doubtful)} in column {quote(name)} may have a decimal mark or "
            'a thousands separator. Say which mark is the decimal one: decimal="." or decimal=",".'
        )

    @cached_property
    def marks_in_use(self) -> frozenset[str]:
        """The decimal marks of the columns that can be read in one way only."""
        marks = (Numerals.of(column).marks for _, column in self.cells.items())
        return frozenset(mark for each in marks if len(each) == 1 for mark in each)

    def looks_numeric(self, name: Hashable) -> bool:
        """Whether the column holds amounts, and not labels or codes such as 007."""
        numerals = Numerals.of(self.column(name))
        return bool(numerals.marks and numerals.present.any()) and not numerals.are_codes

    def frame(self, numeric: Collection[Hashable], labels: Collection[Hashable]) -> pd.DataFrame:
        """The named columns, as numbers or as labels. Empty cells are missing."""
        found = {self.column(name).name: self._labels(name) for name in labels}
        found |= {self.column(name).name: self.numbers(name) for name in numeric}
        return pd.DataFrame(found, index=self.cells.index)

    def _labels(self, name: Hashable) -> pd.Series[Any]:
        column = self.column(name).str.strip()
        return column.where(column != "")


def header_row(rows: Sequence[Sequence[Any]], expected: Collection[Hashable]) -> int:
    """The position of the row that names the columns, below any titles and empty rows."""
    texts = [["" if pd.isna(cell) else str(cell).strip() for cell in row] for row in rows]
    wanted = {str(name).strip().casefold() for name in expected}
    filled = [sum(map(bool, row)) for row in texts]
    widest = max(filled)
    hits = [len(wanted & {cell.casefold() for cell in row}) for row in texts]
    if max(hits):
        return max(range(len(texts)), key=lambda k: (hits[k], filled[k] > widest / 2, -k))
    lengths = [len(row) for row, count in zip(texts, filled, strict=True) if count]
    usual = max(set(lengths), key=lengths.count)
    for k, row in enumerate(texts):
        unnamed_index = filled[k] > 0 and all(row[1:]) and len(row) == usual and not row[0]
        if (len(row) >= usual and filled[k] > widest / 2) or unnamed_index:
            return k
    return int(np.argmax(filled))


def below_header(path: Path, grid: pd.DataFrame, blank: pd.DataFrame) -> pd.DataFrame:
    """Name the columns after the grid's first row, and drop the rows and columns that are empty."""
    cells = grid.iloc[1:].loc[~blank.iloc[1:].all(axis=1), ~blank.all(axis=0)]
    names = ["" if blank.iloc[0][k] else str(grid.iloc[0][k]).strip() for k in cells.columns]
    if not len(cells):
        raise InputError(f"{path.name} has no rows below its header.")
    return cells.set_axis(names, axis=1).rename_axis("row")
