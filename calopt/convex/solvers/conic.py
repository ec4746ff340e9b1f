"""The solvers that cvxpy offers, as backends."""

from __future__ import annotations

import importlib.util
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from calopt.convex.entropy import ChiSquare, Entropy, Renyi, is_built_in
from calopt.convex.program import Program, Solution
from calopt.convex.reductions import recentre
from calopt.convex.solvers.backend import Backend, Settings
from calopt.convex.solvers.dual import Dual, Point
from calopt.convex.solvers.newton import polished
from calopt.errors import InputError

if TYPE_CHECKING:
    import cvxpy as cp


@dataclass(frozen=True)
class _Solver:
    """The name of a solver's limit on iterations, and the settings that it starts from."""

    max_iter: str
    defaults: Mapping[str, object]


SOLVERS = {
    "osqp": _Solver("max_iter", {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 100_000}),
    "ecos": _Solver(
        "max_iters", {"abstol": 1e-9, "reltol": 1e-9, "feastol": 1e-9, "max_iters": 300}
    ),
    "clarabel": _Solver(
        "max_iter", {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
    ),
    "scs": _Solver("max_iters", {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iters": 50_000}),
}


class Conic(Backend):
    """OSQP, ECOS, Clarabel or SCS."""

    tol = 1e-6
    option_names = None

    def __init__(self, solver: str) -> None:
        self._solver = solver

    @property
    def name(self) -> str:
        return self._solver

    def refusal(self, program: Program) -> str | None:
        entropy = program.entropy
        if self._solver == "osqp" and entropy not in (ChiSquare(), Renyi(1)):
            return f'the entropy {entropy.name}: it solves quadratic programs, so only "chi2"'
        if not is_built_in(entropy) and type(entropy).conic is Entropy.conic:
            return f"the entropy {entropy.name}, which has no `conic` method"
        return None

    def solve(self, program: Program, settings: Settings) -> Solution:
        from calopt.convex.solvers.cvxpy_form import ConicForm

        program, shift = recentre(program)
        dual = Dual(program, settings.tol)
        point, status, iterations = dual.origin, "no weight is free to move", 0
        if dual.reference.diagonal().any():
            form = ConicForm.of(dual, power_cones=self._solver != "ecos")
            solved, status, iterations = self.run(form.problem, settings)
            if solved:
                ratios = np.clip(form.ratios.value, program.lower, program.upper)
                totals = dual.program.matrix.totals(program.base * ratios)
                point = Point(form.multipliers(len(totals)), ratios, totals)
                point = dual.settle(point, settings.tol)
                if program.prices is not None:
                    point = polished(dual, point, settings.tol)
        multipliers = dual.basis.shortest(dual.basis.restore(point.multipliers) + shift)
        return Solution(program.base * point.ratios, multipliers, iterations, status)

    def run(self, problem: cp.Problem, settings: Settings) -> tuple[bool, str, int]:
        """Solve a cvxpy problem: whether it now has values, the status, and the iterations."""
        if importlib.util.find_spec(self._solver) is None:
            compiler = " On Python 3.13 and later that needs a C compiler." * (
                self._solver == "ecos"
            )
            raise InputError(
                f"The solver {self._solver} is not installed. Install it with "
                f'`pip install {self._solver}`, or use solver="auto".{compiler}'
            )
        import cvxpy as cp

        known = SOLVERS[self._solver]
        options = {**known.defaults, **settings.options}
        if settings.max_iter is not None:
            options[known.max_iter] = settings.max_iter
        verbose = bool(options.pop("verbose", False))
        # Problem.solve would warn of inaccuracy; here accuracy is measured afterwards.
        data, chain, inverse = problem.get_problem_data(self._solver.upper(), solver_opts=options)
        try:
            raw = chain.solve_via_data(problem, data, False, verbose, options)
        except (TypeError, ValueError, AttributeError, OverflowError, cp.SolverError) as error:
            if not settings.options:
                return False, str(error), 0
            raise InputError(
                f"{self._solver} does not accept solver_options={dict(settings.options)}: {error}"
            ) from error
        solution = chain.invert(raw, inverse)
        solved = solution.status in cp.settings.SOLUTION_PRESENT
        if solved:
            with np.errstate(all="ignore"):  # it evaluates the objective, maybe just out of bounds
                problem.unpack(solution)
        return solved, f"its status is {solution.status}", int(solution.attr.get("num_iters") or 0)
