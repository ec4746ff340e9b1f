"""The calibration of one group: its solution, its replay and its pull-back."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calopt.calibration.posing.groups import Group
from calopt.calibration.posing.problem import Problem
from calopt.calibration.solving.false_success import (
    VANISHING,
    VanishingError,
    refuse_other_scale,
    surprises,
)
from calopt.calibration.solving.fit import Fit
from calopt.calibration.solving.solver import Solver
from calopt.convex.arrays import (
    Floats,
    Mask,
    PerRow,
    Table,
    add_diagonal,
    dense,
    divide,
    each_row,
    sum_by,
)
from calopt.convex.batch import Batch
from calopt.convex.matrix import Basis, ConstraintMatrix, Factor
from calopt.convex.program import Program, flexibility, priced, ratios_at
from calopt.convex.reductions import close_zero_targets
from calopt.convex.solvers.backend import Settings
from calopt.convex.solvers.together import from_nearby
from calopt.errors import InfeasibleError, InputError, advice_of, advise
from calopt.targets.encoding.spreading import Spread
from calopt.targets.margin import Margin
from calopt.variance import Influence, Step, Term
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
        gram: Table | None = None,
    ) -> Projection:
        """`gram` is X′ diag(h) X, if the rows are elsewhere."""
        program = fit.program
        matrix, ridge = program.matrix, program.softness * ridge_scale
        binding = ((program.low == program.high) | (fit.solution.multipliers != 0)) & (ridge == 0)
        if program.prices is not None:
            binding &= ~(
                priced(program) & ((fit.true_errors > fit.tol) | ~program.prices.all(axis=0))
            )
        if missed is not None:
            binding &= ~missed
        if whole is not None:
            matrix, binding = matrix.extended([np.ones(len(h))]), np.append(binding, True)
        basis = Basis(matrix, h, binding, gram=gram)
        if not ridge.any():
            return cls(h, basis, basis.factor, whole)
        ridge = np.pad(ridge, (0, basis.matrix.shape[1] - len(ridge)))
        factor = Factor(add_diagonal(basis.gram, ridge), 1e-14, basis.factor.kept | (ridge > 0))
        return cls(h, basis, factor, whole)

    def on_targets(self, in_basis: Floats) -> Floats:
        """Coefficients on the columns of the basis, as coefficients on those of the targets."""
        found = self.basis.restore(in_basis)
        return found if self.whole is None else found[:-1] + np.outer(self.whole, found[-1])

    def multipliers(self, totals: Floats) -> Floats:
        """Those on the columns of the basis that move the totals of the targets by these amounts."""
        totals = totals if self.whole is None else np.vstack([totals, self.whole @ totals])
        return self.factor.solve(self.basis.extend(totals))


@dataclass(frozen=True, eq=False)
class SolvedGroup:
    """The calibration of one group.

    If y_i is the derivative of an estimate with respect to w_i, its derivative with respect to d_i
    is (w_i/d_i)(y_i − x_i′B), where B is the regression of y on x weighted by h = a/(v g′(r)). It
    is exact with r at the solution ("fitted"). Book 9.1, 9.4 and 10.2 take r at w = d ("design").

    A target that is missed is no regressor. Under a best effort, its total follows the rows that this
    holds on their bounds, and those take no part in the regression.
    """

    group: Group
    fit: Fit

    @classmethod
    def of(cls, group: Group, solver_of: Callable[[Group], Solver] | None = None) -> SolvedGroup:
        """`solver_of` poses a group whose rows are not in memory."""
        solver_of = solver_of or (lambda own: Solver(own.pose(), own.options))
        try:
            fit = solver_of(group).solve()
        except VanishingError:
            return cls(group, _of_fixed_size(group, solver_of))
        refuse_other_scale(fit)
        return cls(group, fit)

    @property
    def problem(self) -> Problem:
        return self.fit.problem

    @property
    def missed(self) -> Mask:
        return self.fit.true_errors > self.fit.tol

    @property
    def notes(self) -> list[str]:
        notes = [*self.problem.notes, *self.problem.chosen]
        if self.fit.pinned is not None and (count := int(self.missed.sum())):
            notes.append(f"BEST EFFORT: the weights miss {plural(count, 'target')}; see `misses`.")
        elif self.problem.rows.prices is not None and len(
            errors := self.fit.true_errors[self.missed & priced(self.problem.rows)]
        ):
            notes.append(
                f"GIVEN UP: the weights miss {plural(len(errors), 'target')} of {len(self.missed):,}, by "
                f"up to {number(100 * errors.max(), 3)}%; see `misses`."
            )
        notes += filter(None, [self.fit.not_least])
        notes += surprises(self.fit)
        return self.group.with_notes(notes)

    def is_missed_in(self, replicate: Problem, weights: Floats) -> bool:
        """Whether a replicate's weights miss a target of its problem that these weights meet."""
        rows = replicate.rows
        errors = rows.errors(rows.matrix.totals(weights), np.zeros(len(rows.low)))
        return bool(
            (
                (errors > 10 * self.fit.tol) & (rows.softness == 0) & ~priced(rows) & ~self.missed
            ).any()
        )

    def replay(self, replicate: Problem) -> Floats:
        """The weights that solve this problem as a replicate poses it."""
        if not replicate.weights.any():
            raise InputError("No row has a weight above zero.")
        if (found := self.replay_together([replicate])[0]) is not None:
            return found
        return Solver(replicate, self.group.options).solve(self.fit.solution.multipliers).weights

    def replay_together(self, replicates: Sequence[Problem]) -> list[Floats | None]:
        """The same for several at once, from the solution at hand. None where that is not enough."""
        found: list[Floats | None] = [None] * len(replicates)
        if self._hessian is None:
            return found
        usual = [k for k, x in enumerate(replicates) if x.weights.min() >= 0 and x.weights.any()]
        alike: dict[ConstraintMatrix, list[int]] = {}
        for k in (j for j in usual if not close_zero_targets(replicates[j].program)[1].any()):
            alike.setdefault(replicates[k].program.matrix, []).append(k)
        options = self.group.options
        settings = Settings(self.fit.tol, options.max_iter, self.fit.solution.multipliers)
        for own in alike.values():
            programs = [replicates[k].program for k in own]
            batch = Batch.of_bases(programs[0], [program.base for program in programs])
            aims, sizes = np.array([(program.low, program.sizes) for program in programs]).swapaxes(
                0, 1
            )
            solutions = from_nearby(batch, aims, sizes, self._hessian, settings)
            for j in np.flatnonzero(solutions.converged).tolist():
                fit = Solver(replicates[own[j]], options).accepted(solutions.of(j))
                found[own[j]] = None if fit is None else fit.weights
        return found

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
        return Projection.of(self.fit, fitted_flexibility(program, ratios))

    @property
    def _multipliers(self) -> Floats:
        return np.where(
            np.isfinite(self.fit.solution.multipliers), self.fit.solution.multipliers, 0
        )

    def _on_what_is_met(self, h: Floats, ridge_scale: float = 1.0) -> Projection:
        if self.fit.pinned is None:
            return Projection.of(self.fit, h, ridge_scale)
        constraints, whole = self.problem.constraints, None
        counts = constraints.counts_of_persons
        if counts and math.isclose(self.fit.total, counts.low.sum(), rel_tol=10 * self.fit.tol):
            whole = constraints.flags([margin is counts for margin in constraints.margins])
        return Projection.of(self.fit, h * ~self.fit.pinned, ridge_scale, self.missed, whole)

    @cached_property
    def exact_regression(self) -> Projection:
        """That which gives the derivative of the weights."""
        fitted = self.fitted_regression
        return fitted if self.fit.pinned is None else self._on_what_is_met(fitted.h)

    @cached_property
    def _design_regression(self) -> Projection:
        program = self.fit.program
        h = design_flexibility(program, self.problem.merged(self.problem.weights))
        if not program.softness.any():
            return self._on_what_is_met(h)
        # A ridge is in the units of h at the solution, which may be far from those at the start.
        solved = design_flexibility(program, self.fit.solution.weights)
        return self._on_what_is_met(h, float(divide(h.sum(), solved.sum()) or 1))

    def regress(self, gradient: Influence, exact: bool) -> tuple[Influence, Floats]:
        """The residuals y − x′B, and B. If `exact`, the regression is that at the solution."""
        problem, homes = self.problem, self.problem.households
        if problem.instruments is not None:
            basis, ratios = problem.instruments.targets, divide(self.fit.weights, problem.rows.base)
            in_basis = problem.instruments.coefficients(
                gradient, fitted_flexibility(problem.rows, ratios)
            )
            coefficients = basis.restore(in_basis)
        else:
            regression = self.exact_regression if exact else self._design_regression
            basis, merged = regression.basis, gradient if homes is None else homes.means(gradient)
            in_basis = regression.factor.solve(merged.cross(basis.matrix, regression.h))
            coefficients = regression.on_targets(in_basis)
        fit = (
            Term(basis.matrix, -in_basis)
            if homes is None
            else Term(problem.rows.matrix, -coefficients)
        )
        return gradient.plus(fit), coefficients

    def through(
        self, residual: Influence, coefficients: Table, exact: bool
    ) -> tuple[Influence, list[tuple[Step, Term]]]:
        """From those, the derivatives with respect to d and to the weights behind estimated targets."""
        problem, weights = self.problem, self.fit.weights
        fitted = exact or problem.instruments is not None
        left = 0.0 if fitted or not problem.followers else residual.totals(weights)
        result = residual.scaled(divide(weights, problem.weights))
        result = with_sizes(problem, result, self.by_sizes(coefficients, left))
        slopes = [
            (s, dense(own.T @ coefficients)) for s, own in problem.constraints.sources.items()
        ]
        for spread, by_value in self._through_spreads(residual, coefficients, exact):
            slopes += spread.pull_back(by_value)
            if spread.follows:
                unit = ConstraintMatrix.of([each_row(spread.factor, len(weights))])
                result = result.plus(Term(unit, spread.by_size(by_value)))
        return result, [pair for source, own in slopes for pair in source.terms(own)]

    def by_sizes(self, coefficients: Floats, residuals: PerRow) -> list[Floats]:
        """The derivatives with respect to each size that some targets are shares of.

        `residuals` is Σwe, which vanishes in the limit. With it, a mean under the "design" weights of the
        regression does not depend on Σd in any sample.
        """
        low, high = self.fit.program.low, self.fit.program.high
        moving = np.where(low == high, low, self.fit.totals)
        return [
            (moving * each.targets @ coefficients + (0 if k else residuals)) / each.size
            for k, each in enumerate(self.problem.followers)
        ]

    def _through_spreads(
        self, residual: Influence, coefficients: Table, exact: bool
    ) -> Iterator[tuple[Spread, Floats]]:
        """A change of x_i changes an estimate by h_i e_i λ − w_i B; the first part only if `exact`."""
        problem, homes = self.problem, self.problem.households
        for spread in (each for each in problem.spreads if each.moves):
            own = problem.constraints.flags(
                [k == spread.place for k in range(len(problem.constraints.margins))]
            )
            codes, count = spread.patterns.astype(np.intp) + 1, int(spread.patterns.max()) + 2
            held = sum_by(codes, self.fit.weights * spread.factor, count)[1:]
            slopes = -held[:, None, None] * dense(coefficients[np.flatnonzero(own)])
            if exact and problem.instruments is None:
                if homes is None:
                    pulls = residual.scaled(self.exact_regression.h)
                else:
                    pulls = homes.means(residual).scaled(self.exact_regression.h)
                    pulls = pulls.take(homes.groups.codes)
                    pulls = pulls.scaled(homes.part_of(problem.rows.base))
                sums = pulls.scaled(spread.factor).sum_by(codes, count).array()[1:]
                slopes = slopes + sums[:, None] * self._multipliers[own][:, None]
            yield spread, slopes


