"""Rows of a sample or a table of strata that only sum up the others."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, Mask
from calopt.errors import InputError
from calopt.files.numerals import is_number
from calopt.files.portable import cell_text
from calopt.files.stored import Stored, Texts
from calopt.files.table import FileTable
from calopt.files.unused import Unused
from calopt.guesses import listening, warn
from calopt.tables.sums import adding_up, names_a_sum, speaks_of_a_sum, summed_cells
from calopt.wording import some

_ADDS = "it adds up the others"
_STATISTIC = re.compile(
    r"(?i)(mean|average|median|min(imum)?|max(imum)?|count|n|sd|std\.? ?dev)[.:]?"
)
_HINT = re.compile(r"(?i)total|totaal|gesamt|^(all|sum|alle|overall|whole)\b(?! (other|rem))")
_END = 8  # rows, among which a file's statistics are looked for


def without_totals(table: FileTable, unused: Unused) -> FileTable:
    """Less the totals and means at its end, with their subtotals; and a total in its first row."""
    for last in (True, False):
        if len(table.rows) > 2:
            ends = list(zip(*(_end(each, last) for each in table.columns), strict=True))
            sums = _named_sums(table, ends, last) or _unnamed_sum(table, ends[0], last)
            for k, cells in sums.items():
                unused.add(table.rows[k], cells, _ADDS)
            table = table.take(np.delete(np.arange(len(table.rows)), list(sums)))
    return table


def _end(stored: Stored, last: bool) -> list[str]:
    """Its cells there, from the outside in."""
    if isinstance(stored, Texts):
        near = replace(stored, batches=stored.batches[-2:] if last else stored.batches[:1])
        text = "\0".join(near.joined())
        cells = text.rsplit("\0", _END)[: -_END - 1 : -1] if last else text.split("\0", 1)[:1]
    else:
        own = stored.cells().iloc[: -_END - 1 : -1] if last else stored.cells().iloc[:1]
        cells = [cell_text(cell) or "" for cell in own]
    return [cell.strip() for cell in cells]


def _figures(cells: tuple[str, ...]) -> list[int]:
    return [k for k, cell in enumerate(cells) if cell and is_number(cell)]


def _summary_label(cells: tuple[str, ...]) -> int | None:
    """The place of a word such as Total or Mean, if the row has only numbers after it."""
    figures = _figures(cells)
    filled = [k for k, cell in enumerate(cells) if cell]
    if not filled or filled[1:] != figures:
        return None
    return (
        filled[0] if names_a_sum(word := cells[filled[0]]) or _STATISTIC.fullmatch(word) else None
    )


def _named_sums(
    table: FileTable, ends: list[tuple[str, ...]], last: bool
) -> dict[int, tuple[str, ...]]:
    """Those rows by their positions, if the numbers of one bear its label out."""
    if (place := _summary_label(ends[0])) is None:
        return {}
    labels, count = table.converting(table.columns[place]).labels(), len(table.rows)
    found: dict[int, tuple[str, ...]] = {}
    for k, cells in enumerate(ends[: count - 2]):
        if _summary_label(cells) != place or (labels == cells[place]).sum() > 1:
            break
        found[count - 1 - k if last else k] = cells
    rest = np.delete(np.arange(count), list(found))
    for k, cells in found.items():
        label, figures = cells[place], _figures(cells)
        if names_a_sum(label) and not figures and len(cells) > 2:
            return found
        for numbers in (_numbers(table, j) for j in figures):
            if _sums_up(label, numbers[k], numbers[rest][~np.isnan(numbers[rest])]):
                inner = rest[_subtotals(labels.iloc[rest], numbers[rest])].tolist()
                return found | {j: (labels.iloc[j],) for j in inner}
    if totals := [
        table.rows[k] for k, cells in found.items() if "total" in cells[place].casefold()
    ]:
        warn(f"{table.name}: row {some(totals)} is called a total, but is none, and was kept.")
    return {}


def _sums_up(label: str, figure: float, others: Floats) -> bool:
    """A row that is called a total need only exceed all others: it may be rounded, or out of date."""
    if np.count_nonzero(others) < 2:
        return False
    with np.errstate(all="ignore"):
        if "total" in label.casefold() and figure > others.max():
            return True
        wanted = others.sum() if names_a_sum(label) else others.mean()
        return bool(np.isclose(figure, wanted, 1e-4 if names_a_sum(label) else 2e-3, 0))


def _subtotals(labels: pd.Series, numbers: Floats) -> Mask:
    named = labels.isin([x for x in labels.dropna().unique() if speaks_of_a_sum(x)]).to_numpy()
    return adding_up(np.nan_to_num(numbers), named, 1e-4, covering=True)


def _unnamed_sum(
    table: FileTable, cells: tuple[str, ...], last: bool
) -> dict[int, tuple[str, ...]]:
    """With no word for a sum, all the numbers of the row must add up their columns."""
    k, figures = (len(table.rows) - 1) * last, _figures(cells)
    words = [j for j, cell in enumerate(cells) if cell and not is_number(cell)]

    def adds_up(position: int, fewest: int) -> bool:
        numbers = _numbers(table, position)
        with np.errstate(all="ignore"):
            rest = np.nan_to_num(np.delete(numbers, k))
            return bool(
                np.count_nonzero(rest) >= fewest and np.isclose(numbers[k], rest.sum(), 1e-4, 0)
            )

    if not figures or words[1:] or (words and words[0] > figures[0]):
        return {}
    if words or "" not in cells:
        return {k: cells} if figures[1:] and all(adds_up(j, 5) for j in figures) else {}
    if len(table.rows) < 4 or not all(adds_up(j, 2) for j in figures):
        return {}
    gaps = table.converting(table.columns[cells.index("")]).labels().isna().sum()
    return {k: cells} if gaps == 1 else {}


def _numbers(table: FileTable, position: int) -> Floats:
    """NaN throughout, if the column has something else."""
    try:
        with listening("none"):
            return np.asarray(table.converting(table.columns[position]).numbers(), dtype=float)
    except InputError:
        return np.full(len(table.rows), np.nan)


def without_summed_strata(table: FileTable, size: str) -> FileTable:
    """Less each row whose size adds up others, and whose label is empty or speaks of a total."""
    sizes, unused = np.asarray(table.numbers(size), dtype=float), Unused(table.name)
    every = (table.converting(each) for each in table.columns)
    worded = [x.labels().astype(object).fillna("") for x in every if not x.looks_numeric()]
    texts = [own.tolist() for own in worded if own.any()][:4]
    levels = list(zip(*texts, strict=True)) or [("",)] * len(sizes)
    named = np.array([[names_a_sum(x) or bool(_HINT.search(x)) for x in own] for own in levels])
    named[:, 0] |= table.converting(table.columns[0]).labels().isna().to_numpy()
    sums = summed_cells(levels, sizes, named, 0.02, covering=False)
    for k in np.flatnonzero(sums).tolist():
        unused.add(table.rows[k], levels[k], _ADDS)
    unused.tell()
    kept = np.flatnonzero(~sums)
    table, sizes, levels = table.take(kept), sizes[kept], [levels[k] for k in kept.tolist()]
    if (doubtful := _may_be_sums(levels, sizes)).any():
        warn(
            f"{table.name}: row {some(list(table.rows[doubtful]))} may be a total of others, and was "
            "taken for a stratum. If it is one, remove it."
        )
    return table


def _may_be_sums(levels: list[tuple[str, ...]], sizes: Floats) -> Mask:
    """The rows that are called totals, or that together add up all the others."""
    called = np.array([any("total" in label.casefold() for label in own) for own in levels])
    if len(sizes) < 3 or len(set(sizes)) < 3:
        return called
    larger = np.repeat((sizes > sizes.min())[:, None], len(levels[0]), axis=1)
    found = summed_cells(levels, sizes, larger, 1e-9, covering=True)
    return called | found if 2 * sizes[found].sum() > 0.999 * sizes.sum() else called
