"""Second phases, estimated targets, nonresponse, instruments and volunteers."""

import numpy as np
import pandas as pd
import pytest
from derivatives import assert_influence_is_the_derivative
from numpy.testing import assert_allclose
from scipy import special

import calopt
from calopt import (
    Design,
    InputError,
    Targets,
    adjust_nonresponse,
    calibrate,
    second_phase,
    weight_volunteers,
)


def rows(n, seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"g": rng.choice(list("abc"), n), "x": rng.uniform(1, 4, n)})
    data = data.assign(
        d=rng.uniform(6, 14, n), z=rng.normal(data["x"], 0.5), p=special.expit(data["x"] / 2 - 1)
    )
    data = data.assign(y=rng.normal(data["x"] ** 2), kept=rng.random(n) < data["p"])
    return data.assign(eligible=np.where(data["kept"], 1, rng.choice([0, 1, 1, np.nan], n)))


DATA, OTHER, FRAME = rows(120, 1), rows(150, 2), rows(1200, 3)
FIRST, SECOND = Design(DATA, "d"), Design(OTHER, "d")
TOTALS = {"g": {"a": 400, "b": 380, "c": 420}, "x": 3000}
EXACT = {"linearization": "fitted", "tol": 1e-12}


def poisson_phase(first=FIRST):
    return second_phase(first, "kept", probabilities="p")


def two_levels():
    first = calibrate(FIRST, TOTALS, **EXACT)
    return calibrate(poisson_phase(first), Targets.of(first, ["g", "x", "z"]), **EXACT)


CHAINS = {
    "poisson": poisson_phase,
    "stratified": lambda: second_phase(FIRST, "kept", strata="g"),
    "two-phase regression": lambda: calibrate(
        poisson_phase(), Targets.of(FIRST, ["g", "x"]), entropy="chi2", **EXACT
    ),
    "two-phase debiased": lambda: calibrate(
        poisson_phase(), Targets.of(FIRST, ["g", "z"]), method="gec", entropy="el", **EXACT
    ),
    "two levels": two_levels,
    "another survey": lambda: calibrate(
        FIRST, Targets.of(SECOND, ["g", "x"]), ratio_bounds=(0.7, 1.75), **EXACT
    ),
    "both surveys": lambda: calibrate(FIRST, Targets.of([FIRST, SECOND], ["g", "x"]), **EXACT),
    "published": lambda: calibrate(
        FIRST, Targets({"x": 3000}, population=1200, covariance=[[90, 200], [200, 900]]), **EXACT
    ),
    "classes": lambda: adjust_nonresponse(FIRST, "kept", "g", method="classes"),
    "ml": lambda: adjust_nonresponse(FIRST, "kept", ["g", "x"]),
    "calibration": lambda: adjust_nonresponse(FIRST, "kept", ["g", "x"], method="calibration"),
    "eligibility": lambda: adjust_nonresponse(FIRST, "kept", "x", eligible="eligible"),
    "doubly robust": lambda: calibrate(
        adjust_nonresponse(FIRST, "kept", "x"), Targets.of(FIRST, ["g", "z"]), method="gec", **EXACT
    ),
    "bounded": lambda: calibrate(
        adjust_nonresponse(FIRST, "kept", "x"),
        TOTALS,
        entropy="logit",
        ratio_bounds=(0.5, 2),
        **EXACT,
    ),
    "instruments": lambda: calibrate(FIRST, TOTALS, instruments=["g", "z"], **EXACT),
    "volunteers": lambda: weight_volunteers(DATA, ["g", "x"], reference=SECOND, **EXACT),
    "pseudo": lambda: weight_volunteers(
        DATA, "z", reference=SECOND, propensity=["g", "x"], entropy="el", **EXACT
    ),
    "conditional": lambda: weight_volunteers(
        DATA, "z", reference=SECOND, propensity=[["x"], ["g"]], likelihood="conditional", **EXACT
    ),
}


@pytest.mark.parametrize("name", CHAINS)
def test_the_pull_back_is_the_derivative_of_the_replay(name):
    assert_influence_is_the_derivative(CHAINS[name]().total("y"))


@pytest.mark.parametrize("name", CHAINS)
def test_replicates_agree_with_linearization(name):
    result = CHAINS[name]()
    replicated = result.replicate("jackknife", 60, on_failure="drop")
    assert_allclose(replicated.total("y").se, result.total("y").se, rtol=0.3)


