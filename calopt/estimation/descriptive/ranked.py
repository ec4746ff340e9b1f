"""A variable in its order within each domain, ready for any weights."""

from __future__ import annotations

import numpy as np

from calopt.convex.arrays import Floats, Ints, divide, sum_by

# Running shares that are closer than this count as equal.
_TIE = 1e-10


class Ranked:
    """Its methods take and give a value for each of its `rows`, or for each domain.

    Attributes:
        rows: Those that count, by domain and then by value.
        codes: Their domains.
        y: Their values.
    """

    def __init__(self, y: Floats, present: Floats, codes: Ints, count: int) -> None:
        rows = np.flatnonzero(present)
        self.rows = rows[np.lexsort((y[rows], codes[rows]))]
        self.y, self.codes, self.count = y[self.rows], codes[self.rows], count
        self._starts = np.searchsorted(self.codes, np.arange(count))
        ends = np.flatnonzero(
            (np.diff(self.y, append=np.inf) != 0) | (np.diff(self.codes, append=-1) != 0)
        )
        self._last_tie = np.repeat(ends, np.diff(ends, prepend=-1))

    def sums(self, values: Floats) -> Floats:
        return sum_by(self.codes, values, self.count)

    def shares(self, weights: Floats) -> tuple[Floats, Floats]:
        """Each row's share of its domain's weight, and those weights. `weights` has all rows."""
        totals = self.sums(own := weights[self.rows])
        return divide(own, totals[self.codes]), totals

    def running(self, values: Floats) -> Floats:
        """The sum over the rows of its domain whose y is at most its own."""
        sums = np.append(0, values.cumsum())
        return np.asarray(sums[self._last_tie + 1] - sums[self._starts][self.codes])

    def quantile(self, shares: Floats, q: float) -> Floats:
        """Eurostat's: the least y that reaches q; or, if it just does, the mean of it and the next."""
        running, ends = self.running(shares), np.full((2, self.count), np.inf)
        for found, reached in zip(ends, (running >= q - _TIE, running > q + _TIE), strict=True):
            np.minimum.at(found, self.codes[reached], self.y[reached])
        return np.where(np.isfinite(ends[1]), ends.mean(axis=0), np.nan)

    def density(self, shares: Floats, at: float, spread: float) -> Floats:
        """By a normal kernel, with Silverman's width for that spread and Kish's effective size."""
        widths = 0.9 * spread * self.sums(shares**2) ** 0.2
        distances = divide(self.y - at, widths[self.codes])
        return divide(self.sums(shares * np.exp(-0.5 * distances**2)), np.sqrt(2 * np.pi) * widths)
