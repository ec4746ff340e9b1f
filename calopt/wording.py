"""Pieces of messages, and the checks of options that hold one value."""

from __future__ import annotations

import contextlib
import difflib
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import cast

import numpy as np

from calopt.errors import CaloptError, InputError


def quote(label: object) -> str:
    """A label as the user would type it, without the name of a NumPy type."""
    if isinstance(label, tuple):
        return f"({', '.join(quote(part) for part in label)})"
    return repr(str(label)) if isinstance(label, str) else str(label)


def some(labels: Sequence[object], most: int = 5, quoted: bool = True) -> str:
    """The first few labels, and how many more there are."""
    shown = ", ".join(quote(label) if quoted else str(label) for label in labels[:most])
    return shown if len(labels) <= most else f"{shown} and {len(labels) - most:,} more"


def some_of(items: Sequence[int], describe: Callable[[int], str]) -> str:
    """`some` for numbered things, of which only the few that are shown need describing."""
    return some([describe(k) for k in items[:5]] + [""] * (len(items) - 5), quoted=False)


def number(value: float, digits: int = 7) -> str:
    """A number to so many significant digits, with its thousands grouped."""
    if math.isfinite(value) and 10.0**digits <= abs(value) < 1e15:
        return f"{value:,.0f}"
    return f"{value + 0.0:,.{digits}g}"


def apart(first: float, second: float) -> tuple[str, str]:
    """Two numbers, with as many digits as it takes to see that they differ."""
    for digits in range(7, 18):
        if number(first, digits) != number(second, digits):
            break
    return number(first, digits), number(second, digits)


def check_flag(option: str, value: object) -> bool:
    """The option as True or False."""
    if not (isinstance(value, bool | np.bool_ | Integral | None) and value in (0, 1, None)):
        raise InputError(f"{option} must be True or False, not {quote(value)}.")
    return bool(value)


def plural(count: int, noun: str) -> str:
    """'1 row', '2 rows'."""
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def suggest(word: object, known: Iterable[object], likeness: float = 0.6) -> str:
    """' Did you mean …?' if a known word is close, and otherwise nothing."""
    names = {str(name).casefold(): name for name in known}
    close = difflib.get_close_matches(str(word).casefold(), names, 1, likeness)
    return f" Did you mean {quote(names[close[0]])}?" if close else ""


def check_choice(option: str, value: object, choices: Iterable[str | None]) -> None:
    """Raise unless the option has one of its allowed values."""
    choices = list(choices)
    if not (isinstance(value, str | None) and value in choices):
        named = [choice for choice in choices if choice is not None]
        raise InputError(
            f"{option}={quote(value)} is not known.{suggest(value, named)} "
            f"Choose from {some(named, 30)}."
        )


def check_number(
    option: str, value: object, low: float = 0, high: float = math.inf, closed: bool = False
) -> float:
    """The option as a finite float strictly between `low` and `high`, or at one if `closed`."""
    if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
        x = float(value)
        if low < x < high or (closed and x in (low, high)):
            return x
    above = [f"{'at least' if closed else 'above'} {low:g}"] if low > -math.inf else []
    below = [f"{'at most' if closed else 'below'} {high:g}"] if high < math.inf else []
    limits = " and ".join(above + below) or "that is finite"
    raise InputError(f"{option} must be a number {limits}, not {quote(value)}.")


def check_count(option: str, value: object, least: int = 1, most: float = 1e15) -> int:
    """The option as a whole number from `least` to `most`."""
    whole = isinstance(value, Integral) or (
        isinstance(value, float | np.floating) and value.is_integer()
    )
    if not whole or isinstance(value, bool) or (count := int(cast("int", value))) < least:
        raise InputError(
            f"{option} must be a whole number of at least {least}, not {quote(value)}."
        )
    if count > most:
        raise InputError(f"{option} is {count:,}, which is too large. Give at most {most:,.0f}.")
    return count


def check_seed(seed: object) -> int:
    """A seed of any length."""
    return check_count("seed", seed, 0, math.inf)


def check_text(option: str, value: object) -> None:
    """Raise unless the option is text or None."""
    if not isinstance(value, str | None):
        raise InputError(f"{option} must be text, not {quote(value):.60}.")


def check_path(path: object) -> Path:
    """The name of a file, as a path."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"`path` must be the name of a file, not a {type(path).__name__}.")
    return Path(path)


@contextlib.contextmanager
def callers_code(what: str) -> Iterator[None]:
    """Reports the usual slips in a function that the caller passed as bad input."""
    try:
        yield
    except CaloptError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{what} It raised {type(error).__name__}: {error}") from error
