"""The variance of the draw, by formula and by replicates."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import calopt
from calopt import Design, InputError


@pytest.fixture
def staged():
    """Five strata of four clusters of three units of two rows."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame(
        itertools.product(range(5), range(4), range(3), range(2)), columns=list("habc")
    )
    data = data.assign(
        n1=8 + data["h"], n2=4 + data["a"], n3=3 + data["b"], g=rng.choice(["u", "v"], 120)
    )
    data["d"] = data["n1"] / 4 * data["n2"] / 3 * data["n3"] / 2
    data["x"] = rng.uniform(1, 4, 120)
    return data.assign(y=rng.normal(data["a"] + 2 * data["x"]), high=data["x"] > 3.3)


def test_stages_quantiles_intervals_and_functions_agree_with_r(staged, r):
    found = r(
        """
        s <- svydesign(~a + b + c, strata = ~h, fpc = ~n1 + n2 + n3, data = staged, nest = TRUE)
        give("se", SE(svymean(~y, s)))
        give("share", confint(svyciprop(~I(x > 3.3), s, method = "xlogit")))
        at <- function(q) coef(svyquantile(~y, s, q, qrule = "math"))
        margin <- qt(0.975, degf(s)) * SE(svymean(~as.numeric(y <= at(0.3)), s))
        give("quantile", at(0.3 + c(0, -1, 1) * c(margin)))
        give("below", SE(svymean(~as.numeric(y <= 6), s)))
        both <- svytotal(~y + x, s)
        give("contrast", SE(svycontrast(both, c(1, -2))))
        give("function", SE(svycontrast(both, quote(log(y) * sqrt(x)))))
        """,
        staged=staged,
    )
    design = Design(staged, strata="h", clusters=["a", "b", "c"], fpc=["n1", "n2", "n3"])
    assert_allclose(design.mean("y").se, found["se"])
    assert_allclose(design.proportion("high").table[["ci_low", "ci_high"]].iloc[0], found["share"])
    table = design.quantile("y", 0.3).table[["estimate", "ci_low", "ci_high"]]
    assert_allclose(table.iloc[0], found["quantile"])
    assert_allclose(design.distribution("y", 6).se, found["below"])
    assert_allclose(design.total(["y", "x"]).contrast({"y": 1, "x": -2}).se, found["contrast"])
    curved = calopt.derive(
        lambda y, x: np.log(y) * np.sqrt(x), design.total("y"), design.total("x")
    )
    assert_allclose(curved.se, found["function"], rtol=1e-6)


def test_a_lonely_cluster_is_named_or_follows_the_rule(staged, r):
    data = staged[(staged["h"] != 2) | (staged["a"] == 0)]
    code = """
        for (rule in c("certainty", "adjust", "average")) {
          options(survey.lonely.psu = rule)
          give(rule, SE(svymean(~y, svydesign(~a, strata = ~h, weights = ~d, data = data, nest = TRUE))))
        }"""
    found, described = r(code, data=data), {"strata": "h", "clusters": "a"}
    with pytest.raises(InputError, match=r"h = 2.*lonely"):
        Design(data, "d", **described).mean("y")
    for ours, theirs in {
        "certainty": "certainty",
        "centre": "adjust",
        "average": "average",
    }.items():
        assert_allclose(Design(data, "d", lonely=ours, **described).mean("y").se, found[theirs])
    collapsed = Design(data, "d", lonely="collapse", **described).total("y").se
    merged = [
        Design(
            data.assign(a=10 * data["h"] + data["a"], h=data["h"].replace(2, h)), "d", **described
        )
        for h in (1, 3)
    ]
    assert any(np.isclose(collapsed, design.total("y").se) for design in merged)


@pytest.mark.parametrize("sampling", ["ht", "syg"])
def test_joint_probabilities_give_an_unbiased_variance_over_all_samples(sampling):
    y, samples = np.array([3.0, 5, 4, 9, 20]), list(itertools.combinations(range(5), 3))
    chances = np.random.default_rng(3).dirichlet(np.ones(len(samples)))
    held = np.array([np.isin(range(5), s) for s in samples]) * 1.0
    joint = held.T @ (chances[:, None] * held)
    totals = [
        Design(pd.DataFrame({"y": y[list(s)]}), sampling=sampling, joint=joint[np.ix_(s, s)]).total(
            "y"
        )
        for s in samples
    ]
    variances = np.array([each.cov.iloc[0, 0] for each in totals])
    assert_allclose(chances @ variances, chances @ [(each.value - y.sum()) ** 2 for each in totals])
    negative = totals[variances.argmin()]
    assert variances.min() < 0
    assert np.isnan(negative.se)
    assert "negative" in str(negative)


