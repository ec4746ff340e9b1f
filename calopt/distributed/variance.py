"""The sampling covariance of sums over partitions.

A first pass counts the units of each stratum, and stand-ins for them make the usual `Stage`. That gives
each stratum's factor h. The workers then add up Σ h t t′ over their units, and Σ h t in each stratum.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, Ints, Mask, divide, sum_by
from calopt.design.description import Description, population_counts, sampled_fractions
from calopt.distributed.partitions import (
    FAN_IN,
    add_each,
    as_text,
    design_weights,
    frame_of,
    lazily,
    map_reduce,
    named_by,
    narrowed,
)
from calopt.tables import Groups, Lazy
from calopt.variance import Influence
from calopt.variance.lonely import LONELY
from calopt.variance.sampling import Sampling, Stage

if TYPE_CHECKING:
    from dask.delayed import Delayed

# The influence values of a partition: those of some rows after others. None is all rows.
Influences: TypeAlias = Callable[[pd.DataFrame], Iterable[tuple[Ints | None, Influence]]]

# Units are alike if they agree in these. The last two decide whether they give degrees of freedom.
_KIND = ["stratum", "population", "live", "certain"]
_CLUSTER = ["stratum", "cluster"]

DESCRIBED = ("weights", "probabilities", "strata", "clusters", "fpc")


@dataclass(frozen=True, eq=False)
class UnitsOfRows:
    """The first-stage units of one partition. Their labels are text, which means the same in all.

    Attributes:
        codes: For each row, its cluster or, without any, its stratum.
        labels: For each of those, its `stratum` and any `cluster`.
        probabilities: Under Poisson sampling, π of each row; else zero.
    """

    codes: Ints
    labels: pd.DataFrame
    probabilities: Floats

    @classmethod
    def of(cls, description: Description, frame: pd.DataFrame) -> UnitsOfRows:
        strata, clusters = (named_by(description, x) for x in ("strata", "clusters"))
        groups = Groups.of(frame, strata + clusters, "strata or clusters")
        outer = Groups.of(groups.labels, strata, "strata")
        texts = [as_text(column) for _, column in outer.labels.items()]
        names = [
            ", ".join(f"{name} = {own[k]!r}" for name, own in zip(outer.labels, texts, strict=True))
            for k in range(len(outer))
        ]
        labels = pd.DataFrame({"stratum": np.array(names, dtype=object)[outer.codes]}, dtype=object)
        if clusters:
            keys = zip(*(as_text(column) for _, column in groups.labels.items()), strict=True)
            labels["cluster"] = pd.Series(list(map(repr, keys)), dtype=object)
        pi = np.zeros(len(frame))
        if description.sampling:
            pi = description.reciprocals(frame, design_weights(description, frame))
        return cls(groups.codes, labels, pi)

    @property
    def clustered(self) -> bool:
        return "cluster" in self.labels


@dataclass(frozen=True, eq=False)
class PartitionedSampling:
    """How the rows of a Dask DataFrame were drawn.

    Attributes:
        strata: Their names.
        factors: h, for each.
        shares: 1/Σh over the units of each; zero if they were drawn independently.
        weightless: The number of units that have no weight.
        most_clusters: In one partition.
    """

    description: Description
    strata: pd.Index
    factors: Floats
    shares: Floats
    df: int
    weightless: int
    most_clusters: int

    @classmethod
    def of(cls, data: Lazy, description: Description) -> PartitionedSampling:
        parts = narrowed(data, named_by(description, *DESCRIBED)).to_delayed()
        measure: Callable[[pd.DataFrame], pd.DataFrame | None] = partial(_kinds, description)
        if named_by(description, "clusters"):
            found = lazily(partial(_clusters, description), parts)
            empty = _no_clusters(["population", "live", "beside"])
            parts = _by_cluster(found, empty, [*_CLUSTER, "population"], "max")
            measure = _counted
        kinds = map_reduce(measure, parts, _joined)
        strata, labels = pd.factorize(kinds["stratum"])
        n, population, live, pi = (kinds[x].to_numpy(float) for x in ("units", *_KIND[1:]))
        describe = [label or "the sample" for label in labels].__getitem__
        if fpc := named_by(description, "fpc"):
            sizes = sum_by(strata, n, len(labels))
            pi = sampled_fractions(fpc[0], population, strata, sizes, describe)[strata]
        poisson = description.sampling is not None  # its factors 1 − π are in the values
        stage = Stage(None, strata, len(labels), pi, describe, independent=poisson, repeats=n)
        if stage.lonely.any():
            raise stage.refuse(without=LONELY)
        h, shares = stage.spread_factors
        factors = divide(sum_by(strata, h, len(labels)), sum_by(strata, n, len(labels)))
        if poisson:
            factors, shares = np.ones(len(labels)), 0 * shares
        df, weightless = Sampling([stage]).degrees_of_freedom(live > 0), round(n @ (1 - live))
        most = int(kinds["beside"].max())
        return cls(description, pd.Index(labels), factors, shares, df, weightless, most)

    def varies_in(self, stratum: Hashable) -> bool:
        """Whether its units were left to chance."""
        return bool(self.factors[self.strata.get_indexer(pd.Index([stratum]))[0]] > 0)

    def covariance(self, parts: Sequence[Delayed], influences: Influences, width: int) -> Floats:
        """That of the column sums. A cluster's sums meet on one worker, wherever its rows are."""
        measure = partial(self._of_rows, influences)
        if named_by(self.description, "clusters"):
            empty = _no_clusters([f"t{k}" for k in range(width)])
            totals = lazily(partial(self._of_clusters, influences, empty), parts)
            parts, measure = _by_cluster(totals, empty, _CLUSTER, "sum"), partial(self._of_totals)
        squares, sums = map_reduce(measure, parts, add_each)
        return np.asarray(squares - Influence(written=sums).gram(self.shares))

    def _moments(self, totals: Influence, strata: Ints) -> tuple[Floats, Floats]:
        h = self.factors[strata]
        return totals.gram(h), totals.scaled(h).sum_by(strata, len(self.strata)).array()

    def _of_rows(self, influences: Influences, frame: pd.DataFrame) -> tuple[Floats, Floats] | None:
        found = None
        if len(frame):
            units = UnitsOfRows.of(self.description, frame)
            strata = self.strata.get_indexer(pd.Index(units.labels["stratum"]))[units.codes]
            for rows, values in influences(frame):
                own = slice(None) if rows is None else rows
                more = self._moments(
                    values.scaled(np.sqrt(1 - units.probabilities[own])), strata[own]
                )
                found = more if found is None else add_each(found, more)
        return found

    def _of_clusters(
        self, influences: Influences, empty: pd.DataFrame, frame: pd.DataFrame
    ) -> pd.DataFrame:
        if not len(frame):
            return empty
        units, names = UnitsOfRows.of(self.description, frame), empty.columns[len(_CLUSTER) :]
        totals = np.zeros((len(units.labels), len(names)))
        for rows, values in influences(frame):
            held, codes = np.unique(units.codes[slice(None) if rows is None else rows], False, True)
            totals[held] += values.sum_by(codes, len(held)).array()
        return pd.concat([units.labels, pd.DataFrame(totals, columns=names)], axis=1)

    def _of_totals(self, clusters: pd.DataFrame) -> tuple[Floats, Floats] | None:
        if not len(clusters):
            return None
        totals = Influence(written=clusters.drop(columns=_CLUSTER).to_numpy(dtype=float))
        return self._moments(totals, self.strata.get_indexer(pd.Index(clusters["stratum"])))


