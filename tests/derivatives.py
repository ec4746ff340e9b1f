"""The check that an estimate's influence values are the derivatives of its replay."""

import numpy as np
from numpy.testing import assert_allclose

from calopt.estimation.estimate import estimate_state
from calopt.variance.steps import ancestry, draws_behind


def assert_influence_is_the_derivative(estimate, rtol=1e-5, by_unit=False, nudge=1e-4):
    """With `by_unit`, the rows of a first-stage unit move together."""
    state = estimate_state(estimate)
    quantity, linear = state.statistic, state.covariance.linearization()
    draws = draws_behind(*quantity.steps)

    def value(draw, factors):
        weights = {each: each.weights * (factors if each is draw else 1) for each in draws}
        for step in ancestry(*quantity.steps):
            if step not in weights:
                weights[step] = step.replay([weights[parent] for parent in step.inputs])
        return quantity.value(weights.__getitem__)

    for draw in draws:
        directions = np.random.default_rng(0).normal(size=(4, len(draw.weights)))
        directions = directions[:, draw.units()] if by_unit else directions
        slopes = [
            (value(draw, 1 + nudge * u) - value(draw, 1 - nudge * u)) / (2 * nudge)
            for u in directions
        ]
        errors = estimate.table["se"].to_numpy()
        found = directions @ linear.influence(draw).array()
        assert_allclose(found / errors, slopes / errors, rtol=rtol, atol=rtol / 10)


def assert_influence_is_that_of_the_call(weigh, rows, estimator=lambda x: x.total("y")):
    """The column `d` is nudged, and `weigh` makes the weights anew."""
    found, u = estimator(weigh(rows)), np.random.default_rng(1).normal(size=len(rows))
    up, down = (estimator(weigh(rows.assign(d=rows["d"] * (1 + h * u)))) for h in (1e-4, -1e-4))
    assert_allclose(u @ found.influence, (up.value - down.value) / 2e-4, 1e-3)
    assert_influence_is_the_derivative(found, 1e-3)
