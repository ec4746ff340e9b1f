"""calopt beside its peers on the workloads, from data frame to weights."""

import argparse
import os
import subprocess
import sys
from dataclasses import replace
from functools import cache, partial
from unittest import mock

import numpy as np
import pandas as pd

import calopt
from benchmarks import peers, workloads
from benchmarks.timing import machine, print_table, race, with_peak
from calopt.convex import kernel

load = cache(workloads.load)


def largest_error(work, weights):
    """The largest relative miss of a target by any column of weights, computed with NumPy alone."""
    errors = []
    for w in np.asarray(weights).reshape(len(work.data), -1).T:
        for name, target in work.targets.items():
            if isinstance(target, dict):
                column = work.data[name].astype("category").cat
                totals = [target[level] for level in column.categories]
                errors += list(np.bincount(column.codes, w) / totals - 1)
            else:
                errors.append(w @ work.data[name] / target - 1)
    return float(np.abs(errors).max())


def ours(work, **options):
    return lambda: (
        calopt.calibrate(work.data, work.targets, weights="d", tol=1e-8, **options).weights
    )


def without_kernel(call):
    def run():
        with mock.patch.object(kernel, "compiled", None):
            return call()

    return run


def on_one_thread(call):
    def run():
        with mock.patch.dict(os.environ, OMP_NUM_THREADS="1"):
            return call()

    return run


def contest(title, work, tools, others=(), r=None, runs=7, error=largest_error, plain=False):
    """Rows of the table. Times are compared with that of the first tool."""
    absent = []
    if plain:
        tools["calopt, one thread"] = on_one_thread(tools["calopt"])
        tools["calopt, no kernel"] = without_kernel(tools["calopt"])
    for name, prepare in dict(others).items():
        try:
            tools[name] = prepare(work)
        except ImportError:
            absent.append(name)
    peaks = {}
    found = race(
        {name: with_peak(call, peaks, name) for name, call in tools.items()}, runs, budget=6
    )
    if r and (result := peers.r_survey(work, r)):
        found["R survey"], peaks["R survey"] = (result[0], result[2]), result[1]
    elif r:
        absent.append("R survey")
    base = next(iter(found.values()))[0]
    rows = [
        [
            title,
            name,
            f"{seconds:.3g}",
            f"{seconds / base:.1f}",
            f"{error(work, w):.0e}",
            f"{peaks[name]:.0f}",
        ]
        for name, (seconds, w) in found.items()
    ]
    return rows + [[title, name, "absent", "", "", ""] for name in absent]


RAKERS = {name: getattr(peers, name) for name in ("rimpy", "svy", "leafblower", "weightipy")}


def poll():
    return contest("`poll`", load("poll"), {"calopt": ours(load("poll"))}, RAKERS, runs=51)


def panel():
    return contest(
        "`panel`",
        load("panel"),
        {"calopt": ours(load("panel"))},
        RAKERS,
        'calfun = "raking"',
        plain=True,
    )


def text():
    work = load("panel")
    work = replace(work, data=work.data.astype(dict.fromkeys(work.targets, "str")))
    return contest("`panel`, text", work, {"calopt": ours(work)}, {"rimpy": peers.rimpy})


def labour():
    tools = {"calopt": ours(load("labour"), entropy="logit", ratio_bounds=(0.5, 2))}
    return contest(
        "`labour`, logit",
        load("labour"),
        tools,
        r='calfun = "logit", bounds = c(0.5, 2)',
        plain=True,
    )


