"""Weights that pass the check in name only: by vanishing, or far from a `Near` target."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from calopt.calibration.posing.problem import Problem
from calopt.calibration.solving.fit import Fit
from calopt.convex.arrays import Floats, divide
from calopt.convex.program import Program
from calopt.errors import InfeasibleError, InputError
from calopt.targets.encoding.constraints import Constraints
from calopt.targets.margin import Derived, Margin
from calopt.wording import number, plural, quote, some_of

# Rows have lost their weight when they keep less than this share of it, or a multiple of `tol`.
_LOST = 1e-6

# A `Near` target is far at so many standard errors.
_FAR = 4

VANISHING = (
    "Only weights that vanish would give these totals, and no target fixes the population size."
)


class VanishingError(InfeasibleError):
    """The targets allow weights of zero, and no others."""


def can_vanish(fit: Fit) -> bool:
    """Whether weights of zero would meet every target that must be met, and every bound."""
    program = fit.problem.program
    allowed = (program.softness > 0) | ((program.low <= 0) & (program.high >= 0))
    return fit.problem.growth is None and bool(allowed.all()) and not fit.add_up(_floors).any()


def _floors(problem: Problem, weights: Floats) -> Floats:
    return np.array([np.max(problem.program.lower) > 0], dtype=float)


def shrinkage(fit: Fit) -> float:
    """|Σw| over Σd, if no target fixes that; and otherwise 1."""
    return abs(fit.total / float(fit.problem.weights.sum())) if fit.problem.growth is None else 1.0


def remeasured(fit: Fit) -> Program:
    """The program whose errors are measured at the scale of these weights, and not of d."""
    old, sums = fit.problem.constraints, fit.add_up(_absolute_sums)
    growth = float(sums[0] / fit.problem.weights.sum())
    sizes = Constraints.measured(old.margins, old.matrix, old.before, sums[1:], growth).sizes
    return replace(fit.program, sizes=np.minimum(sizes, fit.program.sizes))


def _absolute_sums(problem: Problem, weights: Floats) -> Floats:
    """Σ|w|, and then |X|′d."""
    matrix, d = problem.constraints.matrix, problem.weights
    return np.append(np.abs(weights).sum(), matrix.absolute_totals(d, matrix.totals(d)))


def _observed(fit: Fit) -> Iterator[tuple[str, float, float]]:
    """For each spread variable, the share of the weight in rows that have it: before and after."""
    for spread in fit.problem.spreads:
        rows = spread.patterns < 0
        before, after = (
            float(w @ rows / (w.sum() or 1)) for w in (fit.problem.weights, fit.weights)
        )
        yield quote(spread.margin.name), before, after


def _subgroups(fit: Fit) -> Iterator[tuple[str, float]]:
    """For each variable with shares or a mean in a subgroup, the part of its share that this keeps."""
    amounts = (m.amount for m in fit.problem.constraints.margins if isinstance(m.amount, Derived))
    scopes = {x.variable: x.scope for x in amounts if x.centre is not None and x.scope is not None}
    for name, rows in scopes.items():
        before, after = (
            float(w @ rows / (w.sum() or 1)) for w in (fit.problem.weights, fit.weights)
        )
        yield quote(name), after / before


def refuse_erasure(fit: Fit) -> None:
    """Raise if a target is met by giving all weight to rows that lack a value, or are of no subgroup."""
    for name, kept in _subgroups(fit):
        if kept <= max(_LOST, 100 * fit.tol):
            raise InfeasibleError(
                f"The targets for {name} can be met only by giving no weight to that subgroup: its rows "
                "cannot reach them. Correct the targets."
            )
    for name, before, after in _observed(fit):
        if abs(after) <= max(_LOST, 100 * fit.tol) * before:
            raise InfeasibleError(
                f"The target for {name} can be met only by giving no weight to the rows that have a "
                "value: they cannot reach it themselves. If a blank means no or zero, fill it in; "
                "otherwise correct the target."
            )


def refuse_other_scale(fit: Fit) -> None:
    """Raise if `Near` counts were weighed against input weights that count no population."""
    for margin in fit.problem.constraints.margins if fit.problem.growth is None else ():
        near = margin.importance is None and (margin.low == margin.high).all()
        if margin.amount is None and not margin.households and near:
            size, start = margin.low.sum(), fit.problem.weights.sum()
            far = abs(fit.total - size) > _FAR * np.hypot.reduce(margin.se)
            if far and not size / 2 < start < 2 * size:
                raise InputError(
                    f"The counts of {quote(margin.name)} sum to about {number(size)}, and the input "
                    f"weights to {number(start)}. A Near target does not make up such a difference. Add "
                    "the population size to the targets as a plain number, or scale the weights to it."
                )


def _relaxed_size(problem: Problem) -> tuple[Margin, float] | None:
    """Counts with an importance that are on another scale than the input weights, and their sum."""
    for margin in problem.constraints.margins:
        counted = margin.amount is None and not (margin.households or margin.free.any())
        size, start = float(margin.middles.sum()), problem.weights.sum()
        if counted and margin.importance is not None and not size / 1.5 < start < 1.5 * size:
            return margin, size
    return None


def surprises(fit: Fit) -> Iterator[str]:
    """The notes on what a user would not expect of weights that passed."""
    problem, constraints = fit.problem, fit.problem.constraints
    if problem.rows.softness.any():
        gaps = np.abs(fit.totals - np.clip(fit.totals, problem.rows.low, problem.rows.high))
        if far := np.flatnonzero(divide(gaps, constraints.joined("se")) > _FAR).tolist():
            yield (
                f"The weights stay more than {_FAR} standard errors from "
                f"{some_of(far, constraints.describe)}. A smaller se pulls harder."
            )
        yield (
            "An `se` only says how hard its target pulls, and the variances take the value as known. "
            "If it is the error of a published estimate, give it as `published_se`."
        )
    if problem.growth is None and (found := _relaxed_size(problem)):
        yield (
            f"The counts of {quote(found[0].name)} may be missed, and sum to about {number(found[1])}; "
            f"the input weights sum to {number(problem.weights.sum())}. Add the population size to the "
            "targets, or the distance holds the weights near the input."
        )
    if (kept := shrinkage(fit)) < 0.1:
        yield (
            f"No target fixes the population size, and the weights sum to {number(kept, 2)} times the "
            "input weights. Add it to the targets if totals matter."
        )
    for name, before, after in _observed(fit):
        if after < before / 2:
            yield f"The rows that have {name} went from {before:.1%} to {after:.1%} of the weight."
    for spread, (name, _, after) in zip(problem.spreads, _observed(fit), strict=True):
        own = constraints.flags([k == spread.place for k in range(len(constraints.margins))])
        if (margin := constraints.margins[spread.place]).yields.any() or margin.aims is not None:
            aims = margin.middles if margin.aims is None else np.nan_to_num(margin.aims)
            if after and not np.allclose(fit.totals[own], aims, 1e-6, 0):
                yield (
                    f"The rows that lack {name} count as meeting its target. Among the others, the gap "
                    f"to it is {number(1 / after, 3)} times what the margins and misses show."
                )
    for name, kept in _subgroups(fit):
        if kept < 0.5:
            yield f"The subgroup of {name} kept only {kept:.1%} of its share of the weight."
    negative, lost = fit.add_up(partial(_too_low, _LOST * abs(fit.total) / problem.weights.sum()))
    if negative:
        yield f"The weight is negative in {plural(int(negative), 'row')}."
    if lost:
        yield f"The targets leave next to no weight to {plural(int(lost), 'row')}."


def _too_low(ratio: float, problem: Problem, weights: Floats) -> Floats:
    """The rows with w/d below −ratio; and those within it of zero, unless their count is zero."""
    if weights.min() >= ratio * problem.weights.max():
        return np.zeros(2)
    floor, constraints = ratio * problem.weights, problem.constraints
    if not (low := weights < floor).any():
        return np.zeros(2)
    counts = constraints.flags([margin.amount is None for margin in constraints.margins])
    excluded = problem.rows.matrix.dot((counts & (problem.rows.high == 0)).astype(float)) > 0
    return np.array(
        [np.sum(weights < -floor), np.sum(low & (weights >= -floor) & ~excluded)], float
    )
