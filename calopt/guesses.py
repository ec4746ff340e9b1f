"""Telling the user what was guessed about a file, left unused, or lost in writing it."""

from __future__ import annotations

import contextlib
import inspect
import logging
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Literal

from calopt.errors import CaloptWarning

_log = logging.getLogger("calopt.files")

Voice = Literal["warning", "log", "none"]


@dataclass(frozen=True)
class _Listener:
    voice: Voice = "warning"
    heard: dict[str, None] = field(default_factory=dict)


# The filters of `warnings` are shared by all threads, so they cannot serve to listen.
_LISTENER: ContextVar[_Listener | None] = ContextVar("listener", default=None)


def warn(message: str) -> None:
    """Log it, and give a `CaloptWarning` at the caller's own line."""
    listener = _LISTENER.get() or _Listener()
    if message in listener.heard or listener.voice == "none":
        return
    listener.heard[message] = None
    _log.warning("%s", message)
    if listener.voice == "warning":
        frame, level = inspect.currentframe(), 1
        while frame and frame.f_globals.get("__package__", "") and _is_ours(frame.f_globals):
            frame, level = frame.f_back, level + 1
        warnings.warn(message, CaloptWarning, stacklevel=level)


def heard() -> list[str]:
    """What was said so far in the present block of `listening`."""
    return list((_LISTENER.get() or _Listener()).heard)


def _is_ours(names: dict[str, object]) -> bool:
    return str(names["__package__"]).partition(".")[0] == "calopt"


@contextlib.contextmanager
def listening(voice: Voice | None = None) -> Iterator[None]:
    """In the block, each message is said once. Without a voice, a listener outside goes on."""
    outer = _LISTENER.get()
    listener = _Listener(voice) if voice else outer or _Listener()
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)
