"""The file that a run wrote, read again for the columns that were added to it since."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from calopt.errors import InputError
from calopt.files import formats
from calopt.files.conversion import Conversion
from calopt.files.dialect import Dialect
from calopt.files.stored import Stored, Values
from calopt.files.table import FileTable
from calopt.guesses import listening
from calopt.jobs.notation import in_either_reading
from calopt.jobs.pipeline import Pipeline


def with_new_columns(pipeline: Pipeline, path: Path) -> FileTable:
    """The weighted file. Columns that only it has join the pipeline's sample."""
    sample, name = pipeline.table, pipeline.job.output.weight_name
    weighted = formats.read(path, Dialect(decimal=sample.dialect.decimal), [name])
    if len(weighted.rows) != len(sample.rows):
        raise InputError(f"{path.name} has not the same rows as the sample. Run the job again.")
    asked = {
        x.casefold()
        for w in pipeline.job.estimates
        for x in (w.outcome, w.over or w.outcome, *in_either_reading(w.by))
    }
    own = {x.casefold() for x in sample.names}
    new = [x for x in weighted.columns if x.name.casefold() in asked - own]
    theirs = {x.name: x for x in reversed(weighted.columns)}
    # Equal weights can hide a change of order, so new columns need all the others to agree.
    for shared, stored in {x.name: x for x in reversed(sample.columns)}.items():
        if shared and shared in theirs and (new or shared.casefold() in asked):
            with listening("none"):
                pair = sample.converting(stored), weighted.converting(theirs[shared])
                _compare(*pair, f"Column {shared!r} of {path.name}", in_order=bool(new))
    pipeline.table = replace(sample, columns=[*sample.columns, *(_read(weighted, x) for x in new)])
    return weighted


def _compare(ours: Conversion, theirs: Conversion, subject: str, in_order: bool) -> None:
    alike = ours.codes() == theirs.codes()
    same = alike
    if ours.looks_numeric() and theirs.looks_numeric():
        first, second = ours.numbers().to_numpy(), theirs.numbers().to_numpy()
        same = bool((np.isclose(first, second, rtol=1e-12, atol=0) | np.isnan(first)).all())
    if not same:
        raise InputError(
            f"{subject} differs from the sample's. Restore it and the sample's order; to use changed "
            "values, add them under a new name."
        )
    # Long ids that differ are close as numbers, and missing codes are not compared as numbers.
    if in_order and not alike:
        raise InputError(
            f"{subject} is not that of the sample, so its new columns may not belong to the same "
            "rows. Restore its order."
        )


def _read(table: FileTable, stored: Stored) -> Stored:
    """By the conventions of its own file, which the sample's need not share."""
    if stored.typed:
        return stored
    own = table.converting(stored)
    return Values(stored.name, own.numbers() if own.looks_numeric() else own.labels())
