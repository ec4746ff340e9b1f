"""A matrix with a row for each unit and a column for each estimate, kept in factors when large."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from calopt.convex.arrays import (
    Floats,
    Ints,
    PerRow,
    Table,
    dense,
    diagonal_table,
    each_row,
    for_rows,
    marked,
)
from calopt.convex.matrix import Coded, ConstraintMatrix, Stored
from calopt.convex.matrix.row_products import row_products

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

    @property
    def columns(self) -> slice:
        """From the first in which it has a coefficient to the last."""
        table = self.coefficients
        if sparse.issparse(table) and table.format == "csr":
            used = table.indices[table.data != 0]
        else:
            used = np.flatnonzero(np.ravel((table != 0).sum(axis=0)))
        return slice(int(used.min()), int(used.max()) + 1) if len(used) else slice(0, 0)

    def array(self) -> Floats:
        return np.asarray((self.matrix.dot(dense(self.coefficients)).T * self.factor).T)


class Influence:
    """Derivatives or influence values of several estimates.

    With 500 domains, each row has one entry of its own plus a regression fit that 500 sets of
    coefficients describe. Both are terms of the form diag(f) M C, with M as compact as a
    constraint matrix, and variances follow from products between the terms.
    """

    def __init__(
        self, terms: Sequence[Term] = (), written: Floats | None = None, factored: bool = False
    ) -> None:
        """If `factored`, terms are not written out merely because they are small."""
        self.shape: tuple[int, int] = (
            (terms[0].matrix.shape[0], terms[0].coefficients.shape[1])
            if written is None
            else (written.shape[0], written.shape[1])
        )
        rows, columns = self.shape
        small = columns <= _WRITTEN_COLUMNS or rows * columns <= _WRITTEN_ENTRIES
        self._terms, self._written, self._factored = tuple(terms), written, factored
        if terms and ((small and not factored) or written is not None):
            self._written, self._terms = self.array(), ()

    @classmethod
    def of_columns(cls, terms: Sequence[Term], chosen: slice | Ints) -> Influence:
        """Some columns of the sum of these terms."""
        own = [replace(term, coefficients=term.coefficients[:, chosen]) for term in terms]
        return cls([term for term in own if term.columns.stop] or own[:1])

    @classmethod
    def of_blocks(
        cls,
        places: Iterable[tuple[Ints, Ints]],
        blocks: Sequence[Influence],
        shape: tuple[int, int],
    ) -> Influence:
        """A matrix that is zero but for these blocks, each at its rows and columns."""
        spots = [
            (rows.repeat(len(columns)), np.tile(columns, len(rows))) for rows, columns in places
        ]
        values = np.concatenate([block.array().ravel() for block in blocks])
        table = sparse.csr_array(
            (values, tuple(map(np.concatenate, zip(*spots, strict=True)))), shape
        )
        return cls([Term(ConstraintMatrix.of([Stored(table)]), diagonal_table(np.ones(shape[1])))])

    def block(self, rows: Ints, columns: Ints) -> Influence:
        """Some rows and columns, written out."""
        if self._written is not None:
            return Influence(written=self._written[np.ix_(rows, columns)])
        parts = (
            Term(t.matrix.take(rows), t.coefficients[:, columns], for_rows(t.factor, rows))
            for t in self._terms
        )
        return Influence(written=np.asarray(sum(part.array() for part in parts)))

    def support(self, codes: Ints, count: int) -> Table:
        """Sparse, groups of rows × columns: above zero wherever some entry may not be zero."""
        groups = ConstraintMatrix.of([Coded(codes, count)])
        if self._written is not None:
            if self.shape[1] <= _WRITTEN_COLUMNS:
                return sparse.csr_array(np.ones((count, self.shape[1])))
            return sparse.csr_array(Coded(codes, count).to_sparse().T @ (self._written != 0))
        found = sparse.csr_array((count, self.shape[1]))
        for term in self._terms:
            sizes = replace(term.matrix, blocks=tuple(x.absolute() for x in term.matrix.blocks))
            held = groups.cross(sizes, np.abs(each_row(term.factor, len(codes))))
            found = found + sparse.csr_array(held) @ abs(sparse.csr_array(term.coefficients))
        return sparse.csr_array(found)

    def columns(self, chosen: slice) -> Influence:
        """The chosen columns."""
        if self._written is not None:
            return Influence(written=self._written[:, chosen])
        return self.of_columns(self._terms, chosen)

    def _like(self, terms: Sequence[Term]) -> Influence:
        return Influence(terms, factored=self._factored)

    @property
    def terms(self) -> Sequence[Term]:
        """Those that add up to it."""
        return self._terms if self._written is None else [Term.of(self._written)]

    def array(self) -> Floats:
        """The matrix written out."""
        out, narrow = self._written, []
        for term in self._terms:
            # Of a table of many questions, each term fills only the columns of its own.
            wide = self.shape[1] > _WRITTEN_COLUMNS and sparse.issparse(term.coefficients)
            if wide and 0 < 2 * ((own := term.columns).stop - own.start) <= self.shape[1]:
                narrow.append((own, term))
            else:
                out = term.array() if out is None else out + term.array()
        if narrow:
            out = np.zeros(self.shape) if out is None else out.copy()
            for own, term in narrow:
                out[:, own] += replace(term, coefficients=term.coefficients[:, own]).array()
        assert out is not None
        return out

    def __add__(self, other: Influence) -> Influence:
        if other._written is not None:
            return Influence(written=self.array() + other._written)
        terms: dict[tuple[int, int], Term] = {}
        for term in self._terms + other._terms:
            like = terms.get(key := (id(term.matrix), id(term.coefficients)))
            terms[key] = replace(term, factor=term.factor + like.factor) if like else term
        return Influence(list(terms.values()), self._written, self._factored)

    def plus(self, term: Term) -> Influence:
        """This matrix with one more term."""
        return Influence((*self._terms, term), self._written, self._factored)

    def scaled(self, factor: PerRow) -> Influence:
        """Each row times its factor."""
        if self._written is not None:
            return Influence(written=(self._written.T * factor).T)
        return self._like([replace(term, factor=term.factor * factor) for term in self._terms])

    def take(self, rows: Ints) -> Influence:
        """The chosen rows."""
        if self._written is not None:
            return Influence(written=self._written[rows])
        taken = (replace(t, matrix=t.matrix.take(rows)) for t in self._terms)
        return self._like([replace(t, factor=for_rows(t.factor, rows)) for t in taken])

    def placed(self, rows: Ints, count: int) -> Influence:
        """A matrix of so many rows, of which these distinct ones hold this matrix and the others zero."""
        if len(rows) == count and (rows == np.arange(count)).all():
            return self
        places = np.zeros(count, dtype=np.intp)
        places[rows] = np.arange(len(rows))
        return self.take(places).scaled(marked(rows, count).astype(float))

    def at(self, rows: Ints, columns: Ints) -> Floats:
        """The entries at some pairs of a row and a column. The columns are in order."""
        if self._written is not None:
            return self._written[rows, columns]
        out = np.zeros(len(rows))
        for term in self._terms:
            if (used := term.columns).stop:
                first, end = used.start, used.stop
                own = slice(*np.searchsorted(columns, [first, end]))
                chosen = ConstraintMatrix.of([Coded(columns[own] - first, end - first)])
                table = dense(term.coefficients[:, first:end])
                found = row_products(term.matrix, table, chosen, rows[own])
                out[own] += found * for_rows(term.factor, rows[own])
        return out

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
        # Of a table of many questions, each term fills only the columns of its own.
        spans = [(term, term.columns) for term in self._terms]
        narrow = [(term, own, term.coefficients[:, own]) for term, own in spans]
        for i, (left, down, first) in enumerate(narrow):
            for j, (right, across, second) in enumerate(narrow[i:], i):
                weights = each_row(h * left.factor * right.factor, self.shape[0])
                part = dense(first.T @ (left.matrix.cross(right.matrix, weights) @ second))
                out[down, across] += part
                if i != j:
                    out[across, down] += part.T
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
        return self._like(terms)

    def spread(self, codes: Ints, h: Floats, shares: Floats) -> Floats:
        """Σ_i h_i (u_i − m)(u_i − m)′, with m the h-weighted mean of the group of row i.

        `shares` is 1/Σh for each group. Where it is zero, the group is not centred.
        """
        sums = self.scaled(h).sum_by(codes, len(shares))
        if self._written is None:
            return self.gram(h) - sums.gram(shares)
        return Influence(written=self._written - sums.scaled(shares).array()[codes]).gram(h)
