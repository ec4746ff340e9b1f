"""A small population, a sample of its households, and tables of strata; all made up."""

import functools
from types import SimpleNamespace

import numpy as np
import pandas as pd

REPLICATES = [f"r{k}" for k in range(6)]


@functools.lru_cache(maxsize=4)
def world(seed):
    rng = np.random.default_rng([12, seed])
    homes = pd.DataFrame({"region": np.repeat(["east", "north", "west"], [90, 120, 150])})
    homes["home"] = 2**60 + rng.permutation(len(homes))  # too long for a float
    homes["tenure"] = rng.choice(["owner", "tenant"], len(homes))
    homes["homes"] = homes.groupby("region")["home"].transform("size")
    homes["d"] = homes["homes"] / 14
    homes["moved"] = rng.random(len(homes)) < 0.7
    people = homes.loc[homes.index.repeat(rng.integers(2, 5, len(homes)))].reset_index(drop=True)
    size = len(people)
    people["id"], people["members"] = range(size), people.groupby("home")["d"].transform("size") + 2
    people["sex"], people["age"] = (
        rng.choice(["f", "m"], size),
        rng.choice(["mid", "old", "young"], size),
    )
    people["a"], people["b"] = rng.choice([1, 2], size, p=[0.6, 0.4]), rng.choice([1, 2], size)
    people["day"] = pd.Timestamp("2024-03-01") + pd.to_timedelta(rng.integers(2, size=size), "D")
    people["x"], people["v"], people["z"] = (
        rng.gamma(9, 1, size),
        rng.uniform(1, 2, size),
        rng.normal(size=size),
    )
    people["y"] = (
        3 + people["x"] + 2 * (people["sex"] == "f") + 2 * people["z"] + rng.normal(size=size)
    )
    people["yes"] = (people["x"] + 4 * rng.normal(size=size) > 9).astype(int)
    people["pi"], people["p"] = 1 / people["d"], rng.uniform(0.6, 0.9, size)

    chosen = homes.groupby("region").sample(14, random_state=seed)["home"]
    rows = people[people["home"].isin(chosen)].reset_index(drop=True)
    n = len(rows)
    rows["kept"], rows["eligible"] = rng.random(n) < rows["p"], np.nan
    rows["eligible"] = np.where(rows["kept"], 1, rng.choice([1, 1, 0, np.nan], n))
    rows["y_gaps"], rows["x_gaps"] = (
        rows["y"].where(rows["kept"]),
        rows["x"].where(rows["id"] % 9 > 0),
    )
    rows["age_gaps"], rows["yes_gaps"] = (
        rows["age"].where(rows["id"] % 7 > 0),
        rows["yes"].where(rows["kept"]),
    )
    rows["uneven"], rows["cap"] = rows["d"] * rng.uniform(0.9, 1.1, n), rng.uniform(1.15, 2, n)
    rows["part"] = rows["region"].where(rows["home"] != rows["home"].iloc[0], "alone")
    for name in REPLICATES:
        factors = pd.Series(rng.uniform(0.4, 1.6, len(chosen)), chosen.to_numpy())
        rows[f"f{name}"] = rows["home"].map(factors)
        rows[name] = rows["d"] * rows[f"f{name}"]
    people["x_gaps"], people["age_gaps"] = people["x"], people["age"]

    strata = people.groupby(["region", "age"]).agg(
        N=("y", "size"), mean=("y", "mean"), S=("y", "std"), mean_x=("x", "mean"), S_x=("x", "std")
    )
    strata["W"], strata["price"] = strata["N"] / size, rng.uniform(1, 9, len(strata))
    strata["zone"], strata["rho"] = list("pqr") * 3, rng.uniform(0, 0.8, len(strata))
    other = people.sample(70, random_state=seed + 1).reset_index(drop=True).assign(d=size / 70)
    volunteers = people[rng.random(size) < 1 / (1 + np.exp(2.8 - 0.1 * people["y"]))]
    return SimpleNamespace(
        people=people,
        rows=rows,
        strata=strata,
        other=other,
        volunteers=volunteers.reset_index(drop=True),
        counts=lambda *names: people.groupby(list(names)).size(),
        size=size,
    )
