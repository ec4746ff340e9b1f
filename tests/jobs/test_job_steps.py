"""Jobs of several steps give what the same calls give, and those of version 1 keep working."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import calopt
from calopt import Design, InputError, calibrate

SEX, AGE = {"sex": {"f": 330, "m": 290}}, {"age": {"18-49": 300, "50+": 320}}
REPLICATES = [f"rw{k}" for k in range(4)]
STEPS = {
    "nonresponse": (
        {"responded": "came", "variables": ["sex", "pay"]},
        lambda x: calopt.adjust_nonresponse(x, "came", ["sex", "pay"]),
    ),
    "second_phase": (
        {"selected": "again", "strata": "land*sex"},
        lambda x: calopt.second_phase(x, "again", strata=["land", "sex"]),
    ),
    "calibrate sex": ({"targets": "sex.csv"}, lambda x: calibrate(x, SEX)),
    "calibrate age": (
        {"targets": "age.csv", "entropy": "el", "sum_to": "n"},
        lambda x: calibrate(x, AGE, entropy="el", sum_to="n"),
    ),
    "trim": ({"mean_bounds": [0.6, 1.5]}, lambda x: x.trim(mean_bounds=(0.6, 1.5))),
    "trim only": (
        {"mean_bounds": ["none", 1.3], "keep_targets": False},
        lambda x: x.trim(mean_bounds=(None, 1.3), keep_targets=False),
    ),
    "rounded": ({"seed": 3}, lambda x: x.rounded(3)),
    "replicate": ({"method": "bootstrap", "count": 4}, lambda x: x.replicate("bootstrap", 4)),
    "replicate supplied": ({"method": "bootstrap", "weights": "rw*"}, lambda x: x),
}


@pytest.fixture
def rows(poll, command):
    rng = np.random.default_rng(2)
    rows = poll.assign(came=rng.random(300) < 0.8, again=rng.random(300) < 0.7)
    rows = rows.assign(**{name: rows["d"] * rng.uniform(0.2, 1.8, 300) for name in REPLICATES})
    rows.to_csv("rows.csv", index=False)
    Path("sex.csv").write_text("sex,total\nf,330\nm,290\n")
    Path("age.csv").write_text("age,total\n18-49,300\n50+,320\n")
    return rows


def write_job(steps, rest="", design='[design]\nweights = "d"\n'):
    lines = [f'version = 2\nsample = "rows.csv"\n{design}']
    for kind, keys in steps:
        lines += [
            "[[steps]]",
            *(f"{k} = {json.dumps(x)}" for k, x in ({"kind": kind} | keys).items()),
        ]
    Path("job.toml").write_text("\n".join([*lines, rest]))


@pytest.mark.parametrize(
    "order",
    [
        "nonresponse,calibrate sex,calibrate age,trim,replicate",
        "replicate,calibrate sex,second_phase,nonresponse,trim only",
        "trim only,second_phase,calibrate age,trim only,replicate supplied,calibrate sex",
        "calibrate age,replicate,trim,nonresponse",
        "replicate,calibrate sex,rounded",
    ],
)
def test_steps_in_any_order_with_the_weights_after_each(rows, command, order):
    names = order.split(",")
    output = '[output]\nweights = "w.csv"\nsteps = true\nreplicates = true\n'
    write_job([(x.split()[0], STEPS[x][0]) for x in names], output)
    design = Design(rows, "d")
    design = design.replicate("bootstrap", weights=REPLICATES) if "supplied" in order else design
    found, stored = calopt.run("job.toml"), pd.read_csv("w.csv")
    for k, name in enumerate(names, 1):
        design = STEPS[name][1](design)
        if "replicate" not in name:
            assert_allclose(
                stored[f"weight_step_{k}"], design.weights.reindex(rows.index, fill_value=0)
            )
    assert_allclose(
        stored.filter(like="weight_rep").loc[design.weights.index], design.replicate_weights
    )
    later = json.loads(command("estimate job.toml y --json").stdout)["estimates"][0]["table"][0]
    assert (found.mean("y").se, later["se"]) == pytest.approx([design.mean("y").se] * 2)
    assert found.mean("age").value == pytest.approx(design.mean("age").value)


def test_a_job_and_a_record_of_version_1_migrate(rows, command):
    kinds = {
        "nonresponse": "nonresponse",
        "calibrate sex": "calibration",
        "replicate": "replicates",
    }
    write_job([(x.split()[0], STEPS[x][0]) for x in kinds], '[output]\nweights = "w.csv"\n')
    new = old = Path("job.toml").read_text()
    for name, section in kinds.items():
        old = old.replace(f'[[steps]]\nkind = "{name.split()[0]}"', f"[{section}]")
    Path("job.toml").write_text(old.replace("version = 2", "version = 1"))
    assert command("run job.toml").exit_code == 0
    record, first = json.loads(Path("job.record.json").read_text()), command("estimate job.toml y")
    assert (record["version"], record["job"]["calibration"]) == (
        1,
        {"targets": {"file": "sex.csv"}},
    )
    Path("job.toml").write_text(new)
    assert command("estimate job.toml y").stdout == first.stdout != ""
    Path("job.toml").write_text(new.replace("count = 4", "count = 5"))
    assert "[[steps]] changed" in command("estimate job.toml y").stderr


def test_a_change_in_the_file_of_any_step_is_seen(rows, command):
    write_job([("calibrate", STEPS[f"calibrate {x}"][0]) for x in ("sex", "age")])
    calopt.run("job.toml")
    Path("age.csv").write_text("age,total\n18-49,310\n50+,310\n")
    assert "age.csv changed" in command("estimate job.toml y").stderr


@pytest.mark.parametrize(
    ("steps", "rest", "message"),
    [
        (
            [("calibration", {})],
            "",
            r"steps\[1\] needs one of the kinds .* Did you mean 'calibrate'",
        ),
        (
            [("trim", {}), ("calibrate", {"target": "sex.csv"})],
            "",
            r"no key steps\[2\].target. Did",
        ),
        ([("trim", {"mean_bounds": [0, 2]})], "", "keep_targets=False"),
        ([("replicate", {}), ("replicate", {})], "", "one set of replicates"),
        ([("trim", {})], '[calibration]\ntargets = "sex.csv"', "as steps too"),
        ([("trim", {}), ("volunteers", {})], "", "first step"),
        (
            [("calibrate", {"targets": "sex.csv"}), ("trim", {"weight_bounds": [3, 2]})],
            "",
            r"^Step 2 \(trim\): The weight_bounds",
        ),
    ],
)
def test_a_mistake_names_its_step(rows, steps, rest, message):
    write_job(steps, rest)
    with pytest.raises(InputError, match=message):
        calopt.run("job.toml")
    assert not Path("job.record.json").exists()


@pytest.mark.parametrize("method", ["calibration", "ipw"])
def test_volunteers_from_python_flags_and_a_job(rows, command, method):
    reference = (
        rows[::-2].drop(columns="y").assign(d=lambda x: 40 * x["d"], pay=lambda x: x["pay"] * 1.1)
    )
    reference.to_csv("reference.csv", index=False)
    keys = {"variables": ["sex"], "propensity": ["pay", "area"], "method": method, "sum_to": "n"}
    expected = calopt.weight_volunteers(
        rows, reference=Design(reference, "d", strata="land"), **keys
    )
    write_job(
        [("volunteers", keys)],
        'reference = {file = "reference.csv", weights = "d", strata = "land"}',
        "",
    )
    done = command(
        f"volunteers rows.csv sex --reference reference.csv --weights d --strata land --method {method} "
        "--propensity pay --propensity area --sum-to n --estimate y --json --report r.html"
    )
    errors = (
        json.loads(done.stdout)["estimates"][0]["table"][0]["se"],
        calopt.run("job.toml").mean("y").se,
    )
    assert errors == pytest.approx([expected.mean("y").se] * 2)


def test_flags_trim_without_the_targets_and_list_every_miss(rows, command):
    done = command(
        "calibrate rows.csv --targets sex.csv --weights d --mean-bounds none 1.3 --give-up-targets "
        "--out w.csv"
    )
    expected = STEPS["trim only"][1](calibrate(rows, SEX, weights="d"))
    assert_allclose(pd.read_csv("w.csv")["weight"], expected.weights)
    assert len(done.stdout.split("Misses\n")[1].splitlines()) == 3
    command(
        "calibrate rows.csv --targets sex.csv --weights d --rounded 3 --out w.csv --report r.html"
    )
    assert_allclose(
        pd.read_csv("w.csv")["weight"], calibrate(rows, SEX, weights="d").rounded(3).weights
    )


def test_the_advice_on_dont_know_can_be_pasted(rows, command):
    Path("t.csv").write_text("degree,percent\nyes,30\nno,70\n")
    flags = command("calibrate rows.csv --targets t.csv").stderr.split(" pass ")[1]
    assert (
        command(f"calibrate rows.csv --targets t.csv {flags.replace(' and ', ' ')[:-2]}").exit_code
        == 0
    )
    write_job([("calibrate", {"targets": "t.csv"})])
    keys = (
        command("run job.toml").stderr.split(" pass ")[1][:-2].replace(" in the calibrate step", "")
    )
    write_job([("calibrate", {"targets": "t.csv"})], keys.replace(" and ", "\n"))
    assert command("run job.toml").exit_code == 0


def test_python_and_the_command_make_the_same_replicates(rows, command):
    rows.assign(unit=np.arange(300) // 6).to_csv("rows.csv", index=False)
    steps = [
        ("calibrate", {"targets": "age.csv"}),
        ("replicate", {"method": "jackknife", "count": 5}),
    ]
    write_job(steps, design='[design]\nclusters = "unit"')
    found = calopt.run("job.toml").mean("y").se
    later = json.loads(command("estimate job.toml y --json").stdout)["estimates"][0]["table"][0]
    design = Design(calopt.read_sample("rows.csv"), clusters="unit").replicate("jackknife", 5)
    assert (found, later["se"]) == pytest.approx([calibrate(design, AGE).mean("y").se] * 2)
    write_job([("volunteers", {}), ("replicate", {"weights": "rw*"})], design="")
    assert "Make new ones" in command("run job.toml").stderr
