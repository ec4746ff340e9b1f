"""Reading SPSS, Stata and SAS files, with their labels and user-missing values."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from calopt.extras import need
from calopt.files.clocks import clock_of
from calopt.files.dialect import Dialect
from calopt.files.formats import limits
from calopt.files.stored import Values, Variable
from calopt.files.table import FileTable, Origin
from calopt.guesses import warn
from calopt.wording import some

# By ending: the program, and the reader of pyreadstat.
READERS = {
    ".sav": ("SPSS", "read_sav"),
    ".zsav": ("SPSS", "read_sav"),
    ".por": ("SPSS", "read_por"),
    ".dta": ("Stata", "read_dta"),
    ".sas7bdat": ("SAS", "read_sas7bdat"),
    ".xpt": ("SAS", "read_xport"),
}
# The formats of SAS itself that do not come from a catalogue.
_BUILT_IN = re.compile(
    r"(?i)\$?(BEST[DX]?|CHAR|COMMAX?|DOLLARX?|EUROX?|PERCENTN?|NUMX|[DEFZ])?[\d.]*"
)


@dataclass(frozen=True)
class Native:
    """Attributes:
    sets: The variables of each of SPSS's multiple response sets.
    """

    path: Path
    sets: Mapping[str, list[str]]


def read(path: Path, dialect: Dialect) -> FileTable:
    """Codes and dates as the numbers that are stored."""
    package, ending = need("pyreadstat", "An SPSS, Stata or SAS file"), path.suffix.lower()
    program, function = READERS[ending]
    reader: Callable[..., tuple[pd.DataFrame, Any]] = getattr(package, function)
    options: dict[str, object] = {"disable_datetime_conversion": True}
    options |= {} if ending == ".por" else {"encoding": dialect.encoding}
    options |= {} if ending in (".por", ".xpt") else {"user_missing": True}
    limits.check_columns(path, reader(path, metadataonly=True, **options)[1].number_columns)
    cells, meta = reader(path, **options)
    labels = meta.variable_value_labels
    if program == "SAS":
        labels = _from_catalogue(package, path, dialect, meta.original_variable_types)
    stored = [
        Values(
            str(name), column, variable=_dated(_variable(program, meta, str(name), labels), column)
        )
        for name, column in cells.items()
    ]
    sets = {
        name: each["variable_list"] for name, each in (getattr(meta, "mr_sets", None) or {}).items()
    }
    origin = Origin(program, ending, meta.file_label or "", meta.notes, native=Native(path, sets))
    return FileTable.counted(path, stored, len(cells), dialect, origin)


def _variable(program: str, meta: Any, name: str, labels: Mapping[str, Any]) -> Variable:
    display, storage = meta.original_variable_types.get(name), meta.readstat_variable_types[name]
    return Variable(
        label=meta.column_names_to_labels.get(name),
        value_labels=labels.get(name, {}),
        missing=[(each["lo"], each["hi"]) for each in meta.missing_ranges.get(name, [])],
        letters=meta.missing_user_values.get(name, []),
        display=display,
        measure=meta.variable_measure.get(name),
        storage=storage,
        size=meta.variable_storage_width.get(name, 0),
        width=meta.variable_display_width.get(name, 0),
        alignment=meta.variable_alignment.get(name),
        clock=None if storage == "string" else clock_of(program, display),
    )


def _dated(variable: Variable, column: pd.Series) -> Variable:
    """Stata shows durations and timestamps alike as hours. Ten years of milliseconds are no duration."""
    hours = variable.clock and variable.clock.kind == "duration" and variable.clock.unit < 1
    if hours and variable.without_letters(column).abs().max() > 3e11:
        return replace(variable, clock=clock_of("Stata", "%tc"))
    return variable


def _from_catalogue(
    package: Any, path: Path, dialect: Dialect, shown: Mapping[str, str | None]
) -> dict[str, Any]:
    """The value labels in the catalogue of the same name beside the file, or else in formats.sas7bcat."""
    wanted = {
        name: _format_name(own)
        for name, own in shown.items()
        if own and not (_BUILT_IN.fullmatch(own) or clock_of("SAS", own))
    }
    beside = {x.name.lower(): x for x in path.parent.iterdir()} if wanted else {}
    formats: dict[str, Any] = {}
    for name in ("formats.sas7bcat", f"{path.stem.lower()}.sas7bcat"):
        if name in beside:
            try:
                found = package.read_sas7bcat(beside[name], encoding=dialect.encoding)[
                    1
                ].value_labels
            except (package.PyreadstatError, package.ReadstatError) as error:
                warn(f"The catalogue {beside[name].name} cannot be read ({error}).")
            else:
                formats |= {_format_name(key): labels for key, labels in found.items()}
    if lacking := [name for name, key in wanted.items() if key not in formats]:
        warn(
            f"{path.name}: no catalogue has the formats of {some(lacking)}, so their codes have no "
            "labels. Put formats.sas7bcat beside the file."
        )
    return {name: formats.get(key, {}) for name, key in wanted.items()}


def _format_name(display: str) -> str:
    return display.upper().rstrip("0123456789.")
