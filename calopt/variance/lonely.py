"""The rules for a stratum with one sampled unit, and which strata are merged under "collapse"."""

from __future__ import annotations

import numpy as np

from calopt.convex.arrays import Floats, Ints, Mask
from calopt.tables.columns import members

LONELY = ("raise", "certainty", "centre", "average", "collapse")
LONELY_NOTES = {
    "certainty": "no variance is counted there",
    "centre": "it is compared with the mean of all sampled units",
    "average": "the average variance of the other strata stands in",
    "collapse": "a neighbouring stratum is merged with it",
}


def merged_strata(sizes: Floats, lonely: Mask, blocks: Ints | None) -> Ints:
    """The stratum that each becomes. Lonely ones merge in pairs, in order, within their block.

    One that is left over joins the nearest pair or, if there is none, the nearest stratum.
    """
    merged = np.arange(len(sizes))
    for own in [merged.copy()] if blocks is None else members(blocks, int(blocks.max()) + 1):
        alone, others = np.flatnonzero(lonely[own]), np.flatnonzero(sizes[own] > 1)
        if len(alone) > 1:
            pairs = np.minimum(np.arange(len(alone)) // 2, len(alone) // 2 - 1)
            merged[own[alone]] = own[alone[2 * pairs]]
        elif len(alone) and len(others):
            rank = np.cumsum(sizes[own] > 0)  # a take-all stratum does not keep two others apart
            merged[own[alone]] = own[others[np.abs(rank[others] - rank[alone[0]] - 0.25).argmin()]]
    return merged
