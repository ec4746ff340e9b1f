"""The covariance of some estimates, by linearization or from replicates."""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np

from calopt.convex.arrays import Floats, divide
from calopt.estimation.statistic import Gradient, Statistic
from calopt.variance import Influence, Replication
from calopt.variance.linearization import Linearization
from calopt.variance.replication.replays import miss_variance
from calopt.variance.steps import ancestry, draws_behind

# Variances are computed for this many estimates at a time, to bound the memory.
_BATCH = 1000
_WRITTEN_ENTRIES = 10_000_000

# A covariance takes a product of every two terms. So a run of estimates ends once so many terms have.
_TERMS = 6


def batches(
    statistic: Statistic, most: int = _BATCH, gradient: Gradient | None = None
) -> list[slice]:
    """Runs of estimates whose derivatives fit in memory. Their `gradient` may show that more do."""
    size, steps = min(most, _BATCH), ancestry(*statistic.steps)
    if writing := [step for step in steps if step.writes_out]:
        fitting, width = _WRITTEN_ENTRIES // max(len(step.weights) for step in steps), None
        if gradient and writing == list(gradient) and len(statistic.labels) > fitting:
            width = writing[0].written_width(Influence(gradient[writing[0]], factored=True))
        if width is None or width > fitting:
            size = min(fitting, size)
    size = max(size, 1)
    return [slice(start, start + size) for start in range(0, len(statistic.labels), size)]


def with_own_terms(gradient: Gradient, runs: list[slice]) -> list[tuple[slice, Gradient]]:
    """The runs, cut further where a table has many variables; each with the terms that touch it."""
    spans = {step: [(term, term.columns) for term in own] for step, own in gradient.items()}
    ends = sorted(own.stop for pairs in spans.values() for _, own in pairs)
    cuts = {*(run.start for run in runs), *(x for x in ends[_TERMS - 1 :: _TERMS] if x < ends[-1])}
    found = []
    for start, stop in itertools.pairwise([*sorted(cuts), runs[-1].stop]):
        touching = {
            step: [x for x, own in pairs if own.start < stop and own.stop > start]
            or gradient[step][:1]
            for step, pairs in spans.items()
        }
        found.append((slice(start, stop), touching))
    return found


class Covariance(ABC):
    """That of some estimates, of which only the parts that are asked for are computed."""

    @abstractmethod
    def among(self, chosen: slice) -> Floats:
        """That of some of them."""

    @abstractmethod
    def linearization(self, chosen: slice = slice(None)) -> Linearization:
        """Their derivatives with respect to every step."""

    @cached_property
    def whole(self) -> Floats:
        return self.among(slice(None))

    def diagonal(self) -> Floats:
        return self.whole.diagonal()

    def notes(self) -> list[str]:
        """What was left out of it."""
        return []


class DesignCovariance(Covariance):
    """What the sampling and the later steps give a statistic that has these values."""

    def __init__(
        self, statistic: Statistic, values: Floats, replication: Replication | None
    ) -> None:
        self._statistic, self._values, self._replication = statistic, values, replication

    def among(self, chosen: slice, gradient: Gradient | None = None) -> Floats:
        """`gradient` is that of the statistic, if it is at hand."""
        if self._replication is None:
            covariance = self.linearization(chosen, gradient).covariance()
        else:
            covariance = self._deviations[:, chosen].T @ self._deviations[:, chosen]
            if self._incomplete:
                covariance += self.linearization(chosen, gradient).covariance(replicated=True)
        return (covariance + covariance.T) / 2

    @cached_property
    def _incomplete(self) -> bool:
        """Whether the replicates leave out some variance."""
        return miss_variance(*self._statistic.steps)

    def linearization(
        self, chosen: slice = slice(None), gradient: Gradient | None = None
    ) -> Linearization:
        statistic = self._statistic
        gradients = {
            step: Influence.of_columns(terms, chosen)
            for step, terms in (gradient or statistic.gradient()).items()
        }
        averaged = any(draw.sampling.averages for draw in draws_behind(*statistic.steps))
        extents = statistic.extents() if averaged else []
        return Linearization.of(
            gradients, [replace(x, estimates=x.estimates[:, chosen]) for x in extents]
        )

    def diagonal(self) -> Floats:
        if self._replication is not None and not self._incomplete:
            return np.asarray(np.einsum("ij,ij->j", self._deviations, self._deviations))
        gradient = self._statistic.gradient()
        parts = with_own_terms(gradient, batches(self._statistic, gradient=gradient))
        if len(parts) == 1:
            self.whole = self.among(*parts[0])
            return self.whole.diagonal()
        return np.concatenate([self.among(*part).diagonal() for part in parts])

    def notes(self) -> list[str]:
        if self._replication is not None:
            usable = np.isfinite(self._differences)
            if (usable.any(axis=1, keepdims=True) & ~usable & ~np.isnan(self._values)).any():
                return ["Replicates in which an estimate is undefined were left out for it."]
        return []

    @cached_property
    def _differences(self) -> Floats:
        """Replicates × estimates: each replicate's value less the sample's."""
        assert self._replication is not None
        rows = []
        for weights in self._replication.each():
            failed = any(np.isnan(weights(step)[0]) for step in self._statistic.steps)
            rows.append(self._values * np.nan if failed else self._statistic.value(weights))
        return np.reshape(rows, (-1, len(self._values))) - self._values

    @cached_property
    def _deviations(self) -> Floats:
        """Those, times the root of each replicate's multiplier."""
        assert self._replication is not None
        usable = np.isfinite(self._differences)
        multipliers, start = self._replication.multipliers(usable), 0
        changes = np.where(usable, self._differences, 0)
        for draw, replicates in self._replication.sets.items():
            rows = slice(start, start := start + len(replicates.multipliers))
            own = multipliers[rows]
            if replicates.centred:
                changes[rows] -= divide(
                    (changes[rows] * (own > 0)).sum(axis=0), (own > 0).sum(axis=0)
                )
            if replicates.raised != 1:
                own *= self.linearization().averaging(draw) / replicates.raised
            if len(own):
                own[:, ~own.any(axis=0) & replicates.multipliers.any()] = np.nan  # none is usable
        return np.asarray(changes * np.sqrt(multipliers))
