import itertools
import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import calopt
from calopt.convex.allocation import whole_sizes


def random_strata(seed, count=4, most=9):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {"N": rng.integers(2, most, count), "cost": rng.integers(1, 7, count) + 0.5}
    )
    for k in ("", "2"):
        table[f"S{k}"] = rng.lognormal(0, 1, count) * (rng.random(count) < 0.85)
        table[f"mean{k}"] = rng.uniform(2, 6, count)
    table.loc[0, ["S", "S2"]] += 0.1
    return table.assign(area=np.arange(count) % 2), rng


def every_allocation(table):
    sizes = np.array(list(itertools.product(*(range(1, size + 1) for size in table["N"]))))
    return sizes, sizes @ table["cost"].to_numpy()


def variances(table, sizes, sd="S", rows=True):
    size = table["N"].to_numpy()
    return (1 / sizes - 1 / size) @ ((size * table[sd].to_numpy()) ** 2 * rows)


def test_table_4_1_and_its_priority_list():
    found = calopt.allocate(
        pd.DataFrame({"N": [100_000, 50_000, 40_000, 20_000]}), 8, method="huntington_hill"
    )
    assert found.sizes.tolist() == [4, 2, 1, 1]
    assert found.priorities["stratum"].tolist() == [0, 0, 1, 0]
    assert_allclose(found.priorities["priority"], [70_710, 40_825, 35_355, 28_868], atol=1)


def test_example_4_2_marks_its_full_stratum():
    table = calopt.allocate(pd.DataFrame({"N": [100, 110, 120], "S": [50, 10, 5]}), 140).table
    assert table["n"].tolist() == [100, 26, 14]
    assert table["take_all"].tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("method", "sizes", "variance"),
    [("proportional", [21, 103, 135, 41], 42.28e14), ("neyman", [5, 86, 102, 107], 28.32e14)],
)
def test_example_4_3(method, sizes, variance):
    table = pd.DataFrame({"N": [220, 1054, 1382, 422], "S": [79_365, 271_303, 243_956, 835_638]})
    found = calopt.allocate(table, 300, method=method)
    assert found.sizes.tolist() == sizes
    assert found.variance == pytest.approx(variance, abs=0.005e14)


@pytest.mark.parametrize("seed", range(40))
def test_whole_sizes_match_brute_force(seed):
    table, rng = random_strata(seed)
    sizes, costs = every_allocation(table)
    spread, counts = variances(table, sizes), sizes.sum(axis=1)
    n, budget = int(rng.choice(counts)), rng.uniform(costs.min(), costs.max())
    limit = spread.max() * rng.uniform(0.02, 0.9)

    found = calopt.allocate(table, n)
    assert found.sizes.sum() == n
    assert found.variance == pytest.approx(spread[counts == n].min())
    found = calopt.allocate(table, budget=budget + 7, cost="cost", fixed_cost=7)
    assert found.cost <= budget + 7
    assert (found.variance, found.gap) == pytest.approx((spread[costs <= budget].min(), 0))
    assert calopt.allocate(table, variance=limit).sizes.sum() == counts[spread <= limit].min()
    found = calopt.allocate(table, variance=limit, cost="cost")
    assert (found.cost, found.gap) == pytest.approx((costs[spread <= limit].min(), 0))


@pytest.mark.parametrize("seed", range(40))
def test_several_limits_match_brute_force(seed):
    table, rng = random_strata(seed)
    sizes, costs = every_allocation(table)
    cv, domain_cv = rng.uniform(0.02, 0.1), rng.uniform(0.05, 0.2)
    ratios = [
        variances(table, sizes, f"S{k}", rows)
        / (limit * (table["N"] * table[f"mean{k}"]) @ rows) ** 2
        for k in ("", "2")
        for rows, limit in [
            (np.ones(4), cv),
            *((1.0 * (table["area"] == a).to_numpy(), domain_cv) for a in (0, 1)),
        ]
    ]
    worst = np.max(ratios, axis=0)
    options = {"sd": ["S", "S2"], "mean": ["mean", "mean2"], "cost": "cost", "domains": "area"}
    found = calopt.allocate(table, cv=cv, domain_cv=domain_cv, **options)
    assert (found.cost, found.gap) == pytest.approx((costs[worst <= 1].min(), 0))
    assert (found.precision["se"] <= found.precision["se_limit"]).all()

    budget = rng.uniform(costs.min(), costs.max())
    found = calopt.allocate(table, budget=budget, cv=cv, domain_cv=domain_cv, **options)
    reached = (found.precision["se"] / found.precision["se_limit"]).max() ** 2
    assert reached == pytest.approx(worst[costs <= budget].min(), rel=1e-6, abs=1e-9)

    squares = np.array(ratios) * np.tile([cv, domain_cv, domain_cv], 2)[:, None] ** 2
    importance = np.repeat([1, 3], 3)
    found = calopt.allocate(table, budget=budget, importance=[1, 3], **options)
    assert importance @ found.precision["cv"] ** 2 == pytest.approx(
        (importance @ squares)[costs <= budget].min()
    )


