"""`calopt run` and `calopt estimate`."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

from calopt.cli import common
from calopt.cli.common import FILE
from calopt.cli.printing import in_either_reading
from calopt.errors import InputError
from calopt.files import formats
from calopt.files.formats import documents
from calopt.files.output import write_all
from calopt.files.table import Dialect, Table
from calopt.jobs import schema
from calopt.jobs.execution import digest, execute, stacked
from calopt.jobs.pipeline import Pipeline


def _open(path: Path, **changes: Any) -> Pipeline:
    loaded = schema.load(path)
    record = loaded.output.record or f"{path.stem}.record.json"
    if not record.lower().endswith(".json"):
        raise InputError(f"The name of a record must end in .json, unlike {record}.")
    changes["output"] = loaded.output.model_copy(update={"record": record})
    return Pipeline(loaded.model_copy(update=changes), path.parent)


@click.command()
@click.argument("job_file", metavar="JOB", type=FILE)
@common.overwrite_flag
@common.json_flag
def run(job_file: Path, overwrite: bool, as_json: bool) -> None:
    """Carry out a job file, and write a record of the run."""
    execute(_open(job_file), overwrite, as_json, job_file)


@click.command()
@click.argument("job_file", metavar="JOB", type=FILE)
@click.argument("outcomes", metavar="COLUMN...", nargs=-1, required=True)
@click.option("--statistic", help="mean, total, proportion, ratio or quantile.")
@click.option("--over", metavar="COLUMN", help="The denominator of a ratio.")
@click.option("--q", type=float, multiple=True, help="The order of a quantile.")
@click.option("--by", metavar="COLUMN", multiple=True, help="Domains.")
@click.option("--missing", type=click.Choice(["raise", "omit"]))
@click.option("--confidence", type=float)
@click.option("--out", type=FILE, help="Where to write the estimates.")
@common.json_flag
def estimate(
    job_file: Path, outcomes: tuple[str, ...], out: Path | None, as_json: bool, **options: Any
) -> None:
    """Estimate from a JOB that has been run, with standard errors that account for its weighting.

    A COLUMN is of the sample, or one that was added to the weighted file since.
    """
    options |= {"by": list(options["by"]), "q": list(options["q"]) or None}
    wanted = [
        schema.validated(schema.Wanted, {"outcome": name, **options}, "The estimate")
        for name in outcomes
    ]
    pipeline = _open(job_file, estimates=wanted, comparison=None)
    output = pipeline.job.output
    files = [pipeline.path(name) for name in (output.weights, output.record) if name]
    if out:
        formats.check_output(out, [*pipeline.inputs.values(), *files], overwrite=False)
    _check_record(pipeline, files[-1], job_file)
    if output.weights:
        stored = _with_new_columns(pipeline, files[0]).numbers(output.weight_name).to_numpy()
        again = pipeline.weighted.weights.reindex(pipeline.table.cells.index, fill_value=0)
        if not np.allclose(stored, again, rtol=1e-6, atol=1e-9 * again.abs().mean()):
            raise InputError(
                f"{files[0].name} does not hold this job's weights in the sample's order. Run it again."
            )
    if out:
        write_all({out: lambda path: formats.write_frame(path, stacked(pipeline))})
    common.show(
        as_json, {"estimates": common.estimate_records(pipeline.estimates)}, *pipeline.estimates
    )


def _check_record(pipeline: Pipeline, path: Path, job_file: Path) -> None:
    advice = f"Run `calopt run {job_file}` first."
    record = documents.load(path) if path.is_file() else None
    if not (
        isinstance(record, dict) and all(isinstance(record.get(k), dict) for k in ("sha256", "job"))
    ):
        raise InputError(f"There is no record of a run in {path}. {advice}")
    now = common.plain(pipeline.job.model_dump(exclude_defaults=True))
    sections = ("sample", "design", "nonresponse", "calibration", "replicates")
    changed = [f"[{key}]" for key in sections if record["job"].get(key) != now.get(key)]
    changed += [
        x.name for key, x in pipeline.inputs.items() if record["sha256"].get(key) != digest(x)
    ]
    if changed:
        raise InputError(f"Since the job was run, {' and '.join(changed)} changed. {advice}")


def _unchanged(sample: Table, weighted: Table, name: Hashable) -> bool:
    if sample.looks_numeric(name) and weighted.looks_numeric(name):
        ours, theirs = (table.numbers(name).to_numpy() for table in (sample, weighted))
        return bool((np.isclose(ours, theirs, rtol=1e-12, atol=0) | np.isnan(ours)).all())
    return sample.codes(name) == weighted.codes(name)


def _with_new_columns(pipeline: Pipeline, path: Path) -> Table:
    """The weighted file. Columns that only it has join the pipeline's sample."""
    sample, name = pipeline.table, pipeline.job.output.weight_name
    weighted = formats.read(path, Dialect(decimal=sample.dialect.decimal), [name])
    if len(weighted.cells) != len(sample.cells):
        raise InputError(f"{path.name} has not the same rows as the sample. Run the job again.")
    asked = {
        x.casefold()
        for w in pipeline.job.estimates
        for x in (w.outcome, w.over or w.outcome, *in_either_reading(w.by))
    }
    own = {str(x).casefold() for x in sample.cells}
    new = [x for x in weighted.cells if str(x).casefold() in asked - own]
    # Equal weights can hide a change of order, so new columns need all the others to agree.
    for shared in (x for x in sample.cells if x != "" and x in weighted.cells):
        if (new or str(shared).casefold() in asked) and not _unchanged(sample, weighted, shared):
            raise InputError(
                f"Column {shared!r} of {path.name} differs from the sample's. Restore it and the "
                "sample's order; to use changed values, add them under a new name."
            )
        # Long ids that differ are close as numbers, and missing codes are not compared as numbers.
        if new and sample.codes(shared) != weighted.codes(shared):
            raise InputError(
                f"Column {shared!r} of {path.name} is not that of the sample, so its new columns may "
                "not belong to the same rows. Restore its order."
            )
    if new:
        amounts = [x for x in new if weighted.looks_numeric(x)]
        added = weighted.frame(amounts, new).set_axis(sample.cells.index)
        pipeline.table = replace(sample, cells=pd.concat([sample.cells, added], axis=1))
    return weighted
