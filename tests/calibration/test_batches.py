"""Groups and replicates that are solved together give what they give one by one."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import calopt
from benchmarks import workloads
from calopt import Design, Targets
from calopt.calibration import all_groups
from calopt.calibration.solving.in_batches import solve_in_batches
from calopt.variance.replication import replays

DATA, SHARES = workloads.groups(8, 250)
DATA = DATA.assign(
    x=np.exp(DATA["y"] / 50),
    psu=np.arange(len(DATA)) // 20,
    cap=2.2 * DATA["d"] + 3,
    z=DATA["y"] - 50,
).sample(frac=1, random_state=0)
HIDDEN = DATA["d"] * (1 + 0.2 * (DATA["z"] > 0))
TABLES = Targets.of(DATA, ["c0", "c1", "x", "z", ("x", "c3")], weights=HIDDEN, by="g")
ROUNDED = {name: {k: round(x, 2) + 0.001 for k, x in own.items()} for name, own in SHARES.items()}
SIZES = {"g": dict.fromkeys(range(8), 9000)}


def one_by_one(monkeypatch, work, batched):
    """Its result with batches, which must have taken so many groups, and without."""
    taken = []

    def counted(groups):
        taken.append(len(found := solve_in_batches(groups)))
        return found

    monkeypatch.setattr(all_groups, "solve_in_batches", counted)
    found = work()
    assert taken == [batched]
    monkeypatch.setattr(all_groups, "solve_in_batches", lambda groups: {})
    return found, work()


@pytest.mark.parametrize(
    ("targets", "options"),
    [
        (Targets(shares=SHARES), {}),
        (Targets(shares=SHARES), {"mean_bounds": (0.3, 2.5), "sum_to": "n"}),
        (Targets(shares=SHARES), {"weight_bounds": (0.3, 3), "sum_to": "n", "entropy": "chi2"}),
        (Targets(shares=ROUNDED), {"rescale": True, "entropy": "el", "scale": "x"}),
        (Targets(shares={"x": 2.8}), {"entropy": "hellinger", "linearization": "fitted"}),
        (Targets(SIZES, SHARES), {"entropy": "sinh"}),
        (Targets(shares=SHARES), {"entropy": "logit", "ratio_bounds": (0.3, 3)}),
        (TABLES, {"weight_bounds": (DATA["d"] / 2, "cap"), "scale": DATA["x"].to_numpy()}),
        (TABLES, {"method": "bregman", "entropy": "shifted_kl"}),
        (TABLES, {"best_effort": True, "missing": "spread", "linearization": "robust"}),
    ],
)
def test_groups_in_a_batch_have_their_own_weights_margins_and_errors(targets, options, monkeypatch):
    design = Design(DATA, "d", clusters="psu")
    found, expected = one_by_one(
        monkeypatch, lambda: calopt.calibrate(design, targets, by="g", **options), 8
    )
    found = pickle.loads(pickle.dumps(found))
    assert found.notes == expected.notes
    assert_allclose(found.weights, expected.weights, 1e-7)
    for table in (lambda x: x.margins, lambda x: x.balance, lambda x: x.mean("y", by="c2").table):
        pd.testing.assert_frame_equal(table(found), table(expected), rtol=1e-6, atol=1e-7)
    assert found.diagnostics.max_error <= 1e-9
    assert found.diagnostics.at_upper == expected.diagnostics.at_upper


def test_a_group_that_needs_a_note_is_solved_on_its_own(monkeypatch):
    data = DATA.assign(x=DATA["x"].mask((DATA["g"] == 2) & (DATA["z"] > 25), 99))
    data.loc[data["g"] == 3, "x"] *= 100
    targets = {k: Targets(shares={"x": own["x"].mean()}) for k, own in data.groupby("g")}
    targets[5] = Targets(shares={"x": 3.9})
    found, expected = one_by_one(
        monkeypatch, lambda: calopt.calibrate(data, targets, by="g", entropy="chi2"), 6
    )
    assert found.notes == expected.notes
    assert [note[:5] for note in found.notes] == ["g = 2", "g = 5"]
    assert_allclose(found.weights, expected.weights, 1e-7)


def test_a_group_with_a_further_dependence_among_its_columns_is_solved_too(monkeypatch):
    data = DATA.assign(twin=DATA["c0"].where(DATA["g"] == 1, DATA["c0"].to_numpy()[::-1]))
    shares = {"c0": SHARES["c0"], "twin": SHARES["c0"]}
    found, expected = one_by_one(monkeypatch, lambda: calopt.rake(data, shares=shares, by="g"), 7)
    pd.testing.assert_frame_equal(found.margins, expected.margins, atol=1e-8)


@pytest.mark.parametrize(
    ("data", "options", "batched"),
    [
        (DATA[(DATA["g"] != 4) | (DATA["c1"] != "L002")], {}, 7),
        (DATA.assign(c1=DATA["c1"].mask(DATA["g"] == 4)), {}, 0),
        (DATA, {"ratio_bounds": (0.99, 1.01)}, 0),
        (DATA, {"max_iter": 1}, 0),
    ],
)
def test_the_errors_are_those_of_the_groups_on_their_own(data, options, batched, monkeypatch):
    def said():
        with pytest.raises(calopt.CaloptError) as caught:
            calopt.rake(data, shares=SHARES, weights="d", by="g", **options)
        return type(caught.value), str(caught.value)

    found, expected = one_by_one(monkeypatch, said, batched)
    assert found == expected


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"by": "g"},
        {"ratio_bounds": (0.4, 1.8)},
        {"entropy": "el", "sum_to": "n"},
    ],
)
def test_replicates_in_a_block_are_each_the_calibration_of_their_own_weights(options, monkeypatch):
    design = Design(DATA, "d", clusters="psu").replicate("bootstrap", 7)
    shares = Targets(shares={name: SHARES[name] for name in ("c0", "c3")})
    monkeypatch.setattr(replays, "_BLOCK", 4)
    found = calopt.calibrate(design, shares, **options).replicate_weights
    for name, weights in design.replicate_weights.items():
        expected = calopt.calibrate(DATA, shares, weights=weights, **options).weights
        scale = found[name].sum() / expected.sum() if "sum_to" in options else 1
        assert_allclose(found[name], expected * scale, 1e-7)


def test_a_replicate_that_fails_leaves_the_others_of_its_block(monkeypatch):
    data = DATA.assign(rare=np.where(DATA["psu"] == 3, "yes", "no"))
    shares = {"rare": {"yes": 0.01, "no": 0.99}, "c0": SHARES["c0"]}
    design = Design(data, "d", clusters="psu")
    with pytest.raises(calopt.CaloptError, match="Replicate 4 failed"):
        calopt.rake(design.replicate("jackknife"), shares=shares)
    dropping = design.replicate("jackknife", on_failure="drop")
    found = calopt.rake(dropping, shares=shares).replicate_weights
    monkeypatch.setattr(replays, "_BLOCK", 1)
    pd.testing.assert_frame_equal(found, calopt.rake(dropping, shares=shares).replicate_weights)
    assert found.shape[1] == 99


def test_a_block_is_as_small_as_its_longest_step_needs(monkeypatch):
    """A model has few weights, but is fitted to those of all rows."""
    sizes, in_block = [], replays.Replication._in_block
    monkeypatch.setattr(replays, "_BLOCK_WEIGHTS", 2 * len(DATA))
    monkeypatch.setattr(
        replays.Replication, "_in_block", lambda *x: (sizes.append(len(x[2])), in_block(*x))[1]
    )
    calopt.glm(Design(DATA, "d", clusters="psu").replicate("bootstrap", 6), "y ~ x")
    assert set(sizes) == {2}


def test_a_missing_label_among_as_many_targets_as_levels_is_no_raw_error():
    data = pd.DataFrame({"sex": pd.array(["f", "m"], "string")})
    with pytest.raises(calopt.InputError, match="no target for 'm'"):
        calopt.rake(data, {"sex": {"f": 2, pd.NA: 3}})
