"""How a sample was drawn, as far as the variance of a weighted total depends on it."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from calopt.convex.arrays import (
    Floats,
    Ints,
    Mask,
    PerRow,
    Table,
    dense,
    diagonal_table,
    divide,
    each_row,
    for_rows,
    marked,
    sum_by,
)
from calopt.convex.matrix import Coded
from calopt.errors import InputError
from calopt.tables.columns import any_row, renumber
from calopt.variance.balance import Balance
from calopt.variance.influence import Influence, Term
from calopt.variance.lonely import LONELY_NOTES, merged_strata
from calopt.wording import quote, some_of


@dataclass(frozen=True, eq=False)
class StratumName:
    """Names a stratum by its labels."""

    labels: pd.DataFrame | None = None

    def __call__(self, stratum: int) -> str:
        if self.labels is None:
            return "the sample"
        return ", ".join(
            f"{name} = {quote(self.labels[name].iloc[stratum])}" for name in self.labels
        )


@dataclass(frozen=True, eq=False)
class Stage:
    """One stage of selection. Its strata are nested in the units of the stage before.

    For the totals t of the units, a stage of fixed size adds n/(n − 1) Σ (1 − π)(t − t̄)² in each
    stratum, over the n units with π < 1 and with t̄ weighted by 1 − π. That is exact for simple
    random sampling, is the Hansen-Hurwitz estimator for π = 0, and is Hájek's approximation for
    unequal π. Independent selection adds Σ (1 − π) t², and a stage with a `form` adds t′Ωt.

    Attributes:
        units: The unit of each row, or None if the rows are the units.
        strata: The stratum of each unit.
        count: The number of strata.
        probabilities: π, one for all units or one for each; zero for sampling with replacement.
        describe: Gives the name of a stratum, for messages.
        independent: Whether each unit was drawn on its own (Poisson sampling).
        form: Ω.
        unformed: The strata that Ω leaves to the usual formula.
        reach: For each unit, the product of the probabilities of the units that hold it.
        repeats: How many like units each stands for, in a sample that is known only by its sums.
        blocks: That of each stratum, if only strata of one block may be merged.
        balance: If the draw was balanced, what turns t into residuals first.
    """

    units: Ints | None
    strata: Ints
    count: int
    probabilities: PerRow
    describe: Callable[[int], str]
    independent: bool = False
    form: Table | None = None
    reach: PerRow = 1.0
    unformed: Mask | None = None
    repeats: PerRow = 1.0
    blocks: Ints | None = None
    balance: Balance | None = None

    @property
    def row_units(self) -> Ints:
        """The unit of each row."""
        return np.arange(len(self.strata)) if self.units is None else self.units

    def totals(self, influence: Influence) -> Influence:
        """The influence values summed within each unit."""
        return influence if self.units is None else influence.sum_by(self.units, len(self.strata))

    def unexplained(self, influence: Influence) -> Influence:
        """Values of the rows, whose totals are the residuals of a balanced draw."""
        if self.balance is None:
            return influence
        matrix, slopes = self.balance.matrix, self.balance.slopes(self.totals(influence))
        if self.units is None:
            return influence.plus(Term(matrix, -slopes))
        return influence.plus(
            Term(matrix.take(self.units), -slopes, 1 / np.bincount(self.units)[self.units])
        )

    def by_row(self, values: PerRow) -> PerRow:
        """Values of the units, repeated for their rows."""
        return values if self.units is None else for_rows(values, self.units)

    def within(self, before: Stage) -> Stage:
        """This stage as the one that follows `before`."""
        carried = before.by_row(before.reach * before.probabilities)
        if isinstance(carried, np.ndarray) and self.units is not None:
            carried = carried[any_row(self.units, len(self.strata))]
        return replace(self, reach=carried)

    @cached_property
    def factors(self) -> Floats:
        """reach·(1 − π): how much of each unit's variation counts."""
        return each_row(self.repeats * self.reach * (1 - self.probabilities), len(self.strata))

    @cached_property
    def sizes(self) -> Floats:
        """The number of units of each stratum that might not have been drawn."""
        return sum_by(self.strata, np.where(self.factors > 0, self.repeats, 0), self.count)

    @property
    def lonely(self) -> Mask:
        """The strata whose one uncertain unit can show no variation."""
        if self.independent:
            return np.zeros(self.count, dtype=bool)
        lonely = self.sizes == 1
        if self.form is not None:  # joint probabilities may tie such a unit to other strata
            lonely &= sum_by(self.strata, np.abs(self.form.diagonal()), self.count) == 0
        return np.asarray(lonely)

    def collapsed(self) -> Stage:
        """With each lonely stratum merged with another of its block."""
        merged = merged_strata(self.sizes, self.lonely, self.blocks)
        left = self.lonely & (np.bincount(merged, minlength=self.count)[merged] == 1)
        if self.blocks is not None and left.any():
            raise InputError(
                f"The one sampled unit of {some_of(np.flatnonzero(left).tolist(), self.describe)} is "
                "also the only one in its block of `collapse_within`. Merge that block with another."
            )
        if not (self.lonely & ~left).any():
            return self
        strata, used = renumber(merged[self.strata], self.count)
        result = replace(self, strata=strata, count=len(used), blocks=None)
        if self.form is None:
            return result
        unformed = (np.bincount(merged, minlength=self.count) > 1) | self._usual
        kept = diagonal_table((~unformed[merged[self.strata]]).astype(float))
        return replace(result, form=kept @ self.form @ kept, unformed=unformed[used])

    @property
    def _usual(self) -> Mask:
        """The strata that take the formula for a fixed size."""
        return np.full(self.count, self.form is None) if self.unformed is None else self.unformed

    @cached_property
    def spread_factors(self) -> tuple[Floats, Floats]:
        """That formula's factor for each unit, and the reciprocal of their sum in each stratum."""
        h = self.factors * (divide(self.sizes, self.sizes - 1) * self._usual)[self.strata]
        return h, divide(1.0, sum_by(self.strata, h, self.count))

    def refuse(self, without: Sequence[str] = ()) -> InputError:
        """The error for lonely strata, with the rules that would do, but for these."""
        names = some_of(np.flatnonzero(self.lonely).tolist(), self.describe)
        rules = ["certainty", "centre", *["average"] * bool(self.sizes.max() > 1)]
        rules += ["collapse"] * bool(self.sizes.sum() > 1)
        ways = " or ".join(f'lonely="{rule}"' for rule in rules if rule not in without)
        return InputError(
            f"No variance can be estimated from the one sampled unit of {names}. "
            f"Merge such strata{f', or pass {ways}' * bool(ways)}."
        )

    def covariance(self, influence: Influence, rule: str, domains: Table | None = None) -> Floats:
        """This stage's part of the covariance of the column sums."""
        lonely, totals = self.lonely, self.totals(influence)
        if lonely.any() and (
            rule in ("raise", "collapse") or (rule == "average" and self.sizes.max() < 2)
        ):
            raise self.refuse()
        if self.independent:
            return totals.gram(self.factors)
        out = np.zeros((totals.shape[1],) * 2)
        residuals, out = (totals, out) if self.balance is None else self.balance.split(totals)
        if self._usual.any():
            out += residuals.spread(self.strata, *self.spread_factors)
        if self.form is not None:
            t = totals.scaled(np.sqrt(self.reach)).array()
            out += t.T @ (self.form @ t)
        if rule == "average" and lonely.any():
            roots = np.sqrt(self.averaging(totals, domains))
            out *= np.outer(roots, roots)
        if rule == "centre" and lonely.any():
            units, uncertain = np.flatnonzero(lonely[self.strata]), self.factors > 0
            mean = totals.totals(uncertain / np.count_nonzero(uncertain))
            out += Influence(written=totals.take(units).array() - mean).gram(self.factors[units])
        return out

    def averaging(self, totals: Influence, domains: Table | None) -> Floats:
        """For each estimate, its sampled strata over those that are not lonely; NaN if all are.

        A stratum counts if it has rows of the estimate's `domains`, or any influence on it.
        """
        sizes = np.abs(totals.array())
        held = sizes > 1e-12 * sizes.max(axis=0)
        if domains is not None:
            held |= dense(self._summed(domains)) > 0
        strata = _sums(self.strata, self.count) @ (held * self.factors[:, None]) > 0
        every, usable = strata.sum(axis=0), strata[~self.lonely].sum(axis=0)
        return np.where(usable > 0, every / np.maximum(usable, 1), np.where(every > 0, np.nan, 1))

    def _summed(self, columns: Table) -> Table:
        return columns if self.units is None else _sums(self.units, len(self.strata)) @ columns

    def variances(self, columns: Table) -> Floats:
        """The diagonal of `covariance` for sparse columns, with nothing for lonely strata."""
        t = sparse.csr_array(self._summed(columns))
        if self.independent:
            return np.asarray(self.factors @ (t * t))
        h, shares = self.spread_factors
        sums = _sums(self.strata, self.count) @ diagonal_table(h) @ t
        out = h @ (t * t) - shares @ (sums * sums)
        if self.form is not None:
            t = diagonal_table(np.sqrt(each_row(self.reach, len(h)))) @ t
            out += np.ravel((t * (self.form @ t)).sum(axis=0))
        return np.asarray(out)

    def within_items(self, values: Influence, rows: Ints, items: Ints) -> Floats:
        """`covariance` by the usual formula for values in these rows, without products across items."""
        units = self.row_units[rows]
        if self.independent:
            return by_pair(values.scaled(np.sqrt(self.factors[units])), units, items)
        h = self.factors * divide(self.sizes, self.sizes - 1)[self.strata]
        means = h * np.sqrt(divide(1.0, sum_by(self.strata, h, self.count)))[self.strata]
        squares = by_pair(values.scaled(np.sqrt(h[units])), units, items)
        return squares - by_pair(values.scaled(means[units]), self.strata[units], items)


