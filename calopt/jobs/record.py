"""The record of a run: its results, and what it would take to get them again."""

from __future__ import annotations

import datetime
import hashlib
import math
import platform
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calopt.calibration.result import Calibration
from calopt.errors import InputError
from calopt.estimation.descriptive.crosstab import Crosstab
from calopt.estimation.estimate import Estimate, estimate_state
from calopt.estimation.hypotheses import HypothesisTest
from calopt.files.formats import documents
from calopt.jobs.pipeline import Pipeline
from calopt.version import __version__

RECORD_VERSION = 1


def digest(path: Path) -> str:
    """The file's SHA-256."""
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error


def plain(value: object) -> Any:
    """The value in the types of JSON. What is not a finite number becomes null."""
    if isinstance(value, pd.DataFrame):
        return plain(value.to_dict("records"))
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    if value is pd.NA:
        return None
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)


def estimate_records(estimates: Sequence[Estimate]) -> list[dict[str, object]]:
    def record(each: Estimate) -> dict[str, object]:
        title, test = estimate_state(each).statistic.title, independence_in(each)
        found = {"estimand": title, "df": each.df, "table": each.table, "notes": each.notes}
        return found | ({"test": asdict(test)} if isinstance(test, HypothesisTest) else {})

    return list(map(record, estimates))


def independence_in(estimate: Estimate) -> HypothesisTest | str | None:
    """The test of a crosstab, or why it has none."""
    try:
        return replace(estimate.test(), notes=()) if isinstance(estimate, Crosstab) else None
    except InputError as error:
        return str(error)


def results_of(weighted: Calibration, estimates: Sequence[Estimate]) -> dict[str, object]:
    return {
        "diagnostics": asdict(weighted.diagnostics),
        "margins": weighted.margins,
        "estimates": estimate_records(estimates),
        "misses": weighted.misses,
        "notes": weighted.notes,
    }


def provenance(pipeline: Pipeline, hashes: dict[str, str]) -> dict[str, object]:
    versions = {name: metadata.version(name) for name in ("numpy", "pandas", "scipy")}
    return {
        "version": RECORD_VERSION,
        "time": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "software": {"calopt": __version__, "python": platform.python_version(), **versions},
        "sha256": hashes,
        "job": pipeline.job.model_dump(exclude_defaults=True),
    }


def check_record(pipeline: Pipeline, path: Path, job_file: Path) -> None:
    """Raise unless it is the record of this very job, on these very inputs."""
    advice = f"Run `calopt run {job_file}` first."
    record = documents.load(path) if path.is_file() else None
    if not (
        isinstance(record, dict) and all(isinstance(record.get(k), dict) for k in ("sha256", "job"))
    ):
        raise InputError(f"There is no record of a run in {path}. {advice}")
    now = plain(pipeline.job.model_dump(exclude_defaults=True))
    sections = ("sample", "design", "nonresponse", "calibration", "replicates")
    changed = [f"[{key}]" for key in sections if record["job"].get(key) != now.get(key)]
    changed += [
        x.name for key, x in pipeline.inputs.items() if record["sha256"].get(key) != digest(x)
    ]
    if changed:
        raise InputError(f"Since the job was run, {' and '.join(changed)} changed. {advice}")
