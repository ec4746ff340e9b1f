"""Notes on intervals that are likely to be too short, found by holding them to the robust ones."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from calopt.convex.arrays import Floats, Mask, divide
from calopt.errors import InputError
from calopt.estimation.robust import RobustCovariance
from calopt.estimation.statistic import Statistic
from calopt.variance import Influence
from calopt.variance.steps import ancestry
from calopt.wording import plural, some

# A 95% interval covers 93% where the right one is this much longer.
_LONGER = 1.08

# In a design of fewer degrees of freedom that comparison is itself too noisy to clear an interval, if
# there is a target for every so many of them.
_SMALL_DESIGN, _FOR_A_TARGET = 30, 8

# With fewer degrees of freedom, the skewness of the population decides how an interval covers.
_FEW = 10

# So it does with up to twice as many, if a design of fewer than 100 keeps under this share of its own.
_KEPT = 0.4

_UNCHECKED = (
    'The intervals were not checked for leverage, which would take long here. linearization="robust" '
    "corrects for it."
)


@dataclass(frozen=True, eq=False)
class Intervals:
    """Those of some estimates. The `kind` of their errors is "design", "robust" or "replicates"."""

    statistic: Statistic
    index: pd.Index
    values: Floats
    errors: Floats
    df: int
    kind: str


def about(found: Intervals, robust: RobustCovariance) -> list[str]:
    """The notes on these intervals. They cost a robust variance, when first read."""
    if found.kind != "robust" and any(x.slow_leverage for x in ancestry(*found.statistic.steps)):
        return [_UNCHECKED]
    try:
        dfs = np.minimum(robust.freedom(found.values), found.df)
    except InputError:
        if found.kind != "replicates":
            raise
        return []  # replicates serve for some designs that have no linearized variance
    if found.kind != "design":
        return _few_units(found, dfs)
    by_error = divide(np.sqrt(np.maximum(robust.diagonal(), 0)), found.errors)
    by_df = special.stdtrit(dfs, 0.975) / special.stdtrit(found.df, 0.975)
    return _too_short(found, by_error, by_df) + _few_units(found, dfs)


def _few_units(found: Intervals, dfs: Floats) -> list[str]:
    """The note on estimates for which no method helps. `dfs` are the robust degrees of freedom."""
    df, index = found.df, found.index
    enough = min(max(_KEPT * df, _FEW), 2 * _FEW) if df < 100 else _FEW
    if not (few := _beyond_rounding(found.statistic, found.errors, dfs < enough)).any():
        return []
    least = int(dfs[few].min())
    return [
        f"A few sampled units carry the variance{_of(index, few)} ({'as few as ' * (int(few.sum()) > 1)}"
        f"{plural(least, 'degree')} of freedom). No method then gives an interval that is sure "
        "to cover. That takes more units, or a sample that has the largest ones for certain."
    ]


def _too_short(found: Intervals, by_error: Floats, by_df: Floats) -> list[str]:
    """The note on default intervals, which the robust error and freedom lengthen by these factors."""
    df, index, longer, steps = (
        found.df,
        found.index,
        by_error * by_df,
        ancestry(*found.statistic.steps),
    )
    targets = max(step.rank for step in steps)
    crowded = df < _SMALL_DESIGN and (targets - 1) * _FOR_A_TARGET >= df
    if not (
        short := _beyond_rounding(found.statistic, found.errors, (longer > _LONGER) | crowded)
    ).any():
        return []
    worst, several = np.flatnonzero(short)[longer[short].argmax()], int(short.sum()) > 1
    cause = "single sampled units have much leverage" + " or the weights moved far" * (targets > 0)
    if by_df[worst] > max(by_error[worst], _LONGER**0.5):
        cause = "few units carry much of the variance"
    elif crowded:
        cause = f"{targets:,} targets rest on {plural(df, 'degree')} of freedom"
    elif (held := max(step.on_bounds for step in steps)) > 0.1:
        cause = f"{held:.0%} of the weights sit on a bound"
    how = "Calibrate with" if targets else "Make the Design with"
    effect = f", which makes {'them up to' if several else 'it'} {longer[worst] - 1:.0%} longer"
    return [
        f"The interval{'s' * several}{_of(index, short)} may be too short, as {cause}. {how} "
        f'linearization="robust"{effect * bool(longer[worst] > 1.01)}.'
    ]


def _of(index: pd.Index, chosen: Mask) -> str:
    return "" if len(index) == 1 else f" of {some(index[chosen].tolist(), 3)}"


def _beyond_rounding(statistic: Statistic, errors: Floats, chosen: Mask) -> Mask:
    """Those of them whose error is more than what rounding leaves of a calibrated total's."""
    chosen, gradient = chosen & (errors > 0), statistic.gradient() if chosen.any() else {}
    found = np.flatnonzero(chosen)
    for run in np.array_split(found, len(found) // 500 + 1) if len(found) else ():
        parts = (Influence.of_columns(x, run).gram(step.weights**2) for step, x in gradient.items())
        chosen[run] = errors[run] ** 2 > 1e-12 * sum(part.diagonal() for part in parts)
    return chosen
