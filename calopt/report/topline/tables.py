"""`topline`, and what it gives."""

from __future__ import annotations

import itertools
import os
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calopt.calibration.step import Measured
from calopt.design.design import Design, design_state
from calopt.design.state import DesignState
from calopt.errors import InputError
from calopt.files import formats
from calopt.files.output import Writer, check_outputs, joined, table_writer, write_all
from calopt.progress import tracked
from calopt.report.topline import workbook
from calopt.report.topline.panels import SMALL_BASE, Panel
from calopt.report.topline.questions import Question, Questionnaire
from calopt.tables import Names, Printable, columns, keyed
from calopt.tables.display import in_decimals, with_common_decimals
from calopt.tables.level_sets import MISSING, is_word
from calopt.variance import draw_of
from calopt.variance.steps import lineage
from calopt.wording import check_number, check_path, plural, quote, some


def topline(
    design: Design,
    questions: Names | None = None,
    *,
    banner: Names | None = None,
    multiple: Names | None = None,
    levels: Mapping[Any, Sequence[Hashable]] | None = None,
    confidence: float = 0.95,
) -> Topline:
    """The answers to each question, weighted and unweighted, with bases and margins of error.

    Args:
        design: The weighted sample.
        questions: Columns, or patterns such as `"q1*"`; by default every one with a few values. A
            column of many numbers gives their mean.
        banner: The columns to show every question by.
        multiple: Questions that allow several answers: a column of delimited lists, or a pattern for
            the columns of its options.
        levels: For a column, the bands or other levels to show. The bands of its targets serve too.
        confidence: That of the margins of error.
    """
    if not isinstance(design, Design):
        raise columns.not_a_design(design, "design")
    state = design_state(design)
    return tabulated(state, state.data, questions, banner, multiple, levels, confidence)


def tabulated(
    state: DesignState,
    data: pd.DataFrame,
    questions: Names | None = None,
    banner: Names | None = None,
    multiple: Names | None = None,
    levels: Mapping[Any, Sequence[Hashable]] | None = None,
    confidence: float = 0.95,
) -> Topline:
    """The same for other columns of the design's rows."""
    confidence = check_number("confidence", confidence, 0, 1)
    if not isinstance(levels, Mapping | pd.Series | None):
        raise InputError('`levels` must map columns to lists, as in {"age": ["18-34", "35+"]}.')
    given = {} if levels is None else keyed.entries(levels, "levels")
    cuts = {columns.find(data, x, "levels").name: columns.as_list(own) for x, own in given.items()}
    form = Questionnaire(
        data, state.weights != 0, cuts, _levels_of_targets(state, data), state.step.gaps_in
    )
    across = [x for own in columns.as_list(banner) for x in form.named(own, "banner")]
    several = {tuple(form.named(x, "multiple")): x for x in columns.as_list(multiple)}
    groups = {name: names for names in several for name in names}
    named = [x for own in columns.as_list(questions) for x in form.named(own, "questions")]
    if questions is None:
        usual = {*form.usual(_of_the_design(state, data)), *groups}
        named = [name for name in data.columns if name in usual]
    if idle := [name for name in cuts if name not in (*named, *across) or name in groups]:
        raise InputError(f"`levels` names {quote(idle[0])}, which is no single question or banner.")
    wanted = dict.fromkeys([*(groups.get(name, (name,)) for name in named), *several])
    asked = [form.multiple(several[x]) if x in several else form.single(x[0]) for x in wanted]
    if not asked:
        raise InputError(
            "No column has the few values of a closed question. Name some as `questions`."
        )
    banners: list[Question | None] = [None, *(form.single(x, False) for x in dict.fromkeys(across))]
    pairs = tracked(list(itertools.product(asked, banners)), "Tables")
    return Topline(
        state, [Panel.of(state, *pair, confidence) for pair in pairs], confidence, form.notes
    )


def _levels_of_targets(state: DesignState, data: pd.DataFrame) -> dict[Hashable, list[Hashable]]:
    """Those of each column, in the last calibration that has it and in its first group."""
    found: dict[Hashable, list[Hashable]] = {}
    for step in (x for x in lineage(state.step) if isinstance(x, Measured)):
        for margin in (m for each in reversed(step.solved) for m in each.group.margins):
            for name, own in zip(margin.variables, zip(*margin.levels, strict=True), strict=True):
                found[columns.spelling(data, name)] = [
                    x for x in dict.fromkeys(own) if not is_word(x, MISSING)
                ]
    return found


