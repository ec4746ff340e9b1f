"""The rows of one year or area, in a table that has several below one another."""

from __future__ import annotations

from dataclasses import replace

from calopt.files.targets.layouts.headings import called
from calopt.files.targets.layouts.table import Table
from calopt.files.targets.vocabulary import split_cross
from calopt.wording import quote


def selected(table: Table) -> Table:
    """With only the rows that have each part of `column`, unless that heads a column."""
    if (wanted := table.wanted) is None or called(table.columns[1:], wanted):
        return table
    rest = []
    for part in split_cross(wanted):
        label = part.casefold()
        full = (x for x in table.columns if all(x.texts) and x.own not in ("variable", "level"))
        column = next((x for x in full if label in map(str.casefold, x.texts)), None)
        if column is None or column.role or called(table.columns[1:], part):
            rest.append(part)
            continue
        rows = [x for x in table.block.rows if x.at(column.place).text.casefold() == label]
        if len(rows) < len(table.rows):
            table.grid.unused.other(f"the rows whose {quote(column.heading)} is not {quote(part)}")
        table = replace(table, block=replace(table.block, rows=rows))
        table.request.used.add("column")
    return replace(table, wanted=" ".join(rest) or None)
