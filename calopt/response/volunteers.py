"""Weighting a sample that selected itself (book 15.2 and 15.4)."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from calopt.calibration.posing.bounds import Bounds
from calopt.calibration.posing.entropies import choose_entropy
from calopt.calibration.posing.groups import Group
from calopt.calibration.posing.problem import Problem
from calopt.calibration.result import Calibration, Request
from calopt.calibration.solved_group import SolvedGroup
from calopt.calibration.solving.solver import Solver
from calopt.calibration.step import CalibrationStep
from calopt.convex.arrays import Floats
from calopt.convex.entropy import Entropy
from calopt.design.state import DesignState, follow
from calopt.tables import columns
from calopt.targets.margin import Margin
from calopt.targets.tabulation import estimated
from calopt.variance.influence import Influence
from calopt.variance.sampling import independent
from calopt.variance.steps import Step, Weights, draw_of, own_weights

# Values for the volunteers, and for the rows of the frame or reference.
Both = tuple[Floats, Floats]


class Volunteers(Calibration):
    """A calibration whose variance Σ w (w − 1) e² takes 1/w as the chance of volunteering."""


class VolunteersRequest(Request):
    """Those chances are known only at the end, so each solution gets a sample of its own."""

    def solve(self, trimmed: Sequence[SolvedGroup] = ()) -> Calibration:
        parent, units, count = self.parent, None, len(self.parent.data)
        if self.options.same_within is not None:  # a household volunteers as one
            households = columns.Groups.of(parent.data, self.options.same_within, "same_within")
            units, count = households.codes, len(households)
        sampling = independent(0.0, count, units)
        own = DesignState.drawn(parent.data, parent.description, parent.weights, sampling)
        step = replace(self, parent=own).step(trimmed)
        chances = 1 / np.maximum(step.weights, 1)
        chances = chances if units is None else chances[columns.any_row(units, count)]
        draw_of(step).sampling = independent(chances, count, units)
        return Volunteers(follow(own, step), step.solved, self)


class Candidate(ABC):
    """A model of the chance π of volunteering, whose debiasing target is the total of g(1/π).

    Attributes:
        steps: Those that its fit depends on.
    """

    steps: Sequence[Step]

    @abstractmethod
    def columns(self, entropy: Entropy, inputs: Sequence[Floats]) -> Both:
        """g(1/π), or its expectation where π is not known, for these results of the steps."""

    @abstractmethod
    def pull_back(self, entropy: Entropy, changes: Both, b: Floats) -> list[Floats]:
        """From derivatives with respect to the columns, those with respect to each step.

        `b` holds the estimates' regression coefficients on the column.
        """


class DebiasedStep(CalibrationStep):
    """A calibration to columns z = g(1/π̂), which move when the propensities are fitted again.

    A change of z_i changes an estimate by h_i λ e_i − B w_i for a volunteer, and by B d_i for a row of
    the reference, with λ and B the multiplier and the regression coefficient of that column.
    """

    def __init__(
        self,
        reference: DesignState,
        fit: Callable[[Step], Sequence[Candidate]],
        before: Step,
        groups: Sequence[Group],
    ) -> None:
        self._plain, self._reference, self.candidates = groups[0], reference, fit(before)
        options = self._plain.options
        bounds = Bounds.read(self._plain.start.data, None, options.weight_bounds, None)
        bounds = bounds.within(self._plain.start.kept or Bounds())
        self._entropy = choose_entropy(options.entropy, options.method, bounds, before.weights)
        super().__init__(before, [self._group(own_weights)])
        self.inputs += tuple(step for each in self.candidates for step in each.steps)
        self.writes_out = True

    def _group(self, weights: Weights) -> Group:
        """The problem with a column and a target for each model."""
        ours, theirs = {}, {}
        for k, each in enumerate(self.candidates):
            name, inputs = f"(debiasing {k + 1})", [weights(step) for step in each.steps]
            with np.errstate(all="ignore"):
                ours[name], theirs[name] = each.columns(self._entropy, inputs)
        reference = replace(self._reference, data=pd.DataFrame(theirs))
        margins: list[Margin] = [*self._plain.margins, *estimated([reference], list(theirs), None)]
        start = replace(self._plain.start, data=self._plain.start.data.assign(**ours))
        return replace(self._plain, start=start, margins=margins)

    def _posed(self, k: int, weights: Weights) -> Problem:
        return self._group(weights).pose()

    def replay(self, inputs: Sequence[Floats]) -> Floats:
        solver = Solver(self._replicate(0, inputs), self._plain.options)
        return solver.solve(self.solved[0].fit.solution.multipliers).weights

    def pull_back(self, gradient: Influence) -> list[Influence]:
        out, [solved] = super().pull_back(gradient), self.solved
        residual, coefficients = solved.regress(gradient)
        spread = residual.array() * solved.exact_regression.h[:, None]
        names = solved.problem.constraints.labels["variable"].tolist()
        for k, each in enumerate(self.candidates):
            column = names.index(f"(debiasing {k + 1})")
            b, multiplier = coefficients[column], solved.fit.solution.multipliers[column]
            changes = (
                multiplier * spread - np.outer(self.weights, b),
                np.outer(self._reference.weights, b),
            )
            out += [Influence(written=x) for x in each.pull_back(self._entropy, changes, b)]
        return out
