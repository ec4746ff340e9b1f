"""A step length for a convex function, found from its slope alone.

Near the optimum the changes in a sum over a million rows drown in rounding, while the slope is
still accurate. The slope of a convex function only rises, so it is enough to bracket its zero.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

# A step is long enough once the slope has flattened to this share of the first slope.
_FLATTENED = 0.4
_TRIALS = 60
_LONGEST = 1e15


def search(
    trial: Callable[[float], tuple[T | None, float]], first_slope: float, limit: float
) -> tuple[T | None, float]:
    """The accepted point and its step length, or (None, 0) if no step descends.

    Args:
        trial: Gives the point at a step length and the slope there: infinite outside the domain,
            and zero for a point that the caller accepts on other grounds.
        first_slope: The slope at length zero; negative.
        limit: The longest step allowed.
    """
    short, short_slope, best = 0.0, first_slope, None
    long, long_slope = math.inf, math.inf
    limit = min(limit, _LONGEST)
    length = min(1.0, limit)
    for attempt in range(_TRIALS):
        point, slope = trial(length)
        if slope <= 0:
            if slope >= _FLATTENED * first_slope or length == limit:
                return point, length
            short, short_slope, best = length, slope, point
        else:
            long, long_slope = length, slope
        if long == math.inf:
            length = min(short * 4.0 ** (1 + attempt // 2), limit)
        elif long - short <= 1e-12 * long:
            break
        elif short and long > 20 * short:
            length = math.sqrt(short * long)
        else:
            # The secant aims just short of the zero, on the side where descent is certain.
            share = (0.05 * first_slope - short_slope) / (long_slope - short_slope)
            if math.isinf(long_slope) or (short and attempt % 2 == 0):
                share = 0.5 if short or not attempt else 0.5 ** (attempt + 1)
            least = 0.1 if short else 0.1 ** (1 + attempt // 2)
            length = short + (long - short) * min(max(share, least), 0.95)
    return best, short
