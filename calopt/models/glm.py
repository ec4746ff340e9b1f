"""Generalized linear models by pseudo maximum likelihood (book 14.1 and 14.2)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg, special

from calopt.convex.arrays import Floats, Mask
from calopt.design import columns
from calopt.design.design import Design
from calopt.design.estimate import Estimate
from calopt.design.quantities import Weighted
from calopt.errors import InputError
from calopt.models.equations import Equations
from calopt.wording import check_choice, quote, some

# A column of which the earlier ones leave less than this share depends on them.
_DEPENDENT = 1e-9


@dataclass(frozen=True)
class _Family:
    """The inverse of the canonical link, the variance at a mean, and the range of the outcome."""

    mean: Callable[[Floats], Floats]
    variance: Callable[[Floats], Floats]
    low: float
    high: float


_FAMILIES = {
    "gaussian": _Family(np.positive, np.ones_like, -np.inf, np.inf),
    "binomial": _Family(special.expit, lambda mu: mu * (1 - mu), 0, 1),
    "poisson": _Family(np.exp, np.positive, 0, np.inf),
}


class _Model(Equations):
    """The score (y − μ)·q, for columns q = x R⁻¹ that are orthonormal whatever the units of x."""

    def __init__(self, title: str, family: str, y: Floats, x: pd.DataFrame, used: Mask) -> None:
        self.title, self._family = title, family
        self.labels = pd.DataFrame({"term": list(x)})
        self.counts = np.full(x.shape[1], len(x))
        values = x.to_numpy(dtype=float)
        q, r = np.linalg.qr(values)
        if (dependent := np.abs(r.diagonal()) <= _DEPENDENT * np.hypot.reduce(values)).any():
            raise InputError(
                f"The term {quote(x.columns[dependent.argmax()])} is collinear with those before it. "
                "Drop it, or merge levels."
            )
        self._q, self._y = np.zeros((len(used), x.shape[1])), np.zeros(len(used))
        self._q[used], self._y[used] = q * np.sqrt(len(x)), y
        self._back = linalg.solve_triangular(r, np.eye(len(r))) * np.sqrt(len(x))
        self.start = np.zeros(len(r))
        if family == "poisson" and y.any():
            self.start = q.sum(axis=0) * np.log(y.mean()) / np.sqrt(len(x))

    def _mean(self, theta: Floats) -> Floats:
        return _FAMILIES[self._family].mean(self._q @ theta)

    def scores(self, theta: Floats) -> Floats:
        return self._q * (self._y - self._mean(theta))[:, None]

    def information(self, theta: Floats, weights: Floats) -> Floats:
        return self._q.T * (weights * _FAMILIES[self._family].variance(self._mean(theta))) @ self._q

    def reported(self) -> Floats:
        return np.asarray(self._back)

    def settle(self, weights: Floats, data: pd.DataFrame) -> None:
        """Start later fits from the full sample's, or say why that has no solution."""
        theta, solved = self.solve(weights)
        if not solved:
            spread = _FAMILIES[self._family].variance(self._mean(theta))
            exact = spread < 1e-9 * spread.max()
            where = f" in {columns.rows(data, exact)}" if exact.any() else ""
            raise InputError(
                f"The model has no finite solution: its terms separate the outcome{where}, and predict "
                "it exactly. Drop a term or merge levels."
            )
        self.start = theta


def glm(
    design: Design,
    formula: str,
    family: str = "gaussian",
    *,
    missing: str = "raise",
    confidence: float = 0.95,
) -> Estimate:
    """The coefficients of a regression, with variances that account for the design and its steps.

    Args:
        design: Any design, weighted or replicated.
        formula: Such as `"y ~ x + C(region)"`. It is run as Python code, so it must be your own.
        family: `"gaussian"`, `"binomial"` (logistic) or `"poisson"`.
        missing: `"raise"`, or `"omit"` to treat the complete rows as a domain.
        confidence: That of the intervals.
    """
    check_choice("family", family, _FAMILIES)
    check_choice("missing", missing, ["raise", "omit"])
    if not isinstance(design, Design):
        raise InputError("Pass a Design, such as calopt.Design(data, weights='d').")
    data, live = (
        design._data,
        np.ones(len(design._data), bool) if design._live is None else design._live,
    )
    y, x = _columns(data.reset_index(drop=True)[live], formula)
    used = np.isin(np.arange(len(data)), x.index)
    if missing == "raise":
        advice = 'Impute it, or pass missing="omit" to fit the other rows.'
        columns.require(data, used | ~live, "A variable of the formula is missing", advice)
    low, high, good = _FAMILIES[family].low, _FAMILIES[family].high, np.ones(len(data), bool)
    good[used] = (
        np.isfinite(y) & (y >= low) & (y <= high) & np.isfinite(x.to_numpy(dtype=float)).all(axis=1)
    )
    problem = f"A term is infinite, or the outcome is outside [{low:g}, {high:g}],"
    columns.require(data, good, problem, "Recode it, or choose another family.")
    if not 0 < x.shape[1] <= len(x):
        raise InputError(f"The model has {x.shape[1]} terms for {len(x)} rows. Change the formula.")
    model = _Model(f"{family} regression {formula}", family, y, x, used)
    model.settle(design._step.weights, data)
    df = max(design._df - x.shape[1] + 1, 1)
    return Estimate(Weighted(model, design._step), design._replication, df, confidence)


def _columns(rows: pd.DataFrame, formula: str) -> tuple[Floats, pd.DataFrame]:
    """The outcome and the terms, in the rows that have them all."""
    import formulaic

    for name, column in rows.select_dtypes("category").items():
        rows[name] = column.cat.remove_unused_categories()
    try:
        with np.errstate(all="ignore"):
            matrices = formulaic.model_matrix(formula, rows, context={})
    except formulaic.errors.FormulaicError as error:
        raise InputError(f"The formula {quote(formula)} cannot be used: {error}") from error
    if not hasattr(matrices, "lhs") or matrices.lhs.shape[1] != 1:
        found = some(list(matrices.lhs)) if hasattr(matrices, "lhs") else "nothing"
        raise InputError(
            f"The formula needs one numeric or True/False outcome left of ~, not {found}."
        )
    return matrices.lhs.to_numpy(dtype=float)[:, 0], pd.DataFrame(matrices.rhs)
