"""Simple random samples in one pass over a frame that comes in pieces (book 3.3)."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from calopt.errors import InfeasibleError, InputError
from calopt.tables.copies import concat, from_arrow

STREAM_SCHEMES = ("reservoir", "selection_rejection")


def _checked(pieces: Iterable[object]) -> Iterable[pd.DataFrame]:
    for piece in map(from_arrow, pieces):
        if not isinstance(piece, pd.DataFrame):
            raise InputError(f"A stream must yield DataFrames, not {type(piece).__name__}.")
        yield piece


def reservoir(
    pieces: Iterable[object], n: int, rng: np.random.Generator
) -> tuple[pd.DataFrame, int]:
    """n rows, and the number of rows seen. Row k enters with chance n/k, in place of any other."""
    kept, slots, seen = None, np.zeros(0, dtype=np.intp), 0
    for piece in _checked(pieces):
        k = seen + np.arange(len(piece))
        wanted = np.where(k < n, k, rng.integers(k + 1))
        entering, seen = np.flatnonzero(wanted < n), seen + len(piece)
        kept = piece.iloc[entering] if kept is None else concat([kept, piece.iloc[entering]])
        slots = np.append(slots, wanted[entering])
        latest = ~pd.Index(slots).duplicated(keep="last")
        kept, slots = kept[latest], slots[latest]
    if kept is None or seen < n:
        raise InfeasibleError(f"n = {n:,} is out of reach: the stream had {seen:,} rows.")
    return kept, seen


def selection_rejection(
    pieces: Iterable[object], n: int, population: int, rng: np.random.Generator
) -> pd.DataFrame:
    """n of a known number of rows. Each is taken with chance (still needed)/(still to come)."""
    if n > population:
        raise InfeasibleError(f"n = {n:,} is out of reach: there are {population:,} units.")
    kept, seen, needed = [], 0, n
    for piece in _checked(pieces):
        scaled = rng.random(len(piece)) * (population - seen - np.arange(len(piece)))
        rows = []
        for row in np.flatnonzero(scaled < needed):  # the need only falls, so no other row can pass
            if scaled[row] < needed:
                rows.append(int(row))
                needed -= 1
        kept.append(piece.iloc[rows])
        seen += len(piece)
    if seen != population:
        raise InputError(f"The stream had {seen:,} rows, but `population` is {population:,}.")
    return concat(kept)
