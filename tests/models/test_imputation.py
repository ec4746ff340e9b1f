"""Imputation."""

import pickle

import numpy as np
import pandas as pd
import pytest
from derivatives import assert_influence_is_the_derivative
from numpy.testing import assert_allclose
from scipy import stats

import calopt
from calopt import Design, InputError, impute

SINGLE = ["regression", "stochastic", "hot_deck", "model"]
METHODS = [*SINGLE, "multiple", "fractional", "fractional_hot_deck"]


def rows(n, seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.uniform(1, 4, n), "g": rng.choice(list("ab"), n)})
    data = data.assign(d=rng.uniform(2, 6, n), y=rng.normal(2 * data["x"]), p=0.3 + data["x"] / 8)
    data = data.assign(flag=1.0 * (data["y"] > 5), visits=rng.poisson(data["x"]))
    return data.assign(kept=rng.random(n) < data["p"]).set_axis(np.arange(n)[::-1] + 100)


FULL, OTHER = rows(150, 1), rows(90, 2)
DATA = FULL.assign(**{name: FULL[name].where(FULL["kept"]) for name in ("y", "flag", "visits")})
DESIGN, POISSON = Design(DATA, "d"), Design(DATA, "d", sampling="poisson")
D, KEPT, Y = (DATA[name].to_numpy() for name in ("d", "kept", "y"))
X = np.column_stack([np.ones(150), DATA["x"]])


def imputed(method, design=DESIGN, **options):
    return impute(design, "y ~ g" if method == "hot_deck" else "y ~ x", method, **options)


def line(w):
    return np.linalg.solve(X[KEPT].T * w[KEPT] @ X[KEPT], X[KEPT].T * w[KEPT] @ Y[KEPT])


@pytest.mark.parametrize("method", METHODS)
def test_observed_values_stay_and_imputed_ones_are_flagged(method):
    before, result = DATA.copy(), imputed(method)
    data = result.data
    pd.testing.assert_frame_equal(DATA, before)
    assert data["y"].notna().all()
    assert (data["y_imputed"] == DATA["y"].isna()[data.index].to_numpy()).all()
    observed = data[~data["y_imputed"]]
    assert (observed["y"] == DATA["y"][observed.index].to_numpy()).all()
    assert_allclose(result.weights.groupby(level=0).sum()[DATA.index], D)
    total = result.total("y")
    assert_allclose(total.value, result.weights.to_numpy() @ data["y"])
    assert total.table["n"].item() == 150
    assert pickle.loads(pickle.dumps(result)).total("y").se == total.se
    assert data.equals(imputed(method).data)
    assert data.equals(imputed(method, seed=1).data) == (method == "regression")
    assert result.mean("x").se == DESIGN.mean("x").se


def test_regression_imputation_has_the_variance_of_the_book():
    beta, e = line(D), np.nan_to_num(Y - X @ line(D))
    c = X @ np.linalg.solve(X.T * (D * KEPT) @ X, D @ X)
    first = np.sum(D * (D - 1) * (X @ beta + c * e) ** 2)
    second = D @ ((c - 1) * e) ** 2 + D[~KEPT].sum() * (D @ e**2) / D[KEPT].sum()
    total = imputed("regression", POISSON).total("y")
    assert_allclose([total.value, total.se**2], [D @ X @ beta, first + second])


def test_ratio_imputation_is_the_two_phase_ratio_estimator():
    found = impute(DESIGN, "y ~ 0 + x", scale="x").total("y")
    ratio = calopt.derive(np.multiply, DESIGN.ratio("y", "x", missing="omit"), DESIGN.total("x"))
    assert_allclose([found.value, found.se], [ratio.value, ratio.se])


@pytest.mark.parametrize("method", ["regression", "stochastic", "model"])
def test_replicates_move_the_imputed_values_as_rao_and_shao_do(method):
    design = DESIGN.replicate("jackknife", 30)
    result = imputed(method, design)
    y, total = result.data["y"].to_numpy(), result.total("y")
    totals = [
        w @ (y + ~KEPT * (X @ (line(w) - line(D)))) for w in design.replicate_weights.to_numpy().T
    ]
    assert_allclose(
        total.se**2, design.replicate_multipliers @ (np.array(totals) - total.value) ** 2
    )


