"""Compressed files and zip archives, unpacked for as long as they are read."""

from __future__ import annotations

import bz2
import contextlib
import gzip
import lzma
import re
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import IO, Any

from calopt.errors import InputError
from calopt.files.dialect import Dialect
from calopt.files.formats import limits
from calopt.guesses import warn
from calopt.wording import some

_STREAMS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_ABOUT = re.compile(r"(?i)read.?me|metadata|notes|licen[sc]e|codebook")


@contextlib.contextmanager
def unpacked(
    path: Path, dialect: Dialect, endings: Collection[str]
) -> Iterator[tuple[Path, Dialect]]:
    """The file to read, which may be this one. In an archive, `sheet` can name one of several."""
    ending = path.suffix.lower()
    if ending not in (".zip", *_STREAMS):
        yield path, dialect
        return
    with tempfile.TemporaryDirectory() as folder:
        try:
            if ending == ".zip":
                inner, dialect = _member(path, dialect, endings, Path(folder))
            else:
                inner = Path(folder, path.stem)
                _copy(path, _STREAMS[ending](path), inner)
        except (
            OSError,
            EOFError,
            RuntimeError,
            zipfile.BadZipFile,
            zlib.error,
            lzma.LZMAError,
        ) as error:
            raise InputError(
                f"{path.name} cannot be unpacked ({error}). Check that it is complete and has no "
                "password."
            ) from error
        yield inner, dialect


def _member(
    path: Path, dialect: Dialect, endings: Collection[str], folder: Path
) -> tuple[Path, Dialect]:
    with zipfile.ZipFile(path) as archive:
        paths = {x: PurePosixPath(x.replace("\\", "/")) for x in archive.namelist() if x[-1] != "/"}
        paths = {x: own for x, own in paths.items() if own.name[:1] not in ("", ".")}
        tables = [x for x, own in paths.items() if own.suffix.lower() in endings]
        file, _, sheet = (dialect.sheet or "").rpartition("/")
        for wanted, rest in ((dialect.sheet, None), (file, sheet)):
            if named := [x for x in tables if wanted in (x, paths[x].name)]:
                tables, dialect = named, replace(dialect, sheet=rest)
                break
        tables = [x for x in tables if not _ABOUT.search(paths[x].name)] or tables
        if len(tables) != 1:
            advice = (
                "Choose one with sheet=…, or a workbook's sheet as FILE/SHEET."
                if tables
                else "None of them is a table."
            )
            raise InputError(
                f"{path.name} holds {some(tables or list(paths), 12) or 'no files'}. {advice}"
            )
        needed = [*tables, *(x for x in paths if x.lower().endswith(".sas7bcat"))]
        for name in needed:
            _copy(path, archive.open(name), folder / paths[name].name)
    if others := [x for x in paths if x not in needed]:
        warn(f"Not used in {path.name}: {some(others, 12)}.")
    return folder / paths[tables[0]].name, dialect


def _copy(path: Path, packed: IO[bytes], place: Path) -> None:
    with packed, place.open("wb") as out:
        while part := packed.read(1 << 20):
            size = out.tell() + len(part)
            limits.check(
                path, size, limits.ARCHIVE_BYTES, "bytes when unpacked", "Unpack it first."
            )
            out.write(part)
