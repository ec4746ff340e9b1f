"""Samples as data frames."""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import weakref
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from calopt.convex.arrays import Ints
from calopt.errors import InputError
from calopt.files import formats
from calopt.files.dialect import Dialect
from calopt.files.formats import delimited
from calopt.files.formats.labelled.writing import PROGRAMS
from calopt.files.output import check_outputs, joined, table_writer, write_all
from calopt.files.portable import Losses
from calopt.files.stored import Stored, Values, Variable, columns_of
from calopt.files.table import FileTable
from calopt.guesses import listening, warn
from calopt.tables import columns
from calopt.wording import check_flag, check_path

# Text, so that pandas copies it at no cost and Parquet can store it.
ORIGIN = "calopt.origin"
_NOT_WRITTEN = (
    "The labels or user-missing codes of {} are not written: the columns were dropped, renamed or "
    "recoded, or the rows renumbered."
)


# The text file that was read last, while its frame lives. Parsing it takes longer than writing it.
_LAST: dict[str, _Source] = {}


def read_sample(
    path: str | os.PathLike[str],
    *,
    categorical: Hashable | Sequence[Hashable] | None = None,
    numeric: Hashable | Sequence[Hashable] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """The rows of a file of text, a workbook, Arrow, SPSS, Stata, SAS or R, indexed by their numbers.

    A column is numeric if every cell is a number and none a code such as 007. One in which every
    code has a value label holds those labels. Empty cells and user-missing values are missing.
    A `CaloptWarning` names what was guessed or left out.

    Args:
        path: The file; the ending of its name gives the format.
        categorical: Columns to read as labels, whatever they hold.
        numeric: Columns to read as numbers.
        sheet: Of a workbook that has several; or the file to read in a zip archive.
        encoding: Of a text file; found out by default.
        delimiter: The same.
        decimal: `"."` or `","`, where numbers such as 1,234 could be read in two ways.
    """
    labels, amounts = columns.as_list(categorical), columns.as_list(numeric)
    dialect = Dialect(encoding, delimiter, decimal, sheet)
    with listening():
        table = formats.read(check_path(path), dialect, [*labels, *amounts])
        frame = table.whole(amounts, labels)
    roles = [[table.column(name).name for name in names] for names in (amounts, labels)]
    origin = {"path": str(table.path.resolve()), "dialect": asdict(dialect), "roles": roles}
    origin["stamp"] = _stamp(table.path)
    frame.attrs[ORIGIN] = json.dumps(origin)
    _LAST.clear()
    if table.origin.format == delimited.TEXT:
        prints = {
            x: _fingerprint(own) for x, (_, own) in zip(table.columns, frame.items(), strict=True)
        }
        _LAST[key := frame.attrs[ORIGIN]] = _Source(table, roles[0], roles[1], True, prints)
        weakref.finalize(frame, _LAST.pop, key, None)
    return frame


def write_sample(
    data: pd.DataFrame, path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Write the rows as CSV, TSV, Parquet, Feather, Excel, SPSS or Stata, whole or not at all.

    If they come from `read_sample`, unchanged columns are written as that file has them, and the others
    get back its codes and labels. A `CaloptWarning` names what the format cannot hold. That file is
    replaced only with `overwrite`.
    """
    data, out = columns.as_frame(data).rename(columns=str), check_path(path)
    origin = json.loads(noted := data.attrs.get(ORIGIN, "null"))
    data.attrs = {}
    source = origin and Path(origin["path"])
    check_outputs([("table", out)], [source], check_flag("overwrite", overwrite))
    table, amounts, losses, found = joined(data), list[str](), Losses(), None
    if origin:
        numeric, labels = origin["roles"]
        with listening("none"), contextlib.suppress(InputError, OSError):
            same = _stamp(source) == origin.get("stamp")
            found = _LAST.get(noted) or _Source(
                formats.read(source, Dialect(**origin["dialect"]), numeric + labels),
                numeric,
                labels,
                same,
            )
            table, amounts = found.as_stored(data, formats.ending_of(out), losses)
        if found is None:
            warn(f"The labels and codes of {source} cannot be copied, as it cannot be read again.")
    for name in (x for x in data.index.names if x not in (None, "row", *data.columns)):
        losses.add("The index {} is not written. To keep it, use reset_index().", str(name))
    with listening():
        losses.tell(out.name)
        write_all({out: table_writer(out, table, amounts)})


@dataclass(frozen=True)
class _Source:
    """The file that a frame was read from, and the columns that were named for that.

    Attributes:
        same: Whether it is as it was then.
        prints: The fingerprints of its columns as they were read, if those are known.
    """

    table: FileTable
    numeric: list[str]
    labels: list[str]
    same: bool
    prints: Mapping[Stored, bytes | None] = field(default_factory=dict)

    def as_stored(
        self, data: pd.DataFrame, ending: str, losses: Losses
    ) -> tuple[FileTable, list[str]]:
        """The data, each column as the source has it if it can; and the columns whose text is numbers."""
        theirs, ours = _by_name(self.table.columns), _by_name(columns_of(data))
        pairs = [(theirs[key], own) for key, own in ours.items() if key in theirs]
        rows, amounts = self._rows(data.index, pairs), list[str]()
        for (key, stored), new in zip(theirs.items(), [*ours, *theirs], strict=False):
            if key not in ours and stored.variable.has_codes:
                losses.add(_NOT_WRITTEN, stored.name)
            if key not in ours and (stored.typed or new in theirs):
                continue
            # In the place of a column of text that is gone, it may stand under another name.
            name, _ = own = key if key in ours else new
            column = ours[own].cells()
            if (kept := self._unchanged(stored, column, rows, own == key, losses)) is not None:
                if not (stored.typed or formats.is_text(ending)) and columns.is_numeric(column):
                    sure = stored.name in self.numeric or self.table.converting(stored).keeps_digits
                    amounts += [name] * sure
                kept = kept if own == key else replace(kept, name=name)
                ours[own] = _for_program(kept, column, PROGRAMS.get(ending), losses)
            elif own == key:
                kept = _edited(stored, column, rows, losses)
                ours[own] = _for_program(kept, column, PROGRAMS.get(ending), losses)
        index = data.index if rows is None else self.table.rows[rows]
        return replace(self.table, columns=list(ours.values()), rows=index), amounts

    def _rows(self, index: pd.Index, pairs: list[tuple[Stored, Stored]]) -> Ints | None:
        """The position of each row in the source, if that is known."""
        count = len(self.table.rows)
        numbered = self.table.rows.get_indexer(index) if index.nlevels == 1 else np.array([-1])
        if (numbered >= 0).all() and self.same and index.name == self.table.rows.name:
            return numbered
        # Another index may fit by chance, so all columns must bear it out. So too after reset_index.
        for rows in (numbered, np.arange(count)):
            fits = len(rows) == len(index) and (rows >= 0).all()
            if fits and all(self._is_unchanged(x, own.cells(), rows) for x, own in pairs):
                return rows
        return None

    def _unchanged(
        self, stored: Stored, column: pd.Series, rows: Ints | None, named: bool, losses: Losses
    ) -> Stored | None:
        """The source's cells for the column, if it has them. Text is found again by its values."""
        if rows is not None:
            unchanged = self._is_unchanged(stored, column, rows)
            return _taken(stored, rows, len(self.table.rows)) if unchanged else None
        read = None if stored.typed or not named else self._as_read(stored)
        if read is None or read.dtype != column.dtype or not columns.is_numeric(column):
            return None
        distinct = read[~stored.cells().duplicated()]
        if not distinct.is_unique:
            losses.add(
                "The rows were renumbered, so the numbers of {} are spelt anew.", stored.name
            )
            return None
        places = pd.Index(distinct).get_indexer(pd.Index(column))
        return stored.take(distinct.index.to_numpy()[places]) if (places >= 0).all() else None

    def _as_read(self, stored: Stored) -> pd.Series | None:
        try:
            return self.table.meaning(stored, self.numeric, self.labels)
        except InputError:  # the file has changed since
            return None

    def _is_unchanged(self, stored: Stored, column: pd.Series, rows: Ints) -> bool:
        whole = self.prints.get(stored) and np.array_equal(rows, np.arange(len(self.table.rows)))
        if whole and self.prints[stored] == _fingerprint(column):
            return True
        if (read := self._as_read(stored)) is None:
            return False
        read = read.iloc[rows].reset_index(drop=True)
        return read.dtype == column.dtype and read.equals(column)


def _stamp(path: Path) -> str:
    about = path.stat()
    return f"{about.st_size} {about.st_mtime_ns}"


def _fingerprint(column: pd.Series) -> bytes | None:
    """That of numbers, texts or truth values."""
    values = column.to_numpy() if isinstance(column.dtype, np.dtype) else np.zeros(0, object)
    if values.dtype == object:
        if pd.api.types.infer_dtype(column) not in ("string", "boolean", "empty"):
            return None
        values, distinct = pd.factorize(column)
        return hashlib.sha256(repr(distinct.tolist()).encode() + values.tobytes()).digest()
    return hashlib.sha256(values.dtype.str.encode() + values.tobytes()).digest()


def _by_name(stored: Iterable[Stored]) -> dict[tuple[str, int], Stored]:
    """Columns that share a name are told apart by their order."""
    seen, found = Counter[str](), {}
    for each in stored:
        found[each.name, seen[each.name]] = each
        seen[each.name] += 1
    return found


def _taken(stored: Stored, rows: Ints, count: int) -> Stored:
    return stored if np.array_equal(rows, np.arange(count)) else stored.take(rows)


def _edited(stored: Stored, column: pd.Series, rows: Ints | None, losses: Losses) -> Stored:
    """A changed column, in the source's codes if it has any and they still serve."""
    variable = stored.variable
    plain = Values(stored.name, column, variable=Variable(variable.label))
    if not variable.has_codes:
        return plain
    codes = None if variable.clock else _encoded(column, variable)
    if codes is None or (rows is None and codes.hasnans):
        losses.add(_NOT_WRITTEN, stored.name)
    if codes is None:
        return plain
    if rows is not None:
        before = stored.take(rows).cells()
        absent = codes.isna() & variable.valid(before).isna()
        codes = codes.astype(object).mask(absent, before.to_numpy()).infer_objects()
    storage = "string" if variable.storage == "string" else "double"
    return Values(stored.name, codes, variable=replace(variable, storage=storage))


def _encoded(column: pd.Series, variable: Variable) -> pd.Series | None:
    """The codes of an edited column, or None if a value has no code or would count as missing."""
    codes = {label: code for code, label in variable.names.items()}
    if not columns.is_numeric(column):
        return column.astype(object).map(codes) if column.dropna().isin(codes).all() else None
    fits = variable.storage != "string" and variable.valid(column).count() == column.count()
    return column.astype(float) if fits else None


def _for_program(stored: Stored, column: pd.Series, program: str | None, losses: Losses) -> Stored:
    """Without the codes that the format could not label, or could not mark as missing."""
    variable, name = stored.variable, stored.name
    if variable.value_labels and program is None and not variable.clock:
        losses.add("It has no value labels, so it holds {} as read, without the codes.", name)
        return Values(name, column, variable=Variable(variable.label))
    if (variable.missing and program != "SPSS") or (variable.letters and program != "Stata"):
        losses.add("It cannot mark the missing codes of {}, which are left empty.", name)
        valid = variable.valid(stored.cells())
        return Values(name, valid, variable=replace(variable, missing=(), letters=()))
    return stored
