"""Bounds on the weights, and on their ratios to the input weights."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, Mask, PerRow
from calopt.errors import InputError
from calopt.tables import Column, columns
from calopt.wording import quote

Pair: TypeAlias = "tuple[Column | None, Column | None]"
Sides: TypeAlias = tuple[PerRow, PerRow]

OPEN: Sides = (-math.inf, math.inf)


@dataclass(frozen=True, eq=False)
class Bounds:
    """Lower and upper bounds on w/d and on w; an open side is infinite."""

    ratio: Sides = OPEN
    weight: Sides = OPEN

    @classmethod
    def read(
        cls, data: pd.DataFrame, ratio: Pair | None, weight: Pair | None, live: Mask | None
    ) -> Bounds:
        return cls(
            _sides(data, ratio, "ratio_bounds", live), _sides(data, weight, "weight_bounds", live)
        )

    @property
    def given(self) -> bool:
        return self.ratio is not OPEN or self.weight is not OPEN

    def within(self, other: Bounds) -> Bounds:
        """These bounds and the others together."""
        pairs = ((self.ratio, other.ratio), (self.weight, other.weight))
        return Bounds(*(a if b is OPEN else b if a is OPEN else intersect(a, b) for a, b in pairs))

    def __reduce__(self) -> tuple[object, ...]:
        """An open pair is known by its identity, which a copy must keep."""
        given = {name: sides for name, sides in vars(self).items() if sides is not OPEN}
        return partial(Bounds, **given), ()

    def on_ratios(self, d: Floats) -> Sides:
        """Both kinds, as bounds on w/d."""
        if self.weight is OPEN:
            return self.ratio
        d, (lower, upper) = np.where(d > 0, d, 1), self.weight
        return intersect(self.ratio, (lower / d, upper / d))

    def on_weights(self, d: Floats) -> Sides:
        """Both kinds, as bounds on w."""
        if self.ratio is OPEN:
            return self.weight
        d, (lower, upper) = np.where(d > 0, d, 1), self.ratio
        return intersect(self.weight, (lower * d, upper * d))

    def enforce(self, w: Floats, d: Floats) -> Floats:
        """Move weights that rounding left outside, so that w/d ≤ U holds as well as w ≤ U·d."""
        if not self.given:
            return w
        lower, upper = self.on_weights(d)
        w = np.clip(w, lower, upper)
        with np.errstate(all="ignore"):
            ratio = w / d
        least, greatest = self.ratio
        for outside, inward in ((ratio < least, math.inf), (ratio > greatest, -math.inf)):
            w[outside] = np.nextafter(w[outside], inward)
        return np.where(d > 0, np.clip(w, lower, upper), 0)

    def reached(self, w: Floats, d: Floats, tol: float) -> tuple[int, int]:
        """How many weights are at their lower bound, and how many at their upper."""
        if not self.given:
            return 0, 0
        slack = tol * np.maximum(np.abs(w), d)
        lower, upper = (np.abs(w - side) <= slack for side in self.on_weights(d))
        return int(np.sum(lower & (d > 0))), int(np.sum(upper & (d > 0)))


def intersect(first: Sides, second: Sides) -> Sides:
    """The tighter of each side."""
    lower, upper = np.maximum(first[0], second[0]), np.minimum(first[1], second[1])
    return (lower if np.ndim(lower) else float(lower)), (upper if np.ndim(upper) else float(upper))


def _sides(data: pd.DataFrame, given: Pair | None, option: str, live: Mask | None) -> Sides:
    if given is None:
        return OPEN
    if isinstance(given, np.ndarray) and given.shape == (2,):
        given = tuple(given.tolist())
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise InputError(
            f"{option} must be a pair (lower, upper), not {quote(given)}. "
            "Each side is a number, a column, or None."
        )
    lower, upper = (
        _side(data, side, option, open_end, live)
        for side, open_end in zip(given, OPEN, strict=True)
    )
    ordered = np.less_equal(lower, upper) & np.less(lower, math.inf) & np.greater(upper, -math.inf)
    if not np.ndim(ordered) and not ordered:
        raise InputError(
            f"The {option} {quote(tuple(given))} are empty. Give the lower bound first."
        )
    problem = f"The lower of the {option} is above the upper"
    columns.require(
        data, np.broadcast_to(ordered, len(data)), problem, "Give the lower bound first."
    )
    return lower, upper


def _side(
    data: pd.DataFrame, side: Column | None, option: str, open_end: PerRow, live: Mask | None
) -> PerRow:
    if side is None:
        return open_end
    if isinstance(side, Real):
        if math.isnan(side):
            raise InputError(f"{option} holds NaN. Use None for an open side.")
        return float(side)
    subject = columns.name_of(side, option)
    values = columns.to_floats(columns.series(data, side, option), subject)
    if live is not None:
        values = np.where(live, values, open_end)
    advice = "Use infinity for a row without a bound."
    columns.require(data, ~np.isnan(values), f"{subject} is missing", advice)
    return values
