"""Entropies and programs in the terms of cvxpy. Importing this module loads cvxpy."""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse, special

from calopt.convex.arrays import Floats, Ints, diagonal_table, divide, each_row
from calopt.convex.entropy import (
    ChiSquare,
    CrossEntropy,
    Entropy,
    Logit,
    PseudoHuber,
    Renyi,
    ShiftedKL,
    Sinh,
    entropy_of_rows,
)
from calopt.convex.program import central_ratios, priced
from calopt.convex.solvers.dual import Dual

# The series of sinh stops at this power. Its slope is then right to 1e-7 for w from 1/4 to 4.
_SINH_TERMS = 19


def divergence(entropy: Entropy, rho: cp.Expression, c: Floats, power_cones: bool) -> cp.Expression:
    """G(cρ) − g(c)·cρ for each row, up to a constant.

    Factors that grow with c stay outside the cones, whose arguments are then all near 1.
    """
    if isinstance(entropy, ChiSquare) or entropy == Renyi(1):
        return cp.multiply(c**2 / 2, cp.square(rho - 1))
    if isinstance(entropy, Renyi):
        return cp.multiply(
            c ** (entropy.alpha + 1), _power_divergence(entropy.alpha, rho, power_cones)
        )
    if isinstance(entropy, ShiftedKL | CrossEntropy):
        excess = cp.multiply(c / (c - 1), rho) - 1 / (c - 1)
        if isinstance(entropy, ShiftedKL):
            return cp.multiply(c - 1, _power_divergence(0, excess, power_cones))
        return cp.multiply(c - 1, cp.rel_entr(excess, rho)) - cp.log(rho)
    w = cp.multiply(c, rho)
    if isinstance(entropy, PseudoHuber):
        length = np.hypot(entropy.m, c)
        both = cp.vstack([entropy.m / length, cp.multiply(c / length, rho)])
        value = cp.multiply(entropy.m * length, cp.norm(both, axis=0))
    elif isinstance(entropy, Logit):
        value = _logit(entropy, w, len(c))
    else:
        value = _sinh(w, power_cones) if isinstance(entropy, Sinh) else entropy.conic(w)
    return value - cp.multiply(entropy.derivative(c), w)


def _power_divergence(alpha: float, rho: cp.Expression, power_cones: bool) -> cp.Expression:
    if alpha == 0:
        return 1 - rho - cp.entr(rho)
    if alpha == -1:
        return rho - 1 - cp.log(rho)
    return (cp.power(rho, alpha + 1, approx=not power_cones) - 1) / (alpha * (alpha + 1)) - (
        rho - 1
    ) / alpha


def _logit(entropy: Logit, w: cp.Expression, count: int) -> cp.Expression:
    low, below, q, rate = (
        each_row(x, count) for x in (entropy.low, entropy.below, entropy.q, entropy.rate)
    )
    left = cp.multiply(1 / below, w - low)
    right = cp.multiply(1 / (1 - q), 1 - cp.multiply(q, left))
    far = cp.multiply(divide(1 - q, q), -cp.entr(right)) + cp.multiply(q == 0, 1 - left)
    return cp.multiply(below / rate, far - cp.entr(left))


def _sinh(w: cp.Expression, power_cones: bool) -> cp.Expression:
    total = special.jv(1, 2) * (cp.square(w) / 2 - cp.log(w))
    for k in range(3, _SINH_TERMS + 1, 2):
        # Power cones want the tiny coefficient inside them, and chains of other cones outside.
        j = special.jv(k, 2)
        inside = j if power_cones else 1.0
        for exponent in (k + 1, 1 - k):
            term = cp.power(inside ** (1 / exponent) * w, exponent, approx=not power_cones)
            total += j / inside / abs(exponent) * term
    return total / 2


