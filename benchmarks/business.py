"""Boundaries beside the usual searches, and balanced and spread samples beside R and the truth."""

import argparse
import math
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import calopt
from benchmarks.timing import machine, print_table, race


def needed(x, ends, cv):
    """What gives the whole units that these strata need; and the real number, if the last is whole."""
    parts = np.split(x, ends)
    if min(map(len, parts)) < 2:
        return math.inf, math.inf
    sizes, sds = np.array([[len(p), p.std(ddof=1)] for p in parts]).T
    real = sizes[-1] + (sizes @ sds - sizes[-1] * sds[-1]) ** 2 / (
        (cv * x.sum()) ** 2 + sizes[:-1] @ sds[:-1] ** 2
    )
    table = pd.DataFrame({"N": sizes, "S": sds})
    return lambda: calopt.allocate(table, variance=(cv * x.sum()) ** 2, minimum=2).sizes.sum(), real


def whole_units(x, ends, cv):
    units, real = needed(x, ends, cv)
    return units() if math.isfinite(real) else math.inf


def start_of(x, count):
    """Strata with equal totals."""
    return np.searchsorted(np.cumsum(x), x.sum() * np.arange(1, count) / count).clip(2, len(x) - 2)


def lavallee_hidiroglou(x, count, cv):
    """Their fixed point for Neyman allocation: each boundary solves a quadratic, given the strata."""
    ends = start_of(x, count)
    for _ in range(200):
        parts = np.split(x, ends)
        sizes, means, sds = np.array([[len(p), p.mean(), p.std(ddof=1)] for p in parts]).T
        ratio = (sizes[:-1] @ sds[:-1]) / ((cv * x.sum()) ** 2 + sizes[:-1] @ sds[:-1] ** 2)
        # What one more unit of the value b adds to the sample, in each stratum.
        adds = [
            (ratio / s - ratio**2) * np.array([1, -2 * m, m * m]) + [0, 0, ratio * s]
            for m, s in zip(means[:-1], sds[:-1], strict=True)
        ] + [np.array([0, 0, 1.0])]
        moved = []
        for h in range(count - 1):
            roots = np.roots(adds[h] - adds[h + 1])
            roots = roots.real[(roots.imag == 0) & (roots.real > means[h])]
            moved.append(np.searchsorted(x, roots.min()) if len(roots) else ends[h])
        if np.array_equal(moved, ends) or np.diff([0, *moved, len(x)]).min() < 2:
            break
        ends = np.array(moved)
    return whole_units(x, ends, cv)


def kozak(x, count, cv, rng, starts=3, patience=300):
    """A random boundary moves by a random number of units, and stays if that is better."""
    found = []
    for _ in range(starts):
        ends, idle = start_of(x, count), 0
        best = needed(x, ends, cv)[1]
        while idle < patience:
            trial = ends.copy()
            trial[rng.integers(count - 1)] += rng.choice([-1, 1]) * int(
                10 ** rng.uniform(0, math.log10(len(x) / 10))
            )
            value = needed(x, trial, cv)[1] if np.diff([0, *trial, len(x)]).min() > 0 else math.inf
            ends, best, idle = (trial, value, 0) if value < best else (ends, best, idle + 1)
        found.append(whole_units(x, ends, cv))
    return min(found)


def boundaries():
    rng, results = np.random.default_rng(0), []
    for _ in range(30):
        x = np.sort(rng.lognormal(3, rng.uniform(0.8, 2), rng.choice([300, 2000, 15_000])))
        count, cv = int(rng.integers(3, 7)), rng.choice([0.01, 0.02, 0.05])
        ours = calopt.stratify(pd.DataFrame({"x": x}), "x", count, cv=cv).sizes[count]
        results.append([ours, lavallee_hidiroglou(x, count, cv), kozak(x, count, cv, rng)])
    ours, *theirs = np.array(results).T
    print_table(
        ["Search", "Needs fewer", "As many", "More", "Most more"],
        [
            [
                name,
                *(int(np.sum(np.sign(own - ours) == k)) for k in (-1, 0, 1)),
                f"{max(own / ours) - 1:.0%}",
            ]
            for name, own in zip(["Lavallée and Hidiroglou", "Kozak"], theirs, strict=True)
        ],
    )


def register(count, width=10, seed=0):
    rng = np.random.default_rng(seed)
    latent = rng.normal(size=(count, 1))
    frame = pd.DataFrame(np.exp(0.5 * latent + 0.6 * rng.normal(size=(count, width)))).add_prefix(
        "x"
    )
    frame["size"], frame["h"] = np.exp(0.5 * latent[:, 0]), rng.integers(8, size=count)
    frame["east"], frame["north"] = rng.random((2, count))
    return frame, list(frame)[:width]


