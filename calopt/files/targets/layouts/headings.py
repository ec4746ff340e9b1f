"""The columns of one table of targets: which hold labels, which figures, and which neither."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from calopt.errors import InputError
from calopt.files.formats import limits
from calopt.files.formats.header import or_before
from calopt.files.targets.finding.blocks import Block
from calopt.files.targets.finding.grid import EMPTY, Cell, Grid, are_codes
from calopt.files.targets.vocabulary import (
    ASIDE,
    COLUMNS,
    EITHER,
    LEVEL_WORDS,
    MAIN,
    NUMBERS,
    REMARKS,
    TERMS,
    VALUES,
    VARIABLE_WORDS,
    YEAR,
    figure_role,
    own_role,
)
from calopt.tables.sums import speaks_of_a_sum
from calopt.wording import quote, some, suggest

_TARGET = re.compile(r"(?i)target|benchmark|control|population|census")
_SAMPLE = re.compile(
    r"(?i)sample|weighted|achieved|respondent|interview|completes|^survey( %| n|$)"
)
_WEAK = re.compile(r"(?i)n|weights?")
_CODE = re.compile(
    r"(?i)(^|[ _])(codes?|id|no\.?|fips|mnemonic|order|offset|year|date|time)([ _]|$)"
)


@dataclass(frozen=True, eq=False)
class Column:
    """Attributes:
    role: What its heading says that figures below it are.
    """

    place: int
    heading: str
    cells: Sequence[Cell]
    role: str | None = None

    @cached_property
    def texts(self) -> list[str]:
        return [cell.text for cell in self.cells]

    @cached_property
    def has_figures(self) -> bool:
        """Whether it has more of them than words."""
        figures = sum(bool(cell.digits) for cell in self.cells)
        return figures > 0 and figures >= sum(cell.is_word for cell in self.cells)

    @property
    def own(self) -> str | None:
        return own_role(self.heading)

    @property
    def is_remark(self) -> bool:
        """Whether its heading is one of those that say that it is not to be read."""
        return self.heading.casefold() in REMARKS

    @property
    def is_generic(self) -> bool:
        """Whether its heading may say no more than that it has levels."""
        heading = self.heading.casefold()
        words = heading in LEVEL_WORDS or heading in VARIABLE_WORDS
        return words or bool(self.own or re.fullmatch(r"var\d|x|", heading))

    @cached_property
    def may_measure(self) -> bool:
        """Whether it has figures that are no codes, no years, and not one and the same."""
        named = (
            _CODE.search(self.heading) or self.heading.casefold() in LEVEL_WORDS | VARIABLE_WORDS
        )
        if not self.has_figures or named or are_codes(self.cells):
            return False
        texts = {cell.text for cell in self.cells if cell.digits}
        if all(map(YEAR.fullmatch, texts)) or any(re.match(r"0\d", text) for text in texts):
            return False
        total = sum(cell.roughly for cell in self.cells)
        return len(texts) > 1 or min(abs(total - 1), abs(total / 100 - 1)) < 0.02

    @property
    def counts_rows(self) -> bool:
        """Whether it is the index that pandas or R writes without a heading."""
        rising = ([str(k + start) for k in range(len(self.cells))] for start in (0, 1))
        return not self.heading and self.texts in rising


def columns_of(block: Block) -> list[Column]:
    """From left to right. A heading over several columns is joined to that of each."""
    lines = [x for x in (block.header, *block.rows) if x]
    places = sorted({k for line in lines for k in line.cells})
    if len(places) * len(block.rows) > 20 * limits.TARGETS:
        raise InputError("It has too many cells for a table of targets. Is it the sample?")
    found, over = [], ""
    for k in places:
        heading = block.header.at(k).text if block.header else ""
        upper = block.over.at(k).text if block.over else ""
        over = upper or over * (k > places[0] + 1)
        role = figure_role(heading) or figure_role(over) if k > places[0] else figure_role(heading)
        if "!!" not in heading:
            spans = bool(heading and figure_role(heading) and k > places[0] and over)
            heading = f"{over} {heading}" if spans else heading or upper
        found.append(Column(k, heading, [row.cells.get(k, EMPTY) for row in block.rows], role))
        over *= found[-1].has_figures
    return found


@dataclass
class Roles:
    """Attributes:
    own: Those of calopt's `variable`, `level`, `of`, `unit` and `among` that the table has.
    spare: Columns that serve as labels only if the rows are not told apart without them.
    """

    grid: Grid
    labels: list[Column] = field(default_factory=list)
    own: dict[str, Column] = field(default_factory=dict)
    figures: list[Column] = field(default_factory=list)
    spare: list[Column] = field(default_factory=list)

    def leave(self, *columns: Column) -> None:
        """Name them as unused."""
        for column in (x for x in columns if not x.is_remark and (any(x.texts) or not x.own)):
            name = quote(column.heading[:80]) if column.heading else f"number {column.place + 1}"
            self.grid.unused.other(f"the column {name}")

    @property
    def is_ours(self) -> bool:
        """Whether calopt's own words head the figures."""
        return all(x.own in NUMBERS for x in self.figures)


