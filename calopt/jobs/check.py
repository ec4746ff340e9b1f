"""Everything that is wrong with a sample and its targets, found without solving."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from calopt.calibration.posing.groups import prepare
from calopt.calibration.posing.options import Options
from calopt.convex.arrays import Floats
from calopt.design.design import Design, design_state
from calopt.errors import InputError
from calopt.jobs.pipeline import Pipeline
from calopt.tables import columns
from calopt.tables.columns import Categories, Names, as_list
from calopt.tables.labels import match_column
from calopt.targets.agreement import agree
from calopt.targets.coding import Coder
from calopt.targets.constraints import Constraints
from calopt.targets.margin import Margin
from calopt.targets.targets import margins_of
from calopt.wording import plural, quote, some


@dataclass(frozen=True)
class Finding:
    """An `"error"`, which would stop a calibration, or a `"warning"`."""

    severity: str
    message: str


def findings_on(pipeline: Pipeline, thin: int) -> Iterator[Finding]:
    """Those on a job. A level with fewer rows than `thin` gets a warning."""
    table, found = pipeline.table, []
    options = Options.given(**pipeline.options_on(table.cells.columns))
    readable: tuple[list[Hashable], list[Hashable]] = ([], [])
    for names, good, read in zip(
        pipeline.roles_on(table.cells.columns), readable, (table.numbers, table.column), strict=True
    ):
        for name in dict.fromkeys(names):
            try:
                read(name)
                good.append(name)
            except InputError as error:
                found.append(Finding("error", str(error)))
    data = table.frame(*readable)
    weights: Floats = np.ones(len(data))
    design = pipeline.described(table.cells.columns)
    if all(name in readable[0] + readable[1] for name in _design_columns(design)):
        try:
            weights = design_state(Design(data, **design)).weights
        except InputError as error:
            found.append(Finding("error", str(error)))
    for each in filter(None, pipeline.targets):
        found += _on_margins(data, weights, margins_of(each), options, thin)
    yield from found
    if not any(each.severity == "error" for each in found) and pipeline.targets[1] is None:
        try:
            for group in prepare(design_state(pipeline.design), pipeline.targets[0], options)[1]:
                group.pose()
        except InputError as error:
            yield Finding("error", str(error))


def _design_columns(given: dict[str, Names]) -> list[Hashable]:
    stages = (x for key in given if key != "sampling" for x in as_list(given[key]))
    return [name for stage in stages for name in as_list(stage)]


def _on_margins(
    data: pd.DataFrame, weights: Floats, margins: Sequence[Margin], options: Options, thin: int
) -> Iterator[Finding]:
    """The findings on each margin; on its levels only if the data has its columns."""
    margins = list(margins)
    for k, margin in enumerate(margins):
        if all(columns.spelling(data, name) is not None for name in margin.columns):
            margins[k] = margin = margin.for_sample(data)
            yield from _levels(data, weights, margin, options, thin)
    if options.by is None:  # with groups, the sums are those of each group
        yield from _sums(margins, float(weights.sum()), options)


def _sums(margins: Sequence[Margin], weight_sum: float, options: Options) -> Iterator[Finding]:
    sound: list[Margin] = []
    for margin in margins:
        try:
            agree(
                [*sound, margin],
                weight_sum,
                options.rescale,
                options.tol or 1e-9,
                options.best_effort,
            )
        except InputError as error:
            yield Finding("error", str(error))
        else:
            sound.append(margin)


def _levels(
    data: pd.DataFrame, weights: Floats, margin: Margin, options: Options, thin: int
) -> Iterator[Finding]:
    usable = weights != 0
    for k, name in enumerate(margin.variables):
        column = columns.find(data, name, "a target")
        found, known = Categories.of(column), list(dict.fromkeys(x[k] for x in margin.levels))
        alone = Margin.read((name,), None, dict.fromkeys(known, 1.0))
        try:
            places = match_column(data, column.name, found.labels.tolist(), known)
        except InputError as error:
            yield Finding("error", str(error))
            return
        gaps, strangers = found.codes < 0, np.append(places < 0, False)[found.codes]
        for rows in (gaps & (options.missing != "spread"), strangers):
            try:
                Coder(data, rows & (weights != 0), options.missing == "spread", None, True).code(
                    alone
                )
            except InputError as error:
                yield Finding("error", str(error))
        usable = usable & ~gaps & ~strangers
    try:
        coder = Coder(data, usable, options.missing == "spread")
        block = coder.code(margin, float(weights.sum()))[1]
    except InputError as error:
        yield Finding("error", str(error))
        return
    severity = "error" if options.merge is None and not options.best_effort else "warning"
    for problem in Constraints.of([(margin, block)], weights * usable, 1).empty_levels():
        yield Finding(severity, problem)
    yield from (Finding("warning", note) for note in (*margin.notes, *coder.notes))
    if margin.variables:
        counts = Constraints.of(
            [coder.code(replace(margin, amount=None))], usable.astype(float), 1
        ).before
        few = [
            f"{quote(x)} ({n:.0f})"
            for x, n in zip(margin.labels, counts, strict=True)
            if 0 < n < thin
        ]
        if few:
            yield Finding(
                "warning",
                f"{quote(margin.name)} has fewer than {plural(thin, 'row')} in "
                f"{some(few, 8, quoted=False)}. To pool such levels, pass merge={thin}.",
            )
