"""A table of many variables is worked through a few at a time, and its covariance only on request."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import calopt
from benchmarks import workloads
from calopt.estimation import covariance
from calopt.estimation.estimate import estimate_state
from calopt.variance import influence

NAMES = [f"q{j}" for j in range(8)]


@pytest.mark.parametrize("kind", ["design", "robust", "replicates", "two stages"])
@pytest.mark.parametrize("written", [0, 10**7])
def test_each_variable_has_the_errors_that_it_has_alone(kind, written, monkeypatch):
    monkeypatch.setattr(influence, "_WRITTEN_ENTRIES", written)
    work = workloads.questions(len(NAMES), 2000)
    fpc = {"fpc": [40, 9]} if kind == "two stages" else {}
    design = calopt.Design(work.data, "d", strata="h", clusters="psu", **fpc)
    design = design if kind in ("design", "robust") else design.replicate("bootstrap", 6)
    shares = {"c0": {"L000": 0.5, "L001": 0.5}}
    raked = calopt.rake(design, shares=shares, linearization="robust" if kind == "robust" else None)
    found = raked.proportion(NAMES, by="c3")
    expected = pd.concat(raked.proportion(name, by="c3").table for name in NAMES)
    assert_allclose(found.table[["se", "ci_low"]], expected[["se", "ci_low"]], 1e-8)
    assert "whole" not in vars(estimate_state(found).covariance)
    assert_allclose(found.cov.to_numpy().diagonal(), expected["se"] ** 2, 1e-8)
    assert_allclose(found.cov.iloc[:50, :50], raked.proportion(NAMES[:2], by="c3").cov, atol=1e-12)


@pytest.mark.parametrize(("by", "runs"), [("g", 1), (["g", "c0"], 1), (["c1", "c2"], 10)])
def test_estimates_that_each_lie_in_one_group_need_no_short_runs(by, runs, monkeypatch):
    data, shares = workloads.groups(20, 200)
    raked = calopt.rake(data, shares=shares, weights="d", by="g")
    expected, found, among = raked.mean("y", by=by).table, [], covariance.DesignCovariance.among
    monkeypatch.setattr(covariance, "_WRITTEN_ENTRIES", 3 * len(data))
    monkeypatch.setattr(influence, "_WRITTEN_ENTRIES", 0)
    monkeypatch.setattr(
        covariance.DesignCovariance, "among", lambda *x: (found.append(x), among(*x))[1]
    )
    pd.testing.assert_frame_equal(raked.mean("y", by=by).table, expected)
    assert len(found) == runs
