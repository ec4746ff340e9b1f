"""A sample with its weights and the way it was drawn."""

from __future__ import annotations

import copy
import itertools
import logging
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from calopt.design.bounds import Bounds, Pair, check_bounds_to_trim
from calopt.design.description import Description
from calopt.design.estimators import Estimators, Uses, Work
from calopt.design.rescaling import Trimming
from calopt.design.state import DesignState, Partitioned, follow, is_partitioned, unsupported
from calopt.design.supplied_replicates import supplied
from calopt.errors import InputError
from calopt.estimation.state import EstimateState
from calopt.tables import Column, Frame, Lazy, Names, columns
from calopt.tables.copies import frozen, own
from calopt.variance import Replication, draw_of
from calopt.variance.replication.sets import ReplicateOptions
from calopt.variance.sampling import Supplied
from calopt.wording import check_choice, check_flag, check_text, number, plural, quote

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
        fpc: The number of units in the population of each stratum, or the sampled fraction; or a list
            of these by stage. Without it, first-stage units count as drawn with replacement.
        sampling: For the first stage: `"poisson"` if each unit was drawn independently, `"hajek"`
            for unequal probabilities and a fixed size, and `"ht"` or `"syg"` with `joint`.
        joint: The joint inclusion probabilities of the sampled rows or clusters: a frame with their
            labels, or an array in the order of the rows or of the sorted clusters.
        lonely: For a stratum with one unit: `"raise"`, `"certainty"`, `"centre"`, `"average"` or
            `"collapse"`.
        collapse_within: For `"collapse"`, the columns of blocks: strata merge only within one.
        survey: A name. Designs that have the same one share the first-stage units that bear the same
            labels, as overlapping waves do: those of `clusters`, or else of the index.
        balance: The columns that the first stage was balanced on, as by the cube method; better, a
            mapping from them to their totals in the population, or None for a column of categories.
        spread: Those that it was spread over, as by the local pivotal method.
        linearization: `"design"`, as in the book; or `"robust"`, which corrects the variances of this
            design and of those made from it for leverage. With it alone, `data` may be a `Design`.
    """

    def __init__(
        self,
        data: Frame | Design | DesignState | Partitioned,
        weights: Column | None = None,
        *,
        probabilities: Column | None = None,
        strata: Names | None = None,
        clusters: Names | None = None,
        fpc: Column | list[Column] | None = None,
        sampling: str | None = None,
        joint: ArrayLike | pd.DataFrame | None = None,
        lonely: str = "raise",
        collapse_within: Names | None = None,
        survey: str | None = None,
        balance: Names | Mapping[Any, float | None] | None = None,
        spread: Names | None = None,
        linearization: str | None = None,
    ) -> None:
        self._held: DesignState | Partitioned
        given = (weights, probabilities, strata, clusters, fpc, sampling, joint, lonely)
        more = (collapse_within, survey, balance, spread)
        description = Description(*frozen(given + more))
        if isinstance(data, Design) and linearization is not None:
            if lonely != "raise" or any(x is not None for x in given[:-1] + more):
                raise InputError("This Design is described already. Give it only `linearization`.")
            self._held = data._held
        elif isinstance(data, DesignState | Partitioned):
            self._held = data
        elif is_partitioned(data):
            self._held = Partitioned(data.copy(), description)  # a new column changes one in place
        else:
            rows = columns.as_frame(data)
            self._held = DesignState.drawn(rows, description, *description.read(rows))
        if isinstance(self._held, DesignState):
            self._held = self._held.linearized(linearization)
        elif linearization not in (None, "design"):
            raise unsupported(f"linearization={quote(linearization)}")

    @property
    def _state(self) -> DesignState:
        if isinstance(self._held, Partitioned):
            raise unsupported("This function")
        return self._held

    @property
    def data(self) -> pd.DataFrame | Lazy:
        """The rows."""
        held = self._held
        return held.data.copy() if isinstance(held, Partitioned) else own(held.data)

    @property
    def weights(self) -> pd.Series[float] | Lazy:
        """The weights, on the index of the data."""
        state = self._state
        return pd.Series(state.weights, index=state.data.index, name="weight", copy=True)

    def with_weights(self, name: str = "weight") -> pd.DataFrame | Lazy:
        """The rows, with their weights in a new column. It is right whatever their index, on Dask too."""
        rows = own(self._state.data)
        rows[self._new_column(name)] = self._state.weights.copy()
        return rows

    def _new_column(self, name: str) -> str:
        check_text("name", name)
        if not name or name in self._held.data.columns:
            raise InputError(
                f"The data has a column {quote(name)}, or that is no name. Give another `name`."
            )
        return name

    @property
    def notes(self) -> tuple[str, ...]:
        """The approximations in the variance, and what was changed at the caller's request."""
        return () if isinstance(self._held, Partitioned) else self._held.notes

    def replicate(
        self,
        method: str | None = None,
        count: int | None = None,
        *,
        seed: int = 0,
        fay: float = 0,
        weights: Sequence[Hashable] | str | re.Pattern[str] | pd.DataFrame | None = None,
        multipliers: float | Sequence[float] | Mapping[Any, float] | None = None,
        df: int | None = None,
        on_failure: str = "raise",
        factors: bool = False,
        centre: str = "sample",
    ) -> Self:
        """This design with variances from replicates, on which every step before or after is redone.

        Args:
            method: `"jackknife"`, `"bootstrap"` (Rao-Wu), `"brr"`, `"sdr"` (successive differences) or
                `"random_groups"`. With `weights`, it gives their multipliers.
            count: The number of replicates: by default one for each unit, 500, the least power of 2,
                80 and 20. With it, the jackknife deletes groups of units.
            seed: Of the random choices.
            fay: For `"brr"`, the factor on the half that is left out.
            weights: Replicates of the design weights: columns, a pattern of their names, or a frame.
            multipliers: With `weights`, the c of the variance Σ c (θ_r − θ)²: one, or one for each
                column, by its name or in their order.
            df: With `weights`, the degrees of freedom; their number less one by default.
            on_failure: If a step fails on a replicate: `"raise"`, or `"drop"` that replicate.
            factors: Whether `weights` holds factors, which are still to be multiplied by the weights.
            centre: θ is the estimate of the full `"sample"`, or the `"mean"` of the replicates.
        """
        check_choice("on_failure", on_failure, ["raise", "drop"])
        state, result = self._state, copy.copy(self)
        step, draw = state.step, draw_of(state.step)
        if isinstance(draw.sampling, Supplied):
            raise InputError("This design has the replicate weights that you gave it already.")
        factors, fay = check_flag("factors", factors), 0 if fay is None else fay
        if weights is None and method is not None and multipliers is None is df and not factors:
            request = ReplicateOptions(method, count, seed, fay, centre)
        elif weights is not None and count is None and not (method is None is multipliers):
            made = ReplicateOptions(
                "bootstrap" if method is None else method, None, seed, fay, centre
            )
            request = ReplicateOptions("bootstrap", seed=seed)  # for other samples that join later
            if step is not draw:
                raise InputError(
                    "Give replicate `weights` to the design as drawn, before any step."
                )
            step = supplied(draw, state.data, weights, multipliers, df, factors, made, method)
        else:
            raise InputError(
                "Give a `method`; or your own `weights` with their `method` or `multipliers`, "
                "and no `count`."
            )
        replication = Replication({}, request, on_failure == "drop").through(step)
        result._held = replace(state, step=step, replication=replication)
        return result

    def trim(
        self,
        *,
        weight_bounds: Pair | None = None,
        ratio_bounds: Pair | None = None,
        mean_bounds: Pair | None = None,
        keep_targets: bool = True,
    ) -> Design:
        """Cut the weights at some bounds, and share the difference equally among the other rows.

        Args:
            weight_bounds: (lower, upper) for w. Each is a number, a column or None.
            ratio_bounds: The same for w over the design weight.
            mean_bounds: The same for w over its mean.
            keep_targets: Must be False, as only a `Calibration` can keep its targets.
        """
        check_bounds_to_trim(weight_bounds, ratio_bounds, mean_bounds)
        if check_flag("keep_targets", keep_targets):
            raise InputError(
                "Only a calibration can be trimmed so that its targets hold. To cut these weights and "
                "share out the difference, pass keep_targets=False."
            )
        state = self._state
        bounds = Bounds.read(state.data, ratio_bounds, weight_bounds, state.live, mean_bounds)
        bounds = bounds.in_units(1, state.weights.sum() / np.count_nonzero(state.weights))
        drawn = draw_of(state.step).weights[state.step.positions()]
        return Design(follow(state, Trimming(state.step, bounds.on_weights(drawn))))

    def _replicated(self) -> Replication:
        if self._state.replication is None:
            raise InputError('This design has no replicates. Call `replicate("bootstrap")` first.')
        return self._state.replication

    @property
    def replicate_multipliers(self) -> pd.Series[float]:
        """The c of each replicate in the variance Σ c (θ_r − θ)²."""
        replication = self._replicated()
        usable = ~replication.failed(self._state.step)
        names = [f"rep_{r + 1}" for r in range(len(usable))]
        values = replication.multipliers(usable[:, None])[:, 0]
        return pd.Series(values, index=names, name="multiplier")[usable]

    @property
    def replicate_weights(self) -> pd.DataFrame:
        """The final weights of each replicate. `attrs` holds the `method`, `multipliers` and `df`."""
        state = self._state
        replication = self._replicated()
        multipliers = self.replicate_multipliers
        kept = itertools.compress(replication.each(), ~replication.failed(state.step))
        values = np.empty((len(multipliers), len(state.data)))
        for row, weights in zip(values, kept, strict=True):
            row[:] = weights(state.step)
        table = pd.DataFrame(
            values.T, index=state.data.index, columns=multipliers.index, copy=False
        )
        attrs = {"method": replication.method, "multipliers": multipliers.tolist(), "df": state.df}
        table.attrs.update(attrs)
        if any(replicates.centred for replicates in replication.sets.values()):
            table.attrs["centre"] = "mean"
        if warnings := replication.warnings(state.step):
            table.attrs["warning"] = " ".join(warnings)
            _log.warning(table.attrs["warning"])
        return table

    def _column_names(self) -> list[Hashable]:
        return list(self._state.data)

    def _analyse(self, work: Work, uses: Uses) -> EstimateState:
        return work(self._state)

    def _heading(self) -> list[str]:
        """A line on the rows, and one on the weights."""
        if isinstance(self._held, Partitioned):
            partitions = plural(self._held.data.npartitions, "partition")
            return [f"Design: a Dask DataFrame in {partitions}", "It serves only `calibrate`."]
        first, w = draw_of(self._held.step).sampling.first, self._held.weights
        parts = [plural(len(w), "row")]
        if first.count > 1:
            parts.append(f"{first.count:,} strata")
        if first.units is not None:
            parts.append(plural(len(first.strata), "cluster"))
        spread = f"from {number(w.min(), 4)} to {number(w.max(), 4)}, sum {number(w.sum())}"
        return [f"{type(self).__name__}: {', '.join(parts)}", f"Weights {spread}"]

    def _summary(self) -> tuple[list[str], pd.DataFrame | None]:
        return [*self._heading(), *self.notes], None


def held_by(data: Frame | Design, weights: Column | None = None) -> DesignState | Partitioned:
    """The record of a design, or of a frame with these weights."""
    if isinstance(data, Design) and weights is not None:
        raise InputError("A Design has its weights already. Leave out `weights`.")
    return (data if isinstance(data, Design) else Design(data, weights))._held


def design_state(data: Frame | Design, weights: Column | None = None) -> DesignState:
    """The same, for rows that must be in memory."""
    return Design(held_by(data, weights))._state


def starting_state(design: object, role: str = "design") -> DesignState:
    """The record of an argument that must be a design, whose weights can be a first phase."""
    if not isinstance(design, Design):
        raise columns.not_a_design(design, role)
    state = design_state(design)
    advice = 'Calibrate it with an entropy that keeps weights positive, such as "kl".'
    columns.require(state.data, state.weights >= 0, "The weight to start from is negative", advice)
    return state
