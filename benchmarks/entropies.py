"""Does the debiased estimator match GREG under a right working model, and beat it under a wrong one?

A Poisson sample of about 500 from 5,000, calibrated on 1, x1 and x2. The inclusion probabilities rise
with z, which is not among those. The outcome is linear in x1 and x2; or it also depends on z; or it is
curved in x1, which the probabilities say nothing of.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from scipy import special

import calopt
from benchmarks.timing import print_table

OUTCOMES = {"Right": "right", "Omits z": "omits", "Omits a curve": "curved"}


def population(size=5000):
    rng = np.random.default_rng(94)
    x1, x2, z, noise = rng.normal(2, 1, size), rng.uniform(0, 4, size), *rng.normal(size=(2, size))
    frame = pd.DataFrame({"x1": x1, "x2": x2, "right": 1 + x1 + x2 + noise})
    frame["omits"] = frame["right"] + 1.5 * z
    frame["curved"] = frame["right"] + (x1 - 2) ** 2
    frame["pi"] = calopt.inclusion_probabilities(special.expit(0.7 * z - 2).clip(0.03), size / 10)
    return frame


def poisson(frame, rng):
    rows = frame[rng.random(len(frame)) < frame["pi"]]
    return calopt.Design(rows, probabilities="pi", sampling="poisson")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    samples, frame = parser.parse_args().samples, population()
    targets = calopt.Targets.of(frame, ["x1", "x2"], population=True)
    methods = {"GREG": {"targets": targets, "entropy": "chi2"}}
    methods["`ds`, `el`"] = {"targets": targets, "entropy": "el"}
    for name in ("chi2", "kl", "hellinger", "el", "cross"):
        methods[f"`gec`, `{name}`"] = {
            "targets": targets,
            "entropy": name,
            "method": "gec",
            "frame": frame,
        }
    cells, worst = {}, 0
    with ProcessPoolExecutor() as pool:
        for title, outcome in OUTCOMES.items():
            table = calopt.simulate(
                frame, poisson, methods, outcome, samples=samples, executor=pool
            )
            cells[title] = [
                f"{row.rmse / table['rmse']['GREG']:.2f} ({100 * row.coverage:.1f}%)"
                + f", {row.failure_rate:.1%} failed" * bool(row.failure)
                for row in table.itertuples()
            ]
            worst = max(worst, (table["rmse_mc"] / table["rmse"]).max())
    print_table(["Method", *cells], zip(methods, *cells.values(), strict=True))
    print(
        f"\nRMSE over that of GREG, and coverage. Monte Carlo error of an RMSE: at most {worst:.1%}."
    )


if __name__ == "__main__":
    main()
