"""Standard errors where features meet, against closed forms, finite differences and R."""

import numpy as np
import pandas as pd
import pytest
from derivatives import assert_influence_is_the_derivative
from numpy.testing import assert_allclose

import calopt
from calopt import Design, InputError, Targets


@pytest.fixture
def rows():
    rng = np.random.default_rng(7)
    rows = pd.DataFrame(
        {"c": np.arange(90) // 3, "g": rng.choice(list("abc"), 90), "s": rng.choice(list("uv"), 90)}
    )
    rows["h"], rows["x"], rows["d"] = rows["c"] // 6, rng.normal(9, 2, 90), 10.0 + rows["c"] % 4
    return rows.assign(y=rows["x"] + rng.normal(size=90), kept=np.arange(90) % 3 > 0)


@pytest.mark.parametrize("linearization", ["design", "fitted"])
@pytest.mark.parametrize("entropy", ["kl", "chi2"])
def test_a_missed_total_has_the_error_of_its_bound(rows, linearization, entropy):
    design = Design(rows, "d", clusters="c")
    plain = design.total("g").table.set_index("level")
    targets = {
        "g": {
            "a": 2 * plain["estimate"]["a"],
            "b": plain["estimate"]["b"],
            "c": plain["estimate"]["c"] * 0.7,
        }
    }
    options = {"ratio_bounds": (0.2, 1.8), "best_effort": True, "linearization": linearization}
    found = calopt.calibrate(design, targets, entropy=entropy, **options)
    assert found.misses["level"].sort_values().tolist() == ["a", "b"]
    error = 1.8 * plain["se"]["a"]  # and "b" takes what "a" leaves of the population
    assert_allclose(found.total("g").table["se"], [error, error, 0], rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"merge": {("g", "s"): [[("a", "u"), ("b", "u")]]}},
        {"same_within": "c"},
        {"entropy": "el"},
    ],
)
def test_spread_rows_follow_estimated_targets(rows, options):
    reference = Design(rows.sample(60, random_state=1).assign(d=17.0), "d")
    gaps = rows.assign(g=rows["g"].where(rows.index % 4 > 0), x=rows["x"].where(rows.index % 5 > 0))
    targets = Targets.of(reference, [("g", "s"), "x"])
    design = Design(gaps, "d", clusters="c")
    found = calopt.calibrate(design, targets, missing="spread", linearization="fitted", **options)
    assert found.mean("x", missing="omit").se == pytest.approx(reference.mean("x").se)
    assert_influence_is_the_derivative(found.total("y"), by_unit=True)


def test_lonely_strata_take_the_average_of_their_domain_as_in_r(rows, r):
    data = rows[(rows["h"] < 3) | (rows["c"] % 6 == 0)].assign(z=lambda x: x["y"] * (x["h"] > 0))
    data["area"] = data["h"].map({0: "p", 1: "q", 2: "q", 3: "p", 4: "r"})
    code = """options(survey.lonely.psu = "average")
        d <- svydesign(~c, strata = ~h, weights = ~d, data = data)
        give("areas", SE(svyby(~y, ~area, d, svytotal))[1:2]); give("all", SE(svytotal(~z, d)))"""
    expected, design = (
        r(code, data=data),
        Design(data, "d", strata="h", clusters="c", lonely="average"),
    )
    for each in (design, design.replicate("jackknife")):
        found = each.total("y", by="area")
        assert_allclose(found.table["se"], [*expected["areas"], np.nan])
        assert "strata all have one sampled unit" in found.notes[0]
        assert_allclose(each.total("z").se, expected["all"])


@pytest.mark.parametrize("fpc", [None, 40])
def test_a_second_phase_within_clusters_is_a_second_stage_also_in_replicates(rows, fpc):
    first = Design(rows, 4 / 3, clusters="c", fpc=fpc)
    staged = Design(rows[rows["kept"]], 2, clusters="c", fpc=[fpc, 3]).total("y")
    for each in (first, first.replicate("jackknife")):
        assert calopt.second_phase(each, "kept", strata="c").total("y").se == pytest.approx(
            staged.se
        )
    if fpc is None:  # one row of each cluster is enough
        assert calopt.second_phase(first, ~rows["kept"], strata="c").total("y").se > 0


