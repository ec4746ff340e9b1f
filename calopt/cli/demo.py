"""`calopt demo`."""

from __future__ import annotations

from pathlib import Path

import click

from calopt.calibration.calibrate import calibrate
from calopt.cli.flags import FILE, json_flag
from calopt.cli.printing import show
from calopt.design.design import Design
from calopt.jobs.examples import write_examples
from calopt.synthetic import synthetic_survey
from calopt.targets.targets import Targets
from calopt.wording import number


@click.command()
@click.option("--seed", type=click.IntRange(0), default=0, help="Which sample to draw.")
@click.option(
    "--files", metavar="FOLDER", type=FILE, help="Only write the files of the walk-throughs."
)
@json_flag
def demo(seed: int, files: Path | None, as_json: bool) -> None:
    """Weight a synthetic household survey and estimate its mean income."""
    if files is not None:
        paths = [str(path) for path in write_examples(files, seed)]
        show(
            as_json,
            {"files": paths},
            "\n".join(["Made-up files, in which no row is real:", *paths]),
        )
        return
    sample, population = synthetic_survey(seed)
    design = Design(sample, weights="d", strata="region", clusters="household", fpc="households")
    targets = Targets.of(population, ["region", "sex", "age", "tax_income"])
    weighted = calibrate(design, targets, ratio_bounds=(0.5, 2))
    before = design.mean("income")
    after = weighted.mean("income")
    truth = population["income"].mean()
    show(
        as_json,
        {"margins": weighted.margins, "before": before.table, "after": after.table, "truth": truth},
        "A synthetic household survey: no row describes a real person.",
        weighted,
        f"Before calibration\n{before}",
        f"After calibration\n{after}",
        f"The population's true mean is {number(truth)}.",
    )
