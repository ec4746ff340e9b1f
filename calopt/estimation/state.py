"""The record behind an `Estimate`: its values, their errors and their intervals."""

from __future__ import annotations

import logging
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from calopt.convex.arrays import Floats, Ints, Mask
from calopt.errors import InputError
from calopt.estimation import doubts
from calopt.estimation.covariance import Covariance, DesignCovariance
from calopt.estimation.robust import RobustCovariance
from calopt.estimation.statistic import Statistic
from calopt.variance import Replication
from calopt.variance.replication.replays import notes_behind
from calopt.variance.steps import draws_behind, own_weights
from calopt.wording import check_number

_log = logging.getLogger(__name__)

_OUTSIDE = "Negative weights put a share outside 0 to 1. Its interval is the plain symmetric one."
_ONLY_LONELY = (
    "A blank se marks an estimate whose strata all have one sampled unit, so that no other's "
    "variance can stand in. Merge those strata."
)


@dataclass(frozen=True, eq=False)
class EstimateState:
    """One or more estimates.

    Attributes:
        variances: NaN where none can be estimated.
        errors: Their roots; NaN for a negative one too.
        own_notes: Those that do not come from the steps.
        shares: Whether they are shares, whose intervals stay between 0 and 1.
        ends: Those of the intervals, if they do not follow from the errors.
        df: The degrees of freedom of the design.
        dfs: Those of each estimate, if it has its own.
        robust: Whether a linearized variance is corrected for leverage.
        check: That corrected covariance, which the notes consult.
        effects: Design effects for the table to show, as a job may ask.
        copies: Under multiple imputation, the estimates from each completed sample.
        terms: For a regression, the labels of the coefficients of each term of the formula.
        model: What was fitted, for the result that knows its kind.
    """

    statistic: Statistic
    covariance: Covariance
    replication: Replication | None
    values: Floats
    variances: Floats
    errors: Floats
    df: int
    confidence: float
    own_notes: tuple[str, ...]
    shares: bool = False
    ends: tuple[Floats, Floats] | None = None
    dfs: Floats | None = None
    copies: tuple[EstimateState, ...] = ()
    terms: Mapping[Hashable, Sequence[Hashable]] | None = None
    model: object = None
    robust: bool = False
    check: RobustCovariance | None = None
    effects: Floats | None = None

    @classmethod
    def of(
        cls,
        statistic: Statistic,
        replication: Replication | None,
        df: int,
        confidence: float,
        blank: Mask | bool = False,
        notes: Sequence[str] = (),
        covariance: Covariance | None = None,
        robust: bool = False,
    ) -> EstimateState:
        """`blank` marks the estimates whose variance cannot be estimated, and `notes` say why."""
        confidence = check_number("confidence", confidence, 0, 1)
        values, notes = statistic.value(own_weights), list(notes)
        if (undefined := np.isnan(values)).all():
            raise InputError(f"The {statistic.title} is undefined: its denominator is zero.")
        if undefined.any():
            notes.append("A blank estimate has no rows, or a denominator of zero.")
        dfs, check = None, None if covariance else RobustCovariance(statistic)
        if check and robust and replication is None:
            covariance, dfs = check, np.minimum(check.freedom(values), df)
        covariance = covariance or DesignCovariance(statistic, values, replication)
        variances = np.where(undefined | blank, np.nan, covariance.diagonal())
        notes += covariance.notes()
        samplings = [draw.sampling for draw in draws_behind(*statistic.steps)]
        if (np.isnan(variances) & ~(undefined | blank)).any():
            averaged = any(sampling.averages for sampling in samplings)
            notes.append(_ONLY_LONELY if averaged else "A blank se could not be computed.")
        # Only joint probabilities can give a negative variance that is more than rounding.
        formed = any(stage.form is not None for each in samplings for stage in each.stages)
        if (negative := formed & (variances < -1e-14 * values**2)).any():
            notes.append("A blank se marks a negative variance estimate, which `cov` holds.")
            _log.warning("The variance estimate of the %s is negative.", statistic.title)
        errors = np.where(negative, np.nan, np.sqrt(np.maximum(variances, 0)))
        found = (statistic, covariance, replication, values, variances, errors, df, confidence)
        return cls(*found, tuple(notes), dfs=dfs, robust=robust, check=check)

    def noting(self, notes: Sequence[str]) -> EstimateState:
        """The same with more notes, which functions of it keep."""
        copies = tuple(each.noting(notes) for each in self.copies)
        return replace(self, own_notes=(*self.own_notes, *notes), copies=copies)

    def reformable(self, option: str) -> EstimateState:
        """Itself, if its intervals follow from the errors and so can be formed anew."""
        if self.ends is not None:
            raise InputError(f"These intervals are already formed. Estimate again with `{option}`.")
        return self

    @property
    def notes(self) -> tuple[str, ...]:
        behind = notes_behind(self.statistic.steps, self.replication)
        outside = [_OUTSIDE] * bool(self.shares and _outside(self.values).any())
        doubted = self.doubts()
        return tuple(dict.fromkeys([*outside, *self.own_notes, *doubted, *behind]))

    def doubts(self) -> list[str]:
        """The notes on intervals that may be too short."""
        if self.copies:
            return self.copies[0].doubts()
        kind = "replicates" if self.replication else "robust" if self.robust else "design"
        own = doubts.Intervals(self.statistic, self.index, self.values, self.errors, self.df, kind)
        return [] if self.check is None else doubts.about(own, self.check)

    def design_effects(self, replacement: bool) -> Floats:
        """Each variance over that of a simple random sample, with replacement or as the weights tell."""
        simple = self.statistic.simple_variance(replacement)
        return np.asarray(self.variances / np.where(simple > 0, simple, np.nan))

    def least_df(self, chosen: Ints | slice = slice(None)) -> int:
        """The fewest degrees of freedom of those of these estimates that have a variance."""
        own = () if self.dfs is None else self.dfs[chosen][~self.blank[chosen]]
        return int(min(own, default=self.df) + 1e-9)

    @property
    def blank(self) -> Mask:
        """The estimates that have no variance."""
        return np.isnan(self.variances)

    @property
    def index(self) -> pd.Index:
        """A label for each estimate."""
        labels = self.statistic.labels
        if labels.shape[1] > 1:
            return pd.MultiIndex.from_frame(labels)
        return pd.Index(labels.iloc[:, 0] if labels.shape[1] else [self.statistic.title])

    @property
    def margins(self) -> Floats:
        """The margins of error: the standard errors times the critical value of t."""
        df = self.df if self.dfs is None else self.dfs
        return np.asarray(special.stdtrit(df, (1 + self.confidence) / 2) * self.errors)

    def interval(self) -> tuple[Floats, Floats]:
        """For a share it is formed on the logit scale, and at 0 or 1 is Clopper and Pearson's."""
        if self.ends is not None:
            return self.ends
        p, margins = self.values, self.margins
        if not self.shares:
            return p - margins, p + margins
        inside = (p > 1e-12) & (p < 1 - 1e-12)
        safe = np.where(inside, p, 0.5)
        centre, reach = special.logit(safe), margins / (safe * (1 - safe))
        unseen = 1 - ((1 - self.confidence) / 2) ** (1 / np.maximum(self.statistic.counts, 1))
        low = np.where(inside, special.expit(centre - reach), np.minimum(p - margins, 1 - unseen))
        high = np.where(inside, special.expit(centre + reach), np.maximum(p + margins, unseen))
        if self.robust and self.dfs is not None:
            # A rare level has few degrees of freedom, for a skewness that the logit has allowed for.
            usual = replace(self, dfs=None).interval()
            low = np.maximum(low, np.minimum(usual[0], p - margins))
            high = np.minimum(high, np.maximum(usual[1], p + margins))
        # Rounding can leave a share of 0 or 1 just beyond it.
        low, high = np.minimum(np.clip(low, 0, 1), p), np.maximum(np.clip(high, 0, 1), p)
        return np.where(_outside(p), p - margins, low), np.where(_outside(p), p + margins, high)


def _outside(shares: Floats) -> Mask:
    return np.asarray(np.abs(shares - 0.5) > 0.5 + 1e-12)
