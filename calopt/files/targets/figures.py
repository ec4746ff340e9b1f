"""From the cells of each variable to its targets: numbers, counts or shares, and no totals."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator, Sequence
from functools import cache

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats
from calopt.errors import InputError
from calopt.files.conversion import decimal_mark
from calopt.files.numerals import Numerals
from calopt.files.stored import objects
from calopt.files.targets.finding.grid import Cell, Grid
from calopt.files.targets.parts import Entry, Part
from calopt.files.targets.vocabulary import (
    EITHER,
    MAIN,
    TERMS,
    VALUES,
    Row,
    own_role,
    split_cross,
    statistic_in,
)
from calopt.guesses import warn
from calopt.tables.sums import ROUNDING, adding_up, are_runs, speaks_of_a_sum, summed_cells
from calopt.targets.margin import OF_THE_SIZE, POPULATION, Published
from calopt.wording import number, quote

# Published figures are rounded one by one.
_ROUNDING = 0.02
PLURALS = {"percent": "percentages", "share": "shares", "total": "counts"}
_MEAN = re.compile(r"(?i)\b(mean|average|median)s?\b")
_SCALED = re.compile(
    r"(?i)thousands?\b|millions?\b|['’(]000s?\b|\b000s\b|x ?1[,. ]?000\b|\bths(\b|_)"
)


def rows_of_parts(parts: Sequence[Part]) -> Iterator[Row]:
    """Those of all the tables of a file."""
    _read_numbers(parts)
    stated = [x for x in parts if x.entries and x.listed and statistic_in(x.entries[0].level[0])]
    parts = [x for x in parts if x not in stated]
    with np.errstate(all="ignore"):  # an infinite figure is refused later, with its row
        for part in parts:
            _drop_second_measure(part)
            _drop_sums(part)
        _settle_kinds([part for part in parts if part.variable])
        parts = _without_lone_totals(parts)
    _doubt_units(parts)
    usual: dict[Hashable, str] = {}
    for role, part in ((x, own) for x in VALUES for own in parts if x in own.filled):
        usual.setdefault(part.table, role)
    for part in parts:
        present = [x for x in VALUES if x in part.numbers] or ["total"]
        yield from _rows(part, next(iter(part.filled), usual.get(part.table, present[0])))
    for part in stated:  # a mean, sd or quantile is no percentage, whatever its column says
        filled = part.filled
        for role in (x for x in MAIN if x in part.numbers and x not in filled):
            part.rename(role, None)
        if len(filled) == 1:
            part.rename(filled[0], "share")
        yield from _rows(part, "share")


def _read_numbers(parts: Sequence[Part]) -> None:
    """Only the figures that are used tell the decimal mark, and those of a whole sheet do."""
    shared: dict[tuple[Grid, Hashable, str], list[Part]] = {}
    for part in parts:
        for role in part.headings:
            shared.setdefault((part.grid, part.table, role), []).append(part)
    cells = {key: [x.cells[key[2]] for p in own for x in p.entries] for key, own in shared.items()}
    numerals = {
        key: Numerals.of(objects(x.digits if x.value is None else "" for x in own))
        for key, own in cells.items()
    }
    marks: dict[Grid, frozenset[str]] = dict.fromkeys((part.grid for part in parts), frozenset())
    for (grid, *_), found in numerals.items():
        marks[grid] |= found.marks if len(found.marks) == 1 else frozenset()
    for key, own in shared.items():
        role, start = key[2], 0
        numbers = _numbers(own, role, cells[key], numerals[key], marks[key[0]])
        signed = np.array([cell.digits.endswith("%") for cell in cells[key]], dtype=bool)
        for part in own:
            rows = slice(start, start := start + len(part.entries))
            part.numbers[role], part.signed[role] = numbers[rows], signed[rows]


def _numbers(
    parts: Sequence[Part], role: str, cells: Sequence[Cell], found: Numerals, marks: frozenset[str]
) -> Floats:
    part, dialect = parts[0], parts[0].grid.dialect
    allowed = frozenset(dialect.decimal or ".,")
    bad = np.array([cell.is_word for cell in cells], dtype=bool)
    if not found.marks & allowed:
        bad |= found.misfits(sorted(allowed, reverse=True))
    if bad.any():
        entry = [x for own in parts for x in own.entries][int(bad.argmax())]
        raise InputError(
            f"{part.grid.place}: column {quote(entry.column or part.headings[role])} must hold numbers, "
            f"but has {quote(entry.cells[role].text[:60])} in row {entry.row}. Correct that cell."
        )
    column = f"column {quote(part.headings[role])}" if part.headings[role] else "the table"
    subject, doubtful = f"{part.grid.place}: {column}", found.doubtful
    counts = role in ("total", EITHER) and not found.have_signs and all(x.has_levels for x in parts)
    grouped = counts and doubtful and "." not in found.joined and dialect.delimiter in (",", None)
    if grouped and not (dialect.decimal or marks):
        warn(f'{subject} has {quote(doubtful)}, read as thousands. If not, give decimal=",".')
        marks = frozenset(".")
    numbers = found.values(decimal_mark(found, dialect, lambda: marks, subject))
    stored = np.array([np.nan if cell.value is None else cell.value for cell in cells])
    return np.where(np.isnan(stored), numbers, stored)


def _drop_second_measure(part: Part) -> None:
    """Percentages that only say the same as the counts beside them."""
    if len(part.filled) != 2:
        return
    counts, shares = sorted(part.filled, key=lambda role: role in ("share", "percent"))
    first, second = part.numbers[counts], part.numbers[shares]
    # The Census Bureau repeats the count as the percentage of a total.
    both = np.isfinite(first) & np.isfinite(second) & (first != second)
    if counts in ("total", EITHER) and not (np.isnan(first) & ~np.isnan(second)).any():
        ours, theirs = (x[both] / x[both].max(initial=0) for x in (first, second))
        unit = 100 if part.signed[shares].any() or not (second[both] > 1).any() else 1
        slack = 1.01 / (unit * second[both].max(initial=0))  # each is rounded to a whole percent
        if both.sum() != 1 and (np.abs(ours - theirs) <= slack).all():
            _refuse_two_units(part)
            part.grid.unused.other(f"the column {quote(part.headings[shares])}, as it has counts")
            part.rename(shares, None)
    if EITHER in part.numbers and "total" not in part.numbers:
        part.rename(EITHER, "total")


def _refuse_two_units(part: Part) -> None:
    if "published_se" in part.numbers:
        raise InputError(
            f"{part.subject} are counts and shares, so the unit of published_se is in doubt. Name the "
            f'column that it belongs to, as in column="{part.headings[part.filled[-1]]}".'
        )


def _in_percent(part: Part, role: str) -> Floats:
    return np.where(part.signed[role], 100, 1) * part.numbers[role]


def _drop_sums(part: Part) -> None:
    """Rows that say they are totals, or have no label, and do add up others."""
    if not (part.filled and part.variable):
        return
    role, levels = part.filled[0], [entry.level for entry in part.entries]
    values, says = _in_percent(part, role), cache(speaks_of_a_sum)
    if role != "total" and np.isclose(values.sum(), [1, 100], 1e-3, 0).any():
        return
    suspects = np.array([[not label or says(label) for label in level] for level in levels])
    sums = summed_cells(levels, values, suspects, _ROUNDING, covering=True)
    if not sums.any() and suspects.shape[1] > 1:
        blank = np.array([[not x or "total" in x.casefold() for x in level] for level in levels])
        sums = summed_cells(levels, values, blank, _ROUNDING / 4, covering=False)
    nets = np.array(
        [not x[1:] and x[0].casefold().startswith("net:") for x in levels]
    )  # they may overlap
    if nets.any() and are_runs(values[nets], values[~nets]):
        sums = nets.copy()
        sums[~nets] = adding_up(values[~nets], suspects[~nets, 0], _ROUNDING, covering=True)
    for entry in (part.entries[k] for k in np.flatnonzero(sums)):
        part.grid.unused.add(entry.row, entry.texts, "it adds up others")
    if (part.numbers.get("published_se", np.zeros(len(sums)))[sums] > 0).any():
        warn(f"{part.subject} have a total, whose published_se is not used. {OF_THE_SIZE}")
    ratios = (values[sums] / values[~sums].sum()).tolist()
    part.total = next((x for x in ratios if abs(x - 1) <= ROUNDING), None)
    part.keep(~sums)


def _whole(values: Floats) -> float | None:
    """1 or 100, if the values are parts of that; roughly, so that a slip is an error later."""
    for whole in (1.0, 100.0):
        totalled = len(values) > 2 and abs(values.max() / whole - 1) < 0.005
        if abs(values.sum() / whole - 1) <= 0.05 or (totalled and values.sum() > 1.9 * whole):
            return whole
    return None


def _settle_kinds(parts: Sequence[Part]) -> None:
    """Counts or shares, where no heading says which, or says what the sum belies."""
    wholes = {x: _whole(_in_percent(x, x.filled[0])) for x in parts if x.filled and x.has_levels}
    open_ = {part: wholes.get(part) for part in parts if EITHER in part.numbers}
    usual = next(filter(None, open_.values()), None)
    for part, whole in open_.items():
        if part.signed[EITHER].any():
            part.rename(EITHER, "percent")
        elif part.has_levels:
            part.rename(EITHER, _guessed(part, whole, usual))
        elif _MEAN.search(part.headings[EITHER]):
            raise InputError(
                f"{part.subject} are no totals. Multiply a mean by the population size."
            )
        elif usual and part.variable.casefold() != POPULATION and part.has_means:
            raise InputError(
                f"{part.subject} may be a total or a mean. Head its columns total and share."
            )
        else:
            part.rename(EITHER, "total")
    for part in (x for x in wholes if x not in open_ and len(x.filled) == 1 < len(x.entries)):
        [role] = part.filled
        said, total = part.headings[role], _in_percent(part, role).sum()
        belied = role == "percent" or (role == "total" and not own_role(said))
        other = {100.0: "percent" * (role == "share"), 1.0: "share" * belied}.get(wholes[part] or 0)
        if other and not part.signed[role].any() and "of" not in part.more:
            warn(f"{part.subject} sum to {number(total)}, and were read as {PLURALS[other]}.")
            part.rename(role, other)


def _doubt_units(parts: Sequence[Part]) -> None:
    """Warn of figures that say they are thousands, or households where others do not."""
    said = {
        x: " ".join([*x.headings.values(), x.titles[0]]).casefold() for x in parts if x.has_levels
    }
    homes = [x for x, text in said.items() if "households" in text and "unit" not in x.more]
    for part in homes * (len(homes) < len(said)):
        warn(
            f"{part.subject} speak of households, and were taken for rows of the sample. To count each "
            "household once, add a column `unit` that says household."
        )
    for part in (x for x in parts if "total" in x.filled):
        texts = (part.headings["total"], *part.titles)
        if found := next(filter(None, map(_SCALED.search, texts)), None):
            warn(f"{part.grid.place} says {quote(found[0])}; its figures were not multiplied.")


def _groups_of_shares(part: Part) -> str | None:
    """The variable of a cross-table in each of whose levels the figures make up a whole."""
    names, values = split_cross(part.variable), part.numbers[EITHER]
    axes = list(zip(*(entry.level for entry in part.entries), strict=False))
    for name, labels in zip(names, axes if axes[1:] else (), strict=False):
        groups, _ = pd.factorize(objects(labels))
        sums = np.bincount(groups, values)
        if len(sums) > 1 and any(np.allclose(sums, x, 0.011, 0) for x in (1, 2, 100, 200)):
            return name
    return None


def _guessed(part: Part, whole: float | None, usual: float | None) -> str:
    total = float(np.nansum(part.numbers[EITHER]))
    if within := _groups_of_shares(part):
        said = f"{part.subject} sum to the same 100 or 1 within each {quote(within)}"
        if part.corner is None:
            raise InputError(
                f"{said}. If they are counts, head them total. If they are shares of each group, give "
                "counts or shares of the whole population."
            )
        warn(f"{said}, and were read as counts, so that the groups weigh the same.")
    if part.corner is not None:
        if min(abs(total - 1), abs(total / 100 - 1)) < _ROUNDING:
            raise InputError(
                f"{part.grid.place} may hold counts or shares. Say which in its corner: "
                f"{part.corner} (percent), (share) or (total)."
            )
        return "total"
    whole = whole or (usual if usual and total < 2 * usual else None)
    kind = {1.0: "share", 100.0: "percent"}.get(whole or 0, "total")
    if kind == "percent" or (kind == "total" and np.nanmax(part.numbers[EITHER], initial=0) <= 100):
        warn(
            f"{part.subject} sum to {number(total)}, and were read as {PLURALS[kind]}. A heading "
            "total, share or percent says what they are."
        )
    return kind


def _without_lone_totals(parts: Sequence[Part]) -> list[Part]:
    """A total that stands apart is the population, if all else is shares; or else it is not used."""
    sums = [np.nansum(_in_percent(x, x.filled[0])) if x.filled else 0.0 for x in parts]
    sized = any("total" in x.filled for x in parts if x.variable)
    kept, whole = [], sum(sums)
    for k, part in enumerate(parts):
        named = not part.has_levels and len(part.entries) == 1 and speaks_of_a_sum(part.variable)
        beside = (j for j in (k - 1, k + 1) if 0 <= j < len(parts) and parts[j].has_levels)
        wholes = [*(sums[j] for j in beside), whole - sums[k]]
        if part.variable and not (named and np.isclose(sums[k], wholes, 0.005).any()):
            kept.append(part)
        elif not (sized or part.variable or part.entries[1:]) and sums[k] > 102 and len(parts) > 1:
            part.rename(part.filled[0], "total")
            part.variable, part.listed, sized = POPULATION, True, True
            part.entries = [Entry(x.row, ("",), x.cells) for x in part.entries]
            warn(f"{part.place(part.entries[0])} was read as the size of the population.")
            kept.append(part)
        else:
            for entry in part.entries:
                part.grid.unused.add(entry.row, [part.variable, *entry.texts], "a total")
    return kept


def _rows(part: Part, usual: str) -> Iterator[Row]:
    if "total" in part.signed and part.signed["total"].any():
        raise InputError(
            f"{part.place(part.entries[int(part.signed['total'].argmax())])}: a total has a percent "
            "sign. Put it in a column named percent."
        )
    numbers = {role: own.tolist() for role, own in part.numbers.items()}
    for k, entry in enumerate(part.entries):
        given = {role: own[k] for role, own in numbers.items() if own[k] == own[k]}
        kind = next((role for role in VALUES if role in given), usual)
        if kind == "total" and "published_se" in given and part.signed["published_se"][k]:
            raise InputError(
                f"{part.place(entry)}: the published_se of a total has a percent sign. Give it in the "
                "unit of that total."
            )
        if kind == "percent":
            given = {
                x: value if part.signed[x][k] or x in TERMS else value / 100
                for x, value in given.items()
            }
        level = entry.level[0] if part.listed and len(entry.level) == 1 else entry.level
        published = Published(part.other_names, (entry.other,) * bool(entry.other), part.total)
        labels: dict[str, object] = {"variable": part.variable, "published": published, **part.more}
        labels |= {"level": level} if level else {}
        figures = (cell.text for role, cell in entry.cells.items() if role not in TERMS)
        blank = not any(figures) and part.has_figures
        labels |= {"group": part.group, "sheet": part.grid.dialect.sheet, "blank": blank}
        yield part.place(entry), labels | given, kind
