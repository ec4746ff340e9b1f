"""What an estimate is a function of: the weights of one or more steps."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TypeAlias

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, Ints, Mask, Table, diagonal_table
from calopt.variance import Step, Term, Weights
from calopt.variance.extents import Extent, within_one_unit

# For each step, terms that add up to the derivative of each estimate with respect to each weight.
Gradient: TypeAlias = dict[Step, list[Term]]


class Statistic(ABC):
    """Some estimates, known by their values at any weights and by their derivatives.

    Attributes:
        title: What the estimates are.
        labels: A row for each estimate, with the columns that tell them apart.
        counts: The number of sample rows behind each.
        steps: The steps whose weights it reads.
        is_total: Whether they are totals; None if that is not known, as for a function of others.
    """

    title: str
    labels: pd.DataFrame
    counts: Ints
    steps: tuple[Step, ...]
    is_total: bool | None = False

    @abstractmethod
    def value(self, weights: Weights) -> Floats:
        """The estimates; NaN for one that is undefined."""

    @abstractmethod
    def gradient(self) -> Gradient:
        """Their derivatives at each step's own weights."""

    def extents(self, narrow: bool = False) -> list[Extent]:
        """The rows that they are about, if that is known; if `narrow`, those that carry the variance."""
        return []

    def sources(self) -> list[tuple[Statistic, Table]]:
        """The statistics that they are a function of, each with its estimates × these: the slopes."""
        return [(self, diagonal_table(np.ones(len(self.labels))))]

    def simple_variance(self, replacement: bool) -> Floats:
        """The variance that a simple random sample of the same size would give, if known."""
        return np.full(len(self.labels), np.nan)

    def within_one_unit(self, centred: bool = True) -> Mask:
        """The ratios, or else the totals, whose rows all lie in one sampled unit."""
        alone = np.zeros(len(self.labels))
        for x in (extent for extent in self.extents() if extent.centred == centred):
            rows = np.flatnonzero(x.present * x.step.weights)
            alone += within_one_unit(x.step, x.codes, x.estimates.shape[0], rows) @ x.estimates
        return alone > 0


def numbered(count: int) -> pd.DataFrame:
    """Labels for results that have none of their own."""
    return pd.DataFrame({"result": range(count)} if count > 1 else {}, index=range(count))
