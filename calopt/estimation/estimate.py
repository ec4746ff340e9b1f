"""Estimates with their standard errors."""

from __future__ import annotations

import logging
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse, special

from calopt.convex.arrays import Floats, Ints, Mask, PerRow, Table
from calopt.errors import InputError
from calopt.estimation import posterior
from calopt.estimation.hypotheses import HypothesisTest, as_typed, wald
from calopt.estimation.statistic import Affine, Derived, Quantity, Weighted
from calopt.tables import columns, keyed
from calopt.tables.display import Printable
from calopt.variance.extents import ONE_UNIT
from calopt.variance.influence import Influence
from calopt.variance.linearization import Linearization
from calopt.variance.replicates import Replication
from calopt.variance.same_rows import notes_on
from calopt.variance.steps import ancestry, draws_behind
from calopt.wording import check_choice, check_number, some

_log = logging.getLogger(__name__)

# Standard errors are computed for this many estimates at a time, to bound the memory.
_BATCH = 1000
_WRITTEN_ENTRIES = 10_000_000
_NOTES_SHOWN = 10

_ONLY_LONELY = (
    "A blank se marks an estimate whose strata all have one sampled unit, so that no other's "
    "variance can stand in. Merge those strata."
)


class Estimate(Printable):
    """One or more estimates from a design.

    Attributes:
        df: The degrees of freedom of the intervals.
        confidence: Their nominal coverage.
    """

    # Under multiple imputation, the estimates from each completed sample.
    _copies: Sequence[Estimate] = ()
    # For a regression, the labels of the coefficients of each term of the formula.
    _terms: Mapping[Hashable, Sequence[Hashable]] | None = None

    def __init__(
        self,
        quantity: Quantity,
        replication: Replication | None,
        df: int,
        confidence: float,
        blank: Mask | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        """`blank` marks the estimates whose variance cannot be estimated, and `notes` say why."""
        self.df = df
        self.confidence = check_number("confidence", confidence, 0, 1)
        self._quantity, self._replication = quantity, replication
        self._values = quantity.value(lambda step: step.weights)
        self._undefined: Mask = np.isnan(self._values)
        if self._undefined.all():
            raise InputError(f"The {quantity.title} is undefined: its denominator is zero.")
        self._notes = list(notes)
        if self._undefined.any():
            self._notes.append("A blank estimate has no rows, or a denominator of zero.")
        self._blank = self._undefined if blank is None else self._undefined | blank
        self._variances = np.where(self._blank, np.nan, self._diagonal())
        draws = draws_behind(*quantity.steps)
        if (np.isnan(self._variances) & ~self._blank).any():
            averaged = any(draw.sampling.averages for draw in draws)
            self._notes.append(_ONLY_LONELY if averaged else "A blank se could not be computed.")
            self._blank = np.isnan(self._variances)
        # Only joint probabilities can give a negative variance that is more than rounding.
        stages = [stage for draw in draws for stage in draw.sampling.stages]
        negative = any(s.form is not None for s in stages) & (
            self._variances < -1e-14 * self._values**2
        )
        self._errors = np.where(negative, np.nan, np.sqrt(np.maximum(self._variances, 0)))
        if negative.any():
            self._notes.append("A blank se marks a negative variance estimate, which `cov` holds.")
            _log.warning("The variance estimate of the %s is negative.", quantity.title)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed, changed or left blank, here and in all that the estimates rest on."""
        steps = self._quantity.steps
        notes = [*self._notes, *(note for step in ancestry(*steps) for note in step.notes)]
        notes += notes_on(*steps)
        notes += self._replication.notes(*steps) if self._replication else []
        return tuple(dict.fromkeys(notes))

    def _diagonal(self) -> Floats:
        count, size, steps = len(self._values), _BATCH, ancestry(*self._quantity.steps)
        if any(step.writes_out for step in steps):
            size = min(max(_WRITTEN_ENTRIES // max(len(step.weights) for step in steps), 1), size)
        if count <= size:
            return self._covariance.diagonal()
        batches = (slice(start, start + size) for start in range(0, count, size))
        return np.concatenate([self._covariance_of(batch).diagonal() for batch in batches])

    def _linearize(self, chosen: slice) -> Linearization:
        return Linearization.of(
            {
                step: Influence([replace(t, coefficients=t.coefficients[:, chosen]) for t in terms])
                for step, terms in self._quantity.gradient().items()
            },
            [
                (s, replace(x, estimates=x.estimates[:, chosen]))
                for s, x in self._quantity.extents()
            ],
        )

    @cached_property
    def _deviations(self) -> Floats:
        """Replicates × estimates: each replicate's difference, times the root of its multiplier."""
        assert self._replication is not None
        rows, steps = [], self._quantity.steps
        for weights in self._replication.each():
            failed = any(np.isnan(weights(step)[0]) for step in steps)
            rows.append(self._values * np.nan if failed else self._quantity.value(weights))
        differences = np.reshape(rows, (-1, len(self._values))) - self._values
        usable = np.isfinite(differences)
        if (usable.any(axis=1, keepdims=True) & ~usable & ~self._undefined).any():
            self._notes.append("Replicates in which an estimate is undefined were left out for it.")
        multipliers, start = self._replication.multipliers(usable), 0
        for draw, scheme in self._replication.schemes.items():
            own = multipliers[start : (start := start + len(scheme.multipliers))]
            if scheme.raised != 1:
                own *= self._linearize(slice(None)).averaging(draw) / scheme.raised
            if len(own):
                own[:, ~own.any(axis=0) & scheme.multipliers.any()] = np.nan  # none is usable
        return np.where(usable, differences, 0) * np.sqrt(multipliers)

    def _covariance_of(self, chosen: slice) -> Floats:
        if self._replication is None:
            covariance = self._linearize(chosen).covariance()
        else:
            covariance = self._deviations[:, chosen].T @ self._deviations[:, chosen]
            if any(step.escapes_replicates() for step in ancestry(*self._quantity.steps)):
                covariance += self._linearize(chosen).covariance(replicated=True)
        return (covariance + covariance.T) / 2

    @cached_property
    def _covariance(self) -> Floats:
        return self._covariance_of(slice(None))

    @property
    def _index(self) -> pd.Index[Any]:
        labels = self._quantity.labels
        if labels.shape[1] > 1:
            return pd.MultiIndex.from_frame(labels)
        return pd.Index(labels.iloc[:, 0] if labels.shape[1] else [self._quantity.title])

    @property
    def _critical(self) -> PerRow:
        return float(special.stdtrit(self.df, (1 + self.confidence) / 2))

    def _interval(self) -> tuple[Floats, Floats]:
        margin = self._critical * self._errors
        return self._values - margin, self._values + margin

    @property
    def table(self) -> pd.DataFrame:
        """A row for each estimate: its labels, `estimate`, `se`, `ci_low`, `ci_high` and `n`."""
        low, high = self._interval()
        return self._quantity.labels.assign(
            estimate=self._values,
            se=self._errors,
            ci_low=low,
            ci_high=high,
            n=self._quantity.counts,
        )

    @property
    def value(self) -> float:
        """The estimate, when there is just one."""
        return self._only(self._values)

    @property
    def se(self) -> float:
        """Its standard error, when there is just one."""
        return self._only(self._errors)

    def _only(self, values: Floats) -> float:
        if len(values) != 1:
            raise InputError(f"There are {len(values):,} estimates here. Read them from `.table`.")
        return float(values[0])

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance matrix of the estimates, in the order of `table`."""
        undefined = self._blank | self._blank[:, None]
        covariance = np.where(undefined, np.nan, self._covariance)
        return pd.DataFrame(covariance, index=self._index, columns=self._index)

    @property
    def influence(self) -> pd.DataFrame:
        """Weighted influence values: a row for each sampled row, a column for each estimate.

        The sampling variance of their sums is this sample's part of the linearized variance.
        """
        draw = draws_behind(*self._quantity.steps)[0]
        values = np.where(
            self._undefined, np.nan, self._linearize(slice(None)).on_sample(draw).array()
        )
        return pd.DataFrame(values, index=draw.data.index, columns=self._index)

    @property
    def design_effect(self) -> pd.Series[float]:
        """Each variance over that of a simple random sample of as many rows from its domain.

        It is NaN for estimates other than totals, means, proportions and ratios.
        """
        quantity, simple = self._quantity, np.zeros(len(self._values))
        if isinstance(quantity, Weighted):
            simple = quantity.statistic.simple_variance(quantity.steps[0])
        ratio = self._variances / np.where(simple > 0, simple, np.nan)
        return pd.Series(ratio, index=self._index, name="design_effect")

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
        if not len(rows) or rows.shape[1:] != self._values.shape or not np.isfinite(rows).all():
            raise InputError(
                f"A contrast needs a number for each of the {len(self._values)} estimates."
            )
        return derived("contrast", numbered(len(rows)), [self], Affine(rows), rows)

    def _for_each(
        self, given: object, option: str, default: object, chosen: Ints | slice = slice(None)
    ) -> list[Any]:
        index = self._index[chosen]
        labels = [[label] for label in index]
        return keyed.for_each(given, labels, option, "estimates", default, list(index.names))

    def _positions(self, labels: Sequence[Hashable]) -> Ints:
        return keyed.places(labels, [[label] for label in self._index], "terms", "estimates")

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
        if terms is None:
            terms = [x for x in self._index if self._terms is None or x != "Intercept"]
        names: list[Any] = list(terms) if columns.is_array(terms) else [terms]  # type: ignore[arg-type]
        if not names or not all(map(columns.is_name, names)):
            raise InputError("Name at least one estimate in `terms`, by its label.")
        known = {as_typed(term): own for term, own in (self._terms or {}).items()}
        labels = [x for name in names for x in known.get(as_typed(name), [name])]
        chosen = self._positions(list(dict.fromkeys(labels)))
        given = self._for_each(null, "null", None, chosen)
        values = np.array([check_number("Each value of `null`", x, -np.inf) for x in given])
        hypothesis = f"{some(names)} = {some(given if np.ptp(values) else given[:1])}"
        if self._blank[chosen].any():
            raise InputError(
                "An estimate has no standard error, and cannot be tested. Leave it out."
            )
        if method != "wald":
            found = self._likelihood_ratio(hypothesis, chosen, values, method)
            return replace(found, notes=self.notes)
        covariance, estimates = self.cov.to_numpy()[np.ix_(chosen, chosen)], self._values[chosen]
        # What rounding leaves of the variance of a calibrated total is none.
        covariance = covariance * (self._errors[chosen] > 1e-9 * np.abs(estimates))
        title, df = f"Wald test of {hypothesis}", self._df_of(chosen)
        return replace(wald(title, estimates - values, covariance, df), notes=self.notes)

    def _df_of(self, chosen: Ints) -> int:
        return self.df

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
        if not (log_prior is None or callable(log_prior)):
            raise InputError("`log_prior` must be a function. Give the number of draws as `count`.")
        if not np.isfinite(self._errors).all():
            raise InputError("Some estimate has no standard error. Leave it out with `contrast`.")
        return posterior.draws(self._values, self._covariance, self._index, log_prior, count, seed)

    def _of_copies(self, copies: Sequence[Estimate]) -> Estimate:
        """The estimate that combines these as this one combines its own."""
        [only] = copies
        return only

    def _summary(self) -> tuple[list[str], pd.DataFrame]:
        title = self._quantity.title
        heading = f"{100 * self.confidence:g}% interval, {self.df:,} degrees of freedom"
        notes = list(self.notes)
        if (rest := len(notes) - _NOTES_SHOWN) > 1:
            notes[_NOTES_SHOWN:] = [f"… and {rest:,} more notes."]
        return [f"{title[0].upper()}{title[1:]} ({heading})", *notes], self.table


def numbered(count: int) -> pd.DataFrame:
    """Labels for results that have none of their own."""
    return pd.DataFrame({"result": range(count)} if count > 1 else {}, index=range(count))


def derived(
    title: str,
    labels: pd.DataFrame,
    sources: Sequence[Estimate],
    function: Callable[[Floats], Floats],
    jacobian: Table,
    notes: Sequence[str] = (),
) -> Estimate:
    """The estimate of a function of other estimates. It is replicated if any of them is."""
    if several := [source for source in sources if source._copies]:
        count = len(several[0]._copies)
        if any(len(source._copies) != count for source in several):
            raise InputError(
                "The estimates rest on different numbers of imputations. Use one `count`."
            )
        sets = zip(*(source._copies or [source] * count for source in sources), strict=True)
        copies = [derived(title, labels, own, function, jacobian, notes) for own in sets]
        return several[0]._of_copies(copies)
    quantity = Derived(title, labels, [source._quantity for source in sources], function, jacobian)
    known = [source._replication for source in sources if source._replication is not None]
    replication = known[0].through(*quantity.steps, others=known) if known else None
    blank = abs(sparse.csr_array(jacobian)) @ np.concatenate([each._blank for each in sources]) > 0
    notes = [*notes, *(note for source in sources for note in source._notes)]
    if (cancelled := _ratios_in_one_unit(sources, sparse.csr_array(jacobian))).any():
        blank, notes = blank | cancelled, [*notes, ONE_UNIT]
    df, confidence = min(source.df for source in sources), sources[0].confidence
    return Estimate(quantity, replication, df, confidence, blank, notes)


def _ratios_in_one_unit(sources: Sequence[Estimate], jacobian: Table) -> Mask:
    """The functions of totals within one unit that stay the same when all its weights grow."""
    values = np.nan_to_num(np.concatenate([each._values for each in sources]))
    level = np.abs(jacobian @ values) < 1e-4 * (abs(jacobian) @ np.abs(values))
    if level.any():
        quantities = (each._quantity for each in sources)
        parts = [
            q.within_one_unit(centred=False)
            if isinstance(q, Weighted)
            else np.zeros(len(q.labels), bool)
            for q in quantities
        ]
        level &= abs(jacobian) @ ~np.concatenate(parts) == 0
    return np.asarray(level)
