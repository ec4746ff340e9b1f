"""Samples of one survey that share some first-stage units, as the waves of a rotating panel do.

A wave's variance is Σ z² over its units, for z = √h (t − t̄) and the factors h of its own formula. Two
waves have the covariance Σ r z₁z₂ over the units that they share. Without a finite population correction
r is 1. With one, r √((1 − π₁)(1 − π₂)) = 1 − π₁π₂/π₁₂, for the chance π₁₂ to be in both (Tam, 1984).
"""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calopt.convex.arrays import Floats, Ints, divide, each_row, marked, sum_by
from calopt.convex.matrix import Coded, ConstraintMatrix
from calopt.errors import InputError
from calopt.tables.labels import common_reading
from calopt.variance.influence import Influence, Term
from calopt.variance.sampling import Supplied
from calopt.variance.steps import Draw
from calopt.variance.units import Units
from calopt.wording import plural, quote


def surveys_among(draws: Sequence[Draw]) -> list[Waves]:
    """The surveys that have several of these samples."""
    named: dict[Hashable, list[Draw]] = {}
    for draw in draws:
        if draw.survey is not None and draw.varies:
            named.setdefault(draw.survey.name, []).append(draw)
    return [Waves(name, own) for name, own in named.items() if len(own) > 1]


@dataclass(frozen=True, eq=False)
class Waves:
    """The samples of one survey."""

    name: Hashable
    draws: Sequence[Draw]

    @cached_property
    def supplied(self) -> list[Supplied]:
        """Their supplied replicates, which then go together by their number; or none."""
        found = [x.sampling for x in self.draws if isinstance(x.sampling, Supplied)]
        if found and not (
            len(found) == len(self.draws)
            and all(x.centred == found[0].centred for x in found)
            and all(np.array_equal(x.multipliers, found[0].multipliers) for x in found)
        ):
            raise InputError(
                f"The designs of the survey {quote(self.name)} must all have supplied replicates, as "
                "many and with the same multipliers, or none. Give each its own, or leave out `survey`."
            )
        return found

    @cached_property
    def places(self) -> list[Ints]:
        """For each wave, the number of each of its first-stage units among those of all.

        Where labels are unique without their strata, a unit may move to another stratum.
        """
        surveys = [draw.survey for draw in self.draws if draw.survey is not None]
        unique = all(len({x[-1] for x in each.units}) == len(each.units) for each in surveys)
        flat = [[own if unique else outer + own for outer, own in each.units] for each in surveys]
        if len({len(own[0]) for own in flat}) > 1:
            raise InputError(
                f"The designs of the survey {quote(self.name)} name their units by different numbers of "
                "columns. Give them the same `clusters`, and `strata` if those tell units apart."
            )
        readings = [
            common_reading(*({x[k] for x in own} for own in flat)) for k in range(len(flat[0][0]))
        ]
        known: dict[Hashable, int] = {}
        keys = ((tuple(map(operator.call, readings, x)) for x in own) for own in flat)
        return [np.array([known.setdefault(x, len(known)) for x in own]) for own in keys]

    @cached_property
    def count(self) -> int:
        """That of the units of all waves."""
        return int(max(own.max() for own in self.places)) + 1

    @cached_property
    def _units(self) -> list[Units]:
        return [Units.of_stage(draw.sampling.first) for draw in self.draws]

    def _scaled(self, influences: Sequence[Influence]) -> list[Influence]:
        """Each wave's z, among the units of all."""
        out = []
        for units, places, values in zip(self._units, self.places, influences, strict=True):
            means = units.means(values).array()
            strata = ConstraintMatrix.of([Coded(units.strata, len(means))])
            own = units.totals(values).plus(Term(strata, -means))
            out.append(own.scaled(np.sqrt(units.factors)).placed(places, self.count))
        return out

    def _kept(self, first: int, second: int) -> Floats:
        """r for each unit. It is at least 0: waves that overlap less than by chance count as apart."""
        pair, chances, unseen = (first, second), np.ones(self.count), np.ones(self.count)
        both = np.logical_and(*(marked(self.places[k], self.count) for k in pair))
        for k in pair:
            stage, places = self.draws[k].sampling.first, self.places[k]
            pi, varied = each_row(stage.probabilities, len(places)), stage.factors > 0
            shared = sum_by(stage.strata, (both[places] & varied).astype(float), stage.count)
            chances[places] *= pi * divide(stage.sizes, shared)[stage.strata]
            unseen[places] *= 1 - pi
        return np.asarray(both * divide(1 - np.sqrt(chances), np.sqrt(unseen)).clip(0, 1))

    @property
    def corrected(self) -> bool:
        """Whether some r may be below 1, which replicates cannot follow."""
        return not self.supplied and any(np.any(x.sampling.first.probabilities) for x in self.draws)

    def between(self, influences: Sequence[Influence], replicated: bool) -> Floats:
        """What the covariances between waves add; or, if they are `replicated`, what replicates miss."""
        out = np.zeros((influences[0].shape[1],) * 2)
        if self.supplied:
            changes = [x.changes(own) for x, own in zip(self.supplied, influences, strict=True)]
            apart = sum(self.supplied[0].of_changes(own) for own in changes)
            return (
                out if replicated else self.supplied[0].of_changes(np.sum(changes, axis=0)) - apart
            )
        scaled = self._scaled(influences)
        for j, k in itertools.combinations(range(len(scaled)), 2):
            r = self._kept(j, k) - replicated
            out += (scaled[j] + scaled[k]).gram(r) - scaled[j].gram(r) - scaled[k].gram(r)
        return out

    def parts(self, influences: Sequence[Influence]) -> Floats:
        """`Units.parts` of their sum."""
        total = functools.reduce(operator.add, self._scaled(influences))
        return Units.apart(np.arange(self.count)).parts(total, None)

    def factors(self, joint: Floats) -> list[Floats]:
        """From how replicates of independent units move those of all waves, how they move each wave's.

        That is by √h, about the mean of the wave's own stratum.
        """
        out = []
        for units, places in zip(self._units, self.places, strict=True):
            moves = joint[:, places] * np.sqrt(units.factors)
            strata = Coded(units.strata, int(units.strata.max()) + 1).to_sparse()
            out.append(moves - (moves @ strata)[:, units.strata] * units.shares)
        return out

    @property
    def note(self) -> str:
        """What they were taken to share."""
        subject = f"The {len(self.draws)} designs of the survey {quote(self.name)}"
        if self.supplied:
            return f"{subject} share their replicates, number by number."
        shared = int(np.count_nonzero(np.bincount(np.concatenate(self.places)) > 1))
        note = f"{subject} share {shared:,} of their {plural(self.count, 'first-stage unit')}."
        if any(draw.survey is not None and draw.survey.unnamed for draw in self.draws):
            note += " Those are rows, matched by their index. If that only counts them, name the "
            note += "column that tells units apart as `clusters`."
        if any(draw.escapes_replicates() for draw in self.draws):
            note += " Later stages count as independent, which overstates the error of a change."
        return note
