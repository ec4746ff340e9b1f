"""Every public call with every option. A new one must be added here, or a test fails."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd

from calopt import Between, Near, PseudoHuber, Renyi
from invariance.cases import Call, Entry, Option
from invariance.world import REPLICATES

O = Option  # noqa: E741
CUT = {"mean_bounds": (None, 1.15), "keep_targets": False}


def catalogue(w):
    return {**designs(w), **weighting(w), **estimates(w), **models(w), **planning(w), **others(w)}


def design(w, **changes):
    return Call("Design", data=w.rows, weights="d", strata="region", clusters="home").but(**changes)


def margins(w):
    return {"sex": w.counts("sex"), "age": w.counts("age").to_dict()}


def calibrated(w, **changes):
    return Call("calibrate", data=design(w), targets=margins(w), linearization="fitted").but(
        **changes
    )


def relaxed(w):
    """The total of `v` is out of reach at its price."""
    totals = {**margins(w), "v": 1.5 * w.people["v"].sum()}
    given = Call("Targets", totals=totals, population=w.size)
    return Call("Targets.relaxed", self=given, tolerance=0.002, importance={"v": 0.02})


def other(w):
    return Call("Design", data=w.other, weights="d")


def starts(w, key):
    """Designs of every kind, as the argument `key`."""
    staged = design(w, fpc=["homes", "members"])
    respondents = Call(
        "adjust_nonresponse", design=staged, responded="kept", variables=["sex", "x"]
    )
    estimated = Call("Targets.of", source=other(w), variables=["sex", "x"])
    return [
        O("zero", **{key: staged}),
        O("zero", **{key: Call("Design", data=w.rows, weights="uneven")}),
        O(**{key: calibrated(w, entropy="el")}),
        O(**{key: calibrated(w, targets=estimated)}),
        O("zero", **{key: respondents}),
        O(**{key: Call("second_phase", design=design(w), selected="moved", clusters="home")}),
        O(**{key: Call("Design.replicate", self=design(w), weights=REPLICATES, multipliers=0.4)}),
        O("derivative", **{key: calibrated(w, linearization="robust")}),
        O("scale", **{key: Call("Design.trim", self=calibrated(w, sum_to=2000), **CUT)}),
        O("zero derivative", **{key: Call("Design", data=respondents, linearization="robust")}),
    ]


def designs(w):
    rows = w.rows
    homes = rows.drop_duplicates("home").set_index(["region", "home"])["pi"]
    joint = pd.DataFrame(
        0.98 * np.outer(homes, homes) + np.diag(homes - 0.98 * homes**2), homes.index, homes.index
    )
    multipliers = pd.Series(np.linspace(0.2, 0.7, 6), REPLICATES)
    supplied = {"method": None, "weights": REPLICATES, "multipliers": 0.4}
    paired = design(w, data=rows.assign(pair=rows["home"].rank(method="dense").astype(int) % 6))
    paired = paired.but(strata=None, clusters="pair")
    return {
        "Design": Entry(
            O(data=rows, weights="d", clusters="home"),
            [
                [O(balance=["x", "sex"]), O(spread=["x", "v"])],
                [
                    O("zero", weights=rows["uneven"]),
                    O("zero effect", weights=None, probabilities="pi"),
                ],
                [
                    O(strata="region"),
                    O(strata=("region", "tenure")),
                    O(strata="part", lonely="average"),
                    O(strata="part", lonely="centre"),
                    O(strata="part", lonely="collapse"),
                    O(strata=("region", "part"), lonely="collapse", collapse_within="region"),
                ],
                [
                    O("zero", clusters=None),
                    O("zero", clusters=["home", "id"], strata="region", fpc=["homes", None]),
                ],
                [
                    O(strata="region", fpc="homes"),
                    O(sampling="poisson"),
                    O(sampling="hajek"),
                    O(strata="region", joint=joint),
                    O(strata="region", joint=joint, sampling="syg"),
                ],
                O(linearization="robust"),
                O("effect", survey="panel"),
            ],
        ),
        "Design.with_weights": Entry(O("zero order", self=design(w)), [O(name="final")]),
        "Design.trim": Entry(
            O(self=design(w, weights="uneven"), **CUT),
            [
                starts(w, "self"),
                [O(weight_bounds=(7, None)), O("zero", weight_bounds=(None, rows["cap"] * 7))],
                O(ratio_bounds=(None, 1.01), mean_bounds=None),
            ],
        ),
        "Design.replicate": Entry(
            O(self=design(w), method="jackknife"),
            [
                [O(self=calibrated(w)), O(self=design(w, fpc="homes"))],
                [
                    O(count=8),
                    O(method="bootstrap", count=9, seed=3),
                    O(method="random_groups", count=3),
                    O("order zero", method="sdr", count=12),
                    O(method="bootstrap", count=9, centre="mean"),
                    O(method="sdr", weights=REPLICATES, centre="mean"),
                    O(
                        method="brr",
                        fay=0.5,
                        self=paired.but(
                            data=paired.arguments["data"].assign(h=lambda x: x["pair"] // 2),
                            strata="h",
                        ),
                    ),
                    O(**supplied | {"multipliers": multipliers}, df=4),
                    O(
                        "zero",
                        **supplied
                        | {"weights": rows[REPLICATES], "multipliers": multipliers.to_dict()},
                    ),
                    O(**supplied | {"weights": [f"f{r}" for r in REPLICATES]}, factors=True),
                ],
                O("effect", on_failure="drop"),
            ],
        ),
    }


def calibration_options(w, key):
    people, rows, size = w.people, w.rows, w.size
    total, shares = people["x"].sum(), w.counts("sex") / size
    crossed, sums = w.counts("a", "b"), people.groupby("sex")["x"].sum()
    by_region = {name: {"sex": own["sex"].value_counts()} for name, own in people.groupby("region")}
    tenure = people.drop_duplicates("home")["tenure"].value_counts()
    spread = {"age_gaps": w.counts("age_gaps"), "x_gaps": total}
    homes = rows.groupby("home")["members"].first()
    sizes, low = w.counts("region") / size, int((people["x"] < 8).sum())
    days = {str(day.date()): count for day, count in w.counts("day").items()}
    return [
        [*starts(w, key), O("zero", **{key: rows}, weights="uneven")],
        [
            O(targets={("a", "b"): crossed}),
            O(targets={("a", "b"): pd.crosstab(people["b"], people["a"], margins=True)}),
            O(targets={("a", "b"): crossed.reset_index(name="n"), "day": days}),
            O("scale", targets=Call("Targets", shares={"sex": shares, "x": total / size})),
            O(targets=Call("Targets", population=size, within={("x", "sex"): sums})),
            O(targets={**margins(w), "x": Between(1.02 * total, None)}),
            O("derivative", targets=relaxed(w)),
            O(targets={**margins(w), "x": Near(1.02 * total, 0.01 * total)}),
            O(targets=Call("Targets.of", source=other(w), variables=["age", "x"])),
            O(targets=spread, missing="spread"),
            O(
                targets=Call(
                    "Targets.of", source=other(w).but(data=w.other), variables=list(spread)
                ),
                missing="spread",
            ),
            O("order", targets={**margins(w), "tenure": w.counts("tenure") * 1.01}, rescale=True),
            O(targets=by_region, by="region"),
            O(
                "scale",
                targets=Call("Targets", shares={"sex": shares, "region": sizes}),
                by="region",
            ),
            O(
                targets={
                    "x": {"under 8": low, "8+": size - low},
                    "age": {"mid|old": None, "young": 350},
                }
            ),
            O(
                targets={"age": w.counts("age")[:2] * 1.5},
                missing_levels=["young"],
                missing="spread",
            ),
            O("scale", targets=Call("Targets", shares={"sex": shares, "yes": {"(selected)": 0.5}})),
            O("scale", targets=Call("Targets", shares={"sex": shares}, among={"age": "mid|old"})),
            O(targets={("sex", "region"): w.counts("region", "sex")}, by=["region"]),
            O(
                "scale zero",
                targets={("home",): homes},
                by="home",
                stage=1,
                **{key: design(w, fpc="homes")},
            ),
        ],
        [O("scale", scale="v"), O("scale zero", scale=rows["v"])],
        [
            O("scale", weight_bounds=(6.5, 11.5)),
            O("scale zero", weight_bounds=(None, rows["cap"] * 0.85 * rows["d"])),
            O("scale", mean_bounds=(0.75, 1.25)),
        ],
        [
            O(same_within="home"),
            O(same_within="home", household_targets={"tenure": tenure}),
            O(
                "zero",
                same_within="home",
                unequal_weights="mean",
                **{key: design(w, weights="uneven")},
            ),
        ],
        [O(merge={"age": [["mid", "old"]]}), O("order", merge=45)],
        [
            O("scale", method="bregman", entropy="el"),
            O("scale", method="gec", entropy="el", frame=people),
            O("scale", method="gec", entropy="kl", debias_total=np.log(people["d"]).sum()),
        ],
        O("effect", tol=1e-11),
    ]


def weighting(w):
    options = calibration_options(w, "data")
    entropies = [O(entropy=x) for x in ("chi2", "el", "hellinger", Renyi(0.5))]
    entropies += [
        O("scale", entropy=PseudoHuber(2)),
        O("scale", entropy="logit", ratio_bounds=(0.3, 3)),
    ]
    solving = [
        [
            O("scale", ratio_bounds=(0.97, "cap")),
            O("scale", ratio_bounds="auto"),
            O("scale derivative", ratio_bounds=(0.98, 1.03), best_effort=True),
        ],
        [
            O("effect", solver="newton", max_iter=150),
            O("effect derivative", solver="clarabel", solver_options={"max_iter": 150}),
        ],
        [O("derivative", linearization=x) for x in ("design", "robust")],
        [O(sum_to="n"), O(sum_to=77.5)],
        O("scale derivative", sd_tolerance=0.02),
    ]
    instruments = O(
        targets={"sex": w.counts("sex"), "x": w.people["x"].sum()}, instruments=["sex", "y"]
    )
    base = {"data": design(w), "targets": margins(w)}
    names = pd.Index(["x", "v"])
    covariance = pd.DataFrame([[900.0, 20], [20, 16]], names, names)
    raked = {"data": design(w), "totals": margins(w)}
    phase = Call("second_phase", design=design(w), selected="kept", probabilities="p")
    return {
        "calibrate": Entry(
            O(**base, linearization="fitted"), [*options, entropies, *solving, instruments]
        ),
        "rake": Entry(
            O(**raked, linearization="fitted"),
            [
                starts(w, "data"),
                O(shares={"tenure": w.counts("tenure") / w.size}),
                O(totals={"x": w.people["x"].sum()}, population=w.size),
                *solving,
            ],
        ),
        "Calibration.trim": Entry(
            O("scale", self=calibrated(w), weight_bounds=(None, 11.5)),
            [
                [
                    O(self=calibrated(w, ratio_bounds="auto"), weight_bounds=(None, 15)),
                    O(self=calibrated(w, entropy="logit", ratio_bounds=(0.3, 3))),
                    O(self=calibrated(w, data=phase), weight_bounds=(None, 18)),
                ],
                [
                    O(ratio_bounds=(0.97, "cap")),
                    O("derivative", ratio_bounds=(0.99, 1.01), best_effort=True),
                    O(mean_bounds=(0.8, 1.2)),
                    O(keep_targets=False),
                ],
            ],
        ),
        "Calibration.rounded": Entry(
            O("order zero", self=calibrated(w)),
            [
                O(seed=1),
                [O(self=calibrated(w, same_within="home")), O(self=calibrated(w, data=phase))],
            ],
        ),
        "tightest_bounds": Entry(O(**base), [*options[:2], O(data=w.rows, weights="uneven")]),
        "to_cvxpy": Entry(
            O(**base, entropy="chi2"), [*options[:2], O(data=w.rows, weights="uneven")]
        ),
        "compare": Entry(
            O(design=design(w), targets=margins(w), outcome="y", entropies=["chi2", "el"]),
            [
                *calibration_options(w, "design")[:2],
                O(statistic="mean"),
                O(method=["ds", "bregman"]),
                O(ratio_bounds=[(0.5, 2), (0.9, 1.1)]),
                O(targets=relaxed(w), importance=[0.1, 2]),
            ],
        ),
        "Targets": Entry(
            O(totals=w.people[["x", "v"]].sum()),
            [
                [
                    O(covariance=covariance),
                    O(published_se=pd.Series({"v": 4.0, "x": 30})),
                    O(shares={("a", "b"): w.counts("b", "a").unstack() / w.size}),
                ],
                O(population=w.size),
                O(population=w.size, sds={"x": 2.8}),
                O(population=w.size, quantiles={"y": {0.5: 13}}),
                O(among={"sex": "f"}),
                O(within={("y", "a", "b"): w.people.groupby(["b", "a"])["y"].sum()}),
            ],
        ),
        "Targets.of": Entry(
            O(source=w.people, variables=["sex", ("x", "age")]),
            [
                [O(source=other(w)), O(source=[design(w), other(w)])],
                O(by="tenure"),
                O(source=w.other, weights="d"),
                O(variables=["a", "x"], categorical="a"),
                O(variables="x", population=True),
                O(variables="x", levels={"x": ["under 8", "(other)"]}),
                O(sds="v", quantiles={"y": [0.3, 0.6]}),
            ],
        ),
        "Targets.matrix": Entry(
            O(X=w.rows[["x", "v"]], totals=w.people[["x", "v"]].sum()),
            [O("order", X=w.rows[["x", "y"]].to_numpy(), names=["x", "v"])],
        ),
        "Targets.relaxed": Entry(
            O(self=Call("Targets", totals=margins(w), population=w.size)),
            [
                [O(tolerance=0.01), O(tolerance={"sex": 0.02})],
                [O(importance=1e-3), O(importance={"sex": w.counts("sex") / 1e6})],
            ],
        ),
        "Between": Entry(
            O(low=9000, high=None), [[O(high=9100), O(low=12_000, high=12_000, importance=1e-4)]]
        ),
        "Near": Entry(O(value=9000, se=50), []),
        "Renyi": Entry(O(alpha=-0.3), []),
        "PseudoHuber": Entry(O(m=2), []),
        "second_phase": Entry(
            O(design=design(w), selected="kept"),
            [
                starts(w, "design"),
                [
                    O(strata="sex"),
                    O(strata=["region", "sex"]),
                    O(probabilities="p"),
                    O(selected="moved", clusters="home"),
                    O(selected="moved", clusters="home", strata="tenure"),
                    O("zero", selected=w.rows["moved"], probabilities=0.7, clusters="home"),
                ],
            ],
        ),
        "adjust_nonresponse": Entry(
            O(design=design(w), responded="kept", variables=["sex", "x"]),
            [
                starts(w, "design"),
                [
                    O(method="calibration"),
                    O(method="classes", variables=["sex", "region"]),
                    O(variables=["a", "x"], categorical="a"),
                ],
                [O(eligible="eligible"), O(responded="moved", variables="tenure", clusters="home")],
            ],
        ),
        "weight_volunteers": Entry(
            O(
                "zero scale",
                data=w.volunteers,
                variables=["sex", "v"],
                frame=w.people,
                linearization="fitted",
            ),
            [
                O("derivative", linearization="robust"),
                [
                    O(frame=None, reference=other(w)),
                    O(frame=None, variables=None, targets=margins(w)),
                ],
                O(entropy="el"),
                O(variables=["a", "x"], categorical="a"),
                [
                    O(propensity=["x"]),
                    O(propensity=["x"], method="ipw"),
                    O(propensity=[["x"], ["age"]], likelihood="conditional"),
                    O(propensity=["y"], formula="y ~ x + z + sex", family="gaussian"),
                ],
            ],
        ),
    }


def estimates(w):
    imputed = Call("impute", design=design(w), formula="y_gaps ~ x", method="fractional", count=4)

    def entry(base, *options, unlike="", key="y"):
        shared = [[O(by="sex"), O(by=["a", "day"]), O("derivative", by="home")], O(confidence=0.8)]
        selves = [*starts(w, "self"), O("order", self=imputed, **{key: "y_gaps"} if key else {})]
        return Entry(O(unlike, self=design(w), **base), [selves, *options, *shared])

    gaps = O(y="y_gaps", missing="omit")
    means = Call("Design.mean", self=calibrated(w), y="y", by=["a", "b"])
    swapped = Call("Design.mean", self=design(w, weights="uneven"), y="y", by=["b", "a"])
    cells = pd.Series([1.0, -3, 0.5, 2], w.counts("a", "b").index)
    fit = Call("glm", design=design(w), formula="y ~ x + age")
    later = w.rows[w.rows["home"] % 4 > 0].assign(y=lambda x: x["y"] + x["z"])
    waves = [
        Call("Design.mean", self=design(w, data=x, survey="panel", fpc="homes"), y="y", by="sex")
        for x in (later, w.rows)
    ]
    boot = fit.but(design=Call("Design.replicate", self=design(w), method="bootstrap", count=9))
    return {
        "Design.total": entry({"y": "y"}, [gaps, O(y=["x", "age"])]),
        "Design.mean": entry({"y": "y"}, [gaps, O(y=["x", "yes"])]),
        "Design.proportion": entry(
            {"y": "age"}, [O(y="age_gaps", missing="omit"), O(y=["yes", "tenure"])]
        ),
        "Design.ratio": entry({"y": "y", "x": "x"}, [gaps, O(y=["y", "z"], x=["x", "v"])]),
        "Design.distribution": entry({"y": "y", "at": 12}, gaps, O(at=[10, 15])),
        "Design.quantile": entry({"y": "y"}, gaps, O(q=[0.02, 0.6]), unlike="derivative"),
        "Design.variance": entry({"y": "y"}, [gaps, O(y=["x", "y"])]),
        "Design.gini": entry({"y": "y"}, [gaps, O(y=["x", "y"])]),
        "Design.poverty_rate": entry({"y": "y"}, [gaps, O(y=["x", "y"])], unlike="derivative"),
        "Design.share_ratio": entry({"y": "y"}, [gaps, O(y=["x", "y"])], unlike="derivative"),
        "Design.crosstab": entry(
            {"rows": "tenure", "columns": "age"},
            O(columns="age_gaps", missing="omit"),
            O(rows="yes"),
            key=None,
        ),
        "Design.difference": Entry(
            O(self=design(w), y="y", proxy="x", total=9000), [starts(w, "self"), O(confidence=0.8)]
        ),
        "Estimate.contrast": Entry(
            O(self=means, coefficients=cells),
            [
                [
                    O(coefficients={(1, 2): 1, (2, 2): -1}),
                    O(coefficients=[[1, 0, 0, -1], [0, 1, 1, 0]]),
                ],
                O("zero", self=swapped),
            ],
        ),
        "Estimate.test": Entry(
            O(self=fit),
            [
                [
                    O(terms="age"),
                    O(null={"x": 1, "age[T.old]": 0.1, "age[T.young]": -0.2}),
                    O(self=means, null=cells + 12),
                ],
                [O(method="rao_scott"), O(method="bootstrap", self=boot)],
            ],
        ),
        "Estimate.posterior": Entry(
            O(self=Call("Design.mean", self=design(w), y="y"), count=50),
            [O(seed=4), O(log_prior=lambda draws: -((draws.iloc[:, 0] - 12) ** 2))],
        ),
        "Regression.test_weights": Entry(O(self=fit), [O(robust=False)]),
        "derive": Entry(
            O("zero", function=np.subtract, estimates=[means, swapped]),
            [O(function=np.divide), O("zero", estimates=waves)],
        ),
        "combine": Entry(O(estimates=[means, means.but(self=other(w))]), []),
    }


def _centred(theta, data):
    return data["y"].to_numpy(dtype=float) - np.asarray(theta)[0]


def _two(theta, data):
    y = data["y"].to_numpy(dtype=float)
    return np.column_stack([y - theta["mean"], (y - theta["mean"]) ** 2 - theta["variance"]])


def models(w):
    methods = [O("order", method=x, seed=2) for x in ("stochastic", "model")]
    methods += [
        O("order derivative", method="multiple", count=3),
        O("order", method="fractional", count=4),
        O("order", method="fractional_hot_deck"),
    ]
    methods += [
        O("order", method="hot_deck", formula="y_gaps ~ sex"),
        O("order", method="stochastic", classes="sex"),
    ]
    return {
        "glm": Entry(
            O(design=design(w), formula="y ~ x + sex + C(a)"),
            [
                starts(w, "design"),
                [O(formula="yes ~ x", family="binomial"), O(formula="y_gaps ~ x", missing="omit")],
                [
                    O(method="efficient"),
                    O(method="smoothed", propensity=["x"]),
                    O(method="conditional"),
                    O(method="observed", frame=w.people),
                ],
                [O(offset="v"), O("zero", offset=w.rows["z"])],
                O(domain="kept"),
                O("derivative", linearization="robust"),
                O(superpopulation=True),
                O(confidence=0.8),
            ],
        ),
        "solve_equation": Entry(
            O(design=design(w), function=_centred, start=10),
            [
                starts(w, "design"),
                O(function=_two, start={"mean": 10, "variance": 9}),
                [O(domain="kept"), O("derivative", augment="x", frame=w.people)],
                O(superpopulation=True),
                O(confidence=0.8),
            ],
        ),
        "impute": Entry(
            O(design=design(w), formula="y_gaps ~ x + sex"),
            [
                starts(w, "design")[:4],
                methods,
                [
                    O(scale="v"),
                    O(formula="yes_gaps ~ x", family="binomial"),
                    O(source=other(w).but(data=w.other.assign(y_gaps=w.other["y"]))),
                ],
            ],
        ),
    }


def planning(w):
    people, strata = w.people, w.strata
    both = {"sd": ["S", "S_x"], "mean": ["mean", "mean_x"]}
    sizes = pd.Series([3, 4, 5, 6, 7, 8], w.counts("region", "sex").index)
    units = people.iloc[:30]
    return {
        "strata_table": Entry(
            O(frame=people, strata=["region", "a"]),
            [[O(outcome="y"), O(outcome=["x", "y"])], O(cost="v")],
        ),
        "stratify": Entry(
            O(frame=people.iloc[:60], x="x", count=3, n=15),
            [
                [O(n=None, cv=0.1), O(n=None, budget=16, cost="v")],
                [O(minimum=5), O(maximum=4)],
                [O(method="cum_sqrt_f"), O(method="cum_sqrt_f", bins=9)],
                O(take_all=1),
                [O(response_rate=people["p"][:60]), O(response_rate=[0.7, 0.8, 1])],
                O(mean="y", sd="v"),
            ],
        ),
        "allocate": Entry(
            O(strata=strata, n=120),
            [
                [
                    O(n=None, budget=400),
                    O(n=None, variance=2e5),
                    O(n=None, margin=0.6, confidence=0.9),
                    O(n=None, cv=pd.Series({"S": 0.02, "S_x": 0.04}), **both),
                    O(importance={"S": 1, "x": 9}, **both),
                    O(
                        n=None,
                        domains="zone",
                        domain_cv=pd.Series({"p": 0.03, "q": 0.05, "r": 0.08}),
                    ),
                    O(contrast=pd.Series(np.linspace(-2, 3, 9), strata.index)),
                ],
                [
                    O("order", method="proportional"),
                    O(method="power", power=0.3, importance="price"),
                ],
                [O(cost="price"), O(cost=strata["price"], fixed_cost=50)],
                O(size=strata["N"] * 2),
                O(minimum=10),
                O(response_rate=1 / strata["price"].clip(1, 1.3)),
                O(already=strata["N"] // 40),
                O(maximum=strata["N"] // 9 + 1),
                [O(integer=False), O(integer=False, solver="clarabel")],
            ],
        ),
        "allocate_two_phase": Entry(
            O(strata=strata, first_cost=0.01, budget=900, cost="price"),
            [
                O(budget=None, variance=0.1),
                O(share=strata["W"], mean="mean_x", sd=strata["S_x"]),
                O(correlation="rho"),
                O(minimum=0.6),
                O(fixed_cost=100),
                O(population=w.size),
            ],
        ),
        "allocate_two_stage": Entry(
            O(icc=0.1, cluster_cost=50, unit_cost=5, budget=2000),
            [
                O(budget=None, variance=0.01),
                O(sd=2),
                O(cluster_size=6),
                O(clusters=15),
                O(fixed_cost=300),
            ],
        ),
        "allocate_overlap": Entry(O(n=100, correlation=0.7), [O(sd=3)]),
        "sample_size": Entry(
            O(margin=0.05),
            [
                [O(sd=2), O(proportion=0.2)],
                O(confidence=0.9),
                O(population=5000),
                O(design_effect=2),
                O(icc=0.1, cluster_size=4),
                O(response_rate=0.7),
            ],
        ),
        "clustering": Entry(O(data=people, outcome="y", clusters="home"), [O(sample=True)]),
        "inclusion_probabilities": Entry(O(sizes=units["x"], n=25), []),
        "optimal_probabilities": Entry(
            O(sd=units["x"], n=10),
            [
                O(n=None, budget=12, cost=units["v"]),
                O(minimum=units["p"] / 3),
                O(maximum=0.4),
                O(weights=units["v"]),
                O(cluster_sizes=units["members"], icc=0.2),
            ],
        ),
        "fit_max_entropy": Entry(O(probabilities=4 * units["x"] / units["x"].sum()), []),
        "draw": Entry(
            O("order", frame=people, n=12, seed=1),
            [
                [
                    O(strata="region"),
                    O(strata=["sex", "region"], n=sizes),
                    O(n=Call("allocate", strata=strata, n=60, minimum=2)),
                    O(strata=["region", "age"], n=1, lonely="collapse"),
                ],
                [O(scheme=x) for x in ("systematic", "bernoulli", "replacement", "reservoir")]
                + [
                    O(size="x"),
                    O(size=people["x"], scheme="systematic"),
                    O(scheme="selection_rejection", population=w.size),
                    O(prn=people["home"] * 0.618034 % 1, start=0.3),
                    O(size="x", scheme="pareto"),
                    O(balance=["x", "sex"]),
                    O(spread=["x", "v"]),
                ],
                [O(clusters="home"), O(clusters="home", n=[8, 2])],
            ],
        ),
    }


def others(w):
    study = {"design": {"n": 30}, "methods": {"raked": {"targets": {"sex": w.counts("sex")}}}}
    compared = Call("compare", design=design(w), targets=margins(w), entropies=["kl"])
    tables = Call("topline", design=design(w), questions="sex")
    reading = {"encoding": "utf-8", "delimiter": ",", "decimal": "."}
    return {
        "simulate": Entry(
            O("order", frame=w.people, outcome="y", samples=3, **study),
            [
                O(statistic="mean"),
                O(response=w.people["p"]),
                O(seed=5),
                O(confidence=0.5),
                O("effect", executor=ThreadPoolExecutor(1)),
                O("effect", progress=True),
            ],
        ),
        "synthetic_survey": Entry(O(seed=1), []),
        "read_sample": Entry(
            O(path="rows.csv"),
            [
                [O("effect", **reading), O(path="rows.xlsx", sheet="first")],
                O(categorical=["code"]),
                O("effect", numeric="x"),
            ],
        ),
        "read_targets": Entry(
            O(path="targets.csv"),
            [
                [O("effect", **reading), O("effect", path="targets.xlsx", sheet="first")],
                O("effect", unit="person"),
                O("effect", by="region"),
                O(path="unnamed.csv", variable="sex", column="total"),
            ],
        ),
        "write_sample": Entry(
            O("order", data=w.rows[["id", "sex", "x"]], path="out.csv"),
            [O("effect", overwrite=True)],
        ),
        "run": Entry(O(path="job.toml"), [O("effect", overwrite=True)]),
        "topline": Entry(
            O(design=design(w), questions=["sex", "y", "age_gaps"]),
            [
                starts(w, "design"),
                [O(banner="tenure"), O(banner=["a", "x"], levels={"x": ["under 8", "8+"]})],
                O(multiple="ye?"),
                O(confidence=0.8),
            ],
        ),
        "Topline.write": Entry(O(self=tables, path="out.csv"), []),
        "plot": Entry(O(result=calibrated(w)), [O(kind="weights")]),
        "write_report": Entry(
            O(result=calibrated(w), path="out.html"),
            [
                O(
                    estimates=[Call("Design.mean", self=design(w), y="y")],
                    comparison=compared,
                    tables=tables,
                    title="A $ title $",
                )
            ],
        ),
    }
