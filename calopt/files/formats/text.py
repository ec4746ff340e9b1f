"""The encoding, the delimiter and the rows of a text file."""

from __future__ import annotations

import codecs
import importlib.util
import io
import itertools
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from calopt.errors import InputError
from calopt.files.dialect import Dialect
from calopt.files.formats.header import HEAD, Row
from calopt.files.unused import is_footnote
from calopt.guesses import warn
from calopt.wording import quote, some

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = "\t;|,"
_DECLARED = re.compile(r'"?sep=(.)"?(?=[\r\n])')  # as Excel reads and writes
_EUROSTAT = re.compile(r"[\w,]+\\\w+\t")


def _own_parser() -> Any:
    """A second instance of the csv module's parser: its limit on a cell's length is shared by all."""
    spec = importlib.util.find_spec("_csv")
    assert spec is not None
    assert spec.loader is not None
    parser = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(parser)
    parser.field_size_limit(2**31 - 1)
    return parser


_CSV = _own_parser()


def encoding_of(path: Path, given: str | None) -> str:
    """One in which the whole file is text. A byte-order mark comes before the one that is given."""
    try:
        with path.open("rb") as file:
            start = file.read(2000)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    given = next((name for mark, name in _MARKS if start.startswith(mark)), given)
    if given is None and start.count(0) > len(start) // 5:
        given = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    for attempt in [given] if given else ["utf-8", "cp1252", "latin-1"]:
        try:
            with path.open(encoding=attempt, newline="") as stream:
                if any("\0" in part for part in iter(lambda: stream.read(1 << 20), "")):
                    break
        except LookupError as error:
            raise InputError(f'encoding={quote(attempt)} is not known. Try "utf-8".') from error
        except UnicodeError:
            continue
        if not given and attempt != "utf-8":
            warn(f"{path.name} was read as {attempt}; if that is wrong, give encoding=…")
        return attempt
    raise InputError(
        f"{path.name} is not text in {given or 'a known encoding'}. Check that its name ends as "
        "its format asks, or give encoding=…"
    )


def decoded(path: Path, encoding: str | None) -> str:
    return path.read_text(encoding_of(path, encoding)).lstrip("\ufeff")


def _lines(path: Path, encoding: str | None) -> Iterator[str]:
    with path.open(encoding=encoding, newline="") as stream:
        first = stream.readline().lstrip("\ufeff")
        declared = _DECLARED.match(first)
        for line in itertools.chain([first[declared.end() :] if declared else first], stream):
            # Files that were joined have more byte-order marks, and DOS had one for the end.
            yield line.removeprefix("\ufeff").removesuffix("\x1a")


def dialect_of(path: Path, given: Dialect) -> Dialect:
    """With its encoding and its delimiter."""
    encoding = encoding_of(path, given.encoding)
    with path.open(encoding=encoding, newline="") as stream:
        start = stream.read(1 << 20).lstrip("\ufeff")
    delimiter = given.delimiter
    if declared := _DECLARED.match(start):
        delimiter = delimiter or declared[1]
    elif _EUROSTAT.match(start[:1000]):
        delimiter = delimiter or "\t"
    if delimiter is None:
        lines = list(itertools.islice(io.StringIO(start, newline=""), 4 * HEAD))
        delimiter = max(_DELIMITERS, key=lambda each: _regularity(lines, each))
        delimiter = delimiter if _regularity(lines, delimiter)[0] else ","
    return replace(given, encoding=encoding, delimiter=delimiter)


def _regularity(lines: list[str], delimiter: str) -> tuple[int, int, int]:
    """How many rows it splits; how many of those into the commonest number of cells; and that number."""
    rows = itertools.islice(_CSV.reader(lines, delimiter=delimiter, skipinitialspace=True), HEAD)
    lengths = Counter(len(row) for row in rows if len(row) > 1 and not _is_prose(row, delimiter))
    best = max(((count, length) for length, count in lengths.items()), default=(0, 0))
    return lengths.total(), *best


def _is_prose(row: list[str], delimiter: str) -> bool:
    """Whether it is a title or a note that only has the delimiter as a mark of its sentence."""
    wordy = delimiter == "," and len(row) < 5 and all(" " in cell for cell in row)
    return wordy or is_footnote(row[0])


