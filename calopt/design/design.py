"""A sample with its weights and the way it was drawn."""

from __future__ import annotations

from typing import Any

import pandas as pd

from calopt.convex.arrays import Floats
from calopt.design import columns
from calopt.design.columns import Column, Names
from calopt.design.description import Description
from calopt.design.display import Printable
from calopt.design.estimate import Estimate
from calopt.design.sampling import Sampling
from calopt.design.statistics import Domains, Statistic, Sums
from calopt.design.steps import Draw, Step, ancestry, draw_of
from calopt.errors import InputError
from calopt.wording import number, plural


class Design(Printable):
    """A sample, its weights, and how it was drawn. It never changes; weighting gives a new one.

    Args:
        data: A row for each sampled unit.
        weights: The design weights. Without them or `probabilities`, they follow from `fpc` or
            `joint`, or else are 1. A row of weight zero stays out of every estimate.
        probabilities: The inclusion probabilities, in place of `weights`.
        strata: A column, a tuple of columns to cross, or a list of these by stage.
        clusters: The same for the sampling units. Their labels are nested in the strata.
        fpc: The number of units in the population of each stratum, or a list of these by stage.
            Without it, first-stage units count as drawn with replacement.
        sampling: For the first stage: `"poisson"` if each unit was drawn independently, `"hajek"`
            for unequal probabilities and a fixed size, and `"ht"` or `"syg"` with `joint`.
        joint: The joint inclusion probabilities of the sampled rows, or of the sorted clusters.
        lonely: For a stratum with one unit: `"raise"`, `"certainty"`, `"centre"`, `"average"` or
            `"collapse"`.

    Every estimate takes `by` (one or more columns that define domains), `missing` (`"raise"`, or
    `"omit"` to treat the rows with a value as a domain) and `confidence`.
    """

    def __init__(
        self,
        data: pd.DataFrame,
        weights: Column | None = None,
        *,
        probabilities: Column | None = None,
        strata: Names | None = None,
        clusters: Names | None = None,
        fpc: Column | list[Column] | None = None,
        sampling: str | None = None,
        joint: Any = None,
        lonely: str = "raise",
    ) -> None:
        self._data = columns.as_frame(data)
        self._description = Description(
            weights, probabilities, strata, clusters, fpc, sampling, joint, lonely
        )
        self._begin(*self._description.read(self._data))

    def _begin(self, design_weights: Floats, sampling: Sampling) -> None:
        self._step: Step = Draw(design_weights, sampling, self._data.index)
        # The rows that take part, or None for all. A later step may set a live row's weight to zero.
        self._live = None if design_weights.all() else design_weights > 0

    def _follow(self, parent: Design, step: Step) -> None:
        """Become the design that `step` makes of `parent`."""
        self._data, self._live = parent._data, parent._live
        self._description = parent._description
        self._step = step

    @property
    def data(self) -> pd.DataFrame:
        """The rows."""
        return self._data.copy(deep=False)

    @property
    def weights(self) -> pd.Series[float]:
        """The weights, on the index of the data."""
        return pd.Series(self._step.weights, index=self._data.index, name="weight", copy=True)

    @property
    def notes(self) -> tuple[str, ...]:
        """The approximations in the variance, and what was changed at the caller's request."""
        return tuple(note for step in ancestry(self._step) for note in step.notes)

    def total(
        self, y: Names, *, by: Names | None = None, missing: str = "raise", confidence: float = 0.95
    ) -> Estimate:
        """The population total of each numeric column, or the count of each level of another."""
        domains = Domains(self._data, by, self._live, missing)
        outcomes = [
            domains.amount(name, relative=False)
            if columns.is_numeric(columns.find(self._data, name, "the estimate"))
            else domains.category(name, relative=False)
            for name in columns.as_list(y)
        ]
        return self._estimate(Sums("total", domains, outcomes), confidence)

    def mean(
        self, y: Names, *, by: Names | None = None, missing: str = "raise", confidence: float = 0.95
    ) -> Estimate:
        """The population mean Σwy / Σw of each column."""
        domains = Domains(self._data, by, self._live, missing)
        outcomes = [domains.amount(name, relative=True) for name in columns.as_list(y)]
        return self._estimate(Sums("mean", domains, outcomes), confidence)

    def proportion(
        self, y: Names, *, by: Names | None = None, missing: str = "raise", confidence: float = 0.95
    ) -> Estimate:
        """The share of each level of each column; for 0/1 or True/False, the share of 1 or True."""
        domains = Domains(self._data, by, self._live, missing)
        outcomes = [domains.category(name, relative=True) for name in columns.as_list(y)]
        return self._estimate(Sums("proportion", domains, outcomes), confidence)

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
        domains = Domains(self._data, by, self._live, missing)
        tops, bottoms = columns.as_list(y), columns.as_list(x)
        if len(bottoms) not in (1, len(tops)):
            raise InputError("Name one denominator, or one for each numerator.")
        outcomes = [domains.ratio(top, bottoms[k % len(bottoms)]) for k, top in enumerate(tops)]
        return self._estimate(Sums("ratio", domains, outcomes), confidence)

    def _estimate(self, statistic: Statistic, confidence: float) -> Estimate:
        draw = draw_of(self._step)
        df = draw.sampling.degrees_of_freedom(None if draw.weights.all() else draw.weights > 0)
        return Estimate(statistic, self._step, df, confidence)

    def _summary(self) -> tuple[list[str], pd.DataFrame | None]:
        first = draw_of(self._step).sampling.first
        parts = [plural(len(self._data), "row")]
        if first.count > 1:
            parts.append(f"{first.count:,} strata")
        if first.units is not None:
            parts.append(plural(len(first.strata), "cluster"))
        w = self._step.weights
        spread = f"from {number(w.min(), 4)} to {number(w.max(), 4)}, sum {number(w.sum())}"
        return [
            f"{type(self).__name__}: {', '.join(parts)}",
            f"Weights {spread}",
            *self.notes,
        ], None
