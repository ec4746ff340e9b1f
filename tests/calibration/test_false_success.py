"""Weights that would meet their targets in name only, and numbers that cannot be had."""

import json

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import calopt
from calopt import Design, InfeasibleError, InputError, Near, Targets
from calopt.convex.feasibility import least_change

ZERO = {"p": 0, "q": 0}


def centred(gap):
    """Columns whose sum is at least `gap` in every row."""
    rng = np.random.default_rng(3)
    z = rng.normal(size=120)
    return pd.DataFrame({"p": z + gap, "q": rng.exponential(0.5, 120) - z, "g": list("uv") * 60})


@pytest.mark.parametrize("gap", [1, 1e-2, 1e-5])
@pytest.mark.parametrize(
    "options",
    [{}, {"entropy": "el"}, {"solver": "clarabel"}, {"entropy": "chi2", "ratio_bounds": (0, None)}],
)
def test_weights_may_not_meet_zero_totals_by_vanishing(gap, options):
    with pytest.raises(InfeasibleError, match="vanish"):
        calopt.calibrate(centred(gap), ZERO, **options)


def test_each_group_says_that_its_size_was_assumed():
    with pytest.raises(InfeasibleError) as caught:
        calopt.calibrate(centred(1), {"u": ZERO, "v": ZERO}, by="g")
    for group in "uv":
        assert f"{group}: Only weights that vanish" in str(caught.value).replace("'", "")
    assert str(caught.value).count("the sum of the input weights, 60.") == 2


def test_nor_may_they_on_dask_in_a_replicate_or_in_a_best_effort():
    with pytest.raises(InfeasibleError, match="vanish"):
        calopt.calibrate(dd.from_pandas(centred(1), npartitions=2), ZERO)
    rows = pd.DataFrame({"p": [-1.0, 1, 2, 3]})
    with pytest.raises(InfeasibleError, match="Replicate 1 .*vanish"):
        calopt.calibrate(rows, {"p": 0}).replicate("jackknife")
    closest = calopt.calibrate(centred(1), ZERO, best_effort=True)
    assert (closest.weights.sum(), len(closest.misses) > 0) == (pytest.approx(120), True)


def test_centred_targets_inside_the_hull_are_met_at_the_scale_of_the_weights():
    rows = centred(-0.03)
    x = rows[["p", "q"]].to_numpy()
    tilt = optimize.minimize(
        lambda b: special.logsumexp(x @ b), [0, 0], method="Nelder-Mead", tol=1e-12
    )
    found = calopt.calibrate(rows, ZERO)
    assert_allclose(found.weights / found.weights.sum(), special.softmax(x @ tilt.x), atol=1e-6)
    assert np.abs(found.weights @ x / found.weights.sum()).max() < 1e-8
    assert "No target fixes the population size" in found.notes[0]


@pytest.mark.parametrize("entropy", ["kl", "chi2"])
def test_spread_rows_may_not_take_all_the_weight(entropy):
    rows = pd.DataFrame({"ticked": [1, 1, None, None, None]})
    with pytest.raises(InfeasibleError, match="no weight to the rows that have a value"):
        calopt.calibrate(rows, Targets(shares={"ticked": 0.3}), missing="spread", entropy=entropy)


def test_rows_that_lose_their_weight_are_counted_unless_their_count_is_zero():
    rows = pd.DataFrame({"g": list("aabb"), "x": [0, 0, 1, 2]})
    assert calopt.calibrate(rows, {"g": {"a": 9, "b": 0}}).notes == ()
    assert "no weight to 2 rows" in calopt.calibrate(rows, Targets({"x": 0}, population=9)).notes[0]


