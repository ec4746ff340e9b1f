"""The forms that statistical offices give their tables: Calmar's margins, outlines and paths."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

from calopt.errors import InputError
from calopt.files.targets.finding.grid import Cell
from calopt.files.targets.layouts.headings import Roles
from calopt.files.targets.layouts.table import Table
from calopt.files.targets.parts import Entry, Part
from calopt.files.targets.vocabulary import EITHER
from calopt.tables.sums import names_a_sum, speaks_of_a_sum
from calopt.wording import plural, quote

Path = tuple[str, ...]

_CENSUS = re.compile(r"(Estimate|Percent|Count|)\s*!!(.*)")
_NOMIS = re.compile(r"([^:;=]{1,80})[:=] ?(.+)")


def calmar_parts(table: Table) -> list[Part]:
    """Those of a table whose rows have a variable, its number of levels, and their figures."""
    columns = [x for x in table.columns if not (x is table.columns[0] and x.counts_rows)]
    headings = [x.heading.casefold() for x in columns]
    if headed := "mar1" in headings and "n" in headings and "var" in headings:
        name, count = (columns[headings.index(x)] for x in ("var", "n"))
        figures = [x for x in columns if re.fullmatch(r"(?i)mar\d+", x.heading)]
        figures.sort(key=lambda x: int(x.heading[3:12]))
        used = {name, count, *figures}
        Roles(table.grid).leave(*(x for x in columns if x not in used))
    elif len(columns) > 3 and all(re.fullmatch(r"([vx]\d*|\d+)?", x) for x in headings):
        name, count, *figures = columns
    else:
        return []
    parts = []
    for k, row in enumerate(table.block.rows):
        cells, said = [x.cells[k] for x in figures], count.texts[k]
        levels = int(said) if said.isdecimal() and len(said) < 7 else -1
        given, rest = cells[: levels or 1], cells[levels or 1 :]
        fits = 0 <= levels <= len(cells) and all(x.digits for x in given) and name.cells[k].is_word
        if not fits or any(x.is_word or x.digits.strip("0.,") for x in rest):
            if not headed:
                return []
            raise InputError(
                f"Row {row.number} has N = {quote(said)}, and {plural(_count(cells), 'figure')}. "
                "N is the number of levels, or 0 for the total of a numeric variable."
            )
        entries = [
            Entry(row.number, (str(j) * bool(levels),), {EITHER: cell})
            for j, cell in enumerate(given, 1)
        ]
        part = table.part((name.texts[k],), entries, {EITHER: ""})
        parts.append(replace(part, listed=True, has_means=False))
    table.form = "Calmar's margins"
    return parts


def _count(cells: Sequence[Cell]) -> int:
    return sum(bool(cell.digits) for cell in cells)


def outline(cells: Sequence[Cell]) -> list[Path]:
    """Each label, after those that it is indented under."""
    paths, above = [], list[Cell]()
    for cell in cells:
        while above and above[-1].indent >= cell.indent:
            above.pop()
        above.append(cell)
        paths.append(tuple(x.text.removesuffix(":") or x.text for x in above[-20:]))
    return paths


def census_path(heading: str) -> Path | None:
    """That in a heading such as Estimate!!Total:!!Male:."""
    found = _CENSUS.fullmatch(heading)
    if not found or found[2].casefold() in ("estimate", "margin of error"):
        return None
    return tuple(part.strip().removesuffix(":") for part in found[2].split("!!"))


def named_levels(text: str) -> dict[str, str]:
    """The variables and levels in a text such as "Sex: Female; Age: 16 to 24; measures: Value"."""
    pairs = [_NOMIS.fullmatch(part.strip()) for part in text.split(";")]
    found = {pair[1].strip(): pair[2].strip() for pair in pairs if pair}
    return found if len(found) == len(pairs) else {}


def levels_of(paths: Sequence[Path]) -> list[Path | None]:
    """The last labels, if they tell the rows apart. Or else the paths that end a branch, and None."""
    if len({path[-1] for path in paths}) == len(paths):
        return [path[-1:] for path in paths]
    parents = {path[:-1] for path in paths}
    roots = {path[0] for path in paths}
    start = int(len(roots) == 1 and len(paths[0]) == 1 and paths[0] in parents)
    parents |= {path for path in paths if len(path) == start + 1 and names_a_sum(path[-1])}
    return [None if path in parents else path[start:] for path in paths]


def has_variables_as_roots(paths: Sequence[Path]) -> bool:
    """Whether there are several, all with rows below them, and not all with the same."""
    below: dict[str, set[Path]] = {path[0]: set() for path in paths}
    for path in (x for x in paths if x[1:]):
        below[path[0]].add(path[1:])
    distinct = len(set(map(frozenset, below.values()))) > 1
    return distinct and all(below.values()) and not any(map(speaks_of_a_sum, below))
