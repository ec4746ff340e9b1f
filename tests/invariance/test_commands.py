"""The command and a job give what Python gives."""

import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import calopt
from calopt.cli.main import main
from invariance.world import world

DESIGN = [
    [{"balance": "x"}, {"spread": "v"}],
    [
        {"strata": "region"},
        {"strata": ("region", "tenure")},
        {"strata": "part", "lonely": "average"},
        {"strata": ("region", "part"), "lonely": "collapse", "collapse_within": "region"},
        {"strata": "region", "fpc": "homes"},
    ],
    [{"sampling": "poisson"}, {"sampling": "hajek"}, {"weights": None, "probabilities": "pi"}],
]
CALIBRATION = [
    [
        {"entropy": "el"},
        {"entropy": "chi2"},
        {"method": "gec", "frame": "people.csv"},
        {"method": "gec", "debias_total": 2300.0},
    ],
    [
        {"ratio_bounds": (0.8, "cap")},
        {"ratio_bounds": "auto"},
        {"weight_bounds": (None, 11.5)},
        {"mean_bounds": (0.75, 1.25)},
        {"ratio_bounds": (0.99, 1.01), "best_effort": True},
    ],
    [{"scale": "v"}, {"same_within": "home", "unequal_weights": "mean"}, {"merge": 45}],
    [{"missing": "spread"}, {"rescale": True}, {"by": "tenure"}],
    [{"sum_to": "n"}, {"sum_to": 50.5}, {"sd_tolerance": 0.02}, {"missing_levels": "none such"}],
    [{"linearization": "fitted"}, {"linearization": "robust"}],
    [{"solver": "newton", "tol": 1e-10, "max_iter": 90}],
]
# The flags for files and for output, which the tests of files and of the command try.
OF_FILES = {
    "targets",
    "targets_sheet",
    "targets_variable",
    "targets_column",
    "sheet",
    "encoding",
    "delimiter",
    "decimal",
    "as_json",
    "overwrite",
    "out",
}
OF_FILES |= {
    "weight_name",
    "report",
    "diagnosis",
    "scheduler",
    "estimate",
    "omit_missing",
    "sample",
    "auto_bounds",
    "stage",
}
OF_FILES |= {"give_up_targets", "rounded", "tables", "questions", "banner", "multiple", "levels"}


def word(name, value):
    if isinstance(value, tuple):
        return "*".join(value) if name == "strata" else ["none" if x is None else x for x in value]
    return value


def as_flags(options):
    words = []
    for name, value in options.items():
        flag, value = f"--{name.replace('_', '-')}", word(name, value)
        flag = flag.replace("levels", "level")
        if value == "auto":
            words.append("--auto-bounds")
        elif value is not None:
            words += [
                flag,
                *([] if value is True else value if isinstance(value, list) else [value]),
            ]
    return shlex.join(map(str, words))


def as_section(name, options):
    lines = (f"{key} = {json.dumps(word(key, x))}\n" for key, x in options.items() if x is not None)
    return f"[{name}]\n{''.join(lines)}"


def write_files(w):
    w.rows.to_csv("rows.csv", index=False)
    w.people.to_csv("people.csv", index=False)
    for name, variables in (("all", ["sex", "age"]), ("by", ["tenure*sex", "tenure*age"])):
        counts = [
            (x, "*".join(np.atleast_1d(k)), n)
            for x in variables
            for k, n in w.counts(*x.split("*")).items()
        ]
        pd.DataFrame(counts, columns=["variable", "level", "total"]).to_csv(
            f"{name}.csv", index=False
        )


def test_every_flag_of_calibrate_is_tried():
    tried = {key for group in DESIGN + CALIBRATION for own in group for key in own} | {"clusters"}
    assert {each.name for each in main.commands["calibrate"].params} == tried | OF_FILES


