"""Volunteers who come because of the outcome."""

import pickle

import numpy as np
import pytest
from derivatives import assert_influence_is_the_derivative
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import calopt
from benchmarks.nonignorable import population
from calopt import InputError, weight_volunteers

FRAME, CAME = population(900, np.random.default_rng(1), volunteers=300)
FRAME["g"] = np.where(FRAME["x"] > 0, "a", "b")
FRAME["flag"], FRAME["visits"] = FRAME["y"] > 0, (FRAME["y"] + 2).clip(lower=0).round()
FRAME["noise"] = np.random.default_rng(2).normal(size=900)
DATA, KNOWN = FRAME[CAME], FRAME.drop(columns=["y", "flag", "visits"])


def weighted(propensity=("x", "y"), formula="y ~ x + v + z", **options):
    options = {"frame": KNOWN} | options if "reference" not in options else options
    return weight_volunteers(
        DATA,
        ["x", "z"],
        propensity=list(propensity),
        formula=formula,
        linearization="fitted",
        **options,
    )


@pytest.mark.parametrize("entropy", ["el", "kl"])
def test_the_weights_are_those_of_the_book(entropy):
    """Every integral is a sum over a grid, and the likelihood is maximised without derivatives."""
    terms, y = np.column_stack([np.ones(900), KNOWN[["x", "v", "z"]]]), DATA["y"].to_numpy()
    beta, squares = np.linalg.lstsq(terms[CAME], y, rcond=None)[:2]
    grid, x = np.linspace(-12, 12, 61), KNOWN["x"].to_numpy()[:, None]
    f1 = stats.norm.pdf(grid, (terms @ beta)[:, None], np.sqrt(squares / len(y))) * 0.4

    def inverse(phi):
        return 1 + np.exp(-phi[0] - phi[1] * x - phi[2] * grid)

    def loss(phi):
        chances = 1 / (inverse(phi) * f1).sum(axis=1)
        return -np.log(np.where(CAME, chances, 1 - chances)).mean()

    options = {"xatol": 1e-9, "fatol": 1e-14}
    phi = optimize.minimize(loss, [-1, 0.4, 0.4], method="Nelder-Mead", options=options).x
    g = np.log if entropy == "kl" else lambda w: -1 / w
    mixed = inverse(phi) * f1
    total = ((g(inverse(phi)) * mixed).sum(axis=1) / mixed.sum(axis=1)).sum()
    own = g(1 / special.expit(phi[0] + phi[1] * DATA["x"] + phi[2] * y))
    targets = calopt.Targets({**KNOWN[["x", "z"]].sum(), "own": total}, population=900)
    expected = calopt.calibrate(DATA.assign(own=own), targets, weights=3, entropy=entropy)
    assert_allclose(weighted(entropy=entropy).weights, expected.weights, rtol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"entropy": "el"},
        {"propensity": ["g", ("g", "y")]},
        {"propensity": ["x", "flag"], "formula": "flag ~ x + z", "family": "binomial"},
        {"propensity": ["x", "visits"], "formula": "visits ~ x + z", "family": "poisson"},
        {"propensity": [["x", "v"], ["v", "y"], ["x", "y"]], "entropy": "el"},
    ],
)
def test_the_influence_values_are_the_derivatives_of_the_replay(options):
    reference = calopt.Design(KNOWN, np.where(np.arange(900) % 3, 1.5, 0))
    result = pickle.loads(pickle.dumps(weighted(reference=reference, tol=1e-13, **options)))
    assert_influence_is_the_derivative(result.mean("y"))


def test_replicates_and_trimming_keep_the_models():
    result = weighted()
    assert_allclose(result.replicate("jackknife", 60).mean("y").se, result.mean("y").se, rtol=0.2)
    loose = result.trim(weight_bounds=(None, 1e6)).mean("y")
    assert_allclose([loose.value, loose.se], [result.mean("y").value, result.mean("y").se], 1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "y ~ x"}, "not identified. It needs an instrument"),
        ({"formula": "y ~ x + I(x**2)"}, "not identified"),
        ({"propensity": [["x", "z"], ["v", "y"]]}, "not identified"),
        ({"formula": "y ~ x + v + z + noise", "propensity": list("xvzy")}, "hardly predict"),
        ({"propensity": ["x"]}, "No propensity model has the outcome"),
        ({"formula": None}, "give its regression as `formula`"),
        ({"formula": "y ~ x + flag"}, "no column 'flag' in the population"),
        ({"likelihood": "conditional"}, "Leave out `likelihood`"),
        ({"formula": None, "family": "binomial"}, "goes with `formula`"),
    ],
)
def test_a_model_that_is_not_identified_or_not_whole_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        weighted(**options)
