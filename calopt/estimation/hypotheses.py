"""Tests of hypotheses on estimates whose errors are normal (book 14.1)."""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from calopt.convex.arrays import Floats
from calopt.errors import InputError
from calopt.tables import Printable
from calopt.wording import number


@dataclass(frozen=True, repr=False)
class HypothesisTest(Printable):
    """The result of a test.

    Attributes:
        title: The test and its hypothesis.
        statistic: F or, for a likelihood ratio, 2 log LR over its mean design effect.
        numerator_df: The number of restrictions; or fewer, if their design effects differ.
        denominator_df: The degrees of freedom of the variance.
        p_value: The chance of a larger statistic under the hypothesis.
        notes: Those of the estimates.
    """

    title: str
    statistic: float
    numerator_df: float
    denominator_df: float
    p_value: float
    notes: tuple[str, ...] = ()
    _symbol: ClassVar[str] = "F"

    def _summary(self) -> tuple[list[str], None]:
        return [
            self.title,
            f"{self._symbol} = {number(self.statistic, 4)} on {round(self.numerator_df, 2):,} and "
            f"{round(self.denominator_df, 2):,} degrees of freedom, p = {number(self.p_value, 3)}",
            *self.notes,
        ], None


class LikelihoodRatioTest(HypothesisTest):
    _symbol = "Scaled 2 log LR"


def as_typed(term: Hashable) -> frozenset[str]:
    """A term's factors, whatever their order, their spaces, and any C() around them."""
    return frozenset(re.sub(r"\s|`|\bC\(([^()]*)\)", r"\1", str(term)).split(":"))


def f_test(
    title: str, statistic: float, df: float, denominator_df: float, notes: tuple[str, ...] = ()
) -> HypothesisTest:
    """The test whose statistic has Fisher's distribution."""
    p_value = float(special.fdtrc(df, denominator_df, statistic))
    return HypothesisTest(title, statistic, df, denominator_df, p_value, notes)


def wald(title: str, differences: Floats, covariance: Floats, df: int) -> HypothesisTest:
    """F = d′V⁻¹d / q, for q differences d with the covariance V."""
    errors = np.sqrt(np.abs(covariance.diagonal()))
    if not (errors > 0).all() or not np.isfinite(covariance).all():
        raise InputError("An estimate has no standard error, and cannot be tested. Leave it out.")
    variances, axes = np.linalg.eigh(covariance / errors / errors[:, None])
    if variances[0] < 1e-12:
        raise InputError(
            "The covariance of these estimates is singular: one follows from the others, or the "
            "design has too few units or replicates. Test fewer of them."
        )
    statistic = float(np.mean((differences / errors @ axes) ** 2 / variances))
    return f_test(title, statistic, len(differences), df)


def weighted_f_tail(statistic: float, effects: Floats, df: int) -> float:
    """P(Σ c Z² > t·χ²/df), for a statistic t, effects c and χ² on df degrees of freedom.

    The moment generating function M of the difference is inverted along a ray from the point where
    M(s)/s is least, which keeps the relative accuracy far into the tail. The ray leans to the right,
    where M decays instead of oscillating.
    """
    if statistic <= 0:
        return 1.0
    weights = np.append(effects.clip(min=0), -statistic / df) / effects.max()
    halves = np.append(np.full(len(effects), 0.5), df / 2)

    def exponent(s: np.typing.NDArray[np.complex128]) -> np.typing.NDArray[np.complex128]:
        return np.asarray(-np.log(1 - 2 * np.outer(s, weights)) @ halves - np.log(s))

    starts = 0.5 * special.expit(np.linspace(-12, 12, 481))
    start, step = starts[exponent(starts + 0j).real.argmin()], 0.02
    ray = np.exp(np.arange(-45, 60, step)) * (0.25 + 1j)
    return float(np.clip(np.sum(np.exp(exponent(start + ray)) * ray).imag * step / np.pi, 0, 1))
