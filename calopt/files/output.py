"""Writing files so that a failure leaves everything as it was."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

from calopt.errors import InputError


def check_outputs(outputs: Iterable[Path], inputs: Iterable[Path], overwrite: bool) -> None:
    """Raise, before any work is done, if an output could not or should not be written."""
    outputs, inputs = list(outputs), [path for path in inputs if path.exists()]
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise InputError("Two outputs have the same path. Give each its own.")
    for path in outputs:
        if path.is_dir() or not path.parent.is_dir():
            cause = "it is a folder" if path.is_dir() else f"there is no folder {path.parent}"
            raise InputError(f"{path} cannot be written: {cause}.")
        if not overwrite and path.exists() and any(path.samefile(source) for source in inputs):
            raise InputError(
                f"{path} is one of the inputs. Write elsewhere, or pass overwrite=True."
            )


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
