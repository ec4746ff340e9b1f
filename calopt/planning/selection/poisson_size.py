"""The distribution of the size of a Poisson sample, from its characteristic function."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from calopt.convex.arrays import Floats, chunks

Complexes = NDArray[np.complex128]

# The number of nodes for which a chunk of rows × nodes is sized to the processor's cache.
_WIDTH = 16

# Nodes at which the characteristic function is below exp(−this) add nothing.
_NEGLIGIBLE = 42.0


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
    """S = Σ Bernoulli(p_i). P(S = k) is the mean of φ(t) e^(−ikt) over M equally spaced t.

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
