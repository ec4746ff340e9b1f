"""Tests of hypotheses, the AIC and the posterior."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import calopt
from benchmarks.hypotheses import clustered
from calopt import Design, InputError, glm
from calopt.estimation.hypotheses import weighted_f_tail


def sample(family="gaussian"):
    data = clustered(
        np.random.default_rng(4), "binomial" if family == "binomial" else "gaussian", 30
    )
    data = data.assign(g=data["g"].map(dict(enumerate("abc"))))
    return data.assign(y=data["y"].abs().round()) if family == "poisson" else data


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_tests_and_the_aic_agree_with_r(family, r):
    data, theirs = sample(family), family if family == "gaussian" else f"quasi{family}"
    found = r(
        f"""
        s <- calibrate(svydesign(~unit, weights = ~d, data = data), ~x, c(5000, 100))
        exact <- list(epsilon = 1e-14, maxit = 50)
        fit <- svyglm(y ~ x + g, s, family = {theirs}(), control = exact)
        w <- regTermTest(fit, ~g, null = c(0.1, -0.2)); give("wald", c(w$Ftest, w$df, w$ddf, w$p))
        lr <- regTermTest(fit, ~g, method = "LRT"); give("effects", lr$lambda)
        give("ratio", c(lr$chisq, lr$p))
        give("penalty", sum(diag(solve(fit$naive.cov, vcov(fit)))))
        give("fitted", fitted(fit)); give("w", weights(s))
        e2 <- (data$y - fitted(fit))^2; s2 <- svymean(e2, s); give("variance", c(s2, vcov(s2)))
        plain <- glm(y ~ x + g, {theirs}(), data, control = exact); data$w <- weights(s)
        f <- anova(plain, update(plain, . ~ . * w), test = "F"); give("weights", f[2, 5:6])
        """,
        data=data,
    )
    targets = calopt.Targets({"x": 100}, population=5000)
    fit = glm(
        calopt.calibrate(Design(data, "d", clusters="unit"), targets, entropy="chi2"),
        "y ~ x + g",
        family,
    )
    wald = fit.test("g", null=[0.1, -0.2])
    assert_allclose(
        [wald.statistic, wald.numerator_df, wald.denominator_df, wald.p_value], found["wald"], 1e-6
    )
    ratio = fit.test("g", method="rao_scott")
    assert_allclose(ratio.statistic, found["ratio"][0] / found["effects"].mean(), rtol=1e-6)
    assert_allclose(ratio.p_value, weighted_f_tail(found["ratio"][0], found["effects"], 26), 1e-6)
    assert_allclose(
        ratio.p_value, found["ratio"][1], rtol=0.05
    )  # R's is a saddlepoint approximation
    weights = fit.test_weights(robust=False)
    assert_allclose([weights.statistic, weights.p_value], found["weights"], rtol=1e-6)

    (variance, error), mu, penalty = found["variance"], found["fitted"], found["penalty"]
    if family == "gaussian":
        logs = stats.norm.logpdf(data["y"], mu, np.sqrt(variance))
        penalty = penalty / variance + len(data) * error / (2 * variance**2)
    else:
        logs = (stats.bernoulli if family == "binomial" else stats.poisson).logpmf(data["y"], mu)
    expected = -2 * len(data) * np.average(logs, weights=found["w"]) + 2 * penalty
    assert_allclose(fit.aic, expected, rtol=1e-7)


@pytest.mark.parametrize("df", [1, 5, 80, 10**6])
@pytest.mark.parametrize("count", [1, 2, 7, 200])
def test_the_tail_of_equal_effects_is_that_of_f(count, df):
    for p in (0.999, 0.5, 1e-3, 1e-12):
        f = stats.f.isf(p, count, df)
        found = weighted_f_tail(3 * count * f, np.full(count, 3.0), df)
        assert_allclose(found, stats.f.sf(f, count, df), rtol=1e-6)


def test_the_tail_of_unequal_effects_is_the_integral_over_the_angle():
    def tail(angle):
        return stats.f.sf(9 / (2 * (4 * np.cos(angle) ** 2 + 0.1 * np.sin(angle) ** 2)), 2, 12)

    expected = integrate.quad(tail, 0, np.pi / 2)[0] * 2 / np.pi
    assert_allclose(weighted_f_tail(9, np.array([4, 0.1]), 12), expected)


def test_the_bootstrap_ratio_is_that_of_refitting_by_least_squares():
    data = sample()
    design = Design(data, "d", clusters="unit").replicate("bootstrap", 99)
    x = np.column_stack([data["x"] ** 0, data["x"], data["g"] == "b", data["g"] == "c"])

    def gain(w, null):
        root, y = np.sqrt(w), (data["y"] - x[:, 2:] @ null).to_numpy()
        sums = [
            np.linalg.lstsq(z * root[:, None], y * root, rcond=None)[1][0] for z in (x[:, :2], x)
        ]
        return sums[0] - sums[1]

    fit, null = glm(design, "y ~ x + g"), [0.05, 0.0]
    values = [gain(w, fit.table["estimate"][2:]) for w in design.replicate_weights.to_numpy().T]
    expected = (1 + np.sum(np.array(values) >= gain(data["d"].to_numpy(), null))) / 100
    assert 0.05 < expected < 0.95
    assert_allclose(fit.test("g", null=null, method="bootstrap").p_value, expected)


def supplied(design, method):
    own = design.replicate(method, 20)
    return design.replicate(weights=own.replicate_weights, multipliers=own.replicate_multipliers)


def test_bootstrap_weights_of_ones_own_serve_too():
    design = Design(sample(), "d", clusters="unit")
    both = (supplied(design, "bootstrap"), design.replicate("bootstrap", 20))
    assert len({glm(each, "y ~ g").test(method="bootstrap").p_value for each in both}) == 1


def test_all_coefficients_can_be_tested_at_once_and_the_default_spares_the_intercept():
    fit = glm(Design(sample("binomial"), "d"), "y ~ x + g", "binomial")
    assert fit.test().p_value == fit.test(["x", "g[T.b]", "g[T.c]"]).p_value
    near = (fit.table["estimate"] + 0.1 * fit.table["se"]).tolist()
    wald, ratio = (fit.test(list(fit.cov), null=near, method=m) for m in ("wald", "rao_scott"))
    assert (wald.numerator_df, ratio.numerator_df) == (4, 4)
    assert min(wald.p_value, ratio.p_value) > 0.99


def test_the_robust_test_of_the_weights_is_a_wald_test_without_weights():
    data = sample()
    wider = glm(Design(data, clusters="unit"), "y ~ x + d + x:d").test(["d", "x:d"])
    found = glm(Design(data, "d", clusters="unit"), "y ~ x").test_weights()
    assert_allclose([found.statistic, found.p_value], [wider.statistic, wider.p_value])
    assert "DuMouchel-Duncan" in str(found)


def test_any_estimate_has_a_wald_test(design):
    difference = design.mean("income", by="sex").contrast({"male": 1, "female": -1})
    expected = 2 * stats.t.sf(abs(difference.value - 500) / difference.se, difference.df)
    assert_allclose(difference.test(null=500).p_value, expected)
    assert design.mean("income", by=["sex", "tenure"]).test(("male", "owner")).numerator_df == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d.proportion("g").test(), "singular"),
        (lambda d: calopt.calibrate(d, {"x": 99}).total("x").test(null=99), "no standard error"),
        (lambda d: glm(supplied(d, "jackknife"), "y ~ x").test(method="bootstrap"), "sum to 1"),
        (lambda d: d.mean("y").test(method="rao_scott"), "no likelihood"),
        (lambda d: glm(d, "y ~ x").test("z"), "names 'z', but"),
        (lambda d: glm(d, "y ~ x").test(null=[1, 2]), "one for each"),
        (lambda d: glm(d, "y ~ x").test(method="bootstrap"), "replicate"),
        (lambda d: glm(d.replicate("jackknife"), "y ~ x").test(method="bootstrap"), "replicate"),
        (
            lambda d: glm(d.replicate("bootstrap", 9), "y ~ x", superpopulation=True).test(
                method="bootstrap"
            ),
            "all of the variance",
        ),
        (lambda d: glm(d, "y ~ x", method="smoothed").aic, "weighted likelihood"),
        (lambda d: glm(Design(d.data), "y ~ x").test_weights(), "add nothing"),
        (lambda d: d.mean("y").posterior(lambda m: 0.0), "for each row"),
        (lambda d: d.mean("y").posterior(lambda m: np.log(m > 1e9)), "zero wherever"),
    ],
)
def test_what_cannot_be_tested_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call(Design(sample(), "d", clusters="unit"))


@pytest.mark.parametrize(("centre", "sd"), [(0, 0.1), (3, 0.02), (0.5, 1e-4)])
def test_a_normal_prior_gives_the_conjugate_posterior(centre, sd):
    fit = glm(Design(sample(), "d", clusters="unit"), "y ~ x")
    precision = np.linalg.inv(fit.cov)
    covariance = np.linalg.inv(precision + np.diag([0, sd**-2]))
    mean = covariance @ (precision @ fit.table["estimate"] + [0, centre / sd**2])
    draws = fit.posterior(lambda theta: stats.norm.logpdf(theta["x"], centre, sd))
    z = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    assert_allclose(z.mean(axis=1), 0, atol=0.07)
    assert_allclose(np.cov(z), np.eye(2), atol=0.1)


def test_a_flat_prior_gives_the_sampling_distribution_and_a_bound_cuts_it():
    shares = Design(sample(), "d").proportion("g")
    draws = shares.posterior(count=20_000, seed=1)
    assert_allclose(draws.sum(axis=1), 1)
    assert_allclose(draws.cov(), shares.cov, rtol=0.06)
    pd.testing.assert_frame_equal(draws, shares.posterior(count=20_000, seed=1))
    value, se = shares.table.loc[0, ["estimate", "se"]]
    cut = shares.posterior(lambda p: np.log(p["a"] > value))["a"]
    assert_allclose((cut.mean() - value) / se, np.sqrt(2 / np.pi), atol=0.04)


def test_the_statistic_is_named_for_its_test_whatever_the_columns_are_called(sample):
    design = calopt.Design(sample.rename(columns={"tax_income": "likelihood-ratio"}), "d")
    fit = calopt.glm(design, "income ~ `likelihood-ratio`")
    assert "\nF = " in repr(fit.test())
    assert "\nScaled 2 log LR = " in repr(fit.test(method="rao_scott"))
