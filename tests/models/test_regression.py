"""Regression on designs."""

import pickle

import numpy as np
import pandas as pd
import pytest
from derivatives import assert_influence_is_the_derivative
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import calopt
from benchmarks import regression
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


def test_a_domain_and_an_offset_agree_with_r(data, r):
    data = data.assign(unit=np.arange(40) // 2, inside=data["v"] < 3.2)
    found = r(
        """
        s <- subset(svydesign(~unit, weights = ~d, data = data), v < 3.2)
        exact <- list(epsilon = 1e-14, maxit = 50)
        fit <- svyglm(count ~ x + g + offset(log(v)), s, family = quasipoisson(), control = exact)
        give("coef", coef(fit)); give("se", SE(fit)); give("df", fit$df.residual)
        lr <- regTermTest(fit, ~g, method = "LRT"); give("ratio", lr$chisq / mean(lr$lambda))
        """,
        data=data,
    )
    design, offset = Design(data, "d", clusters="unit"), np.log(data["v"])
    fit = calopt.glm(design, "count ~ x + C( g )", "poisson", offset=offset, domain="inside")
    assert_allclose(fit.table[["estimate", "se"]].T, [found["coef"], found["se"]], rtol=1e-6)
    assert fit.df == found["df"] < 16
    assert_allclose(fit.test("g", method="rao_scott").statistic, found["ratio"], rtol=1e-6)
    own = calopt.solve_equation(
        design, lambda t, rows: rows["y"] - t["m"], {"m": 0}, domain="inside"
    )
    mean = design.mean("y", by="inside").contrast({True: 1})
    assert_allclose([own.value, own.se], [mean.value, mean.se])


@pytest.mark.parametrize("method", ["pseudo", "efficient", "smoothed", "conditional", "observed"])
def test_an_offset_within_the_terms_moves_their_coefficient(data, method):
    frame = pd.DataFrame({"x": np.linspace(1, 5, 300)}) if method == "observed" else None
    options = {"method": method, "frame": frame}
    fits = [calopt.glm(Design(data, "d"), "y ~ x", offset=o, **options).table for o in (None, "x")]
    assert_allclose(fits[0]["estimate"] - fits[1]["estimate"], [0, 1], atol=1e-6)


def test_a_fit_says_when_it_has_no_degrees_of_freedom(data):
    assert "more parameters" in str(calopt.glm(Design(data, "d", clusters="g"), "y ~ x + v + h"))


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
        ("y ~ gap", "gaussian", "'gap' is missing in 1 row"),
        ("y ~ absent", "gaussian", "absent"),
        ("g ~ x", "gaussian", "one numeric"),
        ("x", "gaussian", "one numeric"),
        ("y ~ x", "normal", "gaussian"),
        ("I(gap > 3) ~ x", "binomial", "is missing in 1 row"),
        ("I(x > 0) ~ 1", "binomial", "is 1 in every row"),
        ("y ~ I(x^2)", "gaussian", r"I\(x\*\*2\)"),
        ("y ~ hiden", "gaussian", "Did you mean 'hidden'"),
        ("y ~ log(rare)", "gaussian", r"'log\(rare\)' is infinite"),
        ("y ~ day", "gaussian", "holds times"),
        ("y ~ x | g", "gaussian", "cannot be used"),
    ],
)
def test_a_model_that_cannot_be_fitted_says_why(data, formula, family, message):
    data = data.assign(
        rare=data["high"] * (data["g"] != "b"), gap=np.where(data.index == 3, np.nan, data["v"])
    )
    data["day"] = pd.date_range("2020", periods=40)
    with pytest.raises(InputError, match=message):
        calopt.glm(Design(data, "d"), formula, family)


@pytest.mark.parametrize("kind", ["string", "category", object])
def test_text_and_true_or_false_mean_the_same_in_every_type(data, kind):
    other = data.assign(g=data["g"].astype(kind), high=data["high"].astype(bool).astype(object))
    tables = [calopt.glm(Design(d, "d"), "high ~ g + x", "binomial").table for d in (data, other)]
    pd.testing.assert_frame_equal(*tables)


