"""One HTML file that needs nothing else, and has no script."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from calopt.design.design import Design, design_state
from calopt.design.state import DesignState
from calopt.errors import ConvergenceError, InfeasibleError, InputError
from calopt.estimation.estimate import Estimate, estimate_state
from calopt.files.output import check_outputs, write_all
from calopt.files.samples import ORIGIN
from calopt.report import elements, weighting
from calopt.report.plots import plot
from calopt.report.topline import markup
from calopt.report.topline.tables import Topline, notes_of, panels_of
from calopt.studies.compare import is_comparison, main_columns
from calopt.tables.display import lines_of
from calopt.version import __version__
from calopt.wording import check_path, check_text

Failure = InfeasibleError | ConvergenceError


class Origin(NamedTuple):
    """Attributes:
    files: The role, name and SHA-256 of each input.
    options: Those of the design and of each step, in words.
    """

    files: Sequence[tuple[str, str, str]]
    options: Sequence[tuple[str, str]]


@dataclass(frozen=True, eq=False)
class Contents:
    """What a report shows beside the weighting. The `warnings` are about files."""

    estimates: Sequence[Estimate] = ()
    comparison: pd.DataFrame | None = None
    tables: Topline | None = None
    origin: Origin | None = None
    warnings: Sequence[str] = ()


def write_report(
    result: Design | Failure,
    path: str | os.PathLike[str],
    *,
    estimates: Estimate | Sequence[Estimate] = (),
    comparison: pd.DataFrame | None = None,
    tables: Topline | None = None,
    title: str = "Weighting report",
) -> None:
    """Write the report on every step of a weighting, or the diagnosis of the error that it raised.

    Args:
        result: A `Calibration` or another `Design`, an `InfeasibleError` or a `ConvergenceError`.
        path: The HTML file.
        estimates: Those to show.
        comparison: The table of `compare`.
        tables: Those of `topline`.
        title: The heading.
    """
    given: Any = () if estimates is None else estimates
    shown = list(given) if np.iterable(given) else [given]
    if not all(isinstance(each, Estimate) for each in shown):
        raise InputError(
            "`estimates` must be an estimate, such as result.mean('y'), or a list of them."
        )
    if not (comparison is None or is_comparison(comparison)):
        raise InputError("`comparison` must be the table that `compare` gives.")
    if not isinstance(tables, Topline | None):
        raise InputError("`tables` must be those that `topline` gives.")
    check_text("title", title)
    check_outputs([("report", out := check_path(path))], [], overwrite=False)
    text = page(result, Contents(shown, comparison, tables), title or "")
    write_all({out: lambda draft: draft.write_text(text, encoding="utf-8")})


def page(
    result: Design | Failure | None, contents: Contents, title: str = "Weighting report"
) -> str:
    """The report's text."""
    parts: dict[str, Iterable[str]] = {}
    state = design_state(result) if isinstance(result, Design) else None
    if state is not None:
        parts["Needs attention"] = weighting.attention(
            state, [*contents.warnings, *_doubts(contents)]
        )
        parts["Overview"] = weighting.overview(state)
        for k, step in enumerate(weighting.shown_steps(state)[1:], 1):
            parts[f"{k}. {step.title}"] = weighting.step_part(state, step)
    elif isinstance(result, Failure):
        parts |= _failure(result)
    elif result is not None or contents.comparison is None:
        raise InputError(
            "A report is of a Design or Calibration, or of the error that `calibrate` raised."
        )
    if contents.tables is not None:
        parts |= markup.parts(panels_of(contents.tables), notes_of(contents.tables))
    if contents.estimates:
        parts["Estimates"] = _estimates(contents.estimates, state.notes if state else ())
    if contents.comparison is not None:
        parts["Comparison"] = _comparison(contents.comparison)
    if state is not None:
        parts["Files and options"] = _origin(contents.origin or _origin_of(state))
    return elements.document(title, parts)


def _doubts(contents: Contents) -> list[str]:
    found = map(estimate_state, contents.estimates)
    return [f"The {x.statistic.title}: {note}" for x in found for note in x.doubts()]


def _estimates(estimates: Sequence[Estimate], said: Sequence[str]) -> Iterator[str]:
    for estimate in estimates:
        table, heading = estimate.table, lines_of(estimate)[0]
        if (effects := table.get("design_effect", estimate.design_effect)).notna().any():
            table = table.assign(design_effect=effects.round(2).to_numpy())
        yield elements.heading(heading[0].upper() + heading[1:]) + elements.table(table)
        yield elements.items([note for note in estimate.notes if note not in said])


def _comparison(comparison: pd.DataFrame) -> Iterator[str]:
    rows = main_columns(comparison)
    rough = [
        name
        for name in (
            "min",
            "median",
            "max",
            "effective_size",
            "seconds",
            "mean_miss",
            "largest_miss",
        )
        if name in rows
    ]
    rows[rough] = rows[rough].map(lambda x: float(f"{x:.4g}"))
    yield elements.picture(plot(comparison), "comparison")
    yield elements.table(rows.round({"seconds": 3}).reset_index())
    if (failed := comparison["reason"] != "").any():
        yield elements.table(comparison.loc[failed, ["reason"]].reset_index())


def _origin_of(state: DesignState) -> Origin:
    read = json.loads(state.data.attrs.get(ORIGIN, "null"))
    return Origin(
        [("sample", PurePath(read["path"]).name, "")] if read else [], weighting.options_of(state)
    )


def _origin(origin: Origin) -> Iterator[str]:
    yield elements.paragraph(f"Made by calopt {__version__}.")
    if origin.files:
        files = pd.DataFrame(origin.files, columns=["input", "file", "SHA-256"])
        yield elements.table(files if files["SHA-256"].any() else files.iloc[:, :2])
    yield elements.table(pd.DataFrame(origin.options, columns=["part", "options"]))


def _failure(error: Failure) -> dict[str, Iterable[str]]:
    first = "No solution exists" if isinstance(error, InfeasibleError) else "Not converged"
    parts: dict[str, Iterable[str]] = {first: [elements.paragraph(str(error), kind="failure")]}
    headings = {
        "conflict": "The targets that conflict",
        "least_change": "The least change that would work",
        "misses": "What the last attempt missed",
    }
    for name, heading in headings.items():
        if (table := getattr(error, name, None)) is not None and len(table):
            parts[heading] = [elements.table(table)]
    return parts
