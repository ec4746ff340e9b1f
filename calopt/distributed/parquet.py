"""Folders of Parquet files, and the cluster that works on them."""

from __future__ import annotations

import contextlib
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

from calopt.errors import InputError
from calopt.extras import need
from calopt.tables.columns import Lazy


def read(source: Path) -> Lazy:
    reader = need("dask.dataframe", "A folder of Parquet files").read_parquet
    try:
        return reader(source)
    except (OSError, ValueError) as error:
        raise InputError(f"{source} cannot be read as Parquet files ({error}).") from error


def write(out: Path, data: Lazy) -> None:
    """A new folder, whole or not at all."""
    draft = out.with_name(f".{uuid.uuid4().hex}")
    try:
        data.to_parquet(draft, write_index=False)
        draft.rename(out)
    except OSError as error:
        raise InputError(f"{out} cannot be written: {error}.") from error
    finally:
        shutil.rmtree(draft, ignore_errors=True)


@contextlib.contextmanager
def connected(scheduler: str | None) -> Iterator[None]:
    """Without a scheduler, the work stays on this machine."""
    with contextlib.ExitStack() as stack:
        if scheduler is not None:
            connect = need("distributed", "A scheduler").Client
            try:
                stack.enter_context(connect(scheduler))
            except (OSError, ValueError) as error:
                raise InputError(
                    f"The scheduler {scheduler} cannot be reached ({error}). Check its address."
                ) from error
        yield
