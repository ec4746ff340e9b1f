"""The options of `calibrate`, as one checked record."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from calopt.convex.backend import Backend
from calopt.convex.entropy import Entropy
from calopt.design.columns import Column
from calopt.errors import InputError
from calopt.weighting.bounds import Pair
from calopt.weighting.methods import METHODS
from calopt.wording import check_choice, check_count, check_number


@dataclass(frozen=True, eq=False)
class Options:
    """See `calibrate`."""

    entropy: str | Entropy = "kl"
    method: str = "ds"
    frame: pd.DataFrame | None = None
    debias_total: float | None = None
    scale: Column | None = None
    ratio_bounds: Pair | None = None
    weight_bounds: Pair | None = None
    rescale: bool | float = False
    linearization: str = "design"
    solver: str | Backend = "auto"
    tol: float | None = None
    max_iter: int | None = None

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_choice("linearization", self.linearization, ["design", "fitted"])
        if self.tol is not None:
            check_number("tol", self.tol, 0, 1)
        if self.max_iter is not None:
            check_count("max_iter", self.max_iter)
        if self.method != "gec" and (self.frame is not None or self.debias_total is not None):
            raise InputError(
                '`frame` and `debias_total` serve the debiasing constraint. Pass method="gec", '
                "or leave them out."
            )
