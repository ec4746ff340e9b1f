"""The labels and user-missing values of a column."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from calopt.tables.labels import spelt


@dataclass(frozen=True)
class Variable:
    """What an SPSS, Stata or SAS file says of a column.

    Attributes:
        missing: The ranges of codes that are user-missing.
        letters: The letters that stand for kinds of missing number.
    """

    label: str | None = None
    value_labels: Mapping[Any, str] = field(default_factory=dict)
    missing: Sequence[tuple[Any, Any]] = ()
    letters: Sequence[str] = ()
    display: str | None = None
    measure: str | None = None

    def without_letters(self, column: pd.Series[Any]) -> pd.Series[Any]:
        return column.mask(column.isin(self.letters)).astype(float) if self.letters else column

    def valid(self, column: pd.Series[Any]) -> pd.Series[Any]:
        """The column without its user-missing values."""
        column = self.without_letters(column)
        for low, high in self.missing:
            column = column.mask(column == low if low == high else column.between(low, high))
        return column

    @cached_property
    def names(self) -> dict[Any, str]:
        """The label of each code; one that several codes share gets the code added."""
        counts = Counter(label.strip().casefold() for label in self.value_labels.values())
        return {
            code: label.strip()
            if counts[label.strip().casefold()] == 1
            else f"{label} ({spelt(code)})"
            for code, label in self.value_labels.items()
            if label.strip()
        }
