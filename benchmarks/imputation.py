"""Imputation over repeated populations and stratified samples of 600, with 40% of y missing at random.

The truth is each population's own figure. Response depends on x, or on a class for the hot deck.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import calopt
from benchmarks import repeated

SIZES = {"3%": 20_000, "40%": 1_500}


def population(size, rng):
    x = rng.uniform(1, 5, size)
    g = np.digitize(x + rng.normal(size=size), [2, 3, 4])
    frame = pd.DataFrame({"x": x, "g": g, "region": (rng.random(size) < 0.25 + 0.04 * x) * 1})
    return frame.assign(
        y=2 + x + rng.normal(size=size),
        skewed=2 + x + rng.exponential(size=size),
        sales=2 * x + np.sqrt(x) * rng.normal(size=size),
        curved=x**2 / 3 + rng.normal(size=size),
        flag=1.0 * (rng.random(size) < special.expit(x - 3)),
        visits=rng.poisson(np.exp(0.3 * x)),
        p=special.expit(0.5 * x - 1),
    )


def estimate(imputed, frame, name, kind):
    if kind == "median":
        return imputed.quantile(name), frame[name].median()
    if kind == "slope":
        return calopt.glm(imputed, f"{name} ~ x"), np.polyfit(frame["x"], frame[name], 1)[0]
    return imputed.mean(name), frame[name].mean()


def items(formula, method, kind, size, rng, **options):
    frame, name = population(size, rng), formula.split()[0]
    chances = 0.4 + 0.13 * frame["g"] if method == "hot_deck" else frame["p"]
    answers = frame.assign(**{name: frame[name].where(rng.random(size) < chances)})
    design = calopt.draw(answers, 300, strata="region", seed=rng)
    imputed = calopt.impute(design, formula, method, seed=int(rng.integers(1 << 30)), **options)
    return estimate(imputed, frame, name, kind)


def naive(size, rng):
    frame = population(size, rng)
    answers = frame.assign(y=frame["y"].where(rng.random(size) < frame["p"]))
    design = calopt.draw(answers, 300, strata="region", seed=rng)
    completed = calopt.impute(design, "y ~ x").data
    counts = completed["region"].map(frame["region"].value_counts())
    return calopt.Design(completed, strata="region", fpc=counts).mean("y"), frame["y"].mean()


def two_phases(formula, method, kind, size, rng):
    frame, name = population(size, rng), formula.split()[0]
    kept = rng.random(size) < frame["p"] / 2
    answers = frame.assign(kept=kept, half=frame["p"] / 2, **{name: frame[name].where(kept)})
    design = calopt.draw(answers, 300, strata="region", seed=rng)
    source = calopt.second_phase(design, "kept", probabilities="half")
    imputed = calopt.impute(design, formula, method, source=source, seed=int(rng.integers(1 << 30)))
    return estimate(imputed, frame, name, kind)


def two_samples(formula, method, kind, size, rng):
    frame, name = population(size, rng), formula.split()[0]
    design = calopt.draw(frame.drop(columns=name), 300, strata="region", seed=rng)
    source = calopt.draw(frame, 100, strata="region", seed=rng)
    imputed = calopt.impute(design, formula, method, source=source, seed=int(rng.integers(1 << 30)))
    return estimate(imputed, frame, name, kind)


CASES = {
    "Regression, mean": partial(items, "y ~ x", "regression", "mean"),
    "The same as if observed (control)": naive,
    "Ratio, mean": partial(items, "sales ~ 0 + x", "regression", "mean", scale="x"),
    "Stochastic ratio, mean": partial(items, "sales ~ 0 + x", "stochastic", "mean", scale="x"),
    "Stochastic, skewed errors, median": partial(items, "skewed ~ x", "stochastic", "median"),
    "Stochastic, slope": partial(items, "y ~ x", "stochastic", "slope"),
    "Hot deck, mean": partial(items, "y ~ g", "hot_deck", "mean"),
    "Hot deck, median": partial(items, "y ~ g", "hot_deck", "median"),
    "Model, median": partial(items, "y ~ x", "model", "median"),
    "Model, binary, mean": partial(items, "flag ~ x", "model", "mean", family="binomial"),
    "Model, Poisson, mean": partial(items, "visits ~ x", "model", "mean", family="poisson"),
    "Multiple, mean": partial(items, "y ~ x", "multiple", "mean"),
    "Multiple, median": partial(items, "y ~ x", "multiple", "median"),
    "Multiple, binary, mean": partial(items, "flag ~ x", "multiple", "mean", family="binomial"),
    "Fractional, median": partial(items, "y ~ x", "fractional", "median"),
    "Fractional, slope": partial(items, "y ~ x", "fractional", "slope"),
    "Fractional hot deck, median": partial(items, "y ~ x", "fractional_hot_deck", "median"),
    "Two phases, wrong model, mean": partial(two_phases, "curved ~ x", "regression", "mean"),
    "Two phases, stochastic, median": partial(two_phases, "y ~ x", "stochastic", "median"),
    "Two samples, wrong model, mean": partial(two_samples, "curved ~ x", "regression", "mean"),
    "Two samples, fractional, median": partial(two_samples, "y ~ x", "fractional", "median"),
}

if __name__ == "__main__":
    repeated.main(__doc__, CASES, SIZES)
