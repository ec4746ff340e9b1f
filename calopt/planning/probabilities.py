"""First-order inclusion probabilities (book 5.3, 5.5, 6.3, 9.2 and 11.3)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from calopt.convex.allocation import scale_to
from calopt.convex.arrays import Floats, divide
from calopt.errors import InfeasibleError, InputError
from calopt.planning.precision import amounts, one_of
from calopt.wording import check_number, number


def as_amounts(
    values: ArrayLike, role: str, count: int | None = None, positive: bool = False
) -> Floats:
    """Checked numbers that cannot be negative; one number stands for `count` of them."""
    if count is not None and np.ndim(values) == 0:
        values = np.full(count, values)
    if np.ndim(values) != 1 or not np.size(values) or np.size(values) != (count or np.size(values)):
        raise InputError(
            f"`{role}` must hold one number for each unit; its shape is {np.shape(values)}."
        )
    return amounts(pd.DataFrame({role: values}), role, role, positive)


def proportional_to(sizes: Floats, n: float) -> Floats:
    """π ∝ size with Σπ = n, where units that would pass 1 are taken for certain."""
    positive = int(np.count_nonzero(sizes))
    if n > positive:
        raise InfeasibleError(
            f"n = {number(n)} is out of reach: {positive:,} units have a size above zero."
        )
    pi = sizes * (n / sizes.sum())
    if pi.max() > 1:
        ones = np.ones(len(sizes))
        pi = sizes * scale_to(sizes, 0 * ones, ones, ones, n)
    return np.where(pi > 1 - 1e-12, 1, pi)


def inclusion_probabilities(sizes: ArrayLike, n: float) -> Floats:
    """Probabilities proportional to size that sum to n, capped at 1."""
    return proportional_to(as_amounts(sizes, "sizes"), check_number("n", n))


@dataclass(frozen=True, eq=False)
class OptimalProbabilities:
    """Probabilities, the anticipated variance Σ (1/π − 1) σ² of the total, and the expected cost."""

    probabilities: Floats
    anticipated_variance: float
    cost: float


def optimal_probabilities(
    sd: ArrayLike,
    n: float | None = None,
    *,
    budget: float | None = None,
    cost: ArrayLike = 1,
    minimum: ArrayLike = 0,
    maximum: ArrayLike = 1,
    weights: ArrayLike = 1,
    cluster_sizes: ArrayLike | None = None,
    icc: float | None = None,
) -> OptimalProbabilities:
    """The probabilities that minimise the Godambe-Joshi bound Σ (1/π − 1) σ².

    Args:
        sd: Each unit's standard deviation under the model; |y| for plain Poisson sampling.
        n: The expected sample size.
        budget: In place of `n`, the expected cost.
        cost: The cost of each unit.
        minimum: The least probability.
        maximum: The greatest.
        weights: For a second phase, the weights of the first: σ is weight·sd.
        cluster_sizes: If the units are clusters of M elements, σ² is sd²·M·(1 + (M − 1)·icc).
        icc: The intracluster correlation that goes with `cluster_sizes`.
    """
    goal = one_of(n=n, budget=budget)
    if (icc is None) != (cluster_sizes is None):
        raise InputError("`icc` and `cluster_sizes` go together.")
    count = max(np.size(x) for x in (sd, weights, 1 if cluster_sizes is None else cluster_sizes))
    sigma = as_amounts(sd, "sd", count) * as_amounts(weights, "weights", count)
    if cluster_sizes is not None:
        m = as_amounts(cluster_sizes, "cluster_sizes", count)
        sigma *= np.sqrt(m * (1 + (m - 1) * check_number("icc", icc, 0, 1, closed=True)))
    costs = as_amounts(cost, "cost", count, positive=True)
    lower, upper = (
        as_amounts(minimum, "minimum", count),
        as_amounts(maximum, "maximum", count, positive=True),
    )
    if not ((lower <= upper) & (upper <= 1)).all():
        raise InputError("The bounds must have minimum ≤ maximum ≤ 1 for every unit.")
    price, limit = (
        (np.ones(count), check_number("n", n))
        if goal == "n"
        else (costs, check_number("budget", budget))
    )
    least, most = float(price @ lower), float(price @ np.where(sigma > 0, upper, lower))
    if limit < least * (1 - 1e-12) or (goal == "n" and limit > most * (1 + 1e-12)):
        raise InfeasibleError(
            f"{goal} = {number(limit)} is out of reach: the bounds allow from {number(least)} to "
            f"{number(most)}. A unit whose sd is zero stays at `minimum`."
        )
    shape = sigma / np.sqrt(price)
    pi = np.clip(shape * scale_to(shape, lower, upper, price, limit), lower, upper)
    return OptimalProbabilities(pi, float(divide(1 - pi, pi) @ sigma**2), float(costs @ pi))
