"""Sparse columns of a frame give what dense ones do, and stay sparse."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from calopt import Design, Near, Targets, calibrate


def scattered(rows, columns, filled, fill=0.0):
    rng, made = np.random.default_rng(0), {}
    for k in range(columns):
        x = np.zeros(rows)
        x[rng.choice(rows, filled, replace=False)] = rng.lognormal(size=filled) - k % 2
        made[f"x{k}"] = pd.arrays.SparseArray(x, fill_value=fill)
    more = {"y": rng.normal(size=rows), "g": rng.choice(["a", "b"], rows)}
    return pd.DataFrame(made | more | {"home": np.arange(rows) // 2}), list(made)


@pytest.mark.parametrize("fill", [0.0, np.nan, 1.0])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"entropy": "el", "linearization": "robust"},
        {"same_within": "home", "ratio_bounds": (0.8, 1.3)},
        {"sd_tolerance": 0.002},
        {"ratio_bounds": (0.99, 1.01), "best_effort": True},
        {"entropy": "chi2", "solver": "clarabel"},
    ],
)
def test_the_weights_errors_and_balance_are_those_of_dense_columns(options, fill):
    rows, names = scattered(300, 4, 60, fill)
    plain = rows.assign(**{name: rows[name].sparse.to_dense() for name in names})
    totals = {name: 1.05 * plain[name].sum() for name in names[:3]}
    targets = Targets(
        totals | {"x2": Near(totals["x2"], 1)},
        population=300,
        within={("x3", "g"): 1.02 * plain.groupby("g")["x3"].sum()},
    )
    found, expected = (calibrate(data, targets, **options) for data in (rows, plain))
    assert_allclose(found.weights, expected.weights, 1e-6)
    assert found.mean("y").se == pytest.approx(expected.mean("y").se, 1e-6)
    pd.testing.assert_frame_equal(found.balance, expected.balance, rtol=1e-5, atol=1e-7)


def test_memory_grows_with_the_entries():
    rows, names = scattered(20_000, 200, 100)
    tracemalloc.start()
    try:
        targets = Targets.of(rows.assign(d=1.02), names, weights="d")
        found = calibrate(Design(rows, clusters="home"), targets)
        assert found.mean("y", by="g").table["se"].gt(0).all()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_allclose(found.margins["after"], [1.02 * rows[name].sum() for name in names])
    assert peak < 20_000 * 200 * 8 / 3
