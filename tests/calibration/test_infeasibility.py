import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import calopt
from benchmarks import hard_problems, random_problems, workloads
from calopt import Between, Targets
from calopt.calibration.solving import infeasible
from calopt.convex.feasibility import conflicts

# Every old row is a woman.
NESTED = pd.DataFrame(
    {"sex": list("MFF") * 2, "age": ["young", "young", "old"] * 2, "region": list("nnnsss")}
)
LINE = pd.DataFrame({"x": [0, 1, 2, 3]})


def nested(women):
    return {
        "sex": {"M": 100 - women, "F": women},
        "age": {"young": 70, "old": 30},
        "region": {"n": 50, "s": 50},
    }


def failure(*problem, **options):
    with pytest.raises(calopt.InfeasibleError) as caught:
        calopt.calibrate(*problem, **options)
    return pickle.loads(pickle.dumps(caught.value))


@pytest.mark.parametrize("seed", range(80))
def test_random_problems_are_solved_or_proved_impossible(seed):
    kind, outcome = hard_problems.outcome(seed)
    expected = {"feasible": ("solved",), "infeasible": ("proved",), "bounds": ("not run",)}
    fine = expected.get(kind.split()[0], ("solved", "proved", "did not converge"))
    assert outcome.startswith(fine) or "check out" in kind, outcome
    assert "best effort did not" not in outcome


@pytest.mark.parametrize("solver", ["auto", "clarabel"])
def test_targets_that_need_negative_weights(solver):
    error = failure(NESTED, nested(20), solver=solver)
    assert set(error.conflict["level"]) in ({"F", "old"}, {"M", "young"})
    assert "negative weights" in str(error)
    assert 'entropy="chi2"' in str(error)
    assert_allclose(error.least_change["change"].abs().sum(), 10 / 30 + 10 / 70, rtol=1e-6)
    assert calopt.calibrate(NESTED, nested(20), entropy="chi2").diagnostics.negative == 2


@pytest.mark.parametrize("entropy", ["el", "inverse"])
@pytest.mark.parametrize("tol", [None, 1e-4])
def test_targets_that_need_zero_weights(entropy, tol):
    assert_allclose(calopt.calibrate(NESTED, nested(30)).weights, [35, 0, 15] * 2, atol=1e-7)
    error = failure(NESTED, nested(30), entropy=entropy, tol=tol)
    assert len(error.conflict) == 2
    assert re.search('weights of zero.*entropy="kl"', str(error), re.DOTALL)
    room = 1e-4 if entropy == "el" else 1e-2  # the multipliers grow as 1/room, or as its square
    least = calopt.calibrate(NESTED, nested(30 + room), entropy=entropy).weights.min()
    assert least == pytest.approx(room / 2, rel=1e-3)


def test_a_zero_count_under_empirical_likelihood():
    error = failure(NESTED, {"sex": {"M": 0, "F": 9}}, entropy="el")
    assert error.conflict["level"].tolist() == ["M"]


def test_the_range_that_can_be_reached():
    error = failure(LINE, Targets({"x": 35}, population=10))
    row = error.conflict.set_index("variable").loc["x"]
    assert_allclose([row["reachable_low"], row["reachable_high"]], [0, 30], atol=1e-6)
    assert error.least_change[["variable", "nearest"]].to_numpy().tolist() == [
        ["x", pytest.approx(30)]
    ]
    assert error.misses["error"].is_monotonic_decreasing


def test_redundant_targets_that_disagree():
    error = failure(
        LINE.assign(y=2 * LINE["x"]), Targets({"x": 6, "y": 13}, population=4), entropy="chi2"
    )
    assert set(error.conflict["variable"]) == {"x", "y"}
    assert "whatever the weights" in str(error)


def test_intervals_can_conflict():
    targets = {
        "sex": {"M": Between(0, None), "F": Between(None, 20)},
        "age": {"young": Between(0, 99), "old": Between(25, 40)},
    }
    assert failure(NESTED, targets).conflict.set_index("level")["target"].to_dict() == {
        "F": 20,
        "old": 25,
    }


@pytest.mark.parametrize(
    "bounds",
    [{"ratio_bounds": (0.99, 1.01)}, {"weight_bounds": (None, 29)}, {"weight_bounds": (31, None)}],
    ids=str,
)
def test_the_bounds_that_are_suggested_work_and_are_tight(design, targets, bounds):
    [(kind, pair)] = re.findall(
        r"(\w+)=(\(.*\)) would work", str(failure(design, targets, **bounds))
    )
    wider = tuple(None if x == "None" else float(x) for x in pair[1:-1].split(", "))
    assert calopt.calibrate(design, targets, **{kind: wider}).diagnostics.max_error < 1e-9
    narrower = tuple(x and x * factor for x, factor in zip(wider, (1.02, 0.98), strict=True))
    failure(design, targets, **{kind: narrower})


@pytest.mark.parametrize("seed", range(6))
def test_tightest_bounds_agree_with_a_linear_program(small, seed):
    data, totals = small
    totals["x"] *= 1 + 0.03 * np.random.default_rng(seed).normal()
    if seed % 2:
        totals["g"]["a"] = Between(0.9 * totals["g"]["a"], None)
    x, targets = random_problems.Case(data, totals, {}, {"method": "ds"}).columns()
    d, ends = data["d"].to_numpy(), random_problems.ends(targets)
    low, high = calopt.tightest_bounds(data, totals, weights="d")
    assert low + high == pytest.approx(2)
    assert hard_problems.least_miss(x, *ends, (low - 1e-7) * d, (high + 1e-7) * d, d) < 1e-10
    assert hard_problems.least_miss(x, *ends, (low + 1e-5) * d, (high - 1e-5) * d, d) > 1e-7


