"""Arguments as pandas, Polars and Arrow give them. Each right value is worked out by hand."""

import datetime
import pickle
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import calopt
from calopt import Design, InputError, Targets

CELLS = pd.DataFrame({"a": [1, 1, 2, 2], "b": [1, 2, 1, 2], "x": 1.0})
PEOPLE = CELLS.loc[CELLS.index.repeat([5, 6, 7, 9])].reset_index(drop=True)
SWAPPED = PEOPLE.groupby(["b", "a"]).size()


@pytest.mark.parametrize(
    "table",
    [
        SWAPPED,
        SWAPPED.rename_axis(["B ", "A"]),
        SWAPPED.rename_axis([None, "a"]),
        SWAPPED.to_frame("count"),
        SWAPPED.unstack(),
        SWAPPED.unstack().reset_index(),
        SWAPPED.reset_index(name="n"),
        SWAPPED.reset_index("a", name="n"),
        pl.from_pandas(SWAPPED.reset_index(name="n")),
        {b: own["a"].value_counts() for b, own in PEOPLE.groupby("b")},
        pd.crosstab(PEOPLE["b"], PEOPLE["a"], margins=True),
        pd.crosstab(PEOPLE["b"], PEOPLE["a"], margins=True, margins_name="Gesamt"),
    ],
)
def test_a_cross_table_follows_the_names_of_its_axes(table):
    for targets in ({("a", "b"): table}, Targets(within={("x", "a", "b"): table})):
        assert_allclose(calopt.calibrate(CELLS, targets).weights, [5, 6, 7, 9])


def test_three_ways_with_margins():
    people = pd.concat(
        [PEOPLE.assign(c="u"), PEOPLE.assign(c="v"), PEOPLE.assign(c="v")], ignore_index=True
    )
    table = pd.crosstab([people["c"], people["b"]], people["a"], margins=True)
    found = calopt.calibrate(people.drop_duplicates(), {("a", "b", "c"): table})
    assert_allclose(found.weights, [5, 6, 7, 9, 10, 12, 14, 18])


def test_a_level_called_all_is_a_sum_only_if_the_sample_lacks_it():
    counts = {"g": {"Some": 10, "None": 20, "All": 30}}
    assert_allclose(
        calopt.calibrate(pd.DataFrame({"g": ["All", "None", "Some"]}), counts).weights, [30, 20, 10]
    )
    found = calopt.calibrate(pd.DataFrame({"g": ["None", "Some"]}), counts)
    assert_allclose(found.weights, [20, 10])
    assert "'All' was taken for the sum" in found.notes[0]


@pytest.mark.parametrize(
    "level", [str, datetime.date.fromisoformat, np.datetime64, "{}T00:00".format]
)
@pytest.mark.parametrize(
    "column",
    [pd.to_datetime, list, lambda x: pd.to_datetime(x).date, lambda x: pd.to_datetime(x, utc=True)],
)
def test_dates_match_in_any_form(column, level):
    rows = pd.DataFrame({"day": column(["2024-10-10", "2024-10-20", "2024-10-20"])})
    found = calopt.calibrate(rows, {"day": {level("2024-10-20"): 6, level("2024-10-10"): 4}})
    assert_allclose(found.weights, [4, 3, 3])


def test_spellings_that_share_a_target_are_named_or_refused():
    rows = pd.DataFrame({"code": ["1.1", "1.10", "2"], "sex": ["m", "M ", "f"]})
    assert "'M ', 'm' counted as" in calopt.calibrate(rows, {"sex": {"m": 4, "f": 2}}).notes[0]
    with pytest.raises(InputError, match="own target"):
        calopt.calibrate(rows, {"code": {"1.1": 4, "2": 2}})
    designs = [Design(pd.concat([rows] * k, ignore_index=True), 6 / k) for k in (2, 3)]
    assert_allclose(calopt.calibrate(rows, Targets.of(designs, "code")).weights, 6)


def test_long_integers_stay_whole():
    ids = [2**60, 2**60 + 1, 2**60 + 1, 2**60, None]
    rows = pl.DataFrame({"id": ids, "y": [1.0, 2, 4, 3, 9]})
    for data in (rows, rows.to_arrow(), rows.to_pandas().assign(id=pd.Series(ids, dtype=object))):
        table = Design(data).total("y", by="id", missing="omit").table
        assert (table["id"].tolist(), table["estimate"].tolist()) == (ids[:2], [4, 6])
        assert_allclose(
            calopt.glm(Design(data), "y ~ C(id)", missing="omit").table["estimate"], [2, 1]
        )
    errors = {Design(rows).replicate("bootstrap", 9, seed=seed).total("y").se for seed in ids[:2]}
    assert len(errors) == 2


def test_values_for_named_things_go_by_name_or_are_refused():
    rows = pd.DataFrame({"y": [1.0, 2, 4], "p": [3.0, 6, 6], "q": [5.0, 5, 9], "g": list("aab")})
    supplied = {"weights": ["p", "q"]}
    for given in (
        {"q": 0.1, "p": 1},
        pd.Series([0.1, 1], ["q", "p"]),
        pd.Series([1, 0.1]),
        [1, 0.1],
    ):
        found = Design(rows, 5).replicate(**supplied, multipliers=given).total("y")
        assert found.se**2 == pytest.approx(4**2 + 0.1 * 16**2)
    for given, words in (
        ({"p": 1}, "no value for 'q'"),
        ({"p": 1, "r": 1}, "names 'r'"),
        (pd.Series(1, ["p", "p"]), "twice"),
    ):
        with pytest.raises(InputError, match=words):
            Design(rows, 5).replicate(**supplied, multipliers=given)
    totals = Design(rows).total("y", by="g")
    assert totals.test(null=pd.Series({"b": 4, "a": 3})).statistic == 0


