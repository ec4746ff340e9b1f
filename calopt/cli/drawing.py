"""`calopt draw`."""

from __future__ import annotations

import shlex
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

from calopt.cli.flags import FILE, one_or_list, overwrite_flag, reading_flags, take_dialect
from calopt.cli.printing import show
from calopt.convex.arrays import Floats, each_row
from calopt.design.design import design_state
from calopt.errors import InputError
from calopt.files import formats
from calopt.files.output import check_new_columns, check_outputs, joined, table_writer, write_all
from calopt.files.table import FileTable
from calopt.files.targets.vocabulary import CROSS
from calopt.jobs.notation import columns_in, in_either_reading
from calopt.planning.selection import draw as selection
from calopt.planning.selection.coordination import completed
from calopt.planning.selection.draw import Sample
from calopt.tables import Groups
from calopt.tables.columns import any_row, find, is_numeric, same_name
from calopt.variance import draw_of
from calopt.variance.sampling import Stage
from calopt.wording import quote

_REPLACED = "The flags take the clusters as drawn with replacement, which overstates the variance."
_APPROXIMATE = "The flags give an approximate variance, without the order or joint probabilities."
_BOTH_WAVES = "For both waves as one sample, use --allocation-column total with the same --prn."
_UNBALANCED = "The flags leave out the balance of the clusters, which overstates the variance."


