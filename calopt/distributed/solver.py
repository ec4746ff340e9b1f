"""Solving over partitions, each posed as rows in memory are. Only small arrays leave the workers."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, TypeVar

import numpy as np
import pandas as pd

from calopt.calibration.posing.groups import Group
from calopt.calibration.posing.problem import Problem
from calopt.calibration.solving.fit import Fit
from calopt.calibration.solving.infeasible import unexplained
from calopt.calibration.solving.solver import Solver
from calopt.convex.arrays import Floats, PerRow, Table
from calopt.convex.feasibility.region import MARGIN, Region
from calopt.convex.matrix import Basis, Coded
from calopt.convex.program import (
    Program,
    evaluate,
    flexibility,
    on_rows,
    ratios_at,
    starting_ratios,
)
from calopt.convex.reductions import close_zero_targets, gap_of_targets, recentre
from calopt.convex.solvers.backend import Backend
from calopt.convex.solvers.dual import Dual, Point, starting_flexibility
from calopt.convex.solvers.newton import descend
from calopt.design.bounds import OPEN, Bounds
from calopt.distributed.partitions import add_each, design_weights, lazily, map_reduce
from calopt.errors import InfeasibleError
from calopt.extras import need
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
        excess = self._reduce(lambda rows: Region.of(rows).excess(direction), max)
        y = self._region.levelled(direction, excess)
        if not 0 < (norm := float(np.abs(y) @ self.program.sizes)) < np.inf:
            return None
        greatest = self._reduce(lambda rows: Region.of(rows).greatest(y / norm))
        return y if self._region.asked(y / norm) - greatest > MARGIN else None


def _add_quietly(first: Floats, second: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return first + second


def pose_partition(group: Group, frame: pd.DataFrame) -> Problem | None:
    """The problem of one partition of the group's rows; None if none of them has a weight."""
    assert group.start.description is not None
    if not (d := design_weights(group.start.description, frame)).any():
        return None
    problem = replace(group, start=replace(group.start, data=frame, weights=d)).pose()
    # Only a count is sure to have one sign in the other partitions too.
    amounts = problem.constraints.flags([m.amount is not None for m in problem.constraints.margins])
    upper = close_zero_targets(replace(problem.rows, softness=amounts.astype(float)))[0].upper
    return replace(problem, rows=replace(problem.rows, upper=upper), again=None)


def _recoded(problem: Problem, narrow: bool = False) -> Problem:
    """With its codes in the narrowest type, to store; or in the widest, to work on."""
    blocks = tuple(
        replace(b, codes=b.codes.astype(np.min_scalar_type(b.cells) if narrow else np.intp))
        if isinstance(b, Coded)
        else b
        for b in problem.rows.matrix.blocks
    )
    matrix = replace(problem.rows.matrix, blocks=blocks)
    rows = replace(problem.rows, matrix=matrix)
    constraints = replace(problem.constraints, matrix=matrix)
    return replace(problem, rows=rows, constraints=constraints)


class _Stored:
    """A partition's problem as it stays on its worker, with narrow codes."""

    def __init__(self, group: Group, frame: pd.DataFrame) -> None:
        posed = pose_partition(group, frame)
        self.problem = posed and _recoded(posed, narrow=True)

    def __sizeof__(self) -> int:
        """Dask reads this to decide what to keep in memory."""
        own = self.problem
        holders = (own, own.rows, *own.rows.matrix.blocks) if own else ()
        arrays = {
            id(x): x for each in holders for x in vars(each).values() if type(x) is np.ndarray
        }
        return sum(array.nbytes for array in arrays.values())

    def outline(self) -> Problem | None:
        """The problem with one row, which shows the shape of all and has all their weight."""
        if (own := self.problem) is None:
            return None
        first = int(np.argmax(own.weights > 0))
        own = replace(own, rows=on_rows(own.rows, slice(first, first + 1)), domain=OPEN)
        weights = own.weights.sum(keepdims=True)
        return _recoded(replace(own, weights=weights, bounds=Bounds(), asked=Bounds()))


def _together(first: Problem, second: Problem) -> Problem:
    """The outline of both."""
    ours, theirs = first.constraints, second.constraints
    sums = replace(ours, before=ours.before + theirs.before)
    sums = replace(sums, absolute=ours.absolute + theirs.absolute)
    notes = tuple(dict.fromkeys([*first.notes, *second.notes]))
    return replace(first, weights=first.weights + second.weights, constraints=sums, notes=notes)


