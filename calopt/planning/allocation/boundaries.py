"""Boundaries with the least variance for a budget, or the least cost for a variance (book 4.3).

A stratum of N units, of which m are sampled and a share r of those respond, adds N²S²(1/(rm) − 1/N). At
a price μ for each unit of cost, the strata no longer compete for the sample, and the best cut is a
shortest path. Its length is at most variance + μ·cost of any plan, which bounds the one by the other. A
second search goes through every cut and allocation that this bound cannot rule out, which proves the
best one.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calopt.convex.arrays import Floats, Ints, chunks
from calopt.errors import ConvergenceError, InfeasibleError
from calopt.planning.allocation.allocate import allocate
from calopt.planning.allocation.register import Register, Runs

# A search over so many places takes a few hundredths of a second, and the work grows with its square.
_FEW_PLACES, _BOUND_PLACES, _MOST_PLACES = 300, 4000, 10_000

# A proof gives up after so many partial solutions.
_MOST_WORK = 5_000_000

_WINDOW = np.arange(-12, 13)

# Plans closer than this share are taken as equal.
_NOISE = 1e-10


@dataclass(frozen=True, eq=False)
class Cut:
    """Boundaries, as the number of units up to each, from 0 to all; and their best allocation.

    Attributes:
        variance: Infinite, like the cost, if no allocation is within the limits.
        price: The μ that gave the best bound.
        gap: The share by which another cut at the places searched could at most do better; 0 if proved.
    """

    ends: Ints
    variance: float
    cost: float
    price: float = 0.0
    gap: float = 1.0


class Search:
    """Cuts of a register into `count` strata, under one of `budget` and `ceiling`, on the variance."""

    def __init__(
        self, register: Register, count: int, budget: float | None, ceiling: float | None
    ) -> None:
        self._register, self._count, self._places = register, count, register.places
        self._for_cost = budget is None
        self._budget, self._ceiling = budget or math.inf, ceiling or math.inf
        costs = register.rules.cost.values
        self._step = (
            0.0 if isinstance(costs, np.ndarray) else costs
        )  # between the costs of any two plans
        self._known: dict[bytes, Cut] = {}

    def best(self, prove: bool) -> Cut:
        """The best cut. Among many places, it is proved or its gap bounded only on request."""
        register, total = self._register, len(self._places)
        cut = self._planned(
            np.append(register.narrowest(self._count)[: self._count], len(register.ordered))
        )
        if self._count == 1 or self._is_perfect(cut):
            return replace(cut, gap=0.0)
        if total <= _FEW_PLACES:
            return self._closed(self._places, self._priced(self._places, cut))
        cut = self._priced(np.union1d(register.grid(2 * _FEW_PLACES // 3), cut.ends), cut)
        stride = 3 * total // _FEW_PLACES
        while stride and math.isfinite(cut.cost):
            near = np.searchsorted(self._places, cut.ends[1:-1])[:, None] + stride * _WINDOW
            places = np.union1d(self._places[near.ravel().clip(0, total - 1)], cut.ends)
            better = self._closed(places, self._priced(places, cut))
            # The windows follow the boundaries for as long as that gains something.
            if not self._beats(better, cut, 1e-7):
                stride = max(stride // 4, int(stride > 1))
            cut = better
        if not (prove and math.isfinite(cut.cost)):
            return replace(cut, gap=1.0)
        if total <= _MOST_PLACES + 1:
            return self._closed(self._places, cut)
        length = self._shortest(register.grid(_BOUND_PLACES), cut.price, relaxed=True)[0][-1, -1]
        return replace(cut, gap=self._gap(cut, float(length)))

    def _planned(self, ends: Ints) -> Cut:
        if (key := ends.tobytes()) not in self._known:
            limit: dict[str, Any] = (
                {"variance": self._ceiling} if self._for_cost else {"budget": self._budget}
            )
            named: dict[str, Any] = {
                name: name for name in ("response_rate", "minimum", "maximum", "cost")
            }
            try:
                plan = allocate(self._register.table(ends), **limit, **named)
                self._known[key] = Cut(ends, plan.variance, plan.cost)
            except (InfeasibleError, ConvergenceError):
                self._known[key] = Cut(ends, math.inf, math.inf)
        return self._known[key]

    def _is_perfect(self, cut: Cut) -> bool:
        return cut.variance == 0 and not self._for_cost

    def _beats(self, cut: Cut, other: Cut, margin: float = _NOISE) -> bool:
        """For the least cost, the variance decides between equals."""
        if self._for_cost and not math.isclose(cut.cost, other.cost, rel_tol=margin):
            return cut.cost < other.cost
        return cut.variance < other.variance * (1 - margin)

    def _gap(self, cut: Cut, length: float) -> float:
        """For a length that the variance + μ·cost of no plan is below."""
        if not self._for_cost:
            return min(
                max(1 - (length - cut.price * self._budget) / (cut.variance or 1), _NOISE), 1
            )
        least = (length - self._ceiling) / cut.price
        if self._step:
            least = self._step * math.ceil(least / self._step * (1 - 1e-9))
            return min(max(round(1 - least / cut.cost, 12), 0.0), 1)
        return min(max(1 - least / cut.cost, _NOISE), 1)

    def _shortest(self, places: Ints, price: float, relaxed: bool = False) -> tuple[Floats, Ints]:
        """The least length to each place, by the number of strata; and the ends of the whole path.

        If `relaxed`, the last is below the length of any path through all places. Such a path has its
        boundaries between two of these, and the units between those two are left out.
        """
        register, count = self._register, self._count
        best = np.full((count + 1, len(places)), math.inf)
        best[0, 0] = 0
        previous, onward = np.zeros(best.shape, dtype=np.intp), best.copy()
        skipped = np.diff(places) * (np.diff(np.searchsorted(self._places, places)) > 1) * relaxed
        before, after = np.append(0, skipped), np.append(skipped, 0)
        for block in chunks(len(places), len(places)):
            starts, lengths = places[: block.stop], dict[tuple[int, bool], Floats]()
            more = before[: len(starts)] + after[block, None] if relaxed else 0
            for h in range(count):
                if (kind := register.kind(h, count)) not in lengths:
                    lengths[kind] = register.runs(
                        starts, places[block, None], h, count, more
                    ).lengths(price)[0]
                options = lengths[kind] + onward[h, : len(starts)]
                previous[h + 1, block] = options.argmin(axis=1)
                best[h + 1, block] = options[np.arange(len(options)), previous[h + 1, block]]
                onward[h + 1] = best[h + 1]
                if relaxed:
                    onward[h + 1, 1:] = np.where(
                        skipped > 0, np.minimum(best[h + 1, 1:], best[h + 1, :-1]), best[h + 1, 1:]
                    )
        path = [len(places) - 1]
        for h in range(count, 0, -1):
            path.append(int(previous[h, path[-1]]))
        return best, places[path[::-1]]

    def _priced(self, places: Ints, cut: Cut) -> Cut:
        """The best cut among the shortest paths, on the way to the price with the highest bound.

        The length is concave in μ, and each path gives a tangent. The next μ is where the last two meet.
        """
        count, bound = self._count, -math.inf
        tangents: dict[bool, tuple[float, float]] = {}
        price = cut.price or self._first_price(cut)
        for _ in range(60):  # any price gives a bound, so stopping early only leaves more to search
            best, ends = self._shortest(places, price)
            runs = self._register.runs(ends[:-1], ends[1:], np.arange(count), count)
            m = runs.lengths(price)[1]
            variance, cost = float(np.sum(runs.q / m - runs.saved)), float(np.sum(runs.cost * m))
            reached = best[-1, -1] - price * self._budget
            if self._for_cost:
                reached = (best[-1, -1] - self._ceiling) / price
            if reached > bound:
                bound, cut = reached, replace(cut, price=price)
            if self._beats(found := self._planned(ends), cut):
                cut = replace(found, price=cut.price)
            # The price must rise by about the square of this.
            excess = (
                self._ceiling / max(variance, 1e-300) if self._for_cost else cost / self._budget
            )
            again = len(tangents) == 2 and np.allclose(
                (variance, cost), tangents[excess > 1], 1e-9, 0
            )
            # So far out, the path is the cheapest there is, and would stay so.
            cheapest = excess > 1 and price * cost > 1e6 * (
                self._ceiling if self._for_cost else variance
            )
            if (
                again
                or excess == 1
                or self._is_perfect(cut)
                or (cheapest and (variance > 0 or self._for_cost))
            ):
                break
            tangents[excess > 1] = (variance, cost)
            if len(tangents) == 2:
                (low, more), (high, fewer) = tangents[True], tangents[False]
                price = max((high - low) / max(more - fewer, 1e-300), 1e-300)
            else:
                price *= max(min(excess, 30) ** 2, 1.2) if excess > 1 else 0.25
        return cut

    def _first_price(self, cut: Cut) -> float:
        """That of Neyman's allocation to these strata, without bounds."""
        runs = self._register.runs(cut.ends[:-1], cut.ends[1:], np.arange(self._count), self._count)
        spread = float(np.sum(np.sqrt(runs.q * runs.cost))) or 1.0
        if self._for_cost:
            return ((self._ceiling + float(runs.saved.sum())) / spread) ** 2
        return (spread / self._budget) ** 2

    def _closed(self, places: Ints, cut: Cut) -> Cut:
        """The best cut at these places, by a search backwards through all that could beat this one."""
        count, price = self._count, cut.price
        if self._is_perfect(cut) or math.isinf(cut.cost):
            return replace(cut, gap=float(math.isinf(cut.cost)))
        best = self._shortest(places, price)[0]
        most = cut.cost if self._for_cost else self._budget
        limit = cut.variance * (1 - _NOISE) + price * most
        if self._for_cost:
            limit = max(limit, self._ceiling * (1 + _NOISE) + price * (cut.cost - self._step))
        # Partial solutions: the place reached from the end, their cost, and their variance.
        place, cost, variance = np.array([len(places) - 1]), np.zeros(1), np.zeros(1)
        trail, work = [], 0
        for h in reversed(range(count)):
            found = []
            for j in np.unique(place):
                own = np.flatnonzero(place == j)
                runs = self._register.runs(places[:j], places[j : j + 1], h, count)
                room = limit - (variance[own] + price * cost[own]).min() - best[h, :j]
                open_ = np.flatnonzero(runs.lengths(price)[0] < room)
                low, counts = _sizes(runs.take(open_), room[open_], price, most)
                if (work := work + len(own) * int(counts.sum())) > _MOST_WORK:
                    return replace(cut, gap=self._gap(cut, float(best[-1, -1])))
                starts = open_.repeat(counts)
                m = np.arange(len(starts)) + (low - np.cumsum(counts) + counts).repeat(counts)
                runs = runs.take(starts)
                v, c = (
                    variance[own, None] + (runs.q / m - runs.saved),
                    cost[own, None] + runs.cost * m,
                )
                within = (c <= most * (1 + 1e-12)) & (v <= self._ceiling * (1 + 1e-12))
                a, b = np.nonzero(within & (v + price * c + best[h, starts] < limit))
                found.append((starts[b], c[a, b], v[a, b], own[a]))
            place, cost, variance, parent = map(np.concatenate, zip(*found, strict=True))
            if not len(place):
                return replace(cut, gap=0.0)
            order = _undominated(place, cost, variance)
            place, cost, variance = place[order], cost[order], variance[order]
            trail.append((place, parent[order]))
        k = last = 0 if self._for_cost else len(place) - 1
        path = []
        for reached, parent in reversed(trail):
            path.append(reached[k])
            k = parent[k]
        ideal = Cut(places[[*path, len(places) - 1]], float(variance[last]), float(cost[last]))
        if self._beats(better := self._planned(ideal.ends), cut):
            cut = replace(better, price=price)
        # Under unequal costs, `allocate` may fall short of the best whole sizes.
        return replace(
            cut, gap=self._gap(cut, float(best[-1, -1])) if self._beats(ideal, cut, 1e-8) else 0.0
        )


def _sizes(runs: Runs, room: Floats, price: float, most: float) -> tuple[Floats, Ints]:
    """The least m of each stratum for which variance + μ·cost fits in the room, and their number."""
    level, charge = room + runs.saved, price * runs.cost
    reach = np.sqrt(np.maximum(level**2 - 4 * runs.q * charge, 0))
    low = np.maximum(np.floor(2 * runs.q / (level + reach)), runs.least)
    high = np.minimum(
        np.ceil((level + reach) / (2 * charge)), np.minimum(runs.most, np.ceil(most / runs.cost))
    )
    return low, (high - low + 1).clip(min=0).astype(np.intp)


def _undominated(place: Ints, cost: Floats, variance: Floats) -> Ints:
    """Those with less variance than all at their place that cost no more, in the order of their cost."""
    order = np.lexsort((variance, cost, place))
    ranks = np.unique(variance[order], return_inverse=True)[1] - place[order] * (len(order) + 1)
    return order[np.r_[True, ranks[1:] < np.minimum.accumulate(ranks)[:-1]]]
