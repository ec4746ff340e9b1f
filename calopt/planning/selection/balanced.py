"""Samples that are balanced on some variables, or spread over them."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from calopt.convex.arrays import Floats, Ints
from calopt.convex.cube import DECIDED, cube, fly_in_groups
from calopt.convex.matrix import Coded
from calopt.variance.balance import about_means, nearest


def by_cube(pi: Floats, values: Floats, strata: Ints, rng: np.random.Generator) -> Floats:
    """0 or 1 for each unit, with Σπ of them in each stratum and Σ values/π close to the totals.

    Each stratum is balanced as far as it goes. What they leave is pooled, so that the misses of the
    strata make up for one another (Chauvet, 2009). The last variables give way first.
    """
    count, open_ = int(strata.max()) + 1, np.flatnonzero((pi > 0) & (pi < 1))
    chances, strata, variances = pi[open_], strata[open_], (pi * (1 - pi))[open_]
    columns = np.ones((len(open_), values.shape[1] + 1))
    for k, centred in enumerate(
        about_means(values[open_] / chances[:, None], strata, variances).T, 1
    ):
        # Centred, and over its error without balance, a miss means the same in each column.
        columns[:, k] = centred / (np.sqrt(variances @ centred**2) or 1)
    columns = columns[:, np.append(True, columns[:, 1:].any(axis=0))]
    columns[:, 0] = np.abs(columns[:, 1:]).mean() if columns[:, 1:].size else 1
    fly_in_groups(chances, columns, strata, rng)
    left, out = np.flatnonzero(chances % 1), pi.copy()
    if len(left):
        table = sparse.hstack(
            [Coded(strata[left], count).to_sparse(), sparse.csr_array(columns[left, 1:])]
        )
        ranks = np.append(np.zeros(count, dtype=np.intp), np.arange(1, columns.shape[1]))
        chances[left] = cube(chances[left], table, ranks, rng, slack=1e-6, closest=True)
    out[open_] = chances
    return out


def by_pivots(pi: Floats, points: Floats, strata: Ints, rng: np.random.Generator) -> Floats:
    """0 or 1 for each unit, by the local pivotal method (Grafström, Lundström and Schelin, 2012).

    Two units that are each other's nearest contest their joint chance, until one of them is decided. All
    such pairs do so at once, which decides about a third of the units in a round.
    """
    pi = pi.copy()
    points = points + 1e-9 * rng.standard_normal(points.shape)  # which breaks ties at random
    units = np.flatnonzero((pi > 0) & (pi < 1))
    while len(
        units := units[np.bincount(strata[units])[strata[units]] > 1] if len(units) else units
    ):
        other, own = nearest(points[units], strata[units], 1)[:, 0], np.arange(len(units))
        paired = (other[other] == own) & (own < other)
        if paired.mean() < 0.05:  # as along a chain of growing gaps: any pairs that share no unit
            turn = rng.permutation(len(units))
            first = turn.copy()
            np.minimum.at(first, other, turn)
            paired = (first == turn) & (first[other] == turn)
        i, j = units[paired], units[other[paired]]
        both = pi[i] + pi[j]
        more, less = np.minimum(both, 1), np.maximum(both - 1, 0)
        wins = rng.random(len(i)) * (more - less) < pi[i] - less
        pi[i], pi[j] = np.where(wins, more, less), np.where(wins, less, more)
        units = units[np.minimum(pi[units], 1 - pi[units]) > DECIDED]
    return pi.round()
