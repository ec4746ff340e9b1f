"""Programs written against a release keep working, and what it stored opens.

Each folder of `releases` has `offered.json`: the signatures, the flags, the examples of the manual and
the numbers that its calls gave. `stored` has a job with its inputs, its record and its output.
"""

import inspect
import json
import shutil
from operator import attrgetter
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import calopt
from calopt.cli.main import main

FOLDERS = {folder.name: folder for folder in sorted((Path(__file__).parent / "releases").iterdir())}
OFFERED = {name: json.loads((x / "offered.json").read_text("utf-8")) for name, x in FOLDERS.items()}
PAGES = [(release, page) for release, own in OFFERED.items() for page in own["pages"]]


@pytest.mark.parametrize("release", FOLDERS)
def test_a_call_that_bound_its_arguments_still_does(release):
    for name, parameters in OFFERED[release]["names"].items():
        thing = attrgetter(name)(calopt)
        if parameters:
            signature = inspect.signature(thing)
            named = [(x, kind, need) for x, kind, need in parameters if not kind.startswith("VAR")]
            signature.bind(**{x: None for x, _, need in named if need == "required"})
            assert {x for x, _, _ in named} <= set(signature.parameters), name
            leading = [x for x, kind, _ in named if kind == "POSITIONAL_OR_KEYWORD"]
            assert signature.bind_partial(*leading).arguments == {x: x for x in leading}, name


@pytest.mark.parametrize("release", FOLDERS)
def test_no_flag_is_gone(release):
    for name, flags in OFFERED[release]["flags"].items():
        options = main.commands[name].params
        assert set(flags) - {"--help"} <= {x for each in options for x in each.opts}, name


def fingerprint(result):
    """What was recorded of a result: sums of its weights, its estimates, or its sizes."""
    if isinstance(result, calopt.Design):
        w = result.weights.to_numpy()
        return [len(w), w.sum(), w @ w, w @ result.data["tax_income"].to_numpy()]
    if isinstance(result, calopt.Estimate):
        return result.table["estimate"]
    return result.sizes if isinstance(result, calopt.Allocation) else []


@pytest.mark.parametrize(("release", "page"), PAGES)
def test_the_manual_of_a_release_gives_its_numbers(release, page, run_examples):
    recorded = OFFERED[release]["pages"][page]
    names = run_examples(recorded["blocks"], page)
    for call, numbers in recorded["calls"].items():
        assert_allclose(fingerprint(eval(call, names)), numbers, 1e-6, 1e-9, err_msg=call)


@pytest.mark.parametrize("release", FOLDERS)
def test_a_stored_job_and_its_record_open(release, command, tmp_path):
    shutil.copytree(FOLDERS[release] / "stored", tmp_path, dirs_exist_ok=True)
    weights = pd.read_csv("weighted.csv")
    [then] = json.loads(Path("job.record.json").read_text())["estimates"][0]["table"]
    [now] = json.loads(command("estimate job.toml income --json").stdout)["estimates"][0]["table"]
    assert_allclose([now["estimate"], now["se"]], [then["estimate"], then["se"]], 1e-6)
    assert command("run job.toml").exit_code == 0
    pd.testing.assert_frame_equal(pd.read_csv("weighted.csv"), weights, rtol=1e-6)


@pytest.mark.parametrize("release", FOLDERS)
@pytest.mark.parametrize("name", ["targets.csv", "targets.xlsx"])
def test_stored_targets_open(release, name):
    folder = FOLDERS[release] / "stored"
    rows, targets = calopt.read_sample(folder / "sample.csv"), calopt.read_targets(folder / name)
    reached = calopt.calibrate(rows, targets, weights="d").margins["after"]
    assert_allclose(sorted(reached), sorted(pd.read_csv(folder / "targets.csv")["total"]))
