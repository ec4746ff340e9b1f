"""A register in the order of its size variable, and what any run of it would be as a stratum."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, Ints, PerRow


class Term(NamedTuple):
    """A response rate or a cost: for all units, for each in the register's order, or for each stratum."""

    values: PerRow
    by_stratum: bool = False

    @property
    def by_unit(self) -> bool:
        return isinstance(self.values, np.ndarray) and not self.by_stratum


class Runs(NamedTuple):
    """Strata. With m sampled units from `least` to `most`, each has the variance q/m − `saved`."""

    q: Floats
    saved: Floats
    cost: PerRow
    least: PerRow
    most: Floats
    allowed: Any

    def lengths(self, price: float) -> tuple[Floats, Floats]:
        """Each one's least variance + price·cost·m, and that m."""
        charge = price * self.cost
        m = np.minimum(
            np.maximum(np.ceil(np.sqrt(0.25 + self.q / charge) - 0.5), self.least), self.most
        )
        return np.where(self.allowed, self.q / m - self.saved + charge * m, math.inf), m

    def take(self, chosen: Ints) -> Runs:
        return Runs(*(np.broadcast_to(part, self.q.shape)[chosen] for part in self))


@dataclass(frozen=True, eq=False)
class Rules:
    """What holds for the strata of any cut.

    Attributes:
        minimum: The fewest units that a stratum holds, and that are sampled from it.
        maximum: The most that are sampled from one that need not be taken whole.
        take_all: So many of the highest strata are taken whole.
    """

    rate: Term
    cost: Term
    minimum: int
    maximum: float
    take_all: int


class Register:
    """The outcome of a unit has the given `mean` and `variance`, so a stratum expects S² = S²(mean) + v̄.

    Attributes:
        places: The numbers of units after which a boundary can lie, from 0 to all.
    """

    def __init__(
        self, ordered: Floats, mean: Floats, variance: Floats | None, rules: Rules
    ) -> None:
        self.ordered, self.rules = ordered, rules
        self.places: Ints = np.r_[0, np.flatnonzero(np.diff(ordered)) + 1, len(ordered)]
        self._centre = float(mean[len(mean) // 2])
        self._sums, self._squares = (
            _outwards(mean - self._centre),
            _outwards((mean - self._centre) ** 2),
        )
        self._changes = np.r_[0, np.cumsum(np.diff(mean) != 0), 0]
        self._noise = None if variance is None else _outwards(variance)
        self._terms = [
            _outwards(np.asarray(term.values)) if term.by_unit else None
            for term in (rules.rate, rules.cost)
        ]

    def kind(self, h: int, count: int) -> tuple[int, bool]:
        """What sets stratum h apart from others that have the same units."""
        rules = self.rules
        return h * (rules.rate.by_stratum or rules.cost.by_stratum), self.is_whole(h, count)

    def is_whole(self, h: Any, count: int) -> Any:
        """Whether it must be taken whole. The lowest stratum never must."""
        return (h >= count - self.rules.take_all) & (h > 0)

    def _spread(self, starts: Ints, ends: Ints, more: Any) -> tuple[Floats, Floats]:
        """N and N²S². With room for `more` units, the divisor of S² is that of the largest stratum."""
        size = (ends - starts).astype(float)
        sums, squares = (z[ends] - z[starts] for z in (self._sums, self._squares))
        varies = (self._changes[ends - 1] > self._changes[starts]) & (size > 0)
        q = np.maximum(size * squares - sums * sums, 0) * varies
        q *= (size + more) / np.maximum(size + more - 1, 1)
        return size, q if self._noise is None else q + size * (
            self._noise[ends] - self._noise[starts]
        )

    def _rate_and_cost(self, starts: Ints, ends: Ints, h: Any, more: Any) -> list[PerRow]:
        """Their means, if the `more` units were the best that the register has."""
        found, rules = [], self.rules
        for term, sums, best in zip(
            (rules.rate, rules.cost), self._terms, (np.max, np.min), strict=True
        ):
            if sums is None:
                found.append(np.asarray(term.values)[h] if term.by_stratum else term.values)
                continue
            extreme = best(term.values) if np.any(more) else 1.0
            size = (ends - starts).clip(min=0) + more
            total = (sums[ends] - sums[starts]) * (ends > starts) + more * extreme
            found.append(np.where(size > 0, total / np.maximum(size, 1), extreme))
        return found

    def runs(self, starts: Ints, ends: Ints, h: Any, count: int, more: Any = 0) -> Runs:
        """The strata between these places, as number h of `count`.

        With `more`, their lengths are below those of every stratum that has up to so many units more.
        """
        size, q = self._spread(starts, ends, more)
        (rate, cost), whole, rules = (
            self._rate_and_cost(starts, ends, h, more),
            size.clip(min=1),
            self.rules,
        )
        forced = self.is_whole(h, count)
        most = np.where(forced, whole, np.minimum(whole, rules.maximum))
        least = np.where(forced, whole, rules.minimum) if np.any(forced) else rules.minimum
        return Runs(
            q / rate, q / whole, cost, least, most, (size >= 0) & (size + more >= rules.minimum)
        )

    def table(self, ends: Ints) -> pd.DataFrame:
        """The strata of a cut, with all that `allocate` needs."""
        starts, ends, h = ends[:-1], ends[1:], np.arange(len(ends) - 1)
        (size, q), runs = self._spread(starts, ends, 0), self.runs(starts, ends, h, len(h))
        rate, cost = self._rate_and_cost(starts, ends, h, 0)
        mean = self._centre + (self._sums[ends] - self._sums[starts]) / size
        return pd.DataFrame(
            {"N": ends - starts, "W": size / size.sum(), "mean": mean, "S": np.sqrt(q) / size}
            | {
                "response_rate": np.minimum(rate, 1),
                "cost": cost,
                "minimum": runs.least,
                "maximum": runs.most,
            },
            index=pd.RangeIndex(1, len(h) + 1, name="stratum"),
        )

    def narrowest(self, count: int) -> Ints:
        """The ends of up to so many strata, each as small as it can be."""
        ends, total, minimum = [0], len(self.ordered), self.rules.minimum
        while ends[-1] + minimum <= total and len(ends) <= count:
            ends.append(int(self.places[np.searchsorted(self.places, ends[-1] + minimum)]))
        return np.array(ends)

    def grid(self, size: int) -> Ints:
        """About so many places: evenly in the cumulative √f, and ever closer in both tails."""
        total = len(self.places) - 1
        tail = np.geomspace(1, total, size // 8).astype(int)
        knots = np.unique(np.r_[np.linspace(0, total, size).astype(int), tail, total - tail])
        at = self.places[knots]
        roots = np.sqrt(np.diff(self.ordered[at.clip(max=len(self.ordered) - 1)]) * np.diff(at))
        roots = np.append(0, np.cumsum(roots))
        even = np.interp(np.linspace(0, roots[-1], size), roots, knots).astype(int)
        chosen: Ints = np.unique(np.r_[even, knots[::8], tail, total - tail, 0, total])
        return self.places[chosen]


def _outwards(values: Floats) -> Floats:
    """Cumulative sums from the middle, so that no stratum's sums hold those of a far tail."""
    middle = len(values) // 2
    return np.concatenate(
        [-np.cumsum(values[:middle][::-1])[::-1], [0], np.cumsum(values[middle:])]
    )
