"""`calopt calibrate`."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from calopt.cli import common
from calopt.cli.common import FILE
from calopt.convex.entropy import Entropy, PseudoHuber, Renyi
from calopt.design.design import Design
from calopt.errors import InputError
from calopt.files import delimited
from calopt.files.output import check_outputs
from calopt.files.targets import COLUMNS, columns_used, targets_from
from calopt.weighting import calibrate as weighting
from calopt.weighting.methods import METHODS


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


@click.command()
@click.argument("sample", type=FILE)
@click.option(
    "--targets", type=FILE, required=True, help="Columns: variable, level, total or share."
)
@click.option("--out", type=FILE, help="Where to write the sample with its weights.")
@click.option("--weight-name", default="weight", show_default=True, help="The new column.")
@click.option("--weights", metavar="COLUMN", help="The design weights; 1 if absent.")
@click.option("--probabilities", metavar="COLUMN", help="The inclusion probabilities.")
@click.option("--strata", metavar="COLUMN", multiple=True, help="Once for each stage.")
@click.option("--clusters", metavar="COLUMN", multiple=True, help="Once for each stage.")
@click.option("--fpc", metavar="COLUMN", multiple=True, help="Population counts, once a stage.")
@click.option("--sampling", help="poisson, if each unit was drawn independently.")
@click.option("--entropy", default="kl", show_default=True, help="A name, renyi:ALPHA or huber:M.")
@click.option("--method", type=click.Choice(METHODS), default="ds", show_default=True)
@click.option("--frame", type=FILE, help="The population, for the method gec.")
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
@common.overwrite_flag
@common.reading_flags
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
    dialect = common.take_dialect(options)
    design = {key: options.pop(key) for key in ("weights", "probabilities", "sampling")}
    design |= {key: list(options.pop(key)) for key in ("strata", "clusters", "fpc")}
    options["entropy"] = _entropy(options["entropy"])
    sides: list[object] = []
    for key in ("ratio_bounds", "weight_bounds"):
        options[key] = options[key] and tuple(map(common.number_or_column, options[key]))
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
    if out:
        common.check_new_column(table, weight_name, "weight_name")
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
        common.write_with(out, table, weighted.weights.to_frame(weight_name))
    record = {
        "diagnostics": asdict(weighted.diagnostics),
        "margins": weighted.margins,
        "estimates": {name: each.table for name, each in estimates.items()},
        "misses": weighted.misses,
        "notes": weighted.notes,
    }
    common.show(as_json, record, weighted, *estimates.values())
