"""A fitted regression, and the tests that need its likelihood (book 14.1, 14.2 and 14.5)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import linalg

from calopt.convex.arrays import Floats, Ints, Mask, for_rows
from calopt.design.state import DesignState
from calopt.errors import CaloptError, InputError
from calopt.estimation.estimate import Estimate
from calopt.estimation.hypotheses import (
    HypothesisTest,
    LikelihoodRatioTest,
    f_test,
    wald,
    weighted_f_tail,
)
from calopt.estimation.state import EstimateState
from calopt.estimation.statistic import numbered
from calopt.models.equations import Parameters, Readout
from calopt.models.formulas import Terms, independent_columns
from calopt.models.likelihood import Likelihood, Observations
from calopt.models.row_steps import Counts, superpopulation_of
from calopt.progress import tracked
from calopt.variance import Influence, Step, draw_of
from calopt.variance.extents import ONE_UNIT, resting_on_one_unit, within_one_unit
from calopt.variance.linearization import Linearization
from calopt.variance.steps import ancestry
from calopt.wording import check_flag

_FEW_UNITS = (
    "There are more parameters than the design has degrees of freedom. The standard errors are too "
    "small, and the intervals take 1 degree of freedom."
)


def read_out(
    design: DesignState,
    rows: Ints,
    fit: Parameters,
    matrix: Floats,
    title: str = "",
    labels: pd.DataFrame | None = None,
    confidence: float = 0.95,
    blank: Mask | bool = False,
) -> EstimateState:
    """The estimates matrix·θ, for parameters that were fitted to some rows of a design."""
    labels = numbered(len(matrix)) if labels is None else labels
    readout = Readout(fit, matrix, title, labels, design.count(rows))
    df = design.df_among(rows) - len(labels) + 1
    [alone] = within_one_unit(design.step, np.zeros(len(design.data), np.intp), 1, rows)
    blank = np.full(len(labels), alone) | blank
    replication = None if alone else design.replication and design.replication.through(fit)
    notes = [ONE_UNIT] * bool(blank.any())
    found = EstimateState.of(
        readout, replication, max(df, 1), confidence, blank, notes, robust=design.robust
    )
    few = [_FEW_UNITS] * bool(df < 1 and not alone)
    return found.noting(
        few + ["The variance is that about the model's parameters."] * bool(fit.population)
    )


def covariance_of(fit: Step) -> Floats:
    """The linearized covariance of the parameters."""
    return Linearization.of({fit: Influence(written=np.eye(len(fit.weights)))}).covariance()


@dataclass(frozen=True, eq=False)
class FittedModel:
    """What a regression keeps for its tests."""

    design: DesignState
    terms: Terms
    observed: Observations
    fit: Parameters

    def coefficients(self, title: str, confidence: float) -> EstimateState:
        design, terms, back = self.design, self.terms, self.observed.back
        matrix = np.pad(back, ((0, 0), (0, len(self.fit.weights) - len(back))))
        blank = resting_on_one_unit(design.step, terms.rows, self.observed.model.matrix, back)
        labels = pd.DataFrame({"term": terms.names})
        found = read_out(design, terms.rows, self.fit, matrix, title, labels, confidence, blank)
        return replace(found, terms=terms.groups, model=self)

    def likelihood(self, what: str) -> Likelihood:
        equations = self.fit.equations
        if type(equations) is not Likelihood:
            raise InputError(f'{what} needs the weighted likelihood. Fit with method="pseudo".')
        return equations

    def restricted(self, chosen: Ints, values: Floats) -> tuple[Likelihood, Floats, Floats]:
        """The model whose chosen coefficients have these values; its θ is `fixed` + `free`·θ′."""
        observed, rows = self.observed, self.observed.back[chosen]
        lengths = np.hypot.reduce(rows, axis=1)
        axes, r = np.linalg.qr(rows.T / lengths, mode="complete")
        along = linalg.solve_triangular(r[: len(chosen)], values / lengths, trans="T")
        fixed, free = axes[:, : len(chosen)] @ along, axes[:, len(chosen) :]
        model = observed.model
        model = replace(model, matrix=model.matrix @ free, offset=model.predictor(fixed))
        inner = replace(observed, model=model, start=self.fit.weights @ free)
        return Likelihood(self.fit.inputs[0], inner), fixed, free


class Regression(Estimate):
    """The coefficients of a regression, a row for each. `glm` makes it."""

    def _model(self, wanted: str) -> FittedModel:
        if not isinstance(self._state.model, FittedModel):
            raise InputError(f"Rubin's rules give no `{wanted}`. Impute with another method.")
        return self._state.model

    def _likelihood_ratio(
        self, hypothesis: str, chosen: Ints, null: Floats, method: str
    ) -> HypothesisTest:
        state, model = self._state, self._state.model
        if not isinstance(model, FittedModel):
            return super()._likelihood_ratio(hypothesis, chosen, null, method)
        full, fit = model.likelihood("A likelihood ratio"), model.fit

        def ratio(
            restricted: tuple[Likelihood, Floats, Floats], theta: Floats, weights: Floats
        ) -> float:
            inner, fixed, free = restricted
            if free.size:
                fixed = fixed + free @ inner.solve(inner.start, [weights], [])
            return 2 * (full.log_likelihood(theta, weights) - full.log_likelihood(fixed, weights))

        rows = model.observed.back[chosen]
        naive = rows @ np.linalg.solve(fit.information, rows.T)
        covariance = state.covariance.whole[np.ix_(chosen, chosen)]
        units = np.sqrt(naive.diagonal())
        effects = linalg.eigvalsh(*(m / units / units[:, None] for m in (covariance, naive)))
        if not effects[-1] > 0:
            raise InputError("These coefficients have no standard errors, and cannot be tested.")
        statistic = max(
            ratio(model.restricted(chosen, null), fit.weights, fit.inputs[0].weights), 0
        )
        if method == "rao_scott":
            title, p_value = "Rao-Scott", weighted_f_tail(statistic, effects, self.df)
        else:
            found, centred = [], model.restricted(chosen, state.values[chosen])
            for multiplier, theta, weights in tracked(self._bootstrap(fit), "Replicates"):
                found.append(multiplier * ratio(centred, theta, weights))
            title = "Bootstrap"
            p_value = (1 + np.count_nonzero(np.array(found) >= statistic)) / (1 + len(found))
        title += f" likelihood-ratio test of {hypothesis}"
        scaled = float(statistic / effects.mean())
        return LikelihoodRatioTest(title, scaled, len(chosen), self.df, float(p_value))

    def _bootstrap(self, fit: Parameters) -> list[tuple[float, Floats, Floats]]:
        """For each replicate: what makes its squared errors as large as the sample's, θ, and w."""
        replication, step = self._state.replication, fit.inputs[0]
        sets = [s for s in replication.sets.values() if len(s.multipliers)] if replication else []
        # Supplied replicates serve if each varies as a sample does, which those of a jackknife do not.
        suit = (
            s.method == "bootstrap"
            or (s.method == "supplied" and abs(s.multipliers.sum() - 1) < 0.1)
            for s in sets
        )
        if replication is None or not all(suit):
            raise InputError(
                'This test needs a design with `replicate("bootstrap")`, or with bootstrap weights of '
                "your own, whose multipliers sum to 1."
            )
        if len(sets) != 1 or any(each.escapes_replicates() for each in ancestry(fit)):
            raise InputError(
                "No replicate holds all of the variance here, which also has a second sample, a "
                'superpopulation or a later stage with `fpc`. Use method="rao_scott".'
            )
        multipliers = sets[0].multipliers * len(sets[0].multipliers)
        pairs = zip(multipliers, replication.each(), strict=True)
        found = [(float(c), weights(fit), weights(step)) for c, weights in pairs]
        return [(c, theta, w) for c, theta, w in found if not np.isnan(theta[0])]

    @property
    def aic(self) -> float:
        """−2ℓ + 2 tr(JV), with weights of mean 1: the design-based AIC (book 14.5). Less is better."""
        model = self._model("aic")
        step, rows = model.likelihood("The AIC").steps[0], model.terms.rows
        equations = Likelihood(step, model.observed, whole=True)
        fit = Parameters(equations, model.fit.population)
        found = read_out(model.design, rows, fit, np.eye(len(fit.weights)))
        penalty = np.trace(fit.information @ found.covariance.whole)
        loss = penalty - equations.log_likelihood(fit.weights, step.weights)
        return float(2 * loss * model.design.count(rows) / step.weights.sum())

    def test_weights(self, robust: bool | None = None) -> HypothesisTest:
        """DuMouchel and Duncan's test that the unweighted regression is unbiased (book 14.2).

        It asks whether the terms times the weights add anything to that regression.

        Args:
            robust: Whether to use the design's variance, in place of the F test that takes the rows
                as independent with one variance. By default, if the design has clusters.
        """
        fitted = self._model("test_weights")
        design, terms, observed = fitted.design, fitted.terms, fitted.observed
        if isinstance(design.shares, np.ndarray):
            raise InputError(
                "Imputed values follow the weighted model. Test the respondents alone."
            )
        w, width = for_rows(design.weights, terms.rows), len(terms.names)
        x = np.hstack([terms.x, terms.x * np.reshape(w, (-1, 1))])
        x = x[:, independent_columns(x)]
        count = x.shape[1] - width
        if not count or len(x) <= x.shape[1]:
            raise InputError(
                "The weights add nothing to the terms, so weighting changes nothing; or there are too "
                "few rows to test them."
            )
        counts, names = Counts(design.step, terms.rows), ["the weights"] * x.shape[1]
        family, offset = observed.model.family, observed.model.offset
        wider = Observations.of(family, x, observed.y, names, observed.index, offset=offset)
        try:
            fit = Parameters(
                Likelihood(counts, wider), superpopulation_of(design, terms.rows, None)
            )
        except CaloptError as error:
            raise InputError(f"With the weights among the terms: {error}") from error
        title = "DuMouchel-Duncan test that the weights do not matter"
        clustered = draw_of(design.step).sampling.first.units is not None
        if clustered if robust is None else check_flag("robust", robust):
            found = read_out(design, terms.rows, fit, wider.back)
            covariance = found.covariance.whole[width:, width:]
            test = wald(f"{title}, robust", found.values[width:], covariance, found.df)
            return replace(test, notes=found.notes)
        plain = Parameters(Likelihood(counts, observed))
        model, df = wider.model, len(x) - x.shape[1]
        eta, dispersion = model.predictor(fit.weights), model.dispersion(fit.weights)
        before = observed.model.predictor(plain.weights)
        gains = [model.family.log_density(observed.y, e, dispersion).sum() for e in (eta, before)]
        squares = (observed.y - model.family.mean(eta)) ** 2 / model.family.variance(eta)
        statistic = 2 * (gains[0] - gains[1]) / count / (np.sum(squares / dispersion) / df)
        return f_test(title, max(float(statistic), 0), count, df)
