"""The targets that were given up at a price: what opposes each, and what another importance would do."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from calopt.calibration.all_groups import SolvedGroups
from calopt.calibration.posing.groups import Group
from calopt.calibration.solved_group import SolvedGroup
from calopt.calibration.solving.fit import Fit
from calopt.convex.arrays import Floats, Ints, dense, divide, each_row
from calopt.convex.program import arguments_at, finite_multipliers, priced
from calopt.convex.reductions import recentre
from calopt.convex.solvers.dual import starting_flexibility
from calopt.errors import CaloptError
from calopt.targets.relaxing import reweighed

# So many opponents are named, of those that have at least this share.
_NAMED, _LEAST_SHARE = 3, 0.005

# What the report multiplies the importances by.
_FACTORS = (0.01, 0.1, 1.0, 10.0, 100.0)


def with_reasons(solved: SolvedGroup, misses: pd.DataFrame) -> pd.DataFrame:
    """The misses, on an index of their columns, with `importance`, `price` and `opposed_by`."""
    problem, columns = solved.problem, misses.index.to_numpy()
    paid, importance = (
        priced(problem.rows)[columns],
        problem.constraints.joined("importances")[columns],
    )
    reasons = np.full(len(columns), "", dtype=object)
    if solved.fit.optimal and solved.fit.in_memory and paid.any():
        reasons[paid] = list(_opposed_by(solved, columns[paid]))
    importance = np.where(paid, importance, np.nan)
    price = importance * solved.fit.true_errors[columns]
    return misses.assign(importance=importance, price=price, opposed_by=reasons)


def _opposed_by(solved: SolvedGroup, columns: Ints) -> Iterator[str]:
    """What holds each of these targets back, with its share of all that does.

    Target k pulls row i by x_ik λ_k. Summed over the rows of target j with the weights h x_ij, where h is
    the flexibility at the start, that is H_jk λ_k. At the optimum these pulls add up to the resistance
    of the distance, where g(r) follows them, and of the bounds, where it cannot.

    A fixed population size only hands on the pulls on other rows. So x_j is then taken about its mean.
    The pulls share only that part of the miss which the bounds alone do not explain.
    """
    fit, constraints = solved.fit, solved.problem.constraints
    program, shift = recentre(fit.program)
    matrix, h = program.matrix, starting_flexibility(program)
    multipliers = finite_multipliers(fit.solution.multipliers - shift)
    u = arguments_at(program, multipliers)
    with np.errstate(all="ignore"):
        low, high = (
            program.entropy.derivative(each_row(x, len(u))) for x in (program.lower, program.upper)
        )
        followed = np.fmin(np.fmax(u, low), high)
    resistances = [h * program.scale * x for x in (followed - program.offset, u - followed)]
    held, sums = np.array([matrix.totals(x) for x in resistances]), matrix.totals(h)
    on_all = np.append(-sums * multipliers, [x.sum() for x in resistances]) / h.sum()
    sized = matrix.margin_among(program.exact) is not None
    gram, importance = sparse.csr_array(matrix.gram(h)), constraints.joined("importances")
    constant = gram.diagonal() * h.sum() <= sums**2 * (1 + 1e-9)
    for j, alone in zip(columns.tolist(), _out_of_reach(fit, columns, sized), strict=True):
        entries = slice(gram.indptr[j], gram.indptr[j + 1])
        near = np.append(gram.indices[entries], len(sums) + np.arange(2))
        against, side = np.zeros(len(on_all)), np.sign(multipliers[j])
        direct = side * np.append(-gram.data[entries] * multipliers[near[:-2]], held[:, j])
        if sized and not constant[j]:
            against = -side * sums[j] * on_all
            direct, against[near] = direct + against[near], 0
            # Targets on other rows push both ways, and only what is left of that counts.
            against = against.clip(min=0) * max(against.sum(), 0) / (against.clip(min=0).sum() or 1)
        against[near] = direct.clip(min=0)
        doubtful = against[-2] >= _LEAST_SHARE * against.sum()
        if doubtful and importance[j] and (tied := _tied_to(solved, j)) is not None:
            against[:-2], against[-2] = against[:-2] + tied * (against[-2] or 1), 0
        if not against.any():
            against[-1 if importance[j] else -2] = 1
        alone *= not (sized and constant[j])
        against *= (1 - alone) / against.sum()
        against[-1] += alone
        yield _in_words(solved, against) if constraints.absolute[j] else "no row has it"


def _tied_to(solved: SolvedGroup, column: int) -> Floats | None:
    """The part of each target that holds, if those fix this one's total. The distance then does not."""
    regression = solved.fitted_regression
    basis, products = regression.basis, dense(regression.basis.gram[[column]])[0]
    slopes = regression.factor.solve(products)
    if not products[column] - products @ slopes < 1e-9 * products[column]:
        return None
    slopes = basis.restore(slopes)
    parts = np.abs(slopes) * np.sqrt(basis.gram.diagonal()[: len(slopes)])
    return np.asarray(parts / parts.sum())


