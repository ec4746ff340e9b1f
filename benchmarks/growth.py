"""Every public call at its usual size and at ten times that, in each dimension that it has."""

import argparse
import inspect
import math

from benchmarks.growth_cases import CASES
from benchmarks.timing import machine, print_table, race, with_peak

# Sorting, caches and the noise of short timings add to ten. A case may allow more, and say why.
USUAL = 20


def measured(call, runs):
    """Seconds, and the megabytes that it adds."""
    peaks = {}
    return race({"": with_peak(call, peaks, "")}, runs, budget=1.5)[""][0], peaks[""]


def rows_of(name, runs):
    prepare, expected = CASES[name]
    sizes = {
        key: x.default for key, x in inspect.signature(prepare).parameters.items() if key[0] != "_"
    }
    prepare()()  # imports and caches are no part of any size
    seconds, memory = measured(prepare(), runs)
    for key, size in sizes.items():
        more, peak = measured(prepare(**{key: 10 * size}), runs)
        limit, why = expected.get(key, (USUAL, ""))
        remark = "TOO FAST" if more > limit * seconds else why
        megabytes = f"{memory:.0f} to {peak:.0f}" if not math.isnan(peak) else ""
        yield (
            f"`{name}`",
            f"{size:,} {key}",
            f"{seconds:.3f}",
            f"{more / seconds:.1f}",
            megabytes,
            remark,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="the beginnings of their names")
    parser.add_argument("--runs", type=int, default=3)
    args = parser.parse_args()
    names = [name for name in CASES if name.startswith(tuple(args.cases or [""]))]
    print(machine())
    header = ["Call", "Usual size", "Seconds", "× at ten times", "Added MB", ""]
    print_table(header, (row for name in names for row in rows_of(name, args.runs)))


if __name__ == "__main__":
    main()
