"""Tables that stand one below another: the title, the header and the rows of each."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from calopt.files.targets.finding.grid import Grid, Line, are_codes
from calopt.files.targets.finding.strips import strips_of
from calopt.files.targets.vocabulary import (
    ASIDE,
    CROSS,
    LEVEL_WORDS,
    NUMBERS,
    VARIABLE_WORDS,
    YEAR,
    figure_role,
    is_a_name,
    is_about_the_table,
    names_the_population,
    names_the_whole,
    own_role,
)
from calopt.files.unused import is_footnote
from calopt.tables.sums import names_a_sum, speaks_of_a_sum

_MARK = re.compile(r"[*†‡]+|[¹²³⁴⁵⁶⁷⁸⁹]|[(\[](?:note )?\w{1,2}[)\]]")


@dataclass(eq=False)
class Block:
    """Attributes:
    caption: A line of one cell above it.
    over: A row of headings above the header.
    section: Whether the caption stands below the header, and so surely names the variable.
    """

    header: Line | None = None
    caption: Line | None = None
    over: Line | None = None
    section: bool = False
    rows: list[Line] = field(default_factory=list)

    @cached_property
    def own(self) -> dict[str, int]:
        """The columns that calopt's own words head."""
        cells = self.header.cells.items() if self.header and not self.is_crossed else ()
        return {role: k for k, cell in cells if (role := own_role(cell.text))}

    @cached_property
    def own_figures(self) -> frozenset[int]:
        return frozenset(k for role, k in self.own.items() if role in NUMBERS)

    @cached_property
    def is_crossed(self) -> bool:
        return self.header is not None and _is_corner(self.header)

    @property
    def is_listed(self) -> bool:
        """Whether a column names the variable of each row."""
        return "variable" in self.own

    @property
    def left(self) -> int:
        return min((x.left for x in (self.header, self.over, *self.rows[:1]) if x), default=10**9)

    @property
    def first_figure(self) -> int | None:
        """The column of its first figures, as far as they are known."""
        if self.own_figures:
            return min(self.own_figures)
        cells = self.rows[0].cells.items() if self.rows else ()
        return next((k for k, cell in cells if cell.digits and k > self.left), None)

    @cached_property
    def takes_sections(self) -> bool:
        """Whether a line of one cell just below its header may name a variable."""
        if self.header is None or (self.is_listed and "level" not in self.own):
            return True
        first = self.header.first
        nameless = first.casefold() in LEVEL_WORDS | VARIABLE_WORDS or figure_role(first)
        return not (self.is_listed or self.is_crossed) and bool(nameless or not self.own_figures)


def blocks_of(grid: Grid) -> tuple[list[Block], list[str]]:
    """Those of a sheet, and the marks of its footnotes. Other lines are named as unused."""
    blocks, marks = [], set[str]()
    for strip in strips_of(grid.lines):
        scan = _Scan(strip)
        blocks += scan.blocks
        for line in scan.unused:
            grid.unused.add(line.number, line.texts)
            marks.update(found[0] for found in [_MARK.match(line.first)] if found)
    return blocks, sorted(marks, key=lambda mark: (-len(mark), mark))[:20]


def _is_corner(line: Line) -> bool:
    first, *others = line.texts
    crossed = CROSS in first.strip(CROSS) and not is_footnote(first)
    return crossed and bool(others) and not any(CROSS in text.rstrip(CROSS) for text in others)


def _has_years(line: Line) -> bool:
    return line.has_figures and all(YEAR.fullmatch(x.text) for x in line.cells.values() if x.digits)


def _heads_codes(line: Line, below: Line) -> bool:
    """Whether its figures count up above other figures, as the levels of a cross-table may."""
    places = [k for k, cell in line.cells.items() if cell.digits]
    texts = [line.cells[k].text for k in places]
    rising = texts in ([str(k + start) for k in range(len(texts))] for start in (0, 1))
    filled = all(below.at(k).digits for k in places) and below.left < places[0]
    return len(places) > 1 and rising and filled and not are_codes(map(below.at, places))


def _is_prose(text: str) -> bool:
    return is_footnote(text) or len(text.split()) > 7 or (text.endswith(".") and " " in text)


def _is_remarked_name(line: Line, row: Line) -> bool:
    """Whether it has a name just above the row's label, and its other cells beyond the row's end."""
    above = line.number + 1 == row.number and line.left == row.left
    return above and list(line.cells)[1] > max(row.cells) and is_a_name(line.first)


