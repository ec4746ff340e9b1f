"""Keeping some rows of a design, each with a probability that is known or fitted.

A second phase and nonresponse are both such a step (book 11.1 and 12.3).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from calopt.convex.arrays import (
    Floats,
    Ints,
    Mask,
    PerRow,
    Table,
    diagonal_table,
    divide,
    each_row,
    for_rows,
    marked,
    sum_by,
)
from calopt.convex.matrix import Basis, Coded, ConstraintMatrix
from calopt.design.state import DesignState, follow
from calopt.errors import InputError
from calopt.tables import Groups, Names, columns
from calopt.variance import Influence, Step, Term, draw_of
from calopt.variance.leverage import Leverage, disturbance
from calopt.variance.sampling import StratumName, by_pair
from calopt.variance.steps import Thinning
from calopt.wording import some_of


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """How fitted probabilities p feed back into an estimate whose derivative in the kept rows is y.

    Its derivative with respect to input weight i is δ y/p − (δ/p − 1)·k·x′γ, where δ marks the kept
    rows and (X′ diag(h) X) γ = X′(pull·y). This is Theorem 12.1, with b = k·x.
    """

    matrix: ConstraintMatrix
    h: Floats
    pull: Floats
    k: PerRow


class Chances(ABC):
    """A rule for the probability with which each row was kept."""

    @abstractmethod
    def fit(self, weights: Floats) -> Floats:
        """The probabilities, given the weights of all rows."""

    def sensitivity(self, weights: Floats, p: Floats) -> Sensitivity | None:
        """None if the probabilities do not depend on the weights."""
        return None


@dataclass(frozen=True, eq=False)
class Known(Chances):
    """Probabilities that were set by design."""

    probabilities: Floats

    def fit(self, weights: Floats) -> Floats:
        return self.probabilities


@dataclass(frozen=True, eq=False)
class Rates(Chances):
    """The share of each group that was kept, where a row counts `unit` times its weight.

    With `unit` the reciprocal of the weight, rows are counted, and the rates are those of a
    stratified second phase; clusters are, if it is also divided by their sizes.
    With 1, they are the response rates of weighting classes.
    """

    groups: Groups
    kept: Mask
    unit: PerRow
    verb: str

    def _names(self, chosen: Mask) -> str:
        describe = StratumName(self.groups.labels if self.groups.labels.shape[1] else None)
        return some_of(np.flatnonzero(chosen).tolist(), describe)

    def _sum(self, values: Floats) -> Floats:
        return sum_by(self.groups.codes, values, len(self.groups))

    def fit(self, weights: Floats) -> Floats:
        everyone, kept = self._sum(weights * self.unit), self._sum(weights * self.unit * self.kept)
        if (lost := (kept == 0) & (everyone > 0)).any():
            raise InputError(
                f"No row of {self._names(lost)} {self.verb}, so none can stand for the others. "
                "Merge each such group with another."
            )
        return divide(kept, everyone)[self.groups.codes]

    def sensitivity(self, weights: Floats, p: Floats) -> Sensitivity:
        matrix = ConstraintMatrix.of([Coded(self.groups.codes, len(self.groups))])
        return Sensitivity(matrix, weights * self.unit * self.kept, weights, self.unit)

    def refuse_lone(self, classes: Mask) -> InputError:
        """The error for classes of which just one item was kept."""
        return InputError(
            f"Only one row or cluster of {self._names(classes)} {self.verb}, from which no variance "
            "can be estimated. Merge each such group with another."
        )


class _Items(NamedTuple):
    """The live rows; the item of each, within any class; and rows × items, each row's share."""

    rows: Ints
    codes: Ints
    shares: Table


