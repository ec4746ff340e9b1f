"""The three ways in which a call can fail."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd


class CaloptError(Exception):
    """Base of every error that calopt raises on purpose."""


class InputError(CaloptError, ValueError):
    """The data, targets or options cannot be used as given."""


class InfeasibleError(CaloptError):
    """No solution exists.

    Attributes:
        conflict: The targets that cannot hold together: `variable`, `level`, `target`, the range
            that each can reach with the others met, and its multiplier in the certificate.
        misses: The targets that the last attempt missed, worst first.
        least_change: The targets to change, and the `nearest` values that can be met.
    """

    # For one message on several groups: the cause, and the changes of options that would work.
    _parts: tuple[str, dict[str, Any]] | None = None

    def __init__(
        self,
        message: str,
        conflict: pd.DataFrame | None = None,
        misses: pd.DataFrame | None = None,
        least_change: pd.DataFrame | None = None,
    ) -> None:
        super().__init__(message)
        self.conflict = conflict
        self.least_change = least_change
        self.misses = misses


class ConvergenceError(CaloptError):
    """The solver stopped short, and nothing proves that no solution exists.

    Attributes:
        misses: The targets that the last attempt missed, worst first.
    """

    def __init__(self, message: str, misses: pd.DataFrame | None = None) -> None:
        super().__init__(message)
        self.misses = misses
