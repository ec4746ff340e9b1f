"""SPSS, Stata and SAS files, with their labels and user-missing values."""

from __future__ import annotations

import logging
from pathlib import Path
from typing import Any

import pandas as pd

from calopt.errors import InputError
from calopt.extras import need
from calopt.files.formats import limits
from calopt.files.formats.header import on_row_numbers
from calopt.files.table import Dialect, FileTable, Variable
from calopt.wording import some

_log = logging.getLogger(__name__)

READERS = {
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".dta": "read_dta",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
WRITTEN = (".sav", ".zsav", ".dta")
_SPSS = (".sav", ".zsav")


def read(path: Path, dialect: Dialect) -> FileTable:
    """Codes as they are stored. A SAS file takes its labels from the catalogue of the same name."""
    package, suffix = need("pyreadstat", "An SPSS, Stata or SAS file"), path.suffix.lower()
    reader = getattr(package, READERS[suffix])
    options = {"encoding": dialect.encoding} | ({} if suffix == ".xpt" else {"user_missing": True})
    limits.check_columns(path, reader(path, metadataonly=True, **options)[1].number_columns)
    cells, meta = reader(path, **options)
    labels = meta.variable_value_labels
    if suffix == ".sas7bdat" and (catalogue := path.with_suffix(".sas7bcat")).exists():
        formats = package.read_sas7bcat(catalogue, encoding=dialect.encoding)[1].value_labels
        labels = {name: formats.get(key, {}) for name, key in meta.variable_to_label.items()}
    variables = {
        name: Variable(
            label=meta.column_names_to_labels.get(name),
            value_labels=labels.get(name, {}),
            missing=[(each["lo"], each["hi"]) for each in meta.missing_ranges.get(name, [])],
            letters=meta.missing_user_values.get(name, []),
            display=meta.original_variable_types.get(name),
            measure=meta.variable_measure.get(name),
        )
        for name in cells
    }
    return FileTable(
        path, on_row_numbers(path, cells), dialect, variables, meta.file_label or "", meta.notes
    )


def same_format(first: Path, second: Path) -> bool:
    """Whether two files are of one format. SPSS is the same whether or not it is compressed."""
    suffixes = {first.suffix.lower(), second.suffix.lower()}
    return len(suffixes) == 1 or suffixes == set(_SPSS)


def write(path: Path, frame: pd.DataFrame, source: FileTable) -> None:
    """The frame, with what the source says of its columns as far as this format can hold it."""
    package, spss = need("pyreadstat", "An SPSS or Stata file"), path.suffix.lower() in _SPSS
    same = same_format(source.path, path)
    known = {name: source.variables[name] for name in frame if name in source.variables}
    columns = {}
    for name, column in frame.items():
        if str(name) in known and not same:
            column = known[str(name)].without_letters(column)
        columns[name] = _stored(column, same and str(name) in known)
    labels = {
        name: {
            code if spss or isinstance(code, str) else int(code): label
            for code, label in each.value_labels.items()
            if _can_label(code, each, spss, same)
        }
        for name, each in known.items()
    }
    if lost := [
        name
        for name, each in known.items()
        if not same and (each.missing or each.letters or len(labels[name]) < len(each.value_labels))
    ]:
        _log.warning("This format cannot hold all labels and missing codes of %s.", some(lost))
    options: dict[str, Any] = {
        "file_label": source.title,
        "column_labels": {name: each.label for name, each in known.items() if each.label},
        "variable_value_labels": {name: each for name, each in labels.items() if each},
        "variable_format": {
            name: each.display for name, each in known.items() if same and each.display
        },
    }
    if spss:
        options["note"] = list(source.notes) if same and source.notes else None
        options["compress"] = path.suffix.lower() == ".zsav"
        options["variable_measure"] = {name: each.measure for name, each in known.items() if same}
        options["missing_ranges"] = {
            name: [low if low == high else {"lo": low, "hi": high} for low, high in each.missing]
            for name, each in known.items()
            if each.missing
        }
    elif same:
        options["missing_user_values"] = {n: list(v.letters) for n, v in known.items() if v.letters}
    if long := [name for name in frame if len(str(name)) > (64 if spss else 32)]:
        raise InputError(f"The name {some(long)} is too long for this format. Rename that column.")
    try:
        (package.write_sav if spss else package.write_dta)(pd.DataFrame(columns), path, **options)
    except (package.PyreadstatError, package.ReadstatError) as error:
        raise InputError(
            f"This format cannot hold the data: {error}. Rename that column, or write CSV or Parquet."
        ) from error


def _can_label(code: Any, variable: Variable, spss: bool, same: bool) -> bool:
    if isinstance(code, str):
        return same or (spss and not variable.letters)
    return spss or float(code).is_integer()


def _stored(column: pd.Series, as_read: bool) -> pd.Series:
    """The column in a type that these formats have. Long identifiers would lose digits as numbers."""
    if as_read:
        return column
    if pd.api.types.is_integer_dtype(column) and column.abs().max() > 2**53:
        column = column.astype("string")
    if pd.api.types.is_numeric_dtype(column):
        return column.astype("Float64").astype(float)
    return column.astype(object).where(column.notna(), None)
