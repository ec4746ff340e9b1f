"""Generalized linear models on a design (book 14.1 to 14.3)."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, Ints, PerRow, marked
from calopt.design.design import starting_state
from calopt.design.estimators import Estimators, Uses, analyse, column_names
from calopt.design.state import DesignState
from calopt.errors import InputError
from calopt.estimation.state import EstimateState
from calopt.models import formulas, inclusion, informative
from calopt.models.equations import Equations, Parameters
from calopt.models.families import Family, family_named
from calopt.models.formulas import Terms
from calopt.models.likelihood import Likelihood, Observations
from calopt.models.regression import FittedModel, Regression
from calopt.models.row_steps import Counts, rows_in, rows_of, superpopulation_of, whole_population
from calopt.tables import Column, columns
from calopt.targets.tabulation import as_keys
from calopt.variance import Step
from calopt.wording import check_choice, check_flag, some

_METHODS = ("pseudo", "efficient", "smoothed", "conditional", "observed")


def glm(
    design: Estimators,
    formula: str,
    family: str = "gaussian",
    *,
    method: str = "pseudo",
    offset: Column | None = None,
    domain: Column | None = None,
    propensity: Hashable | Sequence[Hashable] | None = None,
    frame: pd.DataFrame | None = None,
    superpopulation: bool | None = None,
    missing: str = "raise",
    confidence: float = 0.95,
    linearization: str | None = None,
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
        offset: A column that is added to the linear predictor, such as the log of an exposure.
        domain: A True/False column that marks the rows to fit.
        propensity: For the last three methods, the variables of a logistic model of the inclusion
            probability, written as for `Targets.of`. By default, the terms and the outcome.
        frame: For `"observed"`, a row for each unit of the population, sampled or not.
        superpopulation: Whether the variance is that about the model's coefficients, and not the
            population's. By default, for the methods that rely on the model, if there is an `fpc`.
        missing: `"raise"`, or `"omit"` to treat the complete rows as a domain.
        confidence: That of the intervals.
        linearization: `"design"` for the sandwich, or `"robust"` to correct it for leverage. By default,
            as the design has it.
    """
    check_choice("method", method, _METHODS)
    check_choice("missing", missing, ["raise", "omit"])
    if propensity is not None and method in _METHODS[:2]:
        raise InputError('`propensity` goes with method="smoothed", "conditional" or "observed".')
    if (frame is None) == (method == "observed"):
        raise InputError('method="observed" needs a `frame`, and no other method takes one.')
    if frame is not None and (domain is not None or missing == "omit"):
        raise InputError('method="observed" takes every row. Leave out `domain` and `missing`.')
    names = formulas.mentioned(formula, column_names(design))
    uses = Uses(other=names + [each for each in (offset, domain) if isinstance(each, str)])
    if method == "pseudo":
        superpopulation = check_flag("superpopulation", superpopulation)
    else:
        starting_state(design)
    options = (method, offset, domain, propensity, frame, superpopulation, missing, confidence)
    request = _Request(formula, family_named(family), *options, linearization)
    return Regression(analyse(design, request.fit, uses))


