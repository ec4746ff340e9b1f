"""Linear systems in a positive semi-definite matrix that may be singular."""

from __future__ import annotations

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

# Sparse elimination stops at this size, where a dense factorisation is faster.
_DENSE_SIZE = 500


class Factor:
    """A Cholesky factorisation of H on a largest independent set of the allowed columns.

    H is scaled to a unit diagonal, so the units of a column do not matter. A column whose pivot
    falls to `threshold` depends on the others and is left out. While a sparse H is large, columns
    that share no entry (the levels of one margin, say) are eliminated together.

    Attributes:
        kept: Which columns the factorisation holds.
    """

    def __init__(self, gram: Table, threshold: float, allowed: Mask | None = None) -> None:
        diagonal = gram.diagonal()
        usable = diagonal > 0 if allowed is None else (diagonal > 0) & allowed
        columns: Ints = np.flatnonzero(usable)
        self._scale = divide(1.0, np.sqrt(np.where(usable, diagonal, 0)))
        self._eliminated: list[tuple[Ints, Ints, Floats, Table]] = []
        self.kept = np.zeros(len(diagonal), dtype=bool)
        scale = self._scale[columns]
        rest = submatrix(gram, columns, columns)
        if sparse.issparse(rest):
            rest = diagonal_table(scale) @ rest @ diagonal_table(scale)
            rest, columns = self._eliminate(rest, columns, threshold)
        else:
            rest *= scale
            rest *= scale[:, None]
        rank = 0
        # LAPACK takes the first pivot whatever its size.
        if len(columns) and rest.diagonal().max() > threshold:
            # The blocked routine wakes SciPy's BLAS threads, which then compete with NumPy's.
            cholesky = lapack.dpstf2 if len(columns) <= _DENSE_SIZE else lapack.dpstrf
            lower, pivots, rank, _ = cholesky(rest, tol=threshold, lower=True)
            self._lower = np.asfortranarray(lower[:rank, :rank])
            columns = columns[pivots - 1]
        self._columns = columns[:rank]
        self.kept[self._columns] = True

    def _eliminate(self, rest: Table, columns: Ints, threshold: float) -> tuple[Floats, Ints]:
        while len(columns) > _DENSE_SIZE:
            apart = _unconnected(rest)
            if apart.mean() < 0.02:
                break
            pivots = rest.diagonal()
            gone, left = np.flatnonzero(apart & (pivots > threshold)), np.flatnonzero(~apart)
            coupling = submatrix(rest, gone, left)
            shares = diagonal_table(1 / pivots[gone]) @ coupling
            self._eliminated.append((columns[gone], columns[left], 1 / pivots[gone], shares))
            self.kept[columns[gone]] = True
            rest = sparse.csr_array(submatrix(rest, left, left) - coupling.T @ shares)
            columns = columns[left]
        return dense(rest), columns

    def solve(self, b: Floats) -> Floats:
        """x with (H x)_j = b_j in the kept columns j, and zero in the others."""
        b = (b.T * self._scale).T
        for gone, left, _, shares in self._eliminated:
            b[left] -= shares.T @ b[gone]
        x = np.zeros_like(b)
        if len(self._columns) and b.size:
            x[self._columns] = lapack.dpotrs(self._lower, b[self._columns], lower=True)[0]
        for gone, left, reciprocals, shares in reversed(self._eliminated):
            x[gone] = (b[gone].T * reciprocals).T - shares @ x[left]
        return np.asarray((x.T * self._scale).T)


def _unconnected(table: Table) -> Mask:
    """Columns that share no entry: each has fewer entries than every column that it touches."""
    size = table.shape[0]
    pattern = sparse.csr_array(add_diagonal(abs(table) + abs(table.T), np.ones(size)))
    order = np.diff(pattern.indptr).astype(np.int64) * size + np.arange(size)
    return np.asarray(np.minimum.reduceat(order[pattern.indices], pattern.indptr[:-1]) == order)
