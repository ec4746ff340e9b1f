"""Results as short tables, for a terminal and for a notebook."""

from __future__ import annotations

import html
from abc import ABC, abstractmethod

import pandas as pd

from calopt.version import Versioned
from calopt.wording import number, plural

_MOST_ROWS = 30


def as_text(table: pd.DataFrame) -> pd.DataFrame:
    """Every cell as it should be shown."""

    def show(cell: object) -> str:
        if isinstance(cell, tuple):
            return " × ".join(map(show, cell))
        if isinstance(cell, float):
            return "" if cell != cell else number(cell)
        return "" if cell is None or cell is pd.NA else str(cell)

    cells = [[show(cell) for cell in row] for row in table.itertuples(index=False, name=None)]
    return pd.DataFrame(cells, columns=table.columns)


def render(table: pd.DataFrame, most: int | None = _MOST_ROWS) -> str:
    """The first rows as aligned text."""
    text = as_text(table.iloc[:most]).to_string(index=False)
    return text if most is None or len(table) <= most else f"{text}\n{_rest(table, most)}"


def _rest(table: pd.DataFrame, shown: int) -> str:
    return f"… and {plural(len(table) - shown, 'more row')}"


class Printable(Versioned, ABC):
    """A result that shows itself as a few lines and a table."""

    @abstractmethod
    def _summary(self) -> tuple[list[str], pd.DataFrame | None]:
        """The lines, and the table under them."""

    def __repr__(self) -> str:
        lines, table = self._summary()
        return "\n".join(lines if table is None else [*lines, render(table)])

    def _repr_html_(self) -> str:
        lines, table = self._summary()
        page = f"<p>{'<br>'.join(html.escape(line) for line in lines)}</p>"
        if table is None:
            return page
        page += as_text(table.iloc[:_MOST_ROWS]).to_html(index=False, border=0)
        return page if len(table) <= _MOST_ROWS else f"{page}<p>{_rest(table, _MOST_ROWS)}</p>"


def lines_of(result: Printable) -> list[str]:
    """What a result says above its table, for a page or a command that lays that out otherwise."""
    lines, _ = result._summary()
    return lines
