"""Estimates from multiply imputed data (book 13.4)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NoReturn

import numpy as np
from scipy import special

from calopt.convex.arrays import Floats, Ints, PerRow, divide
from calopt.errors import InputError
from calopt.estimation.estimate import Estimate
from calopt.estimation.state import Proportions
from calopt.variance.linearization import Linearization


class Rubin(Estimate):
    """The mean of M estimates, with the variance U + (1 + 1/M) B.

    U is the mean of their variances and B the variance between them. Each interval has Barnard and
    Rubin's degrees of freedom, which never pass those of complete data; `df` is the least.
    """

    def __init__(self, copies: Sequence[Estimate]) -> None:
        first, count = copies[0], len(copies)
        if not all(each._quantity.labels.equals(first._quantity.labels) for each in copies):
            raise InputError(
                "Some level or domain occurs in only some of the imputations. Merge it with another."
            )
        self._copies, self._quantity, self._terms = copies, first._quantity, first._terms
        self.confidence, self._replication = first.confidence, first._replication
        values = np.array([each._values for each in copies])
        self._values = values.mean(axis=0)
        self._undefined = np.isnan(self._values)
        self._between = (values - self._values) * np.sqrt((1 + 1 / count) / (count - 1))
        between = (self._between**2).sum(axis=0)
        self._variances = np.mean([each._errors**2 for each in copies], axis=0) + between
        self._errors, self._blank = np.sqrt(self._variances), np.isnan(self._variances)
        lost = np.nan_to_num(divide(between, self._variances)).clip(max=1 - 1e-12)
        observed = first.df * (first.df + 1) / (first.df + 3) * (1 - lost)
        # Their rule supposes that complete data have a variance. With a finite population correction
        # they may have none, and then B has all its degrees of freedom.
        observed = np.maximum(observed, min(first.df, count - 1) * lost)
        self._dfs = np.maximum(1 / (lost**2 / (count - 1) + 1 / observed), 1)
        self.df = int(self._dfs.min())
        self._notes = [
            f"Rubin's rules combine {count:,} imputations.",
            *(x for c in copies for x in c._notes),
        ]

    def __getattr__(self, name: str) -> NoReturn:
        if name in ("aic", "test_weights") and self._terms:
            raise InputError(f"Rubin's rules give no `{name}`. Impute with another method.")
        raise AttributeError(f"An Estimate has no attribute {name!r}.")

    def _df_of(self, chosen: Ints) -> int:
        return int(self._dfs[chosen].min())

    def _of_copies(self, copies: Sequence[Estimate]) -> Estimate:
        return Rubin(copies)

    def _covariance_of(self, chosen: slice) -> Floats:
        within = np.mean([each._covariance_of(chosen) for each in self._copies], axis=0)
        return np.asarray(within + self._between[:, chosen].T @ self._between[:, chosen])

    def _linearize(self, chosen: slice) -> Linearization:
        raise InputError(
            "Rubin's rules give no influence values, which `influence` and `combine` need. Impute with "
            'another method, such as "fractional".'
        )

    @property
    def _critical(self) -> PerRow:
        return np.asarray(special.stdtrit(self._dfs, (1 + self.confidence) / 2))


class _RubinProportions(Rubin, Proportions):
    """The same, with intervals that stay between 0 and 1."""


def by_rubins_rules(copies: Sequence[Estimate]) -> Estimate:
    """One estimate from those of each imputation."""
    return (_RubinProportions if isinstance(copies[0], Proportions) else Rubin)(copies)
