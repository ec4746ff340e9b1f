"""Carrying out a job, which writes all its files or none; and estimating from it later."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from calopt.calibration.balance import is_many, misses_in_words
from calopt.calibration.result import Calibration, solved_groups
from calopt.design.design import Design, design_state
from calopt.errors import ConvergenceError, InfeasibleError, InputError
from calopt.estimation.estimate import Estimate, estimate_state
from calopt.files.output import (
    check_new_columns,
    check_outputs,
    joined,
    table_writer,
    write_all,
    write_table,
)
from calopt.guesses import heard
from calopt.jobs import schema
from calopt.jobs.pipeline import Pipeline
from calopt.jobs.record import (
    check_record,
    digest,
    estimate_records,
    further_results,
    independence_in,
    origin_of,
    plain,
    provenance,
    results_of,
)
from calopt.jobs.weighted_file import with_new_columns
from calopt.progress import tracked
from calopt.report import page
from calopt.report.topline.tables import writer_of
from calopt.report.weighting import steps_of
from calopt.studies.compare import main_columns
from calopt.tables.display import in_text, render

_MOST_MARGINS = 200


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
    paths = {
        key: pipeline.path(x)
        for key, x in output.given("weight_name", "replicates", "steps").items()
    }
    kinds = {"report": "report", "diagnosis": "report", "record": "record"}
    outputs = [(kinds.get(key, "table"), path) for key, path in paths.items()]
    check_outputs(outputs, [*pipeline.all_inputs.values(), job_file], overwrite)
    for _ in tracked([pipeline.job.sample], "Reading"):
        hashed = pipeline.all_inputs if output.record or output.report else {}
        hashes, table = {key: digest(path) for key, path in hashed.items()}, pipeline.table
    if output.weights:
        check_new_columns(table.path, table.names, [output.weight_name])
    try:
        weighted = pipeline.weighted
    except (InfeasibleError, ConvergenceError) as error:
        if "diagnosis" in paths:
            page.write_report(error, paths["diagnosis"], title="Why the weighting failed")
        raise
    estimates, comparison, tables = pipeline.estimates, pipeline.compare(), pipeline.tables
    results = results_of(weighted, estimates) | further_results(pipeline, comparison)
    writers: dict[Path, Callable[[Path], object]] = {}
    if output.weights:
        writers[paths["weights"]] = table_writer(paths["weights"], *pipeline.weighted_table())
    if output.estimates:
        writers[paths["estimates"]] = table_writer(paths["estimates"], joined(stacked(estimates)))
    if tables and output.tables:
        writers[paths["tables"]] = writer_of(tables, paths["tables"])
    if output.report:
        shown = page.Contents(estimates, comparison, tables, origin_of(pipeline, hashes, job_file))
        writers[paths["report"]] = partial(_write_report, weighted, shown)
    if output.record:
        writers[paths["record"]] = partial(_write_record, provenance(pipeline, hashes) | results)
    write_all(writers)
    return Results(results, _shown(pipeline, comparison))


def _shown(pipeline: Pipeline, comparison: pd.DataFrame | None) -> list[object]:
    weighted, shown = pipeline.weighted, list[object]()
    if len(pipeline.weighted_by_step) > 1:
        shown.append(render(steps_of(design_state(weighted)), None))
    shown.append(in_text(weighted, _MOST_MARGINS))
    listed = isinstance(weighted, Calibration) and not is_many(solved_groups(weighted))
    if isinstance(weighted, Calibration) and listed and len(misses := weighted.misses):
        shown.append(f"Misses\n{render(misses_in_words(misses), None)}")
    shown += [*_with_tests(pipeline.estimates), *filter(None, [pipeline.tables])]
    return shown + ([] if comparison is None else [_as_text(comparison)])


def _write_report(weighted: Design, contents: page.Contents, path: Path) -> None:
    """It comes after the tables, and so knows what those could not hold."""
    path.write_text(page.page(weighted, replace(contents, warnings=heard())), encoding="utf-8")


def _write_record(record: dict[str, object], path: Path) -> None:
    """It comes last, and so knows what the other files could not hold."""
    text = json.dumps(plain(record | {"warnings": heard()}), indent=2)
    path.write_text(text + "\n", encoding="utf-8")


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
        text = page.page(None, page.Contents(comparison=table), "Entropies compared")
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
    rows = rows.round(
        {
            "min": 3,
            "median": 3,
            "max": 3,
            "effective_size": 1,
            "seconds": 3,
            "mean_miss": 5,
            "largest_miss": 4,
        }
    )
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
    pipeline = open_job(job_file, estimates=wanted, comparison=None, tables=None)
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
