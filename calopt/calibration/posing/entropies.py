"""From the `entropy` option to an entropy that suits the method and the bounds."""

from __future__ import annotations

import math

import numpy as np

from calopt.convex.arrays import Floats
from calopt.convex.entropy import BY_NAME, Entropy, Logit, Sinh, is_built_in
from calopt.design.bounds import OPEN, Bounds
from calopt.errors import InputError
from calopt.wording import number, quote, some, suggest

NAMES = (*BY_NAME, "logit")

_ALIASES = {
    "linear": "chi2",
    "greg": "chi2",
    "chi_square": "chi2",
    "raking": "kl",
    "exponential": "kl",
    "exponential_tilting": "kl",
    "empirical_likelihood": "el",
    "cross_entropy": "cross",
}


def choose_entropy(given: str | Entropy, method: str, bounds: Bounds, d: Floats) -> Entropy:
    """The entropy, or an error that says what to use if it has no meaning with this method."""
    if isinstance(given, Entropy):
        entropy = given
        if not is_built_in(entropy):
            _check_own(entropy)
    else:
        name = str(given).strip().lower().replace("-", "_").replace(" ", "_")
        name = _ALIASES.get(name, name)
        if name == "logit":
            return _ratio_logit(bounds, d) if method == "ds" else _weight_logit(bounds, method)
        if name not in BY_NAME:
            raise InputError(
                f"entropy={quote(given)} is not known.{suggest(given, NAMES)} Choose from "
                f"{some(NAMES, 20)}, Renyi(alpha), PseudoHuber(m), or an instance of your own Entropy."
            )
        entropy = BY_NAME[name]
    low, high = entropy.domain
    if method == "ds" and not low < 1 < high:
        raise InputError(
            f'method="ds" measures w/d against 1, which is not inside the domain of the entropy '
            f'{quote(entropy.name)}. Use method="gec" with a frame, method="bregman", or another entropy.'
        )
    if method != "ds" and isinstance(entropy, Sinh):
        raise InputError(
            f'"sinh" is a distance between w/d and 1, and has no meaning with method={quote(method)}. '
            'Use method="ds", or an entropy such as "kl" or "el".'
        )
    return entropy


def _ratio_logit(bounds: Bounds, d: Floats) -> Logit:
    """Limits from the ratio bounds or, for an open side, from a weight bound that d lies within."""
    if not bounds.given:
        raise InputError(
            '"logit" takes its shape from the bounds. Pass some, such as ratio_bounds=(0.5, 2), '
            'or use "kl" for no bounds.'
        )
    lower, upper = bounds.ratio
    if not (np.all(np.less(lower, 1)) and np.all(np.greater(upper, 1))):
        raise InputError(
            '"logit" needs ratio_bounds with the lower below 1 and the upper above 1. '
            'For other bounds use "kl" or "chi2".'
        )
    if bounds.absolute is not OPEN:
        floor, cap = Bounds(weight=bounds.absolute).on_ratios(d)
        lower = np.where(np.isinf(lower) & np.less(floor, 1), floor, lower)
        upper = np.where(np.isinf(upper) & np.greater(cap, 1), cap, upper)
    lower = np.where(np.isinf(lower), 0, lower)
    return Logit(lower if lower.ndim else float(lower), upper)


def _weight_logit(bounds: Bounds, method: str) -> Logit:
    lower, upper = bounds.absolute
    if isinstance(lower, float) and isinstance(upper, float) and 0 < upper - lower < math.inf:
        return Logit(lower, upper, centre=(lower + upper) / 2)
    raise InputError(
        f'With method={quote(method)}, "logit" is an entropy of the weights themselves and needs '
        'two numbers as weight_bounds. For the logit distance on w/d, use method="ds".'
    )


def _check_own(entropy: Entropy) -> None:
    """Catch a subclass whose methods disagree: it would meet the targets with the wrong weights."""
    low, high = (float(end) for end in entropy.domain)
    if not low < high:
        raise InputError(
            f"The domain of {entropy.name} must be a pair (low, high) with low < high."
        )
    width = min(high - low, 3.0)
    start = min(max(low, 0.0), high - width)
    w = start + width * np.array([0.23, 0.41, 0.58, 0.79])
    step = 1e-5 * width
    with np.errstate(all="ignore"):
        slope = entropy.derivative(w)
        bend = (entropy.derivative(w + step) - entropy.derivative(w - step)) / (2 * step)
        rise = (entropy.value(w + step) - entropy.value(w - step)) / (2 * step)
        checks = {
            "`derivative` is not the derivative of `value`": np.abs(rise - slope)
            <= 1e-4 * np.abs(slope).max(),
            "`value` is not strictly convex": bend > 0,
            "`inverse` does not undo `derivative`": np.abs(entropy.inverse(slope) - w)
            <= 1e-7 * width,
            "`curvature` is not the derivative of `derivative`": np.abs(entropy.curvature(w) - bend)
            <= 1e-3 * bend,
        }
    for problem, good in checks.items():
        if not good.all():
            raise InputError(f"In {entropy.name}, {problem} at w = {number(w[~good][0])}.")
