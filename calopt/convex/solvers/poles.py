"""A start for Newton's method under an entropy whose g⁻¹ has a pole."""

from __future__ import annotations

import numpy as np

from calopt.convex.arrays import Floats, Mask, divide, each_row
from calopt.convex.matrix import Factor
from calopt.convex.program import Program, arguments_at, flexibility, ratios_for, starting_ratios

# `approach` takes so many steps, or ends when no ratio is further than this share from g⁻¹(u).
_STEPS, _CLOSE = 30, 0.6


def approach(program: Program, usable: Mask, hessian: Factor) -> tuple[Floats | None, int]:
    """A start near the solution when g⁻¹ has a pole, if any is found, and the number of steps.

    Under empirical likelihood, the row that is closest to the pole cuts every step on the dual short.
    These steps keep r apart from g⁻¹(u), so that u may pass the pole on its way: each solves the program
    with g linearized at r, and each row then takes the smaller of its linear and its exact move.
    The targets are exact and the ratios unbounded; `hessian` is that at the start.
    """
    matrix, entropy = program.matrix, program.entropy
    r = each_row(starting_ratios(program), len(program.base))
    with np.errstate(all="ignore"):
        for steps in range(1, _STEPS + 1):
            h = flexibility(program, r)
            if steps > 1:
                hessian = Factor(matrix.gram(h), 1e-14, usable)
            slope, give = entropy.derivative(r), divide(h * program.scale, program.base)
            at_zero = r + give * (program.offset - slope)
            multipliers = hessian.solve(program.low - matrix.totals(program.base * at_zero))
            u = arguments_at(program, multipliers)
            linear, exact = r + give * (u - slope), ratios_for(program, u)
            r = np.where(np.abs(exact - r) < np.abs(linear - r), exact, linear)
            if not np.isfinite(r).all():
                break
            if (np.abs(exact - linear) <= _CLOSE * np.maximum(np.abs(r), 1)).all():
                return multipliers, steps
    return None, steps
