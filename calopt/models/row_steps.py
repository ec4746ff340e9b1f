"""What the rows of a model count for: their weights, one each, or the units behind them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, Ints, PerRow, divide, for_rows, marked
from calopt.design.state import DesignState
from calopt.errors import InputError
from calopt.tables import Column, columns
from calopt.tables.labels import yes_or_no
from calopt.variance import Influence, Step, draw_of
from calopt.wording import check_flag, number


class Rows(Step):
    """The sum of one or more parts, each some rows of a step times a factor."""

    def __init__(self, *parts: tuple[Step, Ints, PerRow]) -> None:
        self._parts = parts
        steps = [step for step, _, _ in parts]
        super().__init__(self.replay([step.weights for step in steps]), steps)

    def replay(self, inputs: Sequence[Floats]) -> Floats:
        parts = zip(inputs, self._parts, strict=True)
        return np.asarray(sum(w[rows] * factor for w, (_, rows, factor) in parts))

    def positions(self) -> Ints:
        step, rows, _ = self._parts[0]
        return step.positions()[rows]

    def pull_back(self, gradient: Influence) -> list[Influence]:
        out = []
        for step, rows, factor in self._parts:
            everywhere = np.zeros((len(step.weights), gradient.shape[1]))
            everywhere[rows] = gradient.scaled(factor).array()
            out.append(Influence(written=everywhere))
        return out


def rows_of(step: Step, rows: Ints) -> Step:
    """The step's weights in some of its rows, given in order."""
    return step if len(rows) == len(step.weights) else Rows((step, rows, 1.0))


class Counts(Rows):
    """How many times each row counts in a sum without weights: once, or its factor in a replicate."""

    def __init__(self, step: Step, rows: Ints) -> None:
        draw, positions = draw_of(step), step.positions()[rows]
        super().__init__((draw, positions, divide(1.0, draw.weights[positions])))
        self._lost = for_rows(draw.unseen(), positions) - for_rows(step.unseen(), rows)
        self.selects = bool(np.any(self._lost))

    def own_covariance(self, gradient: Influence, replicated: bool) -> Floats:
        """What a finite population correction takes from the variance of later selections."""
        return gradient.gram(self._lost)


class Superpopulation(Step):
    """The population as a random sample from a model (book 14.1).

    Its gradient is what the w units behind each row add to an estimate, t, and its variance Σ t²/w.
    The book takes the units as independent. Those of a cluster seldom are, so their cross-products
    count too, in the share that the first stage's finite population correction takes away.
    """

    selects, stands_for = True, "the model's population"

    def __init__(self, step: Step) -> None:
        super().__init__(step.weights, [step])

    def replay(self, inputs: Sequence[Floats]) -> Floats:
        return self.weights

    def pull_back(self, gradient: Influence) -> list[Influence]:
        return [gradient.scaled(0.0)]

    def own_covariance(self, gradient: Influence, replicated: bool) -> Floats:
        first, own = draw_of(self).sampling.first, divide(self.scale, self.weights)
        if first.units is None:
            return gradient.gram(own)
        units, shares = self.units(), first.probabilities
        clusters = gradient.sum_by(units, len(first.strata)).gram(shares)
        return clusters + gradient.gram(own - for_rows(shares, units))

    def escapes_replicates(self) -> bool:
        return True


def superpopulation_of(design: DesignState, rows: Ints, wanted: bool | None) -> Step | None:
    """That of some rows, if it is wanted; for None, if the variance has a correction to make up for."""
    step = design.step
    corrected = bool(np.any(draw_of(step).unseen()))
    if not (corrected if wanted is None else check_flag("superpopulation", wanted)):
        return None
    if not corrected and step.weights.sum() / step.scale <= 1.001 * design.count():
        raise InputError(
            "The superpopulation term needs weights that count the population, and these sum to no "
            "more than the number of rows. Give such weights, or leave out `superpopulation`."
        )
    return rows_of(step.companions.setdefault(Superpopulation, Superpopulation(step)), rows)


def rows_in(design: DesignState, domain: Column | None) -> Ints:
    """The live rows, or those of them in a domain."""
    rows = design.live_rows()
    if domain is None:
        return rows
    live = marked(rows, len(design.data))
    return np.flatnonzero(yes_or_no(design.data, domain, "domain", live))


def whole_population(design: DesignState, frame: object) -> pd.DataFrame:
    """The frame, if it has about as many rows as the weights count."""
    frame, w = columns.as_frame(frame, "frame"), design.weights / design.step.scale
    if not 2 / 3 < len(frame) / w.sum() < 3 / 2:
        raise InputError(
            f"The frame has {len(frame):,} rows, and the weights count {number(w.sum())} units. It "
            "needs a row for each unit of the population, sampled or not."
        )
    return frame
