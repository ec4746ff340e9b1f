"""The ways in which a file can lay out targets, each turned into a row for each target."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from calopt.errors import InputError
from calopt.files.formats import limits
from calopt.files.table import FileTable
from calopt.tables.cells import SUMS
from calopt.targets.margin import POPULATION
from calopt.wording import quote, some, suggest

_log = logging.getLogger(__name__)

CROSS = "*"
LABELS = ("variable", "level", "of", "unit")
VALUES = ("total", "share", "percent")
NUMBERS = (*VALUES, "low", "high", "se")
COLUMNS = (*LABELS, *NUMBERS)
_REMARKS = ("note", "notes", "comment", "remarks", "source", "label")
_SPELLINGS = {"count": "total", "percentage": "percent", "%": "percent"}
EXPECTED = (*COLUMNS, *_SPELLINGS, CROSS)


# Where a target stands, for messages; its cells by column; and what an interval there is of.
# A percentage has been divided by 100, and a level is text or a tuple of texts.
Row: TypeAlias = tuple[str, dict[str, Any], str]


def split_cross(text: str) -> tuple[str, ...]:
    """The names or labels in a text such as "sex * age"."""
    return tuple(part.strip() for part in text.split(CROSS))


def rows_of_table(table: FileTable) -> Iterator[Row]:
    """From a long table, or a cross-table whose corner names two variables."""
    limits.check(table.path, len(table.cells), limits.TARGETS, "targets", "Is it the sample?")
    return _crossed(table) if CROSS in str(table.cells.columns[0]) else _long(table)


def _long(table: FileTable) -> Iterator[Row]:
    spelt = {
        name: _SPELLINGS.get(str(name).casefold(), str(name).casefold()) for name in table.cells
    }
    others = [name for name, role in spelt.items() if role and role not in (*COLUMNS, *_REMARKS)]
    roles = {role: name for name, role in spelt.items() if role in COLUMNS}
    listed = "variable" in roles
    for name in others if listed else ():
        if hint := suggest(name, COLUMNS):
            raise InputError(
                f"{table.name} has a column {quote(name)}.{hint} A targets file has "
                f"{some(COLUMNS, 20)}; keep remarks in a column 'note'."
            )
        _log.warning("The column %s of %s is not used.", quote(name), table.name)
    if not set(roles) & set(NUMBERS) or ("level" in roles) != listed or not (listed or others):
        raise InputError(
            f"{table.name} needs the columns variable, level, and total, share or percent; or, for a "
            "cross-table, a corner such as sex*age."
        )
    if len(roles) < sum(role in COLUMNS for role in spelt.values()):
        raise InputError(f"{table.name} has two columns that mean the same. Remove one.")
    rows, signs = pd.DataFrame(index=table.cells.index, columns=COLUMNS, dtype=float), {}
    for role, name in roles.items():
        if role in LABELS:
            rows[role] = table.frame([], [name]).iloc[:, 0].astype(object)
        else:
            rows[role], signs[role] = table.numbers(name), table.signed(name)
    if "total" in signs and signs["total"].any():
        raise InputError(
            f"{table.name}, row {signs['total'].idxmax()}: a total has a percent sign. Put it in a "
            "column named percent."
        )
    if listed:
        # A spreadsheet often names the variable in the first of its rows only.
        rows["variable"] = rows["variable"].where(rows["level"].isna(), rows["variable"].ffill())
    else:
        levels = table.frame([], others).astype(object)
        levels.iloc[:, :-1] = levels.iloc[:, :-1].ffill()
        rows["variable"] = CROSS.join(map(str, others))
        cells = list(levels.fillna("").itertuples(index=False, name=None))
        rows["level"] = pd.Series(
            cells if len(others) > 1 else [x or (x,) for (x,) in cells], rows.index
        )
    kinds = _kinds(rows, [role for role in VALUES if role in roles] or ["total"])
    for role, signed in signs.items():
        rows[role] /= np.where((kinds == "percent") & ~signed, 100, 1)
    for number, row, kind, idle in zip(
        rows.index, rows.to_dict("records"), kinds, _idle(rows), strict=True
    ):
        if not idle:
            given = {str(key): value for key, value in row.items() if not pd.isna(value)}
            yield f"{table.name}, row {number}", given, kind


def _kinds(rows: pd.DataFrame, present: list[str]) -> pd.Series:
    """What each row gives. An interval follows its variable's other rows, or else all rows."""
    filled = rows[present].notna()
    own = filled.idxmax(axis=1).where(filled.any(axis=1))
    siblings = own.groupby(rows["variable"].fillna("")).transform("first")
    usual = next((role for role in present if filled[role].any()), present[0])
    return own.where(own.notna(), siblings.where(siblings.notna(), usual))


def _idle(rows: pd.DataFrame) -> pd.Series[bool]:
    """The rows that are no targets: a line on the source, and a total of a variable's other levels."""
    texts = rows[["variable", "level"]].astype(object).fillna("").map(str)
    remark = texts.map(lambda x: bool(re.match(r"(?i)(source|note|base)s?\s*:", x))).any(axis=1)
    values = rows[list(VALUES)].sum(axis=1)
    others = (
        values.groupby([texts["variable"], rows["of"].astype(object).fillna("")]).transform("sum")
        - values
    )
    total = texts["level"].str.casefold().isin(SUMS) & np.isclose(values, others, rtol=0.02, atol=0)
    return (remark & rows[list(NUMBERS)].isna().all(axis=1)) | (total & (values != 0))