@dataclass(frozen=True, eq=False)
class _Request:
    """The arguments of `glm`."""

    formula: str
    family: Family
    method: str
    offset: Column | None
    domain: Column | None
    propensity: Hashable | Sequence[Hashable] | None
    frame: pd.DataFrame | None
    superpopulation: bool | None
    missing: str
    confidence: float
    linearization: str | None

    def fit(self, design: DesignState) -> EstimateState:
        design = design.linearized(self.linearization).unscaled()
        data, terms, outside = design.data, self._terms(design), None
        if self.frame is not None:
            frames = [data.iloc[terms.rows], whole_population(design, self.frame)]
            right = self.formula.partition("~")[2]
            both = formulas.predictors(right, frames, ["the sample", "the frame"])
            x, theirs = formulas.by_frame(both.x, frames)
            terms, outside = replace(both, x=x, y=terms.y, rows=terms.rows), (frames[1], theirs)
        assert terms.y is not None
        offset, index = self._offset(data, terms.rows), data.index[terms.rows]
        observed = Observations.of(self.family, terms.x, terms.y, terms.names, index, offset=offset)
        step = rows_of(design.step, terms.rows)
        population = superpopulation_of(design, terms.rows, self.superpopulation)
        equations: Equations = Likelihood(step, observed)
        if self.method == "efficient":
            noise = informative.Noise(step, observed, Parameters(equations, population))
            equations = informative.Reweighted(noise, Parameters(noise, population), observed)
        elif self.method != "pseudo":
            equations = self._informative(design, terms, observed, outside, step, population)
        title = f"{self.family.name} regression {self.formula}"
        title += "" if self.method == "pseudo" else f", {self.method}"
        fit = Parameters(equations, population)
        return FittedModel(design, terms, observed, fit).coefficients(title, self.confidence)

    def _terms(self, design: DesignState) -> Terms:
        rows = rows_in(design, self.domain)
        if self.method != "pseudo":
            rows = rows[design.weights[rows] > 0]
        data = design.data.iloc[rows] if len(rows) < len(design.data) else design.data
        first = design.sampled and int(np.searchsorted(rows, design.sampled))
        terms = Terms.of(self.formula, data, first)
        if terms.y is None:
            raise InputError("The formula needs one numeric or True/False outcome left of ~.")
        if self.missing == "raise" and len(terms.rows) < len(rows):
            names = [x for x in formulas.mentioned(self.formula, data) if data[x].hasnans]
            problem = f"{some(names)} is missing" if names else "A term of the formula has no value"
            complete = marked(terms.rows, len(rows))
            columns.require(data, complete, problem, 'Impute or recode it, or pass missing="omit".')
        return replace(terms, rows=rows[terms.rows])

    def _offset(self, data: pd.DataFrame, rows: Ints) -> PerRow:
        if self.offset is None:
            return 0.0
        return columns.numbers(data, self.offset, "offset", marked(rows, len(data)))[rows]

    def _logits(
        self, frames: Sequence[pd.DataFrame], matrices: Sequence[Floats], terms: Terms, y: Floats
    ) -> list[inclusion.Inclusion]:
        """The model of the inclusion probability, in the sample and in any frame."""
        if self.propensity is None:
            bases = [np.column_stack([np.ones(len(x)), x, np.zeros(len(x))]) for x in matrices]
            models = [
                inclusion.Inclusion(b, np.zeros_like(b) + np.eye(b.shape[1])[-1]) for b in bases
            ]
            return inclusion.standardized(models, y)
        outcome, keys = formulas.split(self.formula, frames[0])[0], as_keys(self.propensity)
        extra = inclusion.variables(frames[0], keys) - terms.variables - {outcome}
        if extra and self.method != "smoothed":
            raise InputError(
                "The propensity may depend only on the variables of the formula, and not on "
                f"{some(sorted(extra, key=str))}. Add it to the formula, or leave it out."
            )
        return inclusion.of_variables(frames, keys, outcome, y)

    def _informative(
        self,
        design: DesignState,
        terms: Terms,
        observed: Observations,
        outside: tuple[pd.DataFrame, Floats] | None,
        step: Step,
        population: Step | None,
    ) -> Equations:
        """The equations of a method that models the weights. `outside` is any frame, with its terms."""
        sides = [(design.data.iloc[terms.rows], terms.x), *([outside] if outside else [])]
        sampled, *others = self._logits(
            [f for f, _ in sides], [x for _, x in sides], terms, observed.y
        )
        counts = Counts(design.step, terms.rows)
        smoothing = informative.Smoothing(step, counts, sampled, observed.y)
        fitted = Parameters(smoothing, population)
        if self.method == "smoothed":
            return informative.Reweighted(smoothing, fitted, observed)
        start = Parameters(Likelihood(step, observed, whole=True)).weights
        if outside is None:
            return informative.Conditional(counts, observed, sampled, fitted, start)
        (frame, x), [unsampled] = outside, others
        everyone = (
            observed.elsewhere(x, offset=self._offset(frame, np.arange(len(frame)))),
            unsampled,
        )
        return informative.Observed(counts, observed, sampled, fitted, start, everyone)
