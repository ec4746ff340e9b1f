"""Estimates and their variances against the book, enumeration and finite differences."""

import pickle
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import calopt
from calopt.design.design import design_state
from calopt.variance import influence

Y = np.array([3.0, 8, 1, 9, 4, 12, 5, 7])


def assert_unbiased(designs, chances, total):
    estimates = [design.total("y") for design in designs]
    values = np.array([each.value for each in estimates])
    variances = [each.cov.iloc[0, 0] for each in estimates]
    assert np.dot(chances, values) == pytest.approx(total)
    assert np.dot(chances, variances) == pytest.approx(np.dot(chances, (values - total) ** 2))
    return values, variances


def test_example_10_1():
    chosen, chances = [[0, 1], [0, 2], [1, 2], [0, 1, 2]], np.array([0.4, 0.3, 0.2, 0.1])
    members = np.array([np.isin(range(3), rows) for rows in chosen])
    joint, frame = members.T * chances @ members, pd.DataFrame({"y": [16, 21, 18]})
    designs = [calopt.Design(frame.iloc[s], joint=joint[np.ix_(s, s)]) for s in chosen]
    values, variances = assert_unbiased(designs, chances, 55)
    assert_allclose(values, [50, 50, 60, 80])
    assert_allclose(variances, [206, 200, -90, -394], atol=0.5)


def test_stratified_cluster_samples_by_enumeration():
    frame = pd.DataFrame({"y": Y, "h": list("aaaabbbb"), "c": [0, 1, 1, 2, 0, 1, 2, 3]})
    frame["N"] = frame["h"].map({"a": 3, "b": 4})
    samples = [
        frame[np.where(frame["h"] == "a", frame["c"].isin(a), frame["c"].isin(b))]
        for a, b in product(combinations(range(3), 2), combinations(range(4), 2))
    ]
    designs = [calopt.Design(rows, strata="h", clusters="c", fpc="N") for rows in samples]
    assert_unbiased(designs, np.full(18, 1 / 18), Y.sum())


def test_sampling_with_replacement_by_enumeration():
    frame = pd.DataFrame({"y": Y[:3], "p": [0.2, 0.5, 0.3]}).assign(d=lambda f: 1 / (3 * f["p"]))
    draws = [frame.iloc[list(rows)] for rows in product(range(3), repeat=3)]
    assert_unbiased([calopt.Design(s, "d") for s in draws], [s["p"].prod() for s in draws], 12)


def test_poisson_samples_by_enumeration():
    frame = pd.DataFrame({"y": Y[:4], "pi": [0.2, 0.5, 0.9, 1]})
    drawn = [np.array([*rows, True]) for rows in product([False, True], repeat=3)]
    designs = [calopt.Design(frame[s], probabilities="pi", sampling="poisson") for s in drawn]
    chances = [np.where(s, frame["pi"], 1 - frame["pi"]).prod() for s in drawn]
    assert_unbiased(designs, chances, Y[:4].sum())


@pytest.mark.parametrize(
    "options",
    [
        {"entropy": "kl"},
        {"entropy": "el", "scale": "v", "ratio_bounds": (0.92, 1.2)},
        {"entropy": "logit", "ratio_bounds": (0.8, 1.3), "weight_bounds": (None, 12.5)},
        {"entropy": "cross", "method": "bregman"},
        {"entropy": "kl", "method": "gec", "debias_total": 680},
        {"entropy": "hellinger", "shares": True},
    ],
    ids=str,
)
def test_the_pull_back_is_the_derivative_of_the_replay(small, options):
    data, targets = small
    options = dict(options)
    if options.pop("shares", False):
        targets = calopt.Targets({"x": targets["x"]}, {"h": {"u": 0.45, "v": 0.55}})
    result = calopt.calibrate(
        data, targets, weights="d", linearization="fitted", tol=1e-13, **options
    )
    d, y = data["d"].to_numpy(), data["y"].to_numpy()
    slopes = [
        (
            design_state(result).step.replay([d * (1 + bump)])
            - design_state(result).step.replay([d * (1 - bump)])
        )
        @ y
        / 2e-5
        for bump in 1e-5 * np.eye(40)
    ]
    assert_allclose(result.total("y").influence.iloc[:, 0], slopes, atol=1e-5)


def test_influence_values_are_derivatives_of_each_statistic(small):
    data, _ = small
    for ask in (
        lambda design: design.mean(["y", "x"], by="h"),
        lambda design: design.ratio("y", "x", by=["g", "h"]),
        lambda design: design.proportion("g", by="h"),
        lambda design: design.total(["g", "y"]),
    ):
        bump = 1e-6 * np.sin(np.arange(40))
        up, down = (ask(calopt.Design(data, data["d"] * (1 + b))).table for b in (bump, -bump))
        slope = bump @ ask(calopt.Design(data, "d")).influence
        assert_allclose(slope, (up["estimate"] - down["estimate"]) / 2, rtol=1e-5, atol=1e-13)


def test_shares_leave_the_error_of_the_estimated_population_size(design, population):
    shares = {"age": population["age"].value_counts(normalize=True)}
    free = calopt.rake(design, shares=shares)
    fixed = calopt.rake(design, shares=shares, population=design.weights.sum())
    counted = free.total("age").cov.to_numpy().sum()
    assert counted == pytest.approx(design.total("age").cov.to_numpy().sum())
    assert free.mean("income").se == pytest.approx(fixed.mean("income").se)


