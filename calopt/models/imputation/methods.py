"""Each method of imputation: the values that it gives, and their support."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, Ints, PerRow
from calopt.errors import InputError
from calopt.estimation.posterior import normal_root
from calopt.models import formulas
from calopt.models.equations import Parameters
from calopt.models.families import BINOMIAL, Family
from calopt.models.imputation.donors import Deck, DonorPoints, Line
from calopt.models.imputation.fractions import Fractions, Points, Rarity
from calopt.models.imputation.support import Pool, Recipients, Support, TwoPoints
from calopt.models.likelihood import Likelihood, Model, Observations
from calopt.models.regression import covariance_of
from calopt.tables import Groups, Names, columns
from calopt.variance import Step
from calopt.variance.sampling import StratumName
from calopt.wording import quote, some_of

_ROLES = ["the rows that have a value", "the rows to impute"]


@dataclass(frozen=True, eq=False)
class Imputed:
    """Sets of values, what makes their support, and the step to redo at once on any replicates."""

    values: list[pd.Series]
    make: Callable[[str], Support] | None
    step: Step


@dataclass(frozen=True, eq=False)
class Task:
    """What to impute, and from what.

    Attributes:
        name: The variable.
        right: The terms of the formula.
        data: The rows of the recipients.
        scale: The column of model variances, if any.
        count: The number of imputations, or of values for each recipient.
    """

    name: Hashable
    right: str
    family: Family
    pool: Pool
    recipients: Recipients
    data: pd.DataFrame
    scale: Hashable | None
    classes: Names | None
    count: int
    rng: np.random.Generator

    @cached_property
    def _column(self) -> pd.Series:
        return columns.find(self.pool.data, self.name, "the source")

    @cached_property
    def labels(self) -> pd.Index | None:
        """What 0 and 1 stand for, if a binary outcome has labels."""
        column = self._column
        plain = columns.is_numeric(column) or pd.api.types.infer_dtype(column) == "boolean"
        if self.family is not BINOMIAL or plain:
            return None
        found = columns.Categories.of(column, sort=True)
        labels = found.labels[np.unique(found.codes)]
        if len(labels) != 2:
            raise InputError(f'{quote(self.name)} has {len(labels)} levels, not 2. Use "hot_deck".')
        return labels

    def _outcome(self, drawn: bool) -> Floats:
        if self.labels is not None:
            if not drawn:
                raise InputError(
                    f'The mean of {quote(self.name)} is none of its labels. Use method="model".'
                )
            return np.asarray(self._column == self.labels[1], dtype=float)
        advice = 'Use method="hot_deck", or for two levels family="binomial".'
        y = columns.to_floats(self._column, f"Column {quote(self.name)}", advice)
        if drawn and self.family.dispersed and set(y) == {0, 1}:
            raise InputError(
                f"{quote(self.name)} is 0 or 1, and its imputed values would not be. Use "
                'family="binomial" with a method that takes it, or method="hot_deck".'
            )
        return y

    def _scales(self) -> list[PerRow]:
        if self.scale is None:
            return [1.0, 1.0]
        frames = [self.pool.data, self.data]
        found = [columns.numbers(frame, self.scale, "scale") for frame in frames]
        for frame, values in zip(frames, found, strict=True):
            problem = f"{columns.name_of(self.scale, 'scale')} is not above zero"
            columns.require(frame, values > 0, problem, "A variance must be positive.")
        return [values / found[0].mean() for values in found]

    def _model(self, whole: bool, drawn: bool = True) -> tuple[Observations, Parameters, Model]:
        """The respondents, the fit to them, and the model of the recipients."""
        frames = [self.pool.data, self.data]
        terms, scales = formulas.predictors(self.right, frames, _ROLES), self._scales()
        ours, theirs = formulas.by_frame(terms.x, frames)
        y = self._outcome(drawn)
        index, where = frames[0].index, f" in {_ROLES[0]}"
        observed = Observations.of(self.family, ours, y, terms.names, index, scales[0], where)
        if len(y) <= len(terms.names):
            raise InputError(
                f"The model has as many terms as {quote(self.name)} has values, which leaves none to "
                "show its error. Drop a term or merge levels."
            )
        fit = Parameters(Likelihood(self.pool.step, observed, whole))
        return observed, fit, observed.elsewhere(theirs, scales[1])

    def _two_points(self, observed: Observations, fit: Parameters, model: Model) -> Support:
        def variances(of: Model) -> Floats:
            return of.family.variance(of.predictor(fit.weights)) * of.scale

        squares = (observed.y - observed.model.mean(fit.weights)) ** 2
        w = self.pool.step.weights / observed.model.scale
        dispersion = w @ squares / (w @ variances(observed.model))
        return TwoPoints(self.recipients, model, fit, np.sqrt(dispersion * variances(model)))

    def _parametric(
        self, observed: Observations, fit: Parameters, model: Model, use: str
    ) -> Support:
        if use == "sums":
            return self._two_points(observed, fit, model)
        return Fractions(self.recipients, model, fit, Points.grid(model, fit.weights), False)

    def _draw(self, model: Model, theta: Floats) -> pd.Series[float]:
        u = self.rng.uniform(1e-300, 1, (len(model.matrix), 1))
        return pd.Series(self.family.quantile(u, *model.moments(theta))[:, 0])

    def _classes(self, names: Names | None) -> tuple[Ints, Ints]:
        """The class of each donor, and of each recipient."""
        frames, names = [self.pool.data, self.data], columns.as_list(names)
        for frame in frames:
            Groups.of(frame, names, "the classes")
        both = {
            name: formulas.stack([columns.find(f, name, "the classes") for f in frames])
            for name in names
        }
        groups = Groups.of(
            pd.DataFrame(both, index=range(sum(map(len, frames)))), names, "the classes"
        )
        ours, theirs = formulas.by_frame(groups.codes, frames)
        thin = np.unique(theirs[np.bincount(ours, minlength=len(groups))[theirs] < 2])
        if len(thin):
            shown = some_of(thin.tolist(), StratumName(groups.labels if names else None))
            raise InputError(
                f"There are fewer than two donors of {quote(self.name)} in {shown}. Merge each such "
                "class with another, or cut a numeric variable into classes."
            )
        return ours, theirs

    def _dealt(self, deck: Deck, step: Step) -> Imputed:
        return Imputed([deck.draw(self.rng)], partial(DonorPoints, self.recipients, deck), step)

    def regression(self) -> Imputed:
        observed, fit, model = self._model(whole=False, drawn=False)
        values = pd.Series(model.mean(fit.weights))
        return Imputed([values], partial(self._parametric, observed, fit, model), fit)

    def stochastic(self) -> Imputed:
        observed, fit, model = self._model(whole=False)
        line = Line(fit, observed.model, model)
        return self._dealt(
            Deck(self.pool.step, self._column, *self._classes(self.classes), line), fit
        )

    def hot_deck(self) -> Imputed:
        parts = [part.strip() for part in re.findall(r"(?:`[^`]*`|[^+:*])+", self.right)]
        names = [re.sub(r"^C\((.*)\)$", r"\1", part).strip("`") for part in parts if part != "1"]
        if columns.is_numeric(self._column):
            columns.numbers(self.pool.data, self.name, "the donors")
        return self._dealt(
            Deck(self.pool.step, self._column, *self._classes(names)), self.pool.step
        )

    def model(self) -> Imputed:
        observed, fit, model = self._model(whole=True)
        values = self._draw(model, fit.weights)
        return Imputed([values], partial(self._parametric, observed, fit, model), fit)

    def multiple(self) -> Imputed:
        """θ is drawn from the approximate posterior of book 14.6, which respects the design."""
        _, fit, model = self._model(whole=True)
        root = normal_root(covariance_of(fit))
        draws = fit.weights + self.rng.normal(size=(self.count, root.shape[1])) @ root.T
        return Imputed([self._draw(model, theta) for theta in draws], None, self.recipients.step)

    def fractional(self, donors: bool = False) -> Imputed:
        observed, fit, model = self._model(whole=True)
        if self.family is BINOMIAL:  # both values with their probabilities need no calibration
            points = Points.grid(model, fit.weights)
        elif donors:
            rarity = Rarity(self.pool.step, observed, fit)
            points = Points.donated(model, rarity, observed.y, self.count, self.rng)
        else:
            points = Points.drawn(model, fit.weights, self.count, self.rng)
        support = Fractions(self.recipients, model, fit, points, self.family is not BINOMIAL)
        middle = pd.Series(points.values[:, points.values.shape[1] // 2])
        return Imputed([middle], partial(_same, support), support)

    def fractional_hot_deck(self) -> Imputed:
        return self.fractional(donors=True)


def _same(support: Support, use: str) -> Support:
    return support
