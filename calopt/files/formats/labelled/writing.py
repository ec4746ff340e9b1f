"""Writing SPSS and Stata files, with as much of the source's dictionary as they hold."""

from __future__ import annotations

import errno
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calopt.errors import InputError
from calopt.extras import need
from calopt.files import clocks
from calopt.files.clocks import Clock
from calopt.files.formats.labelled import dictionaries
from calopt.files.formats.labelled.reading import Native
from calopt.files.portable import TEMPORAL, TOO_MANY_DIGITS, Losses, Portable
from calopt.files.stored import Stored, Variable, objects, with_none
from calopt.files.table import FileTable
from calopt.wording import quote

PROGRAMS = {".sav": "SPSS", ".zsav": "SPSS", ".dta": "Stata"}

_TIMES = {
    "SPSS": {
        "date": (Clock("date", clocks.SPSS), "SDATE10"),
        "timestamp": (Clock("timestamp", clocks.SPSS), "DATETIME20"),
        "time": (Clock("duration"), "TIME8"),
        "duration": (Clock("duration"), "TIME12"),
    },
    "Stata": {
        "date": (Clock("date", clocks.STATA, clocks.DAY), "%td"),
        "timestamp": (Clock("timestamp", clocks.STATA, 1e-3), "%tc"),
        "time": (Clock("duration", unit=1e-3), "%tcHH:MM:SS"),
        "duration": (Clock("duration", unit=1e-3), "%tcHH:MM:SS"),
    },
}
_RESERVED = {
    "SPSS": "ALL|AND|BY|EQ|GE|GT|LE|LT|NE|NOT|OR|TO|WITH",
    "Stata": r"_all|_b|byte|_coef|_cons|double|float|if|in|int|long|_n|_N|_pi|_pred|_rc|_skip|str\d*L?"
    "|using|with",
}
_LONGS = (-2_147_483_647, 2_147_483_620)  # the integers of Stata


@dataclass
class _Column:
    """One as it is written."""

    values: pd.Series
    display: str | None = None
    labels: dict[Any, str] = field(default_factory=dict)
    missing: Sequence[tuple[Any, Any]] = ()
    letters: Sequence[str] = ()


def write(
    path: Path, ending: str, table: FileTable, amounts: Collection[str], losses: Losses
) -> None:
    package, program = need("pyreadstat", "An SPSS or Stata file"), PROGRAMS[ending]
    spss, same = program == "SPSS", table.origin.format == program
    names = _names(table.names, program, losses)
    columns, labels = {}, {}
    for name, stored in zip(names, table.columns, strict=True):
        as_read = same and stored.variable.storage is not None
        columns[name] = column = (
            _as_read(stored) if as_read else _converted(table, stored, program, amounts, losses)
        )
        _fit_codes(column, stored, spss, losses)
        if label := stored.variable.label or (stored.name if name != stored.name else None):
            most = 256 if spss else 320
            labels[name] = _cut(label if spss else label[:80], most)
            if labels[name] != label:
                losses.add(f"The label of {{}} is too long for {program}, and is cut.", stored.name)
    title = _cut(table.origin.title, 64 if spss else 80)
    if title != table.origin.title:
        losses.add(f"The label of the file is too long for {program}, and is cut.")
    options: dict[str, Any] = {
        "file_label": title,
        "column_labels": labels,
        "variable_value_labels": {name: x.labels for name, x in columns.items() if x.labels},
        "variable_format": {name: x.display for name, x in columns.items() if x.display},
    }
    native = table.origin.native
    source = native.path if isinstance(native, Native) and same and native.path.is_file() else None
    if spss:
        options |= _for_spss(table, columns, losses) | {"compress": ending == ".zsav"}
        options["row_compress"] = ending == ".sav" and dictionaries.is_compressed(source)
    else:
        options["missing_user_values"] = {
            n: list(x.letters) for n, x in columns.items() if x.letters
        }
        options["version"] = _stata_version(source, columns, [title, *labels.values()], losses)
    frame = pd.DataFrame({name: x.values for name, x in columns.items()}, copy=False)
    try:
        (package.write_sav if spss else package.write_dta)(frame, path, **options)
    except (package.PyreadstatError, package.ReadstatError) as error:
        if re.search("Unable to write|Could not open", str(error)):
            raise OSError(errno.EIO, "the disk is full, or refuses the file") from error
        raise InputError(
            f"{program} cannot hold the data: {error}. Write CSV or Parquet."
        ) from error
    if spss and source:
        dictionaries.name_extensions(source, losses)
    elif not spss and not dictionaries.copy_notes(source, path, names) and table.origin.notes:
        losses.add("The notes on the file are lost.")


def _cut(text: str, size: int) -> str:
    """To so many bytes, in whole characters."""
    return text.encode()[:size].decode(errors="ignore")


