"""A large fractional hot deck pools its work, and gives what every pair of rows would give."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import calopt
from calopt.models.imputation import fractions, pooling


def sample(rows=900):
    rng = np.random.default_rng(2)
    x = rng.gamma(3, 1, rows)
    data = pd.DataFrame({"x": x, "d": rng.uniform(5, 15, rows), "psu": np.arange(rows) // 9})
    data["gaussian"], data["poisson"] = (
        2 * x + np.sqrt(x) * rng.normal(size=rows),
        rng.poisson(2 + x),
    )
    data.loc[rng.random(rows) < 0.3, ["gaussian", "poisson"]] = np.nan
    return calopt.Design(data, "d", clusters="psu")


@pytest.mark.parametrize(
    ("family", "scale"), [("gaussian", None), ("gaussian", "x"), ("poisson", None)]
)
def test_pooling_changes_neither_the_donors_weights_nor_the_estimates(family, scale, monkeypatch):
    made, init = [], fractions.Rarity.__init__
    monkeypatch.setattr(fractions.Rarity, "__init__", lambda *x: (init(*x), made.append(x[0]))[0])

    def estimates():
        options = {"family": family, "scale": scale, "count": 200}
        imputed = calopt.impute(sample(), f"{family} ~ x", "fractional_hot_deck", **options)
        return pd.concat([imputed.mean(family).table, imputed.distribution(family, 6).table])

    expected = estimates()
    monkeypatch.setattr(pooling, "_FEW_PAIRS", 0)
    found = estimates()
    assert made[1]._mixing.shape[1] < 0.8 * made[1]._mixing.shape[0]
    assert_allclose(made[1].weights, made[0].weights, atol=1e-6)
    assert (abs(found["estimate"] - expected["estimate"]) < 0.03 * expected["se"]).all()
    assert_allclose(found["se"], expected["se"], 0.005)
