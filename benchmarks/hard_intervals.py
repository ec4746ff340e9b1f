"""The coverage of default, robust and jackknife intervals in hard cases, and how often they get a note.

The populations are public data in R's packages: California schools (survey), Swedish, Swiss and Belgian
municipalities (sampling), and Austrian incomes and earnings that were simulated from surveys (laeken).
"""

import argparse
import io
import subprocess
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import optimize, special

import calopt
from benchmarks.timing import print_table
from calopt import Design, Targets, calibrate

SOURCES = {
    "apipop": ("api", "survey"),
    "MU284": ("MU284", "sampling"),
    "swissmunicipalities": ("swissmunicipalities", "sampling"),
    "belgianmunicipalities": ("belgianmunicipalities", "sampling"),
    "eusilc": ("eusilc", "laeken"),
    "ses": ("ses", "laeken"),
}
CLASSES = ["stype", "meals_g", "ell_g", "enroll_g", "area"]


@cache
def from_r(name):
    data, package = SOURCES[name]
    code = f'data({data}, package="{package}"); write.csv({name}, row.names=FALSE)'
    done = subprocess.run(["Rscript", "-e", code], check=True, capture_output=True)
    return pd.read_csv(io.BytesIO(done.stdout), encoding_errors="replace")


def classes(values, count):
    return pd.qcut(values.rank(method="first"), count, labels=[f"g{k}" for k in range(count)])


@cache
def schools():
    names = ["dnum", "cname", "stype", "api00", "api99", "meals", "ell", "enroll"]
    frame = from_r("apipop")[names].dropna().reset_index(drop=True)
    for name, count in (("meals", 5), ("ell", 4), ("enroll", 3)):
        frame[f"{name}_g"] = classes(frame[name], count)
    large = frame["cname"].isin(frame["cname"].value_counts().index[:5])
    frame["area"] = frame["cname"].where(large, "other")
    frame = frame.assign(high=frame["api00"] > 800, fresno=frame["cname"] == "Fresno")
    return frame.drop(columns="cname").astype({"stype": "category", "area": "category"})


@cache
def people():
    frame = from_r("eusilc")
    names = {"db030": "home", "db040": "region", "rb090": "sex", "eqIncome": "income"}
    frame = frame[[*names, "age", "hsize", "pl030"]].rename(columns=names)
    frame = frame.assign(band=classes(frame["age"], 6), works=frame.pop("pl030") == 1)
    return frame.astype({"region": "category", "sex": "category"})


@cache
def employees():
    names = ["IDunit", "location", "NACE1", "sex", "earningsHour", "hoursPaid"]
    frame = from_r("ses")[names]
    frame = frame.assign(NACE=frame.pop("NACE1").str.startswith("D"))
    return frame.astype(dict.fromkeys(["location", "sex"], "category"))


def means(frame, *names):
    return [(name, lambda d, y=name: d.mean(y), frame[name].mean()) for name in names]


def chance_of(score, bounds=None):
    """Chances with the mean 1 that raking within these bounds undoes exactly."""

    def weights(shift):
        return np.clip(np.exp(shift + np.asarray(score)), *(bounds or (0, np.inf)))

    return 1 / weights(optimize.brentq(lambda x: np.mean(1 / weights(x)) - 1, -20, 20))


def school_score(frame):
    score = 0.45 * frame["meals_g"].cat.codes + 0.25 * frame["ell_g"].cat.codes
    return score + 0.8 * (frame["stype"] == "H") + 0.4 * (frame["area"] == "Los Angeles")


def opting_in(frame, variables, score, n, bounds=None, **options):
    chance, targets = chance_of(score, bounds), Targets.of(frame, variables, population=True)

    def make(rng):
        rows = frame.iloc[rng.choice(len(frame), n, p=chance / chance.sum())]
        design = Design(rows.reset_index(drop=True), np.full(n, len(frame) / n))
        return calibrate(design, targets, ratio_bounds=bounds, **options)

    return make


def drawn(frame, variables, n, plan=None, **options):
    targets = variables and Targets.of(frame, variables, population=True)

    def make(rng):
        design = calopt.draw(frame, n, seed=rng, **plan or {})
        return calibrate(design, targets, **options) if targets else design

    return make


def opt_in(n):
    frame = schools()
    return opting_in(frame, CLASSES, school_score(frame), n), means(frame, "api00", "ell")