def _of_the_design(state: DesignState, data: pd.DataFrame) -> list[Hashable]:
    given: Any = (state.description.clusters, state.description.fpc)
    stages = (x for own in given for x in columns.as_list(own))
    names = [name for stage in stages for name in columns.as_list(stage)]
    return [*draw_of(state.step).weight_columns, *(columns.spelling(data, x) for x in names)]


class Topline(Printable):
    """Tables of questions. `topline` makes them."""

    def __init__(
        self, design: DesignState, panels: Sequence[Panel], confidence: float, notes: Sequence[str]
    ) -> None:
        self._design, self._panels, self._confidence = design, panels, confidence
        self._on_columns = tuple(dict.fromkeys(notes))

    @property
    def table(self) -> pd.DataFrame:
        """A row for each `question`, `banner`, `column` and `answer`.

        It has the `weighted` and `unweighted` share or mean, the `margin_of_error` of the first, the
        `count` of rows, and the column's `base`, `weighted_base` and `effective_base`.
        """
        return pd.concat([panel.table() for panel in self._panels], ignore_index=True)

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """How to read them, and what was assumed in the weighting."""
        return (*notes_of(self), *self._design.notes)

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write a formatted workbook or, in another format, the `table`."""
        check_outputs([("table", out := check_path(path))], [], overwrite=False)
        write_all({out: writer_of(self, out)})

    def _summary(self) -> tuple[list[str], pd.DataFrame]:
        own, rows = [panel for panel in self._panels if panel.banner is None], []
        for panel in own:
            values = panel.figures[:, :, 0].T
            mean = panel.question.kind == "mean"
            texts = with_common_decimals(values) if mean else in_decimals(100 * values, 1, "%")
            for answer, cells in zip(panel.question.answers, texts, strict=True):
                rows.append([panel.question.name, answer, *cells, f"{panel.bases[0, 0]:,.0f}"])
        banners = list(dict.fromkeys(x.banner.name for x in self._panels if x.banner))
        heading = f"Topline of {plural(len(own), 'question')}" + f", by {some(banners, 8)}" * bool(
            banners
        )
        return [heading, *self._on_columns], pd.DataFrame(
            rows, columns=["question", "answer", "weighted", "unweighted", "±", "base"]
        )


def panels_of(tables: Topline) -> list[list[Panel]]:
    """Those of each question; first, that of all rows."""
    return [list(own) for _, own in itertools.groupby(tables._panels, lambda x: x.question)]


def notes_of(tables: Topline) -> list[str]:
    """Those that are not the design's."""
    panels = tables._panels
    notes = [
        f"± is the margin of error at {100 * tables._confidence:g}% confidence. "
        "It accounts for the design "
        "and the weighting, so it is zero for a share that a target fixes. "
        "The margin at 50% is the usual "
        "one, from the effective base (Σw)²/Σw².",
        "A base counts the rows that have an answer.",
        *tables._on_columns,
    ]
    if any(panel.question.kind == "multiple" for panel in panels):
        notes.append("Where several answers are allowed, it counts all rows: a blank chose none.")
    if any((panel.bases[2] < SMALL_BASE).any() for panel in panels):
        notes.append(f"* marks an effective base below {SMALL_BASE}.")
    if any((np.isnan(x.figures[2]) & ~np.isnan(x.figures[0])).any() for x in panels):
        notes.append(
            "A blank ± marks 0% or 100%, or one sampled unit; the sample cannot show that error."
        )
    doubted = (
        x
        for x in panels
        if x.estimates and (x.bases[2] >= SMALL_BASE).all() and x.estimates.doubts()
    )
    names = [
        x.question.name + f" by {x.banner.name}" if x.banner else x.question.name for x in doubted
    ]
    if names:
        way = ' linearization="robust" helps.' * (
            not (tables._design.robust or tables._design.replication)
        )
        notes.append(
            f"Some margins of error rest on few rows, and may be too small: in {some(names)}.{way}"
        )
    return notes


def writer_of(tables: Topline, out: Path) -> Writer:
    """That of a file of this name."""
    if formats.ending_of(out) == ".xlsx":
        return partial(workbook.write, panels_of(tables), tables.notes)
    return table_writer(out, joined(tables.table))
