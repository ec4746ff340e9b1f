"""The weight of a sampled cluster, by which `stage` multiplies the cluster's own totals."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from calopt.convex.arrays import Floats, Ints, divide, each_row
from calopt.errors import InputError
from calopt.tables.columns import any_row
from calopt.variance import Step, draw_of
from calopt.variance.steps import Thinning, lineage
from calopt.wording import plural


def last_of_whole_clusters(step: Step, units: Ints) -> Step:
    """The draw behind the step, or the last of the selections after it that keep or drop whole units."""
    found, *later = lineage(step)
    for following in later:
        if not isinstance(following, Thinning):
            break
        live = np.flatnonzero(found.weights)
        chances = np.zeros(len(found.weights))
        chances[following.rows] = following.probabilities[following.rows]
        own = units[found.positions()[live]]
        if not np.allclose(
            chances[live], chances[live][any_row(own, int(own.max()) + 1)][own], 1e-9, 0
        ):
            break
        found = following
    return found


def weights_of_clusters(before: Step, stage: int, groups: Sequence[tuple[str, Ints]]) -> Floats:
    """That of the cluster of this stage in which each group lies. A group is its name and its rows.

    It is the design weight without the later stages' part or, if that is not known, the reciprocal of
    the cluster's chance; times what selections of whole clusters have added.
    """
    draw, positions = draw_of(before), before.positions()
    stages, count = draw.sampling.stages, len(draw.weights)
    if len(stages) < stage or (units := stages[stage - 1].units) is None:
        raise InputError(
            f"The design has no clusters at stage {stage}. Give it `clusters` and `fpc`."
        )
    last, within = stages[stage - 1], np.full(count, float(len(stages) > stage))
    for later in stages[stage:]:
        within *= later.by_row(later.probabilities)
    by_chance = divide(1.0, each_row(last.by_row(last.reach * last.probabilities), count))
    whole, growth, found = last_of_whole_clusters(before, units), np.zeros(count), []
    growth[whole.positions()] = divide(whole.weights, draw.weights[whole.positions()])
    for name, own in groups:
        rows = positions[own]
        if np.ptp(units[rows]):
            raise InputError(
                f"The group {name} spans several clusters of stage {stage}. Name those clusters as "
                "`by`, with their strata if labels repeat."
            )
        implied = draw.weights[rows] * within[rows]
        weight = (
            implied[0]
            if implied[0] and np.allclose(implied, implied[0], 1e-6, 0)
            else by_chance[rows[0]]
        )
        if not weight:
            raise InputError(
                "`stage` needs the clusters' chances. Give the design `fpc`; or multiply each cluster's "
                "targets by its weight, and leave out `stage`."
            )
        found.append(weight * growth[rows[0]])
    if lost := len(np.setdiff1d(units[growth > 0], units[positions[before.weights != 0]])):
        raise InputError(
            f"Earlier steps left no row in {plural(lost, 'sampled cluster')}, and the others' own totals "
            "cannot stand for them. Adjust for the nonresponse of whole clusters first, with `clusters`."
        )
    return np.array(found)
