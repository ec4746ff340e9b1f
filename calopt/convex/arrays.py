"""Array types, and helpers for values that may be stored in two ways."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]

# One number for all rows, or one for each.
PerRow: TypeAlias = float | Floats

# A two-dimensional NumPy array or a SciPy sparse array, whichever suits its size.
Table: TypeAlias = Any

_LONG = 10_000
_CHUNK = 1 << 16


def dense(table: Table) -> Floats:
    """The table as a NumPy array."""
    return np.asarray(table.toarray() if sparse.issparse(table) else table)


def diagonal_table(values: Floats) -> Table:
    """A sparse square table with `values` on its diagonal."""
    steps = np.arange(len(values) + 1)
    return sparse.csr_array((values, steps[:-1], steps), shape=(len(values), len(values)))


def add_diagonal(table: Table, values: Floats) -> Table:
    """table + diag(values), stored as `table` is."""
    return table + (diagonal_table(values) if sparse.issparse(table) else np.diag(values))


def submatrix(table: Table, rows: Ints, columns: Ints) -> Table:
    """The chosen rows and columns, stored as `table` is."""
    return table[rows][:, columns]


def for_rows(value: PerRow, rows: Ints | Mask | slice) -> PerRow:
    """The part of a per-row value that belongs to `rows`."""
    return value[rows] if isinstance(value, np.ndarray) else value


def first_of(value: PerRow) -> float:
    """That of the first row."""
    return float(value.flat[0] if isinstance(value, np.ndarray) else value)


def anywhere(flags: bool | np.bool_ | Mask) -> bool:
    """Whether a condition on per-row values holds in some row."""
    return bool(flags.any() if isinstance(flags, np.ndarray) else flags)


def marked(rows: Ints, count: int) -> Mask:
    """True in these of `count` rows."""
    mask = np.zeros(count, dtype=bool)
    mask[rows] = True
    return mask


def each_row(value: PerRow, count: int) -> Floats:
    """A read-only array of `count` numbers."""
    return np.broadcast_to(np.asarray(value, dtype=float), (count,))


def packed(values: NDArray[Any], kind: type[np.generic] = np.float64) -> NDArray[Any]:
    """The same numbers in that type, side by side and aligned in memory, as the kernel reads them."""
    if type(values) is np.ndarray and values.dtype == kind:
        flags = values.flags
        if flags.c_contiguous and flags.aligned:
            return values
    return np.array(values, dtype=kind, order="C")


def divide(numerator: PerRow, denominator: Floats) -> Floats:
    """numerator / denominator, and zero where the denominator is zero."""
    out = np.zeros(np.broadcast(numerator, denominator).shape)
    np.divide(numerator, denominator, out=out, where=denominator != 0)
    return out


def sum_by(codes: Ints, values: Floats, count: int) -> Floats:
    """The sum of `values` for each code from 0 to count − 1."""
    if len(codes) < _LONG:
        return np.bincount(codes, values, count).astype(float, copy=False)
    # Unlike bincount, this does not first scan the codes for the largest.
    sums = np.zeros(count)
    with np.errstate(all="ignore"):
        np.add.at(sums, codes.astype(np.intp, copy=False), np.asarray(values, dtype=float))
    return sums


def chunks(count: int, width: int = 1) -> list[slice]:
    """Runs of rows short enough that arrays of that width stay in the processor's cache."""
    size = max(_CHUNK // width, 1)
    return [slice(start, start + size) for start in range(0, count, size)]
