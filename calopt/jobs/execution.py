"""Carrying out a job: its files, written all together or not at all."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from calopt.calibration.calibrate import calibrate
from calopt.design.design import Design, design_state
from calopt.design.state import unsupported
from calopt.distributed import parquet
from calopt.errors import ConvergenceError, InfeasibleError, InputError
from calopt.estimation.estimate import Estimate, estimate_state
from calopt.files import formats
from calopt.files.output import check_new_columns, check_outputs, write_all
from calopt.jobs import schema
from calopt.jobs.pipeline import Pipeline
from calopt.jobs.record import digest, plain, provenance, results_of
from calopt.report import page
from calopt.studies.compare import main_columns
from calopt.tables.display import render


@dataclass(frozen=True, eq=False)
class Results:
    """What a job found: as a record, and as things to print."""

    record: dict[str, object]
    shown: Sequence[object]


def open_job(path: Path, **changes: object) -> Pipeline:
    """The job in a file, with other sections in place of its own. It always has a record."""
    loaded = schema.load(path)
    record = loaded.output.record or f"{path.stem}.record.json"
    changes["output"] = loaded.output.model_copy(update={"record": record})
    return Pipeline(loaded.model_copy(update=changes), path.parent)


def execute(pipeline: Pipeline, overwrite: bool = False, job_file: Path | None = None) -> Results:
    """Run the job, and write its outputs."""
    output = pipeline.job.output
    paths = {key: pipeline.path(x) for key, x in output.given("weight_name", "replicates").items()}
    kinds = {"report": "report", "diagnosis": "report", "record": "record"}
    outputs = [(kinds.get(key, "table"), path) for key, path in paths.items()]
    check_outputs(outputs, [*pipeline.inputs.values(), job_file], overwrite)
    hashes = {key: digest(path) for key, path in pipeline.inputs.items() if "record" in paths}
    if output.weights:
        check_new_columns(pipeline.table.path, pipeline.table.cells, [output.weight_name])
    try:
        weighted = pipeline.weighted
    except (InfeasibleError, ConvergenceError) as error:
        if "diagnosis" in paths:
            page.write_report(error, paths["diagnosis"], title="Why the weighting failed")
        raise
    estimates, comparison = pipeline.estimates, pipeline.compare()
    results = results_of(weighted, estimates)
    if pipeline.job.replicates:
        multipliers = weighted.replicate_multipliers.to_dict()
        results["replicates"] = {"multipliers": multipliers, "df": design_state(weighted).df}
    if comparison is not None:
        results["comparison"] = comparison.reset_index()
    writers: dict[Path, Callable[[Path], object]] = {}
    if output.weights:
        added = pipeline.added
        check_new_columns(pipeline.table.path, pipeline.table.cells, added)
        writers[paths["weights"]] = lambda path: formats.write(path, added, pipeline.table)
    if output.estimates:
        writers[paths["estimates"]] = lambda path: formats.write(path, stacked(estimates))
    if output.report:
        text = page.page(weighted, estimates, comparison)
        writers[paths["report"]] = lambda path: path.write_text(text, encoding="utf-8")
    if output.record:
        record = json.dumps(plain(provenance(pipeline, hashes) | results), indent=2)
        writers[paths["record"]] = lambda path: path.write_text(record + "\n", encoding="utf-8")
    write_all(writers)
    misses = [f"Misses\n{render(weighted.misses)}"] * bool(len(weighted.misses))
    compared = [] if comparison is None else [_as_text(comparison)]
    return Results(results, [weighted, *misses, *estimates, *compared])


def execute_on_dask(pipeline: Pipeline, scheduler: str | None) -> Results:
    """The same for a folder of Parquet files; without a scheduler, on this machine's threads."""
    job, source = pipeline.job, pipeline.inputs["sample"].resolve()
    for name in ("report", "diagnosis"):
        if getattr(job.output, name):
            raise unsupported(f"`{name}`")
    out = pipeline.path(job.output.weights).resolve() if job.output.weights else None
    if out and (out.exists() or not out.parent.is_dir() or source in out.parents):
        raise InputError(
            f"{out} cannot be written. Name a new folder, in one that exists, outside the input."
        )
    with parquet.connected(scheduler):
        data = parquet.read(source)
        if out:
            check_new_columns(source, data.columns, [job.output.weight_name])
        design = Design(data, **pipeline.described(data.columns))
        weighted = calibrate(design, pipeline.targets[0], **pipeline.options_on(data.columns))
        estimates = [weighted.mean(x.outcome, **x.given("outcome")) for x in job.estimates]
        if out:
            parquet.write(out, data.assign(**{job.output.weight_name: weighted.weights}))
    return Results(results_of(weighted, estimates), [weighted, *estimates])


def execute_comparison(
    pipeline: Pipeline,
    methods: Sequence[str],
    out: Path | None,
    report: Path | None,
    overwrite: bool,
) -> Results:
    """Only the job's comparison, over these methods."""
    check_outputs([("table", out), ("report", report)], pipeline.inputs.values(), overwrite)
    table = pipeline.compare(methods)
    assert table is not None
    writers: dict[Path, Callable[[Path], object]] = {}
    if out:
        writers[out] = lambda path: formats.write(path, table.reset_index())
    if report:
        text = page.page(None, comparison=table, title="Entropies compared")
        writers[report] = lambda path: path.write_text(text, encoding="utf-8")
    write_all(writers)
    return Results({"comparison": table.reset_index()}, [_as_text(table)])


def _as_text(comparison: pd.DataFrame) -> str:
    """A comparison as text, with the reasons below it."""
    rows = main_columns(comparison)
    rows = rows.round({"min": 3, "median": 3, "max": 3, "effective_size": 1, "seconds": 3})
    reasons = [f"\n{name}: {reason}" for name, reason in comparison["reason"].items() if reason]
    return "\n".join([render(rows.reset_index(), None), *reasons])


def stacked(estimates: Sequence[Estimate]) -> pd.DataFrame:
    """All estimates in one table, each row headed by what it estimates."""
    tables = [each.table for each in estimates]
    titles = [estimate_state(each).statistic.title for each in estimates]
    table = pd.concat(tables, keys=titles, names=["estimand", None]).reset_index(level=0)
    figures = list(tables[0].columns[-5:])
    labels = table.drop(columns=figures).astype("string")
    return pd.concat([labels, table[figures]], axis=1)
