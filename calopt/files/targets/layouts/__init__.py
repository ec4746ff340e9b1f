"""The layouts of one table of targets, each turned into a part for each variable."""

from __future__ import annotations

from calopt.errors import InputError
from calopt.files.targets.figures import Part
from calopt.files.targets.layouts.long import long_parts
from calopt.files.targets.layouts.offices import calmar_parts
from calopt.files.targets.layouts.table import Table
from calopt.files.targets.layouts.wide import is_wide, wide_parts


def parts_of(table: Table) -> list[Part]:
    try:
        parts = calmar_parts(table) or (wide_parts if is_wide(table) else long_parts)(table)
    except InputError as error:
        raise InputError(f"{table.place}: {error}") from error
    if (caption := table.block.caption) and not table.caption_used:
        table.grid.unused.add(caption.number, caption.texts)
    return parts
