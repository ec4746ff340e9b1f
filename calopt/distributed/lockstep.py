"""Solving all groups in the same passes over the partitions.

Each group's solver is the usual one, on a thread of its own. When all of them wait for a sum over the
partitions, one map-reduce gives every sum. The threads only keep each solver's place.

A solver must hold no lock while it waits. In Python 3.11 a `cached_property` has one for all instances.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError, Future
from contextvars import ContextVar, copy_context
from functools import partial
from queue import SimpleQueue
from threading import Thread
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from calopt.distributed.partitions import map_reduce

if TYPE_CHECKING:
    from dask.delayed import Delayed

    from calopt.distributed.pieces import Piece, Stored

T = TypeVar("T")

# So many groups share their passes.
_AT_ONCE = 250


class _Request(NamedTuple):
    group: int
    measure: Callable[[Piece], Any]
    merge: Callable[[Any, Any], Any]
    answer: Future[Any]


# In a solver's thread, where it leaves its requests, and None when it has ended.
_REQUESTS: ContextVar[SimpleQueue[_Request | None] | None] = ContextVar("requests", default=None)


def sum_over(
    stored: Sequence[Delayed],
    group: int,
    measure: Callable[[Piece], T],
    merge: Callable[[T, T], T] = operator.add,
) -> T:
    """The merged measures of a group's pieces."""
    request = _Request(group, measure, merge, Future())
    if (requests := _REQUESTS.get()) is None:
        _serve(stored, [request])
    else:
        requests.put(request)
    found: T = request.answer.result()
    return found


def alone(work: Callable[[], T]) -> T:
    """Work that takes passes of its own. So do all later sums of the solver that asks for it."""
    _REQUESTS.set(None)
    return work()


def in_lockstep(stored: Sequence[Delayed], work: Callable[[int], T], count: int) -> list[Future[T]]:
    """What the work gives or raises for each of so many groups. It takes its sums by `sum_over`."""
    results: list[Future[T]] = [Future() for _ in range(count)]
    requests: SimpleQueue[_Request | None] = SimpleQueue()

    def run(k: int) -> None:
        _REQUESTS.set(requests)
        try:
            results[k].set_result(work(k))
        except BaseException as error:
            results[k].set_exception(error)
        requests.put(None)

    for first in range(0, count, _AT_ONCE):
        waiting: list[_Request] = []
        try:
            for k in range(count)[first : first + _AT_ONCE]:
                Thread(target=copy_context().run, args=(run, k), daemon=True).start()
                waiting += filter(None, [requests.get()])
            while waiting:
                _serve(stored, waiting)
                waiting = sorted(filter(None, [requests.get() for _ in waiting]))
        finally:
            for request in (x for x in waiting if not x.answer.done()):
                request.answer.set_exception(CancelledError())
    return results


def _serve(stored: Sequence[Delayed], requests: Sequence[_Request]) -> None:
    measures, merges = {x.group: x.measure for x in requests}, {x.group: x.merge for x in requests}
    sums = map_reduce(partial(_measured, measures), stored, partial(by_group, merges.__getitem__))
    for request in requests:
        request.answer.set_result(sums[request.group])


def _measured(measures: Mapping[int, Callable[[Piece], T]], stored: Stored) -> dict[int, T]:
    return {k: measure(stored.pieces[k]) for k, measure in measures.items() if k in stored.pieces}


def by_group(
    merge_of: Callable[[int], Callable[[T, T], T]], first: Mapping[int, T], second: Mapping[int, T]
) -> dict[int, T]:
    """The sums of two sets of partitions together."""
    both = {k: merge_of(k)(first[k], second[k]) for k in first.keys() & second.keys()}
    return {**first, **second, **both}
