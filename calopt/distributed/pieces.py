"""The rows that one group has in one partition, posed as rows in memory are."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from calopt.calibration.posing.groups import Group
from calopt.calibration.posing.households import (
    LOOSE_HOUSEHOLDS,
    Households,
    with_equal_weights,
)
from calopt.calibration.posing.problem import Problem
from calopt.convex.arrays import Floats, Ints
from calopt.convex.matrix import Coded, ConstraintMatrix
from calopt.convex.program import Program, on_rows
from calopt.convex.reductions import close_zero_targets
from calopt.design.bounds import OPEN, Bounds
from calopt.design.description import Description
from calopt.distributed.households import by_household
from calopt.distributed.partitions import design_weights, named_by, narrowed, no_rows, plain_draw
from calopt.errors import CaloptError
from calopt.extras import need
from calopt.tables import Groups, Lazy, columns
from calopt.variance import Step

if TYPE_CHECKING:
    from dask.delayed import Delayed


@dataclass(frozen=True, eq=False)
class Piece:
    """Its problem, and the program that the solver sees."""

    problem: Problem
    program: Program

    @classmethod
    def of(cls, problem: Problem) -> Piece:
        rows, constraints = problem.rows, problem.constraints
        rows = replace(rows, matrix=_narrow(rows.matrix))
        constraints = replace(constraints, matrix=rows.matrix)
        problem = replace(problem, rows=rows, constraints=constraints, again=None)
        # Only a count is sure to have one sign in the other partitions too.
        program, amounts = problem.program, [m.amount is not None for m in constraints.margins]
        counts = replace(program, softness=program.softness + constraints.flags(amounts))
        return cls(problem, replace(program, upper=close_zero_targets(counts)[0].upper))

    def outline(self) -> Problem:
        """The problem with one row, which shows the shape of all and has all their weight."""
        own = self.problem
        first = int(np.argmax(own.weights > 0))
        row = replace(on_rows(own.rows, np.array([first])), base=own.rows.base.sum(keepdims=True))
        return replace(
            own, rows=row, constraints=replace(own.constraints, matrix=row.matrix), domain=OPEN,
            weights=own.weights.sum(keepdims=True), bounds=Bounds(), asked=Bounds(), households=None,
            followers=tuple(replace(each, unit=1.0) for each in own.followers),
        )  # fmt: skip


def _narrow(matrix: ConstraintMatrix) -> ConstraintMatrix:
    blocks = (
        replace(x, codes=x.codes.astype(np.int16, copy=False))
        if isinstance(x, Coded) and x.cells < 1 << 15
        else x
        for x in matrix.blocks
    )
    return replace(matrix, blocks=tuple(blocks))


@dataclass(frozen=True, eq=False)
class Layout:
    """How any partition is cut into groups and posed.

    Attributes:
        groups: Those of the whole sample, on its outline.
        by: The columns that tell them apart.
        read: All the columns that posing reads.
    """

    description: Description
    groups: Sequence[Group]
    by: Sequence[Hashable]
    read: Sequence[Hashable]

    @property
    def households(self) -> list[Hashable]:
        return columns.as_list(self.groups[0].options.same_within)

    def parts(self, data: Lazy, more: Sequence[Hashable] = ()) -> list[Delayed]:
        """Partitions with those columns and some more, which can be posed."""
        rows = narrowed(data, [*self.read, *more])
        parts = list(rows.to_delayed())
        return by_household(parts, no_rows(rows), self.households) if self.households else parts

    @cached_property
    def _positions(self) -> dict[tuple[Hashable, ...], int]:
        return {tuple(group.labels.values()): k for k, group in enumerate(self.groups)}

    def split(self, frame: pd.DataFrame) -> Iterator[tuple[int, Ints | None, Floats]]:
        """Each group that has weight here, with its rows (None for all) and their design weights."""
        if not (d := design_weights(self.description, frame)).any():
            return
        if not self.by:
            yield 0, None, d
            return
        groups = Groups.of(frame, self.by, "by", None if d.all() else d != 0)
        if self.households:
            Households.of(frame, self.households, d).refuse_split_by(groups.codes)
        keys = groups.labels.itertuples(index=False, name=None)
        for key, rows in zip(keys, groups.members(), strict=True):
            yield self._positions[key], rows, d[rows]

    def pose(self, k: int, frame: pd.DataFrame, rows: Ints | None, d: Floats) -> tuple[Step, Piece]:
        """One of those, after the step that gives the weights which it starts from."""
        group, data = self.groups[k], frame if rows is None else frame.iloc[rows]
        before: Step = plain_draw(data, d)
        if self.households:
            before = with_equal_weights(
                data, before, self.households, group.options.unequal_weights
            )
        start = replace(group.start, sample=data, rows=None, weights=before.weights)
        problem = replace(group, start=start).pose()
        notes = [*before.notes, *problem.notes]
        if problem.households is not None:
            units: Ints = np.arange(len(data))
            if clusters := named_by(self.description, "clusters"):
                names = [*named_by(self.description, "strata"), *clusters]
                units = Groups.of(data, names, "strata or clusters").codes
            notes += [LOOSE_HOUSEHOLDS] * bool(problem.households.differing(units).any())
        return before, Piece.of(replace(problem, notes=tuple(notes)))


class Stored:
    """The pieces of a partition as they stay on its worker, and the errors of those that have none."""

    def __init__(self, layout: Layout, frame: pd.DataFrame) -> None:
        self.pieces, self.errors = dict[int, Piece](), dict[int, CaloptError]()
        for k, rows, d in layout.split(frame):
            try:
                self.pieces[k] = layout.pose(k, frame, rows, d)[1]
            except CaloptError as error:
                self.errors[k] = error.with_traceback(None)

    def __sizeof__(self) -> int:
        """Dask reads this to decide what to keep in memory."""
        holders: list[object] = []
        for piece in self.pieces.values():
            own, homes = piece.problem, piece.problem.households
            holders += [own, own.rows, piece.program, *([homes, homes.groups] if homes else [])]
            holders += [*own.rows.matrix.blocks, *piece.program.matrix.blocks]
        arrays = {id(x): x for each in holders for x in vars(each).values()}
        return sum(
            map(need("dask.sizeof", "A Dask DataFrame").sizeof, filter(_is_table, arrays.values()))
        )


def _is_table(value: object) -> bool:
    return hasattr(value, "dtype") and hasattr(value, "shape")


@dataclass(frozen=True, eq=False)
class Weigher:
    """What a worker needs to give a group's piece its weights.

    Attributes:
        changes: To its program: the sizes of the targets over all rows, and any recentred offset.
    """

    changes: Mapping[str, Any]
    multipliers: Floats

    def program(self, piece: Piece) -> Program:
        return replace(piece.program, **self.changes)

    def weights(self, piece: Piece) -> Floats:
        problem, weights = piece.problem, self.program(piece).weights(self.multipliers)
        return problem.bounds.enforce(problem.spread(weights), problem.weights)


def weights_of(layout: Layout, weighers: Sequence[Weigher], frame: pd.DataFrame) -> Floats:
    """The final weights of a partition that can be posed."""
    weights = np.zeros(len(frame))
    for k, rows, d in layout.split(frame):
        piece = layout.pose(k, frame, rows, d)[1]
        weights[slice(None) if rows is None else rows] = weighers[k].weights(piece)
    return weights
