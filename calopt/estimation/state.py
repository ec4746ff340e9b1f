"""Shares, and their intervals."""

from __future__ import annotations

import numpy as np
from scipy import special

from calopt.convex.arrays import Floats, Mask
from calopt.estimation.estimate import Estimate

_OUTSIDE = "Negative weights put a share outside 0 to 1. Its interval is the plain symmetric one."


class Proportions(Estimate):
    """Estimates whose intervals stay between 0 and 1.

    They are formed on the logit scale, and at 0 or 1 are Clopper and Pearson's for n rows.
    """

    @property
    def _outside(self) -> Mask:
        return np.asarray(np.abs(self._values - 0.5) > 0.5 + 1e-12)

    @property
    def notes(self) -> tuple[str, ...]:
        return (_OUTSIDE,) * bool(self._outside.any()) + super().notes

    def _interval(self) -> tuple[Floats, Floats]:
        p, plain = self._values, super()._interval()
        low, high = plain
        inside = (p > 1e-12) & (p < 1 - 1e-12)
        safe = np.where(inside, p, 0.5)
        margin = self._critical * self._errors / (safe * (1 - safe))
        unseen = 1 - ((1 - self.confidence) / 2) ** (1 / np.maximum(self._quantity.counts, 1))
        low = np.where(
            inside, special.expit(special.logit(safe) - margin), np.minimum(low, 1 - unseen)
        )
        high = np.where(
            inside, special.expit(special.logit(safe) + margin), np.maximum(high, unseen)
        )
        # Rounding can leave a share of 0 or 1 just beyond it.
        low, high = np.minimum(np.clip(low, 0, 1), p), np.maximum(np.clip(high, 0, 1), p)
        return np.where(self._outside, plain[0], low), np.where(self._outside, plain[1], high)
