"""Labels that name a range of numbers, such as "18-34", "65 and over" or "under $10,000"."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Hashable
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats

_NUMBER = r"(-?(?:\d{1,3}(?:,\d{3})+|\d+)(?:\.\d+)?)"
_DASHES = str.maketrans("‐‑‒–—―−_", "------- ", "$£€¥%")
_IDLE = re.compile(
    r"^(?:aged?|ages|from|between|y)(?![a-z]) ?|(?<![a-z])(?:years?|yrs?)\b(?: old| of age)?"
)
# A point before three digits may as well group thousands.
_DOUBTFUL = re.compile(r"(?<![\d,])[1-9]\d{0,2}\.\d00(?!\d)")

# Each with its lower and upper end: [ or ] if the number is included, ( or ) if not, and a space if open.
_FORMS = [
    (re.compile(form.replace("#", _NUMBER).replace(" ", " ?")), ends)
    for form, ends in [
        (r"# (?:-|to|and|through|thru|\.\.) #|\[# [,;] #\]", "[]"),
        (r"# (?:-|to|and|but) (?:under|below|less than|<) #|\[# [,;] #\)", "[)"),
        (r"(?:over|above|more than|>) # (?:-|to|up to) #|\(# [,;] #\]", "(]"),
        (r"\(# [,;] #\)", "()"),
        (r"# (?:\+|plus|(?:and|or|&) (?:over|above|more|older|up|higher))|(?:>=|≥|ge|at least) #", "[ "),
        (r"(?:over|above|more than|older than|>) #", "( "),
        (r"# (?:and|or|&) (?:under|below|less|fewer|younger|lower)|(?:<=|≤|le|up to|at most) #", " ]"),
        (r"(?:under|below|less than|fewer than|younger than|<|lt) #", " )"),
    ]
]  # fmt: skip


class Band(NamedTuple):
    """The least and the greatest number in it."""

    low: float
    high: float

    @property
    def is_open(self) -> bool:
        return math.isinf(self.low) or math.isinf(self.high)


def band_of(label: Hashable) -> Band | None:
    """That which a text or an interval of pandas names, if any."""
    if isinstance(label, pd.Interval) and isinstance(label.length, Real):
        ends = "(["[label.closed_left] + ")]"[label.closed_right]
        return _between(float(label.left), float(label.right), ends)
    return _read(label) if isinstance(label, str) and len(label) < 60 else None


@functools.lru_cache(maxsize=4096)
def _read(label: str) -> Band | None:
    text = " ".join(_IDLE.sub("", " ".join(label.casefold().translate(_DASHES).split())).split())
    for form, ends in () if _DOUBTFUL.search(text) else _FORMS:
        if found := form.fullmatch(text):
            numbers = [float(x.replace(",", "")) for x in found.groups() if x]
            low, high = (-math.inf if ends[0] == " " else numbers[0]), numbers[-1]
            return _between(low, math.inf if ends[1] == " " else high, ends)
    return None


def _between(low: float, high: float, ends: str) -> Band | None:
    low = math.nextafter(low, math.inf) if ends[0] == "(" else low
    high = math.nextafter(high, -math.inf) if ends[1] == ")" else high
    return Band(low, high) if low <= high else None


def as_written(values: Floats, *ends: float) -> Floats:
    """With each end in place of what single precision makes of it, as 0.4 for 0.40000000596."""
    for end in (x for x in ends if abs(x) < 1e7):
        written = float(str(single := np.float32(end)))
        if math.isclose(written, end, rel_tol=1e-12):
            values = np.where(values == float(single), written, values)
    return values
