"""Samples in CSV and TSV files."""

from __future__ import annotations

import gzip
import itertools
import re
from collections.abc import Collection, Hashable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from calopt.errors import InputError
from calopt.files.dialect import Dialect
from calopt.files.formats import limits, text
from calopt.files.formats.header import HEAD, Body, Row
from calopt.files.portable import Losses, Portable, cell_text
from calopt.files.stored import SheetCells, Stored, Texts, Variable, with_none
from calopt.files.table import FileTable, Origin
from calopt.files.total_rows import without_totals
from calopt.files.unused import Unused
from calopt.guesses import warn
from calopt.wording import quote

TEXT = "text"
_BATCH = 100_000  # cells


def _batch_size(width: int) -> int:
    return min(max(_BATCH // width, 50), 5000)


def read(path: Path, given: Dialect, expected: Collection[Hashable], unused: Unused) -> FileTable:
    """Every cell as text."""
    dialect = text.dialect_of(path, given)
    rows = text.rows_of(path, dialect)
    head = list(itertools.islice(rows, HEAD))
    limits.check_columns(path, max((len(row.cells) for row in head), default=0))
    if _has_row_names(path, dialect, head):
        warn(f"{path.name} has no name for its first column, which was taken for R's row names.")
        head[0].cells.insert(0, "")
    body = Body(unused, itertools.chain(head, rows), expected, ragged=True)
    size, rest = _batch_size(len(body.names)), iter(body)
    numbers, batches = [], [list[str | bytes]() for _ in body.names]
    while batch := list(itertools.islice(rest, size)):
        numbers.append(np.array([row.number for row in batch]))
        for own, cells in zip(batches, zip(*(x.cells for x in batch), strict=True), strict=True):
            own.append(Texts.packed(cells))
    found = (
        Texts(name, own, size, variable=Variable(label if label not in ("", name) else None))
        for name, label, own in zip(body.names, body.labels, batches, strict=True)
    )
    stored = [x for x in found if x.name or any(each.strip("\0 ") for each in x.joined())]
    index = pd.Index(np.concatenate(numbers), name="row")
    origin = Origin(TEXT, path.suffix.lower(), header=body.header)
    return without_totals(FileTable(path, stored, index, dialect, origin), unused)


def _has_row_names(path: Path, dialect: Dialect, head: Sequence[Row]) -> bool:
    """R's write.table quotes them, and leaves their column out of the header."""
    rows = [row.cells for row in head[1:] if any(row.cells)]
    if not rows or {len(row) for row in rows} != {len(head[0].cells) + 1}:
        return False
    with path.open(encoding=dialect.encoding) as stream:
        quoted = all(stream.readline().lstrip("\ufeff").startswith('"') for _ in range(2))
    names = {row[0] for row in rows}
    counted = len(head[0].cells) > 1 or all(map(str.isdecimal, names))
    return quoted and counted and len(names) == len(rows) and any(row[-1] for row in rows)


def write(path: Path, ending: str, table: FileTable, losses: Losses) -> None:
    """In the source's dialect, if that is text with the same ending."""
    source, plain = table.dialect, ending.removesuffix(".gz")
    dialect = Dialect("utf-8", "\t" if plain == ".tsv" else ",")
    if table.origin.format == TEXT and plain == table.origin.ending:
        dialect = source
    delimiter, decimal = dialect.delimiter or ",", source.decimal or "."
    if table.origin.format != TEXT:
        decimal = "."
    elif not source.decimal and source.delimiter != "," and table.marks_in_use == {","}:
        decimal = ","
    # An empty line would be no row, and a lone carriage return the end of one.
    special = [delimiter, '"', "\r", "\n", *["\0\0"] * (len(table.columns) == 1)]
    sizes = (each.size for each in table.columns if isinstance(each, Texts))
    size = next(sizes, _batch_size(len(table.columns)))
    parts = [_batches(table, each, size, decimal, special, losses) for each in table.columns]
    names = "\0".join(_without_nulls(table.names, "the names", losses))
    opener = gzip.open if ending.endswith(".gz") else open
    try:
        with opener(path, "wt", encoding=dialect.encoding, newline="\n") as stream:
            stream.write(delimiter.join(_quoted(names, special)) + "\n")
            for batch in zip(*parts, strict=True):
                stream.write("\n".join(map(delimiter.join, zip(*batch, strict=True))) + "\n")
    except UnicodeEncodeError as error:
        raise InputError(
            f"The encoding of {table.path.name} cannot hold {quote(error.object[error.start])}. "
            "Save that file as UTF-8, or write another format."
        ) from error


def _quoted(joined: str, special: Sequence[str]) -> list[str]:
    """The cells of a batch. Two null characters in `special` stand for an empty one."""
    cells, whole = joined.split("\0"), f"\0{joined}\0"
    if not (signs := [x for x in special if x in whole]):
        return cells
    found = re.compile("|".join(map(re.escape, signs)).replace("\0\0", "^$")).search
    return ['"' + x.replace('"', '""') + '"' if found(x) else x for x in cells]


def _batches(
    table: FileTable,
    stored: Stored,
    size: int,
    decimal: str,
    special: Sequence[str],
    losses: Losses,
) -> Iterator[list[str]]:
    """The column's cells as they are written, so many at a time."""
    if isinstance(stored, Texts) and stored.size == size:
        batches = stored.joined()
    else:
        batches = (
            "\0".join(_without_nulls(cells, stored.name, losses))
            for cells in _texts(table, stored, size, decimal, losses)
        )
    return (_quoted(joined, special) for joined in batches)


def _without_nulls(cells: list[str], name: str, losses: Losses) -> list[str]:
    if "\0" not in "".join(cells):
        return cells
    losses.add("The null characters in {} are left out.", name)
    return [cell.replace("\0", "") for cell in cells]


def _texts(
    table: FileTable, stored: Stored, size: int, decimal: str, losses: Losses
) -> Iterator[list[str]]:
    parts = [slice(start, start + size) for start in range(0, len(table.rows), size)]
    if isinstance(stored, SheetCells | Texts) or (
        stored.variable.letters and not stored.variable.clock
    ):
        cells = with_none(stored.cells())
        return ([cell_text(x, decimal) or "" for x in cells[part]] for part in parts)
    found: Portable = table.converting(stored).portable(losses)
    if found.kind == "nested":
        losses.add("The lists or bytes in {} are written as text.", stored.name)
    return (found.texts(part, decimal) for part in parts)
