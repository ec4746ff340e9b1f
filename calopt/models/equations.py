"""Parameters that solve Σ w U(θ) = 0, as a step of a design (book 2.3 and 14.1)."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats
from calopt.errors import CaloptError
from calopt.estimation.statistic import Gradient, Statistic
from calopt.models import left_out
from calopt.variance import Influence, Step, Term, Weights, draw_of
from calopt.variance.leverage import disturbance

_STEPS, _HALVINGS = 100, 50

# Up to so many entries, a regression's leverage is found from the information of every row.
_WHOLE_INFORMATION = 500_000

# Central differences of parameters of unit scale are most accurate with about this step.
NUDGE = 1e-5


def jacobian(function: Callable[[Floats], Floats], theta: Floats, nudge: float = NUDGE) -> Floats:
    """The derivatives of a function by central differences, with θ along the last axis."""
    slopes = [function(theta + h) - function(theta - h) for h in nudge * np.eye(len(theta))]
    return np.stack(slopes, axis=-1) / (2 * nudge)


class Equations(ABC):
    """Σ w U(θ) = 0, summed over the rows of one or more steps. θ should be of about unit scale.

    Attributes:
        steps: Those whose weights multiply the scores; the first has the rows of the sample.
        given: Earlier parameters that the scores depend on.
        start: Where Newton's method begins.
    """

    steps: Sequence[Step]
    given: Sequence[Step] = ()
    start: Floats

    @abstractmethod
    def scores(self, theta: Floats, *given: Floats) -> list[Floats]:
        """U for each of the steps, rows × parameters."""

    @abstractmethod
    def refuse(self, theta: Floats) -> CaloptError:
        """The error to raise when Newton's method ends at θ without a root."""

    def total(self, theta: Floats, weights: Sequence[Floats], given: Sequence[Floats]) -> Floats:
        """Σ w U."""
        parts = zip(weights, self.scores(theta, *given), strict=True)
        return np.asarray(sum(w @ scores for w, scores in parts))

    def information(
        self, theta: Floats, weights: Sequence[Floats], given: Sequence[Floats]
    ) -> Floats:
        """I = −Σ w ∂U/∂θ′."""
        return -jacobian(lambda near: self.total(near, weights, given), theta)

    def regression(self, theta: Floats, *given: Floats) -> tuple[Floats, Floats] | None:
        """x and v in the rows of the first step, if I is Σ w v x x′ for the first parameters."""
        return None

    def census(self, weights: Floats, theta: Floats, *given: Floats) -> Floats:
        """For each sampled row, what the units that it stands for add to the equations."""
        parts = zip(self.steps, self.scores(theta, *given), strict=True)
        return np.asarray(sum(step.weights[:, None] * scores for step, scores in parts))

    def solve(self, start: Floats, weights: Sequence[Floats], given: Sequence[Floats]) -> Floats:
        """The root, by Newton's method with halving."""
        theta = start
        with np.errstate(all="ignore"):
            total, stale = self.total(theta, weights, given), False
            for _ in range(_STEPS):
                if not stale:
                    information = self.information(theta, weights, given)
                    if not np.isfinite(information).all() or np.linalg.cond(information) > 1e13:
                        break
                step = np.linalg.solve(information, total)
                if np.abs(step).max() <= 1e-9 * max(np.abs(theta).max(), 1):
                    return np.asarray(theta + step)
                for length in 0.5 ** np.arange(1 if stale else _HALVINGS):
                    trial = self.total(theta + length * step, weights, given)
                    if trial @ trial < total @ total:
                        # Information that has just cut the error a hundredfold serves again.
                        stale = bool(trial @ trial < 1e-4 * total @ total)
                        theta, total = theta + length * step, trial
                        break
                else:
                    if not stale:
                        break
                    stale = False
            raise self.refuse(theta)


