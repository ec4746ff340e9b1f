"""Results as short tables, for a terminal and for a notebook."""

from __future__ import annotations

import html
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from calopt.convex.arrays import Floats
from calopt.version import Versioned
from calopt.wording import number, plural

_MOST_ROWS = 30
_FIGURE = re.compile(r"-?[\d,]+((?:\.\d+)?(?:e[+-]\d+)?%?)")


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


def in_decimals(values: Floats, decimals: int, unit: str = "") -> NDArray[np.object_]:
    """Numbers as text with so many decimals; empty for NaN."""
    texts = [
        f"{round(x, decimals) + 0.0:,.{decimals}f}{unit}" if x == x else "" for x in values.flat
    ]
    return np.array(texts, dtype=object).reshape(values.shape)


def decimals_for(values: Floats, digits: int = 4) -> int:
    """Those that give even the least of the values so many digits; none if all are whole."""
    sizes = np.abs(values[np.isfinite(values)])
    sizes = sizes[sizes > 1e-7 * sizes.max(initial=0)]
    if np.allclose(sizes, sizes.round(), 1e-8, 0):
        return 0
    return max(digits - 1 - math.floor(math.log10(sizes.min())), 0)


def with_common_decimals(values: Floats, digits: int = 4) -> NDArray[np.object_]:
    """Numbers as text with those decimals, unless they are tiny or huge."""
    decimals = decimals_for(values, digits)
    if decimals < 10 and np.abs(values[np.isfinite(values)]).max(initial=0) < 1e15:
        return in_decimals(values, decimals)
    texts = [f"{x:.{digits}g}" if x == x else "" for x in values.flat]
    return np.array(texts, dtype=object).reshape(values.shape)


def holds_figures(column: pd.Series) -> bool:
    """Whether it has numbers, or their text, and so stands to the right."""
    if column.name in ("variable", "level", "question", "answer"):
        return False
    if pd.api.types.is_numeric_dtype(column):
        return column.dtype != bool
    cells = [x for x in column.iloc[:100].dropna() if x != ""]
    figures = (isinstance(x, float) or (isinstance(x, str) and _FIGURE.fullmatch(x)) for x in cells)
    return 2 * sum(map(bool, figures)) > len(cells) or column.name == "target"


def aligned(texts: Sequence[str]) -> list[str]:
    """Padded at the right, so that the units of all numbers stand below one another."""
    tails = [len(x[1]) if (x := _FIGURE.fullmatch(text)) else None for text in texts]
    most = max((tail for tail in tails if tail is not None), default=0)
    return [
        x if tail is None else x + " " * (most - tail) for x, tail in zip(texts, tails, strict=True)
    ]


def render(table: pd.DataFrame, most: int | None = _MOST_ROWS) -> str:
    """The first rows as aligned text."""
    cells, lines = as_text(table.iloc[:most]), []
    for k, name in enumerate(table.columns):
        texts, right = cells.iloc[:, k].tolist(), holds_figures(table.iloc[:, k])
        texts = [str(name), *(aligned(texts) if right else texts)]
        width = max(map(len, texts))
        lines.append([text.rjust(width) if right else text.ljust(width) for text in texts])
    text = "\n".join("  ".join(row).rstrip() for row in zip(*lines, strict=True))
    return text if most is None or len(table) <= most else f"{text}\n{_rest(table, most)}"


def _rest(table: pd.DataFrame, shown: int) -> str:
    return f"… and {plural(len(table) - shown, 'more row')}"


class Printable(Versioned, ABC):
    """A result that shows itself as a few lines and a table."""

    @abstractmethod
    def _summary(self) -> tuple[list[str], pd.DataFrame | None]:
        """The lines, and the table under them."""

    def __repr__(self) -> str:
        return in_text(self, _MOST_ROWS)

    def _repr_html_(self) -> str:
        lines, table = self._summary()
        page = f"<p>{'<br>'.join(html.escape(line) for line in lines)}</p>"
        if table is None:
            return page
        page += as_text(table.iloc[:_MOST_ROWS]).to_html(index=False, border=0)
        return page if len(table) <= _MOST_ROWS else f"{page}<p>{_rest(table, _MOST_ROWS)}</p>"


def in_text(result: Printable, most: int) -> str:
    """Its lines, and so many rows of its table."""
    lines, table = result._summary()
    return "\n".join(lines if table is None else [*lines, render(table, most)])


def lines_of(result: Printable) -> list[str]:
    """What a result says above its table, for a page or a command that lays that out otherwise."""
    lines, _ = result._summary()
    return lines