def roles_of(grid: Grid, columns: Sequence[Column]) -> Roles:
    """Those of a table with a row for each target."""
    roles, rest = Roles(grid), list(columns)
    if len(rest) > 2 and rest[0].counts_rows and not rest[1].has_figures:
        roles.leave(rest.pop(0))
    words = {x.own for x in rest}
    ours, listed = bool(words & set(NUMBERS)), "variable" in words
    named = [x for x in rest[1:] if x.role in MAIN and (x.has_figures or x.own)]
    named = [x for x in named if x.own or not (ours and are_codes(x.cells))]
    # Before another column of figures, a heading such as Value stands above the levels.
    if named[1:] and named[0].heading.casefold() in LEVEL_WORDS and "level" not in words:
        named.pop(0)
    start, headed = named[0].place if named else 0, set(named)
    for column in rest:
        first, own = column is rest[0], column.own
        if column in headed or (own in NUMBERS and (not first or column.has_figures or rest[2:])):
            roles.figures.append(column)
        elif own and own not in NUMBERS and (listed or (ours and own != "level")):
            if roles.own.setdefault(own, column) is not column:
                raise InputError("It has two columns that mean the same. Remove one.")
        elif column.role == ASIDE or column.is_remark:
            leading = first and not (listed or (ours and column.is_remark))
            (roles.labels if leading else roles.spare).append(column)
        elif not first and column.heading and column.may_measure and _are_told_apart(roles, listed):
            roles.figures.append(column)
        elif first or column.place < start:
            roles.labels.append(column)
        elif column.has_figures and not (named or ours):
            roles.figures.append(column)
        else:
            worded = not column.has_figures or are_codes(column.cells) or not roles.labels
            later = roles.figures and not (ours and column.heading and worded)
            (roles.spare if later else roles.labels).append(column)
    if not (roles.labels or listed) and roles.spare[:1] == rest[:1]:
        roles.labels.append(roles.spare.pop(0))
    if "level" in roles.own:
        unknown = [x for x in rest if not x.role] + [*roles.labels, *roles.spare] * ours
        _refuse_misspelt([x for x in unknown if not (x.is_remark or x.own)])
    return roles


def _are_told_apart(roles: Roles, listed: bool) -> bool:
    """Whether the labels so far suffice, so that a further column of numbers is no variable."""
    labels = [
        *roles.labels[:8],
        *(x for key, x in roles.own.items() if key in ("variable", "level")),
    ]
    if len(labels) < 1 + listed:
        return False
    filled = [list(itertools.accumulate(x.texts, or_before)) for x in labels[:-1]]
    rows = [row for row in zip(*filled, labels[-1].texts, strict=True) if row[-1]]
    rows = [row for row in rows if not speaks_of_a_sum(row[-1])]
    return len(set(rows)) == len(rows)


