"""Bringing the rows of each household into one partition, and their weights back to where they were."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats
from calopt.distributed.partitions import as_text, frame_of, lazily
from calopt.extras import need
from calopt.tables import Lazy, columns

if TYPE_CHECKING:
    from dask.delayed import Delayed

# While a row is away: where it goes, its label in the index, and where it was.
_TO, _INDEX, _PART, _PLACE = "(to)", "(index)", "(partition)", "(place)"


def by_household(
    parts: Sequence[Delayed], empty: pd.DataFrame, names: Sequence[Hashable]
) -> list[Delayed]:
    """As many partitions with the columns of `empty`, none of which cuts a household."""
    tag = need("dask", "A Dask DataFrame").delayed(partial(_tagged, list(empty), names, len(parts)))
    tagged = [tag(part, k) for k, part in enumerate(parts)]
    moved = _sent(tagged, _tagged(list(empty), names, 1, empty, 0), _TO)
    return lazily(partial(_in_order, empty.index.name), moved)


def weights_back(
    weigh: Callable[[pd.DataFrame], Floats], moved: Sequence[Delayed]
) -> list[Delayed]:
    """The weights of the rows of each original partition, from those of the partitions `by_household`."""
    empty = pd.DataFrame({_PART: np.zeros(0, int), _PLACE: np.zeros(0, int), "weight": 1.0})
    return lazily(_by_place, _sent(lazily(partial(_weighed, weigh), moved), empty, _PART))


def _sent(parts: Sequence[Delayed], empty: pd.DataFrame, column: str) -> list[Delayed]:
    """Each row in the partition whose number it has in that column."""
    if len(parts) == 1:
        return list(parts)
    rows: Lazy = frame_of(parts, empty)
    ends = list(range(len(parts) + 1))
    return list(rows.set_index(column, divisions=ends, shuffle_method="tasks").to_delayed())


def _tagged(
    kept: list[Hashable], names: Sequence[Hashable], count: int, frame: pd.DataFrame, part: int
) -> pd.DataFrame:
    keys = np.zeros(len(frame), dtype=np.uint64)
    for name in names:
        texts = as_text(columns.find(frame, name, "same_within"))
        keys = keys * np.uint64(31) + pd.util.hash_array(texts, categorize=False)
    tags = {_TO: (keys % np.uint64(count)).astype(int), _PLACE: np.arange(len(frame))}
    labels = frame.index.to_flat_index().array
    return frame[kept].reset_index(drop=True).assign(**tags, **{_PART: part, _INDEX: labels})


def _in_order(index: Hashable, frame: pd.DataFrame) -> pd.DataFrame:
    """The same order in every run, and the index that messages quote."""
    frame = frame.sort_values([_PART, _PLACE])
    return frame.set_axis(pd.Index(frame[_INDEX].array, name=index))


def _weighed(weigh: Callable[[pd.DataFrame], Floats], frame: pd.DataFrame) -> pd.DataFrame:
    return frame[[_PART, _PLACE]].reset_index(drop=True).assign(weight=weigh(frame))


def _by_place(frame: pd.DataFrame) -> Floats:
    return frame.sort_values(_PLACE)["weight"].to_numpy()
