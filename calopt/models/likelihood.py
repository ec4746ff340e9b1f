"""A generalized linear model, and its weighted likelihood equations (book 14.1)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, Ints, PerRow, for_rows
from calopt.errors import CaloptError, InputError
from calopt.models.equations import Equations
from calopt.models.families import Family
from calopt.models.formulas import whitening
from calopt.tables import columns
from calopt.variance import Step
from calopt.wording import plural, quote


@dataclass(frozen=True, eq=False)
class Model:
    """η = offset + Mθ, with columns M that give θ unit scale whatever the units of the data.

    The dispersion is unit²·scale, times exp(2τ) if θ has one more entry τ than M has columns.
    """

    family: Family
    matrix: Floats
    unit: float = 1.0
    scale: PerRow = 1.0
    offset: PerRow = 0.0

    def take(self, rows: Ints | slice) -> Model:
        """The model of some of the rows."""
        scale, offset = for_rows(self.scale, rows), for_rows(self.offset, rows)
        return replace(self, matrix=self.matrix[rows], scale=scale, offset=offset)

    def predictor(self, theta: Floats) -> Floats:
        """η."""
        return self.matrix @ theta[: self.matrix.shape[1]] + self.offset

    def mean(self, theta: Floats) -> Floats:
        """The expected outcome."""
        return self.family.mean(self.predictor(theta))

    def dispersion(self, theta: Floats) -> Floats:
        """φ for each row."""
        factor = self.unit**2 * np.exp(2 * theta[self.matrix.shape[1] :].sum())
        return np.asarray(factor * self.scale * np.ones(len(self.matrix)))

    def moments(self, theta: Floats) -> tuple[Floats, Floats]:
        """η and φ as columns."""
        return self.predictor(theta)[:, None], self.dispersion(theta)[:, None]

    def factors(self, y: Floats, eta: Floats, dispersion: Floats) -> tuple[Floats, Floats]:
        """The derivatives of log f(y) with respect to η and τ."""
        residuals = self.family.residual(y, eta)
        return residuals / dispersion, residuals**2 / dispersion - 1

    def scores(self, theta: Floats, y: Floats, masses: PerRow = 1.0) -> Floats:
        """∂ log f/∂θ, summed over a row of values y for each row of the model, with these masses."""
        slope, spread = ((masses * f).sum(axis=1) for f in self.factors(y, *self.moments(theta)))
        scores = self.matrix * slope[:, None]
        return np.column_stack([scores, spread]) if len(theta) > scores.shape[1] else scores


@dataclass(frozen=True, eq=False)
class Observations:
    """The rows that a model is fitted to.

    Attributes:
        model: The model of these rows.
        y: Their outcomes.
        back: The matrix that turns θ into the coefficients of the terms.
        start: A θ near the root.
        index: Their labels, for messages.
    """

    model: Model
    y: Floats
    back: Floats
    start: Floats
    index: pd.Index

    @classmethod
    def of(
        cls,
        family: Family,
        x: Floats,
        y: Floats,
        names: Sequence[str],
        index: pd.Index,
        scale: PerRow = 1.0,
        where: str = "",
        offset: PerRow = 0.0,
    ) -> Observations:
        """Check the terms and the outcome, and put them on a unit scale."""
        rows, advice = pd.DataFrame(index=index), "Recode it, or choose another family."
        for name, values in (("The outcome", y), *zip(map(quote, names), x.T, strict=True)):
            columns.require(rows, np.isfinite(values), f"{name} is infinite", "Change the formula.")
        problem = f"The outcome is outside [{family.low:g}, {family.high:g}]"
        columns.require(rows, (y >= family.low) & (y <= family.high), problem, advice)
        if len(y) and y[0] in (family.low, family.high) and (y == y[0]).all():
            raise InputError(f"The outcome is {y[0]:g} in every row{where}. Check how it is coded.")
        if not 0 < x.shape[1] <= len(x):
            raise InputError(
                f"The model has {x.shape[1]} terms for {len(x)} rows. Change the formula."
            )
        root = np.sqrt(scale * np.ones(len(y)))
        back = whitening(x / root[:, None], names, where)
        aim = y - offset if family.dispersed else np.zeros(len(y)) - offset
        if family.name == "poisson":
            aim = np.full(len(y), np.log(y.mean() / np.mean(np.exp(offset))))
        start, unit = (aim / root**2) @ x @ back / len(x), 1.0
        if family.dispersed:
            spread = np.hypot.reduce((aim - x @ (back @ start)) / root) / np.sqrt(len(y))
            unit = float(max(spread, 1e-6 * np.abs(y / root).max())) or 1.0
        back = back * unit
        return cls(Model(family, x @ back, unit, scale, offset), y, back, start / unit, index)

    def elsewhere(self, x: Floats, scale: PerRow = 1.0, offset: PerRow = 0.0) -> Model:
        """The same model for other rows, which have the terms x."""
        return replace(self.model, matrix=x @ self.back, scale=scale, offset=offset)

    def require_whole(self) -> None:
        """Raise unless the outcome can have the family's distribution, and not only its mean."""
        family = self.model.family
        if not family.dispersed:
            problem = f"The outcome of a {family.name} distribution is not a whole number"
            advice = "Recode it, or choose another family."
            columns.require(pd.DataFrame(index=self.index), self.y % 1 == 0, problem, advice)


