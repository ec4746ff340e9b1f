"""What one table of targets says of one variable, cell by cell."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from calopt.convex.arrays import Floats, Mask
from calopt.files.targets.finding.grid import Cell, Grid
from calopt.files.targets.vocabulary import MAIN
from calopt.targets.margin import Among
from calopt.wording import quote


class Entry(NamedTuple):
    """Attributes:
    level: A label for each variable; empty ones for a numeric total.
    cells: By role.
    column: Its heading, in a wide table.
    other: Its code beside its label, or the reverse.
    """

    row: int
    level: tuple[str, ...]
    cells: Mapping[str, Cell]
    column: str | None = None
    other: str = ""

    @property
    def texts(self) -> list[str]:
        return [*self.level, *(cell.text for cell in self.cells.values())]


@dataclass(eq=False)
class Part:
    """What one table says of one variable.

    Attributes:
        variable: Empty if its rows are only a total.
        headings: Of its figures, by role.
        table: What the parts share whose figures are written alike.
        more: The `of`, `unit` and `among` of its rows.
        group: That of `by` which they are for.
        other_names: What else its variable may be called.
        titles: Those above it, which may say that it is in thousands.
        listed: Whether a row without a level is for a numeric variable.
        has_means: Whether the figure of such a row could be a mean.
        corner: The variables of a cross-table whose corner has to say if it holds shares.
        total: That of all its rows, if it had one, as a multiple of their sum.
    """

    grid: Grid
    variable: str
    entries: list[Entry]
    headings: Mapping[str, str]
    table: Hashable
    more: Mapping[str, str] = field(default_factory=dict)
    group: Among = ()
    other_names: tuple[str, ...] = ()
    titles: Sequence[str] = ()
    listed: bool = False
    has_means: bool = True
    corner: str | None = None
    total: float | None = None
    numbers: dict[str, Floats] = field(default_factory=dict)
    signed: dict[str, Mask] = field(default_factory=dict)

    def place(self, entry: Entry) -> str:
        column = "" if entry.column is None else f", column {quote(entry.column)}"
        return f"{self.grid.place}, row {entry.row}{column}"

    @property
    def subject(self) -> str:
        return f"{self.grid.place}: the figures of {quote(self.variable)}"

    @property
    def has_levels(self) -> bool:
        return any(any(entry.level) for entry in self.entries)

    @property
    def filled(self) -> list[str]:
        """The roles of its counts and shares."""
        return [x for x in MAIN if x in self.numbers and not np.isnan(self.numbers[x]).all()]

    @cached_property
    def has_figures(self) -> bool:
        return not all(np.isnan(own).all() for own in self.numbers.values())

    @property
    def values(self) -> Floats:
        """Those of its first such role, and NaN in other rows."""
        roles = self.filled
        return self.numbers[roles[0]] if roles else np.full(len(self.entries), np.nan)

    def keep(self, rows: Mask) -> None:
        self.entries = [entry for entry, kept in zip(self.entries, rows, strict=True) if kept]
        self.numbers = {role: x[rows] for role, x in self.numbers.items()}
        self.signed = {role: x[rows] for role, x in self.signed.items()}

    def rename(self, old: str, new: str | None) -> None:
        numbers, signed = self.numbers.pop(old), self.signed.pop(old)
        others = {role: x for role, x in self.headings.items() if role != old}
        self.headings = others | ({new: self.headings[old]} if new else {})
        if new:
            self.numbers[new], self.signed[new] = numbers, signed
