"""`calopt allocate` and `calopt stratify`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import pandas as pd

from calopt.cli.flags import FILE, one_or_list, overwrite_flag, reading_flags, take_dialect
from calopt.cli.printing import show
from calopt.errors import InputError
from calopt.files import formats
from calopt.files.output import (
    check_outputs,
    joined,
    table_writer,
    write_all,
    write_table,
)
from calopt.files.table import FileTable
from calopt.files.total_rows import without_summed_strata
from calopt.jobs.notation import columns_in, in_either_reading, number_or_column
from calopt.planning.allocation import allocate as allocation
from calopt.planning.allocation import stratify as stratification
from calopt.planning.allocation.strata import strata_table
from calopt.tables.display import lines_of, render
from calopt.wording import quote


@click.command()
@click.argument("file", type=FILE)
@click.option("--out", type=FILE, help="Where to write the strata with their sizes in a column n.")
@click.option(
    "--strata", metavar="COLUMN", multiple=True, help="FILE is a population. Cross strata as 'a*b'."
)
@click.option(
    "--outcome", metavar="COLUMN", multiple=True, help="With --strata: the variables to plan for."
)
@click.option("--n", type=float, help="The sample size.")
@click.option("--budget", type=float, help="The total cost.")
@click.option("--variance", type=float, multiple=True, help="The limit on the total's variance.")
@click.option(
    "--cv", type=float, multiple=True, help="The limit on its CV; once, or once a variable."
)
@click.option(
    "--margin", type=float, multiple=True, help="The limit on the mean's margin of error."
)
@click.option("--confidence", type=float, default=0.95, show_default=True, help="That of --margin.")
@click.option(
    "--method",
    type=click.Choice(allocation.METHODS),
    default="neyman",
    show_default=True,
    help="The rule of allocation.",
)
@click.option("--power", type=float, help="The exponent of the method power.")
@click.option("--importance", metavar="COLUMN", help="For Bankier's power allocation.")
@click.option(
    "--size",
    metavar="COLUMN",
    default="N",
    show_default=True,
    help="The units of a stratum, or its share.",
)
@click.option("--sd", metavar="COLUMN", multiple=True, help="S by default; once for each variable.")
@click.option(
    "--mean", metavar="COLUMN", multiple=True, help="mean by default; once for each variable."
)
@click.option("--cost", help="The cost of a unit: a number or a column.")
@click.option(
    "--fixed-cost", type=float, default=0, help="The part of --budget that no unit costs."
)
@click.option(
    "--minimum", default="1", show_default=True, help="The least size: a number or a column."
)
@click.option("--maximum", help="The greatest: a number or a column.")
@click.option("--response-rate", help="The expected share that responds: a number or a column.")
@click.option(
    "--already",
    help="The units sampled before: a number, or a column; of a population, with 1 for each.",
)
@click.option("--contrast", metavar="COLUMN", help="Coefficients of the stratum means.")
@click.option("--domains", metavar="COLUMN", multiple=True, help="Groups of strata.")
@click.option(
    "--domain-cv",
    multiple=True,
    help="The limit on the CV in every domain; or in some, as region=0.05.",
)
@click.option("--integer/--no-integer", default=True, help="Whether the sizes are whole numbers.")
@click.option(
    "--solver", default="auto", show_default=True, help="auto, or the name of a conic solver."
)
@overwrite_flag
@reading_flags
def allocate(
    file: Path,
    out: Path | None,
    strata: tuple[str, ...],
    outcome: tuple[str, ...],
    overwrite: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Share a sample among the strata of FILE, which has a row for each stratum or each unit."""
    dialect = take_dialect(options)
    check_outputs([("table", out)], [file], overwrite)
    either = ("cost", "minimum", "maximum", "response_rate", "already")
    options |= {key: number_or_column(options[key]) for key in either}
    named = [options[key] for key in (*either, "importance", "contrast")]
    numeric = [name for name in named if isinstance(name, str)]
    written = ["n"] if options["already"] is None else ["n", "total"]
    if bool(outcome) > bool(strata) or (strata and (options["sd"] or options["mean"])):
        raise InputError(
            "Use `outcome` with `strata` for a population, or `sd` and `mean` for a table."
        )
    table = formats.read(file, dialect, [*in_either_reading(strata), *outcome] or [options["size"]])
    strata, present = (
        tuple(columns_in(strata, table.names)),
        {name.casefold() for name in table.names},
    )
    if strata:
        frame = table.frame([*outcome, *numeric], strata)
        rows = strata_table(frame, list(strata), [*outcome, *numeric])
        rows = rows.rename(columns={f"mean_{name}": name for name in numeric})
        rows = rows.drop(columns=[f"S_{name}" for name in numeric]).reset_index()
        if isinstance(had := options["already"], str):
            rows[had] = (rows[had] * rows["N"]).round(6)
        options |= {"sd": [f"S_{y}" for y in outcome], "mean": [f"mean_{y}" for y in outcome]}
    else:
        if options["size"] == "N" and "n" not in present and "W" in table.names:
            options["size"] = "W"
        table = without_summed_strata(table, options["size"])
        defaults = ("S", "mean", *["cost"] * (options["cost"] is None))
        usual = [name for name in defaults if name.casefold() in present]
        rows = table.frame(
            [options["size"], *options["sd"], *options["mean"], *usual, *numeric],
            [
                *options["domains"],
                *(
                    x
                    for x in table.names
                    if ("cost" in str(x).casefold() != "cost" or x == "response_rate")
                    and x not in numeric
                ),
            ],
        )
        if options["already"] in written:  # an earlier plan, whose sizes the new ones replace
            written.insert(0, "already")
            table = replace(table, columns=[x for x in table.columns if x.name not in written])
        if out and (taken := [name for name in written if name in table.names]):
            raise InputError(f"{file.name} has a column {quote(taken[0])} already. Rename it.")
    for key in ("variance", "cv", "margin", "sd", "mean", "domains"):
        options[key] = one_or_list(options[key])
    found = allocation.allocate(rows, **options | {"domain_cv": _by_domain(options["domain_cv"])})
    sizes = found.table[written]
    if out and strata:
        write_table(out, rows.assign(**{name: sizes[name] for name in written}))
    elif out:
        write_table(out, sizes, table)
    labels = rows[list(strata)] if strata else _first_column(table)
    shown = pd.concat([labels, found.table], axis=1)
    precision = [] if pd.isna(found.variance) else [found.precision]
    record: dict[str, object] = {
        "cost": found.cost,
        "variance": found.variance,
        "gap": found.gap,
        "strata": shown,
        "notes": found.notes,
    }
    record["precision"] = precision[0] if precision else None
    show(as_json, record, "\n".join(lines_of(found)), *map(render, [shown, *precision]))