@pytest.mark.parametrize("seed", range(10))
def test_the_gap_is_a_true_bound_without_the_exact_search(seed, monkeypatch):
    table, _ = random_strata(seed, 12, 40)
    budget = 0.4 * table["N"] @ table["cost"]
    several = {"sd": ["S", "S2"], "mean": ["mean", "mean2"], "cv": 0.01}
    asks = [({"budget": budget}, "variance"), (several, "cost")]
    best = [getattr(calopt.allocate(table, cost="cost", **ask), what) for ask, what in asks]
    monkeypatch.setattr(whole_sizes, "_EXACT_UNITS", -1)
    for (ask, what), least in zip(asks, best, strict=True):
        found = calopt.allocate(table, cost="cost", **ask)
        assert (
            getattr(found, what) * (1 - found.gap)
            <= least * (1 + 1e-9)
            <= getattr(found, what) * (1 + 2e-9)
        )


def test_ties_go_to_the_earlier_stratum_and_any_n_is_quick():
    assert calopt.allocate(pd.DataFrame({"N": [50] * 4}), 10, method="equal").sizes.tolist() == [
        3,
        3,
        2,
        2,
    ]
    sizes = calopt.allocate(
        pd.DataFrame({"N": [3e14, 1e14]}), 4 * 10**13, method="proportional"
    ).sizes
    assert sizes.tolist() == [3 * 10**13, 10**13]


TABLE = pd.DataFrame(
    {
        "N": [4000, 900, 100],
        "S": [2.0, 6, 3],
        "mean": [10, 20, 5],
        "cost": [1, 4, 9],
        "X": [9, 4, 1],
    },
    index=list("abc"),
)


@pytest.mark.parametrize(
    ("options", "shape"),
    [
        ({"method": "proportional"}, [40, 9, 1]),
        ({"method": "equal"}, [1, 1, 1]),
        ({"method": "power"}, [math.sqrt(40), 3, 1]),
        ({"method": "power", "power": 1, "importance": "X"}, [0.2 * 9, 0.3 * 4, 0.6]),
        ({}, [8000, 5400 / 2, 300 / 3]),
        ({"contrast": {"a": 1, "b": -1}, "minimum": 0}, [2, 6 / 2, 0]),
    ],
    ids=str,
)
@pytest.mark.parametrize("solver", ["auto", "clarabel"])
def test_closed_forms_for_a_budget_and_for_each_kind_of_limit(options, shape, solver):
    options = {"cost": "cost", "integer": False, "solver": solver, **options}
    found = calopt.allocate(TABLE, budget=450, fixed_cost=50, **options)
    assert_allclose(found.sizes, 400 * np.array(shape) / (TABLE["cost"] @ shape), rtol=1e-4)
    se, contrast = math.sqrt(found.variance), "contrast" in options
    limits = {
        "variance": se**2,
        "cv": se / (10 if contrast else 58_500),
        "margin": 1.959964 * se / (1 if contrast else 5000),
    }
    for name, limit in limits.items():
        assert_allclose(
            calopt.allocate(TABLE, **{name: limit}, **options).sizes, found.sizes, rtol=1e-4
        )


