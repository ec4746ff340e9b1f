"""Tables that stand side by side, cut apart."""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Iterator, Sequence

from calopt.files.targets.finding.grid import Line, are_codes
from calopt.files.targets.vocabulary import CROSS, MAIN, VALUES, figure_role, own_role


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
    measured = any(role in MAIN for role in roles[1:])
    further = top.left == start and roles[0] and roles[1:] and (own_role(top.first) or all(roles))
    if further and not (measured and any(line.at(start).is_word for line in band[1:3])):
        return False  # more columns of the table on its left
    headed = len(roles) == 1 or CROSS in top.first or measured
    for line in band[1:] if headed else band:
        first, *others = line.cells.values()
        if any(cell.digits for cell in others) and (first.is_word or headed):
            return True
    return measured


def _seams(lines: Sequence[Line]) -> list[int]:
    """The columns at which a header starts again with no gap, as in sex, percent, age, percent."""
    for k, line in enumerate(lines[:5]):
        if len(line.cells) < 2 or line.has_figures or CROSS in line.first:
            continue
        below = lines[k + 1] if k + 1 < len(lines) else line
        if all(_names_a_pair(line, below, column) for column in line.cells):
            return list(line.cells)[1:]
        if len(line.cells) > 3 and (cuts := _restarts(line, lines[k + 1 : k + 100])):
            return cuts
    return []


def _restarts(header: Line, below: Sequence[Line]) -> list[int]:
    """The columns of labels that have a column of figures both before and after them."""
    texts, first = {k: cell.text for k, cell in header.cells.items()}, below[0] if below else header
    coded = (
        k for k in texts if own_role(texts[k]) not in VALUES and are_codes(x.at(k) for x in below)
    )
    labels = {*coded, *(k for k in texts if first.at(k).is_word)}
    roles = {k: role for k in texts if k not in labels and (role := figure_role(texts[k])) in MAIN}
    last, end = {role: k for k, role in roles.items()}, max(roles, default=0)
    cuts, seen = [], set[str]()
    for k, text in list(texts.items())[1:]:
        words = k in labels and (not own_role(text) or text.casefold() == header.first.casefold())
        again = figure_role(text) is None and any(last[role] > k for role in seen)
        if seen and (again or (words and k < end)):
            cuts.append(k)
            seen = set()
        elif k in roles:
            seen.add(roles[k])
    return cuts


def _names_a_pair(line: Line, below: Line, column: int) -> bool:
    """Whether the cell stands alone above a label and its figure."""
    alone = column + 1 not in line.cells and figure_role(line.cells[column].text) not in MAIN
    return alone and bool(below.at(column).text and below.at(column + 1).digits)
