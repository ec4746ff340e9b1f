"""The three ways in which a call can fail, its warning, and the ways out that a message offers."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

WAYS_OUT = "\nWays out:"


class CaloptError(Exception):
    """Base of every error that calopt raises on purpose."""

    _advice: Advice | None = None


class CaloptWarning(UserWarning):
    """A file or an argument was taken on a guess, or a part of a file was left out or lost."""


class InputError(CaloptError, ValueError):
    """The data, targets or options cannot be used as given."""


class InfeasibleError(CaloptError):
    """No solution exists.

    Attributes:
        conflict: The targets that cannot hold together: `variable`, `level`, `target`, the range
            that each can reach with the others met, and its multiplier in the certificate.
        misses: The targets that the last attempt missed, worst first.
        least_change: The targets to change, and the `nearest` values that can be met.
    """

    def __init__(
        self,
        message: str,
        conflict: pd.DataFrame | None = None,
        misses: pd.DataFrame | None = None,
        least_change: pd.DataFrame | None = None,
    ) -> None:
        super().__init__(message)
        self.conflict = conflict
        self.least_change = least_change
        self.misses = misses


class ConvergenceError(CaloptError):
    """The solver stopped short, and nothing proves that no solution exists.

    Attributes:
        misses: The targets that the last attempt missed, worst first.
    """

    def __init__(self, message: str, misses: pd.DataFrame | None = None) -> None:
        super().__init__(message)
        self.misses = misses


@dataclass(frozen=True)
class Way:
    """A change of an option that was found to work.

    Attributes:
        text: A template for `str.format`, with the fields `pair` or `high`.
        low: The lower of a pair of bounds.
        high: The upper, or else how far to widen.
    """

    text: str
    low: float = 0.0
    high: float = 0.0

    def __str__(self) -> str:
        ends = (f"{x:.10g}" if math.isfinite(x) else "None" for x in (self.low, self.high))
        return self.text.format(pair=f"({', '.join(ends)})", high=self.high)


def common_ways(ways: Sequence[Mapping[str, Way]]) -> list[Way]:
    """Those that work for several problems at once: of a kind that each has, and wide enough for all."""
    kinds = ([own[kind] for own in ways] for kind in ways[0] if all(kind in own for own in ways))
    return [
        Way(own[0].text, min(way.low for way in own), max(way.high for way in own)) for own in kinds
    ]


def ways_out(ways: Sequence[object]) -> str:
    """The end of a message."""
    return WAYS_OUT + "".join(f"\n- {way}" for way in ways) if ways else ""


@dataclass(frozen=True)
class Advice:
    """An error's cause apart from its ways out, by their kinds, so that several can share a message."""

    cause: str
    ways: Mapping[str, Way]


def advise(error: CaloptError, advice: Advice) -> None:
    error._advice = advice


def advice_of(error: CaloptError) -> Advice:
    return error._advice or Advice(str(error), {})
