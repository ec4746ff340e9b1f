"""The steps that lead from a sample to its weights."""

from __future__ import annotations

import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, Ints, PerRow, Table
from calopt.variance.influence import Influence
from calopt.variance.sampling import Sampling, Supplied
from calopt.variance.units import Units

# Gives the result of any step: in the sample, or in a replicate.
Weights: TypeAlias = Callable[["Step"], Floats]


class Step(ABC):
    """Weights, or the parameters of a model, computed from the results of other steps.

    Attributes:
        weights: The result.
        inputs: The steps that it was computed from; the first holds the rows being reweighted.
        companions: Steps that every estimate from this one must share, by their kind.
        writes_out: Whether its pull-back needs memory for rows × estimates.
        selects: Whether it keeps rows at random, and so has a variance of its own.
        title: Its heading in a report.
        notes: What the user should know of it.
        stands_for: The unknown values whose variance it adds, if another step could add it too.
    """

    writes_out = False
    selects = False
    title = "A step"
    notes: tuple[str, ...] = ()
    stands_for: Hashable = None

    def __init__(self, weights: Floats, inputs: Sequence[Step]) -> None:
        self.weights = weights
        self.inputs = tuple(inputs)
        self.companions: dict[type, Step] = {}

    @property
    def scale(self) -> float:
        """What `sum_to` has multiplied the weights by, since they last counted the population."""
        return self.inputs[0].scale if self.inputs else 1.0

    def gaps_in(self, column: Hashable) -> list[Hashable]:
        """The values of a column that the steps so far were told mean no answer."""
        return self.inputs[0].gaps_in(column) if self.inputs else []

    @property
    def unscaled(self) -> Step:
        """Itself; or, if it only scales the weights, the step before."""
        return self

    @property
    def rank(self) -> int:
        """For a calibration, the number of its independent targets."""
        return 0

    @property
    def on_bounds(self) -> float:
        """For a calibration, the share of its weights that sit on a bound."""
        return 0.0

    @property
    def slow_leverage(self) -> bool:
        """Whether `pull_back_robustly` takes too long to be run unasked."""
        return False

    @abstractmethod
    def replay(self, inputs: Sequence[Floats]) -> Floats:
        """The result for other input weights, in which a row may count several times or not at all."""

    def replay_together(self, inputs: Sequence[Sequence[Floats]]) -> list[Floats]:
        """The results for several replicates. If it raises, each is replayed on its own."""
        return [self.replay(own) for own in inputs]

    @abstractmethod
    def pull_back(self, gradient: Influence) -> list[Influence]:
        """From derivatives with respect to the result, those with respect to each input."""

    def pull_back_robustly(self, gradient: Influence) -> tuple[list[Influence], Influence | None]:
        """The exact derivatives; and what `leverage.py` adds to the influence of the drawn rows."""
        return self.pull_back(gradient), None

    def written_width(self, gradient: Influence) -> int | None:
        """If its pull-back writes only a few estimates in each row, whichever it is given: how many."""
        return None

    def falls_short(self, inputs: Sequence[Floats], result: Floats) -> bool:
        """Whether a replay misses something that the step itself meets."""
        return False

    def variances(self, columns: Table, start: int) -> Floats:
        """What the variance so far, from stage `start` on, gives for each sparse column of values."""
        return self.inputs[0].variances(columns, start)

    def within(self, values: Influence, rows: Ints, items: Ints) -> Floats:
        """What it gives after the first stage for values in these rows, without products across items."""
        return self.inputs[0].within(values, rows, items)

    def unit_keys(self) -> Ints:
        """For each row, a number that it shares only with those that chance took in one unit with it."""
        return self.inputs[0].unit_keys()

    def unseen(self) -> PerRow:
        """The share of a row's own randomness that the variance so far leaves out.

        A variance estimator with a finite population correction 1 − π takes in only that share of
        whatever happens to a row later, such as nonresponse (book 11.3 and 12.3).
        """
        return self.inputs[0].unseen()

    def units(self) -> Ints:
        """The first-stage unit of each row."""
        return draw_of(self).sampling.first.row_units[self.positions()]

    def positions(self) -> Ints:
        """The position of each row in the sample as it was drawn."""
        return self.inputs[0].positions()

    def own_covariance(self, gradient: Influence, replicated: bool) -> Floats:
        """What a step that `selects` adds to the covariance, or to that of the replicates."""
        raise NotImplementedError

    def escapes_replicates(self) -> bool:
        """Whether it has variance that replicates, which vary only the first stage, leave out."""
        return self.selects and bool(np.any(self.inputs[0].unseen()))


