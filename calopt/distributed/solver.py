"""Solving over partitions, each posed as rows in memory are. Only small arrays leave the workers."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, ClassVar, Protocol, TypeVar

import numpy as np

from calopt.calibration.posing import importance
from calopt.calibration.posing.options import Options
from calopt.calibration.posing.problem import Problem
from calopt.calibration.solving.fit import Fit
from calopt.calibration.solving.infeasible import unexplained
from calopt.calibration.solving.solver import Solver
from calopt.convex.arrays import Floats, PerRow, Table
from calopt.convex.feasibility.region import MARGIN, Region
from calopt.convex.matrix import Basis
from calopt.convex.program import (
    Program,
    evaluate,
    flexibility,
    priced,
    ratios_at,
    starting_ratios,
)
from calopt.convex.reductions import gap_of_targets, recentre
from calopt.convex.solvers.backend import Backend
from calopt.convex.solvers.by_models import follow_models
from calopt.convex.solvers.dual import Dual, Point, starting_flexibility
from calopt.convex.solvers.newton import descend
from calopt.distributed.lockstep import by_group, sum_over
from calopt.distributed.partitions import add_each, map_reduce
from calopt.distributed.pieces import Piece, Stored, Weigher
from calopt.errors import CaloptError, InfeasibleError
from calopt.targets.encoding.constraints import Constraints

if TYPE_CHECKING:
    from dask.delayed import Delayed

_IN_PANDAS = "calibrate a part of the data in pandas to the same shares"

T = TypeVar("T")


class Reducer(Protocol):
    def __call__(self, measure: Callable[[Program], T], merge: Callable[[T, T], T] = ...) -> T:
        """The measures of the partitions' programs, added up or otherwise merged."""


class PartitionedDual(Dual):
    """`program` has the targets and any one row. Points carry no ratios."""

    def __init__(self, program: Program, tol: float, reduce: Reducer) -> None:
        self._reduce = reduce
        super().__init__(program, tol)

    def _begin(self, program: Program, tol: float) -> tuple[Basis, Point, float]:
        def start(rows: Program) -> tuple[Table, Floats]:
            h, w = starting_flexibility(rows), rows.base * starting_ratios(rows)
            return rows.matrix.gram(h), rows.matrix.totals(w)

        gram, totals = self._reduce(start, add_each)
        basis = Basis(program.matrix, program.base, program.exact, gram=gram)
        return basis, Point(np.zeros(len(totals)), np.zeros(0), totals), 1.0

    def at(self, multipliers: Floats) -> Point | None:
        totals = self._reduce(lambda rows: evaluate(rows, multipliers)[1], _add_quietly)
        return Point(multipliers, np.zeros(0), totals) if np.isfinite(totals).all() else None

    def hessian(self, point: Point) -> Table:
        at = point.multipliers
        return self._reduce(lambda rows: rows.matrix.gram(flexibility(rows, ratios_at(rows, at))))

    def is_rounding(self, point: Point, step: Floats) -> bool:
        return False  # the weights must follow from the multipliers alone

    def refutation(self, direction: Floats) -> Floats | None:
        direction = np.where(self._region.free, 0, direction)
        excess = self._reduce(lambda rows: Region.of(rows).excess(direction), max)
        y = self._region.levelled(direction, excess)
        if not 0 < (norm := float(np.abs(y) @ self.program.sizes)) < np.inf:
            return None
        greatest = self._reduce(lambda rows: Region.of(rows).greatest(y / norm))
        return y if self._region.asked(y / norm) - greatest > MARGIN else None


