"""The residuals of a calibration's regression when each sampled unit in turn is left out of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from calopt.calibration.solved_group import SolvedGroup, fitted_flexibility
from calopt.convex.arrays import Floats, Ints, Table, diagonal_table, divide, sum_by
from calopt.variance import Draw, Influence, Step, Term, draw_of
from calopt.variance.leverage import Leverage, Solve, deflation, disturbance
from calopt.variance.steps import ancestry
from calopt.variance.units import Units

_WRITTEN_ENTRIES = 10_000_000


@dataclass(frozen=True, eq=False)
class LeftOut:
    """The influence w·e of one group's rows, corrected for leverage, is f·(w + κ h)·e.

    Attributes:
        pulls: f κ h, which multiplies the residual of the row's household if it shares a weight.
        shrinking: f, the `deflation`.
    """

    solved: SolvedGroup
    pulls: Floats
    shrinking: float

    @classmethod
    def of(cls, solved: SolvedGroup, before: Step, in_cluster: bool) -> LeftOut:
        """`before` gives the input weights of all groups. Targets `in_cluster` leave with their unit."""
        leverage, solve, rank = _regression(solved)
        weights, homes, draw = solved.fit.weights, solved.problem.households, draw_of(before)
        positions = before.positions()[solved.group.members]
        if in_cluster and not np.ptp(draw.unit_keys()[positions]):
            return cls(solved, np.zeros(len(weights)), 1.0)
        fitted: Ints | slice = slice(None)  # a row of the group for each of the regression
        if homes is not None and homes.differing(draw.unit_keys()[positions]).any():
            matrix, h = leverage.x.take(homes.groups.codes), leverage.h[homes.groups.codes]
            leverage = Leverage(matrix, matrix, h * homes.share, leverage.solve)
        elif homes is not None:
            fitted = homes.example
        width, start = solved.problem.rows.matrix.shape[1], np.zeros(len(leverage.h))
        size = max(_WRITTEN_ENTRIES // len(before.weights), 1) if _writes_out(before) else width
        for first in range(0, width, size):
            chosen = diagonal_table(np.ones(width))[:, first : first + size]
            moves, units, rows = _moves(solved, before, chosen, positions)
            start += leverage.first_order(
                moves, units, rows[fitted], partial(_on_some, solve, chosen)
            )
        pulls = leverage.grown(start, units.of_rows(rows[fitted])) * leverage.h
        if homes is not None and fitted is homes.example:
            pulls = pulls[homes.groups.codes] * homes.share
        changes, sizes = (sum_by(units.of_rows(rows), x, len(units)) for x in (pulls, weights))
        count = int(np.count_nonzero(solved.problem.weights)) if homes is None else len(homes.sizes)
        shrinking = deflation(changes, sizes, rank, count)
        return cls(solved, pulls * shrinking, shrinking)

    def change(self, residual: Influence) -> Influence:
        """What the correction adds to the influence values."""
        homes, own = self.solved.problem.households, (self.shrinking - 1) * self.solved.fit.weights
        if homes is None:
            return residual.scaled(own + self.pulls)
        shared = homes.means(residual).take(homes.groups.codes)
        return residual.scaled(own) + shared.scaled(self.pulls)


def is_slow(solved: Sequence[SolvedGroup], inputs: Sequence[Step]) -> bool:
    """Whether `LeftOut` would cost many times what these groups took to solve, and some seconds."""
    before, widths = inputs[0], [each.problem.rows.matrix.shape[1] for each in solved]
    passes = sum(widths) if _writes_out(before) else 10 * len(solved)
    local = isinstance(before, Draw) and len(inputs) == 1
    return max(widths) > 3000 or (not local and passes * len(before.weights) > 2e8)


def _writes_out(step: Step) -> bool:
    return any(each.writes_out for each in ancestry(step))


def _on_some(solve: Solve, chosen: Table, totals: Floats) -> Floats:
    return solve(chosen @ totals)


def _regression(solved: SolvedGroup) -> tuple[Leverage, Solve, int]:
    """Its rows; its `solve` for totals of the targets' own columns; and its rank."""
    problem = solved.problem
    if (instruments := problem.instruments) is not None:
        h = fitted_flexibility(problem.rows, divide(solved.fit.weights, problem.rows.base))
        basis, solve = instruments.targets, partial(instruments.multipliers, h)
        leverage = Leverage(instruments.matrix, basis.matrix, h, solve)
        return leverage, lambda totals: solve(basis.extend(totals)), int(basis.factor.kept.sum())
    regression = solved.exact_regression
    matrix = regression.basis.matrix
    leverage = Leverage(matrix, matrix, regression.h, regression.factor.solve)
    return leverage, regression.multipliers, int(regression.basis.factor.kept.sum())


def _moves(
    solved: SolvedGroup, before: Step, chosen: Table, positions: Ints
) -> tuple[Influence, Units, Ints]:
    """The drawn rows' influence on the chosen X′w less their targets; their units; the group's rows."""
    problem, rows, draw = solved.problem, solved.group.rows, draw_of(before)
    columns = Influence([Term(problem.rows.matrix, chosen)], factored=True)
    own, others = solved.through(columns, -chosen, exact=True)
    if before is draw and not others:
        units = draw.chance if rows is None else draw.chance.among(rows)
        return own.scaled(problem.weights), units, np.arange(len(problem.weights))
    equations = {before: own if rows is None else own.placed(rows, len(before.weights))}
    for step, term in others:
        part = Influence([term], factored=True)
        equations[step] = equations[step] + part if step in equations else part
    return disturbance(equations, draw), draw.chance, positions
