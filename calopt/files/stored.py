"""A column as its file stores it, with what the file says of it."""

from __future__ import annotations

import zlib
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from calopt.convex.arrays import Ints
from calopt.files.clocks import Clock
from calopt.tables.labels import spelt


@dataclass(frozen=True)
class Variable:
    """What a file of SPSS, Stata, SAS or R says of a column.

    Attributes:
        missing: The ranges of codes that are user-missing.
        letters: The letters that stand for kinds of missing number.
        display: The format in which its program shows it.
        storage: Its type there, such as "int8" or "string".
        size: The bytes that a text may have.
        width: That of its column on the screen.
        clock: What its numbers count, if they are dates or times.
    """

    label: str | None = None
    value_labels: Mapping[Any, str] = field(default_factory=dict)
    missing: Sequence[tuple[Any, Any]] = ()
    letters: Sequence[str] = ()
    display: str | None = None
    measure: str | None = None
    storage: str | None = None
    size: int = 0
    width: int = 0
    alignment: str | None = None
    clock: Clock | None = None

    @property
    def has_codes(self) -> bool:
        return bool(self.value_labels or self.missing or self.letters)

    def without_letters(self, column: pd.Series) -> pd.Series:
        if not self.letters:
            return column
        return column.astype(object).mask(column.isin(self.letters)).astype(float)

    def valid(self, column: pd.Series) -> pd.Series:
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


PLAIN = Variable()
_BYTES = np.array([256**count - 1 for count in range(9)], dtype=np.uint64)  # masks of so many


class Percentage(float):
    """A number that its file shows with a percent sign."""


@dataclass(frozen=True, eq=False)
class Stored(ABC):
    """It is converted only when it is used, or written in another format."""

    name: str
    variable: Variable = field(default=PLAIN, kw_only=True)
    # Whether the file gives the column a type. If not, its text may stand for numbers.
    typed: ClassVar[bool] = True

    @abstractmethod
    def cells(self) -> pd.Series:
        """By position."""

    @abstractmethod
    def take(self, rows: Ints) -> Stored:
        """The cells at these positions."""


@dataclass(frozen=True, eq=False)
class Values(Stored):
    """A column that pandas holds."""

    values: pd.Series

    def cells(self) -> pd.Series:
        return self.values

    def take(self, rows: Ints) -> Stored:
        return replace(self, values=self.values.iloc[rows].reset_index(drop=True))


class SheetCells(Values):
    """A column of a sheet, in which each cell has its own type."""

    typed = False


@dataclass(frozen=True, eq=False)
class Texts(Stored):
    """A column of a text file, in batches of `size` cells. A string for each cell would take 60 bytes."""

    batches: Sequence[str | bytes]
    size: int
    typed: ClassVar[bool] = False

    @staticmethod
    def packed(cells: Sequence[str]) -> str | bytes:
        """One batch. Long cells are mostly digits, which a Huffman code quickly halves."""
        text = "\0".join(cells)
        if len(text) < max(10 * len(cells), 10_000):
            return text
        coder = zlib.compressobj(strategy=zlib.Z_HUFFMAN_ONLY)
        return coder.compress(text.encode()) + coder.flush()

    def joined(self) -> Iterator[str]:
        """Each batch, with a null character between its cells."""
        return (x if isinstance(x, str) else zlib.decompress(x).decode() for x in self.batches)

    def cells(self) -> pd.Series:
        return objects("\0".join(self.joined()).split("\0"))

    def distinct(self) -> tuple[Ints, list[str]]:
        """The distinct texts, and the place of each cell among them."""
        raw = "\0".join([*self.joined(), "\0" * 7]).encode()
        ends = np.flatnonzero(np.frombuffer(raw, np.uint8, len(raw) - 7) == 0)
        sizes = np.diff(ends, prepend=-1) - 1
        if sizes.max() > 8:
            codes, found = pd.factorize(np.array(raw[:-8].decode().split("\0"), dtype=object))
            return codes, found.tolist()
        # A short text is one integer, which spares making a string for each cell.
        words = np.ndarray(len(raw) - 7, "<u8", raw, strides=(1,))[ends - sizes]
        codes, keys = pd.factorize(words & _BYTES[sizes])
        return codes, b"\0".join(keys.astype("<u8").view("S8").tolist()).decode().split("\0")

    def take(self, rows: Ints) -> Stored:
        cells = self.cells().to_numpy()[rows].tolist()
        starts = range(0, len(cells), self.size)
        return replace(self, batches=[self.packed(cells[k : k + self.size]) for k in starts])


def objects(cells: Iterable[object]) -> pd.Series:
    """A Series that leaves each cell as it is."""
    return pd.Series(np.fromiter(cells, dtype=object), dtype=object, copy=False)


def with_none(column: pd.Series) -> NDArray[np.object_]:
    """The cells as Python has them, with None for a gap."""
    gap: Any = None
    return column.to_numpy(dtype=object, na_value=gap)


def columns_of(frame: pd.DataFrame) -> list[Stored]:
    """Those of a frame that comes from no file."""
    return [Values(str(name), x) for name, x in frame.reset_index(drop=True).items()]