def replicates():
    work = load("replicates")
    cluster = np.arange(len(work.data)) % 1000
    work = replace(work, data=work.data.assign(cluster=cluster, stratum=cluster // 10))

    def run(**options):
        design = calopt.Design(work.data, "d", strata="stratum", clusters="cluster")
        replicated = design.replicate("bootstrap", 200)
        return calopt.rake(replicated, work.targets, tol=1e-8, **options).replicate_weights

    tools = {"calopt": run, "calopt, bounds": partial(run, ratio_bounds=(0.5, 2))}
    return contest(
        "`replicates`", work, tools, {"svy": partial(peers.svy, replicates=200)}, runs=5, plain=True
    )


def groups():
    data, shares = workloads.groups()

    def run():
        return calopt.rake(data, shares=shares, weights="d", by="g", tol=1e-8).weights

    def error(work, weights):
        """In the shares of any group."""
        w = pd.Series(np.asarray(weights))
        w = w / w.groupby(data["g"]).transform("sum")
        found = (w.groupby([data["g"], data[x]], observed=True).sum().unstack() for x in shares)
        return max((x / pd.Series(shares[x.columns.name]) - 1).abs().max(axis=None) for x in found)

    work, others = workloads.Workload(data, shares), {"rimpy": partial(peers.rimpy, by="g")}
    return contest("`groups`", work, {"calopt": run}, others, error=error, plain=True)


def tenfold(title, prepare, small):
    """The time of a job, and of the same at ten times the size."""
    found = race({f"{size:,}": prepare(size) for size in (small, 10 * small)}, 5, budget=15)
    base = found[f"{small:,}"][0]
    return [[title, name, f"{t:.3g}", f"{t / base:.1f}", "", ""] for name, (t, _) in found.items()]


def by_group():
    def prepare(count):
        data, shares = workloads.groups(count)

        def run():
            raked = calopt.rake(data, shares=shares, weights="d", by="g", tol=1e-8)
            return raked.margins, raked.mean("y", by="g").table

        return run

    return tenfold("Raking, margins and means, by groups", prepare, 100)


def questions():
    def prepare(count):
        work, names = workloads.questions(count), [f"q{j}" for j in range(count)]
        design = calopt.Design(work.data, "d", strata="h", clusters="psu")
        return lambda: calopt.rake(design, work.targets).proportion(names, by="c1").table

    return tenfold("`questions`, by 8 domains", prepare, 10)


def business():
    work = load("business")
    names = (
        "kl",
        "chi2",
        "el",
        "hellinger",
        "inverse",
        "sinh",
        calopt.Renyi(0.5),
        calopt.PseudoHuber(2),
    )
    tools = {f"calopt, {getattr(x, 'name', x)}": ours(work, entropy=x) for x in names}
    tools["calopt, logit"] = ours(work, entropy="logit", ratio_bounds=(0.5, 2))
    tools |= {
        f"calopt, {x}": ours(work, entropy=x, method="bregman") for x in ("cross", "shifted_kl")
    }
    return contest("`business`", work, tools)


def domains():
    work = load("panel")
    work = replace(work, data=work.data.assign(domain=np.arange(len(work.data)) % 500))

    def means():
        raked = calopt.rake(work.data, work.targets, weights="d", tol=1e-8)
        raked.mean("y", by="domain")
        return raked.weights

    return contest("`panel`, domains", work, {"calopt": ours(work), "and 500 means": means}, runs=3)


def growth():
    rows = []
    for title, n, levels in [
        ("`panel` again", 10**6, workloads.PANEL_LEVELS),
        ("`panel` × 10", 10**7, workloads.PANEL_LEVELS),
        ("20 margins", 400_000, (10,) * 20),
        ("20,000 levels", 400_000, (2, 16, 20_000)),
    ]:
        work = workloads.make(n, levels)
        rows += contest(title, work, {"calopt": ours(work)}, runs=3)
    return rows


def importing():
    lines = {
        "pandas and SciPy": "import pandas, scipy.sparse, scipy.linalg, scipy.special",
        "calopt": "import calopt",
    }
    found = race(
        {k: partial(subprocess.run, [sys.executable, "-c", x]) for k, x in lines.items()}, 3
    )
    base = found["pandas and SciPy"][0]
    return [
        ["Import", name, f"{t:.3g}", f"{t / base:.1f}", "", ""] for name, (t, _) in found.items()
    ]


CASES = {
    case.__name__: case
    for case in (
        poll,
        panel,
        text,
        groups,
        labour,
        replicates,
        by_group,
        questions,
        business,
        domains,
        growth,
        importing,
    )
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"some of {', '.join(CASES)}")
    rows = [row for name in parser.parse_args().cases or CASES for row in CASES[name]()]
    print(machine())
    print_table(["Workload", "Tool", "Seconds", "Ratio", "Largest error", "Added MB"], rows)


if __name__ == "__main__":
    main()
