"""The dual of a program whose rows lie in partitions: each pass over them is a map-reduce."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np

from calopt.convex.arrays import Floats, Table
from calopt.convex.feasibility.region import MARGIN, Region
from calopt.convex.matrix.basis import Basis
from calopt.convex.program import Program, evaluate, flexibility, ratios_at, starting_ratios
from calopt.convex.solvers.dual import Dual, Point, starting_flexibility
from calopt.distributed.partitions import add_each


class Reducer(Protocol):
    def __call__(
        self, measure: Callable[[Program], Any], merge: Callable[[Any, Any], Any] = operator.add
    ) -> Any:
        """The measures of the partitions' programs, merged."""


class PartitionedDual(Dual):
    """`program` has the targets and any one row. Points carry no ratios."""

    def __init__(self, program: Program, tol: float, reduce: Reducer) -> None:
        self._reduce = reduce
        super().__init__(program, tol)

    def _begin(self, program: Program, tol: float) -> tuple[Basis, Point, float]:
        gram, totals = self._reduce(_start, add_each)
        basis = Basis(program.matrix, program.base, program.exact, gram=gram)
        return basis, Point(np.zeros(len(totals)), np.zeros(0), totals), 1.0

    def at(self, multipliers: Floats) -> Point | None:
        totals = self._reduce(partial(_totals, multipliers), _add_quietly)
        return Point(multipliers, np.zeros(0), totals) if np.isfinite(totals).all() else None

    def hessian(self, point: Point) -> Table:
        return self._reduce(partial(_hessian, point.multipliers))

    def is_rounding(self, point: Point, step: Floats) -> bool:
        return False  # the weights must follow from the multipliers alone

    def refutation(self, direction: Floats) -> Floats | None:
        y = self._region.levelled(direction, self._reduce(partial(_excess, direction), max))
        norm = float(np.abs(y) @ self.program.sizes)
        if not 0 < norm < np.inf:
            return None
        gap = self._region.asked(y / norm) - self._reduce(partial(_greatest, y / norm))
        return y if gap > MARGIN else None


def _add_quietly(first: Floats, second: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return first + second


def _start(program: Program) -> tuple[Table, Floats]:
    matrix = program.matrix
    return matrix.gram(starting_flexibility(program)), matrix.totals(
        program.base * starting_ratios(program)
    )


def _totals(multipliers: Floats, program: Program) -> Floats:
    return evaluate(program, multipliers)[1]


def _hessian(multipliers: Floats, program: Program) -> Table:
    return program.matrix.gram(flexibility(program, ratios_at(program, multipliers)))


def _excess(y: Floats, program: Program) -> float:
    return Region.of(program).excess(y)


def _greatest(y: Floats, program: Program) -> float:
    return Region.of(program).greatest(y)
