"""Variance by replaying every step on replicates of the samples behind it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, Ints, Mask, divide
from calopt.design import resampling
from calopt.design.sampling import Supplied
from calopt.design.steps import Draw, Step, ancestry, draws_behind
from calopt.errors import CaloptError, InputError
from calopt.progress import tracked
from calopt.tables import columns
from calopt.wording import check_choice, check_count, check_number, plural

METHODS = ("jackknife", "bootstrap", "brr", "random_groups")

# The weights of all replicates are held at once: at most this many, 4 GB.
_MOST_WEIGHTS = 500_000_000

INCOMPLETE = (
    "With a finite population correction, replicates miss part of the variance of later stages and "
    "steps. calopt adds it by linearization; `replicate_weights` alone leave it out."
)

_WAYS_OUT = (
    'Merge thin levels or widen the bounds; or pass on_failure="drop" to `replicate`, which tends '
    "to understate the variance."
)


@dataclass(frozen=True)
class Request:
    """The arguments of `Design.replicate`."""

    method: str
    count: int | None = None
    seed: int = 0
    fay: float = 0.0

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_count("seed", self.seed, 0)
        if self.count is not None:
            check_count("count", self.count, 2)
        if self.fay and (self.method != "brr" or check_number("fay", self.fay, 0, 1) >= 1):
            raise InputError('`fay` goes with the method "brr".')

    def scheme(self, draw: Draw, position: int = 0) -> Scheme:
        """The replicates of one sample; each sample of a design has its own position."""
        sampling, stage = draw.sampling, draw.sampling.first
        if isinstance(sampling, Supplied):
            return Scheme(draw, sampling.factors, None, sampling.multipliers, draw.df, "supplied")
        if stage.lonely.any() and sampling.lonely not in ("certainty", "average"):
            if sampling.lonely == "centre":
                raise InputError(
                    'Replicates cannot follow lonely="centre". Use "collapse" or "average".'
                )
            raise stage.refuse()
        rng = np.random.default_rng([self.seed, position])
        usual = {
            "jackknife": len(stage.strata),
            "bootstrap": 500,
            "brr": stage.count,
            "random_groups": 20,
        }
        count = int(self.count or usual[self.method])
        if count * len(draw.weights) > _MOST_WEIGHTS:
            raise InputError(
                f"{count:,} replicates of {len(draw.weights):,} rows would not fit in memory. Give a "
                "smaller `count`, which for the jackknife deletes groups."
            )
        if not stage.factors.any():
            factors, multipliers = np.ones((0, len(stage.strata))), np.zeros(0)
        elif self.method == "bootstrap":
            factors, multipliers = resampling.bootstrap(stage, count, rng)
        elif self.method == "brr":
            factors, multipliers = resampling.balanced(stage, self.count, self.fay)
        elif self.method == "jackknife" and self.count is None:
            factors, multipliers = resampling.jackknife(stage)
        else:
            factors, multipliers = resampling.grouped(
                stage, count, rng, self.method == "random_groups"
            )
        if sampling.lonely == "average":
            multipliers = multipliers * stage.count / max(int((~stage.lonely).sum()), 1)
        df = draw.df
        limited = self.method in ("bootstrap", "random_groups") or self.count is not None
        return Scheme(
            draw,
            factors,
            stage.units,
            multipliers,
            min(df, count - 1) if limited else df,
            self.method,
        )


@dataclass(frozen=True, eq=False)
class Scheme:
    """The replicates of one sample.

    Attributes:
        factors: Replicates × units: what the design weights are multiplied by.
        units: The unit of each row, or None if the rows are the units.
    """

    draw: Draw
    factors: Floats
    units: Ints | None
    multipliers: Floats
    df: int
    method: str

    def weights(self, step: Step, r: int, known: dict[Step, Floats]) -> Floats:
        """A step's weights in replicate r; `known` holds those of other steps."""
        if step is self.draw:
            factors: Floats = self.factors[r]
            return step.weights * (factors if self.units is None else factors[self.units])
        if self in step.replays:
            return np.asarray(step.replays[self][r])
        if step not in known:
            inputs = [self.weights(parent, r, known) for parent in step.inputs]
            if all(w is parent.weights for w, parent in zip(inputs, step.inputs, strict=True)):
                known[step] = step.weights
            elif any(np.isnan(w[0]) for w in inputs):
                known[step] = np.full(len(step.weights), np.nan)
            else:
                known[step] = step.replay(inputs)
        return known[step]


