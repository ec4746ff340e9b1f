"""The steps that lead from a sample to its weights, and variance by going back through them."""

from __future__ import annotations

import uuid
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, Ints, PerRow
from calopt.design.influence import Influence
from calopt.design.sampling import Sampling
from calopt.errors import InputError


class Step(ABC):
    """Weights, or the parameters of a model, computed from the results of other steps.

    Attributes:
        weights: The result.
        inputs: The steps that it was computed from; the first holds the rows being reweighted.
        replays: Its result on each replicate, by the scheme that made the replicates.
        companions: Steps that every estimate from this one must share, by their kind.
        writes_out: Whether its pull-back needs memory for rows × estimates.
        selects: Whether it keeps rows at random, and so has a variance of its own.
        notes: What the user should know of it.
    """

    writes_out = False
    selects = False
    notes: tuple[str, ...] = ()

    def __init__(self, weights: Floats, inputs: Sequence[Step]) -> None:
        self.weights = weights
        self.inputs = tuple(inputs)
        self.replays: dict[object, Floats] = {}
        self.companions: dict[type, Step] = {}

    @abstractmethod
    def replay(self, inputs: Sequence[Floats]) -> Floats:
        """The result for other input weights, in which a row may count several times or not at all."""

    @abstractmethod
    def pull_back(self, gradient: Influence) -> list[Influence]:
        """From derivatives with respect to the result, those with respect to each input."""

    def unseen(self) -> PerRow:
        """The share of a row's own randomness that the variance so far leaves out.

        A variance estimator with a finite population correction 1 − π takes in only that share of
        whatever happens to a row later, such as nonresponse (book 11.3 and 12.3).
        """
        return self.inputs[0].unseen()

    def units(self) -> Ints:
        """The first-stage unit of each row."""
        return self.inputs[0].units()

    def positions(self) -> Ints:
        """The position of each row in the sample as it was drawn."""
        return self.inputs[0].positions()

    def own_covariance(self, gradient: Influence, replicated: bool) -> Floats:
        """What a step that `selects` adds to the covariance, or to that of the replicates."""
        return np.zeros((gradient.shape[1],) * 2)

    def escapes_replicates(self) -> bool:
        """Whether it has variance that replicates, which vary only the first stage, leave out."""
        return self.selects and bool(np.any(self.inputs[0].unseen()))


class Draw(Step):
    """The sample as it was drawn, where every chain of steps begins.

    Attributes:
        published: Whether it only stands for the covariance of published figures.
        token: Is the same in a copy.
    """

    selects = True
    published = False

    def __init__(self, weights: Floats, sampling: Sampling, index: pd.Index) -> None:
        super().__init__(weights, ())
        self.sampling, self.notes = sampling, sampling.notes
        self.index, self.token = index, uuid.uuid4()

    def replay(self, inputs: Sequence[Floats]) -> Floats:
        return self.weights

    def pull_back(self, gradient: Influence) -> list[Influence]:
        return []

    def unseen(self) -> PerRow:
        stage = self.sampling.stages[-1]
        return stage.by_row(stage.reach * stage.probabilities)

    def units(self) -> Ints:
        units = self.sampling.first.units
        return np.arange(len(self.weights)) if units is None else units

    def positions(self) -> Ints:
        return np.arange(len(self.weights))

    def own_covariance(self, gradient: Influence, replicated: bool) -> Floats:
        return self.sampling.covariance(gradient.scaled(self.weights), start=int(replicated))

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


def draws_behind(*steps: Step) -> list[Draw]:
    """The independent samples that the steps depend on; first, that of the first step's rows."""
    draws = [step for step in ancestry(*steps) if isinstance(step, Draw)]
    if len({draw.token for draw in draws}) < len(draws):
        raise InputError(
            "Two copies of one sample would count as independent here. Pickle or copy designs that "
            "rest on the same sample together, such as in one tuple."
        )
    return draws


def draw_of(step: Step) -> Draw:
    """The sample whose rows the step reweights."""
    return draws_behind(step)[0]


@dataclass(frozen=True, eq=False)
class Linearization:
    """Derivatives of some estimates with respect to the result of every step that has a variance."""

    gradients: dict[Step, Influence]

    @classmethod
    def of(cls, start: Mapping[Step, Influence]) -> Linearization:
        """Pull the derivatives back through every step; those that meet at a step add up."""
        pending, kept = dict(start), {}
        for step in reversed(ancestry(*start)):
            gradient = pending.pop(step)
            if step.selects:
                kept[step] = gradient
            for parent, part in zip(step.inputs, step.pull_back(gradient), strict=True):
                pending[parent] = pending[parent] + part if parent in pending else part
        return cls(kept)

    def influence(self, draw: Draw) -> Influence:
        """The influence values on one sample."""
        return self.gradients[draw].scaled(draw.weights)

    def covariance(self, replicated: bool = False) -> Floats:
        """The whole covariance or, if the draws are `replicated`, the part that replicates miss."""
        parts = [step.own_covariance(each, replicated) for step, each in self.gradients.items()]
        return np.asarray(sum(parts))
