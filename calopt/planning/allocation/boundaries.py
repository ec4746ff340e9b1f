"""The boundaries of strata that give the least variance for a sample of n (book 4.3).

A stratum of N units, of which m are sampled, adds N²S²(1/m − 1/N), and nothing if it is taken whole.
At a price μ for each sampled unit, the strata no longer compete for the sample, and the best cut is a
shortest path. Its length less μn bounds the variance from below. A second search goes through every
cut and allocation that this bound cannot rule out, which proves the best one.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, Ints, chunks
from calopt.planning.allocation.allocate import allocate

# A search over so many places takes a few hundredths of a second, and the work grows with its square.
_FEW_PLACES, _MOST_PLACES = 300, 10_000

# A proof gives up after so many partial solutions.
_MOST_WORK = 5_000_000

_WINDOW = np.arange(-12, 13)


@dataclass(frozen=True, eq=False)
class Cut:
    """Boundaries, as the number of units up to each, from 0 to all.

    Attributes:
        price: The μ that gave the best bound.
        proved: Whether no other cut at the places searched has a smaller variance.
    """

    ends: Ints
    variance: float
    price: float = 0.0
    proved: bool = False


class Search:
    """Cuts of sorted values, for a sample of n with at least `minimum` in every stratum."""

    def __init__(self, ordered: Floats, n: int, minimum: int) -> None:
        self._ordered, self._n, self._minimum = ordered, n, minimum
        self.places: Ints = np.r_[0, np.flatnonzero(np.diff(ordered)) + 1, len(ordered)]
        # Summed outwards from the middle, so that no stratum's sums hold those of a far tail.
        middle = len(ordered) // 2
        centred = ordered - ordered[middle]
        self._sums, self._squares = (
            np.r_[-np.cumsum(z[:middle][::-1])[::-1], 0, np.cumsum(z[middle:])]
            for z in (centred, centred**2)
        )

    def narrowest(self) -> Ints:
        """The ends of as many strata as can be cut, each as small as it can be."""
        ends, total = [0], len(self._ordered)
        while ends[-1] + self._minimum <= total and len(ends) * self._minimum <= self._n:
            ends.append(int(self.places[np.searchsorted(self.places, ends[-1] + self._minimum)]))
        return np.array(ends)

    def best(self, count: int, prove: bool) -> Cut:
        """The best cut into so many strata. Among many places, it is proved only on request."""
        start = np.append(self.narrowest()[:count], len(self._ordered))
        cut, total = Cut(start, self._variance(start)), len(self.places)
        if count == 1 or cut.variance == 0:
            return replace(cut, proved=True)
        if total <= _FEW_PLACES:
            return self._closed(self.places, self._priced(self.places, cut))
        # Evenly by rank, evenly by value, and ever closer in both tails.
        third, values = _FEW_PLACES // 3, self._ordered[self.places[1:] - 1]
        tail = np.geomspace(1, total, third // 2).astype(int)
        by_value = np.searchsorted(values, np.linspace(values[0], values[-1], third)) + 1
        rough = np.r_[np.linspace(0, total - 1, third).astype(int), by_value, tail, total - tail]
        cut, stride = self._priced(self._among(rough, cut), cut), total // third
        while stride:
            near = np.searchsorted(self.places, cut.ends[1:-1])[:, None] + stride * _WINDOW
            places = self._among(near.ravel(), cut)
            better = self._closed(places, self._priced(places, cut))
            # The windows follow the boundaries for as long as that gains something.
            if better.variance > cut.variance * (1 - 1e-7):
                stride = max(stride // 4, int(stride > 1))
            cut = better
        if prove and total <= _MOST_PLACES:
            return self._closed(self.places, cut)
        return replace(cut, proved=False)

    def _among(self, positions: Ints, cut: Cut) -> Ints:
        return np.union1d(self.places[positions.clip(0, len(self.places) - 1)], cut.ends)

    def _strata(self, starts: Ints, ends: Ints) -> tuple[Floats, Floats]:
        """N and N²S² of the strata between these places."""
        size = (ends - starts).astype(float)
        sums, squares = (z[ends] - z[starts] for z in (self._sums, self._squares))
        scatter = np.maximum(size * squares - sums * sums, 0)
        varies = self._ordered[ends - 1] > self._ordered[starts.clip(max=len(self._ordered) - 1)]
        return size, scatter * size / np.maximum(size - 1, 1) * (varies & (size > 0))

    def _lengths(self, size: Floats, q: Floats, price: float) -> tuple[Floats, Floats]:
        """Each stratum's least variance + μm, and that m."""
        whole = np.maximum(size, 1)
        m = np.minimum(np.maximum(np.ceil(np.sqrt(0.25 + q / price) - 0.5), self._minimum), whole)
        return np.where(size >= self._minimum, q / m - q / whole + price * m, math.inf), m

    def _variance(self, ends: Ints) -> float:
        size, q = self._strata(ends[:-1], ends[1:])
        table = pd.DataFrame({"N": size, "S": np.sqrt(q) / size})
        return allocate(table, self._n, minimum=self._minimum).variance

    def _shortest(self, places: Ints, count: int, price: float) -> tuple[Floats, Ints]:
        """The least length to each place, by the number of strata; and the ends of the whole path."""
        best = np.full((count + 1, len(places)), math.inf)
        best[0, 0] = 0
        previous = np.zeros(best.shape, dtype=np.intp)
        for block in chunks(len(places), len(places)):
            starts = places[: block.stop]
            lengths = self._lengths(*self._strata(starts, places[block, None]), price)[0]
            for h in range(1, count + 1):
                options = lengths + best[h - 1, : len(starts)]
                previous[h, block] = options.argmin(axis=1)
                best[h, block] = options[np.arange(len(options)), previous[h, block]]
        path = [len(places) - 1]
        for h in range(count, 0, -1):
            path.append(int(previous[h, path[-1]]))
        return best, places[path[::-1]]

    def _priced(self, places: Ints, cut: Cut) -> Cut:
        """The best cut among the shortest paths, on the way to the price with the highest bound.

        The bound is concave in μ, and each path gives a tangent. The next μ is where the last two meet.
        """
        count, bound = len(cut.ends) - 1, -math.inf
        tangents: dict[bool, tuple[float, float]] = {}
        price = cut.price or 2 * cut.variance / self._n
        seen = {cut.ends.tobytes()}
        for _ in range(60):  # any price gives a bound, so stopping early only leaves more to search
            best, ends = self._shortest(places, count, price)
            used = float(self._lengths(*self._strata(ends[:-1], ends[1:]), price)[1].sum())
            if (reached := best[-1, -1] - price * self._n) > bound:
                bound, cut = reached, replace(cut, price=price)
            if ends.tobytes() not in seen and (variance := self._variance(ends)) < cut.variance:
                cut = replace(cut, ends=ends, variance=variance)
            seen.add(ends.tobytes())
            tangent = (best[-1, -1] - price * used, used)
            again = len(tangents) == 2 and np.allclose(tangent, tangents[used > self._n], 1e-9, 0)
            if again or used == self._n or cut.variance == 0:
                break
            tangents[used > self._n] = tangent
            if len(tangents) == 2:
                (low, more), (high, fewer) = tangents[True], tangents[False]
                price = max((high - low) / (more - fewer), 1e-300)
            else:
                price *= min(max((used / self._n) ** 2, 1.2), 1e3) if used > self._n else 0.25
        return cut

    def _closed(self, places: Ints, cut: Cut) -> Cut:
        """The best cut at these places, by a search backwards through all that could beat this one."""
        count, price, n = len(cut.ends) - 1, cut.price, self._n
        if cut.variance == 0:
            return replace(cut, proved=True)
        best = self._shortest(places, count, price)[0]
        limit = cut.variance * (1 - 1e-10) + price * n
        # Partial solutions: the place reached from the end, the units used, and variance + μ·units.
        place, used, length = np.array([len(places) - 1]), np.zeros(1), np.zeros(1)
        trail, work = [], 0
        for h in range(count, 0, -1):
            found = []
            for j in np.unique(place):
                own = np.flatnonzero(place == j)
                size, q = self._strata(places[:j], places[j : j + 1])
                room = limit - length[own].min() - best[h - 1, :j]
                open_ = np.flatnonzero(self._lengths(size, q, price)[0] < room)
                starts, m = self._sizes(size[open_], q[open_], room[open_], price)
                starts = open_[starts]
                if (work := work + len(own) * len(m)) > _MOST_WORK:
                    return replace(cut, proved=False)
                longer = length[own, None] + q[starts] * (1 / m - 1 / size[starts]) + price * m
                more = used[own, None] + m
                a, b = np.nonzero((longer + best[h - 1, starts] < limit) & (more <= n))
                found.append((starts[b], more[a, b], longer[a, b], own[a]))
            place, used, length, parent = map(np.concatenate, zip(*found, strict=True))
            if not len(place):
                return replace(cut, proved=True)
            order = np.lexsort((length, used, place))
            order = order[np.r_[True, (np.diff(place[order]) != 0) | (np.diff(used[order]) != 0)]]
            place, used, length = place[order], used[order], length[order]
            trail.append((place, parent[order]))
        k, path = int(np.argmin(length - price * used)), []
        for reached, parent in reversed(trail):
            path.append(reached[k])
            k = parent[k]
        ends = places[[*path, len(places) - 1]]
        better = (variance := self._variance(ends)) < cut.variance
        return Cut(ends, variance, price, True) if better else replace(cut, proved=True)

    def _sizes(self, size: Floats, q: Floats, room: Floats, price: float) -> tuple[Ints, Floats]:
        """Every stratum and m for which variance + μm fits in the room."""
        level = room + q / size
        reach = np.sqrt(np.maximum(level**2 - 4 * q * price, 0))
        low = np.maximum(np.floor(2 * q / (level + reach)), self._minimum)
        high = np.minimum(np.ceil((level + reach) / (2 * price)), np.minimum(size, self._n))
        counts = (high - low + 1).clip(min=0).astype(np.intp)
        strata = np.arange(len(size)).repeat(counts)
        return strata, low[strata] + np.arange(len(strata)) - (np.cumsum(counts) - counts)[strata]
