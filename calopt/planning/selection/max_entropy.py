"""The maximum-entropy design of fixed size, or conditional Poisson sampling (book 5.4)."""

from __future__ import annotations

import math
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from calopt.convex.arrays import Floats, Ints
from calopt.errors import ConvergenceError, InputError
from calopt.planning.selection.poisson_size import SampleSize, shifted
from calopt.planning.selection.probabilities import as_amounts
from calopt.wording import number, plural

Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None

_TOL = 1e-12
_PROMISED = 1e-10

# With at most this variance of the size, Poisson samples hit a given size within some 15 tries.
_FEW_TRIES = 36


def generator(seed: Seed) -> np.random.Generator:
    """The random generator for a seed."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise InputError(f"seed={seed!r} must be a whole number that is not negative.") from error


def fit_max_entropy(probabilities: ArrayLike) -> MaxEntropy:
    """The most random design of fixed size that has these inclusion probabilities."""
    return MaxEntropy(as_amounts(probabilities, "probabilities"))


class MaxEntropy:
    """P(sample) ∝ exp(Σ θ_i) over the samples of size n. `fit_max_entropy` makes it.

    Attributes:
        n: The sample size.
        inclusion_probabilities: Those that the fitted θ give.
        entropy: −Σ P log P, in nats.
    """

    def __init__(self, pi: Floats) -> None:
        self.n = round(float(pi.sum()))
        if pi.max() > 1 or abs(pi.sum() - self.n) > 1e-6:
            raise InputError(
                f"Probabilities must be at most 1 and sum to a whole number; these reach "
                f"{number(pi.max())} and sum to {number(pi.sum(), 10)}. `inclusion_probabilities` "
                "makes such from sizes."
            )
        free = np.flatnonzero((pi > 0) & (pi < 1))
        self._count = self.n - int(np.count_nonzero(pi == 1))
        self.inclusion_probabilities, self.entropy = pi.copy(), 0.0
        if self._count in (0, len(free)):  # what is left of them is rounding
            self.inclusion_probabilities, free, self._count = pi.round(), free[:0], 0
        self._free, self._logits = free, np.zeros(0)
        self._certain = np.setdiff1d(np.flatnonzero(self.inclusion_probabilities == 1), free)
        if len(free):
            self._fit(shifted(special.logit(pi[free]), self._count))

    def _fit(self, aim: Floats) -> None:
        """A fixed point on the logits. It is the dual's gradient step, scaled by the variances.

        The Jacobian's eigenvalues run from 1 to about 1 + d_max/(d − d_max) ≤ 2, with d = Σπ(1 − π),
        and the step is the reciprocal of their middle.
        """
        wanted = special.expit(aim)
        spread = wanted * special.expit(-aim)
        step = 2 / (2 + min(spread.max() / max(spread.sum() - spread.max(), 1e-300), 1))
        logits, error = aim, math.inf
        for _ in range(200):
            self._logits, self._size = logits, SampleSize.of(logits, width=10)
            reached = logits + self._size.log_odds_ratios(self._count)
            last, error = error, float(np.abs(special.expit(reached) - wanted).max())
            if error <= _TOL or _PROMISED >= error >= last:
                break
            logits = shifted(logits + step * np.clip(aim - reached, -3, 3), self._count)
        if not error <= _PROMISED:
            raise ConvergenceError(f"The fit misses a probability by {error:.1e}.")
        pi, rest = special.expit(reached), special.expit(-reached)
        self.inclusion_probabilities[self._free] = pi
        log_chance = pi @ special.log_expit(self._logits) + rest @ special.log_expit(-self._logits)
        self.entropy = max(math.log(self._size.chance(self._count)) - float(log_chance), 0.0)

    def joint_probabilities(self, units: ArrayLike) -> Floats:
        """The matrix of π_ij for the units at these positions, with π_i on its diagonal."""
        places, count = np.asarray(units), len(self.inclusion_probabilities)
        if (
            places.ndim != 1
            or places.dtype.kind not in "iu"
            or ((places < 0) | (places >= count)).any()
        ):
            raise InputError(f"`units` must be a list of positions from 0 to {count - 1}.")
        pi = self.inclusion_probabilities[places]
        joint = np.outer(pi, pi)
        if len(free := np.flatnonzero(np.isin(places, self._free))):
            among = self._size.joint(np.searchsorted(self._free, places[free]), self._count)
            joint[np.ix_(free, free)] = among * (self._count > 1)
        return np.where(places[:, None] == places, pi, joint)

    def draw(self, seed: Seed = None) -> Ints:
        """The sorted positions of one sample.

        Half of the units get a Poisson draw, accepted in proportion to the chance that the other
        half supplies the rest; then the other half is drawn in the same way. This is exact, and
        takes linear time where rejecting whole samples would not.
        """
        rng = generator(seed)
        order = rng.permutation(len(self._free))
        units, logits, count = self._free[order], self._logits[order], self._count
        chosen = [self._certain]
        while 0 < count < len(units):
            logits = shifted(logits, count)
            p = special.expit(logits)
            if p @ (1 - p) <= _FEW_TRIES:
                while (drawn := rng.random(len(p)) < p).sum() != count:
                    continue
                units, count = units[drawn], int(drawn.sum())
                break
            half = len(p) // 2
            rest = SampleSize.of(logits[half:])
            peak = max(rest.chance(math.floor(rest.mean) + k) for k in (-1, 0, 1, 2))
            while rng.random() * peak >= rest.chance(
                count - (drawn := rng.random(half) < p[:half]).sum()
            ):
                continue
            chosen.append(units[:half][drawn])
            units, logits, count = units[half:], logits[half:], count - int(drawn.sum())
        return np.sort(np.concatenate([*chosen, units[:count]]))

    def __repr__(self) -> str:
        units = plural(len(self.inclusion_probabilities), "unit")
        return f"Maximum-entropy design: {self.n:,} of {units}, entropy {number(self.entropy)}"
