"""Solving a problem. Whatever a backend says, only weights that pass the check leave here."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from calopt.calibration.posing.instruments import Instrumented
from calopt.calibration.posing.options import Options
from calopt.calibration.posing.problem import Problem
from calopt.calibration.solving.best_effort import best_effort
from calopt.calibration.solving.false_success import (
    VANISHING,
    VanishingError,
    can_vanish,
    refuse_erasure,
    remeasured,
    shrinkage,
)
from calopt.calibration.solving.fit import Fit, not_converged
from calopt.calibration.solving.infeasible import explain
from calopt.convex.arrays import Floats
from calopt.convex.entropy import excludes
from calopt.convex.feasibility.conflicts import SMALL, refute
from calopt.convex.program import Program, Solution
from calopt.convex.reductions import close_zero_targets, duality_gap
from calopt.convex.solvers.backend import Backend, Settings
from calopt.convex.solvers.conic import Conic
from calopt.convex.solvers.newton import Newton
from calopt.convex.solvers.signed import Signed
from calopt.errors import CaloptError, InfeasibleError, InputError
from calopt.wording import some

_log = logging.getLogger(__name__)

# Past this many rows a conic solver takes minutes, and "auto" does not fall back on it.
_FALLBACK_ROWS = 100_000

# Weights that a solver did not derive from its multipliers must be this close to optimal, if the
# tolerance is smaller.
_LEAST_GAP = 1e-8


@dataclass(frozen=True, eq=False)
class Solver:
    """Takes a problem through the backends that the options allow, and checks what they find."""

    problem: Problem
    options: Options
    otherwise: ClassVar[str] = "try another solver"

    def solve(self, start: Floats | None = None) -> Fit:
        """Weights that meet every target and bound. A replay passes its multipliers as `start`."""
        problem = self.problem
        if problem.weights.min() < 0:  # only in a replicate
            if not (
                fit := self.attempt(problem.program, problem.instruments or Signed(), start)
            ).passed:
                raise not_converged(fit)
            return fit
        backend = problem.instruments or self._backend()
        fit = self.attempt(problem.program, backend, start)
        if not self.stands(fit):
            if (proof := self.refute(fit)) is None:
                fit = self.persist(fit)
                if not fit.passed and self.options.best_effort and self.options.max_iter is None:
                    fit = best_effort(self, backend)  # weights may exist, but out of reach
            elif can_vanish(fit):
                raise VanishingError(VANISHING)
            elif self.options.best_effort:
                fit = best_effort(self, backend)
            else:
                raise self.explain(fit, proof, backend)
            if not fit.passed:
                if shrinkage(fit) < 1e-4 and can_vanish(fit):
                    raise VanishingError(VANISHING)
                raise not_converged(fit, self.otherwise)
        return self._in_earnest(fit, backend)

    def measured(self, solution: Solution) -> Fit:
        """The fit of a solution that was found in a batch, where no target is zero."""
        program = self.problem.program
        return self.checked(program, np.zeros(len(program.low)), solution, Newton())

    def accepted(self, solution: Solution) -> Fit | None:
        """The same if it passes every check. It may still raise, as `solve` would."""
        return (
            self._in_earnest(fit, Newton()) if self.stands(fit := self.measured(solution)) else None
        )

    def attempt(self, program: Program, backend: Backend, start: Floats | None = None) -> Fit:
        """What one backend makes of the program."""
        program, limits = close_zero_targets(program)
        return self.checked(program, limits, self.solved(program, backend, start), backend)

    def solved(self, program: Program, backend: Backend, start: Floats | None) -> Solution:
        """Its answer, not yet checked."""
        solution = backend.solve(program, self.settings(backend, start))
        native = isinstance(backend, Newton | Instrumented | Signed)
        return solution if native else _within_bounds(program, solution, backend)

    def checked(
        self, program: Program, limits: Floats, solution: Solution, backend: Backend
    ) -> Fit:
        """The final weights, measured. `limits` are the multipliers that `close_zero_targets` gave."""
        problem, settings = self.problem, self.settings(backend, None)
        if limits.any():
            multipliers = np.where(limits == 0, solution.multipliers, limits)
            solution = replace(solution, multipliers=multipliers)
        weights = problem.bounds.enforce(problem.spread(solution.weights), problem.weights)
        with np.errstate(all="ignore"):
            totals, total = problem.constraints.matrix.totals(weights), float(weights.sum())
            gap = 0.0 if solution.stationary else duality_gap(program, solution, totals)
        doubt = None if gap <= max(settings.tol, _LEAST_GAP) else f"their duality gap is {gap:.1e}"
        fit = Fit(
            problem, program, solution, backend.name, settings.tol, weights, totals, total, doubt
        )
        _log.debug(
            "%s: %d iterations, error %.3g", fit.solver, solution.iterations, fit.errors.max()
        )
        return fit

    def settings(self, backend: Backend, start: Floats | None) -> Settings:
        options = self.options
        tol = options.tol or (Backend.tol if options.solver == "auto" else backend.tol)
        return Settings(tol, options.max_iter, start, options.solver_options or {})

    def stands(self, fit: Fit) -> bool:
        """Whether the fit passed, and not just by weights within tolerance of an excluded zero.

        Empirical likelihood has no solution then, though its iterates come as close as one asks.
        """
        program, w = self.problem.program, fit.solution.weights
        if not (fit.passed and excludes(program.entropy, floor := program.entropy.domain[0])):
            return fit.passed
        excess = w - floor * program.base
        tiny = excess < 10 * fit.tol * np.abs(w).sum()
        return not (tiny.any() and (excess < 0.05 * self.problem.region.strict)[tiny].any())

    def refute(self, fit: Fit) -> Floats | None:
        """A proof that no weights meet the targets, if there is one."""
        return refute(self.problem.region, fit.solution.certificate)

    def explain(self, fit: Fit, proof: Floats, backend: Backend) -> InfeasibleError:
        retry = None if self.problem.again is None else partial(self._retry, self.problem.again)
        return explain(fit, proof, retry, partial(self._solves, backend))

    def persist(self, fit: Fit) -> Fit:
        """A fit that passes, from slower and surer backends if need be; or else the one given."""
        solver = self.options.solver
        fallbacks: list[Backend] = [Newton(interior=True)] if solver in ("auto", "newton") else []
        if solver == "auto" and len(fit.program.base) <= _FALLBACK_ROWS:
            fallbacks.append(Conic("clarabel"))
        for backend in [] if fit.passed or self.problem.instruments else fallbacks:
            able = backend.refusal(fit.program) is None
            if able and (second := self.attempt(fit.program, backend)).passed:
                return second
        return fit

    def _in_earnest(self, fit: Fit, backend: Backend) -> Fit:
        """A fit that passed, unless it did so by weights that vanish.

        If nothing fixes Σw, the error of a zero total is small when the weights are. So it is measured
        again at their own scale, and if they go on shrinking to meet that, they have no limit but zero.
        """
        for again in (True, True, True, False):
            if (kept := shrinkage(fit)) > 0.1:
                break
            if kept < 1e-9 and can_vanish(fit):
                raise VanishingError(VANISHING)
            program = remeasured(fit)
            if program.errors(fit.totals, fit.solution.multipliers).max() <= 10 * fit.tol:
                break
            if again:
                closer = self.persist(self.attempt(program, backend, fit.solution.multipliers))
                fit = replace(closer, pinned=fit.pinned, not_least=fit.not_least)
            if not (again and fit.passed):
                if can_vanish(fit):
                    raise VanishingError(VANISHING)
                doubted = replace(fit, doubt="only as they shrink to nothing")
                raise not_converged(doubted, self.otherwise)
        refuse_erasure(fit)
        return fit

    def _retry(
        self, again: Callable[[Options], Problem], **changes: Any
    ) -> tuple[bool, Floats | None]:
        """Whether the same call succeeds with these options changed and, if not, any certificate."""
        if "entropy" in changes and self.options.debias_total is not None:
            return False, None  # the total belongs to the entropy
        options = replace(self.options, **changes)
        if not options.best_effort:
            options = replace(options, solver="newton", solver_options=None, max_iter=None)
        try:
            other = Solver(again(options), options)
            if options.best_effort:
                return other.solve().passed, None
            backend = other.problem.instruments or Newton()
            fit = other.attempt(other.problem.program, backend)
            if fit.solution.certificate is None and len(fit.program.base) <= SMALL:
                fit = other.persist(fit)
            works = other.stands(fit) and other._in_earnest(fit, backend).passed
        except CaloptError:
            return False, None
        return works, fit.solution.certificate

    def _solves(self, backend: Backend, program: Program) -> bool:
        """Whether the same rows can meet the targets of this program."""
        fit, options = self.attempt(program, backend), self.options
        if fit.solution.certificate is None:
            quick = replace(options, solver="newton") if options.solver == "auto" else options
            fit = Solver(self.problem, quick).persist(fit)
        return fit.passed

    def _backend(self) -> Backend:
        backend = self.options.solver
        if not isinstance(backend, Backend):
            backend = Newton() if backend in ("auto", "newton") else Conic(backend)
        if refused := backend.refusal(self.problem.program):
            raise InputError(
                f'The solver {backend.name} cannot express {refused}. Use solver="auto".'
            )
        names, given = backend.option_names, self.options.solver_options or ()
        if names is not None and (unknown := [key for key in given if key not in names]):
            takes = some(list(names), 20) or "none beside `tol` and `max_iter`"
            raise InputError(
                f"The solver {backend.name} has no option {some(unknown)}. It takes {takes}."
            )
        return backend


def _within_bounds(program: Program, solution: Solution, backend: Backend) -> Solution:
    """Another solver's answer in plain arrays, clipped, and marked for the check of optimality."""
    weights, multipliers = (
        np.asarray(x, dtype=float) for x in (solution.weights, solution.multipliers)
    )
    if (*weights.shape, *multipliers.shape) != program.matrix.shape:
        raise InputError(
            f"The solver {backend.name} returned weights of shape {weights.shape} and multipliers "
            f"of shape {multipliers.shape}, for a program of shape {program.matrix.shape}."
        )
    weights = np.clip(weights, *program.weight_bounds())
    return replace(solution, weights=weights, multipliers=multipliers, stationary=False)
