"""What one target can be: a number, an interval, a pull, or a number that may be missed."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real

import numpy as np

from calopt.errors import InputError
from calopt.wording import check_number, quote


@dataclass(frozen=True)
class Between:
    """A target that may lie anywhere from `low` to `high`. None leaves a side open.

    With an `importance` it may be missed, at that price for a miss as large as the end that is missed.
    """

    low: float | None
    high: float | None
    importance: float | None = None

    def __post_init__(self) -> None:
        low, high = self._ends
        if not (low <= high and low < math.inf and high > -math.inf):
            raise InputError(f"{self} holds no number. Give the lower end first.")
        endless = isinstance(self.importance, Real) and self.importance == math.inf
        if self.importance is not None and not endless:
            check_number("The importance of Between", self.importance, closed=True)

    def __repr__(self) -> str:
        more = "" if self.importance is None else f", importance={self.importance!r}"
        return f"Between(low={self.low!r}, high={self.high!r}{more})"

    @property
    def _ends(self) -> tuple[float, float]:
        if not all(end is None or isinstance(end, Real) for end in (self.low, self.high)):
            raise InputError(f"The ends of {self} must be numbers or None.")
        return (
            -math.inf if self.low is None else float(self.low),
            math.inf if self.high is None else float(self.high),
        )


@dataclass(frozen=True)
class Near:
    """A target that pulls the total towards `value`, the harder the smaller `se` is.

    The value counts as fixed. For the error of a published estimate, see `Targets(published_se=)`.
    """

    value: float
    se: float

    def __post_init__(self) -> None:
        check_number("The value of Near", self.value, -math.inf)
        check_number("The se of Near", self.se, closed=True)


@dataclass(frozen=True)
class Relaxed:
    """A plain target of a file, with what `Targets.relaxed` would give it."""

    value: float
    tolerance: float = 0.0
    importance: float = 1.0

    def __post_init__(self) -> None:
        check_number("A target", self.value, -math.inf)
        check_number("A tolerance", self.tolerance, closed=True)
        if self.importance != math.inf:
            check_number("An importance", self.importance, closed=True)


def label_of(level: tuple[Hashable, ...]) -> Hashable:
    """A cell's level as it is given: None, a label, or a tuple of labels."""
    return None if not level else level[0] if len(level) == 1 else level


def place(name: str, level: tuple[Hashable, ...]) -> str:
    return f"{name} = {quote(label_of(level))}" if level else name


def limits(name: str, level: tuple[Hashable, ...], value: object) -> tuple[float, ...]:
    """Its low, high, se, tolerance and importance."""
    none = (math.nan, math.inf)
    if type(value) is float or (isinstance(value, Real | Decimal) and not isinstance(value, bool)):
        if math.isfinite(value):
            return float(value), float(value), 0.0, *none
    elif value is None:
        return -math.inf, math.inf, 0.0, *none
    elif isinstance(value, Between):
        return (
            *value._ends,
            0.0,
            math.nan,
            math.inf if value.importance is None else value.importance,
        )
    elif isinstance(value, Near):
        return value.value, value.value, value.se, *none
    elif isinstance(value, Relaxed):
        return value.value, value.value, 0.0, value.tolerance, value.importance
    hint = (
        "Targets match by name, never by position: give a mapping from level to number."
        if isinstance(value, list | tuple | np.ndarray)
        else "Give a finite number" + ", or None to leave the level free" * bool(level) + "."
    )
    raise InputError(f"The target for {place(name, level)} is {quote(value)}. {hint}")
