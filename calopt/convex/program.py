"""The calibration program, which every weighting method fills in and every backend solves."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calopt.convex.arrays import Floats, Mask, PerRow, divide, each_row, for_rows
from calopt.convex.entropy import Entropy
from calopt.convex.matrix.constraint_matrix import ConstraintMatrix


@dataclass(frozen=True, eq=False)
class Program:
    """Find weights w = a·r that solve

        minimise    Σ_i a_i v_i [G(r_i) − o_i r_i]  +  Σ_j (X′w − t)_j² / (2 s_j)
        subject to  lower ≤ r ≤ upper,  and  low_j ≤ (X′w)_j ≤ high_j  wherever s_j = 0.

    The second sum runs over the targets with s_j > 0, for which low_j = high_j = t_j. With
    multipliers λ, the solution is r_i = clip(g⁻¹(o_i + x_i′λ / v_i), lower_i, upper_i).

    Attributes:
        entropy: G.
        matrix: X, rows × targets.
        base: a ≥ 0, for each row.
        offset: o, one number or one for each row, as are the next three.
        scale: v > 0.
        lower: The least r, within the domain of G.
        upper: The greatest r, within the domain of G.
        low: The least total, for each target.
        high: The greatest total; equal to `low` for an exact target.
        softness: s, for each target.
        sizes: What the error of each target is measured against; positive.
    """

    entropy: Entropy
    matrix: ConstraintMatrix
    base: Floats
    offset: PerRow
    scale: PerRow
    lower: PerRow
    upper: PerRow
    low: Floats
    high: Floats
    softness: Floats
    sizes: Floats

    @cached_property
    def exact(self) -> Mask:
        """The targets that must be met at one value."""
        return np.asarray((self.low == self.high) & (self.softness == 0))

    def _take(self, rows: slice) -> Program:
        """The same targets on some of the rows, which share their memory with these."""
        return replace(
            self,
            entropy=self.entropy._for_rows(rows),
            matrix=self.matrix.take(rows),
            base=self.base[rows],
            offset=for_rows(self.offset, rows),
            scale=for_rows(self.scale, rows),
            lower=for_rows(self.lower, rows),
            upper=for_rows(self.upper, rows),
        )

    def _arguments(self, multipliers: Floats) -> Floats:
        """u = o + Xλ/v for each row."""
        u = self.matrix.dot(multipliers)
        if isinstance(self.scale, np.ndarray) or self.scale != 1:
            u /= self.scale
        if isinstance(self.offset, np.ndarray) or self.offset != 0:
            u += self.offset
        return u

    def _ratios(self, u: Floats) -> Floats:
        """r = clip(g⁻¹(u)); infinite where u is out of range and no bound holds r back."""
        with np.errstate(all="ignore"):
            r = self.entropy._link(u)
        return np.clip(r, self.lower, self.upper) if self._is_bounded else r

    def weights(self, multipliers: Floats) -> Floats:
        """The weights that the multipliers imply."""
        return self.base * self._live(self._ratios(self._arguments(multipliers)))

    def _evaluate(self, multipliers: Floats) -> tuple[Floats, Floats]:
        """r and X′w at the multipliers; the totals are not finite if a weight is not."""
        with np.errstate(all="ignore"):
            r = self._ratios(self._arguments(multipliers))
            totals = self.matrix.totals(self.base * r)
            if not np.isfinite(totals).all() and not self.base.all():
                r = self._live(r)
                totals = self.matrix.totals(self.base * r)
        return r, totals

    def _live(self, r: Floats) -> Floats:
        """r, made finite in the rows of base zero, which take no part in the program."""
        return r if self.base.all() else np.where(self.base != 0, r, self._start())

    def _start(self) -> Floats:
        """r at λ = 0: one number in an array, or one for each row."""
        return self._ratios(np.atleast_1d(self.offset))

    def _centre(self) -> Floats:
        """The same if no bound held it back, or 1 if it would then be infinite."""
        with np.errstate(all="ignore"):
            r = self.entropy._link(np.atleast_1d(self.offset))
        return np.where(np.isfinite(r), r, 1)

    def _flexibility(self, r: Floats, at_bounds: bool = False) -> Floats:
        """h = a / (v g′(r)), the derivative of each weight with respect to x′λ.

        It is zero for a row at a bound or, with `at_bounds`, only for a row that cannot move.
        """
        with np.errstate(all="ignore"):
            h = self.base / self.entropy.curvature(r)
            if isinstance(self.scale, np.ndarray) or self.scale != 1:
                h /= self.scale
            if self._is_bounded or self.entropy._reaches_an_end:
                moves = np.less(self.lower, self.upper)
                h *= moves if at_bounds else (r > self.lower) & (r < self.upper)
        if not math.isfinite(h.sum()):
            h[~np.isfinite(h)] = 0
        return h

    @cached_property
    def _is_bounded(self) -> bool:
        low, high = self.entropy.domain
        return bool(np.any(self.lower != low) or np.any(self.upper != high))

    def weight_bounds(self) -> tuple[Floats, Floats]:
        """The least and the greatest weight of each row."""
        live = self.base > 0
        lower, upper = (np.where(live, each_row(r, len(live)), 0) for r in (self.lower, self.upper))
        return self.base * lower, self.base * upper

    def errors(self, totals: Floats, multipliers: Floats) -> Floats:
        """How far each total is from what its target allows, as a share of the target's size.

        A soft target allows t − sλ, where its pull and the entropy's are in balance.
        """
        soft = self.softness > 0
        reached = totals + self.softness * np.where(soft, multipliers, 0)
        errors = np.abs(reached - np.clip(reached, self.low, self.high)) / self.sizes
        return np.where(np.isfinite(errors), errors, math.inf)

    def _duality_gap(self, solution: Solution, totals: Floats) -> float:
        """The objective at the weights less the dual at the multipliers, over Σ|w|v·g′(r)|r|.

        It is zero at the optimum. The divisor makes it about half the mean squared relative
        error of the weights, whatever the entropy and the size of the population.
        """
        multipliers = np.where(np.isfinite(solution.multipliers), solution.multipliers, 0)
        aimed = np.where(multipliers > 0, self.low, np.where(multipliers < 0, self.high, totals))
        miss = totals - aimed
        pull = (miss + self.softness * multipliers) ** 2
        gap = np.where(self.softness > 0, divide(pull, 2 * self.softness), multipliers * miss).sum()
        r = self._live(divide(solution.weights, self.base))
        r = np.clip(r, self.lower, self.upper)
        if not solution.stationary:
            u = self._arguments(multipliers)
            best = self._live(self._ratios(u))
            with np.errstate(all="ignore"):
                excess = self.entropy.value(r) - self.entropy.value(best) - u * (r - best)
                gap += np.sum(self.base * self.scale * excess, where=r != best)
        stiffness = divide(solution.weights**2, self._flexibility(r, at_bounds=True)).sum()
        return abs(float(gap)) / (float(stiffness) or 1.0)


@dataclass(frozen=True, eq=False)
class Solution:
    """What a backend found. It is checked before anything is made of it.

    Attributes:
        weights: w, for each row of the program.
        multipliers: λ, for each target: the rate at which the objective rises with the target.
        iterations: The solver's count of its iterations.
        status: Why the solver stopped, in its own words; quoted if the check fails.
        stationary: Whether the weights were computed from the multipliers.
        history: The largest error of a target after each iteration, if known.
        certificate: Multipliers that may prove that no solution exists; they are checked too.
    """

    weights: Floats
    multipliers: Floats
    iterations: int = 0
    status: str = ""
    stationary: bool = False
    history: tuple[float, ...] = ()
    certificate: Floats | None = None
