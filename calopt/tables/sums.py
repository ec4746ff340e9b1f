"""The rows of a published table that only add up others: its totals and subtotals."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Hashable, Sequence

import numpy as np

from calopt.convex.arrays import Floats, Mask

# By so much a published total may miss the sum of its rows, each of which is rounded.
ROUNDING = 0.005

_NAMES = re.compile(
    r"(?:(?:grand|sub|overall|row|column)[ -]?)?totals?(?: (?:population|persons|sample))?"
    r"|sum|all|overall"
    r"|all (?:persons|people|ages|adults|households|usual residents|categories)|both sexes"
    r"|insgesamt|gesamt|summe|zusammen|ensemble|totale|totaal|totalt|total général"
)


def names_a_sum(label: str) -> bool:
    """Whether the label is a word for one, and nothing more."""
    return bool(_NAMES.fullmatch(" ".join(label.casefold().split()).strip(":.() ")))


def speaks_of_a_sum(label: str) -> bool:
    """Whether it is a word for one, or has such a word in it, as "North, total" has."""
    return names_a_sum(label) or bool(
        re.search(r"(?i)\b(sub)?totals?\b|^all categories\b|^net:", label)
    )


def adding_up(values: Floats, suspects: Mask, tolerance: float, covering: bool = False) -> Mask:
    """The suspects that are the sum of a run of rows just before or just after them.

    Args:
        tolerance: Relative; published figures are rounded one by one.
        covering: Whether to find none, unless every other row is in such a run.
    """
    count, figures = len(values), values.tolist()
    found, covered = np.zeros(count, dtype=bool), np.zeros(count, dtype=bool)
    whole = sum(figures)
    for k in (k for k in (count - 1, 0) if count > 1 and suspects[k]):
        if abs(whole - 2 * figures[k]) <= (tolerance if count > 2 else 0) * abs(figures[k]):
            found[k] = True
            return found
    if not (values >= 0).all():
        return found
    # The smaller sums go first, and leave the chain of rows; so a larger one meets only plain rows.
    links = {-1: list(range(-1, count - 1)), 1: list(range(1, count + 1))}
    effort = 50 * count
    for k in sorted(np.flatnonzero(suspects).tolist(), key=figures.__getitem__):
        runs = [_run(figures, links[side], k, tolerance) for side in (-1, 1)] if effort > 0 else []
        effort -= sum(len(rows) for _, rows in runs)
        fits = [
            (covered[rows].any(), miss, rows) for miss, rows in runs if miss <= tolerance and rows
        ]
        if fits:
            *_, rows = min(fits, key=lambda fit: fit[:2])
            found[k], covered[rows] = True, True
            before, after = links[-1][k], links[1][k]
            if before >= 0:
                links[1][before] = after
            if after < count:
                links[-1][after] = before
    return (
        found if not covering or (found | covered | (values == 0)).all() else np.zeros_like(found)
    )


def _run(
    figures: list[float], link: list[int], k: int, tolerance: float
) -> tuple[float, list[int]]:
    """The rows on one side that come nearest to adding up to row k, and their relative miss."""
    rows, total, goal, row = list[int](), 0.0, figures[k], link[k]
    while 0 <= row < len(figures) and abs(total + figures[row] - goal) <= abs(total - goal):
        rows.append(row)
        total, row = total + figures[row], link[row]
    miss = abs(total - goal) / (goal or 1)
    return np.inf if miss and len(rows) == 1 else miss, rows  # a single row is rounded alike


def summed_cells(
    levels: Sequence[tuple[Hashable, ...]],
    values: Floats,
    suspects: Mask,
    tolerance: float,
    covering: bool,
) -> Mask:
    """The same in a table of several variables. `suspects` has a column for each."""
    found = np.zeros(len(levels), dtype=bool)
    for axis in np.flatnonzero(suspects.any(axis=0)) if suspects.shape[1] > 1 else ():
        lines: defaultdict[tuple[Hashable, ...], list[int]] = defaultdict(list)
        for k, level in enumerate(levels):
            lines[level[:axis] + level[axis + 1 :]].append(k)
        for rows in lines.values():
            found[rows] |= adding_up(values[rows], suspects[rows, axis], tolerance, covering)
    # What is left stands beside the rows that it adds up, as in a pivot table.
    rest = np.flatnonzero(~found)
    found[rest] = adding_up(
        values[rest], np.asarray(suspects[rest].any(axis=1)), tolerance, covering
    )
    return found


def absent_sums(
    levels: Sequence[tuple[Hashable, ...]], values: Floats, absent: Mask, whole: float | None
) -> Mask:
    """Totals under any name: cells that add up others, and have a label that the sample lacks.

    `whole` is what the plain cells must add up to, if that is known.
    """
    lacking = np.asarray(absent.any(axis=1))
    # Beside a single level, one that is as large is just another level.
    present = [
        {level[k] for level, x in zip(levels, absent[:, k], strict=True) if not x}
        for k in range(absent.shape[1])
    ]
    suspects = absent & np.array([len(own) > 1 for own in present])
    found = summed_cells(levels, values, suspects, ROUNDING, covering=True)
    if found.any() and (lacking & ~found).sum() <= 1:
        return found
    # Bands may overlap. Then those that the sample has make up the total by themselves.
    plain, totals = (
        values[~lacking],
        [whole] if whole else values[lacking & (values == values.max())],
    )
    complete = len(plain) > 1 and np.isclose(totals, plain.sum(), ROUNDING / 5, 0).any()
    said = any(
        speaks_of_a_sum(str(levels[k][0]))
        for k in np.flatnonzero(np.isclose(values, plain.sum(), ROUNDING / 5, 0)).tolist()
    )
    if complete and absent.shape[1] == 1 and (said or are_runs(values[lacking], plain)):
        return lacking
    if found.any():
        return found
    # A sum of just some rows shows by being exact, in a figure with three digits or more.
    sharp = np.array([len(f"{x:.12e}".partition("e")[0].strip("0.-")) > 3 for x in values])
    return summed_cells(levels, values, suspects & sharp[:, None], 1e-12, covering=False)


def are_runs(sums: Floats, values: Floats) -> bool:
    """Whether each is the sum of two or more values in a row."""
    if len(sums) * len(values) > 10**7:
        return False
    ends = np.append(0, values.cumsum())
    low, high = (ends + sums[:, None] * (1 + x * ROUNDING / 2) for x in (-1, 1))
    first = np.maximum(ends.searchsorted(low), np.arange(len(ends)) + 2)
    return bool((first < ends.searchsorted(high, "right")).any(axis=1).all())
