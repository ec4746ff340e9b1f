"""The shares in a two-way table, and Rao and Scott's test of independence."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import linalg

from calopt.convex.arrays import Floats, divide
from calopt.errors import InputError
from calopt.estimation.descriptive.sums import Domains, Sums
from calopt.estimation.estimate import Estimate, estimate_state
from calopt.estimation.hypotheses import HypothesisTest, f_test
from calopt.tables import columns, keyed
from calopt.wording import check_choice, quote, some


def cell_shares(domains: Domains, first: Hashable, second: Hashable) -> Sums:
    """Those of each domain, with the first variable's levels in the outer order."""
    outcome, levels = domains.crossed(first, second)
    shares = Sums("shares", domains, [outcome])
    shares.title = f"shares of {outcome.name}"
    places = np.divmod(shares.labels.pop("level").to_numpy(dtype=int), len(levels[1]))
    for own, place in zip(levels, places, strict=True):
        domains.check_free(own.name, shares.labels)
        shares.labels[own.name] = own.to_numpy(dtype=object)[place]
    return shares


class Crosstab(Estimate):
    """The share of each cell in its domain."""

    def test(
        self,
        terms: Hashable | list[Hashable] | None = None,
        *,
        null: float | Sequence[float] | Mapping[Any, float] = 0,
        method: str = "rao_scott",
    ) -> HypothesisTest:
        """Test that the two variables are independent, by Rao and Scott's second-order F.

        Args:
            terms: The domains in which they are; by default, each.
            null: For `"wald"`.
            method: With `"wald"`, this is `Estimate.test`, of the shares of some cells.
        """
        check_choice("method", method, ["rao_scott", "wald"])
        if method == "wald":
            return super().test(terms, null=null)
        if not (np.isscalar(null) and null == 0):
            raise InputError(
                'A test of independence has no `null`. Pass method="wald" to test shares.'
            )
        state = estimate_state(self)
        labels, names = state.statistic.labels, list(state.statistic.labels)[-2:]
        shape = (-1, *(labels[name].nunique() for name in names))
        cells = np.arange(len(labels)).reshape(shape)
        where = " in each domain" * (labels.shape[1] > 2)
        if terms is not None:
            if not where:
                raise InputError(
                    'The table has no domains. Leave out `terms`, or pass method="wald".'
                )
            chosen: list[Any] = list(terms) if columns.is_array(terms) else [terms]
            known = [[x[:-2] if x[3:] else x[0]] for x in state.index[cells[:, 0, 0]]]
            cells = cells[np.unique(keyed.places(chosen, known, "terms", "domains"))]
            where = f" in {some(chosen)}"
        cells = cells[~np.isnan(state.values[cells[:, 0, 0]])]
        if state.blank[cells].any() or (state.values[cells] < 0).any():
            raise InputError(
                "A share is negative or has no standard error, so the table cannot be tested. Merge "
                "thin domains, or name the others in `terms`; and keep the weights positive."
            )
        covariance = state.covariance.whole[np.ix_(cells.ravel(), cells.ravel())]
        counts = state.statistic.counts[cells[:, 0, 0]]
        statistic, df = _rao_scott(state.values[cells], counts.astype(float), covariance)
        title = f"Rao-Scott test that {' and '.join(map(quote, names))} are independent{where}"
        return f_test(title, statistic, df, df * state.df, self.notes)


def _rao_scott(tables: Floats, counts: Floats, covariance: Floats) -> tuple[float, float]:
    """F = X²/tr Δ, and its degrees of freedom (tr Δ)²/tr Δ².

    Pearson's X² is summed over the tables. Δ holds the design effects of their interactions of log
    shares: the covariance of those under the design, over that under multinomial sampling.
    """
    pearson, whiteners = 0.0, []
    for shares, n in zip(tables, counts, strict=True):
        margins = shares.sum(axis=1), shares.sum(axis=0)
        expected = np.outer(*margins)
        pearson += n * float(divide((shares - expected) ** 2, expected).sum())
        interactions = np.kron(*map(_contrasts, margins))
        root = np.sqrt(divide(1.0, shares.ravel()))[:, None]
        basis = linalg.orth(root * interactions) if interactions.size else interactions
        whiteners.append(np.sqrt(n) * root * basis)
    whitener = linalg.block_diag(*whiteners) if whiteners else np.zeros((0, 0))
    effects = whitener.T @ covariance @ whitener
    if not np.trace(effects) > 1e-12:
        raise InputError(
            "The table cannot be tested: it needs two levels of each variable, and cells that the "
            "calibration has not fixed."
        )
    return pearson / float(np.trace(effects)), float(np.trace(effects) ** 2 / np.sum(effects**2))


def _contrasts(margin: Floats) -> Floats:
    """Each level that has a share, less the first of them."""
    levels = np.eye(len(margin))[:, margin > 0]
    return np.asarray(levels[:, 1:] - levels[:, :1])
