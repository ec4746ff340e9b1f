"""Tables with a row for each target. A column names its variable, or each variable has a column."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from calopt.errors import InputError
from calopt.files.targets.layouts import offices
from calopt.files.targets.layouts.groups import groups_of_rows, naming_groups, one_for_each
from calopt.files.targets.layouts.headings import Column, Roles, choose, roles_of
from calopt.files.targets.layouts.table import Level, Table, depth_of
from calopt.files.targets.parts import Entry, Part
from calopt.files.targets.vocabulary import (
    CROSS,
    EITHER,
    LEVEL_WORDS,
    VARIABLE_WORDS,
    VARIABLES_FOR_SURE,
    names_the_whole,
    split_cross,
    statistic_in,
)
from calopt.tables.sums import speaks_of_a_sum
from calopt.targets.margin import Among
from calopt.wording import some

_CODE_OR_LABEL = re.compile(r"(?i)(^|[ _])(code|label|level|value|category)s?$")


class _Found(NamedTuple):
    """What the labels of the row at this position say. A total that stands alone has no variables."""

    position: int
    variables: Level
    level: Level
    other_names: Level = ()
    other_label: str = ""


def long_parts(table: Table) -> list[Part]:
    if not (each := one_for_each(table)):
        naming = naming_groups(table)
        rest = [x for x in table.columns if x not in naming]
        return _parts(table, rest, groups_of_rows(table, naming))
    parts, labels = [], [x for x in table.columns if x not in each]
    for column in each:
        group: Among = ((None, column.heading),)
        figures = replace(column, heading="target", role=EITHER)
        own = _parts(
            table, sorted([*labels, figures], key=lambda x: x.place), [group] * len(table.rows)
        )
        for part in (
            x for x in own if any(cell.text for y in x.entries for cell in y.cells.values())
        ):
            parts.append(
                replace(part, headings=dict.fromkeys(part.headings, column.heading), table=group)
            )
    table.form = "a column for each group"
    return parts


def _parts(table: Table, columns: Sequence[Column], groups: Sequence[Among]) -> list[Part]:
    roles = roles_of(table.grid, columns)
    if choose(roles, table.wanted):
        table.request.used.add("column")
    if not roles.figures or not (roles.labels or roles.spare or "variable" in roles.own):
        raise InputError(
            "It needs labels and figures: the columns variable, level, and total, share or percent; "
            "or, for a cross-table, a corner such as sex*age."
        )
    figures = {x.role or EITHER: x for x in roles.figures}
    if table.in_percent and set(figures) == {EITHER}:
        figures = {"percent": figures[EITHER]}
    if "variable" not in roles.own and _lists_variables(table, roles):
        roles.own |= {"variable": roles.labels.pop(0), "level": roles.labels.pop(0)}
    listed = "variable" in roles.own
    extras = {key: roles.own[key].texts for key in ("of", "unit", "among") if key in roles.own}
    headings, parts = {role: x.heading for role, x in figures.items()}, dict[object, Part]()
    for k, names, level, others, other in (_listed if listed else _labelled)(table, roles):
        more: dict[str, str] = {key: own[k] for key, own in extras.items() if own[k]}
        if more.get("unit", "").casefold() == "person":
            del more["unit"]
        figure = (
            level if level and statistic_in(level[0]) else None
        )  # each stands alone, in its own unit
        if (key := (names, groups[k], figure, *more.items())) not in parts:
            part = replace(table.part(names, [], headings), group=groups[k])
            parts[key] = replace(
                part, more=more, other_names=others, listed=listed or level == ("",)
            )
        cells = {role: x.cells[k] for role, x in figures.items()}
        parts[key].entries.append(Entry(table.rows[k], level, cells, other=other))
    return list(parts.values())


def _lists_variables(table: Table, roles: Roles) -> bool:
    """Whether the first of two columns has the names of variables, and the second their levels."""
    if len(roles.labels) != 2 or table.given:
        return False
    first, second = (x.heading.casefold() for x in roles.labels)
    usual = first in VARIABLE_WORDS | {""} and second in LEVEL_WORDS | {""}
    if not (usual or first in VARIABLES_FOR_SURE):
        return False
    groups: dict[str, dict[str, float]] = {}
    for (name, level), cell in zip(table.levels(roles.labels), roles.figures[0].cells, strict=True):
        if level and not speaks_of_a_sum(level):
            groups.setdefault(name, {})[level] = cell.roughly
    sums = [sum(own.values()) for own in groups.values()] or [0]
    sure = first in VARIABLES_FOR_SURE and (usual or not roles.is_ours)
    if sure or all(min(abs(x - 1), abs(x / 100 - 1)) < 0.05 for x in sums):
        return True
    if len(set(map(frozenset, groups.values()))) == 1 < len(groups):
        return False
    levels = [level for own in groups.values() for level in own]
    apart = len(set(levels)) == len(levels) and max(sums) <= 1.05 * min(sums)
    return apart or not (first and roles.is_ours)


def _listed(table: Table, roles: Roles) -> Iterator[_Found]:
    others = [*roles.labels, *roles.spare]
    worded = [x for x in others if x.heading.casefold() in LEVEL_WORDS] or roles.labels
    column = roles.own.get("level") or min(worded, key=lambda x: x.has_figures, default=None)
    roles.leave(*(x for x in others if x is not column))
    name, beside = "", _beside(column, others) if column else [""] * len(table.rows)
    for k, given in enumerate(roles.own["variable"].texts):
        label = table.plain(column.texts[k]) if column else ""
        if not (name := table.plain(given) or name or table.use_caption()):
            raise InputError(f"The variable of row {table.rows[k]} is empty.")
        names = split_cross(name)
        level = _split(label, len(names))
        if len(level) != len(names):
            raise InputError(
                f"The level in row {table.rows[k]} needs a label for each of {some(names)}."
            )
        yield _Found(k, names, level, other_label=beside[k])


def _beside(column: Column, others: Sequence[Column]) -> list[str]:
    """The labels beside its codes, or the codes beside its labels; or its own, where there are none."""
    for x in others:
        if (
            x is not column
            and _CODE_OR_LABEL.search(x.heading)
            and x.has_figures != column.has_figures
        ):
            return [other or own for other, own in zip(x.texts, column.texts, strict=True)]
    return [""] * len(column.cells)


def _split(label: str, count: int) -> Level:
    """A level of so many variables. A total has one label for all."""
    level = split_cross(label) if count > 1 else (label,)
    return (
        level + ("",) * (count - 1)
        if not level[1:] and (not label or speaks_of_a_sum(label))
        else level
    )


def _labelled(table: Table, roles: Roles) -> Iterator[_Found]:
    table.form, labels = "a column of labels for each variable", table.needed(roles)
    levels: Sequence[Level | None] = table.levels(labels)
    if len(labels) == 1:
        [column] = labels
        paths = [tuple(map(table.plain, path)) for path in offices.outline(column.cells)]
        unnamed = column.is_generic and not table.given
        if unnamed and (found := _named_in_rows(column, paths, roles.figures[0])):
            table.form = "variables and levels in one column"
            yield from found
            return
        names = split_cross(column.heading.strip(CROSS))
        if any(path[1:] for path in paths):
            levels = offices.levels_of(paths)
        elif (count := max(len(names), len(table.given))) > 1 and any(
            CROSS in x for x in column.texts
        ):
            levels = [_split(text, count) for text in column.texts]
            labels = [replace(column, heading=name) for name in names]
    if len(levels) == 1 and not table.request.alone and any(map(names_the_whole, levels[0] or ())):
        yield _Found(0, (), levels[0] or ())
        return
    if not (levels[1:] or table.request.alone or table.block.header or table.caption):
        yield _Found(0, levels[0] or (), ("",))  # a numeric total
        return
    named, beside = (
        table.names(labels, depth_of(levels)),
        _beside(labels[0], [*roles.labels, *roles.spare]),
    )
    for k, level in enumerate(levels):
        if level is None:
            table.grid.unused.add(table.rows[k], table.block.rows[k].texts, "it heads other rows")
        else:
            yield _Found(k, named.variables, (*named.outer, *level), named.others, beside[k])


def _named_in_rows(column: Column, paths: Sequence[Level], figures: Column) -> list[_Found]:
    """The rows of a column that has "Sex: Female", or each variable with its levels indented below."""
    pairs = [list(offices.named_levels(text).items()) for text in column.texts]
    if all(len(own) == 1 for own in pairs) and not any(speaks_of_a_sum(x[0][0]) for x in pairs):
        return [_Found(k, (name,), (label,)) for k, [(name, label)] in enumerate(pairs)]
    roots = [k for k, path in enumerate(paths) if not path[1:]]
    if len({figures.texts[k] for k in roots}) == 1 and offices.has_variables_as_roots(paths):
        return [_Found(k, x[:1], x[-1:] if x[1:] else ("",)) for k, x in enumerate(paths)]
    return []
