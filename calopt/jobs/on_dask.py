"""Carrying out a calibration on a folder of Parquet files."""

from __future__ import annotations

from functools import partial

from calopt.calibration.calibrate import calibrate
from calopt.design.design import Design
from calopt.design.state import unsupported
from calopt.distributed.partitions import connected, consume, from_parts
from calopt.errors import InputError
from calopt.files import formats
from calopt.files.folder import Folder
from calopt.files.output import check_new_columns
from calopt.guesses import warn
from calopt.jobs.execution import Results
from calopt.jobs.pipeline import Pipeline, estimate_of
from calopt.jobs.record import results_of
from calopt.jobs.steps import described
from calopt.tables import columns


def execute_on_dask(pipeline: Pipeline, scheduler: str | None) -> Results:
    """Without a scheduler, it runs on this machine's threads."""
    job, source = pipeline.job, pipeline.inputs["sample"].resolve()
    for name in ("report", "diagnosis", "tables"):
        if getattr(job.output, name):
            raise unsupported(f"`{name}`")
    if pipeline.stages[1:] or job.tables:
        raise unsupported("A table" if job.tables else "Trimming or rounding")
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
    if any(wanted.change_from for wanted in job.estimates):
        raise unsupported("`change_from`")
    roles = pipeline.roles_on(folder.names) + pipeline.roles_in_estimates(folder.names)
    stage, own = (
        pipeline.calibration,
        folder.no_rows(folder.types([], [*roles.labels, *roles.either])),
    )
    coded = {columns.spelling(own, name) for name in roles.labels}
    amounts = [
        name
        for name in roles.either
        if columns.spelling(own, name) not in coded
        and columns.is_numeric(columns.find(own, name, "an estimate"))
    ]
    types = folder.types(numeric := [*roles.numeric, *amounts], [*roles.labels, *roles.either])
    readers = (partial(x.read, part, types) for x in folder.files for part in x.parts)
    with connected(scheduler):
        data = from_parts(readers, folder.no_rows(types))
        design = Design(data, **described(job.design, folder.names))
        weighted = calibrate(design, stage.targets.persons, **stage.options_on(folder.names))
        estimates = [
            estimate_of(weighted, x, x.outcome in numeric, folder.names) for x in job.estimates
        ]
        if out:
            with folder.draft_of(out) as draft:
                copies = ((partial(x.copy_with, draft, name), len(x.parts)) for x in folder.files)
                consume(weighted.weights, copies)
    return Results(results_of(weighted, estimates), [weighted, *estimates])
