"""The constraint matrix X, with a row for each unit and a column for each target.

X is never formed. Solvers see it through three products: X v, X′w and X′ diag(h) X.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from calopt.convex import kernel
from calopt.convex.arrays import Floats, Ints, Mask, Table, dense, packed
from calopt.convex.kernel.passes import Compiled
from calopt.convex.matrix.blocks import Block, Coded, Stored, cross, crosses

# Margins share a joint code of at most this many cells, so that the table of two such codes
# stays in the processor's cache. For NumPy, a further code costs more than a larger table.
_JOINT_CELLS, _JOINT_CELLS_IN_NUMPY = 130, 300

# A product with more entries than this is returned sparse.
_DENSE_ENTRIES = 1_000_000


@dataclass(frozen=True, eq=False)
class ConstraintMatrix:
    """A matrix made of blocks of columns.

    Attributes:
        blocks: The stored columns.
        positions: For each block, the columns of the matrix that it fills.
        margins: Sets of columns that add up to 1 in every row.
    """

    blocks: tuple[Block, ...]
    positions: tuple[Ints, ...]
    margins: tuple[Ints, ...] = ()

    @classmethod
    def of(cls, parts: Sequence[Block | Floats], rows: int | None = None) -> ConstraintMatrix:
        """The parts side by side; a one-dimensional array is a numeric column.

        `rows` is the usual number in one product, if products will not be taken over all.
        """
        blocks: list[tuple[Block, Ints]] = []
        margins: list[tuple[Coded, Ints]] = []
        numeric: list[tuple[Floats, int]] = []
        scattered: list[tuple[Table, Ints]] = []
        start = 0
        for part in parts:
            width = 1 if isinstance(part, np.ndarray) else part.shape[1]
            if isinstance(part, np.ndarray):
                numeric.append((part, start))
            elif isinstance(part, Coded) and part.values is None:
                margins.append((part, np.arange(start, start + width)))
            elif isinstance(part, Stored) and sparse.issparse(part.table):
                scattered.append((part.table, np.arange(start, start + width)))
            else:
                blocks.append((part, np.arange(start, start + width)))
            start += width
        blocks += [_joint_code(group) for group in _group_margins(margins, rows)]
        if numeric:
            columns, places = zip(*numeric, strict=True)
            blocks.append((Stored(np.array(columns, dtype=float).T), np.array(places)))
        if scattered:
            tables, filled = zip(*scattered, strict=True)
            joined = sparse.hstack(tables) if tables[1:] else tables[0]
            blocks.append((Stored(sparse.csr_array(joined)), np.concatenate(filled)))
        stored, positions = zip(*blocks, strict=True)
        return cls(stored, positions, tuple(places for _, places in margins))

    @cached_property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        return self.blocks[0].shape[0], sum(len(places) for places in self.positions)

    @property
    def compiled(self) -> Compiled | None:
        """The same for the kernel, or None if NumPy must take the products."""
        return None if kernel.compiled is None else self._for_kernel

    @cached_property
    def _for_kernel(self) -> Compiled | None:
        blocks, cells = [], []
        for block, places in zip(self.blocks, self.positions, strict=True):
            cells += [block.cells] if isinstance(block, Coded) else [1] * len(places)
            if len(cells) > kernel.MOST_PIECES or (arrays := block.for_kernel()) is None:
                return None
            blocks.append((*arrays, packed(places, np.intp)))
        pairs = (sum(cells) ** 2 - sum(x * x for x in cells)) // 2
        return Compiled(tuple(blocks), *self.shape, pairs)

    @property
    def compiled_gram(self) -> Compiled | None:
        """The same if the kernel takes X′ diag(h) X too, which it does in dense tables."""
        own = self.compiled
        return own if own and max(own.width**2, own.pair_cells) <= _DENSE_ENTRIES else None

    def __getstate__(self) -> dict[str, object]:
        """Without the kernel's arrays, which may not be aligned where they are read back."""
        return {"blocks": self.blocks, "positions": self.positions, "margins": self.margins}

    def dot(self, v: Floats) -> Floats:
        """X v, for a vector or for a few vectors side by side."""
        if v.ndim == 1 and (compiled := self.compiled):
            compiled.evaluate(kernel.IDENTITY, v, None, out := np.empty(compiled.rows))
            return out
        out = self.blocks[0].dot(v[self.positions[0]])
        for block, places in zip(self.blocks[1:], self.positions[1:], strict=True):
            out += block.dot(v[places])
        return out

    def totals(self, w: Floats) -> Floats:
        """X′w."""
        if compiled := self.compiled:
            return compiled.totals(w)
        out = np.empty(self.shape[1])
        for block, places in zip(self.blocks, self.positions, strict=True):
            out[places] = block.totals(w)
        return out

    def gram(self, h: Floats) -> Table:
        """X′ diag(h) X: a NumPy array, or a SciPy sparse array when it is large."""
        return self.cross(self, h)

    def cross(self, other: ConstraintMatrix, h: Floats) -> Table:
        """X′ diag(h) Y, where Y is `other`."""
        if other is self and (compiled := self.compiled_gram):
            return compiled.grams(h)
        if other is self:
            tables = crosses(self.blocks, h)
            tables |= {(j, i): table.T for (i, j), table in tables.items() if i != j}
        else:
            pairs = itertools.product(enumerate(self.blocks), enumerate(other.blocks))
            tables = {(i, j): cross(left, right, h) for (i, left), (j, right) in pairs}
        pieces = [
            (self.positions[i], other.positions[j], table) for (i, j), table in tables.items()
        ]
        return _assemble(pieces, (self.shape[1], other.shape[1]))

    def absolute_totals(self, w: Floats, totals: Floats) -> Floats:
        """|X|′w. Columns without a negative entry are copied from `totals`, which is X′w."""
        out = totals.copy()
        for block, places in zip(self.blocks, self.positions, strict=True):
            if (absolute := block.absolute()) is not block:
                out[places] = absolute.totals(w)
        return out

    def margin_among(self, chosen: Mask) -> Ints | None:
        """The first of its margins that has only chosen columns."""
        return next((columns for columns in self.margins if chosen[columns].all()), None)

    def take(self, rows: Ints | slice) -> ConstraintMatrix:
        """The chosen rows."""
        blocks = tuple(block.take(rows) for block in self.blocks)
        return ConstraintMatrix(blocks, self.positions, self.margins)

    def select(self, columns: Ints) -> ConstraintMatrix:
        """The chosen columns, in that order."""
        place = np.full(self.shape[1], -1)
        place[columns] = np.arange(len(columns))
        blocks, positions = [], []
        for block, places in zip(self.blocks, self.positions, strict=True):
            if len(own := np.flatnonzero(place[places] >= 0)):
                blocks.append(block if len(own) == len(places) else block.select(own))
                positions.append(place[places[own]])
        return ConstraintMatrix(tuple(blocks), tuple(positions))

    def extended(self, columns: Sequence[Floats]) -> ConstraintMatrix:
        """This matrix with more numeric columns at its right."""
        block = Stored(np.array(columns).T)
        places = self.shape[1] + np.arange(len(columns))
        return ConstraintMatrix((*self.blocks, block), (*self.positions, places), self.margins)

    def to_sparse(self) -> Table:
        """X as a SciPy sparse array, for solvers that need its entries."""
        table = sparse.hstack([block.to_sparse() for block in self.blocks], format="csc")
        return sparse.csr_array(table[:, np.argsort(np.concatenate(self.positions))])


