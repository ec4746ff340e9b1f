"""Linear systems in a positive semi-definite matrix that may be singular."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from calopt.convex.arrays import (
    Floats,
    Ints,
    Mask,
    Table,
    add_diagonal,
    dense,
    diagonal_table,
    divide,
    submatrix,
)
from calopt.errors import ConvergenceError

# Sparse elimination stops at this size, or this share of entries, where a dense factorisation is faster.
_DENSE_SIZE, _DENSE_FILL = 500, 0.2

# What is left is too large for a dense factorisation past this size, unless it is that full already.
_LARGEST_DENSE = 4000

# Elimination may make up to this many times the entries that H has.
_MOST_FILL = 4

# Conjugate gradients end at this relative residual, or after so many steps. If those are not enough,
# up to so many columns get a dense factorisation after all.
_SOLVED, _MOST_STEPS, _ENOUGH, _LAST_RESORT = 1e-12, 2000, 1e-7, 15_000


class Factor:
    """A Cholesky factorisation of H on a largest independent set of the allowed columns.

    H is scaled to a unit diagonal, so the units of a column do not matter. A column whose pivot
    falls to `threshold` depends on the others and is left out. While a sparse H is large, columns
    that share no entry (the levels of one margin, say) are eliminated together. If many columns are
    left when that begins to fill H, conjugate gradients solve for them, and all of them count as kept.

    Attributes:
        kept: Which columns the factorisation holds.
    """

    def __init__(self, gram: Table, threshold: float, allowed: Mask | None = None) -> None:
        diagonal = gram.diagonal()
        usable = diagonal > 0 if allowed is None else (diagonal > 0) & allowed
        columns: Ints = np.flatnonzero(usable)
        self._scale = divide(1.0, np.sqrt(np.where(usable, diagonal, 0)))
        self._eliminated: list[tuple[Ints, Ints, Floats, Table]] = []
        self._rest: Table | None = None
        self.kept, self._threshold = np.zeros(len(diagonal), dtype=bool), threshold
        scale = self._scale[columns]
        rest = submatrix(gram, columns, columns)
        if sparse.issparse(rest):
            rest, columns = self._eliminate(_scaled(rest, scale), columns, threshold)
        else:
            rest *= scale
            rest *= scale[:, None]
        if sparse.issparse(rest):
            own = np.flatnonzero(rest.diagonal() > threshold)
            self._rest, self._columns = submatrix(rest, own, own), columns[own]
        else:
            self._factorise(rest, columns)
        self.kept[self._columns] = True

    def _factorise(self, rest: Floats, columns: Ints) -> None:
        if len(columns) > _DENSE_SIZE and self._threshold <= 1e-15:  # it is meant to be definite
            lower, failed = lapack.dpotrf(rest, lower=True)
            if not failed and lower.diagonal().min() ** 2 > self._threshold:
                self._rest, self._columns, self._lower = None, columns, lower
                return
        rank = 0
        # LAPACK takes the first pivot whatever its size.
        if len(columns) and rest.diagonal().max() > self._threshold:
            # The blocked routine wakes SciPy's BLAS threads, which then compete with NumPy's.
            cholesky = lapack.dpstf2 if len(columns) <= _DENSE_SIZE else lapack.dpstrf
            lower, pivots, rank, _ = cholesky(rest, tol=self._threshold, lower=True)
            self._lower = np.asfortranarray(lower[:rank, :rank])
            columns = columns[pivots - 1]
        self._rest, self._columns = None, columns[:rank]

    def _eliminate(self, rest: Table, columns: Ints, threshold: float) -> tuple[Table, Ints]:
        room = _MOST_FILL * rest.nnz
        while len(columns) > _DENSE_SIZE and rest.nnz < _DENSE_FILL * len(columns) ** 2:
            apart = _unconnected(rest)
            if apart.mean() < 0.02:
                break
            pivots = rest.diagonal()
            gone, left = np.flatnonzero(apart & (pivots > threshold)), np.flatnonzero(~apart)
            coupling = submatrix(rest, gone, left)
            fill = float(np.sum(np.diff(coupling.indptr) ** 2.0))  # at most
            if len(left) > _LARGEST_DENSE and (rest.nnz > room or fill > 4 * room):
                break
            shares = diagonal_table(1 / pivots[gone]) @ coupling
            self._eliminated.append((columns[gone], columns[left], 1 / pivots[gone], shares))
            self.kept[columns[gone]] = True
            rest = sparse.csr_array(submatrix(rest, left, left) - coupling.T @ shares)
            columns = columns[left]
        small = len(columns) <= _LARGEST_DENSE or rest.nnz >= _DENSE_FILL * len(columns) ** 2
        return dense(rest) if small else rest, columns

    def solve(self, b: Floats) -> Floats:
        """x with (H x)_j = b_j in the kept columns j, and zero in the others."""
        b = (b.T * self._scale).T
        for gone, left, _, shares in self._eliminated:
            b[left] -= shares.T @ b[gone]
        x = np.zeros_like(b)
        if self._rest is not None:
            if (found := _by_gradients(self._rest, b[self._columns])) is not None:
                x[self._columns] = found
            elif len(self._columns) <= _LAST_RESORT:
                self._factorise(dense(self._rest), self._columns)
            else:
                raise ConvergenceError(
                    f"{len(self._columns):,} targets overlap too much for a sparse factorisation, and "
                    "conjugate gradients did not converge on them. Leave out targets that others imply, "
                    "or relax them with a lower importance."
                )
        if self._rest is None and len(self._columns) and b.size:
            x[self._columns] = lapack.dpotrs(self._lower, b[self._columns], lower=True)[0]
        for gone, left, reciprocals, shares in reversed(self._eliminated):
            x[gone] = (b[gone].T * reciprocals).T - shares @ x[left]
        return np.asarray((x.T * self._scale).T)

    def solve_each(self, rows: Floats) -> Floats:
        """The same for each row. One product of few columns would wake the BLAS threads for nothing."""
        if len(self.kept) > _DENSE_SIZE:
            return self.solve(rows.T).T
        return np.asarray(np.einsum("ij,jk->ik", rows, self._inverse))

    @cached_property
    def _inverse(self) -> Floats:
        return np.array([self.solve(unit) for unit in np.eye(len(self.kept))])

    @property
    def stayed_sparse(self) -> bool:
        """Whether elimination left only a few columns."""
        return bool(self._eliminated) and len(self._columns) <= _DENSE_SIZE


class Refactoring:
    """Solves with H + diag(ridge) for one H after another, as an interior-point path needs.

    If the first `Factor` stays sparse, QDLDL takes over. It reveals no rank, but it keeps its order of
    the columns for as long as the entries of H keep their places.
    """

    def __init__(self) -> None:
        self._stays_sparse = False
        self._solver: Any = None
        self._pattern: Table | None = None

    def __call__(self, gram: Table, ridge: Floats) -> Callable[[Floats], Floats]:
        if not self._stays_sparse:
            factor = Factor(add_diagonal(gram, ridge + 1e-15 * gram.diagonal()), 1e-16)
            self._stays_sparse = factor.stayed_sparse
            return factor.solve
        import qdldl

        known, diagonal = self._pattern, gram.diagonal() * (1 + 1e-14) + ridge
        same = known is not None and all(
            np.array_equal(getattr(gram, part), getattr(known, part))
            for part in ("indptr", "indices")
        )
        if not same:  # for each entry of the upper triangle, its place in H or else on the diagonal
            places = sparse.csr_array(
                (np.arange(gram.nnz) + 1, gram.indices, gram.indptr), gram.shape
            )
            last = diagonal_table(gram.nnz + 1.0 + np.arange(len(ridge)))
            self._pattern, self._upper = gram, sparse.csc_matrix(sparse.triu(places, 1) + last)
            self._places = self._upper.data.astype(np.intp) - 1
        self._upper.data = np.append(gram.data, np.where(diagonal > 0, diagonal, math.inf))[
            self._places
        ]
        try:
            if same:
                self._solver.update(self._upper, upper=True)
            else:
                self._solver = qdldl.Solver(self._upper, upper=True)
        except RuntimeError:  # rounding took a pivot to zero
            self._stays_sparse, self._pattern = False, None
            return self(gram, ridge)
        solve: Callable[[Floats], Floats] = self._solver.solve
        return solve


def _by_gradients(table: Table, b: Floats) -> Floats | None:
    """Conjugate gradients on all columns of b at once. None if they do not converge."""
    residual = b.reshape(len(b), int(np.prod(b.shape[1:]))).copy()
    inverse = 1 / table.diagonal()[:, None]
    x, best, step = np.zeros_like(residual), np.zeros_like(residual), inverse * residual
    first = least = now = np.einsum("ij,ij->j", residual, step)
    for _ in range(_MOST_STEPS):
        if not (least > _SOLVED**2 * first).any():
            break
        effect = table @ step
        length = divide(now, np.einsum("ij,ij->j", step, effect))
        x += length * step
        residual -= length * effect
        before, now = now, np.einsum("ij,ij->j", residual, inverse * residual)
        step = inverse * residual + divide(now, before) * step
        best[:, now < least], least = x[:, now < least], np.fmin(now, least)
    return best.reshape(b.shape) if (least <= _ENOUGH**2 * first).all() else None


def _scaled(table: Table, scale: Floats) -> Table:
    """diag(scale) · table · diag(scale), for a sparse table."""
    table = sparse.csr_array(table)
    values = table.data * scale[table.indices] * np.repeat(scale, np.diff(table.indptr))
    return sparse.csr_array((values, table.indices, table.indptr), table.shape)


def _unconnected(table: Table) -> Mask:
    """Columns that share no entry: each has fewer entries than every column that it touches."""
    size = table.shape[0]
    pattern = sparse.csr_array(add_diagonal(abs(table) + abs(table.T), np.ones(size)))
    # Ties go by a scrambled order: by position, a chain of columns would yield only its first.
    ties = np.argsort(np.arange(size) * 0.6180339887498949 % 1)
    order = np.diff(pattern.indptr).astype(np.int64) * size + ties
    return np.asarray(np.minimum.reduceat(order[pattern.indices], pattern.indptr[:-1]) == order)