def _no_clusters(names: Sequence[str]) -> pd.DataFrame:
    types = dict.fromkeys(_CLUSTER, object) | dict.fromkeys(names, float)
    return pd.DataFrame(columns=list(types)).astype(types)


def _by_cluster(
    parts: Sequence[Delayed], empty: pd.DataFrame, keys: list[str], how: str
) -> list[Delayed]:
    grouped = frame_of(parts, empty).groupby(keys)
    return list(grouped.agg(how, split_out=-(-len(parts) // FAN_IN)).reset_index().to_delayed())


def _by_row(description: Description, frame: pd.DataFrame) -> tuple[UnitsOfRows, pd.DataFrame]:
    units, fpc = UnitsOfRows.of(description, frame), named_by(description, "fpc")
    population = population_counts(frame, fpc[0]) if fpc else np.inf
    live: Mask = design_weights(description, frame) > 0
    return units, pd.DataFrame(
        {"stratum": units.codes, "population": population, "live": live * 1.0}
    )


def _clusters(description: Description, frame: pd.DataFrame) -> pd.DataFrame:
    if not len(frame):
        return _no_clusters(["population", "live", "beside"])
    units, rows = _by_row(description, frame)
    found = rows.groupby(_KIND[:2], as_index=False).max()
    labels = units.labels.take(found.pop("stratum").to_numpy()).reset_index(drop=True)
    return pd.concat([labels, found.assign(beside=float(len(units.labels)))], axis=1)


def _kinds(description: Description, frame: pd.DataFrame) -> pd.DataFrame | None:
    if not len(frame):
        return None
    units, rows = _by_row(description, frame)
    # Most rows are like the one before them, and only the first of each such run is looked at.
    rows["certain"] = units.probabilities >= 1
    differs = np.any([x[1:] != x[:-1] for x in (rows[name].to_numpy() for name in _KIND)], axis=0)
    starts = np.flatnonzero(np.append(True, differs))
    kinds = _joined(
        rows.take(starts).assign(beside=0, units=np.diff(starts, append=len(rows)) * 1.0)
    )
    return kinds.assign(stratum=units.labels["stratum"].to_numpy()[kinds["stratum"]])


def _counted(clusters: pd.DataFrame) -> pd.DataFrame:
    return _joined(clusters.assign(certain=False, units=1.0))


def _joined(*kinds: pd.DataFrame) -> pd.DataFrame:
    return pd.concat(kinds).groupby(_KIND, as_index=False).agg({"units": "sum", "beside": "max"})
