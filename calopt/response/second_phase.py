"""A second phase of sampling (book 11.1, 11.2 and 12.2)."""

from __future__ import annotations

import numpy as np

from calopt.convex.arrays import divide, sum_by
from calopt.design.design import Design, starting_state
from calopt.errors import InputError
from calopt.response.selection import Known, Rates, select
from calopt.tables import Column, Groups, Names, columns
from calopt.tables.labels import yes_or_no

_TITLE = "Second phase"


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
        return Design(
            select(first, kept, Rates(groups, kept, unit, "was selected"), _TITLE, clusters)
        )
    if strata is not None:
        raise InputError("Give `strata` or `probabilities`, not both.")
    p = np.where(live, columns.numbers(data, probabilities, "probabilities", live), 1)
    problem = f"{columns.name_of(probabilities, 'probabilities')} is outside (0, 1]"
    columns.require(data, (p > 0) & (p <= 1), problem, "Every row needs a chance of selection.")
    return Design(select(first, kept, Known(p), _TITLE, clusters))
