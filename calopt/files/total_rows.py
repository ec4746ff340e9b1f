"""Rows of a sample or a table of strata that only add up the others."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from calopt.errors import InputError
from calopt.files.numerals import is_number
from calopt.files.portable import cell_text
from calopt.files.stored import Stored, Texts
from calopt.files.table import FileTable
from calopt.files.unused import Unused
from calopt.guesses import listening, warn
from calopt.tables.sums import adding_up, names_a_sum

_ADDS = "it adds up the others"
_HINT = re.compile(r"(?i)total|totaal|gesamt|^(all|sum|alle|overall|whole)\b")


def without_totals(table: FileTable, unused: Unused) -> FileTable:
    """Less a last or a first row that is a total."""
    for last in (True, False):
        if len(table.rows) > 2 and _is_total(table, cells := _end(table, last), last):
            unused.add(table.rows[-last], cells, _ADDS)
            table = table.take(np.arange(len(table.rows) - 1) + (not last))
    return table


def _end(table: FileTable, last: bool) -> list[str]:
    def cell(stored: Stored) -> str:
        if isinstance(stored, Texts):
            [batch] = replace(stored, batches=[stored.batches[-last]]).joined()
            return batch.rpartition("\0")[2] if last else batch.partition("\0")[0]
        return cell_text(stored.cells().iloc[-last]) or ""

    return [cell(each).strip() for each in table.columns]


def _is_total(table: FileTable, cells: list[str], last: bool) -> bool:
    """With a word for a sum, one column that adds up will do. With none, all its numbers must."""
    figures = [k for k, cell in enumerate(cells) if cell and is_number(cell)]
    words = [k for k, cell in enumerate(cells) if cell and not is_number(cell)]
    if len(words) > 1 or (words and figures and words[0] > figures[0]):
        return False
    named = bool(words) and names_a_sum(cells[words[0]])
    if named:
        own = table.converting(table.columns[words[0]]).labels()
        adds = any(_adds_up(table, k, last, 2) for k in figures)
        return (own == cells[words[0]]).sum() == 1 and (adds or (not figures and len(cells) > 2))
    if words or "" not in cells:
        return len(figures) > 1 and all(_adds_up(table, k, last, 5) for k in figures)
    if not (figures and all(_adds_up(table, k, last, 2) for k in figures)):
        return False
    blank = table.converting(table.columns[cells.index("")]).labels()
    return bool(blank.isna().sum() == 1) and len(table.rows) > 3


def _adds_up(table: FileTable, position: int, last: bool, fewest: int) -> bool:
    """Whether the end of a column is the sum of at least so many of its other numbers."""
    try:
        with listening("none"):
            numbers = table.converting(table.columns[position]).numbers().to_numpy()
    except InputError:
        return False
    with np.errstate(all="ignore"):
        end, rest = numbers[-last], np.nan_to_num(np.delete(numbers, -last))
        return bool(np.count_nonzero(rest) >= fewest and np.isclose(end, rest.sum(), 1e-4, 0))


def without_summed_strata(table: FileTable, size: str) -> FileTable:
    """Less each row whose size adds up others, and whose label is empty or speaks of a total."""
    sizes = np.asarray(table.numbers(size), dtype=float)
    texts = [
        table.converting(each).labels().astype(object)
        for each in table.columns
        if not table.converting(each).looks_numeric()
    ]
    texts = [own for own in texts if own.notna().any()]
    named = np.zeros(len(sizes), dtype=bool)
    for own in texts:
        named |= own.map(
            lambda x: isinstance(x, str) and bool(names_a_sum(x) or _HINT.search(x))
        ).to_numpy(bool)
    named |= table.converting(table.columns[0]).labels().isna().to_numpy()
    sums, unused = adding_up(sizes, named, 0.02), Unused(table.name)
    for k in np.flatnonzero(sums).tolist():
        labels = [x for own in texts if isinstance(x := own.iloc[k], str)]
        unused.add(table.rows[k], labels, _ADDS)
    unused.tell()
    table, sizes = table.take(np.flatnonzero(~sums)), sizes[~sums]
    for k in (0, -1) if len(sizes) > 2 else ():
        if abs(2 * sizes[k] - sizes.sum()) <= 1e-3 * sizes[k]:
            warn(
                f"{table.name}: row {table.rows[k]} is as large as all the others together, and was "
                "taken for a stratum. If it is their total, remove it or call it Total."
            )
    return table
