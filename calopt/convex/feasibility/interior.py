"""An interior-point path through a region, on the three products of the constraint matrix."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from calopt.convex.arrays import Floats, PerRow, divide, sum_by
from calopt.convex.feasibility.region import MARGIN, Region
from calopt.convex.matrix import Refactoring
from calopt.convex.program import Program, made_finite, priced

# A pull towards the last iterate, which gives variables without a bound some curvature.
_PROXIMAL = 1e-10


class Path:
    """Mehrotra's predictor-corrector method for min c′x with A x = b and bounds on x.

    x holds each weight over its usual size, then for each target a slack within its interval and
    its misses upwards and downwards. Row j of A is divided by the size of target j. Each variable
    has a mass, its share of the constraints, by which the central path is weighted.
    """

    # The complementarity aimed at is at least this share of the present one.
    least_fall = 1e-6

    # With this, the variables of the targets have about as much mass as the rows, which saves steps.
    pace = 0.1

    # The second-order term is weighted by this power of the step that could be taken.
    caution = 1.0

    def __init__(self, region: Region, costs: Floats) -> None:
        self.region, self.iterations = region, 0
        self.rows, width = region.matrix.shape
        self.unit = np.where(region.typical > 0, region.typical, 1)
        exact = region.low == region.high
        costs, slack = np.broadcast_to(costs, (2, width)), np.flatnonzero(~exact)
        below, above = (
            np.flatnonzero(np.isfinite(cost) & np.isfinite(end))
            for cost, end in zip(costs, (region.low, region.high), strict=True)
        )
        self.places = np.concatenate([slack, below, above])
        self.signs = np.repeat([-1.0, 1.0, -1.0], [len(slack), len(below), len(above)])
        self.factorise = Refactoring()
        self.b = np.where(exact, region.low, 0) / region.sizes
        none, sizes = np.zeros(len(below) + len(above)), region.sizes[slack]
        lower = np.concatenate([region.lower / self.unit, region.low[slack] / sizes, none])
        upper = np.concatenate(
            [region.upper / self.unit, region.high[slack] / sizes, none + math.inf]
        )
        self.c = np.concatenate(
            [np.zeros(self.rows + len(slack)), costs[0, below], costs[1, above]]
        )
        shares = self.unit * (math.sqrt(width) / self.unit.sum())
        self.mass = np.concatenate(
            [shares, np.full(len(self.places), shares.mean() * (1 + self.pace * self.rows / width))]
        )
        self.moves = lower < upper

        inset = np.minimum((upper - lower) * 0.3, 0.5)
        self.x = np.clip(np.ones(len(lower)), lower + inset, upper - inset)
        self.y: Floats = np.zeros(width)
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

    def _objective(self) -> tuple[Floats, PerRow]:
        """The gradient of the objective at x, and the diagonal of its Hessian."""
        return self.c, 0.0

    def _measure(self) -> None:
        reached, self.totals = self._apply(self.x)
        self.primal = self.b - reached
        gradient, self.curvature = self._objective()
        self.reduced = gradient - self._transposed(self.y)
        dual = self.reduced - sum(side.sign * side.dual for side in self.sides)
        self.primal_error = float(np.abs(self.primal).max())
        self.dual_error = float(np.abs(dual) @ self.moves)

    def complementarity(self) -> float:
        return float(sum(side.distance @ side.dual for side in self.sides))

    def step(self) -> bool:
        """Take one step, unless the numbers have broken down."""
        if not all(side.distance.all() for side in self.sides):
            return False
        self.iterations += 1
        ratios = [side.dual / side.distance for side in self.sides]
        d = self.moves / (sum(ratios) + self.curvature + _PROXIMAL * self.mass)
        sizes = self.region.sizes
        extra = sum_by(self.places, d[self.rows :], len(sizes)) * sizes**2
        gram = self.region.matrix.gram(d[: self.rows] * self.unit**2)
        solve = self.factorise(gram, extra)

        def direction(pulls: list[Floats], refine: bool) -> tuple[Floats, Floats, list[Floats]]:
            dx = -self.reduced
            for side, pull in zip(self.sides, pulls, strict=True):
                dx = dx + side.sign * pull
            dx, dy = d * dx, np.zeros(len(sizes))
            for _ in range(1 + refine):
                more = sizes * solve(sizes * (self.primal - self._apply(dx)[0]))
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
            fall = min(max((float(then) / now) ** 3, self.least_fall), 1)
            mu = fall * now / sum(float(s.mass.sum()) for s in self.sides)
        # In full, the second-order term throws weights without an upper bound far out after a short step.
        second = (primal * dual) ** self.caution
        pulls = [
            (mu * side.mass - second * side.sign * dx * change) / side.distance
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


class EntropyPath(Path):
    """The path to the solution of a program.

    It is slower than Newton's method on the dual, but is not thrown when nearly every weight lies
    on a bound, or when thousands of targets must each be found to be met or missed.
    """

    def __init__(self, program: Program, careful: bool) -> None:
        """A `careful` path takes shorter steps, and more of them."""
        self.careful = careful
        self.certificate: Floats | None = None
        if careful:
            self.least_fall, self.pace = 0.1, 0.0
        else:
            self.caution = 0.5
        self.program, self.hard = program, (region := Region.of(program))
        self.norm, costs = 1.0, np.full(len(program.low), math.inf)
        if program.prices is not None:
            paid, costs = (
                priced(program) & program.prices.all(axis=0),
                program.prices * program.sizes,
            )
            low, high = (
                np.where(paid, program.low, region.low),
                np.where(paid, program.high, region.high),
            )
            region = replace(region, low=low, high=high)
        super().__init__(region, costs)
        self.norm = float((self.curvature * self.x**2)[: self.rows].sum()) / math.sqrt(len(self.y))
        # A path that starts with smaller duals than it must end with jams against the bounds.
        slopes = self._objective()[0] - self.c / self.norm
        pull = (1e3 if careful else 1e2) * (1 + float(np.abs(slopes[self.rows :]).max(initial=0)))
        for side in self.sides:
            side.dual = side.dual * pull + self.c / self.norm * (side.sign > 0)
        self._measure()

    def _objective(self) -> tuple[Floats, PerRow]:
        program, n = self.program, self.rows
        r = made_finite(program, divide(self.x[:n] * self.unit, program.base))
        with np.errstate(all="ignore"):
            slope = program.scale * (program.entropy.derivative(r) - program.offset) * self.unit
            bend = program.scale * program.entropy.curvature(r) * self.unit**2 / program.base
        usable = self.moves[:n] & np.isfinite(slope) & np.isfinite(bend)
        sizes = program.sizes[self.places]
        stiffness = divide(sizes**2, program.softness[self.places])
        aims = np.where(stiffness > 0, program.low[self.places] / sizes, 0)
        gradient = np.concatenate([np.where(usable, slope, 0), stiffness * (self.x[n:] - aims)])
        return (gradient + self.c) / self.norm, np.concatenate(
            [np.where(usable, bend, 0), stiffness]
        ) / self.norm

    def _lengths(self, dx: Floats, dz: list[Floats], share: float) -> tuple[float, float]:
        if not self.careful:
            return super()._lengths(dx, dz, share)
        # The objective is only modelled by a quadratic, so no weight may move far in one step.
        far = float(np.max(np.abs(dx) / (np.abs(self.x) + 1)))
        length = min(
            *super()._lengths(dx, dz, min(share, 0.9) if share < 1 else 1), 1 / max(far, 1)
        )
        return length, length

    def follow(self, max_iter: int) -> tuple[Floats, Floats]:
        """The weights and multipliers at the end of the path, or where it finds a `certificate`."""
        best, best_score, idle = (self.x, self.y), math.inf, 0
        goal, free = 1e-12 if self.careful else 1e-10, self.hard.free
        with np.errstate(all="ignore"):
            while self.iterations < max_iter and best_score > goal and idle < 5 and self.step():
                if self.iterations % 5 == 0 and self.primal_error > MARGIN:
                    y = self.hard.levelled(np.where(free, 0, self.y / self.program.sizes))
                    if self.hard.gap(y) > MARGIN:
                        self.certificate = y
                        break
                pull = 1 + float(np.abs(self.y).sum())
                # High prices make the multipliers large, beside which the distance would not count.
                scale = min(pull, 1e3) if self.careful and self.program.prices is not None else pull
                score = max(
                    self.complementarity() / scale, self.primal_error, self.dual_error / pull
                )
                idle = idle + 1 if best_score < 1e-7 and score > 0.9 * best_score else 0
                if score < best_score:
                    best, best_score = (self.x, self.y), score
        return best[0][: self.rows] * self.unit, best[1] * self.norm / self.program.sizes
