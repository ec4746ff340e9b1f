"""Published figures with standard errors alone, against the covariance that they stand for."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import calopt
from calopt import InputError, Targets
from calopt.targets.published_errors import summing_to_zero

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame({"age": RNG.choice(list("abc"), 200), "sex": RNG.choice(list("fm"), 200)})
ROWS["x"] = RNG.normal(10, 2, 200)
ROWS["y"] = ROWS["x"] + 3 * (ROWS["age"] == "a") - 2 * (ROWS["sex"] == "f") + RNG.normal(size=200)
DESIGN = calopt.Design(ROWS.assign(d=5.0), "d")
AGE = pd.Series([0.6, 0.3, 0.1], list("abc"))
MULTINOMIAL = (np.diag(AGE) - np.outer(AGE, AGE)) / 400
ERRORS = pd.Series(np.sqrt(MULTINOMIAL.diagonal()), AGE.index)
CROSSED = pd.Series(
    [300.0, 100, 80, 220, 200, 100], pd.MultiIndex.from_product([list("fm"), list("abc")])
)


def se_of_total(targets, **options):
    return calopt.calibrate(DESIGN, targets, **options).total("y").se


@pytest.mark.parametrize("seed", range(20))
def test_cells_keep_their_errors_and_their_sum(seed):
    rng = np.random.default_rng(seed)
    shares = rng.dirichlet(np.ones(rng.integers(2, 7)))
    rows = summing_to_zero(shares * (1 - shares), shares)
    assert_allclose(rows.T @ rows, np.diag(shares) - np.outer(shares, shares), atol=1e-7)
    variances = rng.lognormal(0, 2, len(shares))
    rows = summing_to_zero(variances, shares)
    assert_allclose(rows.sum(axis=1), 0, atol=1e-9)
    found = (rows**2).sum(axis=0)
    assert found.max() == pytest.approx(variances.max())
    assert (found > variances * (1 - 1e-7)).all()
    assert found.sum() == pytest.approx(max(variances.sum(), 2 * variances.max()))


def test_shares_and_counts_vary_as_those_of_a_simple_random_sample():
    known = Targets(population=1000)
    expected = se_of_total(Targets(shares={"age": AGE}, covariance=MULTINOMIAL) | known)
    assert expected > 1.02 * se_of_total({"age": 1000 * AGE})
    for targets in (
        Targets(shares={"age": AGE}, population=1000, published_se={"age": ERRORS[::-1]}),
        Targets({"age": 1000 * AGE}, published_se={"age": dict(1000 * ERRORS)}),
    ):
        assert se_of_total(targets) == pytest.approx(expected)
    assert any("uncorrelated" in note for note in calopt.calibrate(DESIGN, targets).mean("y").notes)


def test_a_calibrated_total_has_the_published_error():
    errors = {"population": 30, "x": 500, "age": {"a": 28, "b": 20, "c": 15}}
    targets = Targets({"age": 1000 * AGE, "x": 9900}, population=1000, published_se=errors)
    weighted = calopt.calibrate(DESIGN, targets)
    for design in (
        weighted,
        weighted.replicate("jackknife"),
        calopt.Design(weighted, linearization="robust"),
    ):
        found = design.total(["x", "age"])
        assert_allclose(found.table["se"], [500, 28, 20, 15], rtol=1e-6)
        assert found.contrast([0, 1, 1, 1]).se == pytest.approx(30)


def test_a_table_keeps_its_errors_under_a_known_or_a_published_margin():
    errors = {("sex", "age"): pd.Series([20.0, 18, 15, 19, 17, 14], CROSSED.index)}
    totals = {("sex", "age"): CROSSED, "sex": {"f": 480, "m": 520}}
    for more, of_women in (({}, 0), ({"sex": {"f": 12}}, 12)):
        weighted = calopt.calibrate(DESIGN, Targets(totals, published_se=errors | more))
        assert_allclose(
            weighted.total("age", by="sex").table["se"], errors["sex", "age"], rtol=1e-6
        )
        assert_allclose(weighted.total("sex").table["se"], of_women, atol=1e-5)


def test_shares_of_each_group_keep_their_errors():
    shares = CROSSED / CROSSED.groupby(level=0).transform("sum")
    errors = np.sqrt(shares * (1 - shares) / 300)
    targets = Targets(shares={("sex", "age"): shares}, published_se={("sex", "age"): errors})
    found = calopt.calibrate(DESIGN, targets, by="sex").proportion("age", by="sex")
    assert_allclose(found.table["se"], errors, rtol=1e-6)


def test_files_give_them_in_the_units_of_their_targets(tmp_path):
    expected = se_of_total(
        Targets(
            {"x": 9900}, {"age": AGE}, 1000, published_se={"age": ERRORS, "x": 90, "population": 9}
        )
    )
    lines = [f"age,{k},,{100 * AGE[k]},{100 * ERRORS[k]}" for k in AGE.index]
    head = "variable,level,total,percent,published_se\n(population),,1000,,9\nx,,9900,,90\n"
    (tmp_path / "t.csv").write_text(head + "\n".join(lines))
    cells = {k: {"value": 100 * AGE[k], "published_se": 100 * ERRORS[k]} for k in AGE.index}
    document = {
        "population": {"value": 1000, "published_se": 9},
        "totals": {"x": {"value": 9900, "published_se": 90}},
        "percent": {"age": cells},
    }
    (tmp_path / "t.json").write_text(json.dumps(document))
    for name in ("t.csv", "t.json"):
        assert se_of_total(calopt.read_targets(tmp_path / name)) == pytest.approx(expected)


def test_an_office_table_keeps_them_without_its_total(tmp_path):
    lines = [f"{k},{1000 * AGE[k]},{1000 * ERRORS[k]}" for k in AGE.index]
    (tmp_path / "t.csv").write_text(
        "\n".join(["age,estimate,published_se", *lines, "Everyone,1000,0"])
    )
    with pytest.warns(calopt.CaloptWarning, match="Everyone"):
        found = calopt.calibrate(DESIGN, calopt.read_targets(tmp_path / "t.csv")).total("age")
    assert_allclose(found.table["se"], 1000 * ERRORS)


def test_near_says_that_it_counts_no_error():
    targets = Targets({"x": calopt.Near(9900, 90)}, population=1000)
    assert any("published_se" in note for note in calopt.calibrate(DESIGN, targets).mean("y").notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"published_se": {"z": 1}}, "names 'z'"),
        ({"published_se": {"age": {"d": 0.1}}}, "names 'd'"),
        ({"published_se": {"age": 0.1}}, "published_se"),
        ({"published_se": {"x": -1}}, "from zero up"),
        ({"published_se": {"x": 1}, "covariance": np.eye(4)}, "Leave out"),
    ],
)
def test_errors_that_fit_no_target_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        Targets({"x": 9900}, {"age": AGE}, **options)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("variable,level,total,published_se\nx,,9900,1%", "percent sign"),
        ("sex,count,percent,Published SE\nf,480,48,2\nm,520,52,2", 'column="percent"'),
        ("sex,share,published_se\nf,0.48,2\nm,0.52,2", "unit of the shares"),
    ],
)
def test_errors_in_another_unit_are_refused(text, message, tmp_path):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        calopt.read_targets(tmp_path / "t.csv")
    if "column" in message:
        with pytest.warns(calopt.CaloptWarning, match="count"):
            targets = calopt.read_targets(tmp_path / "t.csv", column="percent")
        assert_allclose(calopt.calibrate(DESIGN, targets).proportion("sex").table["se"], 0.02)


def test_errors_that_are_changed_or_dropped_are_named(tmp_path):
    targets = Targets({"age": 1000 * AGE}, published_se={"age": {"a": 50, "b": 10, "c": 0}})
    assert "do not fit the sums" in " ".join(calopt.calibrate(DESIGN, targets).notes)
    (tmp_path / "t.csv").write_text("sex,total,published_se\nf,480,9\nm,520,9\nTotal,1000,12")
    with pytest.warns(calopt.CaloptWarning) as heard:
        calopt.read_targets(tmp_path / "t.csv")
    assert any("(population)" in str(each.message) for each in heard)


def test_equal_figures_of_groups_share_their_error_only_if_they_are_one_object():
    rows = pd.DataFrame({"k": np.repeat(range(4), 10), "f": np.arange(40) % 2})

    def figures():
        return Targets(shares={"f": 0.51}, population=200, published_se={"f": 0.02})

    apart, same = {k: figures() for k in range(4)}, dict.fromkeys(range(4), figures())
    errors = [calopt.calibrate(rows, each, by="k").mean("f").se for each in (apart, same)]
    assert errors == pytest.approx([0.01, 0.02])
