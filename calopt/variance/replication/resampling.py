"""Replicate factors for the units of a first stage (book 10.3 and 10.4).

Each method gives factors f, replicates × units, and multipliers c such that Σ c (θ_r − θ)² estimates
the variance of a total as the stage's own formula does, with its finite population correction.
"""

from __future__ import annotations

import itertools
import math

import numpy as np
from scipy import linalg

from calopt.convex.arrays import Floats, Ints, marked, sum_by
from calopt.errors import InputError
from calopt.variance.sampling import Stage
from calopt.wording import some

Factors = tuple[Floats, Floats]


def _uncertain(stage: Stage) -> tuple[Ints, Ints, Floats]:
    """The units that vary, their strata, and the number of such units in each one's stratum."""
    units = np.flatnonzero((stage.factors > 0) & ~stage.lonely[stage.strata])
    return units, stage.strata[units], stage.sizes[stage.strata[units]]


def _with_correction(stage: Stage, units: Ints, changes: Floats) -> Floats:
    factors = np.ones((len(changes), len(stage.strata)))
    factors[:, units] = np.maximum(1 + np.sqrt(stage.factors[units]) * changes, 0)
    return factors


def jackknife(stage: Stage) -> Factors:
    """Delete one unit at a time, and raise the others of its stratum."""
    units, strata, n = _uncertain(stage)
    factors = np.ones((len(units), len(stage.strata)))
    if not stage.independent:
        factors[:, units] = np.where(strata[:, None] == strata, n / (n - 1), 1)
    factors[np.arange(len(units)), units] = 0
    return factors, stage.factors[units] * (1 if stage.independent else (n - 1) / n)


def grouped(stage: Stage, count: int, rng: np.random.Generator, keep: bool) -> Factors:
    """Deal the units of every stratum into groups; a replicate deletes one, or will `keep` only it.

    The change in each stratum is scaled to make the variance unbiased even if the stratum has
    fewer units than there are groups, or a number that they do not divide.
    """
    units, strata, n = _uncertain(stage)
    if len(units) < count or (keep and (stage.independent or n.min() < count)):
        each = "a fixed sample size, with that many units in every stratum"
        need = each if keep else "that many units"
        raise InputError(f"{count} groups need {need}. Lower `count`, or use the bootstrap.")
    group = np.empty(len(units), dtype=np.intp)
    group[np.lexsort((rng.random(len(units)), strata))] = np.arange(len(units)) % count
    member = (np.arange(count)[:, None] == group).astype(float)
    if stage.independent:
        # Deleting a group of a Poisson sample would shift every total, so half of it is doubled.
        return _with_correction(stage, units, member * rng.choice([-1, 1], len(units))), np.ones(
            count
        )
    held = np.array([sum_by(strata, row, stage.count) for row in member])[:, strata]
    changes = (
        (member - held / n) * np.sqrt(n / (held * (1 - held / n)).sum(axis=0)) * (1 if keep else -1)
    )
    # The multiplier that takes the lowest factor to zero and no further.
    root = -float(changes.min())
    return _with_correction(stage, units, changes / root), np.full(count, root**2)


def bootstrap(stage: Stage, count: int, rng: np.random.Generator) -> Factors:
    """Rao and Wu's rescaling: draw n − 1 of each stratum's n units with replacement."""
    units, strata, n = _uncertain(stage)
    if stage.independent:
        changes = rng.poisson(1, (count, len(units))).astype(float) - 1
    else:
        order = np.argsort(strata, kind="stable")
        starts = np.searchsorted(strata[order], strata[order])
        draws = np.flatnonzero(np.arange(len(units)) != starts)
        first, sizes = starts[draws], n[order][draws].astype(np.intp)
        times = [
            np.bincount(order[first + rng.integers(sizes)], minlength=len(units))
            for _ in range(count)
        ]
        changes = np.asarray(np.array(times) * (n / (n - 1)) - 1, dtype=float)
    return _with_correction(stage, units, changes), np.full(count, 1 / count)


def balanced(stage: Stage, count: int | None, fay: float) -> Factors:
    """Half-samples from the columns of a Hadamard matrix, with Fay's factor on the other half."""
    units, strata, n = _uncertain(stage)
    if stage.independent or (n != 2).any():
        odd = [stage.describe(int(h)) for h in np.unique(strata[n != 2])]
        unlike = some(odd, quoted=False) or "Poisson sampling"
        raise InputError(
            f"BRR needs two units in every stratum, unlike {unlike}. "
            'Pair them in `strata`, or use "jackknife" or "bootstrap".'
        )
    _, first, column = np.unique(strata, return_index=True, return_inverse=True)
    least = 1 << len(first).bit_length()
    count = least if count is None else count
    if count < least or count & (count - 1):
        raise InputError(f"For BRR, `count` must be a power of 2 and at least {least}.")
    side = np.where(marked(first, len(units)), 1.0, -1.0)
    changes = linalg.hadamard(count)[:, 1 + column] * side * (1 - fay)
    return _with_correction(stage, units, changes), np.full(count, 1 / (count * (1 - fay) ** 2))


def successive(stage: Stage, count: int, rng: np.random.Generator) -> Factors:
    """Fay and Train's replicates, for the variance n/(n − 1) · ½ Σ (z_k − z_{k−1})² in each stratum.

    The units follow each other as their first rows do. Each gap between two gets a column of a Hadamard
    matrix. Where the columns run out they serve again, with random signs, which keeps that expectation.
    """
    if stage.independent:
        raise InputError('Successive differences need a fixed sample size. Use "bootstrap".')
    if not 4 <= count <= 4096:
        raise InputError("For successive differences, give a `count` from 4 to 4,096, such as 80.")
    units, strata, n = _uncertain(stage)
    order = np.lexsort((np.unique(stage.row_units, return_index=True)[1][units], strata))
    gaps = np.flatnonzero(np.diff(strata[order]) == 0)
    before, after, numbers = order[gaps], order[gaps + 1], np.arange(len(gaps))
    signs = np.where(numbers < count - 1, 1, rng.choice([-1, 1], len(gaps)))
    columns = _hadamard(count)[:, 1 + numbers % (count - 1)] * signs
    changes = np.zeros((count, len(units)))
    changes[:, before] += columns
    changes[:, after] -= columns
    return _with_correction(stage, units, changes * np.sqrt(n / (n - 1) / 8)), np.full(
        count, 4 / count
    )


def _hadamard(order: int) -> Floats:
    """With ones in its first column: Paley's for a prime plus 1, doubled as often as needed."""
    if not _has_hadamard(order):
        larger = next(filter(_has_hadamard, itertools.count(order)))
        raise InputError(f"There are no {order} orthogonal replicates here. Give count={larger}.")
    if order == 1:
        return np.ones((1, 1))
    if not _is_paleys(order):
        half = _hadamard(order // 2)
        return np.block([[half, half], [half, -half]])
    prime, matrix = order - 1, np.ones((order, order))
    squares = marked(np.arange(1, prime) ** 2 % prime, prime)
    matrix[1:, 1:] = linalg.circulant(np.where(squares, 1.0, -1.0))
    return matrix


def _is_paleys(order: int) -> bool:
    return order % 4 == 0 and all((order - 1) % k for k in range(3, math.isqrt(order) + 1))


def _has_hadamard(order: int) -> bool:
    return order == 1 or _is_paleys(order) or (order % 2 == 0 and _has_hadamard(order // 2))
