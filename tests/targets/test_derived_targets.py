"""Targets of subgroups and options; means, spreads and quantiles; and the balance table."""

import json

import numpy as np
import pandas as pd
import pytest
from derivatives import assert_influence_is_that_of_the_call
from numpy.testing import assert_allclose

from calopt import Between, Design, InfeasibleError, InputError, Near, Targets, calibrate
from calopt.tables.labels import VALUE_LABELS

SEX = Targets(shares={"sex": {"f": 0.55, "m": 0.45}})
VOTE = {"vote": {"A": 0.5, "B": 0.3, "C": 0.2}}


def mean(weighted, values, rows=slice(None)):
    return np.average(np.asarray(values, float)[rows], weights=weighted.weights[rows])


def test_shares_of_a_subgroup_are_totals_of_zero_and_leave_its_size_free(poll):
    found = calibrate(poll, SEX | Targets(shares=VOTE, among={"voted": "yes"}), weights="d")
    voters = poll["voted"] == "yes"
    columns = {x: voters * ((poll["vote"] == x) - VOTE["vote"][x]) for x in "AB"}
    expected = calibrate(poll.assign(**columns), SEX | {"A": 0, "B": 0}, weights="d")
    assert_allclose(found.weights, expected.weights)
    assert found.mean("y").se == pytest.approx(expected.mean("y").se)
    table = found.balance.iloc[2:]
    assert_allclose(table[["target", "after"]].T, [[0.5, 0.3, 0.2]] * 2)
    assert table["rows"].tolist() == poll["vote"].value_counts().sort_index().tolist()
    assert table["before"].iloc[0] == pytest.approx(
        mean(Design(poll, "d"), poll["vote"] == "A", voters)
    )


def test_a_subgroup_takes_counts_means_intervals_and_several_conditions(poll):
    rows = (poll["age"] >= 50) & poll["area"].isin(["north", "east"])
    among = {"age": "50+", "area": ["north", "east"]}
    targets = Targets(population=900) | Targets(
        shares={"pay": 24, "sex": {"f": Between(0.7, 0.8), "m": None}},
        sds={"pay": 11},
        population=200,
        among=among,
    )
    found = calibrate(poll, targets, weights="d")
    assert found.weights[rows].sum() == pytest.approx(200)
    moments = [
        mean(found, x, rows) for x in (poll["pay"], (poll["pay"] - 24) ** 2, poll["sex"] == "f")
    ]
    assert_allclose(moments, [24, 121, 0.7])
    assert found.balance.set_index("statistic")["after"]["sd"] == pytest.approx(11)


def test_a_subgroup_merges_and_spreads_among_its_own_rows(poll):
    rows = poll.assign(vote=poll["vote"].mask(poll.index % 10 == 0))
    targets = Targets(shares=VOTE, among={"voted": "yes"})
    found = calibrate(rows, targets, missing="spread", merge={"vote": [["B", "C"]]})
    assert mean(found, rows["vote"] == "A", rows["vote"].notna()) == pytest.approx(0.5)
    gaps = (rows["vote"].isna() & (rows["voted"] == "yes")).sum()
    assert any(f"missing in {gaps} rows" in note for note in found.notes)
    assert found.weights[rows["vote"].isin(["B", "C"])].round(9).nunique() == 1


@pytest.mark.parametrize(
    ("shares", "among", "error", "message"),
    [
        ({"vote": {"A": 0.5, "B|C": 0.4, "D": 0.1}}, "yes", InputError, "'D' has a target but no"),
        ({"vote": {"A": 0.5, "B|C": 0.4}}, "yes", InputError, "Among voted=yes: .* sum to 0.9"),
        (VOTE, "maybe", InputError, "No row is among voted=maybe"),
        (VOTE, "yes|no", InputError, "'vote' is missing"),
        ({"age": Near(40, 1)}, "yes", InputError, "no standard error"),
        ({"age": 100}, "yes", InfeasibleError, "no weight to that subgroup"),
    ],
)
def test_a_subgroup_never_meets_its_targets_by_vanishing(poll, shares, among, error, message):
    with pytest.raises(error, match=message):
        calibrate(poll, Targets(shares=shares, among={"voted": among}))


@pytest.mark.parametrize("marks", [(1, np.nan), (1, 0), (True, False), ("Yes", "No"), ("TV", None)])
def test_the_column_of_an_option(poll, marks):
    ticked = poll["tick"].notna()
    rows = poll.assign(tick=[marks[not x] for x in ticked])
    found = calibrate(rows, Targets(shares={"tick": {"(selected)": 0.6}}))
    assert mean(found, ticked) == pytest.approx(0.6)


