"""The ways out of an infeasible calibration that change an option."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from calopt.errors import CaloptError

HEADING = "\nWays out:"
BEST_EFFORT = "Pass best_effort=True for the closest weights, with a list of what they miss."


@dataclass(frozen=True)
class Way:
    """A change that was found to work.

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


def common(ways: Sequence[dict[str, Way]]) -> list[Way]:
    """Those that work for several problems at once: of a kind that each has, and wide enough for all."""
    kinds = ([own[kind] for own in ways] for kind in ways[0] if all(kind in own for own in ways))
    return [
        Way(own[0].text, min(way.low for way in own), max(way.high for way in own)) for own in kinds
    ]


def listed(ways: Sequence[object]) -> str:
    """The end of a message."""
    return HEADING + "".join(f"\n- {way}" for way in ways) if ways else ""


def through_calibrate(error: CaloptError, *options: str) -> None:
    """Reword an error for a function that does not take these options itself."""
    lines = str(error).split("\n")
    for k, line in enumerate(lines):
        if line.startswith("- ") and any(f"{option}=" in line for option in options):
            lines[k] = f"- With `calibrate`: {line[2].lower()}{line[3:]}"
    error.args = ("\n".join(lines),)
