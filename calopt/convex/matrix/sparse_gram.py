"""X′ diag(h) X of a sparse X, for the many h of one solve, in memory that grows with its entries."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from calopt.convex.arrays import Floats, Ints, Table, chunks, diagonal_table

# With fewer pairs of entries that share a row, nothing is worth preparing.
_FEW_PAIRS = 100_000

# The products of all pairs are kept if there are at most so many for each entry.
_PAIRS_AN_ENTRY = 8

# A dense product does about so many operations in the time that a sparse one takes for one.
_DENSE_SPEED = 60

# Dense panels have so many rows, and add up in a dense table of at most so many columns.
_PANEL, _WIDEST = 1024, 5000


def gram_of(table: Table) -> Callable[[Floats], Table]:
    """The function from h to X′ diag(h) X, by the way that suits the fill of X."""
    table = sparse.csr_array(table)
    lengths = np.diff(table.indptr).astype(np.int64)
    pairs = int(lengths @ (lengths + 1)) // 2
    if pairs < _FEW_PAIRS:
        return _Product(np.arange(len(lengths)), table)
    short = pairs <= _PAIRS_AN_ENTRY * table.nnz
    order = _alike_together(table, clustered=not short)
    table = table[order]
    table.sum_duplicates()
    if short:
        return _Pairs(order, table)
    if table.shape[1] <= _WIDEST:
        panels = _Panels(order, table)
        if panels.work < _DENSE_SPEED * 2 * pairs:
            return panels
    return _Product(order, table)


def _alike_together(table: Table, clustered: bool) -> Ints:
    """The rows that have entries, by their rarest column, so that neighbours touch the same sums.

    If `clustered`, rare columns that share rows, as those of one region do, come next to one another.
    """
    lengths, width = np.diff(table.indptr), table.shape[1]
    rows, counts = np.flatnonzero(lengths), np.bincount(table.indices, minlength=width)
    rarity = counts.astype(np.int64) * width + np.arange(width)
    rarest = np.minimum.reduceat(rarity[table.indices], table.indptr[rows]) % width
    if clustered:
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        leaders = np.repeat(rarest, lengths[rows])
        rare = counts[table.indices] <= 5 * counts[leaders]
        links = (np.ones(rare.sum(), bool), (leaders[rare], table.indices[rare]))
        rarest = np.argsort(reverse_cuthill_mckee(sparse.csr_matrix(links, (width, width))))[rarest]
    return rows[np.argsort(rarest, kind="stable")]


class _Product:
    """One product of two sparse tables."""

    def __init__(self, order: Ints, table: Table) -> None:
        self._order, self._table, self._transposed = order, table, sparse.csr_array(table.T)

    def __call__(self, h: Floats) -> Table:
        left = self._transposed
        values = left.data * h[self._order][left.indices]
        return sparse.csr_array((values, left.indices, left.indptr), left.shape) @ self._table


class _Pairs:
    """For short rows: x_ij·x_ik for all j ≤ k, as a table whose product with h is the upper triangle."""

    def __init__(self, order: Ints, table: Table) -> None:
        ones = sparse.csr_array(
            (np.ones(table.nnz, bool), table.indices, table.indptr), table.shape
        )
        upper = sparse.csr_array(sparse.triu(sparse.csr_array(ones.T) @ ones))
        upper.sort_indices()
        lengths = np.diff(table.indptr).astype(np.int64)
        starts = np.append(0, np.cumsum(lengths * (lengths + 1) // 2))
        narrow = np.int32 if starts[-1] < 2**31 else np.int64
        upper.data = np.arange(1, upper.nnz + 1, dtype=narrow)
        products, places = np.empty(starts[-1]), np.empty(starts[-1], dtype=narrow)
        for run in chunks(len(order), _PAIRS_AN_ENTRY):
            own = table[run]
            entries = np.arange(own.nnz)
            later = np.repeat(own.indptr[1:], np.diff(own.indptr)) - entries
            second = np.arange(later.sum()) - np.repeat(np.cumsum(later) - later - entries, later)
            filled = slice(starts[run.start], starts[run.start] + len(second))
            products[filled] = np.repeat(own.data, later) * own.data[second]
            places[filled] = np.ravel(upper[np.repeat(own.indices, later), own.indices[second]]) - 1
        shape = (upper.nnz, len(order))
        self._pairs = sparse.csc_array((products, places, starts.astype(narrow)), shape)
        self._order, self._places = order, sparse.csr_array(upper + sparse.triu(upper, 1).T)
        self._places.data -= 1

    def __call__(self, h: Floats) -> Table:
        sums, places = self._pairs @ h[self._order], self._places
        return sparse.csr_array((sums[places.data], places.indices, places.indptr), places.shape)


class _Panels:
    """For long rows: dense products of a run of rows at a time, on the columns that it has."""

    def __init__(self, order: Ints, table: Table) -> None:
        self._width, self._panels, self.work = table.shape[1], [], 0
        for start in range(0, len(order), _PANEL):
            own = table[start : start + _PANEL]
            used = np.flatnonzero(np.bincount(own.indices))
            self._panels.append((order[start : start + _PANEL], used, own[:, used]))
            self.work += (own.shape[0] + 4 * _DENSE_SPEED) * len(used) ** 2

    def __call__(self, h: Floats) -> Table:
        out = np.zeros((self._width, self._width))
        for rows, used, own in self._panels:
            if h[rows].min() >= 0:  # a table times its own transpose takes half the work
                root = (diagonal_table(np.sqrt(h[rows])) @ own).toarray()
                out[np.ix_(used, used)] += root.T @ root
            else:
                panel = own.toarray()
                out[np.ix_(used, used)] += (panel.T * h[rows]) @ panel
        return out
