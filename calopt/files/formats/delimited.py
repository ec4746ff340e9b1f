"""CSV and TSV files, in whatever encoding and dialect they were saved."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import logging
import re
from collections.abc import Collection, Hashable
from dataclasses import replace
from pathlib import Path

import pandas as pd

from calopt.errors import InputError
from calopt.files.formats import limits
from calopt.files.formats.header import HEAD, below_header, header_row
from calopt.files.table import Dialect, FileTable
from calopt.wording import quote

_log = logging.getLogger(__name__)

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = "\t;|,"


def decode(path: Path, encoding: str | None) -> tuple[str, str]:
    """The text of a file and its encoding. A guess is logged."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding)
    if encoding is None and raw[:2000].count(0) > len(raw[:2000]) // 5:
        encoding = "utf-16-le" if raw[1:2000:2].count(0) > raw[:2000:2].count(0) else "utf-16-be"
    for attempt in [encoding] if encoding else ["utf-8", "cp1252", "latin-1"]:
        try:
            text = raw.decode(attempt)
        except LookupError as error:
            raise InputError(f'encoding={quote(attempt)} is not known. Try "utf-8".') from error
        except UnicodeError:
            continue
        if "\0" in text:
            break
        if not encoding and attempt != "utf-8":
            _log.warning("%s was read as %s; if that is wrong, give encoding=…", path.name, attempt)
        return text.lstrip("\ufeff"), attempt
    raise InputError(
        f"{path.name} is not text in {encoding or 'a known encoding'}. Check that its name ends as "
        "its format asks, or give encoding=…"
    )


def read(path: Path, dialect: Dialect, expected: Collection[Hashable] = ()) -> FileTable:
    """Every cell as text. `expected` names help to find the header."""
    text, encoding = decode(path, dialect.encoding)
    text = text.removesuffix("\x1a")  # the end-of-file mark of DOS
    delimiter = dialect.delimiter
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):  # as Excel reads and writes
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    try:
        delimiter = delimiter or max(_DELIMITERS, key=lambda d: _regularity(text, d))
        rows, offsets = _head(text, delimiter)
        if not any(cell.strip() for row in rows for cell in row):
            raise InputError(f"{path.name} is empty.")
        first = header_row(rows, expected)
        width = max(len(row) for row in rows[first:])
        limits.check_columns(path, width)
        grid = pd.read_csv(
            io.StringIO(text[offsets[first] :]),
            sep=delimiter,
            names=range(width),
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=f'{delimiter} "' in text[: offsets[-1]],
        )
    except (csv.Error, pd.errors.ParserError) as error:
        cause = str(error).strip().removeprefix("Error tokenizing data. C error: ")
        raise InputError(
            f"{path.name} is not a regular table ({cause}). Look for a stray quotation mark or "
            "separator, or give delimiter=…"
        ) from error
    grid = grid.fillna("").set_axis(pd.RangeIndex(first + 1, first + 1 + len(grid)))
    blank = grid.apply(lambda column: column.str.strip() == "")
    spilled = ~blank.iloc[:, len(rows[first]) :].all(axis=1)
    if spilled.any():
        raise InputError(
            f"{path.name}: row {spilled.idxmax()} has more cells than the header has names. "
            f"Put a value that holds {quote(delimiter)} in quotation marks, or name every column."
        )
    found = replace(dialect, encoding=encoding, delimiter=delimiter)
    return FileTable(path, below_header(path, grid, blank), found)


def _head(text: str, delimiter: str) -> tuple[list[list[str]], list[int]]:
    """The first rows, and where each starts and the last one ends."""
    stream = io.StringIO(text[:5_000_000], newline="")
    rows, offsets = [], [0]
    reader = csv.reader(iter(stream.readline, ""), delimiter=delimiter, skipinitialspace=True)
    for row in itertools.islice(reader, HEAD):
        rows.append(row)
        offsets.append(stream.tell())
    return rows, offsets


def _regularity(text: str, delimiter: str) -> tuple[int, int]:
    """How many rows have the commonest number of cells above one, and that number."""
    try:
        lengths = [len(row) for row in _head(text, delimiter)[0] if len(row) > 1]
    except csv.Error:  # without its true delimiter, a wide row is one cell that is too long
        lengths = []
    return max(((lengths.count(length), length) for length in set(lengths)), default=(0, 0))


def write(path: Path, frame: pd.DataFrame, source: FileTable) -> None:
    """The frame, in the source's dialect if that has the same suffix."""
    dialect = Dialect("utf-8", "\t" if path.suffix.lower() == ".tsv" else ",")
    if path.suffix.lower() == source.path.suffix.lower():
        dialect = source.dialect
    decimal = "."
    if source.dialect.delimiter:
        marks = frozenset(".") if dialect.delimiter == "," else source.marks_in_use
        decimal = source.dialect.decimal or ("," if marks == {","} else ".")
    try:
        delimiter = dialect.delimiter or ","
        frame.to_csv(path, sep=delimiter, decimal=decimal, encoding=dialect.encoding, index=False)
    except UnicodeEncodeError as error:
        raise InputError(
            f"The encoding of {source.path.name} cannot hold {quote(error.object[error.start])}. "
            "Save that file as UTF-8, or write another format."
        ) from error
