"""Every way out that an error offers is in the syntax of its interface, and works."""

import ast
import inspect
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import calopt
from calopt import Targets
from invariance.cases import Call, named
from invariance.catalogue import calibrated, design, margins
from invariance.test_commands import as_flags, as_section, write_files
from invariance.world import REPLICATES, world

SETTING = re.compile(r"""(?<![\w'])([a-z_]+)=("[^"]*"|\([^()]*\)|True|[\d.]+\d|\d)""")
VALUE = r"[\d.]*\d|none|chi2|mean|spread|certainty|centre|average|collapse"
FLAG = re.compile(rf"(?:[Pp]ass|Use|as|or|bounds:) (--[a-z-]+(?: (?:{VALUE}))*)")


def ways_in(message):
    """The arguments that each way out changes."""
    for line in message.splitlines():
        unbounded = {"ratio_bounds": None, "weight_bounds": None}
        if "or leave them out" in line:
            yield line, unbounded
        for name, value in SETTING.findall(line):
            yield (
                line,
                {name: ast.literal_eval(value)} | (unbounded if "without bounds" in line else {}),
            )


def followed(call, way):
    """The call with these arguments, given to the outermost call in it that takes them."""
    if {*way, "options"} & set(inspect.signature(named(call.name)).parameters):
        return call.but(**way)
    [key] = (key for key in ("self", "data", "design") if isinstance(call.arguments.get(key), Call))
    return call.but(**{key: followed(call.arguments[key], way)})


def assert_every_way_works(call, least=1):
    with pytest.raises(calopt.CaloptError) as caught:
        call.run()
    ways = list(ways_in(str(caught.value)))
    assert len(ways) >= least, caught.value
    for line, way in ways:
        own = call
        if "With `calibrate`" in line:
            given = {"targets" if key == "totals" else key: x for key, x in call.arguments.items()}
            own = Call("calibrate", **given)
        assert followed(own, way).run() is not None
    return caught.value


def refused(w):
    rows, sex = w.rows, w.counts("sex")
    lonely, alone = design(w, strata="part"), design(w, data=rows[rows["part"] == "alone"])
    rare = rows.assign(sex=np.where(rows["part"] == "alone", "x", rows["sex"]))
    centred = rows.assign(u=1 + rows["z"], t=1 - rows["z"] + rows["v"] / 9)
    tight = {"ratio_bounds": (0.999, 1.001)}
    by_region = {
        name: {"sex": own["sex"].value_counts()} for name, own in w.people.groupby("region")
    }
    high = {"x": 1.05 * rows["x"].max() * w.size, "sex": sex}
    return {
        "a lonely stratum": Call("Design.mean", self=lonely, y="y"),
        "only lonely strata": Call("Design.total", self=alone, y="y"),
        "replicates of a lonely stratum": Call("Design.replicate", self=lonely, method="jackknife"),
        "a missing outcome": Call("Design.mean", self=design(w), y="y_gaps"),
        "a missing term": Call("glm", design=design(w), formula="y ~ x_gaps"),
        "a missing level": calibrated(w, targets={"age_gaps": w.counts("age")}),
        "an empty level": calibrated(w, targets={"sex": {**sex, "x": 3}}),
        "rounded sums": calibrated(w, targets={"sex": sex * 1.01, "age": w.counts("age")}),
        "uneven households": calibrated(w, data=design(w, weights="uneven"), same_within="home"),
        "logit without bounds": calibrated(w, entropy="logit"),
        "factors": Call(
            "Design.replicate", self=design(w), weights=[f"f{r}" for r in REPLICATES], multipliers=1
        ),
        "a failed replicate": Call(
            "Design.replicate",
            self=calibrated(w, data=design(w, data=rare), targets={"sex": {**sex, "x": 9}}),
            method="jackknife",
        ),
        "points": Call("sample_size", margin=3, proportion=0.5),
        "tight bounds": calibrated(w, **tight),
        "tight bounds in groups": calibrated(w, targets=by_region, by="region", **tight),
        "a low cap": calibrated(w, weight_bounds=(None, 8)),
        "a low cap in a trim": Call(
            "Calibration.trim", self=calibrated(w, ratio_bounds="auto"), ratio_bounds=(None, 1.001)
        ),
        "a tight trim": Call(
            "Calibration.trim", self=calibrated(w, ratio_bounds=(0.6, 1.6)), **tight
        ),
        "instruments": calibrated(w, instruments=["sex", "age"], **tight),
        "beyond the sample": Call("rake", data=design(w), totals=high),
        "no bounds at all": Call("tightest_bounds", data=design(w), targets=high, entropy="kl"),
        "vanishing weights": Call("calibrate", data=centred, targets={"u": 0, "t": 0}),
        "volunteers": Call("weight_volunteers", data=w.volunteers, targets=margins(w), **tight),
    }


