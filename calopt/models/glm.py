"""Generalized linear models on a design (book 14.1 to 14.3)."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats
from calopt.design import columns
from calopt.design.design import Design
from calopt.design.estimators import Estimators, Uses, check_data
from calopt.design.steps import Step
from calopt.errors import InputError
from calopt.models import formulas, informative, logits
from calopt.models.equations import Equations, Parameters
from calopt.models.families import Family, family_named
from calopt.models.formulas import Terms
from calopt.models.likelihood import Likelihood, Observations
from calopt.models.regression import Regression
from calopt.models.rows import Counts, rows_of, superpopulation_of, whole_population
from calopt.weighting.selection import check_design
from calopt.weighting.tabulation import as_keys
from calopt.wording import check_choice

_METHODS = ("pseudo", "efficient", "smoothed", "conditional", "observed")


def glm(
    design: Estimators,
    formula: str,
    family: str = "gaussian",
    *,
    method: str = "pseudo",
    propensity: Hashable | Sequence[Hashable] | None = None,
    frame: pd.DataFrame | None = None,
    superpopulation: bool | None = None,
    missing: str = "raise",
    confidence: float = 0.95,
) -> Regression:
    """The coefficients of a regression, with variances that account for the design and its steps.

    Args:
        design: Any design, or an `Imputation`.
        formula: Such as `"y ~ x + C(region)"`. It is run as Python code, so it must be your own.
        family: `"gaussian"`, `"binomial"` (logistic) or `"poisson"`.
        method: `"pseudo"` maximises the weighted likelihood. The others rely on the model:
            `"efficient"` multiplies the weights by the best function of the terms, `"smoothed"`
            replaces them by a model, and `"conditional"` and `"observed"` maximise the likelihood
            of the sample and of the population under that model.
        propensity: For the last three methods, the variables of a logistic model of the inclusion
            probability, written as for `Targets.of`. By default, the terms and the outcome.
        frame: For `"observed"`, a row for each unit of the population, sampled or not.
        superpopulation: Whether the variance is that about the model's coefficients, and not the
            population's. By default, for the methods that rely on the model, if there is an `fpc`.
        missing: `"raise"`, or `"omit"` to treat the complete rows as a domain.
        confidence: That of the intervals.
    """
    check_choice("method", method, _METHODS)
    check_choice("missing", missing, ["raise", "omit"])
    if propensity is not None and method in _METHODS[:2]:
        raise InputError('`propensity` goes with method="smoothed", "conditional" or "observed".')
    if (frame is None) == (method == "observed"):
        raise InputError('method="observed" needs a `frame`, and no other method takes one.')
    uses = Uses(other=formulas.mentioned(formula, check_data(design)._columns))
    if method == "pseudo":
        superpopulation = superpopulation or False
    else:
        check_design(design)
    options = (method, propensity, frame, superpopulation, missing == "omit", confidence)
    work = partial(_fit, formula, family_named(family), *options)
    return cast("Regression", design._analyse(work, uses))


def _fit(
    formula: str,
    family: Family,
    method: str,
    propensity: Hashable | Sequence[Hashable] | None,
    frame: pd.DataFrame | None,
    superpopulation: bool | None,
    omit: bool,
    confidence: float,
    design: Design,
) -> Regression:
    data = design._data
    live = design._live_rows() if method == "pseudo" else np.flatnonzero(design._step.weights)
    used = data[formulas.mentioned(formula, data)].iloc[live]
    terms = Terms.of(formula, used, design._sampled and int(np.searchsorted(live, design._sampled)))
    if (y := terms.y) is None:
        raise InputError("The formula needs one numeric or True/False outcome left of ~.")
    if not omit or frame is not None:
        advice = "Impute it" + ("." if frame is not None else ', or pass missing="omit".')
        complete = np.isin(np.arange(len(live)), terms.rows)
        columns.require(used, complete, "A variable of the formula is missing", advice)
    terms = replace(terms, rows=live[terms.rows])
    if frame is not None:
        frames = [used, whole_population(design, frame)]
        both = formulas.predictors(formula.partition("~")[2], frames, ["the sample", "the frame"])
        x, outside = formulas.by_frame(both.x, frames)
        terms = replace(both, x=x, y=y, rows=terms.rows)
    observed = Observations.of(family, terms.x, y, terms.names, data.index[terms.rows])
    step = rows_of(design._step, terms.rows)
    population = superpopulation_of(design, terms.rows, superpopulation)
    equations: Equations = Likelihood(step, observed)
    if method == "efficient":
        noise = informative.Noise(step, observed, Parameters(equations, population))
        equations = informative.Reweighted(noise, Parameters(noise, population), observed)
    elif method != "pseudo":
        others = [] if frame is None else [(frames[1], outside)]
        equations = _informative(
            method, design, formula, terms, observed, propensity, others, step, population
        )
    title = f"{family.name} regression {formula}" + f", {method}" * (method != "pseudo")
    return Regression(title, design, terms, observed, Parameters(equations, population), confidence)


def _informative(
    method: str,
    design: Design,
    formula: str,
    terms: Terms,
    observed: Observations,
    propensity: Hashable | Sequence[Hashable] | None,
    others: Sequence[tuple[pd.DataFrame, Floats]],
    step: Step,
    population: Step | None,
) -> Equations:
    """The equations of a method that models the weights. `others` holds any frame, with its terms."""
    if propensity is None:
        every = [terms.x, *(x for _, x in others)]
        bases = [np.column_stack([np.ones(len(x)), x, np.zeros(len(x))]) for x in every]
        models = [logits.Logit(b, np.zeros_like(b) + np.eye(b.shape[1])[-1]) for b in bases]
        models = logits.standardized(models, observed.y)
    else:
        frames = [design._data.iloc[terms.rows], *(frame for frame, _ in others)]
        outcome, keys = formulas.split(formula, frames[0])[0], as_keys(propensity)
        names = {
            columns.find(frames[0], n, "the propensity").name
            for k in keys
            for n in columns.as_list(k)
        }
        if method != "smoothed" and (extra := names - terms.variables - {outcome}):
            raise InputError(
                f"The propensity may depend only on the variables of the formula, and not on "
                f"{sorted(map(str, extra))[0]!r}. Add it to the formula, or leave it out."
            )
        models = logits.of_variables(frames, keys, outcome, observed.y)
    counts = Counts(design._step, terms.rows)
    smoothing = informative.Smoothing(step, counts, models[0], observed.y)
    fitted = Parameters(smoothing, population)
    if method == "smoothed":
        return informative.Reweighted(smoothing, fitted, observed)
    start = Parameters(Likelihood(step, observed, whole=True)).weights
    if method == "conditional":
        return informative.Conditional(counts, observed, models[0], fitted, start)
    everyone = (observed.elsewhere(others[0][1]), models[1])
    return informative.Observed(counts, observed, models[0], fitted, start, everyone)
