"""Bias, standard error and coverage after every weighting step, over repeated samples.

The population has y = 10 + x + z + an effect of the group g + noise, with fresh noise for each sample.
The truth is that population's own figure. Response and volunteering are logistic in x.
"""

import argparse
import contextlib
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import special

import calopt
from benchmarks.timing import print_table
from calopt import Targets, adjust_nonresponse, calibrate, second_phase, weight_volunteers

N = 600
SIZES = {"3%": 20_000, "40%": 1_500}
BOOK = {"linearization": "fitted"}


@cache
def population(size):
    rng = np.random.default_rng(size)
    x, z = rng.uniform(-1.7, 1.7, (2, size))
    g = pd.cut(x + rng.normal(0, 1, size), [-np.inf, -0.6, 0.6, np.inf], labels=list("abc"))
    frame = pd.DataFrame({"x": x, "z": z, "g": g, "proxy": x + rng.normal(0, 0.6, size)})
    frame["region"] = pd.Categorical(rng.choice(["north", "south"], size))
    frame["p"] = special.expit(0.6 + 0.6 * x)
    frame["volunteering"] = special.expit(special.logit(N / size) + 0.5 * x)
    return frame, {
        keys: Targets.of(frame, list(keys), population=True) for keys in ("z", "gx", "gxz")
    }


