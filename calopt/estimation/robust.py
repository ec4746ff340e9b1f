"""Linearized variances that are corrected for leverage, each with its own degrees of freedom."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from calopt.convex.arrays import Floats, Ints, Table, diagonal_table, divide, sum_by
from calopt.convex.matrix import Coded, ConstraintMatrix, Stored
from calopt.estimation.covariance import Covariance, batches, with_own_terms
from calopt.estimation.statistic import Gradient, Statistic
from calopt.variance import Influence, Term, draw_of
from calopt.variance.extents import Extent, on_draw
from calopt.variance.leverage import MOST_GROWTH, disturbance
from calopt.variance.linearization import Linearization
from calopt.variance.units import entries

_DOMAIN_ENTRIES = 2_000_000


class RobustCovariance(Covariance):
    """That of the influence values which the jackknife would give, found without any replay."""

    def __init__(self, statistic: Statistic) -> None:
        self._statistic = statistic

    def among(self, chosen: slice) -> Floats:
        covariance = self.linearization(chosen).covariance()
        return (covariance + covariance.T) / 2

    def linearization(self, chosen: slice = slice(None)) -> Linearization:
        gradient = self._statistic.gradient()
        return next(self._linearizations(gradient, [(chosen, gradient)]))

    def _linearizations(
        self, gradient: Gradient, runs: Sequence[tuple[slice, Gradient]]
    ) -> Iterator[Linearization]:
        """For each run of estimates, which comes with the terms of the gradient that touch it."""
        statistic = self._statistic
        extents = statistic.extents(narrow=True)
        ratios = []
        for own, table in statistic.sources():
            spans = extents if own is statistic else own.extents(narrow=True)
            if spans := [x for x in spans if x.centred and x.estimates.nnz]:
                ratios.append((own, table, gradient if own is statistic else own.gradient(), spans))
        for chosen, touching in runs:
            linear, changes = _corrected(touching, extents, chosen), []
            for own, table, slopes, spans in ratios:
                table = sparse.csr_array(table[:, chosen])
                needed = np.flatnonzero(np.diff(table.indptr))
                if held := _of_some(spans, needed):
                    tops = linear if own is statistic else _corrected(slopes, (), needed)
                    matrix = ConstraintMatrix.of([Stored(_of_denominators(tops, held))])
                    changes.append((held[0].step, Influence([Term(matrix, table[needed])])))
            yield linear.changed(changes)

    @cached_property
    def _measured(self) -> Floats:
        runs = batches(self._statistic, _most_at_once(self._statistic))
        gradient = self._statistic.gradient()
        each = self._linearizations(gradient, with_own_terms(gradient, runs))
        with np.errstate(over="ignore", invalid="ignore"):  # fourth powers of huge values
            return np.hstack([np.vstack([x.covariance().diagonal(), x.parts()]) for x in each])

    def diagonal(self) -> Floats:
        return np.asarray(self._measured[0])

    def freedom(self, values: Floats) -> Floats:
        """3 V²/Σv² − 2 for the units' parts v of the variance V; infinite if they have none.

        It is Satterthwaite's 2 V²/Var(V), where the square of a normal variable has E v² = 3 (E v)².
        It stays below the number of units in the estimate's domain.
        """
        variances, squares, units = self._measured
        known = (squares > 0) & np.isfinite(squares)
        known &= np.sqrt(np.abs(variances)) > 1e-9 * np.abs(values)  # not just a target's rounding
        found = (
            3 * divide(np.where(known, variances, 0), np.sqrt(np.where(known, squares, 0))) ** 2 - 2
        )
        return np.where(known, np.maximum(np.minimum(found, units - 1), 1), np.inf)


def _most_at_once(statistic: Statistic) -> int:
    """So many estimates have, on average, as many rows in their domains as fit in memory."""
    pairs = 1.0
    for x in statistic.extents(narrow=True):
        rows = sum_by(x.codes, x.present, x.estimates.shape[0])
        pairs += float(np.sum(rows @ (x.estimates != 0)))
    return int(_DOMAIN_ENTRIES * len(statistic.labels) / pairs)


def _corrected(
    gradient: Gradient, extents: Sequence[Extent], chosen: slice | Ints
) -> Linearization:
    start = {step: Influence.of_columns(terms, chosen) for step, terms in gradient.items()}
    return Linearization.of(start, _of_some(extents, chosen), robust=True)


def _of_some(extents: Sequence[Extent], chosen: slice | Ints) -> list[Extent]:
    own = (replace(x, estimates=x.estimates[:, chosen]) for x in extents if x.touches(chosen))
    return [x for x in own if x.estimates.nnz]


def _of_denominators(ratios: Linearization, extents: Sequence[Extent]) -> Table:
    """Rows × estimates: what a unit's leverage on the denominators adds to its influence on ratios.

    Without the unit a denominator loses the share a, so the influence is divided by 1 − a. The change
    is dealt out to the unit's rows in the domain.
    """
    step = extents[0].step
    draw = draw_of(step)
    units, rows = draw.chance, on_draw(extents, draw)
    held = units.holding(rows)
    tops, lost = units.deviations_at(ratios.on_sample(draw), held.row, held.col), np.zeros(held.nnz)
    for extent in extents:
        table = sparse.coo_array(extent.estimates)
        own = slice(*np.searchsorted(held.col, [table.col.min(), table.col.max() + 1]))
        domains, places = np.unique(table.row, return_inverse=True)
        of_estimate = np.zeros(table.shape[1], dtype=np.intp)
        of_estimate[table.col] = places
        shares = disturbance({step.unscaled: _shares(extent, domains)}, draw)
        lost[own] = units.deviations_at(shares, held.row[own], of_estimate[held.col[own]])
    lost *= units.growth[held.row]
    lost[np.abs(1 - lost) < 1 / MOST_GROWTH] = 1 - 1 / MOST_GROWTH
    changes, pairs = tops * lost / (1 - lost), (held.row, held.col)
    if units.codes is None:
        return sparse.csr_array((changes, pairs), held.shape)
    each, rows = sparse.csr_array((changes / held.data, pairs), held.shape), sparse.coo_array(rows)
    rows.data = rows.data * entries(each, units.codes[rows.row], rows.col)
    return sparse.csr_array(rows)


def _shares(extent: Extent, domains: Ints) -> Influence:
    """The derivatives of the logarithms of these domains' denominators."""
    assert extent.denominator is not None
    count = extent.estimates.shape[0]
    sizes = sum_by(extent.codes, extent.step.unscaled.weights * extent.denominator, count)
    scales = diagonal_table(divide(1.0, sizes))[:, domains]
    matrix = ConstraintMatrix.of([Coded(extent.codes, count)])
    return Influence([Term(matrix, scales, extent.denominator)])
