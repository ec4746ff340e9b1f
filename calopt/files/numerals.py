"""Numbers as people write them: decimal commas, grouped thousands, percent and currency signs."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, Mask

# What programs write for a missing number. In a column of text these are ordinary labels.
MISSING = frozenset({"", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "None", "."})

_SPACES = " \u00a0\u202f\u2009"
_GROUPING = _SPACES + "'’"
_CURRENCY = f"[{_SPACES}]?[$€£¥₹][{_SPACES}]?"
_PLAIN = r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_OTHER = {".": ",", ",": "."}


def _pattern(decimal: str) -> str:
    point, group = re.escape(decimal), f"[{_OTHER[decimal]}{_GROUPING}]"
    whole = f"[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+"
    if decimal == ".":
        whole += "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"  # lakhs and crores
    digits = f"(?:(?:{whole})(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][+-]?[0-9]+)?"
    return f"(?:[-+−]?(?:{_CURRENCY})?|{_CURRENCY}[-−]){digits}(?:{_CURRENCY}|[{_SPACES}]?%)?"


def _fits(texts: pd.Series, pattern: str) -> Mask:
    return texts.str.fullmatch(pattern).to_numpy(dtype=bool)


@dataclass(frozen=True, eq=False)
class Numerals:
    """The distinct texts of a column, and the decimal marks with which all of them are numbers."""

    codes: Any
    texts: pd.Series
    present: Mask
    marks: frozenset[str]

    @classmethod
    def of(cls, column: pd.Series) -> Numerals:
        codes, distinct = pd.factorize(column.fillna(""))
        texts = pd.Series(distinct, dtype=str).str.strip()
        present = ~texts.isin(MISSING).to_numpy()
        texts = texts[present]
        # The first few texts settle most columns, at a fraction of the cost.
        marks = (m for m in ".," if all(_fits(t, _pattern(m)).all() for t in (texts[:20], texts)))
        return cls(codes, texts, present, frozenset(marks))

    @property
    def doubtful(self) -> str | None:
        """A text such as 1,234 that the two marks read differently, if both fit the column."""
        if len(self.marks) < 2:
            return None
        return next(iter(self.texts[self.texts.str.contains("[.,]")]), None)

    @property
    def are_codes(self) -> bool:
        """Whether reading these as numbers would lose something: leading zeros, or many digits."""
        return bool(_fits(self.texts, r"[+-]?0[0-9].*|\+[0-9]+|[0-9]{16,}|[0-9]+[eE][0-9]+").any())

    def misfits(self, marks: Iterable[str]) -> Mask:
        """The rows that are not numbers, under whichever of the marks fits the most."""
        fits = max((_fits(self.texts, _pattern(mark)) for mark in marks), key=np.count_nonzero)
        bad = np.zeros(len(self.present), dtype=bool)
        bad[self.present] = ~fits
        return np.asarray(bad[self.codes])

    def values(self, decimal: str) -> Floats:
        """The number in each row, and NaN where there is none."""
        texts = self.texts
        if decimal == "," or not _fits(texts, _PLAIN).all():
            texts = texts.str.replace(f"[{_OTHER[decimal]}{_GROUPING}$€£¥₹%]", "", regex=True)
            texts = texts.str.replace(decimal, ".", regex=False).str.replace("−", "-", regex=False)
        distinct = np.full(len(self.present), np.nan)
        # Python's own float() rounds correctly; the faster parsers can be off in the last digit.
        distinct[self.present] = texts.to_numpy(dtype=object).astype(float)
        distinct[self.present] /= np.where(
            self.texts.str.endswith("%").to_numpy(dtype=bool), 100, 1
        )
        return np.asarray(distinct[self.codes])
