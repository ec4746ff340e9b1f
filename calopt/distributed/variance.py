"""A design whose rows are a Dask DataFrame, and the sampling variance of a sum over them."""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, fields
from functools import partial, reduce
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats
from calopt.design.description import Description
from calopt.errors import InputError
from calopt.estimation.estimate import Estimate
from calopt.estimation.statistic import Gradient, Quantity
from calopt.extras import need
from calopt.tables import columns
from calopt.tables.labels import spelt
from calopt.wording import some

# So many results are merged in one task, in a fixed order, so that rounding is the same in every run.
_FAN_IN = 16

# Gives the influence values of a partition's rows.
Influence: TypeAlias = Callable[[pd.DataFrame], Floats]


def is_partitioned(data: object) -> bool:
    return type(data).__module__.startswith("dask") and hasattr(data, "map_partitions")


def refuse(options: object, supported: Sequence[str]) -> None:
    """Raise if a record of options has another one than these away from its default."""
    record: Any = options
    for field in fields(record):
        value = getattr(record, field.name)
        usual = value is field.default or (isinstance(value, str) and value == field.default)
        if field.name not in supported and not usual:
            raise unsupported(f"`{field.name}`")


def unsupported(what: str) -> InputError:
    return InputError(
        f"{what} is not available on a Dask DataFrame. Leave it out, or call .compute() first."
    )


def map_reduce(
    measure: Callable[[Any], Any],
    parts: Sequence[Any],
    merge: Callable[[Any, Any], Any] = operator.add,
) -> Any:
    """The merged measures of lazy partitions. A measure of None counts for nothing."""
    delayed = need("dask", "A Dask DataFrame").delayed
    task, join = delayed(measure), delayed(partial(_merged, merge))
    results = [task(part) for part in parts]
    while len(results) > 1:
        results = [join(*results[k : k + _FAN_IN]) for k in range(0, len(results), _FAN_IN)]
    return results[0].compute()


def _merged(merge: Callable[[Any, Any], Any], *results: Any) -> Any:
    found = [result for result in results if result is not None]
    return reduce(merge, found) if found else None


