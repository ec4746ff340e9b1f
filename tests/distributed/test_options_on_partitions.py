"""Groups, households, soft targets and tables of estimates: Dask gives what pandas gives."""

import json
import pickle
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import calopt
from calopt import Between, Design, InfeasibleError, InputError, Near, Targets
from calopt.distributed import estimates, lockstep

pytestmark = pytest.mark.usefixtures("_in_one_thread")


def survey():
    """Households lie all over the file, and the last rows lack a region, an answer and a domain."""
    rng = np.random.default_rng(5)
    home = rng.integers(0, 500, 1200)
    rows = pd.DataFrame(
        {
            "home": home,
            "region": np.array(["north", "east", "west"])[home % 3],
            "h": home % 4,
            "psu": home % 60,
            "size": 200,
            "owns": np.where(home % 5 < 2, "yes", "no"),
            "d": rng.uniform(10, 30, 500)[home],
            "sex": rng.choice(["f", "m"], 1200),
            "age": pd.Categorical(rng.choice(["young", "old"], 1200), ["young", "old", "none"]),
            "x": rng.gamma(3, 2, 1200),
            "vote": rng.choice(["a", "b", "c", None], 1200),
            "flag": rng.integers(0, 2, 1200),
            "town": rng.integers(0, 4, 1200).astype(float),
        }
    )
    rows = rows.assign(y=rows["x"] + rng.normal(size=1200), own=rows["d"] * rng.uniform(1, 2, 1200))
    rows = rows.sort_values("region", kind="stable", ignore_index=True)
    rows.loc[1000:, ["vote", "town"]] = None
    rows.loc[rows["psu"] == 7, "town"] = 9  # a domain in one cluster
    return rows.assign(some=rows["d"].where(rows["home"] % 11 > 0, 0))


DATA = survey()
HIDDEN = DATA["d"] * (1 + 0.3 * (DATA["home"] % 7 < 3))
SHARES = {"sex": {"f": 0.55, "m": 0.45}, "age": {"young": 0.4, "old": 0.6}}
COUNTS = Targets.of(DATA, ["sex", "x"], weights=HIDDEN)
BY_REGION = Targets.of(DATA, ["sex", "x"], weights=HIDDEN, by="region")
CLUSTERED = {"weights": "d", "strata": "h", "clusters": "psu", "fpc": "size"}
X = float(HIDDEN @ DATA["x"])
SEXES = HIDDEN.groupby(DATA["sex"]).sum().to_dict()
AT_ODDS = Targets(
    {"sex": SEXES, "owns": {"yes": 9000, "no": 9000}, "x": 1.6 * X}, population=27_000
)
OWNERS = Targets(shares={"owns": {"yes": 0.45, "no": 0.55}})

CASES = {
    "shares in each group": (CLUSTERED, Targets(shares=SHARES), {"by": "region"}),
    "crossed groups": ({"weights": "some"}, Targets(shares=SHARES), {"by": ["region", "flag"]}),
    "cross-tables": (CLUSTERED, BY_REGION, {"by": "region", "ratio_bounds": (0.8, 1.5)}),
    "shares of the groups": (
        CLUSTERED,
        Targets(shares=SHARES | {"region": {"north": 0.3, "east": 0.3, "west": 0.4}}),
        {"by": "region"},
    ),
    "targets for each group": (
        {"weights": "d", "sampling": "poisson"},
        {0: {"sex": {"f": 7000, "m": 6000}}, 1: Targets({"x": Near(80_000, 900)})},
        {"by": "flag", "entropy": "el"},
    ),
    "groups that are clusters": (CLUSTERED, Targets(shares={"x": 6}), {"by": "psu"}),
    "households": (CLUSTERED, COUNTS, {"same_within": "home", "linearization": "fitted"}),
    "loose households": ({"weights": "some"}, Targets(shares=SHARES), {"same_within": "home"}),
    "household targets": (
        {"weights": "own", "clusters": "home"},
        Targets(shares=SHARES),
        {"same_within": ["h", "home"], "household_targets": OWNERS, "unequal_weights": "mean"},
    ),
    "households in groups": (
        CLUSTERED,
        BY_REGION,
        {"same_within": "home", "by": "region", "entropy": "logit", "ratio_bounds": (0.5, 2)},
    ),
    "near": (CLUSTERED, {"sex": SEXES, "x": Near(1.1 * X, 0.02 * X)}, {}),
    "near, by bregman": (
        {"weights": "some", "strata": "h"},
        Targets({"x": Near(1.1 * X, 0.02 * X)}, population=27_000),
        {"method": "bregman", "entropy": "el", "linearization": "fitted"},
    ),
    "relaxed": (CLUSTERED, AT_ODDS.relaxed(0.01), {"ratio_bounds": (0.5, 2)}),
    "relaxed households": (CLUSTERED, AT_ODDS.relaxed(0, 0.1), {"same_within": "home"}),
    "relaxed, by bregman": ({"weights": "d"}, AT_ODDS.relaxed(), {"method": "bregman"}),
    "a relaxed zero": (
        {"weights": "d"},
        {"sex": SEXES, "flag": Between(0, 0, importance=0.2)},
        {"entropy": "chi2"},
    ),
    "relaxed groups": (CLUSTERED, BY_REGION.relaxed(0.02, 0.05), {"by": "region"}),
}  # fmt: skip


