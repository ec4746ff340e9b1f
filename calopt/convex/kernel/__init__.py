"""The compiled passes over the rows, where they were built. Without them NumPy does the same work.

`loops.c` holds the functions. They check their arrays, release the interpreter's lock, and add to
arrays of zeros that the caller gives:

    totals(blocks, spans, w, out)       X′w
    grams(blocks, spans, h, out)        X′ diag(h) X
    evaluate(blocks, spans, a, link, λ, r, out)     r = clip(g⁻¹(o + Xλ/v)), and X′(a·r)
    raked(blocks, a, link, t, sizes, goal, λ, r, history)   all steps of a small raking
    walk(π, directions, shape, chances, zero)       the flight of the cube method

`passes.py` calls the first three.
"""

from __future__ import annotations

import importlib
import math
import os
from enum import IntEnum
from typing import Any

# A build that an editable installation has left behind may take other arguments.
_INTERFACE = 1

# It takes so many blocks of codes and numeric columns, and codes of so many cells.
MOST_PIECES, MOST_CELLS = 48, 1 << 15


class Link(IntEnum):
    """The forms of g⁻¹ in `links.h`."""

    LINEAR = 0
    EXPONENTIAL = 1
    POWER = 2
    CROSS = 3
    SHIFTED = 4
    HUBER = 5
    LOGIT = 6
    SINH = 7


# A link is its form; o, v and the bounds on r; and four parameters. With this one, r is Xλ.
IDENTITY = (Link.LINEAR, 0.0, 1.0, -math.inf, math.inf, 0.0, 0.0, 0.0, 0.0)


def _load() -> tuple[Any, str]:
    if os.environ.get("CALOPT_KERNEL", "").lower() == "numpy":
        return None, "NumPy, as CALOPT_KERNEL asks"
    try:
        found = importlib.import_module(f"{__name__}.loops")
    except ImportError:
        return None, "NumPy, as the compiled kernel was not built"
    if found.INTERFACE != _INTERFACE:
        return None, "NumPy, as the compiled kernel is of another version: install calopt again"
    return found, "compiled kernel"


# The extension or None, and that in words.
compiled, IN_USE = _load()
