"""One set of targets, such as the counts of a variable's levels, in a checked and uniform shape."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from calopt.convex.arrays import Floats, Ints, Mask, PerRow, Table, diagonal_table
from calopt.errors import InputError
from calopt.tables.cells import cells_of
from calopt.tables.selections import is_selection
from calopt.targets.sources import Source
from calopt.targets.values import label_of, limits, place
from calopt.wording import number, quote

POPULATION, MATRIX = "(population)", "(matrix)"
OF_THE_SIZE = f"To count an error of the size, give it for the target {POPULATION}."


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
class Matrix:
    """Amounts that the caller gave as columns, in `given_matrix.py`. Each is a cell of one margin.

    Attributes:
        table: Sparse, rows × names.
        index: The labels of its rows, if it was a frame.
    """

    table: Table
    names: tuple[Hashable, ...]
    index: pd.Index | None = None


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
        tolerance: For a relaxed target, the share of it by which it is yet to be widened; else NaN.
        importance: What a miss costs; infinite for a target that must hold.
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
    tolerance: Floats | None = None
    importance: Floats | None = None

    @classmethod
    def read(
        cls,
        variables: tuple[Hashable, ...],
        amount: Hashable | None,
        given: object,
        shares: bool = False,
    ) -> Margin:
        """The margin for a number, or for a mapping, Series or frame from levels to numbers."""
        if len(variables) == 1 and (values := _plain_numbers(given)) is not None:
            assert isinstance(given, dict)
            return cls(variables, amount, tuple(zip(given)), values, values, 0 * values, shares)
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
            raise InputError(
                f"{name} has two targets for {quote(label_of(levels[seen.argmax()]))}."
            )
        low, high, se, *terms = np.array([limits(name, *cell) for cell in cells]).T
        if all(value is None for _, value in cells):
            raise InputError(f"No target of {name} is a number. Give some, or leave them out.")
        if amount is None and (high < 0).any():
            worst = int(high.argmin())
            raise InputError(
                f"The target for {place(name, levels[worst])} is {number(high[worst])}. "
                "A count or share cannot be negative."
            )
        margin = cls(variables, amount, levels, low, high, se, shares, names=frozenset(names))
        return margin.with_terms(*terms)

    @classmethod
    def of_matrix(cls, matrix: Matrix, totals: Sequence[object]) -> Margin:
        """With a target for each of its columns."""
        pairs = zip(matrix.names, totals, strict=True)
        low, high, se, *terms = np.array([limits(quote(x), (), total) for x, total in pairs]).T
        return cls((), matrix, ((),) * len(low), low, high, se).with_terms(*terms)

    def with_terms(self, tolerance: Floats, importance: Floats) -> Margin:
        """With these, or None where no cell has one."""
        width = None if np.isnan(tolerance).all() else tolerance
        cost = None if np.isinf(importance).all() else importance
        same = width is cost is self.tolerance is self.importance
        return self if same else replace(self, tolerance=width, importance=cost)

    @property
    def tolerances(self) -> Floats:
        return np.full(len(self.low), np.nan) if self.tolerance is None else self.tolerance

    @property
    def importances(self) -> Floats:
        return np.full(len(self.low), np.inf) if self.importance is None else self.importance

    @property
    def yields(self) -> Mask:
        """The cells that have a tolerance or an importance."""
        return np.asarray((self.tolerances > 0) | np.isfinite(self.importances))

    def firm(self) -> Margin:
        """Its relaxed targets exact again."""
        relaxed = ~np.isnan(self.tolerances)
        return self.with_terms(
            self.tolerances * np.nan, np.where(relaxed, np.inf, self.importances)
        )

    def widened(self) -> Margin:
        """Its relaxed targets as intervals. Until the columns are made, they are plain numbers."""
        if self.tolerance is None:
            return self
        relaxed, width = ~np.isnan(self.tolerance), np.nan_to_num(self.tolerance)
        t = np.where(relaxed, self.low, 0)
        low, high = t - width * np.abs(t), t + width * np.abs(t)
        if (
            self.statistic.kind == "sd"
            if self.statistic
            else getattr(self.amount, "kind", "") == "sd"
        ):
            low, high = t * (1 - width).clip(min=0) ** 2, t * (1 + width) ** 2
        low, high = np.where(relaxed, low, self.low), np.where(relaxed, high, self.high)
        aims = np.where(self.low == self.high, self.low, np.nan)
        return replace(self, low=low, high=high, aims=aims, tolerance=None)

    @property
    def name(self) -> Hashable:
        """The key under which these targets were given."""
        if isinstance(self.amount, Derived):
            return self.amount.variable
        return MATRIX if isinstance(self.amount, Matrix) else _name(self.variables, self.amount)

    @property
    def owners(self) -> Sequence[Hashable]:
        """The variable of each cell."""
        return self.amount.names if isinstance(self.amount, Matrix) else [self.name] * len(self.low)

    @property
    def columns(self) -> tuple[Hashable, ...]:
        """Those of the sample that these targets need."""
        unnamed = self.amount is None or isinstance(self.amount, Matrix)
        own = self.variables if unnamed else (*self.variables, self.amount)
        return (*own, *(name for name, _ in self.among))

    @property
    def columns_key(self) -> Hashable:
        """The same for margins that have the same columns in the constraint matrix."""
        return self.variables, self.amount, self.levels

    @property
    def labels(self) -> list[Hashable]:
        """The level of each cell as it was given: None, a label, or a tuple of labels."""
        if isinstance(self.amount, Derived):
            return [self.amount.level]
        return [self.statistic.label] if self.statistic else list(map(label_of, self.levels))

    @cached_property
    def free(self) -> Mask:
        """The cells whose total may be anything."""
        return np.asarray(np.isinf(self.low) & np.isinf(self.high))

    @property
    def has_free(self) -> bool:
        return not self.plain and bool(self.free.any())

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
    def plain(self) -> bool:
        """Whether every target is one number."""
        return (
            self.low is self.high or bool((self.low == self.high).all())
        ) and not np.count_nonzero(self.se)

    @cached_property
    def exact(self) -> bool:
        """Whether every target is one number that must be met."""
        return self.plain and (self.tolerance is self.importance is None or not self.yields.any())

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
            aims=None if self.aims is None else self.aims[cells],
        ).with_terms(self.tolerances[cells], self.importances[cells])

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
        aims = None if self.aims is None else self.aims * factor
        return replace(self, low=low, high=high, se=se, loadings=loadings, aims=aims)


def _plain_numbers(given: object) -> Floats | None:
    """The values of the usual table, a dictionary from single labels to finite numbers from zero up."""
    if type(given) is not dict or not given or any(isinstance(key, tuple) for key in given):
        return None
    usual = all(type(x) in (float, int, np.float64) and 0 <= x < 1e300 for x in given.values())
    return np.array(list(given.values()), dtype=float) if usual else None


def _name(variables: tuple[Hashable, ...], amount: Hashable | None) -> Hashable:
    names = variables if amount is None else (amount, *variables)
    return POPULATION if not names else names[0] if len(names) == 1 else names