@pytest.mark.parametrize("marks", [(1, 2), ("Yes", "Maybe"), (3, np.nan)])
def test_other_codes_of_an_option_are_refused(poll, marks):
    rows = poll.assign(tick=[marks[not x] for x in poll["tick"].notna()])
    with pytest.raises(InputError, match="an option that was chosen"):
        calibrate(rows, Targets(shares={"tick": {"(selected)": 0.6}}))


@pytest.mark.parametrize("join", [";".join, " | ".join, ", ".join, list, str])
def test_lists_of_options(poll, join):
    lists = poll["media"].fillna("").str.split(";").map(lambda x: list(filter(None, x)))
    wanted = {"(has TV)": 0.7, "(has social media)": 0.5, "(has radio)": None}
    found = calibrate(poll.assign(media=lists.map(join)), Targets(shares={"media": wanted}))
    held = [mean(found, lists.map(lambda own, x=x: x in own)) for x in ("tv", "social media")]
    assert_allclose(held, [0.7, 0.5])
    with pytest.raises(InputError, match="no sample row with that option"):
        calibrate(
            poll.assign(media=lists.map(join)), Targets(shares={"media": {"(has media)": 0.2}})
        )


def test_codes_of_options_are_whole_and_a_missing_level_is_no_blank():
    rows = pd.DataFrame({"q": ["1 2", "12", None, "2", "99"]})
    targets = Targets(shares={"q": {"(has 1)": 0.4}})
    w = calibrate(rows, targets, missing_levels=99, missing="spread").weights
    assert_allclose(w[:4] / w[:4].sum(), [0.4, 0.2, 0.2, 0.2])


TRIAL = Targets(shares={"age": 50}, sds={"age": 17}, quantiles={"pay": {0.5: 22, 0.9: 40}})


@pytest.mark.parametrize("entropy", ["kl", "chi2", "el"])
def test_a_published_table_is_met_and_shown_in_its_own_units(poll, entropy):
    found = calibrate(poll, TRIAL, weights="d", entropy=entropy)
    columns = (poll["age"], (poll["age"] - 50) ** 2, poll["pay"] <= 22, poll["pay"] <= 40)
    assert_allclose([mean(found, x) for x in columns], [50, 289, 0.5, 0.9])
    table = found.balance.iloc[1:]
    assert_allclose(table[["target", "after"]].T, [[50, 17, 0.5, 0.9]] * 2)
    before = np.average(poll["age"], weights=poll["d"])
    sd = np.average((poll["age"] - before) ** 2, weights=poll["d"]) ** 0.5
    assert_allclose(table["gap_before"][:2], [(before - 50) / 17, sd / 17 - 1])
    assert "gap before" in repr(found)


@pytest.mark.parametrize(
    ("targets", "options"),
    [
        (TRIAL, {}),
        (TRIAL | SEX, {"sd_tolerance": 0.03}),
        (TRIAL | Targets(shares={"land": {"Chile": 0.3, "Peru": 0.7}}), {"by": "land"}),
        (Targets(shares=VOTE, among={"voted": "yes"}), {"sum_to": 50}),
        (Targets(shares={"media": {"(has tv)": 0.5}}), {"entropy": "el"}),
    ],
)
def test_the_variance_follows_the_whole_call(poll, targets, options):
    def weigh(rows):
        return calibrate(rows, targets, weights="d", linearization="fitted", **options)

    assert_influence_is_that_of_the_call(weigh, poll)


def test_tolerances_are_intervals_in_standard_deviations(poll):
    targets = Targets({"sex": {"f": 700, "m": 300}}, {"age": 45, "pay": 26}, sds={"age": 15})
    found = calibrate(poll, targets, sd_tolerance=0.1)
    share, sd = 0.1 * 0.21**0.5, poll["pay"].std(ddof=0)
    by_hand = Targets(
        population=1000,
        shares={
            "sex": {"f": Between(0.7 - share, 0.7 + share), "m": None},
            "age": Between(43.5, 46.5),
            "pay": Between(26 - sd / 10, 26 + sd / 10),
            "squares": Between(13.5**2, 16.5**2),
        },
    )
    expected = calibrate(poll.assign(squares=(poll["age"] - 45) ** 2), by_hand)
    assert_allclose(found.weights, expected.weights, 1e-6)
    assert found.balance["gap_after"].abs().max() == pytest.approx(0.1)
    only = calibrate(poll, targets, sd_tolerance={"pay": 0.1}).balance.set_index("variable")
    assert_allclose(only["gap_after"][["sex", "pay"]], [0, 0, -0.1], atol=1e-7)
    with pytest.raises(InputError, match="names 'wage'"):
        calibrate(poll, targets, sd_tolerance={"wage": 0.1})


