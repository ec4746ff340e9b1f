"""How a sample was drawn, as far as the variance of a weighted total depends on it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calopt.convex.arrays import Floats, Ints, Mask, PerRow, Table, divide, each_row, sum_by
from calopt.design.influence import Influence
from calopt.errors import InputError
from calopt.tables.columns import any_row, renumber
from calopt.wording import some_of

LONELY = ("raise", "certainty", "centre", "average", "collapse")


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
        reach: For each unit, the product of the probabilities of the units that hold it.
    """

    units: Ints | None
    strata: Ints
    count: int
    probabilities: PerRow
    describe: Callable[[int], str]
    independent: bool = False
    form: Table | None = None
    reach: PerRow = 1.0

    def totals(self, influence: Influence) -> Influence:
        """The influence values summed within each unit."""
        return influence if self.units is None else influence.sum_by(self.units, len(self.strata))

    def by_row(self, values: PerRow) -> PerRow:
        """Values of the units, repeated for their rows."""
        return (
            values[self.units]
            if isinstance(values, np.ndarray) and self.units is not None
            else values
        )

    def within(self, before: Stage) -> Stage:
        """This stage as the one that follows `before`."""
        carried = before.by_row(before.reach * before.probabilities)
        if isinstance(carried, np.ndarray) and self.units is not None:
            carried = carried[any_row(self.units, len(self.strata))]
        return replace(self, reach=carried)

    @cached_property
    def factors(self) -> Floats:
        """reach·(1 − π): how much of each unit's variation counts."""
        return each_row(self.reach * (1 - self.probabilities), len(self.strata))

    @cached_property
    def sizes(self) -> Floats:
        """The number of units of each stratum that might not have been drawn."""
        return sum_by(self.strata, (self.factors > 0).astype(float), self.count)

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
        """Lonely strata merged in pairs, in order; one left over joins the pair or stratum nearest."""
        lonely, merged = np.flatnonzero(self.lonely), np.arange(self.count)
        others = np.flatnonzero(self.sizes > 1)
        if len(lonely) > 1:
            merged[lonely] = lonely[
                2 * np.minimum(np.arange(len(lonely)) // 2, len(lonely) // 2 - 1)
            ]
        elif len(lonely) and len(others):
            merged[lonely] = others[np.abs(others - lonely[0] - 0.25).argmin()]
        else:
            return self
        strata, used = renumber(merged[self.strata], self.count)
        return replace(self, strata=strata, count=len(used), form=None)

    def refuse(self) -> InputError:
        """The error for lonely strata."""
        names = some_of(np.flatnonzero(self.lonely).tolist(), self.describe)
        return InputError(
            f"No variance can be estimated from the one sampled unit of {names}. "
            'Merge such strata, or pass lonely="certainty", "centre", "average" or "collapse".'
        )

    def covariance(self, influence: Influence, rule: str) -> Floats:
        """This stage's part of the covariance of the column sums."""
        lonely, totals = self.lonely, self.totals(influence)
        if lonely.any() and (
            rule in ("raise", "collapse") or (rule == "average" and self.sizes.max() < 2)
        ):
            raise self.refuse()
        if self.independent:
            return totals.gram(self.factors)
        if self.form is not None:
            t = totals.scaled(np.sqrt(self.reach)).array()
            out: Floats = t.T @ (self.form @ t)
        else:
            h = self.factors * divide(self.sizes, self.sizes - 1)[self.strata]
            out = totals.spread(self.strata, h, divide(1.0, sum_by(self.strata, h, self.count)))
        if rule == "average":
            out = out * self.count / np.count_nonzero(~lonely)
        if rule == "centre" and lonely.any():
            units = np.flatnonzero(lonely[self.strata])
            mean = totals.totals(np.full(len(self.strata), 1 / len(self.strata)))
            out = out + Influence(written=totals.take(units).array() - mean).gram(
                self.factors[units]
            )
        return out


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

    def covariance(self, influence: Influence, start: int = 0) -> Floats:
        """The covariance of the column sums, from stage `start` on. With a `form` it can be negative."""
        out = np.zeros((influence.shape[1],) * 2)
        for stage in self.stages[start:]:
            if stage.factors.any():
                out += stage.covariance(influence, self.lonely)
        return out

    def degrees_of_freedom(self, live: Mask | None) -> int:
        """First-stage units less strata, counting those that have a live row."""
        strata, units = self.first.strata, self.first.units
        if live is not None:
            strata = strata[live if units is None else np.unique(units[live])]
        return max(len(strata) - int(np.count_nonzero(np.bincount(strata))), 1)


class Supplied(Sampling):
    """Sampling known only through replicate weights: `factors` times the design weights."""

    def __init__(self, described: Sampling, factors: Floats, multipliers: Floats, df: int) -> None:
        super().__init__([described.first])
        self.factors, self.multipliers, self._df = factors, multipliers, df

    def covariance(self, influence: Influence, start: int = 0) -> Floats:
        changes = np.array([influence.totals(row - 1) for row in self.factors])
        return np.asarray(changes.T * (0 if start else self.multipliers) @ changes)

    def degrees_of_freedom(self, live: Mask | None) -> int:
        return self._df


def joint_form(joint: Floats, fixed_size: bool) -> Floats:
    """Ω from joint probabilities (book 2.2): Sen-Yates-Grundy if `fixed_size`, or Horvitz-Thompson."""
    form = 1 - np.outer(joint.diagonal(), joint.diagonal()) / joint
    if fixed_size:
        np.fill_diagonal(form, 0)
        np.fill_diagonal(form, -form.sum(axis=1))
    return form
