"""One table of targets: its labels, and the names of its variables."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from calopt.errors import InputError
from calopt.files.targets.finding.blocks import Block
from calopt.files.targets.finding.grid import Grid
from calopt.files.targets.layouts.headings import Column, Roles, columns_of
from calopt.files.targets.parts import Entry, Part
from calopt.files.targets.vocabulary import (
    CROSS,
    MAIN,
    is_a_name,
    names_in,
    own_role,
    split_cross,
    without_office_marks,
)
from calopt.guesses import warn
from calopt.wording import plural, quote, some

Level = tuple[str, ...]


@dataclass
class Request:
    """What the user says of a file, and what became of it.

    Attributes:
        alone: Whether the file has just one table.
        used: The options that some table had a use for.
        accounts: How each table was understood.
    """

    variable: str | None = None
    column: str | None = None
    by: Sequence[str] = ()
    alone: bool = True
    used: set[str] = field(default_factory=set)
    accounts: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Names:
    """Attributes:
    outer: The level that the caption gives to the first variable, if it does.
    others: What else a single variable may be called.
    """

    variables: Level
    outer: Level = ()
    others: Level = ()


@dataclass(eq=False)
class Table:
    """Attributes:
    marks: Those of the sheet's footnotes, the longer ones first.
    wanted: The heading of the figures that the user asks for.
    form: Its layout, in words.
    """

    grid: Grid
    block: Block
    marks: Sequence[str]
    request: Request
    wanted: str | None
    form: str = "a row for each target"
    caption_used: bool = False

    @cached_property
    def columns(self) -> list[Column]:
        return columns_of(self.block)

    @cached_property
    def rows(self) -> list[int]:
        return [row.number for row in self.block.rows]

    @property
    def place(self) -> str:
        return f"{self.grid.place}, rows {self.rows[0]} to {self.rows[-1]}"

    @cached_property
    def caption(self) -> str:
        return self.plain(self.block.caption.first) if self.block.caption else ""

    @cached_property
    def given(self) -> Level:
        """The variables that the user names."""
        return split_cross(self.request.variable) if self.request.variable else ()

    @property
    def in_percent(self) -> bool:
        """Whether the caption says so."""
        return bool(re.search(r"(?i)[(, ](%|percent(age)?s?)\)?$", self.caption[-20:]))

    def use_caption(self) -> str:
        self.caption_used = True
        return self.caption

    def plain(self, label: str) -> str:
        """Without the mark of a footnote."""
        mark = next((x for x in self.marks if label.endswith(x)), "")
        return label.removesuffix(mark).rstrip() or label

    def part(self, names: Level, entries: list[Entry], headings: Mapping[str, str]) -> Part:
        header = self.block.header
        shared = (header.number, header.left) if header else self.block
        return Part(self.grid, CROSS.join(names), entries, headings, shared, titles=self._titles)

    @cached_property
    def _titles(self) -> list[str]:
        """Its caption; and what else may give its unit, such as a column with one text."""
        constant = (x.texts[0] for x in self.columns if x.texts[1:] and len(set(x.texts)) == 1)
        return [self.caption, self.grid.lines[0].first[:200], self.grid.titles[0], *constant]

    def levels(self, labels: Sequence[Column]) -> list[Level]:
        """Those of each row. A label is often given in the first of its rows only."""
        levels, above = [], [""] * len(labels)
        for texts in zip(*(x.texts for x in labels), strict=True):
            last = max((k for k, text in enumerate(texts) if text), default=0)
            own = [self.plain(x) or above[k] * (k < last) for k, x in enumerate(texts)]
            above = [x or y for x, y in zip(own, above, strict=True)]
            levels.append(tuple(own))
        return levels

    def needed(self, roles: Roles) -> list[Column]:
        """The columns of labels, less those that say nothing more. The others are named as unused."""
        labels = [x for x in roles.labels if x.heading] or list(roles.labels)
        spare = [*(x for x in roles.labels if labels[0].heading and not x.heading), *roles.spare]
        headed = {without_office_marks(x.heading).casefold(): x for x in labels}
        if self.given and all(name.casefold() in headed for name in self.given):
            labels = [headed[name.casefold()] for name in self.given]
        elif labels[1:] and (self.given or not roles.is_ours):
            varied = {x.heading.casefold(): x for x in labels if len(set(x.texts) - {""}) > 1}
            kept = [x for x in labels if len(set(x.texts) - {""}) > 1 and not _is_code(x, varied)]
            labels = kept or labels[-1:]
        outlined = len(labels) == 1 and any(cell.indent for cell in labels[0].cells)
        for column in spare[:10] if not outlined else ():
            known = self.levels(labels)
            count = len(set(filter(any, known)))
            if not (known and count == sum(map(any, known))) and column.role not in MAIN:
                wider = sorted([*labels, column], key=lambda x: x.place)
                labels = wider if len(set(filter(any, self.levels(wider)))) > count else labels
        used = set(labels)
        roles.leave(*(x for x in (*roles.labels, *roles.spare) if x not in used))
        if not labels:
            raise InputError("It has no column of labels.")
        return labels

    def names(self, labels: Sequence[Column], depth: int) -> Names:
        """Those of a table with these columns of labels, and levels of so many variables."""
        given, request = self.given, self.request
        generic = len(labels) == 1 and labels[0].is_generic
        nameless = generic or depth > len(labels) or not all(x.heading for x in labels)
        if len(given) == depth + 1 and self.caption:
            request.used.add("variable")
            return Names(given, outer=(self.use_caption(),))
        if given and (request.alone or (nameless and not self.caption)):
            if len(given) != depth:
                raise InputError(
                    f"It has {plural(depth, 'variable')}, and `variable` names {len(given)}."
                )
            request.used.add("variable")
            return Names(given)
        if not nameless and not (self.block.section and depth == 1):
            names = tuple(without_office_marks(self.plain(x.heading)) for x in labels)
            return Names(names, others=tuple(names_in(names[0])))
        if depth > 1:
            example = CROSS.join("abcdefghij"[:depth])
            raise InputError(f'It does not name its {depth} variables. Give variable="{example}".')
        name, *others = self._guesses(labels[0].heading if generic else "")
        return Names((name,), others=tuple(others))

    def _guesses(self, heading: str) -> list[str]:
        """What a table without a name may be of, the likeliest first."""
        grid, alone = self.grid, self.request.alone
        *sheet, file = grid.titles
        top = grid.lines[0].first if len(grid.lines[0].cells) == 1 and alone else ""
        titles = [self.caption, *sheet, top, *[file] * alone]
        sure = [self.caption] if self.block.section else list(filter(is_a_name, titles))
        found = [
            name for title in (*sure, *titles) for name in names_in(without_office_marks(title))
        ]
        literal = [heading] * bool(heading and not own_role(heading))
        if literal and (not sure or (alone and sure[0] != self.caption)):
            return list(dict.fromkeys([*literal, *found]))
        if not sure:
            raise InputError(
                'It does not name its variable. Put the name above the labels, or give variable="…".'
            )
        self.caption_used = sure[0] == self.caption
        if sure[0] not in (self.caption, *sheet):
            warn(
                f"{grid.place} does not name its variable, which was taken to be {quote(found[0])}. "
                'If that is wrong, give variable="…".'
            )
        return list(dict.fromkeys([*found, *literal]))


def depth_of(levels: Iterable[Level | None]) -> int:
    """The number of variables that each level has."""
    depths = {len(level): level for level in levels if level is not None}
    if len(depths) > 1:
        raise InputError(
            f"Its rows {some([' / '.join(x) for x in depths.values()])} are not of one cross-table. "
            "Keep the rows of one variable, or give each its own table."
        )
    return next(iter(depths), 1)


def _is_code(column: Column, columns: Mapping[str, Column]) -> bool:
    """Whether it is headed as the code of another, and says the same."""
    heading = column.heading.casefold()
    other = columns.get(f"{heading}_name") or columns.get(re.sub("[ _]code$", "", heading), column)
    pairs = set(zip(column.texts, other.texts, strict=True))
    return other is not column and len(pairs) == len(set(other.texts))