def _out_of_reach(fit: Fit, columns: Ints, sized: bool) -> Iterator[float]:
    """The share of each miss that the bounds would leave if no other target were there but the size."""
    program, w = fit.program, fit.solution.weights
    huge = 1e6 * np.abs(w).sum()
    lower, upper = (np.clip(side, -huge, huge) for side in program.weight_bounds())
    least, room = float(lower.sum()), upper - lower
    whole, spare = float(room.sum()), float(w.sum()) - least
    order = np.sort(columns)
    table = sparse.csc_array(program.matrix.select(order).to_sparse())
    for j, k in zip(columns, np.searchsorted(order, columns), strict=True):
        side = 1 if fit.totals[j] < program.low[j] else -1
        rows, x = (
            part[table.indptr[k] : table.indptr[k + 1]]
            for part in (table.indices, side * table.data)
        )
        # From their lower bounds, the rows take weight in the order of x; the zeros are one row.
        values, rooms = np.append(x, 0), np.append(room[rows], max(whole - room[rows].sum(), 0))
        taken = rooms * (values > 0)
        if sized:
            first = np.argsort(-values)
            taken[first] = np.diff(np.minimum(np.cumsum(rooms[first]), spare), prepend=0)
        goal = side * (program.low[j] if side > 0 else program.high[j])
        left = goal - x @ lower[rows] - values @ taken
        yield float(np.clip(left / (goal - side * fit.totals[j]), 0, 1))


def _in_words(solved: SolvedGroup, shares: Floats) -> str:
    """The last two shares are those of the distance and of the bounds."""
    rivals = np.flatnonzero(shares[:-2] > 1e-4)
    order = rivals[np.argsort(-shares[rivals].round(9), kind="stable")]
    named = order[:_NAMED]
    parts = [(solved.problem.constraints.describe(int(k)), shares[k]) for k in named]
    parts += [("the distance", shares[-2]), ("the bounds", shares[-1])]
    parts.sort(key=lambda part: -round(part[1], 9))
    parts.append(("other targets", 1 - sum(share for _, share in parts)))
    return ", ".join(f"{name} ({share:.0%})" for name, share in parts if share >= _LEAST_SHARE)


def with_importance(groups: Sequence[Group], factor: float) -> list[Group]:
    """With every importance multiplied."""
    return [replace(x, margins=[reweighed(margin, factor) for margin in x.margins]) for x in groups]


def extent_of_misses(solved: Sequence[SolvedGroup]) -> dict[str, float]:
    """How many targets are `missed`; their `largest_miss`; and the `mean_miss` of all, as shares."""
    errors = np.concatenate([x.fit.true_errors * x.missed for x in solved])
    return {
        "missed": np.count_nonzero(errors),
        "mean_miss": errors.mean(),
        "largest_miss": errors.max(),
    }


def trade_off(solved: Sequence[SolvedGroup]) -> pd.DataFrame:
    """That, and the `effective_size`, for multiples of every `importance`; blank where none is found."""
    rows = []
    for factor in _FACTORS:
        rows.append({"importance": factor})
        try:
            groups = [x.group for x in solved]
            own = solved if factor == 1 else SolvedGroups(with_importance(groups, factor))
        except CaloptError:
            continue
        w = np.concatenate([x.fit.weights for x in own])
        rows[-1] |= {**extent_of_misses(own), "effective_size": float(divide(w.sum() ** 2, w @ w))}
    return pd.DataFrame(rows)
