"""Volunteers weighted by the reciprocals of their fitted chances alone (book 15.4)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from calopt.calibration.posing.groups import Group
from calopt.calibration.solved_group import SolvedGroup
from calopt.calibration.solving.fit import Fit
from calopt.calibration.step import Measured
from calopt.calibration.trimming import on_misses
from calopt.convex.arrays import Floats
from calopt.convex.entropy import ChiSquare
from calopt.convex.program import Solution
from calopt.convex.solvers.backend import Backend
from calopt.response.volunteers import VolunteerModel
from calopt.variance import Influence, Step


class InversePropensity(Measured):
    """w = c/π̂, where c is how often a volunteer counts. It moves with the fit of π̂."""

    title = "Inverse propensities"
    writes_out = True

    def __init__(
        self, fit: Callable[[Step], Sequence[VolunteerModel]], before: Step, groups: Sequence[Group]
    ) -> None:
        [self._model], [group] = fit(before), groups
        super().__init__(1 / self._model.probabilities(self._model.fitted)[0], self._model.steps)
        problem, w = group.pose(), self.weights
        solution = Solution(w, np.zeros(len(problem.rows.low)), 0, "")
        totals = problem.constraints.matrix.totals(w)
        found = Fit(
            problem, problem.program, solution, "a logistic model", Backend.tol, w, totals, w.sum()
        )
        self.solved = [SolvedGroup(group, replace(found, optimal=False))]
        self.replications = [x for own in problem.constraints.sources for x in own.replications]
        self.notes = tuple(
            on_misses(self.solved, "Inverse-propensity weights are not calibrated. They")
        )

    def replay(self, inputs: Sequence[Floats]) -> Floats:
        counts = inputs[0] / self.inputs[0].weights
        return counts / self._model.probabilities(self._model.fit(counts, inputs[1]))[0]

    def pull_back(self, gradient: Influence) -> list[Influence]:
        y = gradient.array()
        none = np.zeros((len(self.inputs[1].weights), y.shape[1]))
        # Under this entropy a model's debiasing column is 1/π itself.
        by_count, by_weight = self._model.pull_back(ChiSquare(), (y, none), none[0])
        direct = y * (self.weights / self.inputs[0].weights)[:, None]
        return [Influence(written=direct + by_count), Influence(written=by_weight)]
