"""The kernel's passes over the rows, shared out among threads.

The rows of a large problem are cut into parts by their number alone, and the sums of the parts are
added in their order. So no result depends on how many threads there are.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from calopt.convex import kernel
from calopt.convex.arrays import Floats, Ints, packed
from calopt.convex.kernel.threads import MOST_THREADS, at_once, thread_count

# A part has at least so many rows, or waking a thread would cost more than it saves.
_ROWS_A_PART = 50_000


class Compiled(NamedTuple):
    """A constraint matrix as the kernel reads it.

    The passes take the `spans` of a `Batch` and give a result for each member; or else one for all rows.

    Attributes:
        pair_cells: The size of the tables of every two blocks, which `grams` needs.
    """

    blocks: tuple[object, ...]
    rows: int
    width: int
    pair_cells: int

    def totals(self, w: Floats, spans: Ints | None = None) -> Floats:
        """X′w."""
        w = packed(w)
        return self._sum(
            lambda own, _, out: kernel.compiled.totals(self.blocks, own, w, out), spans
        )

    def grams(self, h: Floats, spans: Ints | None = None) -> Floats:
        """X′ diag(h) X."""
        h = packed(h)
        return self._sum(
            lambda own, _, out: kernel.compiled.grams(self.blocks, own, h, out), spans, square=True
        )

    def evaluate(
        self,
        link: tuple[object, ...],
        multipliers: Floats,
        base: Floats | None,
        ratios: Floats | None,
        spans: Ints | None = None,
    ) -> Floats:
        """Writes r to any `ratios`, and gives X′(a·r) for any `base` a."""
        multipliers, base = packed(multipliers), None if base is None else packed(base)

        def work(own: Ints | None, members: slice, out: Floats) -> None:
            at = multipliers[members] if spans is not None else multipliers
            if spans is None and own is not None:
                at = np.tile(at, len(own))
            kernel.compiled.evaluate(self.blocks, own, base, link, at, ratios, out)

        return self._sum(work, spans)

    def _sum(
        self,
        work: Callable[[Ints | None, slice, Floats], None],
        spans: Ints | None,
        square: bool = False,
    ) -> Floats:
        shape = (self.width,) * (1 + square)
        rows = self.rows if spans is None else int((spans[:, 1] - spans[:, 0]).sum())
        fitting = rows // max(_ROWS_A_PART, square * self.pair_cells)
        parts = min(1 << max(fitting.bit_length() - 1, 0), MOST_THREADS)
        if spans is None and parts == 1:
            work(None, slice(None), out := np.zeros(shape))
            return out
        own = spans
        if own is None:
            ends = np.arange(parts + 1) * rows // parts
            own = np.column_stack([ends[:-1], ends[1:], 0 * ends[1:]])
        own, out = packed(own, np.intp), np.zeros((len(own), *shape))
        count = max(min(parts, len(own), thread_count()), 1)
        shares = [slice(k * len(own) // count, (k + 1) * len(own) // count) for k in range(count)]
        at_once(lambda members: work(own[members], members, out[members]), shares)
        with np.errstate(all="ignore"):
            return out if spans is not None else np.asarray(out.sum(axis=0))
