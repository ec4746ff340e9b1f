"""Tables that stand side by side, cut apart."""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Iterator, Sequence

from calopt.files.targets.finding.grid import Line
from calopt.files.targets.vocabulary import CROSS, MAIN, figure_role, own_role


def strips_of(lines: Sequence[Line]) -> Iterator[list[Line]]:
    """Parts of a sheet, in each of which the tables stand one below another."""
    for band in _cut(lines, _gaps(lines)):
        plain = list[Line]()
        for paragraph in _paragraphs(band):
            if cuts := sorted({*_gaps(paragraph), *_seams(paragraph)}):
                yield from (plain, *_cut(paragraph, cuts))
                plain = []
            else:
                plain += paragraph
        yield plain


def _cut(lines: Sequence[Line], starts: Sequence[int]) -> list[list[Line]]:
    """Before each of these columns."""
    if not starts:
        return [list(lines)]
    parts = [list[Line]() for _ in range(len(starts) + 1)]
    for line in lines:
        for k, cells in itertools.groupby(
            line.cells.items(), lambda x: bisect.bisect(starts, x[0])
        ):
            parts[k].append(Line(line.number, dict(cells)))
    return parts


def _paragraphs(lines: Sequence[Line]) -> list[list[Line]]:
    """Each starts with words, after an empty row."""
    found = [list[Line]()]
    for before, line in zip([None, *lines], lines, strict=False):
        if before and line.number > before.number + 1 and not line.has_figures:
            found.append([])
        found[-1].append(line)
    return found


def _gaps(lines: Sequence[Line]) -> list[int]:
    """The columns after an empty one, at which another table starts."""
    used = {column for line in lines for column in line.cells}
    starts = sorted(column for column in used if column - 1 not in used)
    bands = zip(starts, _cut(lines, starts[1:]), strict=False)
    return [start for start, band in bands if _is_table(band, start)][1:]


def _is_table(band: Sequence[Line], start: int) -> bool:
    """Whether it has figures, and labels of its own before them."""
    top = band[0]
    roles = [figure_role(text) for text in top.texts]
    if top.left == start and roles[0] and len(roles) > 1 and (own_role(top.first) or all(roles)):
        return False  # further columns of the table on its left
    headed = len(roles) == 1 or CROSS in top.first or any(role in MAIN for role in roles[1:])
    for line in band[1:] if headed else band:
        first, *others = line.cells.values()
        if any(cell.digits for cell in others) and (first.is_word or headed):
            return True
    return headed and any(role in MAIN for role in roles[1:])


def _seams(lines: Sequence[Line]) -> list[int]:
    """The columns at which a header starts again with no gap, as in sex, percent, age, percent."""
    for k, line in enumerate(lines[:5]):
        if len(line.cells) < 4 or line.has_figures or CROSS in line.first:
            continue
        roles = {column: figure_role(cell.text) for column, cell in line.cells.items()}
        last = {role: column for column, role in roles.items() if role and role in MAIN}
        below = lines[k + 1] if k + 1 < len(lines) else line
        cuts, seen = [], set[str]()
        for column, role in list(roles.items())[1:]:
            again = any(last[own] > column for own in seen)
            words = below.at(column).is_word and not own_role(line.cells[column].text)
            if (
                seen
                and (role is None or words)
                and (again or (words and max(last.values()) > column))
            ):
                cuts.append(column)
                seen = set()
            elif role and role in MAIN:
                seen.add(role)
        if cuts:
            return cuts
    return []
