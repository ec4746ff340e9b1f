"""The rows of targets in all the tables of a file, and the account of what was not used."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path

from calopt.errors import InputError
from calopt.files.dialect import Dialect
from calopt.files.targets.figures import PLURALS, rows_of_parts
from calopt.files.targets.finding.blocks import Block, blocks_of
from calopt.files.targets.finding.grid import Grid, grids_of
from calopt.files.targets.layouts import parts_of
from calopt.files.targets.layouts.selection import selected
from calopt.files.targets.layouts.table import Request, Table
from calopt.files.targets.parts import Part
from calopt.files.targets.vocabulary import COLUMNS, Row, own_role
from calopt.files.unused import holds_notes
from calopt.guesses import warn
from calopt.wording import plural, quote, some


def rows_of_sheets(path: Path, dialect: Dialect, request: Request) -> Iterator[Row]:
    sheets = {grid: blocks_of(grid) for grid in grids_of(path, dialect) if grid.lines}
    if not sheets:
        raise InputError(f"{path.name} is empty.")
    notes = [grid for grid, (blocks, _) in sheets.items() if _has_no_targets(grid, blocks)]
    if len(notes) == len(sheets):
        notes = [grid for grid, (blocks, _) in sheets.items() if not blocks]
    if len(notes) == len(sheets):
        raise InputError(
            f"{path.name} has no targets. It needs labels and figures: the columns variable, level, and "
            "total, share or percent; or, for a cross-table, a corner such as sex*age."
        )
    if notes:
        warn(f"Not used in {path.name}: the sheets {some([x.titles[0] for x in notes], 20)}.")
    tables = [
        selected(Table(grid, block, marks, request, request.column))
        for grid, (blocks, marks) in sheets.items()
        for block in blocks * (grid not in notes)
    ]
    request.alone = len(tables) == 1
    parts = {table: parts_of(table) for table in tables}
    named = {part.variable.casefold() for own in parts.values() for part in own}
    if request.variable and request.variable.casefold() in named:
        request.used.add("variable")
    _refuse_idle(path, request)
    yield from rows_of_parts([part for own in parts.values() for part in own])
    for grid in (x for x in sheets if x not in notes):
        grid.unused.tell()
    request.accounts += (_account(table, own) for table, own in parts.items())


def _has_no_targets(grid: Grid, blocks: Sequence[Block]) -> bool:
    """A sheet with a name such as Notes is read only if calopt's own words head a table in it."""
    headers = (block.header.texts for block in blocks if block.header)
    ours = any(own_role(text) in COLUMNS for texts in headers for text in texts[1:])
    return not blocks or (
        grid.dialect.sheet is not None and holds_notes(grid.titles[0]) and not ours
    )


def _refuse_idle(path: Path, request: Request) -> None:
    if request.column is not None and "column" not in request.used:
        raise InputError(f"{path.name} has no figures under or beside {quote(request.column)}.")
    if request.variable is not None and "variable" not in request.used:
        raise InputError(
            f"{path.name} names its variables, or has several tables. Leave out `variable`, or put "
            "the table in a file or sheet of its own."
        )


def _account(table: Table, parts: Sequence[Part]) -> str:
    def described(part: Part) -> str:
        kind = PLURALS[part.filled[0]] if part.filled else "intervals"
        count = plural(len(part.entries), "level")
        group = "".join(f" for {quote(label)}" for _, label in part.group)
        figures = f"{count}, {kind}" if part.has_levels else "one figure"
        return f"{quote(part.variable)}{group} ({figures})"

    found = [described(part) for part in parts if part.variable and part.entries]
    headings = list(filter(None, parts[0].headings.values())) if parts else []
    source = f", figures under {some(headings)}" * bool(headings)
    return f"{table.place}: {table.form}{source}; {some(found, 50, quoted=False) or 'no targets'}."
