"""Dask DataFrames give what pandas gives, also on a cluster that loses a worker."""

import json
import os
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import calopt
from benchmarks import workloads
from calopt import Between, Design, InputError, Targets
from calopt.distributed.solver import PartitionedDual

WORK = workloads.make(3000, (2, 5, 12), numeric=1)
DATA = WORK.data.sort_values("c2", ignore_index=True)  # no partition has every level
DATA = DATA.assign(
    h=DATA.index % 3, psu=DATA.index % 40, size=90, v=DATA["x0"], cap=1.5 * DATA["d"] + 9
)
SHARES = {
    level: total / sum(WORK.targets["c1"].values()) for level, total in WORK.targets["c1"].items()
}
CLUSTERED = {"strata": "h", "clusters": "psu", "fpc": "size"}


def assert_alike(found, expected):
    assert_allclose(found.weights.compute().sort_index(), expected.weights, rtol=1e-7)
    for name in ("total", "mean"):
        ours, theirs = getattr(found, name)("y"), getattr(expected, name)("y")
        assert_allclose(ours.table, theirs.table, rtol=1e-6)


@pytest.mark.usefixtures("_in_one_thread")
@pytest.mark.parametrize(
    ("described", "targets", "options"),
    [
        (CLUSTERED, WORK.targets, {}),
        (
            {"clusters": "psu"},
            WORK.targets,
            {"entropy": "logit", "ratio_bounds": (0.5, 2), "linearization": "fitted"},
        ),
        (
            {"strata": ("h", "c0")},
            WORK.targets,
            {"entropy": "el", "weight_bounds": (None, "cap"), "scale": "v"},
        ),
        (
            {"sampling": "poisson"},
            WORK.targets,
            {"method": "gec", "debias_total": 1.05 * DATA["d"] @ np.log(DATA["d"])},
        ),
        ({}, Targets(shares={"c1": SHARES}), {"entropy": "chi2"}),
        ({}, WORK.targets, {"entropy": calopt.Renyi(3), "method": "bregman"}),
        ({}, {"c0": {"L000": 0, "L001": 40_000}, "x0": Between(52_000, None)}, {}),
    ],
)
def test_partitions_give_the_same_weights_and_errors(described, targets, options):
    data = DATA.assign(d=DATA["d"].where(DATA.index >= 100, 0)) if not described else DATA
    parts = [data[:100], data[:0], data[100:900], data[900:]]
    spread = dd.from_delayed([dask.delayed(part) for part in parts], meta=data[:0])
    found, expected = (
        calopt.calibrate(Design(x, "d", **described), targets, **options) for x in (spread, data)
    )
    assert_alike(found, expected)
    assert found.diagnostics.duality_gap < 1e-7
    figures = ["target", "before", "after"]
    assert_allclose(found.margins[figures], expected.margins[figures], rtol=1e-8, atol=1e-6)
    for name in ("effective_size", "at_lower", "at_upper"):
        assert_allclose(getattr(found.diagnostics, name), getattr(expected.diagnostics, name))


@pytest.mark.usefixtures("_in_one_thread")
@pytest.mark.parametrize(
    ("described", "options", "error", "message"),
    [
        ({}, {"merge": 5}, InputError, "`merge` is not available"),
        ({}, {"ratio_bounds": "auto"}, InputError, "auto.* is not available"),
        ({}, {"targets": Targets.of(Design(DATA, "d"), "c0")}, InputError, "An estimated target"),
        ({"clusters": ["h", "psu"]}, {}, InputError, "More than one stage"),
        ({"lonely": "average"}, {}, InputError, "`lonely`"),
        ({}, {"targets": {"c0": {"L000": 5}}}, InputError, "no target for 'L001'"),
        (
            {},
            {"targets": {"c0": {"L000": 5, "L001": 5, "z": 5}}},
            InputError,
            "no sample rows for 'z'",
        ),
        ({}, {"ratio_bounds": (0.99, 1.01)}, calopt.InfeasibleError, "No weights"),
        ({}, {"max_iter": 1}, calopt.ConvergenceError, "limit of 1"),
    ],
)
def test_what_cannot_be_done_on_partitions_is_named(described, options, error, message):
    with pytest.raises(error, match=message):
        calopt.calibrate(
            Design(dd.from_pandas(DATA, 2), "d", **described),
            **{"targets": WORK.targets, **options},
        )


