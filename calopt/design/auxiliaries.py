"""The variables that a sample is balanced on or spread over, and the stage for its variance."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, Ints, Mask, divide, sum_by
from calopt.errors import InputError
from calopt.tables import Groups, Names, columns, keyed
from calopt.variance.balance import Balance, neighbour_form
from calopt.variance.influence import Influence
from calopt.variance.sampling import Stage
from calopt.wording import check_number, plural, quote, some

BALANCED = "The variance is Deville and Tillé's approximation for a balanced sample."
_WITHOUT_LANDING = (
    "Without the population's total of {}, the error is far too small for an outcome that is close to "
    "it. Give that total in `balance`."
)
SPREAD = "The variance comes from the differences between neighbours, which tend to overstate it."

_MOST_LEVELS = 100


def totals_by_unit(
    data: pd.DataFrame, names: Names, role: str, units: Ints | None, live: Mask | None = None
) -> Floats:
    """Units × variables, summed over their rows. A column of categories counts its levels."""
    parts = []
    for name in columns.as_list(names):
        column = columns.find(data, name, role)
        if columns.is_numeric(column):
            parts.append(columns.numbers(data, name, role, live)[:, None])
            continue
        groups = Groups.of(data, [name], role, live)
        if len(groups) > _MOST_LEVELS:
            raise InputError(
                f"{quote(name)} has {plural(len(groups), 'level')}, and `{role}` takes "
                f"{_MOST_LEVELS}. Make it the "
                "`strata`; or if it holds amounts, convert it to numbers."
            )
        parts.append(np.eye(len(groups))[groups.codes])
    values = np.hstack(parts) if live is None else np.hstack(parts) * live[:, None]
    if units is None:
        return values
    return np.column_stack([sum_by(units, x, int(units.max()) + 1) for x in values.T])


def points_of(
    data: pd.DataFrame, names: Names, units: Ints | None, live: Mask | None = None
) -> Floats:
    """The mean of each unit's rows, with every variable in its standard deviations."""
    values = totals_by_unit(data, names, "spread", units, live)
    rows: Floats = np.ones(len(data)) if live is None else live.astype(float)
    rows = rows if units is None else sum_by(units, rows, len(values))
    values = divide(values, rows[:, None])
    return divide(values - values[rows > 0].mean(axis=0), values[rows > 0].std(axis=0))


def balanced(stage: Stage, values: Floats, misses: Floats | None = None) -> Stage:
    """`values` are units × variables, over π; and `misses` are strata × variables, if they are known."""
    return replace(stage, balance=Balance.of(values, stage.strata, stage.factors, misses))


def described_as_balanced(
    data: pd.DataFrame, stage: Stage, weights: Floats, given: Names | Mapping[Any, float | None]
) -> tuple[Stage, list[str]]:
    """The stage and its notes, for columns or a mapping from them to their totals in the population."""
    labelled = isinstance(given, Mapping | pd.Series)
    totals = keyed.entries(given, "balance") if labelled else dict.fromkeys(columns.as_list(given))
    parts, misses, unknown = [], [], []
    for name, total in totals.items():
        parts.append(totals_by_unit(data, [name], "balance", None, weights > 0) * weights[:, None])
        numeric = columns.is_numeric(columns.find(data, name, "balance"))
        if total is not None and not numeric:
            raise InputError(f"{quote(name)} holds categories, and takes None in place of a total.")
        known = None if total is None else check_number("A total in `balance`", total, -np.inf)
        misses.append(
            np.zeros(parts[-1].shape[1]) if known is None else parts[-1].sum(axis=0) - known
        )
        unknown += [name] * (numeric and known is None)
    values = stage.totals(Influence(written=np.hstack(parts))).array()
    shares = divide(
        stage.sizes, stage.sizes.sum(keepdims=True)
    )  # those of the strata are not known
    notes = [BALANCED, *[_WITHOUT_LANDING.format(some(unknown))] * bool(unknown)]
    if levels := [x for x in totals if totals[x] is None and x not in unknown]:
        notes.append(
            f"The counts of {some(levels)} are taken as met, though each may be a unit or so off."
        )
    return balanced(stage, values, np.outer(shares, np.concatenate(misses))), notes


def spread_out(stage: Stage, points: Floats) -> Stage:
    return replace(stage, form=neighbour_form(points, stage.strata, stage.factors))
