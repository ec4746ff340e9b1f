"""Distribution functions, and quantiles with Woodruff's intervals (book 2.3)."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

import numpy as np

from calopt.convex.arrays import Floats, diagonal_table, divide
from calopt.errors import InputError
from calopt.estimation.delta_method import Affine, Derived
from calopt.estimation.descriptive.sums import Domains, Outcome, Sums
from calopt.estimation.state import EstimateState
from calopt.estimation.statistic import Statistic
from calopt.tables import columns
from calopt.tables.bands import as_written

_LARGEST = "A quantile that is its domain's largest value has no standard error."
_BEYOND = (
    "A blank end of an interval lies beyond the sample's smallest or largest value, and then there is "
    "no standard error. That quantile is too far in the tail for so few rows."
)
_TIED = "A standard error of zero comes from tied values: the whole interval lies on one of them."


def shares_below(
    kind: str,
    domains: Domains,
    outcomes: Sequence[Outcome],
    limits: Floats,
    column: str,
    marks: Sequence[float],
) -> Sums:
    """The share at or below each limit. `limits` is variables × marks × domains."""
    if column in domains.groups.labels:
        raise InputError(
            f"The table has a column {column!r} of its own. Rename that column of the data."
        )
    if not (outcomes and len(marks)):
        raise InputError(f"Name at least one column and one value of `{column}`.")
    if column == "at":
        outcomes = [replace(x, y=as_written(x.y, *marks)) for x in outcomes]
    indicators = [
        replace(outcome, y=(outcome.y <= limit[domains.codes]) * outcome.present)
        for outcome, own in zip(outcomes, limits, strict=True)
        for limit in own
    ]
    shares = Sums(kind, domains, indicators)
    shares.title = f"{kind} of {', '.join(str(outcome.name) for outcome in outcomes)}"
    if len(outcomes) == 1:
        shares.labels = shares.labels.drop(columns="variable", errors="ignore")
    shares.labels[column] = np.tile(np.repeat(marks, domains.count), len(outcomes))
    return shares


class _Inverse:
    """For each domain, the least value at which the weighted distribution reaches a level."""

    def __init__(self, domains: Domains, outcome: Outcome, weights: Floats) -> None:
        rows = np.flatnonzero(outcome.present * weights)
        rows = rows[np.argsort(outcome.y[rows], kind="stable")]
        self._curves = []
        for own in columns.members(domains.codes[rows], domains.count):
            running = np.cumsum(weights[rows[own]])
            shares = np.maximum.accumulate(divide(running, running[-1:]))  # weights may be negative
            self._curves.append((outcome.y[rows[own]], shares))

    def __call__(self, levels: Floats) -> Floats:
        found = np.full(len(levels), np.nan)
        for k, (y, shares) in enumerate(self._curves):
            if len(y):
                found[k] = y[min(int(np.searchsorted(shares, levels[k] - 1e-12)), len(y) - 1)]
        return found


def woodruff(
    domains: Domains,
    names: Sequence[Hashable],
    q: Sequence[float],
    estimate: Callable[[Statistic], EstimateState],
) -> EstimateState:
    """Quantiles, with q ± t·se for the se of the share below each, carried through F⁻¹.

    The standard error is the width of that interval over twice the critical value.
    """
    if not (names and q):
        raise InputError("Name at least one column and one value of `q`.")
    outcomes = [domains.amount(name, relative=True) for name in names]
    inverses = [_Inverse(domains, outcome, domains.step.weights) for outcome in outcomes]

    def invert(levels: Floats) -> Floats:
        parts = zip(inverses, levels.reshape(len(names), len(q), -1), strict=True)
        return np.array([[inverse(level) for level in own] for inverse, own in parts])

    levels = np.tile(np.repeat(q, domains.count), len(names))
    values = invert(levels)
    shares = estimate(shares_below("quantiles", domains, outcomes, values, "q", q))
    margin, source = shares.margins, shares.statistic
    low, high = invert(levels - margin).ravel(), invert(levels + margin).ravel()
    slope = diagonal_table(-np.nan_to_num(divide(high - low, 2 * margin)))
    line = Affine(slope, values.ravel() - slope @ shares.values)
    statistic = Derived(source.title, source.labels, [source], line, slope)
    statistic.counts = source.counts
    largest = shares.values > 1 - 1e-12
    beyond = np.array([levels - margin < -1e-12, levels + margin > 1 + 1e-12])
    causes = {_LARGEST: largest, _BEYOND: beyond.any(axis=0) & ~largest}
    blank = np.isnan(margin) | largest | beyond.any(axis=0)
    causes[_TIED] = (low == high) & (margin > 1e-9) & ~blank
    notes = [*shares.own_notes, *(note for note, rows in causes.items() if rows.any())]
    found = EstimateState.of(
        statistic,
        shares.replication,
        shares.df,
        shares.confidence,
        blank,
        notes,
        robust=shares.robust,
    )
    low, high = np.where(beyond | largest | np.isnan(margin), np.nan, [low, high])
    return replace(found, values=values.ravel(), ends=(low, high))
