"""The flags that several commands share."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from calopt.files.dialect import Dialect

F = TypeVar("F", bound=Callable[..., Any])

FILE = click.Path(path_type=Path)
BAD_INPUT = 2


def together(*options: Callable[[Any], Any]) -> Callable[[F], F]:
    """Several flags as one decorator."""

    def decorate(command: F) -> F:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


json_flag = click.option(
    "--json", "as_json", is_flag=True, help="Print the results, or the error, as JSON."
)
reading_flags = together(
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
