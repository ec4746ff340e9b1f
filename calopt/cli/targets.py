"""`calopt targets` and `calopt check`: what comes before a weighting."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

from calopt.calibration.findings import Finding, audit
from calopt.calibration.posing.groups import prepare
from calopt.calibration.posing.options import Options
from calopt.cli import common
from calopt.cli.calibrate import pipeline_of, problem_flags
from calopt.cli.common import FILE
from calopt.cli.printing import in_syntax_of
from calopt.convex.arrays import Floats
from calopt.design.design import Design, design_state
from calopt.errors import InputError
from calopt.files import formats
from calopt.files.output import write_all
from calopt.files.target_layouts import CROSS, split_cross
from calopt.jobs.pipeline import Pipeline
from calopt.tables.columns import as_list
from calopt.tables.display import render
from calopt.tables.labels import spelt
from calopt.targets.margin import Margin
from calopt.targets.targets import Targets, margins_of
from calopt.wording import plural, quote, some

_log = logging.getLogger(__name__)

# A numeric column with so few values may well hold codes.
_FEW = 20


@click.command()
@click.argument("file", type=FILE)
@click.argument("variables", nargs=-1, required=True)
@click.option("--population", is_flag=True, help="FILE is the population: fill in its totals.")
@click.option("--percent", is_flag=True, help="Give the levels in percent.")
@click.option("--categorical", metavar="COLUMN", multiple=True, help="A column of numeric codes.")
@click.option("--out", type=FILE, help="Where to write the targets.")
@common.overwrite_flag
@common.reading_flags
def targets(
    file: Path, variables: tuple[str, ...], out: Path | None, as_json: bool, **flags: Any
) -> None:
    """List the levels of VARIABLES in FILE, as a targets file to fill in. Cross two as 'sex*age'."""
    if out:
        formats.check_output(out, [file], flags["overwrite"])
    keys = [split_cross(variable) for variable in variables]
    names = [name for key in keys for name in key]
    table = formats.read(file, common.take_dialect(flags), names)
    coded = {table.column(name).name for name in flags["categorical"]}
    amounts = [x for x in names if table.column(x).name not in coded and table.looks_numeric(x)]
    data = table.frame(amounts, names)
    if few := [x for x in amounts if table.numbers(x).nunique() <= _FEW]:
        _log.warning(
            "%s counted as amounts. If the numbers are codes, pass `categorical`.", some(few)
        )
    if flags["population"]:
        margins = margins_of(Targets.of(data, keys))
    else:  # a sample may have gaps
        used = ([table.column(name).name for name in key] for key in keys)
        margins = tuple(margins_of(Targets.of(data[key].dropna(), tuple(key)))[0] for key in used)
    rows = pd.concat([_rows(margin, flags["population"], flags["percent"]) for margin in margins])
    order = ["variable", "level", "of", "total", "percent", "note"]
    rows = rows[[name for name in order if name in rows]].reset_index(drop=True)
    if out:
        write_all({out: lambda path: formats.write_frame(path, rows)})
    common.show(as_json, {"targets": rows}, render(rows))


def _rows(margin: Margin, filled: bool, percent: bool) -> pd.DataFrame:
    levels = [[spelt(label) for label in level] for level in margin.levels]
    if len(margin.variables) > 1 and any(CROSS in label for level in levels for label in level):
        raise InputError(
            f"A level of {quote(margin.name)} holds {CROSS}. Recode it, or use a cross-table."
        )
    variable = CROSS.join(map(str, margin.variables)) or margin.amount
    rows = pd.DataFrame({"variable": variable, "level": [CROSS.join(level) for level in levels]})
    if margin.variables and margin.amount is not None:
        rows["of"] = str(margin.amount)
    shares = percent and margin.amount is None
    values = 100 * margin.low / margin.low.sum() if shares else margin.low
    rows["percent" if shares else "total"] = values if filled else np.nan
    if not filled and margin.amount is None:
        rows["note"] = [f"{plural(int(count), 'row')} in the sample" for count in margin.low]
    return rows


@click.command()
@problem_flags
@click.option(
    "--thin", type=click.IntRange(0), default=10, show_default=True, help="Warn of fewer rows."
)
def check(thin: int, **flags: Any) -> None:
    """List every problem of SAMPLE and its targets that shows without solving."""
    found = dict.fromkeys(_findings(pipeline_of(flags), thin))
    findings = [replace(each, message=in_syntax_of(check, each.message)) for each in found]
    lines = [f"{each.severity.capitalize()}: {each.message}" for each in findings]
    common.show(
        flags["as_json"],
        {"problems": [asdict(x) for x in findings]},
        "\n".join(lines) or "No problems found.",
    )
    if any(each.severity == "error" for each in findings):
        raise click.exceptions.Exit(common.BAD_INPUT)


def _findings(pipeline: Pipeline, thin: int) -> Iterator[Finding]:
    table, found = pipeline.table, []
    options = Options.given(**pipeline.options_on(table.cells.columns))
    readable: tuple[list[Any], list[Any]] = ([], [])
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
        found += audit(data, weights, margins_of(each), options, thin)
    yield from found
    if not any(each.severity == "error" for each in found) and pipeline.targets[1] is None:
        try:
            for group in prepare(design_state(pipeline.design), pipeline.targets[0], options)[1]:
                group.pose()
        except InputError as error:
            yield Finding("error", str(error))


def _design_columns(given: dict[str, Any]) -> list[Any]:
    stages = (x for key in given if key != "sampling" for x in as_list(given[key]))
    return [name for stage in stages for name in as_list(stage)]
