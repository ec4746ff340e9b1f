"""Balanced and spread samples: their probabilities, their balance and their variance."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import calopt
from benchmarks import business
from calopt import Design, InputError, draw
from calopt.planning.selection.balanced import by_cube, by_pivots


@pytest.fixture
def frame():
    rows, _ = business.register(600, 2)
    noise = np.random.default_rng(1).normal(size=600)
    rows["y"] = rows["x0"] + 2 * rows["x1"] + rows["size"] * (noise + 2 * np.sin(5 * rows["east"]))
    return rows.assign(
        h=np.arange(600) % 3, block=np.arange(600) // 3, kind=np.where(noise > 0, "a", "b")
    )


@pytest.mark.parametrize("select", [by_cube, by_pivots])
@pytest.mark.parametrize("sizes", [[9], [1, 3, 6]])
def test_every_unit_has_its_probability_and_every_stratum_its_size(select, sizes):
    """With a unit of size zero, a certain one, equal points, and gaps that keep growing."""
    rng, strata = np.random.default_rng(0), np.arange(45) % len(sizes)
    measure, pi = np.r_[0, rng.uniform(1, 4, 43), 90], np.zeros(45)
    for h, n in enumerate(sizes):
        pi[strata == h] = calopt.inclusion_probabilities(measure[strata == h], n)
    values = np.column_stack([1.3 ** np.arange(45).clip(8), np.ones(45)])
    drawn = np.array([select(pi, values, strata, rng) for _ in range(600)])
    assert (drawn @ np.eye(len(sizes))[strata] == sizes).all()
    assert (np.abs(drawn.mean(axis=0) - pi) <= 4 * np.sqrt(pi * (1 - pi) / 600)).all()


def test_the_counts_of_categories_are_met_exactly_where_they_can_be():
    rows = pd.DataFrame({"a": list("pq") * 60, "b": list("uvw") * 40, "x": np.arange(120.0)})
    for seed in range(10):
        drawn = draw(rows, 12, balance=["a", "b"], seed=seed).data
        assert [*drawn["a"].value_counts(), *drawn["b"].value_counts()] == [6, 6, 4, 4, 4]


def test_many_variables_and_many_strata():
    rows, names = business.register(4000, 16)
    rows["h"] = np.arange(4000) % 100
    drawn = draw(rows, 4, strata="h", balance=names, seed=1)
    assert (drawn.data["h"].value_counts() == 4).all()
    errors = (drawn.weights @ drawn.data[names] - rows[names].sum()) / (
        4000 * rows[names].std() / 20
    )
    assert np.sqrt(np.mean(errors**2)) < 0.35


@pytest.mark.parametrize(
    ("options", "gain"),
    [
        ({"n": 60, "size": "size", "balance": ["x0", "x1", "size"]}, 0.75),
        ({"n": 20, "strata": "h", "balance": ["x0", "x1"]}, 0.7),
        ({"n": 6, "strata": "h", "balance": ["x0", "x1"]}, 0.8),
        ({"n": 40, "clusters": "block", "balance": ["x0", "x1"]}, 0.8),
        ({"n": 25, "strata": "h", "size": "size", "spread": "east"}, 0.95),
    ],
)
def test_the_variance_over_repeated_samples(frame, options, gain):
    totals = [draw(frame, seed=seed, **options).total("y") for seed in range(200)]
    values, errors = np.array([[x.value, x.se] for x in totals]).T
    assert abs(values.mean() - frame["y"].sum()) < 4 * values.std() / np.sqrt(200)
    assert_allclose(np.sqrt(np.mean(errors**2)), values.std(), 0.15)
    plain = {key: x for key, x in options.items() if key not in ("balance", "spread")}
    others = [draw(frame, seed=seed, scheme="pareto", **plain).total("y").se for seed in range(40)]
    assert values.std() < gain * np.sqrt(np.mean(np.square(others)))


def test_the_formula_of_deville_and_tille_and_the_landing(frame):
    drawn = draw(frame, 50, size="size", balance=["x0", "x1"], seed=2)
    rows, w = drawn.data.assign(w=drawn.weights), drawn.weights.to_numpy()
    a, root = np.column_stack([np.ones(50), rows[["x0", "x1"]] * w[:, None]]), np.sqrt(1 - 1 / w)
    slopes, [squares], *_ = np.linalg.lstsq(a * root[:, None], rows["y"] * w * root)
    landing = (a.sum(axis=0)[1:] - frame[["x0", "x1"]].sum()) @ slopes[1:]
    described = Design(rows, "w", sampling="hajek", balance=["x0", "x1"]).total("y")
    assert_allclose(described.se**2, 50 / 47 * squares)
    assert_allclose(drawn.total("y").se ** 2, 50 / 47 * squares + landing**2)
    assert any("far too small" in note for note in described.notes)
    known = Design(rows, "w", sampling="hajek", balance=frame[["x1", "x0"]].sum()).total("y")
    assert_allclose(known.se, drawn.total("y").se)
    assert described.df == drawn.total("y").df == 47
    assert_allclose(drawn.total("x0").se, abs(drawn.total("x0").value - frame["x0"].sum()))
    assert any("leave out the balance" in x for x in drawn.replicate("jackknife").total("y").notes)


def test_the_formula_of_neighbours():
    """Among four units, each is near all the others, and the variance is that of a simple sample."""
    rows = pd.DataFrame({"at": [0, 1, 5, 7.0], "y": [1, 3, 4, 9.0], "N": 8})
    assert_allclose(
        Design(rows, fpc="N", spread="at").total("y").se, Design(rows, fpc="N").total("y").se
    )


def test_a_unit_at_the_edge_counts_in_full():
    rows = pd.DataFrame({"at": np.r_[-30, np.arange(20.0) ** 1.1], "y": np.r_[7, np.zeros(20)]})
    assert_allclose(Design(rows, spread="at").total("y").se, 7, 1e-3)


def test_a_variable_far_from_zero_is_balanced_all_the_same(frame):
    far, near = (
        draw(frame.assign(far=frame["x0"] + 1e9), 60, balance=x, seed=0) for x in ("far", "x0")
    )
    assert far.data.index.equals(near.data.index)
    assert_allclose(far.total("y").se, near.total("y").se, 1e-4)


def test_a_spread_sample_takes_one_of_each_close_pair():
    rows = pd.DataFrame({"east": np.arange(40) // 2 * 10 + np.arange(40) % 2, "north": 0})
    for seed in range(5):
        assert sorted(draw(rows, 20, spread=["east", "north"], seed=seed).data.index // 2) == list(
            range(20)
        )


def test_what_does_not_go_together(frame):
    for message, options in {
        "needs the columns of `balance`": {"scheme": "cube"},
        "no use for `spread`": {"scheme": "srs", "spread": "east"},
        "600 levels": {"balance": "name"},
        "is missing": {"balance": "gap"},
    }.items():
        with pytest.raises(InputError, match=message):
            draw(frame.assign(name=frame.index.astype(str), gap=frame["y"].shift()), 30, **options)
    with pytest.raises(InputError, match="Give one of"):
        Design(frame, balance="x0", spread="east")


def test_units_that_share_a_place_are_compared_in_any_order():
    """Their variance is that of strata."""
    rows = pd.DataFrame({"kind": list("ab") * 30, "y": np.arange(60.0), "d": 10})
    expected = Design(rows, "d", strata="kind").total("y").se
    for own in (rows, rows.sample(frac=1, random_state=0)):
        assert_allclose(Design(own, "d", spread="kind").total("y").se, expected)


def test_a_skewed_balancing_variable_costs_no_degrees_of_freedom():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.lognormal(0, 1.2, 2000)})
    drawn = draw(rows.assign(y=20 * rows["x"] + rng.normal(size=2000)), 150, balance="x", seed=1)
    assert not any("few sampled units" in note for note in drawn.total("y").notes)
