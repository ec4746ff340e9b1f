"""The records behind designs and estimates, and their pickles."""

import copy
import dataclasses
import importlib.util
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import calopt
from calopt import Design, InputError, version
from calopt.design.design import design_state
from calopt.design.state import follow
from calopt.estimation.estimate import estimate_state
from calopt.variance import Step

RESULTS = {
    "design": lambda design, targets: design,
    "targets": lambda design, targets: targets,
    "calibration": calopt.calibrate,
    "estimate": lambda design, targets: design.proportion("sex"),
    "regression": lambda design, targets: calopt.glm(design, "income ~ sex"),
    "allocation": lambda *_: calopt.allocate(pd.DataFrame({"N": [10, 20], "S": [1, 2]}), 5),
    "max_entropy": lambda *_: calopt.fit_max_entropy([0.5, 0.5]),
}


class Doubled(Step):
    notes = ("The weights were doubled.",)

    def __init__(self, before):
        super().__init__(2 * before.weights, [before])

    def replay(self, inputs):
        return 2 * inputs[0]

    def pull_back(self, gradient):
        return [gradient.scaled(2.0)]


@pytest.mark.parametrize("replicated", [False, True])
def test_the_design_that_follows_a_step_has_its_variance_and_its_notes(design, replicated):
    design = design.replicate("bootstrap", 20) if replicated else design
    state = design_state(design)
    before, after = (
        x.total("income") for x in (design, Design(follow(state, Doubled(state.step))))
    )
    assert_allclose([after.value, after.se], [2 * before.value, 2 * before.se])
    assert set(after.notes) - set(before.notes) == set(Doubled.notes)


def test_the_records_are_frozen(design):
    for record, field in (
        (design_state(design), "data"),
        (estimate_state(design.mean("income")), "df"),
    ):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(record, field, None)


@pytest.mark.parametrize("name", RESULTS)
def test_a_pickle_opens_in_its_own_version_only(name, design, targets, monkeypatch):
    result = RESULTS[name](design, targets)
    stored = pickle.dumps(result)
    assert repr(pickle.loads(stored)) == repr(copy.deepcopy(result)) == repr(result)
    monkeypatch.setattr(version, "__version__", "99.0")
    with pytest.raises(InputError, match=f"of calopt {calopt.__version__}, and this is 99.0"):
        pickle.loads(stored)


def test_the_version_is_checked_before_any_record_is_read(design, monkeypatch):
    stored = pickle.dumps(design).replace(b"DesignState", b"FormerState")
    monkeypatch.setattr(version, "__version__", "99.0")
    with pytest.raises(InputError, match="one version"):
        pickle.loads(stored)


@pytest.mark.parametrize(
    ("stored", "error"),
    [
        (b"ccalopt.weighting.calibration\nCalibration\n.", ModuleNotFoundError),
        (b"ccalopt.design.estimate\nEstimate\n.", ModuleNotFoundError),
        (b"\x80\x02ccalopt.planning.allocation\nAllocation\n)\x81}b.", InputError),
    ],
)
def test_a_pickle_from_before_the_stamps_says_what_to_do(stored, error):
    with pytest.raises(error, match="one version. Compute the result again"):
        pickle.loads(stored)


def test_a_name_that_is_not_there_fails_as_it_does_in_any_package():
    with pytest.raises(ImportError, match="cannot import name 'rank'"):
        from calopt import rank  # noqa: F401


def test_a_search_for_an_unknown_module_finds_none():
    assert importlib.util.find_spec("calopt.plugins") is None


def test_the_level_of_an_estimate_can_be_set(design):
    estimate = design.mean("income")
    estimate.confidence = 0.8
    assert estimate.table.equals(design.mean("income", confidence=0.8).table)
    estimate.df = float("inf")
    assert np.isclose(estimate.table["ci_high"][0], estimate.value + 1.2815516 * estimate.se)
    with pytest.raises(InputError, match="Estimate again"):
        design.quantile("income").confidence = 0.8


def test_a_subclass_of_targets_with_its_own_arguments_can_be_joined():
    class Census(calopt.Targets):
        def __init__(self):
            super().__init__(population=100)

    assert "2 targets" in repr(Census() | {"x": 5})