class Likelihood(Equations):
    """Σ w ∂ log f/∂θ = 0. With `whole`, θ includes the dispersion if the family has one."""

    def __init__(self, step: Step, observed: Observations, whole: bool = False) -> None:
        self.steps, self.observed, self.model = [step], observed, observed.model
        self.start = observed.start
        if whole:
            observed.require_whole()
        if whole and self.model.family.dispersed:
            # Newton's method is safe in τ only from the weighted least-squares fit.
            theta = self.solve(self.start, [step.weights], [])
            squares = (observed.y - self.model.mean(theta)) ** 2 / self.model.dispersion(theta)
            variance = step.weights @ squares / step.weights.sum()
            if not variance > 1e-12:
                raise InputError(
                    "The terms predict the outcome exactly, so it has no distribution to fit. Drop "
                    "the term that repeats the outcome."
                )
            self.start = np.append(theta, np.log(variance) / 2)

    def factor(self, *given: Floats) -> PerRow:
        """What the weights are multiplied by."""
        return 1.0

    def scores(self, theta: Floats, *given: Floats) -> list[Floats]:
        factor = np.reshape(self.factor(*given), (-1, 1))
        return [self.model.scores(theta, self.observed.y[:, None], factor)]

    def information(
        self, theta: Floats, weights: Sequence[Floats], given: Sequence[Floats]
    ) -> Floats:
        model, w = self.model, weights[0] * self.factor(*given)
        eta, dispersion = model.predictor(theta), model.dispersion(theta)
        inner = model.matrix.T * (w * model.family.variance(eta) / dispersion) @ model.matrix
        if len(theta) == len(inner):
            return inner
        slope, spread = model.factors(self.observed.y, eta, dispersion)
        edge = 2 * (w * slope) @ model.matrix
        return np.block([[inner, edge[:, None]], [edge, 2 * w @ (spread + 1)]])

    def regression(self, theta: Floats, *given: Floats) -> tuple[Floats, Floats]:
        model = self.model
        spread = model.family.variance(model.predictor(theta)) / model.dispersion(theta)
        return model.matrix, spread * self.factor(*given)

    def log_likelihood(self, theta: Floats, weights: Floats) -> float:
        """Σ w log f."""
        eta, dispersion = self.model.predictor(theta), self.model.dispersion(theta)
        return float(weights @ self.model.family.log_density(self.observed.y, eta, dispersion))

    def refuse(self, theta: Floats) -> CaloptError:
        if count := int(np.count_nonzero(self.steps[0].weights < 0)):
            return InputError(
                f"The model has no solution under weights that are negative in {plural(count, 'row')}. "
                'Calibrate with an entropy that keeps them positive, such as "kl".'
            )
        if self.model.family.dispersed:
            return InputError(
                "The model has no solution: the rows that have a weight leave a term undetermined. "
                "Drop a term or merge levels."
            )
        spread = self.model.family.variance(self.model.predictor(theta))
        exact = spread < 1e-9 * spread.max()
        rows = columns.rows(pd.DataFrame(index=self.observed.index), exact)
        return InputError(
            f"The model has no finite solution: its terms separate the outcome"
            f"{f' in {rows}' if exact.any() else ''}, and predict it exactly. Drop a term or merge "
            "levels."
        )
