"""The calls that take a sample and its targets: to solve the problem, or to look at it."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Mapping
from functools import singledispatch
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse

from calopt.calibration.all_groups import in_every_group
from calopt.calibration.posing.groups import prepare
from calopt.calibration.posing.options import Options
from calopt.calibration.posing.problem import least_symmetric_width
from calopt.calibration.result import Calibration, Request
from calopt.calibration.solved_group import SolvedGroup
from calopt.convex.entropy import Entropy
from calopt.convex.reductions import recentre
from calopt.convex.solvers.backend import Backend
from calopt.convex.solvers.dual import Dual
from calopt.design.bounds import Pair
from calopt.design.design import Design, design_state, held_by
from calopt.design.state import DesignState
from calopt.errors import InfeasibleError, InputError
from calopt.tables import Column, Frame, Names
from calopt.tables.copies import frozen
from calopt.targets.encoding.merging import Merge
from calopt.targets.targets import GivenTargets, Tables, Targets

if TYPE_CHECKING:
    import cvxpy as cp

_SOLVING = (
    "solver", "solver_options", "max_iter", "linearization", "best_effort", "instruments", "sum_to",
)  # fmt: skip


def calibrate(
    data: Frame | Design,
    targets: Targets | Tables | None = None,
    *,
    weights: Column | None = None,
    entropy: str | Entropy = "kl",
    method: str = "ds",
    frame: pd.DataFrame | None = None,
    debias_total: float | Mapping[Any, float] | None = None,
    scale: Column | None = None,
    ratio_bounds: Pair | Literal["auto"] | None = None,
    weight_bounds: Pair | None = None,
    mean_bounds: Pair | None = None,
    sum_to: float | Literal["n"] | None = None,
    sd_tolerance: float | Mapping[Any, float] | None = None,
    same_within: Names | None = None,
    household_targets: Targets | Tables | None = None,
    unequal_weights: str = "raise",
    by: Names | None = None,
    stage: int | None = None,
    instruments: Names | None = None,
    rescale: bool | float = False,
    merge: Merge | None = None,
    missing: str = "raise",
    missing_levels: Names | Mapping[Any, Names] | None = None,
    best_effort: bool = False,
    linearization: str | None = None,
    solver: str | Backend = "auto",
    solver_options: Mapping[str, object] | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
) -> Calibration:
    """Find the weights closest to the input weights that meet the targets.

    Args:
        data: A `Design`, or a frame of independently drawn rows. On a Dask DataFrame the result has
            lazy `weights`, `margins`, `diagnostics`, `total` and `mean`.
        targets: `Targets`, or a mapping of totals.
        weights: The input weights d of a frame; 1 by default.
        entropy: `"kl"`, `"chi2"`, `"el"`, `"hellinger"`, `"inverse"`, `"cross"`, `"shifted_kl"`,
            `"logit"`, `"sinh"`, `Renyi(alpha)`, `PseudoHuber(m)`, or your own `Entropy`.
        method: `"ds"` minimises Σ v d G(w/d) (book 9.1). `"gec"` minimises Σ v G(w) under the
            debiasing constraint on g(d)·v (9.4). `"bregman"` minimises Σ v [G(w) − g(d) w].
        frame: For `"gec"`: the population, with the columns of the weights and the scale.
        debias_total: For `"gec"`, in place of `frame`: the population total of g(d)·v.
        scale: The model variances v. A row with a larger v moves less.
        ratio_bounds: (lower, upper) for w/d. Each is a number, a column or None. `"auto"`
            takes symmetric bounds 5% wider than the tightest.
        weight_bounds: The same for w, on its final scale.
        mean_bounds: The same for w over the mean of w; with `by`, over that of its group.
        sum_to: What the final weights are scaled to sum to: `"n"` for the number of rows, or a number.
        sd_tolerance: By how many standard deviations a share, mean, sd or quantile may miss its
            target; one number, or one for some variables.
        same_within: The column of households, whose rows then share one weight.
        household_targets: Targets that count each household once.
        unequal_weights: If d differs within a household: `"raise"`, or start from the `"mean"`.
        by: Columns whose groups are calibrated separately. The targets are then cross-tables with
            these columns, shares that hold in every group, or a mapping from group to targets.
        stage: If each group lies in a sampled cluster of this stage, and the targets are that
            cluster's own totals: they are multiplied by its weight.
        instruments: Columns that the weights depend on in place of those of the targets; as many.
        rescale: Whether to rescale margins whose sums disagree by up to 2%, or that limit.
        merge: The fewest rows that a level may have before it is merged with a neighbour; or, by
            variable, that number or lists of the levels to merge.
        missing: For a missing value in a target's column: `"raise"`, or `"spread"` to count the row
            in each level in proportion to the targets, or at the population's mean.
        missing_levels: Labels that count as missing there, unless a target names them; or a mapping
            from columns to such labels.
        best_effort: If no solution exists, whether to meet the nearest targets that can be met.
        linearization: `"design"` weights the variance's regression as the book and R survey do;
            `"fitted"` uses the derivative at the solution; `"robust"` also corrects it for leverage,
            in every step so far. By default `"design"`, unless the design is robust already.
        solver: `"auto"`, `"newton"`, `"osqp"`, `"ecos"`, `"clarabel"`, `"scs"` or a `Backend`.
        solver_options: Settings of that solver, by its own names.
        tol: The largest relative error of a target; 1e-9 by default, 1e-6 for a conic solver.
        max_iter: The most iterations.

    Raises:
        InputError: The data, targets or options cannot be used.
        InfeasibleError: No weights meet every target and bound.
        ConvergenceError: None were found, though some may exist.
    """
    options = Options.given(
        entropy=entropy, method=method, frame=frame, debias_total=debias_total, scale=scale,
        ratio_bounds=ratio_bounds, weight_bounds=weight_bounds, same_within=same_within,
        household_targets=household_targets, unequal_weights=unequal_weights, by=by, stage=stage,
        instruments=instruments, rescale=rescale, merge=merge, missing=missing,
        best_effort=best_effort, linearization=linearization, solver=solver,
        solver_options=solver_options, tol=tol, max_iter=max_iter,
        mean_bounds=mean_bounds, sum_to=sum_to, sd_tolerance=sd_tolerance,
        missing_levels=missing_levels,
    )  # fmt: skip
    return calibrated(held_by(data, weights), targets, options)


@singledispatch
def calibrated(held: object, targets: GivenTargets, options: Options) -> Calibration:
    """The calibration of a design's record. `distributed/calibration.py` adds that for Dask."""
    assert isinstance(held, DesignState)
    return Request(held, frozen(targets), options).solve()


