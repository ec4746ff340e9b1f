"""The columns `tolerance` and `importance`, in every kind of targets file and from commands."""

import json
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import calopt
from calopt import Between, Targets

CSV = """variable,level,percent,total,low,high,tolerance,importance
(population),,,600,,,,
sex,f,70,,,,1%,3
sex,m,40,,,,0.02,
pay,,,20000,,,,0.01
"""
INTERVAL = "variable,level,total,low,high,importance\nage,,,40000,,0.02\n"
FILES = {
    "plain.csv": CSV,
    "german.csv": CSV.replace(",", ";").replace("0.0", "0,0"),
    "rows.json": json.dumps(
        [
            {"variable": "(population)", "total": 600},
            {"variable": "sex", "level": "f", "percent": 70, "tolerance": "1%", "importance": 3},
            {"variable": "sex", "level": "m", "percent": 40, "tolerance": 0.02},
            {"variable": "pay", "total": 20000, "importance": 0.01},
        ]
    ),
    "nested.toml": """population = 600
totals = {pay = {value = 20000, importance = 0.01}}
percent.sex = {f = {value = 70, tolerance = 0.01, importance = 3}, m = {value = 40, tolerance = 0.02}}
""",
}
EXPECTED = Targets({"pay": 20000}, {"sex": {"f": 0.7, "m": 0.4}}, 600).relaxed(
    [0, 0.01, 0.02], [0.01, 3, 1]
)


@pytest.mark.parametrize("name", [*FILES, "sheet.xlsx"])
def test_a_file_gives_what_relaxed_does(poll, tmp_path, name):
    (path := tmp_path / name).write_text(FILES.get(name, CSV))
    if name.endswith("xlsx"):
        pd.read_csv(path).to_excel(path, index=False)
    found = calopt.calibrate(poll, calopt.read_targets(path), weights="d")
    assert_allclose(found.weights, calopt.calibrate(poll, EXPECTED, weights="d").weights)
    assert len(found.misses) == 2


def test_an_interval_takes_an_importance(tmp_path):
    (path := tmp_path / "interval.csv").write_text(INTERVAL)
    assert repr(calopt.read_targets(path)) == repr(Targets({"age": Between(40000.0, None, 0.02)}))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("5,,,2,", "as 0.02 or 2%"),
        ("5,,1,,2", "Neither goes with an se"),
        (",5,,0.1,", "A tolerance goes with"),
        ("5,,,,-1", "importance"),
    ],
)
def test_terms_that_make_no_sense(tmp_path, row, message):
    (path := tmp_path / "bad.csv").write_text(
        f"variable,level,total,low,se,tolerance,importance\nx,,{row}"
    )
    with pytest.raises(calopt.InputError, match=f"row 2.*{message}"):
        calopt.read_targets(path)


def test_commands_and_jobs(poll, command):
    poll[["sex", "pay", "d"]].to_csv("poll.csv", index=False)
    Path("targets.csv").write_text(CSV)
    given = "poll.csv --targets targets.csv --weights d"
    assert "opposed_by" in command(f"calibrate {given} --out w.csv").output
    expected = calopt.calibrate(poll, EXPECTED, weights="d")
    assert_allclose(pd.read_csv("w.csv")["weight"], expected.weights)
    command(f"compare {given} --entropy kl --importance 0.001 --importance 1 --out table.csv")
    assert pd.read_csv("table.csv")["missed"].tolist() == [3, 2]
    Path("job.toml").write_text(
        'version = 2\nsample = "poll.csv"\ndesign = {weights = "d"}\n'
        'steps = [{kind = "calibrate", targets = "targets.csv"}]\n'
        'comparison = {entropies = ["kl"], importance = [0.001, 1]}\n'
    )
    record = json.loads(command("run job.toml --json").stdout)
    assert [row["missed"] for row in record["comparison"]] == [3, 2]
    assert_allclose([row["price"] for row in record["misses"]], expected.misses["price"])


def test_a_quantile_an_interval_in_toml_and_a_column_for_each_group(poll, tmp_path):
    def read(name, text, **options):
        (tmp_path / name).write_text(text)
        return calopt.read_targets(tmp_path / name, **options)

    median = read("median.csv", "variable,level,total,importance\npay,(median),25,0.1\n")
    assert repr(median) == repr(Targets(quantiles={"pay": {0.5: 25}}).relaxed(0, 0.1))
    interval = read("interval.toml", "totals.age = {low = 40000, importance = 0.02}")
    assert repr(interval) == repr(Targets({"age": Between(40000.0, None, 0.02)}))
    with pytest.raises(calopt.InputError, match="Did you mean 'importance'"):
        read("slip.toml", "totals.age = {value = 40000, importnce = 2}")
    with pytest.raises(calopt.InputError, match="needs a row for each target"):
        read("crossed.csv", "sex*voted,no,yes,importance\nf,100,200,2\nm,100,200,2\n")
    text = (
        "variable,level,Peru,Chile,tolerance,importance\nsex,f,200,120,1%,2\nsex,m,110,190,1%,3\n"
    )
    found = calopt.calibrate(
        poll, read("lands.csv", text, by="land"), weights="d", by="land"
    ).margins
    assert_allclose(found[["low", "importance"]], [[118.8, 2], [188.1, 3], [198, 2], [108.9, 3]])


def test_check_warns_of_a_relaxed_target_without_rows(poll, command):
    poll[["sex", "d"]].to_csv("poll.csv", index=False)
    Path("targets.csv").write_text(
        "variable,level,total,importance\nsex,f,300,1\nsex,m,300,1\nsex,x,9,1\n"
    )
    assert (
        "No row has 'sex' = 'x'"
        in command("check poll.csv --targets targets.csv --weights d").output
    )
