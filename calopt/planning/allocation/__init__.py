"""How many units to sample, and in which strata."""

from calopt.planning.allocation.result import Allocation

__all__ = ["Allocation"]
