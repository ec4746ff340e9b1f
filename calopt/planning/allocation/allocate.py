"""Allocating a sample to strata (book 4.2)."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from calopt.convex.allocation import real_sizes, whole_sizes
from calopt.convex.allocation.program import AllocationProgram, Prices, fit_shape
from calopt.convex.arrays import Floats, dense, divide
from calopt.convex.solvers.conic import SOLVERS
from calopt.errors import ConvergenceError, InfeasibleError, InputError
from calopt.planning.allocation.precision import Goals, Limit, Precision, amounts, response_rates
from calopt.planning.allocation.result import Allocation
from calopt.planning.allocation.room import box, closed, sampled_before, sizes_of, usual_cost
from calopt.tables import Column, Names, columns
from calopt.wording import check_choice, check_count, check_flag, check_number, number

# Sizes in real numbers must be this close to optimal, relatively.
_GAP = 1e-6

METHODS = ("neyman", "proportional", "huntington_hill", "power", "equal")


def allocate(
    strata: pd.DataFrame,
    n: float | None = None,
    *,
    budget: float | None = None,
    variance: Limit = None,
    cv: Limit = None,
    margin: Limit = None,
    method: str = "neyman",
    power: float | None = None,
    importance: Column | None = None,
    size: Column = "N",
    sd: Column | list[Hashable] | None = None,
    mean: Column | list[Hashable] | None = None,
    cost: Column | None = None,
    fixed_cost: float = 0,
    minimum: Column = 1,
    maximum: Column | None = None,
    response_rate: Column | None = None,
    already: Column | None = None,
    contrast: Column | Mapping[Hashable, float] | None = None,
    domains: Names | None = None,
    domain_cv: Limit = None,
    confidence: float = 0.95,
    integer: bool = True,
    solver: str = "auto",
) -> Allocation:
    """Share a sample among strata.

    Give `n` or `budget` for the best precision, or limits on precision for the least cost. With
    both, the largest ratio of a standard error to its limit is made as small as it can be.

    Args:
        strata: A row for each stratum, as from `strata_table`.
        n: The sample size.
        budget: The total cost.
        variance: The limit on the variance of the total; for several variables a list, or a
            mapping from their columns.
        cv: The limit on its coefficient of variation.
        margin: The limit on the margin of error of the mean, at `confidence`.
        method: `"neyman"`, `"proportional"`, `"huntington_hill"`, `"power"` or `"equal"`.
        power: The exponent of `"power"`; 0.5 by default.
        importance: For Bankier's `"power"`, n ∝ CV·importance^power. With several variables and no
            limits, the weight of each variable's squared CVs.
        size: The number of units N in each stratum; or its share, of a population that counts as
            infinite. Variances are then those of the mean. Without a column N, that is W.
        sd: The standard deviation within it (`"S"` by default), or a list of columns.
        mean: Its mean (`"mean"` by default), or a list of columns; needed for CVs.
        cost: The cost of one unit: by default the column `"cost"` if there is one, and else 1.
        fixed_cost: The cost before any unit is sampled.
        minimum: The fewest units of a stratum, if it has that many.
        maximum: The most, beside N.
        response_rate: The share of a stratum's sample that is expected to respond.
        already: The units that were sampled before. `n`, `budget` and the result's sizes and cost are
            then those of the further units; the bounds and the precision are of all.
        contrast: Coefficients of the stratum means, to estimate in place of the total.
        domains: Columns that group the strata into domains.
        domain_cv: The limit on the CV in every domain, or a mapping to limits from domains or from
            their columns.
        confidence: That of `margin`.
        integer: Whether sizes are whole numbers.
        solver: `"auto"`, `"newton"`, `"ecos"`, `"clarabel"` or `"scs"`.

    Raises:
        InfeasibleError: The request is out of reach; the message says what can be reached.
    """
    strata = columns.as_frame(strata, "table of strata")
    check_choice("method", method, METHODS)
    limits = (variance, cv, margin, domain_cv, confidence)
    goals = Goals("S" if sd is None else sd, mean, contrast, domains, *limits)
    if (n is not None and budget is not None) or (
        n is None and budget is None and not goals.limited
    ):
        raise InputError("Give `n` or `budget`, or a limit such as `cv`, `variance` or `margin`.")
    if method != "power" and power is not None:
        raise InputError('`power` goes with method="power".')
    if method == "huntington_hill" and not integer:
        raise InputError('Huntington-Hill hands out whole units. Use method="proportional".')
    integer = check_flag("integer", integer)
    shares, population, notes = sizes_of(strata, size)
    rates = np.ones(len(strata)) if response_rate is None else response_rates(strata, response_rate)
    had = sampled_before(strata, already, population, integer)
    cost, said = usual_cost(strata, cost, n, budget)
    notes += said
    if response_rate is None and "response_rate" in strata:
        notes.append(
            'All are taken to respond. To use that column, pass response_rate="response_rate".'
        )
    costs = np.ones(len(strata)) if cost is None else amounts(strata, cost, "cost", positive=True)
    fixed_cost = check_number("fixed_cost", fixed_cost, closed=True)
    several = domains is not None or len(goals.spreads) > 1
    bankier = method == "power" and importance is not None
    weighs = bankier or (method == "neyman" and several and not goals.limited)
    precision = None
    if method == "neyman" or goals.limited or bankier or sd is not None or "S" in strata:
        precision = goals.read(strata, shares, population, rates, weighs)
    if importance is not None and not weighs:
        raise InputError(
            '`importance` goes with method="power", or with several variables and no limits.'
        )

    shape = _shape(method, strata, shares, population, goals, power, importance)
    if shape is not None:  # the rule is for the respondents, and Bankier's is an optimum
        shape = shape / (np.sqrt(rates) if bankier else rates)
    limit = None
    if n is not None:
        limit = float(check_count("n", n)) if integer else check_number("n", n)
    elif budget is not None:
        limit = check_number("budget", budget) - fixed_cost
    prices_by_unit = np.ones(len(strata)) if n is not None else costs
    spent = float(prices_by_unit @ had)
    program = _program(
        precision,
        shape,
        prices_by_unit,
        None if limit is None else limit + spent,
        goals,
        importance,
    )
    used = program.variances.T @ np.ones(program.variances.shape[0]) > 0
    lower, upper = box(
        strata, population, minimum, maximum, integer, used if shape is None else shape > 0
    )
    if over := int(np.sum(had > upper)):
        notes.append(
            f"`already` is above `maximum` in {over:,} of the strata, which get no further unit."
        )
    lower = np.maximum(lower, had)
    program = closed(replace(program, lower=lower, upper=np.maximum(upper, had)), shape)
    _check_reach(program, precision, n is not None, fixed_cost, spent)

    sizes, prices, name = _in_real_numbers(program, shape, solver)
    priority = None if shape is None else shape**2
    if shape is None and program.variances.shape[0] == 1:
        priority = dense(program.variances)[0] / program.cost
    gap = 0.0
    if integer and shape is not None:
        sizes = whole_sizes.in_order(program, shape**2)
    elif integer:
        sizes, bound = whole_sizes.optimise(program, sizes, prices)
        gap = _relative_gap(program, sizes, bound, population / rates)
    if n is not None:
        sizes = _top_up(program, sizes, integer)
    if precision is not None and limit is None:
        _check_limits(precision, sizes)
    outlay = float(costs @ (sizes - had)) + fixed_cost
    worth = None
    if precision is not None and goals.limited:
        worth, held = np.zeros(len(precision.ceilings)), ~np.isnan(precision.ceilings)
        stretch = 1 if program.slack is None else program.objective(sizes)
        loosened = 0.02 * precision.ceilings[held] * stretch
        worth[held] = np.nan
        if shape is None:
            worth[held] = divide(prices.variances * loosened, np.full(held.sum(), prices.cost))
    notes += _on_loose_limits(precision, population)
    plan = (strata.index, sizes, integer, population, lower, priority, precision, worth)
    more = (None if already is None else had, None if response_rate is None else rates)
    return Allocation(outlay, gap, name, *plan, tuple(notes), *more)


def _check_limits(precision: Precision, sizes: Floats) -> None:
    """The program holds Σ q/n, in which a vast q of a take-all stratum can round the others away."""
    missed = precision.variance_at(sizes) > precision.ceilings * (1 + 1e-4)
    if missed.any():
        raise ConvergenceError(
            f"The limit for {precision.name(int(missed.argmax()))} is lost in rounding beside a stratum "
            "that varies far more. Give such a stratum an sd of 0, and its size as `minimum`."
        )


def _on_loose_limits(precision: Precision | None, population: Floats) -> list[str]:
    """The note on limits that look like percentages: one unit of each stratum would meet them."""
    if precision is None:
        return []
    fewest = precision.variance_at(np.minimum(population, 1))
    loose = (precision.ceilings >= precision.totals**2) | (precision.ceilings >= 4 * fewest)
    if not (loose := loose & (fewest > 0)).any():
        return []
    return [
        f"The limit for {precision.name(int(loose.argmax()))} is so wide that it hardly limits. A CV "
        "or a margin of a share is a fraction: 0.05 is 5%."
    ]


def _shape(
    method: str,
    strata: pd.DataFrame,
    shares: Floats,
    population: Floats,
    goals: Goals,
    power: float | None,
    importance: Column | None,
) -> Floats | None:
    """What the sizes are proportional to, unless they are to be optimised."""
    if method == "neyman":
        return None
    if method != "power":
        return (population > 0).astype(float) if method == "equal" else shares
    exponent = 0.5 if power is None else check_number("power", power, 0, 1, closed=True)
    if importance is None:
        return shares**exponent * (population > 0)
    means = columns.numbers(strata, "mean" if goals.mean is None else goals.mean, "mean")
    columns.require(
        strata, means != 0, "The mean is zero", "Bankier's form needs a CV in every stratum."
    )
    cvs = amounts(strata, goals.sd, "sd", live=population > 1) / np.abs(means)
    return cvs * amounts(strata, importance, "importance") ** exponent


def _program(
    precision: Precision | None,
    shape: Floats | None,
    cost: Floats,
    budget: float | None,
    goals: Goals,
    importance: Column | None,
) -> AllocationProgram:
    """The program, but for its bounds."""
    box = (cost, np.zeros(0), np.zeros(0))
    if goals.limited:
        assert precision is not None
        held = np.flatnonzero(~np.isnan(precision.ceilings))
        if not len(held) or (budget is not None and shape is not None):
            raise InputError(
                'Give at least one limit, and `n` or `budget` with it only for "neyman".'
            )
        correction, ceilings = precision.correction[held], precision.ceilings[held]
        if budget is None:
            return AllocationProgram(precision.q[held], *box, ceilings=correction + ceilings)
        return AllocationProgram(precision.q[held], *box, budget, correction, ceilings)
    if shape is not None:
        return AllocationProgram((shape**2 * cost)[None, :], *box, budget)
    assert precision is not None
    if precision.q.shape[0] == 1:
        return AllocationProgram(dense(precision.q), *box, budget)
    given = goals.by_variable(1 if importance is None else importance, "importance")
    weights = np.repeat(
        [check_number("Each `importance`", x, closed=True) for x in given],
        len(precision.totals) // len(given),
    )
    if not weights.any():
        raise InputError("`importance` is zero for every variable. Give one some.")
    return AllocationProgram(
        (precision.q.T @ (weights / precision.totals**2))[None, :], *box, budget
    )


def _check_reach(
    program: AllocationProgram,
    precision: Precision | None,
    counted: bool,
    fixed_cost: float,
    spent: float,
) -> None:
    """`spent` is the part of the program's budget that an earlier wave took."""
    least, most = float(program.cost @ program.lower), float(program.cost @ program.upper)
    if program.budget is None:
        assert precision is not None
        best = precision.variance_at(program.upper)
        if not program.is_feasible(program.upper):
            k = int(np.nanargmax(best / precision.ceilings))
            total = abs(precision.totals[k])
            what, unit = ("CV", total) if total > 0 else ("standard error", 1.0)
            asked, reached = (number(np.sqrt(v[k]) / unit, 4) for v in (precision.ceilings, best))
            raise InfeasibleError(
                f"A {what} of {asked} for {precision.name(k)} is out of reach: with every stratum "
                f"at its maximum it is {reached}. "
                "Loosen the limit, or raise `maximum` or the response."
            )
    elif counted and not least * (1 - 1e-12) <= program.budget <= most * (1 + 1e-12):
        span = f"from {number(least - spent)} to {number(most - spent)}"
        if (
            precision is not None
            and np.isinf(precision.population).any()
            and program.budget < least
        ):
            span = f"no fewer than {number(least - spent)}"
        raise InfeasibleError(
            f"n = {number(program.budget - spent)} is out of reach: "
            "the sizes of the strata, `minimum` and "
            f"`maximum` allow {span}{' further' * bool(spent)} units."
        )
    elif program.budget < least * (1 - 1e-12) or program.budget <= 0:
        raise InfeasibleError(
            f"A budget of {number(program.budget + fixed_cost - spent)} is too small: "
            "the minimum sizes cost "
            f"{number(least + fixed_cost - spent)}. Raise the budget or lower `minimum`."
        )


