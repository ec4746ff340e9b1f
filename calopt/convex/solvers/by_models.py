"""Multipliers for targets that have prices, when the rows are elsewhere.

An interior-point path finds which targets are met and which are missed, but it needs the rows. So each
step here follows it on a quadratic model of them: a chi-square program with a row for each axis of the
Hessian. A search along the way to the model's solution keeps the true dual falling.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from calopt.convex.arrays import Floats, dense, divide
from calopt.convex.entropy import ChiSquare
from calopt.convex.matrix import ConstraintMatrix, Stored
from calopt.convex.program import Program, limits_of
from calopt.convex.solvers.backend import Settings
from calopt.convex.solvers.dual import Dual, Point
from calopt.convex.solvers.line_search import search
from calopt.convex.solvers.newton import Newton

_MAX_ITER, _PATIENCE = 100, 8


def follow_models(dual: Dual, settings: Settings) -> tuple[Floats, int]:
    """The best multipliers that it finds, and its number of steps."""
    point = best = dual.origin
    error = least = _error(dual, point)
    steps, idle, damping = 0, 0, 1e-3
    while (
        least > settings.tol / 10 and steps < (settings.max_iter or _MAX_ITER) and idle < _PATIENCE
    ):
        hessian = dense(dual.hessian(point) + damping * min(error, 1) * dual.reference)
        aim = Newton().solve(_model(dual, point, hessian), Settings(settings.tol / 10)).multipliers
        aim = np.clip(aim, *limits_of(dual.program))
        found, length = _towards(dual, point, aim, hessian, least)
        damping = min(damping * 30, 1e3) if length < 0.3 else max(damping / 10, 1e-8)
        point, steps = found or point, steps + 1
        error = _error(dual, point)
        idle = 0 if error < 0.9 * least or (length and error > 1e-5) else idle + 1
        if error < least:
            best, least = point, error
    return best.multipliers, steps


def _error(dual: Dual, point: Point) -> float:
    return float(np.abs(dual.residual(point) / dual.program.sizes).max())


def _model(dual: Dual, point: Point, hessian: Floats) -> Program:
    """The program whose totals are the point's, plus the Hessian times the change of the multipliers."""
    program, roots = dual.essential(), np.sqrt(hessian.diagonal())
    values, axes = np.linalg.eigh(divide(hessian, np.outer(roots, roots)))
    kept = values >= 1e-13 * values[-1]
    # With this base, the model's weights move by about the same share as those of the rows.
    base = float(divide(program.sizes**2, roots**2).max() or 1) / kept.sum()
    rows = np.sqrt(values[kept].clip(min=0) / base)[:, None] * axes[:, kept].T * roots
    shift = base * rows.sum(axis=0) + hessian @ point.multipliers - point.totals
    return replace(
        program, entropy=ChiSquare(), matrix=ConstraintMatrix.of([Stored(rows)]),
        base=np.full(len(rows), base), offset=1.0, scale=1.0, lower=-math.inf, upper=math.inf,
        low=program.low + shift, high=program.high + shift,
    )  # fmt: skip


def _towards(
    dual: Dual, point: Point, aim: Floats, hessian: Floats, least: float
) -> tuple[Point | None, float]:
    """The point to go on from, and how far it is along the way."""
    step = aim - point.multipliers

    def trial(length: float) -> tuple[Point | None, float]:
        found = dual.at(aim if length == 1 else point.multipliers + length * step)
        if found is None:
            return None, math.inf
        with np.errstate(all="ignore"):
            slope = 0.0 if _error(dual, found) < least / 2 else -float(step @ dual.residual(found))
        return found, slope if math.isfinite(slope) else math.inf

    if not np.isfinite(step).all() or not step.any():
        return None, 0.0
    # The dual falls at least as fast as the model's curvature says.
    return search(trial, min(-float(step @ hessian @ step), -1e-300), 1.0)
