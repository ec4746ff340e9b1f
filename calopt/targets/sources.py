"""Where an estimated target comes from, so that its error reaches the estimates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats
from calopt.convex.matrix import ConstraintMatrix, Stored
from calopt.errors import InputError
from calopt.variance import Draw, Replication, Step, Term, Weights
from calopt.variance.sampling import independent
from calopt.variance.steps import own_weights


@dataclass(frozen=True, eq=False)
class Source:
    """Weighted totals X′w of one or more designs, one after another.

    Attributes:
        steps: The step that gives each design's weights.
        matrices: The X of each.
        replications: The replicates that those designs have.
        consistent: Whether its margins agree with one another at any weights, as one design's do.
    """

    steps: Sequence[Step]
    matrices: Sequence[ConstraintMatrix]
    replications: Sequence[Replication | None] = ()
    consistent: bool = False

    @classmethod
    def published(cls, matrix: Floats, figures: Floats, names: Sequence[str]) -> Source:
        """Figures known only by their covariance: a made-up sample with a row for each of its axes."""
        count = len(matrix)
        units = np.sqrt(np.abs(np.nan_to_num(matrix.diagonal())))
        units = np.where(units > 0, units, 1)
        scaled = matrix / units / units[:, None]
        sound = np.isfinite(scaled).all() and np.allclose(scaled, scaled.T, atol=1e-6)
        variances, axes = np.linalg.eigh(scaled if sound else -np.eye(count))
        if variances[0] < -1e-6:
            raise InputError("`covariance` must be finite, symmetric and positive semi-definite.")
        kept = variances >= min(1e-12, variances[-1])
        rows = (axes[:, kept] * np.sqrt(variances[kept].clip(min=0))).T * units
        return cls.of_errors(rows, figures, names)

    @classmethod
    def of_errors(cls, rows: Floats, figures: Floats, names: Sequence[str]) -> Source:
        """The same for the covariance R′R of these rows."""
        # With the figures in its columns' names, targets that are given twice are one sample.
        data = pd.DataFrame(
            rows, columns=[f"{x} = {y}" for x, y in zip(names, figures, strict=True)]
        )
        draw = Draw(np.ones(len(rows)), independent(0.0, len(rows)), data)
        draw.published = True
        return cls([draw], [ConstraintMatrix.of([Stored(rows)])])

    @classmethod
    def joined(cls, sources: Sequence[Source]) -> Source:
        """The totals of all, one after another."""
        steps, matrices = (
            [x for own in sources for x in own.steps],
            [x for own in sources for x in own.matrices],
        )
        return cls(steps, matrices, [x for own in sources for x in own.replications])

    @cached_property
    def totals(self) -> Floats:
        return self.totals_at(own_weights)

    def totals_at(self, weights: Weights) -> Floats:
        parts = zip(self.steps, self.matrices, strict=True)
        return np.concatenate([matrix.totals(weights(step)) for step, matrix in parts])

    def terms(self, slopes: Floats) -> list[tuple[Step, Term]]:
        """From derivatives with respect to the totals, those with respect to each step's weights."""
        ends = np.cumsum([matrix.shape[1] for matrix in self.matrices])[:-1]
        parts = zip(self.steps, self.matrices, np.split(slopes, ends), strict=True)
        return [(step, Term(matrix, own)) for step, matrix, own in parts]
