"""Matching the levels of a sample to the levels of its targets, by name."""

from __future__ import annotations

import contextlib
import datetime
import json
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, Ints, Mask
from calopt.errors import InputError
from calopt.tables import columns
from calopt.tables.columns import Column, Groups, is_numeric
from calopt.wording import quote, some

# The key in a frame's `attrs` of its file's value labels: JSON of {column: [[code, label], …]}.
VALUE_LABELS = "calopt.value_labels"
# The same for {column: [its label, [the labels of its valid codes]]}.
QUESTIONS = "calopt.questions"

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)")
_DATE = re.compile(r"(\d{4}-\d\d-\d\d)(?:[t ](\d\d:\d\d)(:\d\d)?(\.\d+)?)?")
_DAYS = [
    re.compile(
        form.format(
            d=r"(?P<day>\d\d?)", m=r"(?P<month>\d\d?)", y=r"(?P<year>\d{4})", n="(?P<month>[a-z]+)"
        )
    )
    for form in ("{y}/{m}/{d}", r"{d}\.{m}\.{y}", "{d}[ -]?{n}[ -]?{y}", r"{n}\.? {d},? {y}")
]
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {x: k for k, name in enumerate(_MONTH_NAMES.split(), 1) for x in (name, name[:3])}
_KEYBOARD = str.maketrans("‐‑‒–—―−‘’ʼ´“”„", "-------''''" + '"""', "\u00ad\u200b\ufeff")
_TRUTH = {"true": Decimal(1), "false": Decimal(0)}


def spelt(label: Hashable) -> str:
    """The label as text, in which 1.0 is 1."""
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return unicodedata.normalize("NFC", str(label))


def listed(labels: pd.Index) -> list[Hashable]:
    """They as Python objects. For text in Arrow, pandas takes several times as long."""
    held: Any = labels.array
    arrow = isinstance(held, pd.arrays.ArrowStringArray)
    return list(held.__arrow_array__().to_pylist() if arrow else labels.tolist())


def _trimmed(label: Hashable) -> str:
    return spelt(label).strip()


def _folded(label: Hashable) -> str:
    return _trimmed(label).casefold()


def _untypeset(label: Hashable) -> str:
    """With the dashes, spaces and quotation marks of a keyboard."""
    text = " ".join(_folded(label).translate(_KEYBOARD).split())
    return text.replace(" -", "-").replace("- ", "-")


def _iso_date(text: str) -> str:
    """A day in another spelling, if that leaves no doubt about the month, as year-month-day."""
    for form in _DAYS if 7 < len(text) < 20 else ():
        if parts := form.fullmatch(text):
            month = parts["month"]
            with contextlib.suppress(ValueError):
                number = int(month) if month.isdecimal() else _MONTHS.get(month, 0)
                return str(datetime.date(int(parts["year"]), number, int(parts["day"])))
    return text


def canonical(label: Hashable) -> Hashable:
    """What 1, 1.0, "1" and "01" have in common, or "Male " and "MALE", or a day and its midnight."""
    if isinstance(label, datetime.date | np.datetime64) and not pd.isna(label):
        label = str(pd.Timestamp(label).tz_localize(None))
    text = _iso_date(_untypeset(label))
    if parts := _DATE.fullmatch(text):
        day, minutes, seconds, fraction = parts.groups()
        return f"{day} {minutes or '00:00'}{seconds or ':00'}{(fraction or '').rstrip('.0')}"
    if _NUMBER.fullmatch(text) or (isinstance(label, Real) and "e-" in text):
        return Decimal(text)
    return _TRUTH.get(text, text)


def as_number(label: Hashable) -> float:
    """That which a label is, or NaN."""
    found = canonical(label)
    return float(found) if isinstance(found, Decimal) else np.nan


def common_reading(*lists: Iterable[Hashable]) -> Callable[[Hashable], Hashable]:
    """The loosest reading of labels under which those of each list stay apart."""
    distinct = [set(labels) for labels in lists]
    for reading in (canonical, _folded, _trimmed, spelt):
        if all(len(set(map(reading, labels))) == len(labels) for labels in distinct):
            return reading
    return repr


def is_decimal_code(label: Hashable, other: Hashable) -> bool:
    """Whether the labels are equal only as fractions: as codes, "1.10" is not "1.1"."""
    number = canonical(label)
    texts = isinstance(label, str) and isinstance(other, str) and _trimmed(label) != _trimmed(other)
    return texts and isinstance(number, Decimal) and number != number.to_integral_value()


