"""Carrying out a job, which writes all its files or none; and estimating from it later."""

from __future__ import annotations

import json
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from calopt.calibration.calibrate import calibrate
from calopt.design.design import Design, design_state
from calopt.design.state import unsupported
from calopt.distributed.partitions import connected, read_folder, write_folder
from calopt.errors import ConvergenceError, InfeasibleError, InputError
from calopt.estimation.estimate import Estimate, estimate_state
from calopt.files import formats
from calopt.files.output import check_new_columns, check_outputs, write_all, write_table
from calopt.files.table import Dialect, FileTable
from calopt.jobs import schema
from calopt.jobs.notation import in_either_reading
from calopt.jobs.pipeline import Pipeline
from calopt.jobs.record import check_record, digest, estimate_records, plain, provenance, results_of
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
    with connected(scheduler):
        data = read_folder(source)
        if out:
            check_new_columns(source, data.columns, [job.output.weight_name])
        design = Design(data, **pipeline.described(data.columns))
        weighted = calibrate(design, pipeline.targets.persons, **pipeline.options_on(data.columns))
        estimates = [weighted.mean(x.outcome, **x.given("outcome")) for x in job.estimates]
        if out:
            write_folder(out, data.assign(**{job.output.weight_name: weighted.weights}))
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


def estimate_later(job_file: Path, wanted: Sequence[schema.Wanted], out: Path | None) -> Results:
    """Weight again, and estimate if that gives the weights which the run stored."""
    pipeline = open_job(job_file, estimates=wanted, comparison=None)
    output = pipeline.job.output
    files = [pipeline.path(name) for name in (output.weights, output.record) if name]
    check_outputs([("table", out)], [*pipeline.inputs.values(), *files], overwrite=False)
    check_record(pipeline, files[-1], job_file)
    if output.weights:
        stored = _with_new_columns(pipeline, files[0]).numbers(output.weight_name).to_numpy()
        again = pipeline.weighted.weights.reindex(pipeline.table.cells.index, fill_value=0)
        if not np.allclose(stored, again, rtol=1e-6, atol=1e-9 * again.abs().mean()):
            raise InputError(
                f"{files[0].name} does not hold this job's weights in the sample's order. Run it again."
            )
    if out:
        write_table(out, stacked(pipeline.estimates))
    return Results({"estimates": estimate_records(pipeline.estimates)}, pipeline.estimates)


def _unchanged(sample: FileTable, weighted: FileTable, name: Hashable) -> bool:
    if sample.looks_numeric(name) and weighted.looks_numeric(name):
        ours, theirs = (table.numbers(name).to_numpy() for table in (sample, weighted))
        return bool((np.isclose(ours, theirs, rtol=1e-12, atol=0) | np.isnan(ours)).all())
    return sample.codes(name) == weighted.codes(name)


def _with_new_columns(pipeline: Pipeline, path: Path) -> FileTable:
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