def test_the_hot_deck_has_rao_and_shaos_variance_for_a_share():
    design = DESIGN.replicate("jackknife", 30)
    result = impute(design, "visits ~ C(g)", "hot_deck")
    low, totals = (result.data["visits"] <= 2).to_numpy(), []

    def means(w):
        return pd.Series(w * KEPT * low).groupby(DATA["g"].to_numpy()).transform("sum") / pd.Series(
            w * KEPT
        ).groupby(DATA["g"].to_numpy()).transform("sum")

    for w in design.replicate_weights.to_numpy().T:
        totals.append(np.average(low + ~KEPT * (means(w) - means(D)), weights=w))
    share = result.distribution("visits", 2)
    assert_allclose(
        share.se**2, design.replicate_multipliers @ (np.array(totals) - share.value) ** 2
    )


def test_donors_come_from_the_class_in_proportion_to_their_weights():
    data = pd.DataFrame({"y": ["u", "v", "w", "z"] + [None] * 4000, "d": [1, 3, 2, 2] + [1] * 4000})
    data["g"] = ["a", "a", "b", "b"] + ["a", "b"] * 2000
    counts = (
        impute(Design(data, "d"), "y ~ g", "hot_deck").data.value_counts(["g", "y"]).sort_index()
    )
    assert_allclose(counts, [500, 1500, 1000, 1000], atol=70)
    result = imputed("stochastic", classes="g").data
    residuals = (result["y"] - X @ line(D)).round(9)
    for _, own in residuals.groupby(result["g"]):
        assert set(own[result["y_imputed"]]) <= set(own[~result["y_imputed"]])


@pytest.mark.parametrize("kind", ["category", "string", object, "Int64", "boolean", "float32"])
def test_a_column_keeps_its_type_where_the_values_allow(kind):
    textual = kind in ("category", "string", object)
    column = DATA["flag"].map({0: "no", 1: "yes"}) if textual else DATA["flag"]
    design = Design(DATA.assign(flag=column.astype(kind)), "d")
    results = [impute(design, "flag ~ g", "hot_deck")]
    if kind in ("Int64", "boolean"):
        results.append(impute(design, "flag ~ x", "model", family="binomial"))
        assert impute(design, "flag ~ x", family="binomial").data["flag"].nunique() > 2
    for result in results:
        assert result.data["flag"].dtype == design.data["flag"].dtype
        assert result.data["flag"].nunique() == 2
        share = np.average(result.data["flag"].isin(["yes", 1]), weights=D)
        assert_allclose(result.proportion("flag").table["estimate"].iloc[-1], share)


def test_categories_of_true_and_false_take_a_models_draws():
    design = changed(flag=DATA["flag"].astype("boolean").astype("category").cat.as_ordered())
    result = impute(design, "flag ~ x", "model", family="binomial")
    assert result.data["flag"].dtype == design.data["flag"].dtype
    assert result.proportion("flag").table["level"].tolist() == [False, True]


@pytest.mark.parametrize("kind", ["category", "string", object])
@pytest.mark.parametrize("method", ["model", "multiple", "fractional"])
def test_a_binary_outcome_may_have_labels(method, kind):
    design = changed(flag=DATA["flag"].map({0: "no", 1: "yes"}).astype(kind))
    found, plain = (
        impute(d, "flag ~ x", method, family="binomial").proportion("flag")
        for d in (design, DESIGN)
    )
    assert found.table["level"].tolist() == ["no", "yes"]
    # Random methods get other draws for other labels.
    tolerance = 1e-9 if method == "fractional" else plain.se
    assert_allclose(found.table["estimate"][1], plain.value, atol=tolerance)


def test_negative_values_of_a_positive_variable_are_noted():
    assert "below zero" in impute(changed(y=DATA["y"] ** 4), "y ~ x", "model").notes[-1]


