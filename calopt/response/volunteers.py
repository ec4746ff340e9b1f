"""Weighting a sample that selected itself (book 15.2 and 15.4)."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from calopt.calibration.posing.bounds import Bounds
from calopt.calibration.posing.entropies import choose_entropy
from calopt.calibration.posing.groups import Group
from calopt.calibration.posing.options import Options
from calopt.calibration.result import Calibration
from calopt.calibration.solved_group import Part, pose
from calopt.calibration.solving.fit import solve
from calopt.calibration.step import CalibrationStep
from calopt.convex.arrays import Floats
from calopt.convex.entropy import Entropy
from calopt.design.description import independent
from calopt.design.design import Design
from calopt.tables import columns
from calopt.targets.margin import Margin
from calopt.targets.tabulation import estimated
from calopt.variance.influence import Influence
from calopt.variance.steps import Step, draw_of

# Values for the volunteers, and for the rows of the frame or reference.
Pair = tuple[Floats, Floats]


class Volunteers(Calibration):
    """A calibration whose variance Σ w (w − 1) e² takes 1/w as the chance of volunteering."""

    def __init__(
        self,
        parent: Design,
        targets: Any,
        options: Options,
        make: Any,
        trimmed: Sequence[Part] = (),
    ) -> None:
        own, units, count = Design.__new__(Design), None, len(parent._data)
        if options.same_within is not None:  # a household volunteers as one
            households = columns.Groups.of(parent._data, options.same_within, "same_within", None)
            units, count = households.codes, len(households)
        own._data, own._description = parent._data, parent._description
        own._begin(parent._step.weights, independent(0.0, count, units))
        super().__init__(own, targets, options, make, trimmed)
        chances = 1 / np.maximum(self._step.weights, 1)
        chances = chances if units is None else chances[columns.any_row(units, count)]
        draw_of(self._step).sampling = independent(chances, count, units)


class Candidate(ABC):
    """A model of the chance π of volunteering, whose debiasing target is the total of g(1/π).

    Attributes:
        steps: Those that its fit depends on.
    """

    steps: Sequence[Step]

    @abstractmethod
    def columns(self, entropy: Entropy, inputs: Sequence[Floats]) -> Pair:
        """g(1/π), or its expectation where π is not known, for these results of the steps."""

    @abstractmethod
    def pull_back(self, entropy: Entropy, changes: Pair, b: Floats) -> list[Floats]:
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
        reference: Design,
        fit: Callable[[Step], Sequence[Candidate]],
        before: Step,
        groups: Sequence[Group],
    ) -> None:
        self._plain, self._reference, self.candidates = groups[0], reference, fit(before)
        options = self._plain.options
        bounds = Bounds.read(self._plain.start.data, None, options.weight_bounds, None)
        bounds = bounds.within(self._plain.start.kept or Bounds())
        self._entropy = choose_entropy(options.entropy, options.method, bounds, before.weights)
        super().__init__(before, [self._group(lambda step: step.weights)])
        self.inputs += tuple(step for each in self.candidates for step in each.steps)
        self.writes_out = True

    def _group(self, weights: Callable[[Step], Floats]) -> Group:
        """The problem with a column and a target for each model."""
        ours, theirs = {}, {}
        for k, each in enumerate(self.candidates):
            name, inputs = f"(debiasing {k + 1})", [weights(step) for step in each.steps]
            with np.errstate(all="ignore"):
                ours[name], theirs[name] = each.columns(self._entropy, inputs)
        reference = self._reference._holding(pd.DataFrame(theirs))
        margins: list[Margin] = [*self._plain.margins, *estimated([reference], list(theirs), None)]
        start = replace(self._plain.start, data=self._plain.start.data.assign(**ours))
        return replace(self._plain, start=start, margins=margins)

    def replay(self, inputs: Sequence[Floats]) -> Floats:
        weights = dict(zip(self.inputs, inputs, strict=True)).__getitem__
        group = self._group(weights)
        problem = pose(group).reweighted(inputs[0], weights)
        return solve(problem, group.options, self.parts[0].fit.solution.multipliers).weights

    def falls_short(self, inputs: Sequence[Floats], result: Floats) -> bool:
        if not self._plain.options.best_effort:
            return False
        weights = dict(zip(self.inputs, inputs, strict=True)).__getitem__
        problem = pose(self._group(weights)).reweighted(inputs[0], weights)
        return self.parts[0].is_missed_in(problem, result)

    def pull_back(self, gradient: Influence) -> list[Influence]:
        out, [part] = super().pull_back(gradient), self.parts
        residual, coefficients = part.regress(gradient)
        spread = residual.array() * part.exact_regression.h[:, None]
        names = part.problem.constraints.labels["variable"].tolist()
        for k, each in enumerate(self.candidates):
            column = names.index(f"(debiasing {k + 1})")
            b, multiplier = coefficients[column], part.fit.solution.multipliers[column]
            changes = (
                multiplier * spread - np.outer(self.weights, b),
                np.outer(self._reference._step.weights, b),
            )
            out += [Influence(written=x) for x in each.pull_back(self._entropy, changes, b)]
        return out
