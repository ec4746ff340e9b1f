"""Estimates with their standard errors."""

from __future__ import annotations

import logging
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from calopt.convex.arrays import Floats
from calopt.design.display import Printable
from calopt.design.influence import Influence, Term
from calopt.design.statistics import Statistic
from calopt.design.steps import Draw, Linearization, Step, ancestry, draw_of
from calopt.errors import InputError
from calopt.wording import check_number

_log = logging.getLogger(__name__)

# Standard errors are computed for this many estimates at a time, to bound the memory.
_BATCH = 1000
_WRITTEN_ENTRIES = 10_000_000


class Estimate(Printable):
    """One or more estimates from a design.

    Attributes:
        df: The degrees of freedom of the intervals.
        confidence: Their nominal coverage.
    """

    def __init__(self, statistic: Statistic, step: Step, df: int, confidence: float) -> None:
        self.df = df
        self.confidence = check_number("confidence", confidence, 0, 1)
        self._statistic, self._step = statistic, step
        self._values = statistic.value(step.weights)
        self._undefined = np.isnan(self._values)
        if self._undefined.all():
            raise InputError(f"The {statistic.title} is undefined: its denominator is zero.")
        self._variances = np.where(self._undefined, np.nan, self._diagonal())
        # Only joint probabilities can give a negative variance that is more than rounding.
        draws = [node for node in ancestry(step) if isinstance(node, Draw)]
        signed = any(stage.form is not None for draw in draws for stage in draw.sampling.stages)
        self._negative = signed & (self._variances < -1e-14 * self._values**2)
        if self._negative.any():
            _log.warning("The variance estimate of the %s is negative.", statistic.title)

    def _diagonal(self) -> Floats:
        count, size = len(self._values), _BATCH
        if any(step.writes_out for step in ancestry(self._step)):
            size = min(max(_WRITTEN_ENTRIES // len(self._step.weights), 1), size)
        if count <= size:
            return self._covariance.diagonal()
        terms = self._statistic.gradient(self._step.weights)
        batches = (
            [replace(t, coefficients=t.coefficients[:, start : start + size]) for t in terms]
            for start in range(0, count, size)
        )
        return np.concatenate([self._linearize(b).covariance().diagonal() for b in batches])

    def _linearize(self, terms: list[Term] | None = None) -> Linearization:
        terms = terms or self._statistic.gradient(self._step.weights)
        return Linearization.of(self._step, Influence(terms))

    @cached_property
    def _covariance(self) -> Floats:
        covariance = self._linearize().covariance()
        return (covariance + covariance.T) / 2

    @cached_property
    def _errors(self) -> Floats:
        return np.where(self._negative, np.nan, np.sqrt(np.maximum(self._variances, 0)))

    @property
    def _index(self) -> pd.Index[Any]:
        labels = self._statistic.labels
        if labels.shape[1] > 1:
            return pd.MultiIndex.from_frame(labels)
        return pd.Index(labels.iloc[:, 0] if labels.shape[1] else [self._statistic.title])

    @property
    def table(self) -> pd.DataFrame:
        """A row for each estimate: its labels, `estimate`, `se`, `ci_low`, `ci_high` and `n`."""
        margin = special.stdtrit(self.df, (1 + self.confidence) / 2) * self._errors
        return self._statistic.labels.assign(
            estimate=self._values,
            se=self._errors,
            ci_low=self._values - margin,
            ci_high=self._values + margin,
            n=self._statistic.counts,
        )

    @property
    def value(self) -> float:
        """The estimate, when there is just one."""
        return self._only(self._values)

    @property
    def se(self) -> float:
        """Its standard error, when there is just one."""
        return self._only(self._errors)

    def _only(self, values: Floats) -> float:
        if len(values) != 1:
            raise InputError(f"There are {len(values):,} estimates here. Read them from `.table`.")
        return float(values[0])

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance matrix of the estimates, in the order of `table`."""
        undefined = self._undefined | self._undefined[:, None]
        covariance = np.where(undefined, np.nan, self._covariance)
        return pd.DataFrame(covariance, index=self._index, columns=self._index)

    @property
    def influence(self) -> pd.DataFrame:
        """Weighted influence values: a row for each sampled row, a column for each estimate.

        The sampling variance of their sums is the linearized variance of the estimates.
        """
        draw = draw_of(self._step)
        values = np.where(self._undefined, np.nan, self._linearize().influence[draw].array())
        return pd.DataFrame(values, index=draw.index, columns=self._index)

    @property
    def design_effect(self) -> pd.Series[float]:
        """Each variance over that of a simple random sample of as many rows from its domain."""
        simple = self._statistic.simple_variance(self._step.weights)
        ratio = self._variances / np.where(simple > 0, simple, np.nan)
        return pd.Series(ratio, index=self._index, name="design_effect")

    def _summary(self) -> tuple[list[str], pd.DataFrame]:
        title = self._statistic.title
        heading = f"{100 * self.confidence:g}% interval, {self.df:,} degrees of freedom"
        lines = [f"{title[0].upper()}{title[1:]} ({heading})", *draw_of(self._step).notes]
        if self._negative.any():
            lines.append("A blank se marks a negative variance estimate, which `cov` holds.")
        return lines, self.table
