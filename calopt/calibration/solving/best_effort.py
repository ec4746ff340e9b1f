"""The least change to targets that cannot hold, and programs whose solutions make no more than it."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

import numpy as np

from calopt.calibration.posing.problem import Problem
from calopt.calibration.solving.fit import Fit
from calopt.convex.arrays import Floats
from calopt.convex.feasibility.least_change import Stretch, stretch
from calopt.convex.feasibility.region import Region
from calopt.convex.program import Program, Solution, central_ratios, limits_of
from calopt.convex.reductions import close_zero_targets, recentre, stiffness
from calopt.convex.solvers.backend import Backend, Settings
from calopt.convex.solvers.newton import Newton
from calopt.targets.margin import POPULATION
from calopt.wording import number

T = TypeVar("T", Program, Region)

# The population size is the last thing that anyone would change.
_SIZE_COST = 100.0

# A change counts as the least within this share of it, and this much a target that it moves.
_SHARE, _TRIFLE = 1e-3, 1e-5

# Once weights without bounds are so many times their usual size, the search can miss a gain.
_FAR = 1000

# The nearest targets leave no room: the weights that meet them lie on their bounds. Best effort keeps
# them this share of their size away; the second, if the entropy is infinite there.
_ROOM, _MORE_ROOM = 1e-6, 1e-4

# Where that does not converge, the targets get an importance so high that it comes to the same. The lower
# ones serve entropies that are too steep for that.
_HIGH, _LOWER = (1e8, 1e11), (1e5, 1e2, 1.0)


class Solving(Protocol):
    """What a best effort needs of `Solver`."""

    @property
    def problem(self) -> Problem: ...
    def settings(self, backend: Backend, start: Floats | None) -> Settings: ...
    def attempt(self, program: Program, backend: Backend) -> Fit: ...
    def solved(self, program: Program, backend: Backend, start: Floats | None) -> Solution: ...
    def checked(
        self, program: Program, limits: Floats, solution: Solution, backend: Backend
    ) -> Fit: ...
    def persist(self, fit: Fit) -> Fit: ...


def best_effort(solver: Solving, backend: Backend) -> Fit:
    """The fit to targets that are changed as little as leaves the weights some room."""
    program, limits = close_zero_targets(solver.problem.program)
    change, region = Change.of(solver.problem), Region.of(program)
    roomy = nearest = change.nearest(region.inset(_ROOM))
    if solver.problem.region.strict.any():
        roomy = change.nearest(region.inset(_MORE_ROOM))
    moved = change.moved(program, roomy.totals)
    sure = [Newton(interior=True)] * isinstance(backend, Newton)

    def at_a_price(importance: float, backend: Backend) -> Fit | None:
        dear = change.at_a_price(program, importance)
        found, tol = solver.solved(dear, backend, None), solver.settings(backend, None).tol
        with np.errstate(all="ignore"):
            totals = dear.matrix.totals(found.weights)
            if not dear.errors(totals, found.multipliers).max() <= tol:
                return None
        reached = change.moved(program, totals[: len(limits)], tol)
        return solver.checked(reached, limits, change.without_size(found), backend)

    def fits() -> Iterator[Fit | None]:
        # Rounding can decide whether the first converges. The second then gives the same weights.
        yield from (solver.attempt(moved, x) for x in (backend, *sure) if roomy.finished)
        yield from (at_a_price(importance, backend) for importance in _HIGH)
        yield from (solver.attempt(moved, each) for each in sure if not roomy.finished)
        for importance, each in itertools.product(_LOWER, [backend, *sure]):
            yield None if passed else at_a_price(importance, each)

    passed: list[Fit] = []
    for found in fits():
        if found is not None and found.passed:
            passed.append(found)
            if change.is_least(found.totals, nearest.totals):
                break
    fit = min(passed, key=lambda x: change.amount(x.totals), default=None)
    fit = fit or solver.persist(solver.attempt(moved, backend))
    return replace(
        fit, pinned=roomy.pinned, not_least=change.doubt(fit.weights, fit.totals, nearest)
    )


@dataclass(frozen=True, eq=False)
class Change:
    """What it costs to change each target, by the share of its size.

    Attributes:
        size: The sum of the first counts, if that is the population size and has a cost of its own.
    """

    problem: Problem
    costs: Floats
    size: float
    size_cost: float

    @classmethod
    def of(cls, problem: Problem) -> Change:
        constraints, matrix = problem.constraints, problem.constraints.matrix
        # A target far below what the weights give would gain that many times over from a smaller size.
        start = problem.weights * (problem.growth or 1)
        reach = matrix.absolute_totals(start, matrix.totals(start)) / constraints.sizes
        size_cost = max(_SIZE_COST, 10 * float(reach.max()))
        sizes = constraints.flags([m.name == POPULATION for m in constraints.margins])
        counts = constraints.counts_of_persons
        size = 0.0 if counts is None else float(counts.low.sum())
        return cls(problem, np.where(sizes, size_cost, 1.0), size, size_cost)

    def nearest(self, region: Region) -> Stretch:
        """The totals that can be reached by the least sum of relative changes to the targets."""
        if not self.size:
            return stretch(region, self.costs)
        found = stretch(self._with_size(region), np.append(self.costs, self.size_cost))
        return replace(found, totals=found.totals[:-1])

    def _with_size(self, own: T) -> T:
        """With the size as a last target."""
        low, high, sizes = (np.append(x, self.size) for x in (own.low, own.high, own.sizes))
        matrix = own.matrix.extended([np.ones(own.matrix.shape[0])])
        return replace(own, matrix=matrix, low=low, high=high, sizes=sizes)

    def amount(self, totals: Floats) -> float:
        """That sum, for these totals."""
        return float(self.costs @ np.abs(self.problem.region.misses(totals)))

    def is_least(self, totals: Floats, least: Floats) -> bool:
        """Whether they change the targets by hardly more than the `least` totals do."""
        moved = int(np.sum(np.abs(self.problem.region.misses(least)) > _TRIFLE))
        return self.amount(totals) <= self.amount(least) * (1 + _SHARE) + _TRIFLE * max(moved, 1)

    def doubt(self, weights: Floats, totals: Floats, nearest: Stretch) -> str | None:
        """The note on these totals, unless they are known to be as near as any."""
        if not self.is_least(totals, nearest.totals):
            ours, least = (
                number(100 * round(self.amount(x), 5), 4) for x in (totals, nearest.totals)
            )
            return (
                f"The misses add up to {ours}%, where other weights have {least}%, which this entropy "
                'did not reach. With "kl" or "chi2", smaller ones may exist.'
            )
        cut_short = "The search for the least misses was cut short, so smaller ones may exist."
        far = np.abs(weights).sum() > _FAR * self.problem.region.typical.sum()
        return None if nearest.finished and not far else cut_short

    def moved(self, program: Program, totals: Floats, noise: float = 0.0) -> Program:
        """With the targets that these totals miss put at them."""
        moved = np.abs(self.problem.region.misses(totals)) > noise
        low, high = (np.where(moved, totals, end) for end in (program.low, program.high))
        return replace(program, low=low, high=high)

    def at_a_price(self, program: Program, importance: float) -> Program:
        """With this importance for every target that must hold, and the size as a last column."""
        centred = recentre(program)[0]
        price = importance * stiffness(centred, centred.base * central_ratios(centred))
        least, greatest = limits_of(program)
        own = np.where(self.problem.region.free, np.inf, price * self.costs / program.sizes)
        prices = np.minimum([greatest, -least], own)
        if not self.size:
            return replace(program, prices=prices)
        return replace(
            self._with_size(program),
            softness=np.append(program.softness, 0),
            prices=np.column_stack([prices, np.full(2, price * self.size_cost / self.size)]),
        )

    def without_size(self, solution: Solution) -> Solution:
        """The solution of that program, with the multiplier of the size on the counts that sum to it."""
        if not self.size:
            return solution
        constraints, multipliers = self.problem.constraints, solution.multipliers
        counts = constraints.flags(
            [m is constraints.counts_of_persons for m in constraints.margins]
        )
        return replace(solution, multipliers=multipliers[:-1] + multipliers[-1] * counts)
