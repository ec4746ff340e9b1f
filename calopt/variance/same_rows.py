"""Which designs are one sample under several weights, and the covariance that they then have."""

from __future__ import annotations

import functools
import operator
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, Ints, Table, divide, submatrix
from calopt.errors import InputError
from calopt.tables import columns
from calopt.variance.influence import Influence
from calopt.variance.sampling import Sampling, Stage, Supplied
from calopt.variance.steps import Draw, Step, ancestry, draw_of, draws_behind
from calopt.variance.waves import surveys_among

_DIFFERENT = (
    "Two designs here hold the same rows, but describe their sampling differently. Give both the same "
    "strata, clusters, corrections and replicates, so that they can keep their covariance."
)


@dataclass(frozen=True, eq=False)
class SharedSample:
    """Draws that hold the same rows.

    Attributes:
        lead: The one whose sampling is described best. The others follow it where theirs is not.
        orders: For each, the positions of its rows in the order of the lead's.
    """

    lead: Draw
    orders: Mapping[Draw, Ints | slice]

    @classmethod
    def of(cls, draws: list[Draw]) -> SharedSample:
        lead = max(draws, key=lambda draw: (_detail(draw.sampling), draw.survey is not None))
        orders = {draw: columns.order_of(draw.data.index, lead.data.index) for draw in draws}
        return cls(lead, {draw: order for draw, order in orders.items() if order is not None})

    def follows(self, draw: Draw) -> bool:
        """Whether the draw takes the lead's sampling in place of its own."""
        return _detail(draw.sampling) < _detail(self.lead.sampling)

    def places(self, draw: Draw) -> Ints:
        """The position of each of the draw's rows among the lead's."""
        return np.argsort(np.arange(len(draw.weights))[self.orders[draw]])

    def aligned(self, draw: Draw, influence: Influence) -> Influence:
        """The draw's influence values in the order of the lead's rows."""
        order = self.orders[draw]
        return influence if isinstance(order, slice) else influence.take(order)

    def covariance(
        self, influences: Mapping[Draw, Influence], start: int, domains: Table | None
    ) -> Floats:
        """That of the sum of the draws' influence values, from stage `start` on."""
        sampling = self.lead.sampling
        if len(self.orders) == 1:
            return sampling.covariance(influences[self.lead], start, domains)
        self.check()
        if isinstance(sampling, Supplied):
            changes = sum(self._changes(draw, influences[draw]) for draw in self.orders)
            return sampling.of_changes(np.asarray(changes), start)
        parts = [self.aligned(draw, influences[draw]) for draw in self.orders]
        out = np.zeros((parts[0].shape[1],) * 2)
        for k, stage in list(enumerate(sampling.stages))[start:]:
            # Other weights can mean other finite population corrections, as in Poisson sampling.
            factors = [self._factors(draw, k) for draw in self.orders]
            most = np.max(factors, axis=0)
            if most.any():
                roots = (stage.by_row(np.sqrt(divide(own, most))) for own in factors)
                total = functools.reduce(operator.add, map(Influence.scaled, parts, roots))
                if (most != stage.factors).any():
                    stage = replace(stage, probabilities=1 - most, reach=1.0)
                out += stage.covariance(total, sampling.lonely, domains)
        return out

    def _changes(self, draw: Draw, influence: Influence) -> Floats:
        if isinstance(draw.sampling, Supplied):
            return draw.sampling.changes(influence)
        assert isinstance(self.lead.sampling, Supplied)
        return self.lead.sampling.changes(self.aligned(draw, influence))

    def _factors(self, draw: Draw, k: int) -> Floats:
        ours = self.lead.sampling.stages[k]
        if self.follows(draw):
            return ours.factors
        return draw.sampling.stages[k].factors[self._units(draw, k)]

    def _units(self, draw: Draw, k: int) -> Ints:
        """The draw's number for each of the lead's units of stage k."""
        ours, theirs = self.lead.sampling.stages[k], draw.sampling.stages[k]
        rows = columns.any_row(ours.row_units, len(ours.strata))
        return theirs.row_units[self.orders[draw]][rows]

    def check(self) -> None:
        """Raise if two of the draws tell different stories of how the rows were sampled."""
        if not all(self.follows(draw) or self._agrees(draw) for draw in self.orders):
            raise InputError(_DIFFERENT)

    def check_selection(self, draw: Draw) -> None:
        """Raise if a selection of the draw's rows would lose variance to the lead's correction."""
        if self.follows(draw) and np.any(self.lead.unseen() != draw.unseen()):
            raise InputError(_DIFFERENT)

    def roots(self, draw: Draw) -> Floats:
        """For each first-stage unit of the lead, how much further a replicate must move the draw's."""
        ours, theirs = self.lead.sampling.first.factors, self._factors(draw, 0)
        if ((ours == 0) & (theirs > 0)).any():
            raise InputError(_DIFFERENT)
        return np.sqrt(np.where(ours > 0, divide(theirs, ours), 1))

    def _agrees(self, draw: Draw) -> bool:
        ours, theirs, order = self.lead.sampling, draw.sampling, self.orders[draw]
        if draw is self.lead:
            return True
        if isinstance(ours, Supplied) and isinstance(theirs, Supplied):
            if ours.centred != theirs.centred or not np.array_equal(
                ours.multipliers, theirs.multipliers
            ):
                return False
            # The same replicates under other weights move the rows alike.
            live = (self.lead.weights > 0) & (draw.weights[order] > 0)
            a, b = ours.factors[:, live] - 1, theirs.factors[:, order][:, live] - 1
            return bool(np.vdot(a, b) >= 0.6 * np.sqrt(np.vdot(a, a) * np.vdot(b, b)))
        if len(ours.stages) != len(theirs.stages):
            return False
        return all(
            a.independent == b.independent
            and _same_groups(a.row_units, b.row_units[order])
            and _same_groups(a.strata[a.row_units], b.strata[b.row_units][order])
            and _same_form(a, b, self._units(draw, k))
            for k, (a, b) in enumerate(zip(ours.stages, theirs.stages, strict=True))
        )


