"""How each method fills in the rows of the calibration program (book 9.1 and 9.4)."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, Ints, Mask, PerRow, marked
from calopt.convex.entropy import Entropy, Logit, excludes
from calopt.convex.matrix import Block, ConstraintMatrix
from calopt.design.bounds import OPEN, Bounds, Sides, intersect
from calopt.design.description import Description
from calopt.errors import InputError
from calopt.tables import Column, columns
from calopt.targets.margin import Margin
from calopt.targets.sources import Source
from calopt.targets.tabulation import with_source
from calopt.variance.steps import Thinning
from calopt.wording import apart, check_number, number, quote

METHODS = ("ds", "gec", "bregman")
DEBIASING = "(debiasing)"


class Whole(NamedTuple):
    """Σd, the number of rows that have a weight, and Σd with each household counted once."""

    persons: float
    rows: float
    households: float


@dataclass(frozen=True, eq=False)
class Start:
    """The rows to calibrate.

    Attributes:
        sample: The frame that holds them.
        weights: d.
        description: How they were drawn, if d is still the design weight.
        phase: The step that kept them, if they are a second phase or respondents.
        outer: Then, their weights w₁ in the first phase.
        first_rows: Then, the first phase's rows of the same group, or None for all.
        kept: The bounds of the calibration that is being trimmed, if one is.
        notes: How those were chosen.
        whole: If these rows are in one partition, the sums over all.
        unit: What a final weight of 1 is before `sum_to` scales it, if some bound needs that.
        gaps: The values that were blanked in each column, as `missing_levels`.
        rows: Their positions in the sample, unless they are all of it.
        coded: The columns of margins that were coded for several groups at once, by `columns_key`.
    """

    sample: pd.DataFrame
    weights: Floats
    description: Description | None
    phase: Thinning | None = None
    outer: PerRow = 1.0
    first_rows: Ints | None = None
    kept: Bounds | None = None
    notes: tuple[str, ...] = ()
    whole: Whole | None = None
    unit: float = 1.0
    gaps: Mapping[Hashable, Sequence[Hashable]] = field(default_factory=dict)
    rows: Ints | None = None
    coded: Mapping[Hashable, Block | Floats] = field(default_factory=dict)

    @cached_property
    def data(self) -> pd.DataFrame:
        return self.sample if self.rows is None else self.sample.iloc[self.rows]

    def size(self, shares: Floats | None = None) -> float:
        """Σd over the whole sample; of households, if each row's share of its own is given."""
        if self.whole is not None:
            return self.whole.persons if shares is None else self.whole.households
        return float(self.weights.sum() if shares is None else self.weights @ shares)


@dataclass(frozen=True, eq=False)
class RowTerms:
    """The a, o and bounds on r of `Program`.

    "ds" has a = d and o = g(1); "bregman" has a = 1 and o = g(d). "gec" is "bregman" with one more
    target: once Σ w g(d) v is fixed, the offset only moves that target's multiplier by 1.
    After a second phase, a = w₁ and g is taken of d/w₁ = 1/π₂ (book 11.4 and 12.4).
    """

    base: Floats
    offset: PerRow
    lower: PerRow
    upper: PerRow
    domain: Sides

    @classmethod
    def of(
        cls, start: Start, entropy: Entropy, method: str, bounds: Bounds, growth: float = 1.0
    ) -> RowTerms:
        """Under "ds", the distance is taken from d times `growth`. The bounds still refer to d."""
        data, d, outer = start.data, start.weights, start.outer
        domain: Sides = entropy.domain
        if method == "ds":
            base, sides = d, bounds.on_ratios(d)
            if growth != 1:
                base, sides = d * growth, (sides[0] / growth, sides[1] / growth)
            offset: PerRow = float(entropy.derivative(np.ones(1))[0])
        else:
            if start.phase is not None and isinstance(entropy, Logit):
                raise InputError('After a second phase or nonresponse, "logit" needs method="ds".')
            (low, high), own = bounds.on_weights(d), d / outer
            base = np.where(d > 0, outer, 0.0)
            sides = (low / outer, high / outer) if bounds.given else OPEN
            offset, certain = slopes(data, own, entropy)
            if certain.any():
                domain = (np.where(certain, own, domain[0]), np.where(certain, own, domain[1]))
        lower, upper = intersect(sides, domain)
        if bounds.given:
            _check_room(data, d, entropy, lower, upper)
        lower = lower if np.all(lower <= upper) else np.minimum(lower, upper)
        return cls(base, offset, lower, upper, domain)


def slopes(data: pd.DataFrame, d: Floats, entropy: Entropy) -> tuple[Floats, Mask]:
    """g(d), and the certainty units at which it is infinite; they get zero and keep their weight."""
    low, high = entropy.domain
    columns.require(
        data,
        (d == 0) | ((d >= low * (1 - 1e-12 * np.sign(low))) & (d <= high)),
        f"The entropy {quote(entropy.name)} is defined from {number(float(np.min(low)))} to "
        f"{number(float(np.max(high)))}, and the design weight is outside that",
        "Use weights that are 1/π before any rescaling, wider bounds, or another entropy.",
    )
    with np.errstate(all="ignore"):
        g = entropy.derivative(np.clip(d, low, high))
    usable = np.isfinite(g) & (d > 0)
    if usable.all():
        return g, ~usable
    inside = g[usable][0] if usable.any() else float(entropy.derivative(np.array([low + 1.0]))[0])
    return np.where(usable, g, inside), ~usable & (d > 0)


