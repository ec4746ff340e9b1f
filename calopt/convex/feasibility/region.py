"""The weights that bounds allow and the totals that targets allow, apart from any entropy."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from calopt.convex.arrays import Floats, Ints, Mask, divide, each_row, sum_by
from calopt.convex.entropy import excludes
from calopt.convex.matrix import ConstraintMatrix
from calopt.convex.program import Program, central_ratios, priced

# A proof must show a relative miss larger than this, the default tolerance.
MARGIN = 1e-9

# Rounding keeps x′y from being exactly zero in rows without a bound. A proof allows for it by
# covering all weights whose absolute sum is up to this many times the expected one.
_REACH = 1e5

# Under an entropy that excludes zero, a proof that some weights must average less than this share
# of their usual size counts as a proof that they must be zero.
_VANISHING = 1e-6


@dataclass(frozen=True, eq=False)
class Region:
    """lower ≤ w ≤ upper and low ≤ X′w ≤ high.

    Attributes:
        typical: The usual size of each weight; positive for a row that takes part.
        strict: The part of `typical` in rows whose weight must lie strictly above `lower`.
    """

    matrix: ConstraintMatrix
    lower: Floats
    upper: Floats
    low: Floats
    high: Floats
    sizes: Floats
    typical: Floats
    strict: Floats

    @classmethod
    def of(cls, program: Program) -> Region:
        """The program's hard constraints; a soft target, or one with a price, allows any total."""
        lower, upper = program.weight_bounds()
        soft = (program.softness > 0) | priced(program)
        start = program.base * np.abs(central_ratios(program))
        reached = program.matrix.absolute_totals(start, program.matrix.totals(start))
        growth = divide(program.sizes, reached)[reached > 0]
        typical = start * (np.median(growth) if len(growth) else 1)
        strict = np.zeros(len(lower))
        if excludes(program.entropy, floor := program.entropy.domain[0]):
            strict = typical * (each_row(program.lower, len(lower)) == floor)
        low, high = np.where(soft, -math.inf, program.low), np.where(soft, math.inf, program.high)
        return cls(program.matrix, lower, upper, low, high, program.sizes, typical, strict)

    @property
    def free(self) -> Mask:
        """The targets that allow any total."""
        return np.asarray(np.isinf(self.low) & np.isinf(self.high))

    def misses(self, totals: Floats) -> Floats:
        """How far each total is outside its target, relative to the target's size."""
        return (totals - np.clip(totals, self.low, self.high)) / self.sizes

    def gap(self, y: Floats) -> float:
        """The least y′t that the targets allow, less the greatest y′X′w that the bounds allow.

        If this is positive, no weights meet the targets (Farkas' lemma). It is relative to the
        sizes of the targets in y.
        """
        norm = float(np.abs(y) @ self.sizes)
        if not 0 < norm < math.inf:
            return -math.inf
        return self.asked(y / norm) - self.greatest(y / norm)

    def asked(self, y: Floats) -> float:
        """The least y′t that the targets allow."""
        return float(y @ np.where(y > 0, self.low, np.where(y < 0, self.high, 0)))

    def greatest(self, y: Floats) -> float:
        """The greatest y′X′w that the bounds allow. It adds up over sets of rows."""
        s = self.matrix.dot(y)
        extreme = np.where(s > 0, self.upper, self.lower)
        unbounded = np.isinf(extreme)
        leak = np.abs(s[unbounded]).max(initial=0) * _REACH * self.typical.sum()
        if unbounded.any():
            other = np.where(s > 0, self.lower, self.upper)[unbounded]
            extreme[unbounded] = np.where(np.isfinite(other), other, 0)
        return float(s @ extreme + leak)

    def excess(self, y: Floats) -> float:
        """The greatest x′y above zero in rows that are bounded below only."""
        uncapped = np.isinf(self.upper)
        if not uncapped.any() or np.isinf(self.lower).any():
            return 0.0
        return max(float(self.matrix.dot(y)[uncapped].max()), 0.0)

    def levelled(self, y: Floats, excess: float | None = None) -> Floats:
        """y, lowered along a margin until it has no `excess`."""
        margins = [m for m in self.matrix.margins if (self.low[m] == self.high[m]).all()]
        if margins:
            y = y.copy()
            y[min(margins, key=len)] -= self.excess(y) if excess is None else excess
        return y

    def refuted_by(self, y: Floats) -> bool:
        """Whether y proves that the region is empty."""
        gap = self.gap(y)
        if gap > MARGIN or not self.strict.any() or gap < -MARGIN:
            return gap > MARGIN
        # The targets are on the edge of what can be reached, where rows with x′y < 0 are at zero.
        squeezed = np.maximum(-self.matrix.dot(y), 0) @ self.strict / (np.abs(y) @ self.sizes)
        return bool(_VANISHING * squeezed > max(-gap, 1e-14))

    def lifted(self, share: float) -> Region:
        """The closed region in which strict rows keep a share of their usual weight."""
        lower = self.lower + share * np.minimum(self.strict, self.upper - self.lower)
        return replace(self, lower=lower, strict=np.zeros(len(lower)))

    def inset(self, share: float) -> Region:
        """The closed region whose weights keep a distance from every bound."""
        room = share * np.minimum(self.typical, (self.upper - self.lower) / 2)
        return replace(self, lower=self.lower + room, upper=self.upper - room, strict=0 * room)

    def only(self, columns: Ints) -> Region:
        """The region of some targets, with the rows that they cannot tell apart merged."""
        matrix = self.matrix.select(columns)
        low, high, sizes = (x[columns] for x in (self.low, self.high, self.sizes))
        part = replace(self, matrix=matrix, low=low, high=high, sizes=sizes)
        key = matrix.dot((2 + np.sin(1.0 + np.arange(len(columns)))) / part.sizes)
        sample = key[:: max(len(key) // 2000, 1)]
        if len(np.unique(sample)) == len(sample):
            return part
        _, first, groups = np.unique(key, return_index=True, return_inverse=True)
        lower, upper, typical, strict = (
            sum_by(groups, values, len(first))
            for values in (self.lower, self.upper, self.typical, self.strict)
        )
        return Region(matrix.take(first), lower, upper, low, high, sizes, typical, strict)
