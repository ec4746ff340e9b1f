"""The targets that were given up at a price: what opposes each, and what another importance would do."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from calopt.calibration.posing.groups import Group
from calopt.calibration.solved_group import SolvedGroup
from calopt.convex.arrays import Floats, Ints, divide
from calopt.convex.program import arguments_at, finite_multipliers, priced
from calopt.convex.reductions import recentre
from calopt.convex.solvers.dual import starting_flexibility
from calopt.errors import CaloptError
from calopt.targets.relaxing import reweighed
from calopt.wording import plural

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
    if solved.fit.optimal and paid.any():
        reasons[paid] = list(_opposed_by(solved, columns[paid]))
    importance = np.where(paid, importance, np.nan)
    price = importance * solved.fit.true_errors[columns]
    return misses.assign(importance=importance, price=price, opposed_by=reasons)


def _opposed_by(solved: SolvedGroup, columns: Ints) -> Iterator[str]:
    """What holds each of these targets back, with its share of all that does.

    Target k pulls row i by x_ik λ_k. Summed over the rows of target j with the weights h x_ij, where h is
    the flexibility at the start, that is H_jk λ_k. At the optimum these pulls add up to the resistance
    of the distance, where g(r) follows them, and of the bounds, where it cannot.
    """
    fit, constraints = solved.fit, solved.problem.constraints
    program, shift = recentre(fit.program)
    multipliers, h = (
        finite_multipliers(fit.solution.multipliers - shift),
        starting_flexibility(program),
    )
    u = arguments_at(program, multipliers)
    with np.errstate(all="ignore"):
        ends = (
            program.entropy.derivative(np.atleast_1d(x) * 1.0)
            for x in (program.lower, program.upper)
        )
        followed = np.fmin(np.fmax(u, next(ends)), next(ends))
    others = [
        program.matrix.totals(h * program.scale * x)
        for x in (followed - program.offset, u - followed)
    ]
    gram = sparse.csr_array(program.matrix.gram(h)[columns])
    for row, j in enumerate(columns.tolist()):
        entries = slice(gram.indptr[row], gram.indptr[row + 1])
        rivals, side = gram.indices[entries], np.sign(multipliers[j])
        against = (
            np.append(-gram.data[entries] * multipliers[rivals], [x[j] for x in others]) * side
        )
        if not constraints.absolute[j]:
            yield "no row has it"
        elif not (against > 0).any():
            yield "the distance" if constraints.joined("importances")[j] == 0 else "the bounds"
        else:
            shares = against.clip(min=0) / against.clip(min=0).sum()
            yield _in_words(solved, rivals, shares)


def _in_words(solved: SolvedGroup, rivals: Ints, shares: Floats) -> str:
    """The last two shares are those of the distance and of the bounds."""
    order = np.argsort(-shares[:-2], kind="stable")[: np.count_nonzero(shares[:-2] > 1e-9)]
    named, rest = order[:_NAMED], order[_NAMED:]
    parts = [(solved.problem.constraints.describe(int(rivals[k])), shares[k]) for k in named]
    parts += [("the distance", shares[-2]), ("the bounds", shares[-1])]
    parts.sort(key=lambda part: -round(part[1], 9))
    parts.append((plural(len(rest), "other target"), shares[rest].sum()))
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
            groups = with_importance([x.group for x in solved], factor)
            own = solved if factor == 1 else [SolvedGroup.of(group) for group in groups]
        except CaloptError:
            continue
        w = np.concatenate([x.fit.weights for x in own])
        rows[-1] |= {**extent_of_misses(own), "effective_size": float(divide(w.sum() ** 2, w @ w))}
    return pd.DataFrame(rows)