def _group_margins(
    margins: list[tuple[Coded, Ints]], rows: int | None
) -> list[list[tuple[Coded, Ints]]]:
    """Groups of margins whose joint code is small, filled first-fit from the largest margin."""
    groups: list[list[tuple[Coded, Ints]]] = []
    most = _JOINT_CELLS_IN_NUMPY if kernel.compiled is None else _JOINT_CELLS
    for margin, places in sorted(margins, key=lambda pair: -pair[0].cells):
        limit = min(most, max(16, math.isqrt(rows or len(margin.codes))))
        for group in groups:
            plain = margin.levels is None and group[0][0].levels is None
            if plain and margin.cells * math.prod(each.cells for each, _ in group) <= limit:
                group.append((margin, places))
                break
        else:
            groups.append([(margin, places)])
    return groups


def _joint_code(group: list[tuple[Coded, Ints]]) -> tuple[Coded, Ints]:
    """One block for several margins, so that a pass over the rows serves them all."""
    first, places = group[0]
    if len(group) == 1:
        return replace(first, codes=_working_codes(first.codes, first.cells)), places
    codes = first.codes.astype(np.int16)
    for margin, _ in group[1:]:
        codes *= margin.cells
        np.add(codes, margin.codes, out=codes, casting="unsafe")
    levels = _joint_levels(tuple(margin.cells for margin, _ in group))
    block = Coded(_working_codes(codes, len(levels)), len(levels), levels=levels)
    return block, np.concatenate([places for _, places in group])


def _working_codes(codes: Ints, cells: int) -> Ints:
    """Narrow for the kernel. NumPy would widen them again for every product."""
    narrow = kernel.compiled is not None and cells <= kernel.MOST_CELLS
    return codes.astype(np.int16 if narrow else np.intp, copy=False)


@lru_cache(64)
def _joint_levels(sizes: tuple[int, ...]) -> Floats:
    """The cells of a joint code × the levels of its margins."""
    digits = np.unravel_index(np.arange(math.prod(sizes)), sizes)
    levels = np.hstack([np.eye(size)[digit] for size, digit in zip(sizes, digits, strict=True)])
    levels.flags.writeable = False
    return levels


def _assemble(pieces: list[tuple[Ints, Ints, Table]], shape: tuple[int, int]) -> Table:
    if shape[0] * shape[1] <= _DENSE_ENTRIES:
        out = np.zeros(shape)
        for rows, columns, piece in pieces:
            out[rows[:, None], columns] = dense(piece)
        return out
    if len(pieces) == 1 and all((np.diff(places) == 1).all() for places in pieces[0][:2]):
        return sparse.csr_array(pieces[0][2])
    entries = []
    for rows, columns, piece in pieces:
        coo = sparse.coo_array(piece)
        entries.append((coo.data, rows[coo.row], columns[coo.col]))
    data, i, j = (np.concatenate(part) for part in zip(*entries, strict=True))
    return sparse.coo_array((data, (i, j)), shape=shape).tocsr()
