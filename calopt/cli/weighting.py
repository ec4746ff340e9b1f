"""The commands that take a sample and its targets as flags: calibrate, compare, check and targets."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import click

from calopt.calibration.posing.methods import METHODS
from calopt.cli.flags import BAD_INPUT, FILE, overwrite_flag, reading_flags, take_dialect, together
from calopt.cli.printing import in_syntax_of, show
from calopt.errors import InputError
from calopt.files.output import check_outputs, write_table
from calopt.files.targets.template import kept_as_text, template
from calopt.jobs import schema
from calopt.jobs.check import accounts_of, findings_on
from calopt.jobs.execution import execute, execute_comparison, execute_on_dask
from calopt.jobs.notation import number_or_column
from calopt.jobs.pipeline import Pipeline
from calopt.tables.display import render

_BOUNDS = "numbers, columns or none"
_STAGES = "Once for each stage. Cross columns as 'a*b'."

problem_flags = together(
    click.argument("sample"),
    click.option("--targets", metavar="FILE", required=True, help="See `calopt targets`."),
    click.option("--targets-sheet", help="The one sheet of the targets to read."),
    click.option(
        "--targets-variable", metavar="COLUMN", help="If the targets do not name it; or 'a*b'."
    ),
    click.option(
        "--targets-column", metavar="HEADING", help="Of the figures, if the targets have several."
    ),
    click.option("--weights", metavar="COLUMN", help="The design weights; 1 if absent."),
    click.option("--probabilities", metavar="COLUMN", help="The inclusion probabilities."),
    click.option("--strata", metavar="COLUMN", multiple=True, help=_STAGES),
    click.option("--clusters", metavar="COLUMN", multiple=True, help=_STAGES),
    click.option(
        "--fpc",
        metavar="COLUMN",
        multiple=True,
        help="Population counts, fractions or none, by stage.",
    ),
    click.option("--sampling", help="poisson, if each unit was drawn independently; or hajek."),
    click.option("--by", metavar="COLUMN", multiple=True, help="Calibrate each group separately."),
    click.option(
        "--stage", type=int, help="If --by is the clusters of this stage, with their own totals."
    ),
    click.option("--merge", type=int, metavar="ROWS", help="Merge levels with fewer rows."),
    click.option("--missing", type=click.Choice(["raise", "spread"])),
    click.option("--rescale", is_flag=True, help="Rescale margins whose sums differ by up to 2%."),
    reading_flags,
)
_solving_flags = together(
    click.option(
        "--lonely", help="For a stratum with one unit: certainty, centre, average, collapse."
    ),
    click.option("--collapse-within", metavar="COLUMN", multiple=True, help="Blocks of strata."),
    click.option("--frame", metavar="FILE", help="The population, for the method gec."),
    click.option("--debias-total", type=float, help="For gec, in place of a frame."),
    click.option("--scale", metavar="COLUMN", help="The model variances."),
    click.option("--weight-bounds", nargs=2, metavar="LOW HIGH", help=f"On w: {_BOUNDS}."),
    click.option("--same-within", metavar="COLUMN", multiple=True, help="One weight a household."),
    click.option("--unequal-weights", type=click.Choice(["raise", "mean"])),
    click.option(
        "--best-effort", is_flag=True, help="If need be, miss targets as little as possible."
    ),
    click.option(
        "--linearization",
        type=click.Choice(["design", "fitted", "robust"]),
        help="robust corrects the errors for leverage.",
    ),
    click.option("--solver", help="auto, newton, osqp, ecos, clarabel or scs."),
    click.option("--tol", type=float, help="The largest relative error of a target."),
    click.option("--max-iter", type=int, help="The most iterations."),
    click.option("--report", metavar="FILE.html", help="Where to write a report."),
    overwrite_flag,
)


def pipeline_of(flags: dict[str, Any], **sections: object) -> Pipeline:
    """The job that the flags describe."""
    given: dict[str, Any] = {
        k: list(x) if isinstance(x, tuple) else x for k, x in flags.items() if x is not None
    }
    reading = {key: given[key] for key in ("encoding", "delimiter", "decimal") if key in given}
    sheets = {"sample": given.get("sheet"), "targets": given.get("targets_sheet"), "frame": None}
    given |= {k: {"file": given[k], "sheet": x, **reading} for k, x in sheets.items() if k in given}
    given["targets"] |= {key: given.get(f"targets_{key}") for key in ("variable", "column")}
    for name, model in (
        ("design", schema.DesignSection),
        ("calibration", schema.CalibrationSection),
    ):
        sections[name] = {key: given[key] for key in model.model_fields if key in given}
    content = {"version": schema.VERSION, "sample": given["sample"], **sections}
    return Pipeline(schema.validated(schema.Job, content, "The command"))


@click.command()
@problem_flags
@click.option("--out", metavar="FILE", help="Where to write the sample with its weights.")
@click.option("--weight-name", default="weight", show_default=True, help="The new column.")
@click.option(
    "--entropy", default="kl", show_default=True, help="A name, renyi:ALPHA or pseudo_huber:M."
)
@click.option("--method", type=click.Choice(METHODS), default="ds", show_default=True)
@click.option("--ratio-bounds", nargs=2, metavar="LOW HIGH", help=f"On w/d: {_BOUNDS}.")
@click.option("--auto-bounds", is_flag=True, help="Ratio bounds 5% wider than the tightest.")
@click.option("--estimate", metavar="COLUMN", multiple=True, help="Print its mean or proportions.")
@click.option("--omit-missing", is_flag=True, help="Estimate from the rows that have a value.")
@click.option("--diagnosis", metavar="FILE.html", help="Where to explain a failure.")
@click.option("--scheduler", metavar="ADDRESS", help="Of a Dask cluster, for Parquet files.")
@_solving_flags
def calibrate(**flags: Any) -> None:
    """Weight SAMPLE so that it meets the targets. A folder of Parquet files is read through Dask."""
    if flags["auto_bounds"]:
        if flags["ratio_bounds"]:
            raise InputError("Give ratio_bounds or auto_bounds, not both.")
        flags["ratio_bounds"] = "auto"
    output = {key: flags[key] for key in ("weight_name", "report", "diagnosis")}
    missing = "omit" if flags["omit_missing"] else None
    estimates = [{"outcome": name, "missing": missing} for name in flags["estimate"]]
    pipeline = pipeline_of(flags, estimates=estimates, output=output | {"weights": flags["out"]})
    if flags["scheduler"] or pipeline.inputs["sample"].is_dir():
        results = execute_on_dask(pipeline, flags["scheduler"])
    else:
        results = execute(pipeline, flags["overwrite"])
    show(flags["as_json"], results.record, *results.shown)


@click.command()
@problem_flags
@click.option("--outcome", metavar="COLUMN", help="The numeric column to estimate.")
@click.option(
    "--statistic", type=click.Choice(["total", "mean"]), default="total", show_default=True
)
@click.option("--entropy", multiple=True, help="Once for each; five usual ones by default.")
@click.option("--method", type=click.Choice(METHODS), multiple=True, help="Once for each.")
@click.option(
    "--ratio-bounds", nargs=2, multiple=True, metavar="LOW HIGH", help="Once for each pair."
)
@click.option("--out", type=FILE, help="Where to write the table.")
@_solving_flags
def compare(
    entropy: tuple[str, ...],
    method: tuple[str, ...],
    ratio_bounds: Sequence[tuple[str, str]],
    **flags: Any,
) -> None:
    """Weight SAMPLE with several entropies, methods or bounds, and tabulate the results."""
    wanted = {"entropies": list(entropy), **{key: flags[key] for key in ("outcome", "statistic")}}
    pipeline, report = pipeline_of(flags, comparison=wanted), flags["report"]
    pipeline.bounds = [tuple(map(number_or_column, pair)) for pair in ratio_bounds]
    results = execute_comparison(
        pipeline, method, flags["out"], Path(report) if report else None, flags["overwrite"]
    )
    show(flags["as_json"], results.record, *results.shown)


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
    kinds = (flags["categorical"], flags["population"], flags["percent"])
    rows = template(file, take_dialect(flags), variables, *kinds)
    if out:
        write_table(out, kept_as_text(rows, out))
    show(as_json, {"targets": rows}, render(rows))


@click.command()
@problem_flags
@click.option(
    "--thin", type=click.IntRange(0), default=10, show_default=True, help="Warn of fewer rows."
)
def check(thin: int, **flags: Any) -> None:
    """Show how SAMPLE and its targets are read, and every problem that shows without solving."""
    pipeline = pipeline_of(flags)
    found = dict.fromkeys(findings_on(pipeline, thin))
    accounts = accounts_of(pipeline)
    findings = [replace(each, message=in_syntax_of(check, each.message)) for each in found]
    lines = [f"{each.severity.capitalize()}: {each.message}" for each in findings]
    record = {"files": accounts, "problems": [asdict(each) for each in findings]}
    show(flags["as_json"], record, "\n".join(accounts), "\n".join(lines) or "No problems found.")
    if any(each.severity == "error" for each in findings):
        raise click.exceptions.Exit(BAD_INPUT)
