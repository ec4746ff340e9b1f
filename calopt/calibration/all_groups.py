"""The groups of a calibration together: solving all of them, and one error for those that fail."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar, overload

import pandas as pd

from calopt.calibration.posing.groups import Group
from calopt.calibration.solved_group import SolvedGroup
from calopt.calibration.solving.in_batches import solve_in_batches
from calopt.convex.arrays import Floats
from calopt.errors import (
    CaloptError,
    ConvergenceError,
    InfeasibleError,
    InputError,
    advice_of,
    common_ways,
    ways_out,
)
from calopt.progress import tracked

T = TypeVar("T")


class SolvedGroups(Sequence[SolvedGroup]):
    """Every group's calibration. That of a member of a batch is made when it is first asked for.

    Attributes:
        alone: Those that were solved on their own. No other has households or estimated targets.
    """

    def __init__(self, groups: Sequence[Group]) -> None:
        self._groups, self._members = groups, solve_in_batches(groups)
        self._made = in_every_group(
            groups, lambda k: None if k in self._members else SolvedGroup.of(groups[k]), "Groups"
        )
        self.alone = [each for each in self._made if each is not None]

    def __len__(self) -> int:
        return len(self._groups)

    @overload
    def __getitem__(self, k: int) -> SolvedGroup: ...
    @overload
    def __getitem__(self, k: slice) -> list[SolvedGroup]: ...
    def __getitem__(self, k: int | slice) -> SolvedGroup | list[SolvedGroup]:
        if isinstance(k, slice):
            return [self[j] for j in range(len(self))[k]]
        if (found := self._made[k]) is None:
            group, member = self._groups[k], self._members[k % len(self)]
            found = self._made[k] = SolvedGroup(group, member.fit(group))
        return found

    def weights(self) -> list[Floats]:
        members = self._members
        return [(members[k] if k in members else self[k].fit).weights for k in range(len(self))]

    def notes(self) -> Iterator[str]:
        for k, group in enumerate(self._groups):
            yield from (
                group.with_notes(self._members[k].notes) if k in self._members else self[k].notes
            )


def in_every_group(groups: Sequence[Group], work: Callable[[int], T], shown: str = "") -> list[T]:
    """Do the work for every group, and only then raise for all those that failed."""
    done, failed = [], []
    for k, group in enumerate(tracked(groups, shown) if shown and groups[1:] else groups):
        try:
            done.append(work(k))
        except CaloptError as error:
            failed.append((group, error))
    if failed:
        raise _failure_of(failed, len(groups))
    return done


def _failure_of(failed: Sequence[tuple[Group, CaloptError]], count: int) -> CaloptError:
    """One error for all the groups that failed, of the kind that should be put right first."""
    if not failed[0][0].labels:
        return failed[0][1]
    names = "; ".join(group.name for group, _ in failed)
    advice = [advice_of(error) for _, error in failed]
    details = [f"{group.name}: {advice_of(error).cause}" for group, error in failed[:10]]
    message = "\n\n".join(
        [f"Calibration failed in {len(failed)} of {count} groups: {names}.", *details]
    ) + ways_out(common_ways([each.ways for each in advice]))

    def table(field: str) -> pd.DataFrame | None:
        found = [(group, getattr(error, field, None)) for group, error in failed]
        frames = [group.labelled(frame) for group, frame in found if frame is not None]
        return pd.concat(frames, ignore_index=True) if frames else None

    if any(isinstance(error, InputError) for _, error in failed):
        return InputError(message)
    if any(isinstance(error, InfeasibleError) for _, error in failed):
        return InfeasibleError(message, table("conflict"), table("misses"), table("least_change"))
    return ConvergenceError(message, table("misses"))
