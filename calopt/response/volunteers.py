"""The step that weights volunteers, and models of their chance to take part (book 15.2, 15.4)."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from calopt.calibration.posing.groups import Group
from calopt.calibration.posing.problem import Problem
from calopt.calibration.result import Calibration, Request
from calopt.calibration.solved_group import SolvedGroup
from calopt.calibration.solving.solver import Solver
from calopt.calibration.step import CalibrationStep, Regressed
from calopt.convex.arrays import Floats, dense, divide, submatrix
from calopt.convex.entropy import Entropy, Renyi
from calopt.convex.matrix import Basis, ConstraintMatrix
from calopt.design.state import DesignState
from calopt.errors import InputError
from calopt.response.logistic import LOGIT_UNITS, PROBABILITY, match_totals
from calopt.tables import Names, columns
from calopt.targets.encoding.coding import Coder
from calopt.targets.margin import Margin
from calopt.targets.tabulation import estimated, names_in, tabulate
from calopt.variance import Influence, Step, Weights, draw_of
from calopt.variance.sampling import independent
from calopt.variance.steps import own_weights
from calopt.wording import some

# Values for the volunteers, and for the rows of the frame or reference.
Both = tuple[Floats, Floats]


class Volunteers(Calibration):
    """A calibration whose variance Σ w (w − 1) e² takes 1/w as the chance of volunteering."""


class VolunteersRequest(Request):
    """Those chances are known only at the end, so each solution gets a sample of its own."""

    def solve(self, trimmed: Sequence[SolvedGroup] = ()) -> Calibration:
        parent, units, count = self.parent, None, len(self.parent.data)
        if self.options.same_within is not None:  # a household volunteers as one
            households = columns.Groups.of(parent.data, self.options.same_within, "same_within")
            units, count = households.codes, len(households)
        sampling = independent(0.0, count, units)
        own = DesignState.drawn(parent.data, parent.description, parent.weights, sampling)
        step = replace(self, parent=own).step(trimmed)
        chances = 1 / np.maximum(step.weights, 1)
        chances = chances if units is None else chances[columns.any_row(units, count)]
        draw_of(step).sampling = independent(chances, count, units)
        return Volunteers(self.followed(own, step), step.solved, self)


class Candidate(ABC):
    """A model of the chance π of volunteering, whose debiasing target is the total of g(1/π).

    Attributes:
        steps: Those that its fit depends on.
    """

    steps: Sequence[Step]

    @abstractmethod
    def columns(self, entropy: Entropy, inputs: Sequence[Floats]) -> Both:
        """g(1/π), or its expectation where π is not known, for these results of the steps."""

    @abstractmethod
    def pull_back(self, entropy: Entropy, changes: Both, b: Floats) -> list[Floats]:
        """From derivatives with respect to the columns, those with respect to each step.

        `b` holds the estimates' regression coefficients on the column.
        """


class DebiasedStep(CalibrationStep):
    """A calibration to columns z = g(1/π̂), which move when the propensities are fitted again.

    A change of z_i changes an estimate by h_i λ e_i − B w_i for a volunteer, and by B d_i for a row of
    the reference, with λ and B the multiplier and the regression coefficient of that column.
    """

    def __init__(
        self,
        reference: DesignState,
        fit: Callable[[Step], Sequence[Candidate]],
        before: Step,
        groups: Sequence[Group],
    ) -> None:
        self._plain, self._reference, self._candidates = groups[0], reference, fit(before)
        self._entropy = self._plain.pose().rows.entropy
        super().__init__(before, [self._group(own_weights)])
        self.inputs += tuple(step for each in self._candidates for step in each.steps)
        self.writes_out = True

    def _group(self, weights: Weights) -> Group:
        """The problem with a column and a target for each model."""
        ours, theirs = {}, {}
        for k, each in enumerate(self._candidates):
            name, inputs = f"(debiasing {k + 1})", [weights(step) for step in each.steps]
            with np.errstate(all="ignore"):
                ours[name], theirs[name] = each.columns(self._entropy, inputs)
        reference = replace(self._reference, data=pd.DataFrame(theirs))
        margins: list[Margin] = [*self._plain.margins, *estimated([reference], list(theirs), None)]
        start = replace(self._plain.start, sample=self._plain.start.sample.assign(**ours))
        return replace(self._plain, start=start, margins=margins)

    def _posed(self, k: int, weights: Weights) -> Problem:
        return self._group(weights).pose()

    def replay(self, inputs: Sequence[Floats]) -> Floats:
        solver = Solver(self._replicate(0, inputs), self._plain.options)
        return solver.solve(self.solved[0].fit.solution.multipliers).weights

    def replay_together(self, inputs: Sequence[Sequence[Floats]]) -> list[Floats]:
        return Step.replay_together(self, inputs)

    def _through(
        self, gradient: Influence, found: Sequence[Regressed], exact: bool
    ) -> list[Influence]:
        out, [solved], [(_, _, residual, coefficients)] = (
            super()._through(gradient, found, exact),
            self.solved,
            found,
        )
        spread = residual.array() * solved.exact_regression.h[:, None]
        names = solved.problem.constraints.labels["variable"].tolist()
        for k, each in enumerate(self._candidates):
            column = names.index(f"(debiasing {k + 1})")
            b, multiplier = coefficients[column], solved.fit.solution.multipliers[column]
            changes = (
                multiplier * spread - np.outer(self.weights, b),
                np.outer(self._reference.weights, b),
            )
            out += [Influence(written=x) for x in each.pull_back(self._entropy, changes, b)]
        return out


@dataclass(frozen=True, eq=False)
class Fitted:
    """Coefficients φ of the logit of the propensity, and α of the log of the reference's weight."""

    phi: Floats
    alpha: Floats | None


