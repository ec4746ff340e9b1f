"""The sampling variance of a sum over partitions.

The units of a stratum count in its formula only by their number, their sum and their sum of squares.
So the workers add those up, and two stand-ins with the same three go to the usual `Stage`.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, Mask, sum_by
from calopt.design.description import Description, population_counts, sampled_fractions
from calopt.distributed.partitions import (
    FAN_IN,
    design_weights,
    lazily,
    map_reduce,
    named_by,
    narrowed,
)
from calopt.extras import need
from calopt.tables import Groups
from calopt.tables.labels import spelt
from calopt.variance import Influence
from calopt.variance.lonely import LONELY
from calopt.variance.sampling import Sampling, Stage

if TYPE_CHECKING:
    import dask.dataframe as dd

# Units are alike if they agree in these. The last two decide whether they give degrees of freedom.
_KIND = ["stratum", "population", "live", "certain"]
_CLUSTER = ["stratum", "cluster", "population"]
_NO_CLUSTERS = pd.DataFrame(columns=_CLUSTER[:2], dtype=object).assign(
    population=0.0, live=0.0, total=0.0
)


@dataclass(frozen=True, eq=False)
class SumVariance:
    """With its degrees of freedom, the units that have no weight, and whether one has it all."""

    variance: Floats
    df: int
    weightless: int
    one_unit: bool


def variance_of_sum(
    data: dd.DataFrame,
    description: Description,
    influence: Callable[[pd.DataFrame], Floats],
    needed: Sequence[Hashable],
) -> SumVariance:
    """That of the influence values, which rest on the `needed` columns."""
    names = named_by(description, "weights", "probabilities", "strata", "clusters", "fpc")
    parts = narrowed(data, [*needed, *names]).to_delayed()
    measure: Callable[[pd.DataFrame], pd.DataFrame | None] = partial(_sums, description, influence)
    if named_by(description, "clusters"):
        # A cluster's partial sums meet on one worker, whichever partitions hold its rows.
        gather = need("dask.dataframe", "A Dask DataFrame").from_delayed
        sums = gather(lazily(measure, parts), meta=_NO_CLUSTERS, verify_meta=False).groupby(
            _CLUSTER
        )
        whole = sums.agg({"live": "max", "total": "sum"}, split_out=-(-len(parts) // FAN_IN))
        parts, measure = whole.reset_index().to_delayed(), partial(_by_kind, certain=False)
    return _from_kinds(description, map_reduce(measure, parts, _joined))


def _sums(
    description: Description, influence: Callable[[pd.DataFrame], Floats], frame: pd.DataFrame
) -> pd.DataFrame | None:
    """Those of a partition's clusters or, without any, of its kinds of row."""
    strata, clusters, fpc = (named_by(description, x) for x in ("strata", "clusters", "fpc"))
    if not len(frame):
        return _NO_CLUSTERS if clusters else None
    d, rows = design_weights(description, frame), pd.DataFrame({"total": influence(frame)})
    pi = description.reciprocals(frame, d) if description.sampling else np.zeros(len(d))
    groups = Groups.of(frame, strata + clusters, "strata or clusters")
    rows = rows.assign(
        stratum=groups.codes,
        population=population_counts(frame, fpc[0]) if fpc else np.inf,
        live=(d > 0) * 1.0,
        total=rows["total"] * np.sqrt(1 - pi),
    )
    if clusters:
        sums = rows.groupby(_KIND[:2], as_index=False).agg({"live": "max", "total": "sum"})
    else:
        sums = _by_kind(rows, pi >= 1)
    # Labels as text mean the same in every partition, whatever their types.
    keys = [
        [spelt(x) for x in key] for key in groups.labels.to_numpy(dtype=object)[sums["stratum"]]
    ]
    pairs = (zip(strata, key, strict=False) for key in keys)
    sums["stratum"] = [", ".join(f"{name} = {x!r}" for name, x in own) for own in pairs]
    return sums.assign(cluster=list(map(repr, keys)))[list(_NO_CLUSTERS)] if clusters else sums


def _by_kind(units: pd.DataFrame, certain: Mask | bool) -> pd.DataFrame:
    units = units.assign(certain=certain, units=1.0, squares=units["total"] ** 2)
    return units.groupby(_KIND, as_index=False)[["units", "total", "squares"]].sum()


def _joined(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([first, second]).groupby(_KIND, as_index=False).sum()


def _from_kinds(description: Description, kinds: pd.DataFrame) -> SumVariance:
    strata, labels = pd.factorize(kinds["stratum"])
    n, total, squares, population, live, pi = (
        kinds[x].to_numpy(float) for x in ("units", "total", "squares", *_KIND[1:])
    )
    describe = [label or "the sample" for label in labels].__getitem__
    if fpc := named_by(description, "fpc"):
        sizes = sum_by(strata, n, len(labels))
        pi = sampled_fractions(fpc[0], population, strata, sizes, describe)[strata]
    poisson = description.sampling is not None  # its factors 1 − π are in the values
    strata, pi, repeats = strata.repeat(2), pi.repeat(2), n.repeat(2) / 2
    stage = Stage(None, strata, len(labels), pi, describe, independent=poisson, repeats=repeats)
    if stage.lonely.any():
        raise stage.refuse(without=LONELY)
    spread = np.sqrt(np.maximum(squares - total**2 / n, 0) / n)
    values = (total / n).repeat(2) + np.outer(spread, [-1, 1]).ravel()
    sampling = Sampling([stage])
    covariance = sampling.covariance(Influence(written=values[:, None]))
    df = sampling.degrees_of_freedom(live.repeat(2) > 0)
    one_unit = n @ live == 1 and (pi[::2] < 1) @ live > 0
    return SumVariance(covariance, df, round(n @ (1 - live)), bool(one_unit))
