"""The scale of the weights, caps about their mean, and weights that give up their targets."""

import numpy as np
import pandas as pd
import pytest
from derivatives import assert_influence_is_the_derivative
from numpy.testing import assert_allclose

import calopt
from calopt import Design, InfeasibleError, InputError, Targets, calibrate

COUNTS = {"sex": {"f": 6000, "m": 4000}, "age": {"18-34": 3500, "35+": 6500}}
SHARES = Targets(shares={"sex": {"f": 0.6, "m": 0.4}, "age": {"18-34": 0.35, "35+": 0.65}})
SIZES = Targets(shares={"land": {"Chile": 0.2, "Peru": 0.8}})


@pytest.mark.parametrize("targets", [COUNTS, SHARES])
@pytest.mark.parametrize("variance", ["design", "robust", "replicates"])
def test_only_totals_depend_on_the_sum(poll, targets, variance):
    design = Design(
        poll.assign(d=20 * poll["d"]), "d", linearization=variance.replace("replicates", "design")
    )
    design = design.replicate("bootstrap", 8) if variance == "replicates" else design
    plain, scaled = (calibrate(design, targets, sum_to=x) for x in (None, "n"))
    assert_allclose(scaled.weights, plain.weights / plain.weights.mean())
    for estimator in (
        lambda x: x.mean("y", by="area"),
        lambda x: x.quantile("y"),
        lambda x: calopt.glm(x, "y ~ pay", superpopulation=True),
        lambda x: calopt.glm(x, "y ~ pay", method="conditional"),
    ):
        assert_allclose(
            *(estimator(x).table[["estimate", "se", "ci_low"]] for x in (scaled, plain)), 1e-6
        )
    assert scaled.mean("y").design_effect.iloc[0] == pytest.approx(
        plain.mean("y").design_effect.iloc[0]
    )
    assert scaled.total("y").se == pytest.approx(300 * scaled.mean("y").se, 0.01)
    assert_allclose(scaled.margins["after"], plain.margins["after"])


@pytest.mark.parametrize("entropy", ["kl", "chi2", "logit"])
def test_bounds_on_the_mean_and_on_the_final_scale_are_those_on_the_weights(poll, entropy):
    given = {
        "data": Design(poll, poll["d"].clip(1.6, 2.4) * 16),
        "targets": COUNTS,
        "entropy": entropy,
    }
    expected = calibrate(**given, weight_bounds=(1e4 / 300 * 0.65, 1e4 / 300 * 1.7)).weights * 0.03
    for bounds in ("mean_bounds", "weight_bounds"):
        found = calibrate(**given, **{bounds: (0.65, 1.7)}, sum_to="n")
        assert_allclose(found.weights, expected)
        assert 0.65 <= found.weights.min() <= found.weights.max() <= 1.7
        assert (found.weights.max() == 1.7) == (entropy != "logit")
    assert found.diagnostics.efficiency == pytest.approx(1 / (expected**2).mean())


def test_the_mean_is_that_of_the_group_and_of_rows_that_have_a_weight(poll):
    rows = poll.assign(d=poll["d"].mask(poll.index < 30, 0))
    found = calibrate(
        rows, SHARES | SIZES, weights="d", by="land", mean_bounds=(0.6, 1.8), sum_to="n"
    )
    w = found.weights[30:]
    relative = (w / w.groupby(poll["land"]).transform("mean")).groupby(poll["land"])
    assert_allclose([relative.min(), relative.max()], [[0.6, 0.6], [1.8, 1.8]])
    assert_allclose(w.groupby(poll["land"]).sum(), [54, 216])
    assert found.trim(weight_bounds=(None, 2.4)).weights.max() == 2.4


@pytest.mark.parametrize("option", ["mean_bounds", "weight_bounds"])
def test_caps_that_are_too_tight_get_caps_that_work(poll, option):
    with pytest.raises(InfeasibleError) as caught:
        calibrate(poll, COUNTS, sum_to="n", **{option: (0.2, 1.1)})
    pair = eval(str(caught.value).split(f"{option}=")[1].split(" would")[0])
    assert 1.1 < calibrate(poll, COUNTS, sum_to="n", **{option: pair}).weights.max() <= pair[1] < 2
    with pytest.raises(InputError, match="Add the population size"):
        calibrate(poll, {"pay": 7000}, sum_to="n", **{option: (0.2, 3)})


def test_trimming_that_gives_up_the_targets_is_that_of_r(poll, r):
    first = calibrate(poll, COUNTS, weights="d")
    expected = r(
        """d <- svydesign(~1, weights = ~w, data = rows)
        give("one", weights(trimWeights(d, upper = 52, strict = TRUE)))
        give("both", pmin(weights(trimWeights(d, upper = 60, lower = 14)), 60))""",
        rows=poll.assign(w=first.weights),
    )
    found = first.trim(weight_bounds=(None, 52), keep_targets=False)
    assert_allclose(found.weights, expected["one"])
    both = first.trim(weight_bounds=(14, 60), keep_targets=False)
    assert_allclose(both.weights, expected["both"], 1e-3)
    assert_allclose(
        found.misses.set_index("level")["reached"]["f"], expected["one"][poll["sex"] == "f"].sum()
    )
    assert len(found.misses) == 4
    assert any("miss 4 targets" in note for note in found.mean("y").notes)
    for refused in (lambda: found.prices, lambda: found.trim(weight_bounds=(1, 50))):
        with pytest.raises(InputError, match="targets"):
            refused()


