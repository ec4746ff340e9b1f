"""Where a sample starts and ends in its file: below titles and headers, and above footnotes."""

from __future__ import annotations

import itertools
import re
from collections import Counter, deque
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

from calopt.errors import InputError
from calopt.files.numerals import MISSING, is_number
from calopt.files.unused import Unused, is_footnote
from calopt.guesses import warn
from calopt.wording import some

# The header is looked for among so many rows, and footnotes among so many last ones.
HEAD, _TAIL = 100, 40

_DATE = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}\b")
# What SurveyMonkey puts below a question that has only one column.
_ONLY_ANSWER = {"response", "open-ended response"}
# The codes of the first columns of Qualtrics and LimeSurvey, and the wording that goes with them.
_CODES = {"responseid", "startdate", "v1", "submitdate", "startlanguage"}
_WORDING = {"response id", "responseid", "start date", "date submitted", "start language"}


class Row(NamedTuple):
    number: int
    cells: list[str]


class Body:
    """The rows of a sample, each as wide as the header. All others go to `unused`.

    Attributes:
        header: The number of the row that has the names.
        labels: The wording of each column, if the file has a row for that.
    """

    def __init__(
        self, unused: Unused, rows: Iterable[Row], expected: Collection[Hashable], ragged: bool
    ) -> None:
        """`expected` names help to find the header. The rows of a text file can be `ragged`."""
        self._unused, self._ragged = unused, ragged
        filled = (row for row in rows if any(row.cells) and any(map(str.strip, row.cells)))
        head = list(itertools.islice(filled, HEAD))
        if not head:
            raise InputError(f"{unused.place} is empty.")
        texts = [[cell.strip() for cell in row.cells] for row in head]
        top = _Top(texts)
        first = top.header({str(name).strip().casefold() for name in expected})
        for row in head[:first]:
            unused.add(row.number, row.cells, "above the header")
        self.header, self.names = head[first].number, texts[first]
        self.labels = [""] * len(self.names)
        count = self._more_headers(top, first)
        self._headers = [_folded(row.cells) for row in head[first : first + count]]
        for row in head[first + 1 : first + count]:
            unused.add(row.number, row.cells, "part of the header")
        if count == 1:
            self._refuse_respondent(top, first, expected)
        if len(self.names) == 1 or top.has_only_ticks(first):
            self._headers = []  # the names may be answers too
        self._rows = itertools.chain(head[first + count :], filled)

    def _more_headers(self, top: _Top, first: int) -> int:
        """How many rows the header has. It takes the names and labels from them."""
        names, below = self.names, top.rows[first + 1 : first + 3]
        second = (below[0] if below else []) + [""] * len(names)
        ours, theirs = ({x.casefold() for x in row} for row in (names, second))
        if top.has_answers_below(first):
            questions = itertools.accumulate(names, or_before)
            self.names = [
                question if not part or part.casefold() in _ONLY_ANSWER else f"{question} - {part}"
                for question, part in zip(questions, second, strict=False)
            ]
            return 2
        for k, row in enumerate(below):
            if any(re.match(r"""\{['"]ImportId['"]""", cell) for cell in row):
                self.labels = second[: len(names)] if k else self.labels
                return k + 2
        grouped = len(ours) < len(names) and all(names) and top.is_wording(first + 1)
        if {"id", "submitdate"} <= theirs or (grouped and len(set(below[0])) == len(names)):
            self.names, self.labels = second[: len(names)], names
            return 2
        if (ours & _CODES and theirs & _WORDING and ours != theirs) or top.is_wording(first + 1):
            self.labels = second[: len(names)]
            return 2
        return 1

    def _refuse_respondent(self, top: _Top, first: int, expected: Collection[Hashable]) -> None:
        names = [name for name in self.names if name]
        wanted = {str(name).strip().casefold() for name in expected}
        if wanted & {name.casefold() for name in names}:
            return
        answers, figures = top.recurring(first), [x for x in names if _is_figure(x)]
        counting = all(x.isdecimal() and len(x) < 5 for x in figures)
        where = f"{self._unused.place}: row {self.header}, {some(names)},"
        if 2 * (answers + len(figures)) > len(names) and (answers or not counting):
            raise InputError(
                f"{where} looks like a respondent and not like a header. Add a row above it that names "
                "the columns."
            )
        years = all(re.fullmatch(r"(19|20)\d\d", x) for x in figures)
        if (answers or not years) and names != [str(k) for k in range(len(names))]:
            warn(f"{where} was taken for the header. If it is a respondent, add a header above it.")

    def __iter__(self) -> Iterator[Row]:
        tail, short, gaps, last = deque[Row](), list[int](), 0, None
        names = {name for own in self._headers for name in own}
        for row in self._rows:
            if row.cells[0].strip().casefold() in names and self._is_header_again(row):
                self._unused.add(row.number, row.cells, "the header again")
                continue
            tail.append(row)
            if len(tail) > _TAIL:
                yield self._fitted(tail.popleft(), short)
            gaps, last = gaps + (last is not None and row.number > last + 1), row.number
        rows = list(tail)
        end = self._footnotes(rows)
        for row in rows[end:]:
            self._unused.add(row.number, row.cells, "a footnote")
        yield from (self._fitted(row, short) for row in rows[:end])
        place = self._unused.place
        if not end:
            raise InputError(f"{place} has no rows below its header.")
        if short:
            warn(
                f"{place}: row {some(short)} has fewer cells than the header has names, and was filled "
                "up with empty ones. Look for a line break in an answer."
            )
        if gaps and len(self.names) == 1:
            warn(f"{place} has one column, and its empty cells were skipped as empty rows.")

    def _is_header_again(self, row: Row) -> bool:
        cells = _folded(row.cells)
        if cells not in self._headers and sorted(cells) == sorted(self._headers[0]):
            raise InputError(
                f"{self._unused.place}: row {row.number} has the header again, in another order. Give "
                "all rows their columns in one order."
            )
        return cells in self._headers

    def _fitted(self, row: Row, short: list[int]) -> Row:
        cells, width = row.cells, len(self.names)
        if len(cells) == width:
            return row
        if any(map(str.strip, cells[width:])):
            raise InputError(
                f"{self._unused.place}: row {row.number} has more cells than the header has names. "
                "Put a value that holds the delimiter in quotation marks, or name every column."
            )
        if self._ragged and any(self.names[len(cells) :]):
            short.append(row.number)
        return Row(row.number, (cells + [""] * (width - len(cells)))[:width])

    def _footnotes(self, rows: Sequence[Row]) -> int:
        """Where the lines of prose begin that end the file. A gap or a word such as Source opens them."""
        start, left = len(rows), next(k for k, name in enumerate(self.names) if name)
        for k in range(len(rows) - 1, 0, -1):
            cells = [cell for cell in rows[k].cells if cell.strip()]
            apart = rows[k].number > rows[k - 1].number + 1
            marked = is_footnote(cells[0]) and (apart or len(self.names) > 1)
            if not any(map(str.strip, rows[k].cells[: left + 1])):
                break  # an answer, in a row that has no other
            # Prose falls apart at its commas, and each part then starts with a space.
            prose = all(cell.startswith(" ") for cell in cells[1:]) and not _is_figure(cells[0])
            spaced = any(cell.startswith(" ") for cell in rows[0].cells[1:])
            pair = len(cells) == 2 < len(self.names) and cells[0].strip().endswith(":")
            if not (pair or (prose and not (spaced and len(cells) == len(self.names)))):
                break
            if marked or (apart and len(self.names) > 1 and (pair or " " in cells[0].strip())):
                start = k
        return start


