"""Targets in JSON and TOML."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any, TypeGuard

from calopt.errors import InputError
from calopt.files.targets.vocabulary import (
    COLUMNS,
    CROSS,
    LABELS,
    REMARKS,
    TERMS,
    VALUES,
    Row,
    statistic_in,
)
from calopt.targets.margin import POPULATION
from calopt.wording import quote, some, suggest

_PERCENT = re.compile(r"(\d*\.?\d+) ?%")
_BESIDE_A_VALUE = {"se", "published_se", *TERMS}


def _is_one_target(value: object) -> TypeGuard[dict[str, object]]:
    if not isinstance(value, dict):
        return False
    interval = {"importance"} < set(value) <= {"low", "high", "importance"}
    return interval or {"value"} < set(value) <= {"value", *_BESIDE_A_VALUE}


def rows_of_document(name: str, content: Any) -> Iterator[Row]:
    """From JSON or TOML: a list of rows, or nested mappings as `Targets` takes them."""
    content = {"targets": content} if isinstance(content, list) else content
    sections = {"totals": "total", "shares": "share", "percent": "percent", "within": "total"}
    _check_keys(name, content, [*sections, "population", "sds", "quantiles", "targets"])
    for key, value in content.items():
        if key == "population":
            yield _leaf(name, {"variable": POPULATION}, "total", value)
        elif key == "targets":
            for k, row in enumerate(value if isinstance(value, list) else [value], 1):
                yield _listed(f"{name}, target {k}", row)
        elif key in ("sds", "quantiles"):
            _check_keys(f"{name}, {key}", value, None)
            for variable, given in value.items():
                yield from _statistics(f"{name}, {variable}", variable, key, given)
        else:
            _check_keys(f"{name}, {key}", value, None)
            for variable, levels in value.items():
                row = {"variable": variable}
                if key == "within":
                    row["of"], _, row["variable"] = variable.partition(CROSS)
                yield from _nested(f"{name}, {variable}", row, sections[key], levels, ())


def _statistics(place: str, variable: str, section: str, given: Any) -> Iterator[Row]:
    if section == "sds":
        yield _leaf(place, {"variable": variable, "level": "(sd)"}, "share", given)
        return
    _check_keys(place, given, None)
    for order, value in given.items():
        if not statistic_in(level := f"(quantile {order})") or isinstance(value, dict):
            raise InputError(
                f'{place} must map orders in quotation marks to values, as in "0.5" = 31000.'
            )
        yield _leaf(place, {"variable": variable, "level": level}, "share", value)


def _check_keys(place: str, content: object, known: list[str] | None) -> None:
    if not isinstance(content, dict):
        raise InputError(f"{place} must be a mapping, not {quote(content)[:40]}.")
    for key in content:
        if known is not None and key not in known:
            raise InputError(
                f"{place} has a key {quote(key)}.{suggest(key, known)} It takes {some(known, 20)}."
            )


def _listed(place: str, row: Any) -> Row:
    _check_keys(place, row, [*COLUMNS, *REMARKS, "group"])
    given = {key: value for key, value in row.items() if key in COLUMNS and value not in (None, "")}
    for key, value in given.items():
        if key in LABELS:
            given[key] = (
                tuple(map(str, value)) if key == "level" and isinstance(value, list) else str(value)
            )
        else:
            in_percent = "percent" in given and not statistic_in(row.get("level"))
            given[key] = _number(place, value, key) / (
                100 if in_percent and key not in TERMS else 1
            )
    _check_keys(f"{place}, group", group := row.get("group") or {}, None)
    kind = next((key for key in VALUES if key in row), None)
    more = {
        "group": tuple((x, str(label)) for x, label in group.items()),
        "blank": kind is not None,
    }
    return place, given | more, kind or "total"


def _nested(
    place: str, row: dict[str, Any], kind: str, value: object, level: tuple[str, ...]
) -> Iterator[Row]:
    if isinstance(value, dict) and not _is_one_target(value):
        if not value:
            raise InputError(f"{place} is empty. Give its targets, or remove it.")
        for key in value if "value" in value and len(value) < 4 else ():
            if key != "value" and (hint := suggest(key, sorted(_BESIDE_A_VALUE))):
                raise InputError(f"{place} has a key {quote(key)}.{hint}")
        for key, inner in value.items():
            yield from _nested(f"{place}, {key}", row, kind, inner, (*level, key))
    else:
        levels = {"level": level if len(level) > 1 else level[0]} if level else {}
        yield _leaf(place, row | levels, kind, value)


def _leaf(place: str, row: dict[str, Any], kind: str, value: object) -> Row:
    if value is None:
        return place, row | {"blank": True}, kind
    cells = dict(value) if _is_one_target(value) else {"value": value}
    if isinstance(own := cells.pop("value", None), list) and len(own) == 2:
        cells |= {end: x for end, x in zip(("low", "high"), own, strict=True) if x is not None}
    elif not cells.keys() & {"low", "high"}:
        cells[kind] = own
    units = {key: 100 if kind == "percent" and key not in TERMS else 1 for key in cells}
    return place, row | {key: _number(place, x, key) / units[key] for key, x in cells.items()}, kind


def _number(place: str, value: object, key: str) -> float:
    if key == "tolerance" and isinstance(value, str) and (found := _PERCENT.fullmatch(value)):
        return float(found[1]) / 100
    if type(value) is float or (type(value) is int and abs(value) < 1e300):
        return float(value)
    raise InputError(f"{place} must be a number without quotation marks, not {quote(value)[:40]}.")