def test_controls_take_on_a_treated_group_and_its_error(poll):
    treated, controls = (own.reset_index(drop=True) for _, own in poll.groupby("land"))
    asked = {"variables": "sex", "sds": "age", "quantiles": {"pay": 0.5}}
    found = calibrate(controls, Targets.of(treated, **asked))
    centre = treated["age"].mean()
    assert found.weights.sum() == pytest.approx(len(treated))
    assert mean(found, (controls["age"] - centre) ** 2) == pytest.approx(treated["age"].var(ddof=0))
    found = calibrate(controls, Targets.of(Design(treated), **asked))
    assert found.mean("age").se == pytest.approx(Design(treated).mean("age").se)
    ours, theirs = (x.variance("age").se for x in (found, Design(treated)))
    assert ours == pytest.approx(theirs, 0.01)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"sds": {"age": 17}, "population": 9}, "about its target mean"),
        ({"sds": {"age": -1}}, "above zero"),
        ({"quantiles": {"pay": {50: 22}}}, "order of a quantile"),
        ({"quantiles": {"pay": {0.2: 22, 0.5: 22}}}, "must rise"),
        ({"quantiles": {"pay": {0.5: 1e6}}}, "no sample row above"),
        ({"shares": {"media": {"(has tv)": 0.5, "radio": 0.5}}}, "mix options"),
    ],
)
def test_figures_that_make_no_sense_are_refused(poll, given, message):
    with pytest.raises(InputError, match=message):
        calibrate(poll, Targets(**given))


def test_margins_print_as_percentages_with_their_rows_and_aligned_decimals():
    rows = pd.DataFrame({"g": list("aabbbc"), "d": [1000, 2928.571, 3000, 4000, 4733.33, 7625]})
    lines = repr(calibrate(rows, {"g": {"a": 4000, "b": 12000.2, "c": 7999.8}}, weights="d"))
    assert "efficiency" in lines
    assert [line.split() for line in lines.splitlines()[-3:]] == [
        ["g", "a", "2", "16.7%", "16.9%", "16.7%", "4,000"],
        ["g", "b", "3", "50.0%", "50.4%", "50.0%", "12,000"],
        ["g", "c", "1", "33.3%", "32.7%", "33.3%", "8,000"],
    ]
    assert len({line.index("%") for line in lines.splitlines()[-3:]}) == 1


def test_shares_of_some_households_leave_their_number_free(sample, population):
    design, persons = Design(sample.assign(d=0.8 * sample["d"]), "d"), Targets.of(population, "sex")
    shares = {"tenure": {"owner": 0.55, "tenant": 0.45}}
    some, every = (
        calibrate(
            design,
            persons,
            same_within="household",
            household_targets=Targets(shares=shares, among=x),
        )
        for x in ({"region": "East"}, None)
    )
    assert some.weights.groupby(sample["household"]).first().sum() == pytest.approx(20_000, 0.01)
    assert any("keep their number under the input weights, 16,000" in note for note in every.notes)


@pytest.mark.parametrize(
    "labels", [{0: "Pas cité", 1: "Cité"}, {1: "Ja", 2: "Nein"}, {1: "No", 2: "Yes"}]
)
@pytest.mark.parametrize("as_codes", [False, True])
def test_the_codes_of_an_option_decide_in_any_language(labels, as_codes):
    no, yes = sorted(labels, key=lambda code: labels[code] in ("Cité", "Ja", "Yes"))
    rows = pd.DataFrame({"some": [yes, no, no], "none": no, "odd": [9, no, no]})
    rows = rows if as_codes else rows.map((labels | {9: "Weiß nicht"}).get)
    pairs = [[str(code), label] for code, label in (labels | {9: "Weiß nicht"}).items()]
    rows.attrs[VALUE_LABELS] = json.dumps(dict.fromkeys(rows, pairs))
    assert_allclose(calibrate(rows, {"some": {"(selected)": 5}}).weights, [5, 1, 1])
    for name, message in (
        ("none", "no sample row with that"),
        ("odd", "an option that was chosen"),
    ):
        with pytest.raises(InputError, match=message):
            calibrate(rows, {name: {"(selected)": 2}})


def test_a_quantile_at_the_greatest_value_is_taken_just_below():
    rows = pd.DataFrame({"x": [1, 2, 3, 3]})
    found = calibrate(rows[:3], Targets.of(rows, [], quantiles={"x": 0.9}))
    assert_allclose(found.weights, [1, 1, 2])
