"""Progress on long work, as log records that a command can show as a bar."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from typing import TypeVar

T = TypeVar("T")

LOG = logging.getLogger(__name__)


def tracked(items: Sequence[T], what: str) -> Iterator[T]:
    """The items, with a record at the level DEBUG before each and after the last."""
    for done, item in enumerate(items):
        LOG.debug("%s: %d of %d", what, done, len(items))
        yield item
    LOG.debug("%s: %d of %d", what, len(items), len(items))
