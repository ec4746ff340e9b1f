"""`calopt calibrate` on a folder of Parquet files, through Dask."""

from __future__ import annotations

import contextlib
import shutil
import uuid
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from calopt.calibration.calibrate import calibrate
from calopt.cli import common
from calopt.design.design import Design
from calopt.design.state import unsupported
from calopt.errors import InputError
from calopt.extras import need
from calopt.jobs.pipeline import Pipeline
from calopt.wording import quote


def execute_on_dask(pipeline: Pipeline, scheduler: str | None, as_json: bool) -> None:
    """Without a scheduler, the work is done by this machine's threads."""
    job, source = pipeline.job, pipeline.inputs["sample"].resolve()
    for name in ("report", "diagnosis"):
        if getattr(job.output, name):
            raise unsupported(f"`{name}`")
    out = pipeline.path(job.output.weights).resolve() if job.output.weights else None
    if out and (out.exists() or not out.parent.is_dir() or source in out.parents):
        raise InputError(
            f"{out} cannot be written. Name a new folder, in one that exists, outside the input."
        )
    name = job.output.weight_name
    with _connected(scheduler):
        data = _read(source)
        if out and name.casefold() in data.columns.str.casefold():
            raise InputError(
                f"{source.name} has a column {quote(name)}. Choose another weight_name."
            )
        design = Design(data, **pipeline.described(data.columns))
        weighted = calibrate(design, pipeline.targets[0], **pipeline.options_on(data.columns))
        estimates = [
            weighted.mean(wanted.outcome, **wanted.given("outcome")) for wanted in job.estimates
        ]
        if out:
            draft = out.with_name(f".{uuid.uuid4().hex}")
            try:
                data.assign(**{name: weighted.weights}).to_parquet(draft, write_index=False)
                draft.rename(out)
            except OSError as error:
                raise InputError(f"{out} cannot be written: {error}.") from error
            finally:
                shutil.rmtree(draft, ignore_errors=True)
    record = {
        "diagnostics": asdict(weighted.diagnostics),
        "margins": weighted.margins,
        "estimates": common.estimate_records(estimates),
        "notes": weighted.notes,
    }
    common.show(as_json, record, weighted, *estimates)


def _read(source: Path) -> Any:
    reader = need("dask.dataframe", "A folder of Parquet files").read_parquet
    try:
        return reader(source)
    except (OSError, ValueError) as error:
        raise InputError(f"{source} cannot be read as Parquet files ({error}).") from error


@contextlib.contextmanager
def _connected(scheduler: str | None) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if scheduler is not None:
            connect = need("distributed", "A scheduler").Client
            try:
                stack.enter_context(connect(scheduler))
            except (OSError, ValueError) as error:
                raise InputError(
                    f"The scheduler {scheduler} cannot be reached ({error}). Check its address."
                ) from error
        yield