def test_a_labelled_covariance_is_never_taken_in_order():
    figures, rows = {"x": 30.0, "b": 40.0}, CELLS.assign(x=[1.0, 3, 2, 1])
    matrix = pd.DataFrame(np.diag([4.0, 9]), ["b", "x"], ["b", "x"])
    found = calopt.calibrate(rows, Targets(figures, covariance=matrix), entropy="chi2")
    assert_allclose(found.total(["x", "b"]).table["se"], [3, 2])
    with pytest.raises(InputError, match="names 'z'"):
        Targets(figures, covariance=matrix.rename(index={"b": "z"}, columns={"b": "z"}))


def test_an_allocation_uses_the_costs_of_its_table_and_needs_no_s_for_one_unit():
    table = pd.DataFrame({"N": [90, 90, 1], "S": [3, 3, np.nan], "cost": [1, 4, 2]})
    plan = calopt.allocate(table, budget=62)
    assert (plan.sizes.tolist(), plan.cost, len(plan.notes)) == ([20, 10, 1], 62, 1)
    assert calopt.allocate(table, budget=61, cost=1).sizes.tolist() == [30, 30, 1]
    with pytest.raises(
        InputError, match="'S' .sd. is missing"
    ):  # as a share, that stratum has many units
        calopt.allocate(table.assign(W=[0.5, 0.4, 0.1]), 9, size="W")
    assert "fraction" in calopt.allocate(table.assign(mean=9), cv=5, cost=1).notes[0]


@pytest.mark.parametrize("unit", [5e307, 1e-320])
def test_sizes_of_any_scale_give_probabilities(unit):
    assert_allclose(
        calopt.inclusion_probabilities(unit * np.array([1, 3, 3, 1]), 2), [0.25, 0.75, 0.75, 0.25]
    )


def test_a_dask_frame_may_be_categorized_and_changed_afterwards(sample, targets):
    rows = dd.from_pandas(sample, npartitions=2).categorize(["sex"])
    found = calopt.calibrate(rows, targets, weights="d")
    rows["income"] = 0.0
    expected = calopt.calibrate(sample, targets, weights="d")
    assert found.total("income").value == pytest.approx(expected.total("income").value)
    assert_allclose(found.weights.compute(), expected.weights)


def test_any_attrs_pass_through_imputation(sample):
    sample["income"] = sample["income"].where(sample["responded"])
    expected = calopt.impute(Design(sample), "income ~ sex", "multiple", count=2).data
    sample.attrs["waves"] = np.arange(3)
    assert calopt.impute(Design(sample), "income ~ sex", "multiple", count=2).data.equals(expected)


def test_labels_in_any_script_reach_the_report_without_a_warning(small, tmp_path):
    rows = small[0].assign(g=["東京", "$_$"] * 20, **{"$^$": 3.0})
    targets = {"g": {"東京": 150, "$_$": 160}}
    table = calopt.compare(rows, targets, weights="d", ratio_bounds=[(0.5, "$^$"), (0.4, 4)])
    with warnings.catch_warnings(action="error"):
        calopt.write_report(calopt.calibrate(rows, targets), tmp_path / "a.html", comparison=table)
    assert "東京" in (tmp_path / "a.html").read_text("utf-8")


def test_replicates_and_their_designs_do_not_hold_on_to_each_other(small):
    weighted = calopt.calibrate(*small, weights="d")
    replicated = weighted.replicate("bootstrap", 30)
    sizes = [len(pickle.dumps(each)) for each in (weighted, replicated)]
    for seed in range(5):
        weighted.replicate("bootstrap", 30, seed=seed)
        calopt.calibrate(replicated, {"x": 900 + seed})
    assert sizes == [len(pickle.dumps(each)) for each in (weighted, replicated)]


def test_a_table_that_bears_the_name_of_another_column_is_noted():
    counts = PEOPLE["b"].value_counts()
    assert "labelled 'b'" in calopt.calibrate(CELLS, {"a": counts}).notes[0]
    assert "labelled 'b'" in calopt.draw(PEOPLE, counts // 4, strata="a").notes[0]
    assert calopt.calibrate(CELLS, {"a": counts.rename_axis("code")}).notes == ()


def test_means_go_with_their_standard_deviations_and_no_cost_goes_unused(population):
    table = calopt.strata_table(population, "region", ["income", "employed"])
    given = {"sd": ["S_income", "S_employed"], "cv": {"employed": 0.05, "income": 0.02}}
    found = calopt.allocate(table, mean=["mean_employed", "mean_income"], **given)
    assert found.sizes.equals(
        calopt.allocate(table, mean=["mean_income", "mean_employed"], **given).sizes
    )
    with pytest.raises(InputError, match='cost="unit_cost"'):
        calopt.allocate(table.assign(unit_cost=9), budget=900, sd="S_income")
