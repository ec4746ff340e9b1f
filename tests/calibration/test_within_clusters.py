"""Calibration to the totals of the sampled clusters, against R and by enumeration."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from derivatives import assert_influence_is_the_derivative
from numpy.testing import assert_allclose

import calopt
from calopt import Between, Design, InputError, Near, Targets, calibrate

RNG = np.random.default_rng(3)
FRAME = pd.DataFrame({"c": np.repeat(np.arange(8), RNG.integers(20, 40, 8))})
FRAME["x"] = RNG.normal(10 + FRAME["c"], 2)
FRAME["y"] = FRAME["x"] * 2 + 5 * (FRAME["c"] % 3) + RNG.normal(size=len(FRAME))
FRAME["size"], FRAME["id"] = FRAME.groupby("c")["x"].transform("size"), FRAME.index
ROWS = FRAME.groupby("c").sample(9, random_state=1).assign(clusters=20)
DESIGN = Design(ROWS, clusters=["c", "id"], fpc=["clusters", "size"])
OWN = Targets.of(FRAME, "x", by="c", population=True)


def within(design=DESIGN, targets=OWN, **options):
    return calibrate(design, targets, by="c", stage=1, **{"entropy": "chi2"} | options)


def test_weights_and_errors_are_those_of_r(r):
    code = """
    design <- svydesign(~c + id, fpc = ~clusters + size, data = s)
    totals <- lapply(unique(s$c), function(k) c(`(Intercept)` = sum(p$c == k), x = sum(p$x[p$c == k])))
    fit <- calibrate(design, ~x, totals, stage = 1)
    give("weights", weights(fit))
    give("se", c(SE(svytotal(~y, fit)), SE(svymean(~y, fit))))
    """
    answers, weighted = r(code, s=ROWS, p=FRAME), within()
    assert_allclose(weighted.weights, answers["weights"])
    assert_allclose([weighted.total("y").se, weighted.mean("y").se], answers["se"], 1e-3)


def test_the_variance_is_that_between_the_clusters_totals_and_that_of_the_residuals():
    weighted = within()
    totals = (weighted.weights * ROWS["y"]).groupby(ROWS["c"]).sum()
    variance = (1 - 8 / 20) * 8 * totals.var()
    for _, own in ROWS.assign(w=weighted.weights).groupby("c"):
        residuals = own["y"] - np.polyval(np.polyfit(own["x"], own["y"], 1), own["x"])
        variance += 8 / 20 * (1 - 9 / own["size"].iloc[0]) * 9 * (own["w"] * residuals).var()
    for design in (
        weighted,
        weighted.replicate("jackknife"),
        Design(weighted, linearization="robust"),
    ):
        assert design.total("y").se ** 2 == pytest.approx(variance)
    raised = Targets.of(pd.concat([FRAME] * 5), "x", by="c", population=True)
    same = calibrate(Design(ROWS, DESIGN.weights * 2, clusters="c"), raised, by="c", entropy="chi2")
    assert same.mean("y").se == pytest.approx(weighted.mean("y").se / np.sqrt(0.6), rel=1e-3)
    assert "within one sampled cluster" in " ".join(same.notes)


def by_cluster(target):
    return {
        c: Targets({"x": target(own["x"].sum())}, population=len(own))
        for c, own in FRAME.groupby("c")
    }


CASES = {
    "raking": lambda: within(entropy="kl", linearization="fitted"),
    "interval": lambda: within(
        targets=by_cluster(lambda t: Between(t, None)), linearization="fitted"
    ),
    "soft": lambda: within(targets=by_cluster(lambda t: Near(t, 5)), linearization="fitted"),
    "means": lambda: within(
        targets={c: Targets(shares={"x": own["x"].mean()}) for c, own in FRAME.groupby("c")},
        linearization="fitted",
    ),
    "after nonresponse": lambda: within(
        calopt.adjust_nonresponse(DESIGN, ROWS["id"] % 5 > 0, "x"), linearization="fitted"
    ),
    "to the first phase": lambda: calibrate(
        calopt.second_phase(DESIGN, ROWS["id"] % 5 > 0, probabilities=0.8),
        Targets.of(DESIGN, "x", by="c"),
        by="c",
        linearization="fitted",
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_replicates_and_derivatives_agree_under_any_targets(name):
    weighted = CASES[name]()
    assert_influence_is_the_derivative(weighted.total("y"), rtol=1e-4)
    replicated = weighted.replicate("jackknife")
    assert replicated.total("y").se == pytest.approx(weighted.total("y").se, rel=0.01)


def test_the_weight_of_a_cluster_holds_its_unequal_chance_and_its_nonresponse():
    sizes = {c: Targets(population=len(own)) for c, own in FRAME.groupby("c")}
    unequal = Design(ROWS, 50, clusters=["c", "id"], fpc=[None, "size"])
    assert_allclose(within(unequal, sizes).weights, 50)
    came, kept = ROWS["c"] % 4 > 0, {c: own for c, own in sizes.items() if c % 4}
    respondents = calopt.adjust_nonresponse(DESIGN, came, clusters="c")
    weighted = within(respondents, kept)
    assert_allclose(weighted.weights, respondents.weights)
    for change in (lambda d: d, lambda d: d.replicate("jackknife")):
        assert change(weighted).total("y").se == pytest.approx(change(respondents).total("y").se)
    with pytest.raises(InputError, match="no row in 2 sampled clusters"):
        within(calopt.adjust_nonresponse(DESIGN, came & (ROWS["id"] % 5 > 0)), kept)
    whole = Design(ROWS, DESIGN.weights, clusters="c", sampling="hajek")
    assert "times their input" in " ".join(within(whole, sizes).notes)


def test_targets_that_hide_the_variance_between_clusters_get_a_note():
    assert "calibrate `by` the cluster" in " ".join(calibrate(DESIGN, OWN, entropy="chi2").notes)
    rows = ROWS.assign(part=np.where(ROWS["c"] == 0, "one", "rest"))
    weighted = calibrate(Design(rows, clusters="c"), {"part": {"one": 50, "rest": 500}}, by="part")
    assert "part = 'one' lies in one sampled unit" in " ".join(weighted.notes)


def test_a_stage_needs_its_clusters_and_their_chances():
    with pytest.raises(InputError, match="chances"):
        within(Design(ROWS, clusters="c"))
    with pytest.raises(InputError, match="no clusters at stage 1"):
        within(Design(ROWS))
    with pytest.raises(InputError, match="spans several"):
        within(Design(ROWS, clusters="id", fpc=900))
    with pytest.raises(InputError, match="as `by`"):
        calibrate(DESIGN, OWN, stage=1)


def test_the_command_takes_the_stage(command):
    ROWS.to_csv("s.csv", index=False)
    sums = FRAME.groupby("c")["x"].agg(["size", "sum"]).itertuples()
    lines = (f"c,{c},,{size}\nc,{c},x,{total}\n" for c, size, total in sums)
    Path("t.csv").write_text("variable,level,of,total\n" + "".join(lines))
    done = command(
        "calibrate s.csv --targets t.csv --clusters c --clusters id --fpc clusters --fpc size --by c "
        "--stage 1 --entropy chi2 --estimate y --json"
    )
    [[found]] = (x["table"] for x in json.loads(done.stdout)["estimates"])
    assert found["se"] == pytest.approx(within().mean("y").se)


def test_the_rule_for_the_weights_of_clusters_is_one_for_all_and_is_named():
    d = np.repeat([12.0, 15, 18, 22, 25, 28], 10)
    rows = pd.DataFrame({"k": np.repeat(range(6), 10), "id": range(60), "N": 12, "M": 100, "d": d})

    def sums(rows, note):
        design = Design(rows, "d", clusters=["k", "id"], fpc=["N", "M"])
        found = calibrate(design, {k: Targets(population=100) for k in range(6)}, by="k", stage=1)
        assert sum(note in x for x in found.notes) == 1
        return found.weights.groupby(rows["k"]).sum()

    rounded = rows.assign(d=d + 0.001 * (rows["id"] == 0))
    assert_allclose(sums(rounded, "not those of their own `fpc`"), 10 * d[::10], 1e-4)
    assert_allclose(sums(rows.assign(d=d + (rows["id"] == 0)), "taken from their `fpc`"), 200)
    assert sums(rows.assign(d=20)[3:], "absent from the data")[0] == pytest.approx(140)
    assert_allclose(sums(rows.assign(d=20 * (rows["id"] > 2)), "errors too large"), 200)