def test_hajek_and_hansen_hurwitz_have_their_closed_forms(small):
    data, _ = small
    z, c = data["d"] * data["y"], 1 - 1 / data["d"]
    assert_allclose(Design(data, "d").total("y").se ** 2, 40 * z.var())
    expected = 40 / 39 * c @ (z - c @ z / c.sum()) ** 2
    assert_allclose(Design(data, "d", sampling="hajek").total("y").se ** 2, expected)


def test_the_difference_estimator_is_the_total_of_the_differences(small):
    data = small[0].eval("gap = y - x")
    found, gap = Design(data, "d").difference("y", "x", 900), Design(data, "d").total("gap")
    assert_allclose([found.value, found.se], [900 + gap.value, gap.se])


def test_a_share_of_zero_has_an_interval_of_some_width(small):
    table = Design(small[0].assign(never=False), "d").proportion("never").table
    assert_allclose(table[["ci_low", "ci_high"]].iloc[0], [0, 1 - 0.025 ** (1 / 40)])


@pytest.mark.parametrize("fpc", [None, "n1"])
def test_replicates_reproduce_the_variance_of_a_total(staged, fpc):
    design = Design(staged[staged["a"] < 2], "d", strata="h", clusters="a", fpc=fpc)
    for replicated in (
        design.replicate("jackknife"),
        design.replicate("brr"),
        design.replicate("brr", 16, fay=0.3),
    ):
        assert_allclose(replicated.total(["y", "x"]).cov, design.total(["y", "x"]).cov)


@pytest.mark.parametrize(
    ("method", "count", "sampling"),
    [
        ("bootstrap", 40, None),
        ("jackknife", 7, None),
        ("random_groups", 3, None),
        ("bootstrap", 40, "poisson"),
        ("jackknife", 20, "poisson"),
    ],
)
def test_random_replicates_reproduce_it_on_average(staged, method, count, sampling):
    described = (
        {"sampling": sampling} if sampling else {"strata": "h", "clusters": "a", "fpc": "n1"}
    )
    design = Design(staged.eval("y = y - 6"), "d", **described)
    ratios = np.array([design.replicate(method, count, seed=k).total("y").se for k in range(600)])
    ratios = (ratios / design.total("y").se) ** 2
    assert abs(ratios.mean() - 1) < 3.5 * ratios.std() / np.sqrt(600) < 0.15


def test_replicates_are_calibrated_again_and_can_be_used_elsewhere(staged, r):
    design = Design(staged, "d", strata="h", clusters="a", fpc="n1")
    totals = {"g": {"u": 550, "v": 560}, "x": 2800}
    first = calopt.calibrate(design.replicate("jackknife"), totals)
    second = calopt.calibrate(design, totals).replicate("jackknife")
    weights, se = first.replicate_weights, first.mean("y").se
    assert_allclose(weights, second.replicate_weights)
    assert_allclose(staged["x"] @ weights, 2800)
    assert pickle.loads(pickle.dumps(first)).mean("y").se == se
    found = r(
        """
        s <- svydesign(~a, strata = ~h, weights = ~d, fpc = ~n1, data = staged, nest = TRUE)
        s <- as.svrepdesign(s, "JKn", mse = TRUE, compress = FALSE)
        s <- calibrate(s, ~0 + g + x, c(550, 560, 2800), calfun = "raking",
                       epsilon = 1e-12, compress = FALSE)
        give("own", SE(svymean(~y, s)))
        s <- svrepdesign(data = staged, weights = ~w, repweights = weights, type = "other", scale = 1,
                         rscales = c$multiplier, mse = TRUE)
        give("ours", SE(svymean(~y, s)))
        """,
        staged=staged.assign(w=first.weights),
        weights=weights,
        c=first.replicate_multipliers.to_frame(),
    )
    assert_allclose([found["own"], found["ours"]], se, rtol=1e-7)
    drawn = design.replicate("jackknife").replicate_weights
    brought = Design(staged, "d").replicate(
        weights=drawn, multipliers=drawn.attrs["multipliers"], df=15
    )
    pd.testing.assert_frame_equal(
        calopt.calibrate(brought, totals).mean("y").table, first.mean("y").table
    )


def test_later_stages_count_in_a_replicated_variance(staged, caplog):
    for first in ("n1", 4):
        design = Design(staged, strata="h", clusters=["a", "b"], fpc=[first, "n2"])
        replicated = design.replicate("jackknife")
        assert_allclose(replicated.total("y", by="h").cov, design.total("y", by="h").cov, atol=1e-6)
    assert replicated.replicate_weights.attrs["warning"] in caplog.text