def test_multiple_imputation_follows_rubins_rules_as_mitools_does(r):
    result = imputed("multiple", count=7)
    found = r(
        """
        sets <- mitools::imputationList(split(data, data$imputation))
        s <- svydesign(~1, weights = ~d, data = sets)
        fit <- mitools::MIcombine(with(s, svyglm(y ~ x + g)), df.complete = 147)
        give("coef", coef(fit)); give("cov", vcov(fit))
        means <- mitools::MIcombine(with(s, svyby(~y, ~g, svymean, covmat = TRUE)))
        give("means", c(coef(means), vcov(means))); give("df", means$df)
        """,
        data=result.data,
    )
    fit, means = calopt.glm(result, "y ~ x + g"), result.mean("y", by="g")
    assert_allclose(fit.table["estimate"], found["coef"])
    assert_allclose(np.ravel(fit.cov), found["cov"])
    assert_allclose([*means.table["estimate"], *np.ravel(means.cov)], found["means"])
    lost = np.sqrt(6 / found["df"])  # from Rubin's degrees of freedom to Barnard and Rubin's
    df = 1 / (1 / found["df"] + 152 / (149 * 150 * (1 - lost)))
    table = means.table
    assert_allclose((table["ci_high"] - table["estimate"]) / table["se"], stats.t.ppf(0.975, df))
    assert_allclose(means.contrast([1, -1]).se ** 2, np.array([1, -1]) @ means.cov @ [1, -1])
    assert_allclose(fit.test("g").statistic, found["coef"][2] ** 2 / found["cov"][-1])
    twice = calopt.derive(np.subtract, result.total("y"), result.total("y"))
    assert twice.se < 1e-6


@pytest.mark.parametrize("method", ["fractional", "fractional_hot_deck"])
@pytest.mark.parametrize("count", [5, 200])
def test_fractional_weights_reproduce_the_respondents_model(method, count):
    result = imputed(method, count=count)
    data, w = result.data, result.weights.to_numpy()
    assert_allclose(data["fraction"].groupby(level=0).sum(), 1)
    assert (data["fraction"] > 0).all()
    terms = np.column_stack([np.ones(len(data)), data["x"]])
    e = data["y"].to_numpy() - terms @ line(D)
    assert_allclose(w * e @ terms, 0, atol=1e-7)
    assert_allclose(
        np.average(e**2, weights=w), np.average((Y - X @ line(D))[KEPT] ** 2, weights=D[KEPT])
    )
    found, plain = result.total("y"), imputed("regression").total("y")
    assert_allclose([found.value, found.se], [plain.value, plain.se], rtol=1e-7)
    if method == "fractional_hot_deck":
        assert set(data["y"]) <= set(Y[KEPT])


def test_with_all_donors_the_fractions_are_the_books_times_the_calibration():
    data = imputed("fractional_hot_deck", count=150).data
    mu, y = X @ line(D), Y[KEPT]
    sd = np.sqrt(np.average((y - mu[KEPT]) ** 2, weights=D[KEPT]))
    book = D[KEPT] * stats.norm.pdf(y, mu[~KEPT, None], sd)
    book /= stats.norm.pdf(y[:, None], mu[KEPT], sd) @ D[KEPT]
    tilts = np.log(data.loc[data["y_imputed"], "fraction"].to_numpy().reshape(book.shape) / book)
    assert_allclose(np.polyfit(y, tilts.T, 2, full=True)[1], 0, atol=1e-12)


SOURCES = {
    "respondents": lambda design: None,
    "second phase": lambda design: calopt.second_phase(design, "kept", probabilities="p"),
    "other sample": lambda design: Design(OTHER, "d"),
}


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("method", [m for m in METHODS if m != "multiple"])
def test_the_influence_values_are_the_derivatives_of_the_replay(method, source):
    design = calopt.calibrate(DESIGN, {"x": 1550}, linearization="fitted", tol=1e-13)
    result = imputed(method, design, source=SOURCES[source](design))
    assert_influence_is_the_derivative(result.mean("y", by="g"))
    if method != "regression":
        assert_influence_is_the_derivative(result.distribution("y", [4, 6]))
        assert_influence_is_the_derivative(calopt.glm(result, "x ~ y"))


@pytest.mark.parametrize("method", ["regression", "model", "fractional", "fractional_hot_deck"])
@pytest.mark.parametrize(("name", "family"), [("flag", "binomial"), ("visits", "poisson")])
def test_so_are_those_of_the_other_families(method, name, family):
    result = impute(DESIGN, f"{name} ~ x", method, family=family)
    assert_influence_is_the_derivative(result.total(name))
    if method != "regression":
        assert_influence_is_the_derivative(result.distribution(name, 0))


@pytest.mark.parametrize("method", ["stochastic", "hot_deck", "model"])
def test_two_points_and_the_whole_distribution_give_a_mean_the_same_variance(method):
    result = imputed(method, scale="x" if method != "hot_deck" else None)
    assert_allclose(calopt.glm(result, "y ~ 1").se, result.mean("y").se, rtol=1e-7)
    own = calopt.solve_equation(result, lambda theta, data: data["y"] - theta, 0)
    assert_allclose(own.se, result.mean("y").se, rtol=1e-7)


