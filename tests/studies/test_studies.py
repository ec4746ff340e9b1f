"""Comparisons and simulations; and calls from threads and processes."""

import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import calopt
from calopt import InputError, Renyi

FRAME = pd.DataFrame({"x": np.linspace(1, 3, 400), "p": 0.6}).eval("y = x**2")
METHODS = {
    "plain": None,
    "regression": {"targets": calopt.Targets.of(FRAME, "x", population=True), "entropy": "chi2"},
}


def test_each_row_of_a_comparison_is_its_own_calibration(design, targets):
    table = calopt.compare(
        design,
        targets,
        "income",
        ["kl", "cross", Renyi(0.5)],
        method=["ds", "bregman"],
        statistic="mean",
    )
    own = calopt.calibrate(design, targets, entropy=Renyi(0.5), method="bregman")
    found = table.loc[
        ("renyi(0.5)", "bregman"), ["estimate", "se", "median", "max", "effective_size", "alpha"]
    ]
    mean, w = own.mean("income"), own.weights
    assert_allclose(
        found.astype(float), [mean.value, mean.se, w.median(), w.max(), w.sum() ** 2 / (w @ w), 0.5]
    )
    assert table.loc[("cross", "ds"), "status"] == "refused"
    assert 'method="gec"' in table.loc[("cross", "ds"), "reason"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"targets": {"sx": {"f": 1}}}, "no column 'sx'"),
        ({"outcome": "sex"}, "must hold numbers"),
        ({"ratio_bound": (0, 2)}, "Did you mean 'ratio_bounds'"),
        ({"method": "gec", "debias_total": 5}, "its own"),
    ],
)
def test_a_mistake_that_no_entropy_can_mend_raises(design, targets, options, message):
    with pytest.raises(InputError, match=message):
        calopt.compare(design, **{"targets": targets, **options})


def test_a_simulation_finds_the_variance_of_simple_random_sampling():
    never = {"targets": {"x": 1}, "ratio_bounds": (0.9, 1.1)}
    table = calopt.simulate(FRAME, {"n": 40}, {"plain": None}, "y", statistic="mean", samples=400)
    row, se = table.loc["plain"], np.sqrt(0.9 * FRAME["y"].var() / 40)
    for name, truth in {
        "bias": 0,
        "rmse": se,
        "se_ratio": 1,
        "coverage": 0.95,
        "length": 2 * 2.023 * se,
    }.items():
        assert abs(row[name] - truth) < 3 * row[f"{name}_mc"], name
    assert_allclose(
        row[["bias_mc", "rmse_mc"]].astype(float), [se / 20, se / np.sqrt(800)], rtol=0.15
    )
    failed = calopt.simulate(FRAME, {"n": 40}, {"never": never}, "y", samples=2).loc["never"]
    assert (failed["failure_rate"], failed["failure"][:10]) == (1, "No weights")
    assert failed[["bias", "coverage"]].isna().all()


def test_a_misspelling_stops_a_simulation_before_it_starts():
    with pytest.raises(InputError, match="Did you mean 'strata'"):
        calopt.simulate(FRAME, {"n": 9, "stata": "p"}, METHODS, "y")
    with pytest.raises(InputError, match="no column 'z'"):
        calopt.simulate(FRAME, {"n": 9}, {"raked": {"targets": {"z": 1}}}, "y")


def test_a_simulation_is_the_same_on_any_executor(capsys):
    def run(executor, methods=METHODS, **options):
        return calopt.simulate(
            FRAME, {"n": 60}, methods, "y", response="p", samples=8, executor=executor, **options
        )

    alone = run(None)
    assert capsys.readouterr() == ("", "")
    with (
        ThreadPoolExecutor(3) as threads,
        ProcessPoolExecutor(2, get_context("spawn")) as processes,
    ):
        pd.testing.assert_frame_equal(run(threads, progress=True), alone)
        pd.testing.assert_frame_equal(run(processes), alone)
        with pytest.raises(InputError, match="top of a module"):
            run(processes, {"own": lambda design: design})
    assert "8/8" in capsys.readouterr().err
    assert not run(None, seed=1).equals(alone)
    assert "missing" in run(None, {"ignores nonresponse": lambda design: design})["failure"].iloc[0]


def test_threads_can_share_a_design_and_results_and_errors_pickle(design, targets):
    def work(entropy):
        return calopt.calibrate(design, targets, entropy=entropy).mean("income", by="sex")

    entropies = ["kl", "el", "chi2", "hellinger"] * 2
    with ThreadPoolExecutor(4) as threads:
        for found, entropy in zip(threads.map(work, entropies), entropies, strict=True):
            pd.testing.assert_frame_equal(
                pickle.loads(pickle.dumps(found)).table, work(entropy).table
            )
    with pytest.raises(calopt.InfeasibleError) as caught:
        calopt.calibrate(design, targets, ratio_bounds=(0.999, 1.001))
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(caught.value)).conflict, caught.value.conflict
    )
