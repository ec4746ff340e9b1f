"""Weighting a sample that selected itself (book 15.2 and 15.4)."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats
from calopt.convex.entropy import Entropy
from calopt.design import columns
from calopt.design.columns import Names
from calopt.design.description import Description, independent
from calopt.design.design import Design
from calopt.design.influence import Influence
from calopt.design.steps import Step, draw_of
from calopt.errors import InputError
from calopt.weighting.bounds import Bounds
from calopt.weighting.calibration import Calibration
from calopt.weighting.entropies import choose_entropy
from calopt.weighting.fit import solve
from calopt.weighting.groups import Group
from calopt.weighting.margin import Margin
from calopt.weighting.options import Options
from calopt.weighting.propensity import Fitted, VolunteerModel
from calopt.weighting.selection import check_design
from calopt.weighting.step import CalibrationStep, pose
from calopt.weighting.tabulation import as_keys, estimated
from calopt.weighting.targets import Tables, Targets, as_targets
from calopt.wording import check_choice


def weight_volunteers(
    data: pd.DataFrame,
    variables: Hashable | Sequence[Hashable] | None = None,
    *,
    frame: pd.DataFrame | None = None,
    reference: Design | None = None,
    targets: Targets | Tables | None = None,
    entropy: str | Entropy = "kl",
    propensity: Sequence[Hashable] | Sequence[Sequence[Hashable]] | None = None,
    likelihood: str = "pseudo",
    categorical: Names | None = None,
    **options: Any,
) -> Calibration:
    """Weights that minimise Σ G(w) and reproduce the population.

    Args:
        data: A row for each volunteer.
        variables: What to calibrate on, written as for `Targets.of`; the population size is added.
        frame: The population.
        reference: In place of `frame`, a probability sample; its error counts in the variance.
        targets: In place of both, known totals, which must fix the population size.
        entropy: As for `calibrate`. Under `"shifted_kl"`, 1/w is a logistic propensity.
        propensity: The variables of a logistic model for volunteering, or a list of such lists. Each
            model adds a debiasing target, and the estimate is consistent if one of them is right.
        likelihood: How those models are fitted: `"pseudo"` or `"conditional"`.
        categorical: Numeric columns that hold the codes of categories.
        options: Those of `calibrate`. `ratio_bounds` refer to the mean weight.
    """
    data = columns.as_frame(data)
    check_choice("likelihood", likelihood, ["pseudo", "conditional"])
    if sum(x is not None for x in (frame, reference, targets)) != 1:
        raise InputError("Give exactly one of `frame`, `reference` and `targets`.")
    if fixed := [
        name
        for name in ("method", "linearization", "debias_total", "by", "instruments")
        if name in options
    ]:
        raise InputError(f"`{fixed[0]}` has no place in weight_volunteers. Leave it out.")
    if propensity is None and likelihood != "pseudo":
        raise InputError("`likelihood` goes with `propensity`.")
    if targets is not None:
        if propensity is not None or variables is not None:
            raise InputError("Known `targets` name their own variables, and allow no `propensity`.")
        goals = as_targets(targets)
    else:
        source = check_design(reference) if frame is None else frame
        goals = Targets.of(source, as_keys(variables), categorical=categorical, population=True)
    size = next(
        (m.low.sum() for m in goals._margins if m.amount is None and m.exact and not m.shares), 0
    )
    if size <= len(data):
        raise InputError("The targets must give a population size, above the number of volunteers.")

    design = Design.__new__(Design)
    design._data, design._description = data, Description()
    design._begin(np.full(len(data), size / len(data)), independent(0.0, len(data)))
    settings = Options.given(
        {"entropy": entropy, "method": "bregman", "linearization": "fitted", **options}
    )
    make: Any = CalibrationStep
    if propensity is not None:
        if settings.same_within is not None or settings.scale is not None:
            raise InputError("`propensity` cannot be combined with `same_within` or `scale`.")
        census = reference or Design(columns.as_frame(frame, "frame"), fpc=size)
        several = bool(propensity) and all(isinstance(k, list) for k in columns.as_list(propensity))
        lists: Any = propensity if several else [propensity]
        models = [
            VolunteerModel(data, census, as_keys(k), categorical, likelihood != "pseudo")
            for k in lists
        ]
        make = _Debiasing(census, models)
    return _Volunteers(design, goals, settings, make)


class _Volunteers(Calibration):
    """A calibration whose variance Σ w (w − 1) e² takes 1/w as the chance of volunteering."""

    def __init__(self, parent: Design, targets: Any, options: Options, make: Any) -> None:
        own = Design.__new__(Design)
        own._data, own._description = parent._data, parent._description
        own._begin(parent._step.weights, draw_of(parent._step).sampling)
        super().__init__(own, targets, options, make)
        chances = 1 / np.maximum(self._step.weights, 1)
        units = None
        if options.same_within is not None:  # a household volunteers as one
            households = columns.Groups.of(self._data, options.same_within, "same_within", None)
            units = households.codes
            chances = chances[columns.any_row(units, len(households))]
        draw = draw_of(self._step)
        draw.sampling = independent(chances, len(chances), units)


class _Debiasing:
    """Makes the step that has a debiasing target for each propensity model."""

    def __init__(self, reference: Design, models: Sequence[VolunteerModel]) -> None:
        self.reference, self.models = reference, models

    def __call__(self, before: Step, groups: Sequence[Group]) -> CalibrationStep:
        return _DebiasedStep(before, groups[0], self.reference, self.models)


class _DebiasedStep(CalibrationStep):
    """A calibration to columns z = g(1/π̂), which move when the propensities are fitted again.

    A change of z_i changes an estimate by h_i λ e_i − B w_i for a volunteer, and by B d_i for a row of
    the reference, with λ and B the multiplier and the regression coefficient of that column.
    """

    def __init__(
        self, before: Step, group: Group, reference: Design, models: Sequence[VolunteerModel]
    ) -> None:
        self._plain, self._reference, self._models = group, reference, models
        options = group.options
        bounds = Bounds.read(group.start.data, None, options.weight_bounds, None)
        self._entropy = choose_entropy(options.entropy, options.method, bounds, before.weights)
        super().__init__(before, [self._group([model.fitted for model in models])])
        self.writes_out = True

    def _group(self, fits: Sequence[Fitted]) -> Group:
        """The problem with a column and a target for each model."""
        ours, theirs = {}, {}
        for k, (model, fitted) in enumerate(zip(self._models, fits, strict=True)):
            name = f"(debiasing {k + 1})"
            with np.errstate(all="ignore"):
                ours[name], theirs[name] = (
                    self._entropy.derivative(1 / pi) for pi in model.probabilities(fitted)
                )
        reference = Design.__new__(Design)
        vars(reference).update(vars(self._reference), _data=pd.DataFrame(theirs))
        margins: list[Margin] = [*self._plain.margins, *estimated([reference], list(theirs), None)]
        start = replace(self._plain.start, data=self._plain.start.data.assign(**ours))
        return replace(self._plain, start=start, margins=margins)

    def replay(self, inputs: Sequence[Floats]) -> Floats:
        weights = dict(zip(self.inputs, inputs, strict=True))
        counts, theirs = inputs[0] / self.inputs[0].weights, weights[self._reference._step]
        group = self._group([model.fit(counts, theirs) for model in self._models])
        problem = pose(group).reweighted(inputs[0], weights.__getitem__)
        return solve(problem, group.options, self.parts[0].fit.solution.multipliers).weights

    def pull_back(self, gradient: Influence) -> list[Influence]:
        out, [part] = super().pull_back(gradient), self.parts
        residual, coefficients = part.regress(gradient)
        spread = residual.array() * part.fitted_regression.h[:, None]
        names = part.problem.constraints.labels["variable"].tolist()
        place = self.inputs.index(self._reference._step)
        for k, model in enumerate(self._models):
            column = names.index(f"(debiasing {k + 1})")
            b, multiplier = coefficients[column], part.fit.solution.multipliers[column]
            changes = (
                multiplier * spread - np.outer(self.weights, b),
                np.outer(self._reference._step.weights, b),
            )
            slopes = sum(
                Influence(written=change).cross(
                    matrix, -self._entropy.curvature(1 / pi) * (1 - pi) / pi
                )
                for change, matrix, pi in zip(
                    changes, model.matrices, model.probabilities(model.fitted), strict=True
                )
            )
            by_count, by_weight = model.pull_back(np.asarray(slopes))
            out[0] += Influence(written=by_count / self.inputs[0].weights[:, None])
            out[place] += Influence(written=by_weight)
        return out