def test_gec_takes_the_population_size_from_where_its_debiasing_total_comes(design, population):
    shares = {"sex": {"female": 0.5, "male": 0.5}}
    found, known = (
        calopt.calibrate(
            design, Targets(shares=shares, population=size), method="gec", frame=population
        )
        for size in (None, len(population))
    )
    assert_allclose(found.weights, known.weights)
    assert "that of `frame`" in found.notes[0]
    second = calopt.second_phase(
        design, "responded", probabilities=0.5 + 0.2 * design.data["employed"]
    )
    assert calopt.calibrate(
        second, Targets(shares=shares), method="gec"
    ).weights.sum() == pytest.approx(design.weights.sum())
    with pytest.raises(InputError, match="Add the population size"):
        calopt.calibrate(design, Targets(shares=shares), method="gec", debias_total=1e5)


@pytest.mark.parametrize("entropy", ["kl", "chi2", "el", "inverse", calopt.Renyi(0.7)])
@pytest.mark.parametrize("method", ["ds", "bregman"])
def test_near_pulls_alike_at_any_scale_of_the_input_weights(small, entropy, method):
    targets = Targets({"x": Near(1000, 20)}, population=300)
    found = [
        calopt.calibrate(small[0], targets, weights=d, entropy=entropy, method=method)
        for d in (7.5, 1, 90)
    ]
    for each in found[1:]:
        assert_allclose(each.weights, found[0].weights, rtol=1e-6)
        assert each.mean("y").se == pytest.approx(found[0].mean("y").se, rel=1e-6)


def test_trim_keeps_the_bounds_that_were_chosen_for_each_group(design, population):
    targets = Targets.of(population, ["sex", "age"], by="region")
    first = calopt.calibrate(design, targets, by="region", ratio_bounds="auto")
    again = first.trim(ratio_bounds=(0.01, 100)).trim(weight_bounds=(None, 1e6))
    assert_allclose(again.weights, first.weights, rtol=1e-7)
    assert again.notes == first.notes


def test_replicates_that_miss_a_target_are_counted():
    rows = pd.DataFrame({"g": list("aa") + ["b"] * 18})
    found = calopt.calibrate(
        rows, {"g": {"a": 2, "b": 18}}, ratio_bounds=(0.5, 1.5), best_effort=True
    )
    replicated = found.replicate(
        "jackknife"
    )  # without one "a", the other can reach only 1.5 · 20/19
    for said in (
        replicated.notes[-1],
        replicated.total("g").notes[-1],
        replicated.replicate_weights.attrs["warning"],
    ):
        assert "in 2 replicates the weights miss" in said


def test_a_search_that_is_cut_short_says_so(small, monkeypatch):
    monkeypatch.setattr(least_change, "_MAX_ITER", 3)
    problem = {
        "data": small[0],
        "targets": small[1] | {"x": 9000},
        "weights": "d",
        "ratio_bounds": (0.5, 2),
    }
    assert any("cut short" in note for note in calopt.calibrate(**problem, best_effort=True).notes)
    with pytest.raises(InfeasibleError, match="The search was cut short"):
        calopt.calibrate(**problem)
    with pytest.raises(calopt.ConvergenceError, match="tightest bounds did not converge"):
        calopt.tightest_bounds(small[0], small[1], weights="d")


def test_tables_that_no_rescaling_reconciles_are_refused():
    rows = pd.DataFrame({"a": [1, 2], "b": [1, 2]})
    targets = {"a": {1: 50, 2: 50}, "b": {1: 50.5, 2: 49.5}, ("a", "b"): {(1, 1): 50, (2, 2): 50}}
    with pytest.raises(InputError, match="no rescaling makes it agree"):
        calopt.calibrate(rows, targets, rescale=True)


@pytest.fixture
def areas():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "c": np.arange(24) // 3,
            "area": ["one"] * 3 + ["rest"] * 21,
            "y": rng.normal(9, 1, 24),
            "x": rng.normal(size=24),
        }
    )


