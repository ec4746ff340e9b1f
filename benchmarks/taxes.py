"""Thousands of sparse targets that contradict each other: calopt beside Clarabel and gradient descent."""

import argparse

import numpy as np
import pandas as pd
from scipy import sparse

import calopt
from benchmarks import workloads
from benchmarks.timing import machine, print_table, race, with_peak

TOLERANCE, BOUNDS = 0.005, (0.1, 10)


def by_calopt(d, matrix, totals, entropy="chi2"):
    targets = calopt.Targets.matrix(matrix, totals).relaxed(TOLERANCE)
    data = pd.DataFrame({"d": d})
    return calopt.calibrate(data, targets, weights="d", entropy=entropy, ratio_bounds=BOUNDS)


def by_clarabel(d, matrix, totals):
    import cvxpy as cp

    r = cp.Variable(len(d))
    shares = (sparse.diags(d) @ matrix @ sparse.diags(1 / totals)).T @ r
    objective = d / d.sum() @ cp.square(r - 1) / 2 + cp.sum(cp.pos(cp.abs(shares - 1) - TOLERANCE))
    cp.Problem(cp.Minimize(objective), [r >= BOUNDS[0], r <= BOUNDS[1]]).solve(solver="CLARABEL")
    return d * r.value


def by_adam(d, matrix, totals, steps=500, rate=0.1):
    """On the logarithms of the weights, for the mean squared relative miss. It knows no bounds."""
    scaled = sparse.csr_array(matrix @ sparse.diags(1 / totals))
    logs, mean, square = np.log(d), 0, 0
    for step in range(1, steps + 1):
        w = np.exp(logs)
        gradient = 2 / len(totals) * w * (scaled @ (scaled.T @ w - 1))
        mean, square = 0.9 * mean + 0.1 * gradient, 0.999 * square + 0.001 * gradient**2
        logs -= rate * mean / (1 - 0.9**step) / (np.sqrt(square / (1 - 0.999**step)) + 1e-8)
    return np.exp(logs)


def figures(w, d, matrix, totals):
    """The objective under chi-square, the share of targets within tolerance, and the effective size."""
    beyond = np.maximum(np.abs(matrix.T @ w / totals - 1) - TOLERANCE, 0)
    objective = ((w - d) ** 2 / d).sum() / 2 / d.sum() + beyond.sum()
    return [f"{objective:.7f}", f"{np.mean(beyond < 1e-6):.1%}", f"{w.sum() ** 2 / (w @ w):,.0f}"]


def beside_peers(runs):
    work, peaks = workloads.taxes(), {}
    calls = {
        'calopt, "chi2"': lambda: by_calopt(*work).weights.to_numpy(),
        'calopt, "kl"': lambda: by_calopt(*work, "kl").weights.to_numpy(),
        "Clarabel through cvxpy": lambda: by_clarabel(*work),
        "Adam, 500 steps": lambda: by_adam(*work),
    }
    found = race({name: with_peak(call, peaks, name) for name, call in calls.items()}, runs, 100)
    ours = next(iter(found.values()))[0]
    print_table(
        ["Tool", "Seconds", "× calopt", "Added MB", "Objective", "Targets met", "Effective size"],
        [
            [name, f"{time:.1f}", f"{time / ours:.1f}", f"{peaks[name]:.0f}", *figures(w, *work)]
            for name, (time, w) in found.items()
        ],
    )


def growth():
    rows = []
    for n, states in (
        (200_000, 50),
        (400_000, 100),
        (100_000, 125),
        (200_000, 250),
        (400_000, 500),
    ):
        work, peaks = workloads.taxes(n, states), {}
        call = with_peak(lambda work=work: by_calopt(*work).diagnostics.iterations, peaks, "")
        (time, steps), entries = race({"": call}, 2)[""], work[1].nnz
        figures = [steps, f"{time:.1f}", f"{1e6 * time / entries:.1f}", f"{peaks['']:.0f}"]
        rows.append([f"{n:,}", f"{len(work[2]):,}", f"{entries:,}", *figures])
    print_table(["Rows", "Targets", "Entries", "Steps", "Seconds", "µs an entry", "Added MB"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3)
    print(machine())
    beside_peers(parser.parse_args().runs)
    growth()


if __name__ == "__main__":
    main()