def match(variable: Hashable, found: Iterable[Hashable], known: Sequence[Hashable]) -> Ints:
    """For each label found in the sample, its position among the known ones, or −1.

    Where a loose reading would fit several known labels, the strictest that fits one decides.
    """
    exact = {label: position for position, label in enumerate(known)}
    loose: dict[Hashable, list[int]] = {}
    positions = []
    for label in found:
        position = exact.get(label)
        if position is None:
            if not loose:
                for place, name in enumerate(known):
                    loose.setdefault(canonical(name), []).append(place)
            position = _choose(variable, label, loose.get(canonical(label), []), known)
        positions.append(position)
    return np.array(positions, dtype=np.intp)


def value_labels(data: pd.DataFrame, name: Hashable) -> list[tuple[str, str]]:
    """The codes of the column's file, each with its label."""
    every = json.loads(data.attrs[VALUE_LABELS]) if VALUE_LABELS in data.attrs else {}
    return [(code, label) for code, label in every.get(str(name), ())]


def match_column(
    data: pd.DataFrame, name: Hashable, found: Sequence[Hashable], known: Sequence[Hashable]
) -> Ints:
    """`match`, where the known levels may be the codes of the column's file, or its value labels."""
    if not (pairs := value_labels(data, name)):
        return match(name, found, known)
    if is_numeric(data[name]):
        other = {canonical(code): label for code, label in pairs}
    else:
        other = {canonical(label): code for code, label in pairs}
    readings = [match(name, x, known) for x in (found, [other.get(canonical(x), x) for x in found])]
    fits = [np.count_nonzero(reading >= 0) for reading in readings]
    if fits[0] == fits[1] == len(found) and (readings[0] != readings[1]).any():
        raise InputError(
            f"The targets' levels of {quote(name)} could be its codes or its value labels, which "
            "differ. Reword the labels in the sample's file, so that they do not look like codes."
        )
    return readings[int(np.argmax(fits))]


def match_groups(groups: Groups, keys: Sequence[Hashable]) -> list[int]:
    """The group that each label, or tuple of labels, names; −1 if there is none."""
    names = list(groups.labels)
    tuples = [key if isinstance(key, tuple) else (key,) for key in keys]
    if any(len(key) != len(names) for key in tuples):
        raise InputError(f"A group is named by one label for each of {some(names)}.")
    ours = []
    for k, name in enumerate(names):
        known = list(dict.fromkeys(key[k] for key in tuples))
        places = match(name, groups.labels.iloc[:, k].tolist(), known)
        ours.append([known[place] if place >= 0 else object() for place in places])
    found: dict[tuple[object, ...], int] = {}
    for k, key in enumerate(zip(*ours, strict=True)):
        if found.setdefault(key, k) != k:
            spellings = [groups.keys()[j] for j in (found[key], k)]
            raise InputError(
                f"The groups {some(spellings)} differ in spelling only. Spell them alike."
            )
    return [found.get(key, -1) for key in tuples]


def _choose(variable: Hashable, label: Hashable, fits: list[int], known: Sequence[Hashable]) -> int:
    if len(fits) <= 1:
        return fits[0] if fits else -1
    for reading in (spelt, _trimmed, _folded):
        closer = [place for place in fits if reading(known[place]) == reading(label)]
        if len(closer) == 1:
            return closer[0]
    raise InputError(
        f"The level {quote(label)} of {quote(variable)} could be any of the targets' levels "
        f"{some([known[place] for place in fits])}. Spell it as one of them."
    )


_ANSWERS = dict.fromkeys(["1", "1.0", "true", "yes"], 1) | dict.fromkeys(
    ["0", "0.0", "false", "no"], 0
)


def yes_or_no(
    data: pd.DataFrame, spec: Column, role: str, live: Mask, unknown: bool = False
) -> Floats:
    """1 or 0 in the live rows, or NaN where it is missing and may be `unknown`."""
    found = columns.Categories.of(columns.series(data, spec, role))
    answers = np.array([*(_ANSWERS.get(str(x).strip().lower(), -1) for x in found.labels), np.nan])
    values = np.where(live, answers[found.codes], 0)
    if (odd := values < 0).any():
        codes = some(list(found.labels[np.unique(found.codes[odd])]))
        raise InputError(
            f"{columns.name_of(spec, role)} has the codes {codes} "
            f"in {columns.rows(data, odd)}. Recode it as True and False, or 1 and 0."
        )
    if not unknown:
        problem = f"{columns.name_of(spec, role)} is missing"
        columns.require(data, ~np.isnan(values), problem, "Give every row True or False.")
    if not (values == 1).any():
        raise InputError(f"{columns.name_of(spec, role)} is true in no row.")
    return values
