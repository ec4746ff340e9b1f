"""`calopt demo`."""

from __future__ import annotations

import click

from calopt.design.design import Design
from calopt.synthetic import synthetic_survey
from calopt.weighting.calibrate import calibrate
from calopt.weighting.targets import Targets
from calopt.wording import number


@click.command()
@click.option("--seed", type=click.IntRange(0), default=0, help="Which sample to draw.")
def demo(seed: int) -> None:
    """Weight a synthetic household survey and estimate its mean income."""
    sample, population = synthetic_survey(seed)
    design = Design(sample, weights="d", strata="region", clusters="household", fpc="households")
    targets = Targets.of(population, ["region", "sex", "age", "tax_income"])
    weighted = calibrate(design, targets, ratio_bounds=(0.5, 2))
    click.echo("A synthetic household survey: no row describes a real person.\n")
    click.echo(f"{weighted}\n")
    click.echo(f"Before calibration\n{design.mean('income')}\n")
    click.echo(f"After calibration\n{weighted.mean('income')}\n")
    click.echo(f"The population's true mean is {number(population['income'].mean())}.")