def _folded(cells: Sequence[str]) -> list[str]:
    return [cell.strip().casefold() for cell in cells]


def or_before(before: str, own: str) -> str:
    return own or before


def _is_figure(text: str) -> bool:
    return is_number(text.strip()) or bool(_DATE.match(text))


class _Top:
    """The first rows that hold something, with their cells trimmed."""

    def __init__(self, rows: list[list[str]]) -> None:
        self.rows = rows
        self._filled = [sum(map(bool, row)) for row in rows]
        self._copies = Counter(map(tuple, rows))
        self._counts = Counter(itertools.chain.from_iterable(map(enumerate, rows)))

    def recurring(self, k: int) -> int:
        """How many words of a row stand in their column in other rows too, as answers do."""
        row = self.rows[k]
        copies = self._copies[tuple(row)] if len(row) > 1 else 1
        words = ((j, x) for j, x in enumerate(row) if x and self._counts[j, x] > copies)
        below = self.rows[k + 1] if k + 1 < len(self.rows) else []
        # The wording of a question, in the next row, can be its name again.
        twice = {(j, x) for j, x in enumerate(below) if self._counts[j, x] == 2 * copies}
        return sum(not (_is_figure(x) or (j, x) in twice or self._is_tick(j, x)) for j, x in words)

    def _is_tick(self, column: int, text: str) -> bool:
        """Whether the column has just this word or nothing, as for one answer of several."""
        gaps = self._counts[column, ""]
        return gaps > 0 and gaps + self._counts[column, text] == len(self.rows)

    def has_only_ticks(self, k: int) -> bool:
        return all(_is_figure(x) or self._is_tick(j, x) for j, x in enumerate(self.rows[k]))

    def _could_name(self, k: int) -> bool:
        return k < len(self.rows) and not (any(map(_is_figure, self.rows[k])) or self.recurring(k))

    def has_answers_below(self, k: int) -> bool:
        """Whether the row has SurveyMonkey's questions, and the next one the parts of each."""
        if k + 1 == len(self.rows) or not self.rows[k][0] or self.rows[k + 1][0]:
            return False
        keyed = re.sub("[ _]", "", self.rows[k][0].casefold()) == "respondentid"
        parts = {cell.casefold() for cell in self.rows[k + 1]}
        return self._filled[k] > 1 and (keyed or bool(parts & _ONLY_ANSWER))

    def is_wording(self, k: int) -> bool:
        """Whether the row has words above columns of numbers, as a second header has."""
        if len(self.rows) < k + 4 or not all(self.rows[k]) or not self._could_name(k):
            return False
        row, below = self.rows[k], self.rows[k + 1 : k + 21]
        columns = ({own[j] for own in below if j < len(own)} - MISSING for j in range(len(row)))
        words = {
            x for x, own in zip(row, columns, strict=True) if own and all(map(_is_figure, own))
        }
        words -= MISSING
        return len(words) > 1 or (len(words) > 0 and any(x.endswith("?") for x in row))

    def header(self, wanted: set[str]) -> int:
        """The first row that is no title, unless another has more of the wanted names."""
        widest = max(self._filled)
        plain = next((k for k in range(len(self.rows)) if not self._is_title(k, widest)), 0)
        hits = [len(wanted.intersection(map(str.casefold, row))) for row in self.rows]
        better = (
            k for k, count in enumerate(hits) if count > hits[plain] and self._can_lead(k, plain)
        )
        return max([plain, *better], key=lambda k: (hits[k], self._filled[k] > widest / 2, -k))

    def _can_lead(self, k: int, plain: int) -> bool:
        if k < plain or self._filled[k] > self._filled[plain]:
            return not self.recurring(k)
        return self._could_name(k)

    def _is_title(self, k: int, widest: int) -> bool:
        row, filled = self.rows[k], self._filled[k]
        if k + 1 == len(self.rows) or self.has_answers_below(k):
            return False
        if not row[0] and all(row[1:]) and len(row) == len(self.rows[k + 1]):
            return False  # the names of pandas, with none for the index
        if filled <= widest / 2 and (filled == 1 or not self._is_data(k + 1)):
            return True
        if (filled <= 2 and row[0].endswith(":")) or (filled < widest and row[0].startswith("#")):
            return True
        return _extent(row) < _extent(self.rows[k + 1]) and self._could_name(k + 1)

    def _is_data(self, k: int) -> bool:
        return self._filled[k] > max(self._filled) / 2 and bool(self.recurring(k))


def _extent(row: Sequence[str]) -> int:
    return next((j + 1 for j in range(len(row) - 1, -1, -1) if row[j]), 0)