def _check_room(
    data: pd.DataFrame, d: Floats, entropy: Entropy, lower: PerRow, upper: PerRow
) -> None:
    # Dividing a bound by d may cross two bounds that were equal by a rounding error.
    room = np.less_equal(lower, upper + 1e-14 * np.abs(upper))
    low = entropy.domain[0]
    if np.ndim(low) == 0 and excludes(entropy, low):
        room = room & np.greater(upper, low)
    problem = f"The bounds and the entropy {quote(entropy.name)} leave no possible weight"
    advice = "Widen the bounds so that they overlap there."
    columns.require(data, room | (d == 0), problem, advice)


def read_scale(data: pd.DataFrame, scale: Column | None, live: Mask | None) -> PerRow:
    """The model variances v."""
    if scale is None:
        return 1.0
    v = columns.numbers(data, scale, "scale", live)
    if live is not None:
        v[~live] = 1
    problem = f"{columns.name_of(scale, 'scale')} is not positive"
    columns.require(
        data, v > 0, problem, "It is a model variance: give every row a value above zero."
    )
    return v


def debiasing_column(data: pd.DataFrame, d: Floats, entropy: Entropy, v: PerRow) -> Floats:
    """g(d)·v, and zero for the certainty units that it leaves out."""
    g, certain = slopes(data, d, entropy)
    return np.where(certain | (d == 0), 0, g * v)


def _in_first_phase(start: Start) -> tuple[Thinning, Mask]:
    assert start.phase is not None
    live = start.phase.inputs[0].weights > 0
    return start.phase, live if start.first_rows is None else live & marked(
        start.first_rows, len(live)
    )


def _first_phase_total(phase: Thinning, amount: str | None, column: Floats) -> Margin:
    source = Source([phase.inputs[0]], [ConstraintMatrix.of([column])])
    return with_source([Margin.read((), amount, source.totals[0])], source)[0]


def first_phase_debiasing(start: Start, entropy: Entropy, scale: Column | None) -> Margin:
    """The target Σ w₁ g(1/π₂)·v over the first phase, as an estimate."""
    phase, live = _in_first_phase(start)
    d = np.where(live, 1 / np.where(live, phase.probabilities, 1), 0)
    column = debiasing_column(phase.data, d, entropy, read_scale(phase.data, scale, live))
    return _first_phase_total(phase, DEBIASING, column)


def debiased_population(
    start: Start, margins: Sequence[Margin], frame: pd.DataFrame | None, total: object
) -> list[Margin]:
    """The size of the population that the debiasing total is over, if shares leave it open.

    They would keep the sum of d, and the weights would have to make up for the difference.
    """
    persons = [margin for margin in margins if not margin.households]
    if any(m.fixes_size for m in persons) or not any(m.shares for m in persons):
        return []
    if frame is not None:
        size, where = Margin.read((), None, len(columns.as_frame(frame, "frame"))), "`frame`"
    elif total is None and start.phase is not None:
        phase, live = _in_first_phase(start)
        size, where = _first_phase_total(phase, None, live.astype(float)), "the first phase"
    elif total is None:
        return []
    else:
        raise InputError(
            "`debias_total` is a total over the population, and the shares leave its size open. Add "
            "the population size to the targets."
        )
    note = f"The population size is that of {where}, {number(size.low[0])}."
    return [replace(size, notes=(note,))]


def debiasing_total(
    start: Start,
    entropy: Entropy,
    scale: Column | None,
    frame: pd.DataFrame | None,
    total: object,
    population: float | None,
) -> float:
    """Σ g(d)·v over the population: as given, or from the same columns of the frame."""
    if (frame is None) == (total is None):
        raise InputError(
            'method="gec" needs the population total of g(d)·v. Pass either `frame`, with the design '
            'weight or probability of every unit, or `debias_total`; or use method="bregman".'
        )
    if frame is None:
        return check_number("debias_total", total, -math.inf)
    frame, description = columns.as_frame(frame, "frame"), start.description or Description()
    source = description.weights if description.probabilities is None else description.probabilities
    named = isinstance(source, str) or description.everyone is not None
    if not (named and isinstance(scale, str | None)):
        raise InputError(
            "`frame` can give the debiasing total only when the weights (or probabilities) and the "
            "scale are named columns that it shares with the sample. Pass `debias_total` instead."
        )
    if population is not None and not math.isclose(population, len(frame), rel_tol=1e-6):
        size, rows = apart(population, len(frame))
        raise InputError(
            f"The targets describe {size} units, but `frame` has {rows} rows. "
            "Pass the frame of the same population, or `debias_total`."
        )
    try:
        d = description.read_weights(frame)
        assert d is not None
        return float(debiasing_column(frame, d, entropy, read_scale(frame, scale, None)).sum())
    except InputError as error:
        raise InputError(f"In `frame`: {error}") from error
