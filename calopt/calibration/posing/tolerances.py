"""Targets that may be missed by so many standard deviations, as in balancing two groups."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from calopt.calibration.posing.methods import DEBIASING
from calopt.convex.arrays import Floats, PerRow, divide
from calopt.convex.matrix import Block
from calopt.errors import InputError
from calopt.tables import columns
from calopt.targets.margin import POPULATION, Derived, Margin, Matrix
from calopt.wording import check_number, some

Tolerance: TypeAlias = float | Mapping[Any, float]


def check_tolerance(given: Tolerance | None, margins: Sequence[Margin]) -> None:
    """Raise unless it is a number, or has one for some of these margins."""
    if not isinstance(given, Mapping):
        check_number("sd_tolerance", 0 if given is None else given, closed=True)
        return
    names = list(dict.fromkeys(m.name for m in margins if m.name != POPULATION and not m.among))
    for name, value in given.items():
        check_number("sd_tolerance", value, closed=True)
        if not any(columns.same_name(name, own) for own in names):
            raise InputError(
                f"`sd_tolerance` names {some([name])}, but the targets are {some(names, 12)}."
            )


def kind_of(margin: Margin) -> str:
    """What its total over the population size is: `"share"`, `"mean"` or `"sd"`; or else `"total"`."""
    if isinstance(margin.amount, Derived):
        return margin.amount.kind
    if margin.amount is None:
        return "share" if margin.variables else "total"
    if isinstance(margin.amount, Matrix):
        return "total"
    return "total" if margin.variables or str(margin.amount).startswith(DEBIASING[:-1]) else "mean"


def target_sd(name: Hashable, margins: Sequence[Margin], population: float) -> float | None:
    """The standard deviation that these targets give a variable, if they do."""
    for margin in margins:
        own = margin.amount
        if isinstance(own, Derived) and own.kind == "sd" and columns.same_name(own.variable, name):
            aim = (margin.middles if margin.aims is None else margin.aims)[0] / population
            return float(np.sqrt(aim if own.centre is None else own.centre))
    return None


def weighted_sd(values: Floats, weights: Floats) -> float:
    """About the weighted mean, with the divisor Σw. Missing values are left out."""
    known = ~np.isnan(values)
    shares = divide(weights[known], weights[known].sum(keepdims=True))
    return float(np.sqrt(max(float(shares @ (values[known] - shares @ values[known]) ** 2), 0)))


def widened(
    margin: Margin,
    column: Block | Floats,
    given: Tolerance,
    margins: Sequence[Margin],
    population: float,
    d: Floats,
    unit: PerRow,
) -> Margin:
    """Its plain numbers as intervals. `column` is its own, in which each row counts `unit` times."""
    pairs = given.items() if isinstance(given, Mapping) else [(margin.name, given)]
    tolerance = next((x for name, x in pairs if columns.same_name(name, margin.name)), 0)
    kind, plain = kind_of(margin), (margin.low == margin.high) & (margin.se == 0)
    in_subgroup = isinstance(margin.amount, Derived) and margin.amount.scope is not None
    if not tolerance or kind == "total" or in_subgroup or not plain.any():
        return margin
    aims = margin.middles
    if kind == "sd":
        low, high = aims * max(1 - tolerance, 0) ** 2, aims * (1 + tolerance) ** 2
    else:
        sd: PerRow | None = np.sqrt((aims / population * (1 - aims / population)).clip(min=0))
        if kind == "mean" and (sd := target_sd(margin.name, margins, population)) is None:
            values = column if isinstance(column, np.ndarray) else column.dot(np.ones(1))
            sd = weighted_sd(divide(values, unit * np.ones(len(d))), d * unit)
        assert sd is not None
        low, high = aims - tolerance * sd * population, aims + tolerance * sd * population
    own = margin.widened()  # of two tolerances, the wider holds
    low = np.where(plain, np.minimum(low, own.low), own.low)
    high = np.where(plain, np.maximum(high, own.high), own.high)
    return replace(own, low=low, high=high, aims=np.where(margin.low == margin.high, aims, np.nan))
