"""`calopt run` and `calopt estimate`."""

from __future__ import annotations

from pathlib import Path
from typing import Any, get_args

import click

from calopt.cli.flags import FILE, json_flag, overwrite_flag
from calopt.cli.printing import in_its_syntax, show
from calopt.jobs import schema
from calopt.jobs.execution import estimate_later, execute, open_job


@click.command()
@click.argument("job_file", metavar="JOB", type=FILE)
@overwrite_flag
@json_flag
def run(job_file: Path, overwrite: bool, as_json: bool) -> None:
    """Carry out a job file, and write a record of the run."""
    results = execute(in_its_syntax(open_job(job_file)), overwrite, job_file)
    show(as_json, results.record, *results.shown)


@click.command()
@click.argument("job_file", metavar="JOB", type=FILE)
@click.argument("outcomes", metavar="COLUMN...", nargs=-1, required=True)
@click.option("--statistic", help=f"One of {', '.join(get_args(schema.Statistic))}.")
@click.option(
    "--over", metavar="COLUMN", help="The denominator of a ratio, or a crosstab's other column."
)
@click.option("--q", type=float, multiple=True, help="The order of a quantile.")
@click.option("--by", metavar="COLUMN", multiple=True, help="Domains.")
@click.option(
    "--missing",
    type=click.Choice(["raise", "omit"]),
    help="omit leaves out the rows without a value.",
)
@click.option("--confidence", type=float, help="That of the intervals; 0.95 by default.")
@click.option("--change-from", metavar="JOB", type=FILE, help="Estimate the change since that job.")
@click.option(
    "--design-effect", type=click.Choice(["usual", "with_replacement"]), help="Show it too."
)
@click.option("--out", type=FILE, help="Where to write the estimates.")
@json_flag
def estimate(
    job_file: Path, outcomes: tuple[str, ...], out: Path | None, as_json: bool, **options: Any
) -> None:
    """Estimate from a JOB that has been run, with standard errors that account for its weighting.

    A COLUMN is of the sample, or one that was added to the weighted file since.
    """
    options |= {"by": list(options["by"]), "q": list(options["q"]) or None}
    options["change_from"] = options["change_from"] and str(options["change_from"].absolute())
    wanted = [
        schema.validated(schema.Wanted, {"outcome": name, **options}, "The estimate")
        for name in outcomes
    ]
    in_its_syntax(open_job(job_file))
    results = estimate_later(job_file, wanted, out)
    show(as_json, results.record, *results.shown)
