"""A file's table: its columns as they came, found by name and converted on request."""

from __future__ import annotations

import json
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from calopt.convex.arrays import Ints
from calopt.errors import InputError
from calopt.files.conversion import Conversion, narrowed
from calopt.files.dialect import Dialect
from calopt.files.stored import Stored, Texts, Variable
from calopt.tables import columns
from calopt.tables.labels import QUESTIONS, VALUE_LABELS, spelt
from calopt.wording import plural, quote

_EVIDENCE = 2  # batches of rows, in which other columns are searched for their decimal mark


@dataclass(frozen=True)
class Origin:
    """What a file is, and says of itself.

    Attributes:
        format: Its name, such as "text" or "SPSS".
        ending: That of the file, or of the one that it has packed.
        header: The number of the row that names the columns.
        others: What else it holds, which only a copy of it would keep.
        native: What only a writer of the same format can use.
    """

    format: str = ""
    ending: str = ""
    title: str = ""
    notes: Sequence[str] = ()
    header: int | None = None
    others: Sequence[str] = ()
    native: object = None


@dataclass(frozen=True, eq=False)
class FileTable:
    """Attributes:
    rows: The file's own numbers of its rows.
    dialect: What was given or found about the way the file is written.
    """

    path: Path
    columns: Sequence[Stored]
    rows: pd.Index
    dialect: Dialect = field(default_factory=Dialect)
    origin: Origin = field(default_factory=Origin)

    @classmethod
    def counted(
        cls, path: Path, stored: Sequence[Stored], count: int, dialect: Dialect, origin: Origin
    ) -> FileTable:
        """That of a file without a header row."""
        if not (count and stored):
            raise InputError(f"{path.name} has no rows.")
        return cls(path, stored, pd.RangeIndex(1, count + 1, name="row"), dialect, origin)

    @property
    def name(self) -> str:
        """How a message refers to it."""
        return self.dialect.place(self.path)

    @cached_property
    def names(self) -> list[str]:
        return [each.name for each in self.columns]

    @cached_property
    def _positions(self) -> pd.DataFrame:
        return pd.DataFrame(np.arange(len(self.names))[None], columns=self.names)

    def column(self, name: Hashable, role: str = "a target or an option") -> Stored:
        try:
            return self.columns[int(columns.find(self._positions, name, role).iloc[0])]
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from error

    def converting(self, stored: Stored) -> Conversion:
        return Conversion(stored, self.name, self.rows, self.dialect, lambda: self.marks_in_use)

    def numbers(self, name: Hashable) -> pd.Series[float]:
        """A column that must be numeric."""
        return self.converting(self.column(name)).numbers().set_axis(self.rows)

    def looks_numeric(self, name: Hashable) -> bool:
        return self.converting(self.column(name)).looks_numeric()

    @cached_property
    def marks_in_use(self) -> frozenset[str]:
        """The decimal marks of the columns that can be read in one way only, and are no codes."""
        found: set[str] = set()
        for stored in (each for each in self.columns if not each.typed):
            if isinstance(stored, Texts):
                stored = replace(stored, batches=stored.batches[:_EVIDENCE])
            own = self.converting(stored).numerals
            if own is not None and len(own.marks) == 1 and not own.twins:
                found |= set() if self.dialect.delimiter != ";" and own.may_be_lists else own.marks
        return frozenset(found)

    def take(self, positions: Ints) -> FileTable:
        """Those of its rows."""
        if np.array_equal(positions, np.arange(len(self.rows))):
            return self
        stored = [each.take(positions) for each in self.columns]
        return replace(self, columns=stored, rows=self.rows[positions])

    def frame(self, numeric: Collection[Hashable], labels: Collection[Hashable]) -> pd.DataFrame:
        """The named columns, as numbers or as labels. Empty cells are missing."""
        amounts = {self.column(name): True for name in numeric}
        found = {
            x: self.converting(x).numbers() if amount else _in_order(self.converting(x).labels())
            for x, amount in ({self.column(name): False for name in labels} | amounts).items()
        }
        return self._framed(found)

    def whole(self, numeric: Collection[Hashable], labels: Collection[Hashable]) -> pd.DataFrame:
        """Every column, as what it looks like unless it is named."""
        amounts, coded = ({self.column(x).name for x in names} for names in (numeric, labels))
        return self._framed({x: self.meaning(x, amounts, coded) for x in self.columns})

    def meaning(
        self, stored: Stored, amounts: Collection[str], coded: Collection[str]
    ) -> pd.Series:
        """One column of `whole`, by position."""
        own = self.converting(stored)
        if stored.name in amounts:
            return narrowed(own.numbers())
        return own.labels() if stored.name in coded else own.natural()

    def _framed(self, found: dict[Stored, pd.Series]) -> pd.DataFrame:
        frame = pd.DataFrame(dict(enumerate(found.values())), range(len(self.rows)), copy=False)
        frame.index, frame.columns = self.rows, pd.Index([each.name for each in found])
        pairs = {
            each.name: [(spelt(code), label) for code, label in each.variable.names.items()]
            for each in found
            if each.variable.names
        }
        if pairs:
            frame.attrs[VALUE_LABELS] = json.dumps(pairs)
        asked = {
            x.name: _as_asked(x.variable) for x in found if x.variable.label or x.variable.names
        }
        if asked:
            frame.attrs[QUESTIONS] = json.dumps(asked)
        return frame

    def account(self) -> str:
        """How it was understood."""
        dialect, origin = self.dialect, self.origin
        parts = [f"{origin.format} file"]
        if dialect.delimiter:
            parts = [f"text in {dialect.encoding}, separated by {quote(dialect.delimiter)}"]
        parts += [f"names in row {origin.header}"] * bool(origin.header)
        size = f"{plural(len(self.rows), 'row')} ({self.rows[0]:,} to {self.rows[-1]:,})"
        return f"{self.name}: {'; '.join(parts)}; {size} of {plural(len(self.names), 'column')}."


def _as_asked(variable: Variable) -> tuple[str, list[str]]:
    """Its label, and the labels of its valid codes in their order."""
    codes = sorted(
        (x for x in variable.names if x not in variable.letters),
        key=lambda x: (isinstance(x, str), x),
    )
    valid = [
        x
        for x in codes
        if not any(
            isinstance(x, str) == isinstance(a, str) and a <= x <= b for a, b in variable.missing
        )
    ]
    return variable.label or "", [variable.names[code] for code in valid]


def _in_order(labels: pd.Series) -> pd.Series:
    """Labels that are whole numbers sort as numbers, as they would in a format that has types."""
    distinct = labels.dropna().unique()
    if isinstance(labels.dtype, pd.CategoricalDtype) or not all(
        x.isdecimal() and len(x) < 30 for x in distinct
    ):
        return labels
    return labels.astype(pd.CategoricalDtype(sorted(distinct, key=int)))
