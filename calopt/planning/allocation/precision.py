"""The variances that an allocation is judged by: of which variable, in which domain, how small."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse, special

from calopt.convex.arrays import Floats, Mask, Table, divide
from calopt.errors import InputError
from calopt.tables import Column, Groups, Names, columns, keyed
from calopt.wording import check_number, quote, some

Limit: TypeAlias = "float | Sequence[float | None] | Mapping[Any, Any] | pd.Series | None"


def amounts(
    strata: pd.DataFrame, spec: Column, role: str, positive: bool = False, live: Mask | None = None
) -> Floats:
    """A column of numbers that cannot be negative, or must be `positive`. Only `live` rows need one."""
    values = columns.numbers(strata, spec, role, live)
    problem = f"{columns.name_of(spec, role)} is {'not positive' if positive else 'negative'}"
    columns.require(
        strata, values > 0 if positive else values >= 0, problem, "Correct those values."
    )
    return values


def response_rates(rows: pd.DataFrame, spec: Column) -> Floats:
    """A column of shares above zero."""
    rates = columns.numbers(rows, spec, "response_rate")
    problem = f"{columns.name_of(spec, 'response_rate')} is outside (0, 1]"
    columns.require(rows, (rates > 0) & (rates <= 1), problem, "A rate of 80% is 0.8.")
    return rates


def one_of(**options: object) -> str:
    """The name of the one option that is given."""
    given = [name for name, value in options.items() if value is not None]
    if len(given) != 1:
        raise InputError(
            f"Give exactly one of {some([f'`{name}`' for name in options], 9, False)}."
        )
    return given[0]


def normal_quantile(confidence: float) -> float:
    """The z of a two-sided interval."""
    return float(special.ndtri((1 + check_number("confidence", confidence, 0, 1)) / 2))


@dataclass(frozen=True, eq=False)
class Precision:
    """Estimates Σ_h a_h ȳ_h, whose variance is Σ_h (a_h S_h)² (1/(r_h n_h) − 1/N_h) (book 4.2).

    Attributes:
        labels: The `variable` of each estimate, and its `domain` if there are domains; if they are of
            several types, `domains` tells the column.
        q: (a S)²/r, estimates × strata.
        population: N/r, the size at which a stratum would have no variance. It may be infinite.
        totals: The value of each estimate; NaN if the means are not known.
        ceilings: The largest variance allowed; NaN for none.
    """

    labels: pd.DataFrame
    q: Table
    population: Floats
    totals: Floats
    ceilings: Floats

    @property
    def correction(self) -> Floats:
        """Σ q/N, which sampling without replacement takes off."""
        return np.asarray(self.q @ divide(1.0, self.population))

    def unsampled(self, sizes: Floats) -> Floats:
        """1/n − r/N. Summed apart, the terms of a stratum that is taken whole could drown the rest."""
        if np.isinf(self.population).any():
            return divide(1.0, sizes)
        return divide(self.population - sizes, self.population * sizes)

    def variance_at(self, sizes: Floats) -> Floats:
        empty = self.q @ (sizes == 0).astype(float) > 0
        return np.where(empty, np.inf, np.maximum(self.q @ self.unsampled(sizes), 0))

    def name(self, k: int) -> str:
        variable, *domain = self.labels.iloc[k]
        if not domain or domain[0] is None:
            return quote(variable)
        return f"{quote(variable)} in {' = '.join(map(quote, domain[::-1]))}"


@dataclass(frozen=True, eq=False)
class Goals:
    """The arguments of `allocate` that concern precision."""

    sd: Any  # a column, or a list of names
    mean: Any
    contrast: Column | Mapping[Hashable, float] | None
    domains: Names | None
    variance: Limit
    cv: Limit
    margin: Limit
    domain_cv: Limit
    confidence: float

    @property
    def limited(self) -> bool:
        return any(x is not None for x in (self.variance, self.cv, self.margin, self.domain_cv))

    @property
    def spreads(self) -> list[Column]:
        """The standard deviations of each variable."""
        return _several(self.sd)

    @property
    def means(self) -> list[Column]:
        """Their means. Columns such as mean_y go with S_y, in whatever order they are listed."""
        specs = [] if self.mean is None else _several(self.mean)
        ours, theirs = (
            [x.partition("_")[2] if isinstance(x, str) else "" for x in own]
            for own in (self.spreads, specs)
        )
        if len(set(ours)) == len(ours) and sorted(ours) == sorted(theirs):
            return [specs[theirs.index(name)] for name in ours]
        return specs

    def by_variable(self, given: object, option: str) -> list[object]:
        """A value for each variable, which answers to its column of `sd`, of `mean`, or its own name."""
        spreads, means = self.spreads, self.means
        names = [
            [x if isinstance(x, str) else "y", *(m for m in means[k : k + 1] if isinstance(m, str))]
            for k, x in enumerate(spreads)
        ]
        aliases = [[*own, own[0].removeprefix("S_")] for own in names]
        if len(spreads) == 1 and isinstance(given, pd.Series) and len(given) == 1:
            return given.tolist()
        return keyed.for_each(given, aliases, option, "variables in `sd`", None)

    def _limits(self, given: object, option: str) -> Floats:
        """A limit for each variable; NaN for none."""
        values = self.by_variable(given, option)
        return np.array([np.nan if x is None else check_number(option, x) for x in values])

    def read(
        self,
        strata: pd.DataFrame,
        sizes: Floats,
        population: Floats,
        rates: Floats,
        need_means: bool,
    ) -> Precision:
        """`sizes` are the `population` of each stratum or, if that is infinite, its share."""
        spreads = self.spreads
        names = [x if isinstance(x, str) else "y" for x in spreads]
        need_means |= self.cv is not None or self.domain_cv is not None
        means = self._means(strata, sizes, need_means)
        a = self._coefficients(strata, sizes)
        if self.domain_cv is not None and self.domains is None:
            raise InputError("`domain_cv` needs `domains`, the column that groups the strata.")
        groups = [Groups.of(strata, name, "domains") for name in columns.as_list(self.domains)]
        keys: list[Hashable] = [None, *(key for group in groups for key in group.keys())]  # noqa: SIM118
        count = len(strata)
        codes = (np.zeros(count, dtype=int), *(group.codes for group in groups))
        ones, places = np.ones(count), np.arange(count)
        members = sparse.vstack([sparse.csr_array((ones, (own, places))) for own in codes])
        # A stratum of one unit has no standard deviation, and needs none.
        squares = [
            (a * amounts(strata, x, "sd", live=population > 1)) ** 2 / rates for x in spreads
        ]
        q = sparse.csr_array(sparse.vstack([members * square for square in squares]))
        totals = np.concatenate([members @ (a * mean) for mean in means])
        labels = pd.DataFrame({"variable": np.repeat(names, len(keys))})
        if groups:
            labels["domain"] = pd.Series(keys * len(names), dtype=object)
        kinds = [next(iter(group.labels), None) for group in groups for _ in range(len(group))]
        if groups[1:]:
            labels["domains"] = pd.Series([None, *kinds] * len(names), dtype=object)
        if need_means and (totals == 0).any():
            raise InputError(
                f"A total of {quote(labels['variable'][np.argmax(totals == 0)])} is zero, and has no CV."
            )

        per_variable = (len(names), len(keys))
        ceilings = np.full(per_variable, np.nan)
        cvs = np.column_stack([self._limits(self.cv, "cv"), *self._domain_cvs(keys[1:], kinds)])
        base = 1.0 if self.contrast is not None else sizes.sum()
        margins = self._limits(self.margin, "margin") * base / normal_quantile(self.confidence)
        ceilings[:, 0] = np.fmin(self._limits(self.variance, "variance"), margins**2)
        ceilings = np.fmin(ceilings, (cvs * totals.reshape(per_variable)) ** 2)
        return Precision(labels, q, population / rates, totals, ceilings.ravel())

    def _means(self, strata: pd.DataFrame, sizes: Floats, needed: bool) -> list[Floats]:
        count = len(self.spreads)
        if self.mean is None and not (needed or (count == 1 and "mean" in strata)):
            return [np.full(len(strata), np.nan)] * count
        specs = self.means or ["mean"]
        if len(specs) != count:
            raise InputError("CVs need the means: name a column in `mean` for each one in `sd`.")
        return [columns.numbers(strata, spec, "mean", sizes > 0) for spec in specs]

    def _coefficients(self, strata: pd.DataFrame, sizes: Floats) -> Floats:
        if self.contrast is None:
            return sizes
        if not isinstance(self.contrast, Mapping | pd.Series) or strata.index.has_duplicates:
            return columns.numbers(strata, self.contrast, "contrast")
        labels = [[label] for label in strata.index]
        given = keyed.for_each(self.contrast, labels, "contrast", "strata", 0, strata.index.names)
        return columns.numbers(strata, given, "contrast")

    def _domain_cvs(self, keys: list[Hashable], kinds: list[Hashable]) -> list[Floats]:
        """Those of the domains, which are of these types. A type may have limits of its own."""
        given, types = self.domain_cv, list(dict.fromkeys(kinds))
        if isinstance(given, Mapping | pd.Series) and keyed.names_any(given.keys(), types):
            named = keyed.entries(given, "domain_cv")
            by_type = {x: own for x, own in named.items() if keyed.names_any([x], types)}
            by_type = {x: own for x, own in by_type.items() if not keyed.names_any([x], keys)}
            if by_type:
                rest = {x: own for x, own in named.items() if x not in by_type}
                each = keyed.for_each(by_type, [[x] for x in types], "domain_cv", "domains", None)
                found = [
                    limit
                    for kind, own in zip(types, each, strict=True)
                    for limit in self._of_domains(
                        own, [x for x, k in zip(keys, kinds, strict=True) if k == kind]
                    )
                ]
                single = self._of_domains(rest or None, keys)
                return [np.where(np.isnan(x), y, x) for x, y in zip(single, found, strict=True)]
        return self._of_domains(given, keys)

    def _of_domains(self, given: Any, keys: list[Hashable]) -> list[Floats]:
        """Limits by domain, each one or one for each variable; or such limits for every domain."""
        if isinstance(given, pd.DataFrame):
            given = given if keyed.names_any(given.index, keys) else given.T
            labels = keyed.labels_of(given.index, "domain_cv")
            given = dict(zip(labels, given.to_dict("records"), strict=True))
        labelled = isinstance(given, Mapping | pd.Series)
        if not labelled or (len(self.spreads) > 1 and not keyed.names_any(given.keys(), keys)):
            return [self._limits(given, "domain_cv")] * len(keys)
        distinct = list(dict.fromkeys(keys))
        own = keyed.for_each(given, [[key] for key in distinct], "domain_cv", "domains", None)
        return [self._limits(own[distinct.index(key)], "domain_cv") for key in keys]


def _several(spec: Column) -> list[Column]:
    names = list(spec) if isinstance(spec, list | tuple | pd.Index) else []
    return names if names and all(isinstance(name, str) for name in names) else [spec]
