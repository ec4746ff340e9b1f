"""`calopt targets` and `calopt check`: what comes before a weighting."""

from __future__ import annotations

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import click

from calopt.cli.calibrate import pipeline_of, problem_flags
from calopt.cli.flags import BAD_INPUT, FILE, overwrite_flag, reading_flags, take_dialect
from calopt.cli.printing import in_syntax_of, show
from calopt.files.output import check_outputs, write_table
from calopt.files.templates import template
from calopt.jobs.check import findings_on
from calopt.tables.display import render


@click.command()
@click.argument("file", type=FILE)
@click.argument("variables", nargs=-1, required=True)
@click.option("--population", is_flag=True, help="FILE is the population: fill in its totals.")
@click.option("--percent", is_flag=True, help="Give the levels in percent.")
@click.option("--categorical", metavar="COLUMN", multiple=True, help="A column of numeric codes.")
@click.option("--out", type=FILE, help="Where to write the targets.")
@overwrite_flag
@reading_flags
def targets(
    file: Path, variables: tuple[str, ...], out: Path | None, as_json: bool, **flags: Any
) -> None:
    """List the levels of VARIABLES in FILE, as a targets file to fill in. Cross two as 'sex*age'."""
    check_outputs([("table", out)], [file], flags["overwrite"])
    rows = template(
        file,
        take_dialect(flags),
        variables,
        flags["categorical"],
        flags["population"],
        flags["percent"],
    )
    if out:
        write_table(out, rows)
    show(as_json, {"targets": rows}, render(rows))


@click.command()
@problem_flags
@click.option(
    "--thin", type=click.IntRange(0), default=10, show_default=True, help="Warn of fewer rows."
)
def check(thin: int, **flags: Any) -> None:
    """List every problem of SAMPLE and its targets that shows without solving."""
    found = dict.fromkeys(findings_on(pipeline_of(flags), thin))
    findings = [replace(each, message=in_syntax_of(check, each.message)) for each in found]
    lines = [f"{each.severity.capitalize()}: {each.message}" for each in findings]
    record = {"problems": [asdict(each) for each in findings]}
    show(flags["as_json"], record, "\n".join(lines) or "No problems found.")
    if any(each.severity == "error" for each in findings):
        raise click.exceptions.Exit(BAD_INPUT)
