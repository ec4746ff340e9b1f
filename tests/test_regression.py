"""Regression on designs."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import calopt
from calopt import Design, InputError

OUTCOMES = {"gaussian": "y", "binomial": "high", "poisson": "count"}


@pytest.fixture
def data(small):
    rows = small[0]
    return rows.assign(high=(rows["v"] + rows["x"] > 6) * 1, count=rows["y"].clip(lower=0).round())


@pytest.mark.parametrize("family", OUTCOMES)
def test_coefficients_and_both_variances_agree_with_r(data, family, r):
    formula, totals = f"{OUTCOMES[family]} ~ x + g", {"h": {"u": 160, "v": 170}, "v": 1000}
    theirs = family if family == "gaussian" else f"quasi{family}"
    found = r(
        f"""
        s <- svydesign(~1, strata = ~g, weights = ~d, data = data)
        weigh <- function(s, ...) calibrate(s, ~0 + h + v, c(160, 170, 1000), ...)
        exact <- list(epsilon = 1e-14, maxit = 50)
        fit <- svyglm({formula}, weigh(s), family = {theirs}(), control = exact)
        give("coef", coef(fit)); give("se", SE(fit))
        s <- weigh(as.svrepdesign(s, "JKn", mse = TRUE, compress = FALSE), compress = FALSE)
        refit <- function(w, data) coef(glm({formula}, {theirs}(), data, w, control = exact))
        give("jackknife", SE(withReplicates(s, refit)))
        """,
        data=data,
    )
    weighted = calopt.calibrate(Design(data, "d", strata="g"), totals, entropy="chi2")
    table = pickle.loads(pickle.dumps(calopt.glm(weighted, formula, family))).table
    assert table["term"].tolist() == ["Intercept", "x", "g[T.b]", "g[T.c]"]
    assert_allclose(table[["estimate", "se"]].T, [found["coef"], found["se"]], rtol=1e-6)
    replicated = calopt.glm(weighted.replicate("jackknife"), formula, family)
    assert_allclose(replicated.table["se"], found["jackknife"], rtol=1e-6)


def test_an_intercept_is_the_mean_of_the_rows_that_have_a_value(data):
    design = Design(data.assign(y=1e9 * data["y"].where(data["v"] < 4)), "d")
    found, mean = calopt.glm(design, "y ~ 1", missing="omit"), design.mean("y", missing="omit")
    assert_allclose([found.value, found.se], [mean.value, mean.se])


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("y ~ x + I(2 * x)", "gaussian", r"'I\(2 \* x\)' is collinear"),
        ("high ~ x + v", "binomial", "separate"),
        ("rare ~ g", "binomial", "separate the outcome in 13 rows"),
        ("rare ~ g", "poisson", "separate the outcome in 13 rows"),
        ("y ~ x", "binomial", r"outside \[0, 1\]"),
        ("y ~ gap", "gaussian", "is missing in 1 row"),
        ("y ~ absent", "gaussian", "absent"),
        ("g ~ x", "gaussian", "one numeric"),
    ],
)
def test_a_model_that_cannot_be_fitted_says_why(data, formula, family, message):
    data = data.assign(
        rare=data["high"] * (data["g"] != "b"), gap=np.where(data.index == 3, np.nan, data["v"])
    )
    with pytest.raises(InputError, match=message):
        calopt.glm(Design(data, "d"), formula, family)