@pytest.mark.usefixtures("_in_one_thread")
def test_the_results_are_of_the_usual_classes_and_refuse_what_needs_the_rows():
    design = Design(dd.from_pandas(DATA, 2), "d")
    weighted = calopt.calibrate(design, WORK.targets)
    assert (type(design), isinstance(weighted, calopt.Calibration)) == (Design, True)
    assert "2 partitions" in repr(design)
    assert "3,000 rows in 2 partitions" in repr(weighted)
    for call in (
        lambda: design.mean("y"),
        lambda: design.replicate("bootstrap"),
        lambda: calopt.adjust_nonresponse(design, "h"),
        lambda: calopt.glm(weighted, "y ~ x0"),
        lambda: calopt.calibrate(weighted, WORK.targets),
        lambda: Targets.of(weighted, "c0"),
        lambda: weighted.quantile("y"),
        lambda: weighted.crosstab("c1", "c0"),
        lambda: weighted.mean("y").influence,
        lambda: calopt.derive(np.log, weighted.mean("y")),
        lambda: weighted.trim(weight_bounds=(None, 50)),
        lambda: weighted.prices,
    ):
        with pytest.raises(InputError, match="not available on a Dask DataFrame"):
            call()


@pytest.mark.usefixtures("_in_one_thread")
@pytest.mark.parametrize(
    "described",
    [
        {"weights": "dead", "strata": "h", "clusters": "psu", "fpc": "size"},
        {"weights": "dead", "strata": ("h", "c0"), "fpc": "many"},
        {"weights": "d", "strata": "h", "fpc": "census"},
        {"weights": "certain", "strata": "h", "sampling": "poisson"},
    ],
)
def test_dead_and_certain_units_count_in_the_variance_as_in_memory(described):
    data = DATA.assign(
        dead=DATA["d"].where(DATA["psu"] > 3, 0),
        certain=DATA["d"].where(DATA["h"] > 0, 1),
        census=np.where(DATA["h"] == 0, 1000, np.inf),
        many=9000,
    )
    found, expected = (
        calopt.calibrate(Design(x, **described), Targets(shares={"c1": SHARES}))
        for x in (dd.from_pandas(data, 3), data)
    )
    assert_alike(found, expected)
    assert found.diagnostics.duality_gap < 1e-7
    assert found.mean("y").df == expected.mean("y").df


@pytest.mark.usefixtures("_in_one_thread")
@pytest.mark.parametrize(
    ("described", "targets", "options"),
    [
        ({}, WORK.targets, {"max_iter": 1}),
        ({"fpc": "cap"}, WORK.targets, {}),
        ({"strata": "h", "fpc": "size"}, WORK.targets, {}),
        ({}, Targets({"x0": 0}, population=1000), {"entropy": "chi2"}),
        ({}, Targets({"x0": 1100 * DATA["x0"].min()}, population=1000), {}),
    ],
)
def test_errors_and_notes_are_worded_as_in_memory(described, targets, options):
    def said(data):
        try:
            found = calopt.calibrate(Design(data, "d", **described), targets, **options).mean("y")
            return tuple(x for x in found.notes if "interval" not in x)  # Dask checks no leverage
        except calopt.CaloptError as error:
            return str(error).replace("'", "").partition(" widen the bounds, or")[0]

    assert said(dd.from_pandas(DATA, 3)) == said(DATA) != ()


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}  # any port that is free
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as own,
    ):
        yield own


