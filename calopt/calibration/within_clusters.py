"""Groups that are sampled clusters. Their targets are no figures of the population: they come and go
with the cluster, so that calibration removes only the variance within it.

With c for how often the cluster counts, the weights are c·w(d/c). So the cluster's influence is its
whole Σ w y, and the later stages see the residuals.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calopt.calibration.posing.clusters import last_of_whole_clusters
from calopt.calibration.posing.groups import Group
from calopt.convex.arrays import Floats, Ints, Mask, divide, sum_by
from calopt.convex.matrix import Coded, ConstraintMatrix
from calopt.tables import Groups
from calopt.tables.columns import any_row
from calopt.variance import Influence, Step, Term, draw_of
from calopt.variance.extents import within_one_unit
from calopt.wording import quote, some

_WEIGHTLESS = (
    "Rows of weight zero count as sampled in their clusters, which makes the standard errors too large. "
    "Remove them; or give them their design weights, and adjust for their nonresponse."
)
WITHIN_CLUSTERS = (
    "Each group is within one sampled cluster, so its targets count as that cluster's own totals, and "
    "the variance between clusters stays."
)


@dataclass(frozen=True, eq=False)
class Clusters:
    """The cluster of each group.

    Attributes:
        of_group: Its number.
        step: The draw, or a later selection of whole clusters, whose weights tell how often they count.
        matrix: Its rows × clusters, whose totals under those weights are c. Later stages see no
            variance in them, as the units of each have equal parts.
    """

    step: Step
    of_group: Ints
    matrix: ConstraintMatrix

    @classmethod
    def of(cls, before: Step, groups: Sequence[Group]) -> Clusters | None:
        """Those of the last stage that has every group within one, unless all were certain."""
        if groups[0].rows is None:
            return None
        draw, positions = draw_of(before), before.positions()
        stages, rows = (
            draw.sampling.stages,
            [positions[x.rows] for x in groups if x.rows is not None],
        )
        for k in reversed(range(len(stages) if rows else 0)):
            units = stages[k].units
            if units is None or any((units[own] != units[own[0]]).any() for own in rows):
                continue
            if not any(stage.factors.any() for stage in stages[: k + 1]):
                return None
            live, shares, parents = (draw.weights > 0).astype(float), np.ones(len(units)), units
            for codes in [*(stage.row_units for stage in stages[k + 1 :]), np.arange(len(units))]:
                held = sum_by(codes, live, int(codes.max()) + 1) > 0
                above = parents[any_row(codes, len(held))]
                counts = sum_by(above, held.astype(float), int(parents.max()) + 1)
                shares, parents = divide(shares, counts[parents]), codes
            whole = last_of_whole_clusters(before, units)
            kept = whole.positions()
            block = Coded(units[kept], len(stages[k].strata), divide(shares[kept], whole.weights))
            return cls(whole, units[[own[0] for own in rows]], ConstraintMatrix.of([block]))
        return None

    @property
    def notes(self) -> list[str]:
        draw = draw_of(self.step)
        gaps = draw.escapes_replicates() and not draw.weights.all()
        return [WITHIN_CLUSTERS, *[_WEIGHTLESS] * gaps]

    def counts(self, weights: Floats) -> Floats:
        """c for each group, at these weights of its step."""
        return self.matrix.totals(weights)[self.of_group]

    def pull_back(self, slopes: Floats) -> Influence:
        """From derivatives with respect to each group's c, those with respect to its step's weights."""
        sums = Influence(written=slopes).sum_by(self.of_group, self.matrix.shape[1])
        return Influence([Term(self.matrix, sums.array())])


def in_one_unit(groups: Sequence[Group], alone: Mask) -> list[str]:
    """The note on the groups that lie in one sampled unit, if any do."""
    names = some([groups[k].name for k in np.flatnonzero(alone).tolist()], 3, quoted=False)
    return [
        f"The group {names} lies in one sampled unit. Its targets count as known, so the standard "
        "errors lack much of its variance. Merge it with another."
    ] * bool(alone.any())


def lost_variance(before: Step, groups: Sequence[Group]) -> list[str]:
    """The notes on targets that fix a sampled cluster's totals, though they count as known."""
    first = draw_of(before).sampling.first
    if first.units is None or not first.factors.any():
        return []
    count, live = len(first.strata), np.flatnonzero(before.weights)
    if groups[0].rows is not None:
        codes = np.zeros(len(before.weights), dtype=np.intp)
        for k, group in enumerate(groups):
            codes[group.rows] = k
        return in_one_unit(groups, within_one_unit(before, codes, len(groups), live))
    data, notes = groups[0].start.data, []
    for margin in (m for m in groups[0].margins if len(m.levels) >= count > 1 and m.source is None):
        cells = Groups.of(data, list(margin.variables), "a target", before.weights != 0, True)
        if within_one_unit(before, cells.codes, len(cells), live).all():
            notes.append(
                f"Each level of {quote(margin.name)} lies in one sampled cluster. Its targets count as "
                "known, so the standard errors lack the variance between clusters. To keep that, "
                "calibrate `by` the cluster."
            )
    return notes