def _names(given: Sequence[str], program: str, losses: Losses) -> list[str]:
    """Names that the program allows."""
    spss = program == "SPSS"
    fold = str.casefold if spss else str

    def legal(name: str) -> str:
        name = re.sub(r"[^\w.@#$]" if spss else r"\W", "_", name)
        reserved = re.fullmatch(_RESERVED[program], name.upper() if spss else name)
        if reserved or not (name[:1].isalpha() or (name[:1] == "_" and not spss)):
            name = f"v{name}"
        return _cut(name, 64).rstrip(".") if spss else name[:32]

    taken: dict[str, str] = {}
    for name in (name for name in given if legal(name) == name):
        if (other := taken.setdefault(fold(name), name)) != name:
            raise InputError(
                f"SPSS takes {quote(other)} and {quote(name)} for one name. Rename one of them."
            )
    names, counts = [], dict[str, int]()
    for name in given:
        if (new := legal(name)) != name:
            new = new.rstrip("_") if legal(new.rstrip("_")) == new.rstrip("_") else new
            stem = _cut(new, 56 if spss else 100)[: None if spss else 25]
            while fold(new) in taken:
                counts[stem] = counts.get(stem, 1) + 1
                new = f"{stem}_{counts[stem]}"
            taken[fold(new)] = new
            losses.add(
                f"{program} does not allow the names of {{}}. They have underscores in place of other "
                "signs and may be cut, and their labels have the old names.",
                name,
            )
        names.append(new)
    return names


def _as_read(stored: Stored) -> _Column:
    variable, values = stored.variable, stored.cells()
    if variable.storage == "string":
        values = _texts(values)
        # pyreadstat takes the width from the longest text, and SPSS fills all up with spaces.
        if variable.display and variable.display[0] == "A" and variable.display[1:].isdecimal():
            first = values.iloc[0]
            values.iloc[0] = first + " " * (int(variable.display[1:]) - len(first.encode()))
    elif variable.letters:
        values = _with_letters(variable.without_letters(values), values, variable.letters)
    elif variable.storage and variable.storage.startswith("int"):
        values = _integers(values.astype(float).astype("Int64"))
    else:
        values = values.astype(float)
    return _Column(
        values, variable.display, dict(variable.value_labels), variable.missing, variable.letters
    )


def _texts(values: pd.Series) -> pd.Series:
    return objects(values.to_numpy(dtype=object, na_value=""))


def _integers(values: pd.Series) -> pd.Series:
    """As Stata's longs if they fit."""
    numbers = values.to_numpy(dtype=float, na_value=np.nan)
    if (numbers < _LONGS[0]).any() or (numbers > _LONGS[1]).any() or np.isnan(numbers).all():
        return pd.Series(numbers)
    return objects(with_none(values)) if values.hasnans else values.astype("i4")


def _with_letters(numbers: pd.Series, cells: pd.Series, letters: Sequence[str]) -> pd.Series:
    found = numbers.to_numpy(dtype=float, na_value=np.nan).astype(object)
    for letter in (x for x in letters if x.isalpha()):
        found[(cells == letter).to_numpy()] = letter.lower()
    return objects(found)


def _converted(
    table: FileTable, stored: Stored, program: str, amounts: Collection[str], losses: Losses
) -> _Column:
    name, variable, spss = stored.name, stored.variable, program == "SPSS"
    found = table.converting(stored).portable(losses, name in amounts).local(losses)
    if found.kind in TEMPORAL:
        if variable.value_labels:
            losses.add("The value labels of {} are lost.", name)
        return _dated(found, program, losses)
    column = _plain(found, spss, losses)
    column.labels = dict(variable.value_labels)
    if spss:
        column.missing = variable.missing
    elif variable.missing:
        losses.add("Stata has no user-missing codes, so those of {} count as values there.", name)
    if variable.letters and not spss:
        column.values = _with_letters(found.values, stored.cells(), variable.letters)
        column.letters = [x.lower() for x in variable.letters if x.isalpha()]
    if len(column.letters) < len(variable.letters):
        losses.add("The missing values of {} lose their letters.", name)
    return column


def _dated(found: Portable, program: str, losses: Losses) -> _Column:
    clock, display = _TIMES[program][found.kind]
    moments = found.values.to_numpy()
    if program == "Stata" and found.kind == "duration":
        losses.add(
            "Stata has no durations, so it holds {} as milliseconds, shown as a time of day.",
            found.name,
        )
    if program == "SPSS" and (moments[~np.isnat(moments)].view(np.int64) % 10**6).any():
        display = re.sub(r"\d+", lambda width: f"{int(width[0]) + 4}.3", display)
    return _Column(pd.Series(clock.numbers(moments)), display)


