"""Rows that lack a target's variable, and count as the population's average."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from calopt.convex.arrays import Floats, Ints, PerRow, Table, for_rows
from calopt.convex.matrix import Block, Coded
from calopt.targets.margin import Margin
from calopt.targets.sources import Source
from calopt.variance import Weights


@dataclass(frozen=True, eq=False)
class Spread:
    """What such rows hold in a margin's columns: p = t/Σt over the cells that they could belong to, or
    the mean t/N. If the targets t are estimates, p moves with them.

    Attributes:
        margin: The targets, before any merging of levels.
        patterns: For each row, the number of its pattern of missing values, or −1 for none.
        fits: Patterns × cells: 1 where the pattern could belong to the cell. None for a mean.
        population: N, for a mean.
        counts: The margin that sums to N, if one does.
        follows: Whether N is the sum of the input weights, while t is not a share of it.
        merging: Cells × columns, if levels were merged.
        place: The number of the margin among all.
        factor: What each row's entries are multiplied by, for a target of households.
    """

    margin: Margin
    patterns: Ints
    fits: Floats | None = None
    population: float = 1.0
    counts: Margin | None = None
    follows: bool = False
    merging: Table | None = None
    place: int = 0
    factor: PerRow = 1.0

    @property
    def moves(self) -> bool:
        """Whether p rests on estimates."""
        return self.follows or any(
            m is not None and m.source is not None for m in (self.margin, self.counts)
        )

    def values(self, weights: Weights | None = None) -> Floats:
        """p, patterns × columns, when the designs behind the targets have these weights."""
        totals = self.margin.low + _change(self.margin, weights)
        if self.fits is None:
            return totals[None] / (self.population + np.sum(_change(self.counts, weights)))
        shares = self.fits * totals / (self.fits @ totals)[:, None]
        return np.asarray(shares if self.merging is None else shares @ self.merging)

    def levels(self, weights: Weights | None = None) -> Table:
        """The rows of the matrix: one for each level, and then one for each pattern."""
        values = sparse.csr_array(self.values(weights))
        return sparse.csr_array(sparse.vstack([sparse.identity(values.shape[1]), values]))

    def moved(self, part: Block | Floats, weights: Weights, d: Floats) -> Block | Floats:
        """The margin's columns for those weights, and for the input weights d."""
        if isinstance(part, Coded):
            return replace(part, levels=self.levels(weights))
        assert isinstance(part, np.ndarray)
        column, gaps = part.copy(), self.patterns >= 0
        growth = np.sum(d * self.factor) / self.population if self.follows else 1
        column[gaps] = self.values(weights)[0, 0] / growth * for_rows(self.factor, gaps)
        return column

    def by_size(self, slopes: Floats) -> Floats:
        """From derivatives with respect to a mean p, one row of those with respect to N."""
        return np.asarray(-slopes[0] * self.margin.low[0] / self.population**2)

    def pull_back(self, slopes: Floats) -> Iterator[tuple[Source, Floats]]:
        """From derivatives with respect to p, those with respect to each source's totals.

        `slopes` is patterns × columns × estimates.
        """
        totals = self.margin.low
        if self.fits is None:
            by_target = slopes[0] / self.population
            if self.counts is not None:
                yield from _through(
                    self.counts, self.by_size(slopes).repeat(len(self.counts.low), axis=0)
                )
        else:
            if self.merging is not None:
                slopes = np.array([self.merging @ own for own in slopes])
            rates = self.fits / (self.fits @ totals)[:, None]
            means = np.einsum("kc,kce->ke", rates * totals, slopes)
            by_target = np.einsum("kc,kce->ce", rates, slopes - means[:, None])
        yield from _through(self.margin, by_target)


def with_remainder(margin: Margin, population: float, size: Margin | None) -> Margin:
    """The margin whose free cells share what the others leave of the population, which `size` counts."""
    free, source, loadings = margin.free, margin.source, margin.loadings
    shares = free / free.sum()
    totals = margin.middles + shares * max(population - margin.middles.sum(), 0)
    moves = 0 if loadings is None else -loadings.sum(axis=0)
    if size is not None and size.loadings is not None:
        if source not in (None, size.source):
            return margin
        source, moves = size.source, moves + size.loadings.sum(axis=0)
    if source is not None:
        rest = sparse.csr_array(np.outer(shares, moves))
        loadings = rest if loadings is None else loadings + rest
    return replace(margin, low=totals, high=totals, source=source, loadings=loadings)


def _change(margin: Margin | None, weights: Weights | None) -> PerRow:
    if weights is None or margin is None or margin.source is None:
        return 0.0
    assert margin.loadings is not None
    return np.asarray(margin.loadings @ (margin.source.totals_at(weights) - margin.source.totals))


def _through(margin: Margin, slopes: Floats) -> Iterator[tuple[Source, Floats]]:
    if margin.source is not None and margin.loadings is not None:
        yield margin.source, margin.loadings.T @ slopes
