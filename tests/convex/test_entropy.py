import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import calopt
from calopt.convex.entropy import ChiSquare, CrossEntropy, Logit, ShiftedKL, Sinh

ENTROPIES = [
    ChiSquare(),
    *(calopt.Renyi(alpha) for alpha in (-3, -2, -1, -0.5, 0, 0.5, 1, 2.5)),
    CrossEntropy(),
    ShiftedKL(),
    calopt.PseudoHuber(2),
    Logit(0.3, 4.0),
    Logit(0.3, np.inf),
    Logit(np.array([0, 0.2, 0.5, 0.9]), np.array([3, 2, np.inf, 5])),
    Logit(1.0, 9.0, centre=5),
    Sinh(),
]
W = np.array([1.05, 1.4, 2.0, 3.3])


def difference(f, w, step=1e-6):
    return (f(w + step) - f(w - step)) / (2 * step)


@pytest.mark.parametrize("entropy", ENTROPIES, ids=lambda entropy: entropy.name)
def test_derivatives_agree_with_finite_differences(entropy):
    assert_allclose(entropy.derivative(W), difference(entropy.value, W), rtol=1e-6, atol=1e-9)
    assert_allclose(entropy.curvature(W), difference(entropy.derivative, W), rtol=1e-6)
    assert_allclose(entropy.inverse(entropy.derivative(W)), W, rtol=1e-12)


PI = np.array([0.02, 0.3, 0.8])


@pytest.mark.parametrize(
    ("entropy", "covariate"),
    [
        (ChiSquare(), 1 / PI),
        (calopt.Renyi(-1), -PI),
        (calopt.Renyi(0), -np.log(PI)),
        (CrossEntropy(), np.log(1 - PI)),
        (calopt.Renyi(-0.5), -2 * np.sqrt(PI)),
        (calopt.PseudoHuber(7), 1 / PI / np.sqrt(1 + (7 * PI) ** -2)),
        (calopt.Renyi(-2), -(PI**2) / 2),
        (calopt.Renyi(0.7), PI**-0.7 / 0.7),
    ],
)
def test_debiasing_covariates_are_those_of_table_9_1(entropy, covariate):
    assert_allclose(entropy.derivative(1 / PI), covariate)


@pytest.mark.parametrize("w", [0.05, 0.6, 12.0])
def test_the_series_for_sinh_is_its_integral(w):
    area = integrate.quad(lambda t: np.sinh(t - 1 / t) / 2, 1, w, epsrel=1e-12)[0]
    at_one, at_w = Sinh().value(np.array([1, w]))
    assert at_w - at_one == pytest.approx(area, rel=1e-9)


class Exponential(calopt.Entropy):
    """G(w) = exp(w), whose derivative never reaches zero."""

    def value(self, w):
        return np.exp(w)

    derivative = value

    def inverse(self, u):
        return np.log(u)


class OwnEL(calopt.Entropy):
    domain = (0, np.inf)

    def value(self, w):
        return -np.log(w)

    def derivative(self, w):
        return -1 / w

    def inverse(self, u):
        return -1 / u


@pytest.mark.parametrize("method", ["ds", "bregman"])
@pytest.mark.parametrize("bounds", [None, (0.9, 1.25)])
def test_a_subclass_gives_what_the_built_in_gives(small, method, bounds):
    options = {"weights": "d", "method": method, "ratio_bounds": bounds}
    own, built_in = (calopt.calibrate(*small, entropy=e, **options) for e in (OwnEL(), "el"))
    assert_allclose(own.weights, built_in.weights, rtol=1e-8)
    assert own.mean("y").se == pytest.approx(built_in.mean("y").se, rel=1e-7)


def test_a_new_entropy_satisfies_its_own_optimality_condition(small):
    data, totals = small
    result = calopt.calibrate(data, {"x": totals["x"]}, weights="d", entropy=Exponential())
    [multiplier] = result.margins["multiplier"]
    assert_allclose(np.exp(result.weights / data["d"]), np.e + multiplier * data["x"])


@pytest.mark.parametrize("method", ["value", "inverse", "curvature"])
def test_a_subclass_whose_methods_disagree_is_refused(small, method):
    broken = type("Broken", (OwnEL,), {method: lambda self, w: np.abs(w) + 1})
    with pytest.raises(calopt.InputError, match=f"In Broken.*{method}"):
        calopt.calibrate(*small, weights="d", entropy=broken())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"entropy": "cross"}, 'Use method="gec" with a frame, method="bregman"'),
        ({"entropy": "shifted_kl"}, 'Use method="gec"'),
        ({"entropy": "sinh", "method": "bregman"}, 'Use method="ds"'),
        ({"entropy": "logit"}, "Pass some, such as ratio_bounds="),
        ({"entropy": "logit", "ratio_bounds": (1.01, 2)}, "lower below 1"),
        ({"entropy": "logit", "method": "bregman", "ratio_bounds": (0.5, 2)}, "weight_bounds"),
        ({"entropy": "helinger"}, "Did you mean 'hellinger'"),
        ({"method": "gec"}, "`frame`.*`debias_total`"),
        ({"debias_total": 3.0}, 'Pass method="gec"'),
    ],
)
def test_a_combination_without_meaning_says_what_to_use(small, options, words):
    with pytest.raises(calopt.InputError, match=words):
        calopt.calibrate(*small, weights="d", **options)


@pytest.mark.parametrize(("family", "bad"), [(calopt.Renyi, np.nan), (calopt.PseudoHuber, 0)])
def test_parameters_are_checked(family, bad):
    with pytest.raises(calopt.InputError, match="finite"):
        family(bad)
