"""Calibration as a step of a design: its replay and its pull-back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from calopt.convex.arrays import Floats, add_diagonal, divide, each_row
from calopt.convex.basis import Basis
from calopt.convex.factor import Factor
from calopt.convex.matrix import ConstraintMatrix
from calopt.convex.program import Program
from calopt.design.influence import Influence, Term
from calopt.design.steps import Step
from calopt.errors import CaloptError, InputError
from calopt.weighting.fit import Fit, misses, solve, solve_nearby
from calopt.weighting.groups import Group, failure_of
from calopt.weighting.problem import Problem
from calopt.wording import plural

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Projection:
    """Weighted least squares on the targets that hold the weights, with a ridge on soft ones."""

    h: Floats
    basis: Basis
    factor: Factor

    @classmethod
    def of(cls, fit: Fit, h: Floats, ridge_scale: float = 1.0) -> Projection:
        program = fit.program
        soft = program.softness > 0
        binding = (program.low == program.high) | (fit.solution.multipliers != 0)
        basis = Basis(program.matrix, h, binding & ~soft)
        if not soft.any():
            return cls(h, basis, basis.factor)
        added = basis.matrix.shape[1] - len(soft)
        gram = add_diagonal(basis.gram, np.pad(program.softness * ridge_scale, (0, added)))
        return cls(h, basis, Factor(gram, 1e-14, basis.factor.kept | np.pad(soft, (0, added))))


@dataclass(frozen=True, eq=False)
class Part:
    """The calibration of one group.

    If y_i is the derivative of an estimate with respect to w_i, its derivative with respect to d_i
    is (w_i/d_i)(y_i − x_i′B), where B is the regression of y on x weighted by h = a/(v g′(r)). It
    is exact with r at the solution ("fitted"). Book 9.1, 9.4 and 10.2 take r at w = d ("design").
    """

    group: Group
    problem: Problem
    fit: Fit

    @classmethod
    def solved(cls, group: Group) -> Part:
        problem = pose(group)
        return cls(group, problem, solve(problem, group.options))

    @property
    def notes(self) -> list[str]:
        notes = list(self.problem.notes)
        if self.group.options.best_effort and (count := len(misses(self.problem, self.fit))):
            notes.append(f"BEST EFFORT: the weights miss {plural(count, 'target')}; see `misses`.")
        return [f"{self.group.name}: {note}" if self.group.labels else note for note in notes]

    def replay(self, weights: Floats, others: Callable[[Step], Floats]) -> Floats:
        if not weights.any():
            raise InputError("No row has a weight above zero.")
        problem = self.problem.reweighted(weights, others)
        options, start = self.group.options, self.fit.solution.multipliers
        if self._hessian is None:
            return solve(problem, options, start).weights
        return solve_nearby(problem, options, start, self._hessian).weights

    @cached_property
    def _hessian(self) -> Factor | None:
        """That at the solution, if it can guide the solver through replicates."""
        fit = self.fit
        plain = (
            fit.solver == "newton" and self.problem.instruments is None and fit.program.exact.all()
        )
        if not (plain and np.isfinite(fit.solution.multipliers).all()):
            return None
        basis = self.fitted_regression.basis
        return basis.factor if basis.matrix is fit.program.matrix else None

    @cached_property
    def fitted_regression(self) -> Projection:
        program, solution = self.fit.program, self.fit.solution
        ratios = divide(solution.weights, program.base)
        if not solution.stationary:  # only the multipliers tell which rows are on a bound
            finite = np.where(np.isfinite(solution.multipliers), solution.multipliers, 0)
            ratios = program._ratios(program._arguments(finite))
        return Projection.of(self.fit, program._flexibility(_snapped(program, ratios)))

    @cached_property
    def _design_regression(self) -> Projection:
        program = self.fit.program
        h = program._flexibility(
            divide(self.problem.merged(self.problem.weights), program.base), True
        )
        if not program.softness.any():
            return Projection.of(self.fit, h)
        # A ridge is in the units of h at the solution, which may be far from those at the start.
        solved = program._flexibility(divide(self.fit.solution.weights, program.base), True)
        return Projection.of(self.fit, h, float(divide(h.sum(), solved.sum()) or 1))

    def regress(self, gradient: Influence) -> tuple[Influence, Floats]:
        """The residuals y − x′B, and B."""
        problem, homes = self.problem, self.problem.households
        if problem.instruments is not None:
            basis, ratios = problem.instruments.targets, divide(self.fit.weights, problem.rows.base)
            in_basis = problem.instruments.coefficients(
                gradient, problem.rows._flexibility(_snapped(problem.rows, ratios))
            )
        else:
            fitted = self.group.options.linearization == "fitted"
            regression = self.fitted_regression if fitted else self._design_regression
            basis, merged = regression.basis, gradient
            if homes is not None:
                merged = gradient.scaled(homes.share).sum_by(homes.groups.codes, len(homes.sizes))
            in_basis = regression.factor.solve(merged.cross(basis.matrix, regression.h))
        coefficients = basis.restore(in_basis)
        fit = (
            Term(basis.matrix, -in_basis)
            if homes is None
            else Term(problem.rows.matrix, -coefficients)
        )
        return gradient.plus(fit), coefficients

    def pull_back(self, gradient: Influence) -> tuple[Influence, list[tuple[Step, Term]]]:
        """The derivatives with respect to d, and to the weights that targets were estimated from."""
        problem, weights = self.problem, self.fit.weights
        fitted = self.group.options.linearization == "fitted" or problem.instruments is not None
        residual, coefficients = self.regress(gradient)
        result = residual.scaled(divide(weights, problem.weights))
        for follower in problem.followers:
            program = self.fit.program
            moving = (
                np.where(program.low == program.high, program.low, self.fit.totals)
                * follower.targets
            )
            slope = moving @ coefficients
            if not fitted and follower is problem.followers[0]:
                # Σwe vanishes in the limit. With it, a mean does not depend on Σd in any sample.
                slope += residual.totals(weights)
            unit = ConstraintMatrix.of([each_row(follower.unit, len(weights))])
            result = result.plus(Term(unit, slope[None, :] / follower.size))
        sources = problem.constraints.sources.items()
        return result, [
            pair for s, loadings in sources for pair in s.terms(loadings.T @ coefficients)
        ]


def _snapped(program: Program, ratios: Floats) -> Floats:
    """Ratios put back on the bounds that dividing by the base may have left."""
    for side in (program.lower, program.upper):
        ratios = np.where(np.isclose(ratios, side, rtol=1e-14, atol=0), side, ratios)
    return ratios


def pose(group: Group) -> Problem:
    """The group's problem."""
    if not group.margins:
        raise InputError("It has no targets. Give it some, or remove its rows.")
    return Problem.pose(group.start, group.margins, group.options)


