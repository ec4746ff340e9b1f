"""How imputed values take part in the variance.

Each missing value gets a few points, whose masses are the distribution that the method gives it. They
are further rows of the data, with the weight w·(p − p₀): zero in the sample, and the change in that
distribution when the model is fitted to other weights. So any estimator has the variance of Rao and
Shao, and of book 13.2. Under fractional imputation the points are the imputed values, with weight w·p.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from calopt.convex.arrays import Floats, Ints, Mask, PerRow, divide, each_row, for_rows, sum_by
from calopt.design.state import DesignState
from calopt.errors import InputError
from calopt.models.equations import Parameters
from calopt.models.likelihood import Model
from calopt.models.row_steps import Rows, rows_of
from calopt.tables import columns
from calopt.variance import Influence, Step, draw_of
from calopt.wording import quote

S = TypeVar("S", bound=np.generic)


class Respondents(Rows):
    """The weights of the rows that have a value.

    A finite population correction also shrinks the variance that their errors bring to the model.
    This step restores it, as the respondents' part of V₂ in book 13.2.
    """

    def __init__(self, step: Step, rows: Ints) -> None:
        super().__init__((step, rows, 1.0))
        self._unseen = for_rows(step.unseen(), rows)
        self.selects = bool(np.any(self._unseen))

    def own_covariance(self, gradient: Influence, replicated: bool) -> Floats:
        return gradient.gram(self._unseen * self.weights**2)


class Excess(Rows):
    """w₂ − w₁ in the rows of a second phase.

    That phase's own variance counts the recipients' errors as if an estimate took every recipient in
    the same share. This step takes that part out, and their `Support` counts those that it does take.
    """

    def __init__(self, second: Step, rows: Ints, first: Step, places: Ints) -> None:
        super().__init__((second, rows, 1.0), (first, places, -1.0))
        self._counted = for_rows(first.unseen(), places) * first.weights[places] * self.weights
        self.selects = bool(self._counted.any())

    def own_covariance(self, gradient: Influence, replicated: bool) -> Floats:
        return -gradient.gram(self._counted)


@dataclass(frozen=True, eq=False)
class Pool:
    """Some rows of a design, and the step that gives their weights in the model."""

    design: DesignState
    rows: Ints
    step: Step

    @cached_property
    def data(self) -> pd.DataFrame:
        return self.design.data.iloc[self.rows]

    @classmethod
    def of(
        cls, design: DesignState, name: Hashable, known: Mask, source: DesignState | None
    ) -> Pool:
        """The design's rows that are `known`, or else those of the source."""
        if source is None:
            rows = np.flatnonzero(known & (design.weights > 0))
            if not len(rows):
                raise InputError(
                    f"No row has a value of {quote(name)}. To learn it from another sample, pass that "
                    "as `source`."
                )
            return cls(design, rows, Respondents(design.step, rows))
        live = source.weights > 0
        there = columns.find(source.data, name, "the source").notna().to_numpy()
        advice = "Take those rows out with adjust_nonresponse."
        columns.require(source.data, there | ~live, f"The source lacks {quote(name)}", advice)
        rows = np.flatnonzero(live)
        if draw_of(source.step) is not draw_of(design.step):
            return cls(source, rows, rows_of(source.step, rows))
        return cls._nested(design, name, known, source, rows)

    @classmethod
    def _nested(
        cls, design: DesignState, name: Hashable, known: Mask, source: DesignState, rows: Ints
    ) -> Pool:
        """A second phase, whose rows have the weights w₂ − w₁ in the model (book 13.6).

        With those, a model that has an intercept makes the imputed total the two-phase regression
        estimator, which is consistent whether the model is right or not.
        """
        ours, theirs = design.step.positions(), source.step.positions()[rows]
        if not np.isin(theirs, ours).all():
            raise InputError("The source has rows that the design lacks. Make it from this design.")
        problem = f"{quote(name)} must be known in just the rows of the source, which fails"
        advice = "Put every row that has a value in the source, or leave out `source`."
        agree = (known == np.isin(ours, theirs)) | (design.weights == 0)
        columns.require(design.data, agree, problem, advice)
        places = np.searchsorted(ours, theirs)
        excess = source.weights[rows] / design.weights[places].clip(min=1e-300) - 1
        problem = "The source has a smaller weight than the design"
        advice = (
            "Make the source from this design, with `second_phase` or `adjust_nonresponse` alone."
        )
        columns.require(source.data.iloc[rows], excess > -1e-9, problem, advice)
        rows, places = rows[excess > 1e-9], places[excess > 1e-9]
        if not len(rows):
            raise InputError(
                "The rows of the source stand for no others. Make it with `second_phase`."
            )
        return cls(source, rows, Excess(source.step, rows, design.step, places))


