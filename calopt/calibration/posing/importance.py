"""What a miss costs, of a target with an importance or a `Near` one, in the units of the distance."""

from __future__ import annotations

import math

import numpy as np

from calopt.calibration.posing.households import Households
from calopt.convex.arrays import Floats
from calopt.convex.entropy import Entropy, Logit
from calopt.targets.encoding.constraints import Constraints
from calopt.targets.margin import Derived, Margin


def divisors(
    constraints: Constraints, d: Floats, homes: Households | None, growth: float
) -> Floats:
    """2 × targets: the |t| that a miss below the interval, and one above it, is a share of.

    A target of zero has no size of its own, and takes
    the sum of its terms under the input weights.
    """
    found = np.hstack(
        [
            _own(m, d * homes.share if homes and m.households else d, growth)
            for m in constraints.margins
        ]
    )
    terms = np.where(constraints.absolute > 0, growth * constraints.absolute, 1)
    return np.where((found > 0) & np.isfinite(found), found, terms)


def _own(margin: Margin, d: Floats, growth: float) -> Floats:
    ends = np.array([margin.low, margin.high])
    ends = ends if margin.aims is None else np.where(np.isnan(margin.aims), ends, margin.aims)
    made = margin.amount if isinstance(margin.amount, Derived) else None
    if made and made.centre is not None:  # a total of x − centre, in a subgroup of about this size
        offset = 0 if margin.aims is None else margin.aims
        ends = np.zeros(ends.shape) + (made.centre + offset) * growth * (d @ np.asarray(made.scope))
    # A variance moves by twice the share that its root does.
    return np.asarray(np.abs(ends) * (2 if made and made.kind == "sd" else 1))


def unit_of_distance(entropy: Entropy, method: str, base: float, size: float) -> float:
    """What the distance is divided by, for weights that sum to `size` and a `base` of Σa.

    Under "ds" that is Σd, once d is scaled to the population. The other methods have a distance in the
    units of G(w), and Σ a r̄² g′(r̄) makes it about half the mean of (Δw/w̄)² too.
    """
    mean, (low, high) = size / base, entropy.domain
    if method == "ds" or isinstance(entropy, Logit) or not low < mean < high:
        return size * (1 if method == "ds" else mean)
    with np.errstate(all="ignore"):
        factor = float(mean * entropy.curvature(np.array([mean]))[0])
    return size * (factor if 0 < factor < math.inf else 1)


def softness(entropy: Entropy, method: str, mean: float, growth: float) -> float:
    """s/se² of a `Near` target, such that the distance is about ½ Σ (Δw/w̄)² for the `mean` weight w̄.

    Under "ds", the distance is divided by w̄ once d is scaled to the population. Scaling d by γ divides
    it by γ·g′(γ)/g′(1), exactly so for Rényi's entropies; "logit" is tied to d by its bounds. The other
    methods have a distance in the units of G(w), which is divided by w̄²·g′(w̄).
    """
    at, (low, high) = growth if method == "ds" else mean, entropy.domain
    if (method == "ds" and isinstance(entropy, Logit)) or not low < at < high:
        return 1 / mean
    with np.errstate(all="ignore"):
        at_one, there = entropy.curvature(np.array([1.0, at]))
        factor = float(at * there / (at_one if method == "ds" else 1))
    return 1 / (mean * factor) if 0 < factor < math.inf else 1 / mean
