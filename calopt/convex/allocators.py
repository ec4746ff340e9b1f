"""Solvers of the allocation program in real numbers: the native one, and the form for cvxpy."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from calopt.convex.allocation import AllocationProgram, Prices, fit_shape, scale_to
from calopt.convex.arrays import Floats, dense, diagonal_table, divide
from calopt.convex.factor import Factor
from calopt.convex.line_search import search

_MAX_ITER = 500


def solve_natively(program: AllocationProgram) -> tuple[Floats, Prices]:
    """Sizes and prices. At the optimum n = clip(√(Q′μ / (ν·cost))) (book 4.2, Theorem 4.1)."""
    if program.variances.shape[0] == 1 and program.slack is None:
        sizes, t = fit_shape(program, np.sqrt(dense(program.variances)[0] / program.cost))
        if program.budget is None:
            return sizes, Prices(np.array([t * t]), 1.0)
        spare = program.cost @ sizes < program.budget * (1 - 1e-12)
        return sizes, Prices(np.ones(1), 0.0 if spare or t == 0 else 1 / (t * t))
    if program.budget is None:
        return _least_cost(program, None)
    return _best_compromise(program)


def _least_cost(program: AllocationProgram, start: Floats | None) -> tuple[Floats, Prices]:
    """Bethel's problem, by Newton's method on the multipliers μ ≥ 0 of the ceilings."""
    assert program.ceilings is not None
    q = sparse.csr_array(diagonal_table(1 / program.ceilings) @ sparse.csr_array(program.variances))
    cost, lower, upper = program.cost, program.lower, program.upper

    def at(mu: Floats) -> tuple[Floats, Floats, Floats]:
        sizes = np.clip(np.sqrt(q.T @ mu / cost), lower, upper)
        # Only a stratum that no multiplier reaches can be empty, and its ceilings are then far off.
        return mu, sizes, q @ (1 / np.maximum(sizes, 1e-100)) - 1

    alone = np.asarray(q.sqrt() @ np.sqrt(cost)) ** 2
    point, damping = at(alone / len(alone) if start is None else start * program.ceilings), 1e-3
    for _ in range(_MAX_ITER):
        mu, sizes, excess = point
        error = np.abs(np.where(mu > 0, excess, np.maximum(excess, 0))).max()
        if error <= 1e-12:
            break
        h = divide(0.5 / cost, sizes**3)
        free = (sizes > lower) & (sizes < upper)
        hessian = q @ diagonal_table(h * free) @ q.T
        ridge = (q * q) @ h * max(damping * min(error, 1), 1e-13)
        step = _nonnegative_step(sparse.csr_array(hessian + diagonal_table(ridge)), excess, mu)

        def trial(
            length: float, mu: Floats = mu, step: Floats = step, error: float = error
        ) -> tuple[Any, float]:
            moved = mu + length * step
            found = at(np.where(moved > 1e-14 * mu, moved, 0))
            reached = np.abs(np.where(found[0] > 0, found[2], np.maximum(found[2], 0))).max()
            return found, 0.0 if reached < min(0.5 * error, 1e-6) else -float(step @ found[2])

        limit = float((-mu[step < 0] / step[step < 0]).min(initial=math.inf))
        found, length = (
            search(trial, -float(step @ excess), limit) if step @ excess > 0 else (None, 0)
        )
        if found is None:
            break
        point, damping = found, np.clip(damping * (10 if length < 0.3 else 0.1), 1e-9, 1e3)
    mu, sizes, _ = point
    return fit_shape(program, sizes)[0], Prices(mu / program.ceilings, 1.0)


def _nonnegative_step(hessian: Any, excess: Floats, mu: Floats) -> Floats:
    """The Newton step, with multipliers held at zero one after another as they would pass it."""
    step, free = np.zeros(len(mu)), (mu > 0) | (excess > 0)
    while True:
        move = Factor(hessian, 1e-15, free).solve(excess - hessian @ step)
        crossing = mu + step + move < 0
        if not crossing.any():
            return step + move
        reach = np.where(crossing, divide(-(mu + step), move), math.inf)
        first = np.where(reach == reach.min(), -mu, step + reach.min() * move)
        options = [np.maximum(x, -mu) for x in (first, step + move, step + move / 2)]
        step = min(options, key=lambda s: float(s @ (hessian @ s / 2 - excess)))
        free &= ~(crossing & (step == -mu))


def _best_compromise(program: AllocationProgram) -> tuple[Floats, Prices]:
    """The least z whose ceilings can be afforded. The cost is convex in z: Newton from below."""
    ceilings, slack, budget = program.ceilings, program.slack, program.budget
    assert ceilings is not None
    assert slack is not None
    assert budget is not None
    box = (program.lower, program.upper)

    def prices_of(mu: Floats) -> tuple[Floats, Prices]:
        """The sizes that are best for these weights of the variances, and the prices."""
        mu = mu / (mu @ slack)
        shape = np.sqrt(program.variances.T @ mu / program.cost)
        t = scale_to(shape, *box, program.cost, budget)
        sizes = np.clip(t * shape, *box)
        spare = program.cost @ sizes < budget * (1 - 1e-12)
        return sizes, Prices(mu, 0.0 if spare or t == 0 else 1 / (t * t))

    best = (program.variance_at(program.upper) - ceilings) / slack
    starts = [prices_of(np.eye(1, len(slack), int(best.argmax()))[0])[1], prices_of(1 / slack)[1]]
    prices, mu = max(starts, key=program.bound), None
    for _ in range(100):
        z = program.bound(prices)
        roomy = ceilings + z * slack + 1e-11 * np.abs(ceilings + z * slack)
        sizes, found = _least_cost(replace(program, budget=None, ceilings=roomy, slack=None), mu)
        mu = found.variances
        if program.cost @ sizes <= budget * (1 + 1e-11):
            break
        better = prices_of(mu)[1]
        if program.bound(better) <= z:
            break
        prices = better
    return fit_shape(program, sizes)[0], prices


def solve_with_cvxpy(
    program: AllocationProgram, run: Callable[[Any], bool]
) -> tuple[Floats, Prices] | None:
    """Sizes and prices from `run`, which solves a cvxpy problem; None if it finds nothing.

    The variables are the sizes over rough ones, and each constraint is divided by its limit.
    """
    import cvxpy as cp

    q = sparse.csr_array(program.variances)
    weights = 1 / program.variance_at(np.ones(q.shape[1])).clip(1e-300)
    rough = fit_shape(program, np.sqrt(q.T @ weights / program.cost))[0]
    used = np.flatnonzero((q.sum(axis=0) > 0) & (program.lower < program.upper))
    if not len(used):
        return solve_natively(program)
    fixed = program.lower.copy()
    fixed[used] = 0
    x, unit, count = cp.Variable(len(used)), rough[used], len(used)
    levels, outlay = program.variance_at(rough).clip(1e-300), float(program.cost @ rough)
    scaled = diagonal_table(count / levels) @ q[:, used] @ diagonal_table(1 / unit)
    variances = scaled @ cp.inv_pos(x) + count * program.variance_at(fixed) / levels
    spent = count / outlay * ((program.cost[used] * unit) @ x + program.cost @ fixed)
    box = [x >= program.lower[used] / unit]
    if len(capped := np.flatnonzero(np.isfinite(program.upper[used]))):
        box.append(x[capped] <= (program.upper[used] / unit)[capped])

    limits, objective, factor = [], variances[0], float(levels[0])
    if program.ceilings is not None:
        allowed, objective, factor = count * program.ceilings / levels, spent, outlay
        if program.slack is not None:
            objective, factor = cp.Variable(), float((levels / program.slack).max())
            allowed = allowed + objective * factor * program.slack / levels
        limits.append(variances <= allowed)
    if program.budget is not None:
        limits.append(spent <= count * program.budget / outlay)
    if not run(cp.Problem(cp.Minimize(objective), box + limits)):
        return None
    fixed[used] = np.clip(x.value * unit, program.lower[used], program.upper[used])
    duals = [np.maximum(np.atleast_1d(limit.dual_value), 0) * factor for limit in limits]
    mu = np.ones(1) if program.ceilings is None else duals[0] / levels
    nu = 1.0 if program.budget is None else float(duals[-1][0]) / outlay
    total = 1.0 if program.slack is None else float(mu @ program.slack)
    return fixed, Prices(mu / total, nu / total)
