"""Points whose masses come from a parametric model, and fractional weights (book 13.3 and 13.5)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from calopt.convex.arrays import Floats, Ints, chunks
from calopt.convex.entropy import Renyi
from calopt.convex.matrix import Coded, ConstraintMatrix, Stored
from calopt.errors import InputError
from calopt.models.equations import NUDGE, Parameters
from calopt.models.imputation.pooling import leaders_of, nodes_for
from calopt.models.imputation.support import Recipients, Support
from calopt.models.likelihood import Model, Observations
from calopt.response.logistic import match_totals
from calopt.tables import columns
from calopt.variance import Influence, Step


class Rarity(Step):
    """For each donor j, log w_j − log Σ_k w_k f(y_j | x_k): its weight over the density of its value."""

    writes_out = True

    def __init__(self, pool: Step, observed: Observations, fit: Parameters) -> None:
        self._observed, self._floor = observed, 1e-9 * pool.weights
        dispersion = observed.model.dispersion(fit.weights)
        self._nodes, self._mixing = nodes_for(observed.model.family, observed.y, dispersion)
        super().__init__(self.replay([pool.weights, fit.weights]), [pool, fit])

    def _densities(self, theta: Floats) -> Iterator[tuple[slice, Floats, Floats]]:
        """In runs of the nodes y_j: f(y_j | x_k) over its largest value, and the log of that value."""
        model, y = self._observed.model, self._nodes
        eta, dispersion = model.predictor(theta), model.dispersion(theta)
        for rows in chunks(len(y), len(eta)):
            logs = model.family.log_density(y[rows, None], eta, dispersion)
            largest = logs.max(axis=1)
            yield rows, np.exp(logs - largest[:, None]), largest

    def replay(self, inputs: Sequence[Floats]) -> Floats:
        w = np.maximum(inputs[0], self._floor)  # a recipient may have no donor left in a replicate
        logs = [np.log(f @ w) + largest for _, f, largest in self._densities(inputs[1])]
        return np.asarray(np.log(w) - self._mixing @ np.concatenate(logs))

    def pull_back(self, gradient: Influence) -> list[Influence]:
        (w, theta), g = (step.weights for step in self.inputs), gradient.array()
        model, y = self._observed.model, self._nodes
        eta, dispersion = model.predictor(theta), model.dispersion(theta)
        by_weight, by_eta, by_spread = g / w[:, None], np.zeros(g.shape), np.zeros(g.shape[1])
        at_nodes = self._mixing.T @ g
        for rows, f, _ in self._densities(theta):
            pull = at_nodes[rows] / (f @ w)[:, None]
            slope, spread = model.factors(y[rows, None], eta, dispersion)
            by_weight -= f.T @ pull
            by_eta -= (f * slope).T @ pull
            by_spread -= (f * spread) @ w @ pull
        by_theta = np.vstack([model.matrix.T * w @ by_eta, by_spread])[: len(theta)]
        return [Influence(written=by_weight), Influence(written=by_theta)]


@dataclass(frozen=True, eq=False)
class Points:
    """A row of values for each recipient, with masses ∝ f(y | x; θ)·exp(offset + rarity).

    Attributes:
        values: Recipients × points.
        offset: Minus the log of the density that they were drawn from.
        donors: If they are the values of donors, whose.
        rarity: Of those donors.
    """

    values: Floats
    offset: Floats | float = 0.0
    donors: Ints | None = None
    rarity: Rarity | None = None

    @classmethod
    def grid(cls, model: Model, theta: Floats) -> Points:
        """Evenly spaced values, shifted from one recipient to the next so that no gap is shared."""
        phase = (np.arange(len(model.matrix), dtype=float) * 0.6180339887 % 1)[:, None]
        return cls(model.family.nodes(*model.moments(theta), phase))

    @classmethod
    def drawn(cls, model: Model, theta: Floats, count: int, rng: np.random.Generator) -> Points:
        """One draw from each of `count` equally likely parts of the fitted distribution."""
        u = (np.arange(count) + rng.random((len(model.matrix), count))) / count
        values = model.family.quantile(u, *model.moments(theta))
        return cls(values, -model.family.log_density(values, *model.moments(theta)))

    @classmethod
    def donated(
        cls, model: Model, rarity: Rarity, y: Floats, count: int, rng: np.random.Generator
    ) -> Points:
        """All the donors or, if there are more than `count`, a systematic sample by their masses."""
        moments, size = model.moments(rarity.inputs[1].weights), len(model.matrix)
        if len(y) <= count:
            donors = np.tile(np.arange(len(y)), (size, 1))
            return cls(y[donors], 0.0, donors, rarity)
        order, donors = np.argsort(y, kind="stable"), np.empty((size, count), dtype=np.intp)
        u = (np.arange(count) + rng.random((size, 1))) / count
        leaders = leaders_of(model.family, moments[0][:, 0], moments[1][:, 0], len(y))
        first, codes = np.unique(leaders, return_inverse=True)
        led, values, tilts = columns.members(codes, len(first)), y[order], rarity.weights[order]
        for run in chunks(len(first), len(y)):
            eta, dispersion = (each[first[run]] for each in moments)
            sums = model.family.masses(values, eta, dispersion, tilts).cumsum(axis=1)
            for own, rows in zip(sums, led[run], strict=True):
                donors[rows] = order[np.minimum(np.searchsorted(own, u[rows]), len(y) - 1)]
        drawn_from = (each[leaders] for each in moments)
        offset = -model.family.log_density(y[donors], *drawn_from) - rarity.weights[donors]
        return cls(y[donors], offset, donors, rarity)


class Fractions(Support):
    """The masses of `Points`, times exp(λ′S) if they are `calibrated`.

    λ makes Σ w p S = 0 for the scores S, so that the completed sample gives the respondents' model.
    """

    def __init__(
        self,
        recipients: Recipients,
        model: Model,
        fit: Parameters,
        points: Points,
        calibrated: bool,
    ) -> None:
        self._model, self._points, self._calibrated = model, points, calibrated
        self._rows = recipients.rows
        inputs = [recipients.step, fit, *([points.rarity] if points.rarity else [])]
        self._masses, self._multipliers = self._solve([step.weights for step in inputs])
        self._kept = np.flatnonzero(self._masses.ravel() > (0 if calibrated else 1e-13))
        owners = self._kept // points.values.shape[1]
        values = pd.Series(points.values.ravel()[self._kept])
        super().__init__(self._masses.ravel()[self._kept], inputs, recipients, owners, values)

    def _scores(self, theta: Floats, eta: float = 0.0, tau: float = 0.0) -> Floats:
        """Recipients × points × θ, with η and τ moved by these amounts."""
        model, (predictor, dispersion) = self._model, self._model.moments(theta)
        slope, spread = model.factors(
            self._points.values, predictor + eta, dispersion * np.exp(2 * tau)
        )
        return np.dstack([slope[:, :, None] * model.matrix[:, None], spread])[:, :, : len(theta)]

    def _solve(self, inputs: Sequence[Floats]) -> tuple[Floats, Floats]:
        points, theta = self._points, inputs[1]
        logs = self._model.family.log_density(points.values, *self._model.moments(theta))
        logs += points.offset + (0 if points.donors is None else inputs[2][points.donors])
        masses = special.softmax(logs, axis=1)
        if not self._calibrated:
            return masses, np.zeros(len(theta))
        scores, w = self._scores(theta), inputs[0][self._rows].clip(min=0)
        owners = Coded(np.arange(len(w)).repeat(masses.shape[1]), len(w))
        matrix = ConstraintMatrix.of([owners, Stored(scores.reshape(-1, len(theta)))])
        totals = np.append(w, np.zeros(len(theta)))
        found = match_totals(Renyi(0), matrix, (w[:, None] * masses).ravel(), totals)
        if found is None:
            raise InputError(
                "No fractional weights reproduce the model: the imputed values do not reach what it "
                "predicts for some rows. Raise `count`, simplify the formula, or use another method."
            )
        return special.softmax(logs + scores @ found[len(w) :], axis=1), found[len(w) :]

    def replay(self, inputs: Sequence[Floats]) -> Floats:
        return self._solve(inputs)[0].ravel()[self._kept]

    def pull_back(self, gradient: Influence) -> list[Influence]:
        """As for any calibration, through the residuals e of a regression B on the scores."""
        p, theta, model = self._masses[:, :, None], self.inputs[1].weights, self._model
        w, count = self.inputs[0].weights[self._rows][:, None, None], gradient.shape[1]
        g = np.zeros((p.size, count))
        g[self._kept] = gradient.array()
        g = g.reshape(*p.shape[:2], count)
        pull, scores = p * (g - (p * g).sum(axis=1, keepdims=True)), self._scores(theta)
        by_weight, by_theta = (np.zeros((len(step.weights), count)) for step in self.inputs[:2])
        both: tuple[tuple[int, int], tuple[int, int]] = ((0, 1), (0, 1))
        if self._calibrated:
            means = (p * scores).sum(axis=1)
            centred = scores - means[:, None]
            gram = np.tensordot(w * p * centred, centred, both)
            b = np.linalg.lstsq(gram, np.tensordot(centred, pull, both), rcond=1e-11)[0]
            pull = pull - w * p * (centred @ b)
            by_weight[self._rows] = -means @ b
            slopes = []
            for eta, tau in ((NUDGE * model.unit, 0.0), (0.0, NUDGE)):
                moved = self._scores(theta, eta, tau) - self._scores(theta, -eta, -tau)
                change = pull * (moved @ self._multipliers)[:, :, None] - w * p * (moved @ b)
                slopes.append(change.sum(axis=1) / (2 * (eta + tau)))
            by_theta = np.vstack([model.matrix.T @ slopes[0], slopes[1].sum(axis=0)])[: len(theta)]
        out = [by_weight, by_theta + np.tensordot(scores, pull, both)]
        if (donors := self._points.donors) is not None:
            by_donor = Influence(written=pull.reshape(-1, count))
            out.append(by_donor.sum_by(donors.ravel(), len(self.inputs[2].weights)).array())
        return [Influence(written=part) for part in out]
