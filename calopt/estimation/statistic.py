"""What an estimate is a function of: the weights of one design, or other estimates."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from calopt.convex.arrays import Floats, Ints, Mask, Table
from calopt.estimation.sums import Statistic
from calopt.variance.extents import Extent, within_one_unit
from calopt.variance.influence import Term
from calopt.variance.steps import Step

Gradient = dict[Step, list[Term]]


class Quantity(ABC):
    """Some estimates, as a function of the weights of some steps.

    Attributes:
        title: What the estimates are.
        labels: A row for each estimate, with the columns that tell them apart.
        counts: The number of sample rows behind each.
        steps: The steps whose weights it reads.
    """

    title: str
    labels: pd.DataFrame
    counts: Ints
    steps: tuple[Step, ...]

    @abstractmethod
    def value(self, weights: Callable[[Step], Floats]) -> Floats:
        """The estimates, given each step's weights."""

    @abstractmethod
    def gradient(self) -> Gradient:
        """Their derivatives with respect to each step's own weights."""

    def extents(self) -> list[tuple[Step, Extent]]:
        """The rows of each step that they are about, as far as that is known."""
        return []


class Weighted(Quantity):
    """A statistic of one design."""

    def __init__(self, statistic: Statistic, step: Step) -> None:
        self.statistic, self.steps = statistic, (step,)
        self.title, self.labels, self.counts = statistic.title, statistic.labels, statistic.counts

    def value(self, weights: Callable[[Step], Floats]) -> Floats:
        return self.statistic.value(weights(self.steps[0]))

    def gradient(self) -> Gradient:
        return {self.steps[0]: self.statistic.gradient(self.steps[0].weights)}

    def extents(self) -> list[tuple[Step, Extent]]:
        return [(self.steps[0], extent) for extent in self.statistic.extents()]

    def within_one_unit(self, centred: bool = True) -> Mask:
        """The ratios, or else the totals, whose rows all lie in one sampled unit."""
        alone = np.zeros(len(self.labels))
        for step, extent in self.extents():
            if extent.centred == centred:
                rows, count = (
                    np.flatnonzero(extent.present * step.weights),
                    extent.estimates.shape[0],
                )
                alone += within_one_unit(step, extent.codes, count, rows) @ extent.estimates
        return alone > 0


class Affine:
    """x ↦ constant + jacobian · x, in which a NaN spoils only the results that depend on it."""

    def __init__(self, jacobian: Table, constant: Floats | float = 0.0) -> None:
        self.jacobian, self.constant = sparse.csr_array(jacobian), constant

    def __call__(self, values: Floats) -> Floats:
        return np.asarray(self.jacobian @ values + self.constant)


class Derived(Quantity):
    """A smooth function of other quantities, which it takes one after another in one array."""

    def __init__(
        self,
        title: str,
        labels: pd.DataFrame,
        sources: Sequence[Quantity],
        function: Callable[[Floats], Floats],
        jacobian: Table,
    ) -> None:
        self.title, self.labels = title, labels
        self._sources, self._function, self._jacobian = (
            sources,
            function,
            sparse.csc_array(jacobian),
        )
        self.steps = tuple(dict.fromkeys(step for source in sources for step in source.steps))
        counts = np.concatenate([source.counts for source in sources])
        self.counts = ((self._jacobian != 0) * counts).max(axis=1).toarray().ravel()

    def value(self, weights: Callable[[Step], Floats]) -> Floats:
        return self._function(np.concatenate([source.value(weights) for source in self._sources]))

    def gradient(self) -> Gradient:
        out: Gradient = {}
        start = 0
        for source in self._sources:
            block = self._jacobian[:, start : start + len(source.labels)].T
            for step, terms in source.gradient().items():
                out.setdefault(step, []).extend(
                    replace(t, coefficients=t.coefficients @ block) for t in terms
                )
            start += len(source.labels)
        return out

    def extents(self) -> list[tuple[Step, Extent]]:
        out, start = [], 0
        for source in self._sources:
            block = abs(self._jacobian[:, start : (start := start + len(source.labels))]).T
            out += [(s, replace(x, estimates=x.estimates @ block)) for s, x in source.extents()]
        return out
