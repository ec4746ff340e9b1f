"""Carrying out a job, which writes all its files or none; and estimating from it later."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from calopt.calibration.calibrate import calibrate
from calopt.design.design import Design, design_state
from calopt.design.state import unsupported
from calopt.distributed.partitions import connected, consume, from_parts
from calopt.errors import ConvergenceError, InfeasibleError, InputError
from calopt.estimation.estimate import Estimate, estimate_state
from calopt.files import formats
from calopt.files.folder import Folder
from calopt.files.output import (
    check_new_columns,
    check_outputs,
    joined,
    table_writer,
    write_all,
    write_table,
)
from calopt.guesses import heard, warn
from calopt.jobs import schema
from calopt.jobs.pipeline import Pipeline
from calopt.jobs.record import (
    check_record,
    digest,
    estimate_records,
    independence_in,
    plain,
    provenance,
    results_of,
)
from calopt.jobs.weighted_file import with_new_columns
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
    check_outputs(outputs, [*pipeline.all_inputs.values(), job_file], overwrite)
    hashes = {key: digest(path) for key, path in pipeline.all_inputs.items() if "record" in paths}
    if output.weights:
        check_new_columns(pipeline.table.path, pipeline.table.names, [output.weight_name])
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
        writers[paths["weights"]] = table_writer(paths["weights"], *pipeline.weighted_table())
    if output.estimates:
        writers[paths["estimates"]] = table_writer(paths["estimates"], joined(stacked(estimates)))
    if output.report:
        text = page.page(weighted, estimates, comparison)
        writers[paths["report"]] = lambda path: path.write_text(text, encoding="utf-8")
    if output.record:
        writers[paths["record"]] = partial(_write_record, provenance(pipeline, hashes) | results)
    write_all(writers)
    misses = [f"Misses\n{render(weighted.misses)}"] * bool(len(weighted.misses))
    compared = [] if comparison is None else [_as_text(comparison)]
    return Results(results, [weighted, *misses, *_with_tests(estimates), *compared])


def _write_record(record: dict[str, object], path: Path) -> None:
    """It comes last, and so knows what the other files could not hold."""
    text = json.dumps(plain(record | {"warnings": heard()}), indent=2)
    path.write_text(text + "\n", encoding="utf-8")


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
    if out and formats.ending_of(out) in set(formats.WRITTEN) - {".parquet", ".pq"}:
        warn(f"{out.name} will be a folder of Parquet files, whatever its name ends in.")
    folder, name = Folder.at(source), job.output.weight_name
    if out:
        check_new_columns(source, folder.names, [name])
    numeric, labels = pipeline.roles_on(folder.names)
    types = folder.types([*numeric, *(x.outcome for x in job.estimates)], labels)
    readers = (partial(x.read, part, types) for x in folder.files for part in x.parts)
    with connected(scheduler):
        data = from_parts(readers, folder.no_rows(types))
        design = Design(data, **pipeline.described(folder.names))
        weighted = calibrate(design, pipeline.targets.persons, **pipeline.options_on(folder.names))
        estimates = [weighted.mean(x.outcome, **x.given("outcome")) for x in job.estimates]
        if out:
            with folder.draft_of(out) as draft:
                copies = ((partial(x.copy_with, draft, name), len(x.parts)) for x in folder.files)
                consume(weighted.weights, copies)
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
        writers[out] = table_writer(out, joined(table.reset_index()))
    if report:
        text = page.page(None, comparison=table, title="Entropies compared")
        writers[report] = lambda path: path.write_text(text, encoding="utf-8")
    write_all(writers)
    return Results({"comparison": table.reset_index()}, [_as_text(table)])


def _with_tests(estimates: Sequence[Estimate]) -> list[object]:
    return [
        shown for each in estimates for shown in (each, independence_in(each)) if shown is not None
    ]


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
    figures = ["estimate", "se", "ci_low", "ci_high", "n"]
    figures += ["design_effect"] * any(estimate_state(x).effects is not None for x in estimates)
    labels = table.drop(columns=figures).astype("string")
    return pd.concat([labels, table[figures]], axis=1)


def estimate_later(job_file: Path, wanted: Sequence[schema.Wanted], out: Path | None) -> Results:
    """Weight again, and estimate if that gives the weights which the run stored."""
    pipeline = open_job(job_file, estimates=wanted, comparison=None)
    output = pipeline.job.output
    files = [pipeline.path(name) for name in (output.weights, output.record) if name]
    check_outputs([("table", out)], [*pipeline.all_inputs.values(), *files], overwrite=False)
    check_record(pipeline, files[-1], job_file)
    if output.weights:
        stored = with_new_columns(pipeline, files[0]).numbers(output.weight_name).to_numpy()
        again = pipeline.weighted.weights.reindex(pipeline.table.rows, fill_value=0)
        if not np.allclose(stored, again, rtol=1e-6, atol=1e-9 * again.abs().mean()):
            raise InputError(
                f"{files[0].name} does not hold this job's weights in the sample's order. Run it again."
            )
    if out:
        write_table(out, stacked(pipeline.estimates))
    return Results(
        {"estimates": estimate_records(pipeline.estimates)}, _with_tests(pipeline.estimates)
    )