class _Scan:
    """Goes down a strip. Lines of words wait until the next header or row shows what they are."""

    def __init__(self, lines: Sequence[Line]) -> None:
        self.blocks, self.unused = list[Block](), list[Line]()
        self._block: Block | None = None
        self._waiting, self._last = list[Line](), -2
        for k, line in enumerate(lines):
            apart = line.number > self._last + 1
            below = next((x for x in lines[k + 1 : k + 4] if x.has_figures), None)
            if self._is_header(line, apart, below):
                self._start(line)
            elif self._is_row(line, apart):
                self._add(line)
            else:
                self._waiting.append(line)
        self._close()

    def _is_header(self, line: Line, apart: bool, below: Line | None) -> bool:
        """`apart`: whether it is not next to the present table. `below`: the next line with figures."""
        block = self._block
        if _is_corner(line) and (apart or not line.has_figures):
            return not (block and block.is_listed and not apart and len(line.cells) == 2)
        if is_footnote(line.first) or line.first.endswith(":"):
            return False
        if line.has_figures:
            if below is None:
                return False
            return (apart and _heads_codes(line, below)) or self._heads_years(line, apart, below)
        roles = set(map(own_role, line.texts))
        if {"variable", "level"} <= roles or (
            not block and roles & set(NUMBERS) and line.texts[1:]
        ):
            return True
        if below is None or (len(line.cells) == 1 and line.left <= below.left):
            return False
        # Words where the table has its labels are a row whose figure is lacking.
        start = block.first_figure if block and not apart else None
        words = [
            x.text for k, x in line.cells.items() if x.is_word and k >= (start or below.left + 1)
        ]
        if any(figure_role(x) not in (None, ASIDE) and not _is_prose(x) for x in words):
            return True
        if block and block.header and line.texts[1:] == block.header.texts[1:] != []:
            return True
        if block and block.own_figures and not (apart and words and block.rows):
            return False
        above = any(
            k in below.cells and below.cells[k].digits for k in line.cells if k > below.left
        )
        return above and bool(words) and (apart or not (block and block.rows))

    def _heads_years(self, line: Line, apart: bool, below: Line) -> bool:
        """Whether its figures are years, and not counts that happen to be near 2000."""
        block = self._block
        if (
            not _has_years(line)
            or (block and block.is_listed)
            or _has_years(below) > (len(line.cells) > 2)
        ):
            return False
        if line.first == "TIME":  # as Eurostat has it
            return True
        if block and block.header and _has_years(block.header):
            return line.texts[-1] == block.header.texts[-1]
        if block and not (apart and block.rows):
            return False
        years = [int(x.text) for x in line.cells.values() if x.digits]
        steps = {b - a for a, b in itertools.pairwise(years)}
        if steps:
            return len(steps) == 1 and abs(steps.pop()) in range(1, 12)
        if is_about_the_table(line.first, below=False):
            return False
        if below.number > line.number + 1 or speaks_of_a_sum(below.first):
            return True
        named = any(x.number + 1 == line.number and " " not in x.first for x in self._waiting[-1:])
        alike = 0.2 < below.cells[max(below.cells)].roughly / years[0] < 5
        return years[0] > 2000 and not (alike or (named and is_a_name(self._waiting[-1].first)))

    def _is_row(self, line: Line, apart: bool) -> bool:
        block = self._block
        listed = bool(block and block.is_listed)
        ours = listed and (not apart or len(line.cells) > 2)
        if is_about_the_table(line.first, below=block is not None) and not ours:
            return False
        left = min(line.left, block.left) if block else line.left
        own = block.own_figures if block and not (self._waiting and not listed) else None
        if any(x.digits and (k in own if own else k > left) for k, x in line.cells.items()):
            keyed = line.first.endswith(":") and not names_the_whole(line.first)
            return not (keyed and block is None) and not (
                is_footnote(line.first) and (keyed or apart)
            )
        if block is None or len(line.cells) == 1 or line.first.endswith(":"):
            return False
        text = " ".join(line.texts)
        if is_footnote(text) or (apart and _is_prose(text)):
            return False
        return not apart or not block.rows or (listed and not self._waiting)

    def _start(self, header: Line) -> None:
        block, over, caption = self._block, None, None
        line = self._waiting[-1] if self._waiting else None
        if (
            line
            and len(line.cells) == 1
            and not (is_footnote(line.first) or self._clings(line, header))
        ):
            caption = self._waiting.pop()
        elif block and block.header and not block.rows and self._last == header.number - 1:
            over, caption, block.header, block.caption = block.header, block.caption, None, None
        if caption and caption.left > header.left and caption.number == header.number - 1:
            over, caption = caption, None
        self._close()
        self._block, self._last = Block(header, caption, over), header.number

    def _clings(self, line: Line, below: Line) -> bool:
        """Whether it is next to the rows above it, and not to the line below."""
        block = self._block
        return bool(block and block.rows) and self._last + 1 == line.number < below.number - 1

    def _add(self, row: Line) -> None:
        block, line = self._block, self._waiting[-1] if self._waiting else None
        if line and line.texts[1:] and _is_remarked_name(line, row):
            (left, name), *others = line.cells.items()
            self.unused.append(Line(line.number, dict(others)))
            line = self._waiting[-1] = Line(line.number, {left: name})
        if line and len(line.cells) == 1 and not is_footnote(line.first):
            if (
                block
                and block.header
                and block.header.left == line.left < row.left < max(row.cells)
            ):
                row = Line(row.number, self._waiting.pop().cells | row.cells)  # its first label
            elif block is None or self._opens_section(block, line, row):
                self._waiting.pop()
                header, over = (block.header, block.over) if block else (None, None)
                if block and not block.rows:
                    block.header = block.over = None
                self._close()
                self._block = Block(
                    header, line, over, section=header is not None or block is not None
                )
        if self._block is None or self._is_parted(self._block, row):
            self._close()
            self._block = Block()
        self._flush(row)
        self._block.rows.append(row)
        self._last = row.number

    def _is_parted(self, block: Block, row: Line) -> bool:
        """Whether the row is of another table, though no header says so."""
        if block.is_listed or not block.rows:
            return False
        last, apart = block.rows[-1], row.number > self._last + 1
        if apart and any(
            x.texts[1:] and self._last + 1 < x.number == row.number - 1 for x in self._waiting[-1:]
        ):
            return True  # below words that are not understood
        if len(row.cells) > 2 or len(last.cells) > 2:
            return False
        if names_the_population(row.first) or not apart or speaks_of_a_sum(row.first):
            return names_the_population(row.first)
        ended = names_a_sum(last.first) and len(block.rows) > 2
        return ended or names_the_population(last.first) or _is_complete(block)

    def _opens_section(self, block: Block, line: Line, row: Line) -> bool:
        """Whether a line of one cell names the rows below it, and is no row whose figure is lacking."""
        if not block.takes_sections or self._clings(line, row):
            return False
        if not block.rows or block.section or block.header is None or line.number > self._last + 1:
            return True
        deeper = row.cells[row.left].indent > line.cells[line.left].indent
        return deeper or speaks_of_a_sum(block.rows[-1].first) or _is_complete(block)

    def _flush(self, row: Line | None = None) -> None:
        """A short line just below a row is one without its figure, which is an error later."""
        block = self._block
        for line in self._waiting:
            if block and self._lacks_figure(block, line, row):
                block.rows.append(line)
                self._last = line.number
            else:
                self.unused.append(line)
        self._waiting = []

    def _lacks_figure(self, block: Block, line: Line, below: Line | None) -> bool:
        first = line.first
        if (
            is_about_the_table(first, below=True)
            or first.endswith(":")
            or _is_prose(" ".join(line.texts))
        ):
            return False
        if below is not None and first.casefold() == below.first.casefold():
            return False
        last = block.header or (block.rows[0] if block.rows else line)
        inside = (
            block.left <= line.left <= max(last.cells)
            and figure_role(last.at(line.left).text) != ASIDE
        )
        return inside and (line.number == self._last + 1 or (block.is_listed and " " not in first))

    def _close(self) -> None:
        self._flush()
        if (block := self._block) is None:
            return
        if any(row.has_figures or block.own_figures or block.is_crossed for row in block.rows):
            self.blocks.append(block)
        else:
            self.unused += [x for x in (block.caption, block.over, block.header, *block.rows) if x]
        self._block = None


def _is_complete(block: Block) -> bool:
    """Whether its shares add up, so that the next line cannot be a level."""
    rows = (row for row in block.rows[:200] if not speaks_of_a_sum(row.first))
    total = sum(row.cells[max(row.cells)].roughly for row in rows)
    return min(abs(total - 1), abs(total / 100 - 1)) < 0.005