@dataclass(frozen=True, eq=False)
class Weigher:
    """What a worker needs to give a partition its weights.

    Attributes:
        changes: To its program: the sizes of the targets over all rows, and any recentred offset.
    """

    group: Group
    changes: Mapping[str, Any]
    multipliers: Floats

    def program(self, problem: Problem) -> Program:
        return replace(problem.rows, **self.changes)

    def weights(self, problem: Problem) -> Floats:
        weights = self.program(problem).weights(self.multipliers)
        return problem.bounds.enforce(weights, problem.weights)

    def column(self, frame: pd.DataFrame) -> pd.Series[float]:
        problem = pose_partition(self.group, frame)
        weights = 0.0 if problem is None else self.weights(problem)
        return pd.Series(weights, frame.index, name="weight")

    def beside(self, name: str, frame: pd.DataFrame) -> pd.DataFrame:
        return frame.assign(**{name: self.column(frame).to_numpy()})


def _sum_over(
    stored: Sequence[Delayed],
    measure: Callable[[Problem], T],
    merge: Callable[[T, T], T] = operator.add,
) -> T:
    return map_reduce(lambda own: own.problem and measure(_recoded(own.problem)), stored, merge)


@dataclass(frozen=True, eq=False, kw_only=True)
class PartitionedFit(Fit):
    """A fit whose `weights` are empty: the workers have them."""

    weigher: Weigher
    stored: Sequence[Delayed]

    def add_up(self, measure: Callable[[Problem, Floats], Floats]) -> Floats:
        weigher = self.weigher
        return _sum_over(self.stored, lambda problem: measure(problem, weigher.weights(problem)))

    def gap(self, stiffness: float) -> float:
        """At the multipliers that the workers use: the outline's one row cannot recentre them."""
        gap = gap_of_targets(self.program, self.weigher.multipliers, self.totals)
        return abs(gap) / (stiffness or 1)


@dataclass(frozen=True, eq=False)
class PartitionedSolver(Solver):
    """Newton's method on the outline of a problem, without fallbacks or a search for proofs."""

    group: Group
    stored: Sequence[Delayed]
    otherwise: ClassVar[str] = f"to learn more, {_IN_PANDAS}"

    @classmethod
    def of(cls, frames: Sequence[Delayed], group: Group) -> PartitionedSolver:
        stored = need("dask", "A Dask DataFrame").persist(*lazily(partial(_Stored, group), frames))
        problem: Problem = map_reduce(_Stored.outline, stored, _together)
        own, rows, growth = problem.constraints, problem.rows, problem.growth or 1
        whole = Constraints.measured(own.margins, rows.matrix, own.before, own.absolute, growth)
        whole.refuse_empty(merging=False)
        base = problem.weights if group.options.method == "ds" else rows.base
        rows = replace(rows, base=base, sizes=whole.sizes)
        return cls(replace(problem, rows=rows, constraints=whole), group.options, group, stored)

    def attempt(self, program: Program, backend: Backend, start: Floats | None = None) -> Fit:
        changes: dict[str, PerRow] = {"sizes": program.sizes}
        centred, shift, settings = program, 0 * program.sizes, self.settings(backend, start)
        if self.options.method == "ds" and self.options.scale is None:  # one row tells of all
            centred, shift = recentre(program)
            changes["offset"] = centred.offset
        weigher = Weigher(self.group, changes, shift)

        def reduce(measure: Callable[[Program], T], merge: Callable[[T, T], T] = operator.add) -> T:
            return _sum_over(self.stored, lambda problem: measure(weigher.program(problem)), merge)

        found = descend(PartitionedDual(centred, settings.tol, reduce), settings)
        weigher = replace(weigher, multipliers=found.multipliers)
        sums: Floats = _sum_over(self.stored, partial(_totals, weigher))
        return PartitionedFit(
            self.problem, program, replace(found, multipliers=found.multipliers + shift), backend.name,
            settings.tol, found.weights, sums[1:], sums[0], weigher=weigher, stored=self.stored,
        )  # fmt: skip

    def stands(self, fit: Fit) -> bool:
        return fit.passed and fit.solution.certificate is None

    def refute(self, fit: Fit) -> Floats | None:
        return fit.solution.certificate

    def explain(self, fit: Fit, proof: Floats, backend: Backend) -> InfeasibleError:
        return unexplained(fit, proof, f"For a full diagnosis, {_IN_PANDAS}.")

    def persist(self, fit: Fit) -> Fit:
        return fit


def _totals(weigher: Weigher, problem: Problem) -> Floats:
    """Σw, and then X′w."""
    weights = weigher.weights(problem)
    return np.append(weights.sum(), problem.rows.matrix.totals(weights))
