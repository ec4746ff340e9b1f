"""Whole-number sizes for the allocation program, with a bound on how far they are from the best."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from calopt.convex.allocation.program import AllocationProgram, Prices
from calopt.convex.arrays import Floats, Ints, divide

# HiGHS is asked for the exact optimum when at most this many single units are still in doubt.
_EXACT_UNITS = 2000
_NODES = 500


def units_between(low: Floats, high: Floats) -> tuple[Ints, Floats]:
    """For each unit that takes a stratum from `low` towards `high`: the stratum, and its size before."""
    counts = (high - low).astype(np.intp)
    strata = np.repeat(np.arange(len(low)), counts)
    return strata, low[strata] + np.arange(len(strata)) - (np.cumsum(counts) - counts)[strata]


def by_priority(priority: Floats, low: Floats, high: Floats) -> tuple[Ints, Floats]:
    """Those units in falling order of priority/(k(k + 1)). A tie goes to the earlier stratum."""
    strata, k = units_between(low, high)
    with np.errstate(divide="ignore", invalid="ignore"):
        order = np.argsort(-priority[strata] / (k * (k + 1)), kind="stable")
    return strata[order], k[order]


def first_to_reach(
    priority: Floats, lower: Floats, upper: Floats, reached: Callable[[Floats], bool]
) -> tuple[Floats, Floats]:
    """Hand out units in order of priority: the sizes just before `reached` holds, and just after.

    The priorities of a stratum fall, so each point of this sequence has the least Σ priority/n for
    its number of units (book 4.2). A search over the threshold leaves a few units a stratum to sort,
    so the time does not depend on the sample size.
    """
    upper = np.where(priority > 0, upper, lower)
    if reached(lower):
        return lower, lower
    if not reached(upper):
        return upper, upper

    def above(threshold: float) -> Floats:
        k: Floats = np.clip(np.floor(np.sqrt(priority / threshold)) - 1, lower, upper)
        for _ in range(3):  # the root is within two of the answer; the comparison itself is exact
            k += (k < upper) & (divide(priority, k * (k + 1)) > threshold)
        return k

    live = priority > 0
    high_bar = float(priority.max())
    low_bar = float((priority[live] / (upper[live] + 1) ** 2).min())
    low, high = lower, upper
    while (high - low).sum() > 2 * len(low) + 100 and high_bar > low_bar * (1 + 1e-15):
        bar = math.sqrt(high_bar) * math.sqrt(low_bar)
        if reached(sizes := above(bar)):
            low_bar, high = bar, sizes
        else:
            high_bar, low = bar, sizes
    strata, _ = by_priority(priority, low, high)

    def after(count: int) -> Floats:
        return low + np.bincount(strata[:count], minlength=len(low))

    left, right = 0, len(strata)
    while right - left > 1:
        middle = (left + right) // 2
        left, right = (left, middle) if reached(after(middle)) else (middle, right)
    return after(left), after(right)


def in_order(program: AllocationProgram, priority: Floats) -> Floats:
    """The last affordable sizes in order of priority, or the first that meet the ceilings."""
    box = (priority, program.lower, program.upper)
    if program.budget is None:
        return first_to_reach(*box, program.is_feasible)[1]
    return first_to_reach(*box, lambda sizes: not program.is_feasible(sizes))[0]


def optimise(program: AllocationProgram, sizes: Floats, prices: Prices) -> tuple[Floats, float]:
    """Whole sizes near the real ones, and a value that no whole sizes can beat."""
    q, c, constant = program.lagrangian(prices)
    if program.variances.shape[0] == 1:
        whole = in_order(program, np.asarray(program.variances.T @ np.ones(1)) / program.cost)
        if np.ptp(program.cost) == 0:
            return whole, program.objective(whole)
    else:
        whole = np.ceil(sizes - 1e-9) if program.budget is None else np.floor(sizes + 1e-9)
        whole = np.clip(whole, program.lower, program.upper)
        if not program.is_feasible(whole):
            whole = np.ceil(sizes) if program.budget is None else np.floor(sizes)
    if program.slack is not None:
        whole = _relieve_the_worst(program, whole)
    whole = _use_what_is_left(program, whole, q)

    def term(n: Floats) -> Floats:
        return divide(q, n) + c * n

    with np.errstate(divide="ignore", invalid="ignore"):
        root = np.where(q > 0, np.sqrt(q / c), 0)
    near = [np.clip(f(root), program.lower, program.upper) for f in (np.floor, np.ceil)]
    least = np.minimum(term(near[0]), term(near[1]))
    bound = float(least.sum() - constant)
    # Better sizes can raise no stratum's term by more than the gap, which leaves a narrow window.
    level = least + (program.objective(whole) - bound) + 1e-12 * least.sum()
    reach = np.sqrt(np.maximum(level**2 - 4 * q * c, 0))
    low = np.clip(np.ceil(divide(2 * q, level + reach) - 1e-9), program.lower, whole)
    high = np.where(c > 0, np.floor(divide(level + reach, 2 * c) + 1e-9), math.inf)
    high = np.clip(high, whole, program.upper)
    high = np.where(program.variances.T @ np.ones(program.variances.shape[0]) > 0, high, low)
    if (high - low).sum() > _EXACT_UNITS:
        return whole, min(bound, program.objective(whole))
    exact, proved = _branch_and_bound(program, low, high, whole)
    return exact, min(max(bound, proved), program.objective(exact))


def _relieve_the_worst(program: AllocationProgram, sizes: Floats) -> Floats:
    """While the budget lasts, add the unit that does most for the variance furthest over its limit."""
    assert program.budget is not None
    rows, columns = sparse.csr_array(program.variances), sparse.csc_array(program.variances)
    sizes, left = sizes.copy(), program.budget - program.cost @ sizes
    excess = program.variance_at(sizes) - np.asarray(program.ceilings)
    while True:
        k = int((excess / np.asarray(program.slack)).argmax())
        own = slice(rows.indptr[k], rows.indptr[k + 1])
        strata = rows.indices[own]
        n, cost = sizes[strata], program.cost[strata]
        affordable = (n < program.upper[strata]) & (cost <= left)
        gains = divide(rows.data[own], cost * n * (n + 1)) * affordable
        if not gains.any():
            return sizes
        h = strata[gains.argmax()]
        own = slice(columns.indptr[h], columns.indptr[h + 1])
        excess[columns.indices[own]] -= columns.data[own] / (sizes[h] * (sizes[h] + 1))
        sizes[h], left = sizes[h] + 1, left - program.cost[h]


def _use_what_is_left(program: AllocationProgram, sizes: Floats, q: Floats) -> Floats:
    """Add units while the budget lasts, or drop them while the ceilings hold, the best first."""
    sizes, cost = sizes.copy(), program.cost
    columns = sparse.csc_array(program.variances)
    changed = True
    while changed:
        changed = False
        if program.budget is not None:
            left = program.budget - cost @ sizes
            helps = (sizes < program.upper) & (cost <= left) & (q > 0)
            for h in np.flatnonzero(helps)[
                np.argsort(-divide(q, cost * sizes * (sizes + 1))[helps], kind="stable")
            ]:
                if cost[h] <= left:
                    sizes[h], left, changed = sizes[h] + 1, left - cost[h], True
            continue
        assert program.ceilings is not None
        room = program.ceilings - program.variance_at(sizes)
        loss = divide(1.0, sizes * (sizes - 1))
        spare = np.flatnonzero(sizes > program.lower)
        for h in spare[np.argsort((q * loss / cost)[spare], kind="stable")]:
            own = slice(columns.indptr[h], columns.indptr[h + 1])
            rows, rise = columns.indices[own], columns.data[own] * loss[h]
            if (rise <= room[rows]).all():
                room[rows] -= rise
                sizes[h], changed = sizes[h] - 1, True
    return sizes


def _branch_and_bound(
    program: AllocationProgram, low: Floats, high: Floats, known: Floats
) -> tuple[Floats, float]:
    """The best sizes within a window, with a yes or no for each unit, and HiGHS's bound."""
    import highspy

    strata, k = units_between(low, high)
    best = program.objective(known)
    if not len(strata):
        return known, best
    gains = sparse.csc_array(program.variances)[:, strata].toarray() / (k * (k + 1))
    costs, start = program.cost[strata], program.variance_at(low)
    # Every row is in units of one typical step, so that HiGHS's tolerances are a tiny part of one.
    steps = np.where(gains.any(axis=1), gains.max(axis=1), 1)
    rows: list[Floats] = []
    limits: list[Floats] = []
    if program.budget is None:
        unit, offset, objective = costs.mean(), program.objective(low), np.append(costs, 0)
    elif program.slack is None:
        unit, offset, objective = steps[0], start[0], np.append(-gains[0], 0)
    else:
        unit, offset = float((steps / program.slack).min()), best
        objective = np.append(np.zeros(len(k)), unit)
    if program.budget is not None:
        rows.append(np.append(costs, 0)[None, :] / costs.mean())
        limits.append(np.array([program.budget - program.cost @ low]) / costs.mean())
    if program.ceilings is not None:
        slack = np.zeros(len(start)) if program.slack is None else program.slack
        rows.append(np.c_[-gains, -unit * slack] / steps[:, None])
        limits.append((program.ceilings + best * slack - start) / steps)
    width = math.inf if program.slack is not None else 0
    # SciPy's copy of HiGHS prints to the terminal now and then, whatever it is told.
    solver, matrix = highspy.Highs(), sparse.csr_array(np.vstack(rows))
    for name, value in (("output_flag", False), ("mip_rel_gap", 0.0), ("mip_max_nodes", _NODES)):
        solver.setOptionValue(name, value)
    count, everyone = len(k), np.arange(len(k) + 1, dtype=np.int32)
    solver.addVars(count + 1, np.append(np.zeros(count), -width), np.append(np.ones(count), width))
    solver.changeColsCost(count + 1, everyone, objective / unit * 1e4)
    solver.changeColsIntegrality(
        count, everyone[:-1], np.full(count, highspy.HighsVarType.kInteger)
    )
    most = np.concatenate(limits)
    entries = (matrix.nnz, matrix.indptr, matrix.indices, matrix.data)
    solver.addRows(len(most), np.full(len(most), -math.inf), most, *entries)
    solver.run()
    solution = solver.getSolution()
    finished = solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
    if not solution.value_valid:
        return known, -math.inf
    sizes = low + np.bincount(strata, np.round(solution.col_value[:-1]), len(low))
    feasible = program.is_feasible(sizes)
    if feasible and program.objective(sizes) < best:
        known = sizes
    bound = offset + solver.getInfo().mip_dual_bound * unit / 1e4
    return known, program.objective(known) if feasible and finished else bound
