"""The commands that take a sample and its targets as flags: calibrate, volunteers, compare and check."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import click

from calopt.calibration.posing.methods import METHODS
from calopt.cli.flags import (
    BAD_INPUT,
    FILE,
    design_flags,
    levels_flag,
    missing_level_flag,
    overwrite_flag,
    reading_flags,
    section_of,
    together,
)
from calopt.cli.printing import in_syntax_of, show
from calopt.errors import InputError
from calopt.jobs import schema
from calopt.jobs.check import accounts_of, findings_on
from calopt.jobs.execution import execute, execute_comparison
from calopt.jobs.notation import levels_in, number_or_column
from calopt.jobs.on_dask import execute_on_dask
from calopt.jobs.pipeline import Pipeline
from calopt.jobs.steps import BOUNDS

_BOUNDS = "numbers, columns or none"
_METHODS = "ds keeps w/d near 1; gec and bregman are generalized entropies of w."

_missing_flags = together(
    click.option(
        "--missing",
        type=click.Choice(["raise", "spread"]),
        help="spread counts a row that lacks a target's value in every level.",
    ),
    missing_level_flag,
)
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
    design_flags,
    click.option("--by", metavar="COLUMN", multiple=True, help="Calibrate each group separately."),
    click.option(
        "--stage", type=int, help="If --by is the clusters of this stage, with their own totals."
    ),
    click.option("--merge", type=int, metavar="ROWS", help="Merge levels with fewer rows."),
    _missing_flags,
    click.option("--rescale", is_flag=True, help="Rescale margins whose sums differ by up to 2%."),
    reading_flags,
)
_scale_flags = together(
    click.option(
        "--weight-bounds", nargs=2, metavar="LOW HIGH", help=f"On the final w: {_BOUNDS}."
    ),
    click.option(
        "--mean-bounds", nargs=2, metavar="LOW HIGH", help=f"On w over its group's mean: {_BOUNDS}."
    ),
    click.option("--sum-to", metavar="n|NUMBER", help="Scale the weights to this sum."),
)
_result_flags = together(
    click.option("--out", metavar="FILE", help="Where to write the sample with its weights."),
    click.option("--weight-name", default="weight", show_default=True, help="The new column."),
    click.option("--ratio-bounds", nargs=2, metavar="LOW HIGH", help=f"On w/d: {_BOUNDS}."),
    click.option(
        "--give-up-targets",
        is_flag=True,
        help="Trim to the bounds afterwards, and list the targets that this misses.",
    ),
    click.option(
        "--estimate", metavar="COLUMN", multiple=True, help="Print its mean or proportions."
    ),
    click.option(
        "--rounded", metavar="SEED", type=click.IntRange(0), help="Make the weights whole numbers."
    ),
    click.option("--omit-missing", is_flag=True, help="Estimate from the rows that have a value."),
    click.option(
        "--tables", metavar="FILE.xlsx", help="Where to write a topline and banner tables."
    ),
    click.option(
        "--question",
        "questions",
        metavar="COLUMN",
        multiple=True,
        help="For the tables; or a pattern such as 'q*'. By default, all with few values.",
    ),
    click.option("--banner", metavar="COLUMN", multiple=True, help="Show every question by it."),
    click.option(
        "--multiple",
        metavar="COLUMN",
        multiple=True,
        help="A question of several answers: a column of lists, or a pattern for those of its options.",
    ),
    levels_flag("For the tables"),
    click.option("--diagnosis", metavar="FILE.html", help="Where to explain a failure."),
)
_solving_flags = together(
    click.option("--frame", metavar="FILE", help="The population, for the method gec."),
    click.option("--debias-total", type=float, help="For gec, in place of a frame."),
    click.option("--scale", metavar="COLUMN", help="The model variances."),
    _scale_flags,
    click.option(
        "--sd-tolerance", type=float, help="By how many standard deviations a target may be missed."
    ),
    click.option("--same-within", metavar="COLUMN", multiple=True, help="One weight a household."),
    click.option(
        "--unequal-weights",
        type=click.Choice(["raise", "mean"]),
        help="mean starts each household from the mean weight of its rows.",
    ),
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


def pipeline_of(flags: dict[str, Any], kind: str = "calibrate", **sections: object) -> Pipeline:
    """The job that the flags describe."""
    given = {key: x for key, x in flags.items() if x is not None}
    reading = {key: given[key] for key in ("encoding", "delimiter", "decimal") if key in given}
    sheets = {"sample": given.get("sheet"), "targets": given.get("targets_sheet")}
    sheets |= {"frame": None, "reference": None}
    given |= {k: {"file": given[k], "sheet": x, **reading} for k, x in sheets.items() if k in given}
    design = section_of(schema.DesignSection, given)
    if "targets" in given:
        given["targets"] |= {key: given.get(f"targets_{key}") for key in ("variable", "column")}
    if "reference" in given:
        given["reference"], design = given["reference"] | design, {}
    if "sum_to" in given:
        given["sum_to"] = number_or_column(given["sum_to"])
    steps = [section_of(schema.KINDS[kind], given | {"kind": kind})]
    steps[0] = {key: x for key, x in steps[0].items() if x is not False}
    if given.get("give_up_targets"):
        bounds = {key: steps[0].pop(key) for key in BOUNDS if key in steps[0]}
        steps.append({"kind": "trim", "keep_targets": False, **bounds})
    if "rounded" in given:
        steps.append({"kind": "rounded", "seed": given["rounded"]})
    content = {
        "version": schema.VERSION,
        "sample": given["sample"],
        "design": design,
        "steps": steps,
    }
    return Pipeline(schema.validated(schema.Job, content | sections, "The command"), by_flags=True)


def _results_in(flags: dict[str, Any]) -> dict[str, Any]:
    """The sections of a job that say what to estimate and to write."""
    output = {key: flags[key] for key in ("weight_name", "report", "diagnosis", "tables")}
    missing = "omit" if flags["omit_missing"] else None
    tables = section_of(schema.Tables, flags | {"levels": levels_in(flags["levels"])})
    return {
        "estimates": [{"outcome": name, "missing": missing} for name in flags["estimate"]],
        "tables": tables if flags["tables"] or any(tables.values()) else None,
        "output": output | {"weights": flags["out"]},
    }


@click.command()
@problem_flags
@click.option(
    "--entropy", default="kl", show_default=True, help="A name, renyi:ALPHA or pseudo_huber:M."
)
@click.option("--method", type=click.Choice(METHODS), help=f"{_METHODS} ds by default.")
@click.option("--auto-bounds", is_flag=True, help="Ratio bounds 5% wider than the tightest.")
@click.option("--scheduler", metavar="ADDRESS", help="Of a Dask cluster, for Parquet files.")
@_solving_flags
@_result_flags
def calibrate(**flags: Any) -> None:
    """Weight SAMPLE so that it meets the targets. A folder of Parquet files is read through Dask."""
    if flags["auto_bounds"]:
        if flags["ratio_bounds"] or flags["give_up_targets"]:
            other = "ratio_bounds" if flags["ratio_bounds"] else "give_up_targets"
            raise InputError(f"Give {other} or auto_bounds, not both.")
        flags["ratio_bounds"] = "auto"
    pipeline = pipeline_of(flags, **_results_in(flags))
    if flags["scheduler"] or pipeline.inputs["sample"].is_dir():
        results = execute_on_dask(pipeline, flags["scheduler"])
    else:
        results = execute(pipeline, flags["overwrite"])
    show(flags["as_json"], results.record, *results.shown)


@click.command()
@click.argument("sample")
@click.argument("variables", nargs=-1)
@click.option("--frame", metavar="FILE", help="The population.")
@click.option("--reference", metavar="FILE", help="Or a probability sample, whose design follows.")
@design_flags
@click.option("--targets", metavar="FILE", help="Or known totals, in place of VARIABLES.")
@click.option("--categorical", metavar="COLUMN", multiple=True, help="A column of numeric codes.")
@click.option("--propensity", metavar="COLUMN", multiple=True, help="What volunteering depends on.")
@click.option(
    "--likelihood", type=click.Choice(["pseudo", "conditional"]), help="How that model is fitted."
)
@click.option(
    "--method",
    type=click.Choice(["calibration", "ipw"]),
    help="ipw gives plain inverse-propensity weights, which meet no target.",
)
@click.option("--entropy", help="A name, renyi:ALPHA or pseudo_huber:M; kl by default.")
@_missing_flags
@_scale_flags
@_result_flags
@click.option("--report", metavar="FILE.html", help="Where to write a report.")
@overwrite_flag
@reading_flags
def volunteers(**flags: Any) -> None:
    """Weight a SAMPLE that selected itself, so that it reproduces VARIABLES of the population."""
    results = execute(pipeline_of(flags, "volunteers", **_results_in(flags)), flags["overwrite"])
    show(flags["as_json"], results.record, *results.shown)


@click.command()
@problem_flags
@click.option("--outcome", metavar="COLUMN", help="The numeric column to estimate.")
@click.option(
    "--statistic",
    type=click.Choice(["total", "mean"]),
    default="total",
    show_default=True,
    help="Of the outcome.",
)
@click.option("--entropy", multiple=True, help="Once for each; five usual ones by default.")
@click.option(
    "--method", type=click.Choice(METHODS), multiple=True, help=f"{_METHODS} Once for each."
)
@click.option(
    "--ratio-bounds", nargs=2, multiple=True, metavar="LOW HIGH", help="Once for each pair."
)
@click.option(
    "--importance", type=float, multiple=True, help="A multiple of the targets' own; once for each."
)
@click.option("--out", type=FILE, help="Where to write the table.")
@_solving_flags
def compare(
    entropy: tuple[str, ...],
    method: tuple[str, ...],
    ratio_bounds: Sequence[tuple[str, str]],
    **flags: Any,
) -> None:
    """Weight SAMPLE with several entropies, methods, bounds or importances, and tabulate the results."""
    wanted = {"entropies": list(entropy), **{key: flags[key] for key in ("outcome", "statistic")}}
    if factors := list(flags.pop("importance")):
        wanted["importance"] = factors
    pipeline, report = pipeline_of(flags, comparison=wanted), flags["report"]
    pipeline.bounds = [tuple(map(number_or_column, pair)) for pair in ratio_bounds]
    results = execute_comparison(
        pipeline, method, flags["out"], Path(report) if report else None, flags["overwrite"]
    )
    show(flags["as_json"], results.record, *results.shown)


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
