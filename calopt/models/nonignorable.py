"""Volunteering that depends on the outcome (book 15.3 and 15.5).

The outcome has a model f₁ among the volunteers, and logit π = a(x) + c(x)·y. The others then have the
same family with η − c·φ in place of η, and the chance of volunteering given x alone has the logit
a − [b(η − c·φ) − b(η)]/φ, for the family's cumulant b and dispersion φ.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from calopt.calibration.posing.groups import Group
from calopt.convex.arrays import Floats, Mask, chunks
from calopt.convex.entropy import Entropy
from calopt.design.state import DesignState
from calopt.errors import CaloptError, InputError
from calopt.models import formulas, inclusion
from calopt.models.equations import Equations, Parameters, jacobian
from calopt.models.families import NODES, Family
from calopt.models.inclusion import Inclusion
from calopt.models.likelihood import Likelihood, Model, Observations
from calopt.models.row_steps import Rows, Superpopulation, rows_of
from calopt.response.volunteers import Both, Candidate, DebiasedStep
from calopt.tables import Names, columns
from calopt.variance import Step
from calopt.wording import number, quote, some

# The least noncentrality of the instruments. Below it the estimate is far from normal, as it is in a
# regression with instruments whose first stage has F < 10.
_LEAST_STRENGTH = 10

_INSTRUMENT = (
    "It needs an instrument: a variable of the outcome's formula that predicts the outcome, and is in "
    "no propensity model because it does not affect volunteering otherwise."
)


def _marginal(
    family: Family, eta: Floats, dispersion: Floats, a: Floats, c: Floats
) -> tuple[Floats, Floats]:
    """The logit of volunteering given x alone, and the η of those who do not volunteer."""
    shifted = eta - c * dispersion
    return a - (family.cumulant(shifted) - family.cumulant(eta)) / dispersion, shifted


@dataclass(frozen=True, eq=False)
class Side:
    """The outcome's model and a propensity model, in the volunteers' rows or the population's."""

    model: Model
    logit: inclusion.Inclusion

    def slopes(self, theta: Floats, phi: Floats) -> tuple[Floats, Floats]:
        """The chance given x alone, and the derivatives of its logit with respect to `phi`."""
        model, a, c = self.model, self.logit.base @ phi, self.logit.slope @ phi
        logit, shifted = _marginal(
            model.family, model.predictor(theta), model.dispersion(theta), a, c
        )
        return special.expit(logit)[:, None], self.logit.terms(model.family.mean(shifted))


class BothSides(NamedTuple):
    volunteers: Side
    population: Side


class Volunteering(Equations):
    """The likelihood of who volunteers given x: Σ ∇ over the volunteers = Σ d π ∇ over the population."""

    def __init__(
        self, steps: Sequence[Step], sides: BothSides, fit: Parameters, y: Floats, name: str
    ) -> None:
        self.steps, self.sides, self.given, self._name = steps, sides, [fit], name
        rate = len(y) / steps[1].weights.sum()
        self.start = sides.volunteers.logit.constant(y, float(special.logit(rate)))

    def scores(self, theta: Floats, *given: Floats) -> list[Floats]:
        (_, ours), (chances, theirs) = (side.slopes(given[0], theta) for side in self.sides)
        return [ours, -chances * theirs]

    def census(self, weights: Floats, theta: Floats, *given: Floats) -> Floats:
        chances, slopes = self.sides.volunteers.slopes(given[0], theta)
        return slopes * (1 - weights[:, None] * chances)

    def refuse(self, theta: Floats) -> CaloptError:
        return InputError(
            f"The propensity model on {self._name} cannot be fitted: some part of the population has no "
            "volunteers or only volunteers, or the instrument says too little. Drop a variable, merge "
            "levels, or find a stronger instrument."
        )


def _slope_at(entropy: Entropy, logits: Floats) -> Floats:
    """g(1/π). Past the limits 1/π is 1 or infinite in floating point, where g may have no value."""
    return entropy.derivative(1 + np.exp(-logits.clip(-300, 30)).ravel()).reshape(logits.shape)


