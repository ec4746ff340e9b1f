"""Rake many millions of rows from Parquet, on workers that have less memory than the data takes."""

import argparse
import resource
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

import calopt
from benchmarks import workloads
from benchmarks.timing import machine, print_table

ROWS = 1_000_000


def write(folder, number):
    """One file of the `panel` kind; its targets, and its size in pandas."""
    work = workloads.make(ROWS, workloads.PANEL_LEVELS, seed=number)
    work.data.to_parquet(Path(folder, f"part.{number}.parquet"), index=False)
    text = work.data[:10_000].astype(dict.fromkeys(work.targets, "string[pyarrow]"))
    sizes = [
        work.data.memory_usage(deep=True).sum(),
        text.memory_usage(deep=True).sum() * ROWS / 10_000,
    ]
    return work.targets, sizes


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


def totals(frame, names):
    return pd.concat({name: frame.groupby(name, observed=True)["weight"].sum() for name in names})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=int, default=50)
    parser.add_argument("--memory", default="550MB", help="the limit of each of the two workers")
    args = parser.parse_args()
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "memory_limit": args.memory,
        "silence_logs": 40,
    }
    with tempfile.TemporaryDirectory() as folder:
        parts = [write(folder, number) for number in range(args.millions)]
        targets = {name: sum(pd.Series(own[name]) for own, _ in parts) for name in parts[0][0]}
        with (
            LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
            Client(cluster) as client,
        ):
            data, times = dd.read_parquet(folder), [time.perf_counter()]
            raked = calopt.rake(data, targets, weights="d", tol=1e-8)
            times.append(time.perf_counter())
            pieces = raked.with_weights().map_partitions(
                totals, list(targets), meta=("weight", float)
            )
            reached = pieces.compute().groupby(level=[0, 1], observed=True).sum()
            times.append(time.perf_counter())
            raked.mean("y")
            times.append(time.perf_counter())
            peak = max(client.run(peak_megabytes).values())
    error = (reached / pd.concat(targets) - 1).abs().max()
    sizes = np.sum([size for _, size in parts], axis=0) / 1e9
    print(machine())
    print(
        f"In pandas {sizes[0]:.1f} GB as categories, {sizes[1]:.1f} GB as text; workers 2 × {args.memory}"
    )
    print(
        f"{raked.diagnostics.iterations} iterations; largest error {error:.0e}; "
        f"peak {peak:.0f} MB a worker"
    )
    steps = ("Raking", "Computing and checking the weights", "A mean with its standard error")
    print_table(["Step", "Seconds"], zip(steps, np.diff(times).round(1), strict=True))


if __name__ == "__main__":
    main()
