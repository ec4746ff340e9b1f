"""Estimates from multiply imputed data (book 13.4)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from calopt.convex.arrays import Floats, divide, each_row
from calopt.errors import InputError
from calopt.estimation.covariance import Covariance
from calopt.estimation.state import EstimateState
from calopt.variance.linearization import Linearization


@dataclass(eq=False)
class _Pooled(Covariance):
    """U + D′D, for the mean U of the copies' covariances."""

    copies: Sequence[EstimateState]
    deviations: Floats

    def among(self, chosen: slice) -> Floats:
        within = np.mean([each.covariance.among(chosen) for each in self.copies], axis=0)
        return np.asarray(within + self.deviations[:, chosen].T @ self.deviations[:, chosen])

    def linearization(self, chosen: slice = slice(None)) -> Linearization:
        raise InputError(
            "Rubin's rules give no influence values, which `influence` and `combine` need. Impute with "
            'another method, such as "fractional".'
        )


def by_rubins_rules(copies: Sequence[EstimateState]) -> EstimateState:
    """The mean of M estimates, with the variance U + (1 + 1/M) B.

    U is the mean of their variances and B the variance between them. Each interval has Barnard and
    Rubin's degrees of freedom, which never pass those of complete data.
    """
    first, count = copies[0], len(copies)
    if not all(each.statistic.labels.equals(first.statistic.labels) for each in copies):
        raise InputError(
            "Some level or domain occurs in only some of the imputations. Merge it with another."
        )
    values = np.array([each.values for each in copies])
    deviations = (values - values.mean(axis=0)) * np.sqrt((1 + 1 / count) / (count - 1))
    between = (deviations**2).sum(axis=0)
    variances = np.mean([each.errors**2 for each in copies], axis=0) + between
    lost = np.nan_to_num(divide(between, variances)).clip(max=1 - 1e-12)
    df = np.mean([each_row(x.df if x.dfs is None else x.dfs, len(lost)) for x in copies], axis=0)
    observed = df * (df + 1) / (df + 3) * (1 - lost)
    # Their rule supposes that complete data have a variance. With a finite population correction
    # they may have none, and then B has all its degrees of freedom.
    observed = np.maximum(observed, np.minimum(df, count - 1) * lost)
    dfs = np.maximum(1 / (lost**2 / (count - 1) + 1 / observed), 1)
    notes = (note for each in copies for note in each.own_notes)
    return replace(
        first,
        covariance=_Pooled(copies, deviations),
        values=values.mean(axis=0),
        variances=variances,
        errors=np.sqrt(variances),
        df=int(dfs.min()),
        dfs=dfs,
        own_notes=(f"Rubin's rules combine {count:,} imputations.", *notes),
        ends=None,
        copies=tuple(copies),
        model=None,
    )
