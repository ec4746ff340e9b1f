"""Allocation with response rates, later waves, types of domain and shares, against enumeration."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from calopt import InfeasibleError, InputError, allocate


@pytest.mark.parametrize("seed", range(24))
def test_response_rates_and_an_earlier_wave_match_enumeration(seed):
    rng = np.random.default_rng(seed)
    size, sd, rates = rng.integers(6, 14, 3), rng.lognormal(size=3), rng.uniform(0.3, 1, 3)
    had, costs = rng.integers(0, 6, 3) * (seed % 2), rng.integers(1, 4, 3)
    infinite = seed % 8 >= 6
    a, most = (size / size.sum(), [30] * 3) if infinite else (size, size)
    table = pd.DataFrame({"N": a, "S": sd, "r": rates, "had": had, "c": costs})
    totals = np.array(list(itertools.product(*map(range, np.maximum(had, 1), np.add(most, 1)))))
    variances = (1 / (rates * totals) - (not infinite) / size) @ (a * sd) ** 2
    units, spent = (totals - had).sum(axis=1), (totals - had) @ costs
    options = {"response_rate": "r", "already": "had", "cost": "c"}

    plan = allocate(table, 7, **options)
    assert (plan.sizes.sum(), plan.variance) == (7, pytest.approx(variances[units == 7].min()))
    assert_allclose(plan.table["respondents"], (plan.sizes + had) * rates)
    assert_allclose(plan.table["variance"].sum(), plan.variance)
    assert_allclose(
        allocate(table, budget=14, fixed_cost=2, **options).variance, variances[spent <= 12].min()
    )
    limit = variances[spent <= 20].min() * 1.02
    assert allocate(table, variance=limit, **options).cost == spent[variances <= limit].min()


def test_the_other_rules_hold_for_the_respondents_of_both_waves():
    table = pd.DataFrame({"N": [1000, 3000], "r": [1, 0.5], "had": [5, 40]})
    plan = allocate(table, 95, method="proportional", response_rate="r", already="had")
    assert plan.table[["n", "total", "respondents"]].to_numpy().tolist() == [
        [15, 20, 20],
        [80, 120, 60],
    ]


def test_a_limit_that_is_met_already_and_what_is_out_of_reach():
    table = pd.DataFrame({"N": [100, 100], "S": 1.0, "mean": 1.0, "had": [90, 80]})
    assert allocate(table, cv=0.2, already="had", maximum=85).sizes.tolist() == [0, 0]
    with pytest.raises(InfeasibleError, match="from 0 to 30 further units"):
        allocate(table, 31, already="had")
    with pytest.raises(InfeasibleError, match="at its maximum it is 0.07071"):
        allocate(table, cv=0.01, response_rate=0.5)
    with pytest.raises(InputError, match="above the size"):
        allocate(table, 5, already=101)


@pytest.mark.parametrize("method", ["neyman", "proportional", "equal", "power"])
@pytest.mark.parametrize(
    "options", [{"cv": 0.01}, {"margin": 0.1, "maximum": [40, 10**7, 10**7]}, {"n": 900}]
)
def test_shares_give_the_plan_of_a_vast_population(method, options):
    table = pd.DataFrame({"W": [0.01, 0.29, 0.7], "S": [9, 2, 1], "mean": [30, 5, 2]})
    found = allocate(table, method=method, **options)
    vast = allocate(table.assign(N=(table["W"] * 1e11).round()), method=method, **options)
    assert found.sizes.tolist() == vast.sizes.tolist()
    assert_allclose(found.variance, vast.variance / 1e22, 1e-5)
    assert "infinite" in found.notes[0]


def test_shares_without_an_sd_or_that_are_none():
    table = pd.DataFrame({"share": [0.333, 0.333, 0.333]})
    assert allocate(table, 30, size="share", method="proportional").sizes.tolist() == [10] * 3
    with pytest.raises(InputError, match="shares that sum to 1"):
        allocate(table[:2], 30, size="share", method="proportional")


def test_limits_by_type_of_domain():
    """Both types have the labels 1 and 2."""
    table = pd.DataFrame(
        {"a": [1, 1, 2, 2], "b": [1, 2, 1, 2], "N": 5000, "S": [1, 2, 3, 4], "mean": 5}
    )

    def limits(given):
        found = allocate(table, domains=["a", "b"], domain_cv=given).precision[1:]
        assert not (found["se"] > found["se_limit"]).any()
        assert found["domains"].tolist() == ["a", "a", "b", "b"]
        return (found["se_limit"] / 50_000).round(9).fillna(0).tolist()

    assert limits({"b": 0.02, "a": 0.05}) == [0.05, 0.05, 0.02, 0.02]
    assert limits(pd.Series({"b": 0.02})) == [0, 0, 0.02, 0.02]
    assert limits({"a": {2: 0.03}, "b": 0.04}) == [0, 0.03, 0.04, 0.04]
    assert limits({"a": 0.05, 1: 0.06}) == [0.06, 0.05, 0.06, 0]