def test_a_transformation_takes_its_constants_from_the_sample():
    result = imputed("stochastic")
    fits = [calopt.glm(d, "y ~ scale(x)") for d in (result, Design(result.data, "d"))]
    assert_allclose(*(fit.table["estimate"] for fit in fits))


def test_mass_imputation_of_two_phases_is_the_regression_estimator():
    second = calopt.second_phase(POISSON, "kept", probabilities="p")
    p = DATA["p"].to_numpy()
    beta = line(D * (1 / p - 1))
    e = np.nan_to_num(Y - X @ beta)
    total = imputed("regression", POISSON, source=second).total("y")
    assert_allclose(total.value, D @ X @ beta + (D / p) @ e)
    targets = calopt.Targets.of(POISSON, "x", population=True)
    weighted = calopt.calibrate(second, targets, entropy="chi2", scale=1 / (1 - p[KEPT])).total("y")
    assert_allclose([total.value, total.se], [weighted.value, weighted.se], rtol=0.02)


@pytest.mark.parametrize("replicated", [False, True])
def test_mass_imputation_from_another_sample_is_the_projection_estimator(replicated):
    design, source = Design(DATA.drop(columns="y"), "d"), Design(OTHER, "d")
    if replicated:
        design, source = design.replicate("jackknife", 20), source.replicate("bootstrap", 20)
    found = imputed("regression", design, source=source).mean("y")
    expected = calopt.derive(
        lambda b, x: b[0] + b[1] * x, calopt.glm(source, "y ~ x"), design.mean("x")
    )
    assert_allclose([found.value, found.se], [expected.value, expected.se])


def test_a_mass_imputed_variable_takes_the_sources_type():
    source = Design(OTHER.assign(y=pd.Categorical(np.where(OTHER["flag"], "u", "v"), ["v", "u"])))
    result = impute(Design(DATA.drop(columns="y")), "y ~ g", "hot_deck", source=source)
    assert result.proportion("y").table["level"].tolist() == ["v", "u"]


def test_variables_imputed_in_turn_keep_their_own_variances_and_their_covariance():
    first = imputed("regression", POISSON)
    both = impute(first, "visits ~ g", "hot_deck")
    alone = [first.total("y"), impute(POISSON, "visits ~ g", "hot_deck").total("visits")]
    assert_allclose(both.total(["y", "visits"]).table["se"], [each.se for each in alone])
    ratio = calopt.derive(np.divide, both.total("y"), both.total("visits"))
    assert_allclose(both.ratio("y", "visits").se, ratio.se, rtol=1e-6)
    assert "hot_deck" in str(both)


def test_a_row_of_weight_zero_stays_missing_and_a_complete_column_stays_as_it_is():
    weights = np.where(np.arange(150) == np.flatnonzero(~KEPT)[0], 0, D)
    result = imputed("stochastic", Design(DATA, weights))
    assert result.data["y"].isna().sum() == 1
    assert result.quantile("y").se > 0
    for method in METHODS:
        result = imputed(method, Design(FULL, "d"))
        assert result.total("y").se == Design(FULL, "d").total("y").se
        assert not result.data["y_imputed"].any()


def test_codes_stay_categories_when_the_samples_have_different_levels():
    source = Design(OTHER.assign(code=pd.Categorical(OTHER["visits"].clip(upper=3))))
    for code in (FULL["visits"].clip(upper=2), pd.Categorical(FULL["visits"].clip(upper=2))):
        found = impute(Design(pd.DataFrame({"code": code})), "y ~ code", source=source)
        means = (each.mean("y", by="code").table["estimate"][:3] for each in (found, source))
        assert_allclose(*means)


def test_the_points_behind_the_variance_never_show():
    result = impute(changed(y=DATA["y"] + 3), "y ~ x", "model")
    assert result.data["y"].min() > 0
    for formula in ("np.log(y) ~ x", "x ~ bs(y, df=4)"):
        fits = [calopt.glm(d, formula).table for d in (result, Design(result.data, "d"))]
        assert_allclose(*(fit["estimate"] for fit in fits))
    with pytest.raises(InputError, match="whole column"):
        calopt.glm(result, "x ~ I(y / y.std())")
    with pytest.raises(InputError, match=f"missing in {(~KEPT).sum()} rows"):
        result.mean(["y", "flag"])
    counts = impute(DESIGN, "visits ~ x", "model", family="poisson")
    levels = sorted(set(counts.data["visits"]))
    assert counts.proportion("visits").table["level"].tolist() == levels
    assert len(calopt.glm(counts, "x ~ C(visits)").table) == len(levels)