def test_replicates_with_negative_weights_are_calibrated_as_in_r(rows, r):
    factors = 1 + np.random.default_rng(0).normal(0, 0.7, (30, 8))[rows["c"]]
    replicates = pd.DataFrame(factors * rows[["d"]].to_numpy()).add_prefix("r")
    assert (replicates < 0).any(axis=None)
    code = """d <- svrepdesign(data = data, repweights = as.matrix(reps), weights = ~d, type = "other",
            scale = 1, rscales = 0.25, mse = TRUE, combined.weights = TRUE)
        g <- data.frame(g = c("a", "b", "c"), Freq = c(300, 350, 400))
        s <- data.frame(s = c("u", "v"), Freq = c(500, 550))
        give("post", SE(svytotal(~y, postStratify(d, ~g, g, compress = FALSE))))
        tight <- list(maxit = 200, epsilon = 1e-11)
        raked <- rake(d, list(~g, ~s), list(g, s), control = tight, compress = FALSE)
        give("raked", SE(svytotal(~y, raked)))"""
    expected, counts = r(code, data=rows, reps=replicates), {"g": {"a": 300, "b": 350, "c": 400}}
    design = Design(rows, "d").replicate(weights=replicates, multipliers=0.25)
    assert_allclose(
        calopt.calibrate(design, counts, entropy="chi2").total("y").se, expected["post"]
    )
    assert_allclose(
        calopt.rake(design, counts | {"s": {"u": 500, "v": 550}}).total("y").se,
        expected["raked"],
        1e-6,
    )
    adjusted = calopt.adjust_nonresponse(design, "kept", "s").replicate_weights
    assert_allclose(adjusted.groupby(rows["s"]).sum(), replicates.groupby(rows["s"]).sum())
    bounded = calopt.calibrate(design, counts | {"x": calopt.Between(9300, 9500)}).replicate_weights
    assert (rows["x"] @ bounded).between(9300 - 1e-4, 9500 + 1e-4).all()


@pytest.mark.parametrize("method", [None, "jackknife"])
@pytest.mark.parametrize("described", [{}, {"strata": "h", "clusters": "c", "fpc": 20}])
def test_designs_on_the_same_rows_keep_their_covariance(rows, described, method):
    rows = rows.assign(e=rows["d"] * np.exp(rows["x"] / 20))
    first = Design(rows, "d", **described)
    first = first.replicate(method) if method else first
    expected = Design(rows.assign(gap=(rows["d"] - rows["e"]) * rows["y"]), 1, **described).total(
        "gap"
    )
    others = [
        Design(rows, "e", **described),
        Design(rows.assign(d=rows["e"])[::-1], "d", **described),
        Design(rows[["y"]], rows["e"]),
    ]
    for second in others:
        for pair in ((first, second), (second, first)):
            found = calopt.derive(np.subtract, *(each.total("y") for each in pair))
            assert found.se == pytest.approx(expected.se, rel=1e-6)
            assert not any("independent" in note for note in found.notes)


def test_one_sample_under_poisson_weights_or_two_models_of_response(rows):
    a, b = (Design(rows, w, sampling="poisson").total("y") for w in (2, 5))
    gaps = (2 * np.sqrt(1 / 2) - 5 * np.sqrt(4 / 5)) * rows["y"]
    assert calopt.derive(np.subtract, a, b).se == pytest.approx(np.hypot.reduce(gaps))
    designs = (Design(data, fpc=120) for data in (rows, rows[::-1]))
    a, b = (
        calopt.adjust_nonresponse(each, "kept", "g", method="classes").mean("y") for each in designs
    )
    assert calopt.derive(np.subtract, a, b).se == pytest.approx(0, abs=1e-8)


def test_other_samples_count_as_independent_and_that_is_said(rows):
    a, b = (
        Design(data, "d").mean("y") for data in (rows, rows.assign(y=rows["y"].to_numpy()[::-1]))
    )
    found = calopt.derive(np.subtract, a, b)
    assert found.se == pytest.approx(np.hypot(a.se, b.se))
    assert "2 samples, which count as independent" in found.notes[0]
    with pytest.raises(InputError, match="describe their sampling differently"):
        calopt.combine(*(Design(rows, "d", clusters=name).mean("y") for name in "ch"))


def test_certain_clusters_give_the_degrees_of_freedom_of_their_rows(rows):
    counts = np.where(rows["h"] == 0, 6, 50)
    assert Design(rows, strata="h", clusters="c", fpc=counts).total("y").df == 4 * 5
    assert Design(rows, strata="h", clusters="c", fpc=[counts, 9]).total("y").df == 4 * 5 + 6 * 2


@pytest.mark.parametrize("method", [None, "jackknife"])
def test_a_second_phase_of_clusters_after_two_stages_is_a_smaller_first_stage(rows, method):
    first, kept = Design(rows, clusters="c", fpc=[40, 9]), rows["c"] % 6 == 0
    found = calopt.second_phase(
        first.replicate(method) if method else first, kept, clusters="c"
    ).total("y")
    direct = Design(rows[kept], clusters="c", fpc=[40, 9]).total("y")
    assert (found.se, found.df) == (pytest.approx(direct.se, rel=0.05 if method else 1e-9), 4)


