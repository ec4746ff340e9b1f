"""The steps that lead from a sample to its weights, and variance by going back through them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats
from calopt.design.influence import Influence
from calopt.design.sampling import Sampling


class Step(ABC):
    """Weights computed from the weights of other steps.

    Attributes:
        weights: The result.
        inputs: The steps that it was computed from; the first holds the rows being reweighted.
        writes_out: Whether its pull-back needs memory for rows × estimates.
        notes: What the user should know of it.
    """

    writes_out = False
    notes: tuple[str, ...] = ()

    def __init__(self, weights: Floats, inputs: Sequence[Step]) -> None:
        self.weights = weights
        self.inputs = tuple(inputs)

    @abstractmethod
    def replay(self, inputs: Sequence[Floats]) -> Floats:
        """The result for other input weights, in which a row may count several times or not at all."""

    @abstractmethod
    def pull_back(self, gradient: Influence) -> list[Influence]:
        """From derivatives with respect to the result, those with respect to each input."""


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


def ancestry(step: Step) -> list[Step]:
    """The step and all that it depends on, each after its own inputs."""
    ordered: dict[Step, None] = {}

    def visit(node: Step) -> None:
        if node not in ordered:
            for parent in node.inputs:
                visit(parent)
            ordered[node] = None

    visit(step)
    return list(ordered)


def draw_of(step: Step) -> Draw:
    """The sample whose rows the step reweights."""
    while not isinstance(step, Draw):
        step = step.inputs[0]
    return step


@dataclass(frozen=True, eq=False)
class Linearization:
    """Influence values on each independent sample behind some estimates."""

    influence: dict[Draw, Influence]

    @classmethod
    def of(cls, last: Step, gradient: Influence) -> Linearization:
        """Pull the derivatives back through every step; those that meet at a step add up."""
        pending = {last: gradient}
        influence = {}
        for step in reversed(ancestry(last)):
            gradient = pending.pop(step)
            if isinstance(step, Draw):
                influence[step] = gradient.scaled(step.weights)
            for parent, part in zip(step.inputs, step.pull_back(gradient), strict=True):
                pending[parent] = pending[parent] + part if parent in pending else part
        return cls(influence)

    def covariance(self) -> Floats:
        """The sum of the sampling covariances."""
        parts = [draw.sampling.covariance(values) for draw, values in self.influence.items()]
        return np.asarray(sum(parts))
