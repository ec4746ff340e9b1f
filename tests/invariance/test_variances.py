"""Standard errors against finite differences and enumeration, and beside a take-all stratum."""

import functools
import itertools

import numpy as np
import pandas as pd
import pytest
from derivatives import assert_influence_is_the_derivative
from numpy.testing import assert_allclose

import calopt
from calopt import Design, Targets
from invariance import changes
from invariance.test_calls import cases
from invariance.world import world

DESIGNS = [
    "calibrate",
    "rake",
    "Calibration.trim",
    "Design.trim",
    "second_phase",
    "adjust_nonresponse",
    "weight_volunteers",
    "impute",
]
ESTIMATES = [
    "Design.total",
    "Design.mean",
    "Design.proportion",
    "Design.ratio",
    "Design.difference",
    "glm",
    "solve_equation",
]


def estimate_of(call):
    result = call.run()
    if isinstance(result, calopt.Imputation):
        return result.total(call.arguments["formula"].split()[0])
    return result if isinstance(result, calopt.Estimate) else result.total("y")


def derivable(name, round_):
    for call, unlike, rng in (case for salt in (8, 9) for case in cases(name, round_, salt)):
        try:
            estimate = estimate_of(call)
        except calopt.CaloptError:
            continue
        table = estimate.table
        loose = any("sampled apart" in note for note in estimate.notes)
        if (
            not loose
            and "derivative" not in unlike
            and (table["se"] > 1e-4 * table["estimate"].abs()).all()
        ):
            yield call, unlike, estimate, rng


@pytest.mark.parametrize("name", DESIGNS + ESTIMATES)
def test_influence_values_are_the_derivatives_of_the_replayed_chain(name, round_):
    for call, _, estimate, _ in derivable(name, round_):
        try:
            # A short step, as few rows are off tight bounds, and a longer one would put some on.
            nudge = 3e-6 if "'auto'" in repr(call) else 1e-4
            assert_influence_is_the_derivative(estimate, rtol=2e-3, by_unit=True, nudge=nudge)
        except AssertionError as error:
            raise AssertionError(call) from error


# In these, a unit that counts twice is not one with twice the weight: they count rows, or refer to d.
COUNTING = (
    "second_phase",
    "bounds",
    "Near",
    "gec",
    "bregman",
    "replicate",
    "method=",
    "uneven",
    "fpc",
)


@pytest.mark.parametrize("name", ["calibrate", "adjust_nonresponse", *ESTIMATES])
def test_influence_values_are_the_derivatives_of_the_whole_call(name, round_):
    """Each household's weight is nudged in the data, and everything is computed anew."""
    rows = world(round_).rows
    for call, _, estimate, rng in derivable(name, round_):
        if any(word in repr(call) for word in COUNTING) or len(estimate.influence) != len(rows):
            continue
        direction = rng.normal(size=len(rows))[pd.factorize(rows["home"])[0]]

        def at(step, call=call, direction=direction):
            nudge = functools.partial(changes.rescaled, factor=1 + step * direction)
            return estimate_of(call.changed(functools.partial(changes.within, nudge))).table[
                "estimate"
            ]

        slopes, errors = (at(1e-4) - at(-1e-4)) / 2e-4, estimate.table["se"]
        found = direction @ estimate.influence.to_numpy()
        assert_allclose(found / errors, slopes / errors, atol=2e-3, err_msg=repr(call))


def subsets(rows, by, size):
    """Every choice of so many units in each group of `by`, as a mask on the rows."""
    unit = by[-1]
    groups = [rows] if len(by) == 1 else [own for _, own in rows.groupby(by[:-1])]
    choices = [
        itertools.combinations(own[unit].unique(), min(size, own[unit].nunique())) for own in groups
    ]
    return [rows[unit].isin(sum(chosen, ())) for chosen in itertools.product(*choices)]


def _stratified(people):
    people = people.assign(h=[0] * 5 + [1] * 5 + [2] * 2, N=[5] * 10 + [2] * 2)
    return [
        Design(people[x], strata="h", fpc="N").total("y") for x in subsets(people, ["h", "id"], 2)
    ]


def _two_stages(people):
    first = (people[x] for x in subsets(people, ["c"], 2))
    samples = (own[x] for own in first for x in subsets(own, ["c", "id"], 2))
    return [Design(own, clusters="c", fpc=[4, 3]).total("y") for own in samples]