def by_pair(values: Influence, first: Ints, second: Ints) -> Floats:
    """The sums of squares and products of the totals for each pair of codes."""
    pairs, codes = np.unique(first * (int(second.max()) + 1) + second, return_inverse=True)
    return values.sum_by(codes, len(pairs)).gram(1.0)


def _sums(codes: Ints, count: int) -> Table:
    """The matrix that adds up the rows that have each code."""
    return Coded(codes, count).to_sparse().T


class Sampling:
    """An estimator of the covariance of sums of influence values, stage by stage (book 7.2).

    Attributes:
        lonely: What to do about a stratum with one unit.
        notes: Which approximations the estimator makes.
    """

    def __init__(
        self, stages: Sequence[Stage], lonely: str = "raise", notes: Sequence[str] = ()
    ) -> None:
        nested = [stages[0]]
        for stage in stages[1:]:
            nested.append(stage.within(nested[-1]))
        self.stages = tuple(
            stage.collapsed() if lonely == "collapse" else stage for stage in nested
        )
        self.first, self.lonely, self.notes = self.stages[0], lonely, tuple(notes)
        if lonely != "raise" and (count := sum(int(stage.lonely.sum()) for stage in nested)):
            strata = "1 stratum has" if count == 1 else f"{count:,} strata have"
            self.notes += (f"{strata} one sampled unit, and {LONELY_NOTES[lonely]}.",)

    @property
    def averages(self) -> bool:
        """Whether lonely strata take the average of the others."""
        return self.lonely == "average" and any(stage.lonely.any() for stage in self.stages)

    def covariance(
        self, influence: Influence, start: int = 0, domains: Table | None = None
    ) -> Floats:
        """The covariance of the column sums, from stage `start` on. With a `form` it can be negative.

        `domains` is rows × columns, and above zero in the rows that each estimate is about.
        """
        out = np.zeros((influence.shape[1],) * 2)
        for stage in self.stages[start:]:
            if stage.factors.any():
                out += stage.covariance(influence, self.lonely, domains)
        return out

    def variances(self, columns: Table, start: int = 0) -> Floats:
        """The diagonal of that, for many sparse columns."""
        parts = (stage.variances(columns) for stage in self.stages[start:])
        return sum(parts, np.zeros(columns.shape[1]))

    def leading(self) -> Iterator[tuple[Stage, Mask]]:
        """Each stage, with those of its units at which chance first comes in."""
        for stage in self.stages:
            yield stage, (stage.factors > 0) & np.equal(stage.reach, 1)

    @cached_property
    def unit_keys(self) -> Ints:
        """For each row, a number that it shares only with those drawn in one unit with it."""
        keys = np.arange(len(self.first.row_units))
        for k, (stage, leading) in enumerate(self.leading()):
            if stage.units is not None:
                keys = np.where(leading[stage.units], stage.units + (k + 1) * len(keys), keys)
        return keys

    def degrees_of_freedom(self, live: Mask | None) -> int:
        """Units less strata, among the units with a live row at which chance first comes in.

        So a take-all stratum adds none, unless its units are subsampled. In a census all count.
        """

        def counts(stage: Stage, units: Mask) -> tuple[int, int]:
            if live is not None:
                units = units & marked(stage.row_units[live], len(units))
            strata, repeats = stage.strata[units], stage.repeats
            count = int(repeats[units].sum()) if isinstance(repeats, np.ndarray) else len(strata)
            return count, int(np.count_nonzero(np.bincount(strata)))

        units, strata = map(sum, zip(*itertools.starmap(counts, self.leading()), strict=True))
        if not units:
            units, strata = counts(self.first, np.ones(len(self.first.strata), dtype=bool))
        return max(units - strata - (self.first.balance.rank if self.first.balance else 0), 1)


