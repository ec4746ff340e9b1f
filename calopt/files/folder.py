"""A folder of Parquet files, read in parts and copied file by file with one more column."""

from __future__ import annotations

import contextlib
import shutil
import uuid
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from calopt.errors import InputError
from calopt.extras import need
from calopt.files.formats import arrow
from calopt.files.output import tidy_when_terminated
from calopt.guesses import warn
from calopt.tables import columns
from calopt.wording import quote, some

_PART = 1_000_000  # rows, after which a part ends with its row group
_NULL = "__HIVE_DEFAULT_PARTITION__"


def _arrow() -> Any:
    return need("pyarrow", "A folder of Parquet files")


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with arrow.parquet_file(path) as file:
            yield file
    except InputError:
        raise
    except (OSError, _arrow().ArrowException) as error:
        raise InputError(
            f"{path} cannot be read as a Parquet file ({error}). Replace it, or move it away."
        ) from error


@dataclass(frozen=True, eq=False)
class File:
    """Attributes:
    place: Its path within the folder.
    keys: The columns that the names of its folders give, as region=north does.
    parts: Runs of its row groups.
    """

    path: Path
    place: Path
    keys: Mapping[str, str | None]
    types: Mapping[str, Any]
    parts: Sequence[range]

    @classmethod
    def at(cls, path: Path, place: Path) -> File:
        with _opened(path) as file:
            about, types = file.metadata, {x.name: x.type for x in file.schema_arrow}
            starts, size = [0], 0
            for k in range(about.num_row_groups):
                if size >= _PART:
                    starts, size = [*starts, k], 0
                size += about.row_group(k).num_rows
        pairs = (map(unquote, name.split("=", 1)) for name in place.parts[:-1] if "=" in name)
        keys = {name: None if x == _NULL else x for name, x in pairs if name not in types}
        types |= dict.fromkeys(keys, _arrow().string())
        parts = list(map(range, starts, [*starts[1:], about.num_row_groups]))
        return cls(path, place, keys, types, parts)

    def read(self, groups: range, types: Mapping[str, Any]) -> pd.DataFrame:
        """These columns of a part, in these types. One that the file lacks is empty."""
        pa, found = _arrow(), {}
        with _opened(self.path) as file:
            table = file.read_row_groups(groups, [x for x in types if x in file.schema_arrow.names])
        for name, kind in types.items():
            if name in table.column_names:
                array = arrow.without_views(table[name])
            else:
                array = pa.repeat(pa.scalar(self.keys.get(name), pa.string()), table.num_rows)
            try:
                found[name] = array.cast(kind, safe=not pa.types.is_floating(kind))
            except pa.ArrowException as error:
                wanted = "numbers" if pa.types.is_floating(kind) else "labels of one type"
                raise InputError(
                    f"{self.path}: column {quote(name)} must hold {wanted} ({error})."
                ) from error
        return _in_pandas(pa.table(found))

    def copy_with(self, folder: Path, name: str, added: Sequence[pd.Series[float]]) -> None:
        """Write it there with a new column, which is given part by part."""
        pa, values, start = _arrow(), np.concatenate(added), 0
        with _opened(self.path) as file:
            schema, options = file.schema_arrow, arrow.parquet_options(file)
            count = file.num_row_groups
        schema = schema.append(pa.field(name, pa.float64()))
        with pa.parquet.ParquetWriter(folder / self.place, schema, **options) as writer:
            for table in self._groups(count):
                own = values[start : (start := start + table.num_rows)]
                writer.write_table(table.append_column(name, [own]), max(table.num_rows, 1))

    def _groups(self, count: int) -> Iterator[Any]:
        with _opened(self.path) as file:
            yield from map(file.read_row_group, range(count))


def _in_pandas(table: Any) -> pd.DataFrame:
    """With the same types whether a part has gaps or not, and long integers whole."""
    pa = _arrow()
    types = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    others = {pa.bool_(): pd.BooleanDtype(), pa.large_string(): pd.StringDtype("pyarrow")}
    found: pd.DataFrame = table.to_pandas(types_mapper={**types, **others}.get)
    return found


