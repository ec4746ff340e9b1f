"""`calopt calibrate`."""

from __future__ import annotations

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click
import pandas as pd

from calopt.convex.entropy import Entropy, PseudoHuber, Renyi
from calopt.design.design import Design
from calopt.errors import InputError
from calopt.files import delimited
from calopt.files.output import check_outputs, write_all
from calopt.files.table import Dialect
from calopt.files.targets import COLUMNS, columns_used, targets_from
from calopt.weighting import calibrate as weighting
from calopt.weighting.methods import METHODS
from calopt.wording import quote

_FILE = click.Path(path_type=Path)


def _entropy(text: str) -> str | Entropy:
    name, _, parameter = text.partition(":")
    family = {"renyi": Renyi, "huber": PseudoHuber}.get(name.lower())
    if family is None:
        return text
    try:
        value = float(parameter)
    except ValueError:
        raise InputError(f"Give {name} its parameter, as in {name}:0.5.") from None
    entropy: Entropy = family(value)
    return entropy


def _bound(text: str) -> float | str | None:
    try:
        return None if text.lower() == "none" else float(text)
    except ValueError:
        return text


def _records(table: pd.DataFrame) -> list[dict[Any, Any]]:
    finite = table.astype(object).where(
        table.notna() & ~table.isin([float("inf"), -float("inf")]), None
    )
    return finite.to_dict("records")


@click.command()
@click.argument("sample", type=_FILE)
@click.option(
    "--targets", type=_FILE, required=True, help="Columns: variable, level, total or share."
)
@click.option("--out", type=_FILE, help="Where to write the sample with its weights.")
@click.option("--weight-name", default="weight", show_default=True, help="The new column.")
@click.option("--weights", metavar="COLUMN", help="The design weights; 1 if absent.")
@click.option("--probabilities", metavar="COLUMN", help="The inclusion probabilities.")
@click.option("--strata", metavar="COLUMN", multiple=True, help="Once for each stage.")
@click.option("--clusters", metavar="COLUMN", multiple=True, help="Once for each stage.")
@click.option("--fpc", metavar="COLUMN", multiple=True, help="Population counts, once a stage.")
@click.option("--sampling", help="poisson, if each unit was drawn independently.")
@click.option("--entropy", default="kl", show_default=True, help="A name, renyi:ALPHA or huber:M.")
@click.option("--method", type=click.Choice(METHODS), default="ds", show_default=True)
@click.option("--frame", type=_FILE, help="The population, for the method gec.")
@click.option("--debias-total", type=float, help="For gec, in place of a frame.")
@click.option("--scale", metavar="COLUMN", help="The model variances.")
@click.option(
    "--ratio-bounds", nargs=2, metavar="LOW HIGH", help="On w/d: numbers, columns or none."
)
@click.option(
    "--weight-bounds", nargs=2, metavar="LOW HIGH", help="On w: numbers, columns or none."
)
@click.option("--auto-bounds", is_flag=True, help="Ratio bounds 5% wider than the tightest.")
@click.option("--same-within", metavar="COLUMN", multiple=True, help="One weight a household.")
@click.option("--unequal-weights", type=click.Choice(["raise", "mean"]), default="raise")
@click.option("--by", metavar="COLUMN", multiple=True, help="Calibrate each group separately.")
@click.option("--merge", type=int, metavar="ROWS", help="Merge levels with fewer rows.")
@click.option("--missing", type=click.Choice(["raise", "spread"]), default="raise")
@click.option(
    "--best-effort", is_flag=True, help="If need be, miss targets by as little as possible."
)
@click.option("--rescale", is_flag=True, help="Rescale margins whose sums differ by up to 2%.")
@click.option("--linearization", type=click.Choice(["design", "fitted"]), default="design")
@click.option("--solver", default="auto", show_default=True)
@click.option("--tol", type=float, help="The largest relative error of a target.")
@click.option("--max-iter", type=int, help="The most iterations.")
@click.option("--estimate", metavar="COLUMN", multiple=True, help="Print its mean or proportions.")
@click.option("--encoding", help="Of text files, if it is not found out.")
@click.option("--delimiter", help="Of text files, if it is not found out.")
@click.option("--decimal", help="The decimal mark of text files: . or ,")
@click.option("--overwrite", is_flag=True, help="Allow the output to replace an input.")
@click.option("--json", "as_json", is_flag=True, help="Print the results as JSON.")
def calibrate(
    sample: Path,
    targets: Path,
    out: Path | None,
    weight_name: str,
    estimate: tuple[str, ...],
    overwrite: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Weight SAMPLE so that it meets the targets."""
    dialect = Dialect(*(options.pop(key) for key in ("encoding", "delimiter", "decimal")))
    design = {key: options.pop(key) for key in ("weights", "probabilities", "sampling")}
    design |= {key: list(options.pop(key)) for key in ("strata", "clusters", "fpc")}
    options["entropy"] = _entropy(options["entropy"])
    sides: list[object] = []
    for key in ("ratio_bounds", "weight_bounds"):
        options[key] = options[key] and tuple(map(_bound, options[key]))
        sides += options[key] or ()
    check_outputs(
        [out] if out else [], filter(None, [sample, targets, options["frame"]]), overwrite
    )

    goals, options["household_targets"] = targets_from(delimited.read(targets, dialect, COLUMNS))
    numeric, labels = columns_used(goals, options["household_targets"])
    shared = [
        name for name in (design["weights"], design["probabilities"], options["scale"]) if name
    ]
    numeric += [*shared, *design["fpc"], *(side for side in sides if isinstance(side, str))]
    labels += [*design["strata"], *design["clusters"], *options["same_within"], *options["by"]]
    options |= {key: list(options[key]) or None for key in ("same_within", "by")}
    if options.pop("auto_bounds"):
        if options["ratio_bounds"]:
            raise InputError("Give ratio_bounds or auto_bounds, not both.")
        options["ratio_bounds"] = "auto"
    table = delimited.read(sample, dialect, [*numeric, *labels])
    if out and weight_name.casefold() in table.cells.columns.str.casefold():
        raise InputError(
            f"The sample has a column {quote(weight_name)}. Choose another weight_name."
        )
    amounts = [name for name in estimate if table.looks_numeric(name)]
    data = table.frame([*numeric, *amounts], [*labels, *estimate])
    if options["frame"]:
        options["frame"] = delimited.read(options["frame"], dialect, shared).frame(
            shared, options["by"] or []
        )

    design["fpc"] = design["fpc"] or None
    weighted = weighting.calibrate(Design(data, **design), goals, **options)
    estimates = {
        name: weighted.mean(name) if name in amounts else weighted.proportion(name)
        for name in estimate
    }
    if out:
        added = weighted.weights.to_frame(weight_name)
        write_all({out: lambda path: delimited.write(path, table, added, out.suffix.lower())})
    if as_json:
        record = {
            "diagnostics": asdict(weighted.diagnostics),
            "margins": _records(weighted.margins),
            "estimates": {name: _records(each.table) for name, each in estimates.items()},
            "misses": _records(weighted.misses),
            "notes": weighted.notes,
        }
        click.echo(json.dumps(record, indent=2))
    else:
        click.echo("\n\n".join(map(repr, [weighted, *estimates.values()])))