def test_supplied_replicates_reach_a_sample_that_is_calibrated_to_them(staged, small):
    true = Design(staged, "d", strata="h", clusters="a")
    drawn = true.replicate("jackknife").replicate_weights
    brought = Design(staged, "d").replicate(weights=drawn, multipliers=0.75, df=15)
    found, expected = (
        calopt.calibrate(small[0], calopt.Targets.of(d, "y"), weights="d") for d in (brought, true)
    )
    pd.testing.assert_frame_equal(found.total("x").table, expected.total("x").table)
    assert found.total("x").df == 15
    assert_allclose(found.replicate("jackknife").total("y").se, true.total("y").se)


def test_the_interval_of_a_quantile_holds_with_ties_and_is_blank_at_the_top():
    design = Design(pd.DataFrame({"y": [1] * 199 + [2] * 120 + [3] * 81}))
    table = design.quantile("y", [0.5, 0.9]).table
    assert table.loc[0, ["estimate", "ci_low", "ci_high"]].tolist() == [2, 1, 2]
    assert table.loc[1, ["se", "ci_low", "ci_high"]].isna().all()


def test_functions_of_estimates_go_by_labels(staged):
    design = Design(staged, "d")
    means = design.mean("y", by="g")
    assert means.contrast(pd.Series({"v": 1, "u": -1})).value == means.contrast([-1, 1]).value
    assert (
        means.contrast(pd.DataFrame({"v": [1, 2]})).table["estimate"][0]
        == means.table["estimate"][1]
    )
    copy = pickle.loads(pickle.dumps(means))
    assert_allclose(calopt.derive(np.subtract, means, copy).table["se"], 0, atol=1e-9)
    assert "g" in calopt.derive(np.log, means).table
    assert "g" not in calopt.derive(lambda m: m[::-1], means).table
    for call, message in [
        (lambda: means.contrast("u"), "a number for each"),
        (lambda: calopt.derive(lambda a, b: a / b, means), "an array for each"),
        (lambda: calopt.combine(design.mean("y"), design.total("y")), "one kind"),
        (
            lambda: calopt.combine(design.mean("y"), Design(staged.assign(y=1.0)).mean("y")),
            "all the weight",
        ),
        (lambda: design.quantile("y", []), "at least one"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_a_replicate_that_fails_is_named_or_dropped(small):
    data = small[0].assign(g=["a"] * 6 + ["rare"] + ["a"] * 33)
    weighted = calopt.calibrate(data, {"g": {"a": 300, "rare": 9}}, weights="d")
    with pytest.raises(calopt.CaloptError, match=r"(?s)Replicate 7 failed.*on_failure"):
        weighted.replicate("jackknife")
    rest = weighted.replicate("jackknife", on_failure="drop")
    assert "rep_7" not in rest.replicate_weights
    assert "1 replicate that failed" in str(rest)
    assert_allclose(rest.replicate_multipliers.sum(), 39)
    assert rest.mean("y").se > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "brr"}, "two units"),
        ({"method": "random_groups"}, "Lower `count`"),
        ({"method": "bootstrap", "fay": 0.5}, "goes with"),
        ({"weights": ["d", "x"]}, "multipliers"),
        ({"method": "jacknife"}, "jackknife"),
    ],
)
def test_replicates_that_cannot_be_made_are_refused(staged, options, message):
    with pytest.raises(InputError, match=message):
        Design(staged, "d", strata="h", clusters="a").replicate(**options)


def test_lonely_strata_merge_only_within_their_blocks():
    rows = pd.DataFrame({"h": [1, 2, 3, 4, 5, 5, 6, 7], "block": list("abacccbb")})
    rows["y"] = np.random.default_rng(0).lognormal(size=8)
    options = {"strata": "h", "lonely": "collapse", "collapse_within": "block"}
    expected = Design(rows, strata="block").total("y")
    for design in (Design(rows, **options), Design(rows, **options).replicate("jackknife")):
        assert (design.total("y").se, design.total("y").df) == (
            pytest.approx(expected.se),
            expected.df,
        )
    with pytest.raises(InputError, match="h = 4 is also the only one in its block"):
        Design(rows.assign(block=list("abadccbb")), **options)
    with pytest.raises(InputError, match="spans several blocks"):
        Design(rows.assign(block=list("abaccbbb")), **options)
    with pytest.raises(InputError, match="goes with"):
        Design(rows, strata="h", collapse_within="block")


def test_the_design_effect_with_replacement_is_that_of_r_at_any_scale(r, sample):
    code = """
    design <- svydesign(~household, strata = ~region, weights = ~d, data = s)
    of <- function(level) deff(svymean(~income, subset(design, sex == level), deff = "replace"))
    give("deff", c(of("female"), of("male"), deff(svytotal(~income, design, deff = "replace"))))
    """
    expected = r(code, s=sample)["deff"]
    for scale in (1, 0.3, 0.001):
        design = Design(sample, sample["d"] * scale, strata="region", clusters="household")
        found = (design.mean("income", by="sex"), design.total("income"))
        assert_allclose(pd.concat([x.design_effect_with_replacement for x in found]), expected)
