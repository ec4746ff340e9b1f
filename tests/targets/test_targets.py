import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import calopt
from calopt import Targets


@pytest.mark.parametrize(
    ("values", "levels", "expected"),
    [
        ([1.0, 2.0, 2.0], {"01": 4, 2: 6}, [4, 3, 3]),
        (["1", " 02", "2.0"], {1: 4, 2: 6}, [4, 3, 3]),
        ([True, False, False], {"TRUE": 4, "false": 6}, [4, 3, 3]),
        (["Zu\u0308rich", "BERN ", "bern"], {"zürich": 4, "Bern": 6}, [4, 3, 3]),
        (["a", "A", "A "], {"a": 4, "A": 6}, [4, 3, 3]),
        (["1", "01", 1], {"1": 4, "01": 6}, [2, 6, 2]),
        (pd.Categorical(list("baa"), list("zab")), {"b": 4, "a": 6}, [4, 3, 3]),
        (pd.array([7, 8, 8], dtype="Int64"), pd.Series({8: 6, 7: 4}), [4, 3, 3]),
        (np.array([0.1, 0.2, 0.2], dtype="float32"), {0.1: 4, "0.20": 6}, [4, 3, 3]),
    ],
)
def test_labels_match_by_name(values, levels, expected):
    assert_allclose(calopt.rake(pd.DataFrame({"g": values}), {"g": levels}).weights, expected)


def test_every_form_of_a_cross_table_is_post_stratification(sample, population):
    counts = population.groupby(["sex", "age"]).size()
    cells = sample.groupby(["sex", "age"])["d"]
    expected = cells.transform(lambda d: d * counts[d.name] / d.sum())
    for form in (counts, counts.to_dict(), counts.unstack(), counts.unstack().T.to_dict()):
        assert_allclose(calopt.rake(sample, {("sex", "age"): form}, weights="d").weights, expected)


def test_a_cross_table_of_many_columns_is_never_laid_out():
    data = pd.DataFrame(np.random.default_rng(0).integers(50, size=(60, 14))).add_prefix("c")
    targets = Targets.of(pd.concat([data, data]), [tuple(data)], categorical=list(data))
    assert_allclose(calopt.rake(data, targets).weights, 2)


def test_targets_of_a_frame_are_reproduced(design, population):
    keys = ["employed", ("sex", "age"), ("region", "tax_income"), "income"]
    result = calopt.calibrate(design, Targets.of(population, keys))
    assert result.total("employed").value == pytest.approx(population["employed"].sum())
    assert result.total("income").value == pytest.approx(population["income"].sum())
    by_region = result.total("tax_income", by="region").table
    assert_allclose(by_region["estimate"], population.groupby("region")["tax_income"].sum())
    assert (by_region["se"] < 1e-10 * by_region["estimate"]).all()
    assert_allclose(result.margins["after"], result.margins["target"])
    assert result.margins["before"].iloc[1] == pytest.approx(design.total("employed").value)
    assert len(calopt.rake(design, Targets.of(population, "income", population=True)).margins) == 2


def test_shares_take_their_size_from_the_population_the_counts_or_the_weights(small):
    data, _ = small
    shares = {"h": {"u": 0.45, "v": 0.55}, "x": 3.1}
    for totals, population, size in [
        (None, 500, 500),
        ({"g": {"a": 100, "b": 100, "c": 100}}, None, 300),
        (None, None, data["d"].sum()),
    ]:
        w = calopt.rake(data, totals, shares=shares, population=population, weights="d").weights
        assert_allclose(
            [w.sum(), w @ (data["h"] == "u"), w @ data["x"]], size * np.array([1, 0.45, 3.1])
        )
    only_a_mean = calopt.rake(data, shares={"x": 3.1}, weights="d").weights
    assert only_a_mean.sum() == pytest.approx(data["d"].sum())


def test_rescaling_is_explicit_and_recorded(small):
    data, _ = small
    totals = {"g": {"a": 30, "b": 30, "c": 40}, "h": {"u": 50, "v": 51}}
    with pytest.raises(calopt.InputError, match="sum to 101, but those of 'g' sum to 100.*rescale"):
        calopt.rake(data, totals)
    result = calopt.rake(data, totals, rescale=True)
    assert_allclose(result.margins["after"][3:], [5000 / 101, 5100 / 101])
    assert "101" in result.notes[0] in repr(result)
    with pytest.raises(calopt.InputError, match="more than the 0.5%"):
        calopt.rake(data, totals, rescale=0.005)
    shares = calopt.rake(data, shares={"g": dict.fromkeys("abc", 0.33)}, rescale=True)
    assert_allclose(shares.margins["after"], 40 / 3)


