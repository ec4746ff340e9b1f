"""The least change to targets that cannot hold, and programs whose solutions make no more than it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from calopt.calibration.posing.problem import Problem
from calopt.convex.arrays import Floats
from calopt.convex.feasibility.least_change import Stretch, stretch
from calopt.convex.feasibility.region import Region
from calopt.convex.program import Program, Solution, central_ratios, limits_of
from calopt.convex.reductions import recentre, stiffness
from calopt.targets.margin import POPULATION
from calopt.wording import number

# The population size is the last thing that anyone would change.
_SIZE_COST = 100.0

# A change counts as the least within this share of it, and this much a target that it moves.
_SHARE, _TRIFLE = 1e-3, 1e-5

# Once weights without bounds are so many times their usual size, the search can miss a gain.
_FAR = 1000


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
        low, high, sizes = (
            np.append(x, self.size) for x in (region.low, region.high, region.sizes)
        )
        matrix = region.matrix.extended([np.ones(len(region.lower))])
        sized = replace(region, matrix=matrix, low=low, high=high, sizes=sizes)
        found = stretch(sized, np.append(self.costs, self.size_cost))
        return replace(found, totals=found.totals[:-1])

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
        low, high, sizes = (
            np.append(x, self.size) for x in (program.low, program.high, program.sizes)
        )
        return replace(
            program,
            matrix=program.matrix.extended([np.ones(len(program.base))]),
            low=low,
            high=high,
            sizes=sizes,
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
