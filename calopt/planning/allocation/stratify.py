"""Cutting a population into strata by a size variable (book 4.3 and 4.4)."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, Ints
from calopt.errors import InfeasibleError, InputError
from calopt.planning.allocation.allocate import allocate
from calopt.planning.allocation.boundaries import Search
from calopt.planning.allocation.precision import amounts, one_of, response_rates
from calopt.planning.allocation.register import Register, Rules, Term
from calopt.planning.allocation.result import Allocation
from calopt.planning.allocation.room import usual_cost
from calopt.tables import Column, Printable, columns, keyed
from calopt.wording import check_choice, check_count, check_number, number, plural

# The cuts into fewer strata are proved among so many values.
_QUICKLY_PROVED = 2000


@dataclass(frozen=True, eq=False, repr=False)
class Stratification(Printable):
    """Strata cut from one variable.

    Attributes:
        boundaries: The largest value in each stratum but the last.
        labels: The stratum of each row, from 1.
        table: The strata, as from `strata_table`, with the `low` and `high` of each and its `n`.
        variances: The variance of the total under the best allocation, by number of strata.
        exact: Whether it is proved that no other boundaries do better.
        allocation: That of the strata, for `draw`.
        sizes: The sample size, by number of strata.
        gap: The share by which other boundaries could at most lower the variance, or the cost.
        notes: What was assumed, or looks unintended.
    """

    boundaries: Floats
    labels: pd.Series[int]
    table: pd.DataFrame
    variances: pd.Series[float]
    exact: bool
    allocation: Allocation
    sizes: pd.Series[float]
    gap: float
    notes: tuple[str, ...] = ()

    def _summary(self) -> tuple[list[str], pd.DataFrame]:
        proof = ", proved to be the best" if self.exact else ""
        if 0 < self.gap < 1:
            proof = f", proved to be within {number(100 * self.gap, 2)}% of the best"
        se, cv = self.allocation.precision.iloc[0][["se", "cv"]]
        plan = (
            f"{plural(int(self.table['n'].sum()), 'unit')} give a standard error of {number(se, 5)}"
        )
        plan += f", a CV of {number(100 * cv, 4)}%" if cv == cv else ""
        return [f"{len(self.table)} strata{proof}", plan, *self.notes], self.table.reset_index()


def stratify(
    frame: pd.DataFrame,
    x: Hashable,
    count: int,
    *,
    n: int | None = None,
    budget: float | None = None,
    cv: float | None = None,
    method: str = "optimal",
    minimum: int = 2,
    maximum: int | None = None,
    take_all: int = 0,
    response_rate: Column | Sequence[float] | None = None,
    cost: Column | Sequence[float] | None = None,
    mean: Column | None = None,
    sd: Column | None = None,
    bins: int | None = None,
) -> Stratification:
    """Cut a population into strata by the values of x, for one of `n`, `budget` and `cv`.

    Args:
        frame: A row for each unit of the population.
        x: The column to cut.
        count: The number of strata.
        n: The sample size.
        budget: The total cost.
        cv: The limit on the coefficient of variation of the outcome's total.
        method: `"optimal"` gives the least variance, or the least cost, in whole units and with
            take-all strata where they pay. `"cum_sqrt_f"` is the rule of Dalenius and Hodges.
        minimum: The fewest units of a stratum to sample and, for `"optimal"`, to hold.
        maximum: The most to sample from a stratum that is not among those of `take_all`.
        take_all: So many of the highest strata are taken whole in any case.
        response_rate: The expected one: a number, a column of the units' own, or a list by stratum.
        cost: That of a sampled unit, in the same ways. For a `budget` or a `cv` it is by default
            the column `"cost"` if there is one, and else 1.
        mean: The outcome that a model expects of each unit; x by default.
        sd: Its standard deviation about that; 0 by default.
        bins: The intervals of equal width for `"cum_sqrt_f"`; 50 a stratum by default.
    """
    frame = columns.as_frame(frame, "population frame")
    check_choice("method", method, ["optimal", "cum_sqrt_f"])
    if method == "optimal" and bins is not None:
        raise InputError('`bins` goes with method="cum_sqrt_f".')
    values, count = columns.numbers(frame, x, "the variable to cut"), check_count("count", count)
    order, notes = np.argsort(values, kind="stable"), list[str]()
    if n is None and cost is None:
        cost, notes = usual_cost(frame, None, n, budget)
    rate, costs = (
        _term(frame, *pair, count, order)
        for pair in ((response_rate, "response_rate"), (cost, "cost"))
    )
    rules = Rules(
        rate, costs, check_count("minimum", minimum), *_limits(minimum, maximum, take_all, count)
    )
    means = (values if mean is None else columns.numbers(frame, mean, "mean"))[order]
    noise = None if sd is None else amounts(frame, sd, "sd")[order] ** 2
    goal = _Goal.of(n, budget, cv, float(means.sum()))
    register = Register(values[order], means, noise, rules)
    counts = [count] if rate.by_stratum or costs.by_stratum else list(range(1, count + 1))
    if method == "optimal":
        goal.check_reach(register, count)
        # Under a given n, the costs only say what the plan comes to.
        counted = (
            register
            if n is None or cost is None
            else Register(values[order], means, noise, replace(rules, cost=Term(1.0)))
        )
        cuts, gap = _optimal(counted, counts, goal)
    else:
        bins = 50 * count if bins is None else check_count("bins", bins, most=1e8)
        cuts, gap = _cumulative_root(register.ordered, counts, bins), math.nan
    plans = {k: goal.allocation(register.table(ends), k == count) for k, ends in cuts.items()}
    ends, plan = cuts[count], plans[count]
    assert plan is not None
    given = {"response_rate": response_rate, "cost": cost}
    table = register.table(ends).drop(
        columns=["minimum", "maximum", *(k for k in given if given[k] is None)]
    )
    low, high = register.ordered[ends[:-1]], register.ordered[ends[1:] - 1]
    labels = pd.Series(np.searchsorted(high[:-1], values) + 1, frame.index, name="stratum")
    index = pd.Index(list(plans), name="strata")
    variances = pd.Series(
        [x.variance if x else np.nan for x in plans.values()], index, name="variance"
    )
    sizes = pd.Series([x.sizes.sum() if x else np.nan for x in plans.values()], index, name="n")
    notes += [note for note in plan.notes if "hardly limits" in note]
    if n is not None and plan.sizes.sum() < n:
        notes.append(
            f"Under `maximum`, the best strata take only {plan.sizes.sum():,} of the {n:,} units."
        )
    table = table.assign(low=low, high=high, n=plan.sizes)
    return Stratification(
        high[:-1], labels, table, variances, gap == 0, plan, sizes, gap, tuple(notes)
    )


def _limits(minimum: int, maximum: int | None, take_all: int, count: int) -> tuple[float, int]:
    most = math.inf if maximum is None else check_count("maximum", maximum)
    if most < minimum:
        raise InputError("`maximum` is below `minimum`. Raise it.")
    whole = (
        int(take_all)
        if isinstance(take_all, bool)
        else check_number("take_all", take_all, closed=True)
    )
    if whole % 1 or (whole and whole >= count):
        raise InputError("`take_all` is a whole number of strata, below `count`.")
    return most, int(whole)


def _term(frame: pd.DataFrame, given: Any, role: str, count: int, order: Ints) -> Term:
    """A list with one for each stratum goes by stratum, from the lowest."""
    if given is None:
        return Term(1.0)
    if isinstance(given, Mapping | pd.Series) and len(given) == count != len(frame):
        given = keyed.for_each(given, [[h + 1] for h in range(count)], role, "strata")
    by_stratum = isinstance(given, list | tuple | np.ndarray) and np.shape(
        np.array(given, object)
    ) == (count,)
    rows = pd.DataFrame(index=[f"stratum {h + 1}" for h in range(count)]) if by_stratum else frame
    given = list(given) if by_stratum else given
    if isinstance(given, list | tuple) and not by_stratum and len(given) != len(frame):
        raise InputError(
            f"A list for `{role}` has one number for each of the {count:,} strata, from the lowest."
        )
    values = (
        amounts(rows, given, role, positive=True) if role == "cost" else response_rates(rows, given)
    )
    if not np.ptp(values) and (isinstance(given, Real) or not by_stratum):
        return Term(float(values[0]))
    return Term(values, True) if by_stratum else Term(values[order])


@dataclass(frozen=True)
class _Goal:
    """One of `n`, `budget` and `cv`; and for the last, the `ceiling` on the variance."""

    name: str
    value: float
    ceiling: float | None

    @classmethod
    def of(cls, n: int | None, budget: float | None, cv: float | None, total: float) -> _Goal:
        name = one_of(n=n, budget=budget, cv=cv)
        if name != "cv":
            return cls(
                name, check_count("n", n) if name == "n" else check_number("budget", budget), None
            )
        if not total:
            raise InputError("The total of the outcome is zero, and has no CV. Give `n`.")
        return cls(name, limit := check_number("cv", cv), (limit * total) ** 2)

    def check_reach(self, register: Register, count: int) -> None:
        minimum, total = register.rules.minimum, len(register.ordered)
        if self.name == "n" and not count * minimum <= self.value <= total:
            raise InfeasibleError(
                f"n = {self.value:,} is out of reach: {count:,} strata with at least {minimum:,} "
                "in each, "
                f"from {total:,} units. Change `n`, `count` or `minimum`."
            )
        if (most := len(register.narrowest(count)) - 1) < count:
            raise _too_few(most, "a smaller `minimum`" * (len(register.places) > count))

    def allocation(self, table: pd.DataFrame, needed: bool) -> Allocation | None:
        """None if the goal is out of reach, unless it is `needed`."""
        named: dict[str, Any] = {name: name for name in ("minimum", "maximum", "cost")}
        named |= {"response_rate": "response_rate"} if (table["response_rate"] < 1).any() else {}
        capped = self.name == "n" and self.value <= table["N"].sum()
        named[self.name] = min(self.value, int(table["maximum"].sum())) if capped else self.value
        try:
            return allocate(
                table if "response_rate" in named else table.drop(columns="response_rate"), **named
            )
        except InfeasibleError:
            if needed:
                raise
            return None


def _too_few(count: int, way: str) -> InfeasibleError:
    return InfeasibleError(
        f"That method can cut only {count} strat{'um' if count == 1 else 'a'} from these values. Ask for "
        f"fewer strata{f', or {way}' * bool(way)}."
    )


def _optimal(
    register: Register, counts: Sequence[int], goal: _Goal
) -> tuple[dict[int, Ints], float]:
    """The best cut into each number of strata, and the gap of the last."""
    budget, quick = (
        None if goal.name == "cv" else goal.value,
        len(register.places) <= _QUICKLY_PROVED,
    )
    cuts = {
        k: Search(register, k, budget, goal.ceiling).best(quick or k == counts[-1]) for k in counts
    }
    if math.isinf((last := cuts[counts[-1]]).cost) and len(last.ends) > 2:
        ways = {
            "cv": "Loosen it, or raise `count`, `maximum` or the response.",
            "n": "Raise it, or lower `count`, `minimum` or `take_all`.",
        }
        raise InfeasibleError(
            f"No boundaries were found with which {goal.name} = {number(goal.value)} is within reach. "
            + ways.get(goal.name, ways["n"])
        )
    return {k: cut.ends for k, cut in cuts.items()}, last.gap


def _cumulative_root(ordered: Floats, counts: Sequence[int], bins: int) -> dict[int, Ints]:
    """For each number of strata, the cut that divides the cumulative √frequency most evenly."""
    tops, roots, total = np.zeros(0, dtype=np.intp), np.ones(1), len(ordered)
    if np.ptp(ordered) > 4 * bins * np.spacing(np.abs(ordered).max()):
        frequencies = np.histogram(ordered, bins)[0]
        tops, roots = (np.cumsum(f(frequencies[frequencies > 0])) for f in (np.asarray, np.sqrt))
    cuts: dict[int, Ints] = {}
    for count in counts:
        aims = roots[-1] * np.arange(1, count) / count
        inner = tops[np.abs(roots[:-1] - aims[:, None]).argmin(axis=1)] if len(tops) > 1 else []
        ends = np.unique(np.r_[0, inner, total]).astype(np.intp)
        cuts[len(ends) - 1] = ends
    if counts[-1] not in cuts:
        raise _too_few(max(cuts), "more `bins`" * bool(np.ptp(ordered)))
    return cuts
