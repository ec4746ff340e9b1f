"""Boundaries against brute force, with every option; and the bound on a register too large to prove."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import calopt
from benchmarks import business
from calopt.planning.allocation import boundaries


def register(rng, count):
    x = rng.lognormal(1, 1.2, count).round(rng.choice([0, 2]))
    rows = {"x": x, "m": 2 * np.sqrt(x) + rng.random(count), "s": 0.3 * x**0.7}
    return pd.DataFrame(rows | {"r": rng.uniform(0.6, 1, count), "c": rng.uniform(1, 2, count)})


def random_options(rng):
    choices = {
        "minimum": [1, 3],
        "maximum": [3, 4],
        "take_all": [1],
        "response_rate": [0.8, "r", [0.6, 0.8, 1]],
        "cost": [2.5, "c", [1, 2, 1.5]],
        "mean": ["m"],
        "sd": ["s"],
    }
    return {key: own[rng.integers(len(own))] for key, own in choices.items() if rng.random() < 0.35}


def every_plan(frame, options):
    """The units, cost and variance of each cut into three strata, under each allocation."""
    least, columns = options.get("minimum", 2), {name: frame[name].to_numpy() for name in frame}

    def term(name, rows, h):
        given = options.get(name, 1)
        return (
            columns[given][rows].mean() if isinstance(given, str) else np.broadcast_to(given, 3)[h]
        )

    for cuts in itertools.combinations(np.unique(columns["x"])[1:], 2):
        strata, plans = np.digitize(columns["x"], cuts), np.zeros((1, 3))
        if np.bincount(strata).min() < least:
            continue
        for h in range(3):
            size = int((rows := strata == h).sum())
            square = columns[options.get("mean", "x")][rows].var(ddof=int(size > 1))
            square += np.mean(columns["s"][rows] ** 2) * ("sd" in options)
            m = np.arange(least, min(size, options.get("maximum", size)) + 1)
            m = np.array([size]) if h == 2 and "take_all" in options else m
            variance = size**2 * square * (1 / (term("response_rate", rows, h) * m) - 1 / size)
            own = np.column_stack([m, m * term("cost", rows, h), variance])
            plans = (plans[:, None] + own).reshape(-1, 3)
        yield plans


@pytest.mark.parametrize("seed", range(45))
def test_boundaries_match_brute_force(seed):
    rng = np.random.default_rng(seed)
    frame, options = register(rng, 18), random_options(rng)
    units, costs, variances = np.vstack(list(every_plan(frame, options))).T
    total, goal = frame[options.get("mean", "x")].sum(), ("n", "budget", "cv")[seed % 3]
    if goal == "cv":
        limit = math.sqrt(np.quantile(variances, rng.uniform(0.02, 0.5))) * 1.0001 / total + 1e-9
        found = calopt.stratify(frame, "x", 3, cv=limit, **options)
        assert_allclose(found.allocation.cost, costs[variances <= (limit * total) ** 2].min())
        assert found.allocation.precision["cv"].iloc[0] <= limit
    else:
        spent = units if goal == "n" else costs
        limit = math.ceil(np.quantile(spent, rng.uniform(0, 0.6)))
        found = calopt.stratify(frame, "x", 3, **{goal: limit}, **options)
        assert_allclose(found.variances[3], variances[spent <= limit].min(), atol=1e-9)
    assert (found.exact, found.gap) == (True, 0)
    assert found.table["N"].tolist() == found.labels.value_counts().sort_index().tolist()


@pytest.mark.parametrize("seed", range(8))
def test_the_gap_covers_the_proved_optimum(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    frame, options = register(rng, 700), random_options(rng)
    frame["x"] += rng.random(700) / 100
    options.pop("maximum", None)
    goal = {"cv": 0.05} if seed % 2 else {"budget": 120}
    best = calopt.stratify(frame, "x", 3, **goal, **options)
    monkeypatch.setattr(boundaries, "_MOST_PLACES", 0)
    monkeypatch.setattr(boundaries, "_BOUND_PLACES", 150)
    found = calopt.stratify(frame, "x", 3, **goal, **options)
    ours, least = (x.allocation.cost if seed % 2 else x.variances[3] for x in (found, best))
    assert best.exact
    assert ours * (1 - found.gap) <= least * (1 + 1e-9) <= ours * (1 + 2e-9) <= 1.01 * least
    assert found.gap < 0.25
    assert found.exact == (found.gap == 0)


def test_no_worse_than_the_usual_searches():
    rng = np.random.default_rng(0)
    x = np.sort(rng.lognormal(3, 1.5, 500))
    found = calopt.stratify(pd.DataFrame({"x": x}), "x", 4, cv=0.02)
    assert found.sizes[4] <= min(
        business.lavallee_hidiroglou(x, 4, 0.02), business.kozak(x, 4, 0.02, rng)
    )
    assert found.sizes.is_monotonic_decreasing
    assert found.allocation.table["take_all"].tolist() == [False, False, False, True]


def test_the_anticipated_variance_is_that_of_outcomes_from_the_model():
    rng = np.random.default_rng(1)
    frame = register(rng, 400)
    cut = calopt.stratify(frame, "x", 3, n=60, mean="m", sd="s")
    outcomes = frame["m"].to_numpy() + frame["s"].to_numpy() * rng.normal(size=(2000, 400))
    squares = pd.DataFrame(outcomes.T).groupby(cut.labels).var().mean(axis=1)
    assert_allclose(cut.table["S"] ** 2, squares, 0.02)
    drawn = calopt.draw(frame.assign(stratum=cut.labels), cut.allocation, seed=1)
    assert (len(drawn.data), drawn.weights.sum()) == (60, pytest.approx(400))


def test_the_cumulative_root_rule_takes_the_options_too():
    frame = register(np.random.default_rng(2), 500)
    cut = calopt.stratify(
        frame, "x", 3, cv=0.04, method="cum_sqrt_f", take_all=1, response_rate="r"
    )
    assert cut.table["n"].iloc[-1] == cut.table["N"].iloc[-1]
    assert_allclose(cut.table["response_rate"], frame["r"].groupby(cut.labels).mean())
    assert not cut.exact


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, calopt.InputError, "exactly one"),
        ({"cv": 0.001, "response_rate": 0.5}, calopt.InfeasibleError, "within reach"),
        ({"budget": 5}, calopt.InfeasibleError, "within reach"),
        ({"n": 9, "take_all": 3}, calopt.InputError, "below `count`"),
        ({"n": 9, "response_rate": 80}, calopt.InputError, "80% is 0.8"),
        ({"n": 9, "cost": [1, 2]}, calopt.InputError, "each of the 3 strata"),
        ({"n": 9, "maximum": 1}, calopt.InputError, "below `minimum`"),
    ],
)
def test_what_cannot_be(options, error, message):
    with pytest.raises(error, match=message):
        calopt.stratify(register(np.random.default_rng(0), 40), "x", 3, **options)


def test_a_column_of_costs_and_rates_by_the_number_of_the_stratum():
    frame = register(np.random.default_rng(0), 60)
    assert calopt.stratify(frame.assign(cost=10), "x", 3, budget=200).sizes[3] == 20
    with pytest.raises(calopt.InputError, match="unit_cost"):
        calopt.stratify(frame.assign(unit_cost=10), "x", 3, budget=200)
    cut = calopt.stratify(frame, "x", 3, n=20, response_rate={3: 1, 1: 0.5, 2: 0.7})
    assert cut.table["response_rate"].tolist() == [0.5, 0.7, 1]
