"""The variance of samples that are balanced on some variables, or spread over them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from calopt.convex.arrays import Floats, Ints, Table, divide, sum_by
from calopt.convex.matrix import ConstraintMatrix, Factor, Stored
from calopt.tables.columns import members
from calopt.variance.influence import Influence, Term

# A stratum has a regression of its own if it has so many units for each coefficient.
_UNITS_EACH = 3

_SINGULAR = 1e-10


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
        sizes, sums = (sum_by(strata, x, strata_count) for x in (np.sign(weights), weights))
        means = np.column_stack(
            [divide(sum_by(strata, weights * x, strata_count), sums) for x in values.T]
        )
        centred = (values - means[strata]) * (weights > 0)[:, None]
        centred[np.abs(centred) <= 1e-9 * np.abs(values)] = (
            0  # as of the size that π is in proportion to
        )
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

    def split(self, totals: Influence) -> tuple[Influence, Floats]:
        """The residuals of the units' totals, inflated; and the covariance that the misses add."""
        slopes = self.factor.solve(totals.cross(self.matrix, self.weights))
        landing = self.misses @ slopes
        return totals.plus(Term(self.matrix, -slopes)).scaled(np.sqrt(self.inflation)), np.outer(
            landing, landing
        )


def neighbour_form(points: Floats, strata: Ints, weights: Floats) -> Table:
    """Ω for half the squared difference of each unit from its nearest in the stratum, times 1 − π.

    That is the estimator of Grafström and Schelin (2014), with a finite population correction.
    """
    from scipy.spatial import KDTree

    units: list[Ints] = [np.zeros(0, dtype=np.intp)]
    others = units.copy()
    for own in members(strata, int(strata.max()) + 1):
        if len(own := own[weights[own] > 0]) > 1:
            units.append(own)
            others.append(own[nearest(KDTree(points[own]))])
    first, second = np.concatenate(units), np.concatenate(others)
    pairs, roots = np.tile(np.arange(len(first)), 2), np.sqrt(weights[first] / 2)
    steps = sparse.csr_array(
        (np.append(roots, -roots), (pairs, np.append(first, second))), (len(first), len(strata))
    )
    return sparse.csr_array(steps.T @ steps)


def nearest(tree: Any) -> Ints:
    """For each point of a k-d tree, the nearest other. Equal points follow one another in a ring."""
    found = tree.query(tree.data[tree.indices], 2)[1][
        np.argsort(tree.indices)
    ]  # in the tree's order, for the cache
    found = np.where(found[:, 0] == np.arange(len(found)), found[:, 1], found[:, 0])
    tied = np.flatnonzero((tree.data == tree.data[found]).all(axis=1))
    if len(tied):
        codes = np.unique(tree.data[tied], axis=0, return_inverse=True)[1].ravel()
        tied, codes = tied[np.argsort(codes, kind="stable")], np.sort(codes)
        last = np.append(codes[1:] != codes[:-1], True)
        found[tied] = tied[
            np.where(last, np.searchsorted(codes, codes), np.arange(1, len(tied) + 1))
        ]
    return np.asarray(found)
