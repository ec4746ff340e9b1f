"""The classical estimators as cases of calibration (book 8, 9 and 10.2)."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import calopt
from calopt.calibration.posing.entropies import choose_entropy
from calopt.design.bounds import Bounds


def dummies(data):
    return np.column_stack([pd.get_dummies(data["g"]), data["h"] == "u", data["x"]]).astype(float)


def test_raking_is_iterative_proportional_fitting(small):
    data, totals = small
    w = data["d"].copy()
    for name in "gh" * 100:
        w *= data[name].map(totals[name]) / w.groupby(data[name]).transform("sum")
    assert_allclose(calopt.rake(data, {k: totals[k] for k in "gh"}, weights="d").weights, w)


@pytest.mark.parametrize("entropy", ["chi2", "kl", "el", "sinh", calopt.PseudoHuber(1)])
def test_post_stratification_under_any_entropy(small, entropy):
    data, totals = small
    factor = data["g"].map(totals["g"]) / data["d"].groupby(data["g"]).transform("sum")
    result = calopt.calibrate(data, {"g": totals["g"]}, weights="d", entropy=entropy)
    assert_allclose(result.weights, data["d"] * factor)


def test_post_stratification_has_the_conditional_variance_of_example_10_3(small):
    data, counts = small[0], pd.Series({"a": 100, "b": 180, "c": 120})
    result = calopt.calibrate(calopt.Design(data, fpc=400), {"g": counts})
    n, s2 = data.groupby("g")["y"].size(), data.groupby("g")["y"].var()
    variance = (1 - 40 / 400) * 40 / 39 * (counts**2 / n * (n - 1) / n * s2).sum()
    assert result.total("y").se ** 2 == pytest.approx(variance)


def test_the_ratio_estimator_and_its_variance(small):
    data, totals = small
    design = calopt.Design(data, "d")
    result = calopt.calibrate(design, {"x": totals["x"]}, scale="x", entropy="chi2")
    assert_allclose(result.weights, data["d"] * totals["x"] / (data["d"] @ data["x"]))
    assert result.total("y").se == pytest.approx(totals["x"] * design.ratio("y", "x").se)


def test_greg_and_the_variance_of_its_g_weighted_residuals(small):
    data, totals = small
    x, d, q, y = dummies(data), data["d"], (data["d"] / data["v"]).to_numpy(), data["y"]
    inverse = np.linalg.inv(x.T * q @ x)
    w = d + q * (x @ inverse @ (x.T @ (data["hidden"] - d)))
    residual = y - x @ inverse @ (x.T @ (q * y))
    design = calopt.Design(data, "d", sampling="poisson")
    result = calopt.calibrate(design, totals, entropy="linear", scale="v")
    assert_allclose(result.weights, w)
    assert_allclose(result.total("y").influence.iloc[:, 0], w * residual)
    assert result.total("y").se ** 2 == pytest.approx((1 - 1 / d) @ (w * residual) ** 2)


def test_the_augmented_regression_of_9_3(small):
    data, totals = small
    v, z = data["v"].to_numpy(), np.column_stack([dummies(data), data["d"] * data["v"]])
    known = data["hidden"] @ z
    w = z @ np.linalg.solve(z.T / v @ z, known) / v
    options = {"method": "gec", "entropy": "chi2", "scale": "v", "debias_total": known[-1]}
    result = calopt.calibrate(data, totals, weights="d", **options)
    assert_allclose(result.weights, w)
    full = np.column_stack([pd.get_dummies(data["g"]), pd.get_dummies(data["h"]), z[:, -2:]])
    assert_allclose(full @ result.margins["multiplier"] / v, w)


def test_a_frame_gives_the_debiasing_total(design, targets, population):
    options = {"method": "gec", "entropy": "el", "scale": "tax_income"}
    total = -(population["tax_income"] / population["d"]).sum()
    from_frame = calopt.calibrate(design, targets, frame=population, **options)
    given = calopt.calibrate(design, targets, debias_total=total, **options)
    assert_allclose(from_frame.weights, given.weights)
    with pytest.raises(calopt.InputError, match="`frame` has 1,000 rows"):
        calopt.calibrate(design, targets, frame=population[:1000], **options)
    with pytest.raises(calopt.InputError, match="In `frame`: There is no column 'd'"):
        calopt.calibrate(design, targets, frame=population.drop(columns="d"), **options)


COMMON = ["chi2", "kl", "el", "hellinger", "inverse", calopt.Renyi(2), calopt.PseudoHuber(9)]
PAIRS = [("ds", e) for e in [*COMMON, "logit", "sinh"]]
PAIRS += [(m, e) for m in ("bregman", "gec") for e in [*COMMON, "cross", "shifted_kl", "logit"]]


@pytest.mark.parametrize(("method", "entropy"), PAIRS, ids=str)
def test_bounded_weights_are_the_optimum_that_a_general_solver_finds(small, method, entropy):
    data, totals = small
    x, d, v = dummies(data), data["d"].to_numpy(), data["v"].to_numpy()
    data["floor"] = np.where(data["g"] == "a", 0.9, 0.8)
    lower, upper = np.maximum(data["floor"] * d, 2.5), np.minimum(1.2 * d, 12.5)
    bounds = Bounds((data["floor"].to_numpy(), 1.2), (2.5, 12.5))
    shape = choose_entropy(entropy, method, bounds, d)
    a, centre = (d, np.ones(40)) if method == "ds" else (np.ones(40), d)
    offset, known, more = shape.derivative(centre), data["hidden"].to_numpy() @ x, {}
    if method == "gec":
        more["debias_total"] = data["hidden"] @ (offset * v)
        x, known = np.column_stack([x, offset * v]), [*known, more["debias_total"]]
        offset = 0 * offset
    unit = np.mean(v * shape.curvature(centre) / a)
    best = optimize.minimize(
        lambda w: (v * (a * shape.value(w / a) - offset * w)).sum() / unit,
        d,
        jac=lambda w: v * (shape.derivative(w / a) - offset) / unit,
        bounds=optimize.Bounds(lower + 1e-10, upper - 1e-10),
        constraints=optimize.LinearConstraint(x.T, known, known),
        method="SLSQP",
        options={"ftol": 1e-13, "maxiter": 1000},
    )
    more |= {"ratio_bounds": ("floor", 1.2), "weight_bounds": (2.5, 12.5), "scale": "v"}
    result = calopt.calibrate(data, totals, weights="d", method=method, entropy=entropy, **more)
    assert_allclose(result.weights, best.x, rtol=1e-4)
    assert result.weights.between(lower, upper).all()
    assert (result.weights / d).between(data["floor"], 1.2).all()
    assert result.diagnostics.at_upper == np.isclose(result.weights, upper, rtol=1e-9).sum()
    assert result.diagnostics.duality_gap < 1e-9
