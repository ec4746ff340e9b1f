"""`Near` targets that the weights stay far from."""

from __future__ import annotations

import numpy as np

from calopt.calibration.posing.problem import Problem
from calopt.convex.arrays import Floats, divide
from calopt.errors import InputError
from calopt.wording import number, quote, some_of

# In standard errors.
_FAR = 4


def refuse_other_scale(problem: Problem, weights: Floats) -> None:
    """Raise if `Near` counts were weighed against input weights that count no population."""
    for margin in problem.constraints.margins if problem.growth is None else ():
        if margin.amount is None and not margin.households and (margin.low == margin.high).all():
            size, start = margin.low.sum(), problem.weights.sum()
            far = abs(weights.sum() - size) > _FAR * np.hypot.reduce(margin.se)
            if far and not size / 2 < start < 2 * size:
                raise InputError(
                    f"The counts of {quote(margin.name)} sum to about {number(size)}, and the input "
                    f"weights to {number(start)}. A Near target does not make up such a difference. Add "
                    "the population size to the targets as a plain number, or scale the weights to it."
                )


def notes_on(problem: Problem, totals: Floats) -> list[str]:
    """The note on totals that end far from their `Near` values."""
    constraints = problem.constraints
    gaps = divide(
        np.abs(totals - np.clip(totals, problem.rows.low, problem.rows.high)),
        constraints.joined("se"),
    )
    if not (far := np.flatnonzero(gaps > _FAR).tolist()):
        return []
    return [
        f"The weights stay more than {_FAR} standard errors from {some_of(far, constraints.describe)}. "
        "A smaller se pulls harder."
    ]
