"""Pictures of a calibration and of a comparison, as Matplotlib figures outside pyplot."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from calopt.calibration.result import Calibration, solved_groups
from calopt.convex.arrays import divide
from calopt.design.design import design_state
from calopt.errors import InputError
from calopt.extras import need
from calopt.studies.compare import is_comparison
from calopt.tables.display import as_text
from calopt.targets.margin import POPULATION
from calopt.wording import check_choice, number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BLUE, _ORANGE, _GREY = "#1f5fa8", "#d9730d", "#8a8f98"
_MOST_TARGETS, _COSTLIEST = 30, 10


def plot(result: Calibration | pd.DataFrame, kind: str | None = None) -> Figure:
    """A picture from the report.

    Args:
        result: A `Calibration`, or the table of `compare`.
        kind: For a calibration: `"margins"` (the default), `"weights"`, `"prices"` or `"convergence"`.
    """
    if isinstance(result, Calibration):
        check_choice("kind", kind, [None, *_KINDS])
        return _KINDS[kind or "margins"](result)
    if kind is None and is_comparison(result):
        return _comparison(result)
    raise InputError("Plot a Calibration, or the table of `compare` without a `kind`.")


def _figure(height: float, panels: int = 1, sharey: bool = False) -> tuple[Figure, list[Axes]]:
    figure = need("matplotlib.figure", "A plot").Figure(figsize=(9, height), layout="constrained")
    axes = figure.subplots(1, panels, squeeze=False, sharey=sharey)[0]
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
        each.grid(color="#e8eaed")
        each.set_axisbelow(True)
    return figure, axes


def _names(table: pd.DataFrame, last: str) -> list[str]:
    """Each row's labels: its cells before the column `last`."""
    cells = as_text(table.iloc[:, : list(table).index(last)])
    return [": ".join(filter(None, row)) for row in cells.to_numpy()]


def _literal(text: str) -> str:
    """The text, in which Matplotlib will see no formula."""
    return text.replace("$", r"\$")


def _label_rows(axes: Axes, names: list[str]) -> None:
    short = [name if len(name) <= 45 else f"{name[:44]}…" for name in names]
    axes.set_yticks(range(len(names)), short, parse_math=False, fontsize=9)
    axes.set_ylim(max(len(names), 1) - 0.5, -0.5)


def _margins(result: Calibration) -> Figure:
    table = result.balance
    sized = (table["variable"] == POPULATION).to_numpy()
    table = table if sized.all() else table[~sized]
    aim = table["target"].fillna(table["after"])
    size = aim.abs().where(aim != 0, table["before"].abs()).to_numpy()
    before, after = (100 * divide((table[x] - aim).to_numpy(), size) for x in ("before", "after"))
    rows = np.sort(np.argsort(-np.abs(before), kind="stable")[:_MOST_TARGETS])
    figure, [axes] = _figure(1.2 + 0.21 * len(rows))
    places = np.arange(len(rows))
    axes.hlines(places, before[rows], after[rows], color=_GREY, linewidth=1)
    axes.plot(before[rows], places, "o", color=_ORANGE, label="before")
    axes.plot(after[rows], places, "D", color=_BLUE, markersize=5, label="after")
    _label_rows(axes, _names(table.iloc[rows], "statistic"))
    some = f" (the {len(rows)} furthest of {len(table):,})" if len(rows) < len(table) else ""
    axes.set_xlabel(f"Distance from the target, %{some}")
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    return figure


def _weights(result: Calibration) -> Figure:
    fits = [each.fit for each in solved_groups(result)]
    w, d = (
        np.concatenate(own)
        for own in zip(*((x.weights, x.problem.weights) for x in fits), strict=True)
    )
    scale = design_state(result).weights.sum() / (w.sum() or 1)  # that of `sum_to`
    figure, panels = _figure(2.8, 2)
    for axes, values, name in zip(
        panels, (scale * w[d != 0], w[d != 0] / d[d != 0]), ("Weight w", "Ratio w/d"), strict=True
    ):
        pad = 0.05 * max(abs(values[0]), 1) * (np.ptp(values) <= 1e-9 * abs(values[0]))
        axes.hist(values, bins=50, range=(values.min() - pad, values.max() + pad), color=_BLUE)
        axes.set(xlabel=name, ylabel="Rows")
    return figure


def _prices(result: Calibration) -> Figure:
    table = result.prices.nlargest(_COSTLIEST, "cost")
    figure, [axes] = _figure(1 + 0.24 * len(table))
    axes.barh(range(len(table)), table["cost"], color=_BLUE)
    _label_rows(axes, _names(table, "cost"))
    axes.set_xlabel("Effective sample size gained if this target alone were free")
    return figure


def _convergence(result: Calibration) -> Figure:
    found = result.diagnostics
    errors = np.maximum(found.history or [found.max_error], 1e-16)
    figure, [axes] = _figure(2.4)
    steps = np.arange(len(errors)) if found.history else [found.iterations]
    axes.semilogy(steps, errors, "o-", color=_BLUE)
    axes.locator_params("x", integer=True, min_n_ticks=1)
    axes.set(xlabel=_literal(f"Iteration of {found.solver}"), ylabel="Largest relative error")
    return figure


