"""Solving over partitions, each posed as rows in memory are. Only small arrays leave the workers."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from calopt.calibration.posing.bounds import OPEN, Bounds
from calopt.calibration.posing.groups import Group
from calopt.calibration.posing.problem import Problem
from calopt.calibration.solving.fit import Fit
from calopt.calibration.solving.infeasible import unexplained
from calopt.calibration.solving.solver import Solver
from calopt.convex.arrays import Floats, PerRow
from calopt.convex.matrix.blocks import Coded
from calopt.convex.program import Program, on_rows
from calopt.convex.reductions import close_zero_targets, recentre
from calopt.convex.solvers.backend import Backend
from calopt.convex.solvers.newton import descend
from calopt.distributed.dual import PartitionedDual
from calopt.distributed.partitions import design_weights, lazily, map_reduce
from calopt.errors import InfeasibleError
from calopt.extras import need
from calopt.targets.constraints import Constraints

if TYPE_CHECKING:
    from dask.delayed import Delayed

T = TypeVar("T")

_IN_PANDAS = "calibrate a part of the data in pandas to the same shares"


def _pose(group: Group, frame: pd.DataFrame) -> Problem | None:
    """The problem of one partition of the group's rows; None if none of them has a weight."""
    assert group.start.description is not None
    if not (d := design_weights(group.start.description, frame)).any():
        return None
    problem = replace(group, start=replace(group.start, data=frame, weights=d)).pose()
    # Only a count is sure to have one sign in the other partitions too.
    amounts = problem.constraints.flags([m.amount is not None for m in problem.constraints.margins])
    upper = close_zero_targets(replace(problem.rows, softness=amounts.astype(float)))[0].upper
    return replace(problem, rows=replace(problem.rows, upper=upper), again=None)


def _with_rows(problem: Problem, rows: Program) -> Problem:
    return replace(problem, rows=rows, constraints=replace(problem.constraints, matrix=rows.matrix))


def _recoded(problem: Problem, kind: Callable[[int], DTypeLike]) -> Problem:
    blocks = tuple(
        replace(b, codes=b.codes.astype(kind(b.cells))) if isinstance(b, Coded) else b
        for b in problem.rows.matrix.blocks
    )
    matrix = replace(problem.rows.matrix, blocks=blocks)
    return _with_rows(problem, replace(problem.rows, matrix=matrix))


class _Stored:
    """A partition's problem as it stays on its worker, with narrow codes."""

    def __init__(self, group: Group, frame: pd.DataFrame) -> None:
        posed = _pose(group, frame)
        self.problem = posed and _recoded(posed, np.min_scalar_type)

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
        own = _with_rows(own, on_rows(own.rows, slice(first, first + 1)))
        own = replace(own, weights=own.weights.sum(keepdims=True), domain=OPEN)
        return _recoded(replace(own, bounds=Bounds(), asked=Bounds()), _wide)


def _wide(cells: int) -> DTypeLike:
    return np.intp


def _together(first: Problem, second: Problem) -> Problem:
    """The outline of both."""
    ours, theirs = first.constraints, second.constraints
    sums = replace(
        ours, before=ours.before + theirs.before, absolute=ours.absolute + theirs.absolute
    )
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

    def on_program(self, measure: Callable[[Program], T], stored: _Stored) -> T | None:
        if stored.problem is None:
            return None
        return measure(replace(_recoded(stored.problem, _wide).rows, **self.changes))

    def on_stored(self, measure: Callable[[Problem, Floats], T], stored: _Stored) -> T | None:
        if stored.problem is None:
            return None
        return measure(*self._solved(_recoded(stored.problem, _wide)))

    def solved(self, frame: pd.DataFrame) -> tuple[Problem, Floats] | None:
        """The problem of these rows, posed again, and their weights."""
        problem = _pose(self.group, frame)
        return None if problem is None else self._solved(problem)

    def weights(self, frame: pd.DataFrame) -> pd.Series[float]:
        found = self.solved(frame)
        return pd.Series(0.0 if found is None else found[1], index=frame.index, name="weight")

    def _solved(self, problem: Problem) -> tuple[Problem, Floats]:
        weights = replace(problem.rows, **self.changes).weights(self.multipliers)
        return problem, problem.bounds.enforce(weights, problem.weights)


@dataclass(frozen=True, eq=False, kw_only=True)
class PartitionedFit(Fit):
    """A fit whose `weights` are empty: the workers have them."""

    weigher: Weigher
    stored: Sequence[Delayed]

    def add_up(self, measure: Callable[[Problem, Floats], Floats]) -> Floats:
        return map_reduce(partial(self.weigher.on_stored, measure), self.stored)


@dataclass(frozen=True, eq=False)
class PartitionedSolver(Solver):
    """Newton's method alone, on the outline of a problem. It seeks no proof that it does not meet."""

    group: Group
    stored: Sequence[Delayed]
    otherwise: ClassVar[str] = f"to learn more, {_IN_PANDAS}"

    @classmethod
    def of(cls, frames: Sequence[Delayed], group: Group) -> PartitionedSolver:
        stored = need("dask", "A Dask DataFrame").persist(*lazily(partial(_Stored, group), frames))
        problem: Problem = map_reduce(_Stored.outline, stored, _together)
        sums, rows = problem.constraints, problem.rows
        growth = problem.growth or 1
        constraints = Constraints.measured(
            sums.margins, rows.matrix, sums.before, sums.absolute, growth
        )
        constraints.refuse_empty(merging=False)
        base = problem.weights if group.options.method == "ds" else rows.base
        rows = replace(rows, base=base, sizes=constraints.sizes)
        return cls(
            replace(problem, rows=rows, constraints=constraints), group.options, group, stored
        )

    def attempt(self, program: Program, backend: Backend, start: Floats | None = None) -> Fit:
        changes: dict[str, PerRow] = {"sizes": program.sizes}
        centred, shift, settings = program, 0 * program.sizes, self.settings(backend, start)
        if self.options.method == "ds" and self.options.scale is None:  # one row tells of all
            centred, shift = recentre(program)
            changes["offset"] = centred.offset
        weigher = Weigher(self.group, changes, shift)

        def reduce(measure: Callable[[Program], T], merge: Callable[[T, T], T] = operator.add) -> T:
            return map_reduce(partial(weigher.on_program, measure), self.stored, merge)

        found = descend(PartitionedDual(centred, settings.tol, reduce), settings)
        weigher = replace(weigher, multipliers=found.multipliers)
        sums: Floats = map_reduce(partial(weigher.on_stored, _totals), self.stored)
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


def _totals(problem: Problem, weights: Floats) -> Floats:
    """Σw, and then X′w."""
    return np.append(weights.sum(), problem.rows.matrix.totals(weights))
