"""One problem under many entropies, methods, bounds and importances."""

from __future__ import annotations

import itertools
import time
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from calopt.calibration.given_up import extent_of_misses, with_importance
from calopt.calibration.posing.groups import Group
from calopt.calibration.posing.methods import METHODS
from calopt.calibration.posing.options import Options
from calopt.calibration.result import Request, solved_groups
from calopt.calibration.step import CalibrationStep
from calopt.convex.entropy import ChiSquare, Entropy, Renyi
from calopt.design.bounds import Pair
from calopt.design.design import Design, design_state
from calopt.design.state import DesignState
from calopt.errors import CaloptError, InfeasibleError, InputError
from calopt.progress import tracked
from calopt.tables import Column, Names, columns
from calopt.targets.targets import GivenTargets, Tables, Targets
from calopt.variance import Step
from calopt.wording import check_choice, check_number

ENTROPIES = ("chi2", "kl", "el", "hellinger", "inverse")
_QUANTILES = {"min": 0, "p05": 0.05, "median": 0.5, "p95": 0.95, "max": 1}
_COUNTS = ("at_lower", "at_upper", "negative", "iterations")
_MISSES = ("missed", "mean_miss", "largest_miss")
_FIGURES = ("estimate", "se", *_QUANTILES, "effective_size", *_COUNTS, "seconds", "alpha")


