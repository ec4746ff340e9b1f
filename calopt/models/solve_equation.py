"""A user's own estimating equation, plain or augmented (book 2.3 and 14.4)."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from calopt.calibration.calibrate import calibrated
from calopt.calibration.posing.options import Options
from calopt.convex.arrays import Floats
from calopt.design.design import Design, design_state, starting_state
from calopt.design.estimators import Estimators, Uses, analyse, column_names
from calopt.design.state import DesignState
from calopt.errors import CaloptError, ConvergenceError, InputError
from calopt.estimation.estimate import Estimate
from calopt.estimation.state import EstimateState
from calopt.models import formulas
from calopt.models.equations import NUDGE, Equations, Parameters, jacobian
from calopt.models.regression import read_out
from calopt.models.row_steps import rows_in, rows_of, superpopulation_of, whole_population
from calopt.tables import Column, columns, keyed
from calopt.tables.copies import own
from calopt.variance import Step
from calopt.wording import callers_code, check_flag, check_number

Function = Callable[[Any, pd.DataFrame], ArrayLike]

_SIGNATURE = "The function must take the parameters of `start` and the data, and return numbers."
_NOT_SMOOTH = "For a quantile or another step function of θ, use `quantile` or smooth the step."


def solve_equation(
    design: Estimators,
    function: Function,
    start: float | Sequence[float] | Mapping[Hashable, float],
    *,
    domain: Column | None = None,
    augment: str | None = None,
    frame: pd.DataFrame | None = None,
    superpopulation: bool = False,
    confidence: float = 0.95,
) -> Estimate:
    """The θ that solves Σ w U(θ) = 0, with variances that account for the design and its steps.

    Args:
        design: Any design, or an `Imputation`.
        function: U. It takes θ and the data, and returns a row for each of their rows with a
            column for each parameter. It must be smooth in θ, and treat each row on its own.
        start: A first guess at θ, which is an array. With a mapping, it is a Series with those names.
        domain: A True/False column that marks the rows to use.
        augment: Terms known for the whole population, such as `"x + C(region)"`. The equation becomes
            Σ b over the frame + Σ w (U − b) = 0, with the best b that is linear in them.
        frame: With `augment`, the population.
        superpopulation: Whether the variance is that about the model's θ, and not the population's.
        confidence: That of the intervals.
    """
    if not callable(function):
        raise InputError("`function` must be a function of the parameters and the data.")
    named = isinstance(start, Mapping | pd.Series)
    given = keyed.entries(start, "start") if named else dict(enumerate(columns.as_numbers(start)))
    theta = np.array([check_number("start", x, -np.inf) for x in given.values()])
    if not len(theta):
        raise InputError("`start` needs a number for each parameter.")
    if (augment is None) != (frame is None):
        raise InputError("Give `augment` and `frame` together.")
    if augment is not None:
        design = Design(_augmented(starting_state(design), augment, frame))
    labels = pd.DataFrame({"parameter": list(given)})
    if named:
        function = partial(_by_name, function, list(given))
    superpopulation = check_flag("superpopulation", superpopulation)
    work = partial(_solve, function, theta, labels, domain, superpopulation, confidence)
    return Estimate(analyse(design, work, Uses(other=column_names(design))))


def _by_name(
    function: Function, names: list[Hashable], theta: Floats, data: pd.DataFrame
) -> ArrayLike:
    return function(pd.Series(theta, names), data)


def _solve(
    function: Function,
    theta: Floats,
    labels: pd.DataFrame,
    domain: Column | None,
    superpopulation: bool,
    confidence: float,
    design: DesignState,
) -> EstimateState:
    rows = rows_in(design, domain)
    step, data = rows_of(design.step, rows), design.data.iloc[rows]
    # The scales that suit the first guess may not suit the root, so they are found again there.
    rough = _Own(step, function, data, theta)
    equations = _Own(step, function, data, Parameters(rough).weights * rough.units)
    fit = Parameters(equations, superpopulation_of(design, rows, superpopulation))
    total = partial(equations.total, weights=[step.weights], given=[])
    with np.errstate(all="ignore"):
        change = np.linalg.solve(-fit.information, jacobian(total, fit.weights, 30 * NUDGE))
    if not np.abs(change - np.eye(len(theta))).max() < 0.05:
        raise InputError(f"The function has no derivative at the solution. {_NOT_SMOOTH}")
    units = np.diag(equations.units)
    return read_out(design, rows, fit, units, "solution of the equation", labels, confidence)


class _Own(Equations):
    """The user's equations, in `units` of θ that change the scores by about their own size."""

    def __init__(self, step: Step, function: Function, data: pd.DataFrame, theta: Floats) -> None:
        self.steps, self._function, self._data = [step], function, data
        scores = self._call(theta)
        problem = "The function is missing or infinite at these parameters"
        advice = "Change `start`, or leave those rows out with `domain`."
        columns.require(data, np.isfinite(scores.sum(axis=1)), problem, advice)
        sizes = np.hypot.reduce(scores)
        self._sizes = np.where(sizes > 0, sizes, 1)
        self.units = np.array([self._unit(theta, axis) for axis in np.eye(len(theta))])
        self.start = theta / self.units

    def _call(self, theta: Floats) -> Floats:
        with np.errstate(all="ignore"), callers_code(_SIGNATURE):
            found = self._function(theta.copy(), own(self._data))
        shape = (len(self._data), len(theta))
        if isinstance(found, pd.Series | pd.DataFrame):
            order = columns.order_of(found.index, self._data.index)
            if order is None:
                raise InputError("The function must return the rows with the index of the data.")
            found = found.iloc[order]
        with callers_code(_SIGNATURE):
            if isinstance(found, pd.Series | pd.DataFrame):
                found = found.to_numpy(float, na_value=np.nan)
            scores = np.asarray(found, float)
        if scores.shape != shape and (scores.shape, shape[1]) != (shape[:1], 1):
            raise InputError(
                f"The function returned the shape {scores.shape}, and needs {shape}: a row for each "
                "row of the data and a column for each parameter. np.column_stack makes that."
            )
        return scores.reshape(shape)

    def _unit(self, theta: Floats, axis: Floats) -> float:
        unit = abs(float(theta @ axis)) or 1.0
        for _ in range(12):
            up, down = (self._call(theta + sign * NUDGE * unit * axis) for sign in (1, -1))
            with np.errstate(all="ignore"):
                change = float(np.max(np.hypot.reduce(up - down) / self._sizes)) / (2 * NUDGE)
            if 1 / 3 < change < 3:
                break
            unit /= min(max(change, 1e-3), 1e3) if np.isfinite(change) else 1e3
        return unit

    def scores(self, theta: Floats, *given: Floats) -> list[Floats]:
        return [self._call(theta * self.units) / self._sizes]

    def refuse(self, theta: Floats) -> CaloptError:
        return ConvergenceError(
            "No root was found. Try another `start`, and check that each parameter is determined by "
            f"the equations. {_NOT_SMOOTH}"
        )


def _augmented(design: DesignState, augment: str, frame: object) -> DesignState:
    """The weights under which Σ w U is the augmented equation.

    The best b is the regression of U on the terms weighted by w (w − 1). Whatever U is, that moves
    the weights as linear calibration does with the scale 1/(w − 1).
    """
    rows, w = design.live_rows(), design.weights
    frames = [design.data.iloc[rows], whole_population(design, frame)]
    found = formulas.predictors(formulas.formula_text(augment), frames, ["the sample", "the frame"])
    ours, theirs = formulas.by_frame(found.x, frames)
    if not w.max() > 1:
        raise InputError("`augment` needs weights that count the population, and none is above 1.")
    x = np.zeros((len(w), ours.shape[1]))
    x[rows] = ours
    totals = dict(zip(found.names, theirs.sum(axis=0), strict=True))
    scale = 1 / np.maximum(w - 1, 1e-9)
    terms = replace(design, data=pd.DataFrame(x, design.data.index, found.names))
    weighted = calibrated(terms, totals, Options(entropy="chi2", scale=scale))
    return replace(design_state(weighted), data=design.data)
