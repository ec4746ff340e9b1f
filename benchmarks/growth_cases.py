"""The cases of `growth.py`. Each takes its sizes, with the usual ones as defaults, and gives the call."""

import json
import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

import calopt
from benchmarks import workloads
from calopt import Design, Targets

CASES = {}

SQUARE = (150, "the result is a square table")
JOB = """
version = 2
sample = "job.parquet"
design.weights = "d"
steps = [{kind = "calibrate", targets = "job.json"}]
output.weights = "weights.parquet"
"""

IMPUTATIONS = "regression stochastic model hot_deck multiple fractional fractional_hot_deck"

CROSSED = (150, "every two columns are crossed")


def case(name, **expected):
    """`name` starts with the public call. `expected` has the most growth and its reason, by dimension."""

    def add(prepare):
        CASES[name] = (prepare, expected)
        return prepare

    return add


@cache
def folder():
    return tempfile.TemporaryDirectory()


def path(name):
    return Path(folder().name, name)


def survey(rows=20_000, targets=30, variables=1, domains=5, strata=20, groups=1):
    """A clustered sample with outcomes y0, … and answers q0, …; and its targets."""
    work, rng = workloads.make(rows, (2, 5, targets)), np.random.default_rng(0)
    index, data = np.arange(rows), work.data
    more = {f"y{j}": data["y"].abs() + rng.gamma(2, 5, rows) for j in range(variables)}
    more |= {f"q{j}": pd.Categorical(rng.integers(0, 4, rows)) for j in range(variables)}
    more |= {"psu": index // 8, "h": index // 8 % strata, "g": index % groups}
    more |= {"domain": rng.integers(domains, size=rows), "yes": rng.random(rows) < 0.7}
    more |= {"x": data["y"] / 50 + rng.normal(size=rows), "size": data["d"]}
    return pd.concat([data, pd.DataFrame(more)], axis=1), work.targets


def designed(data):
    return Design(data, "d", strata="h", clusters="psu")


def raked(**sizes):
    data, targets = survey(**sizes)
    return calopt.rake(designed(data), targets)


def names(letter, count):
    return [f"{letter}{j}" for j in range(count)]


def formula(count, outcome="x"):
    return f"{outcome} ~ " + " + ".join(names("y", count))


@case("Design")
def _(rows=50_000, strata=100):
    return partial(designed, survey(rows, strata=strata)[0])


@case("Design.with_weights")
def _(rows=50_000, variables=5):
    return designed(survey(rows, variables=variables)[0]).with_weights


for method in ("bootstrap", "jackknife", "sdr"):

    @case(f"Design.replicate, {method}")
    def _(rows=10_000, replicates=40, strata=20, _method=method):
        design = designed(survey(rows, strata=strata)[0])
        return lambda: design.replicate(_method, replicates).mean("y0").table


@case("Design.trim")
def _(rows=50_000):
    return partial(designed(survey(rows)[0]).trim, mean_bounds=(0.5, 2), keep_targets=False)


def estimator(name, ask, **expected):
    @case(f"Design.{name}", **expected)
    def _(rows=20_000, targets=30, variables=3, domains=8, strata=20):
        design = raked(
            rows=rows, targets=targets, variables=variables, domains=domains, strata=strata
        )
        return lambda: ask(getattr(design, name), variables).table


for name in ("total", "mean", "quantile", "variance", "gini", "poverty_rate", "share_ratio"):
    estimator(name, lambda call, count: call(names("y", count), by="domain"))
estimator("proportion", lambda call, count: call(names("q", count), by="domain"))
estimator("ratio", lambda call, count: call(names("y", count), "size", by="domain"))
estimator("distribution", lambda call, count: call(names("y", count), [50, 60], by="domain"))


@case("Design.crosstab")
def _(rows=20_000, domains=5):
    design = raked(rows=rows, domains=domains)
    return lambda: design.crosstab("q0", "domain").test()


@case("Design.difference")
def _(rows=50_000):
    return partial(designed(survey(rows)[0]).difference, "y0", "y", 1e7)


@case("Estimate.notes")
def _(rows=20_000, targets=30, variables=2, domains=8):
    design = raked(rows=rows, targets=targets, variables=variables, domains=domains)
    return lambda: design.proportion(names("q", variables), by="domain").notes


for name, options in {"default": {}, "robust": {"linearization": "robust"}}.items():

    @case(f"Design.proportion, no clusters, {name}")
    def _(rows=20_000, variables=4, domains=8, _options=options):
        data, totals = survey(rows, variables=variables, domains=domains)
        design = calopt.rake(data, totals, weights="d", **_options)
        return lambda: design.proportion(names("q", variables), by="domain").table


for name, ask in {
    "Estimate.cov": lambda x: x.cov,
    "Estimate.contrast": lambda x: x.contrast(np.ones(len(x.table))).table,
    "Estimate.test": lambda x: x.test(null=60),
    "Estimate.posterior": lambda x: x.posterior(),
    "derive": lambda x: calopt.derive(np.log, x).table,
}.items():

    @case(name, domains=SQUARE)
    def _(rows=20_000, domains=20, _ask=ask):
        design = raked(rows=rows, domains=domains)
        return lambda: _ask(design.mean("y0", by="domain"))


@case("combine", domains=SQUARE)
def _(rows=20_000, domains=10):
    both = [raked(rows=rows + k, domains=domains).mean("y0", by="domain") for k in (0, 8)]
    return lambda: calopt.combine(*both).table


for name, options in {
    "calibrate": {"entropy": "logit", "ratio_bounds": (0.4, 2.5)},
    "calibrate, households": {"same_within": "home", "unequal_weights": "mean"},
    "calibrate, robust": {"linearization": "robust"},
    "rake": {},
}.items():

    @case(name)
    def _(rows=50_000, targets=100, _options=options):
        data, totals = survey(rows, targets)
        data["home"] = data.index // 2
        return lambda: calopt.calibrate(data, totals, weights="d", **_options).mean("y0").table


@case("calibrate, numeric totals", variables=CROSSED)
def _(rows=20_000, variables=8):
    work = workloads.make(rows, (5,), variables)
    return partial(calopt.calibrate, work.data, work.targets, weights="d")


@case("rake, replicates")
def _(rows=5000, targets=20, replicates=40):
    data, totals = survey(rows, targets)
    design = designed(data).replicate("bootstrap", replicates)
    return lambda: calopt.rake(design, totals).mean("y0").table


def by_group(name, ask):
    @case(name)
    def _(groups=30, rows=300):
        data, shares = workloads.groups(groups, rows)
        return lambda: ask(calopt.rake(data, shares=shares, weights="d", by="g"))


by_group("rake, by group", lambda x: (x.margins, x.mean("y", by="g").table))
by_group("rake, by group, printed", repr)
by_group("rake, by group, with the notes of means", lambda x: x.mean("y", by="g").notes)
by_group("rake, by group, replicated", lambda x: x.replicate("bootstrap", 8).mean("y").table)

for name, ask in {
    "Calibration.margins": lambda x: (x.margins, x.balance, x.misses, repr(x)),
    "Calibration.prices": lambda x: x.prices,
    "Calibration.trim": lambda x: x.trim(ratio_bounds=(0.5, 2)),
    "Calibration.rounded": lambda x: x.rounded(),
    "plot": lambda x: calopt.plot(x),
    "write_report": lambda x: calopt.write_report(x, path("report.html")),
}.items():

    @case(
        name,
        **{"targets": (150, "each price solves a system in all targets")}
        if "prices" in name
        else {},
    )
    def _(rows=20_000, targets=100, _ask=ask):
        return partial(_ask, raked(rows=rows, targets=targets))


@case("Targets")
def _(targets=2000):
    return partial(Targets, {"c": dict.fromkeys(range(targets), calopt.Between(1, 2))})


@case("Targets.of")
def _(rows=20_000, targets=100):
    design = designed(survey(rows, targets)[0])
    return lambda: calopt.rake(design.data, Targets.of(design, ["c1", "c2"])).mean("y0").table


@case("Targets.matrix, Targets.relaxed")
def _(rows=10_000, targets=200):
    rng = np.random.default_rng(0)
    cells = (np.arange(rows), rng.integers(targets // 2, size=rows))
    blocks = [sparse.csr_array((x, cells)) for x in (np.ones(rows), rng.gamma(2, 1, rows))]
    table, data = sparse.hstack(blocks), pd.DataFrame(index=range(rows))
    totals = table.sum(axis=0) * rng.lognormal(0, 0.1, targets)
    return lambda: calopt.calibrate(data, Targets.matrix(table, totals).relaxed(0.01)).misses


for call in (calopt.tightest_bounds, calopt.to_cvxpy):

    @case(call.__name__)
    def _(rows=5000, targets=20, _call=call):
        return partial(_call, *survey(rows, targets), weights="d")


@case("second_phase")
def _(rows=20_000, strata=20):
    design = designed(survey(rows, domains=strata)[0])
    return lambda: calopt.second_phase(design, "yes", strata="domain").mean("y0").table


@case("adjust_nonresponse", variables=CROSSED)
def _(rows=20_000, variables=3, targets=30):
    design, model = designed(survey(rows, targets, variables)[0]), ["c2", *names("y", variables)]
    return lambda: calopt.adjust_nonresponse(design, "yes", model).mean("x").table


@case("weight_volunteers", variables=CROSSED)
def _(rows=10_000, variables=3):
    data, model = survey(rows, variables=variables)[0], ["c1", *names("y", variables)]
    options = {"reference": designed(data), "propensity": model}
    return lambda: calopt.weight_volunteers(data[data["yes"]], model, **options).mean("x").table


for name, ask in {
    "glm": lambda fit: fit.table,
    "Regression.test_weights": lambda fit: fit.test_weights(),
}.items():

    @case(name, variables=CROSSED)
    def _(rows=10_000, variables=4, strata=20, _ask=ask):
        design = designed(survey(rows, variables=variables, strata=strata)[0])
        return lambda: _ask(calopt.glm(design, formula(variables)))


@case("solve_equation", variables=CROSSED)
def _(rows=10_000, variables=3):
    design, own = designed(survey(rows, variables=variables)[0]), names("y", variables)
    return partial(
        calopt.solve_equation,
        design,
        lambda theta, rows: rows[own].to_numpy() - theta,
        [1.0] * variables,
    )


for method in IMPUTATIONS.split():

    @case(f"impute, {method}", variables=CROSSED)
    def _(rows=2000, variables=2, _method=method):
        data = survey(rows, variables=variables)[0]
        design = designed(data.assign(x=data["x"].where(data["yes"])))
        model = "x ~ c1" if _method == "hot_deck" else formula(variables)
        return lambda: calopt.impute(design, model, _method).mean("x").table


def strata_of(count):
    rng = np.random.default_rng(0)
    columns = {"N": rng.integers(50, 500, count), "S": rng.gamma(2, 1, count), "cost": 2.0}
    return pd.DataFrame(columns).assign(
        mean=rng.gamma(9, 1, count), W=lambda x: x["N"] / x["N"].sum()
    )


@case("strata_table")
def _(rows=50_000, strata=100, variables=2):
    data = survey(rows, variables=variables, strata=strata)[0]
    return partial(calopt.strata_table, data, "h", names("y", variables))


@case("stratify", strata=(150, "it searches for a proof, up to a limit of work"))
def _(rows=20_000, strata=3):
    return partial(calopt.stratify, survey(rows)[0], "y0", strata, n=500)


@case("allocate")
def _(strata=2000, units=10):
    return partial(calopt.allocate, strata_of(strata), units * strata // 2)


@case("allocate, domains", domains=CROSSED)
def _(strata=500, domains=10):
    table = strata_of(strata).assign(domain=np.arange(strata) % domains)
    return partial(calopt.allocate, table, cv=0.02, mean="mean", domains="domain", domain_cv=0.05)


@case("allocate_two_phase")
def _(strata=2000):
    return partial(calopt.allocate_two_phase, strata_of(strata), first_cost=0.1, budget=1e6)


@case("clustering")
def _(rows=50_000):
    return partial(calopt.clustering, survey(rows)[0], "y0", "psu")


for call in (calopt.inclusion_probabilities, calopt.optimal_probabilities):

    @case(call.__name__)
    def _(rows=50_000, units=500, _call=call):
        return partial(_call, survey(rows)[0]["size"] ** 3, units)


@case("fit_max_entropy")
def _(rows=20_000, units=200):
    pi = calopt.inclusion_probabilities(survey(rows)[0]["size"], units)
    return lambda: calopt.fit_max_entropy(pi).draw(0)


for name, options in {
    "draw": {},
    "draw, by size": {"size": "size"},
    "draw, pareto": {"size": "size", "scheme": "pareto"},
    "draw, spread": {"spread": ["x", "y"]},
}.items():

    @case(name)
    def _(rows=20_000, strata=10, units=8, _options=options):
        data = survey(rows, strata=strata)[0]
        return lambda: calopt.draw(data, units, strata="h", seed=0, **_options).total("y0").table


@case("draw, cube", variables=(1500, "each step solves a system in all variables"))
def _(rows=10_000, strata=4, variables=3):
    data, own = survey(rows, variables=variables, strata=strata)[0], names("y", variables)
    return partial(calopt.draw, data, 50, strata="h", balance=own, seed=0)


@case("compare")
def _(rows=10_000, targets=30):
    data, totals = survey(rows, targets)
    return partial(calopt.compare, designed(data), totals, "y0")


@case("simulate")
def _(rows=5000, samples=10):
    frame = survey(rows)[0]
    methods = {"raked": {"targets": Targets.of(frame, "c1")}}
    return partial(calopt.simulate, frame, {"n": 200}, methods, "y0", samples=samples)


for ending in ("csv", "parquet", "sav", "xlsx"):

    @case(f"write_sample, read_sample, {ending}")
    def _(rows=500, variables=10, _file=f"sample.{ending}"):
        data = survey(rows, 5, variables)[0]

        def call():
            calopt.write_sample(data, path(_file), overwrite=True)
            return calopt.read_sample(path(_file))

        return call


@case("read_targets")
def _(targets=50, variables=5):
    lines = [f"v{j},L{k},{k + 1}" for j in range(variables) for k in range(targets)]
    path("targets.csv").write_text("\n".join(["variable,level,total", *lines]))
    return partial(calopt.read_targets, path("targets.csv"))


@case("run")
def _(rows=10_000, targets=30):
    data, totals = survey(rows, targets)
    data.to_parquet(path("job.parquet"))
    path("job.json").write_text(json.dumps({"totals": totals}))
    path("job.toml").write_text(JOB)
    return partial(calopt.run, path("job.toml"), overwrite=True)


for name, ask in {
    "topline": lambda x: x.table,
    "Topline.write": lambda x: x.write(path("topline.xlsx")),
}.items():

    @case(name, domains=(150, "every two columns of a banner are tested"))
    def _(rows=5000, variables=4, domains=3, _ask=ask):
        design = raked(rows=rows, variables=variables, domains=domains)
        return lambda: _ask(calopt.topline(design, names("q", variables), banner=["domain"]))
