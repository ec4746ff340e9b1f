"""A made-up household survey and a made-up poll, for the demo and for trying things out."""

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


_MEDIA = "Where do you get your news? - "
_APPROVAL = ["Strongly approve", "Approve", "Disapprove", "Strongly disapprove"]

# The label of each column of the poll, and those of its codes.
POLL_LABELS: dict[str, tuple[str, dict[float, str]]] = {
    "id": ("Respondent", {}),
    "country": ("Country", {1: "Chile", 2: "Peru", 3: "Uruguay"}),
    "sex": ("Sex", {1: "Male", 2: "Female"}),
    "age": ("Age in years", {}),
    "school": (
        "Education",
        {1: "None", 2: "Primary", 3: "Secondary", 4: "University", 9: "Refused"},
    ),
    "voted": ("Did you vote last time?", {1: "Yes", 2: "No"}),
    "vote": ("For whom?", {1: "Government", 2: "Opposition"}),
    "approve": (
        "Do you approve of the government?",
        {**dict(enumerate(_APPROVAL, 1)), 9: "Don't know"},
    ),
    "news_1": (_MEDIA + "Television", {1: "Selected"}),
    "news_2": (_MEDIA + "Radio", {1: "Selected"}),
    "news_3": (_MEDIA + "Online", {1: "Selected"}),
}


def _poll_sheet(
    female: int, young: int, old: int, degree: int, government: int
) -> list[list[object]]:
    return [
        ["variable", "level", "percent", "among"],
        ["sex", "Female", female],
        ["sex", "Male", 100 - female],
        ["age", "18-34", young],
        ["age", "35-54", 100 - young - old],
        ["age", "55+", old],
        ["school", "None|Primary", 28],
        ["school", "Secondary", 72 - degree],
        ["school", "University", degree],
        ["vote", "Government", government, "voted=Yes"],
        ["vote", "Opposition", 100 - government, "voted=Yes"],
    ]


POLL_TARGETS: dict[str, list[list[object]]] = {
    "Sizes": [["country", "percent"], ["Chile", 35], ["Peru", 58], ["Uruguay", 7]],
    "Chile": _poll_sheet(51, 33, 32, 24, 55),
    "Peru": _poll_sheet(50, 40, 24, 19, 50),
    "Uruguay": _poll_sheet(52, 31, 35, 21, 52),
}


def synthetic_poll(seed: int) -> pd.DataFrame:
    """The codes of 800 answers in each country, with too many from the old and the educated."""
    rng, n = np.random.default_rng([check_seed(seed), 1]), 2400
    age = (18 + 72 * rng.beta(1.5, 2.1, n)).astype(int)
    school = rng.choice([1, 2, 3, 4, 9], n, p=[0.02, 0.16, 0.45, 0.34, 0.03])
    leaning = rng.normal(size=n) + (age - 48) / 30 - 0.4 * (school == 4)
    voted = rng.random(n) < expit(1.2 + (age - 48) / 25)
    approve = np.digitize(-leaning + rng.normal(0, 0.7, n), [-1.1, 0, 1]) + 1
    habits = expit(np.array([0.8, -0.3, 0.7]) + np.outer(age - 48, [0.04, 0.02, -0.06]))
    news = np.where(rng.random((n, 3)) < habits, 1, np.nan)
    answers = [
        np.arange(1, n + 1),
        np.repeat([1, 2, 3], n // 3),
        1 + (rng.random(n) < 0.55),
        age,
        school,
        2 - voted,
        np.where(voted, 2 - (leaning > -0.1), np.nan),
        np.where(rng.random(n) < 0.06, 9, approve),
        *news.T,
    ]
    return pd.DataFrame(dict(zip(POLL_LABELS, answers, strict=True)))