def _in_real_numbers(
    program: AllocationProgram, shape: Floats | None, solver: str
) -> tuple[Floats, Prices, str]:
    """Checked sizes and prices, and the solver that gave them."""
    check_choice("solver", solver, ["auto", "newton", *SOLVERS])
    names = ["newton", "clarabel"] if solver == "auto" else [solver]
    if shape is not None and program.budget is None:
        # Sizes of a set shape that just meet the ceilings are the best for what they cost.
        t = fit_shape(program, shape / shape.sum() * 1e-12)[1] * 1e-12 / shape.sum()
        budget = float(program.cost @ np.clip(t * shape, program.lower, program.upper))
        program = replace(
            program, variances=(shape**2 * program.cost)[None, :], budget=budget, ceilings=None
        )
    for name in names:
        found = real_sizes.solve(program, name)
        if found is not None:
            sizes, prices = np.clip(found[0], program.lower, program.upper), found[1]
            if not program.is_feasible(sizes):
                sizes = fit_shape(program, sizes)[0]
            value = program.objective(sizes)
            priced = program.slack is not None
            size = float(prices.variances @ program.variance_at(sizes)) if priced else value
            if program.is_feasible(sizes, 1e-9) and value - program.bound(prices) <= _GAP * size:
                return sizes, prices, name
    raise ConvergenceError(f"The solver {names[0]} did not reach the optimum. Try another.")


def _relative_gap(
    program: AllocationProgram, sizes: Floats, bound: float, population: Floats
) -> float:
    value = program.objective(sizes)
    size = value - float(program.variance_at(population)[0]) if program.ceilings is None else value
    return max(value - bound, 0) / size if size > 0 else 0.0


def _top_up(program: AllocationProgram, sizes: Floats, integer: bool) -> Floats:
    """Units that no variance wants go to the strata with room, in proportion to their maximum."""
    assert program.budget is not None
    if sizes.sum() >= program.budget * (1 - 1e-9):
        return sizes
    rest = replace(program, lower=sizes)
    if integer:
        return whole_sizes.in_order(rest, program.upper**2)
    return fit_shape(rest, program.upper)[0]