def _crossed(table: FileTable) -> Iterator[Row]:
    corner, *names = (str(name) for name in table.cells)
    found = re.fullmatch(r"(.*?)\s*(?:\((total|count|share|percent|%)s?\))?", corner, re.I | re.S)
    assert found is not None
    if found[1].count(CROSS) != 1 or not names or not all(names):
        raise InputError(
            f"{table.name}: a cross-table has two variables in its corner, as in sex*age, and a level "
            "above every column."
        )
    limits.check(table.path, table.cells.size, limits.TARGETS, "targets", "Is it the sample?")
    values = pd.DataFrame({name: table.numbers(name) for name in names})
    signed = pd.DataFrame({name: table.signed(name) for name in names})
    levels = table.frame([], [corner]).iloc[:, 0].astype(object)
    marked = (found[2] or "").lower()
    kind = _SPELLINGS.get(marked, marked) or ("share" if signed.any(axis=None) else "")
    if kind == "percent":
        values = values.where(signed, values / 100)
    if _is_sum(names[-1], values.iloc[:, -1], values.iloc[:, :-1].sum(axis=1)):
        values = values.iloc[:, :-1]
    if _is_sum(levels.iloc[-1], values.iloc[-1], values.iloc[:-1].sum()):
        values = values.iloc[:-1]
    whole = values.sum().sum()
    if (not kind and min(abs(whole - 1), abs(whole / 100 - 1)) < 0.02) or (
        kind == "total" and signed.any(axis=None)
    ):
        raise InputError(
            f"{table.name} may hold counts or shares. Say which in its corner: {found[1]} (percent), "
            "(share) or (total)."
        )
    for level, (number, row) in zip(levels.fillna(""), values.iterrows(), strict=False):
        for name, value in row.items():
            given = {"variable": found[1], "level": (level, name), kind or "total": value}
            place = f"{table.name}, row {number}, column {quote(name)}"
            yield place, {key: x for key, x in given.items() if not pd.isna(x)}, "total"


def _is_sum(label: object, values: pd.Series[float], sums: pd.Series[float]) -> bool:
    """Whether a last row or column only adds up the others, to within rounding."""
    return str(label).casefold() in SUMS and bool(np.allclose(values, sums, rtol=0.02, atol=0))


def rows_of_document(name: str, content: Any) -> Iterator[Row]:
    """From JSON or TOML: a list of rows, or nested mappings as `Targets` takes them."""
    content = {"targets": content} if isinstance(content, list) else content
    sections = {"totals": "total", "shares": "share", "percent": "percent", "within": "total"}
    _check_keys(name, content, [*sections, "population", "targets"])
    for key, value in content.items():
        if key == "population":
            yield _leaf(name, {"variable": POPULATION}, "total", value)
        elif key == "targets":
            for k, row in enumerate(value if isinstance(value, list) else [value], 1):
                yield _listed(f"{name}, target {k}", row)
        else:
            _check_keys(f"{name}, {key}", value, None)
            for variable, levels in value.items():
                row = {"variable": variable}
                if key == "within":
                    row["of"], _, row["variable"] = variable.partition(CROSS)
                yield from _nested(f"{name}, {variable}", row, sections[key], levels, ())


def _check_keys(place: str, content: object, known: list[str] | None) -> None:
    if not isinstance(content, dict):
        raise InputError(f"{place} must be a mapping, not {quote(content)[:40]}.")
    for key in content:
        if known is not None and key not in known:
            raise InputError(
                f"{place} has a key {quote(key)}.{suggest(key, known)} It takes {some(known, 20)}."
            )


def _listed(place: str, row: Any) -> Row:
    _check_keys(place, row, [*COLUMNS, *_REMARKS])
    given = {key: value for key, value in row.items() if key in COLUMNS and value not in (None, "")}
    for key, value in given.items():
        if key in LABELS:
            given[key] = (
                tuple(map(str, value)) if key == "level" and isinstance(value, list) else str(value)
            )
        else:
            given[key] = _number(place, value) / (100 if "percent" in given else 1)
    return place, given, "total"


def _nested(
    place: str, row: dict[str, Any], kind: str, value: object, level: tuple[str, ...]
) -> Iterator[Row]:
    if isinstance(value, dict) and set(value) != {"value", "se"}:
        if not value:
            raise InputError(f"{place} is empty. Give its targets, or remove it.")
        for key, inner in value.items():
            yield from _nested(f"{place}, {key}", row, kind, inner, (*level, key))
    else:
        levels = {"level": level if len(level) > 1 else level[0]} if level else {}
        yield _leaf(place, row | levels, kind, value)


def _leaf(place: str, row: dict[str, Any], kind: str, value: object) -> Row:
    cells = {kind: value}
    if isinstance(value, dict) and set(value) == {"value", "se"}:
        cells = {kind: value["value"], "se": value["se"]}
    elif isinstance(value, list) and len(value) == 2:
        cells = {end: x for end, x in zip(("low", "high"), value, strict=True) if x is not None}
    unit = 100 if kind == "percent" else 1
    return place, row | {key: _number(place, x) / unit for key, x in cells.items()}, kind


def _number(place: str, value: object) -> float:
    if type(value) is float or (type(value) is int and abs(value) < 1e300):
        return float(value)
    raise InputError(f"{place} must be a number without quotation marks, not {quote(value)[:40]}.")