def compare(
    design: pd.DataFrame | Design,
    targets: Targets | Tables | None = None,
    outcome: Hashable | None = None,
    entropies: Sequence[str | Entropy] = ENTROPIES,
    *,
    method: str | Sequence[str] = "ds",
    ratio_bounds: Pair | str | Sequence[Pair | None] | None = None,
    importance: float | Sequence[float] | None = None,
    statistic: str = "total",
    weights: Column | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Calibrate with each entropy, and tabulate the estimates and the weights.

    Args:
        design: As for `calibrate`, like `targets`, `weights` and the other options.
        outcome: The numeric column to estimate.
        entropies: Those to compare; `Renyi` of several orders gives a sweep.
        method: One method, or a list, which adds a level to the index.
        ratio_bounds: One pair, or a list of pairs, which adds a level to the index.
        importance: A multiple of every target's own, or a list of them, which adds a level to the index.
        statistic: `"total"` or `"mean"`.

    Returns:
        A row for each entropy: `status` (`"ok"`, `"infeasible"`, `"not converged"` or `"refused"`, with a
        `reason`, which also tells of a best effort's misses), `estimate`, `se`, quantiles of the
        weights, diagnostics, and the Rényi order `alpha`. Where targets have an importance, it
        has the number that are `missed`, the `mean_miss` of all targets and the `largest_miss`.
    """
    check_choice("statistic", statistic, ["total", "mean"])
    start = design_state(design, weights)
    if "entropy" in options:
        raise InputError("List what to compare in `entropies`, and leave out `entropy`.")
    if outcome is not None:
        columns.numbers(start.data, outcome, "outcome", start.live)
    given: tuple[Any, Any] = (entropies, method)
    entropies, methods = (
        list(x) if np.iterable(x) and not isinstance(x, str) else [x] for x in given
    )
    for own in methods:
        check_choice("method", own, METHODS)
    sweep = isinstance(ratio_bounds, list | tuple) and any(
        isinstance(x, list | tuple) for x in ratio_bounds
    )
    bounds: Any = ratio_bounds if sweep else [ratio_bounds]
    listed = np.iterable(importance) and not isinstance(importance, str)
    factors: Any = importance if listed else [importance]
    factors = [
        x if importance is None else check_number("importance", x, closed=True) for x in factors
    ]
    if not (entropies and methods and factors):
        raise InputError("Name at least one entropy, one method and one importance.")
    if len(entropies) > 1 and options.get("debias_total") is not None:
        raise InputError("Each entropy has its own `debias_total`. Give `frame` in its place.")
    shared = Options.given(**{**options, "method": "gec" if "gec" in methods else methods[0]})
    rows, errors = [], []
    for entropy, own, pair, factor in tracked(
        list(itertools.product(entropies, methods, bounds, factors)), "Entropies"
    ):
        plain: dict[str, Any] = {} if own == "gec" else {"frame": None, "debias_total": None}
        settings = replace(shared, entropy=entropy, method=own, ratio_bounds=pair, **plain)
        row = {
            "entropy": getattr(entropy, "name", entropy),
            "method": own,
            "ratio_bounds": _name(pair),
            "importance": factor,
        }
        try:
            row |= _measure(start, targets, settings, factor, outcome, statistic)
        except _NoImportanceError as error:
            raise InputError(str(error)) from None
        except CaloptError as error:
            row |= {"status": _status(error), "reason": str(error)}
            errors.append(error)
        rows.append(row)
    same = len({str(error) for error in errors}) == 1
    if len(errors) == len(rows) > 1 and same and isinstance(errors[0], InputError):
        raise errors[0]  # the problem is at fault, and no entropy
    index = ["entropy", *["method"] * (not isinstance(method, str)), *["ratio_bounds"] * sweep]
    table = pd.DataFrame(rows).set_index([*index, *["importance"] * listed])
    misses = [name for name in _MISSES if name in table]
    table = table.reindex(columns=["status", *_FIGURES, *misses, "reason"])
    return table.astype(dict.fromkeys([*_COUNTS, *misses[:1]], "Int64"))


def is_comparison(table: object) -> bool:
    """Whether it is a table that `compare` gave."""
    return isinstance(table, pd.DataFrame) and {"status", "alpha"} <= set(table)


def main_columns(comparison: pd.DataFrame) -> pd.DataFrame:
    """The columns of a comparison that a terminal or a page has room for."""
    return comparison.drop(columns=["reason", "alpha", "p05", "p95"]).dropna(axis=1, how="all")


def _name(pair: Names | None) -> str:
    sides = (f"{x:g}" if isinstance(x, float) else str(x).lower() for x in columns.as_list(pair))
    return " to ".join(sides) or "none"


def _status(error: CaloptError) -> str:
    if isinstance(error, InputError):
        return "refused"
    return "infeasible" if isinstance(error, InfeasibleError) else "not converged"


def _with_importance(factor: float, before: Step, groups: list[Group]) -> CalibrationStep:
    if all(margin.importance is None for group in groups for margin in group.margins):
        raise _NoImportanceError(
            "`importance` multiplies that of the targets, and they have none. "
            "Use Targets.relaxed(), or a "
            "column `importance` in their file."
        )
    return CalibrationStep(before, with_importance(groups, factor))


class _NoImportanceError(InputError):
    """It is the fault of the call, and of no entropy."""


def _measure(
    design: DesignState,
    targets: GivenTargets,
    options: Options,
    factor: float | None,
    outcome: Hashable | None,
    statistic: str,
) -> dict[str, object]:
    began = time.perf_counter()
    make = CalibrationStep if factor is None else partial(_with_importance, factor)
    result = Request(design, targets, options, make).solve()
    row: dict[str, object] = {"status": "ok", "seconds": time.perf_counter() - began}
    step = design_state(result).step
    row["reason"] = " ".join(note for note in step.unscaled.notes if "BEST EFFORT" in note)
    if any(each.problem.rows.prices is not None for each in solved_groups(result)):
        row |= extent_of_misses(solved_groups(result))
    if outcome is not None:
        estimate = getattr(result, statistic)(outcome)
        row |= {"estimate": estimate.value, "se": estimate.se}
    live = step.weights[design.weights != 0]
    row |= dict(zip(_QUANTILES, np.quantile(live, list(_QUANTILES.values())), strict=True))
    entropy = solved_groups(result)[0].problem.rows.entropy
    if isinstance(entropy, Renyi | ChiSquare):
        row["alpha"] = getattr(entropy, "alpha", 1.0)
    return row | {name: getattr(result.diagnostics, name) for name in ("effective_size", *_COUNTS)}