@pytest.mark.parametrize("clusters", [None, "household"])
def test_factored_influence_and_batches_agree_with_the_written_form(
    sample, targets, clusters, monkeypatch
):
    design = calopt.Design(sample, "d", strata="region", clusters=clusters)
    result = calopt.rake(
        calopt.rake(design, shares={"tenure": {"owner": 0.6, "tenant": 0.4}}), targets
    )

    def ask():
        return [
            result.mean(["income", "employed"], by=["age", "region"]),
            result.proportion("age", by="region"),
        ]

    written = ask()
    monkeypatch.setattr(influence, "_WRITTEN_ENTRIES", 0)
    monkeypatch.setattr("calopt.estimation.covariance._BATCH", 20)
    for ours, theirs in zip(ask(), written, strict=True):
        assert_allclose(ours.table["se"], theirs.table["se"], rtol=1e-9)
        assert_allclose(ours.cov, theirs.cov, rtol=1e-7, atol=1e-9)


def test_intervals_use_the_design_degrees_of_freedom(design):
    result = design.mean("income", confidence=0.9)
    assert result.df == 680 - 4
    expected = stats.t.interval(0.9, 676, result.value, result.se)
    assert_allclose(result.table[["ci_low", "ci_high"]].iloc[0], expected)


def test_missing_outcomes_raise_or_form_a_domain(sample):
    sample["known"] = sample["household"] % 3 > 0
    sample["reported"] = sample["income"].where(sample["known"])
    sample["stated"] = sample["tenure"].where(sample["known"])
    design = calopt.Design(sample, "d", strata="region", clusters="household")
    with pytest.raises(calopt.InputError, match="'reported' is missing.*omit"):
        design.mean("reported")
    with pytest.raises(calopt.InputError, match="'stated' \\(by\\) is missing"):
        design.mean("income", by="stated")
    figures = ["estimate", "se", "n"]
    for ours, theirs in [
        (design.mean("reported", missing="omit"), design.mean("income", by="known")),
        (design.ratio("d", "reported", missing="omit"), design.ratio("d", "income", by="known")),
        (design.proportion("stated", missing="omit"), design.proportion("tenure", by="known")),
        (design.total("d", by="stated", missing="omit"), design.total("d", by=["known", "tenure"])),
    ]:
        assert_allclose(ours.table[figures], theirs.table.query("known")[figures])


def test_an_undefined_estimate_is_blank_among_others_and_an_error_alone():
    design = calopt.Design(pd.DataFrame({"y": 1, "x": [0, 0, 1, 2], "g": list("aabb"), "zero": 0}))
    assert design.ratio("y", "x", by="g").table["se"].isna().tolist() == [True, False]
    with pytest.raises(calopt.InputError, match="denominator is zero"):
        design.ratio("y", "zero")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"strata": "h"}, "one sampled unit of h = 'b'"),
        ({"fpc": 1.5}, "or in every stratum the sampled fraction"),
        ({"fpc": "y"}, "varies within the sample"),
        ({"clusters": "gap"}, "'gap' \\(clusters\\) is missing"),
        ({"strata": ["h", "y"]}, "To cross columns"),
        ({"probabilities": "y"}, "outside \\(0, 1\\]"),
        ({"probabilities": 0.5, "weights": 2}, "not both"),
        ({"sampling": "poisson"}, "needs `probabilities`"),
        ({"sampling": "poisson", "weights": 0.5}, "below 1"),
        ({"sampling": "poisson", "weights": "y", "clusters": "h"}, "whole clusters"),
        ({"sampling": "poisson", "weights": 2, "fpc": 9}, "Leave out `fpc`"),
        ({"joint": np.eye(2)}, "each of the 3"),
        ({"joint": np.eye(3)}, "above 0"),
        ({"joint": np.ones((3, 3)), "weights": 2}, "diagonal"),
    ],
)
def test_a_bad_design_names_its_cause(options, words):
    data = pd.DataFrame({"y": [4, 5, 6], "h": list("aab"), "gap": [1, None, 2]})
    with pytest.raises(calopt.InputError, match=words):
        calopt.Design(data, **options).total("y")


def test_results_print_as_short_tables_and_escape_labels(sample, targets):
    sample["<i>"] = sample["household"].map("<b>{}".format)
    result = calopt.rake(sample, targets, weights="d")
    many = result.mean("income", by="<i>")
    assert "650 more rows" in repr(many)
    assert len(repr(many).splitlines()) - len(many.notes) < 34
    assert "&lt;b&gt;" in many._repr_html_()
    assert "<b>" not in many._repr_html_()
    assert "tax_income" in repr(result)
    assert "7 targets" in repr(targets)
    with pytest.raises(calopt.InputError, match="680 estimates"):
        _ = many.value


def test_results_pickle(design, targets):
    result = calopt.calibrate(design, targets, entropy="logit", ratio_bounds=(0.5, 2))
    assert pickle.loads(pickle.dumps(result)).mean("income").se == result.mean("income").se
