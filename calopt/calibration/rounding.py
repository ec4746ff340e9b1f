"""Whole weights that keep a calibration's targets as nearly as can be."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from calopt.calibration.solved_group import SolvedGroup
from calopt.calibration.step import Measured
from calopt.calibration.trimming import measured, on_misses, unit_of
from calopt.convex.arrays import Floats, Ints, PerRow, Table, divide, sum_by
from calopt.convex.cube import cube
from calopt.convex.matrix import Coded, ConstraintMatrix, Factor, Stored
from calopt.variance import Influence, Step, Term
from calopt.wording import plural

# The most by which a solver's tolerance is taken to have left the counts off whole numbers, in all.
_MOST_SLACK = 0.01

# The rank of a column that is no count.
_AMOUNT = 2**30

_SINGULAR = 1e-11


@dataclass(frozen=True, eq=False)
class _Units:
    """The rows of one group, or its households.

    Attributes:
        codes: The unit of each row.
        matrix: Units × the size, and then each target that is not free.
        ranks: Of those columns, for the landing: 0 for the size, and the highest for amounts.
    """

    codes: Ints
    weights: Floats
    matrix: Table
    ranks: Ints

    @classmethod
    def of(cls, solved: SolvedGroup, weights: Floats) -> _Units:
        problem, homes, margins = (
            solved.problem,
            solved.problem.households,
            solved.problem.constraints.margins,
        )
        table = problem.constraints.matrix.to_sparse()
        codes = np.arange(len(weights)) if homes is None else homes.groups.codes
        if homes is not None:
            table = Coded(codes, len(homes.sizes), homes.members).to_sparse().T @ table
        table = sparse.csc_array(sparse.hstack([np.ones((table.shape[0], 1)), table]))
        fractions = np.abs(table.data - table.data.round()) > 1e-9
        columns = np.repeat(np.arange(table.shape[1]), np.diff(table.indptr))
        odd = np.bincount(columns, fractions, table.shape[1])[1:] > 0
        # Counts of households come before those of persons, which their units add up unevenly.
        order = np.argsort(np.argsort([not m.households for m in margins], kind="stable")) + 1
        ranks = np.repeat(order, [len(m.levels) for m in margins])
        amounts = problem.constraints.flags([m.amount is not None for m in margins])
        large = np.bincount(columns, np.abs(table.data) > 1, table.shape[1])[1:] > 0
        ranks = np.append(0, np.where(odd | (amounts & large), _AMOUNT, ranks))
        used = np.flatnonzero(np.append(True, ~np.concatenate([m.free for m in margins])))
        own = weights if homes is None else weights[homes.example]
        return cls(codes, own, sparse.csr_array(table[:, used]), ranks[used])


class Rounding(Measured):
    """Each weight goes to its floor or its ceiling by the cube method, for the chance π of its fraction.

    For the variance it is a second phase that is calibrated to the first: a weight is multiplied by
    a = whole / own, and the totals stay. So the derivative y becomes x′β + a·e, where e is its residual
    in a regression on the targets among the rows that still have a weight. What the sample's variance
    does not see of Σ π(1 − π) e² is added (Deville and Tillé, 2005), and so is the square of what the
    misses do to x′β.
    """

    title = "Whole weights"
    selects = True

    def __init__(self, before: Step, solved: Sequence[SolvedGroup], seed: int) -> None:
        members = [x.group.members for x in solved]
        parts = [
            _Units.of(x, before.weights[rows]) for x, rows in zip(solved, members, strict=True)
        ]
        self._codes, start = np.zeros(len(before.weights), dtype=np.intp), 0
        for part, rows in zip(parts, members, strict=True):
            self._codes[rows], start = start + part.codes, start + len(part.weights)
        table = sparse.csr_array(sparse.block_diag([part.matrix for part in parts]))
        w, ranks = (
            np.concatenate([getattr(part, x) for part in parts]) for x in ("weights", "ranks")
        )
        self._live, chances = before.weights != 0, w - np.floor(w)
        whole = np.floor(w) + _drawn(chances, table, ranks, np.random.default_rng(seed))
        super().__init__(np.where(self._live, whole[self._codes], 0), [before])
        self._matrix, self._sizes = ConstraintMatrix.of([Stored(table)]), np.abs(whole)
        self._ratios, self._misses = divide(self.weights, before.weights), table.T @ (whole - w)
        self._variances = divide(chances * (1 - chances), np.abs(w).clip(max=1)) * (whole != 0)
        unit = unit_of(before.weights, solved)
        self.solved = [
            measured(each, self.weights[rows] * unit, each.problem.bounds)
            for each, rows in zip(solved, members, strict=True)
        ]
        self.notes = (*on_misses(self.solved, "The whole weights"), *self._on_rows())

    def _on_rows(self) -> list[str]:
        beyond = 0
        for each in self.solved:
            w, d = each.fit.weights, each.problem.weights
            beyond += int((~np.isclose(each.problem.bounds.enforce(w, d), w, 1e-8, 0)).sum())
        counts = {
            "to zero": int((self._live & (self.weights == 0)).sum()),
            "past a bound": beyond,
        }
        return [f"Rounding took {plural(n, 'weight')} {where}." for where, n in counts.items() if n]

    @cached_property
    def _shares(self) -> Floats:
        """Each row's part of its unit."""
        members = sum_by(self._codes, self._live.astype(float), len(self._sizes))
        return divide(self._live.astype(float), members[self._codes])

    def _means(self, values: PerRow) -> Floats:
        return sum_by(self._codes, values * self._shares, len(self._sizes))

    def replay(self, inputs: Sequence[Floats]) -> Floats:
        weights = inputs[0] * self._ratios
        gaps = self._matrix.totals(self._means(inputs[0] - weights)) + self._misses
        h = np.abs(self._means(weights))
        change = h * self._matrix.dot(Factor(self._matrix.gram(h), _SINGULAR).solve(gaps))
        return np.asarray(weights + change[self._codes] * self._live)

    @cached_property
    def _factor(self) -> Factor:
        return Factor(self._matrix.gram(self._sizes), _SINGULAR)

    def _regression(self, gradient: Influence) -> tuple[Influence, Floats]:
        """y for each unit, and β."""
        y = gradient.scaled((self.weights != 0) * 1.0).sum_by(self._codes, len(self._sizes))
        return y, self._factor.solve(y.cross(self._matrix, self._sizes))

    def pull_back(self, gradient: Influence) -> list[Influence]:
        rows, beta = self._matrix.take(self._codes), self._regression(gradient)[1]
        fitted = Term(rows, beta, (1 - self._ratios) * self._shares)
        return [gradient.scaled(self._ratios).plus(fitted)]

    def own_covariance(self, gradient: Influence, replicated: bool) -> Floats:
        y, beta = self._regression(gradient)
        unseen, landing = self._variances * self._means(self.unseen()), self._misses @ beta
        residuals = y.plus(Term(self._matrix, -beta))
        return np.asarray(residuals.gram(unseen) + np.outer(landing, landing))


def _drawn(chances: Floats, matrix: Table, ranks: Ints, rng: np.random.Generator) -> Floats:
    """A count that is no whole number gets a unit of its own to make it one, and so ends next to it."""
    totals = matrix.T @ chances
    gaps = np.abs(totals - totals.round()) * (ranks < _AMOUNT)
    open_ = np.flatnonzero(gaps > _MOST_SLACK / 10)
    slack = min(2 * float(gaps.sum() - gaps[open_].sum()), _MOST_SLACK)
    extra = sparse.csr_array(sparse.identity(len(totals)))[open_]
    every = np.append(chances, np.ceil(totals[open_]) - totals[open_])
    return cube(every, sparse.vstack([matrix, extra]), ranks, rng, slack)[: len(chances)]