_KINDS: dict[str, Callable[[Calibration], Figure]] = {
    "margins": _margins,
    "weights": _weights,
    "prices": _prices,
    "convergence": _convergence,
}


def _comparison(table: pd.DataFrame) -> Figure:
    """Along the bounds or the Rényi order if the table sweeps one, and otherwise row by row."""
    rows, levels = table.reset_index(), [str(name) for name in table.index.names]
    if "importance" in levels and "missed" in rows:
        return trade_off_plot(rows, [x for x in levels if x != "importance"])
    if "ratio_bounds" in levels:
        return _sweep(
            rows, "ratio_bounds", [x for x in levels if x != "ratio_bounds"], "Bounds on w/d"
        )
    solved = rows[rows["status"] == "ok"]
    if (
        solved["alpha"].notna().all()
        and solved["entropy"].astype(str).str.startswith("renyi").any()
    ):
        return _sweep(solved.sort_values("alpha"), "alpha", levels[1:], "Rényi order")
    estimated = bool(rows["estimate"].notna().any())
    figure, panels = _figure(1.1 + 0.3 * len(rows), 2 + estimated, sharey=True)
    places = np.arange(len(rows))
    if estimated:
        panels[0].errorbar(rows["estimate"], places, xerr=rows["se"], fmt="o", color=_BLUE)
        panels[0].set_xlabel("Estimate ± one standard error")
        _in_full(panels[0].xaxis, panels[0].set_xlim)
    panels[-2].hlines(places, rows["min"], rows["max"], color=_GREY, linewidth=1)
    panels[-2].hlines(places, rows["p05"], rows["p95"], color=_BLUE, linewidth=5)
    panels[-2].set_xlabel("Weights: range, and middle 90%")
    panels[-1].plot(rows["effective_size"], places, "o", color=_BLUE)
    panels[-1].set_xlabel("Effective sample size")
    _in_full(panels[-1].xaxis, panels[-1].set_xlim)
    names = zip(_names(rows, "status"), rows["status"], strict=True)
    _label_rows(
        panels[0], [name if status == "ok" else f"{name} ({status})" for name, status in names]
    )
    return figure


def trade_off_plot(rows: pd.DataFrame, lines: list[str]) -> Figure:
    """The misses against the effective size, with the importance beside each point."""
    figure, panels = _figure(3.3, 2)
    rows = rows.dropna(subset="effective_size").sort_values("importance", kind="stable")
    names = _names(rows[[*lines, "importance"]], "importance") if lines else [""] * len(rows)
    measures = {"missed": (1, "Targets missed"), "mean_miss": (100, "Mean miss of all targets, %")}
    for axes, (key, (unit, title)) in zip(panels, measures.items(), strict=True):
        for k, (name, own) in enumerate(rows.groupby(np.array(names), sort=False)):
            x, y = own["effective_size"].to_numpy(float), unit * own[key].to_numpy(float)
            axes.plot(x, y, "o-", markersize=4, label=_literal(str(name)))
            places = np.column_stack([divide(v - v.min(), np.array(np.ptp(v))) for v in (x, y)])
            apart = np.append(True, np.abs(np.diff(places, axis=0)).max(axis=1) > 0.04) & (k == 0)
            for factor, *place in zip(own["importance"][apart], x[apart], y[apart], strict=True):
                axes.annotate(
                    f"×{factor:g}", (place[0], place[1]), (4, 4), textcoords="offset points"
                )
        axes.set(xlabel="Effective sample size", ylabel=title)
        axes.margins(0.12)
        axes.set_ylim(bottom=0)
    if lines:
        handles, labels = panels[0].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside upper center", ncols=6, frameon=False)
    return figure


def _in_full(axis: Any, set_limits: Callable[[float, float], object]) -> None:
    """Whole figures on the ticks, over at least 1% of their size: less would blow up a trifle."""
    low, high = axis.get_view_interval()
    middle = (low + high) / 2
    half = max(high - middle, 0.005 * abs(middle))
    set_limits(middle - half, middle + half)
    axis.get_major_locator().set_params(nbins=2 if axis.axis_name == "x" else 5)
    axis.set_major_formatter(lambda value, _: number(value, 5))


def _sweep(rows: pd.DataFrame, along: str, lines: list[str], label: str) -> Figure:
    measures = {
        "estimate": "Estimate",
        "se": "Standard error",
        "effective_size": "Effective sample size",
        "max": "Largest weight",
    }
    measures = {
        key: name for key, name in measures.items() if key == "max" or rows[key].notna().any()
    }
    figure, panels = _figure(3.3, len(measures))
    names = _names(rows[[*lines, "status"]], "status") if lines else [""] * len(rows)
    for axes, (key, title) in zip(panels, measures.items(), strict=True):
        for name, own in rows.groupby(np.array(names), sort=False):
            places = [_literal(x) if isinstance(x, str) else x for x in own[along]]
            axes.plot(places, own[key], "o-", markersize=4, label=_literal(str(name)))
        axes.set_xlabel(label)
        axes.set_title(title, fontsize=10)
        _in_full(axes.yaxis, axes.set_ylim)
        axes.tick_params(axis="x", labelrotation=0 if along == "alpha" else 90)
    if lines:
        handles, labels = panels[0].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside upper center", ncols=6, frameon=False)
    return figure