def test_two_phases_and_instruments_agree_with_r(r):
    found = r(
        """
        data$kept <- data$kept == "True"; data$N <- 200; data$id <- 1:120
        s <- twophase(list(~id, ~id), strata = list(NULL, ~g), fpc = list(~N, NULL),
                      subset = ~kept, data = data)
        give("total", svytotal(~y, s)); give("se", SE(svytotal(~y, s)))
        give("g", sampling::gencalib(model.matrix(~0 + g + x, data), model.matrix(~0 + g + z, data),
                                     data$d, c(400, 380, 420, 3000), method = "linear"))
        fit <- glm(kept ~ g + x, quasibinomial, data, weights = d, control = list(epsilon = 1e-14))
        give("p", fitted(fit))
        """,
        data=DATA,
    )
    total = second_phase(Design(DATA, fpc=200), "kept", strata="g").total("y")
    assert_allclose(total.value, found["total"])
    assert_allclose(total.se, found["se"], rtol=1e-3)
    linear = calibrate(FIRST, TOTALS, entropy="chi2", instruments=["g", "z"])
    assert_allclose(linear.weights, DATA["d"] * found["g"])
    assert_allclose(CHAINS["ml"]().weights, (DATA["d"] / found["p"])[DATA["kept"]], rtol=1e-8)


def test_a_census_has_the_variance_of_its_second_phase_alone():
    census, kept = Design(DATA, fpc=120), DATA[DATA["kept"]]
    alone = Design(
        kept.assign(size=DATA.groupby("g")["y"].transform("size")), strata="g", fpc="size"
    )
    assert_allclose(second_phase(census, "kept", strata="g").total("y").se, alone.total("y").se)
    alone = Design(kept, probabilities="p", sampling="poisson")
    for first in (census, census.replicate("jackknife")):
        assert_allclose(poisson_phase(first).total("y").se, alone.total("y").se)


def test_estimated_targets_carry_their_covariance():
    theirs = SECOND.total(["x", "z"])
    published = Targets(
        dict(zip("xz", theirs.table["estimate"], strict=True)), covariance=theirs.cov
    )
    for targets in (published, Targets.of(SECOND, ["x", "z"])):
        for design in (FIRST, FIRST.replicate("jackknife")):
            assert_allclose(calibrate(design, targets).total(["x", "z"]).cov, theirs.cov, rtol=1e-6)


def test_a_covariance_frame_is_matched_by_its_labels():
    counts = SECOND.total("g")
    backwards = counts.table.set_index("level")["estimate"][::-1]
    found = calibrate(FIRST, Targets({"g": backwards}, covariance=counts.cov)).total("g")
    assert_allclose(found.cov, counts.cov, rtol=1e-6)


def test_a_household_that_stays_or_goes_together_counts_once():
    twice = DATA.loc[DATA.index.repeat(2)].reset_index(names="home")
    pairs = second_phase(
        Design(twice, clusters="home", fpc=150), "kept", probabilities="p", clusters="home"
    )
    assert_allclose(pairs.mean("y").se, poisson_phase(Design(DATA, fpc=150)).mean("y").se)
    pairs = weight_volunteers(twice, "x", frame=pd.concat([FRAME] * 2), same_within="home")
    assert_allclose(pairs.mean("y").se, weight_volunteers(DATA, "x", frame=FRAME).mean("y").se)


def test_surveys_are_combined_by_their_precision():
    ours, theirs = FIRST.total("x"), SECOND.total("x")
    precision = np.array([ours.se, theirs.se]) ** -2
    expected = [precision @ [ours.value, theirs.value] / precision.sum(), precision.sum() ** -0.5]
    for found in (
        calopt.combine(ours, theirs),
        calopt.combine(FIRST.replicate("jackknife").total("x"), theirs),
        calibrate(FIRST, Targets.of([FIRST, SECOND], "x")).total("x"),
    ):
        assert_allclose([found.value, found.se], expected, rtol=1e-7)


