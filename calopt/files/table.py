"""A file's cells as they came, their labels and user-missing values, and the reading of numbers."""

from __future__ import annotations

import contextlib
import json
from collections import Counter
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calopt.errors import InputError
from calopt.files.numerals import Numerals
from calopt.tables import columns
from calopt.tables.labels import VALUE_LABELS, spelt
from calopt.wording import check_choice, check_text, quote


@dataclass(frozen=True)
class Variable:
    """What an SPSS, Stata or SAS file says of a column.

    Attributes:
        missing: The ranges of codes that are user-missing.
        letters: The letters that stand for kinds of missing number.
    """

    label: str | None = None
    value_labels: Mapping[Any, str] = field(default_factory=dict)
    missing: Sequence[tuple[Any, Any]] = ()
    letters: Sequence[str] = ()
    display: str | None = None
    measure: str | None = None

    def without_letters(self, column: pd.Series) -> pd.Series:
        return column.mask(column.isin(self.letters)).astype(float) if self.letters else column

    def valid(self, column: pd.Series) -> pd.Series:
        """The column without its user-missing values."""
        column = self.without_letters(column)
        for low, high in self.missing:
            column = column.mask(column == low if low == high else column.between(low, high))
        return column

    @cached_property
    def names(self) -> dict[Any, str]:
        """The label of each code; one that several codes share gets the code added."""
        counts = Counter(label.strip().casefold() for label in self.value_labels.values())
        return {
            code: label.strip()
            if counts[label.strip().casefold()] == 1
            else f"{label} ({spelt(code)})"
            for code, label in self.value_labels.items()
            if label.strip()
        }