def for_each(groups: Sequence[Group], work: Callable[[int], T]) -> list[T]:
    """Do the work for every group, and only then raise for all those that failed."""
    done, failed = [], []
    for k, group in enumerate(groups):
        try:
            done.append(work(k))
        except CaloptError as error:
            failed.append((group, error))
    if failed:
        raise failure_of(failed, len(groups))
    return done


class CalibrationStep(Step):
    """The weights that solve each group's problem."""

    def __init__(self, before: Step, groups: Sequence[Group]) -> None:
        self.groups = groups
        self.parts = for_each(groups, lambda k: Part.solved(groups[k]))
        self.notes = tuple(note for part in self.parts for note in part.notes)
        self._count = len(before.weights)
        self.writes_out = groups[0].rows is not None
        sources = [source for part in self.parts for source in part.problem.constraints.sources]
        self.replications = [each for source in sources for each in source.replications]
        self._others = dict.fromkeys(step for source in sources for step in source.steps)
        super().__init__(
            self._joined([part.fit.weights for part in self.parts]), [before, *self._others]
        )

    def _joined(self, pieces: Sequence[Floats]) -> Floats:
        """The groups' rows put back in their places."""
        if self.groups[0].rows is None:
            return pieces[0]
        out = np.zeros((self._count, *pieces[0].shape[1:]))
        for group, piece in zip(self.groups, pieces, strict=True):
            out[group.rows] = piece
        return out

    def replay(self, inputs: Sequence[Floats]) -> Floats:
        others = dict(zip(self.inputs, inputs, strict=True)).__getitem__

        def replay_group(k: int) -> Floats:
            rows = self.groups[k].rows
            return self.parts[k].replay(inputs[0] if rows is None else inputs[0][rows], others)

        return self._joined(for_each(self.groups, replay_group))

    def pull_back(self, gradient: Influence) -> list[Influence]:
        pieces: list[Influence] = []
        terms: dict[Step, list[Term]] = {step: [] for step in self._others}
        for part in self.parts:
            own, others = part.pull_back(
                gradient if part.group.rows is None else gradient.take(part.group.rows)
            )
            pieces.append(own)
            for step, term in others:
                terms[step].append(term)
        if self.groups[0].rows is not None:
            pieces = [Influence(written=self._joined([piece.array() for piece in pieces]))]
        return [*pieces, *(Influence(own) for own in terms.values())]
