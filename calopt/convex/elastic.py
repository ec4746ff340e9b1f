"""The least change to the targets that makes a region feasible, and the proof that it is least.

This linear program has a variable for each row, too many for a simplex code. An interior-point
method needs only the three products of the constraint matrix, some twenty times over.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calopt.convex.arrays import Floats, add_diagonal, sum_by
from calopt.convex.factor import Factor
from calopt.convex.region import MARGIN, Region

_MAX_ITER = 80

# A pull towards the last iterate, which gives variables without a bound some curvature.
_PROXIMAL = 1e-10


@dataclass(frozen=True, eq=False)
class Stretch:
    """The end of the search.

    Attributes:
        totals: X′w for weights within their bounds that come closest to the targets.
        certificate: The multipliers y; `Region.refuted_by` tells whether they are a proof.
        work: Rows times iterations.
    """

    totals: Floats
    certificate: Floats
    work: int


def stretch(
    region: Region, costs: Floats | None = None, enough: Callable[[Floats], bool] | None = None
) -> Stretch:
    """Minimise Σ_j costs_j · |miss of target j| / size_j over weights within their bounds.

    A target of infinite cost must be met. The search ends early if all targets are met, or if
    `enough` accepts the multipliers.
    """
    costs = np.ones(len(region.low)) if costs is None else costs
    path = _Path(region, costs)
    best, best_score, idle = (path.totals, path.y), math.inf, 0
    for _ in range(_MAX_ITER):
        misses = np.abs(region.misses(path.totals))
        value = float(misses @ np.where(np.isinf(costs), 0, costs))
        score = max(path.complementarity() / max(value, 1e-3), path.infeasibility)
        if misses.max() <= MARGIN / 100 or (enough and enough(path.y / region.sizes)):
            best = (path.totals, path.y)
            break
        idle = 0 if score < 0.9 * best_score else idle + 1
        if score < best_score or best_score > 1e-6:
            best, best_score = (path.totals, path.y), score
        if score < 1e-11 or (idle >= 3 and best_score < 1e-6) or not path.step():
            break
    return Stretch(best[0], best[1] / region.sizes, path.iterations * len(region.lower))


class _Path:
    """Mehrotra's predictor-corrector method for min c′x with A x = b and bounds on x.

    x holds each weight over its usual size, then for each target a slack within its interval and
    its misses upwards and downwards. Row j of A is divided by the size of target j. Each variable
    has a mass, its share of the constraints, by which the central path is weighted.
    """

    def __init__(self, region: Region, costs: Floats) -> None:
        self.region, self.iterations = region, 0
        self.rows, width = region.matrix.shape
        self.unit = np.where(region.typical > 0, region.typical, 1)
        exact = region.low == region.high
        slack, soft = np.flatnonzero(~exact), np.flatnonzero(np.isfinite(costs))
        self.places = np.concatenate([slack, soft, soft])
        self.signs = np.repeat([-1.0, 1.0, -1.0], [len(slack), len(soft), len(soft)])
        self.b = np.where(exact, region.low, 0) / region.sizes
        none, sizes = np.zeros(2 * len(soft)), region.sizes[slack]
        lower = np.concatenate([region.lower / self.unit, region.low[slack] / sizes, none])
        upper = np.concatenate(
            [region.upper / self.unit, region.high[slack] / sizes, none + math.inf]
        )
        self.c = np.concatenate([np.zeros(self.rows + len(slack)), costs[soft], costs[soft]])
        shares = self.unit * (math.sqrt(width) / self.unit.sum())
        self.mass = np.concatenate([shares, np.ones(len(self.places))])
        self.moves = lower < upper

        inset = np.minimum((upper - lower) * 0.3, 0.5)
        self.x = np.clip(np.ones(len(lower)), lower + inset, upper - inset)
        self.y = np.zeros(width)
        # For the lower side and then the upper: its sign, where it exists, the distance, the dual.
        self.sides = []
        for sign, bound in ((1.0, lower), (-1.0, upper)):
            exists = np.isfinite(bound) & self.moves
            if exists.any():
                distance = np.where(exists, sign * (self.x - bound), 1)
                mass = self.mass * exists
                self.sides.append(_Side(sign, mass, distance, mass / np.maximum(distance, 0.5)))
        self._measure()

    def _apply(self, x: Floats) -> tuple[Floats, Floats]:
        """A x, and the totals X′w within it."""
        totals = self.region.matrix.totals(x[: self.rows] * self.unit)
        extra = sum_by(self.places, self.signs * x[self.rows :], len(totals))
        return totals / self.region.sizes + extra, totals

    def _transposed(self, y: Floats) -> Floats:
        rows = self.region.matrix.dot(y / self.region.sizes) * self.unit
        return np.concatenate([rows, self.signs * y[self.places]])

    def _measure(self) -> None:
        reached, self.totals = self._apply(self.x)
        self.primal = self.b - reached
        self.reduced = self.c - self._transposed(self.y)
        dual = self.reduced - sum(side.sign * side.dual for side in self.sides)
        self.infeasibility = max(float(np.abs(self.primal).max()), float(np.abs(dual) @ self.moves))

    def complementarity(self) -> float:
        return float(sum(side.distance @ side.dual for side in self.sides))

    def step(self) -> bool:
        """Take one step, unless the numbers have broken down."""
        self.iterations += 1
        ratios = [side.dual / side.distance for side in self.sides]
        d = self.moves / (sum(ratios) + _PROXIMAL * self.mass)
        sizes = self.region.sizes
        extra = sum_by(self.places, d[self.rows :], len(sizes)) * sizes**2
        gram = self.region.matrix.gram(d[: self.rows] * self.unit**2)
        factor = Factor(add_diagonal(gram, extra + 1e-15 * gram.diagonal()), 1e-16)

        def direction(pulls: list[Floats], refine: bool) -> tuple[Floats, Floats, list[Floats]]:
            dx = -self.reduced
            for side, pull in zip(self.sides, pulls, strict=True):
                dx = dx + side.sign * pull
            dx, dy = d * dx, np.zeros(len(sizes))
            for _ in range(1 + refine):
                more = sizes * factor.solve(sizes * (self.primal - self._apply(dx)[0]))
                dx, dy = dx + d * self._transposed(more), dy + more
            parts = zip(self.sides, pulls, ratios, strict=True)
            return dx, dy, [pull - s.dual - s.sign * ratio * dx for s, pull, ratio in parts]

        dx, _, dz = direction([np.zeros(1)] * len(self.sides), refine=False)
        primal, dual = self._lengths(dx, dz, 1.0)
        now = self.complementarity()
        then = sum(
            (side.distance + primal * side.sign * dx) @ (side.dual + dual * change)
            for side, change in zip(self.sides, dz, strict=True)
        )
        mu = 0.0
        if now > 0:
            mu = (
                min(max(float(then) / now, 0.01), 1) ** 3
                * now
                / sum(float(s.mass.sum()) for s in self.sides)
            )
        pulls = [
            (mu * side.mass - primal * dual * side.sign * dx * change) / side.distance
            for side, change in zip(self.sides, dz, strict=True)
        ]
        dx, dy, dz = direction(pulls, refine=now < 1e-4)
        if not (np.isfinite(dy).all() and math.isfinite(dx.sum())):
            return False
        primal, dual = self._lengths(dx, dz, 0.99)
        self.x, self.y = self.x + primal * dx, self.y + dual * dy
        for side, change in zip(self.sides, dz, strict=True):
            side.distance += np.where(side.mass > 0, primal * side.sign * dx, 0)
            side.dual += dual * change
        self._measure()
        return True

    def _lengths(self, dx: Floats, dz: list[Floats], share: float) -> tuple[float, float]:
        """The primal and dual step lengths that go `share` of the way to the nearest bound."""
        primal = dual = share
        for side, change in zip(self.sides, dz, strict=True):
            primal = max(primal, float(np.max(dx / side.distance * side.toward)))
            dual = max(dual, -float(np.min(change / (side.dual + 1e-300))))
        return share / primal, share / dual


@dataclass
class _Side:
    """The lower (+1) or upper (−1) bounds. Where there is none, the mass and the dual are zero."""

    sign: float
    mass: Floats
    distance: Floats
    dual: Floats

    def __post_init__(self) -> None:
        self.toward = -self.sign * (self.mass > 0)
