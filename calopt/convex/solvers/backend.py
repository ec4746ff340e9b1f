"""The interface between a program and a solver."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from calopt.convex.arrays import Floats
from calopt.convex.program import Program, Solution


@dataclass(frozen=True, eq=False)
class Settings:
    """What the caller asks of a solver.

    Attributes:
        tol: The largest relative error that any target may have.
        max_iter: The most iterations, or None for the solver's own limit.
        start: Multipliers of a similar program, which the solver may start from.
        options: The caller's `solver_options`.
    """

    tol: float
    max_iter: int | None = None
    start: Floats | None = None
    options: Mapping[str, object] = field(default_factory=dict)


class Backend(ABC):
    """A solver of calibration programs.

    Attributes:
        tol: The tolerance that applies when the caller sets none.
        option_names: The `solver_options` that it takes, or None if it checks them itself.
    """

    tol = 1e-9
    option_names: Collection[str] | None = ()

    @property
    def name(self) -> str:
        """What results and messages call this solver."""
        return type(self).__name__

    def refusal(self, program: Program) -> str | None:
        """What this solver cannot express in `program`, or None if it can take it."""
        return None

    @abstractmethod
    def solve(self, program: Program, settings: Settings) -> Solution:
        """The best weights and multipliers found, whether or not they are good enough."""