def rake(
    data: Frame | Design,
    totals: Targets | Tables | None = None,
    *,
    shares: Tables | None = None,
    population: float | None = None,
    **options: Any,
) -> Calibration:
    """Rake to counts or shares (book 8.3): `calibrate` with the entropy `"kl"`, and its options."""
    if "entropy" in options:
        raise InputError('Raking is the entropy "kl". For another one, call `calibrate`.')
    if shares is not None or population is not None:
        if isinstance(totals, Targets):
            raise InputError(
                "Give `shares` and `population` inside the Targets, or give no Targets."
            )
        totals = Targets(totals, shares, population)
    weights = options.pop("weights", None)
    settings = Options.given(entropy="kl", **options)
    with _through_calibrate("entropy"):
        return calibrated(held_by(data, weights), totals, settings)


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
        design_state(data, weights), targets, Options.given(**{"entropy": "chi2", **options})
    )

    def width(k: int) -> tuple[float, float]:
        problem = groups[k].pose()
        t = least_symmetric_width(problem)
        if math.isinf(t):
            SolvedGroup.of(groups[k])  # raises, with the reason
            raise InfeasibleError("No ratio bounds of a sensible size allow these targets.")
        return t, problem.floor

    with _through_calibrate("best_effort"):
        t, floor = max(in_every_group(groups, width))
    return (1 - t if floor < 0 else max(1 - t, 0.0)), 1 + t


def to_cvxpy(
    data: pd.DataFrame | Design,
    targets: Targets | Tables,
    *,
    weights: Column | None = None,
    **options: Any,
) -> tuple[cp.Problem, cp.Expression]:
    """The calibration as a `cvxpy.Problem`, and the expression for its weights.

    It takes the options of `calibrate`. Add constraints on the weights by making a new problem
    from this one's objective and constraints. What you solve yourself is not checked by calopt.
    """
    import cvxpy as cp

    from calopt.convex.solvers.cvxpy_form import ConicForm

    _without(options, _SOLVING, "to_cvxpy")
    design = design_state(data, weights)
    _, groups = prepare(design, targets, Options.given(**options))
    count = len(design.data)

    def form(k: int) -> tuple[cp.Problem, cp.Expression]:
        problem = groups[k].pose()
        dual = Dual(recentre(problem.program)[0], Backend.tol)
        if dual.inconsistency > Backend.tol:  # redundant targets are left out, so must agree
            SolvedGroup.of(groups[k])
        conic = ConicForm.of(dual)
        own = np.arange(len(problem.weights))
        rows = own if groups[k].rows is None else groups[k].rows
        source = own if problem.households is None else problem.households.groups.codes
        shape = (count, len(dual.program.base))
        place = sparse.csr_array((problem.spread(dual.program.base), (rows, source)), shape=shape)
        return conic.problem, place @ conic.ratios

    with _through_calibrate("best_effort"):
        problems, parts = zip(*in_every_group(groups, form), strict=True)
    objective = cp.Minimize(sum(problem.objective.expr for problem in problems))
    constraints = [each for problem in problems for each in problem.constraints]
    return cp.Problem(objective, constraints), sum(parts)


def _without(options: Mapping[str, object], names: tuple[str, ...], function: str) -> None:
    if unused := [name for name in names if name in options]:
        raise InputError(f"`{unused[0]}` has no effect on {function}. Leave it out.")


@contextlib.contextmanager
def _through_calibrate(option: str) -> Iterator[None]:
    """Rewords the ways out for a function that does not take this option itself."""
    try:
        yield
    except InfeasibleError as error:
        lines = str(error).split("\n")
        for k, line in enumerate(lines):
            if line.startswith("- ") and f"{option}=" in line:
                lines[k] = f"- With `calibrate`: {line[2].lower()}{line[3:]}"
        error.args = ("\n".join(lines),)
        raise
