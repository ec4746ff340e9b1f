"""Sample size, and the loss of precision from clustering (book 3.2, 6.2 and 6.3)."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from calopt.convex.arrays import sum_by
from calopt.errors import InfeasibleError, InputError
from calopt.planning.allocation.precision import normal_quantile
from calopt.tables import Groups, Names, columns
from calopt.wording import check_flag, check_number, number


def sample_size(
    margin: float,
    *,
    sd: float | None = None,
    proportion: float | None = None,
    confidence: float = 0.95,
    population: float | None = None,
    design_effect: float = 1,
    icc: float | None = None,
    cluster_size: float | None = None,
    response_rate: float = 1,
) -> int:
    """The number of units to select so that a mean or proportion has this margin of error.

    Args:
        margin: Half the width of the interval; for a proportion, 0.03 is 3 percentage points.
        sd: The standard deviation of the outcome.
        proportion: In place of `sd`, the expected proportion; 0.5, the safest, by default.
        confidence: That of the interval.
        population: The population size, for the finite population correction.
        design_effect: The variance over that of a simple random sample.
        icc: With `cluster_size` m, multiplies the design effect by 1 + (m − 1)·icc.
        cluster_size: The number of responding units in a cluster.
        response_rate: The share of the selected units that respond.
    """
    if sd is not None and proportion is not None:
        raise InputError("Give `sd` or `proportion`, not both.")
    if (icc is None) != (cluster_size is None):
        raise InputError("`icc` and `cluster_size` go together.")
    size = math.inf if population is None else check_number("population", population, 1)
    if sd is None:
        p = check_number("proportion", 0.5 if proportion is None else proportion, 0, 1)
        if check_number("margin", margin) >= 0.5:
            raise InputError(
                f"A margin of {number(margin)} covers every proportion. For {number(margin)} percentage "
                f"points, pass margin={margin / 100:g}; for a mean, give its `sd`."
            )
        spread = p * (1 - p) / (1 - 1 / size)
    else:
        spread = check_number("sd", sd) ** 2
    spread *= check_number("design_effect", design_effect)
    if icc is not None:
        m = check_number("cluster_size", cluster_size, 1, closed=True)
        spread *= 1 + (m - 1) * check_number("icc", icc, -1 / max(m - 1, 1), 1, closed=True)
    z = normal_quantile(confidence)
    rate = check_number("response_rate", response_rate, 1e-9, 1, closed=True)
    n = spread / ((check_number("margin", margin) / z) ** 2 + spread / size) / rate
    if n > size:
        best = z * math.sqrt(spread * (1 / rate - 1) / size)
        raise InfeasibleError(
            f"That margin is out of reach: selecting the whole population gives {number(best, 4)}."
        )
    return max(math.ceil(n - 1e-9), 1)


@dataclass(frozen=True)
class Clustering:
    """How alike the units of a cluster are.

    Attributes:
        icc: The intracluster correlation ρ.
        homogeneity: The homogeneity coefficient δ = 1 − S²_within/S².
        design_effect: Of the total, from a simple random sample of whole clusters.
        mean_size: The mean number of rows in a cluster.
    """

    icc: float
    homogeneity: float
    design_effect: float
    mean_size: float


def clustering(
    data: pd.DataFrame, outcome: Hashable, clusters: Names, *, sample: bool = False
) -> Clustering:
    """The clustering of a variable in a population or, with `sample`, in a sample of clusters.

    In a population, ρ is the correlation over all pairs of units that share a cluster. From a
    sample it is estimated by analysis of variance.
    """
    data = columns.as_frame(data)
    values = columns.numbers(data, outcome, "the outcome")
    groups = Groups.of(data, clusters, "clusters")
    n, count, sample = len(values), len(groups), check_flag("sample", sample)
    sizes = np.bincount(groups.codes).astype(float)
    centred = values - values.mean()
    sums, squares = sum_by(groups.codes, centred, count), sum_by(groups.codes, centred**2, count)
    total, between = float(squares.sum()), float(sums**2 @ (1 / sizes))
    if not 1 < count < n or total == 0:
        raise InputError(
            "That needs two clusters, one of them with two rows, and an outcome that varies."
        )
    within = (total - between) / (n - count)
    if sample:
        typical, mean_square = (n - sizes @ sizes / n) / (count - 1), between / (count - 1)
        icc = (mean_square - within) / (mean_square + (typical - 1) * within)
    else:
        icc = (sums @ sums - total) / ((sizes - 1) @ squares)
    spread = total / (n - 1)
    effect = np.var(sum_by(groups.codes, values, count), ddof=1) / (n / count * spread)
    return Clustering(float(icc), 1 - within / spread, float(effect), n / count)
