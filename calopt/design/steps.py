"""The steps that lead from a sample to its weights, and variance by going back through them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, PerRow
from calopt.design.influence import Influence
from calopt.design.sampling import Sampling


class Step(ABC):
    """Weights computed from the weights of other steps.

    Attributes:
        weights: The result.
        inputs: The steps that it was computed from; the first holds the rows being reweighted.
        replays: Its result on each replicate, by the scheme that made the replicates.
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

    @abstractmethod
    def replay(self, inputs: Sequence[Floats]) -> Floats:
        """The result for other input weights, in which a row may count several times or not at all."""

    @abstractmethod
    def pull_back(self, gradient: Influence) -> list[Influence]:
        """From derivatives with respect to the result, those with respect to each input."""

    def unseen(self, replicated: bool) -> PerRow:
        """The share of a row's own randomness that the variance so far leaves out.

        A variance estimator with a finite population correction 1 − π takes in only that share of
        whatever happens to a row later, such as nonresponse (book 11.3 and 12.3).
        """
        return self.inputs[0].unseen(replicated)

    def own_covariance(self, gradient: Influence, replicated: bool) -> Floats:
        """What a step that `selects` adds to the covariance."""
        return np.zeros((gradient.shape[1],) * 2)


class Draw(Step):
    """The sample as it was drawn, where every chain of steps begins."""

    def __init__(self, weights: Floats, sampling: Sampling, index: pd.Index) -> None:
        super().__init__(weights, ())
        self.sampling, self.notes = sampling, sampling.notes
        self.index = index

    def replay(self, inputs: Sequence[Floats]) -> Floats:
        return self.weights

    def pull_back(self, gradient: Influence) -> list[Influence]:
        return []

    def unseen(self, replicated: bool) -> PerRow:
        stage = self.sampling.stages[
            0 if replicated else -1
        ]  # replicates vary the first stage only
        return stage.by_row(stage.reach * stage.probabilities)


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
    return [step for step in ancestry(*steps) if isinstance(step, Draw)]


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
            if step.selects or isinstance(step, Draw):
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
        if not replicated:
            draws = [step for step in self.gradients if isinstance(step, Draw)]
            parts += [draw.sampling.covariance(self.influence(draw)) for draw in draws]
        return np.asarray(sum(parts))
