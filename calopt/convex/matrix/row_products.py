"""Chosen entries of X A Y′, such as the leverages on its diagonal, without that n × n matrix."""

from __future__ import annotations

import itertools

import numpy as np
from scipy import sparse

from calopt.convex.arrays import Floats, Ints, chunks, sum_by
from calopt.convex.matrix.blocks import Block, Coded
from calopt.convex.matrix.constraint_matrix import ConstraintMatrix

# The rows of a stored block are taken in runs of this many times the cache's worth.
_RUN = 16


def row_products(
    left: ConstraintMatrix,
    middle: Floats,
    right: ConstraintMatrix,
    first: Ints | None = None,
    second: Ints | None = None,
) -> Floats:
    """x_i′ A y_j for each pair of a row i in `first` and a row j in `second`; None is all rows."""
    out = np.zeros(left.shape[0] if first is None else len(first))
    sides = (zip(each.blocks, each.positions, strict=True) for each in (left, right))
    for (x, down), (y, across) in itertools.product(*sides):
        table, rows = middle[np.ix_(down, across)], [first, second]
        if isinstance(x, Coded) and not isinstance(y, Coded):
            x, y, table, rows = y, x, table.T, rows[::-1]
        if isinstance(x, Coded) and x.levels is not None:
            table = x.levels @ table
        if isinstance(y, Coded) and y.levels is not None:
            table = (y.levels @ table.T).T
        width = max(1 if isinstance(each, Coded) else each.shape[1] // _RUN for each in (x, y))
        for run in chunks(len(out), max(width, 1)):
            ours, theirs = (run if each is None else each[run] for each in rows)
            out[run] += _row_by_row(x.take(ours), table, y.take(theirs))
    return out


def _row_by_row(x: Block, table: Floats, y: Block) -> Floats:
    """The table has a row or column for each cell of a coded block. If x is coded, so is y."""
    if isinstance(x, Coded):
        assert isinstance(y, Coded)
        return x.times(y.times(table[x.codes, y.codes]))
    if not isinstance(y, Coded):
        return np.ravel((y.table * (x.table @ table)).sum(axis=1))
    if not sparse.issparse(x.table):
        return y.times(np.einsum("ij,ji->i", x.table, table[:, y.codes]))
    held = sparse.coo_array(x.table)
    products = held.data * table[held.col, y.codes[held.row]]
    return y.times(sum_by(held.row, products, len(y.codes)))


def cost_of_row(matrix: ConstraintMatrix) -> int:
    """The numbers that are read for one of its rows."""
    return sum(1 if isinstance(block, Coded) else block.shape[1] for block in matrix.blocks)
