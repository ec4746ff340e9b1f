"""One set of targets, such as the counts of a variable's levels, in a checked and uniform shape."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, Ints, Mask, PerRow, Table, diagonal_table
from calopt.errors import InputError
from calopt.guesses import warn
from calopt.tables.cells import absent_labels, cells_of, sums_among
from calopt.tables.columns import headed, on_other_names, same_name, spelling
from calopt.tables.sums import ROUNDING, absent_sums, names_a_sum
from calopt.targets.sources import Source
from calopt.wording import check_number, number, quote, some

POPULATION = "(population)"


@dataclass(frozen=True)
class Between:
    """A target that may lie anywhere from `low` to `high`. None leaves a side open."""

    low: float | None
    high: float | None

    def __post_init__(self) -> None:
        low, high = self._ends
        if not (low <= high and low < math.inf and high > -math.inf):
            raise InputError(f"{self} holds no number. Give the lower end first.")

    @property
    def _ends(self) -> tuple[float, float]:
        if not all(end is None or isinstance(end, Real) for end in (self.low, self.high)):
            raise InputError(f"The ends of {self} must be numbers or None.")
        return (
            -math.inf if self.low is None else float(self.low),
            math.inf if self.high is None else float(self.high),
        )


@dataclass(frozen=True)
class Near:
    """A target that pulls the total towards `value`, the harder the smaller `se` is."""

    value: float
    se: float

    def __post_init__(self) -> None:
        check_number("The value of Near", self.value, -math.inf)
        check_number("The se of Near", self.se, closed=True)


@dataclass(frozen=True, eq=False)
class Margin:
    """Targets for the total of one amount in each cell of a table.

    Attributes:
        variables: The categorical columns of the table; none for a single total.
        amount: The numeric column that is summed, or None to count rows.
        levels: For each cell, its level of each variable.
        low: The least total of each cell.
        high: The greatest; equal to `low` unless the target is an interval.
        se: The standard error of a `Near` target, and zero for others.
        shares: Whether the numbers are still to be multiplied by the population size.
        households: Whether a household counts once, in place of each of its rows.
        source: The estimated totals that the targets depend on, if they are not known figures.
        loadings: Cells × those totals: how each target moves with them.
        notes: What was assumed in reading them.
        names: Those that their table had on its axes.
        other_names: None unless the targets are from a sheet, and not yet fitted to a sample. Then
            what else the variable may be called.
    """

    variables: tuple[Hashable, ...]
    amount: Hashable | None
    levels: tuple[tuple[Hashable, ...], ...]
    low: Floats
    high: Floats
    se: Floats
    shares: bool = False
    households: bool = False
    source: Source | None = None
    loadings: Table | None = None
    notes: tuple[str, ...] = ()
    names: frozenset[Hashable] = frozenset()
    other_names: tuple[str, ...] | None = None

    @classmethod
    def read(
        cls,
        variables: tuple[Hashable, ...],
        amount: Hashable | None,
        given: object,
        shares: bool = False,
    ) -> Margin:
        """The margin for a number, or for a mapping, Series or frame from levels to numbers."""
        name = quote(_name(variables, amount))
        cells, names = cells_of(given, variables, amount)
        if not cells:
            raise InputError(f"The targets for {name} are empty.")
        levels = tuple(level for level, _ in cells)
        for level in levels:
            if len(level) != len(variables):
                raise InputError(
                    f"Each level of {name} needs one label for each of its {len(variables)} "
                    f"categorical columns, but one is {quote(level)}. For the total of a numeric "
                    "column within levels, use Targets(within={(numeric, category): {level: total}})."
                )
        if len(set(levels)) < len(levels):
            seen = pd.Series(levels).duplicated()
            raise InputError(f"{name} has two targets for {quote(_level(levels[seen.argmax()]))}.")
        low, high, se = np.array([_limits(name, level, value) for level, value in cells]).T
        if amount is None and (high < 0).any():
            worst = int(high.argmin())
            raise InputError(
                f"The target for {_place(name, levels[worst])} is {number(high[worst])}. "
                "A count or share cannot be negative."
            )
        return cls(variables, amount, levels, low, high, se, shares, names=frozenset(names))

    def for_sample(self, data: pd.DataFrame) -> Margin:
        """Less each level such as "Total" that adds up the others, unless the sample has it."""
        if self.other_names is None:
            kept, sums = self, sums_among(self.levels, self.low, self.variables, data)
        else:
            kept = self.on_columns(list(data.columns))
            sums = kept._published_sums(data)
        notes = [*kept.notes, *on_other_names(quote(self.name), self.names, self.columns, data)]
        if sums.any():
            dropped = some([kept.labels[k] for k in np.flatnonzero(sums)], 20)
            notes.append(
                f"In {quote(kept.name)}, {dropped} was taken for the sum of the other levels, or "
                "of some: the sample has no such level, and the others make up the whole."
            )
            if self.other_names is not None:
                warn(notes[-1], noted=True)
            kept = kept.part(np.flatnonzero(~sums), list(range(len(kept.variables))))
        if not notes and self.other_names is None:
            return self
        return replace(kept, notes=tuple(notes), names=frozenset(), other_names=None)

    @property
    def may_have_sums(self) -> bool:
        """Whether `for_sample` needs the sample's labels, and not only its columns."""
        if self.other_names is not None or self.variables[1:]:
            return bool(self.variables)
        return any(isinstance(x, str) and names_a_sum(x) for x in self.labels)

    def on_columns(self, known: Sequence[Hashable]) -> Margin:
        """Targets from a sheet, under the sample's names, and less the labels that it can do without."""
        if self.other_names is None or not self.variables:
            return self
        others, notes = self.other_names * (len(self.variables) == 1), list(self.notes)
        found = [headed([name, *others], known) for name in self.variables]
        kept = [k for k, name in enumerate(found) if name is not None]
        if (
            len({tuple(level[k] for k in kept) for level in self.levels}) < len(self.levels)
            or not kept
        ):
            kept = list(range(len(found)))
        names = [
            old if new is None or same_name(old, new) else new
            for old, new in zip(self.variables, found, strict=True)
        ]
        for k, (old, new) in enumerate(zip(self.variables, names, strict=True)):
            if k not in kept:
                notes.append(
                    f"The targets' column {quote(old)} is not used: the sample has none such."
                )
            elif old != new:
                notes.append(
                    f"The targets for {quote(old)} were taken for the column {quote(new)}."
                )
        renamed = replace(self, variables=tuple(names), notes=tuple(notes))
        return renamed if len(kept) == len(names) else renamed.part(np.arange(len(self.low)), kept)

    def _published_sums(self, data: pd.DataFrame) -> Mask:
        """The totals and subtotals of a sheet, under any name that is no level in the sample."""
        none = np.zeros(len(self.levels), dtype=bool)
        if not self.variables or any(spelling(data, name) is None for name in self.variables):
            return none
        absent, strangers = absent_labels(self.levels, self.variables, data)
        complete = self.shares and abs(self.low.sum() - 1) <= ROUNDING
        if complete or strangers or not absent.any() or (self.low != self.high).any():
            return none
        lacking, sums = np.asarray(absent.any(axis=1)), absent_sums(self.levels, self.low, absent)
        if self.shares and not sums.any() and abs(self.low[~lacking].sum() - 1) <= ROUNDING / 5:
            return lacking if self.low.sum() > 1.05 else none
        for k, axis in zip(*np.nonzero(absent & ~sums[:, None]), strict=True):
            if self.low[k] and names_a_sum(str(self.levels[k][axis])):
                raise InputError(
                    f"{_place(quote(self.name), self.levels[k])} is no level of the sample, and its "
                    f"{number(self.low[k])} does not add up the other targets. Correct the figures, or "
                    "remove that row."
                )
        return sums

    @property
    def name(self) -> Hashable:
        """The key under which these targets were given."""
        return _name(self.variables, self.amount)

    @property
    def columns(self) -> tuple[Hashable, ...]:
        """Those of the sample that these targets need."""
        return self.variables if self.amount is None else (*self.variables, self.amount)

    @property
    def labels(self) -> list[Hashable]:
        """The level of each cell as it was given: None, a label, or a tuple of labels."""
        return [_level(level) for level in self.levels]

    @cached_property
    def exact(self) -> bool:
        """Whether every target is a plain number."""
        return bool((self.low == self.high).all() and not self.se.any())

    @property
    def fixes_size(self) -> bool:
        """Whether these are counts whose sum is the size of the population."""
        return self.amount is None and self.exact and not self.shares

    def part(self, cells: Ints, variables: list[int]) -> Margin:
        """Some of the cells, as a table of some of the variables."""
        return replace(
            self,
            variables=tuple(self.variables[k] for k in variables),
            levels=tuple(tuple(self.levels[cell][k] for k in variables) for cell in cells),
            low=self.low[cells],
            high=self.high[cells],
            se=self.se[cells],
            loadings=None if self.loadings is None else self.loadings[cells],
        )

    def times(self, factor: PerRow) -> Margin:
        """The same targets, multiplied."""
        loadings = self.loadings
        if loadings is not None:
            loadings = diagonal_table(factor * np.ones(len(self.low))) @ loadings
        low, high, se = (x * factor for x in (self.low, self.high, self.se))
        return replace(self, low=low, high=high, se=se, loadings=loadings)


def _name(variables: tuple[Hashable, ...], amount: Hashable | None) -> Hashable:
    names = variables if amount is None else (amount, *variables)
    return POPULATION if not names else names[0] if len(names) == 1 else names


def _level(level: tuple[Hashable, ...]) -> Hashable:
    return None if not level else level[0] if len(level) == 1 else level


def _place(name: str, level: tuple[Hashable, ...]) -> str:
    return f"{name} = {quote(_level(level))}" if level else name


def _limits(name: str, level: tuple[Hashable, ...], value: object) -> tuple[float, float, float]:
    if type(value) is float or (isinstance(value, Real | Decimal) and not isinstance(value, bool)):
        if math.isfinite(value):
            return float(value), float(value), 0.0
    elif isinstance(value, Between):
        return *value._ends, 0.0
    elif isinstance(value, Near):
        return value.value, value.value, value.se
    hint = (
        "Targets match by name, never by position: give a mapping from level to number."
        if isinstance(value, list | tuple | np.ndarray)
        else "Give a finite number."
    )
    raise InputError(f"The target for {_place(name, level)} is {quote(value)}. {hint}")
