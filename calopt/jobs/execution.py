"""Running a job: its files, written all together or not at all, and its record."""

from __future__ import annotations

import datetime
import hashlib
import json
import platform
from collections.abc import Callable
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd

from calopt import __version__
from calopt.cli import common
from calopt.design.design import design_state
from calopt.errors import ConvergenceError, InfeasibleError, InputError
from calopt.estimation.estimate import estimate_state
from calopt.files import formats
from calopt.files.output import check_outputs, write_all
from calopt.jobs.pipeline import Pipeline
from calopt.report import page
from calopt.studies.compare import main_columns
from calopt.tables.display import render

RECORD_VERSION = 1


def digest(path: Path) -> str:
    """The file's SHA-256."""
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error


def execute(
    pipeline: Pipeline, overwrite: bool, as_json: bool, job_file: Path | None = None
) -> None:
    """Run the job, write its outputs and print its results."""
    output = pipeline.job.output
    paths = {key: pipeline.path(x) for key, x in output.given("weight_name", "replicates").items()}
    check_outputs(paths.values(), [*pipeline.inputs.values(), *filter(None, [job_file])], overwrite)
    for key, path in paths.items():
        if key != "record":
            (page.check_name if key in ("report", "diagnosis") else formats.check_writable)(path)
    hashes = {key: digest(path) for key, path in pipeline.inputs.items() if "record" in paths}
    if output.weights:
        common.check_new_column(pipeline.table, output.weight_name, "weight_name")
    try:
        weighted = pipeline.weighted
    except (InfeasibleError, ConvergenceError) as error:
        if "diagnosis" in paths:
            page.write_report(error, paths["diagnosis"], title="Why the weighting failed")
        raise
    estimates, comparison = pipeline.estimates, pipeline.compare()
    results = _results(pipeline, comparison)
    writers: dict[Path, Callable[[Path], object]] = {}
    if output.weights:
        added = pipeline.added
        for name in added.columns[1:]:
            common.check_new_column(pipeline.table, name, "weight_name")
        writers[paths["weights"]] = lambda path: formats.write(path, pipeline.table, added)
    if output.estimates:
        writers[paths["estimates"]] = lambda path: formats.write_frame(path, stacked(pipeline))
    if output.report:
        text = page.page(weighted, estimates, comparison)
        writers[paths["report"]] = lambda path: path.write_text(text, encoding="utf-8")
    if output.record:
        record = json.dumps(common.plain(_provenance(pipeline, hashes) | results), indent=2)
        writers[paths["record"]] = lambda path: path.write_text(record + "\n", encoding="utf-8")
    write_all(writers)
    misses = [f"Misses\n{render(weighted.misses)}"] * bool(len(weighted.misses))
    compared = [] if comparison is None else [shown(comparison)]
    common.show(as_json, results, weighted, *misses, *estimates, *compared)


def shown(comparison: pd.DataFrame) -> str:
    """A comparison as text, with the reasons below it."""
    rows = main_columns(comparison)
    rows = rows.round({"min": 3, "median": 3, "max": 3, "effective_size": 1, "seconds": 3})
    reasons = [f"\n{name}: {reason}" for name, reason in comparison["reason"].items() if reason]
    return "\n".join([render(rows.reset_index(), None), *reasons])


def stacked(pipeline: Pipeline) -> pd.DataFrame:
    """All estimates in one table, each row headed by what it estimates."""
    tables = [each.table for each in pipeline.estimates]
    titles = [estimate_state(each).statistic.title for each in pipeline.estimates]
    table = pd.concat(tables, keys=titles, names=["estimand", None]).reset_index(level=0)
    figures = list(tables[0].columns[-5:])
    labels = table.drop(columns=figures).astype("string")
    return pd.concat([labels, table[figures]], axis=1)


def _results(pipeline: Pipeline, comparison: pd.DataFrame | None) -> dict[str, Any]:
    weighted = pipeline.weighted
    results = {
        "diagnostics": asdict(weighted.diagnostics),
        "margins": weighted.margins,
        "estimates": common.estimate_records(pipeline.estimates),
        "misses": weighted.misses,
        "notes": weighted.notes,
    }
    if pipeline.job.replicates:
        results["replicates"] = {
            "multipliers": weighted.replicate_multipliers.to_dict(),
            "df": design_state(weighted).df,
        }
    return results if comparison is None else results | {"comparison": comparison.reset_index()}


def _provenance(pipeline: Pipeline, hashes: dict[str, str]) -> dict[str, Any]:
    versions = {name: metadata.version(name) for name in ("numpy", "pandas", "scipy")}
    return {
        "version": RECORD_VERSION,
        "time": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "software": {"calopt": __version__, "python": platform.python_version(), **versions},
        "sha256": hashes,
        "job": pipeline.job.model_dump(exclude_defaults=True),
    }
