"""Calibration as a step of a design: its replay and its pull-back."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from calopt.convex.arrays import Floats, divide
from calopt.convex.basis import Basis
from calopt.convex.matrix import ConstraintMatrix
from calopt.design.influence import Influence, Term
from calopt.design.steps import Step
from calopt.weighting.fit import solve
from calopt.weighting.options import Options
from calopt.weighting.problem import Problem


class CalibrationStep(Step):
    """The weights that solve a problem.

    If y_i is the derivative of an estimate with respect to w_i, its derivative with respect to d_i
    is (w_i/d_i)(y_i − x_i′B), where B is the regression of y on x weighted by h = a/(v g′(r)). It
    is exact with r at the solution ("fitted"). Book 9.1, 9.4 and 10.2 take r at w = d ("design").
    """

    def __init__(self, before: Step, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, options
        self.fit = solve(problem, options)
        super().__init__(self.fit.weights, [before])

    def replay(self, inputs: Sequence[Floats]) -> Floats:
        problem = self.problem.reweighted(inputs[0])
        return solve(problem, self.options, self.fit.solution.multipliers).weights

    @cached_property
    def _regression(self) -> tuple[Floats, Basis]:
        program = self.fit.program
        if self.options.linearization == "fitted":
            h = program.flexibility(divide(self.fit.solution.weights, program.base))
        else:
            h = program.flexibility(divide(self.problem.weights, program.base), at_bounds=True)
        return h, Basis(program.matrix, h)

    def pull_back(self, gradient: Influence) -> list[Influence]:
        h, basis = self._regression
        coefficients = basis.factor.solve(gradient.cross(basis.matrix, h))
        residual = gradient.plus(Term(basis.matrix, -coefficients))
        result = residual.scaled(divide(self.weights, self.problem.weights))
        if self.problem.shares is not None:
            # The targets grow with Σd, which is itself an estimate.
            slope = (self.problem.shares * self.fit.totals) @ basis.restore(coefficients)
            if self.options.linearization != "fitted":
                # Σwe vanishes in the limit. With it, a mean does not depend on Σd in any sample.
                slope += residual.totals(self.weights) / self.problem.weights.sum()
            result = result.plus(Term(ConstraintMatrix.of([np.ones(len(h))]), slope[None, :]))
        return [result]
