"""Keeping some rows of a design, each with a probability that is known or fitted.

A second phase and nonresponse are both such a step (book 11.1 and 12.3).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from calopt.convex.arrays import (
    Floats,
    Ints,
    Mask,
    PerRow,
    Table,
    diagonal_table,
    divide,
    for_rows,
    marked,
    sum_by,
)
from calopt.convex.basis import Basis
from calopt.convex.blocks import Coded
from calopt.convex.matrix import ConstraintMatrix
from calopt.design.design import Design
from calopt.design.influence import Influence, Term
from calopt.design.steps import Step, Thinning
from calopt.errors import InputError
from calopt.tables import columns
from calopt.tables.columns import Column, Groups, Names
from calopt.wording import some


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

    def classes(self) -> Groups | None:
        """The groups that each have a rate of their own, if that is the rule."""
        return None

    def refuse_lone(self, classes: Mask) -> InputError:
        """The error for classes of which just one item was kept."""
        return InputError("No variance can be estimated from one unit.")


@dataclass(frozen=True, eq=False)
class Known(Chances):
    """Probabilities that were set by design."""

    probabilities: Floats

    def fit(self, weights: Floats) -> Floats:
        return self.probabilities


class Selection(Thinning):
    """The kept rows, with their weights divided by their probabilities.

    Attributes:
        data: All rows, kept or not.
        rows: The positions of the kept ones.
        probabilities: For all rows.
    """

    def __init__(
        self, design: Design, kept: Mask, chances: Chances, clusters: Names | None = None
    ) -> None:
        before = design._step
        self.data, self._kept, self._chances = design._data, kept, chances
        self.rows = np.flatnonzero(kept)
        self.probabilities = chances.fit(before.weights)
        self._clusters: Groups | None = None
        if columns.as_list(clusters):
            groups = Groups.of(self.data, clusters, "clusters", before.weights != 0)
            self._check_clusters(groups, before)
            self._clusters = groups
        super().__init__(before.weights[kept] / self.probabilities[kept], [before])

    def _check_clusters(self, groups: Groups, before: Step) -> None:
        live = before.weights != 0
        first = np.flatnonzero(live)[columns.any_row(groups.codes[live], len(groups))][groups.codes]
        checks: list[tuple[Any, str, str]] = [
            (
                before.units(),
                "A cluster spans several of the design's sampling units",
                "Give the Design `clusters` that hold these; if labels repeat, name a tuple.",
            ),
            (self._kept, "A cluster is kept only in part", "Leave out `clusters`."),
        ]
        if isinstance(self._chances, Known):
            checks.append(
                (self.probabilities, "A cluster has several probabilities", "Give it one.")
            )
        for values, problem, advice in checks:
            columns.require(self.data, (values == values[first]) | ~live, problem, advice)

    def replay(self, inputs: Sequence[Floats]) -> Floats:
        return divide(inputs[0][self.rows], self._chances.fit(inputs[0])[self.rows])

    @cached_property
    def _regression(self) -> tuple[Sensitivity, Basis] | None:
        found = self._chances.sensitivity(self.inputs[0].weights, self.probabilities)
        return None if found is None else (found, Basis(found.matrix, found.h))

    def _split(self, gradient: Influence) -> tuple[Influence, Term | None]:
        """y − k·x′γ in all rows, which means nothing in those not kept; and k·x′γ."""
        everywhere = gradient.take(np.maximum(np.cumsum(self._kept) - 1, 0))
        if self._regression is None:
            return everywhere, None
        found, basis = self._regression
        gamma = basis.factor.solve(everywhere.cross(basis.matrix, found.pull * self._kept))
        return everywhere.plus(Term(basis.matrix, -gamma, found.k)), Term(
            basis.matrix, gamma, found.k
        )

    def pull_back(self, gradient: Influence) -> list[Influence]:
        residual, fitted = self._split(gradient)
        result = residual.scaled(divide(self._kept.astype(float), self.probabilities))
        return [result if fitted is None else result.plus(fitted)]

    def unseen(self) -> PerRow:
        return for_rows(self.inputs[0].unseen(), self.rows) * self.probabilities[self.rows]

    def units(self) -> Ints:
        return self.inputs[0].units()[self.rows]

    def positions(self) -> Ints:
        return self.inputs[0].positions()[self.rows]

    def variances(self, columns: Table) -> Floats:
        own = np.arange(len(self.rows))
        spread = sparse.csr_array(
            (np.ones(len(own)), (self.rows, own)), (len(self._kept), len(own))
        )
        shares = (self.inputs[0].unseen() * (1 - self.probabilities))[self.rows]
        t = diagonal_table(np.sqrt(shares)) @ columns
        if self._clusters is not None:
            t = Coded(self._clusters.codes[self.rows], len(self._clusters)).to_sparse().T @ t
        return np.asarray(
            self.inputs[0].variances(spread @ columns) + np.ones(t.shape[0]) @ (t * t)
        )

    @cached_property
    def _counts(self) -> tuple[Ints, Floats, Floats]:
        """The class of each row; and by class the items kept, m, and how the variance so far sees them.

        For the n items of a class and the form Ω of that variance, the last is (tr Ω − 1′Ω1/n)/(n − 1).
        It is 1 − π for items that are sampled units, and 0 for a class that lies within one.
        """
        classes, before = self._chances.classes(), self.inputs[0]
        assert classes is not None
        rows, count = np.flatnonzero(before.weights), len(classes)
        items: Ints = np.arange(len(rows))
        if self._clusters is not None:
            pairs = self._clusters.codes[rows] * count + classes.codes[rows]
            items = np.unique(pairs, return_inverse=True)[1]
        sizes = np.bincount(items)
        examples = rows[columns.any_row(items, len(sizes))]
        of_item = classes.codes[examples]
        each = sparse.csr_array((1 / sizes[items], (rows, items)), (len(self._kept), len(sizes)))
        n, kept = np.bincount(of_item), sum_by(of_item, self._kept[examples].astype(float), count)
        trace = sum_by(of_item, before.variances(each), count)
        whole = before.variances(each @ Coded(of_item, count).to_sparse())
        seen = divide(trace - whole / n, (n - 1).astype(float))
        return classes.codes, kept, np.where(seen > 1e-9, seen, 0)

    def _shares(self, replicated: bool) -> PerRow:
        """How much of the variance of this selection the variance so far leaves out.

        That is the share u which a finite population correction takes away. With a rate for each
        class, the residuals lose a degree of freedom, and it is (m·u + s)/(m − 1) for the m and s of
        `_counts`. Then simple random sampling in both phases has its exact variance, and so do classes
        within first-stage units, which are a second stage.
        """
        unseen = self.inputs[0].unseen()
        if self._chances.classes() is None or (replicated and not np.any(unseen)):
            return unseen
        codes, kept, seen = self._counts
        shares = kept[codes] * unseen + (0 if replicated else seen[codes])
        lone = (kept[codes] == 1) & self._kept & (shares * (1 - self.probabilities) > 0)
        if lone.any() and not replicated:
            raise self._chances.refuse_lone(marked(codes[lone], len(kept)))
        return np.asarray(shares / np.maximum(kept[codes] - 1, 1))

    def errors(self, gradient: Influence, replicated: bool) -> Influence | None:
        h = (self._shares(replicated) * (1 - self.probabilities))[self.rows].clip(min=0)
        if not h.any():
            return None
        return self._split(gradient)[0].take(self.rows).scaled(self.weights * np.sqrt(h))

    def by_item(self, errors: Influence) -> Influence:
        clusters = self._clusters
        return (
            errors if clusters is None else errors.sum_by(clusters.codes[self.rows], len(clusters))
        )


def select(design: Design, kept: Mask, chances: Chances, clusters: Names | None = None) -> Design:
    """The design of the kept rows."""
    result = Design.__new__(Design)
    step = Selection(design, kept, chances, clusters)
    result._follow(design, step, step.rows)
    return result


def check_design(design: object, role: str = "design") -> Design:
    """The design, if it is one and its weights can be a first phase."""
    if not isinstance(design, Design):
        raise columns.not_a_design(design, role)
    advice = 'Calibrate it with an entropy that keeps weights positive, such as "kl".'
    columns.require(
        design._data, design._step.weights >= 0, "The weight to start from is negative", advice
    )
    return design


_ANSWERS = {
    "1": 1.0,
    "1.0": 1.0,
    "true": 1.0,
    "yes": 1.0,
    "0": 0.0,
    "0.0": 0.0,
    "false": 0.0,
    "no": 0.0,
}


def yes_or_no(
    data: pd.DataFrame, spec: Column, role: str, live: Mask, unknown: bool = False
) -> Floats:
    """1 or 0 in the live rows, or NaN where it is missing and may be `unknown`."""
    found = columns.Categories.of(columns.series(data, spec, role))
    answers = np.array([*(_ANSWERS.get(str(x).strip().lower(), -1) for x in found.labels), np.nan])
    values = np.where(live, answers[found.codes], 0)
    if (odd := values < 0).any():
        codes = some(list(found.labels[np.unique(found.codes[odd])]))
        raise InputError(
            f"{columns.name_of(spec, role)} has the codes {codes} "
            f"in {columns.rows(data, odd)}. Recode it as True and False, or 1 and 0."
        )
    if not unknown:
        problem = f"{columns.name_of(spec, role)} is missing"
        columns.require(data, ~np.isnan(values), problem, "Give every row True or False.")
    if not (values == 1).any():
        raise InputError(f"{columns.name_of(spec, role)} is true in no row.")
    return values