@dataclass(frozen=True)
class Dialect:
    """How a file is written. None leaves it to the reader to find out."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        check_choice("decimal", self.decimal, [None, ".", ","])
        check_text("encoding", self.encoding)
        check_text("delimiter", self.delimiter)
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise InputError(
                f"delimiter={quote(self.delimiter)} must be one character, such as ';'."
            )


class Percentage(float):
    """A number that its file shows with a percent sign."""


@dataclass(frozen=True, eq=False)
class FileTable:
    """The cells of a file, on an index of the file's own row numbers.

    Attributes:
        path: The file.
        cells: The cells; all text if the file is.
        dialect: What was given or found about the way the file is written.
        variables: What the file says of its columns.
        title: What it says of itself, like `notes`.
    """

    path: Path
    cells: pd.DataFrame
    dialect: Dialect = field(default_factory=Dialect)
    variables: Mapping[Hashable, Variable] = field(default_factory=dict)
    title: str = ""
    notes: Sequence[str] = ()

    @property
    def name(self) -> str:
        """How a message refers to it."""
        sheet = self.dialect.sheet
        return self.path.name if sheet is None else f"{self.path.name}, sheet {quote(sheet)}"

    def column(self, name: Hashable, role: str = "a target or an option") -> pd.Series:
        try:
            return columns.find(self.cells, name, role)
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from error

    def _valid(self, name: Hashable) -> pd.Series:
        column = self.column(name)
        return self.variables.get(column.name, Variable()).valid(column)

    def numbers(self, name: Hashable) -> pd.Series[float]:
        """A column that must be numeric; NaN where a cell is empty."""
        native, column = _split(self._valid(name))
        if column is None:
            return native
        numerals = Numerals.of(column)
        allowed = frozenset(self.dialect.decimal or ".,")
        if not numerals.marks & allowed:
            truth = column.str.strip().str.lower().map({"true": 1.0, "false": 0.0})
            if truth[column != ""].notna().all():
                return native.fillna(truth)
            bad = numerals.misfits(sorted(allowed, reverse=True))
            raise InputError(
                f"{self.name}: column {quote(name)} must hold numbers, but has "
                f"{quote(column[bad].iloc[0])} in row {column.index[bad][0]}. Correct that cell."
            )
        return native.fillna(pd.Series(numerals.values(self._mark(name, numerals)), column.index))

    def codes(self, name: Hashable) -> list[int]:
        """Which rows of a column are alike: the same in any format that the column is saved in."""
        column = self.column(name)
        column = self.variables.get(column.name, Variable()).without_letters(column)
        texts = [spelt(x).strip() if pd.notna(x) else "" for x in column.astype(object)]
        return [int(code) for code in pd.factorize(np.array(texts, dtype=object))[0]]

    def signed(self, name: Hashable) -> pd.Series[bool]:
        """Which cells of a column have a percent sign."""
        cells = self.column(name).astype(object)
        return cells.map(lambda x: isinstance(x, Percentage) or "%" in str(x)).astype(bool)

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
            f"{self.name}: {quote(doubtful)} in column {quote(name)} may have a decimal mark or "
            'a thousands separator. Say which mark is the decimal one: decimal="." or decimal=",".'
        )

    @cached_property
    def marks_in_use(self) -> frozenset[str]:
        """The decimal marks of the columns that can be read in one way only."""
        texts = (_split(column)[1] for _, column in self.cells.items())
        marks = (Numerals.of(column).marks for column in texts if column is not None)
        return frozenset(mark for each in marks if len(each) == 1 for mark in each)

    def looks_numeric(self, name: Hashable) -> bool:
        """Whether the column holds amounts, and not labels or codes such as 007."""
        column = self._valid(name)
        names = self.variables.get(column.name, Variable()).names
        if (names and column.dropna().isin(names).all()) or pd.api.types.is_bool_dtype(column):
            return False
        native, texts = _split(column)
        if texts is None:
            return True
        if self.dialect.delimiter is None and self.dialect.sheet is None:  # the file has types
            return False
        numerals = Numerals.of(texts)
        some = numerals.present.any() or native.notna().any()
        return bool(numerals.marks and some) and not numerals.are_codes

    def frame(self, numeric: Collection[Hashable], labels: Collection[Hashable]) -> pd.DataFrame:
        """The named columns, as numbers or as labels. Empty cells are missing."""
        found = {self.column(name).name: _in_order(self._labels(name)) for name in labels}
        found |= {self.column(name).name: self.numbers(name) for name in numeric}
        return self._with_codes(pd.DataFrame(found, index=self.cells.index))

    def whole(self, numeric: Collection[Hashable], labels: Collection[Hashable]) -> pd.DataFrame:
        """Every column, as what it looks like unless it is named."""
        numeric, labels = (
            {self.column(name).name for name in names} for names in (numeric, labels)
        )
        parts = []
        for k, name in enumerate(self.cells):
            own = self._alone(k)
            column = own.column(name)
            if (
                name not in numeric
                and name not in labels
                and _has_own_type(column, self.variables.get(name))
            ):
                parts.append(_in_numpy(column))
            elif name in numeric or (name not in labels and own.looks_numeric(name)):
                parts.append(_narrowed(own.numbers(name)))
            elif name in labels or not (self.dialect.delimiter or self.dialect.sheet):
                parts.append(own._labels(name))
            else:
                parts.append(_as_truth(own._labels(name)))
        return self._with_codes(pd.concat(parts, axis=1).set_axis(self.cells.columns, axis=1))

    def typed(self) -> pd.DataFrame:
        """The cells for a format with a type for each column: numbers where that is certain, or text."""
        parts = []
        for k, (name, column) in enumerate(self.cells.items()):
            if name in self.variables:
                column = self.variables[name].without_letters(column)
            elif self.dialect.delimiter or self.dialect.sheet:
                column = self._alone(k)._settled()
            parts.append(column)
        return (
            pd.concat(parts, axis=1).set_axis(self.cells.columns, axis=1) if parts else self.cells
        )

    def _settled(self) -> pd.Series:
        name, column = self.cells.columns[0], self.cells.iloc[:, 0]
        if _has_own_type(column, None):
            return column.infer_objects()
        with contextlib.suppress(InputError):  # 1,234 stays text unless its meaning is known
            if self.looks_numeric(name):
                return _narrowed(self.numbers(name))
        return column.map(spelt, na_action="ignore").replace("", None)

    def _alone(self, position: int) -> FileTable:
        """One column, which may share its name, knowing what the others say of the decimal mark."""
        own = replace(self, cells=self.cells.iloc[:, [position]])
        if self.dialect.delimiter or self.dialect.sheet:
            vars(own)["marks_in_use"] = self.marks_in_use
        return own

    def _labels(self, name: Hashable) -> pd.Series:
        column = self._valid(name)
        names = self.variables.get(column.name, Variable()).names
        found = columns.Categories.of(column, sort=True)
        texts = pd.Series(
            [names.get(x) or spelt(x).strip() or None for x in found.labels], dtype=object
        )
        codes, distinct = pd.factorize(texts)
        values = pd.Categorical.from_codes(
            np.append(codes, -1)[found.codes], pd.Index(list(distinct))
        )
        labelled = pd.Series(values, index=column.index)
        return labelled if names else labelled.astype(values.categories.dtype)

    def _with_codes(self, frame: pd.DataFrame) -> pd.DataFrame:
        pairs = {
            str(name): [(spelt(code), label) for code, label in each.names.items()]
            for name, each in self.variables.items()
            if each.names and name in frame
        }
        if pairs:
            frame.attrs[VALUE_LABELS] = json.dumps(pairs)
        return frame


def _split(column: pd.Series) -> tuple[pd.Series[float], pd.Series | None]:
    """The cells that are stored as numbers; and the others as text, if there are any."""
    if columns.is_numeric(column) or pd.api.types.is_bool_dtype(column):
        return pd.Series(columns.to_floats(column, "A column"), column.index), None
    if isinstance(column.dtype, pd.StringDtype):
        return pd.Series(np.nan, column.index), column.fillna("")
    column = column.astype(object)
    stored = column.map(
        lambda x: isinstance(x, int | float | Decimal) and not isinstance(x, bool)
    ).astype(bool)
    return column.where(stored).astype(float), column.where(~stored & column.notna(), "").map(str)


def _has_own_type(column: pd.Series, variable: Variable | None) -> bool:
    """Whether the column is best left as it is: dates, truth values, and whatever Parquet holds."""
    if variable is not None and (variable.value_labels or variable.missing or variable.letters):
        return False
    kinds = ("date", "datetime", "datetime64", "time", "timedelta", "boolean")
    return isinstance(column.dtype, pd.ArrowDtype) or pd.api.types.infer_dtype(column) in kinds


def _in_numpy(column: pd.Series) -> pd.Series:
    if not isinstance(column.dtype, pd.ArrowDtype):
        return column.infer_objects()
    if column.hasnans and pd.api.types.is_integer_dtype(column):
        return column  # as floats, long identifiers would lose digits
    values: pd.Series = column.array.__arrow_array__().to_pandas()
    return values.set_axis(column.index)


def _in_order(labels: pd.Series) -> pd.Series:
    """Labels that are whole numbers sort as numbers, as they would in a format that has types."""
    distinct = labels.dropna().unique()
    if isinstance(labels.dtype, pd.CategoricalDtype) or not all(
        x.isdecimal() and len(x) < 30 for x in distinct
    ):
        return labels
    return labels.astype(pd.CategoricalDtype(sorted(distinct, key=int)))


def _as_truth(labels: pd.Series) -> pd.Series:
    """True and False, if the labels are no more than those words."""
    truths = {x: {"true": True, "false": False}.get(x.lower()) for x in labels.dropna().unique()}
    if not truths or None in truths.values():
        return labels
    return labels.map(truths).astype("boolean" if labels.hasnans else bool)


def _narrowed(values: pd.Series[float]) -> pd.Series:
    whole = (values.abs() < 2**53).all() and (values % 1 == 0).all()
    return values.astype(np.int64) if whole else values
