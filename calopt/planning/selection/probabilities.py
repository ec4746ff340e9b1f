"""First-order inclusion probabilities (book 5.3, 5.5, 6.3, 9.2 and 11.3)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from calopt.convex.allocation.program import scale_to
from calopt.convex.arrays import Floats, divide
from calopt.errors import InfeasibleError, InputError
from calopt.planning.allocation.precision import amounts, one_of
from calopt.tables import columns
from calopt.tables.copies import from_arrow
from calopt.wording import check_number, number


def as_amounts(
    values: ArrayLike, role: str, units: pd.Index | None = None, positive: bool = False
) -> Floats:
    """Checked numbers that cannot be negative; one number stands for all the `units`."""
    given = _as_column(values)
    if not (isinstance(given, pd.Series) or columns.is_array(given)):
        given = [given] * (0 if units is None else len(units))
    if not len(given):
        raise InputError(f"`{role}` must hold one number for each unit.")
    if units is None:
        units = given.index if isinstance(given, pd.Series) else pd.RangeIndex(len(given))
    return amounts(pd.DataFrame(index=units), given, role, positive)


def _as_column(values: object) -> Any:
    """A Series if the values have labels, and otherwise as they are or as a list."""
    given = from_arrow(values)
    foreign = given is not values
    if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
        given = given.iloc[:, 0]
    if isinstance(given, tuple) or (foreign and isinstance(given, pd.Series)):
        return list(given)
    return pd.Series(given, dtype=object) if isinstance(given, Mapping) else given


def _units(*given: object) -> pd.Index:
    """The labels of the first argument that has some; or else the positions in the longest."""
    found = [_as_column(each) for each in given]
    counted = pd.RangeIndex(max((len(x) for x in found if columns.is_array(x)), default=1))
    return next((x.index for x in found if isinstance(x, pd.Series)), counted)


def in_range(sizes: Floats) -> Floats:
    """Sizes scaled to at most 1 by a power of 2, which is exact, so that no sum of them overflows."""
    return np.asarray(np.ldexp(sizes, -np.frexp(sizes.max())[1]))


def proportional_to(sizes: Floats, n: float) -> Floats:
    """π ∝ size with Σπ = n, where units that would pass 1 are taken for certain."""
    positive = int(np.count_nonzero(sizes))
    if n > positive:
        raise InfeasibleError(
            f"n = {number(n)} is out of reach: {positive:,} units have a size above zero."
        )
    sizes = in_range(sizes)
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

    Series are matched by their labels, and the result is in the order of the first.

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
    units = _units(sd, weights, cluster_sizes, cost, minimum, maximum)
    sigma = as_amounts(sd, "sd", units) * as_amounts(weights, "weights", units)
    if cluster_sizes is not None:
        m = as_amounts(cluster_sizes, "cluster_sizes", units)
        sigma *= np.sqrt(m * (1 + (m - 1) * check_number("icc", icc, 0, 1, closed=True)))
    costs = as_amounts(cost, "cost", units, positive=True)
    lower = as_amounts(minimum, "minimum", units)
    upper = as_amounts(maximum, "maximum", units, positive=True)
    if not ((lower <= upper) & (upper <= 1)).all():
        raise InputError("The bounds must have minimum ≤ maximum ≤ 1 for every unit.")
    price = np.ones(len(units)) if goal == "n" else costs
    limit = check_number(goal, n if goal == "n" else budget)
    least, most = float(price @ lower), float(price @ np.where(sigma > 0, upper, lower))
    if limit < least * (1 - 1e-12) or (goal == "n" and limit > most * (1 + 1e-12)):
        raise InfeasibleError(
            f"{goal} = {number(limit)} is out of reach: the bounds allow from {number(least)} to "
            f"{number(most)}. A unit whose sd is zero stays at `minimum`."
        )
    shape = sigma / np.sqrt(price)
    pi = np.clip(shape * scale_to(shape, lower, upper, price, limit), lower, upper)
    return OptimalProbabilities(pi, float(divide(1 - pi, pi) @ sigma**2), float(costs @ pi))
