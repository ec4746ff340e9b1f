"""Smooth functions of estimates, whose derivatives follow by the chain rule."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from calopt.convex.arrays import Floats, Mask, Table
from calopt.errors import InputError
from calopt.estimation.rubin import by_rubins_rules
from calopt.estimation.state import EstimateState
from calopt.estimation.statistic import Gradient, Statistic
from calopt.variance import Weights
from calopt.variance.extents import ONE_UNIT, Extent


class Affine:
    """x ↦ constant + jacobian · x, in which a NaN spoils only the results that depend on it."""

    def __init__(self, jacobian: Table, constant: Floats | float = 0.0) -> None:
        self.jacobian, self.constant = sparse.csr_array(jacobian), constant

    def __call__(self, values: Floats) -> Floats:
        return np.asarray(self.jacobian @ values + self.constant)


class Derived(Statistic):
    """A smooth function of other statistics, which it takes one after another in one array."""

    is_total = None

    def __init__(
        self,
        title: str,
        labels: pd.DataFrame,
        sources: Sequence[Statistic],
        function: Callable[[Floats], Floats],
        jacobian: Table,
    ) -> None:
        self.title, self.labels = title, labels
        self._sources, self._function = sources, function
        self._jacobian = sparse.csc_array(jacobian)
        self.steps = tuple(dict.fromkeys(step for source in sources for step in source.steps))
        counts = np.concatenate([source.counts for source in sources])
        self.counts = ((self._jacobian != 0) * counts).max(axis=1).toarray().ravel()

    def value(self, weights: Weights) -> Floats:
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

    def extents(self, narrow: bool = False) -> list[Extent]:
        out, start = [], 0
        for source in self._sources:
            block = abs(self._jacobian[:, start : (start := start + len(source.labels))]).T
            out += [replace(x, estimates=x.estimates @ block) for x in source.extents(narrow)]
        return out

    def sources(self) -> list[tuple[Statistic, Table]]:
        out, start = [], 0
        for source in self._sources:
            block = self._jacobian[:, start : (start := start + len(source.labels))].T
            out += [(own, table @ block) for own, table in source.sources()]
        return out

    def within_one_unit(self, centred: bool = True) -> Mask:
        return np.zeros(len(self.labels), dtype=bool)


def derived(
    title: str,
    labels: pd.DataFrame,
    sources: Sequence[EstimateState],
    function: Callable[[Floats], Floats],
    jacobian: Table,
    notes: Sequence[str] = (),
) -> EstimateState:
    """The estimate of a function of other estimates. It is replicated if any of them is."""
    if counts := {len(source.copies) for source in sources if source.copies}:
        if len(counts) > 1:
            raise InputError(
                "The estimates rest on different numbers of imputations. Use one `count`."
            )
        sets = zip(*(source.copies or [source] * max(counts) for source in sources), strict=True)
        return by_rubins_rules([derived(title, labels, x, function, jacobian, notes) for x in sets])
    statistic = Derived(title, labels, [source.statistic for source in sources], function, jacobian)
    known = [source.replication for source in sources if source.replication is not None]
    replication = known[0].through(*statistic.steps, others=known) if known else None
    blank = abs(sparse.csr_array(jacobian)) @ np.concatenate([each.blank for each in sources]) > 0
    notes = [*notes, *(note for source in sources for note in source.own_notes)]
    if (cancelled := _ratios_in_one_unit(sources, sparse.csr_array(jacobian))).any():
        blank, notes = blank | cancelled, [*notes, ONE_UNIT]
    df, confidence = min(source.df for source in sources), sources[0].confidence
    robust = any(source.robust for source in sources)
    return EstimateState.of(statistic, replication, df, confidence, blank, notes, robust=robust)


def _ratios_in_one_unit(sources: Sequence[EstimateState], jacobian: Table) -> Mask:
    """The functions of totals within one unit that stay the same when all its weights grow."""
    values = np.nan_to_num(np.concatenate([each.values for each in sources]))
    level = np.abs(jacobian @ values) < 1e-4 * (abs(jacobian) @ np.abs(values))
    if level.any():
        parts = [each.statistic.within_one_unit(centred=False) for each in sources]
        level &= abs(jacobian) @ ~np.concatenate(parts) == 0
    return np.asarray(level)
