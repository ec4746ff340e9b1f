"""One set of targets, such as the counts of a variable's levels, in a checked and uniform shape."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from calopt.convex.arrays import Floats, Ints, Mask, PerRow, Table, diagonal_table
from calopt.errors import InputError
from calopt.tables.cells import cells_of
from calopt.tables.selections import is_selection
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


# The columns and levels that a row must all have to be in a subgroup.
Among: TypeAlias = tuple[tuple[Hashable, Hashable], ...]


def among_in_words(among: Among) -> str:
    return " & ".join(f"{name}={level}" for name, level in among)


@dataclass(frozen=True)
class Statistic:
    """What a margin's figure is, if it is no plain total or mean of its amount.

    Attributes:
        kind: `"sd"`, whose figure is the variance; or `"quantile"`, whose figure is its order.
        at: The mean, unless it is that among the targets; or the quantile.
    """

    kind: str
    at: float | None = None

    @property
    def label(self) -> str:
        return "(sd)" if self.kind == "sd" else f"up to {number(self.at or 0)}"


@dataclass(frozen=True, eq=False)
class Derived:
    """An amount that is made from the sample's columns, in `derived.py`.

    Attributes:
        variable: Its name in tables, like `level`.
        kind: What its mean is shown as: `"share"`, `"mean"` or `"sd"`; or `"total"`.
        words: Its name in messages.
        values: NaN where it is missing.
        raw: For an sd, the values that it is of.
        scope: The rows of its subgroup.
        centre: What has been taken from the values of those.
    """

    variable: Hashable
    level: Hashable
    kind: str
    words: str
    values: Floats
    raw: Floats | None = None
    scope: Mask | None = None
    centre: float | None = None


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
        among: The subgroup that they are for.
        statistic: What the figure is, unless it is a total or a mean.
        group: That of `by` which a file gives them for. A sheet's name is a label without a column.
        sheet: The one that they stand on, which may be named after such a group.
        aims: If a tolerance has made intervals of them, the targets as they were given.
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
    among: Among = ()
    statistic: Statistic | None = None
    group: Among = ()
    sheet: str | None = None
    aims: Floats | None = None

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
        if all(value is None for _, value in cells):
            raise InputError(f"No target of {name} is a number. Give some, or leave them out.")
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
        if isinstance(self.amount, Derived):
            return self.amount.variable
        return _name(self.variables, self.amount)

    @property
    def columns(self) -> tuple[Hashable, ...]:
        """Those of the sample that these targets need."""
        own = self.variables if self.amount is None else (*self.variables, self.amount)
        return (*own, *(name for name, _ in self.among))

    @property
    def labels(self) -> list[Hashable]:
        """The level of each cell as it was given: None, a label, or a tuple of labels."""
        if isinstance(self.amount, Derived):
            return [self.amount.level]
        return [self.statistic.label] if self.statistic else list(map(_level, self.levels))

    @property
    def free(self) -> Mask:
        """The cells whose total may be anything."""
        return np.asarray(np.isinf(self.low) & np.isinf(self.high))

    @property
    def middles(self) -> Floats:
        """Each target, the middle or the one end of its interval, or zero if it is free."""
        ends = np.array([self.low, self.high])
        known = np.isfinite(ends)
        return np.asarray(np.where(known, ends, 0).sum(axis=0) / known.sum(axis=0).clip(min=1))

    @cached_property
    def selects(self) -> bool:
        """Whether its levels are options, of which a row may have several."""
        return any(is_selection(label) for level in self.levels[:1000] for label in level)

    @property
    def is_derived(self) -> bool:
        """Whether its cells are other than classes into which all rows fall."""
        return bool(self.among or self.statistic or self.selects)

    @cached_property
    def exact(self) -> bool:
        """Whether every target is a plain number."""
        return bool((self.low == self.high).all() and not self.se.any())

    @property
    def fixes_size(self) -> bool:
        """Whether these are counts whose sum is the size of the population."""
        return self.amount is None and self.exact and not (self.shares or self.is_derived)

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

    def summed(self) -> Margin:
        """The one target for the sum of all its cells."""
        low, high = (x.sum(keepdims=True) for x in (self.low, self.high))
        own = self.part(np.array([0]), [])
        loadings = (
            None if self.loadings is None else sparse.csr_array(self.loadings.sum(axis=0)[None])
        )
        return replace(own, low=low, high=high, loadings=loadings, notes=())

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
    elif value is None:
        return -math.inf, math.inf, 0.0
    elif isinstance(value, Between):
        return *value._ends, 0.0
    elif isinstance(value, Near):
        return value.value, value.value, value.se
    hint = (
        "Targets match by name, never by position: give a mapping from level to number."
        if isinstance(value, list | tuple | np.ndarray)
        else "Give a finite number" + ", or None to leave the level free" * bool(level) + "."
    )
    raise InputError(f"The target for {_place(name, level)} is {quote(value)}. {hint}")
