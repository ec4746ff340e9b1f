"""The processor time of robust standard errors over that of the default ones, on 200,000 rows."""

import statistics
import time

import numpy as np
import pandas as pd

import calopt
from benchmarks import workloads
from benchmarks.timing import machine, print_table
from calopt import Design, calibrate

ROWS = 200_000


def cases():
    """For each: the design, the options of its calibration if it has one, and the estimator."""
    work, rng = workloads.make(ROWS, workloads.PANEL_LEVELS, 5), np.random.default_rng(0)
    homes = np.sort(rng.integers(ROWS * 2 // 5, size=ROWS))
    rows = work.data.assign(home=homes, area=homes // 400, came=rng.random(ROWS) < 0.7)
    rows = rows.assign(pair=rows["area"] // 2, domain=pd.Categorical(rng.integers(500, size=ROWS)))
    plain, households = Design(rows, "d"), Design(rows, "d", clusters="home")
    raking = {"targets": work.targets}

    def mean(design):
        return design.mean("y")

    return {
        "A mean": (plain, raking, mean),
        "In 73,000 households": (households, raking, mean),
        "With one weight a household": (
            households, raking | {"same_within": "home", "unequal_weights": "mean"}, mean,
        ),
        "In 100 strata of 2 clusters": (Design(rows, "d", strata="pair", clusters="area"), raking, mean),
        "After nonresponse": (calopt.adjust_nonresponse(plain, "came", ["c1", "x0"]), raking, mean),
        "Means of 500 domains": (plain, raking, lambda d: d.mean("y", by="domain")),
        "Shares of 8 levels in 10 domains": (plain, raking, lambda d: d.proportion("c1", by="c7")),
        "A regression of 15 terms": (plain, None, lambda d: calopt.glm(d, "y ~ x0 + x1 + c1 + c2")),
    }  # fmt: skip


def seconds(design, options, estimator, linearization):
    """Those of the calibration with its first estimate, and of a further estimate."""
    start, design = time.process_time(), Design(design, linearization=linearization)
    design = design if options is None else calibrate(design, **options)
    estimator(design)
    middle = time.process_time()
    estimator(design)
    return middle - start, time.process_time() - middle


def main():
    print(machine())
    rows = []
    for name, case in cases().items():
        runs = [[seconds(*case, how) for how in ("design", "robust")] for _ in range(5)]
        usual, robust = ([statistics.median(x) for x in own.T] for own in np.swapaxes(runs, 0, 1))
        rows.append([name, f"{usual[0]:.2f}", *(f"{robust[k] / usual[k]:.1f}" for k in (0, 1))])
    print_table(["Case", "Default, seconds", "Robust, × that", "A further estimate, ×"], rows)


if __name__ == "__main__":
    main()
