"""About 1,000 volunteers, who come with a chance that is logistic in x and the outcome y.

Among them y is normal or logistic in x, v and the instrument z. The truth is each population's mean.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import optimize, special

import calopt
from benchmarks import repeated

SIZES = {"10%": 10_000, "40%": 2_500}


def population(size, rng, family="gaussian", effect=0.4, volunteers=1000):
    """logit π = a + 0.4 x + effect·y, which follows from these two groups by Bayes's rule."""
    x, v, z = rng.uniform(-1.7, 1.7, (3, size))
    eta = 0.4 * x + 0.4 * v + (0.8 if family == "gaussian" else 1.2) * z
    if family == "gaussian":
        logit = 0.4 * x + effect * eta
    else:
        logit = 0.4 * x + np.logaddexp(0, eta) - np.logaddexp(0, eta - effect)
    shift = optimize.brentq(lambda a: special.expit(a + logit).sum() - volunteers, -20, 20)
    came = rng.random(size) < special.expit(shift + logit)
    eta = eta - effect * ~came
    y = rng.normal(eta) if family == "gaussian" else 1.0 * (rng.random(size) < special.expit(eta))
    return pd.DataFrame({"x": x, "v": v, "z": z, "y": y}), came


def weighted(propensity, size, rng, family="gaussian", effect=0.4, sample=None, entropy="el"):
    frame, came = population(size, rng, family, effect)
    known = frame.drop(columns="y")
    options = {"reference": calopt.draw(known, sample, seed=rng)} if sample else {"frame": known}
    if "y" in str(propensity):
        options |= {"formula": "y ~ x + v + z", "family": family}
    result = calopt.weight_volunteers(
        frame[came], ["x", "v", "z"], propensity=propensity, entropy=entropy, **options
    )
    return result.mean("y"), frame["y"].mean()


CASES = {
    "One model, EL": partial(weighted, ["x", "y"]),
    "One model, KL": partial(weighted, ["x", "y"], entropy="kl"),
    "One model, binary outcome": partial(weighted, ["x", "y"], family="binomial", effect=1.0),
    "One model, reference sample": partial(weighted, ["x", "y"], sample=1000),
    "Three models, one right": partial(weighted, [["x", "v"], ["v", "y"], ["x", "y"]]),
    "Two models, the ignorable one right": partial(weighted, [["x"], ["v", "y"]], effect=0.0),
    "The wrong one of those three alone (control)": partial(weighted, ["v", "y"]),
    "The ignorable one of them alone (control)": partial(weighted, ["x", "v"]),
}

if __name__ == "__main__":
    repeated.main(__doc__, CASES, SIZES)
