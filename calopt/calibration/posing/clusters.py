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

# Design weights in a file have few digits.
_ROUNDING = 2e-3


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


def weights_of_clusters(
    before: Step, stage: int, groups: Sequence[tuple[str, Ints]]
) -> tuple[Floats, list[str]]:
    """That of the cluster of this stage in which each group lies, and notes on how it was found.

    A group is its name and its rows. The weight is the design weight without the later stages' part or,
    if that is not one number in every cluster, the reciprocal of the cluster's chance; times what
    selections of whole clusters have added.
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
    whole, growth = last_of_whole_clusters(before, units), np.zeros(count)
    growth[whole.positions()] = divide(whole.weights, draw.weights[whole.positions()])
    rows = [positions[own] for _, own in groups]
    for (name, _), own in zip(groups, rows, strict=True):
        if np.ptp(units[own]):
            raise InputError(
                f"The group {name} spans several clusters of stage {stage}. Name those clusters as "
                "`by`, with their strata if labels repeat."
            )
    first = [own[0] for own in rows]
    found, notes = _from_either([draw.weights[own] * within[own] for own in rows], by_chance[first])
    if lost := len(np.setdiff1d(units[growth > 0], units[positions[before.weights != 0]])):
        raise InputError(
            f"Earlier steps left no row in {plural(lost, 'sampled cluster')}, and the others' own totals "
            "cannot stand for them. Adjust for the nonresponse of whole clusters first, with `clusters`."
        )
    return found * growth[first], notes


def _from_either(implied: Sequence[Floats], by_chance: Floats) -> tuple[Floats, list[str]]:
    """One rule for all clusters. `implied` is what each row's design weight says, or zero."""
    means = np.array([own.mean() for own in implied])
    if means.all() and all(np.allclose(own, own[0], _ROUNDING, 0) for own in implied):
        if not by_chance.all() or np.allclose(means, by_chance, _ROUNDING, 0):
            return means, []
        return means, [
            "The clusters' weights were taken from the design weights and the later stages' `fpc`, and "
            "are not those of their own `fpc`. That is wrong if sampled rows are absent from the data."
        ]
    if not by_chance.all():
        raise InputError(
            "`stage` needs the clusters' chances. Give the design `fpc`; or multiply each cluster's "
            "targets by its weight, and leave out `stage`."
        )
    return by_chance, [
        "The clusters' weights were taken from their `fpc`, as for equal chances in each stratum, since "
        "the design weights do not give one for each cluster."
    ]
