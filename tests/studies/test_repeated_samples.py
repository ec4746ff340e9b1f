"""Short runs of the studies in `benchmarks`. The limits are three Monte Carlo errors wide."""

import pytest

from benchmarks import hypotheses, imputation, nonignorable, regression, repeated

SAMPLES = 40
STUDIES = {
    regression: ["efficient", "smoothed", "Logistic, conditional", "Linear, observed", "augmented"],
    imputation: [
        "Regression",
        "Stochastic ratio",
        "Hot deck, median",
        "Model, binary",
        "Multiple, mean",
        "Fractional, slope",
        "Fractional hot deck",
        "wrong model",
    ],
    nonignorable: ["One model, KL", "Three models"],
}
CASES = {
    name: (case, min(study.SIZES.values()))
    for study, parts in STUDIES.items()
    for name, case in study.CASES.items()
    if any(part in name for part in parts)
}


@pytest.mark.parametrize("name", CASES)
def test_there_is_no_bias_and_the_intervals_cover(name):
    bias, ratio, cover, _, failed = repeated.summary(*CASES[name], SAMPLES)
    assert abs(bias) < 3 / SAMPLES**0.5
    assert abs(1 / ratio - 1) < 3 / (2 * SAMPLES) ** 0.5
    assert cover > 95 - 3 * (95 * 5 / SAMPLES) ** 0.5
    assert not failed


def test_the_study_would_show_the_bias_of_a_wrong_propensity():
    case = nonignorable.CASES["The wrong one of those three alone (control)"]
    assert abs(repeated.summary(case, 2500, 10)[0]) > 1


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("Weights that do not matter, clusters: % rejected", 5),
        ("Loss on new rows less the AIC", 0),
        ("95% posterior interval: % covered", 95),
    ],
)
def test_the_level_of_a_test_and_the_aic_and_the_posterior_hold(name, expected):
    mean, error = hypotheses.summary(hypotheses.CASES[name], 80)
    assert abs(mean - expected) < 3 * error