def test_a_domain_in_one_cluster_has_no_standard_error_however_it_is_reached(areas):
    design = Design(areas, 5, clusters="c")
    jackknife = design.replicate("bootstrap", 20).replicate_weights
    designs = [
        design,
        design.replicate("jackknife"),
        calopt.calibrate(design, {"x": 3}),
        Design(areas, 5).replicate(weights=jackknife, multipliers=0.05),
    ]
    for each in designs:
        means = each.mean("y", by="area")
        for found in (
            means,
            each.ratio("x", "y", by="area"),
            each.quantile("y", by="area"),
            means.contrast([[1, -1], [0, 1]]),
        ):
            blank = found.table[["se", "ci_low", "ci_high"]].isna()
            assert blank.to_numpy().tolist() == [[True] * 3, [False] * 3]
            assert any("one sampled unit" in note for note in found.notes)
        assert each.total("y", by="area").table["se"].gt(0).all()
        assert calopt.glm(each, "y ~ x", domain=areas["c"] == 0).table["se"].isna().all()
    assert Design(areas, clusters="c", fpc=8).mean("y", by="area").table["se"].tolist() == [0, 0]


def test_an_end_of_a_quantile_that_leaves_the_sample_is_blank():
    found = Design(pd.DataFrame({"y": range(20)})).quantile("y", [0.08, 0.5, 0.92])
    blank = found.table[["se", "ci_low", "ci_high"]].isna().to_numpy().astype(int)
    assert blank.tolist() == [[1, 1, 0], [0, 0, 0], [1, 0, 1]]
    assert "too far in the tail" in found.notes[0]
    assert np.isnan(found.contrast([-1, 0, 1]).se)


def test_negative_weights_are_named_and_leave_shares_inside_their_intervals():
    rows = pd.DataFrame(
        {
            "x": [1.0, 1, 2, 3, 3, 2],
            "z": [5.0, 7, 1, 2, 9, 3],
            "low": [1, 1, 0, 0, 0, 0],
            "b": [1, 1, 0, 1, 0, 0],
        }
    )
    found = calopt.calibrate(rows, Targets({"x": 19}, population=6), entropy="chi2")
    share = found.proportion("low")
    assert share.table["ci_low"][0] < share.value < min(share.table["ci_high"][0], 0)
    assert [share.notes[k][:20] for k in (0, -1)] == [
        "Negative weights put",
        "The weight is negati",
    ]
    with pytest.raises(InputError, match="negative in 2 rows"):
        calopt.glm(found, "b ~ z", "binomial")


@pytest.mark.parametrize("size", [None, 100.001, 150, 7])
def test_weights_that_count_no_population_give_the_design_effect_with_replacement(size):
    rows = pd.DataFrame({"g": list("ab") * 50, "y": np.arange(100.0) % 9})
    found = calopt.rake(rows, shares={"g": {"a": 0.52, "b": 0.48}}, population=size)
    assert_allclose(found.mean("y", by="g").design_effect, 100 / 99 * 49 / 50)


def test_replicate_factors_are_refused_as_weights_and_taken_as_factors(design):
    weights = design.replicate("bootstrap", 12).replicate_weights
    for unit in (1, design.weights.mean()):
        start = Design(design.data, design.weights / unit)
        given = {"weights": weights.div(design.weights, axis=0), "multipliers": 1 / 12}
        with pytest.raises(InputError, match="factors=True"):
            start.replicate(**given)
        found = start.replicate(**given, factors=True)
        assert_allclose(found.replicate_weights, weights / unit)
    assert "sum to" in design.replicate(weights=weights, multipliers=1, factors=True).notes[0]


def test_an_estimate_has_the_notes_of_all_that_it_rests_on(design, population):
    other = calopt.draw(population, 300, scheme="systematic", seed=1)
    weighted = calopt.calibrate(design, Targets.of(other, "age"), merge={"age": [["45-64", "65+"]]})
    gaps = weighted.data["income"].where(weighted.data["responded"])
    imputed = calopt.impute(Design(weighted.data.assign(income=gaps), "d"), "income ~ sex").mean(
        "income"
    )
    found = calopt.derive(np.subtract, weighted.mean("income"), imputed)
    for words in ("systematic", "were merged", "imputed by", "count as independent"):
        assert any(words in note for note in found.test().notes), words
    assert design.mean("income").notes == ()


