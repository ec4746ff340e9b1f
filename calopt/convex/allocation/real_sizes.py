"""Solvers of the allocation program in real numbers: the native one, and the form for cvxpy."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from calopt.convex.allocation.program import AllocationProgram, Prices, fit_shape, scale_to
from calopt.convex.arrays import Floats, Table, dense, diagonal_table, divide
from calopt.convex.entropy import Renyi
from calopt.convex.matrix import ConstraintMatrix, Stored
from calopt.convex.program import Program, Solution
from calopt.convex.solvers.backend import Settings
from calopt.convex.solvers.conic import Conic
from calopt.convex.solvers.newton import Newton
from calopt.errors import InputError

_ROUGH_STEPS = 200


def solve(program: AllocationProgram, solver: str) -> tuple[Floats, Prices] | None:
    """Sizes and their prices from the solver of that name, or None if it finds none."""
    if solver == "osqp":
        raise InputError('The solver osqp cannot express an allocation. Use solver="auto".')
    return _natively(program) if solver == "newton" else _with_cvxpy(program, Conic(solver))


def _calibrate(program: Program, start: Floats) -> Solution:
    found = Newton().solve(program, Settings(1e-8, start=start))
    if found.status == "converged":
        return found
    return Newton(interior=True).solve(program, Settings(1e-8))


def _natively(program: AllocationProgram) -> tuple[Floats, Prices]:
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
    """Bethel's problem. In w = 1/n it is a calibration, with the entropy 1/(2w) and V as totals."""
    assert program.ceilings is not None
    q, ceilings = sparse.csr_array(program.variances), program.ceilings
    least = program.variance_at(program.upper)
    room = np.maximum(ceilings - least, 1e-5 * ceilings)
    rough = _rough_prices(program, q, start)
    # No stratum can take up more than a whole ceiling, which keeps 1/n finite.
    share = dense((diagonal_table(1 / room) @ q).max(axis=0)).ravel()
    rows = np.flatnonzero(share > 0)
    upper, cost = program.upper[rows], program.cost[rows]
    lower = np.maximum(program.lower[rows], 1 / (1 / upper + 1.01 / share[rows]))
    unit = np.clip(np.sqrt((q.T @ rough)[rows] / cost), lower, upper)
    calibration = Program(
        Renyi(-2), ConstraintMatrix.of([Stored(sparse.csr_array(q[:, rows].T))]), 1 / unit, 0.0,
        2 * cost * unit**2, unit / upper, unit / lower, np.full(len(room), -math.inf), ceilings,
        np.zeros(len(room)), room,
    )  # fmt: skip
    found = _calibrate(calibration, -rough)
    sizes = program.lower.copy()
    sizes[rows] = 1 / found.weights
    return fit_shape(program, sizes)[0], Prices(np.maximum(-found.multipliers, 0), 1.0)


def _rough_prices(program: AllocationProgram, q: Table, start: Floats | None) -> Floats:
    """Multipliers of the right orders of magnitude, which Newton's method is slow to find.

    Each is scaled by what would meet its ceiling if all the others were scaled alike.
    """
    assert program.ceilings is not None
    alone = np.asarray(q.sqrt() @ np.sqrt(program.cost) / program.ceilings) ** 2
    mu = alone if start is None else np.maximum(start, 1e-12 * alone)
    transposed, pace = sparse.csr_array(q.T), np.ones(len(mu))
    before = np.zeros(len(mu))
    for _ in range(_ROUGH_STEPS):
        sizes = np.clip(np.sqrt(transposed @ mu / program.cost), program.lower, program.upper)
        reciprocals = divide(1.0, sizes)
        excess = q @ reciprocals - program.ceilings
        moving = q @ (reciprocals * (sizes > program.lower) * (sizes < program.upper)) / 2
        pace = np.where(excess * before < 0, np.minimum(pace, 2) / 2, np.minimum(pace * 1.2, 100))
        step = np.where(moving > 0, divide(excess, moving), np.sign(excess)) * pace
        mu, before = np.maximum(mu * np.exp(np.clip(step, -1, 1)), 1e-30 * alone), excess
    return np.asarray(mu)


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
        roomy = (ceilings + z * slack) * (1 + 1e-9)
        sizes, found = _least_cost(replace(program, budget=None, ceilings=roomy, slack=None), mu)
        mu = found.variances
        if program.cost @ sizes <= budget * (1 + 1e-9):
            break
        better = prices_of(mu)[1]
        if program.bound(better) <= z:
            break
        prices = better
    return fit_shape(program, sizes)[0], prices


def _with_cvxpy(program: AllocationProgram, backend: Conic) -> tuple[Floats, Prices] | None:
    """The same from a conic solver; None if it finds nothing.

    The variables are the sizes over rough ones, and each constraint is divided by its limit.
    """
    import cvxpy as cp

    q = sparse.csr_array(program.variances)
    weights = 1 / program.variance_at(np.ones(q.shape[1])).clip(1e-300)
    rough = fit_shape(program, np.sqrt(q.T @ weights / program.cost))[0]
    used = np.flatnonzero((q.sum(axis=0) > 0) & (program.lower < program.upper))
    if not len(used):
        mu = np.zeros(q.shape[0]) if program.budget is None else np.ones(1)
        return program.lower, Prices(mu, float(program.budget is None))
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
    if not backend.run(cp.Problem(cp.Minimize(objective), box + limits), Settings(backend.tol))[0]:
        return None
    fixed[used] = np.clip(x.value * unit, program.lower[used], program.upper[used])
    duals = [np.maximum(np.atleast_1d(limit.dual_value), 0) * factor for limit in limits]
    mu = np.ones(1) if program.ceilings is None else duals[0] / levels
    nu = 1.0 if program.budget is None else float(duals[-1][0]) / outlay
    total = 1.0 if program.slack is None else float(mu @ program.slack)
    return fixed, Prices(mu / total, nu / total)
