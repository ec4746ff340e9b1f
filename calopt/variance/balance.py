"""The variance of samples that are balanced on some variables, or spread over them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from calopt.convex.arrays import Floats, Ints, Table, diagonal_table, divide, sum_by
from calopt.convex.matrix import ConstraintMatrix, Factor, Stored
from calopt.variance.influence import Influence, Term

# A stratum has a regression of its own if it has so many units for each coefficient.
_UNITS_EACH = 3

_SINGULAR = 1e-10

# A unit is compared with at most so many that share a place.
_MOST_TIED = 200

# Any weights of the pairs give an estimator, so their scaling need not converge.
_NEIGHBOURS, _SCALINGS = 3, 100


def about_means(values: Floats, strata: Ints, weights: Floats) -> Floats:
    """Units × variables, less their strata's means. A constant, such as size/π, becomes exactly 0."""
    count = int(strata.max(initial=0)) + 1
    sums = sum_by(strata, weights, count)
    means = np.array([divide(sum_by(strata, weights * x, count), sums) for x in values.T])
    centred = values - means.reshape(-1, count).T[strata]
    return np.where(np.abs(centred) <= 1e-12 * np.abs(values), 0, centred)


@dataclass(frozen=True, eq=False)
class Balance:
    """Deville and Tillé (2005): only the residuals of a regression on the balanced variables vary.

    The regression has the weights 1 − π and an intercept in each stratum. Strata too small for slopes of
    their own share some. The last few units of a draw cannot keep the balance, and if their misses are
    known, the square of what those do to the fit is added.

    Attributes:
        matrix: Units × the variables over π in each block of strata, about their strata's means.
        weights: 1 − π.
        inflation: For each unit, what makes up for the freedom that the slopes of its block took.
        misses: For each column, the estimate less the total.
    """

    matrix: ConstraintMatrix
    weights: Floats
    factor: Factor
    inflation: Floats
    misses: Floats

    @classmethod
    def of(
        cls, values: Floats, strata: Ints, weights: Floats, misses: Floats | None = None
    ) -> Balance:
        """`values` are units × variables, over π; and `misses` are strata × variables."""
        (count, width), strata_count = values.shape, int(strata.max()) + 1
        sizes = sum_by(strata, np.sign(weights), strata_count)
        centred = about_means(values, strata, weights) * (weights > 0)[:, None]
        own = sizes >= _UNITS_EACH * (width + 1)
        blocks, total = np.cumsum(own) * own, int(own.sum()) + 1
        places = (blocks[strata, None] * width + np.arange(width)).ravel()
        table = sparse.csr_array(
            (centred.ravel(), places, np.arange(count + 1) * width), (count, total * width)
        )
        matrix = ConstraintMatrix.of([Stored(table)])
        gram, free = matrix.gram(weights), sum_by(blocks, (sizes - 1).clip(min=0), total)
        ranks = Factor(gram, _SINGULAR).kept.reshape(total, width).sum(axis=1)
        usable = free >= 2 * ranks  # or else the block counts as not balanced, which overstates
        inflation = np.where(usable & (free > 0), divide(free, free - ranks), 1)[blocks[strata]]
        missed = np.zeros((total, width))
        if misses is not None:
            np.add.at(missed, blocks[: len(misses)], misses[:strata_count])
        return cls(
            matrix,
            weights,
            Factor(gram, _SINGULAR, usable.repeat(width)),
            inflation,
            missed.ravel(),
        )

    @property
    def rank(self) -> int:
        """The number of slopes."""
        return int(self.factor.kept.sum())

    def slopes(self, totals: Influence) -> Floats:
        return self.factor.solve(totals.cross(self.matrix, self.weights))

    def split(self, totals: Influence) -> tuple[Influence, Floats]:
        """The residuals of the units' totals, inflated; and the covariance that the misses add."""
        slopes = self.slopes(totals)
        landing = self.misses @ slopes
        return totals.plus(Term(self.matrix, -slopes)).scaled(np.sqrt(self.inflation)), np.outer(
            landing, landing
        )


def neighbour_form(points: Floats, strata: Ints, weights: Floats) -> Table:
    """Ω for the squared differences between each unit and its nearest three in the stratum.

    As Stevens and Olsen (2003) have it, the pairs are weighted so that each unit counts in full, here
    1 − π times. Otherwise one at the edge, which is nobody's nearest, would count by half. Units that
    share a place are compared with one another, so that the rows' order does not count.
    """
    units = np.random.default_rng(0).permutation(np.flatnonzero(weights > 0))
    if not len(units):
        return sparse.csr_array((len(strata),) * 2)
    places, codes, counts = np.unique(
        np.column_stack([strata, points])[units], axis=0, return_inverse=True, return_counts=True
    )
    units, codes = units[np.argsort(codes.ravel(), kind="stable")], np.sort(codes.ravel())
    starts, own = np.cumsum(counts) - counts, np.arange(len(counts))[:, None]
    near = nearest(places[:, 1:], places[:, 0], min(_NEIGHBOURS, len(places) - 1))
    alone = (counts[:, None] <= _NEIGHBOURS) & (places[near, 0] == places[:, :1])
    unit, k = np.nonzero(np.column_stack([counts > 1, alone])[codes])
    other = np.hstack([own, near])[codes[unit], k]
    number = np.minimum(counts[other] - (k == 0), _MOST_TIED)
    pair = np.arange(len(unit)).repeat(number)
    # Round the other place from a start of its own; in its own place, from the next unit on.
    turn = (
        np.arange(len(pair)) - (np.cumsum(number) - number - unit + starts[codes[unit]] - 1)[pair]
    )
    second = starts[other[pair]] + turn % counts[other[pair]]
    links = sparse.csr_array(
        (1 / number[pair], (units[unit[pair]], units[second])), (len(strata),) * 2
    )
    links, scale = links + links.T, np.ones(len(strata))
    for _ in range(_SCALINGS):
        scale = np.sqrt(divide(scale * weights, links @ scale))
    links = diagonal_table(scale) @ links @ diagonal_table(scale)
    return sparse.csr_array(diagonal_table(links.sum(axis=1)) - links)


def nearest(points: Floats, strata: Floats | Ints, count: int) -> Ints:
    """Points × the nearest so many others, with those of their own stratum first."""
    from scipy.spatial import KDTree

    if np.ptp(strata):  # a further axis sets the strata far apart
        points = np.column_stack([points, strata * (2 * np.ptp(points, axis=0).sum() + 1)])
    tree, found = (
        KDTree(points, balanced_tree=False),
        np.empty((len(points), count + 1), dtype=np.intp),
    )
    # In the tree's order, for the cache.
    found[tree.indices] = tree.query(points[tree.indices], range(1, count + 2))[1]
    return np.where(found[:, 1:] == np.arange(len(points))[:, None], found[:, :1], found[:, 1:])