def _phases(people, first, second, **options):
    designs = (
        Design(people[x], clusters=first[0], fpc=people[first[0]].nunique())
        for x in subsets(people, first[:1], first[1])
    )
    return [
        calopt.second_phase(d, x, **options).total("y")
        for d in designs
        for x in subsets(d.data, second, 2)
    ]


def _classes_in_clusters(people):
    designs = (Design(people[x], clusters="c", fpc=4) for x in subsets(people, ["c"], 2))
    return [
        calopt.adjust_nonresponse(d, x, "c", method="classes").total("y")
        for d in designs
        for x in subsets(d.data, ["c", "id"], 2)
    ]


def _two_weights(people):
    """The difference of two designs on the same rows."""
    samples = (people[x] for x in subsets(people, ["c"], 2))
    pairs = (
        (Design(own, w, clusters="c", fpc=4).total("y") for w in (2, own["id"])) for own in samples
    )
    return [calopt.derive(np.subtract, *pair) for pair in pairs]


ENUMERATED = {
    "strata, one taken whole": _stratified,
    "two stages": _two_stages,
    "rows, then rows": lambda people: _phases(people[:6], ["id", 4], ["id"]),
    "clusters, then clusters": lambda people: _phases(people, ["c", 3], ["c"], clusters="c"),
    "clusters, then rows of each": lambda people: _phases(
        people, ["c", 2], ["c", "id"], strata="c"
    ),
    "response classes in clusters": _classes_in_clusters,
    "two weights": _two_weights,
}


@pytest.mark.parametrize("name", ENUMERATED)
def test_variances_are_unbiased_over_all_samples(name, round_):
    y = np.random.default_rng(round_).lognormal(size=12)
    estimates = ENUMERATED[name](
        pd.DataFrame({"id": range(1, 13), "c": np.arange(12) // 3, "y": y})
    )
    assert np.mean([x.se**2 for x in estimates]) == pytest.approx(
        np.var([x.value for x in estimates])
    )


DESCRIBED = [
    {"fpc": "homes"},
    {"fpc": ["homes", "members"]},
    {"sampling": "poisson"},
    {"sampling": "hajek"},
    *(
        {"sampling": "hajek", "strata": "part", "lonely": rule}
        for rule in ("average", "centre", "collapse", "certainty")
    ),
]
STEPS = [
    lambda design: design,
    lambda design: design.replicate("jackknife"),
    lambda design: design.replicate("bootstrap", 45),
    lambda design: calopt.second_phase(design, "kept", strata="census"),
    lambda design: calopt.calibrate(
        design, Targets(shares={"sex": {"f": 0.5, "m": 0.5}}), by="census"
    ),
]


@pytest.mark.parametrize("described", DESCRIBED, ids=str)
def test_a_take_all_stratum_changes_no_error_of_the_rest(described, round_):
    rows = world(round_).rows.assign(census=False)
    census = rows[:4].assign(census=True, d=1.0, region="f", part="b", kept=True, sex=list("fmfm"))
    census = census.assign(home=[1, 1, 2, 2], homes=2, members=2, y=[1e3, 2e3, 9e3, 0])
    for step in STEPS[:: 3 if described.get("lonely") == "centre" else 1]:
        alone, joined = (
            step(Design(data, "d", **{"strata": "region", "clusters": "home"} | described)).total(
                "y"
            )
            for data in (rows, pd.concat([census, rows], ignore_index=True))
        )
        assert (joined.se, joined.df) == (pytest.approx(alone.se, rel=1e-6), alone.df)


@pytest.mark.parametrize(
    "scheme",
    ["srs", "systematic", "bernoulli", "poisson", "brewer", "durbin", "chao", "max_entropy"],
)
def test_a_take_all_stratum_changes_no_error_of_a_drawn_sample(scheme, round_):
    people = world(round_).people[:60].assign(h=["a"] * 55 + ["z"] * 5)
    options = {"scheme": scheme, "strata": "h", "seed": round_}
    options["size"] = None if scheme in ("srs", "bernoulli") else "x"
    n = 2 if scheme in ("brewer", "durbin") else 12
    alone = calopt.draw(people[:55], {"a": n}, **options).total("y")
    joined = calopt.draw(people, {"a": n, "z": 5}, **options).total("y")
    assert (joined.se, joined.df) == (pytest.approx(alone.se), alone.df)