@pytest.mark.parametrize("entropy", ["chi2", "kl", "el", "logit", "sinh"])
def test_bounds_a_hair_wider_than_the_tightest_are_met(entropy):
    work = workloads.make(3000, (2, 5, 9), numeric=4)
    low, high = calopt.tightest_bounds(work.data, work.targets, weights="d")
    bounds = (low - 1e-6, high + 1e-6)
    found = calopt.calibrate(
        work.data, work.targets, weights="d", entropy=entropy, ratio_bounds=bounds, solver="newton"
    )
    assert (found.weights / work.data["d"]).between(*bounds).all()


def test_automatic_bounds(design, targets):
    width = calopt.tightest_bounds(design, targets)[1] - 1
    found = calopt.calibrate(design, targets, entropy="logit", ratio_bounds="auto")
    assert width < (found.weights / design.weights - 1).abs().max() < 1.05 * width + 0.001
    assert "ratio bounds were chosen" in found.notes[0]
    wide = calopt.calibrate(LINE, Targets({"x": 11.5}, population=4), ratio_bounds="auto")
    assert "(0, 3.62" in wide.notes[0]  # the least cap is 3.5, at x = 3
    with pytest.raises(calopt.InfeasibleError, match="whatever the weights"):
        calopt.tightest_bounds(LINE.assign(y=LINE["x"]), {"x": 6, "y": 7})


@pytest.mark.parametrize("entropy", ["kl", "el", "logit"])
def test_best_effort_misses_as_little_as_it_can(entropy):
    options = {"entropy": entropy, "ratio_bounds": (0, 99), "best_effort": True}
    found = calopt.calibrate(NESTED, nested(20), **options)
    assert found.misses["level"].tolist() == ["old", "young"]
    assert_allclose(found.misses["reached"], [20, 80], rtol=1e-3)
    assert found.diagnostics.max_error == pytest.approx(1 / 3, rel=1e-3)
    assert "miss 2 targets" in repr(found)
    assert calopt.calibrate(NESTED, nested(50), **options).misses.empty


def test_best_effort_takes_empty_levels_and_margins_that_disagree():
    totals = {"sex": {"M": 40, "F": 55, "X": 5}, "region": {"n": 50, "s": 52}}
    found = calopt.calibrate(NESTED, totals, best_effort=True)
    assert set(found.misses["level"]) == {"X", "F", "s"}
    assert found.weights.sum() == pytest.approx(100)


def test_a_large_problem_is_explained_without_a_program_over_all_targets(monkeypatch):
    for module in (conflicts, infeasible):
        monkeypatch.setattr(module, "SMALL", 100)
    work = workloads.make(4000, (2, 9, 30), numeric=2)
    targets = {**work.targets, "x0": 1.3 * work.targets["x0"]}
    error = failure(work.data, targets, weights="d", ratio_bounds=(0.3, 2))
    assert sorted(error.conflict["variable"]) == ["c0", "c0", "x0"]
    [nearest] = error.least_change["nearest"]
    for factor, outcome in ((0.9999, 0), (1.0001, 1)):
        part = {"c0": targets["c0"], "x0": factor * nearest}
        found = calopt.calibrate(
            work.data, part, weights="d", ratio_bounds=(0.3, 2), best_effort=True
        )
        assert len(found.misses) == outcome
    assert "would work" in str(error)


def test_a_search_that_runs_out_of_work_says_so(monkeypatch):
    monkeypatch.setattr(conflicts, "_LEAST_WORK", 0)
    monkeypatch.setattr(conflicts, "_WORK_PER_ROW", 0)
    assert "cut short" in str(failure(NESTED, nested(20)))


@pytest.mark.parametrize("seed", [727, 777, 1017, 3967, 4913])
def test_best_effort_is_the_least_change_where_fixed_totals_leave_no_room(seed):
    assert hard_problems.outcome(seed)[1] in ("proved", "proved, but the search was cut short")


def test_best_effort_says_when_its_entropy_cannot_reach_the_least_change():
    notes = hard_problems.posed(317).solve(best_effort=True).notes
    assert any("which this entropy did not reach" in note for note in notes)


def test_best_effort_on_a_large_file_misses_nothing_that_can_be_met():
    """Each of 30 sets of rows has a count and a total, and three of the totals are out of reach."""
    rng, n = np.random.default_rng(0), 120_000
    rows = pd.DataFrame({"g": rng.integers(30, size=n), "one": 1.0})
    rows["d"], rows["x"] = rng.lognormal(0, 1.5, (2, n))
    sums = rows[["one", "x"]].mul(rows["d"], axis=0).groupby(rows["g"]).sum() * 1.2
    sums.loc[:2, "x"] *= 10
    targets = calopt.Targets(within={(name, "g"): sums[name].to_dict() for name in sums})
    found = calopt.calibrate(rows, targets, weights="d", ratio_bounds=(0, 3), best_effort=True)
    assert sorted(found.misses["level"]) == [0, 1, 2]


def test_best_effort_gives_weights_where_neither_a_solution_nor_a_proof_is_found():
    """Two columns agree to eight digits, and their totals are out of reach by the ninth."""
    case = random_problems.make(597)
    random_problems.spoil(case, np.random.default_rng([597, 1]))
    assert (case.solve(best_effort=True).misses["error"] < 1e-4).all()


def test_high_prices_do_not_drown_the_distance():
    assert hard_problems.outcome(1406)[1] == "solved by newton"


def test_best_effort_does_not_vouch_for_weights_far_out():
    assert "may not be the least" in hard_problems.outcome(5501)[1]
