"""A calibration's weights after trimming that gives up its targets."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calopt.calibration.solved_group import SolvedGroup
from calopt.calibration.step import Measured
from calopt.convex.arrays import Floats, each_row
from calopt.design.bounds import Bounds, Pair
from calopt.design.rescaling import Trimming
from calopt.design.state import DesignState
from calopt.wording import number, plural


class GivingUp(Trimming, Measured):
    """Trimming within each group, in which the calibration's own bounds stay."""

    def __init__(
        self, state: DesignState, solved: Sequence[SolvedGroup], pairs: Sequence[Pair | None]
    ) -> None:
        w, count = state.weights, len(state.data)
        unit = unit_of(w, solved)
        asked = Bounds.read(state.data, pairs[0], pairs[1], state.live, pairs[2])
        sides, codes, every = np.zeros((2, count)), np.zeros(count, dtype=np.intp), []
        for k, each in enumerate(solved):
            problem, d, rows = each.problem, each.problem.weights, each.group.members
            own = asked.of_rows(rows)
            own = own if problem.households is None else problem.households.tightest(own)
            every.append(
                own.in_units(unit, each.fit.total / np.count_nonzero(d)).within(problem.bounds)
            )
            found = [each_row(side, len(d)) / unit for side in every[-1].on_weights(d)]
            sides[:, rows], codes[rows] = np.clip(found, *own.weight), k
        # What rounding leaves outside the calibration's own bounds is no reason to trim.
        sides = np.where(np.isclose(w, sides, 1e-12, 0), np.clip(w, *asked.weight), sides)
        super().__init__(state.step, (sides[0], sides[1]), codes)
        self.solved = [
            measured(each, self.weights[each.group.members] * unit, bounds)
            for each, bounds in zip(solved, every, strict=True)
        ]
        self.notes += tuple(on_misses(self.solved, "TRIMMED: the weights"))


def unit_of(weights: Floats, solved: Sequence[SolvedGroup]) -> float:
    """What a final weight of 1 is on the scale of the targets: 1, but for `sum_to`."""
    return sum(each.fit.total for each in solved) / float(weights.sum())


def measured(solved: SolvedGroup, weights: Floats, bounds: Bounds) -> SolvedGroup:
    """The group with weights that no solver gave."""
    problem = replace(solved.problem, bounds=bounds)
    totals, total = problem.constraints.matrix.totals(weights), float(weights.sum())
    fit = replace(solved.fit, problem=problem, weights=weights, totals=totals, total=total)
    return replace(solved, fit=replace(fit, optimal=False))


def on_misses(solved: Sequence[SolvedGroup], subject: str) -> list[str]:
    """The note on the targets that such weights miss, if any."""
    errors = np.concatenate([x.fit.true_errors[x.missed] for x in solved])
    if not len(errors):
        return []
    return [
        f"{subject} miss {plural(len(errors), 'target')}, by up to {number(100 * errors.max(), 2)}%; "
        "see `misses`."
    ]