@dataclass(frozen=True)
class Folder:
    """Attributes:
    names: The columns of all its files together.
    """

    path: Path
    files: Sequence[File]
    names: Sequence[str]

    @classmethod
    def at(cls, path: Path) -> Folder:
        """A single file counts as a folder with just that one."""
        if not path.exists():
            raise InputError(f"{path} cannot be read: there is no such file or folder.")
        found = {x: x.relative_to(path) for x in _listed(path)} if path.is_dir() else {}
        others = [x for x in found if not _is_parquet(x)]
        if others:
            warn(f"Not used in {path.name}: {some([str(found.pop(x)) for x in others], 12)}.")
        if (path / "_delta_log").is_dir():
            warn(f"{path.name} is a Delta table. All its files are read, the replaced ones too.")
        found = found if path.is_dir() else {path: Path(path.name)}
        if not (files := [File.at(*each) for each in found.items()]):
            raise InputError(f"{path} has no Parquet files. Name a folder of them, or one file.")
        return cls(path, files, list(dict.fromkeys(x for file in files for x in file.types)))

    def types(self, numeric: Collection[Hashable], others: Collection[Hashable]) -> dict[str, Any]:
        """For each of these columns, a type that holds its values in every file."""
        empty, role = pd.DataFrame(columns=list(self.names)), "a target or an option"
        amounts, labels = (
            [str(columns.find(empty, x, role).name) for x in names] for names in (numeric, others)
        )
        return {name: self._shared(name) for name in labels} | dict.fromkeys(
            amounts, _arrow().float64()
        )

    def _shared(self, name: str) -> Any:
        pa = _arrow()
        kinds = {x.types[name] for x in self.files if name in x.types} - {pa.null()}
        if all(pa.types.is_dictionary(x) and x.value_type == pa.string() for x in kinds):
            return pa.dictionary(pa.int32(), pa.string())
        plain = (x.value_type if pa.types.is_dictionary(x) else x for x in kinds)
        try:
            schemas = [pa.schema({name: x}) for x in plain]
            [kind] = pa.unify_schemas(schemas, promote_options="permissive").types
        except pa.ArrowException:
            return pa.large_string()
        if pa.types.is_nested(kind):
            raise InputError(f"{self.path.name}: column {quote(name)} holds lists, and no labels.")
        if pa.types.is_integer(kind) and kind != pa.uint64():
            return pa.int64()
        return pa.large_string() if kind in (pa.string(), pa.string_view()) else kind

    @staticmethod
    def no_rows(types: Mapping[str, Any]) -> pd.DataFrame:
        return _in_pandas(_arrow().schema(types).empty_table())

    @contextlib.contextmanager
    def draft_of(self, out: Path) -> Iterator[Path]:
        """A folder with the same folders in it, which becomes `out` if the block ends well."""
        draft = out.with_name(f".{uuid.uuid4().hex}")
        with tidy_when_terminated():
            try:
                for file in self.files:
                    (draft / file.place).parent.mkdir(parents=True, exist_ok=True)
                yield draft
                draft.rename(out)
            except OSError as error:
                raise InputError(f"{out} cannot be written: {error}.") from error
            finally:
                # Under another name, it gets no new files from tasks that are still running.
                with contextlib.suppress(OSError):
                    draft = draft.rename(draft.with_suffix(".old"))
                shutil.rmtree(draft, ignore_errors=True)


def _listed(folder: Path) -> Iterator[Path]:
    """Its files, less the marks and summaries that Spark and Dask leave beside the data."""
    for path in sorted(folder.iterdir()):
        if path.name[0] not in "._" or (path.is_dir() and "=" in path.name):
            yield from _listed(path) if path.is_dir() else [path]
        elif path.suffix == ".parquet" or (path.is_dir() and any(path.rglob("*.parquet"))):
            warn(f"Not used in {folder.name}: {quote(path.name)}, as it starts with {path.name[0]}")


def _is_parquet(path: Path) -> bool:
    if path.suffix.lower() in (*arrow.PARQUET, ".parq"):
        return True
    with contextlib.suppress(OSError), path.open("rb") as file:
        return file.read(4) == b"PAR1"  # Hive gives its files no ending
    return False
