"""Targets files: a row for each target."""

from __future__ import annotations

import logging
from collections.abc import Hashable
from typing import Any

import pandas as pd

from calopt.errors import InputError
from calopt.files.table import Table
from calopt.weighting.margin import POPULATION, Between, Near
from calopt.weighting.targets import Targets
from calopt.wording import check_choice, quote, some, suggest

_log = logging.getLogger(__name__)

CROSS = "*"
_LABELS = ("variable", "level", "of", "unit")
_VALUES = ("total", "share")
_NUMBERS = (*_VALUES, "low", "high", "se")
_REMARKS = ("note", "notes", "comment", "remarks", "source", "label")
COLUMNS = (*_LABELS, *_NUMBERS)


def targets_from(table: Table) -> tuple[Targets | None, Targets | None]:
    """The targets of persons and of households that a long table lists."""
    names = [str(name).casefold() for name in table.cells]
    for name in names:
        if name and name not in (*COLUMNS, *_REMARKS):
            if hint := suggest(name, COLUMNS):
                raise InputError(
                    f"{table.path.name} has a column {quote(name)}.{hint} A targets file has "
                    f"{some(COLUMNS, 20)}; keep remarks in a column 'note'."
                )
            _log.warning("The column %s of %s is not used.", quote(name), table.path.name)
    if not ({"variable", "level"} <= set(names) and set(names) & set(_NUMBERS)):
        raise InputError(
            f"{table.path.name} needs the columns variable, level, and total or share."
        )
    rows = table.frame([n for n in _NUMBERS if n in names], [n for n in _LABELS if n in names])
    rows = rows.rename(columns=str.casefold).reindex(columns=COLUMNS)
    # A spreadsheet often names the variable in the first of its rows only.
    rows["variable"] = rows["variable"].where(rows["level"].isna(), rows["variable"].ffill())
    collected = {"person": _Collected(), "household": _Collected()}
    kind = "share" if "share" in names and "total" not in names else "total"
    for number, row in zip(rows.index, rows.to_dict("records"), strict=True):
        try:
            given = {key: value for key, value in row.items() if not pd.isna(value)}
            unit = str(given.get("unit", "person")).lower()
            check_choice("unit", unit, collected)
            collected[unit].add(given, kind)
        except InputError as error:
            raise InputError(f"{table.path.name}, row {number}: {error}") from error
    return collected["person"].targets(), collected["household"].targets()


def _value(row: dict[Any, Any], usual: str) -> tuple[str, float | Between | Near]:
    """Whether a row gives a total or a share, and its target."""
    given = [name for name in _VALUES if name in row]
    interval = "low" in row or "high" in row
    if len(given) + interval != 1 or (interval and "se" in row):
        raise InputError("Give one of: a total, a share (either may have an se), or low and high.")
    if interval:
        return usual, Between(row.get("low"), row.get("high"))
    return given[0], Near(row[given[0]], row["se"]) if "se" in row else row[given[0]]


class _Collected:
    """The arguments of `Targets`, filled row by row."""

    def __init__(self) -> None:
        self._tables: dict[str, dict[Hashable, dict[Hashable, Any]]] = {}
        self._spellings: dict[str, str] = {}

    def _name(self, text: str) -> str:
        return self._spellings.setdefault(text.strip().casefold(), text.strip())

    def add(self, row: dict[Any, Any], usual: str) -> None:
        if "variable" not in row:
            raise InputError("The variable is empty.")
        measure, value = _value(row, usual)
        names = tuple(self._name(part) for part in row["variable"].split(CROSS))
        level: Any = row.get("level")
        if len(names) > 1:
            level = tuple(part.strip() for part in (level or "").split(CROSS))
            if len(level) != len(names):
                raise InputError(
                    f"The level needs {len(names)} labels, separated by {quote(CROSS)}."
                )
        kind = measure + "s"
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
    margins = [margin for each in targets if each is not None for margin in each._margins]
    numeric = [margin.amount for margin in margins if margin.amount is not None]
    return numeric, [name for margin in margins for name in margin.variables]
