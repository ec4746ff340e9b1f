"""Levels that hold several values, free levels, and labels that count as missing."""

import functools
import json

import numpy as np
import pandas as pd
import pytest
from derivatives import assert_influence_is_that_of_the_call
from numpy.testing import assert_allclose

from calopt import Design, InputError, Targets, calibrate
from calopt.tables.bands import band_of
from calopt.tables.labels import VALUE_LABELS


def shares(weighted, classes):
    return (weighted.weights.groupby(np.asarray(classes)).sum() / weighted.weights.sum()).tolist()


@pytest.mark.parametrize(
    ("label", "inside", "outside"),
    [
        ("18-34", [18, 34], [17.9, 34.1]),
        ("Aged 18 – 34 years", [18, 34], [17, 35]),
        ("35 to 64", [35, 64], [34, 65]),
        ("65+", [65, 1e9], [64.9]),
        ("65 years and over", [65], [64]),
        ("Y_GE65", [65], [64]),
        ("Y15-24", [15, 24], [25]),
        ("over 65", [65.1], [65]),
        ("under 18", [-1, 17.99], [18]),
        ("<=18", [18], [18.1]),
        ("17 or younger", [17], [18]),
        ("18 to under 35", [18, 34.99], [35]),
        ("$10,000 to $14,999", [10_000, 14_999], [10, 15_000]),
        ("Less than $10,000", [9999], [10_000]),
        ("-5--1", [-5, -1], [0]),
        ("(0.5, 1.5]", [0.6, 1.5], [0.5]),
        (pd.Interval(0, 10, "left"), [0, 9.9], [10]),
    ],
)
def test_a_band_holds_what_it_says(label, inside, outside):
    band = band_of(label)
    held = [band.low <= x <= band.high for x in inside + outside]
    assert held == [True] * len(inside) + [False] * len(outside)


@pytest.mark.parametrize(
    "label", ["34-18", "2020-01-05", "north", "18", "under 10.000", "1-2-3", 7]
)
def test_other_labels_are_no_bands(label):
    assert band_of(label) is None


@pytest.mark.parametrize("kind", [int, float, np.float32, "Int64", str, "category"])
def test_bands_give_the_weights_of_the_recoded_column(poll, kind):
    figures = {"under 35": 0.3, "35 to 64": 0.5, "65+": 0.2}
    cut = np.array(list(figures))[np.digitize(poll["age"], [35, 65])]
    targets = Targets(shares={"age": figures, "sex": {"f": 0.6, "m": 0.4}})
    found, expected = (
        calibrate(poll.assign(age=x), targets, weights="d") for x in (poll["age"].astype(kind), cut)
    )
    assert_allclose(found.weights, expected.weights)
    assert found.mean("y").se == pytest.approx(expected.mean("y").se)
    assert found.notes == ()


def test_bands_of_many_values_and_of_narrower_bands():
    x = np.random.default_rng(0).uniform(0, 3, 3000)
    x[:50] = 0
    targets = Targets(shares={"x": {0: 0.1, "over 0 to 1": 0.3, "over 1": 0.6}})
    found = calibrate(pd.DataFrame({"x": x}), targets)
    assert_allclose(shares(found, np.digitize(x, [0, 1], True)), [0.1, 0.3, 0.6])
    rows = pd.DataFrame({"age": ["18-24", "25-34", "35-64", "65+"]})
    assert_allclose(calibrate(rows, {"age": {"18-34": 6, "35+": 14}}).weights, [3, 3, 7, 7])
    with pytest.raises(InputError, match="'25-34' lies only partly in the band '18-29'"):
        calibrate(rows, {"age": {"18-29": 6, "(other)": 14}})


def test_a_cross_table_may_have_other_bands_in_each_row_and_than_another_table(poll):
    cells = {("18-44", "f"): 20, ("45+", "f"): 30, ("18-29", "m"): 10, ("(other)", "m"): 40}
    found = calibrate(poll, {("age", "sex"): cells, "age": {"under 65": 80, "65+": 20}})
    old = poll["age"] >= np.where(poll["sex"] == "f", 45, 30)
    assert_allclose(shares(found, 2 * (poll["sex"] == "m") + old), [0.2, 0.3, 0.1, 0.4])
    assert_allclose(shares(found, poll["age"] >= 65), [0.8, 0.2])


@pytest.mark.parametrize(
    ("name", "levels"),
    [
        ("age", ["18-35", "35-64", "65+"]),
        ("age", ["18-100", "95+"]),
        ("age", [40, "18-40", "41+"]),
        ("area", ["north|east", "east|south", "west"]),
        ("area", ["north|atlantis", "atlantis", "(other)"]),
    ],
)
def test_overlaps_are_refused_whether_or_not_a_row_is_in_them(poll, name, levels):
    with pytest.raises(InputError, match="overlap"):
        calibrate(poll, {name: dict.fromkeys(levels, 10)})


