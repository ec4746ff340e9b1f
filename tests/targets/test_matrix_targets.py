"""Targets for the columns of a matrix: as those of a frame, and sparse at any size."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import calopt
from benchmarks import taxes, workloads
from calopt import Between, InputError, Near, Targets, calibrate

NAMES = ["x", "u", "big"]


@pytest.fixture
def problem(small):
    data = small[0].assign(u=lambda x: (x["h"] == "u") * 1.0, big=lambda x: x["v"] * (x["v"] > 4))
    return data, data[NAMES].to_numpy(), data["hidden"] @ data[NAMES]


KINDS = [np.asarray, np.ndarray.tolist, sparse.csr_array, sparse.csc_matrix, sparse.coo_array]


@pytest.mark.parametrize("kind", [*KINDS, sparse.lil_matrix, sparse.dok_array])
def test_a_matrix_gives_what_the_columns_of_a_frame_do(problem, kind):
    data, x, totals = problem
    given = [totals["x"], Between(totals["u"], None), Near(totals["big"], 3)]
    found = calibrate(data, Targets.matrix(kind(x), given, NAMES), weights="d")
    expected = calibrate(data, dict(zip(NAMES, given, strict=True)), weights="d")
    pd.testing.assert_frame_equal(found.margins, expected.margins)
    assert_allclose(found.mean("y").se, expected.mean("y").se)
    assert found.balance["rows"].tolist() == np.count_nonzero(x, axis=0).tolist()


def test_labels_match_by_name_and_a_later_change_does_nothing(problem):
    data, x, totals = problem
    expected, table = calibrate(data, totals, weights="d").weights, sparse.csr_array(x)
    ways = [
        Targets.matrix(data[NAMES][::-1], totals[::-1]),
        Targets.matrix(data[NAMES], totals, NAMES[::-1]),
        Targets.matrix(table, totals[::-1].to_dict(), NAMES),
        Targets.matrix(table, dict(enumerate(totals))),
        Targets.matrix(table, totals.to_numpy()[None]),
    ]
    table.data *= 2
    for targets in ways:
        assert_allclose(calibrate(data, targets, weights="d").weights, expected)


def test_groups_and_households(problem):
    data, _, _ = problem
    crossed = pd.get_dummies(data["h"], dtype=float).mul(data["x"], axis=0)
    sums = data["hidden"] @ crossed
    expected = calibrate(data, Targets(within={("x", "h"): sums.to_dict()}), weights="d", by="h")
    own = {h: Targets.matrix(rows[["x"]].to_numpy(), [sums[h]]) for h, rows in data.groupby("h")}
    whole = {h: Targets.matrix(data[["x"]].to_numpy(), [sums[h]]) for h in "uv"}
    for targets in (Targets.matrix(crossed, sums), own, whole):
        assert_allclose(calibrate(data, targets, weights="d", by="h").weights, expected.weights)
    with pytest.raises(InputError, match="several groups"):
        calibrate(data, Targets.matrix(data[["x"]], [900]), weights="d", by="h")

    data = data.assign(home=np.arange(40) // 2, rooms=np.arange(40) // 2 % 3 * 1.0)
    found, named = (
        calibrate(data, {"x": 150}, same_within="home", household_targets=homes).weights
        for homes in (Targets.matrix(sparse.csr_array(data[["rooms"]]), [30]), {"rooms": 30})
    )
    assert_allclose(found, named)
    with pytest.raises(InputError, match="'x' is a household target, but its value differs"):
        calibrate(data, same_within="home", household_targets=Targets.matrix(data[["x"]], [30]))


def test_bad_matrices(problem):
    data, x, totals = problem
    gap = np.where(np.arange(40)[:, None] == 7, [1, np.nan, 1], x)
    for message, given in {
        "39 rows, and the data 40": (x[1:], totals),
        "40 columns, but there are 3": (x.T, list(totals)),
        "'u' of the matrix is not finite": (gap, totals),
        "only zeros for 'big'": (x * [1, 1, 0], totals),
        "only one of them has 'w'": (x, totals, ["x", "u", "w"]),
        "'x' twice": (x, list(totals), ["x", "u", "x"]),
        "to another column": (data[NAMES], list(totals), ["u", "w", "big"]),
        "real numbers": (x[:, 0], [1]),
        "lacks some": (data[NAMES][1:], totals),
    }.items():
        with pytest.raises(InputError, match=message):
            calibrate(data, Targets.matrix(*given), weights="d")
    unweighted = data.assign(d=data["d"] * (np.arange(40) != 7))
    assert calibrate(unweighted, Targets.matrix(gap, totals), weights="d").weights[7] == 0


@pytest.fixture(scope="module")
def tax_model():
    """20,000 rows and 1,320 targets, which would take 211 MB as a dense matrix."""
    d, matrix, totals = workloads.taxes(20_000, 20)
    return pd.DataFrame({"d": d, "y": matrix @ (1 / totals)}), matrix, totals


def test_the_optimum_of_clarabel():
    work = workloads.taxes(3000, 2)
    ours, theirs = taxes.by_calopt(*work).weights.to_numpy(), taxes.by_clarabel(*work)
    assert_allclose(*(float(taxes.figures(w, *work)[0]) for w in (ours, theirs)), 1e-6)


def test_thousands_of_targets_stay_sparse_and_are_summarised(tax_model, tmp_path):
    data, matrix, totals = tax_model
    targets, options = Targets.matrix(matrix, totals), {"weights": "d", "ratio_bounds": (0.1, 10)}
    tracemalloc.start()
    try:
        found = calibrate(data, targets.relaxed(0.005), **options)
        printed, _ = repr(found), found.total("y").se
        with pytest.raises(calopt.InfeasibleError):
            calibrate(data, targets, **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * np.prod(matrix.shape) / 3
    beyond = np.abs(matrix.T @ found.weights / totals - 1) - 0.005
    assert_allclose(found.misses["error"], np.sort(beyond[beyond > 1e-9])[::-1], atol=1e-12)
    assert f"1,320 targets: {np.sum(beyond <= 1e-9):,} met" in printed
    assert len(printed.splitlines()) < 25
    calopt.write_report(found, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Misses against effective size" in page
    assert page.count("<tr>") < 100