@pytest.mark.parametrize("name", refused(world(0)))
def test_the_ways_out_of_a_refusal_work(name, round_):
    assert_every_way_works(refused(world(round_))[name])


@pytest.mark.parametrize("case", range(12))
def test_the_ways_out_of_random_conflicts_work(case, round_):
    w, rng = world(round_), np.random.default_rng([round_, case, 1])
    shares = {
        x: dict(zip(w.counts(x).index, rng.dirichlet([2] * len(w.counts(x))), strict=True))
        for x in ("sex", "age")
    }
    totals = {x: {level: w.size * p for level, p in own.items()} for x, own in shares.items()}
    options = [
        {"targets": totals | {"x": w.size * rng.uniform(20, 40)}},
        {"ratio_bounds": (rng.uniform(0.95, 1), rng.uniform(1, 1.05))},
        {"weight_bounds": (rng.uniform(5, 6), rng.uniform(7, 8))},
    ][case % 3]
    options["entropy"] = str(rng.choice(["kl", "el", "hellinger", *["chi2"] * bool(case % 3)]))
    options["same_within"] = "home" if rng.random() < 0.3 else None
    call = calibrated(w, targets=totals).but(**options)
    changed = {
        x: dict(own) if isinstance(own, dict) else own
        for x, own in call.arguments["targets"].items()
    }
    moves = r"'(\w+)'(?: = '(\w+)')? from [\d.,]+ to ([\d.,e-]*\d)"
    for name, level, text in re.findall(moves, str(assert_every_way_works(call))):
        (changed[name] if level else changed)[level or name] = float(text.replace(",", ""))
    assert call.but(targets=changed).run().diagnostics.max_error <= 1e-9


FAILING = [
    ("", {"ratio_bounds": (0.999, 1.001)}, {}),
    ("", {"weight_bounds": (None, 8)}, {}),
    ("", {"entropy": "logit"}, {}),
    ("", {}, {"strata": "part"}),
    ("", {"same_within": "home"}, {"weights": "uneven"}),
    ("sex,x,0.001\n", {"rescale": True}, {}),
    ("tenure,owner,531\ntenure,tenant,{rest}\n", {}, {}),
    ("age_gaps,mid,300\nage_gaps,old,231\nage_gaps,young,{whole}\n", {}, {}),
    ("x,,99999\n", {}, {}),
]


@pytest.mark.parametrize(("more", "options", "described"), FAILING)
def test_the_ways_out_of_a_command_or_a_job_can_be_pasted(more, options, described, command):
    w, described = world(0), {"weights": "d", "clusters": "home"} | described
    write_files(w)
    with Path("all.csv").open("a") as file:
        file.write(more.format(rest=w.size - 529, whole=w.size - 531))
    line = f"calibrate rows.csv --targets all.csv {as_flags(described | options)} --estimate y"
    message = command(line).stderr
    ways = FLAG.findall(message)
    assert ways, message
    assert not SETTING.search(message)
    for way in ways:
        assert command([*shlex.split(line), *way.split()]).exit_code == 0, way

    def job(design, calibration):
        sections = as_section("design", design) + as_section(
            "calibration", calibration | {"targets": "all.csv"}
        )
        return f'version = 1\nsample = "rows.csv"\n{sections}[[estimates]]\noutcome = "y"\n'

    Path("job.toml").write_text(job(described, options))
    keys = re.findall(
        r'(([a-z_]+) = (?:"\w+"|\[.*?\]|true|\d+)) in (\[\w+\])', command("run job.toml").stderr
    )
    assert len(keys) == len(ways)
    for setting, key, section in keys:
        text = job(*({k: x for k, x in own.items() if k != key} for own in (described, options)))
        Path("job.toml").write_text(text.replace(section, f"{section}\n{setting}"))
        assert command("run job.toml").exit_code == 0, setting


def test_a_partial_margin_is_completed_as_the_message_says():
    rows = pd.DataFrame({"g": list("abcc")})
    with pytest.raises(calopt.InputError, match=r"no target for 'b', 'c'.*Between\(0, None\)"):
        calopt.calibrate(rows, Targets({"g": {"a": 40}}, population=100))
    free = dict.fromkeys("bc", calopt.Between(0, None))
    found = calopt.calibrate(rows, Targets({"g": {"a": 40, **free}}, population=100))
    assert found.weights.tolist() == pytest.approx([40, 20, 20, 20])