class VolunteerModel(Candidate):
    """π = expit(x′φ). Every pair holds the volunteers first, then the reference.

    The pseudo-likelihood solves Σ_volunteers x = Σ_reference d π x. The conditional likelihood is
    that of being a volunteer among the rows of both samples, which has the odds π·d̃, with
    d̃ = exp(x′α) the reference's weight as a function of x. The book takes the union of the
    samples; stacking them needs no knowledge of who is in both.
    """

    def __init__(
        self,
        before: Step,
        data: pd.DataFrame,
        reference: DesignState,
        keys: Sequence[Hashable],
        categorical: Names | None,
        conditional: bool,
    ) -> None:
        self._keys, self._conditional, self._d = keys, conditional, reference.weights
        self.steps = [before, reference.step]
        if lacking := [x for x in names_in(keys) if x in data and x not in reference.data]:
            raise InputError(
                f"The population has no column {some(lacking)}. If volunteering depends on this "
                "outcome, give its regression as `formula`."
            )
        margins, theirs = tabulate(
            reference.data, self._d, [(), *keys], categorical, "the propensity"
        )
        self.matrices = (ConstraintMatrix.of([Coder(data).code(m)[1] for m in margins]), theirs)
        self._kept = np.flatnonzero(Basis(theirs, self._d).factor.kept[: theirs.shape[1]])
        self.fitted = self.fit(np.ones(len(data)), self._d)

    def probabilities(self, fitted: Fitted) -> Both:
        ours, theirs = (special.expit(matrix.dot(fitted.phi)) for matrix in self.matrices)
        return ours, theirs

    def columns(self, entropy: Entropy, inputs: Sequence[Floats]) -> Both:
        same = all(w is step.weights for w, step in zip(inputs, self.steps, strict=True))
        fitted = self.fitted if same else self.fit(inputs[0] / self.steps[0].weights, inputs[1])
        ours, theirs = (entropy.derivative(1 / pi) for pi in self.probabilities(fitted))
        return ours, theirs

    def pull_back(self, entropy: Entropy, changes: Both, b: Floats) -> list[Floats]:
        parts = zip(changes, self.matrices, self.probabilities(self.fitted), strict=True)
        slopes = sum(
            Influence(written=change).cross(matrix, -entropy.curvature(1 / pi) * (1 - pi) / pi)
            for change, matrix, pi in parts
        )
        by_count, by_weight = self._through_fit(np.asarray(slopes))
        return [by_count / self.steps[0].weights[:, None], by_weight]

    def _refuse(self) -> InputError:
        return InputError(
            f"The propensity model on {some(list(self._keys))} cannot be fitted: some part of the "
            "population has no volunteers, or more of them than the reference has people. Drop a "
            "variable or merge levels."
        )

    def fit(self, counts: Floats, weights: Floats) -> Fitted:
        """The fit when each volunteer counts so many times, and the reference has these weights."""
        ours, theirs = self.matrices
        found = match_totals(PROBABILITY, theirs, weights, ours.totals(counts))
        if found is None:
            raise self._refuse()
        phi = LOGIT_UNITS * found
        if special.expit(theirs.dot(phi))[weights > 0].min() < 1e-7 * counts.sum() / weights.sum():
            raise self._refuse()
        if not self._conditional:
            return Fitted(phi, None)
        times = (counts, divide(weights, self._d))
        alpha = match_totals(Renyi(0), theirs, times[1], theirs.totals(weights))
        for _ in range(0 if alpha is None else 100):
            scores, _, information, _ = self._conditional_terms(Fitted(phi, alpha), times)
            step = self._solve(
                information,
                sum(m.totals(t * s) for m, t, s in zip(self.matrices, times, scores, strict=True)),
            )
            size = float(np.abs(ours.dot(step)).max())
            phi = phi + step / max(size, 1)
            if size < 1e-11:
                return Fitted(phi, alpha)
        raise self._refuse()

    def _conditional_terms(
        self, fitted: Fitted, times: Both
    ) -> tuple[list[Floats], list[Floats], list[Floats], list[Floats]]:
        """By row: the score's factor, and minus its derivative in x′φ (observed, expected) and x′α."""
        assert fitted.alpha is not None
        scores, observed, expected, crossed = [], [], [], []
        for volunteer, matrix, pi, count in zip(
            (1, 0), self.matrices, self.probabilities(fitted), times, strict=True
        ):
            odds = pi * np.exp(matrix.dot(fitted.alpha))
            p = odds / (1 + odds)
            scores.append((volunteer - p) * (1 - pi))
            crossed.append(count * p * (1 - p) * (1 - pi))
            expected.append(crossed[-1] * (1 - pi))
            observed.append(expected[-1] + count * scores[-1] * pi)
        return scores, observed, expected, crossed

    def _gram(self, h: Sequence[Floats | None]) -> Floats:
        return np.asarray(
            sum(dense(m.gram(x)) for m, x in zip(self.matrices, h, strict=True) if x is not None)
        )

    def _solve(self, h: Sequence[Floats | None], right: Floats | int) -> Floats:
        gram, right = submatrix(self._gram(h), self._kept, self._kept), np.asarray(right)
        units = np.sqrt(np.abs(gram.diagonal()))
        out = np.zeros(right.shape)
        solved = np.linalg.solve(gram / units / units[:, None], (right[self._kept].T / units).T)
        out[self._kept] = (solved.T / units).T
        return out

    def _through_fit(self, slopes: Floats) -> Both:
        """From derivatives with respect to φ, those with respect to the counts and the weights."""
        (ours, theirs), (_, pi) = self.matrices, self.probabilities(self.fitted)
        if self.fitted.alpha is None:
            gamma = self._solve((None, self._d * pi * (1 - pi)), slopes)
            return ours.dot(gamma), -pi[:, None] * theirs.dot(gamma)
        live = (self._d != 0) * 1.0
        scores, observed, _, crossed = self._conditional_terms(
            self.fitted, (np.ones(ours.shape[0]), live)
        )
        gamma, smooth = self._solve(observed, slopes), np.exp(theirs.dot(self.fitted.alpha))
        through_alpha = theirs.dot(self._solve((None, smooth * live), self._gram(crossed) @ gamma))
        by_count = (
            scores[1][:, None] * theirs.dot(gamma) - (self._d - smooth)[:, None] * through_alpha
        )
        return scores[0][:, None] * ours.dot(gamma), by_count * divide(1.0, self._d)[:, None]


def ignorable_models(
    data: pd.DataFrame,
    reference: DesignState,
    lists: Sequence[Sequence[Hashable]],
    categorical: Names | None,
    conditional: bool,
    before: Step,
) -> list[VolunteerModel]:
    """A model for each list of variables."""
    return [
        VolunteerModel(before, data, reference, keys, categorical, conditional) for keys in lists
    ]
