"""The records behind a `Design`, in memory and on Dask, and the one that follows from a step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, TypeGuard

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, Ints, Mask, PerRow, each_row, marked
from calopt.design.description import Description
from calopt.design.rescaling import Scaled
from calopt.errors import InputError
from calopt.estimation.descriptive.sums import Domains
from calopt.estimation.state import EstimateState
from calopt.estimation.statistic import Statistic
from calopt.tables import Names, columns
from calopt.variance import Draw, Replication, Step, draw_of
from calopt.variance.extents import ONE_UNIT
from calopt.variance.replication.replays import notes_behind
from calopt.variance.same_rows import samples_behind
from calopt.variance.sampling import Sampling
from calopt.variance.steps import Survey
from calopt.wording import check_choice

if TYPE_CHECKING:
    import dask.dataframe as dd


@dataclass(frozen=True, eq=False)
class DesignState:
    """Rows in memory, and the step that gives their weights.

    Attributes:
        description: How they were drawn, as the caller said it.
        live: The rows that take part, or None for all. A later step may give one a weight of zero.
        shares: How much of a sampled row each row is: less than all, for one of its imputed values.
        sampled: The number of rows that come before such imputed values.
        robust: Whether linearized variances are corrected for leverage.
    """

    data: pd.DataFrame
    description: Description
    step: Step
    live: Mask | None = None
    replication: Replication | None = None
    shares: PerRow = 1.0
    sampled: int | None = None
    robust: bool = False

    @classmethod
    def drawn(
        cls,
        data: pd.DataFrame,
        description: Description,
        weights: Floats,
        sampling: Sampling,
        survey: Survey | None = None,
    ) -> DesignState:
        """The sample before any step. It is of the `survey`, or of any that its description names."""
        named = (description.weights, description.probabilities)
        held = (columns.spelling(data, getattr(x, "name", x)) for x in named if x is not None)
        live = None if weights.all() else weights > 0
        return cls(
            data,
            description,
            Draw(weights, sampling, data, held, survey or description.read_survey(data)),
            live,
        )

    @property
    def weights(self) -> Floats:
        return self.step.weights

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(notes_behind([self.step], self.replication)))

    def live_rows(self) -> Ints:
        return np.arange(len(self.data)) if self.live is None else np.flatnonzero(self.live)

    def count(self, rows: Ints | None = None) -> float:
        """The number of sampled rows among these rows, or among the live ones."""
        shares = each_row(self.shares, len(self.data))
        return float(shares[self.live_rows() if rows is None else rows].sum())

    @cached_property
    def df(self) -> int:
        """The degrees of freedom of its variances."""
        sets = self.replication.sets if self.replication else {}
        leads = [each.lead for each in samples_behind(self.step) if not each.lead.published]
        df = min(sets.get(d, d).df for d in leads if d.varies or d is leads[0])
        # A later phase cannot have more freedom than those of its units give that chance chose.
        count = self.sampled or len(self.data)
        chosen = each_row(self.step.unseen(), len(self.data)) < 1
        rows = np.flatnonzero((chosen if self.live is None else chosen & self.live)[:count])
        units = len(rows)
        if count < len(draw_of(self.step).weights):
            units = int(np.count_nonzero(np.bincount(self.step.unit_keys()[rows])))
        return max(min(df, (units or count) - 1), 1)

    def df_among(self, rows: Ints) -> int:
        """Those of the first-stage units that have some of these rows."""
        draw = draw_of(self.step)
        held = marked(self.step.positions()[rows], len(draw.weights))
        return min(self.df, draw.sampling.degrees_of_freedom(held))

    def domains(self, by: Names | None = None, missing: str = "raise") -> Domains:
        """The domains of an estimate, which read its variables."""
        return Domains(self.data, self.step, by, self.live, missing, self.shares)

    def estimate(self, statistic: Statistic, confidence: float = 0.95) -> EstimateState:
        """A statistic of these weights, with its standard errors."""
        alone = statistic.within_one_unit()
        notes = [ONE_UNIT] * bool(alone.any())
        given = (statistic, self.replication, self.df, confidence, alone, notes)
        return EstimateState.of(*given, robust=self.robust)

    def unscaled(self) -> DesignState:
        """The same without what `sum_to` did, for a model that takes weights for counts."""
        step = self.step.unscaled
        return replace(
            self, step=step if step.scale == 1 else Scaled(step, step.weights.sum() / step.scale)
        )

    def linearized(self, how: str | None) -> DesignState:
        """The same under a value of the option `linearization`; None changes nothing."""
        check_choice("linearization", how, [None, "design", "robust"])
        return self if how is None else replace(self, robust=how == "robust")


def follow(
    parent: DesignState,
    step: Step,
    rows: Ints | None = None,
    others: Sequence[Replication | None] = (),
) -> DesignState:
    """The design that a step makes of `parent`, or of some of its live rows.

    Any replicates are replayed through it, with the `others` of the designs that it also reads.
    """
    data, live = (parent.data, parent.live) if rows is None else (parent.data.iloc[rows], None)
    replication = parent.replication and parent.replication.through(step, others=others)
    return DesignState(data, parent.description, step, live, replication, robust=parent.robust)


@dataclass(frozen=True, eq=False)
class Partitioned:
    """What stands in for that record when the rows are a Dask DataFrame, of which none is read yet."""

    data: dd.DataFrame
    description: Description
    calibrated: bool = False


def is_partitioned(data: object) -> TypeGuard[dd.DataFrame]:
    return type(data).__module__.startswith("dask") and hasattr(data, "map_partitions")


def unsupported(what: str) -> InputError:
    return InputError(
        f"{what} is not available on a Dask DataFrame. Leave it out, or call .compute() first."
    )
