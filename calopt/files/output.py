"""Writing files so that a failure leaves everything as it was."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Callable, Hashable, Iterable, Mapping
from pathlib import Path

import pandas as pd

from calopt.errors import InputError
from calopt.files import formats
from calopt.files.table import FileTable
from calopt.wording import quote

# What a name must end in, so that a slip cannot replace a file of another kind.
_ENDINGS = {"table": formats.WRITTEN, "report": (".html", ".htm"), "record": (".json",)}


def check_outputs(
    wanted: Iterable[tuple[str, Path | None]], inputs: Iterable[Path | None], overwrite: bool
) -> None:
    """Raise, before any work is done, unless each `"table"`, `"report"` or `"record"` may be written."""
    outputs = [(kind, path) for kind, path in wanted if path is not None]
    sources = [path for path in inputs if path is not None and path.exists()]
    if len({path.resolve() for _, path in outputs}) < len(outputs):
        raise InputError("Two outputs have the same path. Give each its own.")
    for kind, path in outputs:
        if path.is_dir() or not path.parent.is_dir():
            cause = "it is a folder" if path.is_dir() else f"there is no folder {path.parent}"
            raise InputError(f"{path} cannot be written: {cause}.")
        if not overwrite and path.exists() and any(path.samefile(source) for source in sources):
            raise InputError(
                f"{path} is one of the inputs. Write elsewhere, or pass overwrite=True."
            )
        if path.suffix.lower() not in _ENDINGS[kind]:
            endings = " or ".join(_ENDINGS[kind])
            raise InputError(f"The name of a {kind} must end in {endings}, unlike {path.name}.")


def check_new_columns(path: Path, own: Iterable[Hashable], added: Iterable[Hashable]) -> None:
    """Raise if a column of weights would hide one that the file has."""
    known = {str(name).casefold() for name in own}
    if taken := [name for name in added if str(name).casefold() in known]:
        raise InputError(f"{path.name} has a column {quote(taken[0])}. Choose another weight_name.")


def write_all(writers: Mapping[Path, Callable[[Path], object]]) -> None:
    """Write each file beside its place, and move them in only when all are complete."""
    drafts: dict[Path, Path] = {}
    try:
        for path, writer in writers.items():
            place = path.resolve()
            drafts[place] = place.with_name(f".{uuid.uuid4().hex}{place.suffix}")
            writer(drafts[place])
            with drafts[place].open("r+b") as draft:
                os.fsync(draft.fileno())
            if place.exists():
                shutil.copymode(place, drafts[place])
        for path, complete in drafts.items():
            complete.replace(path)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror or error}.") from error
    finally:
        for draft_path in drafts.values():
            draft_path.unlink(missing_ok=True)


def write_table(out: Path, added: pd.DataFrame, source: FileTable | None = None) -> None:
    """Write one table, whole or not at all: the source's rows that `added` has, with its columns."""
    write_all({out: lambda draft: formats.write(draft, added, source)})