class Trial:
    """One population and its samples."""

    def __init__(self, size, seed):
        self.rng = rng = np.random.default_rng([size, seed, 1])
        frame, self.targets = population(size)
        chance, codes = rng.random(size), frame["g"].cat.codes.to_numpy()
        y = 10 + frame["x"] + frame["z"] + 0.5 * codes + rng.normal(size=size)
        self.frame = frame.assign(
            y=y,
            last=y + rng.normal(size=size),
            kept=chance < frame["p"],
            by_class=chance < 0.4 + 0.2 * codes,
            volunteers=chance < frame["volunteering"],
        )
        self.design, self.other = self.draw(N), self.draw(N)

    def draw(self, n):
        return calopt.draw(self.frame, n // 2, strata="region", seed=self.rng)

    def half(self, groups):
        """A simple random half of each group of the sample."""
        return pd.Series(self.rng.random(N), groups.index).groupby(groups).rank(pct=True) <= 0.5

    def poisson(self, first=None):
        return second_phase(first or self.design, "kept", probabilities="p")

    def first(self, variables):
        return Targets.of(self.design, list(variables), population=True)

    def volunteers(self, variables, **options):
        rows = self.frame[self.frame["volunteers"]]
        return weight_volunteers(rows, list(variables), reference=self.other, **BOOK, **options)


def two_levels(t):
    first = calibrate(t.design, t.targets["z"])
    return calibrate(t.poisson(first), Targets.of(first, ["g", "x", "z"]))


def published(t):
    figures = t.other.mean(["x", "z"])
    means = dict(zip("xz", figures.table["estimate"], strict=True))
    covariance = np.pad(figures.cov, (1, 0))
    return calibrate(
        t.design, Targets(shares=means, population=len(t.frame), covariance=covariance)
    )


def mean(design):
    return design.mean("y")


def composite(t):
    matched = second_phase(t.design, t.half(t.design.data["region"]), strata="region")
    matched = calibrate(matched, t.first(["last"]), entropy="chi2")
    return (
        [matched, t.draw(N // 2)],
        lambda a, b: calopt.combine(mean(a), mean(b)),
        t.frame["y"].mean(),
    )


def call_backs(t):
    answered = t.design.data["kept"]
    return second_phase(t.design, answered | t.half(answered), strata="kept")


def eligibility(t):
    data = t.design.data
    known = t.rng.random(N) < 0.9 - 0.1 * data["g"].cat.codes
    status = (data["z"] > -1.2).astype(float).where(known)
    weighted = adjust_nonresponse(t.design, data["by_class"] & (status == 1), "g", eligible=status)
    return [weighted], mean, t.frame["y"][t.frame["z"] > -1.2].mean()


def robust(t, response, outcome):
    respondents = adjust_nonresponse(t.design, "kept", list(response))
    return calibrate(respondents, t.first(outcome), method="gec", linearization="fitted")


def chain(t):
    respondents = adjust_nonresponse(t.design, "kept", "x")
    weighted = calibrate(respondents, t.targets["gxz"], ratio_bounds=(0.5, 2))
    truth = t.frame["y"][t.frame["g"] == "a"].mean()
    return [weighted], lambda d: d.mean("y", by="g").contrast({"a": 1}), truth


def mean_of(make):
    return lambda t: ([make(t)], mean, t.frame["y"].mean())


CASES = {
    "Mean": mean_of(lambda t: t.design),
    "Median": lambda t: ([t.design], lambda d: d.quantile("y"), t.frame["y"].median()),
    "Second phase, stratified": mean_of(
        lambda t: second_phase(t.design, t.half(t.design.data["g"]), strata="g")
    ),
    "Second phase, Poisson": mean_of(Trial.poisson),
    "Two-phase regression": mean_of(
        lambda t: calibrate(t.poisson(), t.first("xz"), entropy="chi2")
    ),
    "Two-phase, debiased EL": mean_of(
        lambda t: calibrate(t.poisson(), t.first("z"), method="gec", entropy="el")
    ),
    "Totals at two levels": mean_of(two_levels),
    "Targets from another survey": mean_of(
        lambda t: calibrate(t.design, Targets.of(t.other, ["g", "z"]))
    ),
    "Targets from both surveys": mean_of(
        lambda t: calibrate(t.design, Targets.of([t.design, t.other], ["g", "z"]))
    ),
    "Published targets": mean_of(published),
    "Composite": composite,
    "Call-backs": mean_of(call_backs),
    "Nonresponse, classes": mean_of(
        lambda t: adjust_nonresponse(t.design, "by_class", "g", method="classes")
    ),
    "Nonresponse, likelihood": mean_of(lambda t: adjust_nonresponse(t.design, "kept", "x")),
    "Nonresponse, calibration": mean_of(
        lambda t: adjust_nonresponse(t.design, "kept", "x", method="calibration")
    ),
    "Unknown eligibility": eligibility,
    "Doubly robust, outcome model wrong": mean_of(partial(robust, response="x", outcome="z")),
    "Doubly robust, response model wrong": mean_of(partial(robust, response="z", outcome="gxz")),
    "Doubly robust, both wrong": mean_of(partial(robust, response="z", outcome="z")),
    "Instruments": mean_of(
        lambda t: calibrate(t.design, t.targets["gx"], instruments=["g", "proxy"])
    ),
    "Volunteers, known totals": mean_of(
        lambda t: weight_volunteers(
            t.frame[t.frame["volunteers"]], targets=t.targets["gxz"], **BOOK
        )
    ),
    "Volunteers, reference": mean_of(lambda t: t.volunteers("gxz")),
    "Volunteers, pseudo likelihood": mean_of(lambda t: t.volunteers("z", propensity=["x"])),
    "Volunteers, conditional, two models": mean_of(
        lambda t: t.volunteers("z", propensity=[["x"], ["g"]], likelihood="conditional")
    ),
    "Nonresponse, bounded calibration, domain mean": chain,
}


def one(names, size, replicates, replicated, seed):
    """Cases × methods × (error, variance, cover). The methods are the default, robust and replicates."""
    trial, method = Trial(size, seed), ["jackknife", "bootstrap"][seed % 2]
    ways = [lambda d: d, partial(calopt.Design, linearization="robust")]
    ways += [lambda d: d.replicate(method, replicates, seed=seed)] * (seed < replicated)
    out = np.full((len(names), 3, 3), np.nan)
    for k, name in enumerate(names):
        trial.rng = np.random.default_rng([size, seed, 2])
        with contextlib.suppress(calopt.CaloptError):
            designs, estimator, truth = CASES[name](trial)
            for place, way in enumerate(ways):
                row = estimator(*map(way, designs)).table.iloc[0]
                covered = row["ci_low"] <= truth <= row["ci_high"]
                out[k, place] = row["estimate"] - truth, row["se"] ** 2, covered
    return out


def cells(rows):
    """Bias and estimated standard errors over the true one, and coverage in percent."""
    errors, variances, covered = np.nanmean(rows, axis=0).T
    se, failed = np.nanstd(rows[:, 0, 0], ddof=1), np.isnan(rows[:, 0, 0]).sum()
    return [
        f"{errors[0] / se:+.2f}" + f" ({failed} failed)" * bool(failed),
        ", ".join(f"{x**0.5 / se:.2f}" for x in variances),
        ", ".join(f"{100 * x:.1f}" for x in covered),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="parts of the names of the cases to run")
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--replicates", type=int, default=40)
    parser.add_argument("--with-replicates", type=int, default=400, help="so many of the samples")
    args = parser.parse_args()
    names = [name for name in CASES if any(part in name for part in args.cases or [""])]
    with ProcessPoolExecutor() as pool:
        for fraction, size in SIZES.items():
            work = partial(one, names, size, args.replicates, args.with_replicates)
            results = np.array(list(pool.map(work, range(args.samples), chunksize=20)))
            rows = [[name, *cells(results[:, k])] for k, name in enumerate(names)]
            print_table([f"Fraction {fraction}", "Bias", "SE", "Cover"], rows)


if __name__ == "__main__":
    main()
