"""The record of a run: its results, and what it would take to get them again."""

from __future__ import annotations

import datetime
import hashlib
import json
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
from calopt.design.design import Design, design_state
from calopt.errors import InputError
from calopt.estimation.descriptive.crosstab import Crosstab
from calopt.estimation.estimate import Estimate, estimate_state
from calopt.estimation.hypotheses import HypothesisTest
from calopt.files.formats import documents
from calopt.jobs.pipeline import Pipeline
from calopt.jobs.schema import Job, Section, validated
from calopt.report.page import Origin
from calopt.version import __version__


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


def results_of(weighted: Design, estimates: Sequence[Estimate]) -> dict[str, object]:
    return _of_targets(weighted) | {
        "estimates": estimate_records(estimates),
        "notes": weighted.notes,
    }


def _of_targets(weighted: Design) -> dict[str, object]:
    if not isinstance(weighted, Calibration):
        return {}
    tables = {"margins": weighted.margins, "balance": weighted.balance, "misses": weighted.misses}
    return {"diagnostics": asdict(weighted.diagnostics), **tables}


def further_results(pipeline: Pipeline, comparison: pd.DataFrame | None) -> dict[str, object]:
    """Those of its steps, replicates, comparison and tables, if it has any."""
    found, state = dict[str, object](), design_state(pipeline.weighted)
    if pipeline.job.steps[1:]:
        found["steps"] = [
            {
                "step": k,
                "kind": kind,
                "rows": len(x.weights),
                "sum": x.weights.sum(),
                **_of_targets(x),
            }
            for k, (kind, x) in pipeline.weighted_by_step.items()
        ]
    if state.replication is not None:
        multipliers = pipeline.weighted.replicate_multipliers.to_dict()
        found["replicates"] = {"multipliers": multipliers, "df": state.df}
    if comparison is not None:
        found["comparison"] = comparison.reset_index()
    return found | ({"tables": pipeline.tables.table} if pipeline.tables else {})


def origin_of(pipeline: Pipeline, hashes: dict[str, str], job_file: Path | None) -> Origin:
    """The files and options, as a report gives them."""

    def options(section: Section) -> str:
        given = section.model_dump(exclude_defaults=True, exclude={"kind"})
        named = {
            k: x["file"] if isinstance(x, dict) and list(x) == ["file"] else x
            for k, x in given.items()
        }
        texts = (f"{key} = {json.dumps(x, ensure_ascii=False)}" for key, x in named.items())
        return ", ".join(texts) or "the defaults"

    job, paths = pipeline.job, pipeline.all_inputs
    files = [(key, paths[key].name, own) for key, own in hashes.items()]
    files += [("job", job_file.name, digest(job_file))] if job_file else []
    sections = [("sample", job.sample), ("design", job.design), *((x.kind, x) for x in job.plan)]
    sections += [("tables", job.tables)] if job.tables else []
    return Origin(files, [(name, options(section)) for name, section in sections])


def provenance(pipeline: Pipeline, hashes: dict[str, str]) -> dict[str, object]:
    versions = {name: metadata.version(name) for name in ("numpy", "pandas", "scipy")}
    return {
        "version": pipeline.job.version,
        "time": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "software": {"calopt": __version__, "python": platform.python_version(), **versions},
        "sha256": hashes,
        "job": pipeline.job.model_dump(exclude_defaults=True),
    }


def check_record(pipeline: Pipeline, path: Path, job_file: Path) -> None:
    """Raise unless it is the record of this very job, in either version, on these very inputs."""
    advice = f"Run `calopt run {job_file}` first."
    record = documents.load(path) if path.is_file() else None
    if not (
        isinstance(record, dict) and all(isinstance(record.get(k), dict) for k in ("sha256", "job"))
    ):
        raise InputError(f"There is no record of a run in {path}. {advice}")
    try:
        then, now = validated(Job, record["job"], path.name), pipeline.job
    except InputError as error:
        raise InputError(f"{path.name} has no job that this calopt can read. {advice}") from error
    sections = ["sample", "design"]
    if then.plan != now.plan:
        sections += (
            ["[steps]"] if then.steps or now.steps else ["nonresponse", "calibration", "replicates"]
        )
    changed = [f"[{x}]" for x in sections if x == "[steps]" or getattr(then, x) != getattr(now, x)]
    changed += [
        x.name for key, x in pipeline.inputs.items() if record["sha256"].get(key) != digest(x)
    ]
    if changed:
        raise InputError(f"Since the job was run, {' and '.join(changed)} changed. {advice}")