@dataclass(frozen=True, eq=False)
class ConicForm:
    """A program as a `cvxpy.Problem` in the variables ρ = r/c of the rows that can move.

    The objective is divided so that a row's curvature is about 1, and each target so that its row
    of the constraints has length about 1. Redundant targets are left out.

    Attributes:
        problem: The problem.
        ratios: r for every row of the program, as an expression.
    """

    problem: cp.Problem
    ratios: cp.Expression
    _pulls: list[tuple[Ints, Floats, cp.Constraint]]
    _soft: tuple[Ints, cp.Expression | None]

    @classmethod
    def of(cls, dual: Dual, power_cones: bool = True) -> ConicForm:
        """Without `power_cones`, powers are built from second-order cones."""
        program = dual.program
        count = len(program.base)
        lower, upper = each_row(program.lower, count), each_row(program.upper, count)
        rows = np.flatnonzero((program.base > 0) & (lower < upper))
        c = each_row(central_ratios(program), count)[rows]
        entropy = entropy_of_rows(program.entropy, rows)
        fixed = dual.origin.ratios.copy()
        fixed[rows] = 0
        rho = cp.Variable(len(rows), name="ratio")
        place = sparse.csr_array((c, (rows, np.arange(len(rows)))), shape=(count, len(rows)))

        mass = (program.base * program.scale)[rows]
        unit = float(np.mean(mass * entropy.curvature(c) * c**2))
        objective = (mass / unit) @ divergence(entropy, rho, c, power_cones)
        lengths = np.sqrt(dual.reference.diagonal() * unit)
        lengths = np.where(lengths > 0, lengths, program.sizes)
        entries = program.matrix.to_sparse().T @ diagonal_table(program.base)
        scaled = sparse.csr_array(diagonal_table(1 / lengths) @ entries @ place)
        low, high = ((end - entries @ fixed) / lengths for end in (program.low, program.high))

        soft = np.flatnonzero(program.softness > 0)
        misses = scaled[soft] @ rho - low[soft] if len(soft) else None
        if misses is not None:
            stiffness = lengths[soft] ** 2 / (program.softness[soft] * unit)
            objective += cp.sum_squares(cp.multiply(np.sqrt(stiffness / 2), misses))
            misses = cp.multiply(lengths[soft] / program.softness[soft], misses)

        interval = (program.low < program.high) | priced(program)
        pulls: list[tuple[Ints, Floats, cp.Constraint]] = []
        if len(j := np.flatnonzero(program.exact & dual.usable)):
            pulls.append((j, -unit / lengths[j], scaled[j] @ rho == low[j]))
        prices = np.full((2, len(low)), np.inf) if program.prices is None else program.prices
        for sign, end, price in ((1, low, prices[0]), (-1, high, prices[1])):
            for paid in (False, True):
                chosen = interval & np.isfinite(end) & (np.isfinite(price) == paid) & (price > 0)
                if not len(j := np.flatnonzero(chosen)):
                    continue
                room = sign * (scaled[j] @ rho - end[j])
                if paid:
                    miss = cp.Variable(len(j), name="miss", nonneg=True)
                    room, objective = room + miss, objective + (price[j] * lengths[j] / unit) @ miss
                pulls.append((j, sign * unit / lengths[j], room >= 0))
        constraints = [constraint for _, _, constraint in pulls]
        # A bound at the end of the domain is in the cone already, but a square has no such end.
        floor, ceiling = (-np.inf, np.inf) if entropy == Renyi(1) else entropy.domain
        if len(held := np.flatnonzero(lower[rows] > floor)):
            constraints.append(rho[held] >= lower[rows][held] / c[held])
        if len(held := np.flatnonzero(upper[rows] < ceiling)):
            constraints.append(rho[held] <= upper[rows][held] / c[held])
        problem = cp.Problem(cp.Minimize(objective), constraints)
        return cls(problem, place @ rho + fixed, pulls, (soft, misses))

    def multipliers(self, width: int) -> Floats:
        """λ in the program's units and sign, once the problem is solved."""
        out = np.zeros(width)
        for columns, factor, constraint in self._pulls:
            out[columns] += factor * np.ravel(constraint.dual_value)
        soft, misses = self._soft
        if misses is not None:
            out[soft] = -misses.value
        return out