class Supplied(Sampling):
    """Sampling known only through replicate weights: `factors` times the design weights."""

    def __init__(
        self,
        described: Sampling,
        factors: Floats,
        multipliers: Floats,
        df: int,
        notes: Sequence[str],
        centred: bool,
        jackknife: bool,
    ) -> None:
        """If `centred`, the variance is about their mean."""
        super().__init__([described.first], notes=notes)
        self.centred, self.jackknife = centred, jackknife
        self._centre = factors[multipliers > 0].mean(axis=0) if centred else 1.0
        self.factors, self.multipliers, self._df = factors, multipliers, df

    def changes(self, influence: Influence) -> Floats:
        """Replicates × columns: how far each replicate moves each sum."""
        return np.array([influence.totals(row - self._centre) for row in self.factors])

    def of_changes(self, changes: Floats, start: int = 0) -> Floats:
        """The covariance for these changes; none of it belongs to a later stage."""
        return np.asarray(changes.T * (0 if start else self.multipliers) @ changes)

    def covariance(
        self, influence: Influence, start: int = 0, domains: Table | None = None
    ) -> Floats:
        return self.of_changes(self.changes(influence), start)

    def variances(self, columns: Table, start: int = 0) -> Floats:
        pairs = () if start else zip(self.multipliers, self.factors, strict=True)
        return sum(
            (c * ((row - self._centre) @ columns) ** 2 for c, row in pairs),
            np.zeros(columns.shape[1]),
        )

    def together(self, rows: Ints, others: Ints) -> Mask:
        """Whether the replicates move each row as they move the other, but for rounding in a file."""
        apart, moved = np.zeros((2, len(rows)))
        for factors in self.factors:
            apart += (factors[rows] - factors[others]) ** 2
            moved += (factors[others] - 1) ** 2
        return np.asarray(apart < 0.05**2 * moved)

    def degrees_of_freedom(self, live: Mask | None) -> int:
        return self._df


def joint_form(joint: Floats, fixed_size: bool) -> Floats:
    """Ω from joint probabilities (book 2.2): Sen-Yates-Grundy if `fixed_size`, or Horvitz-Thompson."""
    form = 1 - np.outer(joint.diagonal(), joint.diagonal()) / joint
    if fixed_size:
        np.fill_diagonal(form, 0)
        np.fill_diagonal(form, -form.sum(axis=1))
    return form


def independent(probabilities: PerRow, count: int, units: Ints | None = None) -> Sampling:
    """So many units in one stratum, each drawn on its own."""
    strata = np.zeros(count, dtype=np.intp)
    return Sampling([Stage(units, strata, 1, probabilities, StratumName(), independent=True)])
