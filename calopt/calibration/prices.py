"""What each target of a calibration costs in effective sample size."""

from __future__ import annotations

import numpy as np
import pandas as pd

from calopt.calibration.solved_group import SolvedGroup
from calopt.convex.arrays import Floats, Ints, divide
from calopt.convex.matrix import Factor
from calopt.convex.program import finite_multipliers, priced

# So many targets are priced at once, or as many as fill a table of so many entries.
_BATCH, _ENTRIES = 500, 1_000_000


def prices_of(solved: SolvedGroup) -> pd.DataFrame:
    """The change in Kish's effective size when each target is released, or raised by 1%.

    A target moves along a direction e in which the other levels of its margin make room in
    proportion. The weights then move by h X H⁻¹ e, with H = X′ diag(h) X, and the target is free
    where its multiplier e′λ has fallen to zero. Both are exact for chi-square without bounds.
    """
    fit, problem, regression = solved.fit, solved.problem, solved.fitted_regression
    program, basis = fit.program, regression.basis
    width = len(program.low)
    members = problem.merged((problem.weights > 0).astype(float))
    w, h = fit.solution.weights, regression.h
    total, squares = w.sum(), divide(w * w, members).sum()
    to_total, to_squares = basis.matrix.totals(h), basis.matrix.totals(divide(h * w, members))
    curvature = basis.matrix.gram(divide(h * h, members))
    multipliers = finite_multipliers(fit.solution.multipliers)
    holding = (program.low == program.high) | (multipliers != 0)

    def gain(step: Floats) -> Floats:
        new_squares = squares + 2 * to_squares @ step + (step * (curvature @ step)).sum(axis=0)
        return np.asarray(divide((total + to_total @ step) ** 2, new_squares) - total**2 / squares)

    spread = basis.null * program.sizes[:, None]
    projection = Factor(basis.null.T @ spread, 1e-14)
    cost, per_percent = np.zeros(width), np.zeros(width)
    batch, given_up = max(min(_BATCH, _ENTRIES // width), 1), solved.missed & priced(program)
    holding &= ~given_up
    for columns in _runs(np.flatnonzero(holding), batch):
        e = np.zeros((width, len(columns)))
        e[columns, np.arange(len(columns))] = 1
        for margin in problem.rows.matrix.margins:
            if len(margin) > 1 and holding[margin].all():
                e[margin] -= np.outer(
                    fit.totals[margin] / fit.totals[margin].sum(), e[margin].sum(axis=0)
                )
        e -= spread @ projection.solve(basis.null.T @ e)  # other targets that this one implies
        step = regression.factor.solve(basis.extend(e))
        stiffness = (basis.restore(step) * e).sum(axis=0)
        own = e[columns, np.arange(len(columns))]
        moves = own > 1e-9
        cost[columns] = gain(step * divide(-(multipliers @ e), stiffness)) * moves
        per_percent[columns] = gain(step * divide(0.01 * np.abs(fit.totals[columns]), own)) * moves
    for columns in _runs(np.flatnonzero(given_up), batch):
        # Its multiplier falls to zero, and those of the targets that hold make up for it.
        step = np.zeros((basis.matrix.shape[1], len(columns)))
        step[columns, np.arange(len(columns))] = -multipliers[columns]
        cost[columns] = gain(step - regression.factor.solve(basis.gram @ step))
    return problem.constraints.labels.assign(cost=cost, per_percent=per_percent)


def _runs(columns: Ints, size: int) -> list[Ints]:
    return [columns[start : start + size] for start in range(0, len(columns), size)]
