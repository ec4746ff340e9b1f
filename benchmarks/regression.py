"""Regression under informative sampling, over repeated populations and Poisson samples of about 600.

The inclusion probability is logistic in x and y on average, with noise. The truth is the model's slope,
or the model's mean for an equation.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import optimize, special

import calopt
from benchmarks import repeated

SIZES = {"3%": 20_000, "30%": 2_000}
SLOPE = 0.8


def draw(size, rng, family="gaussian"):
    x = rng.uniform(-1.7, 1.7, size)
    eta = 0.3 + SLOPE * x
    y = rng.normal(eta) if family == "gaussian" else 1.0 * (rng.random(size) < special.expit(eta))
    logit = 0.5 * x + (0.5 if family == "gaussian" else 1.0) * y
    shift = optimize.brentq(lambda a: special.expit(a + logit).sum() - 600, -20, 20)
    mean = special.expit(shift + logit)
    p = mean + np.minimum(mean, 1 - mean) * rng.uniform(-0.7, 0.7, size)
    frame = pd.DataFrame({"x": x, "y": y, "p": p, "z": y + rng.normal(size=size)})
    return frame, calopt.Design(frame[rng.random(size) < p], probabilities="p", sampling="poisson")


def slope(family, method, size, rng, calibrated=False, linearization=None):
    frame, design = draw(size, rng, family)
    if calibrated:
        targets = calopt.Targets.of(frame, ["x", "z"], population=True)
        design = calopt.calibrate(design, targets, linearization="fitted")
    options = {"frame": frame[["x"]]} if method == "observed" else {}
    options["linearization"] = linearization
    fit = calopt.glm(design, "y ~ x", family, method=method, superpopulation=True, **options)
    return fit, SLOPE


def unweighted(size, rng):
    return calopt.glm(calopt.Design(draw(size, rng)[1].data), "y ~ x"), SLOPE


def equation(augment, size, rng, linearization="design"):
    frame, design = draw(size, rng)
    design = calopt.Design(design, linearization=linearization)
    options = {"augment": augment, "frame": frame[["x"]]} if augment else {}
    found = calopt.solve_equation(
        design, lambda theta, data: data["y"] - theta[0], 0, superpopulation=True, **options
    )
    return found, 0.3


CASES = {
    **{
        f"{name}, {method}": partial(slope, family, method)
        for name, family in [("Linear", "gaussian"), ("Logistic", "binomial")]
        for method in ["pseudo", "efficient", "smoothed", "conditional", "observed"]
    },
    **{
        f"{name}, {method}, robust": partial(slope, family, method, linearization="robust")
        for name, family, method in [
            ("Linear", "gaussian", x) for x in ("pseudo", "efficient", "smoothed")
        ]
        + [("Logistic", "binomial", "pseudo")]
    },
    "Linear, conditional, calibrated": partial(slope, "gaussian", "conditional", calibrated=True),
    "Linear, without weights (control)": unweighted,
    "Equation for a mean": partial(equation, None),
    "Equation for a mean, augmented": partial(equation, "x"),
    "Equation for a mean, robust": partial(equation, None, linearization="robust"),
    "Equation for a mean, augmented, robust": partial(equation, "x", linearization="robust"),
}

if __name__ == "__main__":
    repeated.main(__doc__, CASES, SIZES)
