"""One set of targets, such as the counts of a variable's levels, in a checked and uniform shape."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, Ints, PerRow, Table, diagonal_table
from calopt.errors import InputError
from calopt.tables.cells import cells_of
from calopt.targets.sources import Source
from calopt.wording import check_number, number, quote

POPULATION = "(population)"
OF_THE_SIZE = f"To count an error of the size, give it for the target {POPULATION}."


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
    """A target that pulls the total towards `value`, the harder the smaller `se` is.

    The value counts as fixed. For the error of a published estimate, see `Targets(published_se=)`.
    """

    value: float
    se: float

    def __post_init__(self) -> None:
        check_number("The value of Near", self.value, -math.inf)
        check_number("The se of Near", self.se, closed=True)


@dataclass(frozen=True)
class Published:
    """What a sheet says of its targets, beyond their levels and figures.

    Attributes:
        other_names: What else the variable may be called.
        other_labels: For each level, its code beside its label, or the reverse.
        total: The one that the sheet gives for all its levels, as a multiple of their sum.
    """

    other_names: tuple[str, ...] = ()
    other_labels: tuple[str, ...] = ()
    total: float | None = None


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
        published: Unless they are from a sheet and not yet fitted to a sample, None.
        errors: The standard errors of published figures, until they are given a source.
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
    published: Published | None = None
    errors: Floats | None = None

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
            errors=None if self.errors is None else self.errors[cells],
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
