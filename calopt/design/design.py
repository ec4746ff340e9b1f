"""A sample with its weights and the way it was drawn."""

from __future__ import annotations

import copy
import logging
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, Ints, PerRow, each_row, marked
from calopt.design.description import Description
from calopt.design.estimators import Estimators, Uses
from calopt.design.supplied_replicates import supplied
from calopt.distributed.variance import PartitionedDesign, is_partitioned
from calopt.errors import InputError
from calopt.estimation.estimate import Estimate
from calopt.estimation.statistic import Weighted
from calopt.estimation.sums import Domains, Statistic
from calopt.tables import columns
from calopt.tables.columns import Column, Names
from calopt.tables.copies import frozen, own
from calopt.variance.extents import ONE_UNIT
from calopt.variance.replicates import INCOMPLETE, Replication, Request
from calopt.variance.same_rows import notes_on, samples_behind
from calopt.variance.sampling import Sampling, Supplied
from calopt.variance.steps import Draw, Step, ancestry, draw_of
from calopt.wording import check_choice, check_flag, number, plural

_log = logging.getLogger(__name__)


class Design(Estimators):
    """A sample, its weights, and how it was drawn. It never changes; weighting gives a new one.

    Args:
        data: A row for each sampled unit. For a Dask DataFrame, the design serves only `calibrate`.
        weights: The design weights. Without them or `probabilities`, they follow from `fpc` or
            `joint`, or else are 1. A row of weight zero stays out of every estimate.
        probabilities: The inclusion probabilities, in place of `weights`.
        strata: A column, a tuple of columns to cross, or a list of these by stage.
        clusters: The same for the sampling units. Their labels are nested in the strata.
        fpc: The number of units in the population of each stratum, or a list of these by stage.
            Without it, first-stage units count as drawn with replacement.
        sampling: For the first stage: `"poisson"` if each unit was drawn independently, `"hajek"`
            for unequal probabilities and a fixed size, and `"ht"` or `"syg"` with `joint`.
        joint: The joint inclusion probabilities of the sampled rows or clusters: a frame with their
            labels, or an array in the order of the rows or of the sorted clusters.
        lonely: For a stratum with one unit: `"raise"`, `"certainty"`, `"centre"`, `"average"` or
            `"collapse"`.
    """

    # How much of a sampled row each row of the data is: less than all, for one of its imputed values.
    _shares: PerRow = 1.0
    # The number of rows that come before such imputed values.
    _sampled: int | None = None

    def __init__(
        self,
        data: pd.DataFrame,
        weights: Column | None = None,
        *,
        probabilities: Column | None = None,
        strata: Names | None = None,
        clusters: Names | None = None,
        fpc: Column | list[Column] | None = None,
        sampling: str | None = None,
        joint: Any = None,
        lonely: str = "raise",
    ) -> None:
        self._data = columns.as_frame(data)
        given = (weights, probabilities, strata, clusters, fpc, sampling, joint, lonely)
        self._description = Description(*frozen(given))
        self._begin(*self._description.read(self._data))

    def __new__(cls, data: Any = None, *given: Any, **described: Any) -> Self:
        if is_partitioned(data):
            return cast(
                "Self", PartitionedDesign(data, Description(*frozen(given), **frozen(described)))
            )
        return super().__new__(cls)

    vars(__new__)["__wrapped__"] = __init__  # so that `help` shows those arguments

    def _begin(self, design_weights: Floats, sampling: Sampling) -> None:
        self._replication: Replication | None = None
        named = (self._description.weights, self._description.probabilities)
        held = (columns.spelling(self._data, getattr(x, "name", x)) for x in named if x is not None)
        self._step: Step = Draw(design_weights, sampling, self._data, held)
        # The rows that take part, or None for all. A later step may set a live row's weight to zero.
        self._live = None if design_weights.all() else design_weights > 0

    def _follow(
        self,
        parent: Design,
        step: Step,
        rows: Ints | None = None,
        others: Sequence[Replication | None] = (),
    ) -> None:
        """Become the design that `step` makes of `parent`, or of some of its live rows."""
        self._data = parent._data if rows is None else parent._data.iloc[rows]
        self._live = parent._live if rows is None else None
        self._description, self._step = parent._description, step
        self._replication = parent._replication and parent._replication.through(step, others=others)

    @property
    def data(self) -> pd.DataFrame:
        """The rows."""
        return own(self._data)

    @property
    def weights(self) -> pd.Series[float]:
        """The weights, on the index of the data."""
        return pd.Series(self._step.weights, index=self._data.index, name="weight", copy=True)

    @property
    def notes(self) -> tuple[str, ...]:
        """The approximations in the variance, and what was changed at the caller's request."""
        replicates = self._replication.notes(self._step) if self._replication else []
        steps = (note for step in ancestry(self._step) for note in step.notes)
        return tuple(dict.fromkeys([*steps, *notes_on(self._step), *replicates]))

    def replicate(
        self,
        method: str | None = None,
        count: int | None = None,
        *,
        seed: int = 0,
        fay: float = 0,
        weights: Sequence[Hashable] | pd.DataFrame | None = None,
        multipliers: float | Sequence[float] | Mapping[Any, float] | None = None,
        df: int | None = None,
        on_failure: str = "raise",
        factors: bool = False,
    ) -> Self:
        """This design with variances from replicates, on which every step before or after is redone.

        Args:
            method: `"jackknife"`, `"bootstrap"` (Rao-Wu), `"brr"` or `"random_groups"`.
            count: The number of replicates: by default one for each unit, 500, the least power of 2,
                and 20. With it, the jackknife deletes groups of units.
            seed: Of the random choices.
            fay: For `"brr"`, the factor on the half that is left out.
            weights: In place of `method`, replicates of the design weights: columns, or a frame.
            multipliers: With `weights`, the c of the variance Σ c (θ_r − θ)²: one, or one for each
                column, by its name or in their order.
            df: With `weights`, the degrees of freedom; their number less one by default.
            on_failure: If a step fails on a replicate: `"raise"`, or `"drop"` that replicate.
            factors: Whether `weights` holds factors, which are still to be multiplied by the weights.
        """
        check_choice("on_failure", on_failure, ["raise", "drop"])
        draw, result = draw_of(self._step), copy.copy(self)
        if isinstance(draw.sampling, Supplied):
            raise InputError("This design has the replicate weights that you gave it already.")
        factors, fay = check_flag("factors", factors), 0 if fay is None else fay
        if weights is None and method is not None and multipliers is None is df and not factors:
            request = Request(method, count, seed, fay)
        elif weights is not None and multipliers is not None and method is None is count:
            request = Request("bootstrap", None, seed, fay)
            if self._step is not draw:
                raise InputError(
                    "Give replicate `weights` to the design as drawn, before any step."
                )
            result._step = draw = supplied(draw, self._data, weights, multipliers, df, factors)
        else:
            raise InputError("Give a `method`, or your own `weights` with their `multipliers`.")
        replication = Replication({}, request, on_failure == "drop")
        result._replication = replication.through(result._step)
        return result

    def _replicated(self) -> Replication:
        if self._replication is None:
            raise InputError('This design has no replicates. Call `replicate("bootstrap")` first.')
        return self._replication

    @property
    def replicate_multipliers(self) -> pd.Series[float]:
        """The c of each replicate in the variance Σ c (θ_r − θ)², where θ is the full sample's."""
        usable = ~self._replicated().failed(self._step)
        names = [f"rep_{r + 1}" for r in range(len(usable))]
        values = self._replicated().multipliers(usable[:, None])[:, 0]
        return pd.Series(values, index=names, name="multiplier")[usable]

    @property
    def replicate_weights(self) -> pd.DataFrame:
        """The final weights of each replicate. `attrs` holds the `method`, `multipliers` and `df`."""
        rows = [weights(self._step) for weights in self._replicated().each()]
        kept, multipliers = [w for w in rows if not np.isnan(w[0])], self.replicate_multipliers
        values = np.reshape(kept, (len(kept), len(self._data))).T
        table = pd.DataFrame(values, index=self._data.index, columns=multipliers.index, copy=False)
        method = next(iter(self._replicated().schemes.values())).method
        table.attrs = {"method": method, "multipliers": multipliers.tolist(), "df": self._df}
        warnings = [INCOMPLETE] * (INCOMPLETE in self.notes)
        if warnings := [*warnings, *filter(None, [self._replicated().shortfall(self._step)])]:
            table.attrs["warning"] = " ".join(warnings)
            _log.warning(table.attrs["warning"])
        return table

    @property
    def _columns(self) -> list[Hashable]:
        return list(self._data)

    def _analyse(self, work: Callable[[Design], Estimate], uses: Uses) -> Estimate:
        return work(self)

    def _domains(self, by: Names | None, missing: str) -> Domains:
        return Domains(self._data, by, self._live, missing, self._shares)

    def _live_rows(self) -> Ints:
        return np.arange(len(self._data)) if self._live is None else np.flatnonzero(self._live)

    def _count(self, rows: Ints | None = None) -> float:
        """The number of sampled rows among these rows, or among the live ones."""
        shares = each_row(self._shares, len(self._data))
        return float(shares[self._live_rows() if rows is None else rows].sum())

    def _holding(self, data: pd.DataFrame) -> Design:
        """The same rows and weights with other columns."""
        result = Design.__new__(Design)
        vars(result).update(vars(self), _data=data)
        return result

    def _replicates_of(self, step: Step) -> Replication | None:
        """Those of this design, replayed through a step that follows it."""
        return self._replication and self._replication.through(step)

    def _df_among(self, rows: Ints) -> int:
        """The degrees of freedom of the first-stage units that have some of these rows."""
        draw = draw_of(self._step)
        held = marked(self._step.positions()[rows], len(draw.weights))
        return min(self._df, draw.sampling.degrees_of_freedom(held))

    @property
    def _df(self) -> int:
        schemes = self._replication.schemes if self._replication else {}
        leads = [each.lead for each in samples_behind(self._step) if not each.lead.published]
        df = min(schemes.get(d, d).df for d in leads if d.varies or d is leads[0])
        # A later phase cannot have more freedom than those of its units give that chance chose.
        count = self._sampled or len(self._data)
        chosen = each_row(self._step.unseen(), len(self._data)) < 1
        rows = np.flatnonzero((chosen if self._live is None else chosen & self._live)[:count])
        thinned = count < len(draw_of(self._step).weights)
        units = (
            int(np.count_nonzero(np.bincount(self._step.unit_keys()[rows])))
            if thinned
            else len(rows)
        )
        return max(min(df, (units or count) - 1), 1)

    def _estimate(
        self, statistic: Statistic, confidence: float, kind: type[Estimate] = Estimate
    ) -> Estimate:
        quantity = Weighted(statistic, self._step)
        alone = quantity.within_one_unit()
        notes = [ONE_UNIT] * bool(alone.any())
        return kind(quantity, self._replication, self._df, confidence, alone, notes)

    def _summary(self) -> tuple[list[str], pd.DataFrame | None]:
        first = draw_of(self._step).sampling.first
        parts = [plural(len(self._data), "row")]
        if first.count > 1:
            parts.append(f"{first.count:,} strata")
        if first.units is not None:
            parts.append(plural(len(first.strata), "cluster"))
        w = self._step.weights
        spread = f"from {number(w.min(), 4)} to {number(w.max(), 4)}, sum {number(w.sum())}"
        return [
            f"{type(self).__name__}: {', '.join(parts)}",
            f"Weights {spread}",
            *self.notes,
        ], None