def test_overlapping_tables_are_reconciled_on_what_they_share(sample, population):
    keys = [("sex", "age"), ("region", "sex")]
    rounded = {key: population.groupby(list(key)).size().round(-2) for key in keys}
    with pytest.raises(calopt.InputError, match="for 'sex' = "):
        calopt.rake(sample, rounded, weights="d")
    w = calopt.rake(sample, rounded, weights="d", rescale=True).weights
    assert_allclose(w.groupby([sample["sex"], sample["age"]]).sum(), rounded[keys[0]])


def test_the_frame_is_untouched_and_its_index_kept():
    data = pd.DataFrame({"g": list("aab"), "d": [1.0, 3, 2]}, index=["x", "x", "y"])
    before = data.copy()
    result = calopt.rake(data, {"g": {"a": 8, "b": 2}}, weights="d")
    pd.testing.assert_frame_equal(data, before)
    data["d"] = 0.0
    taken = result.weights
    taken.iloc[0] = 99
    expected = pd.Series([2.0, 6, 2], index=before.index, name="weight")
    pd.testing.assert_series_equal(result.weights, expected)


AB = {"g": {"a": 1, "b": 1}}


@pytest.mark.parametrize(
    ("columns", "totals", "options", "words"),
    [
        ({"g": list("aa")}, AB, {}, "'g' has a target but no sample rows for 'b'"),
        ({"g": list("ab"), "d": [1, 0]}, AB, {"weights": "d"}, "no sample rows for 'b'"),
        ({"g": list("abcc")}, AB, {}, r"no target for 'c', found in 2 rows \(index 2, 3\)"),
        ({"g": ["a", None, "b"]}, AB, {}, r"'g' is missing in 1 row \(index 1\)"),
        ({"x": [1, np.inf]}, {"x": 3}, {}, "'x' is missing or infinite"),
        ({"x": pd.array([1, None])}, {"x": 3}, {}, "'x' is missing in"),
        ({"x": [0, 0]}, {"x": 3}, {}, "only zeros"),
        ({"x": ["1", "two"]}, {"x": 3}, {}, "'two'.*mapping from level"),
        ({"gg": list("ab")}, AB, {}, "no column 'g'.*Did you mean 'gg'"),
        ({"g": list("ab"), "d": [1, -1]}, AB, {"weights": "d"}, r"'d' \(weights\) is negative"),
        ({"g": list("ab")}, AB, {"weights": pd.Series([1, 1], [1, 2])}, "index of the data"),
        ({"g": list("ab")}, AB, {"weights": [1, 2, 3]}, "2 rows"),
        ({"g": list("ab"), "v": [1, 0]}, AB, {"scale": "v"}, "not positive"),
        ({"g": list("ab")}, {"g": [1, 1]}, {}, "never by position"),
        ({"g": list("ab")}, {"g": {"a": np.nan, "b": 1}}, {}, "'g' = 'a' is nan"),
        ({"g": list("ab")}, {"g": {"a": -1, "b": 3}}, {}, "cannot be negative"),
        ({"g": list("ab")}, {"g": pd.Series([1, 1, 2], list("abb"))}, {}, "two targets for 'b'"),
        ({"g": ["aB", "ab"]}, {"g": {"ab": 1, "AB": 1}}, {}, "'aB'.*could be any"),
        ({"g": list("ab"), "x": 1}, {("x", "g"): AB["g"]}, {}, "within="),
        (
            {"g": list("ab"), "h": list("uv")},
            {("g", "h"): {("a", "u"): 1, ("b", "u"): 0, ("a", "v"): 0}},
            {},
            r"no target for \('b', 'v'\)",
        ),
        ({"g": list("ab")}, {}, {}, "no targets"),
        ({"g": list("ab")}, AB, {"ratio_bounds": (2, 0.5)}, "lower bound first"),
        ({"g": list("ab")}, AB, {"ratio_bounds": 2}, "must be a pair"),
        (
            {"g": list("ab")},
            AB,
            {"ratio_bounds": (0.5, 2), "weight_bounds": (3, 9)},
            "no possible weight",
        ),
        (
            {"g": list("ab")},
            AB,
            {"weights": [0.5, 2], "entropy": "cross", "method": "bregman"},
            "outside",
        ),
        ({"g": list("ab")}, AB, {"tol": 0}, "tol must be"),
        ({"g": list("ab")}, AB, {"max_iter": 0.5}, "max_iter must be"),
        ({"g": list("ab")}, AB, {"method": "gce"}, "Did you mean 'gec'"),
    ],
)
def test_bad_input_names_its_cause(columns, totals, options, words):
    with pytest.raises(calopt.InputError, match=words):
        calopt.calibrate(pd.DataFrame(columns), totals, **options)


def test_percentages_are_not_taken_for_shares():
    with pytest.raises(calopt.InputError, match="sum to 100, not 1. Divide"):
        calopt.rake(pd.DataFrame({"g": list("ab")}), shares={"g": {"a": 40, "b": 60}}, rescale=True)