def test_nonresponse_weights_have_their_closed_forms():
    kept = DATA[DATA["kept"]]
    rates = kept.groupby("g")["d"].sum() / DATA.groupby("g")["d"].sum()
    for method in ("classes", "ml", "calibration"):
        found = adjust_nonresponse(FIRST, "kept", "g", method=method).weights
        assert_allclose(found, kept["d"] / kept["g"].map(rates))
    assert_allclose(CHAINS["calibration"]().weights @ kept["x"], DATA["d"] @ DATA["x"])
    known = DATA.dropna()
    eligible = DATA["d"].sum() * np.average(known["eligible"], weights=known["d"])
    assert_allclose(adjust_nonresponse(FIRST, "kept", eligible="eligible").weights.sum(), eligible)


def test_the_debiasing_total_comes_from_the_first_phase():
    result = CHAINS["two-phase debiased"]()
    assert_allclose(result.weights @ result.data["p"], DATA["d"] @ DATA["p"])  # g(1/p) = −p


def test_volunteer_weights_are_an_exponential_tilt_with_the_poisson_variance():
    result = weight_volunteers(DATA, "x", frame=FRAME, linearization="fitted")
    w, x = result.weights.to_numpy(), np.column_stack([np.ones(120), DATA["x"]])
    assert_allclose(w @ x, [1200, FRAME["x"].sum()])
    assert_allclose(x @ np.linalg.lstsq(x, np.log(w), rcond=None)[0], np.log(w))
    e = DATA["y"] - x @ np.linalg.solve(x.T * w @ x, x.T * w @ DATA["y"])
    assert_allclose(result.total("y").se ** 2, (w * (w - 1)) @ e**2)
    known = weight_volunteers(DATA, targets=Targets({"x": FRAME["x"].sum()}, population=1200))
    assert_allclose(known.weights, w)


@pytest.mark.parametrize("likelihood", ["pseudo", "conditional"])
def test_a_saturated_propensity_adds_nothing_to_its_own_margin(likelihood):
    found = weight_volunteers(DATA, "g", frame=FRAME, propensity=["g"], likelihood=likelihood)
    assert_allclose(
        found.weights, DATA["g"].map(FRAME["g"].value_counts() / DATA["g"].value_counts())
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: adjust_nonresponse(FIRST, DATA["kept"] + 8 * (DATA["x"] > 3.9)),
            "codes 8|codes 9",
        ),
        (lambda: adjust_nonresponse(FIRST, "eligible"), "missing"),
        (lambda: adjust_nonresponse(FIRST, DATA["x"] > 2, "x"), "separate"),
        (lambda: adjust_nonresponse(FIRST, DATA["x"] > 2, "x", method="calibration"), "separate"),
        (lambda: adjust_nonresponse(FIRST, DATA["g"] != "b", "g"), "No row of.*'b'"),
        (
            lambda: adjust_nonresponse(FIRST, DATA["g"] != "b", "g", method="classes"),
            "No row of.*'b'",
        ),
        (lambda: adjust_nonresponse(FIRST, "kept", clusters="g"), "spans several"),
        (
            lambda: adjust_nonresponse(Design(DATA, clusters="g"), "kept", clusters="g"),
            "only in part",
        ),
        (
            lambda: Targets(shares={"g": {"a": 0.5, "b": 0.5}}, covariance=np.eye(2)),
            "sum of 'g' is 1",
        ),
        (
            lambda: Targets({"g": {"a": 5, "b": 5}}, population=10, covariance=np.eye(3)),
            "lets the two",
        ),
        (lambda: Targets.of(FIRST, []), "at least one"),
        (lambda: adjust_nonresponse(DATA, "kept"), "Pass a Design"),
        (lambda: second_phase(FIRST, "kept", probabilities="x"), "outside"),
        (lambda: calibrate(FIRST, TOTALS, instruments=["z"]), "as many"),
        (lambda: Targets({"x": 1, "z": 2}, covariance=[[1, 2], [2, 1]]), "semi-definite"),
        (lambda: weight_volunteers(DATA, "x"), "exactly one"),
        (lambda: weight_volunteers(DATA, targets={"x": 3000}), "population size"),
        (
            lambda: weight_volunteers(DATA[DATA["g"] != "b"], "x", frame=FRAME, propensity=["g"]),
            "'b'|no volunteers",
        ),
    ],
)
def test_a_step_that_cannot_work_says_why(call, message):
    with pytest.raises(InputError, match=message):
        call()
