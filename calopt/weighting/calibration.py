"""The result of a calibration."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from calopt.design.design import Design
from calopt.weighting.step import CalibrationStep
from calopt.wording import number, plural


@dataclass(frozen=True)
class Diagnostics:
    """How the weights were found, and what they are like.

    Attributes:
        solver: The solver that found them.
        iterations: Its number of iterations.
        max_error: The largest relative error of a target, measured on the final weights.
        duality_gap: The relative distance from optimality; zero at the optimum.
        effective_size: Kish's (Σw)² / Σw².
        at_lower: The number of weights at their lower bound.
        at_upper: The number at their upper bound.
        negative: The number below zero.
        history: The largest error at the start and after each iteration, if the solver tells.
    """

    solver: str
    iterations: int
    max_error: float
    duality_gap: float
    effective_size: float
    at_lower: int
    at_upper: int
    negative: int
    history: tuple[float, ...] = field(repr=False)


class Calibration(Design):
    """A design whose weights meet some targets. `calibrate` makes it."""

    def __init__(self, parent: Design, step: CalibrationStep) -> None:
        self._follow(parent, step)
        self._calibration = step

    @property
    def margins(self) -> pd.DataFrame:
        """A row for each target: `variable`, `level`, `target`, `before`, `after`, `multiplier`."""
        step = self._calibration
        multipliers = step.fit.solution.multipliers.copy()
        if step.options.method == "gec":
            multipliers[-1] += 1
        return step.problem.constraints.labels.assign(
            target=step.problem.program.low,
            before=step.problem.constraints.before,
            after=step.fit.totals,
            multiplier=multipliers,
        )

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """The solver's record and a summary of the weights."""
        problem, fit = self._calibration.problem, self._calibration.fit
        w = fit.weights
        at_lower, at_upper = problem.bounds.reached(w, problem.weights, fit.tol)
        return Diagnostics(
            solver=fit.solver,
            iterations=fit.solution.iterations,
            max_error=float(fit.errors.max()),
            duality_gap=fit.program.duality_gap(fit.solution, fit.totals),
            effective_size=float(w.sum() ** 2 / (w @ w)) if w.any() else 0.0,
            at_lower=at_lower,
            at_upper=at_upper,
            negative=int(np.sum(w < 0)),
            history=fit.solution.history,
        )

    @property
    def notes(self) -> tuple[str, ...]:
        """What was done to the targets or the data at the caller's request."""
        return self._calibration.problem.notes

    def _summary(self) -> tuple[list[str], pd.DataFrame]:
        lines, _ = super()._summary()
        found, step = self.diagnostics, self._calibration
        lines[0] += f"; entropy {step.problem.program.entropy.name}, method {step.options.method}"
        lines[1] += f"; effective size {number(found.effective_size, 4)}"
        counts = {"at the lower bound": found.at_lower, "at the upper bound": found.at_upper}
        counts["negative"] = found.negative
        lines[1] += "".join(f"; {count:,} {what}" for what, count in counts.items() if count)
        lines.append(
            f"Largest relative error {found.max_error:.1e} after "
            f"{plural(found.iterations, 'iteration')} of {found.solver}"
        )
        return [*lines, *self.notes], self.margins.drop(columns="multiplier")
