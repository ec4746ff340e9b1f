"""Allocation beside cvxpy, and maximum entropy beside R sampling and at scale."""

import shutil
import subprocess
import tracemalloc

import numpy as np
import pandas as pd

import calopt
from benchmarks.timing import machine, print_table, race


def allocation_rows():
    rng = np.random.default_rng(0)
    count = 100_000
    strata = pd.DataFrame({"N": rng.integers(20, 5000, count), "S": rng.lognormal(0, 1, count)})
    n = int(strata["N"].sum() // 20)

    def run(**options):
        return lambda: calopt.allocate(strata, **{"n": n, "minimum": 2, **options})

    tools = {
        "real sizes, native": run(integer=False),
        "real sizes, cvxpy with Clarabel": run(integer=False, solver="clarabel"),
        "whole sizes": run(),
        "whole sizes, n/40": run(n=n // 40),
    }
    found = race(tools, runs=5, budget=20)
    native, best = found["real sizes, native"]
    for name, (seconds, result) in found.items():
        excess = "" if "n/40" in name else f"{result.variance / best.variance - 1:.0e}"
        yield [name, f"{seconds:.3f}", f"{seconds / native:.1f}", excess]


def probabilities(count, n):
    return calopt.inclusion_probabilities(np.random.default_rng(0).lognormal(0, 1, count), n)


def seconds_in_r(pi):
    """The median time of the fit and one draw, timed inside R; None if R sampling is absent."""
    code = """pi <- scan("stdin", quiet = TRUE); library(sampling)
    cat(median(replicate(5, system.time(UPmaxentropy(pi))[["elapsed"]])))"""
    if not shutil.which("Rscript"):
        return None
    text = " ".join(map(repr, pi.tolist()))
    done = subprocess.run(["Rscript", "-e", code], input=text, capture_output=True, text=True)
    return float(done.stdout) if done.returncode == 0 else None


def entropy_rows():
    for count, n in ((1000, 100), (100_000, 1000), (1_000_000, 10_000)):
        pi = probabilities(count, n)

        def run(pi=pi):
            fit = calopt.fit_max_entropy(pi)
            fit.draw(seed=1)
            return fit

        seconds, fit = race({"calopt": run}, runs=5)["calopt"]
        tracemalloc.start()
        run()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        theirs = seconds_in_r(pi) if count == 1000 else ""
        peer = "absent" if theirs is None else theirs and f"{theirs:.2f} ({theirs / seconds:.0f}×)"
        error = np.abs(fit.inclusion_probabilities - pi).max()
        yield [f"{count:,}", f"{n:,}", f"{seconds:.4f}", f"{peak / 1e6:.1f}", f"{error:.0e}", peer]


def main():
    print(machine())
    print_table(["100,000 strata", "Seconds", "× native", "Excess variance"], allocation_rows())
    print_table(["N", "n", "Fit and draw, s", "Peak MB", "Error", "R sampling, s"], entropy_rows())


if __name__ == "__main__":
    main()