def test_trimming_keeps_the_sums_of_groups_their_own_bounds_and_households(sample, population):
    targets = Targets.of(population, ["sex", "age"], by="region")
    options = {"by": "region", "same_within": "household", "ratio_bounds": (0.6, 1.35)}
    first = calibrate(sample, targets, weights="d", **options)
    w = first.trim(mean_bounds=(None, 1.1), keep_targets=False).weights
    by_region = w.groupby(sample["region"])
    assert_allclose(by_region.sum(), population.groupby("region").size())
    assert_allclose(by_region.max() / by_region.mean(), 1.1)
    assert (w / sample["d"]).between(0.6 - 1e-12, 1.35 + 1e-12).all()
    assert w.round(9).groupby(sample["household"]).nunique().max() == 1


def test_weights_are_trimmed_only_on_request_and_if_their_sum_can_stay():
    design = Design(pd.DataFrame({"d": [1.0, 1, 2, 12, 0]}), "d")
    assert_allclose(
        design.trim(weight_bounds=(None, 4.5), keep_targets=False).weights, [3.5, 3.5, 4.5, 4.5, 0]
    )
    assert_allclose(
        design.trim(weight_bounds=(3, 5), keep_targets=False).weights,
        [10 / 3, 10 / 3, 13 / 3, 5, 0],
    )
    with pytest.raises(InputError, match="keep_targets=False"):
        design.trim(weight_bounds=(None, 5))
    with pytest.raises(InputError, match="hold the mean"):
        design.trim(weight_bounds=(None, 3), keep_targets=False)


def test_the_variance_of_trimmed_weights_is_that_of_trimming_each_reduced_sample(poll):
    def weigh(design):
        first = calibrate(design, COUNTS, linearization="fitted")
        return first.trim(weight_bounds=(None, 240), keep_targets=False)

    rows = poll[:60]
    found = weigh(Design(rows, "d")).total("y")
    assert_influence_is_the_derivative(found, 1e-4)
    changes = []
    for k in range(60):  # each other row counts 60/59 times, and so does its cap
        first = calibrate(rows.drop(k), COUNTS, weights="d")
        own = first.trim(weight_bounds=(None, 240 * 60 / 59), keep_targets=False)
        changes.append(own.weights @ own.data["y"] - found.value)
    replicated = weigh(Design(rows, "d").replicate("jackknife")).total("y")
    assert replicated.se == pytest.approx(np.sqrt(59 / 60 * np.sum(np.square(changes))))
    assert found.se == pytest.approx(replicated.se, 0.1)


@pytest.mark.parametrize("likelihood", ["pseudo", "conditional"])
def test_inverse_propensities_are_not_calibrated(population, likelihood):
    rng = np.random.default_rng(3)
    people = population[::8].assign(tax=lambda x: np.log(x["tax_income"]))
    came = people[rng.random(len(people)) < np.where(people["sex"] == "male", 0.03, 0.06)]
    given = {"method": "ipw", "likelihood": likelihood, "linearization": "fitted"}
    reference = calopt.draw(people, 300, seed=1)
    found = calopt.weight_volunteers(
        came, "age", reference=reference, propensity=["sex", "tax"], **given
    )
    assert_influence_is_the_derivative(found.mean("income"), 1e-4)
    assert len(found.misses) == 5
    logits = np.log(found.weights - 1)
    x = np.column_stack([np.ones(len(came)), came["sex"] == "male", came["tax"]])
    assert_allclose(x @ np.linalg.lstsq(x, logits, rcond=None)[0], logits)
    if likelihood == "pseudo":
        plain = calopt.weight_volunteers(came, frame=people, propensity="sex", **given)
        assert_allclose(
            plain.weights,
            came["sex"].map(people["sex"].value_counts() / came["sex"].value_counts()),
        )
        with pytest.raises(InputError, match="takes no `weight_bounds`"):
            calopt.weight_volunteers(
                came, frame=people, propensity="sex", weight_bounds=(1, 9), **given
            )


def test_shares_of_the_groups_give_the_weights_and_errors_of_a_cross_table(poll):
    cells = {"Chile": {"f": 0.12, "m": 0.08}, "Peru": {"f": 0.48, "m": 0.32}}
    sex = Targets(shares={"sex": {"f": 0.6, "m": 0.4}})
    for size in (
        Targets(shares={"land": {"Peru": 0.8, "Chile": 0.2}}),
        SIZES | Targets(population=5e3),
    ):
        crossed = Targets(shares={("land", "sex"): cells}) | size
        found = calibrate(poll, sex | size, weights="d", by="land")
        expected = calibrate(poll, crossed, weights="d")
        assert_allclose(found.weights, expected.weights)
        assert found.total("y").se == pytest.approx(expected.total("y").se)
    with pytest.raises(InputError, match="leave out 'Peru'"):
        calibrate(poll, sex | Targets(shares={"land": {"Chile": 1}}), by="land")


def test_estimated_shares_within_estimated_shares_of_the_groups_have_both_errors(poll):
    sizes = Targets(
        shares={"land": {"Chile": 0.2, "Peru": 0.8}},
        published_se={"land": {"Chile": 0.03, "Peru": 0.03}},
    )
    cells = {("Chile", "f"): 0.7, ("Chile", "m"): 0.3, ("Peru", "f"): 0.5, ("Peru", "m"): 0.5}
    within = Targets(
        shares={("land", "sex"): cells}, published_se={("land", "sex"): dict.fromkeys(cells, 0.01)}
    )
    found = calibrate(poll, sizes | within, weights="d", by="land").proportion("sex").table["se"]
    assert_allclose(found, np.hypot.reduce([0.2 * 0.03, 0.2 * 0.01, 0.8 * 0.01]))


def test_a_best_effort_that_misses_the_size_never_passes_a_final_bound(poll):
    with pytest.raises(InfeasibleError, match="misses the population size"):
        calibrate(
            poll, SHARES | SIZES, by="land", sum_to="n", weight_bounds=(0.2, 1.3), best_effort=True
        )
