"""Calibration and raking."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, Literal, cast

import pandas as pd

from calopt.calibration.posing.bounds import Pair
from calopt.calibration.posing.options import Options
from calopt.calibration.result import Calibration
from calopt.calibration.solving.ways_out import through_calibrate
from calopt.convex.entropy import Entropy
from calopt.convex.solvers.backend import Backend
from calopt.design.design import Design
from calopt.distributed.calibration import PartitionedCalibration
from calopt.distributed.variance import PartitionedDesign, unsupported
from calopt.errors import InfeasibleError, InputError
from calopt.tables.columns import Column, Names
from calopt.targets.merging import Merge
from calopt.targets.targets import Tables, Targets


def calibrate(
    data: pd.DataFrame | Design,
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
    same_within: Names | None = None,
    household_targets: Targets | Tables | None = None,
    unequal_weights: str = "raise",
    by: Names | None = None,
    instruments: Names | None = None,
    rescale: bool | float = False,
    merge: Merge | None = None,
    missing: str = "raise",
    best_effort: bool = False,
    linearization: str = "design",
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
        weight_bounds: The same for w.
        same_within: The column of households, whose rows then share one weight.
        household_targets: Targets that count each household once.
        unequal_weights: If d differs within a household: `"raise"`, or start from the `"mean"`.
        by: Columns whose groups are calibrated separately. The targets are then cross-tables with
            these columns, shares that hold in every group, or a mapping from group to targets.
        instruments: Columns that the weights depend on in place of those of the targets; as many.
        rescale: Whether to rescale margins whose sums disagree by up to 2%, or that limit.
        merge: The fewest rows that a level may have before it is merged with a neighbour; or, by
            variable, that number or lists of the levels to merge.
        missing: For a missing value in a target's column: `"raise"`, or `"spread"` to count the row
            in each level in proportion to the targets, or at the population's mean.
        best_effort: If no solution exists, whether to meet the nearest targets that can be met.
        linearization: `"design"` weights the variance's regression as the book and R survey do;
            `"fitted"` uses the derivative at the solution.
        solver: `"auto"`, `"newton"`, `"osqp"`, `"ecos"`, `"clarabel"`, `"scs"` or a `Backend`.
        solver_options: Settings of that solver, by its own names.
        tol: The largest relative error of a target; 1e-9 by default, 1e-6 for a conic solver.
        max_iter: The most iterations.

    Raises:
        InputError: The data, targets or options cannot be used.
        InfeasibleError: No weights meet every target and bound.
        ConvergenceError: None were found, though some may exist.
    """
    given = locals()
    options = Options.given({field.name: given[field.name] for field in fields(Options)})
    design: Any = _as_any_design(data, weights)
    if isinstance(design, PartitionedDesign):
        return cast("Calibration", PartitionedCalibration(design, targets, options))
    return Calibration(design, targets, options)


def rake(
    data: pd.DataFrame | Design,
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
    Options.given({key: value for key, value in options.items() if key != "weights"})
    try:
        return calibrate(data, totals, entropy="kl", **options)
    except InfeasibleError as error:
        through_calibrate(error, "entropy")
        raise


def as_design(data: pd.DataFrame | Design, weights: Column | None) -> Design:
    """The design itself, or that of a frame with these weights."""
    design = _as_any_design(data, weights)
    if not isinstance(design, Design):
        raise unsupported("This function")
    return design


def _as_any_design(data: Any, weights: Column | None) -> Design | PartitionedDesign:
    if not isinstance(data, Design | PartitionedDesign):
        return Design(data, weights)
    if weights is not None:
        raise InputError("A Design has its weights already. Leave out `weights`.")
    return data