def test_a_bad_flag_is_an_error_in_json_too(command):
    done = command("calibrate a.csv --targets t.csv --tol soon --json")
    assert (done.exit_code, json.loads(done.stdout)["status"]) == (2, 2)


def test_systematic_clusters_are_taken_in_the_order_of_the_frame():
    frame = pd.DataFrame({"c": np.random.default_rng(1).permutation(30).repeat(2), "y": range(60)})
    drawn = calopt.draw(frame, 5, scheme="systematic", clusters="c", seed=2)
    assert np.diff(drawn.data["y"][::2]).tolist() == [12] * 4
    assert drawn.total("y").se ** 2 == pytest.approx((1 - 1 / 6) * 5 / 2 * (6 * 24) ** 2)


@pytest.mark.parametrize("entropy", ["kl", "chi2", "el"])
def test_near_pulls_alike_under_every_method(small, entropy):
    targets = Targets({"x": Near(1000, 20)}, population=300)
    ds, bregman = (
        calopt.calibrate(small[0], targets, entropy=entropy, method=x) for x in ("ds", "bregman")
    )
    assert_allclose(bregman.weights, ds.weights, rtol=1e-7)


def test_a_vast_take_all_stratum_does_not_drown_the_variance_of_the_others():
    table = pd.DataFrame({"N": [20, 2], "S": [6, 1e10]})
    assert calopt.allocate(table, 8, minimum=2).variance == pytest.approx(20 * 14 * 36 / 6)
    cut = calopt.stratify(pd.DataFrame({"x": np.r_[1:21, 1e10, 2e10]}), "x", 3, n=8)
    assert cut.boundaries.tolist() == [10, 20]
    with pytest.raises(calopt.ConvergenceError, match="sd of 0"):
        calopt.allocate(table, variance=700)
    assert calopt.allocate(table.assign(S=[6, 0]), variance=700, minimum=[1, 2]).sizes.tolist() == [
        11,
        2,
    ]


def test_a_level_in_one_cluster_leaves_its_coefficient_blank_and_the_others_not(areas):
    design = Design(areas.assign(one=1.0), 5, clusters="c")
    assert calopt.glm(design, "y ~ 0 + area + x").table["se"].isna().tolist() == [
        True,
        False,
        False,
    ]
    assert calopt.glm(design, "y ~ x + C(c)").table.dropna()["term"].tolist() == ["x"]
    ratios = calopt.derive(np.divide, *(design.total(name, by="area") for name in ("y", "one")))
    assert_allclose(ratios.table["se"], design.mean("y", by="area").table["se"], rtol=1e-4)


def test_near_counts_are_not_weighed_against_weights_of_another_scale(small):
    counts = {"h": {"u": Near(900, 10), "v": Near(700, 10)}}
    with pytest.raises(InputError, match="Add the population size"):
        calopt.calibrate(small[0], counts)
    found = calopt.calibrate(small[0], Targets(counts, population=1600))
    assert_allclose(found.margins["after"][1:], [900, 700], atol=10)
    assert (
        "more than 4 standard errors from 'x'"
        in calopt.calibrate(small[0], {"x": Near(9e3, 90)}).notes[0]
    )


def test_a_best_effort_keeps_the_population_when_a_mean_is_given_as_a_total(small):
    found = calopt.calibrate(small[0], Targets({"x": 3}, population=3000), best_effort=True)
    assert found.misses["variable"].tolist() == ["x"]


def test_instruments_are_refused_if_the_bounds_fix_every_weight(small):
    with pytest.raises(InputError, match="fix every weight"):
        calopt.calibrate(small[0], {"x": 900}, instruments="v", weight_bounds=("d", "d"))