@click.command()
@click.argument("frame", type=FILE)
@click.option("--out", type=FILE, required=True, help="Where to write the sample with its weights.")
@click.option(
    "--seed", type=click.IntRange(0), help="Makes the draw repeatable; not needed with --prn."
)
@click.option("--n", type=float, help="The sample size of every stratum.")
@click.option(
    "--allocation", "plan", type=FILE, help="Sizes by stratum, as `calopt allocate` writes them."
)
@click.option("--allocation-column", default="n", show_default=True, help="Its column of sizes.")
@click.option("--strata", metavar="COLUMN", multiple=True, help="Cross columns as 'a*b'.")
@click.option("--clusters", metavar="COLUMN", help="Draw these, and not rows.")
@click.option("--within", type=float, help="The rows to take from each drawn cluster.")
@click.option(
    "--scheme", multiple=True, help="srs, systematic, max_entropy, …; once for each stage."
)
@click.option(
    "--size", metavar="COLUMN", multiple=True, help="The measure of size, once for each stage."
)
@click.option(
    "--prn", metavar="COLUMN", multiple=True, help="Permanent random numbers, once for each stage."
)
@click.option("--start", type=float, default=0, help="The point from which those are taken.")
@click.option(
    "--register",
    type=FILE,
    help="Where to write FRAME, with a number by --seed for each unit that lacks a --prn.",
)
@click.option(
    "--balance", metavar="COLUMN", multiple=True, help="Reproduce its total, by the cube method."
)
@click.option("--spread", metavar="COLUMN", multiple=True, help="Spread the sample over it.")
@click.option("--weight-name", default="weight", show_default=True, help="The new column.")
@overwrite_flag
@reading_flags
def draw(
    frame: Path,
    out: Path,
    n: float | None,
    plan: Path | None,
    allocation_column: str,
    within: float | None,
    register: Path | None,
    weight_name: str,
    overwrite: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Select a sample from the population in FRAME."""
    dialect = take_dialect(options)
    check_outputs([("table", out), ("table", register)], [frame, plan], overwrite)
    if options["seed"] is None and (register or len(options["prn"]) < 1 + (within is not None)):
        raise InputError("Give `seed`, so that the draw can be repeated.")
    if register and len(options["prn"]) != 1:
        raise InputError("`register` needs the one column of permanent random numbers, as `prn`.")
    if (n is None) == (plan is None) or (plan and not options["strata"]):
        raise InputError("Give `n`, or `allocation` with `strata`.")
    given = [options["strata"], list(filter(None, [options["clusters"]]))]
    table = formats.read(
        frame, dialect, in_either_reading([*given[0], *given[1], *options["size"]])
    )
    strata, clusters = (columns_in(own, table.names) for own in given)
    sizes: float | pd.Series = n or 0
    later = False
    if plan:
        listed = formats.read(plan, replace(dialect, sheet=None), strata)
        names = [listed.column(name).name for name in strata]
        sizes = listed.frame([allocation_column], strata).set_index(names).iloc[:, 0]
        later = allocation_column == "n" and {"n", "total"} <= set(listed.names)
        if later and not sizes.all():
            raise InputError(f"{plan.name} has no further unit for some strata. {_BOTH_WAVES}")
        if sizes.index.has_duplicates:
            raise InputError(
                f"{plan.name} has several rows for one stratum. Give `strata` all its columns."
            )
    guides = [*options["balance"], *options["spread"]]
    amounts = [x for x in guides if is_numeric(table.meaning(table.column(x), (), ()))]
    if register:
        table = _numbered(
            table, options["prn"][0], [*strata, *clusters] * bool(clusters), options["seed"]
        )
    if absent := [x for x in options["prn"] if not any(same_name(x, y) for y in table.names)]:
        raise InputError(
            f"{frame.name} has no column {quote(absent[0])}. To give its units their first numbers, add "
            "`register` and `seed`."
        )
    population = table.frame(
        [*options["size"], *options["prn"], *amounts], [*strata, *clusters, *guides]
    )
    options |= {key: one_or_list(options[key]) for key in ("scheme", "size", "prn")}
    options |= {key: list(options[key]) for key in ("balance", "spread")}
    options |= {"strata": strata or None, "clusters": clusters or None}
    drawn = selection.draw(population, sizes if within is None else [sizes, within], **options)
    added, design, notes = _described(drawn, weight_name, strata, clusters)
    if within is None:  # of a subsample, the rows do not tell the clusters' totals
        everyone = design_state(drawn).description.everyone
        covered = population if everyone is None else population.loc[everyone.to_numpy() != 0]
        totals = {x: f"{x}={find(covered, x, 'balance').sum():.15g}" for x in amounts}
        guided = {
            "balance": [totals.get(x, x) for x in options["balance"]],
            "spread": options["spread"],
        }
        design |= {key: own for key, own in guided.items() if own}
    if options["spread"] and within is None:
        notes.remove(_APPROXIMATE)
    notes += [f"These are only the further units, weighted on their own. {_BOTH_WAVES}"] * later
    notes += [_UNBALANCED] * bool(options["balance"] and within)
    check_new_columns(frame, table.names, added)
    tables = {out: joined(added, table)} | ({register: table} if register else {})
    write_all({path: table_writer(path, own) for path, own in tables.items()})
    flags = shlex.join(x for key, own in design.items() for word in own for x in (f"--{key}", word))
    record = {
        "rows": len(drawn.weights),
        "weight_sum": drawn.weights.sum(),
        "entropy": drawn.entropy,
    }
    advice = "\n".join([f"For its standard errors, describe it with: {flags}", *notes])
    show(as_json, {**record, "flags": flags, "notes": [*drawn.notes, *notes]}, drawn, advice)


def _numbered(table: FileTable, name: str, clusters: Sequence[str], seed: int) -> FileTable:
    """With a permanent random number in this column for every row, or cluster, that has none."""
    own = [x for x in table.columns if same_name(x.name, name)]
    rows = table.frame([x.name for x in own], clusters)
    name = own[0].name if own else name
    numbers = rows[name] if own else pd.Series(np.nan, table.rows)
    units = (
        Groups.of(rows, list(clusters), "clusters").codes if clusters else np.arange(len(numbers))
    )
    drawn = completed(numbers.groupby(units).first().to_numpy(float), seed)[units]
    others = replace(table, columns=[x for x in table.columns if not any(x is y for y in own)])
    return joined(numbers.where(numbers.notna(), drawn).to_frame(name), others)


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
