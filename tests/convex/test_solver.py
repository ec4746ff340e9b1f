"""Newton's method converges whenever a solution exists, and nothing else is returned."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import calopt
from benchmarks import random_problems, workloads
from calopt.convex.solvers import newton
from calopt.convex.solvers.newton import approach


@pytest.mark.parametrize("seed", range(150))
def test_targets_made_from_hidden_weights_are_met(seed):
    case = random_problems.make(seed)
    w = case.solve().weights
    x, totals = case.columns()
    assert (np.abs(w @ x - totals) <= 1e-8 * (case.data["hidden"] @ np.abs(x))).all()
    assert (w / case.data["d"]).between(*case.options.get("ratio_bounds", (-np.inf, np.inf))).all()


@pytest.mark.parametrize("entropy", ["chi2", "kl", "el", "logit"])
@pytest.mark.parametrize("seed", range(3))
def test_order_and_units_change_nothing(small, entropy, seed):
    data, totals = small
    rng = np.random.default_rng(seed)
    options = {"weights": "d", "entropy": entropy, "ratio_bounds": (0.9, 1.25)}
    unit = 10.0 ** rng.integers(-9, 10)
    other = data.sample(frac=1, random_state=seed).assign(x=lambda f: f["x"] * unit)
    shuffled = {"x": totals["x"] * unit, **{k: dict(reversed(totals[k].items())) for k in "hg"}}
    first, second = (calopt.calibrate(*each, **options) for each in (small, (other, shuffled)))
    assert_allclose(second.weights.sort_index(), first.weights, rtol=1e-8)
    assert second.mean("y").se == pytest.approx(first.mean("y").se, rel=1e-7)
    ours, theirs = (f.margins.dropna().set_index("level")["multiplier"] for f in (first, second))
    assert_allclose(theirs[ours.index], ours, atol=1e-7)


def test_redundant_targets_change_nothing(small):
    data, totals = small
    data = data.assign(twice=2 * data["x"] + 1e9 * (data["g"] == "a"), again=data["h"])
    more = {**totals, "twice": data["hidden"] @ data["twice"], "again": totals["h"]}
    plain, redundant = (calopt.calibrate(data, t, weights="d") for t in (totals, more))
    assert_allclose(redundant.weights, plain.weights, rtol=1e-6)
    assert redundant.total("y").se == pytest.approx(plain.total("y").se, rel=1e-6)


def test_a_column_with_a_huge_mean_calibrates_as_its_spread_does(small):
    data, totals = small
    data = data.assign(stamp=1e7 + data["x"])
    stamped = {"g": totals["g"], "stamp": data["hidden"] @ data["stamp"]}
    plain = calopt.calibrate(data, {"g": totals["g"], "x": totals["x"]}, weights="d")
    assert_allclose(calopt.calibrate(data, stamped, weights="d").weights, plain.weights, rtol=1e-6)


@pytest.mark.parametrize("method", ["ds", "bregman"])
@pytest.mark.parametrize("entropy", ["chi2", "kl", "el", "hellinger", "inverse", calopt.Renyi(3)])
def test_unit_weights_reach_a_nation(small, entropy, method):
    data, totals = small
    options = {"entropy": entropy, "method": method}
    means = {k: pd.Series(totals[k]) / data["hidden"].sum() for k in "gh"}
    nation = calopt.calibrate(data, calopt.Targets(shares=means, population=1.4e9), **options)
    sample = calopt.calibrate(data, calopt.Targets(shares=means), **options)
    assert_allclose(nation.weights, sample.weights * 1.4e9 / 40, rtol=1e-8)


def test_weights_finer_than_the_multipliers_still_meet_the_targets(small):
    data, totals = small
    nation = {k: pd.Series(totals[k]) * 1e4 for k in "gh"}
    w = calopt.calibrate(data, nation, entropy=calopt.PseudoHuber(1)).weights
    assert_allclose(w.groupby(data["g"]).sum(), nation["g"], rtol=1e-9)
    assert_allclose(w, calopt.calibrate(data, nation, entropy="inverse").weights, rtol=1e-5)


def test_a_tiny_level_is_met_relative_to_itself():
    data = pd.DataFrame({"g": list("aabbc"), "h": list("uvuvu")})
    totals = {"g": {"a": 6e8, "b": 4e8, "c": 1e3}, "h": {"u": 3e8 + 1e3, "v": 7e8}}
    assert calopt.calibrate(data, totals).weights[4] == pytest.approx(1e3, rel=1e-9)


@pytest.mark.parametrize("entropy", ["kl", "hellinger", "logit", calopt.Renyi(2)])
def test_a_zero_target_gives_exact_zeros(small, entropy):
    data = small[0]
    totals = {"g": {"a": 150, "b": 150, "c": 0, "absent": 0}, "h": {"u": 140, "v": 160}}
    options = {"weights": "d", "entropy": entropy, "ratio_bounds": (0, 3)}
    result = calopt.calibrate(data, totals, **options)
    assert (result.weights[data["g"] == "c"] == 0).all()
    rest = calopt.calibrate(data[data["g"] != "c"], totals, **options).weights
    assert_allclose(result.weights[rest.index], rest)


@pytest.mark.parametrize("options", [{}, {"entropy": "el", "method": "bregman"}], ids=str)
def test_rows_of_weight_zero_stay_zero_whatever_they_hold(small, options):
    data, totals = small
    dead = pd.DataFrame({"g": ["other", None], "x": [np.nan, 1e12], "d": 0.0}, index=[90, 91])
    options = {"weights": "d", "weight_bounds": (3, None), "scale": "v", **options}
    result = calopt.calibrate(pd.concat([dead, data]), totals, **options)
    plain = calopt.calibrate(data, totals, **options)
    assert_allclose(result.weights, [0, 0, *plain.weights])
    assert result.mean("y").value == pytest.approx(plain.mean("y").value)


@pytest.mark.parametrize("entropy", ["cross", "shifted_kl"])
@pytest.mark.parametrize("method", ["gec", "bregman"])
def test_certainty_units_keep_weight_one(population, entropy, method):
    rng = np.random.default_rng(1)
    frame = population[:3000].assign(pi=lambda f: np.minimum(f["tax_income"] / 9e4, 1))
    drawn = frame[rng.random(3000) < frame["pi"]]

    def run(rows, units):
        design = calopt.Design(rows, probabilities="pi", sampling="poisson")
        more = {"frame": units} if method == "gec" else {}
        targets = calopt.Targets.of(units, ["sex", "age"])
        return calopt.calibrate(design, targets, entropy=entropy, method=method, **more)

    whole, rest = run(drawn, frame), run(drawn[drawn["pi"] < 1], frame[frame["pi"] < 1])
    assert (drawn["pi"] == 1).sum() > 10
    assert (whole.weights[drawn["pi"] == 1] == 1).all()
    assert_allclose(whole.weights[rest.data.index], rest.weights)
    assert whole.total("income").se == pytest.approx(rest.total("income").se)


def test_a_failure_carries_the_worst_misses(small):
    with pytest.raises(calopt.ConvergenceError, match="limit of 1 iteration") as caught:
        calopt.calibrate(*small, weights="d", max_iter=1, solver="newton")
    misses = pickle.loads(pickle.dumps(caught.value)).misses
    assert misses["error"].is_monotonic_decreasing
    assert_allclose(misses["error"], np.abs(misses["reached"] / misses["target"] - 1))
    assert repr(misses["variable"][0]) in str(caught.value)


def test_a_solver_is_not_taken_at_its_word(small):
    class Idle(calopt.Backend):
        def solve(self, program, settings):
            return calopt.Solution(program.base, np.zeros(len(program.low)), status="optimal")

    with pytest.raises(calopt.ConvergenceError, match="Idle"):
        calopt.calibrate(*small, weights="d", solver=Idle())


def test_the_tolerance_takes_effect(small):
    loose, tight = (calopt.calibrate(*small, weights="d", tol=t).diagnostics for t in (0.1, 1e-13))
    assert tight.max_error <= 1e-13 < loose.max_error <= 0.1


def test_bounds_by_row_hold_across_chunks(small, monkeypatch):
    data, totals = small
    options = {
        "weights": "d",
        "entropy": "logit",
        "ratio_bounds": (0.5, 1.5 + data["x"] / 9),
        "scale": "v",
    }
    whole = calopt.calibrate(data, totals, **options).weights
    monkeypatch.setattr("calopt.convex.arrays._CHUNK", 7)
    assert_allclose(calopt.calibrate(data, totals, **options).weights, whole)


@pytest.mark.parametrize("entropy", ["el", "inverse", calopt.PseudoHuber(2)], ids=str)
def test_steps_past_a_pole_lead_to_the_same_weights(entropy, monkeypatch):
    work, calls = workloads.make(2000, (10,), 6), []
    work.targets["x0"] *= 1.15
    monkeypatch.setattr(newton, "approach", lambda *x: calls.append(found := approach(*x)) or found)
    found, expected = (
        calopt.calibrate(work.data, work.targets, weights="d", entropy=entropy, max_iter=limit)
        for limit in (None, 200)  # with a limit, every step is Newton's
    )
    assert [multipliers is not None for multipliers, _ in calls] == [True]
    assert_allclose(found.weights, expected.weights, rtol=1e-6)
