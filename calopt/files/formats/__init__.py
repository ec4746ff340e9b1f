"""A table from a file of any format, and back. The name's ending says which."""

from __future__ import annotations

import contextlib
from collections import Counter
from collections.abc import Collection, Hashable, Iterator
from dataclasses import replace
from pathlib import Path

from calopt.errors import CaloptError, CaloptWarning, InputError
from calopt.files.dialect import Dialect
from calopt.files.formats import archives, arrow, delimited
from calopt.files.formats.labelled import rds
from calopt.files.formats.labelled import reading as labelled
from calopt.files.formats.labelled import writing as labelled_writing
from calopt.files.formats.workbook import reading as workbook
from calopt.files.formats.workbook import writing as workbook_writing
from calopt.files.portable import Losses
from calopt.files.table import FileTable
from calopt.files.unused import Unused
from calopt.wording import quote

TEXT = (".csv", ".tsv", ".txt")
WORKBOOKS = (*workbook.EXCEL, *workbook.OTHERS)
TYPED = (*arrow.PARQUET, *arrow.FEATHER, *labelled.READERS, ".rds")
WRITTEN = (
    *TEXT, ".csv.gz", ".tsv.gz", *arrow.PARQUET, ".feather", ".xlsx", *labelled_writing.PROGRAMS
)  # fmt: skip
_NOT_READ = {
    **dict.fromkeys((".pkl", ".pickle"), "as CSV or Parquet"),
    **dict.fromkeys((".rdata", ".rda"), "with saveRDS"),
    **dict.fromkeys((".tar", ".tgz", ".7z", ".rar", ".zst"), "unpacked, or as .zip or .gz"),
}
_WORKBOOK_STARTS = (b"PK", b"\xd0\xcf", b"\x09")


def ending_of(path: Path) -> str:
    """In lower case; with the one before it, if it is .gz."""
    return "".join(path.suffixes[-2:] if path.suffix.lower() == ".gz" else path.suffix).lower()


def is_text(ending: str) -> bool:
    return ending.removesuffix(".gz") in TEXT


@contextlib.contextmanager
def opened(path: Path, dialect: Dialect) -> Iterator[tuple[Path, str, Dialect]]:
    """The file, unpacked if need be, and its ending. A reader's errors become ours."""
    if path.is_dir():
        raise InputError(
            f"{path} is a folder. Name one file; only `calopt calibrate` takes a folder."
        )
    if not path.is_file():
        raise InputError(f"{path} cannot be read: there is no such file.")
    endings = (*TEXT, ".tab", ".dat", *WORKBOOKS, *TYPED)
    with archives.unpacked(path, dialect, endings) as (inner, own):
        ending = inner.suffix.lower()
        if ending in _NOT_READ:
            raise InputError(
                f"calopt does not read {ending} files. Save {path.name} {_NOT_READ[ending]}."
            )
        try:
            if ending == ".xls":  # many programs give that name to text
                with inner.open("rb") as file:
                    start = file.read(100).lstrip(b"\xef\xbb\xbf \r\n")
                ending = ending if start.startswith((*_WORKBOOK_STARTS, b"<")) else ".txt"
            if own.sheet is not None and ending not in WORKBOOKS:
                raise InputError(
                    f"{path.name} is not a workbook, and has no sheet {quote(own.sheet)}."
                )
            yield inner, ending, own
        except (CaloptError, CaloptWarning, MemoryError):
            raise
        except (
            BaseException
        ) as error:  # each reader has its own kinds, and Rust's panic is no Exception
            if ending not in (*WORKBOOKS, *TYPED) or not _is_failure(error):
                raise
            raise InputError(
                f"{path.name} cannot be read as a {ending} file ({error}). Check that its name ends "
                "as its format asks, and that it is complete and has no password."
            ) from error


def _is_failure(error: BaseException) -> bool:
    return isinstance(error, Exception) or type(error).__name__ == "PanicException"


def read(path: Path, dialect: Dialect, expected: Collection[Hashable] = ()) -> FileTable:
    """The one table in a file. `expected` names help to find a header below a title."""
    with opened(path, dialect) as (inner, ending, own):
        if ending in TYPED:
            return replace(read_typed(inner, own), path=path)
        unused = Unused(inner.name)
        reader = workbook.read if ending in WORKBOOKS else delimited.read
        table = reader(inner, own, expected, unused)
        unused.tell()
        return replace(table, path=path)


def read_typed(path: Path, dialect: Dialect) -> FileTable:
    """A file that names its columns and gives them types."""
    ending = path.suffix.lower()
    if ending == ".rds":
        return rds.read(path, dialect)
    return (labelled.read if ending in labelled.READERS else arrow.read)(path, dialect)


def write(draft: Path, out: Path, table: FileTable, amounts: Collection[str] = ()) -> Losses:
    """Write the table in the format of `out`. The text of `amounts` is known to stand for numbers."""
    ending, losses = ending_of(out), Losses()
    text = is_text(ending)
    twice = [name for name, count in Counter(table.names).items() if count > 1]
    if twice and not (text or ending == ".xlsx"):
        raise InputError(f"Several columns are named {quote(twice[0])}. Rename them, or write CSV.")
    if table.origin.others and ending != ".xlsx":
        workbook_writing.name_other_sheets(table, losses)
    if ending in labelled_writing.PROGRAMS:
        labelled_writing.write(draft, ending, table, amounts, losses)
        return losses
    _name_dictionary(table, losses, labels=text or ending == ".xlsx")
    if text:
        delimited.write(draft, ending, table, losses)
    elif ending == ".xlsx":
        replacing = out.exists() and table.path.is_file() and out.samefile(table.path)
        workbook_writing.write(draft, table, amounts, losses, replacing)
    else:
        arrow.write(draft, ending, table, amounts, losses)
    return losses


def _name_dictionary(table: FileTable, losses: Losses, labels: bool) -> None:
    """What only SPSS and Stata files hold. With `labels`, those of the columns are lost too."""
    for each in table.columns:
        variable = each.variable
        if variable.value_labels or variable.missing:
            losses.add("It holds the codes of {} without their labels or missing marks.", each.name)
        if variable.letters:
            losses.add("It has no kinds of missing number, as the letters of {} are.", each.name)
        if (
            variable.label
            and labels
            and table.origin.format not in (delimited.TEXT, workbook.WORKBOOK)
        ):
            losses.add("The labels of the columns {} are lost.", each.name)
    if table.origin.notes or table.origin.title:
        losses.add(f"The label and the notes of {table.path.name} are lost.")
