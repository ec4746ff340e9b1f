"""The chance of being in the sample, as a logistic function of the variables and the outcome."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, dense
from calopt.convex.matrix import ConstraintMatrix
from calopt.errors import InputError
from calopt.models.formulas import whitening
from calopt.tables import Names, columns
from calopt.targets.encoding.coding import Coder
from calopt.targets.tabulation import names_in, tabulate


@dataclass(frozen=True, eq=False)
class Inclusion:
    """logit π = (base + slope·y)′φ, in which each row has its own base and slope."""

    base: Floats
    slope: Floats

    def take(self, rows: slice) -> Inclusion:
        """The model of some of the rows."""
        return Inclusion(self.base[rows], self.slope[rows])

    def terms(self, y: Floats) -> Floats:
        """The columns at one outcome for each row."""
        return self.base + self.slope * y[:, None]

    def at(self, phi: Floats, y: Floats) -> Floats:
        """The logits at a row of outcomes for each row."""
        return (self.base @ phi)[:, None] + (self.slope @ phi)[:, None] * y

    def constant(self, y: Floats, logit: float) -> Floats:
        """The φ that gives every row this logit, for columns that `standardized` made at y."""
        return np.asarray(self.terms(y).mean(axis=0) * logit)


def standardized(logits: Sequence[Inclusion], y: Floats) -> list[Inclusion]:
    """The same models, with independent columns of unit scale in the first one's rows."""
    back = whitening(logits[0].terms(y))
    return [Inclusion(each.base @ back, each.slope @ back) for each in logits]


def variables(data: pd.DataFrame, keys: Sequence[Hashable]) -> set[Hashable]:
    """The columns that the keys name."""
    return {columns.find(data, name, "the propensity").name for name in names_in(keys)}


def of_variables(
    frames: Sequence[pd.DataFrame],
    keys: Sequence[Hashable],
    outcome: Hashable,
    y: Floats,
    categorical: Names | None = None,
) -> list[Inclusion]:
    """The model in each frame for variables written as for `Targets.of`. Only the first has y."""
    if outcome in columns.as_list(categorical):
        raise InputError(
            "The outcome enters the propensity as a number. Take it out of `categorical`."
        )

    def holding(frame: pd.DataFrame, values: Floats | float) -> pd.DataFrame:
        frame = frame.copy(deep=False)
        frame[outcome] = values
        return frame

    sample = holding(frames[0], y)
    margins, _ = tabulate(sample, np.ones(len(y)), [(), *keys], categorical, "the propensity")

    def matrix(frame: pd.DataFrame, value: float) -> Floats:
        coder = Coder(holding(frame, value))
        return dense(ConstraintMatrix.of([coder.code(m)[1] for m in margins]).to_sparse())

    bases = [matrix(frame, 0.0) for frame in frames]
    logits = [Inclusion(b, matrix(frame, 1.0) - b) for frame, b in zip(frames, bases, strict=True)]
    return standardized(logits, y)