class Parameters(Step):
    """The root θ of some equations. Its derivative with respect to w_i is I⁻¹U_i: the sandwich.

    With a `population`, the variance of the population's own root counts too.
    """

    writes_out = True

    def __init__(self, equations: Equations, population: Step | None = None) -> None:
        self.equations, self.population = equations, population
        inputs = [*equations.steps, *equations.given, *([population] if population else [])]
        weights, given = self._split([step.weights for step in inputs])
        super().__init__(equations.solve(equations.start, weights, given), inputs)

    def _split(self, inputs: Sequence[Floats]) -> tuple[Sequence[Floats], Sequence[Floats]]:
        count = len(self.equations.steps)
        return inputs[:count], inputs[count : count + len(self.equations.given)]

    def replay(self, inputs: Sequence[Floats]) -> Floats:
        return self.equations.solve(self.weights, *self._split(inputs))

    @cached_property
    def information(self) -> Floats:
        """I at the root."""
        return self.equations.information(
            self.weights, *self._split([step.weights for step in self.inputs])
        )

    def _slopes(self, gradient: Influence) -> Floats:
        return np.asarray(np.linalg.solve(self.information.T, gradient.array()), dtype=float)

    def pull_back(self, gradient: Influence) -> list[Influence]:
        return self._through_equations(self._slopes(gradient))

    def pull_back_robustly(self, gradient: Influence) -> tuple[list[Influence], Influence]:
        slopes = self._slopes(gradient)
        return self._through_equations(slopes), Influence(written=self._left_out @ slopes)

    @property
    def slow_leverage(self) -> bool:
        _, given = self._split([each.weights for each in self.inputs])
        count, rows = len(self.weights), len(draw_of(self).weights)
        return rows * count**2 > 2e7 and self.equations.regression(self.weights, *given) is None

    @cached_property
    def _left_out(self) -> Floats:
        """What the correction for leverage adds to the influence of each drawn row on the equations."""
        equations, theta, step, draw = self.equations, self.weights, self.inputs[0], draw_of(self)
        _, given = self._split([each.weights for each in self.inputs])
        derivatives: dict[Step, Influence] = {}
        for each, part in zip(
            self.inputs, self._through_equations(np.eye(len(theta))), strict=True
        ):
            derivatives[each] = derivatives[each] + part if each in derivatives else part
        moves = draw.chance.deviations(disturbance(derivatives, draw))
        linear = equations.regression(theta, *given)
        if linear is not None and len(draw.weights) * len(theta) ** 2 > _WHOLE_INFORMATION:
            changes = left_out.by_own_rows(step, moves, linear[0], linear[1] * step.weights)
        else:
            slopes = -jacobian(lambda near: equations.scores(near, *given)[0], theta)
            changes = left_out.by_whole_information(step, moves, self.information, slopes)
        return left_out.in_rows(step, moves, changes, self.information)

    def _through_equations(self, slopes: Floats) -> list[Influence]:
        """From derivatives with respect to Σ w U, those with respect to each input."""
        equations, theta = self.equations, self.weights
        weights, given = self._split([step.weights for step in self.inputs])
        parts = [scores @ slopes for scores in equations.scores(theta, *given)]
        for k, earlier in enumerate(given):

            def total(near: Floats, k: int = k) -> Floats:
                return equations.total(theta, weights, [*given[:k], near, *given[k + 1 :]])

            parts.append(jacobian(total, earlier).T @ slopes)
        if self.population:
            parts.append(equations.census(self.population.weights, theta, *given) @ slopes)
        return [Influence(written=part) for part in parts]


class Readout(Statistic):
    """Estimates Aθ, for the θ of `Parameters`."""

    def __init__(
        self, fit: Parameters, matrix: Floats, title: str, labels: pd.DataFrame, count: float
    ) -> None:
        self.steps, self._matrix, self.title, self.labels = (fit,), matrix, title, labels
        self.counts = np.full(len(labels), round(count))

    def value(self, weights: Weights) -> Floats:
        return self._matrix @ weights(self.steps[0])

    def gradient(self) -> Gradient:
        return {self.steps[0]: [Term.of(self._matrix.T)]}
