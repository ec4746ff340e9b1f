"""The maximum-entropy design of fixed size, or conditional Poisson sampling (book 5.4)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from calopt.convex.arrays import Floats, Ints, chunks
from calopt.errors import ConvergenceError, InputError
from calopt.planning.selection.probabilities import as_amounts
from calopt.version import Versioned
from calopt.wording import number, plural

Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None

_TOL = 1e-12
_PROMISED = 1e-10

# With at most this variance of the size, Poisson samples hit a given size within some 15 tries.
_FEW_TRIES = 36

Complexes = NDArray[np.complex128]

# The number of nodes for which a chunk of rows × nodes is sized to the processor's cache.
_WIDTH = 16

# Nodes at which the characteristic function is below exp(−this) add nothing.
_NEGLIGIBLE = 42.0


def generator(seed: Seed) -> np.random.Generator:
    """The random generator for a seed."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise InputError(f"seed={seed!r} must be a whole number that is not negative.") from error


def fit_max_entropy(probabilities: ArrayLike) -> MaxEntropy:
    """The most random design of fixed size that has these inclusion probabilities."""
    return MaxEntropy(as_amounts(probabilities, "probabilities"))


class MaxEntropy(Versioned):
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


def shifted(logits: Floats, size: float) -> Floats:
    """The logits, moved by the constant with which the expected sample size is `size`."""
    shift, low, high = 0.0, -math.inf, math.inf
    for _ in range(200):
        p = special.expit(logits + shift)
        excess, slope = float(p.sum() - size), float(p @ (1 - p))
        if abs(excess) <= 4e-16 * size or abs(excess) <= 1e-14 * slope:
            break
        low, high = (low, shift) if excess > 0 else (shift, high)
        guess = shift - max(min(excess / max(slope, 1e-300), 10), -10)
        if guess == shift:
            break
        shift = guess if low < guess < high else (low + high) / 2
    return logits + shift


@dataclass(frozen=True, eq=False)
class SampleSize:
    """The size S of a Poisson sample. P(S = k) is the mean of φ(t) e^(−ikt) over M equally spaced t.

    With M about 18 standard deviations, no other size with any chance shares a term with k, and
    only some 30 nodes near t = 0 count, however many units there are.

    Attributes:
        t: The nodes from 0 up; those below 0 are their conjugates.
        terms: φ(t) e^(−it·mean) at each, times its weight in the mean.
        period: M.
    """

    p: Floats
    q: Floats
    mean: float
    t: Floats
    terms: Complexes
    period: int

    @classmethod
    def of(cls, logits: Floats, width: float = 18) -> SampleSize:
        """`width` can be halved if only sizes next to the mean are asked for."""
        p, q = special.expit(logits), special.expit(-logits)
        variance = float(p @ q)
        # An odd M keeps t = π, where a factor can be zero, from being a node.
        period = min(len(p) + 3, math.ceil(width * (math.sqrt(variance) + 2))) | 1
        t = 2 * math.pi * np.arange((period + 1) // 2) / period
        t = t[(variance - 0.5) * (1 - np.cos(t)) <= _NEGLIGIBLE]
        drop, sine = 2 * np.sin(t[:, None] / 2) ** 2, np.sin(t[:, None])
        log_size, angle = np.zeros(len(t)), np.zeros(len(t))
        for block in chunks(len(p), _WIDTH):
            log_size += np.log1p(-2 * drop * (p[block] * q[block])).sum(axis=1) / 2
            turn = np.arctan2(sine * p[block], 1 - drop * p[block])
            angle += (turn - t[:, None] * p[block]).sum(axis=1)
        terms = np.exp(log_size + 1j * angle) * np.where(t == 0, 1, 2) / period
        return cls(p, q, float(p.sum()), t, terms, period)

    def _terms_at(self, k: int) -> Complexes:
        return np.asarray(self.terms * np.exp(-1j * self.t * (k - self.mean)))

    def chance(self, k: int) -> float:
        """P(S = k)."""
        near = abs(k - self.mean) <= self.period / 2 or self.period > len(self.p)
        return (
            max(float(self._terms_at(k).real.sum()), 0) if near and 0 <= k <= len(self.p) else 0.0
        )

    def log_odds_ratios(self, k: int) -> Floats:
        """log P(S₋ᵢ = k − 1) − log P(S₋ᵢ = k), where S₋ᵢ leaves out unit i.

        Added to a unit's logit, it gives the logit of its chance of being in a sample of size k.
        """
        drop, sine = 2 * np.sin(self.t[:, None] / 2) ** 2, np.sin(self.t)
        terms = np.array([self._terms_at(k - 1), self._terms_at(k)])
        # Re(term/z) = (Re term + p·slope)/|z|², for z = 1 − p·drop + i·p·sine.
        rows = np.vstack([terms.real, terms.imag * sine - terms.real * drop.T])
        out = np.empty(len(self.p))
        for block in chunks(len(self.p), _WIDTH):
            sums = rows @ (1 / (1 - 2 * drop * (self.p[block] * self.q[block])))
            fewer, same = np.maximum(sums[:2] + self.p[block] * sums[2:], 1e-300)
            out[block] = np.log(fewer / same)
        return out

    def joint(self, units: NDArray[np.intp], k: int) -> Floats:
        """P(i and j are drawn | S = k) for different units; the diagonal means nothing."""
        p, turn = self.p[units, None], np.exp(1j * self.t)
        factors = p * turn / (self.q[units, None] + p * turn)
        joint = (factors * self._terms_at(k) @ factors.T).real / self.chance(k)
        return np.asarray(np.maximum((joint + joint.T) / 2, 0))
