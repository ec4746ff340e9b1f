"""One weight for all the rows of a household."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from calopt.convex.arrays import Floats, Ints, Mask, PerRow, divide, for_rows, marked, sum_by
from calopt.convex.entropy import entropy_of_rows
from calopt.convex.matrix import Block, Coded, ConstraintMatrix, Stored
from calopt.convex.program import Program
from calopt.design.bounds import Bounds
from calopt.errors import InputError
from calopt.tables import Groups, Names, columns
from calopt.targets.margin import Margin
from calopt.variance import Influence, Step
from calopt.wording import quote, some

LOOSE_HOUSEHOLDS = (
    "The rows of a household share a weight, but the standard errors take them as sampled apart. If "
    "households were sampled whole, give them as `clusters`."
)


@dataclass(frozen=True, eq=False)
class Households:
    """The household of each row. Rows of weight zero belong to none, and have code 0.

    Attributes:
        members: 1 for a row that belongs to a household, and otherwise 0.
        sizes: The number of members of each household.
        example: The position of one member of each.
    """

    groups: Groups
    members: Floats
    sizes: Floats
    example: Ints

    @classmethod
    def of(cls, data: pd.DataFrame, names: Names, weights: Floats) -> Households:
        live = weights != 0
        groups = Groups.of(data, names, "same_within", None if live.all() else live)
        rows = np.flatnonzero(live)
        example = rows[columns.any_row(groups.codes[rows], len(groups))]
        members = live.astype(float)
        return cls(groups, members, sum_by(groups.codes, members, len(groups)), example)

    @property
    def share(self) -> Floats:
        """Each row's share of its household."""
        return self.members / self.sizes[self.groups.codes]

    def sum(self, values: PerRow) -> Floats:
        """The sum over the members of each household."""
        return sum_by(self.groups.codes, np.where(self.members > 0, values, 0), len(self.sizes))

    def average(self, values: Floats) -> Floats:
        """Each member's value replaced by the mean of the household."""
        return (self.sum(values) / self.sizes)[self.groups.codes] * self.members

    def means(self, influence: Influence) -> Influence:
        """A row for each household, with the mean of its members'."""
        return influence.scaled(self.share).sum_by(self.groups.codes, len(self.sizes))

    def differing(self, values: Floats | Ints, rtol: float = 0) -> Mask:
        """The members whose value is not that of their household's example."""
        other = values[self.example][self.groups.codes]
        return np.asarray((np.abs(values - other) > rtol * np.abs(other)) & (self.members > 0))

    def refuse_split_by(self, groups: Ints) -> None:
        """Raise unless each household lies in one of the groups that its rows have."""
        if (split_up := self.differing(groups)).any():
            raise InputError(
                f"The rows of {self.name(split_up)} lie in several groups of `by`, and cannot share "
                "a weight. Use one calibration, with the groups in its cross-tables."
            )

    def name(self, rows: Mask) -> str:
        """The households of some rows, for a message."""
        keys = self.groups.keys()
        names = " and ".join(map(quote, self.groups.labels))
        return f"{names} = {some([keys[k] for k in np.unique(self.groups.codes[rows])])}"

    def once_each(self, margin: Margin, part: Block | Floats) -> Block | Floats:
        """Columns that count a household once, however many members it has."""
        if isinstance(part, Stored):
            return self._once_each_column(margin, part)
        held = [part.codes, part.values] if isinstance(part, Coded) else [part]
        for values in held:
            if isinstance(values, np.ndarray) and (differs := self.differing(values)).any():
                raise self._differs(margin.name, differs)
        if isinstance(part, Coded):
            return replace(part, values=part.times(self.share))
        return part * self.share

    def _once_each_column(self, margin: Margin, part: Stored) -> Stored:
        table = part.to_sparse()
        gaps = sparse.coo_array(table - table[self.example[self.groups.codes]])
        if (odd := (gaps.data != 0) & (self.members[gaps.row] > 0)).any():
            rows = marked(gaps.row[gaps.col == gaps.col[odd][0]], len(self.members))
            raise self._differs(margin.owners[gaps.col[odd][0]], rows & (self.members > 0))
        return Stored(part.times(self.share))

    def _differs(self, name: Hashable, rows: Mask) -> InputError:
        return InputError(
            f"{quote(name)} is a household target, but its value differs within {self.name(rows)}. "
            "Repeat the household's value in each of its rows."
        )

    def tightest(self, bounds: Bounds) -> Bounds:
        """Bounds that are the same for all members: the tightest that any of them has."""

        def least(side: PerRow) -> PerRow:
            if not isinstance(side, np.ndarray):
                return side
            found = np.full(len(self.sizes), np.inf)
            np.minimum.at(found, self.groups.codes, np.where(self.members > 0, side, np.inf))
            return found[self.groups.codes]

        return bounds.each(lambda sides: (-least(-sides[0]), least(sides[1])))

    def merge(self, program: Program) -> Program:
        """A row for each household, with the mean x of its members and the sum of their distances."""
        base = self.sum(program.base)
        shares = np.where(base[self.groups.codes] > 0, self.part_of(program.base), self.share)
        rows = ConstraintMatrix.of([Coded(self.groups.codes, len(base))])
        means = rows.cross(program.matrix, shares)
        matrix = replace(ConstraintMatrix.of([Stored(means)]), margins=program.matrix.margins)
        scale = self.sum(shares * program.scale) if np.ndim(program.scale) else program.scale
        return replace(
            program,
            entropy=entropy_of_rows(program.entropy, self.example),
            matrix=matrix,
            base=base,
            scale=scale,
            offset=for_rows(program.offset, self.example),
            lower=for_rows(program.lower, self.example),
            upper=for_rows(program.upper, self.example),
        )

    def part_of(self, base: Floats) -> Floats:
        """Each row's share of its household's base."""
        return divide(base, self.sum(base)[self.groups.codes])


class Averaging(Step):
    """Every member starts from the mean weight of the household."""

    title = "Equal weights in households"
    notes = ("Each household started from the mean weight of its members.",)

    def __init__(self, before: Step, households: Households) -> None:
        self._households = households
        super().__init__(households.average(before.weights), [before])

    def replay(self, inputs: Sequence[Floats]) -> Floats:
        return self._households.average(inputs[0])

    def pull_back(self, gradient: Influence) -> list[Influence]:
        homes = self._households
        return [homes.means(gradient).take(homes.groups.codes).scaled(homes.members)]


def with_equal_weights(data: pd.DataFrame, before: Step, names: Names, rule: str) -> Step:
    """A step whose weights are equal within each household."""
    households = Households.of(data, names, before.weights)
    if not households.differing(before.weights).any():
        return before
    if rule == "raise" and (differs := households.differing(before.weights, 1e-9)).any():
        raise InputError(
            f"The input weights differ within {households.name(differs)}, so `same_within` has no "
            'one weight to start from. Pass unequal_weights="mean" to start from their mean.'
        )
    return Averaging(before, households)
