"""Overlapping waves, against closed forms and repeated sampling."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import calopt
from calopt import Design, InputError, Targets, derive

RNG = np.random.default_rng(0)
UNITS = pd.DataFrame({"id": range(400), "h": np.arange(400) % 2, "x": RNG.normal(50, 10, 400)})
UNITS["before"], UNITS["after"] = UNITS["x"].to_numpy() + RNG.normal(0, 2, (2, 400))


def waves(first=slice(0, 100), second=slice(30, 120), order=slice(None), **options):
    rows = UNITS.iloc[order]
    options = {"clusters": "id", "survey": "panel", "weights": 4} | options
    return [
        Design(rows.iloc[own].rename(columns={name: "y"})[["id", "h", "x", "y"]], **options)
        for own, name in ((first, "before"), (second, "after"))
    ]


def change(first, second, estimator=lambda d: d.total("y")):
    return derive(np.subtract, estimator(second), estimator(first))


def test_the_covariance_comes_from_the_shared_units_and_each_wave_keeps_its_variance():
    first, second = waves()
    a, b = UNITS["before"][:100], UNITS["after"][30:120]
    shared = 16 * ((a - a.mean()) * (b - b.mean())).sum() * np.sqrt(100 / 99 * 90 / 89)
    both = derive(lambda x, y: [x, y], first.total("y"), second.total("y"))
    assert_allclose(both.cov, [[1600 * a.var(), shared], [shared, 1440 * b.var()]])
    assert "share 70 of their 120 first-stage units" in " ".join(both.notes)
    assert "independent" not in " ".join(both.notes)
    apart = change(first, waves(survey="other")[1])
    assert apart.se**2 == pytest.approx(1600 * a.var() + 1440 * b.var())


def test_it_is_unbiased_with_a_large_sampling_fraction():
    rng = np.random.default_rng(1)
    found = [
        change(*waves(slice(200), slice(20, 220), rng.permutation(400), weights=None, fpc=400))
        for _ in range(150)
    ]
    covariance = UNITS[["before", "after"]].cov().to_numpy()
    shares = (
        np.array([[1 / 200, -180 / 200**2], [-180 / 200**2, 1 / 200]])
        - np.array([[1, -1], [-1, 1]]) / 400
    )
    assert np.mean([x.se**2 for x in found]) == pytest.approx(
        400**2 * (covariance * shares).sum(), 0.04
    )


DESCRIBED = [{}, {"strata": "h", "fpc": 200}, {"sampling": "poisson"}, {"clusters": None}]


@pytest.mark.parametrize("described", DESCRIBED, ids=str)
def test_replicates_move_a_unit_in_both_waves(described):
    designs = waves(**described)
    expected = change(*designs).se
    assert change(*(d.replicate("jackknife") for d in designs)).se == pytest.approx(expected)
    assert change(designs[0], designs[1].replicate("bootstrap", 1500)).se == pytest.approx(
        expected, 0.06
    )
    weighted = [calopt.calibrate(d, Targets.of(UNITS, "h", categorical="h")) for d in designs]

    def means(d):
        return d.mean("y", by="h")

    jackknife = change(*(d.replicate("jackknife") for d in weighted), means).table["se"]
    for how in ("design", "robust"):
        found = change(*(Design(d, linearization=how) for d in weighted), means)
        assert_allclose(found.table["se"], jackknife, 0.03)
        assert found.df > 15


def test_a_wave_may_give_the_targets_of_the_next():
    first, second = waves(second=slice(0, 100))
    weighted = calopt.calibrate(second, Targets.of(first, "x", population=True), entropy="chi2")
    assert weighted.total("y").se == pytest.approx(second.total("y").se)
    assert weighted.replicate("jackknife").total("y").se == pytest.approx(second.total("y").se)


def test_labels_match_whatever_their_type_order_or_stratum():
    first, second = waves(strata="h")
    expected, rows = change(first, second).se, second.data[::-1].reset_index(drop=True)
    other = rows.assign(id=rows["id"].astype(str), h=rows["h"] + 5)
    again = Design(other, 4, strata="h", clusters="id", survey="panel")
    assert change(first, again).se == pytest.approx(expected)
    nested = (d.data.assign(id=d.data["id"] // 2) for d in (first, second))
    designs = (Design(x, 4, strata="h", clusters="id", survey="panel") for x in nested)
    assert change(*designs).se == pytest.approx(expected)


def test_supplied_replicates_go_together_by_their_number():
    factors = pd.DataFrame(np.random.default_rng(2).uniform(0.5, 1.5, (400, 20)))
    plain = waves()
    designs = [d.replicate("sdr", weights=factors.loc[d.data.index], factors=True) for d in plain]
    moves = [4 * d.data["y"] @ (factors.loc[d.data.index] - 1) for d in plain]
    found = change(*designs)
    assert found.se**2 == pytest.approx(4 / 20 * ((moves[1] - moves[0]) ** 2).sum())
    named = factors.add_prefix("rw").sort_index(axis=1).loc[plain[1].data.index]
    again = plain[1].replicate("sdr", weights=named, factors=True)
    assert change(designs[0], again).se == pytest.approx(found.se)
    with pytest.raises(InputError, match="must all have supplied"):
        change(plain[0], designs[1])


def test_rows_without_labels_are_doubted_or_refused():
    designs = (Design(d.data.reset_index(drop=True), survey="panel") for d in waves())
    assert "only counts them" in " ".join(change(*designs).notes)
    with pytest.raises(InputError, match="repeated"):
        Design(UNITS.set_index("h"), survey="panel")


def test_a_job_and_the_command_estimate_the_change_since_another(command):
    Path("t.csv").write_text("variable,level,total\nh,0,200\nh,1,200\n")
    job = 'version = 1\nsample = "{}.csv"\n[design]\nclusters = "id"\nsurvey = "panel"\n'
    job += '[calibration]\ntargets = "t.csv"\n'
    for name, design in zip("ab", waves(), strict=True):
        design.data.to_csv(f"{name}.csv", index=False)
        Path(f"{name}.toml").write_text(job.format(name))
    with Path("b.toml").open("a") as file:
        file.write('[[estimates]]\noutcome = "y"\nby = "h"\nchange_from = "a.toml"\n')
    weighted = (calopt.calibrate(d, {"h": {0: 200, 1: 200}}) for d in waves())
    expected = change(*weighted, lambda d: d.mean("y", by="h")).table[["estimate", "se"]]
    for line in ("run b.toml", "estimate b.toml y --by h --change-from a.toml"):
        [found] = json.loads(command(f"{line} --json").stdout)["estimates"]
        assert found["estimand"] == "change in the mean of y"
        assert_allclose(pd.DataFrame(found["table"])[["estimate", "se"]], expected)
    assert "a.toml: sample" in json.loads(Path("b.record.json").read_text())["sha256"]
    assert "other domains" in command("estimate b.toml y --by id --change-from a.toml").output
    line = "estimate b.toml y --design-effect with_replacement --out e.csv"
    assert "design_effect" in command(line).stdout
    later = calopt.calibrate(waves()[1], {"h": {0: 200, 1: 200}}).mean("y")
    assert_allclose(pd.read_csv("e.csv")["design_effect"], later.design_effect_with_replacement)
    Path("a.toml").write_text(job.format("a").replace('clusters = "id"', ""))
    assert "tells units apart" in command("run a.toml").output
