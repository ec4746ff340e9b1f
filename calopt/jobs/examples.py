"""The made-up files that the walk-throughs of the manual start from."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from calopt.errors import InputError
from calopt.extras import need
from calopt.files.output import joined, table_writer, write_all
from calopt.files.stored import Variable
from calopt.files.table import FileTable
from calopt.synthetic import POLL_LABELS, POLL_TARGETS, synthetic_poll, synthetic_survey


def write_examples(folder: Path, seed: int) -> list[Path]:
    """Write them into a folder that has none of them yet."""
    sample, population = synthetic_survey(seed)
    sample = sample.assign(income=sample["income"].where(sample["responded"]))
    tables = {
        "poll.sav": _labelled(synthetic_poll(seed)),
        "households.csv": joined(sample.drop(columns="tax_income")),
        "register.csv": joined(population[["household", "region", "sex", "age"]]),
    }
    writers = {folder / name: table_writer(folder / name, table) for name, table in tables.items()}
    writers[folder / "poll_targets.xlsx"] = partial(_write_sheets, POLL_TARGETS)
    if taken := [path for path in writers if path.exists()]:
        raise InputError(f"{taken[0]} exists already. Name another folder.")
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder} cannot be made: {error.strerror}.") from error
    write_all(writers)
    return list(writers)


def _labelled(poll: pd.DataFrame) -> FileTable:
    table = joined(poll.astype(np.float64))
    variables = {name: Variable(label, codes) for name, (label, codes) in POLL_LABELS.items()}
    return replace(table, columns=[replace(x, variable=variables[x.name]) for x in table.columns])


def _write_sheets(sheets: Mapping[str, Sequence[Sequence[object]]], path: Path) -> None:
    book = need("openpyxl", "An Excel file").Workbook(write_only=True)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(list(row))
    book.save(path)