def _detail(sampling: Sampling) -> int:
    """0 for rows that are only taken as independent, 1 for a description, 2 for replicates."""
    first = sampling.first
    bare = first.units is None and first.count == 1 and not np.any(first.probabilities)
    return 2 if isinstance(sampling, Supplied) else int(first.independent or not bare)


def _same_groups(first: Ints, second: Ints) -> bool:
    return all(
        np.array_equal(b[columns.any_row(a, int(a.max()) + 1)][a], b)
        for a, b in ((first, second), (second, first))
    )


def _same_form(ours: Stage, theirs: Stage, units: Ints) -> bool:
    ranks = [stage.balance and stage.balance.rank for stage in (ours, theirs)]
    if ranks[0] != ranks[1]:
        return False
    if ours.form is None or theirs.form is None:
        return ours.form is theirs.form
    return bool(abs(ours.form - submatrix(theirs.form, units, units)).max() <= 1e-9)


def same_rows(first: Draw, second: Draw) -> bool:
    """Whether they have one index, and agree in all the columns that both have but for weights.

    Those columns must be all that one of them has, or include one that tells most rows apart.
    """
    order = columns.order_of(second.data.index, first.data.index)
    if order is None or first.token == second.token:
        return order is not None
    weights = first.weight_columns | second.weight_columns
    ours, theirs = (
        set(draw.data.columns[~draw.data.columns.duplicated(keep=False)]) - weights
        for draw in (first, second)
    )
    kinds = []
    for name in ours & theirs:
        a, b = first.data[name], second.data[name].iloc[order]
        if not _equal(a.reset_index(drop=True), b.reset_index(drop=True)):
            return False
        kinds.append(a)
    whole = ours <= theirs or theirs <= ours
    return any(_distinct(a) > (min(len(a) - 1, 1) if whole else len(a) / 2) for a in kinds)


def _equal(first: pd.Series, second: pd.Series) -> bool:
    """Whether the values are equal, whatever their types."""
    if first.dtype == second.dtype:
        return first.equals(second)
    gaps = first.isna()
    return gaps.equals(second.isna()) and first[~gaps].tolist() == second[~gaps].tolist()


def _distinct(column: pd.Series) -> int:
    try:
        return column.nunique()
    except TypeError:  # lists or arrays
        return 0


def samples_behind(*steps: Step) -> list[SharedSample]:
    """The independent samples that the steps depend on; first, that of the first step's rows."""
    groups: list[list[Draw]] = []
    for draw in draws_behind(*steps):
        # A census shares no variance with a sample, only a later selection with another census.
        own = (g for g in groups if draw.varies == g[0].varies and same_rows(g[0], draw))
        if (group := next(own, None)) is None:
            groups.append([draw])
        else:
            group.append(draw)
    return [SharedSample.of(group) for group in groups]


def notes_on(*steps: Step) -> list[str]:
    """What was assumed of how the designs behind these steps are related."""
    samples = samples_behind(*steps)
    notes: list[str] = []
    varying = [sample.lead for sample in samples if sample.lead.varies]
    surveys = surveys_among(varying)
    notes += [each.note for each in surveys]
    if (
        count := sum(not x.published for x in varying) - sum(len(x.draws) - 1 for x in surveys)
    ) > 1:
        notes.append(
            f"This rests on {count} samples, which count as independent. If they share units, the "
            "standard errors leave out their covariance, unless the designs have the same `survey`."
        )
    if len(varying) > 1 and any(draw.published for draw in varying):
        notes.append("The published figures count as independent of any sample and other figures.")
    joined = [each for each in samples if len({draw.token for draw in each.orders}) > 1]
    if any(each.lead.varies and not each.lead.published for each in joined):
        notes.append("Designs here have the same index and columns, and count as one sample.")
    if any(sample.follows(draw) for sample in joined for draw in sample.orders):
        notes.append("A design that says less of how its rows were drawn follows the other.")
    places = {draw: k for k, sample in enumerate(samples) for draw in sample.orders}
    unknown = [
        (x.stands_for, places[draw_of(x)]) for x in ancestry(*steps) if x.selects and x.stands_for
    ]
    if len(set(unknown)) < len(unknown):
        notes.append(
            "Several imputations or models here stand for the same unknown values. Their errors count "
            "as separate, which overstates the variance of a difference and understates that of a sum."
        )
    return notes
