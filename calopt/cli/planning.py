"""`calopt allocate` and `calopt draw`."""

from __future__ import annotations

import shlex
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

from calopt.cli.flags import FILE, overwrite_flag, reading_flags, take_dialect
from calopt.cli.printing import show
from calopt.convex.arrays import Floats, each_row
from calopt.design.design import design_state
from calopt.errors import InputError
from calopt.files import formats
from calopt.files.output import check_new_columns, check_outputs, write_table
from calopt.files.table import FileTable
from calopt.files.targets.vocabulary import CROSS
from calopt.files.total_rows import without_summed_strata
from calopt.jobs.notation import columns_in, in_either_reading, number_or_column
from calopt.planning.allocation import allocate as allocation
from calopt.planning.allocation.strata import strata_table
from calopt.planning.selection import draw as selection
from calopt.planning.selection.draw import Sample
from calopt.tables.columns import any_row
from calopt.tables.display import lines_of, render
from calopt.variance import draw_of
from calopt.variance.sampling import Stage

_REPLACED = "The flags take the clusters as drawn with replacement, which overstates the variance."
_APPROXIMATE = "The flags give an approximate variance, without the order or joint probabilities."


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
    "--size", metavar="COLUMN", default="N", show_default=True, help="The units in each stratum."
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
@click.option("--contrast", metavar="COLUMN", help="Coefficients of the stratum means.")
@click.option("--domains", metavar="COLUMN", multiple=True, help="Groups of strata.")
@click.option("--domain-cv", type=float, multiple=True, help="The limit on the CV in every domain.")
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
    options |= {key: number_or_column(options[key]) for key in ("cost", "minimum", "maximum")}
    named = [options[key] for key in ("cost", "minimum", "maximum", "importance", "contrast")]
    numeric = [name for name in named if isinstance(name, str)]
    if bool(outcome) > bool(strata) or (strata and (options["sd"] or options["mean"])):
        raise InputError(
            "Use `outcome` with `strata` for a population, or `sd` and `mean` for a table."
        )
    table = formats.read(file, dialect, [*in_either_reading(strata), *outcome] or [options["size"]])
    strata = tuple(_columns(strata, table))
    if strata:
        frame = table.frame([*outcome, *numeric], strata)
        rows = strata_table(frame, list(strata), [*outcome, *numeric])
        rows = rows.rename(columns={f"mean_{name}": name for name in numeric})
        rows = rows.drop(columns=[f"S_{name}" for name in numeric]).reset_index()
        options |= {"sd": [f"S_{y}" for y in outcome], "mean": [f"mean_{y}" for y in outcome]}
    else:
        table = without_summed_strata(table, options["size"])
        present = {name.casefold() for name in table.names}
        defaults = ("S", "mean", *["cost"] * (options["cost"] is None))
        usual = [name for name in defaults if name.casefold() in present]
        rows = table.frame(
            [options["size"], *options["sd"], *options["mean"], *usual, *numeric],
            [
                *options["domains"],
                *(
                    x
                    for x in table.names
                    if "cost" in str(x).casefold() != "cost" and x not in numeric
                ),
            ],
        )
        if out and "n" in table.names:
            raise InputError(f"{file.name} has a column 'n' already. Rename it.")
    for key in ("variance", "cv", "margin", "domain_cv", "sd", "mean", "domains"):
        given = list(options[key])
        options[key] = given[0] if len(given) == 1 else given or None
    found = allocation.allocate(rows, **options)
    if out and strata:
        write_table(out, rows.assign(n=found.sizes))
    elif out:
        write_table(out, found.sizes.to_frame(), table)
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


