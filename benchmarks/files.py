"""Reading, weighting and writing a file, beside plain reading and writing by the format's library.

Run it as `python -m benchmarks.files`, or with some of: csv sav parquet wide.
"""

import contextlib
import io
import multiprocessing
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat

import calopt
from benchmarks.timing import machine, print_table, race, with_peak
from calopt.cli.main import main

WORDS = ["Strongly agree", "Agree", "Neither", "Disagree", "Strongly disagree"]
FORMATS = {
    "csv": (pd.read_csv, lambda data, path: data.to_csv(path, index=False)),
    "sav": (lambda path: pyreadstat.read_sav(path)[0], pyreadstat.write_sav),
    "parquet": (pd.read_parquet, pd.DataFrame.to_parquet),
}


def survey(rows, columns):
    """Of every five columns, three have codes, one has words, and one amounts with two decimals."""
    rng = np.random.default_rng(0)
    kinds = [lambda: rng.integers(1, 6, rows)] * 3
    kinds += [lambda: rng.choice(WORDS, rows), lambda: rng.lognormal(7, 1, rows).round(2)]
    return pd.DataFrame({f"q{k}": kinds[k % 5]() for k in range(columns)})


def plain(source, out):
    read, write = FORMATS[source.suffix[1:]]
    write(read(source), out)


def command(source, out):
    words = ["calibrate", source, "--targets", source.with_name("t.csv"), "--out", out]
    with contextlib.redirect_stdout(io.StringIO()):
        main([*map(str, words), "--weights", "q4"], standalone_mode=False)


def python(source, out):
    data, targets = calopt.read_sample(source), calopt.read_targets(source.with_name("t.csv"))
    weights = calopt.calibrate(data, targets, weights="q4").weights
    calopt.write_sample(data.assign(weight=weights), out)


def measured(call, small, source):
    """Seconds and added megabytes, after a small file has loaded all that is needed."""
    call(small, small.with_stem("out"))
    peaks, start = {}, time.perf_counter()
    with_peak(lambda: call(source, source.with_stem("out")), peaks, call)()
    return time.perf_counter() - start, peaks[call]


def apart(*arguments):
    """In a new process, since Arrow keeps the memory that it has freed."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measured, *arguments).result()


def long(folder, ending, runs=3):
    small, source = folder / f"small.{ending}", folder / f"rows.{ending}"
    for path, rows in ((small, 500), (source, 200_000)):
        FORMATS[ending][1](survey(rows, 100), path)
    calls = (plain, command, python)
    found = np.median([[apart(x, small, source) for x in calls] for _ in range(runs)], axis=0)
    for call, (seconds, peak), ratios in zip(calls, found, found / found[0], strict=True):
        yield (
            ending,
            call.__name__,
            f"{seconds:.2f}",
            f"{ratios[0]:.2f}",
            f"{peak:.0f}",
            f"{ratios[1]:.2f}",
        )


def wide(folder, ending, columns):
    (read, write), path = FORMATS[ending], folder / f"wide.{ending}"
    write(survey(100, columns), path)
    found = race({"theirs": lambda: read(path), "ours": lambda: calopt.read_sample(path)}, 3)
    ours, theirs = found["ours"][0], found["theirs"][0]
    return ending, f"{columns:,}", f"{ours:.2f}", f"{ours / theirs:.1f}"


def run(wanted):
    print(machine())
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        levels = [(f"q{k}", level) for k in range(3) for level in range(1, 6)]
        levels += [("q3", word) for word in WORDS]
        targets = pd.DataFrame(levels, columns=["variable", "level"]).assign(percent=20)
        targets.to_csv(folder / "t.csv", index=False)
        rows = (row for ending in FORMATS if ending in wanted for row in long(folder, ending))
        print_table(["Format", "By", "Seconds", "× plain", "Added MB", "× plain"], rows)
        if "wide" in wanted:
            rows = (wide(folder, ending, count) for ending in FORMATS for count in (2000, 8000))
            print_table(["Format", "Columns", "read_sample, seconds", "× the library"], rows)


if __name__ == "__main__":
    run(sys.argv[1:] or [*FORMATS, "wide"])
