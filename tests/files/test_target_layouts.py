"""Tables of targets in the layouts of layouts.txt."""

import csv
import itertools
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose

import calopt
from calopt import read_targets
from files.sheets import heard, save_csv, save_workbook

pytestmark = pytest.mark.filterwarnings("ignore::calopt.CaloptWarning")

COUNTS = {
    "sex": {"Female": 52000, "Male": 48000},
    "age": {"18-34": 30000, "35-54": 45000, "55+": 25000},
    "region": {"North East": 20000, "South": 35000, "West": 45000},
}
PEOPLE = pd.DataFrame(list(itertools.product(*COUNTS.values())) * 2, columns=list(COUNTS))
PEOPLE["x"] = 1 + np.arange(len(PEOPLE)) % 5 * 0.75
for name in ("sex", "age"):
    PEOPLE[f"{name}code"] = PEOPLE[name].factorize()[0] + 1
    COUNTS[f"{name}code"] = dict(enumerate(COUNTS[name].values(), 1))
CELLS = itertools.product(COUNTS["sex"], COUNTS["age"])
COUNTS["sex*age"] = dict(zip(CELLS, [15000, 23000, 14000, 15000, 22000, 11000], strict=True))

_, *_parts = re.split(
    r"(?m)^== (.*): (.*)\n", Path(__file__).with_name("layouts.txt").read_text("utf-8")
)
LAYOUTS = {name: (_parts[3 * k + 1], _parts[3 * k + 2]) for k, name in enumerate(_parts[::3])}


def expected_weights(wanted):
    totals, shares = {}, {}
    for word in wanted:
        name = word.rstrip("%")
        key = tuple(name.split("*")) if "*" in name else name
        if word.endswith("%"):
            shares[key] = {level: count / 1e5 for level, count in COUNTS[name].items()}
        else:
            totals[key] = COUNTS.get(name, 250000)
    return calopt.calibrate(PEOPLE, calopt.Targets(totals, shares)).weights


def saved(content, ending):
    path = Path(f"t.{ending}")
    if ending == "csv":
        path.write_text(content, "utf-8")
    else:
        _, *parts = re.split(
            r"(?m)^-- (.*)\n", content if "-- " in content else f"-- Sheet1\n{content}"
        )
        rows = (list(csv.reader(part.splitlines())) for part in parts[1::2])
        save_workbook(path, dict(zip(parts[::2], rows, strict=True)))
    return path


CASES = [
    (name, ending)
    for name, (_, content) in LAYOUTS.items()
    for ending, unfit in (("csv", "^-- "), ("xlsx", r"^\w+;|\t"))
    if not re.search(unfit, content)
]


@pytest.mark.parametrize(("name", "ending"), CASES)
def test_a_layout_gives_its_targets_in_python_and_to_the_command(name, ending, command):
    words, content = LAYOUTS[name]
    options = dict(word.split("=") for word in words.split() if "=" in word)
    expected = expected_weights([word for word in words.split() if "=" not in word])
    path = saved(content, ending)
    assert_allclose(calopt.calibrate(PEOPLE, read_targets(path, **options)).weights, expected)
    PEOPLE.to_csv("s.csv", index=False)
    flags = " ".join(f"--targets-{key} {value}" for key, value in options.items())
    done = command(f"calibrate s.csv --targets {path} {flags} --out w.csv")
    assert done.exit_code == 0, done.stderr
    assert_allclose(pd.read_csv("w.csv")["weight"], expected)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    "names", [("base", "target", "wave"), ("question", "n", "band"), ("n", "weight", "value")]
)
def test_a_variable_may_be_named_as_figures_are_headed(names, order):
    levels = [["0", "1"] if name in ("n", "wave") else ["x", "y"] for name in names]
    cells = {key[::order]: 300 + k**2 for k, key in enumerate(itertools.product(*levels))}
    rows = [[*names, "total", "note"][::order]]
    rows += [[*key[::order], count, ""][::order] for key, count in cells.items()]
    assert str(read_targets(save_csv("t.csv", rows))) == str(
        calopt.Targets({names[::order]: cells})
    )


def test_the_usual_unit_may_be_given_in_some_rows_only():
    rows = [["sex", "share", "unit"], ["f", 0.4, "person"], ["m", 0.6, ""], ["Total", 1, ""]]
    expected = calopt.Targets(shares={"sex": {"f": 0.4, "m": 0.6}})
    assert str(read_targets(save_csv("t.csv", rows))) == str(expected)


def test_a_level_that_the_sample_has_is_no_total_though_it_adds_up():
    rows = [["region", "count"], ["North East", 2000], ["South", 3000], ["West", 5000]]
    found = calopt.calibrate(PEOPLE, read_targets(save_csv("t.csv", rows)))
    assert_allclose(found.weights.groupby(PEOPLE["region"]).sum(), [2000, 3000, 5000])


def test_a_level_that_the_sample_lacks_is_no_total_unless_it_adds_up():
    rows = [["sex", "count"], ["Female", 5200], ["Male", 4700], ["Diverse", 100]]
    with pytest.raises(calopt.CaloptError, match="Diverse"):
        calopt.calibrate(PEOPLE, read_targets(save_csv("t.csv", rows)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("sex,Residents,Total income/Female,5200,9100/Male,4800,9900", "Say which has the targets"),
        ("sex,n,ACS/Female,330,5200/Male,270,4800", "Say which has the targets"),
        ("sex,%/Female,52/Male,48//Owner,64/Renter,36", "does not name its variable"),
        ("sex,%/Female,52/Male,48/Owner,64/Renter,36", "Owner|sum"),
        ("sex,Target/Female,52/Male,48//x,250000", "a total or a mean"),
        ("sex,n/Female,520/Male,480//Variable,Mean/x,2.5", "no totals"),
        ("sex,%/Female,52/Male,48/Total,90", "does not add up"),
        ("sex,n/Female,5250/Male,4825/Other,10075/Total,20150", "Other"),
        ("sex,agecode,target/Female,1,45/Female,2,55/Male,1,50/Male,2,50", "within each 'sex'"),
    ],
)
def test_a_table_that_could_give_wrong_weights_is_refused(content, message):
    with pytest.raises(calopt.CaloptError, match=message):
        calopt.calibrate(PEOPLE, read_targets(saved(content.replace("/", "\n"), "csv")))


def test_codes_that_contradict_the_samples_labels_are_refused():
    labels = {"sex": {1: "Male", 2: "Female"}}
    pyreadstat.write_sav(pd.DataFrame({"sex": [1.0, 2]}), "s.sav", variable_value_labels=labels)
    path = saved("variable,level,label,total\nsex,1,Female,5200\nsex,2,Male,4800", "csv")
    for options in ({}, {"numeric": "sex"}):
        with pytest.raises(calopt.InputError, match="in the sample these are different levels"):
            calopt.calibrate(calopt.read_sample("s.sav", **options), read_targets(path))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("unit,sex,OBS_VALUE/THS_PER,Female,520/THS_PER,Male,480", "not multiplied"),
        ("sex,Persons/Female,520/Male,480//tenure,Households/Owner,640/Renter,360", "households"),
    ],
)
def test_a_doubtful_unit_gets_a_warning(content, message):
    assert message in heard(read_targets, saved(content.replace("/", "\n"), "csv"))[1]
