"""A fitted regression, and the tests that need its likelihood (book 14.1, 14.2 and 14.5)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import linalg

from calopt.convex.arrays import Floats, Ints, Mask, for_rows
from calopt.design.design import Design
from calopt.errors import CaloptError, InputError
from calopt.estimation.estimate import Estimate, numbered
from calopt.estimation.hypotheses import HypothesisTest, f_test, wald, weighted_f_tail
from calopt.estimation.statistic import Weighted
from calopt.models.equations import Parameters, Readout
from calopt.models.formulas import Terms, independent_columns
from calopt.models.likelihood import Likelihood, Observations
from calopt.models.row_steps import Counts, superpopulation_of
from calopt.progress import tracked
from calopt.variance.extents import ONE_UNIT, resting_on_one_unit, within_one_unit
from calopt.variance.influence import Influence
from calopt.variance.linearization import Linearization
from calopt.variance.steps import Step, ancestry, draw_of
from calopt.wording import check_flag


class Solved(Estimate):
    """Estimates that are linear in parameters, which were fitted to some rows of a design."""

    def __init__(
        self,
        design: Design,
        rows: Ints,
        fit: Parameters,
        readout: Readout,
        confidence: float = 0.95,
        blank: Mask | None = None,
    ) -> None:
        df = design._df_among(rows) - len(readout.labels) + 1
        [alone] = within_one_unit(design._step, np.zeros(len(design._data), np.intp), 1, rows)
        blank = np.full(len(readout.labels), alone) | (False if blank is None else blank)
        super().__init__(
            Weighted(readout, fit),
            None if alone else design._replicates_of(fit),
            max(df, 1),
            confidence,
            blank,
            [ONE_UNIT] * bool(blank.any()),
        )
        if df < 1 and not alone:
            self._notes.append(
                "There are more parameters than the design has degrees of freedom. The standard errors "
                "are too small, and the intervals take 1 degree of freedom."
            )
        if fit.population:
            self._notes.append("The variance is that about the model's parameters.")


def covariance_of(fit: Step) -> Floats:
    """The linearized covariance of the parameters."""
    return Linearization.of({fit: Influence(written=np.eye(len(fit.weights)))}).covariance()


class Regression(Solved):
    """The coefficients of a regression, a row for each. `glm` makes it."""

    def __init__(
        self,
        title: str,
        design: Design,
        terms: Terms,
        observed: Observations,
        fit: Parameters,
        confidence: float,
    ) -> None:
        self._design, self._columns, self._observed, self._fit = design, terms, observed, fit
        self._terms, self._count = terms.groups, design._count(terms.rows)
        matrix = np.pad(observed.back, ((0, 0), (0, len(fit.weights) - len(observed.back))))
        readout = Readout(title, pd.DataFrame({"term": terms.names}), self._count, matrix)
        blank = resting_on_one_unit(design._step, terms.rows, observed.model.matrix, observed.back)
        super().__init__(design, terms.rows, fit, readout, confidence, blank)

    def _likelihood(self, what: str) -> Likelihood:
        equations = self._fit.equations
        if type(equations) is not Likelihood:
            raise InputError(f'{what} needs the weighted likelihood. Fit with method="pseudo".')
        return equations

    def _restricted(self, chosen: Ints, values: Floats) -> tuple[Likelihood, Floats, Floats]:
        """The model whose chosen coefficients have these values; its θ is `fixed` + `free`·θ′."""
        observed, rows = self._observed, self._observed.back[chosen]
        lengths = np.hypot.reduce(rows, axis=1)
        axes, r = np.linalg.qr(rows.T / lengths, mode="complete")
        along = linalg.solve_triangular(r[: len(chosen)], values / lengths, trans="T")
        fixed, free = axes[:, : len(chosen)] @ along, axes[:, len(chosen) :]
        model = observed.model
        model = replace(model, matrix=model.matrix @ free, offset=model.predictor(fixed))
        inner = replace(observed, model=model, start=self._fit.weights @ free)
        return Likelihood(self._fit.inputs[0], inner), fixed, free

    def _likelihood_ratio(
        self, hypothesis: str, chosen: Ints, null: Floats, method: str
    ) -> HypothesisTest:
        full, step = self._likelihood("A likelihood ratio"), self._fit.inputs[0]

        def ratio(
            restricted: tuple[Likelihood, Floats, Floats], theta: Floats, weights: Floats
        ) -> float:
            inner, fixed, free = restricted
            if free.size:
                fixed = fixed + free @ inner.solve(inner.start, [weights], [])
            return 2 * (full.log_likelihood(theta, weights) - full.log_likelihood(fixed, weights))

        rows = self._observed.back[chosen]
        naive = rows @ np.linalg.solve(self._fit.information, rows.T)
        covariance, units = self._covariance[np.ix_(chosen, chosen)], np.sqrt(naive.diagonal())
        effects = linalg.eigvalsh(*(m / units / units[:, None] for m in (covariance, naive)))
        if not effects[-1] > 0:
            raise InputError("These coefficients have no standard errors, and cannot be tested.")
        statistic = max(ratio(self._restricted(chosen, null), self._fit.weights, step.weights), 0)
        if method == "rao_scott":
            title, p_value = "Rao-Scott", weighted_f_tail(statistic, effects, self.df)
        else:
            found, centred = [], self._restricted(chosen, self._values[chosen])
            for multiplier, theta, weights in tracked(self._bootstrap(), "Replicates"):
                found.append(multiplier * ratio(centred, theta, weights))
            title = "Bootstrap"
            p_value = (1 + np.count_nonzero(np.array(found) >= statistic)) / (1 + len(found))
        title += f" likelihood-ratio test of {hypothesis}"
        scaled = float(statistic / effects.mean())
        return HypothesisTest(title, scaled, len(chosen), self.df, float(p_value))

    def _bootstrap(self) -> list[tuple[float, Floats, Floats]]:
        """For each replicate: what makes its squared errors as large as the sample's, θ, and w."""
        replication, step = self._replication, self._fit.inputs[0]
        schemes = (
            [s for s in replication.schemes.values() if len(s.multipliers)] if replication else []
        )
        # Supplied replicates serve if each varies as a sample does, which those of a jackknife do not.
        suit = (
            s.method == "bootstrap"
            or (s.method == "supplied" and abs(s.multipliers.sum() - 1) < 0.1)
            for s in schemes
        )
        if replication is None or not all(suit):
            raise InputError(
                'This test needs a design with `replicate("bootstrap")`, or with bootstrap weights of '
                "your own, whose multipliers sum to 1."
            )
        if len(schemes) != 1 or any(each.escapes_replicates() for each in ancestry(self._fit)):
            raise InputError(
                "No replicate holds all of the variance here, which also has a second sample, a "
                'superpopulation or a later stage with `fpc`. Use method="rao_scott".'
            )
        multipliers = schemes[0].multipliers * len(schemes[0].multipliers)
        pairs = zip(multipliers, replication.each(), strict=True)
        found = [(float(c), weights(self._fit), weights(step)) for c, weights in pairs]
        return [each for each in found if not np.isnan(each[1][0])]

    @property
    def aic(self) -> float:
        """−2ℓ + 2 tr(JV), with weights of mean 1: the design-based AIC (book 14.5). Less is better."""
        step = self._likelihood("The AIC").steps[0]
        equations = Likelihood(step, self._observed, whole=True)
        fit = Parameters(equations, self._fit.population)
        identity = np.eye(len(fit.weights))
        found = Solved(
            self._design, self._columns.rows, fit, Readout("", numbered(len(identity)), 0, identity)
        )
        penalty = np.trace(fit.information @ found._covariance)
        loss = penalty - equations.log_likelihood(fit.weights, step.weights)
        return float(2 * loss * self._count / step.weights.sum())

    def test_weights(self, robust: bool | None = None) -> HypothesisTest:
        """DuMouchel and Duncan's test that the unweighted regression is unbiased (book 14.2).

        It asks whether the terms times the weights add anything to that regression.

        Args:
            robust: Whether to use the design's variance, in place of the F test that takes the rows
                as independent with one variance. By default, if the design has clusters.
        """
        design, terms, observed = self._design, self._columns, self._observed
        if isinstance(design._shares, np.ndarray):
            raise InputError(
                "Imputed values follow the weighted model. Test the respondents alone."
            )
        w, width = for_rows(design._step.weights, terms.rows), len(terms.names)
        x = np.hstack([terms.x, terms.x * np.reshape(w, (-1, 1))])
        x = x[:, independent_columns(x)]
        count = x.shape[1] - width
        if not count or len(x) <= x.shape[1]:
            raise InputError(
                "The weights add nothing to the terms, so weighting changes nothing; or there are too "
                "few rows to test them."
            )
        counts, names = Counts(design._step, terms.rows), ["the weights"] * x.shape[1]
        wider = Observations.of(
            observed.model.family,
            x,
            observed.y,
            names,
            observed.index,
            offset=observed.model.offset,
        )
        try:
            fit = Parameters(
                Likelihood(counts, wider), superpopulation_of(design, terms.rows, None)
            )
        except CaloptError as error:
            raise InputError(f"With the weights among the terms: {error}") from error
        title = "DuMouchel-Duncan test that the weights do not matter"
        clustered = draw_of(design._step).sampling.first.units is not None
        if clustered if robust is None else check_flag("robust", robust):
            found = Solved(
                design, terms.rows, fit, Readout("", numbered(x.shape[1]), 0, wider.back)
            )
            covariance = found._covariance[width:, width:]
            test = wald(f"{title}, robust", found._values[width:], covariance, found.df)
            return replace(test, notes=found.notes)
        plain = Parameters(Likelihood(counts, observed))
        model, df = wider.model, len(x) - x.shape[1]
        eta, dispersion = model.predictor(fit.weights), model.dispersion(fit.weights)
        before = observed.model.predictor(plain.weights)
        gains = [model.family.log_density(observed.y, e, dispersion).sum() for e in (eta, before)]
        squares = (observed.y - model.family.mean(eta)) ** 2 / model.family.variance(eta)
        statistic = 2 * (gains[0] - gains[1]) / count / (np.sum(squares / dispersion) / df)
        return f_test(title, max(float(statistic), 0), count, df)
