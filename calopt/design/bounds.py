"""Bounds on the weights, and on their ratios to the input weights."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, Ints, Mask, PerRow, for_rows
from calopt.errors import InputError
from calopt.tables import Column, columns
from calopt.wording import quote

Pair: TypeAlias = "tuple[Column | None, Column | None]"
Sides: TypeAlias = tuple[PerRow, PerRow]

OPEN: Sides = (-math.inf, math.inf)


@dataclass(frozen=True, eq=False)
class Bounds:
    """Lower and upper bounds on w/d, on w, and on w over its mean; an open side is infinite.

    A program takes them `in_units`, after which the last two are both bounds on its own w.
    """

    ratio: Sides = OPEN
    weight: Sides = OPEN
    mean: Sides = OPEN

    @classmethod
    def read(
        cls,
        data: pd.DataFrame,
        ratio: Pair | None,
        weight: Pair | None,
        live: Mask | None,
        mean: Pair | None = None,
    ) -> Bounds:
        if ratio is None and weight is None and mean is None:
            return cls()
        pairs = {"ratio_bounds": ratio, "weight_bounds": weight, "mean_bounds": mean}
        found = cls(*(_sides(data, pair, name, live) for name, pair in pairs.items()))
        if np.min(found.mean[0]) > 1 or np.max(found.mean[1]) < 1:
            raise InputError(
                "The mean_bounds are multiples of the mean weight, so they must hold 1."
            )
        return found

    @property
    def given(self) -> bool:
        return any(sides is not OPEN for sides in vars(self).values())

    @property
    def absolute(self) -> Sides:
        """Those on w itself."""
        return _both(self.weight, self.mean)

    def each(self, change: Callable[[Sides], Sides]) -> Bounds:
        """With that change to the kinds that are given."""
        return Bounds(*(x if x is OPEN else change(x) for x in vars(self).values()))

    def of_rows(self, rows: Ints | slice) -> Bounds:
        return self.each(lambda sides: (for_rows(sides[0], rows), for_rows(sides[1], rows)))

    def in_units(self, weight: float, mean: PerRow) -> Bounds:
        """Where a final weight of 1, and the mean weight, are these numbers."""
        pairs = ((self.weight, weight), (self.mean, mean))
        return Bounds(self.ratio, *(x if x is OPEN else (x[0] * c, x[1] * c) for x, c in pairs))

    def within(self, other: Bounds) -> Bounds:
        """These bounds and the others together."""
        return Bounds(*map(_both, vars(self).values(), vars(other).values()))

    def __reduce__(self) -> tuple[object, ...]:
        """An open pair is known by its identity, which a copy must keep."""
        given = {name: sides for name, sides in vars(self).items() if sides is not OPEN}
        return partial(Bounds, **given), ()

    def on_ratios(self, d: Floats) -> Sides:
        """All kinds, as bounds on w/d."""
        if self.absolute is OPEN:
            return self.ratio
        d, (lower, upper) = np.where(d > 0, d, 1), self.absolute
        return intersect(self.ratio, (lower / d, upper / d))

    def on_weights(self, d: Floats) -> Sides:
        """All kinds, as bounds on w."""
        if self.ratio is OPEN:
            return self.absolute
        d, (lower, upper) = np.where(d > 0, d, 1), self.ratio
        return intersect(self.absolute, (lower * d, upper * d))

    def enforce(self, w: Floats, d: Floats) -> Floats:
        """Move weights that rounding left outside, so that w/d ≤ U holds as well as w ≤ U·d."""
        if not self.given or self._are_far_from(w, d):
            return w
        lower, upper = self.on_weights(d)
        w = np.clip(w, lower, upper)
        with np.errstate(all="ignore"):
            ratio = w / d
        least, greatest = self.ratio
        for outside, inward in ((ratio < least, math.inf), (ratio > greatest, -math.inf)):
            w[outside] = np.nextafter(w[outside], inward)
        return np.where(d > 0, np.clip(w, lower, upper), 0)

    def _are_far_from(self, w: Floats, d: Floats) -> bool:
        """Whether they are two numbers for w/d, which rounding cannot have passed."""
        least, greatest = self.ratio
        if self.absolute is not OPEN or np.ndim(least) or np.ndim(greatest):
            return False
        with np.errstate(all="ignore"):
            low, high = (ratios := w / d).min(), ratios.max()
            return bool(least < low - 1e-12 * abs(low) and high + 1e-12 * abs(high) < greatest)

    def reached(self, w: Floats, d: Floats, tol: float) -> tuple[int, int]:
        """How many weights are at their lower bound, and how many at their upper."""
        if not self.given:
            return 0, 0
        slack = tol * np.maximum(np.abs(w), d)
        lower, upper = (np.abs(w - side) <= slack for side in self.on_weights(d))
        return int(np.sum(lower & (d > 0))), int(np.sum(upper & (d > 0)))


def check_bounds_to_trim(*pairs: Pair | None) -> None:
    if all(pair is None for pair in pairs) or any(isinstance(pair, str) for pair in pairs):
        raise InputError(
            "Give weight_bounds, ratio_bounds or mean_bounds to trim to, such as (None, 500)."
        )


def _both(first: Sides, second: Sides) -> Sides:
    return first if second is OPEN else second if first is OPEN else intersect(first, second)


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
