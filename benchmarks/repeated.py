"""What the studies of models share: repeated samples, and their bias and coverage."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import calopt
from benchmarks.timing import print_table


def outcome(case, size, seed):
    """The error of a case's last estimate, its variance, and whether its interval holds the truth."""
    try:
        found, truth = case(size, np.random.default_rng([size, seed]))
    except calopt.CaloptError:
        return [np.nan] * 3
    row = found.table.iloc[-1]
    return [row["estimate"] - truth, row["se"] ** 2, row["ci_low"] <= truth <= row["ci_high"]]


def summary(case, size, samples, each=map):
    """Bias and estimated standard error over the true one, percent covered, the true one, failures."""
    rows = np.array(list(each(partial(outcome, case, size), range(samples))), dtype=float)
    errors, variances, covered = rows[~np.isnan(rows[:, 0])].T
    se = errors.std(ddof=1)
    ratios = errors.mean() / se, variances.mean() ** 0.5 / se
    return *ratios, 100 * covered.mean(), se, samples - len(errors)


def arguments(description, cases):
    """The chosen cases, and the number of samples."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("cases", nargs="*", help="parts of the names of the cases to run")
    parser.add_argument("--samples", type=int, default=1000)
    args = parser.parse_args()
    return {k: v for k, v in cases.items() if any(x in k for x in args.cases or [""])}, args.samples


def main(description, cases, sizes):
    """Print a row for each case, with columns for each population."""
    cases, samples = arguments(description, cases)
    heads = [f"{what}, {name}" for name in sizes for what in ("Bias", "SE", "Cover", "SD")]
    rows = []
    with ProcessPoolExecutor() as pool:
        for name, case in cases.items():
            rows.append([name])
            for size in sizes.values():
                bias, ratio, cover, se, failed = summary(
                    case, size, samples, partial(pool.map, chunksize=25)
                )
                note = f" ({failed} failed)" * bool(failed)
                rows[-1] += [f"{bias:+.2f}{note}", f"{ratio:.2f}", f"{cover:.1f}", f"{se:.3f}"]
    print_table(["Case", *heads], rows)
