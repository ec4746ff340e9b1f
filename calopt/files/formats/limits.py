"""How large a file may be. Past these, it is more likely damaged or hostile than a survey."""

from __future__ import annotations

from pathlib import Path

from calopt.errors import InputError

COLUMNS = 100_000
TARGETS = 200_000
NESTING = 20
DOCUMENT_BYTES = 100_000_000
WORKBOOK_BYTES = 2_000_000_000
ARCHIVE_BYTES = 20_000_000_000
WORKBOOK_CELLS = 100_000_000


def check(path: Path, count: int, most: int, what: str, advice: str) -> None:
    """Raise if the file has more of something than calopt reads."""
    if count > most:
        raise InputError(f"{path.name} has more than {most:,} {what}, which is the limit. {advice}")


def check_columns(path: Path, count: int) -> None:
    check(path, count, COLUMNS, "columns", "Save a copy with the columns that you need.")
