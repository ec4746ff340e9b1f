"""Where a table starts in its file, and how its rows are numbered."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calopt.errors import InputError

# The header is looked for among this many rows.
HEAD = 100


def on_row_numbers(path: Path, cells: pd.DataFrame) -> pd.DataFrame:
    """The cells of a file that has no header row, on the numbers of its rows."""
    if not cells.size:
        raise InputError(f"{path.name} has no rows.")
    return cells.set_axis(pd.RangeIndex(1, len(cells) + 1, name="row"))


def header_row(rows: Sequence[Sequence[Any]], expected: Collection[Hashable]) -> int:
    """The position of the row that names the columns, below any titles and empty rows."""
    texts = [["" if pd.isna(cell) else str(cell).strip() for cell in row] for row in rows]
    wanted = {str(name).strip().casefold() for name in expected}
    filled = [sum(map(bool, row)) for row in texts]
    widest = max(filled)
    hits = [len(wanted & {cell.casefold() for cell in row}) for row in texts]
    if "*" in wanted:  # the corner of a cross-table
        corners = [
            count > 1 and "*" in next(filter(None, row))[1:-1]
            for row, count in zip(texts, filled, strict=True)
        ]
        hits = [max(hit, corner) for hit, corner in zip(hits, corners, strict=True)]
    if max(hits):
        return max(range(len(texts)), key=lambda k: (hits[k], filled[k] > widest / 2, -k))
    lengths = [len(row) for row, count in zip(texts, filled, strict=True) if count]
    usual = max(set(lengths), key=lengths.count)
    for k, row in enumerate(texts):
        unnamed_index = filled[k] > 0 and all(row[1:]) and len(row) == usual and not row[0]
        if (len(row) >= usual and filled[k] > widest / 2) or unnamed_index:
            return k
    return int(np.argmax(filled))


def below_header(path: Path, grid: pd.DataFrame, blank: pd.DataFrame) -> pd.DataFrame:
    """Name the columns after the grid's first row, and drop the rows and columns that are empty."""
    cells = grid.iloc[1:].loc[~blank.iloc[1:].all(axis=1), ~blank.all(axis=0)]
    names = ["" if blank.iloc[0][k] else str(grid.iloc[0][k]).strip() for k in cells.columns]
    if not len(cells):
        raise InputError(f"{path.name} has no rows below its header.")
    return cells.set_axis(names, axis=1).rename_axis("row")