def growth():
    rows = []
    for count in (10_000, 100_000, 1_000_000):
        (frame, names), n = register(count), count // 50
        calls = {
            "cut": lambda frame=frame: calopt.stratify(frame, "x0", 6, cv=0.002),
            "cube": lambda frame=frame, n=n, x=names: calopt.draw(
                frame, n, size="size", balance=x, seed=1
            ),
            "spread": lambda frame=frame, n=n: calopt.draw(
                frame, n, spread=["east", "north"], seed=1
            ),
        }
        found = race(calls, 2, budget=8)
        rows.append(
            [f"{count:,}", f"{found['cut'][1].gap:.1%}", *(f"{t:.2f}" for t, _ in found.values())]
        )
    print_table(
        ["Units", "Gap", "Six strata, s", "Cube on 10 variables, s", "Local pivotal, s"], rows
    )


def by_samplecube(frame, names, pi, draws):
    """The estimates of the totals in each draw, and the seconds of one; None without R."""
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        frame[names].assign(pi=pi).to_csv(path := Path(folder) / "frame.csv", index=False)
        code = f"""library(sampling); set.seed(1); f <- read.csv("{path.as_posix()}"); p <- f$pi
        X <- as.matrix(f[c("pi", setdiff(names(f), "pi"))])
        one <- function() colSums(X / p * round(samplecube(X, p, comment = FALSE)))
        time <- system.time(e <- replicate({draws}, one()))
        cat(time[["elapsed"]] / {draws}, e[-1, ])"""
        done = subprocess.run(["Rscript", "-e", code], capture_output=True, text=True, check=True)
    seconds, *estimates = map(float, done.stdout.split()[-draws * len(names) - 1 :])
    return np.reshape(estimates, (draws, -1)), seconds


def balance():
    rows = []
    for count, n, width, draws in ((400, 40, 3, 400), (600, 60, 10, 200), (20_000, 400, 10, 3)):
        frame, names = register(count, width)
        pi, seeds = calopt.inclusion_probabilities(frame["size"], n), iter(range(10**6))

        def one(frame=frame, n=n, names=names, seeds=seeds):
            drawn = calopt.draw(frame, n, size="size", balance=names, seed=next(seeds))
            return drawn.weights @ drawn.data[names]

        ours = np.array([one() for _ in range(draws)]), race({"": one}, 5)[""][0]
        cells = [f"{count:,}", n, width, draws]
        for estimates, seconds in filter(None, [ours, by_samplecube(frame, names, pi, draws)]):
            miss = np.sqrt(np.mean((estimates / frame[names].sum().to_numpy() - 1) ** 2))
            cells += [f"{miss:.2%}", f"{seconds:.3f}"]
        rows.append(cells)
    print_table(["N", "n", "Variables", "Draws", "Miss", "Seconds", "R: miss", "R: seconds"], rows)


def variances(samples):
    frame, names = register(3000, 4)
    noise = np.random.default_rng(1).normal(size=len(frame))
    frame["y"] = frame[names].sum(axis=1) + frame["size"] * (noise + np.sin(6 * frame["east"]))
    frame["close"] = frame[names].sum(axis=1) + 0.05 * noise
    frame["block"], frame["u"] = np.arange(len(frame)) // 5, 0.0
    cube = {"size": "size", "balance": names}
    cases = {
        "Pareto, n = 100": ("y", {"n": 100, "size": "size", "scheme": "pareto"}),
        "Cube, n = 100": ("y", {"n": 100, **cube}),
        "Cube, an outcome that the variables all but explain": ("close", {"n": 100, **cube}),
        "Cube, 8 strata of 6": ("y", {"n": 6, "strata": "h", **cube}),
        "Cube, 8 strata of 25": ("y", {"n": 25, "strata": "h", **cube}),
        "Cube, 50 clusters": ("y", {"n": 50, "clusters": "block", **cube}),
        "Local pivotal, n = 100": ("y", {"n": 100, "size": "size", "spread": ["east", "north"]}),
    }
    rows = []
    for name, (y, options) in cases.items():
        totals = [calopt.draw(frame, seed=seed, **options).total(y) for seed in range(samples)]
        values, errors, low, high = np.array(
            [[x.value, x.se, *x.table.iloc[0][["ci_low", "ci_high"]]] for x in totals]
        ).T
        truth = frame[y].sum()
        ratio = np.sqrt(np.mean(errors**2) / np.mean((values - truth) ** 2))
        rows.append([name, f"{ratio:.2f}", f"{100 * np.mean((low < truth) & (truth < high)):.1f}"])
    print_table(["Design", "se over true", "Coverage, %"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument(
        "parts", nargs="*", help="some of boundaries, growth, balance and variances"
    )
    args = parser.parse_args()
    print(machine())
    parts = {part.__name__: part for part in (boundaries, growth, balance)}
    parts["variances"] = lambda: variances(args.samples)
    for name in args.parts or parts:
        parts[name]()


if __name__ == "__main__":
    main()
