"""How many units each stratum has, has given already and may give, and what one costs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from calopt.convex.allocation.program import AllocationProgram
from calopt.convex.arrays import Floats, Mask, divide
from calopt.errors import InputError
from calopt.planning.allocation.precision import amounts
from calopt.tables import Column, columns
from calopt.wording import number, quote

# Shares may sum to this much more or less than 1.
_ROUNDING = 0.02

# No sample is larger.
_ENDLESS = 1e12


def sizes_of(strata: pd.DataFrame, size: Column) -> tuple[Floats, Floats, list[str]]:
    """The weight of each stratum in the total; its units, which are infinite for shares; and notes."""
    if (
        isinstance(size, str)
        and size == "N"
        and columns.spelling(strata, "N") is None
        and "W" in strata
    ):
        size = "W"
    given, subject = amounts(strata, size, "size"), columns.name_of(size, "size")
    total, fractional = (
        float(given.sum()),
        bool((given % 1).any()) or (isinstance(size, str) and size == "W"),
    )
    if fractional and abs(total - 1) <= _ROUNDING:
        note = f"{subject} holds shares: the population is infinite, and variances are of the mean."
        return given / total, np.where(given > 0, np.inf, 0), [note]
    if (fractional and total < 1.5) or not total:
        raise InputError(
            f"{subject} sums to {number(total)}, but must count the units of each stratum, or be shares "
            "that sum to 1."
        )
    doubt = f"{subject} sums to {number(total)} units. If it holds percentages, divide by 100."
    return given, given, [doubt] * (fractional and abs(total / 100 - 1) <= _ROUNDING)


def sampled_before(
    strata: pd.DataFrame, already: Column | None, population: Floats, integer: bool
) -> Floats:
    if already is None:
        return np.zeros(len(strata))
    had, subject = amounts(strata, already, "already"), columns.name_of(already, "already")
    columns.require(
        strata, had <= population, f"{subject} is above the size", "Correct those values."
    )
    columns.require(
        strata,
        (had % 1 == 0) | (not integer),
        f"{subject} is no whole number",
        "Count the sampled units.",
    )
    return had


def box(
    strata: pd.DataFrame,
    population: Floats,
    minimum: Column,
    maximum: Column | None,
    integer: bool,
    used: Mask,
) -> tuple[Floats, Floats]:
    """The least and the greatest size of each stratum. One that is `used` needs a unit."""
    lower = np.minimum(amounts(strata, minimum, "minimum"), population)
    most = population if maximum is None else amounts(strata, maximum, "maximum")
    upper = np.minimum(most, population)
    if integer:
        lower = np.maximum(np.ceil(np.minimum(lower, np.floor(population))), used)
        upper = np.floor(upper)
    problem = "The maximum is below the minimum, or leaves no unit for a stratum that counts,"
    columns.require(strata, (lower <= upper) & ((upper > 0) | ~used), problem, "Raise the maximum.")
    return lower, upper


def closed(program: AllocationProgram, shape: Floats | None) -> AllocationProgram:
    """With a bound that no solution reaches, for the strata that have none. The solvers need one."""
    if not (endless := np.isinf(program.upper)).any():
        return program
    if program.budget is not None:
        most = 2 * max(program.budget, 0) / program.cost
    else:
        assert program.ceilings is not None
        # With the others at their bounds, so many units in each of these strata meet every ceiling.
        left = program.ceilings - program.variance_at(program.upper)
        needed = np.where(
            left > 0, divide(np.asarray(program.variances @ (endless * 1.0)), left), _ENDLESS
        )
        enough = np.where(endless, np.maximum(needed.max() + 1, program.lower), program.upper)
        most = 2 * float(program.cost @ enough) / program.cost
        if shape is not None:
            most = np.maximum(most, 2 * shape * divide(enough, shape).max())
    most = np.maximum(np.ceil(most.clip(max=_ENDLESS)), program.lower + 1)
    return replace(program, upper=np.where(endless, most, program.upper))


def usual_cost(
    rows: pd.DataFrame, cost: Column | None, n: float | None, budget: float | None
) -> tuple[Column | None, list[str]]:
    """The cost that is given or else a column of that name, with the notes on that choice."""
    notes = []
    if cost is None and (cost := columns.spelling(rows, "cost")) is not None:
        notes.append(f"The cost of a unit is that of the column {quote(cost)}.")
    if cost is None and n is None and (alike := [x for x in rows if "cost" in str(x).casefold()]):
        unused = f'To use the column {quote(alike[0])}, pass cost="{alike[0]}"'
        if budget is not None:
            raise InputError(
                f"A budget needs the cost of a unit. {unused}; to count units, cost=1."
            )
        notes.append(f"Every unit costs 1. {unused}.")
    return cost, notes
