"""The flags that several commands share."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import click

from calopt.files.dialect import Dialect
from calopt.jobs.schema import Section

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
_STAGES = "Once for each stage. Cross columns as 'a*b'."
design_flags = together(
    click.option("--weights", metavar="COLUMN", help="The design weights; 1 if absent."),
    click.option("--probabilities", metavar="COLUMN", help="The inclusion probabilities."),
    click.option("--strata", metavar="COLUMN", multiple=True, help=_STAGES),
    click.option("--clusters", metavar="COLUMN", multiple=True, help=_STAGES),
    click.option(
        "--fpc",
        metavar="COLUMN",
        multiple=True,
        help="Population counts, fractions or none, by stage.",
    ),
    click.option("--sampling", help="poisson, if each unit was drawn independently; or hajek."),
    click.option(
        "--lonely", help="For a stratum with one unit: certainty, centre, average, collapse."
    ),
    click.option("--collapse-within", metavar="COLUMN", multiple=True, help="Blocks of strata."),
    click.option(
        "--balance", metavar="COLUMN=TOTAL", multiple=True, help="What the draw was balanced on."
    ),
    click.option("--spread", metavar="COLUMN", multiple=True, help="What it was spread over."),
)
missing_level_flag = click.option(
    "--missing-level",
    "missing_levels",
    metavar="LABEL",
    multiple=True,
    help="A label that counts as missing; for one column, as 'age=99'.",
)
overwrite_flag = click.option(
    "--overwrite", is_flag=True, help="Allow an output to replace an input."
)


def take_dialect(options: dict[str, Any]) -> Dialect:
    """The reading flags, taken out of the command's options."""
    return Dialect(*(options.pop(key) for key in ("encoding", "delimiter", "decimal", "sheet")))


def section_of(model: type[Section], flags: Mapping[str, Any]) -> dict[str, Any]:
    """The flags that are keys of this section of a job."""
    given = ((key, flags[key]) for key in model.model_fields if flags.get(key) is not None)
    return {key: list(x) if isinstance(x, tuple) else x for key, x in given}


def levels_flag(use: str) -> Callable[[F], F]:
    words = f"{use}: bands or other levels, as 'age=18-34,35-64,65+'."
    return click.option("--levels", metavar="COLUMN=LEVELS", multiple=True, help=words)


def one_or_list(given: Sequence[Any]) -> Any:
    """What a flag that may be repeated means: None, its one value, or a list."""
    return given[0] if len(given) == 1 else list(given) or None
