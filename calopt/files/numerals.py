"""Numbers as people write them: decimal commas, grouped thousands, percent and currency signs."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, Ints, Mask

# What programs write for a missing number. In a column of text these are ordinary labels.
MISSING = frozenset({"", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "None", "."})

_SPACES = " \u00a0\u202f\u2009"
_GROUPING = _SPACES + "'’"
_SIGNS = "$€£¥₹"
_CURRENCY = f"[{_SPACES}]?[{_SIGNS}][{_SPACES}]?"
_OTHER = {".": ",", ",": "."}


def _pattern(decimal: str) -> str:
    point, group = re.escape(decimal), f"[{_OTHER[decimal]}{_GROUPING}]"
    whole = f"[0-9]++|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})++"
    if decimal == ".":
        whole += "|[1-9][0-9]?(?:,[0-9]{2}(?=,))++,[0-9]{3}"  # lakhs and crores
    digits = f"(?:(?:{whole})(?:{point}[0-9]*+)?|{point}[0-9]++)(?:[eE][+-]?[0-9]++)?"
    return f"(?:[-+−]?(?:{_CURRENCY})?|{_CURRENCY}[-−]){digits}(?:{_CURRENCY}|[{_SPACES}]?%)?"


_ONE = {mark: re.compile(_pattern(mark)) for mark in ".,"}
# A column is matched as one text, in which a null character stands before and after each cell.
_ALL = {x: re.compile(rf"\0(?:-?[0-9]++(?:\{x}[0-9]++)?\0|{_pattern(x)}\0)*+") for x in ".,"}
_CODE = re.compile(r"\0(?:[+-]?0[0-9]|(?:\+[0-9]++|-?[0-9]{16,}+|[0-9]++[eE][0-9]++)\0)")
_TOO_LONG = re.compile(r"\0-?+[0.,]*+(?:[0-9][.,]?){18}")
_ZERO_LAST = re.compile(r"0\0(?<![.,]0\0)")


def is_number(text: str) -> bool:
    """Whether it is one under either decimal mark."""
    return bool(_ONE["."].fullmatch(text) or _ONE[","].fullmatch(text))


@dataclass(frozen=True, eq=False)
class Numerals:
    """The distinct texts of a column, and the decimal marks with which all of them are numbers.

    Attributes:
        codes: For each row, its place among all distinct texts.
        present: Which of those are no sign of a missing number.
        texts: Those that are not.
        gaps: Those that are.
        joined: The `texts` as one.
    """

    codes: Ints
    present: Mask
    texts: Sequence[str]
    gaps: frozenset[str]
    joined: str
    marks: frozenset[str]

    @classmethod
    def of(cls, cells: pd.Series) -> Numerals:
        codes, found = pd.factorize(cells.to_numpy(dtype=object))
        return cls.of_distinct(codes, found.tolist())

    @classmethod
    def of_distinct(cls, codes: Ints, found: Iterable[str]) -> Numerals:
        texts = list(map(str.strip, found))
        present = np.ones(len(texts), dtype=bool)
        if gaps := MISSING.intersection(texts):
            present = np.array([text not in gaps for text in texts])
            texts = [text for text in texts if text not in gaps]
        joined = "\0".join(["", *texts, ""])
        sound = joined.count("\0") == len(texts) + 1 and sum(x in joined for x in _SIGNS) < 2
        marks = frozenset(mark for mark in ".," if sound and _ALL[mark].fullmatch(joined))
        return cls(codes, present, texts, gaps, joined, marks)

    @property
    def doubtful(self) -> str | None:
        """A text such as 1,234 that the two marks read differently, if both fit the column."""
        if len(self.marks) < 2 or not ("." in self.joined or "," in self.joined):
            return None
        return next(text for text in self.texts if "." in text or "," in text)

    @property
    def are_codes(self) -> bool:
        """Whether reading these as numbers would lose something: leading zeros, or many digits."""
        return bool(_CODE.search(self.joined))

    @property
    def are_whole(self) -> bool:
        return not ("." in self.joined or "," in self.joined)

    @property
    def have_signs(self) -> bool:
        """Whether a cell has a percent or currency sign."""
        return any(sign in self.joined for sign in f"{_SIGNS}%")

    @property
    def may_be_lists(self) -> bool:
        """Whether every cell could be the ticked answers of a question, as "2,10" is."""
        if "," not in self.joined:
            return False
        parts = (text.split(",") for text in self.texts)
        return all(
            len(set(own)) == len(own) and all(re.fullmatch("[1-9][0-9]?", x) for x in own)
            for own in parts
        )

    @cached_property
    def padded(self) -> list[str]:
        """The texts whose fraction ends in a zero that says nothing, as in 1.10 but not 1.0."""
        if len(self.marks) != 1 or not _ZERO_LAST.search(self.joined):
            return []
        [mark] = self.marks
        ending = (x for x in self.texts if x[-1] == "0" and mark in x and x[-2] != mark)
        return [x for x in ending if "e" not in x.lower()]

    @property
    def twins(self) -> tuple[str, str] | None:
        """Two texts such as 1.1 and 1.10, which as numbers would be one."""
        known = set(self.texts) if self.padded else set()
        return next(((x.rstrip("0"), x) for x in self.padded if x.rstrip("0") in known), None)

    @property
    def may_be_numbered(self) -> bool:
        """Whether they could be a few codes such as 1.10 and 1.11."""
        few = bool(self.padded) and len(self.texts) <= 50
        return few and all(re.fullmatch(r"\d\d?\.[1-9]\d", text) for text in self.texts)

    @property
    def decimals(self) -> int | None:
        """How many every cell has, if zeros fill them up to the same number."""
        if not self.padded:
            return None
        [mark] = self.marks
        counts = {len(text.partition(mark)[2]) for text in self.texts}
        return counts.pop() if len(counts) == 1 else None

    @property
    def are_reversible(self) -> bool:
        """Whether the numbers, with one format for all, would give the digits back."""
        if self.padded and self.decimals is None:
            return False
        return not _TOO_LONG.search(self.joined) or "e" in self.joined.lower()

    def misfits(self, marks: Iterable[str]) -> Mask:
        """The rows that are not numbers, under whichever of the marks fits the most."""
        foreign = set(_SIGNS).difference(re.findall(f"[{_SIGNS}]", self.joined)[:1])  # one currency
        failures = (
            [not (_ONE[mark].fullmatch(text) and foreign.isdisjoint(text)) for text in self.texts]
            for mark in marks
        )
        bad = np.zeros(len(self.present), dtype=bool)
        bad[self.present] = min(failures, key=sum)
        return np.asarray(bad[self.codes])

    def values(self, decimal: str) -> Floats:
        """The number in each row, and NaN where there is none."""
        texts, idle = self.texts, f"{_OTHER[decimal]}{_GROUPING}{_SIGNS}%"
        if texts and (decimal == "," or any(sign in self.joined for sign in f"{idle}−")):
            table = str.maketrans(f"{decimal}−", ".-", idle)
            texts = self.joined[1:-1].translate(table).split("\0")
        # Python's own float() rounds correctly; the faster parsers can be off in the last digit.
        numbers = np.fromiter(map(float, texts), float, len(texts))
        if "%" in self.joined:
            numbers /= [100 if text.endswith("%") else 1 for text in self.texts]
        distinct = np.full(len(self.present), np.nan)
        distinct[self.present] = numbers
        return np.asarray(distinct[self.codes])
