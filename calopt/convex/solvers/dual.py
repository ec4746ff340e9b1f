"""The dual of a calibration program: a convex function of one multiplier for each target.

Its gradient is X′w(λ) − t and its Hessian X′ diag(h) X, with h the flexibility of the weights
(book 15.2). This module is the only part of the Newton solver that touches the rows.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calopt.convex.arrays import Floats, Table, add_diagonal, chunks, divide, each_row
from calopt.convex.entropy import BY_NAME
from calopt.convex.feasibility.region import MARGIN, Region
from calopt.convex.matrix import Basis, Factor
from calopt.convex.program import (
    Program,
    aims_at,
    arguments_at,
    balanced,
    central_ratios,
    compiled_pass,
    evaluate,
    flexibility,
    is_bounded,
    limits_of,
    on_rows,
    priced,
    starting_ratios,
    within_prices,
)

# The last step is taken on the weights only if it changes none by more than this share.
_SMALL_CHANGE = 1e-3


@dataclass(frozen=True, eq=False)
class Point:
    """Multipliers, with the ratios r = w/a and the totals X′w that they give."""

    multipliers: Floats
    ratios: Floats
    totals: Floats


class Dual:
    """The dual in a well-conditioned basis of the exact targets.

    Attributes:
        program: The program in that basis; it has more columns if some were nearly collinear.
        reference: The Hessian at λ = 0 if no bound held any row back.
        usable: The columns whose multipliers move.
        origin: The point λ = 0.
        disagreement: The combination of redundant targets that shows their inconsistency.
        inconsistency: The least relative error that redundant targets force on one another.
    """

    def __init__(self, program: Program, tol: float) -> None:
        self._latest: tuple[Point, Floats] | None = None
        self._width, exact = program.matrix.shape[1], program.exact
        self.basis, self.origin, size = self._begin(program, tol)
        self.reference, totals = self.basis.gram, self.origin.totals

        spread = self.basis.null * program.sizes[:, None] ** 2
        self._spread = Factor(self.basis.null.T @ spread, 1e-14).solve(spread.T).T
        aimed = np.where(exact, program.low, 0)
        excess = self._spread @ (self.basis.null.T @ (aimed - totals[: self._width]))
        self.disagreement = excess / program.sizes**2
        self.inconsistency = float(np.abs(excess / program.sizes).max())

        added = self.basis.extend(aimed - excess)[self._width :]
        self.usable = self.basis.factor.kept.copy()
        self.usable[: self._width] |= ~exact
        self._ignored = np.concatenate(
            [exact & (self.reference.diagonal()[: self._width] == 0), np.zeros(len(added), bool)]
        )
        self.program = replace(
            program,
            matrix=self.basis.matrix,
            low=np.concatenate([program.low - excess, added]),
            high=np.concatenate([program.high - excess, added]),
            softness=np.concatenate([program.softness, np.zeros(len(added))]),
            sizes=np.concatenate([program.sizes, np.full(len(added), size)]),
        )
        if program.prices is not None:
            prices = np.pad(program.prices, ((0, 0), (0, len(added))), constant_values=math.inf)
            self.program = replace(self.program, prices=prices)
        stuck = program.errors(totals[: self._width], np.zeros(self._width))
        self.inconsistency = max(
            self.inconsistency, stuck[self._ignored[: self._width]].max(initial=0)
        )

    def _begin(self, program: Program, tol: float) -> tuple[Basis, Point, float]:
        """The basis, the origin, and the size of the total of a column that the basis appends."""
        start, h = starting_ratios(program), starting_flexibility(program)
        self._mass = float(h.sum())
        basis = Basis(program.matrix, h, program.exact, redundant=min(max(tol, 1e-12), 1e-9))
        if len(start) == 1:
            totals = basis.matrix.totals(program.base) * start
        else:
            totals = basis.matrix.totals(program.base * start)
        # Such a column has unit length, so this is its total under a typical weight.
        appended = basis.matrix is not program.matrix
        size = math.sqrt(divide((program.base * start) ** 2, h).sum()) if appended else 1.0
        return basis, Point(np.zeros(len(totals)), each_row(start, len(h)), totals), size

    @cached_property
    def _pieces(self) -> list[tuple[slice, Program]]:
        runs = chunks(len(self.program.base))
        return [
            (rows, on_rows(self.program, rows) if len(runs) > 1 else self.program) for rows in runs
        ]

    def at(self, multipliers: Floats) -> Point | None:
        """The point with these multipliers, or None if a weight would be infinite."""
        if compiled_pass(self.program) is not None:
            point = Point(multipliers, *evaluate(self.program, multipliers))
            return point if np.isfinite(point.totals).all() else None
        ratios, totals = np.empty(len(self.program.base)), np.zeros(len(multipliers))
        for rows, piece in self._pieces:
            ratios[rows], own = evaluate(piece, multipliers)
            with np.errstate(all="ignore"):
                totals += own
            if not np.isfinite(totals).all():
                return None
        return Point(multipliers, ratios, totals)

    def hessian(self, point: Point) -> Table:
        """X′ diag(h) X at the point."""
        if self.program.entropy == BY_NAME["kl"] and not is_bounded(self.program):  # one product
            return self.program.matrix.gram(flexibility(self.program, point.ratios))
        h = np.empty(len(point.ratios))
        for rows, piece in self._pieces:
            h[rows] = flexibility(piece, point.ratios[rows])
        return self.program.matrix.gram(h)

    @cached_property
    def _region(self) -> Region:
        return Region.of(self.program)

    def refutation(self, direction: Floats) -> Floats | None:
        """A proof that no solution exists, if the dual falls for ever along the direction."""
        y = self._region.levelled(np.where(self._region.free, 0, direction))
        return self.basis.restore(y) if self._region.gap(y) > MARGIN else None

    def aims(self, point: Point) -> Floats:
        return aims_at(self.program, point.multipliers, point.totals)

    def snapped(self, point: Point) -> Floats:
        """Its multipliers, without the traces that an interior point leaves.

        Of a multiplier's distance from zero or from its price, and its total's distance from the end
        of its interval, one should be zero: the smaller, once both are changes of the total.
        """
        program, (least, greatest) = self.program, limits_of(self.program)
        own = balanced(program, point.multipliers, point.totals, self.reference.diagonal())
        idle = (program.low < program.high) & ((own == 0) | (own * point.multipliers < 0))
        full = priced(program) & ((own == least) | (own == greatest))
        return np.where(full, own, np.where(idle, 0, np.clip(point.multipliers, least, greatest)))

    def residual(self, point: Point, aims: Floats | None = None) -> Floats:
        """Minus the gradient."""
        if aims is not None:
            return self._residual(point, aims)
        if self._latest is None or self._latest[0] is not point:
            self._latest = (point, self._residual(point, self.aims(point)))
        return self._latest[1]

    def _residual(self, point: Point, aims: Floats) -> Floats:
        residual = aims - point.totals - self.program.softness * point.multipliers
        # Rounding leaves redundant totals slightly at odds. Share that out by size, or all of it
        # would fall on the column that was set aside, however small its target.
        own = residual[: self._width]
        own -= self._spread @ (self.basis.null.T @ own)
        residual[self._ignored] = 0
        return residual

    def is_rounding(self, point: Point, step: Floats) -> bool:
        """Whether the step moves g⁻¹'s arguments by little more than the rounding in them."""
        program = self.program
        arguments = arguments_at(program, point.multipliers)
        change = np.abs(program.matrix.dot(step) / program.scale).max()
        # The terms of x′λ can be far larger than their sum.
        entries = np.sqrt(divide(self.reference.diagonal(), np.array(self._mass)))
        terms = np.abs(point.multipliers * entries).max() / np.min(program.scale)
        return bool(change <= 1e-9 * max(np.abs(arguments).max(), terms))

    def nudge(self, point: Point, step: Floats) -> Point | None:
        """Take a small step on the weights themselves, to first order.

        Where g is flat, the spacing of floating-point multipliers is too coarse to meet the
        targets. None is returned if the step is too large for first order to be exact.
        """
        program = self.program
        change = divide(flexibility(program, point.ratios), program.base) * program.matrix.dot(step)
        typical = program.base @ np.abs(point.ratios) / program.base.sum()
        if not (np.abs(change) <= _SMALL_CHANGE * np.maximum(np.abs(point.ratios), typical)).all():
            return None
        ratios = np.clip(point.ratios + change, program.lower, program.upper)
        multipliers = within_prices(program, point.multipliers + step, point.multipliers)
        return Point(multipliers, ratios, program.matrix.totals(program.base * ratios))

    def settle(self, point: Point, tol: float) -> Point:
        """Clear the traces that an interior-point solver leaves in multipliers and totals."""
        program = self.program
        point = replace(point, multipliers=self.snapped(point))
        least, greatest = limits_of(program)
        for _ in range(8):
            residual = self.residual(point)
            if np.abs(residual / program.sizes).max() <= tol / 10:
                break
            hessian = add_diagonal(self.hessian(point), program.softness)
            now = point.multipliers
            held = ((program.low < program.high) & (now == 0)) | (now == least) | (now == greatest)
            step = Factor(hessian, 1e-14, self.usable & (~held | (residual != 0))).solve(residual)
            nudged = self.nudge(point, step)
            if nudged is None:
                break
            point = nudged
        return point

    def essential(self) -> Program:
        """The program with the redundant targets left free."""
        program = self.program
        low = np.where(self.usable, program.low, -math.inf)
        high = np.where(self.usable, program.high, math.inf)
        return replace(program, low=low, high=high)


def starting_flexibility(program: Program) -> Floats:
    """The flexibility at the start, made positive for every row that can move."""
    h = flexibility(
        program, np.clip(central_ratios(program), program.lower, program.upper), at_bounds=True
    )
    if h.all():
        return h
    movable = program.base * np.less(program.lower, program.upper) / program.scale
    typical = h.sum() / movable[h > 0].sum() if h.any() else 1.0
    return np.where(h > 0, h, typical * movable)
