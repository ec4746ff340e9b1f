"""Everything that is wrong with a sample and its targets, found without solving."""

from __future__ import annotations

import contextlib
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from calopt.calibration.posing.groups import prepare
from calopt.calibration.posing.options import Options
from calopt.convex.arrays import Floats
from calopt.design.design import Design, design_state
from calopt.errors import InputError
from calopt.jobs.pipeline import Pipeline
from calopt.tables import Categories, columns
from calopt.tables.columns import as_list
from calopt.tables.labels import match_column
from calopt.targets.agreement import agree
from calopt.targets.coding import Coder
from calopt.targets.constraints import Constraints
from calopt.targets.fitting import for_sample, on_columns
from calopt.targets.margin import Margin
from calopt.targets.targets import margins_of
from calopt.wording import plural, quote, some


@dataclass(frozen=True)
class Finding:
    """An `"error"`, which would stop a calibration, or a `"warning"`."""

    severity: str
    message: str


@contextlib.contextmanager
def _noted(found: list[Finding]) -> Iterator[None]:
    """Bad input ends the block, as a finding."""
    try:
        yield
    except InputError as error:
        found.append(Finding("error", str(error)))


def accounts_of(pipeline: Pipeline) -> list[str]:
    """How its files were understood."""
    table = pipeline.table
    numeric, labels = (dict.fromkeys(names) for names in pipeline.roles_on(table.names))
    roles = {"numbers": list(numeric), "labels": [x for x in labels if x not in numeric]}
    used = [f" As {role}: {some(names, 50)}." for role, names in roles.items() if names]
    return [table.account() + "".join(used), *pipeline.accounts]


def findings_on(pipeline: Pipeline, thin: int) -> list[Finding]:
    """Those on a job. A level with fewer rows than `thin` gets a warning."""
    table, known, found = pipeline.table, pipeline.table.names, list[Finding]()
    options, design = Options.given(**pipeline.options_on(known)), pipeline.described(known)
    numeric, labels = list[Hashable](), list[Hashable]()
    amounts, coded = pipeline.roles_on(known)
    for name in dict.fromkeys(amounts):
        with _noted(found):
            table.numbers(name)
            numeric.append(name)
    for name in dict.fromkeys(coded):
        with _noted(found):
            table.column(name)
            labels.append(name)
    data = table.frame(numeric, labels)
    weights: Floats = np.ones(len(data))
    stages = (x for key in design if key != "sampling" for x in as_list(design[key]))
    if all(name in numeric + labels for stage in stages for name in as_list(stage)):
        with _noted(found):
            weights = design_state(Design(data, **design)).weights
    for margins in (list(margins_of(each)) for each in pipeline.targets if each):
        for k, margin in enumerate(margins):
            if all(
                columns.spelling(data, x) is not None for x in on_columns(margin, known).columns
            ):
                with _noted(found):
                    margins[k] = for_sample(margin, data)
                    _check_levels(found, data, weights, margins[k], options, thin)
        rules, sound = (options.rescale, options.tol or 1e-9, options.best_effort), list[Margin]()
        for margin in margins if options.by is None else ():  # or the sums are those of each group
            with _noted(found):
                agree([*sound, margin], float(weights.sum()), *rules)
                sound.append(margin)
    if not any(each.severity == "error" for each in found) and pipeline.targets.households is None:
        with _noted(found):
            _, groups = prepare(design_state(pipeline.design), pipeline.targets.persons, options)
            for group in groups:
                group.pose()
    return found


def _check_levels(
    found: list[Finding], data: pd.DataFrame, d: Floats, margin: Margin, options: Options, thin: int
) -> None:
    usable, spread = d != 0, options.missing == "spread"
    for k, name in enumerate(margin.variables):
        column = columns.find(data, name, "a target")
        own, known = Categories.of(column), list(dict.fromkeys(x[k] for x in margin.levels))
        alone = Margin.read((name,), None, dict.fromkeys(known, 1.0))
        places = match_column(data, column.name, own.labels.tolist(), known)
        gaps, strangers = own.codes < 0, np.append(places < 0, False)[own.codes]
        for rows in (gaps & (not spread), strangers):
            with _noted(found):
                Coder(data, rows & (d != 0), spread, None, True).code(alone)
        usable = usable & ~gaps & ~strangers
    coder = Coder(data, usable, spread)
    constraints = Constraints.of([(margin, coder.code(margin, float(d.sum()))[1])], d * usable, 1)
    severity = "error" if options.merge is None and not options.best_effort else "warning"
    found += (Finding(severity, problem) for problem in constraints.empty_levels())
    found += (Finding("warning", note) for note in (*margin.notes, *coder.notes))
    if margin.variables:
        counted = Constraints.of(
            [coder.code(replace(margin, amount=None))], usable.astype(float), 1
        )
        counts = zip(margin.labels, counted.before, strict=True)
        if few := [f"{quote(x)} ({n:.0f})" for x, n in counts if 0 < n < thin]:
            message = (
                f"{quote(margin.name)} has fewer than {plural(thin, 'row')} in "
                f"{some(few, 8, quoted=False)}. To pool such levels, pass merge={thin}."
            )
            found.append(Finding("warning", message))
