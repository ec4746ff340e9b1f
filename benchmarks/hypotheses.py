"""How often each test rejects at 5%, and what the AIC and the posterior get right.

The tests of terms have 80 clusters of 8 rows, with unequal weights and a cluster effect, and a factor
of three levels that has no effect. The tests of the weights have 600 rows.
"""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import calopt
from benchmarks import repeated
from benchmarks.timing import print_table


def clustered(rng, family="gaussian", clusters=80):
    unit = np.arange(clusters).repeat(8)
    x = rng.uniform(-1.7, 1.7, len(unit))
    g = np.where(rng.random(len(unit)) < 0.5, unit % 3, rng.integers(3, size=len(unit)))
    eta = 0.5 * x + 0.7 * rng.normal(size=clusters)[unit]
    y = rng.normal(eta) if family == "gaussian" else 1.0 * (rng.random(len(x)) < special.expit(eta))
    weights = rng.uniform(10, 30, clusters)[unit]
    return pd.DataFrame({"unit": unit, "x": x, "g": g, "y": y, "d": weights})


def terms(family, method, rng):
    design = calopt.Design(clustered(rng, family), "d", clusters="unit")
    if method == "bootstrap":
        design = design.replicate("bootstrap", 199, seed=int(rng.integers(1 << 30)))
    return 100 * (
        calopt.glm(design, "y ~ x + C(g)", family).test("C(g)", method=method).p_value <= 0.05
    )


def ignoring_clusters(rng):
    design = calopt.Design(clustered(rng), "d")
    return 100 * (calopt.glm(design, "y ~ x + C(g)").test("C(g)").p_value <= 0.05)


def weights(effect, clusters, rng):
    data = clustered(rng, clusters=75)
    if not clusters:
        data["y"] = rng.normal(0.5 * data["x"])
    data["y"] += effect * (data["d"] - 20)
    fit = calopt.glm(calopt.Design(data, "d", clusters=clusters), "y ~ x")
    return 100 * (fit.test_weights().p_value <= 0.05)


def aic(penalized, rng):
    """−2n times the mean log density of new rows, less the AIC or less −2ℓ."""
    data, new = clustered(rng), clustered(rng, clusters=2000)
    fit = calopt.glm(calopt.Design(data, "d", clusters="unit"), "y ~ x + C(g)")
    own, fresh = (
        rows["y"]
        - np.column_stack([rows["x"] ** 0, rows["x"], rows["g"] == 1, rows["g"] == 2])
        @ fit.table["estimate"]
        for rows in (data, new)
    )
    variance = np.average(own**2, weights=data["d"])
    constant = len(data) * np.log(2 * np.pi * variance)
    future = constant + len(data) * np.mean(fresh**2) / variance
    # The sample's own −2ℓ at the true parameters has a known mean, and carries most of the noise.
    noise = len(data) * (np.average((data["y"] - data["x"] / 2) ** 2, weights=data["d"]) / 1.49 - 1)
    return future - (fit.aic if penalized else constant + len(data)) + noise


def posterior(rng):
    """The mean is drawn from a Laplace prior about as wide as the standard error."""
    truth, data = rng.laplace(0, 0.1), clustered(rng)
    mean = calopt.Design(data.assign(y=data["y"] + truth), "d", clusters="unit").mean("y")
    draws = mean.posterior(lambda m: -np.abs(m) / 0.1, count=1000, seed=int(rng.integers(1 << 30)))
    low, high = np.quantile(draws, [0.025, 0.975])
    return 100 * (low <= truth <= high)


CASES = {
    **{
        f"{test}, {name}: % rejected": partial(terms, family, method)
        for name, family in [("linear", "gaussian"), ("logistic", "binomial")]
        for test, method in [
            ("Wald", "wald"),
            ("Rao-Scott", "rao_scott"),
            ("Bootstrap", "bootstrap"),
        ]
    },
    "Wald that ignores the clusters (control): % rejected": ignoring_clusters,
    "Weights that do not matter: % rejected": partial(weights, 0, None),
    "Weights that do not matter, clusters: % rejected": partial(weights, 0, "unit"),
    "Weights that matter: % rejected": partial(weights, 0.03, None),
    "Loss on new rows less the AIC": partial(aic, True),
    "Loss on new rows less −2ℓ (control)": partial(aic, False),
    "95% posterior interval: % covered": posterior,
}


def seeded(case, seed):
    return case(np.random.default_rng(seed))


def summary(case, samples, each=map):
    """The mean over the samples, and its Monte Carlo error."""
    values = np.array(list(each(partial(seeded, case), range(samples))))
    return values.mean(), values.std(ddof=1) / np.sqrt(samples)


if __name__ == "__main__":
    cases, samples = repeated.arguments(__doc__, CASES)
    with ProcessPoolExecutor() as pool:
        found = {k: summary(v, samples, partial(pool.map, chunksize=25)) for k, v in cases.items()}
    rows = [[name, f"{mean:.1f}", f"{error:.1f}"] for name, (mean, error) in found.items()]
    print_table(["Case", "Mean", "Monte Carlo error"], rows)