def _add_quietly(first: Floats, second: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return first + second


def outlines_of(stored: Sequence[Delayed]) -> dict[int, Problem | CaloptError]:
    """That of each group, or the first error of its pieces."""

    def measure(own: Stored) -> dict[int, Problem | CaloptError]:
        return {**{k: piece.outline() for k, piece in own.pieces.items()}, **own.errors}

    return map_reduce(measure, stored, partial(by_group, lambda _: _together))


def _together(first: Problem | CaloptError, second: Problem | CaloptError) -> Problem | CaloptError:
    if isinstance(first, CaloptError) or isinstance(second, CaloptError):
        return first if isinstance(first, CaloptError) else second
    ours, theirs = first.constraints, second.constraints
    sums = replace(ours, before=ours.before + theirs.before)
    sums = replace(sums, absolute=ours.absolute + theirs.absolute)
    notes = tuple(dict.fromkeys([*first.notes, *second.notes]))
    rows = replace(first.rows, base=first.rows.base + second.rows.base)
    weights = first.weights + second.weights
    return replace(first, rows=rows, weights=weights, constraints=sums, notes=notes)


@dataclass(frozen=True, eq=False, kw_only=True)
class PartitionedFit(Fit):
    """A fit whose `weights` are empty: the workers have them."""

    weigher: Weigher
    stored: Sequence[Delayed]
    place: int

    def add_up(self, measure: Callable[[Problem, Floats], Floats]) -> Floats:
        weigher = self.weigher
        return sum_over(self.stored, self.place, lambda x: measure(x.problem, weigher.weights(x)))

    def gap(self, size: float) -> float:
        """At the multipliers that the workers use: the outline's one row cannot recentre them."""
        gap = gap_of_targets(self.program, self.weigher.multipliers, self.totals)
        return abs(gap) / (size or 1)


@dataclass(frozen=True, eq=False)
class PartitionedSolver(Solver):
    """Newton's method on the outline of a problem, without fallbacks or a search for proofs."""

    stored: Sequence[Delayed]
    place: int
    otherwise: ClassVar[str] = f"to learn more, {_IN_PANDAS}"

    @classmethod
    def of(
        cls, outline: Problem | CaloptError, options: Options, stored: Sequence[Delayed], place: int
    ) -> PartitionedSolver:
        """For the group at that place, whose outline has the sums of all its pieces."""
        if isinstance(outline, CaloptError):
            raise outline
        own, rows, growth = outline.constraints, outline.rows, outline.growth or 1
        whole = Constraints.measured(own.margins, rows.matrix, own.before, own.absolute, growth)
        whole.refuse_empty(merging=False)
        rows = replace(rows, sizes=whole.sizes)
        if rows.prices is not None and outline.divisors is not None:
            divisors = importance.divisors(whole, outline.weights, None, growth)
            rows = replace(rows, prices=rows.prices * outline.divisors / divisors)
            outline = replace(outline, divisors=divisors)
        return cls(replace(outline, rows=rows, constraints=whole), options, stored, place)

    def attempt(self, program: Program, backend: Backend, start: Floats | None = None) -> Fit:
        changes: dict[str, PerRow] = {"sizes": program.sizes}
        centred, shift, settings = program, 0 * program.sizes, self.settings(backend, start)
        if self.options.method == "ds" and self.options.scale is None:  # one row tells of all
            centred, shift = recentre(program)
            changes["offset"] = centred.offset
        weigher = Weigher(changes, shift)

        def reduce(measure: Callable[[Program], T], merge: Callable[[T, T], T] = operator.add) -> T:
            return sum_over(self.stored, self.place, lambda x: measure(weigher.program(x)), merge)

        dual = PartitionedDual(centred, settings.tol, reduce)
        modelled = priced(program).any() and dual.inconsistency <= settings.tol
        near, steps = follow_models(dual, settings) if modelled else (None, 0)
        found = descend(dual, settings, near)
        found = replace(found, iterations=found.iterations + steps)
        weigher = replace(weigher, multipliers=found.multipliers)
        sums: Floats = sum_over(self.stored, self.place, partial(_totals, weigher))
        return PartitionedFit(
            self.problem, program, replace(found, multipliers=found.multipliers + shift), backend.name,
            settings.tol, found.weights, sums[1:], sums[0],
            weigher=weigher, stored=self.stored, place=self.place,
        )  # fmt: skip

    def stands(self, fit: Fit) -> bool:
        return fit.passed and fit.solution.certificate is None

    def refute(self, fit: Fit) -> Floats | None:
        return fit.solution.certificate

    def explain(self, fit: Fit, proof: Floats, backend: Backend) -> InfeasibleError:
        return unexplained(fit, proof, f"For a full diagnosis, {_IN_PANDAS}.")

    def persist(self, fit: Fit) -> Fit:
        return fit


def _totals(weigher: Weigher, piece: Piece) -> Floats:
    """Σw, and then X′w."""
    weights = weigher.weights(piece)
    return np.append(weights.sum(), piece.problem.rows.matrix.totals(weights))
