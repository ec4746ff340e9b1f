"""Targets that may be missed at a price, against closed forms and the objective written in cvxpy."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from derivatives import assert_influence_is_the_derivative
from numpy.testing import assert_allclose

import calopt
from calopt import Between, Design, InputError, Near, Targets, calibrate

DISTANCES = {
    "chi2": lambda r: cp.square(r - 1) / 2,
    "kl": lambda r: 1 - r - cp.entr(r),
    "el": lambda r: r - 1 - cp.log(r),
}


def optimum(d, misses, holds, entropy="chi2", v=1):
    """`misses` and `holds` give the price of the misses and the constraints, for weights w."""
    r = cp.Variable(len(d))
    w, distance = cp.multiply(d, r), (v * d / d.sum()) @ DISTANCES[entropy](r)
    tight = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-10)
    cp.Problem(cp.Minimize(distance + misses(w)), holds(w)).solve("CLARABEL", **tight)
    return w.value


def beyond(total, target, tolerance=0.0):
    return cp.sum(cp.pos(cp.abs(total / target - 1) - tolerance))


@pytest.fixture
def rivals(small):
    """`twin` is `x` again, with another total; and the counts of `g` and `h` disagree."""
    data, totals = small
    counts = {level: 1.1 * count for level, count in totals["h"].items()}
    return data.assign(twin=data["x"]), {**totals, "h": counts, "twin": 1.2 * totals["x"]}


@pytest.mark.parametrize("solver", ["newton", "clarabel", "scs", "osqp"])
@pytest.mark.parametrize("entropy", DISTANCES)
@pytest.mark.parametrize("importance", [0.02, 3])
def test_the_objective_of_the_manual(rivals, entropy, importance, solver):
    data, totals = rivals
    entropy = "chi2" if solver == "osqp" else entropy
    size, d = 1.15 * data["d"].sum(), data["d"].to_numpy()
    costs = {"g": importance, "h": importance / 2, "x": 2 * importance, "twin": importance}
    targets = Targets(totals, population=size).relaxed(0.01, costs)
    options = {"entropy": entropy, "scale": "v", "ratio_bounds": (0.8, 1.6), "solver": solver}
    found = calibrate(data, targets, weights="d", **options)

    def misses(w):
        columns = {
            x: pd.get_dummies(data[x], dtype=float) if x in "gh" else data[[x]] for x in costs
        }
        aims = {x: np.array(list(t.values()) if x in "gh" else t) for x, t in totals.items()}
        return sum(c * beyond(w @ columns[x].to_numpy(), aims[x], 0.01) for x, c in costs.items())

    def holds(w):
        return [cp.sum(w) == size, w >= 0.8 * d, w <= 1.6 * d]

    assert_allclose(
        found.weights, optimum(1.15 * d, misses, holds, entropy, data["v"].to_numpy()), 3e-4
    )
    assert found.diagnostics.duality_gap < 1e-7
    assert "twin" in found.misses["variable"].tolist()


def test_a_low_importance_moves_a_total_by_the_closed_form(small):
    """Under chi-square, w = d(1 + λx) with λ = importance · Σd / t."""
    data, totals = small
    d, x, t = data["d"], data["x"], 2 * totals["x"]
    found = calibrate(data, {"x": Between(t, None, 0.05)}, weights="d", entropy="chi2")
    assert_allclose(found.weights, d * (1 + 0.05 * d.sum() / t * x))
    [miss] = found.misses.itertuples()
    assert_allclose([miss.error, miss.price], np.array([1, 0.05]) * (1 - found.weights @ x / t))
    assert miss.opposed_by == "the distance (100%)"
    assert "GIVEN UP: the weights miss 1 target" in found.notes[0]
    effective = [w.sum() ** 2 / (w @ w) for w in (d, found.weights)]
    assert_allclose(found.prices[["cost", "per_percent"]], [[effective[0] - effective[1], 0]])


@pytest.mark.parametrize("method", ["ds", "bregman"])
@pytest.mark.parametrize("entropy", ["chi2", "kl", "hellinger"])
def test_an_importance_means_the_same_at_any_size_and_scale(rivals, entropy, method):
    data, totals = rivals

    def weights(rows, factor):
        scaled = {x: pd.Series(t) * factor if x in "gh" else t * factor for x, t in totals.items()}
        targets = Targets(scaled, population=330 * factor).relaxed(0.001, 0.03)
        return calibrate(rows, targets, weights="d", entropy=entropy, method=method).weights

    usual = weights(data, 1)
    assert_allclose(weights(data.assign(d=data["d"] * 1000), 1000) / 1000, usual, 1e-7)
    assert_allclose(weights(pd.concat([data] * 30), 30)[:40], usual, 1e-7)
    if method == "ds":
        assert_allclose(weights(data.assign(d=data["d"] / 1e4), 1), usual, 1e-7)


@pytest.mark.parametrize(
    "entropy", ["inverse", "logit", "sinh", calopt.Renyi(2), calopt.PseudoHuber(2), "cross"]
)
def test_a_high_importance_gives_the_exact_calibration(small, entropy):
    data, totals = small
    options = {"weights": "d", "entropy": entropy, "ratio_bounds": (0.7, 1.4)}
    options["method"] = "bregman" if entropy == "cross" else "ds"
    found = calibrate(data, Targets(totals).relaxed(importance=1e3), **options)
    assert_allclose(found.weights, calibrate(data, totals, **options).weights, 1e-7)
    assert found.misses.empty


def test_it_mixes_with_exact_interval_and_near_targets(rivals):
    data, totals = rivals
    d, t, owners = data["d"].to_numpy(), totals["x"], (data["h"] == "u").to_numpy() * 1.0
    given = {"g": totals["g"], "h": {"u": Between(None, 140), "v": None}, "y": Near(3500, 40)}
    targets = Targets(given) | Targets({"x": t, "twin": totals["twin"]}).relaxed(0, [1, 0.99])
    found = calibrate(data, targets, weights="d", entropy="chi2")
    scaled, x = d * sum(totals["g"].values()) / d.sum(), data["x"].to_numpy()

    def misses(w):
        near = cp.square((w @ data["y"].to_numpy() - 3500) / 40) / 2 / len(d)
        return near + beyond(w @ x, t) + 0.99 * beyond(w @ x, 1.2 * t)

    def holds(w):
        levels = pd.get_dummies(data["g"], dtype=float).to_numpy()
        return [w @ levels == list(totals["g"].values()), w @ owners <= 140]

    assert_allclose(found.weights, optimum(scaled, misses, holds), 1e-5)


def test_households_share_a_weight_and_count_once(rivals):
    data, totals = rivals
    data = data.assign(home=np.arange(40) // 2, d=np.repeat(data["d"][:20].to_numpy(), 2))
    data["rooms"] = data["home"] % 3 + 1.0
    homes = Targets({"rooms": 500}).relaxed(importance=0.05)
    persons = Targets({"x": totals["x"], "twin": totals["twin"]}).relaxed(0.02, {"twin": 2})
    found = calibrate(data, persons, weights="d", same_within="home", household_targets=homes)
    x, rooms = data["x"].to_numpy(), data["rooms"].to_numpy() / 2

    def misses(w):
        rivalry = beyond(w @ x, totals["x"], 0.02) + 2 * beyond(w @ x, totals["twin"], 0.02)
        return rivalry + 0.05 * beyond(w @ rooms, 500)

    expected = optimum(data["d"].to_numpy(), misses, lambda w: [w[::2] == w[1::2]], "kl")
    assert_allclose(found.weights, expected, 1e-4)


def test_each_group_has_its_own_objective_and_keeps_its_size(small):
    data, _ = small
    sizes, sums = {"u": 150.0, "v": 190.0}, {"u": 900.0, "v": 200.0}
    targets = Targets({"h": sizes}, within={("x", "h"): sums}).relaxed(0.01, 0.2)
    found = calibrate(data, targets, weights="d", by="h")
    for name, rows in data.groupby("h"):
        own = Targets({"x": sums[name]}, population=sizes[name]).relaxed(0.01, 0.2)
        assert_allclose(found.weights[rows.index], calibrate(rows, own, weights="d").weights)
    assert found.misses["h"].tolist() == ["v", "u"]


def test_the_hard_targets_alone_decide_whether_there_is_a_solution(rivals):
    data, totals = rivals
    relaxed = Targets({"twin": 1e9, "none": 5, "y": 0, "v": -3}).relaxed()
    data, options = data.assign(none=0.0), {"weights": "d", "ratio_bounds": (0.5, 1.2)}
    found = calibrate(data, relaxed | {"g": totals["g"]}, **options).misses.set_index("variable")
    assert found.at["none", "opposed_by"] == "no row has it"
    assert found.at["v", "opposed_by"].startswith("the bounds")
    assert_allclose(found.at["y", "error"], 1, atol=0.2)
    with pytest.raises(calopt.InfeasibleError) as caught:
        calibrate(data, relaxed | {"x": 2 * totals["x"]}, **options)
    assert caught.value.conflict["variable"].tolist() == ["x"]
    closest = calibrate(data, relaxed | {"x": 2 * totals["x"]}, best_effort=True, **options)
    assert_allclose(closest.weights, 1.2 * data["d"], 1e-4)


def test_an_importance_of_zero_is_free_and_an_infinite_one_holds(rivals):
    data, totals = rivals
    targets = Targets({"x": totals["x"], "twin": 1.0}).relaxed(0.001, {"x": np.inf, "twin": 0})
    found = calibrate(data, targets, weights="d")
    expected = calibrate(
        data, {"x": Between(0.999 * totals["x"], 1.001 * totals["x"])}, weights="d"
    )
    assert_allclose(found.weights, expected.weights)
    assert_allclose(found.total("y").se, expected.total("y").se)
    assert found.misses["variable"].tolist() == ["twin"]


@pytest.mark.parametrize("linearization", ["design", "fitted", "robust"])
def test_the_variance_takes_a_target_that_is_given_up_as_absent(rivals, linearization):
    """A miss that only the distance opposes tilts the input weights, and does no more."""
    data, totals = rivals
    targets = Targets({"g": totals["g"]}) | {"x": Between(5000, None, 0.5)}
    found = calibrate(data, targets, weights="d", linearization=linearization)
    tilted = data.assign(d=data["d"] * np.exp(found.margins["multiplier"].iloc[-1] * data["x"]))
    absent = calibrate(tilted, {"g": totals["g"]}, weights="d", linearization=linearization)
    assert_allclose(found.weights, absent.weights)
    if linearization == "design":  # its regression has the weights d
        means = (data["d"] * data["y"]).groupby(data["g"]).sum() / data["d"].groupby(
            data["g"]
        ).sum()
        z = found.weights * (data["y"] - data["g"].map(means))
        assert_allclose(found.total("y").se, np.sqrt(40) * z.std())
    else:
        assert_allclose(found.total("y").se, absent.total("y").se)


@pytest.mark.parametrize("entropy", ["chi2", "el"])
def test_influence_values_are_derivatives_and_replicates_agree(rivals, entropy):
    data, totals = rivals
    targets = Targets(totals, population=330).relaxed(0.01, {"x": 3, "h": 0.01})
    design = Design(data, weights="d")
    found = calibrate(design, targets, entropy=entropy, linearization="fitted")
    assert_influence_is_the_derivative(found.total("y"), 1e-4, nudge=1e-5)
    assert 0.7 < found.replicate("jackknife").total("y").se / found.total("y").se < 1.5


def test_replicates_with_negative_weights_keep_the_prices(rivals):
    data, totals = rivals
    factors = np.ones((40, 2))
    factors[[3, 8], [0, 1]] = -0.2
    design = Design(data, "d").replicate(weights=factors * data[["d"]].to_numpy(), multipliers=1)
    targets = Targets({"x": totals["x"], "twin": totals["twin"]}).relaxed(0.01, {"x": 3})
    replicates = calibrate(design, targets, entropy="chi2").replicate_weights
    assert_allclose(data["x"] @ replicates, 1.01 * totals["x"])


def test_the_opponent_is_found_through_the_population_size(rivals):
    data, _ = rivals
    data = data.assign(u=(data["h"] == "u") * 1.0, other=(data["h"] == "v") * 1.0)
    targets = Targets({"u": 200, "other": 200, "v": 1000}, population=330).relaxed(0, {"u": 9})
    [miss] = calibrate(data, targets, weights="d").misses.itertuples()
    assert (miss.variable, miss.reached) == ("other", pytest.approx(130))
    assert miss.opposed_by.startswith("'u' (9")


def test_a_backend_that_ignores_prices_is_found_out(small):
    class Unaware(calopt.Backend):
        def solve(self, program, settings):
            x = program.matrix.dot(np.ones(1))
            multipliers = (program.low - program.base @ x) / (program.base @ x**2)
            return calopt.Solution(program.weights(multipliers), multipliers)

    targets = {"x": Between(2000, 2000, 0.01)}
    with pytest.raises(calopt.ConvergenceError, match="are not the closest"):
        calibrate(small[0], targets, weights="d", entropy="chi2", solver=Unaware())


def test_statistics_of_every_kind_are_relaxed_in_their_own_terms(poll):
    whole = Targets(shares={"age": 50}, sds={"age": 12}, quantiles={"pay": {0.3: 25}})
    voters = Targets(shares={"vote": {"A": 0.6, "B": 0.3, "C": 0.1}}, among={"voted": "yes"})
    found = calibrate(poll, (whole | voters).relaxed(0.02, 50), weights="d")
    after = found.balance.groupby("level", dropna=False)["after"].first()
    assert_allclose(after[["up to 25", "A", "B", "C"]], [0.306, 0.592, 0.306, 0.102])
    assert_allclose(np.sqrt(np.average((poll["age"] - 50) ** 2, weights=found.weights)), 12.24)
    weak = calibrate(poll, voters.relaxed(0.02, 1e-9), weights="d").misses.set_index("level")
    before = found.balance.groupby("level")["before"].first()
    assert_allclose(weak.at["A", "error"], (0.588 - before["A"]) / 0.6, 1e-5)


def test_merged_and_spread_levels_keep_their_tolerance(poll):
    shares = Targets(shares={"area": {"north": 0.1, "east": 0.1, "south": 0.4, "west": 0.4}})
    merge = {"area": [["north", "east"]]}
    found = calibrate(poll, shares.relaxed(0.05, 20), weights="d", merge=merge)
    assert_allclose(found.balance["after"].iloc[1], 0.21)
    degree = Targets(shares={"degree": {"yes": 0.2, "no": 0.8}}).relaxed(0.05, 20)
    spread = calibrate(poll, degree, weights="d", missing_levels="DK", missing="spread")
    assert_allclose(spread.balance["after"].iloc[1], 0.21)
    shares = spread.weights.groupby(poll["degree"]).sum()[["yes", "no"]]
    factor = (shares["yes"] / shares.sum() - 0.2) / 0.01
    assert any(f"the gap to it is {factor:.3g} times" in note for note in spread.notes)


def test_relaxed_counts_on_another_scale_get_a_note_and_percentages_are_refused(poll):
    found = calibrate(poll, Targets({"sex": {"f": 6e5, "m": 4e5}}).relaxed(), weights="d")
    assert any("Add the population size" in note for note in found.notes)
    with pytest.raises(InputError, match="Divide percentages by 100"):
        calibrate(poll, Targets(shares={"sex": {"f": 60, "m": 40}}).relaxed())
    rounded = Targets(shares={"sex": {"f": 0.6, "m": 0.41}}).relaxed(importance=9)
    assert len(calibrate(poll, rounded).misses) == 1
    assert calibrate(poll, rounded, rescale=True).misses.empty


def test_each_way_to_give_the_terms(rivals):
    data, totals = rivals
    targets = Targets({"g": totals["g"], "x": totals["x"]}, population=330)
    ways = [
        [1, 2, 1, 5],
        np.array([7, 1, 2, 1, 5]),
        {"x": 5, "g": {"b": 2}},
        {"x": 5, "g": pd.Series({"c": 1, "b": 2})},
    ]
    for way in ways:
        found = calibrate(data, targets.relaxed(importance=way), weights="d").margins
        assert_allclose(found["importance"], [np.nan, 1, 2, 1, 5])
    again = targets.relaxed(0.1, 3).relaxed(0.2, 4)
    assert repr(again) == repr(targets.relaxed(0.1, 3))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"tolerance": 5}, "For 5%, give 0.05"),
        ({"importance": -1}, "zero or more"),
        ({"importance": [1, 2]}, "for 4 targets"),
        ({"importance": {"w": 2}}, "names 'w'"),
        ({"importance": {"g": {"z": 2}}}, "has 'z' for 'g'"),
        ({"tolerance": {"x": np.nan}}, "zero or more"),
    ],
)
def test_bad_terms(small, terms, message):
    with pytest.raises(InputError, match=message):
        Targets({"g": small[1]["g"], "x": 5}).relaxed(**terms)


def test_a_comparison_multiplies_the_importances(rivals):
    data, totals = rivals
    targets = Targets(totals, population=330)
    table = calopt.compare(
        data, targets.relaxed(0.01, 2), None, "kl", importance=[0.005, 1], weights="d"
    )
    for factor in (0.005, 1):
        own = calibrate(data, targets.relaxed(0.01, 2 * factor), weights="d")
        errors = own.misses["error"]
        expected = [len(errors), errors.sum() / 8, errors.max(), own.diagnostics.effective_size]
        names = ["missed", "mean_miss", "largest_miss", "effective_size"]
        assert_allclose(table.loc[("kl", factor), names].astype(float), expected)
    assert calopt.plot(table).axes[0].get_ylabel() == "Targets missed"
    with pytest.raises(InputError, match="they have none"):
        calopt.compare(data, {"x": 900}, entropies="kl", importance=[1, 2], weights="d")


def test_the_bounds_get_the_blame_for_what_they_alone_would_miss(small):
    data, totals = small
    size, options = data["d"].sum(), {"weights": "d", "ratio_bounds": (0.95, 1.05)}
    given = {"x": 1.3 * totals["x"], "y": 0.7 * data["d"] @ data["y"]}
    both, alone = (
        calibrate(data, Targets(own, population=size).relaxed(0, 1e4), **options).misses.set_index(
            "variable"
        )
        for own in (given, {"x": given["x"]})
    )
    share = alone.at["x", "error"] / both.at["x", "error"]
    assert both.at["x", "opposed_by"].startswith(f"the bounds ({share:.0%}), 'y'")


def test_other_tolerances_and_automatic_bounds(poll):
    targets = Targets(shares={"age": 45}, population=600)
    found = calibrate(poll, targets.relaxed(0.01, 9), weights="d", sd_tolerance=0.2)
    assert_allclose(found.weights, calibrate(poll, targets, weights="d", sd_tolerance=0.2).weights)
    found = calibrate(poll, targets.relaxed(0.1, 9), weights="d", sd_tolerance=0.01)
    assert_allclose(found.mean("age").value, 49.5)
    notes = calibrate(poll, targets.relaxed(), weights="d", ratio_bounds="auto").notes
    assert any("leave no room for targets with an importance" in note for note in notes)


def test_targets_that_fix_a_total_are_its_opponents_at_any_importance():
    rows = pd.DataFrame({"x": [1.0, 2, 3, 4], "twin": [1.0, 2, 3, 4], "one": 1.0, "d": 10.0})
    targets = Targets({"x": 130}, population=40) | Targets({"twin": 140, "one": 50}).relaxed()
    found = calibrate(rows, targets, weights="d", entropy="chi2").misses.set_index("variable")
    assert found["opposed_by"].to_dict() == {"one": "'(population)' (100%)", "twin": "'x' (100%)"}
