"""Equivalent programs that are easier to solve, each with the way back."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from calopt.convex.arrays import Floats, Mask, each_row
from calopt.convex.program import Program, Solution


def recentre(program: Program) -> tuple[Program, Floats]:
    """Start from weights that have the right sum; the multipliers move by the returned shift.

    When Σw is fixed, a constant added to the offset changes nothing but the multipliers. Setting
    it here matters when weights grow a millionfold: g(r) = −1/r would otherwise be reached as
    −1 + x′λ, and lose six digits.
    """
    shift = np.zeros(len(program.low))
    exact = program.exact
    margin = next((columns for columns in program.matrix.margins if exact[columns].all()), None)
    if margin is None or np.ptp(program.offset) or np.ptp(program.scale):
        return program, shift
    mean_ratio = np.array([program.low[margin].sum() / program.base.sum()])
    low, high = program.entropy.domain
    if np.ndim(low) or np.ndim(high) or not low < mean_ratio[0] < high:
        return program, shift
    with np.errstate(all="ignore"):
        offset = float(program.entropy.derivative(mean_ratio)[0])
    least, greatest = program.entropy._derivative_range
    if not least < offset < greatest:
        return program, shift
    shift[margin] = (offset - np.max(program.offset)) * np.max(program.scale)
    return replace(program, offset=offset), shift


def duality_gap(program: Program, solution: Solution, totals: Floats) -> float:
    """The gap of the recentred program, in which rounding of Σw does not weigh on it."""
    centred, shift = recentre(program)
    return centred._duality_gap(replace(solution, multipliers=solution.multipliers - shift), totals)


def close_zero_targets(program: Program) -> tuple[Program, Floats]:
    """Fix at zero the rows that a zero target leaves no choice for.

    With weights that cannot be negative, a zero total of a column of one sign needs zero weights,
    which most entropies reach only as a multiplier goes to infinity. The second value holds those
    infinite multipliers, and zero for every other target.
    """
    limits = np.zeros(len(program.low))
    hard = program.softness == 0
    candidates = hard & ((program.high == 0) | (program.low == 0))
    if not candidates.any() or np.any(np.less(program.lower, 0)):
        return program, limits
    with np.errstate(all="ignore"):
        at_zero = program.entropy.derivative(np.zeros(1))
    if not np.all(at_zero == -math.inf) or program.entropy._excludes(np.zeros(1)):
        return program, limits
    live = (program.base > 0).astype(float)
    signed = program.matrix.totals(live)
    absolute = program.matrix.absolute_totals(live, signed)
    candidates &= absolute > 0
    limits[candidates & (program.high == 0) & (signed == absolute)] = -math.inf
    limits[candidates & (program.low == 0) & (signed == -absolute)] = math.inf
    closed: Mask = program.matrix.dot(-np.sign(limits)) > 0
    lower = each_row(program.lower, len(live))
    if not closed.any() or (lower[closed & (live > 0)] > 0).any():
        return program, np.zeros_like(limits)
    return replace(program, upper=np.where(closed, lower, program.upper)), limits