@pytest.mark.parametrize("integer", [True, False])
def test_strata_without_spread_take_only_what_is_left(integer):
    table = pd.DataFrame({"N": [10, 30, 60, 0], "S": [5, 0, 0, 0]})
    assert calopt.allocate(table, 9, integer=integer).sizes.tolist() == pytest.approx([7, 1, 1, 0])
    assert calopt.allocate(table, 40, integer=integer).sizes.tolist() == pytest.approx(
        [10, 10, 20, 0]
    )
    assert calopt.allocate(table.assign(S=0), variance=1, integer=integer).sizes.tolist() == [
        1,
        1,
        1,
        0,
    ]


@pytest.mark.parametrize("solver", ["ecos", "clarabel", "scs"])
@pytest.mark.parametrize("seed", range(3))
def test_native_and_conic_solvers_agree(solver, seed):
    pytest.importorskip(solver)
    table, _ = random_strata(seed, 30, 400)
    several = {
        "sd": ["S", "S2"],
        "mean": ["mean", "mean2"],
        "domains": "area",
        "cv": 0.01,
        "domain_cv": {0: 0.012},
    }
    for ask in ({"budget": 2000}, {"cv": 0.01}, several, {**several, "budget": 1500}):
        options = {"cost": "cost", "minimum": 2, "maximum": 150, "integer": False, **ask}
        ours, theirs = (calopt.allocate(table, solver=s, **options) for s in ("newton", solver))
        assert theirs.solver == solver
        assert_allclose(theirs.sizes, ours.sizes, rtol=2e-3)


def test_a_price_is_the_saving_from_a_looser_limit():
    table, _ = random_strata(1, 30, 400)
    options = {"sd": ["S", "S2"], "mean": ["mean", "mean2"], "cost": "cost", "integer": False}
    found = calopt.allocate(table, cv=[0.01, 0.01], **options)
    savings = [
        100 * (found.cost - calopt.allocate(table, cv=list(0.01 * (1 + 1e-4 * e)), **options).cost)
        for e in np.eye(2)
    ]
    assert_allclose(found.precision["price"], savings, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"n": 6000}, calopt.InfeasibleError, "from 3 to 5,000 units"),
        ({"n": 20, "minimum": 10}, calopt.InfeasibleError, "from 30 to"),
        ({"budget": 20, "cost": "cost", "fixed_cost": 9}, calopt.InfeasibleError, "cost 23"),
        ({"cv": 0.001, "maximum": 100}, calopt.InfeasibleError, "at its maximum it is 0.01606"),
        ({}, calopt.InputError, "Give `n` or `budget`"),
        ({"n": 9.5}, calopt.InputError, "whole number"),
        ({"n": 9, "power": 1}, calopt.InputError, "goes with"),
        ({"n": 9, "importance": "X"}, calopt.InputError, "goes with"),
        ({"n": 9, "sd": [1, -1, 1]}, calopt.InputError, "negative"),
        ({"n": 9, "minimum": 3, "maximum": 2}, calopt.InputError, "Raise the maximum"),
        ({"n": 9, "contrast": {"z": 1}}, calopt.InputError, "names 'z'"),
        ({"n": 9, "solver": "osqp"}, calopt.InputError, "osqp cannot express"),
        ({"domain_cv": 0.1}, calopt.InputError, "needs `domains`"),
    ],
)
def test_requests_out_of_reach_and_bad_input(options, error, words):
    with pytest.raises(error, match=words):
        calopt.allocate(TABLE, **options)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("population", [None, 700])
def test_two_phases_against_a_general_optimiser(seed, population):
    rng = np.random.default_rng(seed)
    w, s, mean, cost = (
        rng.dirichlet([2] * 3),
        rng.lognormal(0, 1.3, 3),
        rng.normal(size=3),
        rng.uniform(1, 9, 3),
    )
    table = pd.DataFrame({"W": w, "S": s, "mean": mean, "cost": cost})
    between = w @ (mean - w @ mean) ** 2

    def variance(nu):
        n = min(5000 / (1 + w * cost @ nu), population or math.inf)
        return (between + w * s**2 @ (1 / nu)) / n - (between + w @ s**2) / (population or math.inf)

    found = calopt.allocate_two_phase(table, budget=5000, first_cost=1, population=population)
    best = optimize.differential_evolution(variance, [(1e-3, 1)] * 3, tol=1e-6, seed=1)
    assert found.variance == pytest.approx(variance(found.fractions.to_numpy()), abs=1e-12)
    assert found.variance <= best.fun + 1e-12
    assert found.cost <= 5000 * (1 + 1e-9)
    if found.variance > 1e-9:
        again = calopt.allocate_two_phase(
            table, variance=found.variance, first_cost=1, population=population
        )
        assert again.cost == pytest.approx(5000)