def supplied(
    draw: Draw, data: pd.DataFrame, weights: Any, multipliers: Any, df: int | None
) -> Draw:
    """The same sample, with the variance of replicate weights that came with the data."""
    weights = columns.from_arrow(weights)
    specs = (
        [own for _, own in weights.items()]
        if isinstance(weights, pd.DataFrame)
        else columns.as_list(weights)
    )
    values = np.array([columns.numbers(data, spec, "replicate weights") for spec in specs])
    given = [multipliers] * len(specs) if np.ndim(multipliers) == 0 else list(multipliers)
    if len(specs) < 2 or len(given) != len(specs):
        raise InputError(
            "Give at least two columns of `weights`, and one multiplier or one for each."
        )
    problem = "A replicate has a weight though the design weight is zero"
    columns.require(data, (draw.weights > 0) | ~values.any(axis=0), problem, "Set it to zero too.")
    c = np.array([check_number("multipliers", x, closed=True) for x in given])
    df = len(specs) - 1 if df is None else check_count("df", df)
    return Draw(
        draw.weights, Supplied(draw.sampling, divide(values, draw.weights), c, df), draw.index
    )


@dataclass(frozen=True, eq=False)
class Replication:
    """Replicates of every sample behind a design. Each varies one sample and holds the others.

    Attributes:
        schemes: Those of each sample.
        request: How to make those of a sample that joins later.
        drop: Whether a replicate on which a step fails is left out, or raises.
    """

    schemes: Mapping[Draw, Scheme]
    request: Request
    drop: bool = False

    def through(self, *steps: Step, others: Sequence[Replication | None] = ()) -> Replication:
        """These replicates extended to every sample behind the steps, and replayed through them."""
        known = {draw: s for other in (*others, self) if other for draw, s in other.schemes.items()}
        schemes = {}
        for position, draw in enumerate(draws_behind(*steps)):
            request = self.request
            # Half-samples and groups need a structure that another sample may not have.
            if position and (
                request.method in ("brr", "random_groups") or draw.sampling.first.independent
            ):
                few = len(draw.sampling.first.strata) <= 500
                request = Request("jackknife" if few else "bootstrap", seed=request.seed)
            schemes[draw] = known.get(draw) or request.scheme(draw, position)
        extended = replace(self, schemes=schemes)
        for step in steps:
            extended._replay(step)
        return extended

    def _replay(self, step: Step) -> None:
        number, behind = 0, ancestry(step)
        for scheme in self.schemes.values():
            count = len(scheme.multipliers)
            if step is not scheme.draw and scheme.draw in behind and scheme not in step.replays:
                weights = np.empty((count, len(step.weights)))
                for r in tracked(range(count), "Replicates"):
                    try:
                        weights[r] = scheme.weights(step, r, {})
                    except CaloptError as error:
                        if not self.drop:
                            error.args = (
                                f"Replicate {number + r + 1} failed, though the full sample did "
                                f"not: {error}\n{_WAYS_OUT}",
                            )
                            raise
                        weights[r] = np.nan
                if count and np.isnan(weights[:, 0]).all():
                    raise InputError(
                        "Every replicate failed. Merge thin levels or widen the bounds."
                    )
                step.replays[scheme] = weights
            number += count

    def each(self) -> Iterator[Callable[[Step], Floats]]:
        """For each replicate, the function that gives a step's weights in it."""
        for scheme in self.schemes.values():
            for r in range(len(scheme.multipliers)):
                yield partial(scheme.weights, r=r, known={})

    def multipliers(self, usable: Mask) -> Floats:
        """Replicates × estimates: zero where not `usable`, and the rest raised to make up for that."""
        parts, start = [], 0
        for scheme in self.schemes.values():
            own = scheme.multipliers[:, None] * usable[start : start + len(scheme.multipliers)]
            parts.append(own * divide(scheme.multipliers.sum(), own.sum(axis=0)))
            start += len(scheme.multipliers)
        return np.vstack(parts)

    def failed(self, step: Step) -> Mask:
        """The replicates that were dropped."""
        return np.array([np.isnan(weights(step)[0]) for weights in self.each()], dtype=bool)

    def notes(self, *steps: Step) -> list[str]:
        """What the user should know of variances from these replicates."""
        count = sum(len(scheme.multipliers) for scheme in self.schemes.values())
        note = (
            f"Variances come from {count:,} {next(iter(self.schemes.values())).method} replicates"
        )
        dropped = int(np.any([self.failed(s) for s in steps], axis=0).sum()) if self.drop else 0
        notes = [
            f"{note}, less {plural(dropped, 'replicate')} that failed." if dropped else f"{note}."
        ]
        if any(draw.sampling.first.form is not None for draw in self.schemes):
            notes.append("Replicates follow the strata and clusters, not the joint probabilities.")
        if any(step.escapes_replicates() for step in ancestry(*steps)):
            notes.append(INCOMPLETE)
        return notes