@pytest.mark.parametrize("case", range(10))
def test_calibrate_and_run_agree_with_python(case, round_, command):
    w, rng = world(round_), np.random.default_rng([round_, case])
    write_files(w)
    design, options = (
        {
            k: x
            for group in own
            if rng.random() < 0.6
            for k, x in group[rng.integers(len(group))].items()
        }
        for own in (DESIGN, CALIBRATION)
    )
    design = {"weights": "d", "clusters": "home"} | design
    targets = "by.csv" if "by" in options else "all.csv"
    Path("job.toml").write_text(
        f'version = 1\nsample = "rows.csv"\n{as_section("design", design)}'
        f'{as_section("calibration", options | {"targets": targets})}[[estimates]]\noutcome = "y"\n'
        '[output]\nweights = "job.csv"\n'
    )
    line = f"calibrate rows.csv --targets {targets} {as_flags(design | options)} --estimate y"
    runs = {
        "flags.csv": command(f"{line} --out flags.csv --json"),
        "job.csv": command("run job.toml --json"),
    }
    try:
        frame = {"frame": w.people} if "frame" in options else {}
        weighted = calopt.calibrate(
            calopt.Design(w.rows, **design), calopt.read_targets(targets), **options | frame
        )
        expected = weighted.mean("y")
    except calopt.CaloptError as error:
        weighted, status = (
            None,
            {calopt.InputError: 2, calopt.InfeasibleError: 3}.get(type(error), 4),
        )
    for name, done in runs.items():
        assert done.exit_code == (status if weighted is None else 0), (line, done.output)
        if weighted is not None:
            [found] = json.loads(done.stdout)["estimates"]
            assert_allclose(pd.read_csv(name)["weight"], weighted.weights, rtol=1e-5)
            assert (found["df"], found["notes"]) == (expected.df, list(expected.notes))
            assert found["table"][0]["se"] == pytest.approx(expected.se, rel=1e-5)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--n 6 --strata 'region*tenure'", {"n": 6, "strata": ["region", "tenure"]}),
        (
            "--n 6 --strata region --strata tenure --clusters home",
            {"n": 6, "strata": ["region", "tenure"], "clusters": "home"},
        ),
        ("--n 9 --within 2 --clusters home", {"n": [9, 2], "clusters": "home"}),
        (
            "--n 200 --scheme replacement --clusters home",
            {"n": 200, "scheme": "replacement", "clusters": "home"},
        ),
        ("--n 40 --scheme pps --size x", {"n": 40, "scheme": "pps", "size": "x"}),
        ("--n 40 --scheme poisson --size x", {"n": 40, "scheme": "poisson", "size": "x"}),
        ("--n 40 --scheme reservoir", {"n": 40, "scheme": "reservoir"}),
        (
            "--n 20 --within 2 --scheme chao --scheme srs --size x --clusters home",
            {"n": [20, 2], "scheme": ["chao", "srs"], "size": "x", "clusters": "home"},
        ),
    ],
)
def test_a_drawn_file_has_the_variance_of_the_drawn_design(flags, options, round_, command):
    w = world(round_)
    write_files(w)
    drawn = command(f"draw people.csv {flags} --seed {round_} --out drawn.csv --json")
    described = json.loads(drawn.stdout)["flags"]
    done = command(
        f"calibrate drawn.csv --targets all.csv {described} --weight-name final --estimate y --json"
    )
    design = calopt.draw(w.people, seed=round_, **options)
    expected = calopt.calibrate(design, calopt.read_targets("all.csv")).mean("y")
    [found] = json.loads(done.stdout)["estimates"]
    assert (found["table"][0]["se"], found["df"]) == (pytest.approx(expected.se), expected.df)


def test_allocate_agrees_with_python(round_, command):
    w = world(round_)
    write_files(w)
    table = calopt.strata_table(w.people, ["region", "age"], "y", cost="v")
    table.reset_index().to_csv("strata.csv", index=False)
    for source in ("strata.csv", "people.csv --strata 'region*age' --outcome y --cost v"):
        found = json.loads(command(f"allocate {source} --budget 200 --json").stdout)
        assert [row["n"] for row in found["strata"]] == calopt.allocate(
            table, budget=200
        ).sizes.tolist()
