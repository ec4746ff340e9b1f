"""Reading a targets file, and gathering its rows into targets."""

from __future__ import annotations

import math
import os
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from calopt.errors import InputError
from calopt.files.dialect import Dialect
from calopt.files.formats import documents, limits
from calopt.files.targets.documents import rows_of_document
from calopt.files.targets.layouts.table import Request
from calopt.files.targets.sheets import rows_of_sheets
from calopt.files.targets.vocabulary import VALUES, Row, split_cross
from calopt.guesses import listening
from calopt.targets.fitting import on_columns
from calopt.targets.margin import POPULATION, Between, Margin, Near, Published
from calopt.targets.targets import Margins, Targets, margins_of
from calopt.wording import check_choice, check_path, check_text, quote, some

_UNITS = ("person", "household")


def read_targets(
    path: str | os.PathLike[str],
    *,
    unit: str | None = None,
    variable: str | None = None,
    column: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> Targets:
    """The targets in a table of any format that `read_sample` takes, or in a JSON or TOML file.

    A `CaloptWarning` names what was guessed or left out.

    Args:
        path: The file.
        unit: If it has targets for households, which to read: `"person"` or `"household"`.
        variable: The variable of a table that does not name it; several as `"sex*age"`.
        column: The year or area to read, if a table has several: words of a heading, or a cell.
        sheet: The one sheet of a workbook to read; by default all of them.
        encoding: As for `read_sample`, like `delimiter` and `decimal`.
    """
    check_choice("unit", unit, [None, *_UNITS])
    dialect = Dialect(encoding, delimiter, decimal, sheet)
    persons, households = read_both(check_path(path), dialect, variable, column)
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

    def on_columns(self, known: Sequence[Hashable]) -> BothTargets:
        """With the names that a sample with these columns has for the variables."""
        margins = (
            [on_columns(x, known) for x in margins_of(each)] if each else None for each in self
        )
        return BothTargets(*(Targets(Margins(own)) if own else None for own in margins))


def read_both(
    path: Path,
    dialect: Dialect,
    variable: str | None = None,
    column: str | None = None,
    accounts: list[str] | None = None,
) -> BothTargets:
    """`accounts` gets a line on how each table was understood."""
    check_text("variable", variable)
    check_text("column", column)
    accounts = [] if accounts is None else accounts
    with listening():
        if path.suffix.lower() not in (".json", ".toml"):
            request = Request(variable, column, accounts=accounts)
            return _gathered(path, rows_of_sheets(path, dialect, request))
        if variable is not None or column is not None:
            raise InputError(
                f"{path.name} names all its variables. Leave out `variable` and `column`."
            )
        found = _gathered(path, rows_of_document(path.name, documents.load(path, dialect.encoding)))
        names = [margin.name for each in found if each for margin in margins_of(each)]
        accounts.append(f"{path.name}: targets by their keys; {some(names, 50)}.")
        return found


def _gathered(path: Path, rows: Iterable[Row]) -> BothTargets:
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
        raise InputError("There is no number. Fill it in, or remove the row.")
    if len(given) > 1:
        raise InputError(
            f"There is both a {given[0]} and a {given[1]}, which do not agree. Keep one of those "
            "columns, or name it with column=…"
        )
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
        self._errors: dict[Hashable, dict[Hashable, float]] = {}
        self._spellings: dict[str, str] = {}
        self._published: dict[Hashable, list[Published]] = {}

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
        if "published" in row:
            self._published.setdefault(key, []).append(row["published"])
        cells = self._tables.setdefault(kind, {}).setdefault(key, {})
        if level in cells or (cells and (level is None or None in cells)):
            raise InputError(
                f"{quote(row['variable'])} has a target for this level already, or mixes rows "
                "with and without a level. Remove one."
            )
        cells[level] = value
        if "published_se" in row:
            if not isinstance(value, float | int) or not 0 <= row["published_se"] < math.inf:
                raise InputError(
                    "A published_se is zero or more, and goes without se, low or high."
                )
            key = POPULATION if str(key).lower() == POPULATION else key
            self._errors.setdefault(key, {})[level] = row["published_se"]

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
        errors = {key: cells.get(None, cells) for key, cells in self._errors.items()}
        shares, within = given.get("shares"), given.get("within")
        margins = margins_of(
            Targets(totals, shares, size, within=within, published_se=errors or None)
        )
        return Targets(Margins([self._with_its_sheet(margin) for margin in margins]))

    def _with_its_sheet(self, margin: Margin) -> Margin:
        """What each of its rows says, as one."""
        if not (rows := self._published.get(margin.name)):
            return margin
        labels = tuple(label for row in rows for label in row.other_labels)
        fits = len(margin.variables) == 1 and len(set(labels)) == len(margin.levels) == len(rows)
        total = rows[0].total if len({row.total for row in rows}) == 1 else None
        return replace(margin, published=Published(rows[0].other_names, labels * fits, total))


def columns_used(*targets: Targets | None) -> tuple[list[Hashable], list[Hashable]]:
    """The numeric and the categorical columns that the targets refer to."""
    margins = [margin for each in targets if each is not None for margin in margins_of(each)]
    numeric = [margin.amount for margin in margins if margin.amount is not None]
    return numeric, [name for margin in margins for name in margin.variables]
