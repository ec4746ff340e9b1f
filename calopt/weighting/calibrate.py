"""Calibration and raking."""

from __future__ import annotations

from typing import Any

import pandas as pd

from calopt.convex.backend import Backend
from calopt.convex.entropy import Entropy
from calopt.design.columns import Column
from calopt.design.design import Design
from calopt.errors import InputError
from calopt.weighting.bounds import Pair
from calopt.weighting.calibration import Calibration
from calopt.weighting.options import Options
from calopt.weighting.problem import Problem
from calopt.weighting.step import CalibrationStep
from calopt.weighting.targets import Tables, Targets, as_targets


def calibrate(
    data: pd.DataFrame | Design,
    targets: Targets | Tables,
    *,
    weights: Column | None = None,
    entropy: str | Entropy = "kl",
    method: str = "ds",
    frame: pd.DataFrame | None = None,
    debias_total: float | None = None,
    scale: Column | None = None,
    ratio_bounds: Pair | None = None,
    weight_bounds: Pair | None = None,
    rescale: bool | float = False,
    linearization: str = "design",
    solver: str | Backend = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
) -> Calibration:
    """Find the weights closest to the input weights that meet the targets.

    Args:
        data: A `Design`, or a frame of independently drawn rows.
        targets: `Targets`, or a mapping of totals.
        weights: The input weights d of a frame; 1 by default.
        entropy: `"kl"`, `"chi2"`, `"el"`, `"hellinger"`, `"inverse"`, `"cross"`, `"shifted_kl"`,
            `"logit"`, `"sinh"`, `Renyi(alpha)`, `PseudoHuber(m)`, or your own `Entropy`.
        method: `"ds"` minimises Σ v d G(w/d) (book 9.1). `"gec"` minimises Σ v G(w) under the
            debiasing constraint on g(d)·v (9.4). `"bregman"` minimises Σ v [G(w) − g(d) w].
        frame: For `"gec"`: the population, with the columns of the weights and the scale.
        debias_total: For `"gec"`, in place of `frame`: the population total of g(d)·v.
        scale: The model variances v. A row with a larger v moves less.
        ratio_bounds: (lower, upper) for w/d. Each is a number, a column or None.
        weight_bounds: The same for w.
        rescale: Whether to rescale margins whose sums disagree by up to 2%, or that limit.
        linearization: `"design"` weights the variance's regression as the book and R survey do;
            `"fitted"` uses the derivative at the solution.
        solver: `"auto"`, `"newton"` or a `Backend`.
        tol: The largest relative error of a target; 1e-9 by default.
        max_iter: The most iterations.

    Raises:
        InputError: The data, targets or options cannot be used.
        ConvergenceError: No weights were found that meet every target and bound.
    """
    options = Options(
        entropy=entropy,
        method=method,
        frame=frame,
        debias_total=debias_total,
        scale=scale,
        ratio_bounds=ratio_bounds,
        weight_bounds=weight_bounds,
        rescale=rescale,
        linearization=linearization,
        solver=solver,
        tol=tol,
        max_iter=max_iter,
    )
    design = as_design(data, weights)
    problem = Problem.pose(design, as_targets(targets), options)
    return Calibration(design, CalibrationStep(design._step, problem, options))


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
    if not isinstance(totals, Targets):
        totals = Targets(totals, shares, population)
    elif shares is not None or population is not None:
        raise InputError("Give `shares` and `population` inside the Targets, or give no Targets.")
    return calibrate(data, totals, entropy="kl", **options)


def as_design(data: pd.DataFrame | Design, weights: Column | None) -> Design:
    """The design itself, or that of a frame with these weights."""
    if not isinstance(data, Design):
        return Design(data, weights)
    if weights is not None:
        raise InputError("A Design has its weights already. Leave out `weights`.")
    return data
