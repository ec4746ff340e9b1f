"""The ways in which a group of columns is stored, and the products between them."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse

from calopt.convex import kernel
from calopt.convex.arrays import Floats, Ints, Table, chunks, dense, diagonal_table, packed, sum_by
from calopt.convex.matrix.sparse_gram import gram_of

# A table with at most this many cells is always stored dense.
_SMALL_TABLE = 1 << 18

_SMALL_PRODUCT = 8000


@dataclass(frozen=True, eq=False)
class Coded:
    """Columns given by one code a row.

    Attributes:
        codes: The cell of each row, from 0 to cells − 1.
        cells: The number of cells.
        values: The entry of each row; 1 when absent.
        levels: Cells × columns, when several margins share one joint code or a cell is spread
            over several levels. When absent, each cell is a column.
    """

    codes: Ints
    cells: int
    values: Floats | None = None
    levels: Table | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.codes), self.cells if self.levels is None else self.levels.shape[1]

    def dot(self, v: Floats) -> Floats:
        table: Floats = v if self.levels is None else self.levels @ v
        # Codes are in range by construction, and "wrap" spares NumPy its own check.
        out = table.take(self.codes, axis=0, mode="wrap")
        return out if self.values is None else (out.T * self.values).T

    def totals(self, w: Floats) -> Floats:
        return np.asarray(self.by_column(sum_by(self.codes, self.times(w), self.cells)))

    def times(self, w: Floats) -> Floats:
        """w times each row's entry."""
        return w if self.values is None else w * self.values

    def by_column(self, table: Table) -> Table:
        """A table with a row for each cell, summed into one with a row for each column."""
        if self.levels is None:
            return table
        # A large dense product would wake the BLAS threads, which costs more than it saves.
        large = table.ndim == 2 and self.cells * table.shape[1] > _SMALL_PRODUCT
        return (self._sparse_levels if large else self.levels.T) @ table

    @cached_property
    def _sparse_levels(self) -> Table:
        return sparse.csr_array(sparse.csr_array(self.levels).T)

    def take(self, rows: Ints | slice) -> Coded:
        values = None if self.values is None else self.values[rows]
        return replace(self, codes=self.codes[rows], values=values)

    def select(self, columns: Ints) -> Coded:
        if self.levels is not None:
            return replace(self, levels=self.levels[:, columns])
        places = np.full(self.cells, -1)
        places[columns] = np.arange(len(columns))
        codes = places[self.codes]
        return Coded(np.maximum(codes, 0), len(columns), self.times((codes >= 0).astype(float)))

    def absolute(self) -> Coded:
        if self.values is None or self.values.min() >= 0:
            return self
        return replace(self, values=np.abs(self.values))

    def to_sparse(self) -> Table:
        n = len(self.codes)
        entries = (self.times(np.ones(n)), self.codes, np.arange(n + 1))
        table = sparse.csr_array(entries, shape=(n, self.cells), copy=True)
        return table if self.levels is None else table @ sparse.csr_array(self.levels)

    def for_kernel(self) -> tuple[object, ...] | None:
        """Its arrays as the kernel reads them, if it can."""
        levels = self.levels
        if not 0 < self.cells <= kernel.MOST_CELLS:
            return None
        if levels is not None and levels.shape[0] * levels.shape[1] > _SMALL_TABLE:
            return None
        return (
            packed(self.codes, np.int16),
            self.cells,
            None if self.values is None else packed(self.values),
            None if levels is None else packed(dense(levels)),
        )


@dataclass(frozen=True, eq=False)
class Stored:
    """Columns held entry by entry: a NumPy array of numeric variables, or a sparse table."""

    table: Table

    @property
    def shape(self) -> tuple[int, int]:
        return self.table.shape[0], self.table.shape[1]

    def dot(self, v: Floats) -> Floats:
        return np.asarray(self.table @ v)

    def totals(self, w: Floats) -> Floats:
        return np.asarray(self.table.T @ w)

    def times(self, w: Floats) -> Table:
        """diag(w) times the table."""
        if sparse.issparse(self.table):
            return diagonal_table(w) @ self.table
        return self.table * w[:, None]

    def take(self, rows: Ints | slice) -> Stored:
        if isinstance(rows, slice) or sparse.issparse(self.table):
            return Stored(self.table[rows])
        return Stored(self.table.T.take(rows, axis=1).T)

    def select(self, columns: Ints) -> Stored:
        if sparse.issparse(self.table):
            return Stored(sparse.csr_array(self._by_columns[:, columns]))
        return Stored(self.table[:, columns])

    @cached_property
    def _by_columns(self) -> Table:
        return sparse.csc_array(self.table)

    @cached_property
    def sparse_gram(self) -> Callable[[Floats], Table]:
        """From h to table′ diag(h) table."""
        return gram_of(self.table)

    def absolute(self) -> Stored:
        entries = self.table.data if sparse.issparse(self.table) else self.table
        return self if entries.min(initial=0) >= 0 else Stored(abs(self.table))

    def to_sparse(self) -> Table:
        return sparse.csr_array(self.table)

    def for_kernel(self) -> tuple[object, ...] | None:
        """The same. It reads no sparse table, and a dense one only if that lies column by column."""
        table = self.table
        fits = type(table) is np.ndarray and table.dtype == float and table.strides[0] == 8
        if not (fits and table.shape[1]):
            return None
        return None, 0, table if table.flags.aligned else np.array(table, order="F"), None


