"""The parts of a file that are not used, and the one warning that names them."""

from __future__ import annotations

import re
from collections.abc import Sequence

from calopt.guesses import warn
from calopt.wording import some

_SHOWN = 40
_FOOTNOTE = re.compile(
    r"(?i)\s*(?:(?:data )?(?:source|note|footnote|base|quelle|fuente|fonte|nota|champ|lecture)s?"
    r"\s?\d{0,2}\s*:|[*†‡©¹²³]+\s*\w|[(\[](?:note )?\w{1,2}[)\]]\s+\w)"
)
_NOTES = re.compile(
    r"(?i)\b(notes?|read.?me|about|metadata|contents|cover|info|information|sources?|summary"
    r"|structure|instructions|documentation|changelog|flags|codebook|dictionary)\b"
)


def holds_notes(title: str) -> bool:
    """Whether the name of a sheet says that it only describes the others."""
    return bool(_NOTES.search(title))


def is_footnote(text: str) -> bool:
    """Whether it starts as one does, with a word such as Source or with a mark."""
    return bool(_FOOTNOTE.match(text))


def _short(text: str) -> str:
    return text if len(text) <= 80 else f"{text[:77]}…"


class Unused:
    """Those of the file or sheet that messages call `place`."""

    def __init__(self, place: str) -> None:
        self.place = place
        self._rows: dict[tuple[int, str], list[str]] = {}
        self._others: dict[str, None] = {}

    def add(self, number: int, cells: Sequence[str], reason: str = "") -> None:
        """A row, or a part of one."""
        text = " ".join(filter(None, map(str.strip, cells)))
        self._rows.setdefault((number, reason), []).append(text)

    def other(self, what: str) -> None:
        self._others[what] = None

    def tell(self) -> None:
        rows = sorted(self._rows.items())
        parts = [
            f"row {number}, {some([_short(x) for x in texts], 4)}" + f" ({reason})" * bool(reason)
            for (number, reason), texts in rows[:_SHOWN]
        ]
        if rest := dict.fromkeys(number for (number, _), _ in rows[_SHOWN:]):
            parts.append(f"rows {_ranges(list(rest))}")
        if parts := [*self._others, *parts]:
            warn(f"Not used in {self.place}: {'; '.join(parts)}.")


def _ranges(numbers: list[int]) -> str:
    known = set(numbers)
    starts, ends = ([x for x in numbers if x + step not in known] for step in (-1, 1))
    spans = [f"{a}" if a == b else f"{a} to {b}" for a, b in zip(starts, ends, strict=True)]
    return ", ".join(spans[:_SHOWN]) + f" and others up to {numbers[-1]}" * (len(spans) > _SHOWN)
