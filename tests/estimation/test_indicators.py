"""Variances, indicators of inequality and two-way tables, against R and against their definitions."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import calopt
from calopt import Design, InputError

DESIGN = "d <- svydesign(~household, NULL, ~region, weights = ~d, fpc = ~households, data = s)"


@pytest.fixture
def rounded(sample):
    """With ties."""
    return sample.assign(income=sample["income"].round(-2).clip(lower=100))


def test_indicators_are_those_of_laeken(rounded, r):
    design = Design(rounded, "d")
    found = r(
        """for (name in c("gini", "arpr", "qsr")) {
          x <- getExportedValue("laeken", name)("income", weights = "d", breakdown = "sex", data = s)
          give(name, c(x$value, x$valueByStratum$value) / ifelse(name == "qsr", 1, 100))
        }""",
        s=rounded,
    )
    for ours, theirs in {"gini": "gini", "poverty_rate": "arpr", "share_ratio": "qsr"}.items():
        call = getattr(design, ours)
        assert_allclose(
            [call("income").value, *call("income", by="sex").table["estimate"]], found[theirs]
        )


def test_a_median_between_two_values_is_their_mean():
    design = Design(pd.DataFrame({"y": [8, 10, 20, 30], "w": 0.1}), "w")
    assert design.poverty_rate("y").value == 0.25
    assert "line of 'y' is 9," in design.poverty_rate("y").notes[0]


def test_variances_and_tests_are_those_of_survey_also_after_calibration(design, sample, r):
    totals = {"sex": {"female": 20300, "male": 19320}}
    found = r(
        f"""{DESIGN}
        k <- postStratify(d, ~sex, data.frame(sex = c("female", "male"), Freq = c(20300, 19320)))
        for (name in c("d", "k")) {{
          v <- svyvar(~income, get(name)); t <- svychisq(~age + tenure, get(name))
          give(name, c(coef(v), SE(v), t$statistic, t$parameter, t$p.value))
        }}
        v <- svyvar(~income, subset(d, sex == "male")); give("male", c(coef(v), SE(v)))""",
        s=sample,
    )
    for name, own in {"d": design, "k": calopt.calibrate(design, totals)}.items():
        variance, test = own.variance("income"), own.crosstab("age", "tenure").test()
        ours = [test.statistic, test.numerator_df, test.denominator_df, test.p_value]
        assert_allclose([variance.value, variance.se, *ours], found[name], rtol=1e-6)
    assert_allclose(design.variance("income", by="sex").table.iloc[1, 1:3].tolist(), found["male"])


def test_gini_is_half_the_relative_mean_distance(small):
    data, _ = small
    y, p = data["y"].round().clip(lower=0).to_numpy(), (data["d"] / data["d"].sum()).to_numpy()
    found = Design(data.assign(y=y), "d").gini("y").value
    assert found == pytest.approx(p @ np.abs(y[:, None] - y) @ p / (2 * p @ y))


@pytest.mark.parametrize("name", ["poverty_rate", "share_ratio"])
def test_errors_are_those_of_repeated_samples_and_count_those_of_the_quantiles(name):
    rng, values, errors = np.random.default_rng(3), [], []
    for _ in range(400):
        g = rng.integers(2, size=600)
        rows = pd.DataFrame({"g": g, "y": rng.lognormal(g / 2, 0.7), "w": rng.uniform(1, 3, 600)})
        table = getattr(Design(rows, "w"), name)("y", by="g").table
        values.append(table["estimate"]), errors.append(table["se"])
    # The deviation of 400 estimates has itself a relative error of 3.5%.
    assert_allclose(np.sqrt(np.mean(np.square(errors), axis=0)), np.std(values, axis=0), rtol=0.1)


def test_the_bootstrap_finds_the_quantiles_anew_and_the_jackknife_does_not(design, sample):
    boot = design.replicate("bootstrap", 8)
    again = [
        Design(sample, w).poverty_rate("income").value for _, w in boot.replicate_weights.items()
    ]
    found = boot.poverty_rate("income")
    assert found.se**2 == pytest.approx(np.mean((np.array(again) - found.value) ** 2))
    jackknifed = design.replicate("jackknife").share_ratio("income")
    assert jackknifed.se == pytest.approx(design.share_ratio("income").se)
    assert "linearized" in jackknifed.notes[0]


def test_the_poverty_line_counts_rows_that_are_in_no_domain():
    rows = pd.DataFrame({"y": [5, 6, 7, 20, 20, 20, 20], "g": ["a"] * 3 + [None] * 4})
    assert Design(rows).poverty_rate("y", by="g", missing="omit").value == 1


def test_what_is_undefined_is_blank_and_negative_incomes_are_noted():
    design = Design(pd.DataFrame({"y": [0, 0, 0, 3, -1, 4, 7], "g": [*"aaabbbc"]}))
    assert design.gini("y", by="g").table["estimate"].isna().tolist() == [True, False, False]
    assert design.variance("y", by="g").table["estimate"].tolist()[:2] == pytest.approx([0, 7])
    assert np.isnan(design.variance("y", by="g").table["estimate"][2])
    assert "negative values" in " ".join(design.share_ratio("y", by="g").notes)


def test_a_simple_random_table_has_nearly_pearsons_test_in_each_domain_and_in_all():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {x: rng.integers(k, size=3000) for x, k in zip("abg", (3, 4, 2), strict=True)}
    )
    table = Design(rows).crosstab("a", "b", by="g")
    assert_allclose(
        table.table["estimate"], rows.groupby("g").value_counts(normalize=True).sort_index()
    )
    own = [
        stats.chi2_contingency(pd.crosstab(x["a"], x["b"])).statistic for _, x in rows.groupby("g")
    ]
    for test, pearson, df in [(table.test(1), own[1], 6), (table.test(), sum(own), 12)]:
        assert_allclose([test.statistic, test.numerator_df], [pearson / df, df], rtol=1e-3)


def test_a_level_without_rows_changes_no_test(design, sample):
    wider = sample.assign(tenure=pd.Categorical(sample["tenure"], ["free", "owner", "tenant"]))
    found = Design(wider, "d", strata="region", clusters="household", fpc="households")
    tests = [each.crosstab("age", "tenure").test() for each in (design, found)]
    assert tests[0].p_value == pytest.approx(tests[1].p_value)


def test_a_table_that_cannot_be_tested_says_why(design, population):
    fixed = calopt.calibrate(design, calopt.Targets.of(population, [("sex", "tenure")]))
    with pytest.raises(InputError, match="calibration has not fixed"):
        fixed.crosstab("sex", "tenure").test()
    with pytest.raises(InputError, match="column 'sex' already"):
        design.crosstab("sex", "tenure", by="sex")
    with pytest.raises(InputError, match='method="wald"'):
        design.crosstab("sex", "tenure").test(null=0.25)


def test_jobs_and_the_command_give_the_same(sample, command):
    sample.to_csv("s.csv", index=False)
    Path("t.csv").write_text("sex,total\nfemale,20300\nmale,19320\n")
    Path("j.toml").write_text(
        'version = 1\nsample = "s.csv"\n[design]\nweights = "d"\n[calibration]\ntargets = "t.csv"\n'
        '[[estimates]]\noutcome = "age"\nstatistic = "crosstab"\nover = "tenure"\n'
        '[output]\nestimates = "e.csv"\nreport = "r.html"'
    )
    weighted = calopt.calibrate(sample, calopt.read_targets("t.csv"), weights="d")
    assert "Rao-Scott test that 'age' and 'tenure'" in command("run j.toml").stdout
    [found] = json.loads(Path("j.record.json").read_text())["estimates"]
    assert found["test"]["p_value"] == pytest.approx(
        weighted.crosstab("age", "tenure").test().p_value
    )
    for name in ("variance", "gini", "poverty_rate", "share_ratio"):
        command(f"estimate j.toml income --statistic {name} --by sex --out o.csv")
        expected = getattr(weighted, name)("income", by="sex").table[["estimate", "se"]]
        assert_allclose(pd.read_csv("o.csv")[["estimate", "se"]], expected)


def test_ties_at_a_quantile_get_a_note(sample):
    design = calopt.Design(sample.assign(coarse=sample["income"].rank(pct=True).round(1) + 1), "d")
    for estimator in (design.share_ratio, design.poverty_rate):
        assert "Many rows share" in " ".join(estimator("coarse").notes)
        assert "Many rows share" not in " ".join(estimator("income").notes)