@dataclass(frozen=True, eq=False)
class Recipients:
    """The rows that lack a value.

    Attributes:
        step: That of the whole sample.
        rows: Their positions in it.
        errors: How many independent errors of the size of a residual each adds to an estimate: one
            for its unknown value, and one if its imputed value is drawn at random.
    """

    step: Step
    rows: Ints
    errors: int


class Support(Step):
    """The masses of the points. Its own variance is the recipients' part of V₂.

    Attributes:
        recipients: The rows that the points belong to.
        owners: For each point, its place among them.
        values: For each point.
    """

    writes_out = True

    def __init__(
        self,
        masses: Floats,
        inputs: Sequence[Step],
        recipients: Recipients,
        owners: Ints,
        values: pd.Series,
    ) -> None:
        super().__init__(masses, inputs)
        self.recipients, self.owners, self.values = recipients, owners, values
        unseen = for_rows(recipients.step.unseen(), recipients.rows)
        self._shares = each_row(unseen * recipients.errors, len(recipients.rows))
        self.selects, self.stands_for = bool(self._shares.any()), recipients.rows.tobytes()

    def own_covariance(self, gradient: Influence, replicated: bool) -> Floats:
        h = self._shares[self.owners] * self.weights
        return gradient.spread(
            self.owners, h, divide(1.0, sum_by(self.owners, h, len(self._shares)))
        )

    def escapes_replicates(self) -> bool:
        return self.selects


class TwoPoints(Support):
    """μ ± σ, which is all that a sum needs: its masses follow the fitted mean μ exactly."""

    def __init__(self, recipients: Recipients, model: Model, fit: Parameters, sd: Floats) -> None:
        self._model, self._mean = model, model.mean(fit.weights)
        self._sd = np.maximum(sd, 1e-6 * np.abs(self._mean).max() or 1.0)
        values = pd.Series((self._mean[:, None] + np.outer(self._sd, [-1, 1])).ravel())
        owners = np.arange(len(sd)).repeat(2)
        super().__init__(np.full(len(owners), 0.5), [fit], recipients, owners, values)

    def replay(self, inputs: Sequence[Floats]) -> Floats:
        moves = (self._model.mean(inputs[0]) - self._mean) / self._sd
        return 0.5 + np.outer(moves, [-0.5, 0.5]).ravel()

    def pull_back(self, gradient: Influence) -> list[Influence]:
        model, theta, pairs = self._model, self.inputs[0].weights, gradient.array()
        slopes = model.family.variance(model.predictor(theta)) / (2 * self._sd)
        out = np.zeros((len(theta), pairs.shape[1]))
        out[: model.matrix.shape[1]] = model.matrix.T * slopes @ (pairs[1::2] - pairs[::2])
        return [Influence(written=out)]


class Completed(Step):
    """The weights of the sample, followed by those of the points of each support."""

    writes_out = True

    def __init__(self, step: Step, supports: Sequence[Support], fractional: bool) -> None:
        self._supports, self._fractional = supports, fractional
        self._rows = [each.recipients.rows[each.owners] for each in supports]
        self._whole = np.ones(len(step.weights))
        if fractional:
            self._whole[supports[0].recipients.rows] = 0
        inputs = [step, *supports]
        super().__init__(self.replay([each.weights for each in inputs]), inputs)

    def positions(self) -> Ints:
        return self._repeated(self.inputs[0].positions())

    def unit_keys(self) -> Ints:
        return self._repeated(self.inputs[0].unit_keys())

    def unseen(self) -> PerRow:
        shares = self.inputs[0].unseen()
        return self._repeated(shares) if isinstance(shares, np.ndarray) else shares

    def _repeated(self, values: NDArray[S]) -> NDArray[S]:
        return np.concatenate([values, *(values[rows] for rows in self._rows)])

    def fractions(self, masses: Sequence[Floats]) -> list[Floats]:
        """The share of its unit's weight that each row has: those of the sample, then each support."""
        pairs = zip(masses, self._supports, strict=True)
        return [self._whole, *(p if self._fractional else p - s.weights for p, s in pairs)]

    def replay(self, inputs: Sequence[Floats]) -> Floats:
        return np.asarray(self._repeated(inputs[0]) * np.concatenate(self.fractions(inputs[1:])))

    def pull_back(self, gradient: Influence) -> list[Influence]:
        w = self.inputs[0].weights
        fractions = self.fractions([each.weights for each in self._supports])
        ends = np.cumsum([len(each) for each in fractions])[:-1]
        own, *points = (Influence(written=part) for part in np.split(gradient.array(), ends))
        own = own.scaled(self._whole)
        if self._fractional:
            own += points[0].scaled(fractions[1]).sum_by(self._rows[0], len(w))
        return [own, *(part.scaled(w[rows]) for part, rows in zip(points, self._rows, strict=True))]
