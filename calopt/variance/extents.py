"""The rows that an estimate is about, and what they can tell of its variance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from calopt.convex.arrays import Floats, Ints, Mask, PerRow, Table, each_row, sum_by
from calopt.variance.sampling import Supplied
from calopt.variance.steps import Draw, Step, draw_of

ONE_UNIT = (
    "A blank se marks an estimate that rests on one sampled unit, which cannot show its variance. "
    "Merge that domain or level with another."
)


@dataclass(frozen=True, eq=False)
class Extent:
    """The rows behind the estimates for one variable.

    Attributes:
        step: That whose rows they are.
        codes: The domain of each row.
        present: The indicator of the rows that count.
        estimates: Domains × estimates: above zero where an estimate rests on a domain.
        denominator: What each row adds to that of ratios; None for totals.
    """

    step: Step
    codes: Ints
    present: Floats
    estimates: Table
    denominator: Floats | None

    @property
    def centred(self) -> bool:
        """Whether the estimates are ratios, whose influence values sum to zero in the domain."""
        return self.denominator is not None

    def touches(self, chosen: slice | Ints) -> bool:
        """Whether any of these estimates rests on it."""
        return bool(self._used[chosen].any())

    @cached_property
    def _used(self) -> Mask:
        return np.asarray(np.diff(sparse.csc_array(self.estimates).indptr) > 0)


def on_draw(extents: Sequence[Extent], draw: Draw) -> Table | None:
    """The draw's rows × estimates: above zero where a row is in the domain of an estimate."""
    parts = []
    for x in (extent for extent in extents if draw_of(extent.step) is draw):
        places, shape = (x.step.positions(), x.codes), (len(draw.weights), x.estimates.shape[0])
        parts.append(sparse.csr_array((x.present, places), shape=shape) @ x.estimates)
    return sum(parts[1:], parts[0]) if parts else None


def within_one_unit(step: Step, codes: Ints, count: int, rows: Ints) -> Mask:
    """For each code, whether those of the rows that have it lie in one unit that was left to chance."""
    if not len(rows):
        return np.zeros(count, dtype=bool)
    sampling, keys, codes = draw_of(step).sampling, step.unit_keys(), codes[rows]
    example = np.full(count, -1)
    example[codes] = rows
    alone = example >= 0
    apart = np.flatnonzero(keys[rows] != keys[example[codes]])
    if isinstance(sampling, Supplied):  # its units show in the replicates; a few rows settle most
        positions = step.positions()
        for part in (apart[:: len(apart) // (5 * count) + 1], apart):
            part = part[alone[codes[part]]]
            same = sampling.together(positions[rows[part]], positions[example[codes[part]]])
            alone[codes[part[~same]]] = False
    else:
        alone[codes[apart]] = False
    if alone.any():
        alone[codes[each_row(step.unseen(), len(step.weights))[rows] >= 1]] = False
    return np.asarray(alone)


def resting_on_one_unit(step: Step, rows: Ints, x: Floats, readout: Floats) -> Mask:
    """The estimates readout·θ of a regression on x that some sampled unit alone determines.

    Such a unit has a leverage of 1, so its residuals cannot show its error. With orthonormal columns Q,
    the eigenvectors of Q′Q over its rows with the eigenvalue 1 are the directions that it decides.
    """
    q, r = np.linalg.qr(x * (step.weights[rows] != 0)[:, None])
    readout = readout @ np.linalg.pinv(r)
    keys, codes = np.unique(step.unit_keys()[rows], return_inverse=True)
    chosen = each_row(step.unseen(), len(step.weights))[rows] < 1
    resting = np.zeros(len(readout), dtype=bool)
    for unit in np.flatnonzero(sum_by(codes, (q * q).sum(axis=1) * chosen, len(keys)) > 1 - 1e-9):
        leverages, axes = np.linalg.eigh(q[codes == unit].T @ q[codes == unit])
        along = np.hypot.reduce(readout @ axes * (leverages > 1 - 1e-9), axis=1)
        resting |= along > 1e-6 * np.hypot.reduce(readout, axis=1)
    return resting


def population_per_weight(step: Step, shares: PerRow) -> float:
    """The units of the population that a weight of 1 stands for; infinite if that is not known.

    Weights that average less than 2 may well have been scaled to the sample. Then only a finite
    population correction in the design tells the size of the population.
    """
    return _population_per_weight(step, step.weights / step.scale, shares) / step.scale


def _population_per_weight(step: Step, w: Floats, shares: PerRow) -> float:
    rows = each_row(shares, len(w)) * (w != 0)
    if w.sum() >= 2 * rows.sum():
        return 1.0
    chances = each_row(step.unseen(), len(w))[rows != 0]
    if not (chances.all() and w.sum() > 0):
        return np.inf
    ratio = float(rows[rows != 0] @ (1 / chances) / w.sum())
    return 1.0 if abs(ratio - 1) < 0.1 and w.sum() > 1.1 * rows.sum() else ratio