class Selection(Thinning):
    """The kept rows, with their weights divided by their probabilities."""

    def __init__(
        self, design: DesignState, kept: Mask, chances: Chances, clusters: Names | None = None
    ) -> None:
        before = design.step
        self.data, self._kept, self._chances = design.data, kept, chances
        self.rows = np.flatnonzero(kept)
        self._rates = chances if isinstance(chances, Rates) else None
        self.probabilities = chances.fit(before.weights)
        self._clusters: Groups | None = None
        self._known_shares: dict[bool, Floats] = {}
        if columns.as_list(clusters):
            groups = Groups.of(self.data, clusters, "clusters", before.weights != 0)
            self._check_clusters(groups, before)
            self._clusters = groups
        super().__init__(before.weights[kept] / self.probabilities[kept], [before])

    def _check_clusters(self, groups: Groups, before: Step) -> None:
        live = before.weights != 0
        first = np.flatnonzero(live)[columns.any_row(groups.codes[live], len(groups))][groups.codes]

        def require(values: Ints | Mask | Floats, problem: str, advice: str) -> None:
            columns.require(self.data, (values == values[first]) | ~live, problem, advice)

        advice = "Give the Design `clusters` that hold these; if labels repeat, name a tuple."
        require(before.units(), "A cluster spans several of the design's sampling units", advice)
        require(self._kept, "A cluster is kept only in part", "Leave out `clusters`.")
        if isinstance(self._chances, Known):
            require(self.probabilities, "A cluster has several probabilities", "Give it one.")

    def replay(self, inputs: Sequence[Floats]) -> Floats:
        return divide(inputs[0][self.rows], self._chances.fit(inputs[0])[self.rows])

    @cached_property
    def _regression(self) -> tuple[Sensitivity, Basis] | None:
        found = self._chances.sensitivity(self.inputs[0].weights, self.probabilities)
        return None if found is None else (found, Basis(found.matrix, found.h))

    def _regressed(self, gradient: Influence) -> tuple[Influence, Floats | None]:
        """y in all rows, which means nothing in those not kept; and γ, if the chances are fitted."""
        everywhere = gradient.take(np.maximum(np.cumsum(self._kept) - 1, 0))
        if self._regression is None:
            return everywhere, None
        found, basis = self._regression
        pulls = found.pull * self._kept
        return everywhere, basis.factor.solve(everywhere.cross(basis.matrix, pulls))

    def _split(self, y: Influence, gamma: Floats | None) -> tuple[Influence, Term | None]:
        """y − k·x′γ, and k·x′γ."""
        if self._regression is None or gamma is None:
            return y, None
        found, basis = self._regression
        return y.plus(Term(basis.matrix, -gamma, found.k)), Term(basis.matrix, gamma, found.k)

    def _through(self, y: Influence, gamma: Floats | None) -> list[Influence]:
        residual, fitted = self._split(y, gamma)
        result = residual.scaled(divide(self._kept.astype(float), self.probabilities))
        return [result if fitted is None else result.plus(fitted)]

    def pull_back(self, gradient: Influence) -> list[Influence]:
        return self._through(*self._regressed(gradient))

    def pull_back_robustly(self, gradient: Influence) -> tuple[list[Influence], Influence | None]:
        y, gamma = self._regressed(gradient)
        # The variance of rates by class has allowed for their leverage already.
        if self._regression is None or gamma is None or self._rates is not None:
            return self._through(y, gamma), None
        (found, basis), count = self._regression, len(draw_of(self).weights)
        residual = y.scaled(found.pull * self._kept).plus(Term(basis.matrix, -gamma, found.h))
        change = residual.scaled(self._leverage_factors).placed(self.inputs[0].positions(), count)
        return self._through(y, gamma), change

    @cached_property
    def _leverage_factors(self) -> Floats:
        """κ for the model's equations Σ d (δ/p − 1)·k·x = 0."""
        assert self._regression is not None
        (found, basis), before, draw = self._regression, self.inputs[0], draw_of(self)
        identity = diagonal_table(np.ones(basis.matrix.shape[1]))
        factor = (divide(self._kept.astype(float), self.probabilities) - 1) * found.k
        equations = Influence([Term(basis.matrix, identity, factor)], factored=True)
        leverage = Leverage(basis.matrix, basis.matrix, found.h, basis.factor.solve)
        moves = disturbance({before: equations}, draw)
        start = leverage.first_order(moves, draw.chance, rows := before.positions())
        return leverage.grown(start, draw.chance.of_rows(rows))

    def unseen(self) -> PerRow:
        return for_rows(self.inputs[0].unseen(), self.rows) * self.probabilities[self.rows]

    def positions(self) -> Ints:
        return self.inputs[0].positions()[self.rows]

    def unit_keys(self) -> Ints:
        keys = self.inputs[0].unit_keys()
        if self._clusters is not None:  # where chance had no part before, it takes whole clusters
            draw = draw_of(self)
            certain = np.equal(draw.sampling.first.by_row(draw.sampling.first.probabilities), 1)
            certain = np.broadcast_to(certain, len(draw.weights))[self.inputs[0].positions()]
            keys = np.where(certain, keys.max() + 1 + self._clusters.codes, keys)
        return keys[self.rows]

    @cached_property
    def _items(self) -> _Items:
        rows, rates = np.flatnonzero(self.inputs[0].weights), self._rates
        items: Ints = np.arange(len(rows))
        if self._clusters is not None:
            codes = self._clusters.codes
            pairs = codes if rates is None else codes * len(rates.groups) + rates.groups.codes
            items = np.unique(pairs[rows], return_inverse=True)[1]
        sizes = np.bincount(items)
        shape = (len(self._kept), len(sizes))
        return _Items(rows, items, sparse.csr_array((1 / sizes[items], (rows, items)), shape))

    @cached_property
    def _kept_items(self) -> Ints:
        return self._items.codes[self._kept[self._items.rows]]

    @cached_property
    def _later(self) -> Floats:
        """For each item, how much of a shift common to its rows the variance after stage 1 sees."""
        return self.inputs[0].variances(self._items.shares, start=1)

    @cached_property
    def _unseen(self) -> Floats:
        """For each kept row, the share of such a shift that the whole variance so far leaves out."""
        if self._clusters is None:
            return each_row(for_rows(self.inputs[0].unseen(), self.rows), len(self.rows))
        first = draw_of(self).sampling.first
        chances = for_rows(first.by_row(first.probabilities), self.positions())
        return chances - self._later[self._kept_items]

    def _counts(self, classes: Groups, start: int) -> tuple[Ints, Floats, Floats]:
        """The class of each kept row; and by class the items kept, m, and how the variance sees them.

        For the n items of a class and the form Ω of the variance so far, from stage `start` on, the last
        is (tr Ω − 1′Ω1/n)/(n − 1). It is 1 − π for items that are sampled units, and 0 for a class that
        lies within one.
        """
        before, (rows, items, each) = self.inputs[0], self._items
        examples, count = rows[columns.any_row(items, each.shape[1])], len(classes)
        of_item = classes.codes[examples]
        n, kept = np.bincount(of_item), sum_by(of_item, self._kept[examples].astype(float), count)
        trace = sum_by(of_item, before.variances(each, start), count)
        whole = before.variances(each @ Coded(of_item, count).to_sparse(), start)
        seen = divide(trace - whole / n, (n - 1).astype(float))
        return classes.codes[self.rows], kept, np.where(seen > 1e-9, seen, 0)

    def _shares(self, replicated: bool) -> Floats:
        """For each kept row, how much of the variance of this selection the variance so far leaves out.

        That is the share u which a finite population correction takes away. With a rate for each
        class, the residuals lose a degree of freedom, and it is (m·u + s)/(m − 1) for the m and s of
        `_counts`. Then simple random sampling in both phases has its exact variance, and so do classes
        within first-stage units, which are a second stage. Replicates make up for s in the first stage.
        """
        if self._rates is None:
            return self._unseen
        if replicated not in self._known_shares:
            codes, kept, seen = self._counts(self._rates.groups, int(replicated))
            shares = kept[codes] * self._unseen + seen[codes]
            lone = (kept[codes] == 1) & (shares * (1 - self.probabilities[self.rows]) > 1e-12)
            if lone.any() and not replicated:
                raise self._rates.refuse_lone(marked(codes[lone], len(kept)))
            self._known_shares[replicated] = shares / np.maximum(kept[codes] - 1, 1)
        return self._known_shares[replicated]

    def errors(self, gradient: Influence, replicated: bool) -> list[Influence]:
        lost, shares = 1 - self.probabilities[self.rows], self._shares(replicated)
        if not (lost * shares).any():
            return []
        residuals, _ = self._split(*self._regressed(gradient))
        values = residuals.take(self.rows).scaled(self.weights * np.sqrt(lost.clip(min=0)))
        return [values.scaled(np.sqrt(shares.clip(min=0))), values]

    def covariance(self, errors: Sequence[Influence]) -> Floats:
        """Σ t² over the items; less, for clusters, the variation within them that is counted already."""
        left_out, whole = errors
        if self._clusters is None:
            return left_out.gram(1.0)
        items, count = self._kept_items, len(self._later)
        inside = self.inputs[0].within(whole, self.rows, items)
        inside -= whole.sum_by(items, count).gram(self._later)
        totals = left_out.sum_by(self._clusters.codes[self.rows], len(self._clusters))
        return totals.gram(1.0) - inside

    @cached_property
    def _roots(self) -> Floats:
        return np.asarray(np.sqrt((self._unseen * (1 - self.probabilities[self.rows])).clip(min=0)))

    def variances(self, columns: Table, start: int) -> Floats:
        places = np.arange(len(self.rows))
        shape = (len(self._kept), len(places))
        spread = sparse.csr_array((np.ones(len(places)), (self.rows, places)), shape)
        t = (
            Coded(self._kept_items, self._items.shares.shape[1], self._roots).to_sparse().T
            @ columns
        )
        own = np.ones(t.shape[0]) @ (t * t)
        return np.asarray(self.inputs[0].variances(spread @ columns, start) + own)

    def within(self, values: Influence, rows: Ints, items: Ints) -> Floats:
        own = by_pair(values.scaled(self._roots[rows]), self._kept_items[rows], items)
        return self.inputs[0].within(values, self.rows[rows], items) + own


def select(
    design: DesignState, kept: Mask, chances: Chances, title: str, clusters: Names | None = None
) -> DesignState:
    """The design of the kept rows."""
    step = Selection(design, kept, chances, clusters)
    step.title = title
    return follow(design, step, step.rows)
