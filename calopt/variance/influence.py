"""A matrix with a row for each unit and a column for each estimate, kept in factors when large."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from calopt.convex.arrays import Floats, Ints, PerRow, Table, dense, each_row, for_rows
from calopt.convex.matrix import Coded, ConstraintMatrix, Stored

# Up to this size the matrix is written out. That is also the more accurate form: in factors, the
# variance of a residual is a difference of larger variances.
_WRITTEN_ENTRIES = 2_000_000
_WRITTEN_COLUMNS = 8


@dataclass(frozen=True, eq=False)
class Term:
    """diag(factor) · matrix · coefficients."""

    matrix: ConstraintMatrix
    coefficients: Table
    factor: PerRow = 1.0

    @classmethod
    def of(cls, derivatives: Floats) -> Term:
        """A matrix that is written out."""
        return cls(ConstraintMatrix.of([Stored(derivatives)]), np.eye(derivatives.shape[1]))

    def array(self) -> Floats:
        return np.asarray((self.matrix.dot(dense(self.coefficients)).T * self.factor).T)


class Influence:
    """Derivatives or influence values of several estimates.

    With 500 domains, each row has one entry of its own plus a regression fit that 500 sets of
    coefficients describe. Both are terms of the form diag(f) M C, with M as compact as a
    constraint matrix, and variances follow from products between the terms.
    """

    def __init__(self, terms: Sequence[Term] = (), written: Floats | None = None) -> None:
        self.shape: tuple[int, int] = (
            (terms[0].matrix.shape[0], terms[0].coefficients.shape[1])
            if written is None
            else (written.shape[0], written.shape[1])
        )
        rows, columns = self.shape
        small = columns <= _WRITTEN_COLUMNS or rows * columns <= _WRITTEN_ENTRIES
        self._terms = tuple(terms)
        self._written = written
        if terms and (small or written is not None):
            self._written, self._terms = self.array(), ()

    def array(self) -> Floats:
        """The matrix written out."""
        out = self._written
        for term in self._terms:
            out = term.array() if out is None else out + term.array()
        assert out is not None
        return out

    def __add__(self, other: Influence) -> Influence:
        if other._written is None:
            return Influence(self._terms + other._terms, self._written)
        return Influence(written=self.array() + other._written)

    def plus(self, term: Term) -> Influence:
        """This matrix with one more term."""
        return Influence((*self._terms, term), self._written)

    def scaled(self, factor: PerRow) -> Influence:
        """Each row times its factor."""
        if self._written is not None:
            return Influence(written=(self._written.T * factor).T)
        return Influence([replace(term, factor=term.factor * factor) for term in self._terms])

    def take(self, rows: Ints) -> Influence:
        """The chosen rows."""
        if self._written is not None:
            return Influence(written=self._written[rows])
        taken = (replace(t, matrix=t.matrix.take(rows)) for t in self._terms)
        return Influence([replace(t, factor=for_rows(t.factor, rows)) for t in taken])

    def cross(self, matrix: ConstraintMatrix, h: Floats) -> Floats:
        """matrix′ diag(h) U, where U is this matrix."""
        if self._written is not None:
            return dense(matrix.cross(ConstraintMatrix.of([Stored(self._written)]), h))
        parts = (matrix.cross(t.matrix, h * t.factor) @ t.coefficients for t in self._terms)
        return np.asarray(sum(dense(part) for part in parts))

    def totals(self, w: Floats) -> Floats:
        """U′w."""
        if self._written is not None:
            return w @ self._written
        parts = (t.coefficients.T @ t.matrix.totals(w * t.factor) for t in self._terms)
        return np.asarray(sum(parts))

    def gram(self, h: PerRow) -> Floats:
        """U′ diag(h) U."""
        if self._written is not None:
            return (self._written.T * h) @ self._written
        out = np.zeros((self.shape[1], self.shape[1]))
        for i, left in enumerate(self._terms):
            for right in self._terms[i:]:
                weights = each_row(h * left.factor * right.factor, self.shape[0])
                middle = left.matrix.cross(right.matrix, weights)
                part = dense(left.coefficients.T @ (middle @ right.coefficients))
                out += part if right is left else part + part.T
        return out

    def sum_by(self, codes: Ints, count: int) -> Influence:
        """The sum of the rows of each group."""
        groups = ConstraintMatrix.of([Coded(codes, count)])
        if self._written is not None:
            return Influence(written=self.cross(groups, np.ones(len(codes))))
        terms = []
        for term in self._terms:
            sums = groups.cross(term.matrix, each_row(term.factor, len(codes)))
            terms.append(Term(ConstraintMatrix.of([Stored(sums)]), term.coefficients))
        return Influence(terms)

    def spread(self, codes: Ints, h: Floats, shares: Floats) -> Floats:
        """Σ_i h_i (u_i − m)(u_i − m)′, with m the h-weighted mean of the group of row i.

        `shares` is 1/Σh for each group. Where it is zero, the group is not centred.
        """
        sums = self.scaled(h).sum_by(codes, len(shares))
        if self._written is None:
            return self.gram(h) - sums.gram(shares)
        return Influence(written=self._written - sums.scaled(shares).array()[codes]).gram(h)
