"""One HTML file that needs nothing else, and has no script."""

from __future__ import annotations

import base64
import html
import io
import os
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from calopt.calibration.result import Calibration, solved_groups
from calopt.design.design import design_state
from calopt.errors import ConvergenceError, InfeasibleError, InputError
from calopt.estimation.estimate import Estimate
from calopt.extras import need
from calopt.files.output import check_outputs, write_all
from calopt.report.plots import plot
from calopt.studies.compare import is_comparison, main_columns
from calopt.tables.display import as_text, lines_of
from calopt.wording import check_path, check_text, number, plural

Failure = InfeasibleError | ConvergenceError

# A longer table is folded away; and past the second number, cut.
_OPEN_ROWS, _MOST_ROWS = 30, 5000

# Matplotlib's settings and the filters of warnings are global: one thread at a time borrows them.
_DRAWING = threading.Lock()

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2128; max-width: 60rem; margin: 2rem auto;
  padding: 0 1rem; }
h2 { margin-top: 2rem; border-bottom: 1px solid #d8dce1; font-size: 1.2rem; }
img { max-width: 100%; }
.figures { display: flex; flex-wrap: wrap; gap: .6rem; }
.figures div { flex: 1; background: #f2f5f9; border-radius: 6px; padding: .6rem .9rem;
  white-space: nowrap; }
.figures b { display: block; font-size: 1.3rem; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-size: 12px; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .4rem; border-bottom: 1px solid #e8eaed; text-align: left; }
.number { text-align: right; white-space: nowrap; }
.failure { white-space: pre-wrap; background: #fdf1ec; border-left: 4px solid #d9730d; padding: .8rem; }
summary { cursor: pointer; color: #1f5fa8; }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def write_report(
    result: Calibration | Failure,
    path: str | os.PathLike[str],
    *,
    estimates: Estimate | Sequence[Estimate] = (),
    comparison: pd.DataFrame | None = None,
    title: str = "Weighting report",
) -> None:
    """Write the report on a calibration, or the diagnosis of the error that it raised.

    Args:
        result: A `Calibration`, an `InfeasibleError` or a `ConvergenceError`.
        path: The HTML file.
        estimates: Those to show.
        comparison: The table of `compare`.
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
    check_text("title", title)
    check_outputs([("report", out := check_path(path))], [], overwrite=False)
    text = page(result, shown, comparison, title or "")
    write_all({out: lambda draft: draft.write_text(text, encoding="utf-8")})


def page(
    result: Calibration | Failure | None,
    estimates: Sequence[Estimate] = (),
    comparison: pd.DataFrame | None = None,
    title: str = "Weighting report",
) -> str:
    """The report's text."""
    parts: list[str] = []
    if isinstance(result, Calibration):
        parts += _calibration(result)
    elif isinstance(result, Failure):
        parts += _failure(result)
    elif result is not None or comparison is None:
        raise InputError("A report is of a Calibration, or of the error that `calibrate` raised.")
    parts += ["<h2>Estimates</h2>"] * bool(estimates)
    for estimate in estimates:
        lines, table = lines_of(estimate), estimate.table
        if (effects := table.get("design_effect", estimate.design_effect)).notna().any():
            table = table.assign(design_effect=effects.round(2).to_numpy())
        parts += [_paragraph(*lines), _table(table)]
    if comparison is not None:
        rows = main_columns(comparison)
        rough = [
            name for name in ("min", "median", "max", "effective_size", "seconds") if name in rows
        ]
        rows[rough] = rows[rough].map(lambda x: float(f"{x:.4g}"))
        table = rows.round({"seconds": 3}).reset_index()
        parts += ["<h2>Comparison</h2>", _picture(comparison, None), _table(table)]
        if (failed := comparison["reason"] != "").any():
            parts.append(_table(comparison.loc[failed, ["reason"]].reset_index()))
    return (
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{html.escape(title)}</title>\n<style>{_STYLE}</style>\n<h1>{html.escape(title)}</h1>\n"
        + "\n".join(parts)
        + "\n</html>\n"
    )


def _calibration(result: Calibration) -> Iterator[str]:
    found, d = result.diagnostics, design_state(result).step.inputs[0].weights
    rows, margins = int((d != 0).sum()), result.margins
    effects = (rows * (d @ d) / d.sum() ** 2, rows / (found.effective_size or float("nan")))
    figures = {
        "Rows": f"{rows:,}",
        "Targets": f"{len(margins):,}",
        "Effective size": number(found.effective_size, 4),
        "Kish's design effect": " → ".join(f"{x:.2f}" for x in effects),
        "At a bound": f"{found.at_lower + found.at_upper:,}",
    }
    cards = "".join(
        f"<div>{html.escape(name)}<b>{value}</b></div>" for name, value in figures.items()
    )
    yield f'<div class="figures">{cards}</div>'
    yield _paragraph(*lines_of(result))
    if len(misses := result.misses):
        yield f"<h2>Targets that were missed</h2>{_table(misses)}"
    yield f"<h2>Margins</h2>{_picture(result, 'margins')}{_table(margins.drop(columns='multiplier'))}"
    yield f"<h2>Weights</h2>{_picture(result, 'weights')}"
    if solved_groups(result)[0].problem.instruments is None:
        yield f"<h2>The costliest targets</h2>{_picture(result, 'prices')}"
    yield f"<h2>Convergence</h2>{_picture(result, 'convergence')}"


def _failure(error: Failure) -> Iterator[str]:
    yield f"<h2>{'No solution exists' if isinstance(error, InfeasibleError) else 'Not converged'}</h2>"
    yield f'<p class="failure">{html.escape(str(error))}</p>'
    headings = {
        "conflict": "The targets that conflict",
        "least_change": "The least change that would work",
        "misses": "What the last attempt missed",
    }
    for name, heading in headings.items():
        if (table := getattr(error, name, None)) is not None and len(table):
            yield f"<h2>{heading}</h2>{_table(table)}"


def _paragraph(*lines: str) -> str:
    return f"<p>{'<br>'.join(map(html.escape, lines))}</p>"


def _picture(result: Calibration | pd.DataFrame, kind: str | None) -> str:
    image = io.BytesIO()
    figure = plot(result, kind)
    # As text, a label is drawn by the browser, which has fonts for scripts that Matplotlib lacks.
    settings = need("matplotlib", "A plot").rc_context({"svg.fonttype": "none"})
    with _DRAWING, settings, warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Glyph .* missing from|Matplotlib currently does not support"
        )
        figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    data = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="Plot of the {kind or "comparison"}" src="data:image/svg+xml;base64,{data}">'


def _table(table: pd.DataFrame) -> str:
    styles = [' class="number"' * pd.api.types.is_numeric_dtype(kind) for kind in table.dtypes]
    shown = table.iloc[:_MOST_ROWS].astype(object)

    def row(cells: Sequence[object], tag: str) -> str:
        both = zip(styles, cells, strict=True)
        return f"<tr>{''.join(f'<{tag}{s}>{html.escape(str(x))}</{tag}>' for s, x in both)}</tr>"

    body = "\n".join(
        row(cells, "td") for cells in as_text(shown.where(shown.notna(), None)).to_numpy()
    )
    text = f'<div class="scroll"><table>{row(list(table), "th")}\n{body}</table></div>'
    if len(table) <= _OPEN_ROWS:
        return text
    count = plural(len(table), "row")
    summary = f"All {count}" if len(table) <= _MOST_ROWS else f"The first {_MOST_ROWS:,} of {count}"
    return f"<details><summary>{summary}</summary>{text}</details>"
