"""The options of `calibrate`, as one checked record."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from calopt.calibration.posing.methods import METHODS
from calopt.calibration.posing.missing_levels import MissingLevels
from calopt.calibration.posing.tolerances import Tolerance
from calopt.convex.arrays import Floats
from calopt.convex.entropy import Entropy, is_built_in
from calopt.convex.solvers.backend import Backend
from calopt.convex.solvers.conic import SOLVERS
from calopt.design.bounds import Pair
from calopt.errors import InputError
from calopt.tables import Column, Names, columns, keyed
from calopt.tables.copies import frozen
from calopt.targets.encoding.merging import Merge
from calopt.targets.targets import Tables, Targets
from calopt.wording import check_choice, check_count, check_flag, check_number, quote, suggest


@dataclass(frozen=True, eq=False)
class Options:
    """See `calibrate`."""

    entropy: str | Entropy = "kl"
    method: str = "ds"
    frame: pd.DataFrame | None = None
    debias_total: float | Mapping[Any, float] | None = None
    scale: Column | None = None
    ratio_bounds: Pair | Literal["auto"] | None = None
    weight_bounds: Pair | None = None
    mean_bounds: Pair | None = None
    sum_to: float | str | None = None
    sd_tolerance: Tolerance | None = None
    same_within: Names | None = None
    household_targets: Targets | Tables | None = None
    unequal_weights: str = "raise"
    by: Names | None = None
    stage: int | None = None
    instruments: Names | None = None
    rescale: bool | float = False
    merge: Merge | None = None
    missing: str = "raise"
    missing_levels: MissingLevels | None = None
    best_effort: bool = False
    linearization: str | None = None
    solver: str | Backend = "auto"
    solver_options: Mapping[str, object] | None = None
    tol: float | None = None
    max_iter: int | None = None

    @classmethod
    def given(cls, /, **options: Any) -> Options:
        """The record for a caller's keywords, with copies of all that could change later."""
        known = cls.__dataclass_fields__
        for name in options:
            if name not in known:
                raise InputError(f"There is no option `{name}`.{suggest(name, list(known))}")
        given = frozen(options)
        for name in {"by", "same_within", "instruments"} & set(given):
            given[name] = given[name] if columns.as_list(given[name]) else None
        for name in (x for x in ("merge", "sd_tolerance") if isinstance(given.get(x), pd.Series)):
            given[name] = keyed.entries(given[name], name)
        if isinstance(given.get("entropy"), Entropy) and not is_built_in(given["entropy"]):
            given["entropy"] = copy.copy(given["entropy"])
        return cls(**given)

    @property
    def exact(self) -> bool:
        """Whether the variance takes the derivative at the solution."""
        return self.linearization in ("fitted", "robust")

    def final_sum(self, weights: Floats) -> float | None:
        """What `sum_to` asks for, where these are the input weights."""
        return float(np.count_nonzero(weights)) if isinstance(self.sum_to, str) else self.sum_to

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_choice("linearization", self.linearization, [None, "design", "fitted", "robust"])
        check_choice("missing", self.missing, ["raise", "spread"])
        check_choice("unequal_weights", self.unequal_weights, ["raise", "mean"])
        if isinstance(self.ratio_bounds, str):
            check_choice("ratio_bounds", self.ratio_bounds, ["auto"])
        if not isinstance(self.solver, Backend):
            check_choice("solver", self.solver, ["auto", "newton", *SOLVERS])
        check_flag("best_effort", self.best_effort)
        if not isinstance(self.rescale, bool | None):
            check_number("rescale", self.rescale, 0, 1 - 1e-9, closed=True)
        if not isinstance(self.solver_options, Mapping | None):
            raise InputError(
                "`solver_options` must be a mapping from the solver's names to values."
            )
        if self.solver_options and self.solver == "auto":
            raise InputError('`solver_options` belong to one solver. Name it, as in solver="scs".')
        if isinstance(self.sum_to, str) and self.sum_to != "n":
            raise InputError(f'`sum_to` is "n" or a number, not {quote(self.sum_to)}.')
        if not isinstance(self.sum_to, str | None):
            check_number("sum_to", self.sum_to)
        if self.tol is not None:
            check_number("tol", self.tol, 0, 1)
        if self.stage is not None:
            check_count("stage", self.stage)
            if self.by is None or self.method == "gec":
                raise InputError(
                    '`stage` needs the clusters as `by`, and another method than "gec".'
                )
        if self.max_iter is not None:
            check_count("max_iter", self.max_iter)
        if self.method != "gec" and (self.frame is not None or self.debias_total is not None):
            raise InputError(
                '`frame` and `debias_total` serve the debiasing constraint. Pass method="gec", '
                "or leave them out."
            )
        plain = self.method == "ds" and self.same_within is None and not self.best_effort
        if self.instruments is not None and not (plain and self.solver in ("auto", "newton")):
            raise InputError(
                '`instruments` work with method="ds" on Newton, without `same_within` or `best_effort`.'
            )
        about_households = self.household_targets is not None or self.unequal_weights != "raise"
        if about_households and self.same_within is None:
            raise InputError(
                "`household_targets` and `unequal_weights` need `same_within`, the column that "
                "tells the households apart."
            )
