"""Equivalent programs that are easier to solve, with the way back; and the duality gap of one."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from calopt.convex.arrays import Floats, Ints, Mask, divide, each_row, first_of
from calopt.convex.entropy import derivative_range, excludes
from calopt.convex.program import (
    Program,
    Solution,
    arguments_at,
    finite_multipliers,
    flexibility,
    made_finite,
    priced,
    ratios_for,
)


def recentre(program: Program) -> tuple[Program, Floats]:
    """Start from weights that have the right sum; the multipliers move by the returned shift.

    When Σw is fixed, a constant added to the offset changes nothing but the multipliers. Setting
    it here matters when weights grow a millionfold: g(r) = −1/r would otherwise be reached as
    −1 + x′λ, and lose six digits.
    """
    shift = np.zeros(len(program.low))
    if (margin := exact_margin(program)) is None:
        return program, shift
    mean_ratio = np.array([program.low[margin].sum() / program.base.sum()])
    if math.isnan(offset := float(centred_offsets(program, mean_ratio)[0])):
        return program, shift
    shift[margin] = (offset - first_of(program.offset)) * first_of(program.scale)
    return replace(program, offset=offset), shift


def exact_margin(program: Program) -> Ints | None:
    """The columns of the first margin whose targets fix Σw, if one does."""
    return program.matrix.margin_among(program.exact)


def centred_offsets(program: Program, mean_ratios: Floats) -> Floats:
    """The offset at which every r is each of these; NaN where no one number does that."""
    (low, high), (least, greatest) = program.entropy.domain, derivative_range(program.entropy)
    varies = any(np.ndim(x) and np.ptp(x) for x in (program.offset, program.scale))
    if varies or np.ndim(low) or np.ndim(high):
        return np.full(len(mean_ratios), np.nan)
    with np.errstate(all="ignore"):
        inside = (low < mean_ratios) & (mean_ratios < high)
        if not inside.any():
            return np.full(len(mean_ratios), np.nan)
        offsets = program.entropy.derivative(np.where(inside, mean_ratios, mean_ratios[inside][0]))
    return np.where(inside & (least < offsets) & (offsets < greatest), offsets, np.nan)


def duality_gap(
    program: Program, solution: Solution, totals: Floats, size: float | None = None
) -> float:
    """The objective at the weights less the dual at the multipliers, over their `stiffness`.

    It is zero at the optimum, and about half the mean squared relative error of the weights, whatever
    the entropy and the size of the population. It is taken of the recentred program, in which rounding
    of Σw does not weigh on it. `size` is the stiffness, if that is known.
    """
    program, shift = recentre(program)
    multipliers = finite_multipliers(solution.multipliers - shift)
    gap = gap_of_targets(program, multipliers, totals)
    if not solution.stationary:
        r, u = _ratios_of(program, solution.weights), arguments_at(program, multipliers)
        best = made_finite(program, ratios_for(program, u))
        with np.errstate(all="ignore"):
            excess = program.entropy.value(r) - program.entropy.value(best) - u * (r - best)
            gap += np.sum(program.base * program.scale * excess, where=r != best)
    return abs(float(gap)) / ((stiffness(program, solution.weights) if size is None else size) or 1)


def gap_of_targets(program: Program, multipliers: Floats, totals: Floats) -> float:
    """The targets' part of the gap, which is all of it if the weights follow from the multipliers."""
    low, high, softness = program.low, program.high, program.softness
    miss = totals - np.where(multipliers > 0, low, np.where(multipliers < 0, high, totals))
    pull = (miss + softness * multipliers) ** 2
    gaps = np.where(softness > 0, divide(pull, 2 * softness), multipliers * miss)
    if program.prices is not None:
        # A miss within rounding of the tolerance is an error of the target, as for one without a price.
        beyond = np.array([low - totals, totals - high])
        paid = priced(program) & (beyond > 1e-9 * program.sizes)
        gaps += (np.where(paid, program.prices, 0) * np.where(paid, beyond, 0)).sum(axis=0)
    return float(gaps.sum())


def stiffness(program: Program, weights: Floats) -> float:
    """Σ w²/h, which is Σ|w|v·g′(r)|r|."""
    h = flexibility(program, _ratios_of(program, weights), at_bounds=True)
    return float(divide(weights**2, h).sum())


def _ratios_of(program: Program, weights: Floats) -> Floats:
    r = made_finite(program, divide(weights, program.base))
    return np.clip(r, program.lower, program.upper)


def close_zero_targets(program: Program) -> tuple[Program, Floats]:
    """Fix at zero the rows that a zero target leaves no choice for.

    With weights that cannot be negative, a zero total of a column of one sign needs zero weights,
    which most entropies reach only as a multiplier goes to infinity. The second value holds those
    infinite multipliers, and zero for every other target.
    """
    limits = np.zeros(len(program.low))
    if program.low.all() and program.high.all():
        return program, limits
    hard = (program.softness == 0) & ~priced(program)
    candidates = hard & ((program.high == 0) | (program.low == 0))
    if not candidates.any() or np.any(np.less(program.lower, 0)):
        return program, limits
    with np.errstate(all="ignore"):
        at_zero = program.entropy.derivative(np.zeros(1))
    if not np.all(at_zero == -math.inf) or excludes(program.entropy, 0.0):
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
