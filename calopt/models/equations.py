"""Parameters that solve Σ w U(θ) = 0, as a statistic of the weights (book 2.3 and 14.1)."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from calopt.convex.arrays import Floats
from calopt.convex.blocks import Stored
from calopt.convex.matrix import ConstraintMatrix
from calopt.design.influence import Term
from calopt.design.statistics import Statistic

_STEPS, _HALVINGS = 100, 50


class Equations(Statistic):
    """With I = −Σ w ∂U/∂θ′, the derivative of θ with respect to w_i is I⁻¹U_i: the sandwich.

    Attributes:
        start: Where Newton's method begins. The parameters should be of about unit scale.
    """

    start: Floats

    @abstractmethod
    def scores(self, theta: Floats) -> Floats:
        """U, rows × parameters."""

    @abstractmethod
    def information(self, theta: Floats, weights: Floats) -> Floats:
        """I."""

    def solve(self, weights: Floats) -> tuple[Floats, bool]:
        """The last θ of Newton's method with halving, and whether it is the root."""
        theta = self.start
        with np.errstate(all="ignore"):
            total = weights @ self.scores(theta)
            for _ in range(_STEPS):
                information = self.information(theta, weights)
                if not np.isfinite(information).all() or np.linalg.cond(information) > 1e13:
                    break
                step = np.linalg.solve(information, total)
                if np.abs(step).max() <= 1e-9 * max(np.abs(theta).max(), 1):
                    return theta + step, True
                for length in 0.5 ** np.arange(_HALVINGS):
                    trial = weights @ self.scores(theta + length * step)
                    if trial @ trial < total @ total:
                        break
                else:
                    break
                theta, total = theta + length * step, trial
        return theta, False

    def reported(self) -> Floats:
        """The matrix that turns θ into the estimates."""
        return np.eye(len(self.start))

    def value(self, weights: Floats) -> Floats:
        theta, solved = self.solve(weights)
        return self.reported() @ theta if solved else np.full(len(theta), np.nan)

    def gradient(self, weights: Floats) -> list[Term]:
        theta = self.solve(weights)[0]
        slopes = np.linalg.solve(self.information(theta, weights).T, self.reported().T)
        return [Term(ConstraintMatrix.of([Stored(self.scores(theta))]), slopes)]