@click.command()
@click.argument("frame", type=FILE)
@click.option("--out", type=FILE, required=True, help="Where to write the sample with its weights.")
@click.option("--seed", type=click.IntRange(0), required=True, help="Makes the draw repeatable.")
@click.option("--n", type=float, help="The sample size of every stratum.")
@click.option(
    "--allocation", "plan", type=FILE, help="Sizes by stratum, as `calopt allocate` writes them."
)
@click.option("--strata", metavar="COLUMN", multiple=True, help="Cross columns as 'a*b'.")
@click.option("--clusters", metavar="COLUMN", help="Draw these, and not rows.")
@click.option("--within", type=float, help="The rows to take from each drawn cluster.")
@click.option(
    "--scheme", multiple=True, help="srs, systematic, max_entropy, …; once for each stage."
)
@click.option(
    "--size", metavar="COLUMN", multiple=True, help="The measure of size, once for each stage."
)
@click.option("--weight-name", default="weight", show_default=True, help="The new column.")
@overwrite_flag
@reading_flags
def draw(
    frame: Path,
    out: Path,
    n: float | None,
    plan: Path | None,
    within: float | None,
    weight_name: str,
    overwrite: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Select a sample from the population in FRAME."""
    dialect = take_dialect(options)
    check_outputs([("table", out)], [frame, plan], overwrite)
    if (n is None) == (plan is None) or (plan and not options["strata"]):
        raise InputError("Give `n`, or `allocation` with `strata`.")
    given = [options["strata"], list(filter(None, [options["clusters"]]))]
    table = formats.read(
        frame, dialect, in_either_reading([*given[0], *given[1], *options["size"]])
    )
    strata, clusters = (_columns(own, table) for own in given)
    sizes: float | pd.Series = n or 0
    if plan:
        listed = formats.read(plan, replace(dialect, sheet=None), strata)
        names = [listed.column(name).name for name in strata]
        sizes = listed.frame(["n"], strata).set_index(names).iloc[:, 0]
        if sizes.index.has_duplicates:
            raise InputError(
                f"{plan.name} has several rows for one stratum. Give `strata` all its columns."
            )
    population = table.frame(options["size"], [*strata, *clusters])
    for key in ("scheme", "size"):
        options[key] = (
            list(options[key]) if len(options[key]) > 1 else next(iter(options[key]), None)
        )
    options |= {"strata": strata or None, "clusters": clusters or None}
    drawn = selection.draw(population, sizes if within is None else [sizes, within], **options)
    added, design, notes = _described(drawn, weight_name, strata, clusters)
    check_new_columns(frame, table.names, added)
    write_table(out, added, table)
    flags = shlex.join(x for key, own in design.items() for word in own for x in (f"--{key}", word))
    record = {
        "rows": len(drawn.weights),
        "weight_sum": drawn.weights.sum(),
        "entropy": drawn.entropy,
    }
    advice = "\n".join([f"For its standard errors, describe it with: {flags}", *notes])
    show(as_json, {**record, "flags": flags, "notes": [*drawn.notes, *notes]}, drawn, advice)


def _columns(given: Sequence[str], table: FileTable) -> list[str]:
    return columns_in(given, table.names)


def _first_column(table: FileTable) -> pd.DataFrame:
    """The labels of a table of strata, unless it starts with their sizes."""
    first = table.columns[0]
    return pd.DataFrame({first.name: first.cells().set_axis(table.rows)}).drop(
        columns="N", errors="ignore"
    )


def _described(
    drawn: Sample, name: str, strata: Sequence[str], clusters: Sequence[str]
) -> tuple[pd.DataFrame, dict[str, list[str]], list[str]]:
    """What the variance needs: columns, of which `name` holds the weights; their flags; and notes."""
    first, *later = draw_of(design_state(drawn).step).sampling.stages
    added, notes = drawn.weights.to_frame(name), []
    design = {"weights": [name], "strata": [CROSS.join(strata)], "clusters": [CROSS.join(clusters)]}
    counts = [_population_counts(stage) for stage in (first, *later)]
    if not np.any(first.probabilities):
        if clusters:  # a cluster that was drawn twice is two units
            added[f"{name}_draw"], design["clusters"] = first.row_units + 1, [f"{name}_draw"]
    elif later and counts[1] is None:
        notes.append(_REPLACED)
    else:
        names = [f"{name}_fpc", f"{name}_fpc2"][: len(counts)]
        if counts[0] is None:
            design["sampling"], names[0] = ["poisson" if first.independent else "hajek"], "none"
        added = added.assign(
            **{x: own for x, own in zip(names, counts, strict=True) if own is not None}
        )
        design["fpc"] = [] if names == ["none"] else names
        if any(stage.form is not None for stage in (first, *later)):
            notes.append(_APPROXIMATE)
    return added, {key: own for key, own in design.items() if any(own)}, notes


def _population_counts(stage: Stage) -> Floats | None:
    """For each row, the units that its stratum has, if a fixed number was drawn with equal chances."""
    pi = each_row(stage.probabilities, len(stage.strata))
    example = pi[any_row(stage.strata, stage.count)][stage.strata]
    if stage.independent or not pi.all() or not np.allclose(pi, example, rtol=1e-12, atol=0):
        return None
    return np.asarray(np.round(np.bincount(stage.strata)[stage.strata] / pi)[stage.row_units])