def spread(data):
    parts = [data[:100], data[:0], data[100:1000], data[1000:]]
    return dd.from_delayed([dask.delayed(part) for part in parts], meta=data[:0])


def both(described, targets, options, data=DATA):
    return (
        calopt.calibrate(Design(x, **described), targets, **options) for x in (spread(data), data)
    )


def assert_same(found, expected):
    ours, theirs = found.table, expected.table
    figures = ["estimate", "se", "ci_low", "ci_high", "n"]
    labels = [x.drop(columns=figures).astype(str).to_dict("list") for x in (ours, theirs)]
    assert labels[0] == labels[1]
    assert_allclose(ours[figures], theirs[figures], rtol=2e-6, atol=1e-8)
    assert_allclose(found.cov, expected.cov, rtol=1e-5, atol=1e-7 * np.nanmax(expected.cov))
    assert found.df == expected.df
    assert set(found.notes) == {x for x in expected.notes if "interval" not in x}


@pytest.mark.parametrize("name", CASES)
def test_weights_margins_and_estimates_are_those_in_memory(name):
    found, expected = both(*CASES[name])
    weights = found.weights.compute()
    assert weights.index.equals(DATA.index)
    assert_allclose(weights, expected.weights, rtol=1e-6)
    for table, figures in (("margins", ["before", "after"]), ("balance", ["before", "after"])):
        ours, theirs = (getattr(x, table)[figures] for x in (found, expected))
        assert_allclose(ours, theirs, rtol=1e-7, atol=1e-7)
    assert_allclose(found.misses["error"], expected.misses["error"], rtol=1e-5)
    assert_allclose(found.diagnostics.effective_size, expected.diagnostics.effective_size, 1e-6)
    assert_same(*(x.mean("y", by="owns") for x in (found, expected)))
    assert_same(*(x.total(["y", "flag"]) for x in (found, expected)))


@pytest.mark.parametrize("name", ["cross-tables", "loose households", "near"])
def test_shares_ratios_and_domains_are_those_in_memory(name):
    found, expected = both(*CASES[name])
    for ask in (
        lambda x: x.proportion(["vote", "flag", "age"], by=["town", "owns"], missing="omit"),
        lambda x: x.ratio(["y", "flag"], "x", by="age", confidence=0.9),
        lambda x: x.total(["vote", "y"], missing="omit"),
        lambda x: x.mean("y", by="town", missing="omit"),
    ):
        assert_same(ask(found), ask(expected))
    for ask in (lambda x: x.proportion("vote"), lambda x: x.mean("y", by="town")):
        with pytest.raises(InputError, match="is missing in"):
            ask(found)