def test_a_label_of_the_sample_is_never_read_as_a_set():
    rows = pd.DataFrame({"g": ["a", "a|b", "(other)", "1-5", "3-9"]})
    counts = dict(zip(rows["g"], [1, 2, 3, 4, 5], strict=True))
    assert_allclose(calibrate(rows, {"g": counts}).weights, [1, 2, 3, 4, 5])


def test_a_value_between_bands_is_refused_with_a_way_out():
    rows = pd.DataFrame({"age": [20, 34.5, 40]})
    with pytest.raises(InputError, match="no target for 34.5.*'18 to under 35'"):
        calibrate(rows, {"age": {"18-34": 6, "35+": 4}})
    assert_allclose(calibrate(rows, {"age": {"18 to under 35": 6, "35+": 4}}).weights, [3, 3, 4])


@pytest.mark.parametrize("ages", [[20, 70, 97, 98], ["20", "70", "97 or older", "Don't know"]])
def test_the_code_of_no_answer_is_in_no_open_band(ages):
    rows, targets = pd.DataFrame({"age": ages}), {"age": {"18-64": 6, "65+": 6}}
    rows.attrs[VALUE_LABELS] = json.dumps({"age": [["97", "97 or older"], ["98", "Don't know"]]})
    with pytest.raises(InputError, match="label of the code 98"):
        calibrate(rows, targets)
    w = calibrate(rows, targets, missing_levels="Don't know", missing="spread").weights
    assert w[0] == pytest.approx(w[1] + w[2])


def test_what_a_slip_could_hide_in_is_noted(poll):
    rows = poll.assign(age=poll["age"].mask(poll.index < 3, 999))
    targets = {"age": {"18-64": 7, "65+": 3}, "area": {"nort|east": 4, "(other)": 6}}
    notes = " ".join(calibrate(rows, targets).notes)
    assert "'65+' holds 999, which may be a code" in notes
    assert "(other) holds 'north', 'south', 'west'" in notes
    assert "no row has 'nort'. Did you mean 'north'?" in notes


def test_a_free_level_gives_the_weights_and_error_of_an_indicator(poll):
    rows = poll.assign(north=poll["area"].eq("north") * 1.0)
    sex = {"sex": {"f": 0.55, "m": 0.45}}
    found, expected = (
        calibrate(rows, Targets(shares=x | sex), weights="d")
        for x in ({"area": {"north": 0.4, "east": None, "(other)": None}}, {"north": 0.4})
    )
    assert_allclose(found.weights, expected.weights)
    assert found.total("y").se == pytest.approx(expected.total("y").se)
    with pytest.raises(InputError, match="take 100% of the population"):
        calibrate(rows, Targets(shares={"area": {"north": 0.4, "east": 0.6, "(other)": None}}))
    with pytest.raises(InputError, match="No target of 'area' is a number"):
        Targets({"area": {"north": None}})


def test_missing_is_a_level_of_its_own_or_of_no_account_in_a_free_row(poll):
    found = calibrate(poll, Targets(shares={"vote": {"A": 0.3, "B|C": 0.5, "(missing)": 0.2}}))
    assert_allclose(shares(found, poll["vote"].fillna("none").replace("C", "B")), [0.3, 0.5, 0.2])
    cells = {("yes", "A"): 0.3, ("yes", "(other)"): 0.4, ("no", "(other)"): None}
    found = calibrate(poll, Targets(shares={("voted", "vote"): cells}))
    assert_allclose(shares(found, poll["vote"].fillna("none").replace("C", "B")), [0.3, 0.4, 0.3])
    with pytest.raises(InputError, match="'vote' is missing"):
        calibrate(poll, Targets(shares={"vote": {"A": 0.3, "(other)": 0.7}}))


@pytest.mark.parametrize("given", ["dk", ["DK", "Refused"], {"degree": "DK"}, {"DK"}])
def test_missing_levels_are_gaps_in_the_targets_only(poll, given):
    targets = Targets(shares={"degree": {"yes": 0.3, "no": 0.7}})
    found = calibrate(poll, targets, missing_levels=given, missing="spread")
    gaps = poll.assign(degree=poll["degree"].replace("DK", None))
    assert_allclose(found.weights, calibrate(gaps, targets, missing="spread").weights)
    assert len(found.proportion("degree").table) == 3
    assert any("'Refused'" in note for note in found.notes) == ("Refused" in given)