def _refuse_misspelt(columns: Sequence[Column]) -> None:
    for name in (x.heading for x in columns[:100]):
        # "published" and "amount" are no slips.
        if hint := suggest(name[:40], [x for x in COLUMNS if x not in ("published_se", "among")]):
            raise InputError(
                f"It has a column {quote(name)}.{hint} A targets file has {some(COLUMNS, 20)}; "
                "keep remarks in a column 'note'."
            )


def called(figures: Sequence[Column], wanted: str) -> list[Column]:
    """The columns with that heading, or else with those words in it."""
    wanted = wanted.strip().casefold()
    exact = [
        x for x in figures if wanted in (x.heading.casefold(), *x.heading.casefold().split("!!"))
    ]
    words = re.compile(rf"(?<![^\W_]){re.escape(wanted)}(?![^\W_])")
    return exact or [x for x in figures if words.search(x.heading.casefold())]


def _narrow(roles: Roles, wanted: str) -> bool:
    """Keep only the figures with that heading, if there are any; and the limits."""
    numeric = [x for x in (*roles.labels[1:], *roles.spare) if x.has_figures]
    found = called([*roles.figures, *numeric], wanted)
    if found := [x for x in found if x.role != ASIDE] or found:
        chosen = set(found)
        rest = [x for x in roles.figures if x not in chosen]
        roles.leave(*(x for x in rest if x.own in (None, *VALUES)))
        roles.labels, roles.spare = (
            [x for x in own if x not in chosen] for own in (roles.labels, roles.spare)
        )
        roles.figures = [replace(x, role=None) if x.role == ASIDE else x for x in found]
        roles.figures += [x for x in rest if x.own not in (None, *VALUES)]
    return bool(found)


def choose(roles: Roles, wanted: str | None) -> bool:
    """Keep one column of counts and one of shares at most. True if the `wanted` heading is there."""
    chosen = wanted is not None and _narrow(roles, wanted)
    figures = roles.figures
    if (
        wanted
        and not chosen
        and (others := [x.heading for x in figures if x.heading and not x.role])
    ):
        raise InputError(f"It has figures under {some(others, 8)}, and none under {quote(wanted)}.")
    if len({x.own for x in figures if x.own}) < sum(bool(x.own) for x in figures):
        raise InputError("It has two columns that mean the same. Remove one.")
    limiting = [x for x in figures if x.own in NUMBERS and x.own not in VALUES]
    main = [x for x in figures if x not in limiting]
    if "level" in roles.own and not chosen:
        main = [x for x in main if x.own] or main
    if not chosen:
        main = [x for x in main if not _SAMPLE.search(x.heading)] or main
        targets = [x for x in main if _TARGET.search(x.heading)]
        main = targets if any("target" in x.heading.casefold() for x in targets) else main
    shares = [x for x in main if x.role in ("share", "percent")]
    counts = [x for x in main if x.role not in ("share", "percent")]
    strong = [x for x in counts if not _WEAK.fullmatch(x.heading)]
    if len(strong) == 1 and _TARGET.search(strong[0].heading):
        main, counts = [x for x in main if x in (*strong, *shares)], strong
    if len(counts) == 1 and not any(x.own for x in shares[1:]):  # as SPSS has Valid Percent too
        main, shares = [x for x in main if x in (*counts, *shares[:1])], shares[:1]
    if (len(counts) > 1 or len(shares) > 1) and not all(x.own for x in main):
        headings = [x.heading or f"number {x.place + 1}" for x in main]
        likely = max(headings, key=lambda x: (bool(_TARGET.search(x)), x * x.isdecimal()))
        raise InputError(
            f"It has figures in the columns {some(headings, 8)}. Say which has the targets, as in "
            f'column="{likely}"; or if they are levels, name both variables: variable="a*b".'
        )
    if any(
        "estimate" in x.heading.casefold() for x in main
    ):  # an office's errors are no tolerances
        limiting = [x for x in limiting if x.own in ("published_se", *TERMS)]
    main = [replace(x, role=x.role or EITHER) for x in main]
    kept = {x.place for x in (*main, *limiting)}
    roles.leave(*(x for x in figures if x.place not in kept))
    roles.figures = [*main, *limiting]
    return chosen
