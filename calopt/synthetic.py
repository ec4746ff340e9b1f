"""A made-up household survey, for the demo and for trying things out."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import expit

from calopt.wording import check_seed

# Households in the population and in the sample.
_REGIONS = {"East": (6000, 180), "North": (2000, 140), "South": (8000, 200), "West": (4000, 160)}
_AGES = ["16-29", "30-44", "45-64", "65+"]


def synthetic_survey(seed: int = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A sample of households drawn within regions, and its population. No row is real.

    Both have a row for each adult, with `household`, `region`, `tenure`, `sex`, `age`,
    `tax_income` (as a register would know it), `income`, `employed`, the design weight `d`, the
    number of `households` in the region, and whether the household would have `responded`.
    The population is the same for every seed.
    """
    population = _population()
    rng = np.random.default_rng(
        seed if isinstance(seed, np.random.Generator | None) else check_seed(seed)
    )
    starts = np.cumsum([0, *(size for size, _ in _REGIONS.values())])
    chosen = [
        start + rng.choice(size, n, replace=False)
        for start, (size, n) in zip(starts, _REGIONS.values(), strict=False)
    ]
    sample = population[population["household"].isin(np.concatenate(chosen))]
    return sample.reset_index(drop=True), population


def _population() -> pd.DataFrame:
    rng = np.random.default_rng(2024)
    sizes, sampled = np.array(list(_REGIONS.values())).T
    region = np.repeat(np.arange(len(sizes)), sizes)
    count = len(region)
    wealth = rng.normal(size=count) + np.array([0.3, -0.4, 0.0, 0.2])[region]
    seniority = rng.uniform(18, 80, count)
    owns = rng.random(count) < expit(0.8 * wealth + (seniority - 45) / 20)
    responds = rng.random(count) < expit(0.4 + 1.1 * owns - 0.6 * (region == 0))
    home = np.repeat(np.arange(count), rng.choice([1, 2, 3, 4], count, p=[0.3, 0.48, 0.15, 0.07]))

    n = len(home)
    age = np.digitize(seniority[home] + rng.normal(0, 9, n), [30, 45, 65])
    female = rng.random(n) < 0.51
    employed = rng.random(n) < expit(np.array([0.6, 1.7, 1.2, -2.2])[age] + 0.4 * wealth[home])
    level = 9.5 + 0.3 * wealth[home] + 0.7 * employed + np.array([0, 0.3, 0.4, 0.4])[age]
    tax_income = np.exp(level - 0.1 * female + rng.normal(0, 0.3, n))
    return pd.DataFrame(
        {
            "household": home,
            "region": np.array(list(_REGIONS))[region[home]],
            "tenure": np.where(owns[home], "owner", "tenant"),
            "sex": np.where(female, "female", "male"),
            "age": np.array(_AGES)[age],
            "tax_income": tax_income.round(),
            "income": (2000 + tax_income * rng.lognormal(0.05, 0.2, n)).round(),
            "employed": employed,
            "d": (sizes / sampled)[region[home]],
            "households": sizes[region[home]],
            "responded": responds[home],
        }
    )