def test_a_missing_level_serves_for_amounts_and_yields_to_a_target():
    rows = pd.DataFrame({"x": ["1", "3", "9", "DK"], "g": [9, 9, 1, 1]})
    targets = Targets({"g": {9: 6, 1: 4}}, {"x": 2.5})
    found = calibrate(rows, targets, missing_levels=[9, "DK"], missing="spread")
    assert_allclose(found.weights, [1.5, 4.5, 2, 2])


@pytest.mark.parametrize("population", [None, 900, "estimated"])
def test_gaps_are_spread_beside_a_free_level(poll, population):
    targets = Targets(shares={"vote": {"A": 0.45, "(other)": None}})
    if population == "estimated":
        targets |= Targets(population=900, published_se={"population": 30})
    elif population:
        targets |= Targets(population=population)

    def weigh(rows):
        return calibrate(rows, targets, weights="d", missing="spread", linearization="fitted")

    assert weigh(poll).proportion("vote", missing="omit").table["estimate"][0] == pytest.approx(
        0.45
    )
    assert_influence_is_that_of_the_call(weigh, poll)


def test_the_error_of_a_partial_margin_and_of_bands_from_a_reference_counts(poll):
    given = {"area": {"north": 0.4, "(other)": None}}
    found = calibrate(poll, Targets(shares=given, published_se={"area": {"north": 0.02}}))
    assert found.proportion("area").contrast({"north": 1}).se == pytest.approx(0.02)
    reference = Design(poll[::2].reset_index(drop=True).assign(other=1), "d")
    found = calibrate(poll, Targets.of(reference, "age", levels={"age": ["18-49", "50+"]}))
    shares = (x.distribution("age", 49).table[["estimate", "se"]] for x in (found, reference))
    assert_allclose(*shares)


@pytest.mark.parametrize("targets", [{"shares": {"age": 50}}, {"quantiles": {"age": {0.5: 50}}}])
def test_the_code_of_no_answer_is_in_no_amount(poll, targets):
    rows, targets = poll.assign(age=poll["age"].mask(poll.index < 5, -9)), Targets(**targets)
    assert 'pass missing_levels=["-9"]' in calibrate(rows, targets).notes[0]
    rows.attrs[VALUE_LABELS] = json.dumps({"age": [["-9", "Refused"], ["89", "89 or older"]]})
    with pytest.raises(InputError, match="the code -9 has the label 'Refused'"):
        calibrate(rows, targets)
    for label in ("Refused", ["Unknown", -9]):
        found = calibrate(rows, targets, missing_levels=label, missing="spread")
        expected = np.average(rows["age"][5:], weights=found.weights[5:])
        assert found.mean("age", missing="omit").value == pytest.approx(expected)
    with pytest.raises(InputError, match="missing in 5 rows"):
        found.mean("age")
    for call in (Design(rows).mean, Design(rows).quantile, functools.partial(Targets.of, rows)):
        with pytest.raises(InputError, match="the code -9 has the label 'Refused'"):
            call("age")
    assert Design(rows).mean("age", missing="omit").value == pytest.approx(rows["age"][5:].mean())


@pytest.mark.parametrize("kinds", [["float32"], ["Float32"], ["float32", "float64"]])
def test_single_precision_is_on_the_ends_that_it_stands_for(kinds):
    rows = functools.reduce(
        pd.DataFrame.astype, kinds, pd.DataFrame({"u": [0.1, 0.3, 0.4, 0.5, 0.7]})
    )
    for targets in (
        {"u": {"up to 0.4": 3, "over 0.4": 3}},
        {"u": {"under 0.3": 1, "0.3|0.4": 2, "(other)": 3}},
        Targets(population=6, quantiles={"u": {0.5: 0.4}}),
    ):
        found = calibrate(rows, targets)
        assert_allclose(found.weights, [1, 1, 1, 1.5, 1.5])
    assert found.distribution("u", 0.4).value == pytest.approx(0.5)


def test_the_intervals_of_pandas_are_bands_and_no_merge_passes_a_free_one(poll):
    counts = pd.cut(poll["age"], [17, 20, 54, 99]).value_counts(sort=False)
    assert_allclose(calibrate(poll, {"age": 2 * counts}).weights, 2)
    figures = {"18-20": 0.05, "21-54": None, "55+": 0.4}
    assert calibrate(poll, Targets(shares={"age": figures}), merge=40).notes == ()


@pytest.mark.parametrize("order", [1, -1])
def test_the_notes_on_levels_come_from_every_source(poll, order):
    sources = [Design(poll, "d"), Design(poll[["sex", "d"]][:300], "d")][::order]
    targets = Targets.of(sources, ["sex", "age"], levels={"age": ["18-34", "(other)"]})
    notes = calibrate(poll[200:], targets, weights="d").notes
    assert sum("At the source of the targets: In 'age', (other) holds" in x for x in notes) == 1