def test_the_superpopulation_term_is_that_of_the_book(data):
    design = Design(data, "d", sampling="poisson")
    x, d = np.column_stack([np.ones(40), data["x"]]), data["d"].to_numpy()
    bread = np.linalg.inv(x.T * d @ x)
    u = x * (data["y"].to_numpy() - x @ bread @ (x.T * d @ data["y"]))[:, None] @ bread
    assert_allclose(calopt.glm(design, "y ~ x").cov, u.T * (d * (d - 1)) @ u)
    fit = calopt.glm(design, "y ~ x", superpopulation=True)
    assert_allclose(fit.cov, u.T * d**2 @ u)
    again = calopt.glm(design, "y ~ x", superpopulation=True)
    assert_allclose(calopt.derive(np.subtract, fit, again).table["se"], 0, atol=1e-9)
    replicated = design.replicate("jackknife")
    both = [calopt.glm(replicated, "y ~ x", superpopulation=s).cov for s in (True, False)]
    assert_allclose(both[0] - both[1], u.T * d @ u)
    with pytest.raises(InputError, match="count the population"):
        calopt.glm(Design(data), "y ~ x", superpopulation=True)


def test_the_superpopulation_term_of_whole_clusters_undoes_their_correction(data):
    data = data.assign(unit=np.arange(40) // 4, d=2.0)
    options = {"clusters": "unit", "sampling": "poisson"}
    fit = calopt.glm(Design(data, "d", **options), "y ~ x", superpopulation=True)
    assert_allclose(fit.cov, 2 * calopt.glm(Design(data, "d", **options), "y ~ x").cov)


@pytest.mark.parametrize("kind", ["int8", "Int8", "uint8", "float32"])
def test_a_narrow_type_does_not_overflow(data, kind):
    data = data.assign(age=(20 * data["x"]).round())
    formula = "y ~ age + I(age**2)"
    fits = [calopt.glm(Design(d, "d"), formula) for d in (data, data.astype({"age": kind}))]
    assert_allclose(*(fit.table["estimate"] for fit in fits))


def test_only_the_variables_of_a_formula_need_values(data):
    data = data.assign(**{"x.y": data["v"], "a b": data["x"]}, log=np.nan, a=np.nan, lower=np.nan)
    formula = "y ~ log(`x.y`) + I(g == 'a') + Q('a b') + {d.clip(lower=5)}"
    assert len(calopt.glm(Design(data.assign(x=np.nan), "d"), formula).table) == 5


def logistic(theta, rows):
    x = np.column_stack([np.ones(len(rows)), rows["x"] * 1e6])
    return x * (rows["high"].to_numpy() - special.expit(x @ theta))[:, None]


def test_an_equation_of_ones_own_gives_what_glm_gives_in_any_units(data):
    weighted = calopt.calibrate(Design(data, "d", strata="g"), {"v": 1000})
    for design in (weighted, weighted.replicate("jackknife")):
        own = calopt.solve_equation(design, logistic, {"a": 0, "b": 0}, superpopulation=True)
        fit = calopt.glm(design, "high ~ I(x * 1e6)", "binomial", superpopulation=True)
        assert_allclose(own.table[["estimate", "se"]], fit.table[["estimate", "se"]], rtol=1e-6)
    assert pickle.loads(pickle.dumps(own)).table["parameter"].tolist() == ["a", "b"]


def test_an_equation_for_a_ratio_skips_rows_of_weight_zero(data):
    data.loc[3, ["d", "y"]] = 0, np.nan
    design = Design(data, "d", clusters="v")
    own = calopt.solve_equation(design, lambda t, rows: rows["y"] - t * rows["x"], 1e-9)
    ratio = design.ratio("y", "x")
    assert_allclose([own.value, own.se], [ratio.value, ratio.se])


def test_the_augmented_equation_is_that_of_the_book(data):
    frame = pd.DataFrame({"x": np.linspace(1, 5, 300)})
    data.loc[0, "d"] = 1.0
    d, y = data["d"].to_numpy(), data["y"].to_numpy()
    x, everyone = (np.vander(rows["x"], 2) for rows in (data, frame))

    def parts(theta):
        u = np.tanh((y - theta) / 5)
        b = np.linalg.solve(x.T * d * (d - 1) @ x, x.T * d * (d - 1) @ u)
        return (everyone @ b).sum(), u - x @ b

    found = calopt.solve_equation(
        Design(data, "d", sampling="poisson"),
        lambda theta, rows: np.tanh((rows["y"] - theta) / 5),
        5,
        augment="x",
        frame=frame,
    )
    assert_allclose(found.value, optimize.brentq(lambda t: parts(t)[0] + d @ parts(t)[1], 0, 20))


@pytest.mark.parametrize(
    ("function", "start", "error", "message"),
    [
        (lambda t, rows: (rows["y"] < t[0]) - 0.5, 5, calopt.CaloptError, "use `quantile`"),
        (lambda t, rows: rows["y"] - t.sum(), [1, 2], InputError, r"shape \(40,\)"),
        (lambda t, rows: np.log(rows["y"] - t), 5, InputError, "missing or infinite"),
        (lambda t, rows: rows["x"] + t**2, 1, calopt.ConvergenceError, "No root"),
        (lambda t, rows: rows["y"].iloc[1:] - t, 1, InputError, "index of the data"),
        (lambda t, rows: rows[["x", "y"]] - t.sum(), [1, 1], calopt.ConvergenceError, "determined"),
    ],
)
def test_an_equation_that_cannot_be_solved_says_why(data, function, start, error, message):
    with pytest.raises(error, match=message):
        calopt.solve_equation(Design(data, "d"), function, start)


def informative(family):
    frame, design = regression.draw(2000, np.random.default_rng(3), family)
    return (
        frame,
        design,
        *(design.data[name].to_numpy() for name in "xy"),
        design.weights.to_numpy(),
    )


def maximum(function, start):
    """By a method that shares nothing with calopt's."""
    options = {"xatol": 1e-9, "fatol": 1e-12, "maxiter": 5000}
    return optimize.minimize(lambda t: -function(t), start, method="Nelder-Mead", options=options).x


def weight_model(x, y, w):
    z = np.column_stack([np.ones(len(x)), x, y])
    return optimize.root(lambda a: (w - 1 - np.exp(-z @ a)) @ z, np.zeros(3), tol=1e-13).x


def test_efficient_and_smoothed_weights_are_those_of_r(r):
    _, design, *_ = informative("gaussian")
    found = r(
        """
        exact <- list(epsilon = 1e-15, maxit = 200); data$w <- 1 / data$p
        data$e2 <- data$w * resid(lm(y ~ x, data, weights = w))^2
        q <- 1 / fitted(glm(e2 ~ x, Gamma("log"), data, weights = w, control = exact, start = 1:0))
        give("efficient", coef(lm(y ~ x, data, weights = w * q)))
        smooth <- 1 + fitted(glm(I(w - 1) ~ y + z, quasipoisson, data, control = exact))
        give("smoothed", coef(lm(y ~ x, data, weights = smooth)))
        """,
        data=design.data,
    )
    for method, options in (("efficient", {}), ("smoothed", {"propensity": ["y", "z"]})):
        fit = calopt.glm(design, "y ~ x", method=method, **options)
        assert_allclose(fit.table["estimate"], found[method], rtol=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_the_conditional_likelihood_is_at_its_maximum(family):
    _, design, x, y, w = informative(family)
    a = weight_model(x, y, w)
    grid = np.linspace(-9, 9, 91) if family == "gaussian" else np.arange(2.0)
    chances = special.expit(a[0] + a[1] * x[:, None] + a[2] * grid)

    def likelihood(t):
        eta = (t[0] + t[1] * x)[:, None]
        if family == "gaussian":
            own, others = (stats.norm.pdf(v, eta, np.exp(t[2])) for v in (y[:, None], grid))
        else:
            own, others = (special.expit((2 * v - 1) * eta) for v in (y[:, None], grid))
        return np.log(own[:, 0] / (others * chances).sum(axis=1)).mean()

    best = maximum(likelihood, [0.3, 0.8, 0.1][: 2 + (family == "gaussian")])
    fit = calopt.glm(design, "y ~ x", family, method="conditional")
    assert_allclose(fit.table["estimate"], best[:2], atol=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_the_observed_likelihood_is_where_em_comes_to_rest(family):
    frame, design, x, y, w = informative(family)
    a, others = weight_model(x, y, w), frame["x"].drop(design.data.index).to_numpy()[:, None]
    grid = np.linspace(-9, 9, 46) if family == "gaussian" else np.arange(2.0)
    missed = special.expit(-(a[0] + a[1] * others + a[2] * grid))
    terms, beta, variance = np.vander(np.append(x, others), 2, increasing=True), np.zeros(2), 1.0
    for _ in range(150):
        eta = beta[0] + beta[1] * others
        logs = -((grid - eta) ** 2) / (2 * variance) if family == "gaussian" else grid * eta
        masses = special.softmax(logs + np.log(missed), axis=1)
        means = np.append(y, masses @ grid)
        if family == "gaussian":
            beta = np.linalg.lstsq(terms, means, rcond=None)[0]
            variance = np.mean(np.append(y**2, masses @ grid**2) - (terms @ beta) ** 2)
        else:
            p = special.expit(terms @ beta)
            beta = beta + np.linalg.solve(terms.T * (p * (1 - p)) @ terms, (means - p) @ terms)
    for options in ({}, {"propensity": ["x", "y"]}):
        fit = calopt.glm(design, "y ~ x", family, method="observed", frame=frame[["x"]], **options)
        assert_allclose(fit.table["estimate"], beta, atol=1e-6)


@pytest.mark.parametrize("family", OUTCOMES)
@pytest.mark.parametrize("method", ["efficient", "smoothed", "conditional", "observed"])
def test_the_influence_values_of_every_method_are_its_derivatives(data, family, method):
    weighted = calopt.calibrate(Design(data, "d"), {"v": 900}, linearization="fitted", tol=1e-13)
    options = {"frame": pd.DataFrame({"x": np.linspace(1, 5, 300)})} if method == "observed" else {}
    fit = calopt.glm(weighted, f"{OUTCOMES[family]} ~ x", family, method=method, **options)
    assert_influence_is_the_derivative(pickle.loads(pickle.dumps(fit)))


def test_a_model_of_the_population_keeps_its_variance_in_a_second_phase_with_fpc():
    _, design, *_ = informative("gaussian")
    errors = []
    for sampling in ("poisson", None):
        first = Design(design.data.assign(q=0.6), probabilities="p", sampling=sampling)
        second = calopt.second_phase(first, design.data.index % 5 < 3, probabilities="q")
        errors.append(calopt.glm(second, "y ~ x", method="conditional").table["se"])
    assert_allclose(*errors, rtol=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "observed"}, "needs a `frame`"),
        ({"propensity": "y"}, "goes with"),
        ({"method": "conditional", "propensity": ["y", "v"]}, "not on 'v'"),
        ({"method": "observed", "frame": pd.DataFrame({"x": [1.0] * 50})}, "50 rows"),
        ({"method": "observed", "frame": pd.DataFrame({"v": [1.0] * 300})}, "'x' in the frame"),
    ],
)
def test_options_that_do_not_suit_the_method_are_refused(data, options, message):
    with pytest.raises(InputError, match=message):
        calopt.glm(Design(data, "d"), "y ~ x", **options)