def _by_domain(given: Sequence[str]) -> Any:
    """Numbers, one or one for each variable; each may follow a domain or a column of them, and `=`."""
    limits: dict[str, list[float]] = {}
    for text in given:
        name, _, figure = text.rpartition("=")
        if not isinstance(limit := number_or_column(figure), int | float):
            raise InputError(
                f"`domain_cv` is a number, or a name and one as region=0.05; not {quote(text)}."
            )
        limits.setdefault(name.strip(), []).append(limit)
    if "" in limits and len(limits) > 1:
        raise InputError("Name the domains in every `domain_cv`, as region=0.05, or in none.")
    found = {name: one_or_list(own) for name, own in limits.items()}
    return found.get("", found or None)


@click.command()
@click.argument("frame", type=FILE)
@click.argument("x")
@click.option("--count", type=int, required=True, help="The number of strata.")
@click.option("--n", type=int, help="The sample size.")
@click.option("--budget", type=float, help="Or the total cost.")
@click.option("--cv", type=float, help="Or the limit on the CV of the total.")
@click.option("--out", type=FILE, help="Where to write FRAME with its strata.")
@click.option("--name", default="stratum", show_default=True, help="Their column.")
@click.option(
    "--plan", type=FILE, help="Where to write the strata with their sizes, for `calopt draw`."
)
@click.option(
    "--method",
    type=click.Choice(["optimal", "cum_sqrt_f"]),
    default="optimal",
    show_default=True,
    help="The rule.",
)
@click.option(
    "--minimum", type=int, default=2, show_default=True, help="The least sample of a stratum."
)
@click.option("--maximum", type=int, help="The greatest.")
@click.option(
    "--take-all", type=int, default=0, help="So many of the highest strata are taken whole."
)
@click.option(
    "--response-rate", multiple=True, help="A number or a column; or once for each stratum."
)
@click.option("--cost", multiple=True, help="Of a sampled unit, in the same ways.")
@click.option("--mean", metavar="COLUMN", help="The outcome that a model expects; X by default.")
@click.option("--sd", help="Its standard deviation about that: a number or a column.")
@click.option("--bins", type=int, help="For the method cum_sqrt_f.")
@overwrite_flag
@reading_flags
def stratify(
    frame: Path,
    x: str,
    out: Path | None,
    name: str,
    plan: Path | None,
    overwrite: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Cut the population in FRAME into strata by its column X."""
    dialect = take_dialect(options)
    check_outputs([("table", out), ("table", plan)], [frame], overwrite)
    options["sd"] = number_or_column(options["sd"])
    for key in ("response_rate", "cost"):
        options[key] = one_or_list([number_or_column(text) for text in options[key]])
    given = (options[key] for key in ("response_rate", "cost", "mean", "sd"))
    numeric = [x, *(own for own in given if isinstance(own, str))]
    table = formats.read(frame, dialect, numeric)
    if out and name.casefold() in {own.casefold() for own in table.names}:
        raise InputError(f"{frame.name} has a column {quote(name)} already. Choose another `name`.")
    costs = [own for own in table.names if "cost" in own.casefold() and options["cost"] is None]
    usual = [own for own in costs if own.casefold() == "cost" and options["n"] is None]
    found = stratification.stratify(table.frame([*numeric, *usual], costs), x, **options)
    strata = found.table.rename_axis(name).reset_index(allow_duplicates=True)
    writers = {out: table_writer(out, joined(found.labels.to_frame(name), table))} if out else {}
    write_all(writers | ({plan: table_writer(plan, joined(strata))} if plan else {}))
    counts = pd.concat([found.sizes, found.variances], axis=1).reset_index()
    record = {
        "boundaries": found.boundaries.tolist(),
        "exact": found.exact,
        "gap": found.gap,
        "strata": strata,
    }
    record |= {"by_count": counts, "precision": found.allocation.precision, "notes": found.notes}
    show(as_json, record, "\n".join(lines_of(found)), render(strata, None), render(counts, None))


def _first_column(table: FileTable) -> pd.DataFrame:
    """The labels of a table of strata, unless it starts with their sizes."""
    first = table.columns[0]
    return pd.DataFrame({first.name: first.cells().set_axis(table.rows)}).drop(
        columns="N", errors="ignore"
    )
