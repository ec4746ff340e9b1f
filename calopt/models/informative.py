"""Regressions that do better than the weights when sampling depends on the outcome (14.2, 14.3)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calopt.convex.arrays import Floats, PerRow, chunks
from calopt.errors import CaloptError, ConvergenceError, InputError
from calopt.models.equations import Equations, Parameters
from calopt.models.families import NODES
from calopt.models.formulas import whitening
from calopt.models.inclusion import Inclusion
from calopt.models.likelihood import Likelihood, Model, Observations
from calopt.models.row_steps import Counts
from calopt.variance import Step


class Noise(Equations):
    """log E(w e²/V(μ) | x) = x′γ, for the residuals e of an earlier fit, as a gamma regression."""

    def __init__(self, step: Step, observed: Observations, fit: Parameters) -> None:
        self.steps, self.given, self._observed = [step], [fit], observed
        x = np.column_stack([np.ones(len(observed.y)), observed.model.matrix])
        self._matrix = x @ whitening(x)
        level = step.weights @ self._squares(fit.weights) / step.weights.sum()
        self.start = self._matrix.mean(axis=0) * np.log(max(level, 1e-300))

    def _squares(self, theta: Floats) -> Floats:
        model = self._observed.model
        variances = model.family.variance(model.predictor(theta)) * model.dispersion(theta)
        return self.steps[0].weights * (self._observed.y - model.mean(theta)) ** 2 / variances

    def factor(self, theta: Floats) -> Floats:
        """q, the reciprocal of that expectation, which gives the least variance of any q(x)."""
        return np.asarray(np.exp(-self._matrix @ theta))

    def scores(self, theta: Floats, *given: Floats) -> list[Floats]:
        ratios = self._squares(given[0]) * self.factor(theta)
        return [self._matrix * (ratios - 1)[:, None]]

    def refuse(self, theta: Floats) -> CaloptError:
        return InputError(
            "The variance of the residuals cannot be modelled: some level is fitted exactly. Merge "
            'levels, or use method="pseudo".'
        )


class Smoothing(Equations):
    """E(w | x, y) = 1 + exp(−logit π) in the sample, which is 1/π(x, y) by Lemma 14.2."""

    def __init__(self, step: Step, counts: Counts, logit: Inclusion, y: Floats) -> None:
        self._weights, self._terms = step.weights, logit.terms(y)
        # The variances of a later selection would not cancel between two steps as they do in one.
        self.steps = [counts] if counts.selects else [counts, step]
        if not self._weights.mean() > 1.001:
            raise InputError(
                "A model of the inclusion probabilities needs weights that count the population, and "
                'these sum to no more than the number of rows. Give such weights, or use "pseudo".'
            )
        self.start = logit.constant(y, -np.log(self._weights.mean() - 1))

    def factor(self, phi: Floats) -> Floats:
        """1/π(x, y) for each row."""
        return 1 + np.exp(-self._terms @ phi)

    def scores(self, theta: Floats, *given: Floats) -> list[Floats]:
        if len(self.steps) == 1:
            return [self._terms * (self._weights - self.factor(theta))[:, None]]
        return [-self._terms * self.factor(theta)[:, None], self._terms]

    def refuse(self, theta: Floats) -> CaloptError:
        return InputError(
            "The model of the weights cannot be fitted: in some level no weight is above 1. Leave that "
            "variable out of `propensity`, or merge levels."
        )


class Reweighted(Likelihood):
    """The likelihood on the rows of a model of the weights, each times that model's `factor`."""

    def __init__(
        self, model: Noise | Smoothing, fitted: Parameters, observed: Observations
    ) -> None:
        super().__init__(model.steps[0], observed)
        self.given, self._factor = [fitted], model.factor

    def factor(self, *given: Floats) -> PerRow:
        return self._factor(given[0])


def _expected_scores(
    model: Model, logit: Inclusion, theta: Floats, phi: Floats, sign: int
) -> Floats:
    """E(S | x) among the sampled units for the sign 1, and among the others for −1."""
    parts = []
    for rows in chunks(len(model.matrix), NODES):
        own = model.take(rows)
        nodes, masses = model.family.quadrature(*own.moments(theta))
        masses = masses / (1 + np.exp(-sign * logit.take(rows).at(phi, nodes)))
        parts.append(own.scores(theta, nodes, masses / masses.sum(axis=1, keepdims=True)))
    return np.vstack(parts)


@dataclass(eq=False)
class Conditional(Equations):
    """The likelihood of y given x and inclusion: Σ [S − E(S | x, sampled)] = 0 over the sample."""

    _sign = 1

    counts: Counts
    observed: Observations
    logit: Inclusion
    fitted: Parameters
    start: Floats

    def __post_init__(self) -> None:
        self.steps, self.given = [self.counts], [self.fitted]

    def _expected(self, theta: Floats, phi: Floats) -> Floats:
        return _expected_scores(self.observed.model, self.logit, theta, phi, self._sign)

    def scores(self, theta: Floats, *given: Floats) -> list[Floats]:
        scores = self.observed.model.scores(theta, self.observed.y[:, None])
        return [scores - self._expected(theta, given[0])]

    def refuse(self, theta: Floats) -> CaloptError:
        return ConvergenceError(
            "The likelihood has no maximum near the weighted fit, so the family or `propensity` does "
            'not suit the data. Change them, or use method="pseudo".'
        )


@dataclass(eq=False)
class Observed(Conditional):
    """The likelihood of the whole population: Σ S over the sample + Σ E(S | x, not sampled) = 0.

    These are the equations at which EM comes to rest. Its steps shrink the error only by the sampling
    fraction, so Newton's method takes their place.
    """

    _sign = -1

    frame: tuple[Model, Inclusion]

    def total(self, theta: Floats, weights: Sequence[Floats], given: Sequence[Floats]) -> Floats:
        everyone = _expected_scores(*self.frame, theta, given[0], self._sign).sum(axis=0)
        return np.asarray(super().total(theta, weights, given) + everyone)

    def census(self, weights: Floats, theta: Floats, *given: Floats) -> Floats:
        own = super().census(weights, theta, *given)
        return own + weights[:, None] * self._expected(theta, given[0])
