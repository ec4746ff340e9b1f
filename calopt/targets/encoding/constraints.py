"""The columns of the constraint matrix, with their names and targets."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from calopt.convex.arrays import Floats, Ints, Mask, PerRow, Table
from calopt.convex.matrix import Block, ConstraintMatrix
from calopt.errors import InputError
from calopt.targets.margin import Derived, Margin, Matrix
from calopt.targets.sources import Source
from calopt.wording import quote, some

# A positive total is measured against itself, down to this share of its value before weighting.
_SMALLEST_SIZE = 1e-6


@dataclass(frozen=True, eq=False)
class Constraints:
    """Margins, side by side.

    Attributes:
        margins: The targets, in the order of the columns.
        matrix: X.
        before: X′d, with d the input weights.
        absolute: |X|′d.
        sizes: What the error of each target is measured against.
        empty: The targets that must not be zero, though their column is.
    """

    margins: tuple[Margin, ...]
    matrix: ConstraintMatrix
    before: Floats
    absolute: Floats
    sizes: Floats
    empty: Mask

    @classmethod
    def of(
        cls, columns: Sequence[tuple[Margin, Block | Floats]], weights: Floats, growth: float
    ) -> Constraints:
        """Put the columns together. `growth` is the expected ratio of final to input weights."""
        margins, parts = zip(*columns, strict=True)
        matrix = ConstraintMatrix.of(parts)
        before = matrix.totals(weights)
        return cls.measured(
            margins, matrix, before, matrix.absolute_totals(weights, before), growth
        )

    @classmethod
    def measured(
        cls,
        margins: tuple[Margin, ...],
        matrix: ConstraintMatrix,
        before: Floats,
        absolute: Floats,
        growth: float,
    ) -> Constraints:
        """The same from X′d and |X|′d."""
        low, high, se = (_joined(margins, field) for field in ("low", "high", "se"))
        hard = se == 0
        if any(margin.importance is not None for margin in margins):
            hard = hard & np.isinf(_joined(margins, "importances"))
        empty = (absolute == 0) & ((low > 0) | (high < 0)) & hard
        sizes = sizes_of(before, absolute, growth, low, high, se == 0)
        return cls(margins, matrix, before, absolute, sizes, empty)

    def joined(self, field: str) -> Floats:
        """`low`, `high`, `se` or `importances` of every target."""
        return _joined(self.margins, field)

    def flags(self, by_margin: Sequence[bool]) -> Mask:
        """A value for each margin, repeated for its targets."""
        return np.repeat(by_margin, [len(margin.levels) for margin in self.margins])

    @property
    def counts_of_persons(self) -> Margin | None:
        """The first margin whose sum is their number, if one is."""
        found = (m for m in self.margins if m.amount is None and m.exact and not m.households)
        return next(found, None)

    @cached_property
    def labels(self) -> pd.DataFrame:
        """The `variable` and `level` of every target, and its `unit` if some count households."""
        return pd.DataFrame(self.label_columns)

    @property
    def label_columns(self) -> dict[str, object]:
        variables = [name for margin in self.margins for name in margin.owners]
        levels = [label for margin in self.margins for label in margin.labels]
        both = {"variable": variables, "level": levels}
        found: dict[str, object] = {
            name: pd.Index(np.fromiter(x, object), dtype=object, tupleize_cols=False)
            for name, x in both.items()
        }
        if any(homes := [margin.households for margin in self.margins]):
            found["unit"] = np.where(self.flags(homes), "household", "person")
        return found

    @cached_property
    def sources(self) -> dict[Source, Table]:
        """For each source of estimated targets: all targets × its totals."""
        found = dict.fromkeys(m.source for m in self.margins if m.source is not None)
        return {
            source: sparse.csr_array(
                sparse.vstack(
                    [
                        m.loadings
                        if m.source is source
                        else sparse.csr_array((len(m.levels), len(source.totals)))
                        for m in self.margins
                    ]
                )
            )
            for source in found
        }

    def describe(self, column: int) -> str:
        """A target's name in a message."""
        place = int(np.searchsorted(self._ends, column, "right"))
        margin, (variable, level) = self.margins[place], self._names[column]
        name = quote(variable) if level is None else f"{quote(variable)} = {quote(level)}"
        if isinstance(margin.amount, Matrix) and not isinstance(variable, str):
            name = f"column {name}"
        name = margin.amount.words if isinstance(margin.amount, Derived) else name
        return name + " of households" * margin.households

    @cached_property
    def _ends(self) -> Ints:
        return np.cumsum([len(margin.levels) for margin in self.margins])

    @cached_property
    def _names(self) -> list[tuple[Hashable, Hashable]]:
        return [pair for m in self.margins for pair in zip(m.owners, m.labels, strict=True)]

    def empty_levels(self, merging: bool = True) -> list[str]:
        """On each margin that has a target without sample rows: that, and what to do."""
        problems, start = [], 0
        for margin in self.margins if self.empty.any() else ():
            own = self.empty[start : start + len(margin.levels)]
            start += len(margin.levels)
            if own.any() and isinstance(margin.amount, Matrix):
                problems.append(
                    "The matrix has only zeros for "
                    f"{some([margin.owners[k] for k in np.flatnonzero(own).tolist()], 8)}. "
                    "No weights can meet such a target: check the column, give None as its total, or "
                    "relax the targets."
                )
            elif own.any():
                levels = some(
                    [label for label, out in zip(margin.labels, own, strict=True) if out], 8
                )
                rows = "no sample rows" if margin.amount is None else "only zeros in the sample"
                where = f" for {levels}" if margin.variables else ""
                advice = "check the column, or leave that target out"
                if margin.amount is None:
                    advice = "correct the spelling of the level"
                if merging and not own.all():
                    way = "pass merge=1" if margin.amount is None else "list it in `merge`"
                    advice += f", or {way} to merge it with a neighbour"
                problems.append(
                    f"{quote(margin.name)} has a target but {rows}{where}. No weights can meet such "
                    f"a target: {advice}."
                )
        return problems

    def refuse_empty(self, merging: bool = True) -> None:
        """Raise if a target has no sample rows. `merging` tells whether the caller has that option."""
        if problems := self.empty_levels(merging):
            raise InputError(" ".join(problems))


def sizes_of(
    before: Floats,
    absolute: Floats,
    growth: PerRow,
    low: Floats,
    high: Floats,
    firm: Mask | bool = True,
) -> Floats:
    """What the error of each target is measured against. A `Near` target is not `firm`."""
    aimed = np.abs(np.clip(growth * before, low, high))
    # A total that is zero, or whose terms can cancel, is measured against the sum of its terms.
    own = (np.abs(before) == absolute) & (aimed > 0) & firm
    sizes = np.maximum(aimed, growth * absolute * np.where(own, _SMALLEST_SIZE, 1))
    return np.where(sizes > 0, sizes, 1)


def _joined(margins: Sequence[Margin], field: str) -> Floats:
    return np.concatenate([getattr(margin, field) for margin in margins])