@pytest.mark.parametrize("seed", range(8))
def test_relaxed_targets_that_contradict_each_other_are_settled_as_in_memory(seed):
    rng, count = np.random.default_rng(seed), 24 if seed % 2 else 60
    columns = {f"c{j}": (DATA["home"] % 6 == j % 6) * DATA["x"] ** (j // 30) for j in range(count)}
    totals = {name: DATA["d"] @ x * rng.uniform(0.7, 1.4) for name, x in columns.items()}
    targets = Targets(totals | {"none": 50}, population=25_000).relaxed(0.01, [1, 0.05][seed // 4])
    options = [{}, {"ratio_bounds": (0.9, 1.2)}, {"entropy": "el", "same_within": "home"}][seed % 3]
    found, expected = both({"weights": "d"}, targets, options, DATA.assign(**columns, none=0.0))
    assert_allclose(found.weights.compute(), expected.weights, 1e-6)
    assert_allclose(found.misses["price"].sum(), expected.misses["price"].sum(), 1e-7)


def test_a_relaxed_target_that_no_row_has_is_given_up():
    targets = Targets({"none": 50}, population=25_000).relaxed()
    found = calopt.calibrate(spread(DATA.assign(none=0.0)), targets, weights="d")
    assert found.misses[["variable", "reached"]].to_numpy().tolist() == [["none", 0]]


def test_a_note_lists_what_the_other_levels_are():
    targets = Targets(
        shares={"region": {"nort|east": 0.4, "(other)": None}, "h": {0: 0.3, "(other)": 0.7}}
    )
    found, expected = both({"weights": "d"}, targets, {})
    assert found.notes == expected.notes != ()


def test_a_long_table_takes_several_passes_and_many_groups_several_rounds(monkeypatch):
    monkeypatch.setattr(estimates, "_MOST_ESTIMATES", 4)
    monkeypatch.setattr(lockstep, "_AT_ONCE", 2)
    found, expected = (x.proportion("sex", by="h") for x in both(*CASES["shares in each group"]))
    assert_same(pickle.loads(pickle.dumps(found)), expected)


def test_all_groups_share_their_passes(monkeypatch):
    passes, serve = [], lockstep._serve
    monkeypatch.setattr(lockstep, "_serve", lambda *given: passes.append(serve(*given)))
    calopt.rake(spread(DATA), shares=SHARES, weights="d", by=["region", "h"])
    assert len(passes) < 25


def test_the_groups_that_fail_are_named():
    targets = {"north": {"x": 50_000}, "east": {"x": 1}, "west": {"sex": {"f": 9}}}
    with pytest.raises(InputError, match="(?s)2 of 3 groups.*'east'.*'west'.*no target for 'm'"):
        calopt.calibrate(spread(DATA), targets, weights="d", by="region", ratio_bounds=(0.5, 2))
    targets["west"] = targets["north"]
    with pytest.raises(InfeasibleError, match="1 of 3 groups: region = 'east'"):
        calopt.calibrate(spread(DATA), targets, weights="d", by="region", ratio_bounds=(0.5, 2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "own"}, "input weights differ within 'home'"),
        ({"weights": "d", "by": "sex"}, "lie in several groups"),
        ({"weights": "d", "household_targets": {"x": 9}}, "differs within 'home'"),
    ],
)
def test_a_household_is_checked_as_a_whole_though_no_partition_holds_two_of_its_rows(
    options, message
):
    rows = DATA[DATA.groupby("home").cumcount() < 2]
    parts = [dask.delayed(own) for _, own in rows.groupby(rows.groupby("home").cumcount())]
    with pytest.raises(InputError, match=message):
        calopt.rake(
            dd.from_delayed(parts, rows[:0]), shares={"x": 6}, same_within="home", **options
        )


def test_shared_weights_return_to_their_own_rows_when_the_index_repeats():
    rows = dd.from_pandas(DATA.assign(id=DATA.index), npartitions=5).reset_index(drop=True)
    found = calopt.calibrate(rows, COUNTS, weights="d", same_within="home").with_weights().compute()
    expected = calopt.calibrate(DATA, COUNTS, weights="d", same_within="home")
    assert found["id"].tolist() == DATA.index.tolist()
    assert_allclose(found["weight"], expected.weights, 1e-7)


def test_a_job_on_a_folder_takes_the_same_options(command):
    dd.from_pandas(DATA, 3).to_parquet("rows", write_index=False)
    DATA.to_parquet("all.parquet")
    Path("t.json").write_text(json.dumps({"shares": SHARES}))
    options = "--targets t.json --weights d --clusters psu --by region --same-within home --json"
    found, expected = (
        json.loads(command(f"calibrate {x} {options} --estimate y --estimate owns").stdout)
        for x in ("rows --out weighted", "all.parquet --out all.csv")
    )
    for ours, theirs in zip(found["estimates"], expected["estimates"], strict=True):
        pd.testing.assert_frame_equal(pd.DataFrame(ours["table"]), pd.DataFrame(theirs["table"]))
    assert_allclose(pd.read_parquet("weighted")["weight"], pd.read_csv("all.csv")["weight"], 1e-7)
