"""Totals, means, proportions and ratios, by domain."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from calopt.convex.arrays import Floats, Ints, Mask, PerRow, diagonal_table, divide, sum_by
from calopt.convex.matrix import Coded, ConstraintMatrix
from calopt.errors import InputError
from calopt.estimation.statistic import Gradient, Statistic
from calopt.tables import Categories, Groups, Names, columns
from calopt.tables.gap_codes import GapCodes
from calopt.tables.labels import value_labels
from calopt.variance import Step, Term, Weights
from calopt.variance.extents import Extent, population_per_weight
from calopt.wording import check_choice, quote

_MISSING_ADVICE = 'Impute the values, or pass missing="omit" to estimate for the other rows.'
_MOST_CELLS = 100_000
_RESULT_COLUMNS = ("variable", "level", "estimate", "se", "ci_low", "ci_high", "n")


@dataclass(frozen=True, eq=False)
class Outcome:
    """One variable in the rows where it counts; zero elsewhere.

    Attributes:
        name: Its name.
        y: A numeric variable, or the indicator of the rows that count.
        present: The indicator of the rows that count.
        x: The denominator of a ratio: `present` for a mean, and None for a total.
        levels: The categories, for a row each.
    """

    name: Hashable
    y: Floats
    present: Floats
    x: Floats | None
    levels: Categories | None = None

    @property
    def width(self) -> int:
        return 1 if self.levels is None else len(self.levels.labels)


class Domains:
    """The domains of an estimate, and the reading of variables within them."""

    def __init__(
        self,
        data: pd.DataFrame,
        step: Step,
        by: Names | Groups | None,
        live: Mask | None,
        missing: str,
        shares: PerRow = 1.0,
    ) -> None:
        check_choice("missing", missing, ["raise", "omit"])
        self.step, self.advice = step, _MISSING_ADVICE
        self.data, self.omit, self.shares, self._live = data, missing == "omit", shares, live
        self.groups = (
            by
            if isinstance(by, Groups)
            else Groups.of(data, by, "by", live, self.omit, _MISSING_ADVICE)
        )
        self.codes, self.count = self.groups.codes, len(self.groups)

    def whole(self) -> Domains:
        """One domain of all rows, also those that are in none of these."""
        missing = "omit" if self.omit else "raise"
        return Domains(self.data, self.step, None, self._live, missing, self.shares)

    def _present(self, name: Hashable, known: Mask) -> Mask:
        included = self.groups.included
        if not self.omit:
            good = known if included is None else known | ~included
            columns.require(self.data, good, f"Column {quote(name)} is missing", self.advice)
        return known if included is None else known & included

    def numbers(self, name: Hashable, advice: str = "") -> tuple[Floats, Mask]:
        """The values of a numeric column, and the rows where they count."""
        subject = f"Column {quote(name)}"
        column = columns.find(self.data, name, "the estimate")
        if gaps := self.step.gaps_in(column.name):
            column = column.astype(object).mask(column.isin(gaps).to_numpy())
        values = columns.to_floats(column, subject, advice)
        if value_labels(self.data, column.name):
            counting = values if self.groups.included is None else values[self.groups.included]
            codes = GapCodes.of(self.data, column.name, counting)
            if not self.omit:
                codes.refuse(name, 'pass missing="omit"')
            values[np.isin(values, list(codes.labelled))] = np.nan
        present = self._present(name, ~np.isnan(values))
        values[~present] = 0
        return columns.require_finite(self.data, values, subject), present

    def amount(self, name: Hashable, relative: bool) -> Outcome:
        """A numeric variable, for its total or, if `relative`, its mean."""
        y, present = self.numbers(name, "Use `proportion` for a categorical variable.")
        counted = present.astype(float)
        return Outcome(name, y, counted, counted if relative else None)

    def ratio(self, top: Hashable, bottom: Hashable) -> Outcome:
        """Two numeric variables, in the rows that have both."""
        (y, has_y), (x, has_x) = self.numbers(top), self.numbers(bottom)
        both = (has_y & has_x).astype(float)
        return Outcome(f"{top}/{bottom}", y * both, both, x * both)

    def category(self, name: Hashable, relative: bool) -> Outcome:
        """A variable with a count or share for each level; one of 0s and 1s has a single one."""
        column = columns.find(self.data, name, "the estimate")
        levels = Categories.of(column, sort=True)
        if self.is_indicator(column, levels.labels):
            return self.amount(name, relative)
        counted = self._present(name, levels.codes >= 0).astype(float)
        levels = replace(levels, codes=np.maximum(levels.codes, 0))
        return Outcome(name, counted, counted, counted if relative else None, levels)

    @staticmethod
    def is_indicator(column: pd.Series, values: Iterable[Hashable]) -> bool:
        """Whether a column that has these values has a single level."""
        return not isinstance(column.dtype, pd.CategoricalDtype) and set(values) <= {0, 1}

    def crossed(self, first: Hashable, second: Hashable) -> tuple[Outcome, list[pd.Index]]:
        """The cells of two variables as the levels of one; and the levels of each, under its name."""
        found = [columns.find(self.data, name, "the table") for name in (first, second)]
        down, across = both = [Categories.of(column, sort=True) for column in found]
        counted = self._present(first, down.codes >= 0) & self._present(second, across.codes >= 0)
        codes = (down.codes.astype(np.intp) * len(across.labels) + across.codes) * counted
        cells = Categories(codes, pd.RangeIndex(len(down.labels) * len(across.labels)))
        if not 0 < len(cells.labels) * self.count <= _MOST_CELLS:
            raise InputError(
                f"The table would have {len(cells.labels) * self.count:,} cells, and can have from 1 to "
                f"{_MOST_CELLS:,}. Cross columns that have a few levels."
            )
        y, name = counted.astype(float), f"{first} × {second}"
        levels = [own.labels.rename(column.name) for own, column in zip(both, found, strict=True)]
        return Outcome(name, y, y, y, cells), levels

    @staticmethod
    def check_free(name: Hashable, labels: pd.DataFrame) -> None:
        """Raise unless a table of estimates with these labels can have one more column of that name."""
        if name in labels or name in _RESULT_COLUMNS[2:]:
            raise InputError(
                f"The table of estimates has a column {quote(name)} already. Name another column, or "
                "rename that one."
            )

    def labels(self, parts: Sequence[tuple[Hashable, pd.Index | None]]) -> pd.DataFrame:
        """A row for each variable, domain and level, in that order."""
        domains = self.groups.labels
        if clash := [name for name in domains if name in _RESULT_COLUMNS]:
            raise InputError(
                f"The table of estimates has a column {quote(clash[0])} of its own. "
                "Rename that column of the data to use it in `by`."
            )
        frames = []
        for name, levels in parts:
            frame = domains.take(np.arange(self.count).repeat(1 if levels is None else len(levels)))
            if len(parts) > 1:
                frame.insert(0, "variable", [name] * len(frame))
            if levels is not None:
                frame = frame.assign(level=np.tile(levels.to_numpy(dtype=object), self.count))
            frames.append(frame)
        return pd.concat(frames, ignore_index=True)


@dataclass(frozen=True, eq=False)
class SumsOf:
    """What is asked for: a `"total"`, `"mean"`, `"proportion"` or `"ratio"` of each of some columns."""

    kind: str
    tops: list[Hashable]
    bottoms: Sequence[Hashable] = ()

    @property
    def names(self) -> list[Hashable]:
        return [*self.tops, *self.bottoms]

    def by_level(self, column: pd.Series) -> bool:
        """Whether its values are categories."""
        return self.kind == "proportion" or (
            self.kind == "total" and not columns.is_numeric(column)
        )

    def outcomes(self, domains: Domains) -> list[Outcome]:
        if self.kind == "ratio":
            return list(map(domains.ratio, self.tops, itertools.cycle(self.bottoms)))
        found = (columns.find(domains.data, name, "the estimate") for name in self.tops)
        return [
            (domains.category if self.by_level(column) else domains.amount)(
                name, self.kind != "total"
            )
            for name, column in zip(self.tops, found, strict=True)
        ]


class Sums(Statistic):
    """Σ w y, or Σ w y / Σ w x, within each domain (book 2.3 and 8.2)."""

    def __init__(self, kind: str, domains: Domains, outcomes: Sequence[Outcome]) -> None:
        if not outcomes:
            raise InputError("Name at least one column to estimate.")
        self.title = f"{kind} of {', '.join(str(outcome.name) for outcome in outcomes)}"
        self.labels = domains.labels(
            [(o.name, o.levels.labels if o.levels else None) for o in outcomes]
        )
        self._domain, self._count, self._outcomes = domains.codes, domains.count, outcomes
        self.steps, self.is_total, self._shares = (domains.step,), kind == "total", domains.shares
        self._cells = [
            domains.codes if o.levels is None else domains.codes * o.width + o.levels.codes
            for o in outcomes
        ]
        self._rows = [self._sum(o, o.present * domains.shares) for o in outcomes]
        self.counts = np.concatenate(self._rows).round().astype(int)

    def _sum(self, outcome: Outcome, values: Floats) -> Floats:
        """The sum over the domain of each of the outcome's estimates."""
        return sum_by(self._domain, values, self._count).repeat(outcome.width)

    def _fit(self, outcome: Outcome, cells: Ints, weights: Floats) -> tuple[Floats, Floats]:
        """The estimates, and the reciprocals of their denominators (zero for a zero one)."""
        top = sum_by(cells, weights * outcome.y, self._count * outcome.width)
        if outcome.x is None:
            return top, np.ones(len(top))
        bottom = self._sum(outcome, weights * outcome.x)
        return divide(top, bottom), divide(1.0, bottom)

    def value(self, weights: Weights) -> Floats:
        w = weights(self.steps[0])
        fits = (self._fit(o, c, w) for o, c in zip(self._outcomes, self._cells, strict=True))
        return np.concatenate([np.where(scale != 0, value, np.nan) for value, scale in fits])

    def gradient(self) -> Gradient:
        terms, start, weights = [], 0, self.steps[0].weights
        for outcome, cells in zip(self._outcomes, self._cells, strict=True):
            value, scale = self._fit(outcome, cells, weights)
            size, y = len(value), outcome.y
            place = sparse.csr_array(sparse.eye(size, len(self.labels), k=start))
            if outcome.x is not None and outcome.levels is None:
                y = y - value[cells] * outcome.x
            elif outcome.x is not None:
                own = np.arange(size)
                shares = sparse.csr_array((-value * scale, (own // outcome.width, own)))
                domains = ConstraintMatrix.of([Coded(self._domain, self._count)])
                terms.append(Term(domains, shares @ place, outcome.x))
            matrix = ConstraintMatrix.of([Coded(cells, size)])
            terms.append(Term(matrix, diagonal_table(scale) @ place, y))
            start += size
        return {self.steps[0]: terms}

    def extents(self, narrow: bool = False) -> list[Extent]:
        found = extents_of(self.steps[0], self._domain, self._count, self._outcomes)
        if not narrow:
            return found
        parts = zip(found, self._outcomes, self._cells, strict=True)
        return [each for part in parts for each in self._narrowed(*part)]

    def _narrowed(self, extent: Extent, outcome: Outcome, cells: Ints) -> list[Extent]:
        """In a domain of many units, a small level is about its own rows.

        That keeps the cost from growing with the levels, and drops a leverage of at most 1% on the
        denominator; of less, with few levels.
        """
        if outcome.width <= 2:
            return [extent]
        w = np.abs(extent.step.weights) * outcome.present
        sizes, own = self._sum(outcome, w), sum_by(cells, w, self._count * outcome.width)
        largest = np.bincount(extent.step.unit_keys(), w).max()
        small = (own < sizes / 3) & (sizes > largest * max(2000 / outcome.width, 100))
        places, shape = extent.estimates.tocoo(), (len(own), extent.estimates.shape[1])
        wide = sparse.csc_array((~small * 1.0, (places.row, places.col)), places.shape)
        thin = sparse.csc_array((small * 1.0, (np.arange(len(own)), places.col)), shape)
        wide.eliminate_zeros()
        thin.eliminate_zeros()
        return [
            replace(extent, estimates=wide),
            Extent(extent.step, cells, extent.present, thin, None),
        ]

    def simple_variance(self, replacement: bool) -> Floats:
        """N² (1/n − 1/N) s² within each domain, s² being that of the linearized variable."""
        [step] = self.steps
        growth = np.inf if replacement else population_per_weight(step, self._shares)
        parts, weights = [], step.weights
        for outcome, cells, n in zip(self._outcomes, self._cells, self._rows, strict=True):
            value, scale = self._fit(outcome, cells, weights)
            w = weights * outcome.present
            size = self._sum(outcome, w)
            if outcome.levels is None:
                z = outcome.y if outcome.x is None else outcome.y - value[cells] * outcome.x
                z = z - divide(self._sum(outcome, w * z), size)[cells]
                squares = self._sum(outcome, w * z * z)
            else:
                count = sum_by(cells, w, len(value))
                squares = count * (1 - divide(count, size))
            sampled = divide(n / growth, size)
            unsampled = np.where(sampled < 1 - 1e-9, 1 - sampled, 1)
            parts.append(divide(scale**2 * size * unsampled * squares, n - 1))
        return np.concatenate(parts)


def extents_of(step: Step, codes: Ints, count: int, outcomes: Sequence[Outcome]) -> list[Extent]:
    """Those of estimates in the order of `Domains.labels`, for so many domains."""
    found, start, shape = [], 0, (count, count * sum(outcome.width for outcome in outcomes))
    for outcome in outcomes:
        own = np.arange(count * outcome.width)
        estimates = sparse.csc_array(
            (np.ones(len(own)), (own // outcome.width, start + own)), shape
        )
        found.append(Extent(step, codes, outcome.present, estimates, outcome.x))
        start += len(own)
    return found
