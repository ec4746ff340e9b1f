"""What a step's regression would give if it were fitted without one sampled unit.

A step solves some equations, and pulls a derivative back through coefficients B that solve Σ z r = 0,
where r falls by h x′ΔB. Without the unit c, B changes by δ = (H − H_c)⁻¹ Σ_c z r, for H = Σ h z x′. The
unit's influence on an estimate then changes by s′δ, where s is its influence on the equations, less
the mean of that in its stratum. That is Σ_c κ r, with a κ for each row that serves every estimate.

So a pull-back that adds κ r gives the jackknife without a replay, to one step of Newton's method.
As s comes back through the earlier steps in the same way, no leverage is counted twice.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy import sparse

from calopt.convex.arrays import Floats, Ints, Table, dense, divide, each_row, sum_by
from calopt.convex.matrix import Coded, ConstraintMatrix
from calopt.convex.matrix.row_products import cost_of_row, row_products
from calopt.variance.influence import Influence
from calopt.variance.linearization import Linearization
from calopt.variance.steps import Draw, Step
from calopt.variance.units import Units

Solve: TypeAlias = Callable[[Floats], Floats]

# A unit that alone decides a coefficient has the leverage 1, and its residual is only rounding. So no
# correction passes this factor: 1/(1 − leverage) is summed as a series of so many terms.
MOST_GROWTH = 100

_ENTRIES = 4_000_000
_MOST_PAIRS = 30_000_000


def disturbance(equations: Mapping[Step, Influence], draw: Draw) -> Influence:
    """The robust influence of a draw's rows on equations that have these derivatives."""
    return Linearization.of(equations, robust=True).on_sample(draw)


def deflation(changes: Floats, sizes: Floats, parameters: int, rows: int) -> float:
    """√(1 − h̄), for the mean leverage h̄ of units whose influence grew from `sizes` by `changes`.

    The jackknife counts twice what pairs of units add to a variance (Efron and Stein, 1981), which with
    many parameters is the share h̄ too much. With this factor it is unbiased if all leverages are equal.
    Clusters have a leverage even with few parameters, so h̄ is at most that of single rows.
    """
    leverages = divide(changes, sizes + changes)[sizes != 0].clip(-1, 1)
    mean = min(leverages.sum() / max(len(leverages), 1), (parameters - 1) / max(rows, parameters))
    return float(np.sqrt(1 - max(mean, 0)))


@dataclass(frozen=True, eq=False)
class Leverage:
    """The rows of such a regression. `solve` multiplies by the inverse of H′."""

    z: ConstraintMatrix
    x: ConstraintMatrix
    h: Floats
    solve: Solve

    def first_order(
        self, moves: Influence, units: Units, rows: Ints, solve: Solve | None = None
    ) -> Floats:
        """z′H′⁻¹s, if its rows are these among those of `units`, whose s is `moves`.

        `solve` takes the place of its own if the equations are on other columns than x.
        """
        solve, own = solve or self.solve, units.of_rows(rows)
        start = np.zeros(len(rows))
        for term in moves.terms:
            gather = _within(self.z, own, term.matrix, units.codes, solve, term.coefficients)
            start += gather(each_row(term.factor, moves.shape[0]))
        if units.shares.any():
            means = units.means(moves)
            strata = ConstraintMatrix.of([Coded(units.strata[own], means.shape[0])])
            start -= row_products(self.z, solve(means.array().T), strata)
        return start

    def grown(self, start: Floats, units: Ints) -> Floats:
        """κ, from that and the unit of each row."""
        if np.bincount(units).max() > 1:
            return self._series(start, units, MOST_GROWTH)
        leverages = _within(self.z, np.arange(len(units)), self.x, None, self.solve)(self.h)
        high = np.flatnonzero(np.abs(leverages) > 0.5)
        leverages[high] *= np.abs(leverages[high]) <= 1 + 1e-9
        growth = divide(1.0, 1 - leverages)
        growth[high] = (leverages[high, None] ** np.arange(MOST_GROWTH)).sum(axis=1)
        return start * growth

    def _series(self, start: Floats, units: Ints, count: int) -> Floats:
        """The first terms of Σ (Z H′⁻¹ X′ diag(h))^k · start, within each unit.

        They shrink, unless instruments or negative weights make a leverage pass 1; there the sum stops.
        """
        spill, h = _within(self.z, units, self.x, units, self.solve), np.abs(self.h)
        total, term, number = start.copy(), start, int(units.max()) + 1
        sizes = sum_by(units, h * term**2, number)
        floors = 1e-15 * sizes
        for left in range(count - 1, 0, -1):
            term = spill(self.h * term)
            before, sizes = sizes, sum_by(units, h * term**2, number)
            sizes *= (sizes <= before * (1 + 1e-6)) & (sizes > floors)
            going = np.flatnonzero(sizes[units])
            if len(going) < len(units) / 4:
                if len(going):
                    rest = replace(
                        self, z=self.z.take(going), x=self.x.take(going), h=self.h[going]
                    )
                    codes = np.unique(units[going], return_inverse=True)[1]
                    total[going] += rest._series(term[going], codes, left)
                break
            term *= sizes[units] > 0
            total += term
        return total


def _within(
    left: ConstraintMatrix,
    ours: Ints,
    right: ConstraintMatrix,
    theirs: Ints | None,
    solve: Solve,
    coefficients: Table | None = None,
) -> Solve:
    """The map from f to x_i′·solve(C′ Σ f_j y_j), summed over the rows j in the unit of each row i.

    `ours` and `theirs` are the units of the rows x and y; None if each y is a unit. Small units are
    taken pair by pair, and large ones by their sums.
    """
    (_, width), (count, columns) = left.shape, right.shape
    if coefficients is None:
        coefficients = sparse.csr_array(sparse.identity(columns))
    if theirs is None:
        whole = len(ours) == count and bool((ours == np.arange(count)).all())
        values = _pairs(left, None, right, None if whole else ours, solve, coefficients)
        return lambda f: values * (f if whole else f[ours])
    sizes = np.bincount(theirs, minlength=int(ours.max()) + 1)
    down, across = Coded(ours, len(sizes)), Coded(theirs, len(sizes))
    pairs = int(sizes[ours].sum())
    by_sums = len(sizes) * width * (40 + columns / 4)  # as measured, in reads of one number
    if pairs < _MOST_PAIRS and pairs * cost_of_row(left) * cost_of_row(right) < by_sums:
        table = sparse.csr_array(down.to_sparse() @ across.to_sparse().T)
        first = np.arange(len(ours)).repeat(np.diff(table.indptr))
        table.data = _pairs(left, first, right, table.indices, solve, coefficients)
        return lambda f: np.asarray(table @ f)
    of_left, of_right = (ConstraintMatrix.of([each]) for each in (down, across))
    return lambda f: row_products(
        left, solve(dense(of_right.cross(right, f) @ coefficients).T), of_left
    )


def _pairs(
    left: ConstraintMatrix,
    first: Ints | None,
    right: ConstraintMatrix,
    second: Ints | None,
    solve: Solve,
    coefficients: Table,
) -> Floats:
    """x_i′·solve(C′y_j) for these pairs, on so few columns at a time that no inverse is held whole."""
    count, size = right.shape[1], max(_ENTRIES // left.shape[1], 1)
    parts = []
    for start in range(0, count, size):
        chosen = np.arange(start, min(start + size, count))
        middle = solve(dense(coefficients[start : start + size]).T)
        own = right if size >= count else right.select(chosen)
        parts.append(row_products(left, middle, own, first, second))
    return np.asarray(sum(parts))
