"""The partitions of a Dask DataFrame: where they come from and go, and sums over them."""

from __future__ import annotations

import contextlib
import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import partial, reduce
from itertools import islice
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, Table
from calopt.design.description import Description
from calopt.errors import InputError
from calopt.extras import need
from calopt.tables import Categories, Lazy, columns
from calopt.tables.labels import spelt
from calopt.variance import Draw
from calopt.variance.sampling import independent

if TYPE_CHECKING:
    import dask.dataframe as dd
    from dask.delayed import Delayed

T = TypeVar("T")

# So many results are merged in one task, in a fixed order, so that rounding is the same in every run.
FAN_IN = 16


def narrowed(data: dd.DataFrame, names: Sequence[Hashable]) -> Lazy:
    """The frame with these columns only. Dask may cut other columns into other partitions."""
    empty = no_rows(data)
    found = (columns.find(empty, name, "a target or an option").name for name in names)
    kept = list(dict.fromkeys(found)) or list(empty.columns[:1])
    rows: Lazy = data
    try:
        rows[kept].optimize()  # only as a trial: an optimized frame no longer aligns with `data`
    except ValueError:  # Dask's optimizer fails on some columns of a categorized frame
        return rows.map_partitions(operator.itemgetter(kept), meta=empty[kept])
    return rows[kept]


def no_rows(data: dd.DataFrame) -> pd.DataFrame:
    """A frame of pandas with its columns and their types."""
    return pd.DataFrame(need("dask.dataframe.utils", "A Dask DataFrame").make_meta(data))


def lazily(function: Callable[..., object], parts: Iterable[Delayed]) -> list[Delayed]:
    """The function of each part, not yet computed."""
    delayed = need("dask", "A Dask DataFrame").delayed
    shared = delayed(_Shared(function), traverse=False)
    return [delayed(_Shared.call)(shared, part) for part in parts]


class _Shared:
    """A function that stands in the graph once, however much it holds and however many tasks call it."""

    def __init__(self, function: Callable[..., object]) -> None:
        self.function = function

    def call(self, part: object) -> object:
        return self.function(part)


def frame_of(parts: Sequence[Delayed], empty: pd.DataFrame, divisions: object = None) -> Lazy:
    """A frame of these partitions, whose types stay as they are. `empty` has its columns."""
    dask, dd = need("dask", "A Dask DataFrame"), need("dask.dataframe", "A Dask DataFrame")
    meta = need("dask.dataframe.utils", "A Dask DataFrame").clear_known_categories(empty)
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed(list(parts), meta, divisions, verify_meta=False)


def map_reduce(
    measure: Callable[[Any], T | None],
    parts: Iterable[Delayed],
    merge: Callable[[T, T], T] = operator.add,
) -> T:
    """The merged measures of the parts. A measure of None counts for nothing."""
    join = need("dask", "A Dask DataFrame").delayed(partial(_merged, merge))
    results: list[Lazy] = lazily(measure, parts)
    while len(results) > 1:
        results = [join(*results[k : k + FAN_IN]) for k in range(0, len(results), FAN_IN)]
    merged: T = results[0].compute()
    return merged


def _merged(merge: Callable[[T, T], T], *results: T | None) -> T | None:
    found = [result for result in results if result is not None]
    return reduce(merge, found) if found else None


def add_each(first: Iterable[Table], second: Iterable[Table]) -> Any:
    return tuple(map(operator.add, first, second))


def distinct_labels(data: dd.DataFrame, names: Sequence[Hashable]) -> pd.DataFrame:
    """A frame in which each of these columns has each of its labels once. It takes one pass."""
    if not names:
        return pd.DataFrame()

    def distinct(frame: pd.DataFrame) -> pd.DataFrame:
        found = (own.dropna().drop_duplicates().astype(object) for _, own in frame.items())
        return pd.concat([own.reset_index(drop=True) for own in found], axis=1)

    parts = narrowed(data, names).to_delayed()
    return map_reduce(distinct, parts, lambda *frames: distinct(pd.concat(frames)))


def stacked(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Frames with the same columns, one below another. Categories that differ are joined."""
    frames = [frame for frame in frames if len(frame)] or frames[:1]
    out = pd.DataFrame(index=range(sum(map(len, frames))))
    for name in frames[0]:
        own = [frame[name] for frame in frames]
        types = {x.cat.categories.dtype if x.dtype == "category" else None for x in own}
        if len(types) == 1 and None not in types:
            out[name] = pd.api.types.union_categoricals(own, ignore_order=True)
        else:
            out[name] = pd.concat(own, ignore_index=True)
    return out


def as_text(column: pd.Series) -> np.ndarray:
    """Its labels as text, which means the same in every partition, whatever their types."""
    found = Categories.of(column)
    return np.array([*map(spelt, found.labels.tolist()), ""], dtype=object)[found.codes]


def plain_draw(data: pd.DataFrame, weights: Floats) -> Draw:
    """A first step for rows whose variance is taken elsewhere."""
    return Draw(weights, independent(0.0, len(weights)), data)


def named_by(description: Description, *options: str) -> list[Hashable]:
    """The columns that these arguments of `Design` name."""
    stages = (stage for x in options for stage in columns.as_list(getattr(description, x)))
    return [name for stage in stages for name in columns.as_list(stage)]


def design_weights(description: Description, frame: pd.DataFrame) -> Floats:
    """Those of one partition, which may have no rows, or only weights of zero."""
    found = description.read_weights(frame, whole=False) if len(frame) else None
    return np.ones(len(frame)) if found is None else found


def from_parts(readers: Iterable[Callable[[], pd.DataFrame]], empty: pd.DataFrame) -> Lazy:
    """A frame with a partition from each reader. `empty` has its columns and their types."""
    delayed, dd = need("dask", "A folder").delayed, need("dask.dataframe", "A folder")
    meta = need("dask.dataframe.utils", "A folder").clear_known_categories(empty)
    return dd.from_delayed([delayed(each)() for each in readers], meta, verify_meta=False)


def consume(column: Lazy, takers: Iterable[tuple[Callable[..., object], int]]) -> None:
    """Call each taker with a list of so many of the column's partitions, in their order."""
    dask, parts = need("dask", "A Dask DataFrame"), iter(column.to_delayed())
    dask.compute(*(dask.delayed(take)(list(islice(parts, count))) for take, count in takers))


@contextlib.contextmanager
def connected(scheduler: str | None) -> Iterator[None]:
    """Without a scheduler, the work stays on this machine."""
    with contextlib.ExitStack() as stack:
        if scheduler is not None:
            connect = need("distributed", "A scheduler").Client
            try:
                stack.enter_context(connect(scheduler))
            except (OSError, ValueError) as error:
                raise InputError(
                    f"The scheduler {scheduler} cannot be reached ({error}). Check its address."
                ) from error
        yield