def _plain(found: Portable, spss: bool, losses: Losses) -> _Column:
    name, values = found.name, found.values
    if found.kind == "integer":
        long = values.count() and max(int(values.max()), -int(values.min())) > 2**53
    else:
        long = found.kind == "decimal" and any(
            Decimal(repr(float(x))) != x for x in values.dropna()
        )
    if long:
        losses.add(TOO_MANY_DIGITS, name)
    elif found.kind == "nested":
        losses.add("The lists or bytes in {} are written as text.", name)
    if long or found.kind in ("text", "nested"):
        texts = objects(found.texts())
        if values.hasnans and (values == "").any():
            losses.add("In {}, a missing text and an empty one become the same.", name)
        if any("\0" in x or (spss and len(x) > 8000 and len(x.encode()) > 32_767) for x in texts):
            raise InputError(
                f"Column {quote(name)} has a text that is too long for this format, or a null "
                "character. Write Parquet."
            )
        return _Column(texts)
    if found.kind in ("integer", "truth"):
        whole = values.astype("Int64")
        digits = max(8, len(str(whole.abs().max())) + 1)
        if spss:
            return _Column(pd.Series(whole.to_numpy(float, na_value=np.nan)), f"F{digits}.0")
        return _Column(_integers(whole), f"%{digits + 2}.0f" if digits > 8 else None)
    numbers = values.to_numpy(dtype=float, na_value=np.nan)
    if not spss and (beyond := np.abs(numbers) > 8.988e307).any():
        losses.add("Stata has no infinite numbers, so those of {} are missing.", name)
        numbers = np.where(beyond, np.nan, numbers)
    shown = found.decimals and found.decimals < 10 and f"{found.decimals + 10}.{found.decimals}"
    return _Column(pd.Series(numbers), (f"F{shown}" if spss else f"%{shown}f") if shown else None)


def _fit_codes(column: _Column, stored: Stored, spss: bool, losses: Losses) -> None:
    """Keep the value labels that the program has, with codes of the column's own type."""
    cells = column.values
    first = next((x for x in cells if x is not None), None) if cells.dtype == object else 0
    textual, given = isinstance(first, str) and not column.letters, column.labels
    column.labels = {}
    own: str | float | None
    for code, label in given.items():
        if textual:
            own = str(code) if spss else None
        elif isinstance(code, str):
            own = code.lower() if not spss and code.isalpha() else None
        elif spss:
            own = float(code)
        else:
            own = int(code) if code % 1 == 0 and _LONGS[0] <= code <= _LONGS[1] else None
        if own is not None:
            column.labels[own] = _cut(label, 120 if spss else 32_000)
            if column.labels[own] != label:
                losses.add(
                    "Some value labels of {} are too long for this format, and are cut.",
                    stored.name,
                )
    if len(column.labels) < len(given):
        losses.add("This format cannot label some codes of {}; those labels are lost.", stored.name)
    if not textual:  # a letter can have a label though no row has it
        column.letters = sorted(
            {*column.letters, *(x for x in column.labels if isinstance(x, str))}
        )
        if column.letters and cells.dtype != object:
            column.values = objects(cells.to_numpy(dtype=float).tolist())


def _for_spss(table: FileTable, columns: dict[str, _Column], losses: Losses) -> dict[str, Any]:
    same, native = table.origin.format == "SPSS", table.origin.native
    own: dict[str, Variable] = {n: x.variable for n, x in zip(columns, table.columns, strict=True)}
    for name, members in native.sets.items() if isinstance(native, Native) else ():
        for member in members:
            losses.add(f"The multiple response set {quote(name)} of {{}} is lost.", member)
    for name, variable in own.items() if same else ():
        usual = "left" if variable.storage == "string" else "right"
        if variable.alignment not in (None, "unknown", usual):
            losses.add("The alignment of {} on the screen is lost.", name)
    missing = {
        name: [low if low == high else {"lo": low, "hi": high} for low, high in each.missing]
        for name, each in columns.items()
        if each.missing
    }
    return {
        "note": [line for note in table.origin.notes for line in _lines(note)] or None,
        "missing_ranges": missing,
        "variable_measure": {name: x.measure for name, x in own.items() if same and x.measure},
        "variable_display_width": {name: x.width for name, x in own.items() if same and x.width},
    }


def _lines(note: str) -> list[str]:
    """A line of SPSS's documents has 80 bytes."""
    lines = [_cut(note, 80)]
    while note := note[len(lines[-1]) :]:
        lines.append(_cut(note, 80))
    return lines


def _stata_version(
    source: Path | None, columns: dict[str, _Column], labels: list[str], losses: Losses
) -> int:
    """As pyreadstat counts them: that of the source, if it holds the data; or else that of Stata 14."""
    release = dictionaries.stata_release(source)
    if len(columns) > 32_767 or release == 119:
        return 15
    if release and release < 118:
        texts = [x for own in columns.values() if own.values.dtype == object for x in own.values]
        texts = [x for x in texts if isinstance(x, str)]
        labels += [*columns, *(x for own in columns.values() for x in own.labels.values())]
        # pyreadstat writes UTF-8 in every release, where those before 118 expect a code page.
        fits = all(map(str.isascii, [*texts, *labels]))
        fits &= release == 117 or max(map(len, texts), default=0) < 244
        if fits and release >= 113:
            return {113: 9, 114: 11, 115: 12}.get(release, 13)
        losses.add(
            f"It has release 118 of Stata's format, as its text cannot be written in {release}."
        )
    return 14
