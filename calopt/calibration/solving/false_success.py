"""Weights that meet their targets by going to zero, which is no success."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from calopt.calibration.posing.problem import Problem
from calopt.convex.arrays import Floats
from calopt.convex.program import Program
from calopt.errors import InfeasibleError
from calopt.targets.constraints import Constraints
from calopt.wording import number, plural, quote

# Rows have lost their weight when they keep less than this share of it, or a multiple of `tol`.
_LOST = 1e-6

CAUSE = "Only weights that vanish would give these totals, and no target fixes the population size."


class VanishingError(InfeasibleError):
    """The targets allow weights of zero, and no others."""


def can_vanish(problem: Problem) -> bool:
    """Whether weights of zero would meet every target that must be met, and every bound."""
    program = problem.program
    allowed = (program.softness > 0) | ((program.low <= 0) & (program.high >= 0))
    return problem.growth is None and bool(allowed.all() and np.max(program.lower) <= 0)


def shrinkage(problem: Problem, weights: Floats) -> float:
    """|Σw| over Σd, if no target fixes that; and otherwise 1."""
    return abs(float(weights.sum() / problem.weights.sum())) if problem.growth is None else 1.0


def remeasured(problem: Problem, program: Program, weights: Floats) -> Program:
    """The program whose errors are measured at the scale of these weights, and not of d."""
    old, growth = problem.constraints, float(np.abs(weights).sum() / problem.weights.sum())
    absolute = old.matrix.absolute_totals(problem.weights, old.matrix.totals(problem.weights))
    sizes = Constraints.measured(old.margins, old.matrix, old.before, absolute, growth).sizes
    return replace(program, sizes=np.minimum(sizes, program.sizes))


def _observed(problem: Problem, weights: Floats) -> Iterator[tuple[str, float, float]]:
    """For each spread variable, the share of the weight in rows that have it: before and after."""
    for spread in problem.spreads:
        rows = spread.patterns < 0
        before, after = (float(w @ rows / (w.sum() or 1)) for w in (problem.weights, weights))
        yield quote(spread.margin.name), before, after


def refuse_erasure(problem: Problem, weights: Floats, tol: float) -> None:
    """Raise if rows with a missing value meet a target by taking all the weight."""
    for name, before, after in _observed(problem, weights):
        if abs(after) <= max(_LOST, 100 * tol) * before:
            raise InfeasibleError(
                f"The target for {name} can be met only by giving no weight to the rows that have a "
                "value: they cannot reach it themselves. If a blank means no or zero, fill it in; "
                "otherwise correct the target."
            )


def size_notes(kept: float) -> Iterator[str]:
    """The note on weights that keep only this share of their sum, if it is small."""
    if kept < 0.1:
        yield (
            f"No target fixes the population size, and the weights sum to {number(kept, 2)} times the "
            "input weights. Add it to the targets if totals matter."
        )


def notes_on(problem: Problem, weights: Floats) -> Iterator[str]:
    """What a user would not expect of weights that meet their targets."""
    d = problem.weights
    yield from size_notes(shrinkage(problem, weights))
    for name, before, after in _observed(problem, weights):
        if after < before / 2:
            yield f"The rows that have {name} went from {before:.1%} to {after:.1%} of the weight."
    floor = _LOST * abs(weights.sum()) / d.sum() * d
    if (low := weights < floor).any():
        if count := int(np.count_nonzero(weights < -floor)):
            yield f"The weight is negative in {plural(count, 'row')}."
        counts = problem.constraints.flags([m.amount is None for m in problem.constraints.margins])
        excluded = problem.rows.matrix.dot((counts & (problem.rows.high == 0)).astype(float)) > 0
        if count := int(np.count_nonzero(low & (weights >= -floor) & ~excluded)):
            yield f"The targets leave next to no weight to {plural(count, 'row')}."
