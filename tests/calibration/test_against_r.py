"""Weights, estimates and variances beside R survey, run here on the synthetic survey."""

import pytest
from numpy.testing import assert_allclose

import calopt

CASES = {
    "plain": (None, {}),
    "chi2": ('calfun = "linear"', {"entropy": "chi2"}),
    "kl": ('calfun = "raking"', {}),
    "capped": ('calfun = "raking", bounds = c(0.85, 1.12)', {"ratio_bounds": (0.85, 1.12)}),
    "logit": (
        'calfun = "logit", bounds = c(0.7, 1.2)',
        {"entropy": "logit", "ratio_bounds": (0.7, 1.2)},
    ),
    "sinh": ("calfun = cal.sinh, bounds = c(0.1, 9)", {"entropy": "sinh"}),
}
CODE = """
design <- svydesign(~household, strata = ~region, fpc = ~households, weights = ~d, data = s)
totals <- colSums(model.matrix(~sex + age + I(tax_income / 1e4), p))
report <- function(name, w) {
  give(paste0(name, ".weights"), weights(w))
  means <- svymean(~income + tax_income, w, deff = TRUE)
  domains <- svyby(~income, ~tenure, w, svytotal, deff = TRUE)
  shares <- svymean(~tenure, w, deff = TRUE)
  ratio <- svyratio(~income, ~tax_income, w)
  give(paste0(name, ".values"), c(coef(means), coef(domains), coef(shares), coef(ratio)))
  give(paste0(name, ".se"), c(SE(means), SE(domains), SE(shares), SE(ratio)))
  give(paste0(name, ".cov"), vcov(means))
  give(paste0(name, ".deff"), c(deff(means), deff(domains), deff(shares)))
}
fit <- function(...)
  calibrate(design, ~sex + age + I(tax_income / 1e4), totals, epsilon = 1e-12, maxit = 500, ...)
"""


@pytest.fixture(scope="module")
def answers(r, survey):
    calls = [
        f'report("{k}", {f"fit({call})" if call else "design"})' for k, (call, _) in CASES.items()
    ]
    return r(CODE + "\n".join(calls), s=survey[0], p=survey[1])


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_r_survey(answers, design, targets, name):
    call, options = CASES[name]
    result = calopt.calibrate(design, targets, **options) if call else design
    found = [
        result.mean(["income", "tax_income"]),
        result.total("income", by="tenure"),
        result.proportion("tenure"),
        result.ratio("income", "tax_income"),
    ]
    assert_allclose(result.weights, answers[f"{name}.weights"], rtol=1e-7)
    for column, key in (("estimate", "values"), ("se", "se")):
        ours = [x for each in found for x in each.table[column]]
        assert_allclose(ours, answers[f"{name}.{key}"], rtol=1e-7, atol=1e-8)
    assert_allclose(found[0].cov.to_numpy().ravel(), answers[f"{name}.cov"], rtol=1e-7, atol=1e-6)
    effects = [x for each in found[:3] for x in each.design_effect]
    assert_allclose(effects, answers[f"{name}.deff"], rtol=1e-7, atol=1e-12)
