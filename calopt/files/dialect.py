"""How a file is written."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from calopt.errors import InputError
from calopt.wording import check_choice, check_text, quote


@dataclass(frozen=True)
class Dialect:
    """None leaves it to the reader to find out."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        check_choice("decimal", self.decimal, [None, ".", ","])
        check_text("encoding", self.encoding)
        check_text("delimiter", self.delimiter)
        check_text("sheet", self.sheet)
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise InputError(
                f"delimiter={quote(self.delimiter)} must be one character, such as ';'."
            )

    def place(self, path: Path) -> str:
        """How a message refers to the file, or to its sheet."""
        return path.name if self.sheet is None else f"{path.name}, sheet {quote(self.sheet)}"
