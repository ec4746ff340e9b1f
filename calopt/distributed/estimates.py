"""Totals, means, shares and ratios of a calibrated Dask DataFrame.

Each is a total or a ratio of totals. One pass gives those totals, and the sums for their regression on
the targets. Another gives the covariance of its residuals, as `SolvedGroup` has them in memory.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from calopt.calibration.solved_group import (
    Projection,
    SolvedGroup,
    design_flexibility,
    fitted_flexibility,
    with_sizes,
)
from calopt.calibration.within_clusters import WITHIN_CLUSTERS, in_one_unit
from calopt.convex.arrays import Floats, Ints, Mask, Table, dense, diagonal_table, divide
from calopt.convex.matrix import ConstraintMatrix
from calopt.design.description import weightless
from calopt.design.state import unsupported
from calopt.distributed.domains import Numbering
from calopt.distributed.lockstep import by_group
from calopt.distributed.partitions import add_each, design_weights, map_reduce, named_by
from calopt.distributed.pieces import Layout, Piece, Weigher
from calopt.distributed.variance import DESCRIBED, PartitionedSampling, UnitsOfRows
from calopt.estimation.covariance import Covariance
from calopt.estimation.descriptive.sums import Outcome, Sums, SumsOf
from calopt.estimation.state import EstimateState
from calopt.estimation.statistic import Gradient, Statistic
from calopt.tables import Lazy
from calopt.variance import Influence, Step, Term, Weights
from calopt.variance.extents import ONE_UNIT
from calopt.variance.linearization import Linearization
from calopt.variance.steps import own_weights

# One pass takes at most so many estimates, and so many sums for the clusters of a partition.
_MOST_ESTIMATES, _MOST_SUMS = 500, 5_000_000

# In place of the one unit that holds all the rows of a domain or a group.
_SEVERAL = ("", "", "")


class _Shape(NamedTuple):
    """What is estimated. `bottoms` is totals × estimates, and 1 at the denominator of each, if any."""

    title: str
    labels: pd.DataFrame
    bottoms: Table


class _Moments(NamedTuple):
    """The sums of one group, with U the derivatives of the totals and h as in its regression."""

    cross: Floats  # X′HU
    gram: Table  # X′HX
    totals: Floats  # U′w
    flexibility: Floats  # Σh, and the same at the solution


class _Found(NamedTuple):
    """Those of some partitions.

    Attributes:
        totals: The numerators of the estimates, and then their denominators.
        units: For each denominator and each group, the unit of its rows: None, its labels or `_SEVERAL`.
    """

    shape: _Shape
    totals: Floats
    counts: Ints
    moments: dict[int, _Moments]
    units: list[tuple[Hashable, ...] | None]

    def plus(self, other: _Found) -> _Found:
        moments = by_group(lambda _: _added, self.moments, other.moments)
        pairs = zip(self.units, other.units, strict=True)
        units = [_SEVERAL if x and y and (x != y or not x[1:]) else x or y for x, y in pairs]
        sums = (self.totals + other.totals, self.counts + other.counts)
        return _Found(self.shape, *sums, moments, units)


def _added(first: _Moments, second: _Moments) -> _Moments:
    return _Moments(*add_each(first, second))


@dataclass(frozen=True, eq=False)
class Reader:
    """What a worker needs to take its part of one estimate."""

    layout: Layout
    weighers: Sequence[Weigher]
    asked: SumsOf
    numbering: Numbering

    def _read(
        self, frame: pd.DataFrame
    ) -> tuple[list[tuple[int, Ints | None, Step, Piece, Floats]], Sums, Sums] | None:
        """Each group with its rows, start, piece and weights; the estimates; and the totals in them."""
        pieces, weights = [], np.zeros(len(frame))
        for k, rows, d in self.layout.split(frame):
            before, piece = self.layout.pose(k, frame, rows, d)
            weights[slice(None) if rows is None else rows] = w = self.weighers[k].weights(piece)
            pieces.append((k, rows, before, piece, w))
        if not pieces:
            return None
        d = design_weights(self.layout.description, frame)
        domains = self.numbering.domains(frame, d, weights)
        outcomes = self.asked.outcomes(domains)
        tops = [replace(each, x=None) for each in outcomes]
        bottoms = [Outcome(o.name, o.x, o.present, None) for o in outcomes if o.x is not None]
        return (
            pieces,
            Sums(self.asked.kind, domains, outcomes),
            Sums("total", domains, tops + bottoms),
        )

    def sums(self, frame: pd.DataFrame) -> _Found | None:
        if (found := self._read(frame)) is None:
            return None
        pieces, statistic, totals = found
        [terms], moments = totals.gradient().values(), {}
        gradient, groups = Influence(terms, factored=True), np.full(len(frame), -1)
        for k, rows, _, piece, w in pieces:
            groups[slice(None) if rows is None else rows] = k
            own, problem = gradient if rows is None else gradient.take(rows), piece.problem
            program, homes = problem.program, problem.households
            if self.layout.groups[k].options.exact:
                h = fitted_flexibility(program, divide(problem.merged(w), program.base))
            else:
                h = design_flexibility(program, problem.merged(problem.weights))
            solved = design_flexibility(program, problem.merged(w)) if program.softness.any() else h
            cross = (own if homes is None else homes.means(own)).cross(program.matrix, h)
            flexibility = np.array([h.sum(), solved.sum()])
            moments[k] = _Moments(cross, program.matrix.gram(h), own.totals(w), flexibility)
        ratios, count = [x for x in statistic.extents() if x.centred], len(statistic.labels)
        bottoms = sparse.vstack([sparse.csr_array((count, count)), *(x.estimates for x in ratios)])
        units = UnitsOfRows.of(self.layout.description, frame)
        held = [(x.codes, x.present * x.step.weights != 0, x.estimates.shape[0]) for x in ratios]
        held.append((groups, groups >= 0, len(self.layout.groups)))
        return _Found(
            _Shape(statistic.title, statistic.labels, sparse.csc_array(bottoms)),
            totals.value(own_weights),
            statistic.counts,
            moments,
            [unit for own in held for unit in _units_of(units, *own)],
        )

    def influences(
        self, pulls: _Pulls, frame: pd.DataFrame
    ) -> Iterator[tuple[Ints | None, Influence]]:
        if (found := self._read(frame)) is None:
            return
        [terms] = found[2].gradient().values()
        terms = [replace(term, coefficients=term.coefficients @ pulls.slopes) for term in terms]
        gradient = Influence(terms, factored=True)
        for k, rows, before, piece, w in found[0]:
            own, problem = gradient if rows is None else gradient.take(rows), piece.problem
            if not pulls.coefficients:
                yield rows, own.scaled(w)
                continue
            residual = Influence([*own.terms, Term(problem.rows.matrix, -pulls.coefficients[k])])
            result = with_sizes(
                problem, residual.scaled(divide(w, problem.weights)), pulls.sizes[k]
            )
            if before.inputs:
                [result], [before] = before.pull_back(result), before.inputs
            if pulls.whole.any():
                result = result.plus(Term(ConstraintMatrix.of([np.ones(len(w))]), pulls.whole))
            yield rows, result.scaled(before.weights)


def _units_of(
    units: UnitsOfRows, codes: Ints, counted: Mask, count: int
) -> list[tuple[Hashable, ...] | None]:
    """For each code, the one unit that holds its counted rows: its stratum, and any cluster."""
    rows = np.flatnonzero(counted)
    if len(rows) > 100 * count:  # a few of them settle most
        some = np.zeros(len(codes), dtype=bool)
        some[rows[:: len(rows) // (20 * count)]] = True
        if set(quick := _units_of(units, codes, some, count)) == {_SEVERAL}:
            return quick
    example = np.full(count, -1)
    example[codes[rows]] = rows
    others = example[codes[rows]]
    apart = units.codes[rows] != units.codes[others] if units.clustered else rows != others
    several = np.bincount(codes[rows], apart | (units.probabilities[rows] >= 1), count) > 0
    labels = units.labels.take(units.codes[example]).itertuples(index=False, name=None)
    found = zip(example, several, labels, strict=True)
    return [None if row < 0 else _SEVERAL if many else own for row, many, own in found]


class _Pulls(NamedTuple):
    """What turns the derivatives of the totals into the influence values of some estimates.

    Attributes:
        slopes: Totals × estimates.
        coefficients: For each group, those of the regression on its targets. There are none if the
            groups are clusters, whose influence is their whole Σ w y.
        sizes: For each group, the derivatives with respect to the sizes that its shares are of.
        whole: Those with respect to Σd over all groups, if the groups' sizes are shares of that.
    """

    slopes: Table
    coefficients: list[Floats]
    sizes: list[list[Floats]]
    whole: Floats


class PartitionedEstimate(Statistic, Covariance):
    """Estimates whose covariance is summed over partitions. They have no steps to go back through."""

    def __init__(
        self,
        data: Lazy,
        sampling: PartitionedSampling,
        solved: Sequence[SolvedGroup],
        reader: Reader,
    ) -> None:
        names = [
            *reader.numbering.labels,
            *reader.asked.names,
            *named_by(sampling.description, *DESCRIBED),
        ]
        self._parts = partial(reader.layout.parts, data, names)
        self._sampling, self._solved, self._reader = sampling, solved, reader
        self._found = found = map_reduce(reader.sums, self._parts(), _Found.plus)
        (self.title, self.labels, bottoms), self.counts, self.steps = found.shape, found.counts, ()
        tops = sparse.csc_array(sparse.eye(*bottoms.shape))
        scale = divide(1.0, found.totals @ bottoms) if bottoms.nnz else np.ones(len(self.labels))
        values = found.totals @ tops * scale
        self._values = np.where(scale != 0, values, np.nan)
        self._slopes = sparse.csc_array(
            (tops - bottoms @ diagonal_table(values)) @ diagonal_table(scale)
        )

    @cached_property
    def _alone(self) -> Mask:
        """The denominators, and then the groups, whose rows lie in one unit that chance chose."""
        units, varies = self._found.units, self._sampling.varies_in
        return np.array([x is not None and x != _SEVERAL and varies(x[0]) for x in units])

    @cached_property
    def _groups_are_clusters(self) -> bool:
        sampling, units = self._sampling, self._found.units[-len(self._solved) :]
        if not (self._solved[0].group.labels and sampling.most_clusters) or _SEVERAL in units:
            return False
        if any(each.problem.constraints.sources for each in self._solved):
            raise unsupported("An estimate after shares of groups that are clusters")
        return bool(sampling.factors.any())

    def state(self, confidence: float, notes: Sequence[str]) -> EstimateState:
        """With these notes on the weights."""
        sampling, groups = self._sampling, [each.group for each in self._solved]
        alone = np.append(np.zeros(len(self.labels)), self._alone[: -len(groups)])
        blank = alone @ self._found.shape.bottoms > 0
        notes = [*[ONE_UNIT] * bool(blank.any()), *notes]
        if self._groups_are_clusters:
            notes.append(WITHIN_CLUSTERS)
        elif groups[0].labels and sampling.most_clusters:
            notes += in_one_unit(groups, self._alone[-len(groups) :])
        notes += [weightless(sampling.weightless)] * bool(sampling.weightless)
        return EstimateState.of(self, None, sampling.df, confidence, blank, notes, self)

    def value(self, weights: Weights) -> Floats:
        return self._values

    def diagonal(self) -> Floats:
        size = min(_MOST_SUMS // max(self._sampling.most_clusters, 1) + 1, _MOST_ESTIMATES)
        if len(self.labels) <= size:
            return super().diagonal()
        runs = (slice(start, start + size) for start in range(0, len(self.labels), size))
        return np.concatenate([self.among(run).diagonal() for run in runs])

    def among(self, chosen: slice) -> Floats:
        slopes = self._slopes[:, chosen]
        pulls = _Pulls(slopes, [], [], np.zeros((1, slopes.shape[1])))
        for k, solved in enumerate(() if self._groups_are_clusters else self._solved):
            fit, own = solved.fit, self._found.moments[k]
            ridge_scale = float(divide(own.flexibility[0], own.flexibility[1:])[0] or 1)
            exact = solved.group.options.exact
            regression = Projection.of(fit, fit.weights, 1 if exact else ridge_scale, gram=own.gram)
            coefficients = regression.factor.solve(own.cross @ slopes)
            left = 0.0 if exact else own.totals @ slopes - fit.totals @ coefficients
            pulls.coefficients.append(coefficients)
            pulls.sizes.append(solved.by_sizes(coefficients, left))
            for loadings in solved.problem.constraints.sources.values():
                pulls.whole[:] += dense(loadings.T @ coefficients)
        influences = partial(self._reader.influences, pulls)
        covariance = self._sampling.covariance(self._parts(), influences, slopes.shape[1])
        return (covariance + covariance.T) / 2

    def simple_variance(self, replacement: bool) -> Floats:
        raise unsupported("`design_effect`")

    def gradient(self) -> Gradient:
        raise unsupported("A function of estimates")

    def linearization(self, chosen: slice = slice(None)) -> Linearization:
        raise unsupported("`influence`")