def rows_of(path: Path, dialect: Dialect) -> Iterator[Row]:
    """Each with its number, the empty ones too. The dialect is one from `dialect_of`."""
    assert dialect.delimiter is not None
    head = "".join(itertools.islice(_lines(path, dialect.encoding), HEAD))
    spaced = dialect.delimiter != " " and re.search(rf'{re.escape(dialect.delimiter)} +"[^"]', head)
    return iter(_Rows(path.name, _lines(path, dialect.encoding), dialect.delimiter, bool(spaced)))


class _Rows:
    """A quotation mark may enclose line breaks, but one that is left open takes no other row with it."""

    def __init__(self, name: str, lines: Iterable[str], delimiter: str, spaced: bool) -> None:
        self._name, self._lines, self._delimiter = name, iter(lines), delimiter
        self._options = {"delimiter": delimiter, "skipinitialspace": spaced}
        self._again, self._taken = deque[str](), list[str]()
        self._reader = _CSV.reader(iter(self._take, None), strict=True, **self._options)
        self._width, self._reread = 0, 0
        self._stray, self._long = list[int](), list[int]()

    def _next(self) -> str | None:
        return self._again.popleft() if self._again else next(self._lines, None)

    def _take(self) -> str | None:
        line = self._next()
        self._taken += [] if line is None else [line]
        return line

    def __iter__(self) -> Iterator[Row]:
        for number, line in enumerate(iter(self._next, None), 1):
            cells = self._quoted(number, line) if '"' in line else self._split(line)
            self._width = len(cells) if len(cells) > 1 else self._width
            yield Row(number, cells)
        if self._stray:
            warn(
                f"{self._name}: the quotation marks in row {some(self._stray)} do not enclose a "
                "cell, and were read as part of its text."
            )
        if self._long:
            warn(
                f"{self._name}: a quoted cell in row {some(self._long)} has lines that look like "
                "rows, and were read as its text. If they are rows, remove the quotation marks."
            )

    def _split(self, line: str) -> list[str]:
        return line.rstrip("\r\n").split(self._delimiter)

    def _quoted(self, number: int, line: str) -> list[str]:
        self._again.appendleft(line)
        self._taken = []
        try:
            cells: list[str] = next(self._reader)
        except _CSV.Error:
            self._reader = _CSV.reader(iter(self._take, None), strict=True, **self._options)
            return self._mended(number)
        if len(self._taken) > 1 and self._width > 1:
            widths = [len(self._split(each)) for each in self._taken if each.strip()]
            if self._delimiter == "\t" and set(widths) == {self._width}:
                return self._mended(number)
            self._long += [number] * (sum(width >= self._width for width in widths) > 1)
        return cells

    def _mended(self, number: int) -> list[str]:
        """The first line taken as a row of its own, if it and the next then have the usual width."""
        line, *later = self._taken
        tight = re.sub(rf'" +(?={re.escape(self._delimiter)}|[\r\n]|$)', '"', line)
        if not later and (cells := self._strictly(tight)):
            return cells
        self._again.extendleft(reversed(later))
        self._reread += len(later)
        cells = next((x for x in self._readings(line) if len(x) == self._width), self._split(line))
        following = next((each for each in later if each.strip()), line)
        regular = all(self._width in map(len, self._readings(x)) for x in (line, following))
        if (self._width and not regular and len(cells) > 1) or self._reread > 10 * number + 10**6:
            raise InputError(
                f"{self._name} is not a regular table: row {number} has a stray quotation mark. "
                "Double it, and put its cell in quotation marks; or give delimiter=…"
            )
        self._stray.append(number)
        return cells

    def _strictly(self, line: str) -> list[str]:
        try:
            return list(next(_CSV.reader([line], strict=True, **self._options)))
        except _CSV.Error:
            return []

    def _readings(self, line: str) -> list[list[str]]:
        """With only whole cells in quotation marks, and with none."""
        d = re.escape(self._delimiter)
        cell = rf'(?:^|{d})(?:"((?:[^"]|"")*+)"(?={d}|$)|([^{d}]*+))'
        found = re.findall(cell, line.rstrip("\r\n"))
        return [[inner.replace('""', '"') or bare for inner, bare in found], self._split(line)]
