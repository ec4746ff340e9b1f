"""Everything that is wrong with a sample and its targets, found without solving."""

from __future__ import annotations

import contextlib
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from calopt.calibration.all_groups import in_every_group
from calopt.calibration.posing.group_targets import group_of
from calopt.calibration.posing.groups import prepare
from calopt.calibration.posing.missing_levels import without_labels
from calopt.calibration.posing.options import Options
from calopt.convex.arrays import Floats, Mask
from calopt.design.design import Design, design_state
from calopt.errors import InputError
from calopt.jobs.pipeline import Pipeline
from calopt.jobs.steps import Roles, described
from calopt.tables import Groups, columns
from calopt.tables.columns import as_list
from calopt.tables.labels import match_groups
from calopt.tables.level_sets import LevelSets, may_be_set
from calopt.targets.agreement import agree
from calopt.targets.encoding.coding import Coder
from calopt.targets.encoding.constraints import Constraints
from calopt.targets.fitting import for_sample, on_columns
from calopt.targets.margin import Margin
from calopt.targets.targets import margins_of
from calopt.wording import plural, quote, some, some_of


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
    own = pipeline.roles_on(table.names)
    numeric, labels = (
        dict.fromkeys([*own.numeric, *_amounts(pipeline, own)]),
        dict.fromkeys(own.labels),
    )
    roles = {"numbers": list(numeric), "labels": [x for x in labels if x not in numeric]}
    used = [f" As {role}: {some(names, 50)}." for role, names in roles.items() if names]
    return [table.account() + "".join(used), *pipeline.calibration.accounts]


def _amounts(pipeline: Pipeline, roles: Roles) -> Iterator[Hashable]:
    for name in roles.amounts:
        with contextlib.suppress(InputError):
            if pipeline.table.looks_numeric(name):
                yield name


def findings_on(pipeline: Pipeline, thin: int) -> list[Finding]:
    """Those on a job. A level with fewer rows than `thin` gets a warning."""
    table, known, found = pipeline.table, pipeline.table.names, list[Finding]()
    stage, roles = pipeline.calibration, pipeline.roles_on(known)
    options, design = (
        Options.given(**stage.options_on(known)),
        described(pipeline.job.design, known),
    )
    design = {
        key: x for key, x in design.items() if key not in ("balance", "spread")
    }  # for variances only
    numeric, labels = list[Hashable](), list[Hashable]()
    amounts, coded = [*roles.numeric, *_amounts(pipeline, roles)], roles.labels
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
    if all(name in numeric + labels for own in stages for name in as_list(own)):
        with _noted(found):
            weights = design_state(Design(data, **design)).weights
    every = [margin for each in stage.targets if each for margin in margins_of(each)]
    if options.missing_levels is not None:
        with _noted(found):
            data, notes, _ = without_labels(
                data, every, options.missing_levels, as_list(options.by)
            )
            found += (Finding("warning", note) for note in notes)
    for margins in (list(margins_of(each)) for each in stage.targets if each):
        for k, margin in enumerate(margins):
            needed = on_columns(margin, known).columns
            if not margin.is_derived and all(columns.spelling(data, x) is not None for x in needed):
                _check_margin(found, data, weights, margins, k, options, thin)
        rules, sound = (options.rescale, options.tol or 1e-9, options.best_effort), list[Margin]()
        for margin in margins if options.by is None else ():  # or the sums are those of each group
            with _noted(found):
                if not (margin.is_derived or margin.group):
                    agree([*sound, margin], float(weights.sum()), *rules)
                    sound.append(margin)
    if not any(each.severity == "error" for each in found) and stage.targets.households is None:
        with _noted(found):
            _, groups = prepare(
                design_state(pipeline.before(stage)), stage.targets.persons, options
            )
            problems = in_every_group(groups, lambda k: groups[k].pose())
            for group, own in zip(groups, (x.constraints for x in problems), strict=True):
                wanted = (own.joined("low") > 0) | (own.joined("high") < 0)
                if empty := np.flatnonzero(wanted & (own.absolute == 0)).tolist():
                    text = (
                        f"No row has {some_of(empty, own.describe)}, which will be missed in full."
                    )
                    found.append(Finding("warning", group.named(text)))
    return found


def _check_margin(
    found: list[Finding],
    data: pd.DataFrame,
    d: Floats,
    margins: list[Margin],
    k: int,
    options: Options,
    thin: int,
) -> None:
    """Fit one of them to the sample, and check it in the rows of its group."""
    own, name = list[Finding](), ""
    with _noted(own):
        if options.by is not None:
            groups = Groups.of(data, options.by, "by", d != 0)
            if (key := group_of(margins[k], groups)) is not None:
                d, name = (
                    d * (groups.codes == match_groups(groups, [key])[0]),
                    f"For {quote(key)}: ",
                )
        if d.any() and not (margins[k].group and options.by is None):
            margins[k] = for_sample(margins[k], data)
            _check_levels(own, data, d, margins[k], options, thin)
    found += (replace(each, message=name + each.message) for each in own)


def _check_levels(
    found: list[Finding], data: pd.DataFrame, d: Floats, margin: Margin, options: Options, thin: int
) -> None:
    usable, spread = d != 0, options.missing == "spread"
    for k, name in enumerate(margin.variables):
        known = list(dict.fromkeys(x[k] for x in margin.levels))
        axis, alone = (
            LevelSets.of(data, name, known),
            Margin.read((name,), None, dict.fromkeys(known, 1.0)),
        )
        if margin.variables[1:] and (any(map(may_be_set, known)) or margin.free.any()):
            continue  # its levels may differ from one row of the table to another
        gaps = (axis.found.codes < 0) & ~axis.rows()
        strangers = ~axis.rows() & ~gaps
        for rows in (gaps & (not spread), strangers):
            with _noted(found):
                Coder(data, rows & (d != 0), spread, None, True).code(alone)
        usable = usable & ~gaps & ~strangers
    coder = Coder(data, usable, spread)
    size = 1.0 if margin.shares else None if margin.variables else float(d.sum())
    coder = (
        coder
        if size or not margin.free.any()
        else replace(coder, live=usable & _complete(data, margin))
    )
    constraints = Constraints.of([(margin, coder.code(margin, size)[1])], d * usable, 1)
    severity = "error" if options.merge is None and not options.best_effort else "warning"
    found += (Finding(severity, problem) for problem in constraints.empty_levels())
    found += (Finding("warning", note) for note in (*margin.notes, *coder.notes))
    if margin.variables:
        counted = Constraints.of(
            [replace(coder, notes=[]).code(replace(margin, amount=None), size)],
            usable.astype(float),
            1,
        )
        counts = zip(margin.labels, counted.before, strict=True)
        if few := [f"{quote(x)} ({n:.0f})" for x, n in counts if 0 < n < thin]:
            message = (
                f"{quote(margin.name)} has fewer than {plural(thin, 'row')} in "
                f"{some(few, 8, quoted=False)}. To pool such levels, pass merge={thin}."
            )
            found.append(Finding("warning", message))


def _complete(data: pd.DataFrame, margin: Margin) -> Mask:
    """The rows that have a value of each of its variables."""
    return np.asarray(
        np.all([columns.find(data, x, "a target").notna() for x in margin.variables], axis=0)
    )