def with_sizes(problem: Problem, derivatives: Influence, slopes: Sequence[Floats]) -> Influence:
    """Those with respect to d, with what d does through the sizes that have these slopes."""
    for follower, slope in zip(problem.followers, slopes, strict=True):
        unit = ConstraintMatrix.of([each_row(follower.unit, len(problem.weights))])
        derivatives = derivatives.plus(Term(unit, slope[None, :]))
    return derivatives


def design_flexibility(program: Program, weights: Floats) -> Floats:
    """h at these weights, in every row that can move at all."""
    return flexibility(program, divide(weights, program.base), at_bounds=True)


def fitted_flexibility(program: Program, ratios: Floats) -> Floats:
    """h at the solution, with the ratios put back on bounds that dividing by the base has left."""
    for side in (program.lower, program.upper):
        ratios = np.where(np.isclose(ratios, side, rtol=1e-14, atol=0), side, ratios)
    return flexibility(program, ratios)


def _of_fixed_size(group: Group, solver_of: Callable[[Group], Solver]) -> Fit:
    """With the sum of the weights kept, vanishing is no way out, and the conflict shows."""
    total = group.start.size()
    counted = any(m.amount is None and not m.households for m in group.margins)
    size = Margin.read((), None, total if counted else 1.0, shares=not counted)
    note = f"{VANISHING} So it was taken as the sum of the input weights, {number(total)}."
    solver = solver_of(replace(group, margins=[replace(size, notes=(note,)), *group.margins]))
    try:
        return solver.solve()
    except InfeasibleError as error:
        advice = advice_of(error)
        advise(error, replace(advice, cause=f"{note} {advice.cause}"))
        error.args = (f"{note} {error}",)
        raise
