"""The cube method (Deville and Tillé, 2004): chances become 0 or 1 at random, and their totals stay.

In the flight, the chances π walk along directions u with A′u = 0, forwards or backwards with the
odds that keep their expectation, until one more unit is decided. Small blocks of units that touch
the same columns fly side by side, and each round decides a share of all. So the work is linear in
the rows. When no direction is left, the landing gives up some columns and flies on.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from calopt.convex import kernel
from calopt.convex.arrays import Floats, Ints, Mask, Table

# The units of a block at first, and at most: its cost grows with their cube.
_FIRST_BLOCK, _LARGEST_BLOCK = 16, 2048
_ENTRIES, _CACHED = 2_000_000, 200_000

# All samples of up to so many units are listed for the landing.
_ENUMERATED = 13

# So many blocks of a group fly one after another.
_IN_TURN = 12

# A chance this near 0 or 1 is that.
DECIDED = 1e-9
_ZERO = 1e-11

# Units are sorted by so many of their rarest columns.
_KEYS = 8


def cube(
    chances: Floats,
    matrix: Table,
    ranks: Ints,
    rng: np.random.Generator,
    slack: float = 0.0,
    closest: bool = False,
) -> Floats:
    """0 or 1 for each unit, with its chance as the expectation.

    Args:
        chances: π, from 0 to 1.
        matrix: A, units × columns, whose totals A′π are to be kept.
        ranks: For each column. Those of the highest rank are given up first.
        rng: The source of chance.
        slack: How far the totals may be from those that whole units can reach, as a solver leaves them.
            A chance that ends so near 0 or 1 is not left to chance.
        closest: Whether the last few units land so that the expected sum of squared misses is least.
            The columns of rank 0 then hold, and the others must be in like units.
    """
    table, pi = sparse.csr_array(matrix), chances.astype(float)
    table.eliminate_zeros()
    kept = np.ones(table.shape[1], dtype=bool)
    while True:
        _fly(pi, table[:, np.flatnonzero(kept)], rng)
        if not len(units := _undecided(pi, max(slack, DECIDED))):
            return pi
        if (
            closest
            and len(units) <= _ENUMERATED
            and _land(pi, units, table[units], ranks == 0, rng)
        ):
            return pi
        counts = np.bincount(table[units].indices, minlength=len(kept)) * kept
        if not counts.any():
            pi[units] = rng.random(len(units)) < pi[units]
            return pi
        # A column can miss by no more than its undecided units, so those with the fewest go first.
        last = np.flatnonzero((counts > 0) & (ranks == ranks[counts > 0].max()))
        kept[last[np.argsort(counts[last], kind="stable")[: len(last) // 4 + 1]]] = False


def fly_in_groups(pi: Floats, columns: Floats, groups: Ints, rng: np.random.Generator) -> None:
    """The flight on dense columns, whose totals stay in every group, until few units are undecided.

    A unit with large entries is decided only by the moves of many others. So the largest go first, and
    the last blocks of a group fly one after another, which leaves small units for the landing.
    """
    height, units = 2 * columns.shape[1] + 4, rng.permutation(_undecided(pi))
    sizes = np.einsum("ij,ij->i", columns, columns)[units].astype(np.float32)
    units = units[np.lexsort((-sizes, groups[units]))]
    while len(units):
        starts = np.flatnonzero(np.diff(groups[units], prepend=-1))
        counts = np.diff(starts, append=len(units))
        places, counts = np.arange(len(units)) - starts.repeat(counts), counts.repeat(counts)
        last = counts <= height
        flying = (counts > _IN_TURN * height) | (places < height)
        for chosen, every in ((flying & ~last, False), (last, True)):
            _fly_dense(pi, columns, units[chosen], places[chosen] % height, every, rng)
        left = pi[units]
        decided = np.minimum(left, 1 - left) <= DECIDED
        pi[units[decided]] = left[decided].round()
        units = units[~decided & ~last]


def _fly_dense(
    pi: Floats, columns: Floats, units: Ints, places: Ints, every: bool, rng: np.random.Generator
) -> None:
    """Blocks that start where `places` is zero; along `every` direction, or those of any rank."""
    starts, width = np.append(np.flatnonzero(places == 0), len(units)), columns.shape[1]
    height = int(places.max(initial=0)) + 1
    batch = max(_CACHED // height**2, 1)
    for first in range(0, len(starts) - 1, batch):
        own = slice(starts[first], starts[min(first + batch, len(starts) - 1)])
        at = (np.cumsum(places[own] == 0) - 1, places[own])
        dense = np.zeros((at[0][-1] + 1, height, width))
        chances = np.full(dense.shape[:2], 0.5)
        dense[at], chances[at] = columns[units[own]], pi[units[own]]
        axes = None if every else np.linalg.qr(dense, "complete")[0][:, :, width:]
        _walk(chances, _directions(dense) if axes is None else axes.transpose(0, 2, 1).copy(), rng)
        pi[units[own]] = chances[at]


def _land(pi: Floats, units: Ints, table: Table, held: Mask, rng: np.random.Generator) -> bool:
    """By a linear program over all samples of these units that keep the `held` columns; if it can."""
    from scipy import optimize

    used = np.unique(table.indices)
    samples = (np.arange(2 ** len(units))[:, None] >> np.arange(len(units))) & 1
    misses = (samples - pi[units]) @ table[:, used].toarray()
    fitting = np.abs(misses[:, held[used]]).max(axis=1, initial=0) < 1e-6
    if not fitting.any():
        return False
    samples, costs = samples[fitting], np.square(misses[fitting]).sum(axis=1)
    equations = np.vstack([samples.T, np.ones(len(samples))])
    found = optimize.linprog(
        costs / (costs.max() or 1), A_eq=equations, b_eq=np.append(pi[units], 1)
    )
    if found.success:
        chances = found.x.clip(min=0)
        pi[units] = samples[rng.choice(len(samples), p=chances / chances.sum())]
    return bool(found.success)


def _undecided(pi: Floats, near: float = DECIDED) -> Ints:
    """Those units. The others get exactly 0 or 1."""
    decided = np.minimum(pi, 1 - pi) <= near
    pi[decided] = pi[decided].round()
    return np.flatnonzero(~decided)


def _fly(pi: Floats, table: Table, rng: np.random.Generator) -> None:
    """Until no direction keeps every column, in blocks that grow when they decide too few."""
    size = _FIRST_BLOCK
    while len(units := _undecided(pi)) and table[units].nnz:
        order, parts = _in_order(table[units], rng)
        units, starts = units[order], np.searchsorted(parts, parts)
        places = (np.arange(len(units)) - starts) % size
        blocks = np.cumsum(places == 0) - 1
        heights = 2 ** np.ceil(np.log2(np.bincount(blocks))).astype(int)
        for height in np.unique(heights).tolist():
            own = np.flatnonzero(heights[blocks] == height)
            _fly_blocks(pi, table[units[own]], units[own], places[own], height, rng)
        whole, slow = np.bincount(parts).max() <= size, len(_undecided(pi)) > 0.8 * len(units)
        if whole or (size == _LARGEST_BLOCK and len(_undecided(pi)) == len(units)):
            return
        size = min(size * (1 + slow), _LARGEST_BLOCK)


def _in_order(table: Table, rng: np.random.Generator) -> tuple[Ints, Ints]:
    """An order in which neighbours share columns; and in it, the part of each. Parts share none."""
    count, width = table.shape
    rows = np.repeat(np.arange(count), np.diff(table.indptr))
    links = sparse.coo_array(
        (np.ones(table.nnz), (rows, count + table.indices)), (count + width,) * 2
    )
    parts = csgraph.connected_components(links, directed=False)[1][:count]
    rarity = np.argsort(np.argsort(np.bincount(table.indices, minlength=width), kind="stable"))
    ranked = sparse.csr_array(
        (table.data.copy(), rarity[table.indices], table.indptr.copy()), table.shape
    )
    ranked.sort_indices()
    places, keys = np.arange(table.nnz) - table.indptr[rows], np.full((_KEYS, count), -1)
    first = places < _KEYS
    keys[places[first], rows[first]] = ranked.indices[first]
    order = np.lexsort((rng.random(count), *keys[::-1], parts))
    return order, parts[order]


def _fly_blocks(
    pi: Floats, table: Table, units: Ints, places: Ints, height: int, rng: np.random.Generator
) -> None:
    """Blocks of up to `height` units, each of which starts where `places` is zero."""
    starts = np.append(np.flatnonzero(places == 0), len(units))
    widest = min(int(np.diff(table.indptr[starts]).max()), table.shape[1])
    batch = max(_ENTRIES // (height * max(height, widest)), 1)
    for first in range(0, len(starts) - 1, batch):
        own = slice(starts[first], starts[min(first + batch, len(starts) - 1)])
        blocks, entries = np.cumsum(places[own] == 0) - 1, sparse.coo_array(table[own])
        pairs, columns = np.unique(
            blocks[entries.row] * table.shape[1] + entries.col, return_inverse=True
        )
        columns -= np.searchsorted(pairs // table.shape[1], blocks[entries.row])
        dense = np.zeros((blocks[-1] + 1, height, columns.max(initial=0) + 1))
        dense[blocks[entries.row], places[own][entries.row], columns] = entries.data
        chances = np.full(dense.shape[:2], 0.5)  # the rows that pad a block touch no column
        chances[blocks, places[own]] = pi[units[own]]
        _walk(chances, _directions(dense), rng)
        pi[units[own]] = chances[blocks, places[own]]


def _directions(dense: Floats) -> Floats:
    """Blocks × directions × units, with A′u = 0. A block that has fewer gets rows of zeros."""
    sizes = np.abs(dense).max(axis=1, keepdims=True)
    dense = dense / np.where(sizes > 0, sizes, 1)
    axes, lengths, _ = np.linalg.svd(dense, full_matrices=dense.shape[1] > dense.shape[2])
    ranks = (lengths > _ZERO * lengths[:, :1]).sum(axis=1)
    free = np.arange(dense.shape[1]) >= ranks[:, None]
    return np.ascontiguousarray((axes.transpose(0, 2, 1) * free[:, :, None])[:, ranks.min() :])


def _walk(pi: Floats, directions: Floats, rng: np.random.Generator) -> None:
    """Each step decides one unit in every block, and takes it out of the remaining directions."""
    blocks, chances = np.arange(len(pi)), rng.random((directions.shape[1], len(pi)))
    if kernel.compiled is not None:
        kernel.compiled.walk(pi, directions, directions.shape, chances, _ZERO)
        return
    for last, chance in zip(reversed(range(len(chances))), chances, strict=True):
        u = directions[:, last]
        u = np.where(np.abs(u) > _ZERO, u, 0)
        moves = np.asarray(u.any(axis=1))
        with np.errstate(all="ignore"):
            forwards = np.where(u != 0, np.where(u > 0, 1 - pi, pi) / np.abs(u), np.inf)
            backwards = np.where(u != 0, np.where(u > 0, pi, 1 - pi) / np.abs(u), np.inf)
        ahead, behind = (np.where(moves, x.min(axis=1), 0) for x in (forwards, backwards))
        onward = chance * (ahead + behind) <= behind
        unit = np.where(onward, forwards.argmin(axis=1), backwards.argmin(axis=1))
        np.clip(pi + np.where(onward, ahead, -behind)[:, None] * u, 0, 1, out=pi)
        # The direction that moves that unit most is the pivot, and the last one takes its place.
        left = directions[:, : last + 1]
        at_unit = left[blocks, :, unit] * moves[:, None]
        pivots = np.where(moves, np.abs(at_unit).argmax(axis=1), last)
        shares = at_unit / np.where(moves, at_unit[blocks, pivots], 1)[:, None]
        left -= shares[:, :, None] * left[blocks, pivots][:, None]
        left[blocks, pivots] = left[:, last]
