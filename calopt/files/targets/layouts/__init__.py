"""The layouts of one table of targets, each turned into a part for each variable."""

from __future__ import annotations

from calopt.errors import InputError
from calopt.files.targets.layouts.long import long_parts
from calopt.files.targets.layouts.offices import calmar_parts
from calopt.files.targets.layouts.table import Table
from calopt.files.targets.layouts.wide import is_wide, wide_parts
from calopt.files.targets.parts import Part
from calopt.files.targets.vocabulary import without_office_marks


def parts_of(table: Table) -> list[Part]:
    try:
        parts = calmar_parts(table) or (wide_parts if is_wide(table) else long_parts)(table)
    except InputError as error:
        raise InputError(f"{table.place}: {error}") from error
    if (caption := table.block.caption) and not table.caption_used:
        table.grid.unused.add(caption.number, caption.texts)
    if over := table.block.over:
        used = [*(x.heading for x in table.columns), *(x.variable for x in parts)]
        idle = [
            x for x in over.texts if not any(without_office_marks(x) in own for own in used[:500])
        ]
        if idle:
            table.grid.unused.add(over.number, idle)
    return parts
