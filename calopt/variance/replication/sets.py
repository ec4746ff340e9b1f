"""The replicates of one sample, or of the waves of one survey."""

from __future__ import annotations

import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, Ints
from calopt.errors import InputError
from calopt.variance.replication import resampling
from calopt.variance.same_rows import SharedSample
from calopt.variance.sampling import Supplied, independent
from calopt.variance.steps import Draw
from calopt.variance.waves import Waves
from calopt.wording import check_choice, check_count, check_number, check_seed

METHODS = ("jackknife", "bootstrap", "brr", "sdr", "random_groups")

# The weights of all replicates are held at once: at most this many, 4 GB.
_MOST_WEIGHTS = 500_000_000


@dataclass(frozen=True)
class ReplicateOptions:
    """The arguments of `Design.replicate`."""

    method: str
    count: int | None = None
    seed: int = 0
    fay: float = 0.0
    centre: str = "sample"

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_seed(self.seed)
        check_choice("centre", self.centre, ["sample", "mean"])
        if self.count is not None:
            check_count("count", self.count, 2)
        check_number("fay", self.fay, 0, 1, closed=True)
        if self.fay and (self.method != "brr" or self.fay >= 1):
            raise InputError('`fay` goes with the method "brr", and is below 1.')

    def multiplier(self, count: int) -> float:
        """That of each of so many replicates of this method, as public files have them."""
        return {
            "jackknife": (count - 1) / count,
            "bootstrap": 1 / (count - (self.centre == "mean")),
            "brr": 1 / (count * (1 - self.fay) ** 2),
            "sdr": 4 / count,
            "random_groups": 1 / (count * (count - 1)),
        }[self.method]

    def made_for(self, draw: Draw, position: int = 0, rows: int = 0) -> ReplicateSet:
        """The replicates of one sample, or of so many `rows`. Each of a design has its own position."""
        sampling, stage = draw.sampling, draw.sampling.first
        if isinstance(sampling, Supplied):
            members = {draw: (sampling.factors, None)}
            return ReplicateSet(
                members, sampling.multipliers, draw.df, "supplied", centred=sampling.centred
            )
        raised = _for_lonely_strata(draw)
        rng = np.random.default_rng([self.seed, position])
        usual = {
            "jackknife": int(stage.sizes.sum()),
            "bootstrap": 500,
            "brr": stage.count,
            "sdr": 80,
            "random_groups": 20,
        }
        count = int(self.count or usual[self.method])
        if count * (rows := rows or len(draw.weights)) > _MOST_WEIGHTS:
            raise InputError(
                f"{count:,} replicates of {rows:,} rows would not fit in memory. Give a "
                "smaller `count`, which for the jackknife deletes groups."
            )
        if not stage.factors.any():
            factors, multipliers = np.ones((0, len(stage.strata))), np.zeros(0)
        elif self.method == "bootstrap":
            factors, multipliers = resampling.bootstrap(stage, count, rng)
            multipliers[:] = self.multiplier(count)
        elif self.method == "sdr":
            factors, multipliers = resampling.successive(stage, count, rng)
        elif self.method == "brr":
            factors, multipliers = resampling.balanced(stage, self.count, self.fay)
        elif self.method == "jackknife" and self.count is None:
            factors, multipliers = resampling.jackknife(stage)
        else:
            factors, multipliers = resampling.grouped(
                stage, count, rng, self.method == "random_groups"
            )
        df = draw.df
        limited = self.method in ("bootstrap", "sdr", "random_groups") or self.count is not None
        df = min(df, count - 1) if limited else df
        return ReplicateSet(
            {draw: (factors, stage.units)},
            multipliers * raised,
            df,
            self.method,
            raised,
            self.centre == "mean",
        )

    def made_for_waves(self, waves: Waves, position: int) -> ReplicateSet:
        """One set for all the waves of a survey, which moves a unit in every wave that has it."""
        df = min(draw.df for draw in waves.draws)
        if waves.supplied:
            pairs = zip(waves.draws, waves.supplied, strict=True)
            own = self.made_for(waves.draws[0])
            return replace(own, members={draw: (x.factors, None) for draw, x in pairs}, df=df)
        usual = self.method in ("jackknife", "bootstrap")
        options = self if usual else ReplicateOptions("bootstrap", seed=self.seed)
        units = Draw(np.ones(waves.count), independent(0.0, waves.count), pd.DataFrame())
        joint = options.made_for(units, position, sum(len(x.weights) for x in waves.draws))
        moves = zip(waves.factors(joint.members[units][0] - 1), waves.draws, strict=True)
        changes = {draw: own * np.sqrt(_for_lonely_strata(draw)) for own, draw in moves}
        root = max(
            1.0, *(-1.001 * own.min() for own in changes.values())
        )  # no weight falls to zero
        members = {x: (1 + own / root, x.sampling.first.units) for x, own in changes.items()}
        multipliers = joint.multipliers * root**2
        return replace(joint, members=members, multipliers=multipliers, df=min(df, joint.df))


def _for_lonely_strata(draw: Draw) -> float:
    """The factor on the variance that stands in for them."""
    rule, stage = draw.sampling.lonely, draw.sampling.first
    if rule == "average" and stage.sizes.max() > 1:
        return float(np.count_nonzero(stage.sizes) / np.count_nonzero(stage.sizes * ~stage.lonely))
    if stage.lonely.any() and rule != "certainty":
        cause = 'Replicates cannot follow "centre". ' * (rule == "centre")
        raise InputError(f"{cause}{stage.refuse(without=['centre'])}")
    return 1.0


@dataclass(frozen=True, eq=False)
class ReplicateSet:
    """The replicates of one sample.

    Attributes:
        members: For each draw that holds the sample: replicates × units, what its weights are
            multiplied by; and the unit of each row, or None if the rows are the units.
        raised: The factor in the multipliers that stands in for lonely strata.
        centred: Whether the variance is about their mean, and not about the full sample's estimate.
        token: Stays the same when a member joins.
    """

    members: Mapping[Draw, tuple[Floats, Ints | None]]
    multipliers: Floats
    df: int
    method: str
    raised: float = 1.0
    centred: bool = False
    token: object = field(default_factory=uuid.uuid4)

    def covering(self, sample: SharedSample) -> ReplicateSet:
        """These replicates of the sample's lead, for all of its draws."""
        sample.check()
        factors, units = self.members[sample.lead]
        members = dict(self.members)
        for draw in (each for each in sample.orders if each not in members):
            places = sample.places(draw)
            own = factors
            if self.method != "supplied" and ((roots := sample.roots(draw)) != 1).any():
                own = 1 + (factors - 1) * roots
            members[draw] = (own, places if units is None else units[places])
            if isinstance(draw.sampling, Supplied):
                members[draw] = (draw.sampling.factors, None)
        return replace(self, members=members)
