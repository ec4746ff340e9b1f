"""Tables that have targets for several groups: a column that names the group, or a column for each."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Sequence

from calopt.files.formats.header import or_before
from calopt.files.targets.layouts.headings import Column
from calopt.files.targets.layouts.table import Table
from calopt.files.targets.vocabulary import LEVEL_WORDS, TERMS, VARIABLES_FOR_SURE
from calopt.guesses import warn
from calopt.tables.columns import headed
from calopt.targets.margin import Among
from calopt.wording import quote


def _variables(table: Table) -> Column | None:
    named = (x for x in table.columns if x.heading.casefold() in VARIABLES_FOR_SURE)
    return next((x for x in table.columns if x.own == "variable"), next(named, None))


def _open(table: Table) -> list[Column]:
    """The columns whose headings have no meaning of their own."""
    known = (LEVEL_WORDS | VARIABLES_FOR_SURE) - {"group"}
    plain = (x for x in table.columns if x.heading and not (x.own or x.role or x.is_remark))
    return [x for x in plain if x.heading.casefold() not in known]


def naming_groups(table: Table) -> list[Column]:
    """Those of `by`; or else those without which a table that lists its variables has a target twice."""
    if (variables := _variables(table)) is None:
        return []
    by = table.request.by
    if named := [x for x in table.columns if not x.own and headed([x.heading], by) is not None]:
        return named
    labels = [x.texts for x in table.columns if x.own in ("level", "of", "unit", "among")]
    if not any(x.own == "level" for x in table.columns) or not any(x.role for x in table.columns):
        return []
    keys = list(zip(itertools.accumulate(variables.texts, or_before), *labels, strict=True))
    repeated = len(set(keys)) < len(keys)
    candidates = [x for x in _open(table) if repeated or (by and x.heading.casefold() == "group")]
    for chosen in [*([x] for x in candidates), candidates]:
        groups = zip(*(_filled(x, variables, by) for x in chosen), strict=True)
        if chosen and len(set(zip(keys, groups, strict=True))) == len(keys):
            return chosen
    return []


def _filled(column: Column, variables: Column, by: Sequence[str]) -> list[str]:
    """A blank is for all groups; or, if each label heads its rows just once, for the group above."""
    texts, counts = column.texts, Counter(filter(None, column.texts))
    if len(counts) < 2 or max(counts.values()) > 1:
        return texts
    names = itertools.accumulate(variables.texts, or_before)
    sizes = (headed([name], [column.heading, *by]) is not None for name in names)
    above = itertools.accumulate(texts, or_before)
    return [own or label * (not size) for own, label, size in zip(texts, above, sizes, strict=True)]


def groups_of_rows(table: Table, columns: Sequence[Column]) -> list[Among]:
    """That of each row; empty for a row that is for all."""
    if not columns or (variables := _variables(table)) is None:
        return [()] * len(table.rows)
    filled = [_filled(x, variables, table.request.by) for x in columns]
    for column in (x for x, own in zip(columns, filled, strict=True) if own != x.texts):
        warn(
            f"{table.place}: a blank under {quote(column.heading)} was read as the label above it."
        )
    names = [None if x.heading.casefold() == "group" else x.heading for x in columns]
    names = names if headed(["group"], table.request.by) is None else [x.heading for x in columns]
    first = {label.casefold(): label for own in filled for label in reversed(own)}
    return [
        tuple(
            (name, first[label.casefold()]) for name, label in zip(names, row, strict=True) if label
        )
        for row in zip(*filled, strict=True)
    ]


def one_for_each(table: Table) -> list[Column]:
    """The columns of figures that are headed by the groups of `by`, if the table has such."""
    variables = _variables(table)
    if len(table.request.by) != 1 or table.wanted or variables is None or naming_groups(table):
        return []
    figures = [x for x in _open(table) if x.has_figures and x.place > variables.place]
    headed_so = any(
        x.role and x.has_figures and x.own not in ("level", *TERMS) for x in table.columns[2:]
    )
    return figures if figures[1:] and not headed_so else []
