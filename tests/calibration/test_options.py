"""Soft targets, households, groups, merging, missing values, trimming and prices."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import calopt
from calopt import Between, Near, Targets
from calopt.design.design import design_state
from calopt.variance import influence
from calopt.variance.steps import ancestry

SETTINGS = [
    {"entropy": "chi2"},
    {"entropy": "kl", "ratio_bounds": (0.8, 1.25)},
    {"entropy": "logit", "ratio_bounds": (0.6, 1.5), "scale": "v"},
    {"entropy": "el", "method": "bregman", "weight_bounds": (2, 12)},
    {"entropy": "cross", "method": "gec", "debias_total": -45.0},
]


def assert_pull_back_is_the_derivative(result, data, groups=None):
    """Against differences of the replay, each time moving the weights of one group."""
    codes = np.arange(len(data)) if groups is None else groups.to_numpy()
    steps = ancestry(design_state(result).step)[1:]

    def total(weights):
        for step in steps:
            weights = step.replay([weights])
        return weights @ data["y"]

    bumps = [1e-5 * (codes == code) for code in np.unique(codes)]
    d = data["d"].to_numpy()
    slopes = [(total(d * (1 + bump)) - total(d * (1 - bump))) / 2e-5 for bump in bumps]
    found = result.total("y").influence.iloc[:, 0].groupby(codes).sum()
    assert_allclose(found, slopes, atol=2e-4)


@pytest.mark.parametrize("options", SETTINGS, ids=str)
def test_an_interval_is_its_binding_end_or_nothing(small, options):
    data, totals = small
    x, options = totals.pop("x"), {"weights": "d", **options}
    free = calopt.calibrate(data, totals, **options)
    reached = free.total("x").value
    for interval, same in [
        (Between(0.9 * x, 1.2 * x), free),
        (
            Between(reached + 9, None),
            calopt.calibrate(data, {**totals, "x": reached + 9}, **options),
        ),
        (Between(0, reached - 9), calopt.calibrate(data, {**totals, "x": reached - 9}, **options)),
    ]:
        found = calopt.calibrate(data, {**totals, "x": interval}, **options)
        assert_allclose(found.weights, same.weights, rtol=1e-7)
        assert found.total("y").se == pytest.approx(same.total("y").se)
        row = found.margins.iloc[5]
        assert row["binds"] == (same is not free)
        assert np.sign(row["multiplier"]) == np.sign(round(row["after"] - reached))


def test_near_is_ridge_regression_at_any_scale(small):
    data, _ = small
    x, d, y = np.c_[np.ones(40), data["x"]], data["d"].to_numpy(), data["y"].to_numpy()
    scaled = d * 330 / d.sum()
    gram = x.T * scaled @ x + np.diag([0, 20**2 / scaled.mean()])
    w = scaled * (1 + x @ np.linalg.solve(gram, [330, 1100] - scaled @ x))
    for k, unit in ((1, 1), (1000, 1000), (1, 0.01)):
        targets = Targets({"x": Near(1100 * k, 20 * k)}, population=330 * k)
        found = calopt.calibrate(data, targets, weights=unit * d, entropy="chi2")
        assert_allclose(found.weights, k * w)
        assert_allclose(
            found.total("y").influence.iloc[:, 0],
            k * w * (y - x @ np.linalg.solve(gram, x.T @ (scaled * y))),
        )


@pytest.mark.parametrize("options", SETTINGS, ids=str)
def test_the_pull_back_through_soft_targets(small, options):
    data, totals = small
    totals["x"] = Near(totals["x"], 8)
    totals["g"] = {k: Between(t * 0.99, t * 1.01) for k, t in totals["g"].items()}
    found = calopt.calibrate(
        data, totals, weights="d", linearization="fitted", tol=1e-12, **options
    )
    assert_pull_back_is_the_derivative(found, data)


@pytest.fixture
def homes(small):
    data = small[0].assign(home=np.sort(np.random.default_rng(1).integers(22, size=40)))
    data["own"] = data["d"]
    data["d"] = data.groupby("home")["d"].transform("mean")
    data["kind"] = np.where(data["home"] % 3, "flat", "house")
    w = data["d"] * (1 + 0.04 * np.sin(data["home"]))
    first = ~data["home"].duplicated()
    persons = {"h": w.groupby(data["h"]).sum(), "x": w @ data["x"]}
    return data, persons, {"kind": w[first].groupby(data["kind"]).sum()}, w


@pytest.mark.parametrize("options", SETTINGS, ids=str)
def test_households_are_rows_with_the_mean_x(homes, options):
    data, persons, households, w = homes
    options = {"weights": "d", "linearization": "fitted", "tol": 1e-12, **options}
    if "debias_total" in options:
        options["debias_total"] = w @ np.log1p(-1 / data["d"])
    found = calopt.calibrate(
        data, persons, household_targets=households, same_within="home", **options
    )
    assert (found.weights.groupby(data["home"]).nunique() == 1).all()
    assert found.margins["unit"].tolist()[2:5] == ["person", "household", "household"]

    size = data.groupby("home")["d"].transform("size")
    columns = {k: data["h"] == k for k in "uv"} | {
        k: (data["kind"] == k) / size for k in ("flat", "house")
    }
    means = (
        pd.DataFrame({**columns, "x": data["x"], "var": data["v"]})
        .groupby(data["home"])
        .transform("mean")
    )
    totals = {**persons["h"], **households["kind"], "x": persons["x"]}
    options |= {"scale": "var"} if "scale" in options else {}
    assert_allclose(
        found.weights, calopt.calibrate(means.assign(d=data["d"]), totals, **options).weights
    )
    assert_pull_back_is_the_derivative(found, data, data["home"])


def test_weights_that_differ_within_a_household(homes):
    data, persons, _, _ = homes
    with pytest.raises(calopt.InputError, match="differ within 'home' = .*unequal_weights"):
        calopt.calibrate(data, persons, weights="own", same_within="home")
    options = {"same_within": "home", "linearization": "fitted", "tol": 1e-12}
    found = calopt.calibrate(data, persons, weights="own", unequal_weights="mean", **options)
    assert_allclose(found.weights, calopt.calibrate(data, persons, weights="d", **options).weights)
    assert "mean weight" in found.notes[0]
    assert_pull_back_is_the_derivative(found, data.assign(d=data["own"]))


def test_household_shares_bounds_and_dead_members(homes):
    data, _, _, _ = homes
    data.loc[0, "d"] = 0.0
    shares = Targets(shares={"kind": {"flat": 0.6, "house": 0.4}})
    data["cap"] = np.where(data.index == 20, 0.9, 2)
    options = {"weights": "d", "same_within": "home", "linearization": "fitted", "tol": 1e-12}
    found = calopt.calibrate(data, household_targets=shares, ratio_bounds=(0, "cap"), **options)
    each = found.weights[1:].groupby(data["home"]).agg(["min", "max"])
    assert found.weights[0] == 0
    assert (each["min"] == each["max"]).all()
    assert found.weights[20] == pytest.approx(0.9 * data["d"][20], rel=1e-15)
    assert each["min"].sum() == pytest.approx(data[1:].groupby("home")["d"].first().sum())
    assert_pull_back_is_the_derivative(found, data, data["home"])
    with pytest.raises(calopt.InputError, match="'h' is a household target, but its value differs"):
        calopt.calibrate(data, household_targets={"h": {"u": 1, "v": 1}}, **options)
    with pytest.raises(calopt.InputError, match="several groups"):
        calopt.calibrate(data, shares, by="h", **options)


@pytest.mark.parametrize(
    "options", [{"ratio_bounds": (0.7, 1.4)}, {"entropy": "el", "method": "gec"}], ids=str
)
def test_groups_are_one_calibration_to_crossed_targets(design, population, options, monkeypatch):
    crossed = Targets.of(population, ["sex", "tax_income"], by="tenure")
    own = {k: Targets.of(rows, ["sex", "tax_income"]) for k, rows in population.groupby("tenure")}
    if "method" in options:
        options = {**options, "frame": population}
        totals = (-1 / population["d"]).groupby(population["tenure"]).sum()
        joint = calopt.calibrate(
            design, own, by="tenure", entropy="el", method="gec", debias_total=totals
        )
        owners = design.data.query("tenure == 'owner'")
        alone = calopt.calibrate(
            owners,
            own["owner"],
            weights="d",
            **{**options, "frame": population.query("tenure == 'owner'")},
        )
        assert_allclose(joint.weights[owners.index], alone.weights)
    else:
        joint = calopt.calibrate(design, crossed, **options)
    expected = joint.mean("income", by=["region", "age"]).table
    monkeypatch.setattr(influence, "_WRITTEN_ENTRIES", 0)
    for targets in (crossed, own):
        found = calopt.calibrate(design, targets, by="tenure", **options)
        assert_allclose(found.weights, joint.weights, rtol=1e-7)
        assert_allclose(found.mean("income", by=["region", "age"]).table["se"], expected["se"])
        assert found.margins.columns[0] == "tenure"


def test_shares_hold_in_every_group(small):
    data, _ = small
    options = {
        "weights": "d",
        "by": "g",
        "scale": data["v"],
        "linearization": "fitted",
        "tol": 1e-12,
    }
    found = calopt.rake(data, shares={"h": {"u": 0.4, "v": 0.6}}, **options)
    sums = found.weights.groupby([data["g"], data["h"]]).sum().unstack()
    assert_allclose(sums, np.outer(data.groupby("g")["d"].sum(), [0.4, 0.6]))
    assert_pull_back_is_the_derivative(found, data)


def test_every_failing_group_is_named(design, population):
    own = {k: Targets.of(rows, "sex") for k, rows in population.groupby("region")}
    own["North"] = own["West"] = Targets({"sex": {"female": 90_000, "male": 4_000}})
    with pytest.raises(
        calopt.InfeasibleError, match="2 of 4 groups: region = 'North'; region = 'West'"
    ) as caught:
        calopt.calibrate(design, own, by="region", ratio_bounds=(0.3, 3))
    assert caught.value.conflict["region"].tolist() == ["North", "West"]
    for targets, words in [
        ({"East": own["East"]}, "3 of 4 groups(?s:.*)no targets"),
        ({**own, "Isles": own["East"]}, "no sample rows for 'Isles'"),
        (own["East"], "must be given for each group"),
    ]:
        with pytest.raises(calopt.InputError, match=words):
            calopt.calibrate(design, targets, by="region")


def test_calibrating_a_calibration(small):
    data, totals = small
    options = {"linearization": "fitted", "tol": 1e-12}
    first = calopt.calibrate(data, {"x": totals["x"]}, weights="d", entropy="el", **options)
    second = calopt.rake(first, {"g": totals["g"]}, **options)
    assert_allclose(
        second.weights, calopt.rake(data, {"g": totals["g"]}, weights=first.weights).weights
    )
    assert_pull_back_is_the_derivative(second, data)


def test_trimming_keeps_the_totals_and_the_earlier_bounds(design, targets):
    first = calopt.calibrate(design, targets, ratio_bounds=(0.85, 2), weight_bounds=(12.5, None))
    trimmed = first.trim(weight_bounds=(None, 41.5))
    both = calopt.calibrate(design, targets, ratio_bounds=(0.85, 2), weight_bounds=(12.5, 41.5))
    assert first.weights.max() > trimmed.weights.max() == 41.5
    assert_allclose(trimmed.weights, both.weights)
    assert_allclose(trimmed.margins["after"], first.margins["target"])


def test_merging_levels():
    data = pd.DataFrame({"age": [1] * 3 + [2] + [4] * 2 + [5] * 4})
    totals = {"age": {1: 30, 2: 20, 3: 15, 4: 25, 5: 10, 6: 0}}
    with pytest.raises(calopt.InputError, match="merge=1"):
        calopt.rake(data, totals)
    for merge, levels, weights in [
        (1, [1, "2 + 3", 4, 5, 6], [10] * 3 + [35, 12.5, 12.5] + [2.5] * 4),
        ({"age": 3}, [1, "2 + 3 + 4", 5, 6], [10] * 3 + [20] * 3 + [2.5] * 4),
        ({"age": [["3", 5], [1, 2]]}, ["1 + 2", "3 + 5", 4, 6], [12.5] * 6 + [6.25] * 4),
    ]:
        found = calopt.rake(data, totals, merge=merge)
        assert found.margins["level"].tolist() == levels
        assert_allclose(found.weights, weights)
        assert "of 'age' were merged" in found.notes[0]
    for merge, words in [
        ({"aeg": 1}, "names 'aeg'"),
        ({"age": [[3, 9]]}, "must be one of its levels"),
    ]:
        with pytest.raises(calopt.InputError, match=words):
            calopt.rake(data, totals, merge=merge)


def test_missing_values_are_spread_on_request(sample, population):
    gaps = sample.index % 9 == 0
    data = sample.assign(age=sample["age"].mask(gaps), tax_income=sample["tax_income"].mask(gaps))
    targets = Targets.of(population, [("sex", "age"), "tax_income"])
    with pytest.raises(calopt.InputError, match='missing="spread"'):
        calopt.rake(data, targets, weights="d")
    found = calopt.rake(data, targets, weights="d", missing="spread")
    assert len(found.notes) == 2
    assert_allclose(found.total("sex").table["estimate"], population.groupby("sex").size())
    shares = found.proportion("age", by="sex", missing="omit").table
    assert_allclose(
        shares["estimate"],
        population.groupby("sex")["age"].value_counts(normalize=True).sort_index(),
    )
    assert found.mean("tax_income", missing="omit").value == pytest.approx(
        population["tax_income"].mean()
    )


def test_model_calibration_is_regression_on_the_fitted_values(sample, population):
    line = np.polyfit(np.log(sample["tax_income"]), np.log(sample["income"]), 1)
    frame, rows = (
        f.assign(m=np.exp(np.polyval(line, np.log(f["tax_income"])))) for f in (population, sample)
    )
    found = calopt.calibrate(
        rows, Targets.of(frame, "m", population=True), weights="d", entropy="chi2"
    )
    slope, level = np.polyfit(rows["m"], rows["income"], 1, w=np.sqrt(rows["d"]))
    assert found.mean("income").value == pytest.approx(level + slope * frame["m"].mean())


def test_prices_are_the_gains_of_refitting(small):
    data, totals = small

    def size(targets):
        return calopt.calibrate(
            data, targets, weights="d", entropy="chi2"
        ).diagnostics.effective_size

    prices = calopt.calibrate(data, totals, weights="d", entropy="chi2").prices
    a, b, c = totals["g"].values()
    data["balance"] = (data["g"] == "b") / b - (data["g"] == "c") / c
    room = 1 - 0.01 * a / (b + c)
    for row, freed, raised in [
        (5, {k: totals[k] for k in "gh"}, {**totals, "x": 1.01 * totals["x"]}),
        (
            0,
            {"h": totals["h"], "x": totals["x"], "balance": 0},
            {**totals, "g": {"a": 1.01 * a, "b": room * b, "c": room * c}},
        ),
    ]:
        assert prices["cost"][row] == pytest.approx(size(freed) - size(totals))
        assert prices["per_percent"][row] == pytest.approx(size(raised) - size(totals))
    slack = calopt.calibrate(data, {**totals, "x": Between(0, None)}, weights="d").prices
    assert slack["cost"][5] == slack["per_percent"][5] == 0