def on_bounds():
    frame = schools()
    score = 2 * (frame["meals"] - frame["meals"].mean()) / frame["meals"].std()
    return opting_in(frame, ["stype", "meals"], score, 2000, (0.3, 4)), means(frame, "ell", "high")


def many_targets(count):
    frame, rng = schools()[["stype", "meals_g", "api00"]], np.random.default_rng(7)
    idle = {f"z{k}": pd.Categorical(rng.random(len(frame)) < 0.5) for k in range(count - 7)}
    frame = frame.join(pd.DataFrame(idle))
    return drawn(frame, ["stype", "meals_g", *idle], 200), means(frame, "api00")


def small_domain():
    frame, (make, _) = schools(), opt_in(500)
    truth = frame["api00"][frame["fresno"]].mean()
    return make, [("api00", lambda d: d.mean("api00", by="fresno").contrast({True: 1}), truth)]


def districts(count):
    make = drawn(schools(), ["stype", "api99"], count, {"clusters": "dnum"})
    return make, means(schools(), "api00", "meals")


def swedish():
    frame = from_r("MU284")
    frame = frame.assign(
        h=np.digitize(frame["P75"].rank(method="first", ascending=False), [31, 111])
    )
    return drawn(frame, ["P75"], {0: 30, 1: 5, 2: 5}, {"strata": "h"}), means(
        frame, "RMT85", "REV84"
    )


def volunteers():
    frame = schools()
    chance, targets = chance_of(school_score(frame)) * 200 / len(frame), Targets.of(frame, CLASSES)

    def make(rng):
        rows = frame[rng.random(len(frame)) < chance]
        return calopt.weight_volunteers(rows, targets=targets, linearization="fitted")

    return make, means(frame, "api00")


def published():
    frame, size = schools(), len(schools())

    def make(rng):
        total = frame["api99"].sum() + 4 * size * rng.normal()
        known = Targets({"api99": total}, population=size, published_se={"api99": 4 * size})
        return calibrate(calopt.draw(frame, 200, seed=rng), known)

    return make, means(frame, "api00")


def panel_of_people():
    frame = people()
    score = 0.3 * frame["band"].cat.codes + 0.7 * (frame["sex"] == "male") + 0.3 * frame["hsize"]
    make = opting_in(frame, ["region", "band", "sex", "hsize"], score, 250)
    return make, means(frame, "income", "works")


def households():
    frame, variables = people(), ["region", ("sex", "band")]
    make = drawn(frame, variables, 120, {"clusters": "home"}, same_within="home", entropy="chi2")
    truth = Design(frame).gini("income").value
    return make, [*means(frame, "income"), ("Gini", lambda d: d.gini("income"), truth)]


def firms():
    frame = employees()
    make = drawn(frame, ["sex", "location", "NACE"], [40, 8], {"clusters": "IDunit"})
    return make, means(frame, "hoursPaid", "earningsHour")


def swiss():
    frame = from_r("swissmunicipalities")[["POPTOT", "HApoly", "Pop65P", "Surfacesbois"]]
    cut = calopt.stratify(frame, "POPTOT", 4, n=120)
    sizes, frame = calopt.allocate(cut.table, 120).sizes.to_dict(), frame.assign(h=cut.labels)
    make = drawn(frame, ["POPTOT", "HApoly"], sizes, {"strata": "h"}, entropy="el")
    return make, means(frame, "Pop65P", "Surfacesbois")


def belgian():
    frame = from_r("belgianmunicipalities")[["Province", "Tot04", "averageincome", "TaxableIncome"]]
    frame = frame.astype({"Province": "category"})
    make = drawn(frame, ["Province", "Tot04"], 100, {"size": "Tot04", "scheme": "poisson"})
    return make, means(frame, "averageincome", "TaxableIncome")


def chain():
    frame = people()
    chance = special.expit(-0.3 + 0.025 * (frame["age"] - 40) + 0.6 * (frame["sex"] == "female"))
    targets = Targets.of(frame, ["region", "band"])

    def make(rng):
        design = calopt.draw(frame.assign(came=rng.random(len(frame)) < chance), 300, seed=rng)
        respondents = calopt.adjust_nonresponse(design, "came", ["age", "sex", "hsize"])
        return calibrate(respondents, targets, entropy="hellinger")

    truth = Design(frame).quantile("income").value
    return make, [*means(frame, "works"), ("median", lambda d: d.quantile("income"), truth)]


