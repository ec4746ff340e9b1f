"""`weight_volunteers`, which chooses the models for a sample that selected itself (book 15)."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from calopt.calibration.posing.groups import Group
from calopt.calibration.posing.options import Options
from calopt.calibration.result import Calibration
from calopt.calibration.step import CalibrationStep, Measured
from calopt.convex.entropy import Entropy
from calopt.design.description import Description
from calopt.design.design import Design, design_state, starting_state
from calopt.design.state import DesignState
from calopt.errors import InputError
from calopt.models.families import family_named
from calopt.models.nonignorable import Nonignorable, NonignorableStep
from calopt.response.inverse_propensity import InversePropensity
from calopt.response.volunteers import DebiasedStep, VolunteersRequest, ignorable_models
from calopt.tables import Names, columns
from calopt.tables.copies import frozen
from calopt.targets.fitting import for_sample
from calopt.targets.tabulation import as_keys
from calopt.targets.targets import Margins, Tables, Targets, margins_of
from calopt.variance import Step
from calopt.variance.sampling import independent
from calopt.wording import check_choice


def weight_volunteers(
    data: pd.DataFrame,
    variables: Hashable | Sequence[Hashable] | None = None,
    *,
    frame: pd.DataFrame | None = None,
    reference: Design | None = None,
    targets: Targets | Tables | None = None,
    entropy: str | Entropy | None = None,
    propensity: Sequence[Hashable] | Sequence[Sequence[Hashable]] | None = None,
    likelihood: str = "pseudo",
    formula: str | None = None,
    family: str = "gaussian",
    categorical: Names | None = None,
    linearization: str | None = "robust",
    method: str = "calibration",
    **options: Any,
) -> Calibration:
    """Weights that minimise Σ G(w) and reproduce the population.

    Args:
        data: A row for each volunteer.
        variables: What to calibrate on, written as for `Targets.of`; the population size is added.
        frame: The population.
        reference: In place of `frame`, a probability sample; its error counts in the variance.
        targets: In place of both, known totals, which must fix the population size.
        entropy: As for `calibrate`: `"kl"` by default, or `"el"` with a `formula`. Under
            `"shifted_kl"`, 1/w is a logistic propensity.
        propensity: The variables of a logistic model for volunteering, or a list of such lists. Each
            model adds a debiasing target, and the estimate is consistent if one of them is right.
        likelihood: How those models are fitted: `"pseudo"` or `"conditional"`.
        formula: If volunteering depends on an outcome, which `propensity` then names: the model of
            that outcome among the volunteers. It needs an instrument, a term that predicts the
            outcome and is in no propensity model.
        family: Of that model: `"gaussian"`, `"binomial"` or `"poisson"`.
        categorical: Numeric columns that hold the codes of categories.
        linearization: `"robust"`, or `"fitted"` for the plain Σ w (w − 1) e².
        method: With `"ipw"`, the weights are just the reciprocals of one `propensity`. They then meet
            no target, and the only further option is `sum_to`.
        options: Those of `calibrate`. `ratio_bounds` refer to the mean weight.
    """
    data = columns.as_frame(data)
    check_choice("likelihood", likelihood, ["pseudo", "conditional"])
    check_choice("linearization", linearization, [None, "robust", "fitted"])
    if sum(x is not None for x in (frame, reference, targets)) != 1:
        raise InputError("Give exactly one of `frame=`, `reference=` and `targets=`, by name.")
    if fixed := [
        name for name in ("debias_total", "by", "stage", "instruments") if name in options
    ]:
        raise InputError(f"`{fixed[0]}` has no place in weight_volunteers. Leave it out.")
    check_choice("method", method, ["calibration", "ipw"])
    several = {isinstance(keys, list) for keys in columns.as_list(propensity)} == {True}
    given = columns.as_list(propensity) if several else [propensity]
    lists = [as_keys(keys) for keys in given]
    if method == "ipw":
        idle = [*(x for x in options if x != "sum_to"), *["entropy"] * (entropy is not None)]
        if propensity is None or lists[1:]:
            raise InputError('method="ipw" needs the variables of one model as `propensity`.')
        if idle := idle + ["formula"] * (formula is not None):
            way = (
                "To bound its weights, trim them afterwards."
                if "bounds" in idle[0]
                else "Leave it out."
            )
            raise InputError(f'method="ipw" takes no `{idle[0]}`. {way}')
        variables = lists[0] if variables is None else variables
    if propensity is None and (likelihood != "pseudo" or formula is not None):
        raise InputError("`likelihood` and `formula` go with `propensity`.")
    if family_named(family).name != "gaussian" and formula is None:
        raise InputError("`family` goes with `formula`.")
    if formula is not None and likelihood != "pseudo":
        raise InputError(
            "With a `formula`, the likelihood is that of book 15.3. Leave out `likelihood`."
        )
    if targets is not None:
        if propensity is not None or variables is not None:
            raise InputError("Known `targets` name their own variables, and allow no `propensity`.")
        goals = Targets(Margins([for_sample(m, data) for m in margins_of(targets)]))
    else:
        if frame is None:
            starting_state(reference, "reference")
        source = reference or columns.as_frame(frame, "frame")
        goals = Targets.of(source, as_keys(variables), categorical=categorical, population=True)
    size = next((m.low.sum() for m in margins_of(goals) if m.fixes_size), 0)
    if size <= len(data):
        raise InputError(
            "The frame, reference or targets must give a population size, above the number of volunteers."
        )

    weights, sampling = np.full(len(data), size / len(data)), independent(0.0, len(data))
    design = DesignState.drawn(data, Description(), weights, sampling)
    entropy = ("kl" if formula is None else "el") if entropy is None else entropy
    options["linearization"] = "robust" if linearization is None else linearization
    settings = Options.given(entropy=entropy, method="bregman", **options)
    make: Callable[[Step, list[Group]], Measured] = CalibrationStep
    if propensity is not None:
        if settings.same_within is not None or settings.scale is not None:
            raise InputError("`propensity` cannot be combined with `same_within` or `scale`.")
        categorical = frozen(categorical)
        census = design_state(reference or Design(columns.as_frame(frame, "frame"), fpc=size))
        if formula is None:
            fit = partial(
                ignorable_models, data, census, lists, categorical, likelihood != "pseudo"
            )
            make = (
                partial(InversePropensity, fit)
                if method == "ipw"
                else partial(DebiasedStep, census, fit)
            )
        else:
            problem = Nonignorable(data, census, lists, categorical, formula, family_named(family))
            make = partial(NonignorableStep, problem)
    return VolunteersRequest(design, goals, settings, make).solve()