def test_two_samples_get_different_draws_from_one_seed():
    both = [imputed("model", design).data["y"] for design in (DESIGN, changed(y=DATA["y"] + 1))]
    assert abs(np.corrcoef(*(y[~KEPT] - (X @ line(D))[~KEPT] for y in both))[0, 1]) < 0.4


def test_a_census_has_the_degrees_of_freedom_of_its_imputations():
    assert imputed("multiple", Design(DATA, fpc=150)).mean("y").df >= 9
    both = imputed("multiple", count=3).mean(["x", "y"])
    assert both.test("x").denominator_df > 140 > both.df


def test_a_domain_has_the_same_variance_from_a_second_phase_as_from_respondents():
    design = Design(DATA.assign(p=KEPT.mean()), fpc=160)
    second = calopt.second_phase(design, "kept", probabilities="p")
    found = (imputed("regression", design, source=s).mean("y", by="g") for s in (second, None))
    assert_allclose(*(each.table["se"] for each in found), rtol=0.03)


def changed(**columns):
    return Design(DATA.assign(**columns), "d")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: imputed("regression").quantile("y"), "vary less"),
        (lambda: imputed("regression").mean("x", by="y"), "vary less"),
        (lambda: calopt.glm(imputed("regression"), "y ~ x"), "vary less"),
        (lambda: calopt.calibrate(imputed("model"), {"x": 1500}), "impute last"),
        (lambda: calopt.Targets.of(imputed("model"), "y"), "impute last"),
        (lambda: calopt.second_phase(imputed("model"), "kept"), "impute last"),
        (lambda: calopt.glm(imputed("model"), "y ~ x", method="smoothed"), "cannot be used"),
        (lambda: calopt.glm(imputed("model"), "y ~ x").test_weights(), "respondents alone"),
        (lambda: imputed("multiple", count=2).mean("y").influence, "no influence"),
        (lambda: calopt.glm(imputed("multiple", count=2), "y ~ x").aic, "no `aic`"),
        (lambda: impute(DESIGN, "y ~ I(visits > 1)"), "missing or infinite"),
        (lambda: impute(imputed("model"), "visits ~ y"), "imputed itself"),
        (lambda: impute(imputed("model"), "y ~ x"), "imputed already"),
        (lambda: impute(imputed("model"), "visits ~ x", "fractional"), "one variable"),
        (lambda: impute(imputed("model"), "visits ~ x", "multiple"), "same `count`"),
        (lambda: impute(DESIGN, "y ~ visits"), "missing or infinite"),
        (lambda: impute(DESIGN, "y ~ kept"), "collinear .* in the rows that have a value"),
        (lambda: impute(DESIGN, "y ~ x", "hot_deck"), "fewer than two donors"),
        (lambda: impute(DESIGN, "log(y) ~ x"), "name of a column"),
        (lambda: impute(DESIGN, "y ~ x", "model", family="poisson"), "whole number"),
        (lambda: impute(DESIGN, "flag ~ x", "multiple"), "is 0 or 1"),
        (lambda: impute(DESIGN, "new ~ x"), "`source`"),
        (lambda: impute(DESIGN, "y ~ x", count=5), "`count` goes"),
        (lambda: impute(DESIGN, "y ~ x", classes="g"), "`classes` goes"),
        (lambda: impute(DESIGN, "y ~ x", scale="flag"), "missing"),
        (lambda: impute(changed(y=np.nan), "y ~ x"), "`source`"),
        (lambda: impute(changed(y_imputed=1), "y ~ x"), "Rename"),
        (lambda: impute(changed(y=DATA["g"].where(KEPT)), "y ~ x"), "hot_deck"),
        (lambda: impute(changed(y=DATA["x"].where(KEPT)), "y ~ x", "model"), "exactly"),
        (lambda: impute(changed(x=np.where(KEPT, DATA["x"], 30)), "y ~ x", METHODS[-1]), "reach"),
        (lambda: imputed("multiple", source=Design(OTHER)), "mass imputation"),
        (lambda: imputed("model", source=Design(DATA)), "source lacks"),
        (
            lambda: imputed("model", d := Design(FULL), source=calopt.second_phase(d, "kept")),
            "just",
        ),
    ],
)
def test_what_would_be_wrong_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
