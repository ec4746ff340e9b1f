"""`calopt targets`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from calopt.cli.flags import (
    FILE,
    design_flags,
    levels_flag,
    missing_level_flag,
    overwrite_flag,
    reading_flags,
    section_of,
    take_dialect,
)
from calopt.cli.printing import show
from calopt.files import formats
from calopt.files.output import check_outputs, write_table
from calopt.files.targets.template import Listing, kept_as_text, template
from calopt.jobs import schema
from calopt.jobs.notation import columns_in, in_either_reading, labels_by_column, levels_in
from calopt.jobs.steps import described, roles_in_design
from calopt.tables.display import render


@click.command()
@click.argument("file", type=FILE)
@click.argument("variables", nargs=-1, required=True)
@click.option(
    "--population", is_flag=True, help="FILE stands for the population: fill in its figures."
)
@click.option("--percent", is_flag=True, help="Give the levels in percent.")
@click.option("--categorical", metavar="COLUMN", multiple=True, help="A column of numeric codes.")
@levels_flag("What to count in")
@click.option(
    "--by", metavar="COLUMN", multiple=True, help="Give each group its own, and its size."
)
@missing_level_flag
@click.option(
    "--omit-missing", is_flag=True, help="Give the shares and means of rows that have a value."
)
@click.option("--sd", metavar="COLUMN", multiple=True, help="Give its standard deviation too.")
@click.option(
    "--quantile",
    type=(str, float),
    metavar="COLUMN Q",
    multiple=True,
    help="Give that quantile too.",
)
@design_flags
@click.option(
    "--sampling-error",
    is_flag=True,
    help="Give the standard errors of FILE's design, as published_se.",
)
@click.option("--out", type=FILE, help="Where to write the targets.")
@overwrite_flag
@reading_flags
def targets(
    file: Path, variables: tuple[str, ...], out: Path | None, as_json: bool, **flags: Any
) -> None:
    """List the levels of VARIABLES in FILE, as a targets file to fill in. Cross two as 'sex*age'.

    With --population, or the --weights of a reference survey, the figures are filled in from FILE.
    """
    check_outputs([("table", out)], [file], flags["overwrite"])
    design = schema.validated(
        schema.DesignSection, section_of(schema.DesignSection, flags), "The command"
    )
    table = formats.read(file, take_dialect(flags), in_either_reading(variables))
    quantiles = {
        name: [q for x, q in flags["quantile"] if x == name] for name, _ in flags["quantile"]
    }
    used = columns_in([*variables, *flags["sd"], *quantiles], table.names)
    asked = Listing(
        variables, flags["categorical"], flags["population"], flags["percent"],
        described(design, table.names), flags["sampling_error"], levels_in(flags["levels"]),
        flags["sd"], quantiles, columns_in(flags["by"], table.names),
        labels_by_column(flags["missing_levels"], table.names, used), flags["omit_missing"],
    )  # fmt: skip
    roles = roles_in_design(design, table.names)
    rows = template(table, asked, roles.numeric, roles.labels)
    if out:
        write_table(out, kept_as_text(rows, out))
    show(as_json, {"targets": rows}, render(rows))
