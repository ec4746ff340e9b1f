"""The rows of a targets file, gathered into margins."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

from calopt.errors import InputError
from calopt.files.targets.vocabulary import CROSS, TERMS, VALUES, Row, split_cross, statistic_in
from calopt.tables import columns
from calopt.targets.margin import POPULATION, Among, Margin, Published
from calopt.targets.targets import Targets, margins_of
from calopt.targets.values import Between, Near, Relaxed
from calopt.wording import check_choice, quote, some

UNITS = ("person", "household")

Value: TypeAlias = float | Between | Near | Relaxed | None

_AND = re.compile(r" *& *(?=[^&=]+=)")


def gathered(rows: Sequence[Row], grouped: bool) -> dict[str, list[Margin]]:
    """The margins of each unit. `grouped` tells that the file is known to be for several groups."""
    by_sheet = _by_sheet(rows, grouped)
    collected: dict[tuple[str, Among, Among], _Collected] = {}
    for place, row, usual in rows:
        try:
            check_choice("unit", unit := str(row.get("unit", "person")).lower(), UNITS)
            group = row.get("group") or ((None, row.get("sheet")),) * (_table(row) in by_sheet)
            key = (unit, _among(row.get("among", "")), group)
            collected.setdefault(key, _Collected()).add(row, usual)
        except InputError as error:
            raise InputError(f"{place}: {error}") from error
    found: dict[str, list[Margin]] = {unit: [] for unit in UNITS}
    for (unit, among, group), own in collected.items():
        found[unit] += [replace(margin, among=among, group=group) for margin in own.margins()]
    return found


def _folded(text: object) -> str:
    return unicodedata.normalize("NFC", str(text)).strip().casefold()


def _table(row: dict[str, Any]) -> tuple[str, ...]:
    return tuple(_folded(row.get(key, "")) for key in ("variable", "of", "unit", "among", "group"))


def _by_sheet(rows: Sequence[Row], grouped: bool) -> set[tuple[str, ...]]:
    """The variables that several sheets have, if those are for groups, as a repeated target shows."""
    tables: dict[tuple[str, ...], set[str]] = {}
    cells: dict[object, str] = {}
    for _, row, _ in rows:
        if sheet := row.get("sheet"):
            tables.setdefault(table := _table(row), set()).add(sheet)
            level = CROSS.join(map(str, columns.as_list(row.get("level"))))
            grouped |= cells.setdefault((table, _folded(level)), sheet) != sheet
    return {table for table, sheets in tables.items() if grouped and len(sheets) > 1}


def _among(text: str) -> Among:
    pairs = [part.partition("=") for part in _AND.split(text) if text]
    if not all(name.strip() and level.strip() for name, _, level in pairs):
        raise InputError(
            f"`among` is {quote(text)}. Give a column and its level, as in voted=yes; and join several "
            "with &."
        )
    return tuple((name.strip(), level.strip()) for name, _, level in pairs)


def _value(row: dict[str, Any], usual: str) -> tuple[str, Value]:
    """Whether a row gives a total or a share, and its target."""
    given = [name for name in VALUES if name in row]
    interval = "low" in row or "high" in row
    if not (given or interval):
        if row.get("blank") and row.get("level") and not statistic_in(row["level"]):
            return usual, None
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
    terms = {key: row[key] for key in TERMS if key in row}
    if (terms and "se" in row) or (interval and "tolerance" in row):
        raise InputError(
            "A tolerance goes with a total, share or percent; an importance with those, or with low and "
            "high. Neither goes with an se."
        )
    if (tolerance := row.get("tolerance", 0)) >= 1:
        raise InputError(
            f"A tolerance is a share of its target, and must be below 1 or 100%; it is {tolerance:g}. "
            "Write two percent as 0.02 or 2%."
        )
    if interval:
        return usual, Between(row.get("low"), row.get("high"), row.get("importance"))
    if terms:
        return given[0], Relaxed(row[given[0]], **terms)
    return given[0], Near(row[given[0]], row["se"]) if "se" in row else row[given[0]]


class _Collected:
    """The arguments of `Targets`, filled row by row."""

    def __init__(self) -> None:
        self._tables: dict[str, dict[Hashable, dict[Hashable, Value]]] = {}
        self._errors: dict[Hashable, dict[Hashable, float]] = {}
        self._spellings: dict[str, str] = {}
        self._published: dict[Hashable, list[Published]] = {}
        self._sheets: dict[str, set[str | None]] = {}

    def _name(self, text: str) -> str:
        return self._spellings.setdefault(_folded(text), text.strip())

    def add(self, row: dict[str, Any], usual: str) -> None:
        if not row.get("variable"):
            raise InputError("The variable is empty.")
        measure, value = _value(row, usual)
        names = tuple(self._name(part) for part in split_cross(row["variable"]))
        kind, level = "totals" if measure == "total" else "shares", _level(row, names)
        if statistic := statistic_in(level):
            kind, level = statistic
        elif "of" in row:
            if kind == "shares" or level is None:
                raise InputError("A row with `of` needs a level and a total.")
            kind, names = "within", (self._name(row["of"]), *names)
        key = names if len(names) > 1 else names[0]
        if "published" in row:
            self._published.setdefault(key, []).append(row["published"])
        self._sheets.setdefault(_folded(key), set()).add(row.get("sheet"))
        cells = self._tables.setdefault(kind, {}).setdefault(key, {})
        if level in cells or (cells and (level is None or None in cells)):
            raise InputError(
                f"{quote(row['variable'])} has a target for this level already, or mixes rows "
                "with and without a level. Remove one."
            )
        cells[level] = value
        if "published_se" in row:
            if (
                not isinstance(value, float | int | Relaxed)
                or not 0 <= row["published_se"] < math.inf
            ):
                raise InputError(
                    "A published_se is zero or more, and goes without se, low or high."
                )
            if kind in ("sds", "quantiles"):
                raise InputError("A standard deviation or a quantile can have no published_se.")
            key = POPULATION if str(key).lower() == POPULATION else key
            self._errors.setdefault(key, {})[level] = row["published_se"]

    def margins(self) -> list[Margin]:
        given: dict[str, Any] = {
            kind: {key: cells.get(None, cells) for key, cells in tables.items()}
            for kind, tables in self._tables.items()
        }
        totals = given.get("totals", {})
        size = next((totals.pop(k) for k in list(totals) if str(k).lower() == POPULATION), None)
        errors = {key: cells.get(None, cells) for key, cells in self._errors.items()}
        targets = Targets(**given, population=size, published_se=errors or None)
        return [self._with_its_sheet(margin) for margin in margins_of(targets)]

    def _with_its_sheet(self, margin: Margin) -> Margin:
        """What each of its rows says, as one."""
        sheet, *others = self._sheets[_folded(margin.name)]
        margin = replace(margin, sheet=None if others else sheet)
        if not (rows := self._published.get(margin.name)):
            return margin
        labels = tuple(label for row in rows for label in row.other_labels)
        fits = len(margin.variables) == 1 and len(set(labels)) == len(margin.levels) == len(rows)
        total = rows[0].total if len({row.total for row in rows}) == 1 else None
        return replace(margin, published=Published(rows[0].other_names, labels * fits, total))


def _level(row: dict[str, Any], names: Sequence[str]) -> Hashable:
    level: Any = row.get("level")
    if len(names) > 1 and not isinstance(level, tuple):
        level = split_cross(level or "")
    if isinstance(level, tuple):
        if len(level) != len(names) or not all(level):
            raise InputError(f"The level needs a label for each of {some(names)}.")
        level = level if len(level) > 1 else level[0]
    found: Hashable = level
    return found
