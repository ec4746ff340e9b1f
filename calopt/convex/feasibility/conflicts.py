"""Whether any weights meet the targets and, if none do, which targets are to blame."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from calopt.convex.arrays import Floats, Ints, divide
from calopt.convex.feasibility.least_change import Stretch, stretch
from calopt.convex.feasibility.region import MARGIN, Region
from calopt.convex.matrix import Basis
from calopt.errors import ConvergenceError

# Up to this many rows, a linear program over all of them takes a fraction of a second.
SMALL = 20_000

# The search for a small conflict may do this much work, in rows times iterations: a multiple of
# the rows, with a floor that no problem of a few thousand rows reaches.
_WORK_PER_ROW = 120
_LEAST_WORK = 20_000_000

# A step of the interior-point method costs at least as much as this many rows.
_OVERHEAD = 2000

# Bounds that must be wider than this are no bounds.
_WIDEST = 1e4


def refute(region: Region, hint: Floats | None = None) -> Floats | None:
    """A checked certificate that the region is empty, if it is. `hint` may be one already."""
    single = _out_of_reach(region)
    for y in (single, hint):
        if y is not None and y.shape == region.low.shape and region.refuted_by(y):
            return y
    return _by_linear_program(region, quick=len(region.lower) > SMALL)[0]


def _out_of_reach(region: Region) -> Floats:
    """The certificate of the target that is furthest beyond what the bounds allow it on its own."""
    huge = 1e6 * region.typical.sum()
    closed, ends = region.lifted(1e-6), []
    for w in (np.maximum(closed.lower, -huge), np.minimum(closed.upper, huge)):
        signed = region.matrix.totals(w)
        absolute = region.matrix.absolute_totals(w, signed)
        ends.append(((absolute + signed) / 2, (absolute - signed) / 2))
    above = (region.low - ends[1][0] + ends[0][1]) / region.sizes
    below = (ends[0][0] - ends[1][1] - region.high) / region.sizes
    y, worst = np.zeros(len(above)), np.maximum(above, below).argmax()
    y[worst] = 1 if above[worst] > below[worst] else -1
    return y


def _by_linear_program(region: Region, quick: bool) -> tuple[Floats | None, int, Stretch]:
    """Any certificate, the work done, and the last search. With `quick`, the first proof will do."""
    share, work = 1e-3, 0
    while True:
        closed = region.lifted(share)
        found = stretch(closed, enough=region.refuted_by if quick else None)
        work += found.work
        for y in _cleaned(region, found):
            if region.refuted_by(y):
                return y, work, found
        lifted, flat = closed.gap(found.certificate), region.gap(found.certificate)
        if lifted <= max(flat, MARGIN / 100) or share < 1e-7:
            return None, work, found
        # The weights that were held up need not be zero, but must be smaller than was allowed.
        share *= min(0.1 * -flat / (lifted - flat), 0.1) if flat < 0 else 0.01


def _cleaned(region: Region, found: Stretch) -> list[Floats]:
    """The certificate without the traces that an interior point leaves, and then with them."""
    y = found.certificate
    y = np.where(((y > 0) & np.isinf(region.low)) | ((y < 0) & np.isinf(region.high)), 0, y)
    share = np.abs(y) * region.sizes
    return [np.where(share > least * share.max(), y, 0) for least in (1e-6, 0)]


@dataclass(frozen=True, eq=False)
class Conflict:
    """Targets that cannot hold together.

    Attributes:
        columns: The targets, the most involved first.
        certificate: The proof: a multiplier for each of them.
        irreducible: Whether each was shown to be needed; false if the search ran out of work.
        ranges: For each, the least and greatest total with the others met; NaN if not computed.
    """

    columns: Ints
    certificate: Floats
    irreducible: bool
    ranges: Floats


def find_conflict(region: Region, y: Floats) -> Conflict:
    """Shrink a certificate to a set of targets of which none can be spared."""
    search = _Search(region, y)
    if len(search.columns) > 1:
        search.try_prefixes(_ranking(region, y))
    irreducible = search.delete()
    small = len(search.region.lower) <= SMALL
    if irreducible and small and (sharp := _by_linear_program(search.region, False)[0]) is not None:
        search.y = sharp  # the search stops at the first proof; this is the sharpest
    everywhere = np.zeros(len(region.low))
    everywhere[search.columns] = search.y
    if not region.refuted_by(everywhere):  # merged rows only guide the search; all rows must agree
        search, irreducible = _Search(region, y), False
    order = np.argsort(-np.abs(search.y) * search.region.sizes, kind="stable")
    ranges = np.full((len(order), 2), np.nan)
    for rank, place in enumerate(order[: irreducible * (6 if small else 1)]):
        ranges[rank] = search.reach(int(place), both=small)
    return Conflict(search.columns[order], search.y[order], irreducible, ranges)


def _ranking(region: Region, y: Floats) -> Ints:
    """The targets by their part in the sparsest certificate that gives the same Xy."""
    from scipy import optimize

    basis = Basis(region.matrix, region.typical, region.low == region.high)
    absolute = region.matrix.absolute_totals(region.typical, region.matrix.totals(region.typical))
    unit = divide(basis.gram.diagonal()[: len(y)], absolute)
    unit = np.where(unit > 0, unit, 1)
    if count := basis.null.shape[1]:
        null, scaled, width = basis.null * unit[:, None], y * unit, len(y)
        null = null / np.abs(null).max(axis=0)
        identity = sparse.identity(width)
        sparsest = optimize.linprog(
            np.concatenate([np.zeros(count), np.ones(2 * width)]),
            A_eq=sparse.hstack(
                [sparse.csr_array(null * (np.abs(null) > 1e-9)), identity, -identity]
            ),
            b_eq=scaled / np.abs(scaled).max(),
            bounds=[(None, None)] * count + [(0, None)] * (2 * width),
        )
        # If the certificate lies in the null space, redundant targets disagree and nothing is left.
        if sparsest.success and sparsest.fun > 1e-6:
            y = (sparsest.x[count : count + width] - sparsest.x[count + width :]) / unit
    return np.argsort(-np.abs(y) * unit, kind="stable")


class _Search:
    """The smallest set of targets so far that is proved infeasible, on merged rows."""

    def __init__(self, region: Region, y: Floats) -> None:
        self.whole = region
        self.work = max(_WORK_PER_ROW * len(region.lower), _LEAST_WORK)
        self.columns: Ints = np.flatnonzero(y)
        self.region, self.y = region.only(self.columns), y[self.columns]

    def _adopt(self, source: Region, names: Ints, places: Ints) -> bool:
        """Move to these targets of `source` if they are infeasible."""
        part = source.only(places)
        y, work, _ = _by_linear_program(part, quick=True)
        self.work -= work * max(_OVERHEAD // len(part.lower), 1)
        if y is not None:
            self.columns, self.region, self.y = names[places], part, y
        return y is not None

    def try_prefixes(self, ranking: Ints) -> None:
        """Try the first 2, 4, 8, … targets of the ranking."""
        names, count = np.arange(len(ranking)), 2
        while count < len(self.columns) and self.work > 0:
            if self._adopt(self.whole, names, ranking[:count]):
                return
            count *= 2
        order = np.argsort(np.argsort(ranking)[self.columns])
        self.columns = self.columns[order]
        self.region = self.region.only(order)
        self.y = self.y[order]

    def delete(self) -> bool:
        """Drop ever smaller blocks of targets, from the last; false if the work ran out."""
        block = len(self.columns)
        while block > 1:
            block = max(block // 4, 1)
            end = len(self.columns)
            while end > 0 and len(self.columns) > 1:
                if self.work <= 0:
                    return False
                start = max(end - block, 0)
                rest = np.r_[:start, end : len(self.columns)]
                if len(rest):
                    self._adopt(self.region, self.columns, rest)
                end = start
        return True

    def reach(self, place: int, both: bool) -> tuple[float, float]:
        """The least and the greatest total of one target while the others are met.

        Unless `both`, only the end that faces the target is found.
        """
        region = self.region.lifted(0)
        costs = np.full(len(region.low), math.inf)
        costs[place] = 1
        size = region.sizes[place]
        centre = float(region.matrix.totals(region.typical)[place])
        ends = []
        for sign in (-1, 1):
            if not both and sign * self.y[place] < 0:
                ends.append(math.nan)
                continue
            low, high = region.low.copy(), region.high.copy()
            low[place] = high[place] = far = centre + sign * 100 * max(size, abs(centre))
            found = stretch(replace(region, low=low, high=high), costs)
            end = float(found.totals[place])
            others = np.abs(np.delete(region.misses(found.totals), place)).max(initial=0)
            if others > 1e-7 or not found.finished:
                end = math.nan
            ends.append(
                sign * math.inf if abs(end - far) < 1e-3 * size else round(end / size, 8) * size
            )
        return ends[0], ends[1]


def least_width(regions: Callable[[float], Region]) -> float:
    """The least t ≥ 0 at which a growing family of regions is not empty; infinite if none.

    Each certificate refutes every t up to some point, and the search goes on from there. The misses
    fall along a convex, piecewise linear curve, so this is Newton's method and ends in a few steps.
    """
    t = refuted_until(regions, None, 0.0)
    while math.isfinite(t):
        region = regions(t).lifted(0)
        y: Floats | None = _out_of_reach(region)
        if y is None or not region.refuted_by(y):
            y, _, found = _by_linear_program(region, quick=False)
        if y is None:
            # Without a proof, only weights that meet the targets show that this width will do.
            if not found.finished and np.abs(region.misses(found.totals)).max() > 1e-6:
                raise ConvergenceError(
                    "The search for the tightest bounds did not converge. Give the bounds yourself."
                )
            break
        t = refuted_until(regions, y, t)
    return t


def refuted_until(regions: Callable[[float], Region], y: Floats | None, t: float) -> float:
    """The least width from t on at which no two bounds of a row cross and y proves nothing."""
    from scipy import optimize

    def shortfall(width: float) -> float:
        region = regions(width)
        crossing = float((region.lower - region.upper).max()) / region.typical.max()
        gap = -1.0 if y is None else region.gap(y)
        return max(crossing, gap) if crossing > 0 else gap

    if shortfall(t) <= 0:
        return t
    far = max(2 * t, 1.0)
    while shortfall(far) > 0:
        if far > _WIDEST:
            return math.inf
        far *= 10
    return float(optimize.brentq(shortfall, t, far, xtol=1e-14, rtol=1e-12)) * (1 + 1e-11)