def _expected(entropy: Entropy, family: Family, scalars: Floats) -> Floats:
    """E(g(1/π) | x), in a population that mixes the volunteers' distribution and the others'.

    Each row of `scalars` holds a and c of π, a and c of the whole model, η and log √φ.
    """
    out = np.zeros(len(scalars))
    for rows in chunks(len(scalars), NODES):
        a, c, whole_a, whole_c, eta, tau = scalars[rows].T[:, :, None]
        dispersion = np.exp(2 * tau)
        logit, shifted = _marginal(family, eta, dispersion, whole_a, whole_c)
        for sign, own in ((1, eta), (-1, shifted)):
            nodes, masses = family.quadrature(own, dispersion) if c.any() else (0 * a, 1.0)
            means = (masses * _slope_at(entropy, a + c * nodes)).sum(axis=1)
            out[rows] += special.expit(sign * logit[:, 0]) * means
    return out


class _Tilted(Candidate):
    """A propensity model whose target is E(g(1/π) | x) under the whole model's f(y | x).

    Its steps are its own parameters, the whole model's, the outcome's, and the superpopulation.
    """

    def __init__(
        self,
        steps: Sequence[Step],
        own: BothSides,
        whole: BothSides,
        y: Floats,
        live: Mask,
    ) -> None:
        self.steps, self._own, self._whole, self._y, self._live = steps, own, whole, y, live
        self._family = own.volunteers.model.family

    @staticmethod
    def _scalars(side: Side, whole: Inclusion, inputs: Sequence[Floats]) -> Floats:
        own, model, (phi, whole_phi, theta, _) = side.logit, side.model, inputs
        parts = [own.base @ phi, own.slope @ phi]
        parts += [whole.base @ whole_phi, whole.slope @ whole_phi, model.predictor(theta)]
        return np.column_stack([*parts, np.log(model.dispersion(theta)) / 2])

    def _ours(self, entropy: Entropy, phi: Floats) -> Floats:
        return _slope_at(entropy, self._own.volunteers.logit.terms(self._y) @ phi)

    def columns(self, entropy: Entropy, inputs: Sequence[Floats]) -> Both:
        theirs = np.zeros(len(self._live))
        theirs[self._live] = _expected(
            entropy,
            self._family,
            self._scalars(self._own.population, self._whole.population.logit, inputs),
        )
        return self._ours(entropy, inputs[0]), theirs

    def pull_back(self, entropy: Entropy, changes: Both, b: Floats) -> list[Floats]:
        inputs, model = [step.weights for step in self.steps], self._own.population.model
        expected, scalars = (
            partial(_expected, entropy, self._family),
            self._scalars(self._own.population, self._whole.population.logit, inputs),
        )
        (ours, theirs), (own_at, _, response_at, weights) = changes, inputs
        reach = 1 / np.abs(self._y).max()
        units = np.array([1, reach, 1, reach, model.unit, 1])
        slopes = jacobian(lambda move: expected(scalars + move * units), np.zeros(6)) / units
        a, c, whole_a, whole_c, eta, tau = slopes.T[:, :, None] * theirs[self._live]
        own, whole = self._own.population.logit, self._whole.population.logit
        direct = jacobian(partial(self._ours, entropy), own_at).T @ ours
        # The population's own outcomes differ from the expectations that the target takes for them.
        unseen = expected(
            self._scalars(self._own.volunteers, self._whole.volunteers.logit, inputs)
        ) - self._ours(entropy, own_at)
        return [
            own.base.T @ a + own.slope.T @ c + direct,
            whole.base.T @ whole_a + whole.slope.T @ whole_c,
            np.vstack([model.matrix.T @ eta, tau.sum(axis=0)])[: len(response_at)],
            np.outer(weights * unseen, b),
        ]


