"""Tables with a column for each level: cross-tables, and the single row of one area."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

from calopt.errors import InputError
from calopt.files.formats import limits
from calopt.files.targets.layouts import offices
from calopt.files.targets.layouts.headings import Column, Roles, called
from calopt.files.targets.layouts.table import Level, Names, Table, depth_of
from calopt.files.targets.parts import Entry, Part
from calopt.files.targets.vocabulary import (
    ASIDE,
    CROSS,
    EITHER,
    MAIN,
    TERMS,
    VALUES,
    YEAR,
    figure_role,
    names_in,
    own_role,
    split_cross,
    without_office_marks,
)
from calopt.tables.sums import names_a_sum, speaks_of_a_sum
from calopt.wording import some

_CORNER = re.compile(r"(?is)(.*?) ?(?:\((total|count|share|percent|%)s?\))?")
_BOTH = re.compile(r" ?[\\/×] ?| (?:by|x) ")


def is_wide(table: Table) -> bool:
    columns, wanted = table.columns, table.wanted
    if table.block.header is None or table.block.is_listed:
        return False
    if table.block.is_crossed:
        return not (all(x.role for x in columns[1:]) and CROSS in columns[0].texts[0])
    if table.rows[1:] and columns[0].own in VALUES and columns[0].has_figures:
        return False
    figures = [x for x in columns[len(table.rows) > 1 :] if x.has_figures and x.role != ASIDE]
    if len(_of_an_office(figures)) > 1:
        return True
    if (wanted and called(figures, wanted)) or sum(bool(x.heading) for x in figures) < 2:
        return False
    summing = {
        x: speaks_of_a_sum(x.heading) or bool(table.given[1:] and x.role in MAIN) for x in figures
    }
    sums, levels = ([x for x in figures if summing[x] == kind] for kind in (True, False))
    if sums and (len(levels) < 2 or not _adds_across(sums[0], levels)):
        return False
    # Low and High are levels too, beside a total or with another level between them.
    roles = [x.role for x in levels if x.role]
    graded = roles[:1] == [levels[0].role] and len(levels) > len(roles) == 2 and levels[-1].role
    if any(role in MAIN for role in roles) or (roles and not (sums or graded or table.given[1:])):
        return False
    return bool(table.given[1:]) or not all(YEAR.fullmatch(x.heading) for x in levels)


def _of_an_office(columns: Sequence[Column]) -> list[Column]:
    """Those whose headings have the level as the Census Bureau or Nomis writes it; counts if it can."""
    found = [x for x in columns if offices.census_path(x.heading)]
    found = found or [x for x in columns if x.has_figures and offices.named_levels(x.heading)]
    return [
        x for x in found if not re.search(r"(?i)^percent|measures: percent", x.heading)
    ] or found


def _adds_across(total: Column, others: Sequence[Column]) -> bool:
    rows = zip(total.cells, zip(*(x.cells for x in others), strict=True), strict=True)
    return all(abs(x.roughly - sum(y.roughly for y in own)) <= 0.02 * x.roughly for x, own in rows)


def wide_parts(table: Table) -> list[Part]:
    roles, corner = _roles(table), None
    figures, labels, kind = roles.figures, roles.labels, "percent" if table.in_percent else EITHER
    if len(figures) * len(table.rows) > limits.TARGETS:
        raise InputError(f"It has more than {limits.TARGETS:,} targets. Is it the sample?")
    if terms := [x.heading for x in figures if x.own in TERMS]:
        raise InputError(
            f"It has a column for each level, and one for {some(terms)}. That needs a row for each "
            "target, with the columns variable, level, and total, share or percent."
        )
    named, across = _column_levels(table, figures)
    if table.block.is_crossed:
        corner, kind = _corner(roles, kind)
    elif len(table.rows) == 1:
        said = [figure_role(x.texts[0]) for x in labels]
        kind, labels = next((x for x in said if x in ("share", "percent")), kind), []
        roles.leave(*(x for x, role in zip(roles.labels, said, strict=True) if role not in MAIN))
    else:
        labels = table.needed(replace(roles, spare=[], figures=[replace(figures[0], heading="")]))
    roles.leave(
        *roles.spare, *(x for x, level in zip(figures, across, strict=True) if level is None)
    )
    depth = len(labels) + depth_of(across)
    if table.request.alone and len(table.given) == depth:
        table.request.used.add("variable")
        names = Names(table.given)
    elif corner or named:
        down = (without_office_marks(x.heading) for x in labels)
        names = Names(split_cross(corner) if corner else (*down, *named))
    elif labels:
        names = Names(_both_names(table, labels, figures))
    else:
        names = table.names([Column(0, _names_columns(roles.labels), [])], depth)
    entries = [
        Entry(row, (*names.outer, *outer, *level), {kind: column.cells[k]}, column.heading)
        for k, (row, outer) in enumerate(zip(table.rows, table.levels(labels) or [()], strict=True))
        for column, level in zip(figures, across, strict=True)
        if level is not None
    ]
    table.form = "a cross-table" if labels else "a column for each level"
    part = table.part(names.variables, entries, {kind: ""})
    return [replace(part, other_names=names.others, corner=corner)]


def _roles(table: Table) -> Roles:
    """The columns of labels, and those whose headings are levels."""
    columns, crossed = table.columns, table.block.is_crossed
    roles = Roles(table.grid, figures=[] if crossed else _of_an_office(columns))
    if len(roles.figures) < 2:
        rest = columns[crossed or len(table.rows) > 1 :]
        rest = rest if crossed else rest[next(k for k, x in enumerate(rest) if x.has_figures) :]
        aside = (x.role == ASIDE and not x.has_figures for x in rest)
        roles.figures = [
            x for x, no in zip(rest, aside, strict=True) if x.has_figures or (x.heading and not no)
        ]
    if not roles.figures:
        raise InputError("It has no figures.")
    figures = set(roles.figures)
    for column in (x for x in columns if x not in figures):
        (roles.labels if column.place < roles.figures[0].place else roles.spare).append(column)
    return roles


def _corner(roles: Roles, kind: str) -> tuple[str, str]:
    """The variables in it, and what it says the figures are."""
    found = _CORNER.fullmatch(" ".join(roles.labels[0].heading.split()))
    assert found is not None
    if found[1].count(CROSS) != 1 or roles.labels[1:] or not all(x.heading for x in roles.figures):
        raise InputError(
            "A cross-table has two variables in its corner, as in sex*age, and a level above "
            "every column."
        )
    return found[1], own_role(found[2] or "") or kind


def _column_levels(table: Table, figures: Sequence[Column]) -> tuple[Level, Sequence[Level | None]]:
    """The variables, if the headings name them; and the level of each column."""
    paths = [offices.census_path(x.heading) for x in figures]
    pairs = [offices.named_levels(x.heading) for x in figures]
    if all(paths):
        return (), offices.levels_of([x for x in paths if x])
    if table.block.is_crossed or not all(x and list(x) == list(pairs[0]) for x in pairs):
        return (), [(table.plain(x.heading),) for x in figures]
    names = tuple(name for name in pairs[0] if len({x[name] for x in pairs}) > 1) or (*pairs[0],)
    return names, [tuple(x[name] for name in names) for x in pairs]


def _names_columns(labels: Sequence[Column]) -> str:
    """The corner, if the one row has no label of its own."""
    text = labels[0].texts[0] if len(labels) == 1 else "?"
    return labels[0].heading if not text or figure_role(text) in MAIN or names_a_sum(text) else ""


def _both_names(table: Table, labels: Sequence[Column], figures: Sequence[Column]) -> Level:
    """Those of a cross-table whose corner has no star."""
    block, headings = table.block, [without_office_marks(x.heading) for x in labels]
    upper = block.over.at(figures[0].place).text if block.over else ""
    if upper and all(headings) and not figure_role(upper):
        return (*headings, without_office_marks(upper))
    if not labels[1:]:
        [heading] = headings
        if block.section and heading:  # as pandas and Eurostat have it
            return (without_office_marks(table.use_caption()), heading)
        if len(both := _BOTH.split(heading[:200])) == 2 and all(both):
            return tuple(both)
        titled = _BOTH.split(next(iter(names_in(table.caption, last=False)), ""))
        others = [x for x in titled if x.casefold() != heading.casefold()]
        if len(titled) == 2 and len(others) == 1:
            table.use_caption()
            return (heading, others[0])
    raise InputError(
        f"It has figures in the columns {some([x.heading for x in figures], 8)}. If they are levels, "
        f'name the variables: variable="{CROSS.join([*(x or "a" for x in headings), "b"])}". Or say '
        f'which has the targets, as in column="{figures[-1].heading}".'
    )
