"""What a stored column means: as numbers, as labels, as what it looks like, or in another format."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from calopt.convex.arrays import Ints, Mask
from calopt.errors import InputError
from calopt.files.dialect import Dialect
from calopt.files.numerals import Numerals
from calopt.files.portable import Losses, Portable
from calopt.files.stored import Stored, Texts, objects
from calopt.guesses import warn
from calopt.tables import columns
from calopt.tables.labels import spelt
from calopt.wording import quote

# Beside numbers, these are as likely to be answers as to stand for a gap.
_ANSWERS = {"None", "N/A", "n/a"}


def decimal_mark(
    numerals: Numerals, dialect: Dialect, evidence: Callable[[], frozenset[str]], subject: str
) -> str:
    """That of numbers which fit one. `evidence` gives the marks of those that fit only one."""
    doubtful = numerals.doubtful
    if dialect.decimal or doubtful is None:
        return dialect.decimal or max(numerals.marks)
    known = evidence()
    # A file separated by commas has decimal points, and "1,2" in it is more often a list.
    if dialect.delimiter == ",":
        if "." in known or (not known and "." in doubtful):
            return "."
    elif len(known) == 1:
        [mark] = known
        if mark not in doubtful or dialect.delimiter == ";":
            role = "the decimal mark" if mark in doubtful else "a thousands separator"
            warn(
                f"{subject} has {quote(doubtful)}, which was read with {role}, as the other columns "
                "suggest. If that is wrong, give decimal=…"
            )
        return mark
    raise InputError(
        f"{subject} has {quote(doubtful)}, with a decimal mark or a thousands separator. Say which "
        'mark is the decimal one: decimal="." or decimal=",".'
    )


@dataclass(frozen=True, eq=False)
class Conversion:
    """Its results are by position.

    Attributes:
        place: How a message refers to the file.
        rows: Their numbers there.
        evidence: As for `decimal_mark`.
    """

    stored: Stored
    place: str
    rows: pd.Index
    dialect: Dialect
    evidence: Callable[[], frozenset[str]]

    @property
    def _subject(self) -> str:
        return f"{self.place}: column {quote(self.stored.name)}"

    @cached_property
    def _cells(self) -> pd.Series:
        return self.stored.cells()

    @cached_property
    def _valid(self) -> pd.Series:
        return self.stored.variable.valid(self._cells)

    @cached_property
    def _native(self) -> pd.Series[float] | None:
        """The cells that are stored as numbers, if any are."""
        if isinstance(self.stored, Texts):
            return None
        if self._has_no_text:
            return pd.Series(columns.to_floats(self._valid, "A column"), copy=False)
        cells, held = self._mixed
        return pd.Series(np.where(held, cells, np.nan).astype(float)) if held.any() else None

    @property
    def _has_no_text(self) -> bool:
        return columns.is_numeric(self._valid) or pd.api.types.is_bool_dtype(self._valid)

    @cached_property
    def _mixed(self) -> tuple[NDArray[np.object_], Mask]:
        """The cells, and which of them are numbers."""
        cells = self._valid.to_numpy(dtype=object, na_value="")
        held = [isinstance(x, int | float | Decimal) and type(x) is not bool for x in cells]
        return cells, np.array(held, dtype=bool)

    @cached_property
    def _distinct(self) -> tuple[Ints, list[str]]:
        """Each row's place among the distinct texts of the cells that are no numbers, and those."""
        if isinstance(self.stored, Texts):
            return self.stored.distinct()
        cells, held = self._mixed
        codes, found = pd.factorize(objects(map(str, np.where(held, "", cells))))
        return codes, found.tolist()

    @cached_property
    def numerals(self) -> Numerals | None:
        """Those of the cells that are text."""
        if not isinstance(self.stored, Texts) and self._has_no_text:
            return None
        return Numerals.of_distinct(*self._distinct)

    def _moments(self) -> Portable | None:
        if (clock := self.stored.variable.clock) is None:
            return None
        moments = clock.moments(self._valid.to_numpy(dtype=float, na_value=np.nan))
        return Portable.of_moments(self.stored.name, clock.kind, moments, self.stored.variable)

    @cached_property
    def _meant(self) -> pd.Series:
        """Without user-missing values, and with dates as dates."""
        if (found := self._moments()) is None:
            return self._valid
        values, _ = found.in_python()
        if (beyond := (values.isna() & self._valid.notna()).to_numpy()).any():
            warn(
                f"{self._subject} has a date outside the years 1 to 9999 in row "
                f"{self.rows[beyond][0]}. Such dates are read as missing."
            )
        return values

    def numbers(self) -> pd.Series[float]:
        """NaN where a cell is empty."""
        if self.stored.variable.clock:
            raise InputError(f"{self._subject} must hold numbers, but holds dates or times.")
        native, numerals = self._native, self.numerals
        if numerals is None:
            assert native is not None
            return native
        (codes, texts), allowed = self._distinct, frozenset(self.dialect.decimal or ".,")
        if numerals.marks & allowed:
            mark = decimal_mark(numerals, self.dialect, self.evidence, self._subject)
            found = pd.Series(numerals.values(mark), copy=False)
            if "None" in numerals.gaps:
                warn(f"{self._subject} has 'None', which was read as a missing number.")
        elif {text.lower() for text in numerals.texts} <= {"true", "false"}:
            truths = [{"true": 1, "false": 0}.get(x.strip().lower()) for x in texts]
            found = pd.Series(np.array(truths, dtype=float)[codes])
        else:
            bad = int(numerals.misfits(sorted(allowed, reverse=True)).argmax())
            raise InputError(
                f"{self._subject} must hold numbers, but has {quote(texts[codes[bad]])} in row "
                f"{self.rows[bad]}. Correct that cell."
            )
        return found if native is None else native.fillna(found)

    def labels(self) -> pd.Series:
        """Value labels, or else the text of each cell. They are categories if the file orders them."""
        variable = self.stored.variable
        names = {} if variable.clock else variable.names
        if isinstance(self.stored, Texts):
            (places, own), ordered = self._distinct, False
        else:
            found = columns.Categories.of(self._meant, sort=True)
            places, own = found.codes, [names.get(x) or spelt(x) for x in found.labels]
            ordered = bool(names) or isinstance(self._meant.dtype, pd.CategoricalDtype)
        codes, distinct = pd.factorize(objects(x.strip() or None for x in own))
        labels, rows = pd.Index(distinct.tolist()), np.append(codes, -1)[places]
        if ordered:
            return pd.Series(pd.Categorical.from_codes(rows, labels))
        return pd.Series(labels.array.take(rows, allow_fill=True), copy=False)

    def codes(self) -> list[int]:
        """Which rows are alike: the same in any format that the column is saved in."""
        variable = self.stored.variable
        column = self._meant if variable.clock else variable.without_letters(self._cells)
        texts = Portable.of("", column).texts()
        found = (spelt(x).strip().removesuffix(".0") for x in texts)
        return [int(code) for code in pd.factorize(objects(found))[0]]

    def looks_numeric(self) -> bool:
        """Whether the column holds amounts, and not labels or codes such as 007."""
        if self.stored.typed:
            column, variable = self._valid, self.stored.variable
            labelled = variable.names and column.dropna().isin(variable.names).all()
            coded = labelled or variable.clock or pd.api.types.is_bool_dtype(column)
            return not coded and columns.is_numeric(column)
        native, numerals = self._native, self.numerals
        if numerals is None:
            return pd.api.types.infer_dtype(self._valid) not in ("boolean", "empty")
        if not numerals.marks or not (numerals.texts or native is not None) or numerals.are_codes:
            return False
        counts = numerals.are_whole and (native is None or (native.dropna() % 1 == 0).all())
        return not (counts and "None" in numerals.gaps) and self._doubt is None

    @cached_property
    def _doubt(self) -> str | None:
        """Why cells that can be read as numbers may be codes."""
        numerals, dialect = self.numerals, self.dialect
        if numerals is None or not numerals.marks:
            return None
        if numerals.twins:
            return f"has both {' and '.join(map(quote, numerals.twins))}"
        if dialect.decimal == "," or dialect.delimiter == ";" or not numerals.may_be_lists:
            return None
        lists = dialect.delimiter == "," or "." in self.evidence() or numerals.padded
        return "may hold lists of codes" if lists else None

    def natural(self) -> pd.Series:
        """As what it looks like."""
        if self.stored.variable.clock:
            return self._meant
        if self._keeps_its_type():
            return self._cells.infer_objects()
        if self.looks_numeric():
            return narrowed(self.numbers())
        if self.stored.typed:
            return self.labels()
        if self._doubt:
            warn(
                f"{self._subject} {self._doubt}, and was read as labels. `numeric` decides otherwise."
            )
        return _as_truth(self.labels())

    def _keeps_its_type(self) -> bool:
        """Dates and truth values do, and whatever a file of Arrow or R holds."""
        variable = self.stored.variable
        if variable.has_codes or isinstance(self.stored, Texts):
            return False
        if self.stored.typed:
            return variable.storage is None
        kinds = ("date", "datetime", "time", "timedelta", "boolean")
        return pd.api.types.infer_dtype(self._cells) in kinds

    @property
    def keeps_digits(self) -> bool:
        """Whether its numbers say all that its text does. In a sheet, 1.10 is text on purpose."""
        if (numerals := self.numerals) is None:
            return True
        return numerals.are_reversible and (isinstance(self.stored, Texts) or not numerals.padded)

    def portable(self, losses: Losses, amount: bool = False) -> Portable:
        """For a format with types. Text becomes numbers only if it is an `amount`, or surely one."""
        name, variable = self.stored.name, self.stored.variable
        if (found := self._moments()) is not None:
            if found.values.count() < self._cells.count():
                losses.add("The missing codes and impossible dates of {} are left empty.", name)
            return found
        if self.stored.typed:
            found = Portable.of(name, variable.without_letters(self._cells), variable)
            return _in_its_storage(found)
        numerals = self.numerals
        if numerals is not None and (amount or self._is_plainly_numeric(numerals)):
            for gap in sorted(numerals.gaps - {""}):
                losses.add(f"In {{}}, {quote(gap)} is written as a missing number.", name)
            if numerals.may_be_numbered:
                losses.add("It holds {} as numbers, so that 1.10 would be 1.1.", name)
            numbers = self.numbers()
            whole = numerals.are_whole and not ((numbers % 1 > 0) | (numbers.abs() >= 2**53)).any()
            found = Portable.of(name, numbers.astype("Int64") if whole else numbers, variable)
            return replace(found, decimals=numerals.decimals)
        cells = self._cells
        found = Portable.of(name, cells.where(cells != "", None), variable)
        if found.kind == "text" and not all(isinstance(x, str | None) for x in cells):
            losses.add("The cells of {} are of several types, and are all written as text.", name)
        return found

    def _is_plainly_numeric(self, numerals: Numerals) -> bool:
        if not isinstance(self.stored, Texts) and self._native is None:
            return False
        if (
            len(numerals.gaps) > 1
            or numerals.gaps & _ANSWERS
            or numerals.have_signs
            or numerals.may_be_numbered
        ):
            return False
        if not (self.looks_numeric() and self.keeps_digits):
            return False
        if self.dialect.decimal:
            return self.dialect.decimal in numerals.marks
        if self.dialect.delimiter != ";" and numerals.may_be_lists:
            return False
        doubtful = numerals.doubtful  # 1,234 stays text, since its meaning is not known
        return doubtful is None or (self.dialect.delimiter == "," and "," not in numerals.joined)


def _in_its_storage(found: Portable) -> Portable:
    """pyreadstat gives Stata's floats as doubles, and its integers too if they have letters."""
    storage = found.variable.storage or ""
    if found.kind == "number" and storage.startswith("int"):
        return replace(found, kind="integer", values=found.values.astype("Int64"))
    if found.kind == "number" and storage == "float":
        return replace(found, values=found.values.astype(np.float32))
    return found


def _as_truth(labels: pd.Series) -> pd.Series:
    """True and False, if the labels are no more than those words."""
    truths = {x: {"true": True, "false": False}.get(x.lower()) for x in labels.dropna().unique()}
    if not truths or None in truths.values():
        return labels
    return labels.map(truths).astype("boolean" if labels.hasnans else bool)


def narrowed(values: pd.Series[float]) -> pd.Series:
    """As integers, if they all are."""
    numbers = values.to_numpy()
    whole = (np.abs(numbers) < 2**53).all() and (numbers == np.round(numbers)).all()
    return values.astype(np.int64) if whole else values