def test_the_command_weights_a_parquet_folder_on_a_cluster(client, command):
    dd.from_pandas(DATA, 3).to_parquet(
        "rows", write_index=False, compute_kwargs={"scheduler": "sync"}
    )
    Path("t.json").write_text(json.dumps({"totals": WORK.targets}))
    line = "calibrate rows --targets t.json --weights d --clusters psu --estimate y --out weighted --json"
    done = command(f"{line} --scheduler {client.scheduler.address}")
    expected = calopt.calibrate(Design(DATA, "d", clusters="psu"), WORK.targets)
    assert_allclose(
        json.loads(done.stdout)["estimates"][0]["table"][0]["se"], expected.mean("y").se
    )
    assert_allclose(pd.read_parquet("weighted")["weight"], expected.weights, rtol=1e-7)
    assert "new folder" in command(line).stderr


def test_a_simulation_runs_on_a_client(client):
    tables = [
        calopt.simulate(DATA, {"n": 30}, {"plain": None}, "y", samples=4, executor=x)
        for x in (client, None)
    ]
    pd.testing.assert_frame_equal(*tables)


def test_the_weights_are_the_same_when_a_worker_dies_in_the_middle(client, monkeypatch):
    at, killed = PartitionedDual.at, []

    def kill_and_go_on(dual, multipliers):
        if not killed:
            address = max(holdings := client.has_what(), key=lambda worker: len(holdings[worker]))
            killed.append(client.run(os.getpid, workers=[address])[address])
            os.kill(killed[0], 9)
        return at(dual, multipliers)

    monkeypatch.setattr(PartitionedDual, "at", kill_and_go_on)
    # A restarted worker gets a copy of the configuration, so that must not hold the client.
    with client.as_current(), dask.config.set(scheduler="distributed"):
        found = calopt.calibrate(Design(dd.from_pandas(DATA, 6), "d", **CLUSTERED), WORK.targets)
        assert_alike(found, calopt.calibrate(Design(DATA, "d", **CLUSTERED), WORK.targets))
    assert killed[0] not in client.run(os.getpid).values()


@pytest.mark.usefixtures("_in_one_thread")
def test_a_mean_within_one_cluster_has_no_standard_error_as_in_memory():
    data = DATA.assign(d=DATA["d"].where(DATA["psu"] == DATA["psu"].iloc[0], 0))
    found, expected = (
        calopt.calibrate(Design(x, "d", clusters="psu"), {"x0": data["d"] @ data["x0"]}).mean("y")
        for x in (dd.from_pandas(data, npartitions=3), data)
    )
    assert np.isnan(found.se)
    assert set(found.notes) == set(expected.notes)
    with pytest.raises(InputError, match="design_effect"):
        _ = found.design_effect


def test_sets_of_levels_and_free_levels_are_those_in_memory(poll):
    shares = {"age": {"18-49": 0.6, "(other)": 0.4}, "vote": {"A|(missing)": 0.5, "(other)": None}}
    targets, rows = calopt.Targets(shares=shares), poll.sort_values("age", ignore_index=True)
    found, expected = (
        calopt.calibrate(x, targets, weights="d") for x in (dd.from_pandas(rows, 3), rows)
    )
    assert_allclose(found.weights.compute(), expected.weights)
    assert_allclose(*(x.balance[["before", "after"]] for x in (found, expected)))
    with pytest.raises(calopt.InputError, match="not available on a Dask"):
        calopt.calibrate(
            dd.from_pandas(rows, 3), calopt.Targets(shares={"age": 50}, sds={"age": 17})
        )


@pytest.mark.usefixtures("_in_one_thread")
@pytest.mark.parametrize("persisted", [False, True])
def test_the_rows_keep_their_own_weights_when_the_index_repeats(persisted):
    rows = dd.from_pandas(DATA.assign(id=DATA.index), npartitions=4).reset_index(drop=True)
    rows = rows.persist() if persisted else rows
    found = calopt.calibrate(rows, WORK.targets, weights="d").with_weights("final")
    found = (found.persist() if persisted else found)[["id", "final"]].compute()
    expected = calopt.calibrate(DATA.set_axis(DATA.index % 7), WORK.targets, weights="d")
    assert not found.index.is_unique
    assert_allclose(found.sort_values("id")["final"], expected.weights, 1e-7)
    assert expected.with_weights()["weight"].tolist() == expected.weights.tolist()
    with pytest.raises(InputError, match="has a column 'd'"):
        expected.with_weights("d")
