"""Calibration as a step of a design, made of the parts of its groups."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from calopt.calibration.posing.groups import Group, failure_of
from calopt.calibration.solved_group import Part
from calopt.convex.arrays import Floats
from calopt.errors import CaloptError
from calopt.variance.influence import Influence, Term
from calopt.variance.steps import Step

T = TypeVar("T")

_LOOSE_HOUSEHOLDS = (
    "The rows of a household share a weight, but the standard errors take them as sampled apart. If "
    "households were sampled whole, give them as `clusters`."
)


def for_each(groups: Sequence[Group], work: Callable[[int], T]) -> list[T]:
    """Do the work for every group, and only then raise for all those that failed."""
    done, failed = [], []
    for k, group in enumerate(groups):
        try:
            done.append(work(k))
        except CaloptError as error:
            failed.append((group, error))
    if failed:
        raise failure_of(failed, len(groups))
    return done


class CalibrationStep(Step):
    """The weights that solve each group's problem."""

    def __init__(self, before: Step, groups: Sequence[Group]) -> None:
        self.groups = groups
        self.parts = for_each(groups, lambda k: Part.solved(groups[k]))
        self.notes = tuple(note for part in self.parts for note in part.notes)
        if self._cuts_households(before):
            self.notes += (_LOOSE_HOUSEHOLDS,)
        self._count = len(before.weights)
        self.writes_out = groups[0].rows is not None
        sources = [source for part in self.parts for source in part.problem.constraints.sources]
        self.replications = [each for source in sources for each in source.replications]
        self._others = dict.fromkeys(step for source in sources for step in source.steps)
        super().__init__(
            self._joined([part.fit.weights for part in self.parts]), [before, *self._others]
        )

    def _cuts_households(self, before: Step) -> bool:
        homes = [(part.problem.households, part.group.rows) for part in self.parts]
        if all(own is None for own, _ in homes):
            return False
        units = before.units()
        return any(
            own is not None and own.differing(units if rows is None else units[rows]).any()
            for own, rows in homes
        )

    def _joined(self, pieces: Sequence[Floats]) -> Floats:
        """The groups' rows put back in their places."""
        if self.groups[0].rows is None:
            return pieces[0]
        out = np.zeros((self._count, *pieces[0].shape[1:]))
        for group, piece in zip(self.groups, pieces, strict=True):
            out[group.rows] = piece
        return out

    def replay(self, inputs: Sequence[Floats]) -> Floats:
        others = dict(zip(self.inputs, inputs, strict=True)).__getitem__

        def replay_group(k: int) -> Floats:
            rows = self.groups[k].rows
            return self.parts[k].replay(inputs[0] if rows is None else inputs[0][rows], others)

        return self._joined(for_each(self.groups, replay_group))

    def falls_short(self, inputs: Sequence[Floats], result: Floats) -> bool:
        others = dict(zip(self.inputs, inputs, strict=True)).__getitem__
        for part in self.parts if self.groups[0].options.best_effort else ():
            rows = slice(None) if part.group.rows is None else part.group.rows
            if part.is_missed_in(part.problem.reweighted(inputs[0][rows], others), result[rows]):
                return True
        return False

    def pull_back(self, gradient: Influence) -> list[Influence]:
        pieces: list[Influence] = []
        terms: dict[Step, list[Term]] = {step: [] for step in self._others}
        for part in self.parts:
            own, others = part.pull_back(
                gradient if part.group.rows is None else gradient.take(part.group.rows)
            )
            pieces.append(own)
            for step, term in others:
                terms[step].append(term)
        if self.groups[0].rows is not None:
            pieces = [Influence(written=self._joined([piece.array() for piece in pieces]))]
        return [*pieces, *(Influence(own) for own in terms.values())]