def test_the_two_phase_formulas_of_the_book():
    regression = pd.DataFrame({"W": [1], "S": [3], "cost": [16]})
    found = calopt.allocate_two_phase(regression, correlation=0.8, budget=1000, first_cost=1)
    assert found.fractions[0] == pytest.approx(math.sqrt(0.36 / 0.64 / 16))
    calls = pd.DataFrame(
        {"W": [0.6, 0.4], "S": [2, 3], "mean": [5, 5], "cost": [2, 30], "least": [1, 0]}
    )
    found = calopt.allocate_two_phase(calls, minimum="least", budget=1000, first_cost=1)
    assert_allclose(found.fractions, [1, math.sqrt((1 + 2 * 0.6) / 30 * 9 / (0.6 * 4))])
    overlap = calopt.allocate_overlap(1600, 0.8, sd=2)
    assert (overlap.unmatched, overlap.variance) == pytest.approx((1000, 4 * 1.6 / 3200))
    assert overlap.unmatched_weight == pytest.approx(0.5)


def test_two_stages():
    costs = {"icc": 0.1, "cluster_cost": 400, "unit_cost": 9}
    assert calopt.allocate_two_stage(budget=1e9, **costs).units == 20  # √(c₁/c₂ · (1/ρ − 1))
    found = calopt.allocate_two_stage(budget=5000, cluster_size=15, **costs)
    pairs = [(n, m) for n in range(1, 13) for m in range(1, 16) if n * (400 + 9 * m) <= 5000]
    assert found.variance == pytest.approx(min((1 + (m - 1) * 0.1) / (n * m) for n, m in pairs))
    assert (
        calopt.allocate_two_stage(variance=found.variance, cluster_size=15, **costs).cost
        == found.cost
    )
    assert (
        calopt.allocate_two_stage(icc=0, cluster_cost=9, unit_cost=1, budget=3e5).units == 299_991
    )


@pytest.mark.parametrize("goal", [{"budget": 700}, {"budget": 1e6}, {"variance": 0.005}])
def test_two_stages_of_a_finite_population_match_enumeration(goal):
    within, between = 0.9, 1 + 9 * 0.1  # the S² of book 7.2, for 20 clusters of 10 and ρ = 0.1
    plans = [
        ((1 - n / 20) * between / (n * 10) + (1 - m / 10) * within / (n * m), n * (50 + 5 * m))
        for n in range(1, 21)
        for m in range(1, 11)
    ]
    found = calopt.allocate_two_stage(
        icc=0.1, cluster_cost=50, unit_cost=5, clusters=20, cluster_size=10, **goal
    )
    if "budget" in goal:
        assert found.variance == pytest.approx(min(v for v, c in plans if c <= goal["budget"]))
    else:
        assert found.cost == min(c for v, c in plans if v <= goal["variance"])


def test_sample_sizes():
    assert calopt.sample_size(0.03) == 1068
    assert calopt.sample_size(1, sd=10, population=1000, response_rate=0.5) == math.ceil(
        200 / (1 / 1.959964**2 + 0.1)
    )
    two_sigma = math.erf(math.sqrt(2))
    assert (
        calopt.sample_size(0.02, confidence=two_sigma, icc=0.05, cluster_size=200) == 27_375
    )  # Example 6.1
    with pytest.raises(calopt.InfeasibleError, match="whole population"):
        calopt.sample_size(0.01, population=500, response_rate=0.5)