def regression():
    frame = schools()
    frame = frame.assign(size=np.exp((frame["api00"] + 3 * frame["meals"]) / 110))

    def slope(design):
        return calopt.glm(design, "api00 ~ meals + ell + stype").contrast({"meals": 1})

    make = drawn(frame, None, 200, {"size": "size", "scheme": "poisson"})
    return make, [("slope", slope, slope(Design(frame)).value)]


def plain_schools():
    make = drawn(schools(), ["stype", "meals_g", "api99"], 100, {"strata": "stype"})
    return make, means(schools(), "api00", "enroll")


def plain_households():
    make = drawn(people(), ["region", ("sex", "band")], 1000, {"clusters": "home"})
    return make, means(people(), "income", "works")


CASES = {
    "Opt-in schools, 500": partial(opt_in, 500),
    "Opt-in schools, 200": partial(opt_in, 200),
    "Half of 2,000 on bounds": on_bounds,
    "30 targets, 200 rows": partial(many_targets, 30),
    "60 targets, 200 rows": partial(many_targets, 60),
    "One county of the 500": small_domain,
    "15 districts": partial(districts, 15),
    "Swedish towns, 10 by chance": swedish,
    "50 districts": partial(districts, 50),
    # The method and its notes were tuned on the cases above, and not on those below.
    "200 volunteers": volunteers,
    "A published total": published,
    "Opt-in people, 250": panel_of_people,
    "120 households, one weight each": households,
    "40 firms, 8 employees each": firms,
    "Swiss towns, 120": swiss,
    "Belgian towns, Poisson": belgian,
    "Nonresponse, then calibration": chain,
    "Regression, unequal weights": regression,
    "Plain: 300 schools": plain_schools,
    "Plain: 1,000 households": plain_households,
}


@cache
def case_named(name):
    return CASES[name]()


def one(name, with_jackknife, seed):
    """Estimates × methods × (error, variance, cover, note); NaN where there is no interval."""
    make, wanted = case_named(name)
    out = np.full((len(wanted), 3, 4), np.nan)
    try:
        design = make(np.random.default_rng([seed, 15]))
        designs = [design, Design(design, linearization="robust")]
        if seed < with_jackknife:
            groups = None if wanted[0][1](design).df < 60 else 40
            designs.append(design.replicate("jackknife", groups, seed=seed, on_failure="drop"))
        for k, (_, estimator, truth) in enumerate(wanted):
            for method, found in enumerate(map(estimator, designs)):
                row, noted = found.table.iloc[0], any("interval" in x for x in found.notes)
                covered = row["ci_low"] <= truth <= row["ci_high"]
                if np.isfinite(row["se"]):
                    out[k, method] = row["estimate"] - truth, row["se"] ** 2, covered, noted
    except calopt.CaloptError:
        pass
    return out


def cells(rows):
    """`rows` is samples × methods × the figures of `one`."""
    se = np.nanstd(rows[:, 0, 0], ddof=1)
    _, variances, covered, noted = np.nanmean(rows, axis=0).T
    unwarned = np.nanmean((1 - rows[:, :2, 2]) * (1 - rows[:, :2, 3]), axis=0)
    shown = (
        (np.sqrt(variances) / se, 2),
        (100 * covered, 1),
        (100 * noted[:2], 0),
        (100 * unwarned, 1),
    )
    count = np.count_nonzero(~np.isnan(rows[:, 0, 0]))
    return [f"{count:,}", *(", ".join(f"{x:.{digits}f}" for x in own) for own, digits in shown)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="parts of the names of the cases to run")
    parser.add_argument("--samples", type=int, default=2000)
    parser.add_argument("--with-jackknife", type=int, default=400, help="so many of the samples")
    args = parser.parse_args()

    def rows(pool):
        for name in (x for x in CASES if any(part in x for part in args.cases or [""])):
            work = partial(one, name, args.with_jackknife)
            found = np.array(list(pool.map(work, range(args.samples), chunksize=20)))
            for k, (estimate, _, _) in enumerate(case_named(name)[1]):
                yield [name, estimate, *cells(found[:, k])]

    with ProcessPoolExecutor() as pool:
        heads = ["Case", "Estimate", "Samples", "SE", "Cover", "Noted", "Missed without a note"]
        print_table(heads, rows(pool))


if __name__ == "__main__":
    main()
