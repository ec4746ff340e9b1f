"""Targets files: reading them, and making one from the levels of a sample or a population."""

from __future__ import annotations

import logging
import os
from collections.abc import Hashable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from calopt.errors import InputError
from calopt.files import formats
from calopt.files.formats import documents, limits
from calopt.files.table import Dialect
from calopt.files.target_layouts import (
    CROSS,
    EXPECTED,
    VALUES,
    Row,
    rows_of_document,
    rows_of_table,
    split_cross,
)
from calopt.tables.labels import spelt
from calopt.targets.margin import POPULATION, Between, Margin, Near
from calopt.targets.targets import Targets, margins_of
from calopt.wording import check_choice, check_path, plural, quote, some

_UNITS = ("person", "household")

_log = logging.getLogger(__name__)

# A numeric column with so few values may well hold codes.
_FEW = 20


def read_targets(
    path: str | os.PathLike[str],
    *,
    unit: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> Targets:
    """The targets in a table of any format that `read_sample` takes, or in a JSON or TOML file.

    Args:
        path: The file.
        unit: If it has targets for households, which to read: `"person"` or `"household"`.
        sheet: The one sheet of a workbook to read; by default all of them.
        encoding: As for `read_sample`, like `delimiter` and `decimal`.
    """
    check_choice("unit", unit, [None, *_UNITS])
    persons, households = read_both(check_path(path), Dialect(encoding, delimiter, decimal, sheet))
    if unit is None and households is not None:
        raise InputError(
            f'{path} has targets for households. Read them with unit="household", for '
            '`household_targets`, and the others with unit="person".'
        )
    found = households if unit == "household" else persons
    if found is None:
        raise InputError(f"{path} has no targets for that unit.")
    return found


class BothTargets(NamedTuple):
    persons: Targets | None
    households: Targets | None


def read_both(path: Path, dialect: Dialect) -> BothTargets:
    rows: Iterable[Row]
    if path.suffix.lower() in (".json", ".toml"):
        rows = rows_of_document(path.name, documents.load(path, dialect.encoding))
    else:
        rows = (row for t in formats.read_all(path, dialect, EXPECTED) for row in rows_of_table(t))
    collected, count = {unit: _Collected() for unit in _UNITS}, 0
    for count, (place, row, usual) in enumerate(rows, 1):
        limits.check(path, count, limits.TARGETS, "targets", "Merge levels.")
        try:
            unit = str(row.get("unit", "person")).lower()
            check_choice("unit", unit, collected)
            collected[unit].add(row, usual)
        except InputError as error:
            raise InputError(f"{place}: {error}") from error
    if not count:
        raise InputError(f"{path.name} has no targets.")
    return BothTargets(collected["person"].targets(), collected["household"].targets())


def _value(row: dict[str, Any], usual: str) -> tuple[str, float | Between | Near]:
    """Whether a row gives a total or a share, and its target."""
    given = [name for name in VALUES if name in row]
    interval = "low" in row or "high" in row
    if not (given or interval):
        raise InputError(
            "There is no number. Fill it in, or remove the row; a formula needs its value saved."
        )
    if len(given) > 1:
        raise InputError(f"There is both a {given[0]} and a {given[1]}. Keep one of those columns.")
    if len(given) + interval != 1 or (interval and "se" in row):
        raise InputError(
            "Give one of: a total, share or percent (with an se or not), or low and high."
        )
    if interval:
        return usual, Between(row.get("low"), row.get("high"))
    return given[0], Near(row[given[0]], row["se"]) if "se" in row else row[given[0]]


class _Collected:
    """The arguments of `Targets`, filled row by row."""

    def __init__(self) -> None:
        self._tables: dict[str, dict[Hashable, dict[Hashable, float | Between | Near]]] = {}
        self._spellings: dict[str, str] = {}

    def _name(self, text: str) -> str:
        return self._spellings.setdefault(text.strip().casefold(), text.strip())

    def add(self, row: dict[str, Any], usual: str) -> None:
        if not row.get("variable"):
            raise InputError("The variable is empty.")
        measure, value = _value(row, usual)
        names = tuple(self._name(part) for part in split_cross(row["variable"]))
        level: Any = row.get("level")
        if len(names) > 1 and not isinstance(level, tuple):
            level = split_cross(level or "")
        if isinstance(level, tuple):
            if len(level) != len(names) or not all(level):
                raise InputError(f"The level needs a label for each of {some(names)}.")
            level = level if len(level) > 1 else level[0]
        kind = "totals" if measure == "total" else "shares"
        if "of" in row:
            if kind == "shares" or level is None:
                raise InputError("A row with `of` needs a level and a total.")
            kind, names = "within", (self._name(row["of"]), *names)
        key = names if len(names) > 1 else names[0]
        cells = self._tables.setdefault(kind, {}).setdefault(key, {})
        if level in cells or (cells and (level is None or None in cells)):
            raise InputError(
                f"{quote(row['variable'])} has a target for this level already, or mixes rows "
                "with and without a level. Remove one."
            )
        cells[level] = value

    def targets(self) -> Targets | None:
        if not self._tables:
            return None
        given = {
            kind: {key: cells.get(None, cells) for key, cells in tables.items()}
            for kind, tables in self._tables.items()
        }
        totals = given.get("totals", {})
        size: Any = next(
            (totals.pop(k) for k in list(totals) if str(k).lower() == POPULATION), None
        )
        return Targets(totals, given.get("shares"), size, within=given.get("within"))


def columns_used(*targets: Targets | None) -> tuple[list[Hashable], list[Hashable]]:
    """The numeric and the categorical columns that the targets refer to."""
    margins = [margin for each in targets if each is not None for margin in margins_of(each)]
    numeric = [margin.amount for margin in margins if margin.amount is not None]
    return numeric, [name for margin in margins for name in margin.variables]


def template(
    file: Path,
    dialect: Dialect,
    variables: Sequence[str],
    categorical: Sequence[str],
    population: bool,
    percent: bool,
) -> pd.DataFrame:
    """A row for each target. With `population`, the file is that, and gives their values."""
    keys = [split_cross(variable) for variable in variables]
    names = [name for key in keys for name in key]
    table = formats.read(file, dialect, names)
    coded = {table.column(name).name for name in categorical}
    amounts = [x for x in names if table.column(x).name not in coded and table.looks_numeric(x)]
    data = table.frame(amounts, names)
    if few := [x for x in amounts if table.numbers(x).nunique() <= _FEW]:
        _log.warning(
            "%s counted as amounts. If the numbers are codes, pass `categorical`.", some(few)
        )
    if population:
        margins = margins_of(Targets.of(data, keys))
    else:  # a sample may have gaps
        used = ([table.column(name).name for name in key] for key in keys)
        margins = tuple(margins_of(Targets.of(data[key].dropna(), tuple(key)))[0] for key in used)
    rows = pd.concat([_rows(margin, population, percent) for margin in margins])
    order = ["variable", "level", "of", "total", "percent", "note"]
    return rows[[name for name in order if name in rows]].reset_index(drop=True)


def _rows(margin: Margin, filled: bool, percent: bool) -> pd.DataFrame:
    levels = [[spelt(label) for label in level] for level in margin.levels]
    if len(margin.variables) > 1 and any(CROSS in label for level in levels for label in level):
        raise InputError(
            f"A level of {quote(margin.name)} holds {CROSS}. Recode it, or use a cross-table."
        )
    variable = CROSS.join(map(str, margin.variables)) or margin.amount
    rows = pd.DataFrame({"variable": variable, "level": [CROSS.join(level) for level in levels]})
    if margin.variables and margin.amount is not None:
        rows["of"] = str(margin.amount)
    shares = percent and margin.amount is None
    values = 100 * margin.low / margin.low.sum() if shares else margin.low
    rows["percent" if shares else "total"] = values if filled else np.nan
    if not filled and margin.amount is None:
        rows["note"] = [f"{plural(int(count), 'row')} in the sample" for count in margin.low]
    return rows
