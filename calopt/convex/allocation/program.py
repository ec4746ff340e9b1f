"""The allocation program, and its exact solution in real numbers."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from calopt.convex.arrays import Floats, Table, divide


@dataclass(frozen=True, eq=False)
class AllocationProgram:
    """Choose sizes n with lower ≤ n ≤ upper, under variances V_k = Σ_h Q_kh / n_h.

    - With a `budget` and no `ceilings`, minimise the one variance subject to cost′n ≤ budget.
    - With `ceilings` and no `budget`, minimise cost′n subject to V ≤ ceilings.
    - With both, minimise z subject to the budget and to V ≤ ceilings + z·slack.

    Attributes:
        variances: Q, with a row for each variance; dense or sparse.
        cost: The cost of one unit in each stratum; positive.
    """

    variances: Table
    cost: Floats
    lower: Floats
    upper: Floats
    budget: float | None = None
    ceilings: Floats | None = None
    slack: Floats | None = None

    def variance_at(self, sizes: Floats) -> Floats:
        """V. A stratum with no units must have Q = 0."""
        return np.asarray(self.variances @ divide(1.0, sizes))

    def objective(self, sizes: Floats) -> float:
        if self.budget is None:
            return float(self.cost @ sizes)
        if self.ceilings is None or self.slack is None:
            return float(self.variance_at(sizes)[0])
        return float(((self.variance_at(sizes) - self.ceilings) / self.slack).max())

    def is_feasible(self, sizes: Floats, tol: float = 1e-12) -> bool:
        if self.budget is not None:
            return bool(
                self.cost @ sizes <= self.budget + min(tol * self.budget, self.cost.min() / 2)
            )
        assert self.ceilings is not None
        return bool((self.variance_at(sizes) <= self.ceilings * (1 + tol)).all())

    def lagrangian(self, prices: Prices) -> tuple[Floats, Floats, float]:
        """q, c and k such that Σ (q/n + c·n) − k is at most the objective for every feasible n."""
        constant = 0.0 if self.ceilings is None else float(prices.variances @ self.ceilings)
        constant += prices.cost * (self.budget or 0)
        return np.asarray(self.variances.T @ prices.variances), prices.cost * self.cost, constant

    def bound(self, prices: Prices) -> float:
        """The dual function: no feasible sizes have a smaller objective."""
        q, c, constant = self.lagrangian(prices)
        with np.errstate(divide="ignore", invalid="ignore"):
            n = np.clip(np.where(q > 0, np.sqrt(q / c), 0), self.lower, self.upper)
        return float(np.sum(divide(q, n) + np.where(c > 0, c * n, 0)) - constant)


@dataclass(frozen=True, eq=False)
class Prices:
    """The multipliers of the variances and of the cost. That of the objective itself is 1."""

    variances: Floats
    cost: float


def scale_to(
    shape: Floats,
    lower: Floats,
    upper: Floats,
    coefficients: Floats,
    limit: float,
    reciprocal: bool = False,
) -> float:
    """The t at which n = clip(t·shape) has Σ coefficients·n = limit, or Σ coefficients/n = limit.

    The sum is linear in t (or in 1/t) between the points at which a stratum meets a bound, so a
    search among those points and one division give t exactly. Out of reach, t is at an end.
    """
    moves = shape > 0
    if not moves.any():
        return 0.0
    knots = np.concatenate([lower[moves] / shape[moves], upper[moves] / shape[moves]])
    knots = np.sort(knots[np.isfinite(knots)])

    def terms(t: float) -> Floats:
        n = np.clip(t * shape, lower, upper)
        if not reciprocal:
            return coefficients * n
        return np.where((n == 0) & (coefficients > 0), math.inf, divide(coefficients, n))

    def short(t: float) -> bool:
        return bool(terms(t).sum() > limit if reciprocal else terms(t).sum() < limit)

    left, right = 0, len(knots)
    while left < right:
        middle = (left + right) // 2
        left, right = (middle + 1, right) if short(knots[middle]) else (left, middle)
    if left == 0:
        return float(knots[0])
    inside = (
        float(knots[left - 1] + knots[left]) / 2 if left < len(knots) else 2 * float(knots[-1]) + 1
    )
    free = (inside * shape > lower) & (inside * shape < upper)
    at_inside = terms(inside)
    moving, rest = float(at_inside[free].sum()), limit - float(at_inside[~free].sum())
    if moving == 0 or rest <= 0:
        return float(knots[min(left, len(knots) - 1)])
    return inside * (moving / rest if reciprocal else rest / moving)


def fit_shape(program: AllocationProgram, shape: Floats) -> tuple[Floats, float]:
    """Sizes clip(t·shape) that use the whole budget or just meet every ceiling, and t."""
    box = (shape, program.lower, program.upper)
    if program.budget is not None:
        t = scale_to(*box, program.cost, program.budget)
    else:
        assert program.ceilings is not None
        t = 1.0 if len(program.ceilings) > 1 else 0.0
        while True:
            excess = program.variance_at(np.clip(t * shape, *box[1:])) / program.ceilings
            k = int(excess.argmax())
            row = np.asarray(program.variances.T @ (np.arange(len(excess)) == k), dtype=float)
            needed = scale_to(*box, row, float(program.ceilings[k]), reciprocal=True)
            if t and (excess[k] <= 1 or needed <= t):
                break
            t = needed
            if len(excess) == 1:
                break
    return np.clip(t * shape, program.lower, program.upper), t
