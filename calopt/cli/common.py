"""What the commands share: flags for files, and output as text or JSON."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import click
import numpy as np
import pandas as pd

from calopt.cli.printing import in_syntax_of
from calopt.errors import InputError
from calopt.estimation.estimate import Estimate, estimate_state
from calopt.files import formats
from calopt.files.output import write_all
from calopt.files.table import Dialect, Table
from calopt.wording import quote

F = TypeVar("F", bound=Callable[..., Any])

FILE = click.Path(path_type=Path)
BAD_INPUT = 2


def flags(*options: Callable[[Any], Any]) -> Callable[[F], F]:
    """Several flags as one decorator."""

    def decorate(command: F) -> F:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


json_flag = click.option(
    "--json",
    "as_json",
    is_flag=True,
    help="Print the results, or the error, as JSON.",
)
reading_flags = flags(
    click.option("--sheet", help="Of a workbook that has several."),
    click.option("--encoding", help="Of text files, if it is not found out."),
    click.option("--delimiter", help="Of text files, if it is not found out."),
    click.option("--decimal", help="The decimal mark of text files: . or ,"),
    json_flag,
)
overwrite_flag = click.option(
    "--overwrite", is_flag=True, help="Allow an output to replace an input."
)


def take_dialect(options: dict[str, Any]) -> Dialect:
    """The reading flags, taken out of the command's options."""
    return Dialect(*(options.pop(key) for key in ("encoding", "delimiter", "decimal", "sheet")))


def number_or_column(text: str | None) -> float | str | None:
    """A flag's value that may be a number, the name of a column, or `none`."""
    try:
        return None if text is None or text.lower() == "none" else float(text)
    except ValueError:
        return text


def check_new_column(table: Table, name: str, option: str) -> None:
    """Raise if adding the column would hide one that the file has."""
    if name.casefold() in table.cells.columns.astype(str).str.casefold():
        raise InputError(f"{table.path.name} has a column {quote(name)}. Choose another {option}.")


def write_with(out: Path, table: Table, added: pd.DataFrame) -> None:
    """Write the table's rows that `added` has, with its columns."""
    write_all({out: lambda path: formats.write(path, table, added)})


def plain(value: Any) -> Any:
    """The value in the types of JSON. What is not a finite number becomes null."""
    if isinstance(value, pd.DataFrame):
        return plain(value.to_dict("records"))
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    if value is pd.NA:
        return None
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)


def estimate_records(estimates: Sequence[Estimate]) -> list[dict[str, Any]]:
    return [
        {
            "estimand": estimate_state(each).statistic.title,
            "df": each.df,
            "table": each.table,
            "notes": each.notes,
        }
        for each in estimates
    ]


def show(as_json: bool, record: Mapping[str, Any], *results: object) -> None:
    """Print the record as JSON, or the results as text."""
    if as_json:
        click.echo(json.dumps(plain(record), indent=2))
    else:
        command = click.get_current_context().command
        click.echo(in_syntax_of(command, "\n\n".join(map(str, results)), names=False))