@dataclass(frozen=True, eq=False)
class PartitionedDesign:
    """What `Design` gives for a Dask DataFrame: one stage, with its columns by name."""

    data: Any
    description: Description

    def __post_init__(self) -> None:
        object.__setattr__(self, "data", self.data.copy())  # a new column changes one in place
        given = self.description
        refuse(given, ["weights", "probabilities", "strata", "clusters", "fpc", "sampling"])
        for name in ("weights", "probabilities", "strata", "clusters", "fpc"):
            value = getattr(given, name)
            if isinstance(value, list) and len(value) > 1:
                raise unsupported(f"More than one stage in `{name}`")
            if value is not None and not all(
                isinstance(x, str | tuple) for x in columns.as_list(value)
            ):
                raise unsupported(f"Anything but a column's name in `{name}`")
        if given.sampling not in (None, "poisson") or (
            given.sampling and (given.clusters or given.fpc)
        ):
            raise unsupported("Any `sampling` but Poisson sampling of rows")
        if given.weights is None is given.probabilities and (given.fpc or given.sampling):
            raise unsupported("`fpc` or `sampling` without `weights`")

    def partitions(self, names: Sequence[Hashable]) -> list[Any]:
        """The lazy partitions, with these columns only. Dask may cut other columns differently."""
        return list(self.narrowed(names).to_delayed())

    def narrowed(self, names: Sequence[Hashable]) -> Any:
        found = (
            columns.find(self.data._meta, name, "a target or an option").name for name in names
        )
        names = list(dict.fromkeys(found)) or list(self.data.columns[:1])
        try:
            self.data[names].optimize()
        except ValueError:  # Dask's optimizer fails on some columns of a categorized frame
            return self.data.map_partitions(operator.itemgetter(names), meta=self.data._meta[names])
        return self.data[names]

    def names(self, *options: str) -> list[Hashable]:
        """The columns that these arguments of `Design` name."""
        stages = (stage for x in options for stage in columns.as_list(getattr(self.description, x)))
        return [name for stage in stages for name in columns.as_list(stage)]

    def variance(self, influence: Influence, needed: Sequence[Hashable]) -> tuple[float, int]:
        """The variance of a sum and its degrees of freedom. `influence` reads the `needed` columns."""
        names = self.names("weights", "probabilities", "strata", "clusters", "fpc")
        layout = _Layout(self.description, *(self.names(x) for x in ("strata", "clusters", "fpc")))
        frames = self.partitions([*needed, *names])
        if layout.clusters:
            # A cluster's partial sums meet on one worker, whichever partitions hold its rows.
            task = need("dask", "A Dask DataFrame").delayed(partial(layout.clustered, influence))
            sums = need("dask.dataframe", "A Dask DataFrame").from_delayed(
                [task(frame) for frame in frames],
                meta=_NO_UNITS,
                verify_meta=False,
            )
            whole = sums.groupby(["stratum", "cluster"]).agg(
                _UNIT, split_out=-(-len(frames) // _FAN_IN)
            )
            strata = map_reduce(_by_stratum, list(whole.reset_index().to_delayed()), merge=_joined)
        else:
            strata = map_reduce(partial(layout.unclustered, influence), frames, merge=_joined)
        if self.description.sampling:
            live = strata["uncertain"]
        else:
            live = strata["live"] * (strata["most"] > strata["units"] * (1 + 1e-9))
        live = live if live.any() else strata["live"]  # as in `Sampling.degrees_of_freedom`
        df = max(int(live.sum() - (live > 0).sum()), 1)
        return float(strata["squares"].sum()) if self.description.sampling else _stratified(
            strata
        ), df


_UNIT = {"total": "sum", "live": "max", "least": "min", "most": "max"}
_STRATUM = {**_UNIT, "live": "sum", "units": "sum", "squares": "sum", "uncertain": "sum"}
_NO_UNITS = pd.DataFrame(columns=["stratum", "cluster"], dtype=object).assign(
    **dict.fromkeys(_UNIT, 0.0)
)


@dataclass(frozen=True, eq=False)
class _Layout:
    description: Description
    strata: list[Hashable]
    clusters: list[Hashable]
    fpc: list[Hashable]

    def _sums(self, values: Floats, frame: pd.DataFrame, names: list[Hashable]) -> pd.DataFrame:
        """By group: the sums of the rows, under labels that mean the same in every partition."""
        d = read_weights(self.description, frame)
        size = columns.numbers(frame, self.fpc[0], "fpc") if self.fpc else np.inf
        squares = values**2
        if self.description.sampling:
            columns.require(
                frame, (d >= 1) | (d == 0), "A weight is below 1", "Poisson sampling needs 1/π."
            )
            squares *= 1 - 1 / np.maximum(d, 1)
        groups = columns.Groups.of(frame, names or None, "strata or clusters", None)
        rows = pd.DataFrame(
            {
                "total": values,
                "live": (d > 0) * 1.0,
                "least": size,
                "most": size,
                "units": 1.0,
                "squares": squares,
                "uncertain": (d > 1 + 1e-9) * 1.0,
            }
        )
        sums = rows.groupby(groups.codes).agg(_STRATUM)
        keys = (
            [[spelt(x) for x in key] for key in groups.labels.to_numpy(dtype=object)]
            if names
            else [[]]
        )
        depth = len(self.strata)
        return sums.assign(
            stratum=[" × ".join(map(repr, key[:depth])) for key in keys],
            cluster=[repr(key[depth:]) for key in keys],
        )

    def clustered(self, influence: Influence, frame: pd.DataFrame) -> pd.DataFrame:
        if not len(frame):
            return _NO_UNITS
        sums = self._sums(influence(frame), frame, self.strata + self.clusters)
        return sums.assign(live=sums["live"].clip(upper=1))[list(_NO_UNITS)]

    def unclustered(self, influence: Influence, frame: pd.DataFrame) -> pd.DataFrame | None:
        if not len(frame):
            return None
        return self._sums(influence(frame), frame, self.strata).set_index("stratum")[list(_STRATUM)]


def read_weights(description: Description, frame: pd.DataFrame) -> Floats:
    """The design weights of one partition, all of which may be zero."""
    if description.probabilities is None and description.weights is not None:
        d = columns.numbers(frame, description.weights, "weights")
        if not d.any():
            return d
    found = description.read_weights(frame)
    return np.ones(len(frame)) if found is None else found


def _by_stratum(units: pd.DataFrame) -> pd.DataFrame:
    units = units.assign(units=1.0, squares=units["total"] ** 2, uncertain=0.0)
    return units.groupby("stratum").agg(_STRATUM)


def _joined(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([first, second]).groupby(level=0).agg(_STRATUM)


def _stratified(strata: pd.DataFrame) -> float:
    n, size = strata["units"], strata["most"]
    for bad, problem in (
        (
            (strata["least"] != size) | (size < n),
            "`fpc` must be one count, no less than the units sampled, in",
        ),
        ((n == 1) & (size > 1), "No variance can be estimated from the one sampled unit of"),
    ):
        if bad.any():
            names = some(list(strata.index[bad]), quoted=False) or "the sample"
            raise InputError(f"{problem} {names}. Correct or merge such strata.")
    spread = (strata["squares"] - strata["total"] ** 2 / n).clip(lower=0)
    return float(((1 - n / size) * n / (n - 1).clip(lower=1) * spread).sum())


class _Fixed(Quantity):
    def __init__(self, title: str, value: float, count: int) -> None:
        self.title, self.labels, self.counts = (
            title,
            pd.DataFrame(index=range(1)),
            np.array([count]),
        )
        self.steps, self._value = (), value

    def value(self, weights: object) -> Floats:
        return np.array([self._value])

    def gradient(self) -> Gradient:
        raise unsupported("A function of estimates, or their influence,")


class PartitionedEstimate(Estimate):
    """One estimate whose variance was summed over partitions."""

    def __init__(
        self,
        title: str,
        value: float,
        variance: float,
        count: int,
        df: int,
        confidence: float,
        notes: Sequence[str],
    ) -> None:
        vars(self)["_covariance"] = np.array([[variance]])
        super().__init__(_Fixed(title, value, count), None, df, confidence, notes=notes)

    @property
    def influence(self) -> pd.DataFrame:
        raise unsupported("`influence`")
