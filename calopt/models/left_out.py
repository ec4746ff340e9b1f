"""The root of some equations when each sampled unit in turn is left out of them.

With s the unit's influence on the equations and I_c that on the information I, each less the mean of
its stratum, one step of Newton's method moves the root by (I − I_c·m/(m − 1))⁻¹ s. The sandwich has
I⁻¹s. Two functions here give, for each unit, what must be added to s to make up the difference.
"""

from __future__ import annotations

import numpy as np

from calopt.convex.arrays import Floats, Ints, divide, sum_by
from calopt.convex.matrix import ConstraintMatrix, Stored
from calopt.tables.columns import members
from calopt.variance import Influence, Step, draw_of
from calopt.variance.leverage import MOST_GROWTH, Leverage, deflation, disturbance


def by_whole_information(step: Step, moves: Floats, information: Floats, slopes: Floats) -> Floats:
    """`slopes` is −∂U/∂θ′ in each row of the step. Its influence comes back through the weighting."""
    draw, count = draw_of(step), len(information)
    entries = disturbance({step: Influence(written=slopes.reshape(len(slopes), -1))}, draw)
    own = draw.chance.deviations(entries) * draw.chance.growth[:, None]
    shares = own.reshape(-1, count, count) @ np.linalg.inv(information)
    most = 1 - 1 / MOST_GROWTH
    high = np.flatnonzero(np.einsum("cij,cij->c", shares, shares) > most**2)
    values = np.linalg.eigvals(shares[high])
    singular = np.where(np.abs(1 - values) < 1 - most, values.real, most).max(axis=1, initial=most)
    shares[high] *= (most / singular)[:, None, None]
    return np.asarray(np.linalg.solve(np.eye(count) - shares, moves[:, :, None])[:, :, 0] - moves)


def by_own_rows(step: Step, moves: Floats, x: Floats, h: Floats) -> Floats:
    """For I = Σ h x x′ on the first parameters, in memory that is linear in their number.

    I_c is here the unit's own sum, as if the other weights stayed. If a calibration fixes totals of x,
    that counts some leverage twice, which matters only in small samples.
    """
    units, width, positions = draw_of(step).chance, x.shape[1], step.positions()
    inverse, matrix = np.linalg.inv((x.T * h) @ x), ConstraintMatrix.of([Stored(x)])
    own: Ints = units.of_rows(positions)
    start = np.einsum("ij,ij->i", x, (moves[:, :width] @ inverse)[own])
    pulls = Leverage(matrix, matrix, h, inverse.__matmul__).grown(start, own) * h
    out = np.zeros(moves.shape)
    out[:, :width] = Influence(written=x).scaled(pulls).sum_by(own, len(units)).array()
    steps, count = (moves + out)[:, :width] @ inverse, int(units.strata.max()) + 1
    shares = h * units.shares[own]
    strata = zip(members(units.strata[own], count), members(units.strata, count), strict=True)
    for rows, chosen in (pair for pair in strata if len(pair[0])):
        out[chosen, :width] -= steps[chosen] @ ((x[rows].T * shares[rows]) @ x[rows])
    return out


def in_rows(step: Step, moves: Floats, changes: Floats, information: Floats) -> Floats:
    """Those changes after their `deflation`, dealt out to each unit's drawn rows by their weights."""
    draw, count = draw_of(step), len(information)
    steps = np.linalg.solve(information, moves.T).T
    sizes = sum_by(step.positions(), np.abs(step.weights), len(draw.weights))
    units = draw.chance.of_rows(np.arange(len(sizes)))
    totals = sum_by(units, sizes, len(moves))
    grown, own = (np.einsum("ij,ij->i", steps, x) * (totals > 0) for x in (changes, moves))
    shrinking = deflation(grown, own, count, int(np.count_nonzero(sizes)))
    changes = shrinking * (moves + changes) - moves
    sizes = np.where(totals[units] > 0, sizes, draw.weights)
    return np.asarray(
        changes[units] * divide(sizes, sum_by(units, sizes, len(moves))[units])[:, None]
    )
