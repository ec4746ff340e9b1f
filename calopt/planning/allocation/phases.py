"""Allocation between phases, stages and occasions (book 7.2, 11.2, 11.3, 11.6 and 12.2)."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, divide
from calopt.errors import InfeasibleError, InputError
from calopt.planning.allocation.precision import amounts, one_of
from calopt.tables import Column, columns
from calopt.wording import check_count, check_number, number

_SMALL = 100_000


@dataclass(frozen=True, eq=False)
class TwoPhase:
    """The first phase's size, the share of each stratum to sample again, and the mean's variance."""

    first_size: float
    fractions: pd.Series[float]
    second_sizes: pd.Series[float]
    variance: float
    cost: float


def allocate_two_phase(
    strata: pd.DataFrame,
    *,
    first_cost: float,
    budget: float | None = None,
    variance: float | None = None,
    share: Column = "W",
    mean: Column = "mean",
    sd: Column = "S",
    cost: Column = "cost",
    correlation: Column = 0,
    minimum: Column = 0,
    fixed_cost: float = 0,
    population: float | None = None,
) -> TwoPhase:
    """The best split of a budget between a cheap first phase and a dear second.

    With fractions ν, the mean has variance (B + Σ W S²(1 − ρ²)/ν)/n − S²/N, where B is what the
    strata and the regression explain, and the cost is n (c₁ + Σ W c ν).

    Args:
        strata: A row for each stratum that the first phase reveals; one row for no strata.
        first_cost: The cost c₁ of a unit in the first phase.
        budget: The total cost.
        variance: In place of `budget`, the variance of the mean to reach.
        share: Each stratum's share W of the population.
        mean: Its mean. It is not needed for one stratum.
        sd: Its standard deviation S.
        cost: The cost c of a unit in the second phase.
        correlation: The correlation ρ of the outcome with first-phase regressors (book 11.3).
        minimum: The least fraction. For call-backs it is 1 for the respondents (book 12.2).
        fixed_cost: The cost before any unit is sampled.
        population: The population size N, which the first phase cannot exceed.
    """
    strata = columns.as_frame(strata, "table of strata")
    goal = one_of(budget=budget, variance=variance)
    w = amounts(strata, share, "share")
    s = amounts(strata, sd, "sd")
    c = amounts(strata, cost, "cost")
    if abs(w.sum() - 1) > 1e-6:
        raise InputError(f"The shares of the strata sum to {number(w.sum())}, not 1. Correct them.")
    rho = columns.numbers(strata, correlation, "correlation")
    floor = amounts(strata, minimum, "minimum")
    problem = "`correlation` or `minimum` is beyond 1"
    columns.require(strata, (np.abs(rho) <= 1) & (floor <= 1), problem, "Correct it.")
    means = columns.numbers(strata, mean, "mean") if len(strata) > 1 else np.zeros(1)
    explained = float(w @ ((means - w @ means) ** 2 + (s * rho) ** 2))
    within = w * s**2 * (1 - rho**2)
    if explained + within.sum() == 0:
        raise InputError("The outcome does not vary, so one unit is enough. Check `sd` and `mean`.")
    first_cost = check_number("first_cost", first_cost)
    fixed_cost = check_number("fixed_cost", fixed_cost, closed=True)
    size = math.inf if population is None else check_number("population", population)
    correction = (explained + within.sum()) / size
    shape = divide(np.sqrt(within), np.sqrt(w * c))
    floor = np.where(c * w == 0, 1, floor)

    def fractions(t: float) -> Floats:
        return np.clip(t * shape, floor, 1)

    def per_unit(t: float) -> tuple[float, float]:
        """The variance and the cost for each unit of the first phase."""
        nu = fractions(t)
        return explained + float(divide(within, nu).sum()), first_cost + float(w * c @ nu)

    def first_size(t: float) -> float:
        spread, price = per_unit(t)
        if goal == "budget":
            return (check_number("budget", budget) - fixed_cost) / price
        return spread / (check_number("variance", variance) + float(correction))

    # The product of the two is least where t² is their ratio, or where the last fraction reaches 1.
    last = float(divide(1.0, shape).max()) or 1.0
    t = _root(lambda t: t * t * per_unit(t)[0] - per_unit(t)[1], last)
    if first_size(t) <= 0:
        raise InfeasibleError(f"The budget does not cover the fixed cost of {number(fixed_cost)}.")
    if first_size(t) > size:  # the first phase is a census, and the second gets the rest
        t = _root(lambda t: size - first_size(t), last)
    n, (spread, price) = min(first_size(t), size), per_unit(t)
    nu = pd.Series(fractions(t), index=strata.index, name="fraction")
    return TwoPhase(
        n, nu, (nu * w * n).rename("n"), spread / n - correction, fixed_cost + n * price
    )


def _root(rising: Callable[[float], float], last: float) -> float:
    from scipy import optimize

    if rising(last) <= 0:
        return last
    top = math.log(last)
    return math.exp(optimize.brentq(lambda x: rising(math.exp(x)), top - 80, top, xtol=1e-14))


@dataclass(frozen=True)
class TwoStage:
    """The number of clusters, the units to take in each, and the variance of the mean."""

    clusters: int
    units: int
    variance: float
    cost: float
    design_effect: float


def allocate_two_stage(
    *,
    icc: float,
    cluster_cost: float,
    unit_cost: float,
    budget: float | None = None,
    variance: float | None = None,
    sd: float = 1,
    cluster_size: int | None = None,
    clusters: int | None = None,
    fixed_cost: float = 0,
) -> TwoStage:
    """The best whole numbers n of clusters and m of units in each.

    With v(m) = S² (ρ + (1 − ρ)/m), the mean has variance v(m)/n − v(M)/N, for N clusters of M units.
    That holds the corrections of both stages (book 7.2). The cost is n (c₁ + c₂ m).

    Args:
        icc: The intracluster correlation ρ.
        cluster_cost: c₁.
        unit_cost: c₂.
        budget: The total cost.
        variance: In place of `budget`, the variance of the mean to reach.
        sd: The standard deviation S of the outcome.
        cluster_size: M, the number of units that a cluster has; no limit by default.
        clusters: N, the number of clusters that there are; no limit by default.
        fixed_cost: The cost before any cluster is sampled.
    """
    goal = one_of(budget=budget, variance=variance)
    rho, s2 = check_number("icc", icc, 0, 1, closed=True), check_number("sd", sd) ** 2
    c1 = check_number("cluster_cost", cluster_cost, closed=True)
    c2 = check_number("unit_cost", unit_cost)
    c0 = check_number("fixed_cost", fixed_cost, closed=True)
    most = math.inf if clusters is None else check_count("clusters", clusters)
    largest = math.inf if cluster_size is None else check_count("cluster_size", cluster_size)
    correction = s2 * (rho + (1 - rho) / largest) / most
    # One of m and n is small at any optimum. So try every small m, and the best m for every small n.
    few = np.arange(1.0, 1 + min(most, _SMALL))
    if goal == "budget":
        limit = check_number("budget", budget) - c0
        others = np.floor((limit / few - c1) / c2 * (1 + 1e-12))
    else:
        limit = check_number("variance", variance) + correction
        others = np.ceil(divide(s2 * (1 - rho), limit * few - s2 * rho) * (1 - 1e-12))
    m = np.union1d(np.arange(1.0, 1 + min(largest, _SMALL)), others.clip(1, largest))
    spread, price = s2 * (rho + (1 - rho) / m), c1 + c2 * m
    if goal == "budget":
        n = np.minimum(np.floor(limit / price * (1 + 1e-12)), most)
        if n[0] < 1:
            raise InfeasibleError(
                f"The budget is too small: one unit costs {number(c0 + price[0])}."
            )
        best = int(np.where(n >= 1, divide(spread, n), math.inf).argmin())
    else:
        n = np.ceil(spread / limit * (1 - 1e-12))
        if n[-1] > most:
            raise InfeasibleError(
                f"That variance is out of reach: all {most:,} clusters give "
                f"{number(spread[-1] / most - correction)}."
            )
        best = int(np.where(n <= most, n * price, math.inf).argmin())
    count, units = int(n[best]), int(m[best])
    reached = max(float(spread[best]) / count - correction, 0.0)
    return TwoStage(count, units, reached, c0 + count * float(price[best]), 1 + (units - 1) * rho)


@dataclass(frozen=True)
class Overlap:
    """Units kept and units replaced, the composite's weight on the new ones, and its variance."""

    matched: int
    unmatched: int
    unmatched_weight: float
    variance: float


def allocate_overlap(n: int, correlation: float, *, sd: float = 1) -> Overlap:
    """How many of n units a repeated survey should keep, to estimate the current mean (book 11.6).

    With u new units the composite has variance S² (n − u ρ²)/(n² − u² ρ²). At least one is kept.
    """
    n = check_count("n", n, 2)
    rho2 = check_number("correlation", correlation, -1, 1, closed=True) ** 2
    ideal = n / (1 + math.sqrt(1 - rho2))

    def factor(u: int) -> float:
        return (n - u * rho2) / (n * n - u * u * rho2)

    u = min((min(k, n - 1) for k in (math.floor(ideal), math.ceil(ideal))), key=factor)
    return Overlap(n - u, u, u * factor(u), check_number("sd", sd) ** 2 * factor(u))
