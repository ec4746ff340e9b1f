"""The least change to the targets that makes a region feasible, and the proof that it is least.

This linear program has a variable for each row, too many for a simplex code. An interior-point
method needs only the three products of the constraint matrix, some twenty times over.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calopt.convex.arrays import Floats, Mask
from calopt.convex.feasibility.interior import Path
from calopt.convex.feasibility.region import MARGIN, Region

_MAX_ITER = 400

# The relative gap and residuals at which the change counts as the least.
_FINISHED = 1e-5


@dataclass(frozen=True, eq=False)
class Stretch:
    """The end of the search.

    Attributes:
        totals: X′w for weights within their bounds that come closest to the targets.
        certificate: The multipliers y; `Region.refuted_by` tells whether they are a proof.
        work: Rows times iterations.
        finished: Whether it got there. If not, the totals can be reached but may not be the closest.
        pinned: The rows that must lie on a bound for the misses to be least.
    """

    totals: Floats
    certificate: Floats
    work: int
    finished: bool
    pinned: Mask


@np.errstate(all="ignore")  # a path that breaks down ends, and is not finished
def stretch(
    region: Region, costs: Floats | None = None, enough: Callable[[Floats], bool] | None = None
) -> Stretch:
    """Minimise Σ_j costs_j · |miss of target j| / size_j over weights within their bounds.

    A target of infinite cost must be met. The search ends early if all targets are met, or if
    `enough` accepts the multipliers.
    """
    costs = np.ones(len(region.low)) if costs is None else costs
    path = Path(region, costs)
    best, best_score, idle = (path.totals, path.y, path.x), math.inf, 0
    for _ in range(_MAX_ITER):
        misses = np.abs(region.misses(path.totals))
        value = float(misses @ np.where(np.isinf(costs), 0, costs))
        score = max(path.complementarity() / max(value, 1e-3), path.primal_error, path.dual_error)
        if misses.max() <= MARGIN / 100 or (enough and enough(path.y / region.sizes)):
            best, best_score = (path.totals, path.y, path.x), 0
            break
        idle = 0 if score < 0.9 * best_score else idle + 1
        if score < best_score or best_score > 1e-6:
            best, best_score = (path.totals, path.y, path.x), score
        if score < 1e-11 or (idle >= 3 and best_score < 1e-6) or not path.step():
            break
    y, w = best[1] / region.sizes, best[2][: path.rows] * path.unit
    # Of a row's distance from its bounds and the price of moving it, one goes to zero on the path.
    distance = np.minimum(w - region.lower, region.upper - w) / path.unit
    pinned = distance < np.minimum(np.abs(region.matrix.dot(y)) * path.unit.sum(), 1e-3)
    return Stretch(best[0], y, path.iterations * path.rows, best_score <= _FINISHED, pinned)
