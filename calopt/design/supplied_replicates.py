"""Replicate weights that came with the data."""

from __future__ import annotations

import contextlib
import fnmatch
import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, divide
from calopt.errors import InputError
from calopt.tables import Column, columns, keyed
from calopt.tables.copies import from_arrow
from calopt.variance import Draw
from calopt.variance.replication.sets import ReplicateOptions
from calopt.variance.sampling import Supplied
from calopt.wording import check_count, check_number, number, quote, some


def supplied(
    draw: Draw,
    data: pd.DataFrame,
    weights: object,
    multipliers: object,
    df: int | None,
    factors: bool,
    made: ReplicateOptions,
    method: str | None,
) -> Draw:
    """The same sample, with the variance of these replicates. `factors` multiply its weights.

    `made` says how they were made; its method counts only if the caller named that `method`.
    """
    notes = []
    if isinstance(weights, str | re.Pattern):
        weights = matching(weights, [x for x in data if x not in draw.weight_columns])
        first, *_, last = sorted(weights * 2, key=_by_number)
        notes.append(f"The replicates are {quote(first)} to {quote(last)}.")
    names, specs = _columns(weights)
    if len(specs) < 2:
        raise InputError("Give at least two columns of `weights`.")
    d, live = draw.weights, draw.weights > 0
    values = np.array([columns.numbers(data, spec, "replicate weights", live) for spec in specs])
    if factors:
        values *= d
    else:
        _refuse_factors(values[:, live], d[live])
    problem = "A replicate has a weight though the design weight is zero"
    columns.require(data, live | ~values.any(axis=0), problem, "Set it to zero too.")
    implied = multipliers is None
    multipliers = made.multiplier(len(specs)) if implied else multipliers
    given = keyed.for_each(multipliers, list(map(_aliases, names)), "multipliers", "replicates")
    c = np.array([check_number("multipliers", x, closed=True) for x in given])
    df = len(specs) - 1 if df is None else check_count("df", df)
    if not c.any():
        raise InputError("All `multipliers` are zero. Give those of the file's documentation.")
    growth = float(np.median(values.sum(axis=1)) / d.sum())
    if not 2 / 3 < growth < 3 / 2:
        notes.append(
            f"The replicate weights sum to {number(growth, 3)} times the weights, which spoils the "
            "standard errors of totals. If they are factors, pass factors=True; if not, leave it out."
        )
    ratios = divide(values, d)
    if implied and (same := np.flatnonzero(np.isclose(ratios[:, live], 1, 1e-6).all(axis=1))).size:
        notes.append(
            f"The replicate {quote(names[same[0]])} has the weights of the full sample. If it is no "
            "replicate, leave it out: it makes the multipliers too small."
        )
    if draw.survey is not None:  # those of several waves go together in this order
        order = sorted(range(len(names)), key=lambda k: _by_number(names[k]))
        ratios, c = ratios[order], c[order]
    if implied:
        notes += _doubt_method(ratios[:, live], c, made.method)
    # The multipliers of a jackknife are near 1 or ½, and those of other methods sum to a few at most.
    jackknife = method == "jackknife" if method else c.mean() > 0.4 and c.sum() > 4.5
    sampling = Supplied(draw.sampling, ratios, c, df, notes, made.centre == "mean", bool(jackknife))
    own = (columns.spelling(data, name) for name in names)
    return Draw(d, sampling, data, {*draw.weight_columns, *own}, draw.survey)


def _by_number(name: Hashable) -> tuple[int, str]:
    """The key that puts rw2 before rw10."""
    numbers = re.findall(r"[0-9]{1,18}", str(name))
    return int(numbers[-1]) if numbers else -1, str(name).casefold()


def matching(pattern: str | re.Pattern[str], names: Sequence[Hashable]) -> list[str]:
    """The names that fit it as a pattern with * and ?, or else as a regular expression."""
    texts, text = [x for x in names if isinstance(x, str)], getattr(pattern, "pattern", pattern)
    ways = [re.compile(fnmatch.translate(str(text)), re.I).match] * isinstance(pattern, str)
    with contextlib.suppress(re.error):
        ways += [re.compile(pattern).fullmatch, re.compile(pattern).search]
    for fits in ways:
        if len(found := list(filter(fits, texts))) > 1:
            return found
    raise InputError(
        f"Give at least two columns of `weights`: fewer fit {quote(text)}. List them, or give a pattern "
        f'such as "repwt*". The last columns are {some(texts[-4:])}.'
    )


def _doubt_method(factors: Floats, multipliers: Floats, method: str) -> list[str]:
    """Under the right multipliers Σ c (f − 1)² is about 1 for a row, or less by its sampled fraction."""
    spreads = multipliers @ (factors - 1) ** 2
    usual = float(np.median(spreads[spreads > 1e-12])) if (spreads > 1e-12).any() else 0.0
    if 0.6 < usual < 1.4:
        return []
    return [
        f"As replicates of {quote(method)} these vary {number(usual, 2)} times as much as they "
        "should, and so would the variances. Check the method and `fay`; a jackknife within strata "
        "needs `multipliers`."
    ]


def _columns(weights: object) -> tuple[list[Hashable], Sequence[Column]]:
    """The name of each replicate, and its column's name or values."""
    given = from_arrow(weights)
    if isinstance(given, np.ndarray) and given.ndim == 2:
        return list(range(given.shape[1])), list(given.T)
    if isinstance(given, pd.DataFrame):
        own = [column if given is weights else column.array for _, column in given.items()]
        return list(given), own
    specs = columns.as_list(given)
    named = (spec if columns.is_name(spec) else getattr(spec, "name", None) for spec in specs)
    return [k if name is None else name for k, name in enumerate(named)], specs


def _aliases(name: Hashable) -> list[Hashable]:
    """A job writes the replicate rep_1 as the column weight_rep_1."""
    return [name, *re.findall(r"rep_\d+$", str(name))]


def _refuse_factors(values: Floats, d: Floats) -> None:
    """A row's replicate weights scatter about its weight d, and its factors about 1.

    So the regression of their mean less 1 on d − 1 has a slope of 1 or of 0. The rows of a cluster
    that repeat one another count once.
    """
    x, y = np.unique(np.column_stack([d, values.mean(axis=0)]), axis=0).T - 1
    if np.abs(x).mean() < 0.02 or abs(y.mean()) > 0.5:
        return
    slope = x @ y / (x @ x)
    error = np.hypot.reduce(x * (y - slope * x)) / (x @ x)
    if slope < min(0.4, 1 - 5 * error):
        raise InputError(
            "The replicate `weights` scatter about 1, and not about the weights of their rows, so "
            "they are factors. Pass factors=True to multiply them by the weights. If they are weights "
            "after all, divide them by the weights first."
        )