Block: TypeAlias = Coded | Stored


def without_zeros(part: Block | Floats) -> Stored:
    """The same columns, in memory that grows with their entries and not with the rows."""
    table = sparse.csc_array(part[:, None] if isinstance(part, np.ndarray) else part.to_sparse())
    table.eliminate_zeros()
    return Stored(table.copy())  # which lets go of the room that the zeros took


def cross(left: Block, right: Block, h: Floats) -> Table:
    """left′ diag(h) right."""
    if isinstance(left, Stored):
        if left is right and sparse.issparse(left.table):
            return left.sparse_gram(h)
        if isinstance(right, Stored):
            if sparse.issparse(right.table) and not sparse.issparse(left.table):
                return (right.table.T @ left.times(h)).T
            return left.table.T @ right.times(h)
        return cross(right, left, h).T
    if isinstance(right, Coded):
        return _by_columns(left, right, _cell_table(left, right, left.times(right.times(h))))
    h = left.times(h)
    if sparse.issparse(right.table):
        if left.cells == 1:
            return left.by_column(right.totals(h)[None])
        table = sparse.csr_array(right.table)
        lengths, shape = np.diff(table.indptr), (left.cells, table.shape[1])
        cells, values = np.repeat(left.codes, lengths), np.repeat(h, lengths) * table.data
        if shape[0] * shape[1] > max(table.nnz, _SMALL_TABLE):
            return left.by_column(sparse.coo_array((values, (cells, table.indices)), shape).tocsr())
        pairs = np.multiply(cells, shape[1], dtype=np.intp) + table.indices
        return left.by_column(sum_by(pairs, values, shape[0] * shape[1]).reshape(shape))
    sums = [sum_by(left.codes, h * column, left.cells) for column in right.table.T]
    return dense(left.by_column(np.column_stack(sums)))


def crosses(blocks: Sequence[Block], h: Floats) -> dict[tuple[int, int], Table]:
    """`cross` of blocks i and j, for all i ≤ j.

    The table of two plain codes adds up to the table of each with itself, which saves two passes.
    """
    out, sums = {}, {}
    for (i, left), (j, right) in itertools.combinations(enumerate(blocks), 2):
        if (
            isinstance(left, Coded)
            and isinstance(right, Coded)
            and left.values is None is right.values
        ):
            table = _cell_table(left, right, h)
            sums[i], sums[j] = table.sum(axis=1), table.sum(axis=0)
            out[i, j] = _by_columns(left, right, table)
        else:
            out[i, j] = cross(left, right, h)
    for i, block in enumerate(blocks):
        if i in sums and isinstance(block, Coded):
            out[i, i] = _by_columns(block, block, _diagonal(sums[i]))
        else:
            out[i, i] = cross(block, block, h)
    return out


def _by_columns(left: Coded, right: Coded, table: Table) -> Table:
    return right.by_column(left.by_column(table).T).T


def _diagonal(sums: Floats) -> Table:
    return np.diag(sums) if len(sums) ** 2 <= _SMALL_TABLE else diagonal_table(sums)


def _cell_table(left: Coded, right: Coded, h: Floats) -> Table:
    """The sum of h in each pair of cells; sparse when there are more pairs than rows."""
    shape = (left.cells, right.cells)
    size = left.cells * right.cells
    if left.codes is right.codes and left.cells == right.cells:
        return _diagonal(sum_by(left.codes, h, left.cells))
    if size > max(len(h), _SMALL_TABLE):
        return sparse.coo_array((h, (left.codes, right.codes)), shape=shape).tocsr()
    table = np.zeros(size)
    with np.errstate(all="ignore"):
        for rows in chunks(len(h)):
            pairs = np.multiply(left.codes[rows], right.cells, dtype=np.intp)
            pairs += right.codes[rows]
            np.add.at(table, pairs, np.asarray(h[rows], dtype=float))
    return table.reshape(shape)
