"""The estimators that designs and imputed samples share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from calopt.design.state import DesignState
from calopt.errors import InputError
from calopt.estimation.delta_method import Affine, derived
from calopt.estimation.descriptive.crosstab import Crosstab, cell_shares
from calopt.estimation.descriptive.indicators import (
    Gini,
    Indicator,
    Measure,
    PovertyRate,
    ShareRatio,
    Variance,
)
from calopt.estimation.descriptive.quantiles import shares_below, woodruff
from calopt.estimation.descriptive.sums import Sums, SumsOf
from calopt.estimation.estimate import Estimate
from calopt.estimation.state import EstimateState
from calopt.estimation.statistic import numbered
from calopt.tables import Names, Printable, columns
from calopt.tables.columns import as_list
from calopt.wording import check_number

# Makes estimates from a sample: the design's own, or one that imputation has completed.
Work: TypeAlias = Callable[[DesignState], EstimateState]


@dataclass(frozen=True)
class Uses:
    """The columns that an estimate reads: in sums, as categories, or in any other way."""

    sums: Names | None = None
    levels: Names | None = None
    other: Names | None = None


class Estimators(Printable):
    """Every estimate takes `by` (one or more columns that define domains), `missing` (`"raise"`, or
    `"omit"` to treat the rows with a value as a domain) and `confidence`.
    """

    @abstractmethod
    def _column_names(self) -> list[Hashable]:
        """The names of the columns of the data."""

    @abstractmethod
    def _analyse(self, work: Work, uses: Uses) -> EstimateState:
        """What `work` makes of these data, given as one or more designs."""

    def _sums(
        self, asked: SumsOf, by: Names | None, missing: str, confidence: float
    ) -> EstimateState:
        shares = asked.kind == "proportion"

        def work(design: DesignState) -> EstimateState:
            domains = design.domains(by, missing)
            found = design.estimate(Sums(asked.kind, domains, asked.outcomes(domains)), confidence)
            return replace(found, shares=shares)

        return self._analyse(
            work, Uses(levels=asked.names + as_list(by)) if shares else Uses(asked.names, by)
        )

    def total(
        self, y: Names, *, by: Names | None = None, missing: str = "raise", confidence: float = 0.95
    ) -> Estimate:
        """The population total of each numeric column, or the count of each level of another."""
        return Estimate(self._sums(SumsOf("total", as_list(y)), by, missing, confidence))

    def mean(
        self, y: Names, *, by: Names | None = None, missing: str = "raise", confidence: float = 0.95
    ) -> Estimate:
        """The population mean Σwy / Σw of each column."""
        return Estimate(self._sums(SumsOf("mean", as_list(y)), by, missing, confidence))

    def proportion(
        self, y: Names, *, by: Names | None = None, missing: str = "raise", confidence: float = 0.95
    ) -> Estimate:
        """The share of each level of each column; for 0/1 or True/False, the share of 1 or True."""
        return Estimate(self._sums(SumsOf("proportion", as_list(y)), by, missing, confidence))

    def ratio(
        self,
        y: Names,
        x: Names,
        *,
        by: Names | None = None,
        missing: str = "raise",
        confidence: float = 0.95,
    ) -> Estimate:
        """Σwy / Σwx for each column y, over one column x or over one for each y."""
        tops, bottoms = columns.as_list(y), columns.as_list(x)
        if len(bottoms) not in (1, len(tops)):
            raise InputError("Name one denominator, or one for each numerator.")
        return Estimate(self._sums(SumsOf("ratio", tops, bottoms), by, missing, confidence))

    def distribution(
        self,
        y: Names,
        at: float | Sequence[float],
        *,
        by: Names | None = None,
        missing: str = "raise",
        confidence: float = 0.95,
    ) -> Estimate:
        """The share of the population whose y is at most each value of `at`."""
        marks = [check_number("at", x, -np.inf) for x in columns.as_numbers(at)]

        def work(design: DesignState) -> EstimateState:
            domains = design.domains(by, missing)
            outcomes = [domains.amount(name, relative=True) for name in columns.as_list(y)]
            limits = np.broadcast_to(
                np.array(marks)[:, None], (len(outcomes), len(marks), domains.count)
            )
            shares = shares_below("distribution", domains, outcomes, limits, "at", marks)
            return replace(design.estimate(shares, confidence), shares=True)

        return Estimate(self._analyse(work, Uses(levels=by, other=y)))

    def quantile(
        self,
        y: Names,
        q: float | Sequence[float] = 0.5,
        *,
        by: Names | None = None,
        missing: str = "raise",
        confidence: float = 0.95,
    ) -> Estimate:
        """The least y at which the distribution reaches each q, with Woodruff's interval."""
        marks = [check_number("q", x, 0, 1) for x in columns.as_numbers(q)]

        def work(design: DesignState) -> EstimateState:
            estimate = partial(design.estimate, confidence=confidence)
            return woodruff(design.domains(by, missing), columns.as_list(y), marks, estimate)

        return Estimate(self._analyse(work, Uses(levels=by, other=y)))

    def variance(
        self, y: Names, *, by: Names | None = None, missing: str = "raise", confidence: float = 0.95
    ) -> Estimate:
        """The variance of each column in the population, with the factor n/(n − 1)."""
        return self._measured(Variance, y, by, missing, confidence)

    def gini(
        self, y: Names, *, by: Names | None = None, missing: str = "raise", confidence: float = 0.95
    ) -> Estimate:
        """Gini's coefficient of each column, as a fraction."""
        return self._measured(Gini, y, by, missing, confidence)

    def poverty_rate(
        self, y: Names, *, by: Names | None = None, missing: str = "raise", confidence: float = 0.95
    ) -> Estimate:
        """The share whose y is below 60% of the median, which is that of all domains together."""
        return self._measured(PovertyRate, y, by, missing, confidence)

    def share_ratio(
        self, y: Names, *, by: Names | None = None, missing: str = "raise", confidence: float = 0.95
    ) -> Estimate:
        """The total of y in its top fifth over that in its bottom fifth, by each domain's quintiles."""
        return self._measured(ShareRatio, y, by, missing, confidence)

    def _measured(
        self, kind: type[Measure], y: Names, by: Names | None, missing: str, confidence: float
    ) -> Estimate:
        def work(design: DesignState) -> EstimateState:
            jackknife = bool(design.replication and design.replication.deletes_units)
            statistic = Indicator(kind, design.domains(by, missing), columns.as_list(y), jackknife)
            found = design.estimate(statistic, confidence).noting(statistic.notes())
            return replace(found, shares=kind is PovertyRate)

        return Estimate(self._analyse(work, Uses(levels=by, other=y)))

    def crosstab(
        self,
        rows: Hashable,
        columns: Hashable,
        *,
        by: Names | None = None,
        missing: str = "raise",
        confidence: float = 0.95,
    ) -> Crosstab:
        """The share of each cell of two variables. Its `test` is of their independence."""

        def work(design: DesignState) -> EstimateState:
            shares = cell_shares(design.domains(by, missing), rows, columns)
            return replace(design.estimate(shares, confidence), shares=True)

        return Crosstab(self._analyse(work, Uses(levels=[rows, columns, *as_list(by)])))

    def difference(
        self, y: Hashable, proxy: Hashable, total: float, *, confidence: float = 0.95
    ) -> Estimate:
        """The difference estimator of y's total: the proxy's known `total` plus Σ w (y − proxy)."""
        rows = np.array([[1.0, -1.0]])
        line = Affine(rows, check_number("total", total, -np.inf))

        def work(design: DesignState) -> EstimateState:
            domains = design.domains()
            domains.advice = "Impute the values: the proxy's total is over all rows."
            outcomes = [domains.amount(name, relative=False) for name in (y, proxy)]
            both = design.estimate(Sums("total", domains, outcomes), confidence)
            title = f"difference estimate of the total of {y}"
            return derived(title, numbered(1), [both], line, rows)

        return Estimate(self._analyse(work, Uses(sums=[y, proxy])))


def column_names(given: object) -> list[Hashable]:
    """Those of an argument that must be a `Design` or an `Imputation`."""
    if not isinstance(given, Estimators):
        raise columns.not_a_design(given, "design")
    return given._column_names()


def analyse(design: Estimators, work: Work, uses: Uses) -> EstimateState:
    """What `work` makes of a `Design` or an `Imputation`."""
    return design._analyse(work, uses)
