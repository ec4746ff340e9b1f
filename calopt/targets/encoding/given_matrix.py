"""Targets for the columns of a matrix that the caller built, with a row for each row of the data."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from calopt.convex.arrays import Ints, Mask, Table
from calopt.convex.matrix import Stored
from calopt.errors import InputError
from calopt.tables import columns, keyed
from calopt.tables.copies import from_arrow
from calopt.targets.margin import Margin, Matrix
from calopt.wording import plural, quote, some

# A matrix with at least this share of entries is stored dense, which then takes less memory.
_FULL = 2 / 3


def margin_of_matrix(given: Any, totals: Any, names: Any) -> Margin:
    """See `Targets.matrix`."""
    given, index = from_arrow(given), None
    by_name = isinstance(totals, Mapping | pd.Series)
    if isinstance(given, pd.DataFrame):
        index, names = given.index, given.columns if names is None else names
        given = _in_order_of(given, _listed(names, "names", given.shape[1]))
    table = _table(given)
    if names is None:
        numbered = by_name and set(totals.keys()) == set(range(table.shape[1]))
        names = totals.keys() if by_name and not numbered else range(table.shape[1])
    labels = _listed(names, "names", table.shape[1])
    if not all(columns.is_name(x) and x is not None for x in labels):
        raise InputError("Each of `names` must be text, a number or a tuple of those.")
    if (twice := pd.Series(labels, dtype=object).duplicated()).any():
        raise InputError(f"`names` has {quote(labels[twice.argmax()])} twice. Give each its own.")
    if by_name:
        known, listed = keyed.entries(totals, "totals"), set(labels)
        odd = [x for x in labels if x not in known] or [x for x in known if x not in listed]
        if odd:
            raise InputError(
                f"The columns and `totals` are matched by name, and only one of them has {some(odd)}. "
                "Name them alike, or give the totals as a list in the order of the columns."
            )
        values = [known[name] for name in labels]
    else:
        values = _listed(totals, "totals", len(labels))
    return Margin.of_matrix(Matrix(table, tuple(labels), index), values)


def _in_order_of(frame: pd.DataFrame, names: list[Any]) -> pd.DataFrame:
    """Names rename its columns, unless they are its own in another order."""
    own = list(frame.columns)
    if own == names or not all(map(columns.is_name, names)):
        return frame
    if set(own) == set(names) and frame.columns.is_unique:
        return frame[names]
    known = set(own)
    if moved := [new for old, new in zip(own, names, strict=True) if new != old and new in known]:
        raise InputError(
            f"`names` would give {some(moved)} to another column than the frame does. Leave out `names`, "
            "or pass the frame's values."
        )
    return frame


def _listed(given: Any, role: str, count: int) -> list[Any]:
    if hasattr(given, "to_numpy") and not isinstance(given, pd.Index):
        given = given.to_numpy()
    if isinstance(given, np.ndarray) and sum(size > 1 for size in given.shape) < 2:
        given = np.asarray(given).ravel().tolist()  # as X.sum(axis=0) gives them
    if isinstance(given, str | set | frozenset | np.ndarray) or not np.iterable(given):
        raise InputError(f"`{role}` must be a list with one for each column of the matrix.")
    if len(found := list(given)) != count:
        raise InputError(
            f"The matrix has {plural(count, 'column')}, but there are {len(found):,} `{role}`. It takes "
            "a row for each row of the data and a column for each target."
        )
    return found


def _table(given: Any) -> Table:
    """A copy, as a sparse table of doubles."""
    if isinstance(given, pd.DataFrame) and given.shape[1]:
        parts = (columns.to_floats(x, f"Column {quote(name)}") for name, x in given.items())
        given = sparse.hstack([sparse.csc_array(x[:, None]) for x in parts])
    elif not sparse.issparse(given):
        try:
            given = (
                np.ma.filled(given.astype(float), np.nan)
                if np.ma.isMA(given)
                else np.asarray(given)
            )
            given = given.astype(float) if given.dtype.kind == "O" else given
        except (TypeError, ValueError):
            given = np.array("")
    if given.ndim != 2 or 0 in given.shape or given.dtype.kind not in "biuf":
        raise InputError(
            "The matrix must be a SciPy sparse matrix, a NumPy array or a frame of real numbers, with a "
            "row for each row of the data and a column for each target."
        )
    table = sparse.csr_array(given.astype(float, copy=sparse.issparse(given)))
    table.sum_duplicates()
    table.eliminate_zeros()
    if max(table.nnz, *table.shape) < 2**31:
        table.indices, table.indptr = table.indices.astype(np.int32), table.indptr.astype(np.int32)
    return table


def on_rows_of(matrix: Matrix, data: pd.DataFrame) -> Matrix:
    """With the rows of the data: by their labels if it was a frame, and else as it is."""
    rows, index = matrix.table.shape[0], matrix.index
    if index is not None and not index.equals(data.index):
        places = index.get_indexer(data.index) if index.is_unique else np.full(1, -1)
        if (places < 0).any():
            raise InputError(
                "The matrix is a frame, whose rows are matched to the data's by their index, and its "
                "index repeats or lacks some of those. Give it the data's index, or pass its values."
            )
        return Matrix(matrix.table[places], matrix.names)
    if rows != len(data):
        raise InputError(
            f"The matrix of the targets has {plural(rows, 'row')}, and the data {len(data):,}. Give it a "
            "row for each of those, in their order; after nonresponse or a filter, for those that remain."
        )
    return replace(matrix, index=None)


def block_of(matrix: Matrix, data: pd.DataFrame, live: Mask | None) -> Stored:
    """Its columns. Rows that are not `live` may hold anything."""
    table = on_rows_of(matrix, data).table
    if not (finite := np.isfinite(table.data)).all():
        rows = np.repeat(np.arange(len(data)), np.diff(table.indptr))
        if (bad := ~finite & (True if live is None else live[rows])).any():
            first = table.indices == table.indices[bad][0]
            known = np.bincount(rows[bad & first], minlength=len(data)) == 0
            problem = (
                f"Column {quote(matrix.names[table.indices[bad][0]])} of the matrix is not finite"
            )
            columns.require(data, known, problem, "Fill in those values.")
        table = table.copy()
        table.data[~finite] = 0
    full = table.nnz >= _FULL * table.shape[0] * table.shape[1]
    return Stored(table.toarray("F") if full else table)


def in_groups(margin: Margin, codes: Ints, members: Sequence[Ints]) -> Iterator[tuple[int, Margin]]:
    """Each group's columns, which must have no entries in another. −1 codes a row of no group."""
    matrix = margin.amount
    assert isinstance(matrix, Matrix)
    by_columns = sparse.csc_array(matrix.table[np.flatnonzero(codes >= 0)])
    owners, used = codes[codes >= 0][by_columns.indices], np.flatnonzero(np.diff(by_columns.indptr))
    first, last = np.zeros((2, len(matrix.names)), dtype=np.intp)
    for found, extreme in ((first, np.minimum), (last, np.maximum)):
        found[used] = extreme.reduceat(owners, by_columns.indptr[used])
    if shared := [matrix.names[k] for k in np.flatnonzero((first != last) & ~margin.free)]:
        raise InputError(
            f"The matrix has entries in several groups of `by` for {some(shared)}. "
            "Leave out `by`, as one "
            "calibration can hold them all; or map each group to its own Targets."
        )
    for k, rows in enumerate(members):
        if len(own := np.flatnonzero(first == k)):
            names: tuple[Hashable, ...] = tuple(matrix.names[j] for j in own)
            amount = Matrix(matrix.table[rows][:, own], names)
            yield k, replace(margin.part(own, []), amount=amount)
