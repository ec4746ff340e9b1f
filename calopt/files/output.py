"""Outputs: checked before any work is done, and then written all or none."""

from __future__ import annotations

import contextlib
import os
import shutil
import signal
import threading
import uuid
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import pandas as pd

from calopt.errors import InputError
from calopt.files import formats
from calopt.files.stored import columns_of
from calopt.files.table import FileTable
from calopt.progress import tracked
from calopt.wording import quote

Writer = Callable[[Path], object]

# What a name must end in, so that a slip cannot replace a file of another kind.
_ENDINGS = {"table": formats.WRITTEN, "report": (".html", ".htm"), "record": (".json",)}


def check_outputs(
    wanted: Iterable[tuple[str, Path | None]], inputs: Iterable[Path | None], overwrite: bool
) -> None:
    """Raise unless each `"table"`, `"report"` or `"record"` may be written."""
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
        if formats.ending_of(path) not in _ENDINGS[kind]:
            *others, last = _ENDINGS[kind]
            endings = " or ".join(filter(None, [", ".join(others), last]))
            raise InputError(f"The name of a {kind} must end in {endings}, unlike {path.name}.")


def check_new_columns(path: Path, own: Iterable[Hashable], added: Iterable[Hashable]) -> None:
    """Raise if a column of weights would hide one that the file has."""
    known = {str(name).casefold() for name in own}
    if taken := [name for name in added if str(name).casefold() in known]:
        raise InputError(f"{path.name} has a column {quote(taken[0])}. Choose another weight_name.")


def write_all(writers: Mapping[Path, Writer]) -> None:
    """Write each file beside its place, and move them in only when all are complete."""
    drafts: dict[Path, Path] = {}
    earlier: dict[Path, Path] = {}
    moved: list[Path] = []
    with tidy_when_terminated():
        try:
            for path, writer in tracked(list(writers.items()), "Writing"):
                place = path.resolve()
                drafts[place] = place.with_name(f".{uuid.uuid4().hex}{path.suffix}")
                writer(drafts[place])
                with drafts[place].open("r+b") as draft:
                    os.fsync(draft.fileno())
                if place.exists():
                    shutil.copymode(place, drafts[place])
                    earlier[place] = drafts[place].with_suffix(".old")
                    _second_name(place, earlier[place], needed=len(writers) > 1)
            for path, complete in drafts.items():
                moved.append(path)
                os.replace(complete, path)
            moved.clear()
        except OSError as error:
            raise InputError(f"{path} cannot be written: {error.strerror or error}.") from error
        finally:
            for place in (x for x in moved if not drafts[x].exists()):
                if place not in earlier:
                    place.unlink()
                elif (kept := earlier.pop(place)).exists():
                    os.replace(kept, place)
            for spare in (*drafts.values(), *earlier.values()):
                with contextlib.suppress(OSError):
                    spare.unlink()


def _second_name(place: Path, spare: Path, needed: bool) -> None:
    """Keep the file that is about to be replaced, in case a later one cannot be."""
    try:
        os.link(place, spare)
    except OSError:  # not every file system has links
        if needed:
            shutil.copy2(place, spare)


@contextlib.contextmanager
def tidy_when_terminated() -> Iterator[None]:
    """A signal that would end the process at once first unwinds the block, so that it can clean up."""
    received: list[int] = []

    def unwind(number: int, _: object) -> None:
        received.append(number)
        if len(received) == 1:
            raise SystemExit(128 + number)

    numbers = [getattr(signal, x) for x in ("SIGTERM", "SIGHUP") if hasattr(signal, x)]
    ours = threading.current_thread() is threading.main_thread()
    numbers = [x for x in numbers if ours and signal.getsignal(x) == signal.SIG_DFL]
    try:
        for number in numbers:
            signal.signal(number, unwind)
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)
        if received:
            signal.raise_signal(received[0])


def joined(added: pd.DataFrame, source: FileTable | None = None) -> FileTable:
    """The source's rows that `added` has, every cell as it came, and then the added columns."""
    if source is None:
        return FileTable(Path(), columns_of(added), added.index)
    rows = source.take(source.rows.get_indexer(added.index))
    return replace(rows, columns=[*rows.columns, *columns_of(added)])


def table_writer(out: Path, table: FileTable, amounts: Collection[str] = ()) -> Writer:
    """It also says what the format could not hold."""
    return lambda draft: formats.write(draft, out, table, amounts).tell(out.name)


def write_table(out: Path, added: pd.DataFrame, source: FileTable | None = None) -> None:
    """Write one `joined` table, whole or not at all."""
    write_all({out: table_writer(out, joined(added, source))})
