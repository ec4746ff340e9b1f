import importlib.util

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from test_entropy import OwnEL

import calopt
from calopt import Between, Near
from calopt.convex.solvers.newton import Newton

COMMON = ["chi2", "kl", "el", "hellinger", "inverse", calopt.Renyi(0.5), calopt.Renyi(1)]
COMMON += [calopt.Renyi(2), calopt.PseudoHuber(9)]
PAIRS = [("ds", e) for e in [*COMMON, "logit", "sinh"]]
PAIRS += [("bregman", e) for e in [*COMMON, "cross", "shifted_kl", "logit"]]


def need(solver):
    if importlib.util.find_spec(solver) is None:
        pytest.skip(f"{solver} is not installed")


def assert_same(found, expected):
    assert_allclose(found.weights, expected.weights, rtol=2e-4)
    ours, theirs = found.margins["multiplier"], expected.margins["multiplier"]
    assert_allclose(ours, theirs, atol=1e-3 * theirs.abs().max())
    assert ((ours == 0) == (theirs == 0)).all()
    assert found.total("y").se == pytest.approx(expected.total("y").se, rel=1e-3)


@pytest.mark.parametrize("solver", ["ecos", "clarabel", "scs"])
@pytest.mark.parametrize(("method", "entropy"), PAIRS, ids=str)
def test_every_entropy_has_a_conic_form(small, solver, method, entropy):
    need(solver)
    options = {"weights": "d", "method": method, "entropy": entropy, "scale": "v"}
    options |= {"ratio_bounds": (0.85, 1.2), "weight_bounds": (2, 12.5)}
    found = calopt.calibrate(*small, solver=solver, **options)
    assert found.diagnostics.solver == solver
    assert_same(found, calopt.calibrate(*small, **options))
    assert (found.weights / small[0]["d"]).between(0.85, 1.2).all()


@pytest.mark.parametrize("solver", ["osqp", "ecos", "clarabel", "scs"])
@pytest.mark.parametrize("linearization", ["design", "fitted"])
def test_soft_targets_and_both_linearizations(small, solver, linearization):
    need(solver)
    data, totals = small
    a, b, c = totals["g"].values()
    targets = {
        "g": {"a": Between(a, None), "b": Between(0.5 * b, 0.93 * b), "c": Between(0, 2 * c)},
        "h": totals["h"],
        "x": Near(totals["x"], 5),
    }
    options = {"weights": "d", "entropy": "chi2", "ratio_bounds": (0.9, 1.2)}
    options |= {"linearization": linearization}
    found = calopt.calibrate(data, targets, solver=solver, **options)
    assert_same(found, calopt.calibrate(data, targets, **options))


def test_conic_solvers_are_well_scaled(small):
    data, totals = small
    data["x"] *= 1e9
    nation = {"g": {k: 1e6 * t for k, t in totals["g"].items()}, "x": 1e15 * totals["x"]}
    found = calopt.calibrate(data, nation, entropy="el", solver="clarabel")
    assert_allclose(found.weights, calopt.calibrate(data, nation, entropy="el").weights, rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"solver": "osqp"}, "osqp cannot express the entropy kl"),
        ({"solver": "scs", "entropy": OwnEL()}, "no `conic` method"),
        ({"solver": "mosek"}, "Choose from"),
        ({"solver": "newton", "solver_options": {"speed": 1}}, "no option 'speed'"),
        ({"solver_options": {"speed": 1}}, "Name it"),
        *(
            ({"solver": name, "entropy": "chi2", "solver_options": {"speed": 1}}, f"{name}.*speed")
            for name in ("osqp", "ecos", "clarabel", "scs")
        ),
    ],
)
def test_refusals_name_their_cause(small, options, words):
    if options.get("solver") == "ecos":
        need("ecos")
    with pytest.raises(calopt.InputError, match=words):
        calopt.calibrate(*small, weights="d", **options)


def test_solver_options_and_limits_pass_through(small):
    for more in ({"solver_options": {"max_iters": 1}}, {"max_iter": 1}):
        with pytest.raises(calopt.ConvergenceError, match="scs"):
            calopt.calibrate(*small, weights="d", solver="scs", **more)


def test_a_missing_solver_says_how_to_install_it(small, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(calopt.InputError, match="pip install ecos"):
        calopt.calibrate(*small, weights="d", solver="ecos")


def test_an_own_entropy_with_a_conic_form(small):
    class ConicEL(OwnEL):
        def conic(self, w):
            import cvxpy

            return -cvxpy.log(w)

    found = calopt.calibrate(*small, weights="d", entropy=ConicEL(), solver="clarabel")
    assert_same(found, calopt.calibrate(*small, weights="d", entropy="el"))


class Roots(calopt.Backend):
    option_names = ("method",)

    def solve(self, program, settings):
        def errors(multipliers):
            totals = program.matrix.totals(program.weights(multipliers))
            return (totals - program.low) / program.sizes

        found = optimize.root(errors, np.zeros(len(program.low)), **settings.options)
        return calopt.Solution(program.weights(found.x), found.x)


def test_an_own_backend(small):
    data, totals = small
    del totals["h"]
    found = calopt.calibrate(
        data, totals, weights="d", solver=Roots(), solver_options={"method": "lm"}
    )
    assert found.diagnostics.solver == "Roots"
    assert_same(found, calopt.calibrate(data, totals, weights="d"))


def test_weights_that_meet_the_targets_but_are_not_the_optimum_are_refused(small):
    class Hidden(calopt.Backend):
        def solve(self, program, settings):
            multipliers = Newton().solve(program, settings).multipliers
            return calopt.Solution(small[0]["hidden"], multipliers, stationary=True)

    with pytest.raises(calopt.ConvergenceError, match="meet the targets, but their duality gap"):
        calopt.calibrate(*small, weights="d", solver=Hidden())


def test_auto_falls_back_and_records_it(small, monkeypatch):
    expected = calopt.calibrate(*small, weights="d")
    stuck = lambda self, program, settings: calopt.Solution(program.base, 0 * program.low)  # noqa: E731
    monkeypatch.setattr(Newton, "solve", stuck)
    found = calopt.calibrate(*small, weights="d")
    assert (expected.diagnostics.solver, found.diagnostics.solver) == ("newton", "clarabel")
    assert found.diagnostics.max_error <= 1e-9
    assert_same(found, expected)


@pytest.mark.parametrize("options", [{}, {"same_within": "household"}, {"by": "region"}], ids=str)
def test_the_cvxpy_problem_takes_further_constraints(design, population, sample, options):
    import cvxpy

    targets = calopt.Targets.of(population, ["sex", "age"], by=options.get("by"))
    options = {"entropy": "chi2", **options}
    problem, w = calopt.to_cvxpy(design, targets, **options)
    problem.solve(solver="CLARABEL")
    assert_allclose(w.value, calopt.calibrate(design, targets, **options).weights, rtol=1e-5)
    cap = 0.98 * w.value.max()
    cvxpy.Problem(problem.objective, [*problem.constraints, w <= cap]).solve(solver="CLARABEL")
    capped = calopt.calibrate(design, targets, weight_bounds=(None, cap), **options)
    assert_allclose(w.value, capped.weights, rtol=1e-4)