class Thinning(Step):
    """A step that keeps rows at random, each on its own or in clusters: its items.

    Attributes:
        data: All rows, kept or not.
        rows: The positions of the kept ones.
        probabilities: For all rows.
    """

    selects = True
    data: pd.DataFrame
    rows: Ints
    probabilities: Floats

    @abstractmethod
    def errors(self, gradient: Influence, replicated: bool) -> list[Influence]:
        """Values for its rows, linear in the gradient, that give its own covariance if it has any."""

    @abstractmethod
    def covariance(self, errors: Sequence[Influence]) -> Floats:
        """That covariance, also for the sum of several steps' errors."""


class Survey(NamedTuple):
    """What ties a sample to others.

    Attributes:
        units: For each first-stage unit, the labels of its stratum and its own.
        unnamed: Whether those are of an index without a name, which may only count the rows.
    """

    name: Hashable
    units: Sequence[tuple[tuple[Hashable, ...], tuple[Hashable, ...]]]
    unnamed: bool


class Draw(Step):
    """The sample as it was drawn, where every chain of steps begins.

    Attributes:
        data: Its rows.
        weight_columns: Those that hold its weights.
        published: Whether it only stands for the covariance of published figures.
        token: Is the same in a copy.
    """

    selects = True
    published = False
    title = "The sample"

    def __init__(
        self,
        weights: Floats,
        sampling: Sampling,
        data: pd.DataFrame,
        weight_columns: Iterable[Hashable] = (),
        survey: Survey | None = None,
    ) -> None:
        super().__init__(weights, ())
        self.sampling, self.notes, self.survey = sampling, sampling.notes, survey
        self.data, self.weight_columns, self.token = data, set(weight_columns), uuid.uuid4()

    def replay(self, inputs: Sequence[Floats]) -> Floats:
        return self.weights

    def pull_back(self, gradient: Influence) -> list[Influence]:
        return []

    def unseen(self) -> PerRow:
        stage = self.sampling.stages[-1]
        return stage.by_row(stage.reach * stage.probabilities)

    def positions(self) -> Ints:
        return np.arange(len(self.weights))

    def variances(self, columns: Table, start: int) -> Floats:
        return self.sampling.variances(columns, start)

    def within(self, values: Influence, rows: Ints, items: Ints) -> Floats:
        parts = (stage.within_items(values, rows, items) for stage in self.sampling.stages[1:])
        return sum(parts, np.zeros((values.shape[1],) * 2))

    def unit_keys(self) -> Ints:
        return self.sampling.unit_keys

    @cached_property
    def chance(self) -> Units:
        """The units at which chance first comes in."""
        return Units.of(self.sampling)

    @property
    def varies(self) -> bool:
        """Whether it is less than a census."""
        return isinstance(self.sampling, Supplied) or any(
            stage.factors.any() for stage in self.sampling.stages
        )

    def escapes_replicates(self) -> bool:
        return any(stage.factors.any() for stage in self.sampling.stages[1:])

    @cached_property
    def df(self) -> int:
        """The degrees of freedom of its variance."""
        return self.sampling.degrees_of_freedom(None if self.weights.all() else self.weights > 0)


def ancestry(*steps: Step) -> list[Step]:
    """The steps and all that they depend on, each after its own inputs."""
    ordered: dict[Step, None] = {}

    def visit(node: Step) -> None:
        if node not in ordered:
            for parent in node.inputs:
                visit(parent)
            ordered[node] = None

    for step in steps:
        visit(step)
    return list(ordered)


def lineage(step: Step) -> list[Step]:
    """The steps whose rows lead to this one's, from the draw to itself."""
    return [*lineage(step.inputs[0]), step] if step.inputs else [step]


def draws_behind(*steps: Step) -> list[Draw]:
    """The draws that the steps depend on; first, that of the first step's rows."""
    return [step for step in ancestry(*steps) if isinstance(step, Draw)]


def draw_of(step: Step) -> Draw:
    """The sample whose rows the step reweights."""
    return draws_behind(step)[0]


def own_weights(step: Step) -> Floats:
    """The `Weights` of the sample itself."""
    return step.weights
