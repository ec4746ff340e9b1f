"""Plots and the HTML report."""

import html

import pytest
from numpy.testing import assert_allclose

import calopt
from calopt import InputError, Renyi


def test_sweeps_are_plotted_along_the_order_and_the_bounds(design, targets):
    orders = calopt.compare(design, targets, "income", [Renyi(alpha) for alpha in (0.5, -1, 0)])
    line = calopt.plot(orders).axes[1].lines[0]
    assert_allclose(line.get_xydata(), orders.sort_values("alpha")[["alpha", "se"]])
    bounds = calopt.compare(
        design, targets, None, ["kl"], ratio_bounds=[(0.999, 1.001), (0.5, 2), None]
    )
    assert bounds["status"].tolist() == ["infeasible", "ok", "ok"]
    assert_allclose(calopt.plot(bounds).axes[-1].lines[0].get_ydata(), bounds["max"])


def test_the_report_holds_everything_and_runs_nothing(small, tmp_path):
    label = "<script>$\\x$</script>"
    data, totals = small[0].replace({"g": {"a": label}}), small[1]
    totals["g"][label] = totals["g"].pop("a")
    result = calopt.calibrate(data, totals, weights="d")
    comparison = calopt.compare(data, totals, "y", ["kl", "cross"], weights="d")
    calopt.write_report(
        result,
        tmp_path / "r.html",
        estimates=result.mean("y", by="g"),
        comparison=comparison,
        title=label,
    )
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert page.count('src="data:image/svg+xml') == page.count("src=") == 5
    assert "<script" not in page
    assert page.count(html.escape(label)) == 5
    table = result.balance
    before = calopt.plot(result).axes[0].lines[0].get_xdata()
    assert_allclose(before, 100 * (table["before"] / table["target"] - 1))
    with pytest.raises(InputError, match="end in .html"):
        calopt.write_report(result, tmp_path / "sample.csv")
