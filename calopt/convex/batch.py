"""Many programs that are evaluated in one pass: those of groups, or those of replicates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calopt.convex.arrays import Floats, Ints, dense
from calopt.convex.program import Program, compiled_pass, evaluate, on_rows


@dataclass(frozen=True, eq=False)
class Batch:
    """Members that share the columns and the entropy of a program, each with exact targets of its own.

    Methods take the `members` to work on, and give a row for each of those.

    Attributes:
        program: Its rows are those of all members. Its base and targets are not used.
        spans: For each member: its first row, the end of its rows, and how much further on its values
            stand in `base` and in every other array of weights or ratios.
        base: a, member after member.
    """

    program: Program
    spans: Ints
    base: Floats

    @classmethod
    def of_groups(cls, program: Program, ends: Ints) -> Batch:
        """Each has a run of the rows, up to its end."""
        return cls(
            program, np.column_stack([np.append(0, ends[:-1]), ends, 0 * ends]), program.base
        )

    @classmethod
    def of_bases(cls, program: Program, bases: Sequence[Floats]) -> Batch:
        """Each has all the rows."""
        rows, count = len(program.base), len(bases)
        spans = np.array([(0, rows, k * rows) for k in range(count)])
        return cls(program, spans, np.concatenate(bases) if count > 1 else bases[0])

    def __len__(self) -> int:
        return len(self.spans)

    def places(self, member: int) -> slice:
        """Those of its values in an array for all."""
        first, end, shift = self.spans[member].tolist()
        return slice(first + shift, end + shift)

    @cached_property
    def _programs(self) -> list[Program]:
        pieces = (on_rows(self.program, slice(first, end)) for first, end, _ in self.spans)
        return [replace(own, base=self.base[self.places(k)]) for k, own in enumerate(pieces)]

    def evaluate(self, members: Ints, multipliers: Floats, ratios: Floats | None = None) -> Floats:
        """X′w at each one's multipliers; not finite if a weight is not. r goes to any `ratios`."""
        if compiled := compiled_pass(self.program):
            return compiled(multipliers, self.base, ratios, self.spans[members])
        totals = np.empty_like(multipliers)
        for k, member in enumerate(members):
            own, totals[k] = evaluate(self._programs[member], multipliers[k])
            if ratios is not None:
                ratios[self.places(member)] = own
        return totals

    def totals(self, members: Ints, w: Floats) -> Floats:
        """X′w."""
        if compiled := self.program.matrix.compiled:
            return compiled.totals(w, self.spans[members])
        return np.array([self._programs[k].matrix.totals(w[self.places(k)]) for k in members])

    def grams(self, members: Ints, h: Floats) -> Floats:
        """X′ diag(h) X."""
        if compiled := self.program.matrix.compiled_gram:
            return compiled.grams(h, self.spans[members])
        return np.array([dense(self._programs[k].matrix.gram(h[self.places(k)])) for k in members])
