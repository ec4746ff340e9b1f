"""Questions about a calibration problem, other than its solution."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from calopt.calibration.calibrate import as_design
from calopt.calibration.posing.groups import Group
from calopt.calibration.posing.options import Options
from calopt.calibration.posing.problem import least_symmetric_width
from calopt.calibration.result import prepare
from calopt.calibration.solved_group import Part, pose
from calopt.calibration.solving.ways_out import through_calibrate
from calopt.calibration.step import for_each
from calopt.convex.reductions import recentre
from calopt.convex.solvers.backend import Backend
from calopt.convex.solvers.dual import Dual
from calopt.design.design import Design
from calopt.errors import InfeasibleError, InputError
from calopt.tables.columns import Column
from calopt.targets.targets import Tables, Targets

T = TypeVar("T")

_SOLVING = ("solver", "solver_options", "max_iter", "linearization", "best_effort", "instruments")


def _without(options: dict[str, Any], names: tuple[str, ...], function: str) -> None:
    if unused := [name for name in names if name in options]:
        raise InputError(f"`{unused[0]}` has no effect on {function}. Leave it out.")


def _for_each(groups: list[Group], work: Callable[[int], T]) -> list[T]:
    try:
        return for_each(groups, work)
    except InfeasibleError as error:
        through_calibrate(error, "best_effort")
        raise


def tightest_bounds(
    data: pd.DataFrame | Design,
    targets: Targets | Tables,
    *,
    weights: Column | None = None,
    **options: Any,
) -> tuple[float, float]:
    """(1 − t, 1 + t) for the least t at which weights with w/d in that range meet the targets.

    It takes the options of `calibrate` that shape the constraints. The lower bound can be negative,
    unless an `entropy` is given that allows no negative weights.
    """
    _without(options, ("ratio_bounds", *_SOLVING), "tightest_bounds")
    _, groups = prepare(
        as_design(data, weights), targets, Options.given({"entropy": "chi2", **options})
    )

    def width(k: int) -> tuple[float, float]:
        problem = pose(groups[k])
        t = least_symmetric_width(problem)
        if math.isinf(t):
            Part.solved(groups[k])  # raises, with the reason
            raise InfeasibleError("No ratio bounds of a sensible size allow these targets.")
        return t, float(np.min(problem.domain[0]))

    t, floor = max(_for_each(groups, width))
    return (1 - t if floor < 0 else max(1 - t, 0.0)), 1 + t


def to_cvxpy(
    data: pd.DataFrame | Design,
    targets: Targets | Tables,
    *,
    weights: Column | None = None,
    **options: Any,
) -> tuple[Any, Any]:
    """The calibration as a `cvxpy.Problem`, and the expression for its weights.

    It takes the options of `calibrate`. Add constraints on the weights by making a new problem
    from this one's objective and constraints. What you solve yourself is not checked by calopt.
    """
    import cvxpy as cp

    from calopt.convex.solvers.cvxpy_form import ConicForm

    _without(options, _SOLVING, "to_cvxpy")
    design = as_design(data, weights)
    _, groups = prepare(design, targets, Options.given(options))
    count = len(design._data)

    def form(k: int) -> tuple[Any, Any]:
        problem = pose(groups[k])
        dual = Dual(recentre(problem.program)[0], Backend.tol)
        if dual.inconsistency > Backend.tol:  # redundant targets are left out, so must agree
            Part.solved(groups[k])
        conic = ConicForm.of(dual)
        own = np.arange(len(problem.weights))
        rows = own if groups[k].rows is None else groups[k].rows
        source = own if problem.households is None else problem.households.groups.codes
        shape = (count, len(dual.program.base))
        place = sparse.csr_array((problem.spread(dual.program.base), (rows, source)), shape=shape)
        return conic.problem, place @ conic.ratios

    problems, parts = zip(*_for_each(groups, form), strict=True)
    objective = cp.Minimize(sum(problem.objective.expr for problem in problems))
    return cp.Problem(objective, [c for problem in problems for c in problem.constraints]), sum(
        parts
    )
