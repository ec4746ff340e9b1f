"""The calibration of one group: its solution, its replay and its pull-back."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calopt.calibration.posing.groups import Group
from calopt.calibration.posing.problem import Problem
from calopt.calibration.solving import false_success, soft
from calopt.calibration.solving.fit import Fit, solve, solve_nearby
from calopt.convex.arrays import Floats, Mask, add_diagonal, divide, each_row, sum_by
from calopt.convex.matrix.basis import Basis
from calopt.convex.matrix.constraint_matrix import ConstraintMatrix
from calopt.convex.matrix.factor import Factor
from calopt.convex.program import Program, flexibility, ratios_at
from calopt.errors import InfeasibleError, InputError
from calopt.targets.margin import Margin
from calopt.targets.spreading import Spread
from calopt.variance.influence import Influence, Term
from calopt.variance.steps import Step
from calopt.wording import number, plural


@dataclass(frozen=True, eq=False)
class Projection:
    """Weighted least squares on the targets that hold the weights, with a ridge on soft ones.

    Attributes:
        whole: Targets that are missed but whose sum is met. A constant column stands for them.
    """

    h: Floats
    basis: Basis
    factor: Factor
    whole: Mask | None = None

    @classmethod
    def of(
        cls,
        fit: Fit,
        h: Floats,
        ridge_scale: float = 1.0,
        missed: Mask | None = None,
        whole: Mask | None = None,
    ) -> Projection:
        program = fit.program
        matrix, ridge = program.matrix, program.softness * ridge_scale
        binding = ((program.low == program.high) | (fit.solution.multipliers != 0)) & (ridge == 0)
        if missed is not None:
            binding &= ~missed
        if whole is not None:
            matrix, binding = matrix.extended([np.ones(len(h))]), np.append(binding, True)
        basis = Basis(matrix, h, binding)
        if not ridge.any():
            return cls(h, basis, basis.factor, whole)
        ridge = np.pad(ridge, (0, basis.matrix.shape[1] - len(ridge)))
        factor = Factor(add_diagonal(basis.gram, ridge), 1e-14, basis.factor.kept | (ridge > 0))
        return cls(h, basis, factor, whole)

    def on_targets(self, in_basis: Floats) -> Floats:
        """Coefficients on the columns of the basis, as coefficients on those of the targets."""
        found = self.basis.restore(in_basis)
        return found if self.whole is None else found[:-1] + np.outer(self.whole, found[-1])


@dataclass(frozen=True, eq=False)
class Part:
    """The calibration of one group.

    If y_i is the derivative of an estimate with respect to w_i, its derivative with respect to d_i
    is (w_i/d_i)(y_i − x_i′B), where B is the regression of y on x weighted by h = a/(v g′(r)). It
    is exact with r at the solution ("fitted"). Book 9.1, 9.4 and 10.2 take r at w = d ("design").

    A target that a best effort misses is no regressor. Its total follows the rows that the effort
    holds on their bounds, and those take no part in the regression.
    """

    group: Group
    problem: Problem
    fit: Fit

    @classmethod
    def solved(cls, group: Group) -> Part:
        problem = pose(group)
        try:
            fit = solve(problem, group.options)
        except false_success.VanishingError:
            return cls._of_fixed_size(group)
        soft.refuse_other_scale(problem, fit.weights)
        return cls(group, problem, fit)

    @classmethod
    def _of_fixed_size(cls, group: Group) -> Part:
        """With the sum of the weights kept, vanishing is no way out, and the conflict shows."""
        total = float(group.start.weights.sum())
        counted = any(m.amount is None and not m.households for m in group.margins)
        size = Margin.read((), None, total if counted else 1.0, shares=not counted)
        note = f"{false_success.CAUSE} So it was taken as the sum of the input weights, {number(total)}."
        problem = Problem.pose(
            group.start, [replace(size, notes=(note,)), *group.margins], group.options
        )
        try:
            return cls(group, problem, solve(problem, group.options))
        except InfeasibleError as error:
            error.args = (f"{note} {error}",)
            if error._parts is not None:
                cause, ways_out = error._parts
                error._parts = (f"{note} {cause}", ways_out)
            raise

    @cached_property
    def _missed(self) -> Mask:
        return (
            self.problem.program.errors(self.fit.totals, self.fit.solution.multipliers)
            > self.fit.tol
        )

    @property
    def notes(self) -> list[str]:
        notes = [*self.problem.notes, *self.problem.chosen]
        if self.fit.pinned is not None and (count := int(self._missed.sum())):
            notes.append(f"BEST EFFORT: the weights miss {plural(count, 'target')}; see `misses`.")
        if not self.fit.least:
            notes.append(
                "The search for the least misses was cut short, so smaller ones may exist."
            )
        notes += soft.notes_on(self.problem, self.fit.totals)
        notes += false_success.notes_on(self.problem, self.fit.weights)
        return [f"{self.group.name}: {note}" if self.group.labels else note for note in notes]

    def is_missed_in(self, replicate: Problem, weights: Floats) -> bool:
        """Whether a replicate's weights miss a target of its problem that these weights meet."""
        rows = replicate.rows
        errors = rows.errors(rows.matrix.totals(weights), np.zeros(len(rows.low)))
        return bool(((errors > 10 * self.fit.tol) & (rows.softness == 0) & ~self._missed).any())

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
        """That of the program which was solved, at its solution."""
        program, solution = self.fit.program, self.fit.solution
        ratios = divide(solution.weights, program.base)
        if not solution.stationary:  # only the multipliers tell which rows are on a bound
            ratios = ratios_at(program, self._multipliers)
        return Projection.of(self.fit, flexibility(program, _snapped(program, ratios)))

    @property
    def _multipliers(self) -> Floats:
        return np.where(
            np.isfinite(self.fit.solution.multipliers), self.fit.solution.multipliers, 0
        )

    def _on_what_is_met(self, h: Floats, ridge_scale: float = 1.0) -> Projection:
        if self.fit.pinned is None:
            return Projection.of(self.fit, h, ridge_scale)
        constraints, whole = self.problem.constraints, None
        counts = [
            m for m in constraints.margins if m.amount is None and m.exact and not m.households
        ]
        if counts:
            whole = constraints.flags([m is counts[0] for m in constraints.margins])
            kept = math.isclose(
                self.fit.weights.sum(), counts[0].low.sum(), rel_tol=10 * self.fit.tol
            )
            whole = whole if kept else None
        return Projection.of(self.fit, h * ~self.fit.pinned, ridge_scale, self._missed, whole)

    @cached_property
    def exact_regression(self) -> Projection:
        """That which gives the derivative of the weights."""
        fitted = self.fitted_regression
        return fitted if self.fit.pinned is None else self._on_what_is_met(fitted.h)

    @cached_property
    def _design_regression(self) -> Projection:
        program = self.fit.program
        h = flexibility(
            program, divide(self.problem.merged(self.problem.weights), program.base), True
        )
        if not program.softness.any():
            return self._on_what_is_met(h)
        # A ridge is in the units of h at the solution, which may be far from those at the start.
        solved = flexibility(program, divide(self.fit.solution.weights, program.base), True)
        return self._on_what_is_met(h, float(divide(h.sum(), solved.sum()) or 1))

    def regress(self, gradient: Influence) -> tuple[Influence, Floats]:
        """The residuals y − x′B, and B."""
        problem, homes = self.problem, self.problem.households
        if problem.instruments is not None:
            basis, ratios = problem.instruments.targets, divide(self.fit.weights, problem.rows.base)
            in_basis = problem.instruments.coefficients(
                gradient, flexibility(problem.rows, _snapped(problem.rows, ratios))
            )
            coefficients = basis.restore(in_basis)
        else:
            fitted = self.group.options.linearization == "fitted"
            regression = self.exact_regression if fitted else self._design_regression
            basis, merged = regression.basis, gradient
            if homes is not None:
                merged = gradient.scaled(homes.share).sum_by(homes.groups.codes, len(homes.sizes))
            in_basis = regression.factor.solve(merged.cross(basis.matrix, regression.h))
            coefficients = regression.on_targets(in_basis)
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
        slopes = [(s, own.T @ coefficients) for s, own in problem.constraints.sources.items()]
        for spread, by_value in self._through_spreads(residual, coefficients):
            slopes += spread.pull_back(by_value)
            if spread.follows:
                unit = ConstraintMatrix.of([each_row(spread.factor, len(weights))])
                result = result.plus(Term(unit, spread.by_size(by_value)))
        return result, [pair for source, own in slopes for pair in source.terms(own)]

    def _through_spreads(
        self, residual: Influence, coefficients: Floats
    ) -> Iterator[tuple[Spread, Floats]]:
        """A change of x_i changes an estimate by h_i e_i λ − w_i B; the first part only if "fitted"."""
        problem, homes = self.problem, self.problem.households
        for spread in (each for each in problem.spreads if each.moves):
            own = problem.constraints.flags(
                [k == spread.place for k in range(len(problem.constraints.margins))]
            )
            codes, count = spread.patterns.astype(np.intp) + 1, int(spread.patterns.max()) + 2
            held = sum_by(codes, self.fit.weights * spread.factor, count)[1:]
            slopes = -held[:, None, None] * coefficients[own]
            if self.group.options.linearization == "fitted" and problem.instruments is None:
                if homes is None:
                    pulls = residual.scaled(self.exact_regression.h)
                else:
                    means = residual.scaled(homes.share).sum_by(
                        homes.groups.codes, len(homes.sizes)
                    )
                    pulls = means.scaled(self.exact_regression.h).take(homes.groups.codes)
                    pulls = pulls.scaled(homes.part_of(problem.rows.base))
                sums = pulls.scaled(spread.factor).sum_by(codes, count).array()[1:]
                slopes = slopes + sums[:, None] * self._multipliers[own][:, None]
            yield spread, slopes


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