def test_clustering_by_its_definitions():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(6, 1)) + rng.normal(size=(6, 4))
    frame = pd.DataFrame({"y": y.ravel(), "c": np.repeat(range(6), 4)})
    pairs = np.array([pair for row in y for pair in itertools.permutations(row, 2)])
    found = calopt.clustering(frame, "y", "c")
    assert found.icc == pytest.approx(np.corrcoef(pairs.T)[0, 1])
    between, within = 4 * y.mean(axis=1).var(ddof=1), y.var(axis=1, ddof=1).mean()
    assert calopt.clustering(frame, "y", "c", sample=True).icc == pytest.approx(
        (between - within) / (between + 3 * within)
    )
    uneven = frame[3:]
    found, sizes = calopt.clustering(uneven, "y", "c"), uneven.groupby("c").size()
    covariance = np.cov(sizes, sizes * uneven.groupby("c")["y"].mean() ** 2)[0, 1]
    assert found.design_effect == pytest.approx(
        1 + 15 / 5 * found.homogeneity + covariance / 3.5 / uneven["y"].var()
    )


@pytest.mark.parametrize("seed", range(4))
def test_optimal_boundaries_match_brute_force(seed):
    x = np.sort(np.random.default_rng(seed).lognormal(0, 1, 16).round(1))

    def variance(boundaries):
        parts = np.split(x, np.searchsorted(x, boundaries, side="right"))
        sizes = itertools.product(*(range(2, min(len(p), 4) + 1) for p in parts))
        return min(
            (
                sum(
                    len(p) * (len(p) / m - 1) * p.var(ddof=1)
                    for p, m in zip(parts, own, strict=True)
                )
                for own in sizes
                if sum(own) <= 10
            ),
            default=math.inf,
        )

    found = calopt.stratify(pd.DataFrame({"x": x}), "x", 4, n=10)
    least = min(map(variance, itertools.combinations(np.unique(x), 3)))
    assert found.exact
    assert_allclose([variance(found.boundaries), found.variances[4]], least)
    assert found.variances.index.tolist() == [1, 2, 3, 4]
    assert found.variances[1] == pytest.approx(16**2 * (1 / 10 - 1 / 16) * x.var(ddof=1))


def test_the_cumulative_root_rule_and_the_strata_table(population):
    x = np.repeat([0.5, 1.5, 2.5, 3.5], [36, 9, 4, 1])  # roots 6, 3, 2 and 1
    assert calopt.stratify(
        pd.DataFrame({"x": x}), "x", 2, n=9, method="cum_sqrt_f", bins=4
    ).boundaries == [0.5]
    rule, best = (
        calopt.stratify(population, "tax_income", 5, n=500, method=m)
        for m in ("cum_sqrt_f", "optimal")
    )
    assert not best.exact
    assert best.variances[5] < rule.variances[5] < 1.05 * best.variances[5]
    expected = population.groupby(best.labels)["tax_income"].agg(N="size", mean="mean", S="std")
    assert_allclose(best.table[["N", "mean", "S"]], expected)


def test_optimal_probabilities():
    sd, cost = np.array([1.0, 2, 3, 40, 0.01]), np.array([1, 4, 1, 9, 1])
    assert_allclose(calopt.inclusion_probabilities([1, 2, 3, 40, 0], 3), [1 / 3, 2 / 3, 1, 1, 0])
    found = calopt.optimal_probabilities(sd, budget=11, cost=cost, minimum=0.05, maximum=0.9)
    best = optimize.minimize(
        lambda pi: (1 / pi - 1) @ sd**2,
        np.full(5, 0.5),
        bounds=[(0.05, 0.9)] * 5,
        constraints=optimize.LinearConstraint(cost, 11, 11),
        tol=1e-12,
    )
    assert_allclose(found.probabilities, best.x, rtol=1e-4)
    assert (found.anticipated_variance, found.cost) == pytest.approx((best.fun, 11))
    m = np.array([2.0, 10, 30])
    clusters = calopt.optimal_probabilities(1, 1, cluster_sizes=m, icc=0.2).probabilities
    assert_allclose(clusters, calopt.inclusion_probabilities(np.sqrt(0.2 * m**2 + 0.8 * m), 1))
    assert_allclose(
        calopt.optimal_probabilities([3, 1], 1, weights=[1, 2]).probabilities, [0.6, 0.4]
    )
    with pytest.raises(calopt.InfeasibleError, match="4 units have a size above zero"):
        calopt.inclusion_probabilities([1, 2, 3, 40, 0], 5)
