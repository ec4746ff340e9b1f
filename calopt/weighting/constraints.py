"""Targets laid against a sample: labels become codes here, and nothing later looks at them."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, Ints, Mask
from calopt.convex.blocks import Block, Coded
from calopt.convex.matrix import ConstraintMatrix
from calopt.design import columns
from calopt.design.columns import Categories
from calopt.errors import InputError
from calopt.weighting.labels import match
from calopt.weighting.margin import Margin
from calopt.wording import quote, some, suggest

# A positive total is measured against itself, down to this share of its value before weighting.
_SMALLEST_SIZE = 1e-6


@dataclass(frozen=True, eq=False)
class Constraints:
    """The columns of the constraint matrix, with their names and targets.

    Attributes:
        margins: The targets, in the order of the columns.
        matrix: X.
        before: X′d, with d the input weights.
        sizes: What the error of each target is measured against.
    """

    margins: tuple[Margin, ...]
    matrix: ConstraintMatrix
    before: Floats
    sizes: Floats

    @classmethod
    def of(
        cls, columns: Sequence[tuple[Margin, Block | Floats]], weights: Floats, growth: float
    ) -> Constraints:
        """Put the columns together. `growth` is the expected ratio of final to input weights."""
        margins, parts = zip(*columns, strict=True)
        matrix = ConstraintMatrix.of(parts)
        before = matrix.totals(weights)
        absolute = matrix.absolute_totals(weights, before)
        low, high, se = (_joined(margins, field) for field in ("low", "high", "se"))
        _refuse_empty(margins, (absolute == 0) & ((low > 0) | (high < 0)) & (se == 0))
        aimed = np.abs(np.clip(growth * before, low, high))
        # A total that is zero, or whose terms can cancel, is measured against the sum of its terms.
        own = (np.abs(before) == absolute) & (aimed > 0)
        sizes = np.maximum(aimed, growth * absolute * np.where(own, _SMALLEST_SIZE, 1))
        return cls(margins, matrix, before, np.where(sizes > 0, sizes, 1))

    def joined(self, field: str) -> Floats:
        """`low`, `high` or `se` of every target."""
        return _joined(self.margins, field)

    @cached_property
    def labels(self) -> pd.DataFrame:
        """The `variable` and `level` of every target."""
        variables = [margin.name for margin in self.margins for _ in margin.levels]
        levels = [label for margin in self.margins for label in margin.labels]
        both = {"variable": variables, "level": levels}
        return pd.DataFrame({name: pd.Series(x, dtype=object) for name, x in both.items()})

    def describe(self, column: int) -> str:
        """A target's name in a message."""
        variable, level = self.labels.iloc[column]
        return quote(variable) if level is None else f"{quote(variable)} = {quote(level)}"


def _joined(margins: Sequence[Margin], field: str) -> Floats:
    return np.concatenate([getattr(margin, field) for margin in margins])


def _refuse_empty(margins: Sequence[Margin], empty: Mask) -> None:
    if not empty.any():
        return
    problems, start = [], 0
    for margin in margins:
        own = empty[start : start + len(margin.levels)]
        start += len(margin.levels)
        if own.any():
            levels = some([label for label, out in zip(margin.labels, own, strict=True) if out], 8)
            rows = "no sample rows" if margin.amount is None else "only zeros in the sample"
            where = f" for {levels}" if margin.variables else ""
            problems.append(f"{quote(margin.name)} has a target but {rows}{where}.")
    raise InputError(
        " ".join(problems) + " No weights can meet such a target: merge the level with another "
        "in both the sample and the targets, or correct its spelling."
    )


def column_of(data: pd.DataFrame, margin: Margin, live: Mask | None) -> Block | Floats:
    """The margin's columns of the constraint matrix. Rows that are not live may hold anything."""
    values = None
    if margin.amount is not None:
        subject = f"Column {quote(margin.amount)}"
        column = columns.find(data, margin.amount, "a target")
        advice = "For a categorical column, give a mapping from level to count."
        values = columns.require_finite(
            data, columns.to_floats(column, subject, advice), subject, live
        )
        if not margin.variables:
            return values
    if not margin.variables:
        return Coded(np.zeros(len(data), dtype=np.int8), 1)
    return Coded(_cells(data, margin, live), len(margin.levels), values)


def _cells(data: pd.DataFrame, margin: Margin, live: Mask | None) -> Ints:
    """The cell of each row. Only the cells that have a target are ever numbered."""
    if len(margin.variables) == 1:
        return _codes(data, margin.variables[0], [level[0] for level in margin.levels], live)
    rows: Ints = np.zeros(len(data), dtype=np.intp)
    cells: Ints = np.zeros(len(margin.levels), dtype=np.intp)
    for k, name in enumerate(margin.variables):
        known: dict[Hashable, int] = {}
        own = np.array([known.setdefault(level[k], len(known)) for level in margin.levels])
        cells, used = pd.factorize(cells * len(known) + own)
        codes = rows * len(known) + _codes(data, name, list(known), live)
        rows = np.where(rows < 0, -1, pd.Index(used).get_indexer(pd.Index(codes)))
    lost = rows < 0 if live is None else (rows < 0) & live
    if lost.any():
        combinations = columns.Groups.of(data, margin.variables, "a target", lost).keys()
        raise _no_target(margin.name, combinations, margin.labels, data, lost)
    return np.maximum(rows, 0)


def _codes(data: pd.DataFrame, name: Hashable, known: list[Hashable], live: Mask | None) -> Ints:
    """The position of each row's level among the known ones."""
    found = Categories.of(columns.find(data, name, "a target"))
    narrow = found.labels.dtype == np.float32  # as a double, its 0.1 would be 0.10000000149
    positions = match(name, found.labels.to_numpy() if narrow else found.labels.tolist(), known)
    complete = found.codes.min() >= 0
    if complete and (positions == np.arange(len(positions))).all():
        return found.codes
    codes = np.append(positions, -1).take(found.codes)
    lost = codes < 0 if live is None else (codes < 0) & live
    if lost.any():
        columns.require(
            data,
            ~(lost & (found.codes < 0)),
            f"Column {quote(name)} is missing",
            "Impute the values, or give those rows a level that has a target.",
        )
        raise _no_target(
            name, found.labels[np.unique(found.codes[lost])].tolist(), known, data, lost
        )
    return np.asarray(np.maximum(codes, 0))


def _no_target(
    name: Hashable, levels: list[Hashable], known: list[Hashable], data: pd.DataFrame, lost: Mask
) -> InputError:
    return InputError(
        f"{quote(name)} has no target for {some(levels, 8)}, found in {columns.rows(data, lost)}."
        f"{suggest(levels[0], known[:1000])} The targets have {some(known, 8)}. "
        "Add a target (0 if the population has none), or recode those rows."
    )
