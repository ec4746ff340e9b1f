"""Whole weights, by the cube method."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from calopt import Design, InputError, Near, Targets, calibrate
from calopt.convex.cube import cube

SEX, AREA = {"f": 260, "m": 240}, {"north": 90, "east": 140, "south": 150, "west": 120}


def test_the_cube_keeps_every_chance_and_all_but_a_few_units_of_each_total():
    rng = np.random.default_rng(0)
    pi, x = rng.uniform(0.05, 0.95, 40), rng.lognormal(size=(40, 2))
    pi *= pi.sum().round() / pi.sum()
    matrix, copies = np.column_stack([np.ones(40), x]), 2000
    every = sparse.kron(sparse.identity(copies), matrix)  # independent problems in one call
    drawn = cube(np.tile(pi, copies), every, np.tile([0, 1, 1], copies), rng).reshape(copies, 40)
    assert np.isin(drawn, (0, 1)).all()
    assert_array_equal(drawn.sum(axis=1), pi.sum().round())
    assert np.abs((drawn.mean(axis=0) - pi) / np.sqrt(pi * (1 - pi) / copies)).max() < 3.6
    assert (np.abs((drawn - pi) @ x) <= np.sort(x, axis=0)[-3:].sum(axis=0)).all()
    assert (((drawn - pi) @ x).std(axis=0) < 0.7 * np.sqrt((pi * (1 - pi)) @ x**2)).all()


@pytest.mark.parametrize("seed", range(4))
def test_the_first_two_margins_hold_exactly_and_every_miss_is_listed(poll, seed):
    targets = {"pay": 11_300, "sex": SEX, "area": AREA, "age": {"18-49": 230, "50+": 270}}
    first = calibrate(poll, targets, weights="d")
    found = first.rounded(seed=seed)
    w = found.weights
    assert (w == w.round()).all()
    assert (w - first.weights).abs().max() < 1
    assert (w.groupby(poll["sex"]).sum().to_dict(), w.groupby(poll["area"]).sum().to_dict()) == (
        SEX,
        AREA,
    )
    young = w[poll["age"] < 50].sum()
    assert abs(young - 230) <= 2
    assert sorted(found.misses["variable"]) == ["age"] * 2 * int(young != 230) + ["pay"]
    assert found.misses.set_index("variable")["reached"]["pay"] == pytest.approx(w @ poll["pay"])
    assert_array_equal(w, first.rounded(seed=seed).weights)


def test_counts_that_are_no_whole_numbers_end_next_to_them_in_each_group(poll):
    shares = {"sex": {"f": 0.517, "m": 0.483}, "area": {x: n / 500 for x, n in AREA.items()}}
    first = calibrate(poll, Targets(shares=shares), weights="d", by="land")
    for seed in range(5):
        table = first.rounded(seed=seed).margins
        assert (table["after"] - table["target"]).abs().max() < 1


def test_a_household_keeps_one_weight_and_small_weights_are_not_lost(sample, population):
    homes = population.drop_duplicates("household")
    counts = {x: (homes[x].value_counts() // 100).to_dict() for x in ("tenure", "region")}
    counts["region"]["East"] += sum(counts["tenure"].values()) - sum(counts["region"].values())
    persons = {"sex": population["sex"].value_counts() // 100}
    rows = sample.assign(d=sample["d"].mask(sample.index == 1, 0) / 100)
    first = calibrate(rows, persons, weights="d", same_within="household", household_targets=counts)
    assert first.weights.round().sum() < 100
    found = first.rounded()
    by_home = found.weights.drop(1).groupby(sample["household"])
    assert (by_home.nunique().max(), found.weights[1]) == (1, 0)
    assert set(found.misses["variable"]) <= {"sex"}
    assert found.weights.sum() == pytest.approx(persons["sex"].sum(), abs=4)
    assert any("weights to zero" in note for note in found.notes)


def test_the_variance_has_that_of_rounding_too(poll):
    rows = poll[:120].assign(all=120)
    census = Design(rows, 1, fpc="all")  # so that nothing else varies
    first = calibrate(census, {"sex": {"f": 80, "m": 100}, "pay": 1.55 * rows["pay"].sum()})
    totals = [first.rounded(seed=seed).weights @ rows["age"] for seed in range(150)]
    found = first.rounded().total("age")
    assert found.se == pytest.approx(np.std(totals), 0.15)
    assert np.mean(totals) == pytest.approx(first.total("age").value, abs=3 * found.se / 150**0.5)


def test_weights_under_one_leave_a_subsample_whose_variance_later_steps_and_replicates_keep(poll):
    counts = {"sex": {"f": 40, "m": 35}}
    found = calibrate(poll, counts, weights=1).rounded()
    kept = poll[found.weights > 0]
    expected = calibrate(kept, counts).mean("pay").se  # of a plain sample of these 75
    replicated = found.replicate("jackknife")
    for design in (found, calibrate(found, counts), replicated):
        assert design.mean("pay").se == pytest.approx(expected, 0.03)
        assert design.proportion("sex").table["se"].max() < 1e-9
    columns = replicated.replicate_weights
    assert (columns[found.weights == 0] == 0).all(axis=None)
    deviations = poll["pay"] @ columns / columns.sum() - found.mean("pay").value
    written = np.sqrt(replicated.replicate_multipliers @ deviations**2)
    assert written == pytest.approx(expected, 0.03)


def test_a_missed_target_has_its_miss_as_its_error(poll):
    found = calibrate(poll, {"sex": SEX, "pay": 11_300}, weights="d").rounded().total("pay")
    assert found.se == pytest.approx(abs(found.value - 11_300), 1e-5)


@pytest.mark.parametrize("cut", [False, True])
def test_misses_are_in_the_terms_of_their_targets_and_soft_ones_have_none(poll, cut):
    targets = Targets({"sex": SEX, "age": Near(30_000, 3000)}) | Targets(
        shares={"pay": 22}, sds={"pay": poll["pay"].std()}, among={"sex": "f"}
    )
    first = calibrate(poll, targets, weights="d")
    found = first.trim(mean_bounds=(None, 1.3), keep_targets=False) if cut else first.rounded()
    misses, w = found.misses, found.weights * (poll["sex"] == "f")
    assert "age" not in set(misses["variable"])
    own = misses[misses["variable"] == "pay among sex=f"].sort_values("level", na_position="first")
    mean = np.average(poll["pay"], weights=w)
    assert_allclose(own["target"], [22, poll["pay"].std()])
    assert_allclose(own["reached"], [mean, np.average((poll["pay"] - mean) ** 2, weights=w) ** 0.5])


def test_many_levels_and_rows_keep_two_margins():
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"a": rng.integers(150, size=8000), "b": rng.integers(40, size=8000)})
    hidden = pd.Series(rng.integers(4, size=8000))
    targets = {name: hidden.groupby(rows[name]).sum() for name in "ab"}
    found = calibrate(rows, targets, weights=rng.uniform(0.5, 2, 8000)).rounded()
    assert_allclose(found.margins["after"], found.margins["target"], 0, 0)


def test_a_bound_that_rounding_passes_is_noted_and_whole_weights_are_final(poll):
    found = calibrate(poll, {"sex": SEX}, weights="d", weight_bounds=(None, 2.2)).rounded()
    assert any("past a bound" in note for note in found.notes)
    with pytest.raises(InputError, match="keep_targets=False"):
        found.trim(weight_bounds=(None, 2))