@dataclass(frozen=True, eq=False)
class Nonignorable:
    """The volunteers, the population, the variables of each propensity model, and the outcome's model."""

    data: pd.DataFrame
    reference: DesignState
    lists: Sequence[Sequence[Hashable]]
    categorical: Names | None
    formula: str
    family: Family

    def candidates(self, population: Superpopulation, before: Step) -> list[Candidate]:
        """Each model fitted, and with them the least model that holds them all."""
        data, live = self.data, np.flatnonzero(self.reference.weights)
        frames = [data, self.reference.data.iloc[live]]
        name, right = formulas.split(self.formula, data)
        column, advice = columns.find(data, name, "the formula"), "Recode it as True and False."
        name, subject = column.name, f"Column {quote(column.name)}"
        y = columns.require_finite(data, columns.to_floats(column, subject, advice), subject)
        union = list(dict.fromkeys(key for keys in self.lists for key in keys))
        used = inclusion.variables(data, union)
        if name not in used:
            raise InputError(
                f"No propensity model has the outcome {quote(name)}. Add it to one, or leave out "
                "`formula`."
            )
        terms = formulas.predictors(right, frames, ["the volunteers", "the population"])
        if name in terms.variables or terms.variables <= used:
            raise InputError(f"The propensity is not identified. {_INSTRUMENT}")
        ours, theirs = formulas.by_frame(terms.x, frames)
        where = " among the volunteers"
        observed = Observations.of(self.family, ours, y, terms.names, data.index, where=where)
        counts = Rows((before, np.arange(len(y)), 1 / before.weights))
        fit = Parameters(Likelihood(counts, observed, whole=True), population)
        steps = [counts, rows_of(self.reference.step, live)]
        models = [observed.model, observed.elsewhere(theirs)]

        def fitted(keys: Sequence[Hashable], check: bool = False) -> tuple[Step, BothSides]:
            both = inclusion.of_variables(frames, keys, name, y, self.categorical)
            if check:
                _require_strength(observed, fit, both[0])
            sides = BothSides(*map(Side, models, both))
            return Parameters(
                Volunteering(steps, sides, fit, y, some(list(keys))), population
            ), sides

        step, whole = fitted(union, check=True)
        fits = [(step, whole) if set(keys) == set(union) else fitted(keys) for keys in self.lists]
        counted = self.reference.weights != 0
        return [
            _Tilted([own, step, fit, population], sides, whole, y, counted) for own, sides in fits
        ]


def _require_strength(observed: Observations, fit: Parameters, logit: inclusion.Inclusion) -> None:
    """Raise unless the outcome's predictor has a part that the propensity's terms cannot give.

    That part is measured by Wald's statistic, less what noise alone would give.
    """
    model, theta = observed.model, fit.weights
    eta = model.predictor(theta)
    root = np.sqrt(model.family.variance(eta) / model.dispersion(theta))[:, None]
    shared = logit.base * root
    shared = shared @ formulas.whitening(shared) / np.sqrt(len(eta))
    both = np.hstack([shared, model.matrix * root])
    free = len(formulas.independent_columns(both)) - shared.shape[1]
    left = eta * root[:, 0] - shared @ (eta * root[:, 0] @ shared)
    if left @ left - free < _LEAST_STRENGTH:
        raise InputError(
            f"The propensity is not identified by these data: given its variables, the other terms "
            f"hardly predict the outcome (χ² = {number(float(left @ left), 3)} on {free} degrees of "
            f"freedom). {_INSTRUMENT}"
        )


class NonignorableStep(DebiasedStep):
    """The calibration to those models. Its own weights tell how many units each volunteer stands for.

    They are known only after the solve, which does not read the superpopulation; only variances do.
    """

    def __init__(self, problem: Nonignorable, before: Step, groups: Sequence[Group]) -> None:
        population = Superpopulation(before)
        super().__init__(problem.reference, partial(problem.candidates, population), before, groups)
        population.weights = np.maximum(self.weights, 1)
