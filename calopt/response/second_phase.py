"""A second phase of sampling (book 11.1, 11.2 and 12.2)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from calopt.convex.arrays import Floats, Mask, PerRow, divide, sum_by
from calopt.convex.matrix.blocks import Coded
from calopt.convex.matrix.constraint_matrix import ConstraintMatrix
from calopt.design.design import Design, starting_state
from calopt.errors import InputError
from calopt.response.selection import Chances, Known, Sensitivity, select
from calopt.tables import columns
from calopt.tables.columns import Column, Groups, Names
from calopt.tables.labels import yes_or_no
from calopt.variance.sampling import StratumName
from calopt.wording import some_of


@dataclass(frozen=True, eq=False)
class Rates(Chances):
    """The share of each group that was kept, where a row counts `unit` times its weight.

    With `unit` the reciprocal of the weight, rows are counted, and the rates are those of a
    stratified second phase; clusters are, if it is also divided by their sizes.
    With 1, they are the response rates of weighting classes.
    """

    groups: Groups
    kept: Mask
    unit: PerRow
    verb: str

    def _names(self, chosen: Mask) -> str:
        describe = StratumName(self.groups.labels if self.groups.labels.shape[1] else None)
        return some_of(np.flatnonzero(chosen).tolist(), describe)

    def _sum(self, values: Floats) -> Floats:
        return sum_by(self.groups.codes, values, len(self.groups))

    def fit(self, weights: Floats) -> Floats:
        everyone, kept = self._sum(weights * self.unit), self._sum(weights * self.unit * self.kept)
        if (lost := (kept == 0) & (everyone > 0)).any():
            raise InputError(
                f"No row of {self._names(lost)} {self.verb}, so none can stand for the others. "
                "Merge each such group with another."
            )
        return divide(kept, everyone)[self.groups.codes]

    def sensitivity(self, weights: Floats, p: Floats) -> Sensitivity:
        matrix = ConstraintMatrix.of([Coded(self.groups.codes, len(self.groups))])
        return Sensitivity(matrix, weights * self.unit * self.kept, weights, self.unit)

    def classes(self) -> Groups:
        return self.groups

    def refuse_lone(self, classes: Mask) -> InputError:
        return InputError(
            f"Only one row or cluster of {self._names(classes)} {self.verb}, from which no variance "
            "can be estimated. Merge each such group with another."
        )


def second_phase(
    design: Design,
    selected: Column,
    *,
    strata: Names | None = None,
    probabilities: Column | None = None,
    clusters: Names | None = None,
) -> Design:
    """The design of a subsample, with double-expansion weights.

    Args:
        design: The first phase.
        selected: Whether each row is in the second.
        strata: The columns within which rows or clusters were selected by simple random sampling.
            Without these or `probabilities`, there is one stratum.
        probabilities: Each row's probability, if rows were selected independently.
        clusters: The groups of rows that were selected together. Their labels are nested in `strata`.
    """
    first = starting_state(design)
    data, weights = first.data, first.weights
    live = weights > 0
    kept = yes_or_no(data, selected, "selected", live) == 1
    if probabilities is None:
        groups, unit = Groups.of(data, strata, "strata", live), divide(1.0, weights)
        if columns.as_list(clusters):
            clusters = [*groups.labels, *columns.as_list(clusters)]
            whole = Groups.of(data, clusters, "clusters", live)
            unit /= sum_by(whole.codes, live.astype(float), len(whole))[whole.codes]
        return Design(select(first, kept, Rates(groups, kept, unit, "was selected"), clusters))
    if strata is not None:
        raise InputError("Give `strata` or `probabilities`, not both.")
    p = np.where(live, columns.numbers(data, probabilities, "probabilities", live), 1)
    problem = f"{columns.name_of(probabilities, 'probabilities')} is outside (0, 1]"
    columns.require(data, (p > 0) & (p <= 1), problem, "Every row needs a chance of selection.")
    return Design(select(first, kept, Known(p), clusters))