def test_rows_of_each_cluster_after_two_stages_are_a_smaller_second_stage(rows):
    first = Design(rows, clusters="c", fpc=[32, 50])
    direct = Design(rows[rows["kept"]], clusters="c", fpc=[32, 50]).total("y")
    for each in (first, first.replicate("jackknife")):
        assert calopt.second_phase(each, "kept", strata="c").total("y").se == pytest.approx(
            direct.se
        )


def test_a_spread_total_beside_shares_follows_the_sum_of_the_weights(rows):
    gaps = rows.assign(x=rows["x"].where(rows["kept"]))
    targets = Targets({"x": 9500}, shares={"s": {"u": 0.5, "v": 0.5}})

    def total(d):
        return calopt.calibrate(
            gaps, targets, weights=d, missing="spread", linearization="fitted"
        ).total("y")

    found, nudge = total(rows["d"]), 1e-5 * rows["y"]
    slope = (total(rows["d"] * (1 + nudge)).value - total(rows["d"] * (1 - nudge)).value) / 2
    assert nudge @ found.influence.iloc[:, 0] == pytest.approx(slope, rel=1e-4)
    assert_influence_is_the_derivative(found)


def test_what_two_designs_share_is_counted_once_or_is_said(rows):
    def gap(make, *given):
        return calopt.derive(np.subtract, *(make(x).total("y") for x in given))

    census = gap(lambda data: calopt.adjust_nonresponse(Design(data, fpc=90), "kept"), rows, rows)
    published = gap(lambda _: calopt.calibrate(rows, Targets({"y": 900}, covariance=[[400]])), 1, 2)
    assert_allclose([census.se, published.se], 0, atol=1e-6)
    design = Design(rows.assign(y=rows["y"].where(rows["kept"])), fpc=200)
    assert (
        "same unknown values" in gap(lambda x: calopt.impute(design, x), "y ~ x", "y ~ g").notes[-1]
    )
    poisson = [Design(rows, w, sampling="poisson") for w in (2, 5)]
    assert gap(lambda x: x.replicate("jackknife"), *poisson).se == pytest.approx(
        gap(lambda x: x, *poisson).se
    )
    replicates = Design(rows).replicate("bootstrap", 9).replicate_weights
    with pytest.raises(InputError, match="differently"):
        gap(
            lambda x: Design(rows).replicate(weights=x, multipliers=1),
            replicates,
            replicates.iloc[:, ::-1],
        )
    with pytest.raises(InputError, match="differently"):
        gap(lambda x: calopt.adjust_nonresponse(Design(rows, fpc=x), "kept"), 200, None)


def test_the_units_of_supplied_replicates_show_through_rounding(rows):
    own = Design(rows, 30, clusters="c").replicate("bootstrap", 40).replicate_weights
    d = 30 + rows["x"]
    design = Design(rows, d).replicate(weights=own.mul(d / 30, axis=0).round(), multipliers=1 / 40)
    assert design.mean("y", by="c").table["se"].isna().all()
    deleted = Design(rows).replicate("jackknife")
    design = Design(rows).replicate(weights=deleted.replicate_weights, multipliers=89 / 90)
    assert design.mean("y", by="c").table["se"].gt(0).all()
    census = calopt.second_phase(Design(rows, fpc=30, clusters="c"), rows["c"] < 9, clusters="c")
    assert census.mean("y", by="c").table["se"].isna().all()


@pytest.mark.parametrize("linearization", ["design", "robust"])
@pytest.mark.parametrize("entries", [0, 10**7])
@pytest.mark.parametrize("homes", [None, "home"])
def test_the_means_of_many_groups_are_those_of_each_on_its_own(
    linearization, entries, homes, monkeypatch
):
    """Each group then takes only its own estimates, whether their derivatives are written out or not."""
    monkeypatch.setattr("calopt.variance.influence._WRITTEN_ENTRIES", entries)
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"g": np.arange(720) // 2 % 12, "home": np.arange(720) // 2})
    rows = rows.assign(
        a=rng.choice(["p", "q"], 720), y=rng.normal(size=720), d=1.0 + rows["home"] % 5
    )
    options = {
        "shares": {"a": {"p": 0.4, "q": 0.6}},
        "linearization": linearization,
        "same_within": homes,
    }

    def design(own):
        return calopt.Design(own, "d", strata="g", clusters="home")

    found = calopt.rake(design(rows), by="g", **options).mean("y", by=["g", "a"])
    for g in (0, 7):
        own = calopt.rake(design(rows[rows["g"] == g]), **options).mean("y", by="a")
        assert_allclose(found.cov.iloc[2 * g : 2 * g + 2, 2 * g : 2 * g + 2], own.cov, 1e-8)
