"""How a sample was drawn, as far as the variance of a weighted total depends on it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from calopt.convex.arrays import Floats, Ints, Mask, divide
from calopt.design.influence import Influence
from calopt.errors import InputError
from calopt.wording import some


@dataclass(frozen=True, eq=False)
class Stage:
    """One stage of selection. Its strata are nested in the units of the stage before.

    Attributes:
        units: The unit of each row, or None if the rows are the units.
        strata: The stratum of each unit.
        sizes: The number of sampled units in each stratum.
        fractions: The sampling fraction of each stratum; zero for sampling with replacement.
        reach: For each stratum, the product of the fractions of the earlier stages.
        describe: Gives the name of a stratum, for messages.
    """

    units: Ints | None
    strata: Ints
    sizes: Floats
    fractions: Floats
    reach: Floats
    describe: Callable[[int], str]

    def totals(self, influence: Influence) -> Influence:
        """The influence values summed within each unit."""
        return influence if self.units is None else influence.sum_by(self.units, len(self.strata))

    def by_row(self, values: Floats) -> Floats:
        """Values of the units, repeated for their rows."""
        return values if self.units is None else values[self.units]

    def refuse(self, lonely: Mask) -> InputError:
        """The error for strata in which one sampled unit can show no variation."""
        names = [self.describe(int(h)) for h in np.flatnonzero(lonely)[:6]]
        names += [""] * (int(lonely.sum()) - len(names))
        return InputError(
            f"No variance can be estimated from the one sampled unit of {some(names, quoted=False)}. "
            "Merge such strata, or give an fpc that shows the unit was certain to be drawn."
        )


class Sampling(ABC):
    """An estimator of the covariance of totals of influence values (weights included)."""

    def __init__(self, stages: Sequence[Stage]) -> None:
        self.stages = tuple(stages)
        self.first = stages[0]

    @abstractmethod
    def covariance(self, influence: Influence) -> Floats:
        """The estimated covariance of the column sums."""

    def degrees_of_freedom(self, live: Mask | None) -> int:
        """First-stage units less strata, counting those that have a live row."""
        strata = self.first.strata
        if live is not None:
            units = self.first.units
            strata = strata[live if units is None else np.unique(units[live])]
        return max(len(strata) - int(np.count_nonzero(np.bincount(strata))), 1)


class Stages(Sampling):
    """Stratified selection in stages (book 7.2 and 10.1).

    Each stratum of each stage adds F (1 − f) n/(n − 1) Σ (t − t̄)² over the totals t of its n
    units, where f is its sampling fraction and F the product of the earlier ones. Without an
    fpc, f = 0: the first stage is taken as with replacement, and later stages add nothing.
    """

    def covariance(self, influence: Influence) -> Floats:
        out = np.zeros((influence.shape[1],) * 2)
        for stage in self.stages:
            weight = stage.reach * (1 - stage.fractions)
            lonely = (stage.sizes == 1) & (weight > 0)
            if lonely.any():
                raise stage.refuse(lonely)
            if weight.any():
                h = divide(weight * stage.sizes, stage.sizes - 1)
                shares = divide(1.0, h * stage.sizes)
                out += stage.totals(influence).spread(stage.strata, h[stage.strata], shares)
        return out


class Poisson(Sampling):
    """Units drawn independently of one another: Σ (1 − π) t² (book 5.3)."""

    def __init__(self, stages: Sequence[Stage], probabilities: Floats) -> None:
        super().__init__(stages)
        self.probabilities = probabilities

    def covariance(self, influence: Influence) -> Floats:
        return self.first.totals(influence).gram(1 - self.probabilities)


class Joint(Sampling):
    """The Horvitz-Thompson form Σ Σ (1 − π_i π_j / π_ij) t_i t_j (book 2.2), which can be negative."""

    def __init__(self, stages: Sequence[Stage], joint: Floats) -> None:
        super().__init__(stages)
        self.probabilities = joint.diagonal()
        self._form = 1 - np.outer(self.probabilities, self.probabilities) / joint

    def covariance(self, influence: Influence) -> Floats:
        totals = self.first.totals(influence).array()
        return totals.T @ self._form @ totals
