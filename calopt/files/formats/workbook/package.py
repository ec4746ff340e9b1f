"""What openpyxl cannot do: find formulas without a value, and add columns and leave all else as it is.

Loading and saving with it would drop charts, pictures, and the saved values of all formulas.
"""

from __future__ import annotations

import posixpath
import re
import shutil
import zipfile
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

from calopt.extras import need

# The defined name that marks the sheet with the sample, so that it can be read without `sheet`.
CHOSEN = "calopt_sample"

_PREFIX = r"(?:\w+:)?"
_ROW = re.compile(rf"(<(?P<prefix>{_PREFIX})row\b[^<>]*(?<!/)>)(.*?)(</{_PREFIX}row>)", re.S)
_CELL = re.compile(rf"<{_PREFIX}c\b([^<>]*?)(?:/>|>(.*?)</{_PREFIX}c>)", re.S)
_FORMULA = re.compile(rf"<{_PREFIX}f[ />]")
_VALUE = re.compile(rf"<{_PREFIX}v(?: [^<>]*)?>([^<]+)<")


def _attribute(tag: str, name: str) -> str | None:
    found = re.search(rf"""\s{name}=["']([^"']*)""", tag)
    return found and found[1]


class Package(zipfile.ZipFile):
    """The parts of a workbook."""

    def _tree(self, name: str) -> Any:
        return need("defusedxml.ElementTree", "An Excel file").fromstring(self.read(name))

    def _links(self, part: str) -> list[tuple[str, str, str]]:
        """The id, the type and the target of each."""
        folder, name = posixpath.split(part)
        links = self._tree(posixpath.join(folder, "_rels", f"{name}.rels"))
        targets = (posixpath.normpath(posixpath.join(folder, x.get("Target"))) for x in links)
        return [
            (x.get("Id"), x.get("Type"), y.lstrip("/")) for x, y in zip(links, targets, strict=True)
        ]

    @cached_property
    def _book(self) -> str:
        return next(part for _, kind, part in self._links("") if kind.endswith("/officeDocument"))

    def _sheet(self, title: str) -> str:
        [sheet] = (
            x for x in self._tree(self._book).iterfind(".//{*}sheet") if x.get("name") == title
        )
        [key] = (value for name, value in sheet.attrib.items() if name.endswith("}id"))
        return next(part for own, _, part in self._links(self._book) if own == key)

    def _text(self, part: str) -> str:
        raw = self.read(part)
        return raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8")

    def unsaved(self, title: str) -> list[str]:
        """The cells of a sheet whose formula has no value.

        XlsxWriter gives every formula the value 0, and asks for all to be computed on opening.
        """
        if not _FORMULA.search(xml := self._text(self._sheet(title))):
            return []
        empty, zero, count = [], [], 0
        for cell in (x for x in _CELL.finditer(xml) if _FORMULA.search(x[2] or "")):
            value, place, count = (
                _VALUE.search(cell[2]),
                _attribute(cell[1], "r") or "a cell",
                count + 1,
            )
            if value is None and _attribute(cell[1], "t") not in ("str", "inlineStr"):
                empty.append(place)
            zero += [place] * bool(value and value[1] == "0")
        stale = _attribute(self._text(self._book), "fullCalcOnLoad") in ("1", "true")
        return empty or (zero if stale and len(zero) == count else [])

    def copy_with(
        self, out: Path, title: str, width: int, added: Mapping[int, Sequence[str | float | None]]
    ) -> bool:
        """Write a copy with these cells after column `width`, by row. False if it cannot be done."""
        part, done = self._sheet(title), 0
        letter = need("openpyxl.utils", "An Excel file").get_column_letter
        letters = [letter(width + k + 1) for k in range(max(map(len, added.values())))]

        def extended(row: re.Match[str]) -> str:
            nonlocal done
            number = int(_attribute(row[1], "r") or 0)
            if number not in added or (parts := _around(row[3], letters)) is None:
                return row[0]
            done += 1
            cells = zip(letters, added[number], strict=True)
            new = "".join(_cell(row["prefix"], f"{x}{number}", value) for x, value in cells)
            return re.sub(r"""\sspans=["'][^"']*.""", "", row[1]) + new.join(parts) + row[4]

        xml = _ROW.sub(extended, self._text(part))
        if done < len(added) or "utf-16" in xml[:100].lower():
            return False
        last = re.findall(rf"""<{_PREFIX}row\b[^<>]*?\sr=["'](\d+)""", xml)[-1]
        xml = re.sub(
            rf"(<{_PREFIX}dimension )[^<>]*/>", rf'\1ref="A1:{letters[-1]}{last}"/>', xml, count=1
        )
        changed = {part: xml, self._book: _marked(self._text(self._book), title)}
        with zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as copy:
            for name in self.namelist():
                if name in changed:
                    copy.writestr(name, changed[name])
                else:
                    with self.open(name) as old, copy.open(name, "w") as new:
                        shutil.copyfileobj(old, new)
        return True


def _around(row: str, letters: Sequence[str]) -> tuple[str, str] | None:
    """The cells before and after these columns. Those in them are empty; None if one has a formula."""
    first, last = ((len(x), x) for x in (letters[0], letters[-1]))
    start = stop = len(row)
    for cell in reversed(list(_CELL.finditer(row))):
        column = (_attribute(cell[1], "r") or "").rstrip("0123456789")
        if not column or (first <= (len(column), column) <= last and _FORMULA.search(cell[0])):
            return None
        if (len(column), column) < first:
            break
        start = cell.start()
        stop = start if (len(column), column) > last else stop
    return row[:start], row[stop:]


def _cell(prefix: str, place: str, value: str | float | None) -> str:
    if value is None:
        return ""
    if isinstance(value, str):
        text = f'<{prefix}t xml:space="preserve">{escape(value)}</{prefix}t>'
        return f'<{prefix}c r="{place}" t="inlineStr"><{prefix}is>{text}</{prefix}is></{prefix}c>'
    return f'<{prefix}c r="{place}"><{prefix}v>{value!r}</{prefix}v></{prefix}c>'


def _marked(book: str, title: str) -> str:
    """The workbook's own part, with the name `CHOSEN` for this sheet."""
    old = rf"""<({_PREFIX})definedName [^<>]*name=["']{CHOSEN}["'][^<]*</\1definedName>"""
    book = re.sub(rf"<{_PREFIX}definedNames ?/>", "", re.sub(old, "", book))
    before = (
        rf"<({_PREFIX})definedNames>|</({_PREFIX})(?:sheets|functionGroups|externalReferences)>"
    )
    last = list(re.finditer(before, book))[-1]
    prefix, place = last[1] or last[2] or "", escape("'" + title.replace("'", "''") + "'!$A$1")
    name = f'<{prefix}definedName name="{CHOSEN}" hidden="1">{place}</{prefix}definedName>'
    if "definedNames" not in last[0]:
        name = f"<{prefix}definedNames>{name}</{prefix}definedNames>"
    return book[: last.end()] + name + book[last.end() :]
