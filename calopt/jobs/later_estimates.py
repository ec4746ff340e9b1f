"""More estimates from a job that has been run."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from calopt.errors import InputError
from calopt.files import formats
from calopt.files.output import check_outputs, write_table
from calopt.files.table import Dialect, Table
from calopt.jobs import schema
from calopt.jobs.execution import Results, open_job, stacked
from calopt.jobs.notation import in_either_reading
from calopt.jobs.pipeline import Pipeline
from calopt.jobs.record import check_record, estimate_records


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
