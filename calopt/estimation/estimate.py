"""Estimates with their standard errors, as users see them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from calopt.convex.arrays import Floats, Ints
from calopt.errors import InputError
from calopt.estimation import posterior
from calopt.estimation.delta_method import Affine, derived
from calopt.estimation.hypotheses import HypothesisTest, as_typed, wald
from calopt.estimation.state import EstimateState
from calopt.estimation.statistic import numbered
from calopt.tables import Printable, columns, keyed
from calopt.variance.steps import draws_behind
from calopt.wording import check_choice, check_number, some

_NOTES_SHOWN = 10


class Estimate(Printable):
    """One or more estimates from a design."""

    def __init__(self, state: EstimateState) -> None:
        self._state = state

    @property
    def df(self) -> int:
        """The degrees of freedom of the intervals; the least, if they differ."""
        return self._state.least_df()

    @df.setter
    def df(self, df: int) -> None:
        check_number("df", min(df, 1e300), 0)
        self._state = replace(self._state.reformable("df"), df=df, dfs=None)

    @property
    def confidence(self) -> float:
        """Their nominal coverage."""
        return self._state.confidence

    @confidence.setter
    def confidence(self, confidence: float) -> None:
        confidence = check_number("confidence", confidence, 0, 1)
        self._state = replace(self._state.reformable("confidence"), confidence=confidence)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed, changed or left blank, here and in all that the estimates rest on."""
        return self._state.notes

    @property
    def table(self) -> pd.DataFrame:
        """A row for each estimate: its labels, `estimate`, `se`, `ci_low`, `ci_high` and `n`."""
        state, (low, high) = self._state, self._state.interval()
        return state.statistic.labels.assign(
            estimate=state.values,
            se=state.errors,
            ci_low=low,
            ci_high=high,
            n=state.statistic.counts,
            **{} if state.effects is None else {"design_effect": state.effects},
        )

    @property
    def value(self) -> float:
        """The estimate, when there is just one."""
        return self._only(self._state.values)

    @property
    def se(self) -> float:
        """Its standard error, when there is just one."""
        return self._only(self._state.errors)

    def _only(self, values: Floats) -> float:
        if len(values) != 1:
            raise InputError(f"There are {len(values):,} estimates here. Read them from `.table`.")
        return float(values[0])

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance matrix of the estimates, in the order of `table`."""
        state = self._state
        covariance = np.where(state.blank | state.blank[:, None], np.nan, state.covariance.whole)
        return pd.DataFrame(covariance, index=state.index, columns=state.index)

    @property
    def influence(self) -> pd.DataFrame:
        """Weighted influence values: a row for each sampled row, a column for each estimate.

        The sampling variance of their sums is this sample's part of the linearized variance.
        """
        state, linear = self._state, self._state.covariance.linearization()
        draw = draws_behind(*state.statistic.steps)[0]
        values = np.where(np.isnan(state.values), np.nan, linear.on_sample(draw).array())
        return pd.DataFrame(values, index=draw.data.index, columns=state.index)

    @property
    def design_effect(self) -> pd.Series[float]:
        """Each variance over that of a simple random sample of as many rows from its domain.

        It is NaN for estimates other than totals, means, proportions and ratios.
        """
        return pd.Series(self._state.design_effects(False), self._state.index, name="design_effect")

    @property
    def design_effect_with_replacement(self) -> pd.Series[float]:
        """The same against sampling with replacement, which no scale of the weights changes."""
        return pd.Series(self._state.design_effects(True), self._state.index, name="design_effect")

    def contrast(self, coefficients: Mapping[Any, float] | ArrayLike) -> Estimate:
        """Linear combinations: coefficients by label, in the order of `table`, or a row for each."""
        if isinstance(coefficients, Mapping | pd.Series | pd.DataFrame):
            given: Any = coefficients
            if isinstance(given, Mapping) and any(isinstance(x, pd.Series) for x in given.values()):
                given = pd.DataFrame(given)
            if isinstance(given, pd.DataFrame):
                coefficients = [
                    self._for_each(row, "coefficients", 0) for _, row in given.iterrows()
                ]
            else:
                coefficients = self._for_each(given, "coefficients", 0)
                if len({np.shape(x) for x in coefficients} - {()}) == 1:
                    coefficients = np.transpose(np.broadcast_arrays(*coefficients))
        try:
            rows = np.atleast_2d(np.asarray(coefficients, dtype=float))
        except (TypeError, ValueError):
            rows = np.zeros(0)
        if (
            not len(rows)
            or rows.shape[1:] != self._state.values.shape
            or not np.isfinite(rows).all()
        ):
            raise InputError(
                f"A contrast needs a number for each of the {len(self._state.values)} estimates."
            )
        return Estimate(derived("contrast", numbered(len(rows)), [self._state], Affine(rows), rows))

    def _for_each(
        self, given: object, option: str, default: object, chosen: Ints | slice = slice(None)
    ) -> list[Any]:
        index = self._state.index[chosen]
        labels = [[label] for label in index]
        return keyed.for_each(given, labels, option, "estimates", default, list(index.names))

    def test(
        self,
        terms: Hashable | list[Hashable] | None = None,
        *,
        null: float | Sequence[float] | Mapping[Any, float] = 0,
        method: str = "wald",
    ) -> HypothesisTest:
        """Test that some of the estimates equal `null` (book 14.1).

        Args:
            terms: A label of `cov` or a term of a regression's formula, or a list of them. By default
                all, apart from an intercept.
            null: One value, or one for each tested estimate: by its label, or in their order.
            method: `"wald"`; or for a regression the likelihood ratio, referred to the distribution
                of `"rao_scott"` or to its values on the design's `"bootstrap"` replicates.
        """
        check_choice("method", method, ["wald", "rao_scott", "bootstrap"])
        state = self._state
        if terms is None:
            terms = [x for x in state.index if state.terms is None or x != "Intercept"]
        names: list[Any] = list(terms) if columns.is_array(terms) else [terms]
        if not names or not all(map(columns.is_name, names)):
            raise InputError("Name at least one estimate in `terms`, by its label.")
        known = {as_typed(term): own for term, own in (state.terms or {}).items()}
        labels = dict.fromkeys(x for name in names for x in known.get(as_typed(name), [name]))
        chosen = keyed.places(list(labels), [[x] for x in state.index], "terms", "estimates")
        given = self._for_each(null, "null", None, chosen)
        values = np.array([check_number("Each value of `null`", x, -np.inf) for x in given])
        hypothesis = f"{some(names)} = {some(given if np.ptp(values) else given[:1])}"
        if state.blank[chosen].any():
            raise InputError(
                "An estimate has no standard error, and cannot be tested. Leave it out."
            )
        if method != "wald":
            found = self._likelihood_ratio(hypothesis, chosen, values, method)
            return replace(found, notes=self.notes)
        covariance, estimates = self.cov.to_numpy()[np.ix_(chosen, chosen)], state.values[chosen]
        # What rounding leaves of the variance of a calibrated total is none.
        covariance = covariance * (state.errors[chosen] > 1e-9 * np.abs(estimates))
        df = state.least_df(chosen)
        found = wald(f"Wald test of {hypothesis}", estimates - values, covariance, df)
        return replace(found, notes=self.notes)

    def _likelihood_ratio(
        self, hypothesis: str, chosen: Ints, null: Floats, method: str
    ) -> HypothesisTest:
        raise InputError('These estimates have no likelihood ratio. Use method="wald".')

    def posterior(
        self,
        log_prior: Callable[[pd.DataFrame], ArrayLike] | None = None,
        *,
        count: int = 4000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Draws from the posterior whose likelihood is normal, with these values and `cov` (14.6).

        Args:
            log_prior: Takes a frame like the result and gives the log density of each row, up to a
                constant. The prior is flat by default.
            count: The number of draws, each a row with a column for each estimate.
            seed: Of the draws.
        """
        state = self._state
        if not (log_prior is None or callable(log_prior)):
            raise InputError("`log_prior` must be a function. Give the number of draws as `count`.")
        if not np.isfinite(state.errors).all():
            raise InputError("Some estimate has no standard error. Leave it out with `contrast`.")
        return posterior.draws(
            state.values, state.covariance.whole, state.index, log_prior, count, seed
        )

    def _summary(self) -> tuple[list[str], pd.DataFrame]:
        title = self._state.statistic.title
        more = " or more" * (self._state.dfs is not None and len(self._state.values) > 1)
        heading = f"{100 * self.confidence:g}% interval, {self.df:,}{more} degrees of freedom"
        notes = list(self.notes)
        if (rest := len(notes) - _NOTES_SHOWN) > 1:
            notes[_NOTES_SHOWN:] = [f"… and {rest:,} more notes."]
        return [f"{title[0].upper()}{title[1:]} ({heading})", *notes], self.table


def estimate_state(estimate: Estimate) -> EstimateState:
    """The record behind an estimate."""
    return estimate._state
