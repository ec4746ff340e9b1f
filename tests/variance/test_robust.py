"""Robust errors against the jackknife and closed forms, and the notes on intervals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import calopt
from calopt import Design, Near, Targets, adjust_nonresponse, calibrate, glm
from calopt.calibration import left_out
from calopt.models import equations
from calopt.models import left_out as of_models
from calopt.variance import influence, leverage


def people(n, seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"x": rng.lognormal(0, 0.6, n), "z": rng.normal(size=n), "d": 10.0})
    rows["g"], rows["k"] = rng.choice(list("abc"), n), rng.choice(list("uv"), n)
    rows["y"] = rows["x"] ** 1.5 + rows["z"] + (rows["g"] == "a") + rng.normal(size=n)
    rows["home"], rows["area"] = np.arange(n) // 2, np.sort(rng.integers(14, size=n))
    rows["proxy"], rows["came"] = rows["x"] + rng.normal(0, 0.3, n), rng.random(n) < 0.75
    return rows.assign(side=rows["home"] % 2, h=rows["area"] % 3)


ROWS, FRAME = people(90), people(900, 1)
TARGETS = Targets.of(FRAME, ["g", "x"])
UNITS = {"rows": {}, "homes": {"clusters": "home"}, "areas": {"clusters": "area"}}


def linear(design, targets=TARGETS, **options):
    return calibrate(design, targets, entropy="chi2", **options)


def robust(design):
    return Design(design, linearization="robust")


def errors(estimate):
    return estimate.table["se"].to_numpy()


@pytest.fixture
def undeflated(monkeypatch):
    for module in (left_out, of_models):
        monkeypatch.setattr(module, "deflation", lambda *_: 1.0)


# In these the estimate is rational in each unit's weight, so one step of Newton's method is exact.
EXACT = {
    "none": lambda d: d,
    "linear": linear,
    "twice": lambda d: linear(linear(d)),
    "scaled": lambda d: linear(d, scale="x"),
    "soft": lambda d: linear(d, Targets({"x": Near(1050, 40)}, population=900)),
    "instruments": lambda d: linear(d, instruments=["g", "proxy"]),
    "by": lambda d: linear(d, Targets.of(FRAME, "x", by="k", population=True), by="k"),
}


@pytest.mark.usefixtures("undeflated")
@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("name", EXACT)
def test_it_is_the_jackknife_where_one_step_is_exact(name, units):
    design = EXACT[name](Design(ROWS, "d", **UNITS[units]))
    replicated = design.replicate("jackknife", centre="mean")
    rtol = 0.01 if name in ("twice", "soft") else 1e-5  # the others' growth enters these a little
    for estimator in (lambda d: d.total("y"), lambda d: d.mean("y")):
        assert_allclose(errors(estimator(robust(design))), errors(estimator(replicated)), rtol)
    # A regression takes the mean of the replicates out of its equations, and not of their roots.
    assert_allclose(
        *(errors(glm(d, "y ~ x + z")) for d in (robust(design), replicated)), rtol + 3e-3
    )


CHAINS = {
    "raking": lambda d: calibrate(d, TARGETS),
    "bounds": lambda d: calibrate(d, TARGETS, entropy="logit", ratio_bounds=(0.4, 2)),
    "debiased": lambda d: calibrate(d, TARGETS, entropy="el", method="bregman"),
    "shares": lambda d: calibrate(d, Targets(shares={"x": 1.2, "z": 0})),
    "households": lambda d: linear(d, same_within="home"),
    "two in a row": lambda d: linear(linear(d, Targets.of(FRAME, ["k", "z"]))),
    "nonresponse": lambda d: linear(adjust_nonresponse(d, "came", ["x", "z"])),
    "two phases": lambda d: linear(
        calopt.second_phase(d, "came", probabilities=0.75), Targets.of(d, ["g", "x"])
    ),
}


@pytest.mark.usefixtures("undeflated")
@pytest.mark.parametrize(
    "described", [{"clusters": "home"}, {"clusters": "home", "strata": "side"}], ids=str
)
@pytest.mark.parametrize("name", CHAINS)
def test_it_is_near_the_jackknife_through_any_chain(name, described):
    design = CHAINS[name](Design(ROWS, "d", **described))
    replicated = design.replicate("jackknife", centre="mean")

    def estimates(d):
        means = d.mean("y", by="k")
        found = [means, means.contrast([1, -1]), d.ratio("y", "x"), glm(d, "y ~ x")]
        return np.concatenate([errors(each) for each in found])

    ours, theirs, usual = (estimates(d) for d in (robust(design), replicated, design))
    assert_allclose(ours, theirs, 0.06)
    assert np.abs(ours / theirs - 1).mean() < np.abs(usual / theirs - 1).mean() / 2


def test_equal_leverages_give_the_unbiased_variance_and_strata_add_none():
    rows = pd.DataFrame({"cell": np.repeat(list("abcdefghij"), 4), "y": ROWS["y"][:40], "d": 10.0})
    targets = {"cell": dict.fromkeys("abcdefghij", 40)}
    stratified = Design(rows, "d", strata="cell")
    expected = stratified.total("y").se
    assert linear(stratified, targets, linearization="robust").total("y").se == pytest.approx(
        expected
    )
    after = linear(Design(rows, "d"), targets, linearization="robust")
    assert after.total("y").se == pytest.approx(expected, rel=0.005)


@pytest.mark.parametrize("later", ["stage", "phase"])
def test_a_level_within_one_cluster_does_not_inflate_the_variance_within_it(later):
    rows = ROWS.assign(own=ROWS["area"] == 3, id=ROWS.index)
    design = Design(rows, clusters=["area", "id"], fpc=[28, 100])
    if later == "phase":
        design = calopt.second_phase(
            Design(rows, clusters="area", fpc=28), "came", probabilities=0.75
        )
    weighted = linear(design, Targets(shares={"own": {True: 0.1, False: 0.9}}))
    assert robust(weighted).mean("y").se == pytest.approx(weighted.mean("y").se, rel=0.2)


def test_the_degrees_of_freedom_are_satterthwaites_for_each_estimate():
    found = robust(Design(ROWS, "d")).total(["y", "x"])
    parts = (ROWS[["y", "x"]] - ROWS[["y", "x"]].mean()) ** 2
    dfs = 3 * parts.sum() ** 2 / (parts**2).sum() * 89 / 90 - 2
    table = found.table
    assert_allclose(table["ci_high"] - table["estimate"], stats.t.ppf(0.975, dfs) * table["se"])
    assert found.df == int(dfs.min())
    weighted = linear(Design(ROWS, "d"), linearization="robust")
    assert weighted.total(["x", "y"]).df == weighted.total("y").df


def test_a_domain_has_fewer_degrees_of_freedom_than_units_and_a_rare_share_a_sane_interval():
    design = robust(Design(pd.DataFrame({"y": np.arange(5000.0), "in": np.arange(5000) < 2})))
    assert design.mean("y", by="in").contrast({True: 1}).df == 1
    assert 2 / 5000 < design.proportion("in").table["ci_high"][0] < 25 / 5000


@pytest.mark.usefixtures("undeflated")
def test_a_unit_may_hold_more_than_the_whole_denominator():
    design = Design(pd.DataFrame({"y": np.arange(1.0, 21), "x": [10, *[1, -1.2] * 9, -1]}))
    expected = design.replicate("jackknife", centre="mean").ratio("y", "x").se
    assert robust(design).ratio("y", "x").se == pytest.approx(expected)


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("name", ["households", "two in a row", "nonresponse", "two phases"])
def test_matrices_in_factors_and_in_batches_give_the_same(name, units, monkeypatch):
    def figures():
        design = robust(CHAINS[name](Design(ROWS, "d", **UNITS[units])))
        found = [
            design.mean(["y", "x"], by=["g", "k"]),
            design.proportion("g", by="k"),
            design.gini("x"),
        ]
        return pd.concat([x.table[["se", "ci_high"]] for x in found]).to_numpy(), found[0].cov

    expected, covariance = figures()
    assert_allclose(np.sqrt(np.diag(covariance)), expected[:12, 0])
    monkeypatch.setattr(influence, "_WRITTEN_ENTRIES", 0)
    monkeypatch.setattr(influence, "_WRITTEN_COLUMNS", 0)
    monkeypatch.setattr(leverage, "_ENTRIES", 8)
    assert_allclose(figures()[0], expected, 1e-6)
    monkeypatch.setattr(leverage, "_MOST_PAIRS", 0)
    monkeypatch.setattr(calopt.estimation.robust, "_DOMAIN_ENTRIES", 100)
    assert_allclose(figures()[0], expected, 1e-6)


@pytest.mark.parametrize(
    "described", [*UNITS.values(), {"strata": "h", "clusters": "area"}], ids=str
)
def test_a_large_regression_takes_another_way_to_nearly_the_same(described, monkeypatch):
    design = Design(ROWS, "x", **described)
    expected = errors(glm(design, "y ~ x + g", linearization="robust"))
    monkeypatch.setattr(equations, "_WHOLE_INFORMATION", 0)
    rtol = 0.06 if "strata" in described else 1e-5
    assert_allclose(errors(glm(design, "y ~ x + g", linearization="robust")), expected, rtol)


def test_small_levels_of_a_large_sample_have_the_errors_of_their_indicators():
    rows = people(4000).assign(level=lambda x: (x["z"] * 3).round().clip(-5, 5).astype(str))
    design = calibrate(rows, Targets.of(FRAME, ["g", "x"]), linearization="robust")
    dummies = pd.get_dummies(rows["level"])
    alike = calibrate(rows.join(dummies), Targets.of(FRAME, ["g", "x"]), linearization="robust")
    ours, theirs = (x.table for x in (design.proportion("level"), alike.proportion(list(dummies))))
    assert_allclose(ours[["se", "ci_high"]], theirs[["se", "ci_high"]], 1e-3)


def test_the_choice_holds_for_later_steps_and_for_volunteers():
    design = Design(ROWS, "d")
    expected = CHAINS["two in a row"](robust(design)).mean("y").se
    first = Targets.of(FRAME, ["k", "z"])
    assert linear(linear(design, first, linearization="robust")).mean("y").se == expected
    assert linear(linear(design, first), linearization="robust").mean("y").se == expected
    assert (
        linear(robust(design), linearization="design").mean("y").se == linear(design).mean("y").se
    )
    book = calopt.weight_volunteers(ROWS, targets=TARGETS, linearization="fitted")
    assert calopt.weight_volunteers(ROWS, targets=TARGETS).mean("y").se == robust(book).mean("y").se
    assert robust(book).mean("y").se > book.mean("y").se


def doubts(estimate):
    return " ".join(note for note in estimate.notes if "interval" in note)


def test_a_note_gives_the_cause_and_a_way_out_that_does_what_it_says():
    rows = people(3000).assign(d=0.3, bent=lambda x: x["z"] + np.abs(x["z"]) ** 3)
    held = calibrate(
        rows, Targets({"z": 450}, population=900), weights="d", ratio_bounds=(0.3, 1.7)
    )
    usual, mended = (d.mean("bent") for d in (held, robust(held)))
    lengths = [(x.table["ci_high"] - x.table["ci_low"])[0] for x in (usual, mended)]
    assert "sit on a bound" in doubts(usual)
    assert f"makes it {lengths[1] / lengths[0] - 1:.0%} longer" in doubts(usual)
    assert "robust" not in doubts(mended)
    assert "4 targets rest on 13 degrees" in doubts(
        linear(Design(ROWS, "d", clusters="area")).mean("z")
    )
    assert "Make the Design with" in doubts(glm(Design(ROWS, ROWS["x"] ** 3), "y ~ x"))


def test_a_note_names_the_estimates_for_which_nothing_helps():
    rows = people(600).assign(town=lambda x: np.where(x.index < 5, "tiny", "rest"))
    design = Design(rows.assign(wild=rows["z"].where(rows.index > 0, 500)), "d")
    for each in (design, robust(design), design.replicate("bootstrap", 50)):
        assert "carry the variance of 'tiny' (" in doubts(each.mean("z", by="town"))
        assert "No method" in doubts(each.total("wild"))


def test_plain_samples_and_calibrated_totals_get_no_note():
    found = [
        calibrate(people(300, seed), TARGETS).mean(["y", "z", "x"]).notes for seed in range(2, 62)
    ]
    assert np.mean([bool(notes) for notes in found]) < 0.05
    assert linear(Design(ROWS, "d", clusters="area")).total(["x", "g"]).notes == ()
