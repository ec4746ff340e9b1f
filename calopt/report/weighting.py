"""The parts of a report on the weighting: what needs attention, and each step and group."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import fields, replace
from numbers import Real

import numpy as np
import pandas as pd

from calopt.calibration.balance import (
    balance_of,
    furthest,
    in_brief,
    in_words,
    is_many,
    misses_in_words,
)
from calopt.calibration.given_up import trade_off
from calopt.calibration.posing.options import Options
from calopt.calibration.result import Calibration, of_groups
from calopt.calibration.solved_group import SolvedGroup
from calopt.calibration.step import CalibrationStep, Measured
from calopt.convex.arrays import Floats
from calopt.design.description import Description
from calopt.design.state import DesignState
from calopt.report import elements
from calopt.report.plots import plot, trade_off_plot
from calopt.tables import columns
from calopt.tables.display import as_text, in_decimals, with_common_decimals
from calopt.variance import Step
from calopt.variance.steps import lineage
from calopt.wording import number, plural, quote, some

# What the report calls thin and extreme: rows in a level, multiples of the mean weight, an efficiency.
_THIN, _EXTREME, _INEFFICIENT = 20, 5, 0.5
# With more groups, their margins stand in one table; and so many notes are listed.
_MOST_GROUPS, _MOST_NOTES = 60, 25
# Of very many targets, so many are listed. Pricing takes time as the square of their number.
_LISTED, _MOST_PRICED = 30, 5000


def _effective_size(w: Floats) -> float:
    return float(w.sum() ** 2 / (w @ w or 1))


def spread_of(weights: Sequence[Floats]) -> pd.DataFrame:
    """For each set of weights, a row of text on those that are not zero."""
    own = [w[w != 0] if w.any() else w for w in weights]
    sizes = np.array([_effective_size(w) for w in own])
    counts, ends = np.array([len(w) for w in own]), np.array([[w.min(), w.max()] for w in own])
    texts = {
        "rows": in_decimals(counts, 0),
        "sum": with_common_decimals(np.array([w.sum() for w in own])),
        **dict(zip(("least", "greatest"), with_common_decimals(ends, 3).T, strict=True)),
        "effective size": in_decimals(sizes, 0),
        "efficiency": in_decimals(100 * sizes / counts, 1, "%"),
    }
    return pd.DataFrame(texts)


def shown_steps(state: DesignState) -> list[Step]:
    """From the draw on; but not a scaling that changes nothing."""
    steps = (step for step in lineage(state.step) if step.unscaled is step or step.notes)
    return [each for step in steps for each in _with_untrimmed(step)]


def _with_untrimmed(step: Step) -> list[Step]:
    earlier = step.untrimmed if isinstance(step, Measured) else None
    return [*_with_untrimmed(earlier), step] if earlier else [step]


def steps_of(state: DesignState) -> pd.DataFrame:
    """The weights after each step."""
    steps = shown_steps(state)
    table = spread_of([step.weights for step in steps])
    return pd.concat([pd.Series([step.title for step in steps], name="step"), table], axis=1)


def _last_measured(state: DesignState) -> Sequence[SolvedGroup]:
    last = state.step.unscaled
    return last.solved if isinstance(last, Measured) else ()


def attention(state: DesignState, more: Sequence[str]) -> list[str]:
    """Misses, extreme weights, thin levels and notes, in that order."""
    measured = [step for step in lineage(state.step) if isinstance(step, Measured)]
    lines = [line for step in measured for line in _on_misses(step)]
    solved = _last_measured(state)
    groups = [(x.group.name, x.fit.weights) for x in solved] or [("", state.weights)]
    lines += [f"{name}: {x}" if name else x for name, w in groups for x in _on_weights(w[w != 0])]
    lines += _on_thin_levels([x for step in measured for x in step.solved])
    notes = list(dict.fromkeys([*lines, *more, *state.notes]))
    parts = [elements.items(notes[:_MOST_NOTES], "attention")]
    if rest := notes[_MOST_NOTES:]:
        parts.append(
            f"<details><summary>{len(rest):,} more</summary>{elements.items(rest)}</details>"
        )
    calm = "Nothing: no target is missed, no level is thin, no weight is extreme, and there are no notes."
    return parts if notes else [elements.paragraph(calm, kind="calm")]


def _on_misses(step: Measured) -> Iterator[str]:
    errors = [
        (error, x.group.named(x.problem.constraints.describe(column)))
        for x in step.solved
        for column, error in x.fit.misses()["error"].items()
        if isinstance(column, int)
    ]
    if errors:
        worst = [
            f"{name} by {number(100 * error, 2)}%" for error, name in sorted(errors, reverse=True)
        ]
        count = plural(len(errors), "target")
        yield f"{step.title} leaves {count} unmet: {some(worst, 4, quoted=False)}."


def _on_weights(w: Floats) -> Iterator[str]:
    if not w.sum() > 0:
        return
    relative, efficiency = w / w.mean(), _effective_size(w) / len(w)
    low, high = number(relative.min(), 2), f"{relative.max():.1f}"
    if count := int(np.sum(relative > _EXTREME * (1 + 1e-9))):
        yield f"{plural(count, 'weight')} above {_EXTREME} times the mean, up to {high} times."
    if count := int(np.sum(relative < (1 - 1e-9) / _EXTREME)):
        yield f"{plural(count, 'weight')} below a fifth of the mean, down to {low} times."
    if efficiency < _INEFFICIENT:
        yield f"The efficiency is only {efficiency:.1%}."


def _on_thin_levels(solved: Sequence[SolvedGroup]) -> list[str]:
    names = []
    for each in solved:
        table = balance_of(each)
        thin = (table["statistic"] == "share") & (table["rows"] < _THIN) & (table["target"] > 0)
        for variable, level, rows in as_text(
            table.loc[thin, ["variable", "level", "rows"]]
        ).to_numpy():
            names.append(each.group.named(f"{variable} {level} ({rows})"))
    listed = some(list(dict.fromkeys(names)), 12, quoted=False)
    return [f"Levels with fewer than {_THIN} rows: {listed}."] * bool(names)


def overview(state: DesignState) -> Iterator[str]:
    w, d = state.weights, lineage(state.step)[0].weights
    solved = _last_measured(state)
    rows = sum(np.count_nonzero(x.problem.weights) for x in solved) or np.count_nonzero(w)
    size = _effective_size(w)
    effects = (np.count_nonzero(d) * (d @ d) / d.sum() ** 2, rows / (size or np.nan))
    yield elements.cards(
        {
            "Rows": f"{rows:,}",
            "Effective size": f"{size:,.0f}" if size >= 100 else number(size, 3),
            "Efficiency": f"{size / rows:.1%}",
            "Kish's design effect": " → ".join(f"{x:.2f}" for x in effects),
        }
    )
    yield elements.table(steps_of(state))


def step_part(state: DesignState, step: Step) -> Iterator[str]:
    if shown_steps(state)[2:]:  # they open the report too, but there without their step
        yield elements.items(list(dict.fromkeys(step.notes))[:_MOST_NOTES])
    if not isinstance(step, Measured):
        labels = pd.DataFrame({"weights": ["before", "after"]})
        yield elements.table(labels.join(spread_of([step.inputs[0].weights, step.weights])))
        return
    solved, result = step.solved, Calibration(replace(state, step=step), step.solved, None)
    found, by_solver = result.diagnostics, solved[0].fit.optimal
    if by_solver:
        yield elements.paragraph(
            f"Entropy {solved[0].problem.rows.entropy.name}, method {solved[0].group.options.method}. "
            f"Largest relative error {found.max_error:.1e} after {plural(found.iterations, 'iteration')} "
            f"of {found.solver}. Weights at a bound: {found.at_lower:,} lower, {found.at_upper:,} upper."
        )
    if many := is_many(solved):
        yield elements.paragraph(f"{in_brief(solved)}.")
    if len(misses := result.misses):
        cut = f": the {_LISTED} largest misses" * (many and len(misses) > _LISTED)
        yield elements.heading(f"Targets that were missed{cut}")
        yield elements.table(misses_in_words(misses.head(_LISTED) if many else misses))
    if by_solver and any(each.problem.rows.prices is not None for each in solved):
        yield from _trade_off(solved)
    yield from _groups(step, repeated := step.untrimmed is not None and not len(misses))
    if repeated:  # its margins are those of the step before
        yield elements.heading("Weights") + elements.picture(plot(result, "weights"), "weights")
        return
    yield elements.heading("Margins") + elements.picture(plot(result, "margins"), "margins")
    if many and not 1 < len(solved) <= _MOST_GROUPS:
        yield elements.paragraph(f"The {_LISTED} targets that the weights moved most:")
        yield elements.table(in_words(furthest(of_groups(solved, balance_of), _LISTED), solved))
    elif not 1 < len(solved) <= _MOST_GROUPS:
        yield elements.table(in_words(of_groups(solved, balance_of), solved))
    yield elements.heading("Weights") + elements.picture(plot(result, "weights"), "weights")
    if by_solver and max(len(each.fit.totals) for each in solved) > _MOST_PRICED:
        yield elements.paragraph("So many targets are slow to price; `prices` has their costs.")
    elif by_solver and solved[0].problem.instruments is None:
        yield elements.heading("The costliest targets") + elements.picture(
            plot(result, "prices"), "prices"
        )
    if by_solver:
        yield elements.heading("Convergence") + elements.picture(
            plot(result, "convergence"), "convergence"
        )


def _trade_off(solved: Sequence[SolvedGroup]) -> Iterator[str]:
    table = trade_off(solved)
    yield elements.heading("Misses against effective size")
    yield elements.picture(trade_off_plot(table, []), "trade-off")
    texts = {
        "every importance": [f"× {x:g}" for x in table["importance"]],
        "targets missed": in_decimals(table["missed"].to_numpy(float), 0),
        "mean miss": in_decimals(100 * table["mean_miss"].to_numpy(), 3, "%"),
        "largest miss": in_decimals(100 * table["largest_miss"].to_numpy(), 1, "%"),
        "effective size": in_decimals(table["effective_size"].to_numpy(), 0),
    }
    yield elements.table(pd.DataFrame(texts))


def _groups(step: Measured, briefly: bool) -> Iterator[str]:
    if len(solved := step.solved) < 2:
        return
    table = spread_of([step.weights[x.group.rows] for x in solved])
    labels = pd.DataFrame([x.group.labels for x in solved]).astype(object)
    yield elements.heading("Groups") + elements.table(pd.concat([labels, table], axis=1))
    for each in solved if len(solved) <= _MOST_GROUPS and not briefly else ():
        name = ", ".join(f"{name}: {label}" for name, label in each.group.labels.items())
        own = furthest(balance_of(each), _LISTED) if is_many([each]) else balance_of(each)
        name += f" (the {_LISTED} targets that moved most)" * is_many([each])
        yield elements.heading(name) + elements.table(in_words(own, [each]))


def options_of(state: DesignState) -> list[tuple[str, str]]:
    """Those of the design and of each calibration that are not the defaults, as far as they are short."""
    calibrations = (x for x in shown_steps(state) if isinstance(x, CalibrationStep))
    found = [("Design", _changed(state.description))]
    for step in calibrations:
        by = {"by": list(step.groups[0].labels)} if step.groups[0].labels else {}
        found.append((step.title, _changed(step.groups[0].options) | by))
    return [
        (name, ", ".join(f"{k}={_brief(x)}" for k, x in own.items()) or "the defaults")
        for name, own in found
    ]


def _changed(record: Description | Options) -> dict[str, object]:
    every = ((x, getattr(record, x.name)) for x in fields(record))
    return {
        x.name: value
        for x, value in every
        if not (value is x.default or (isinstance(value, str) and value == x.default))
    }


def _brief(value: object) -> str:
    if isinstance(value, list | tuple) and len(value) < 20:
        return f"({', '.join(map(_brief, value))})"
    if isinstance(value, dict) and len(value) < 20:
        return "{" + ", ".join(f"{quote(k)}: {_brief(x)}" for k, x in value.items()) + "}"
    if isinstance(value, str | Real | None):
        return quote(value)
    name = getattr(value, "name", None)
    return str(name) if name and columns.is_name(value) else f"a {type(value).__name__}"
