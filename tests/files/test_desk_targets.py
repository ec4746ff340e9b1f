"""Targets files with groups, subgroups, options and statistics; and those made from a reference file."""

import json
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import calopt
from calopt import Design, InputError, Targets, calibrate

pytestmark = pytest.mark.filterwarnings("ignore::calopt.CaloptWarning")

SIZES = ",land,Chile,35\n,land,Peru,65\n"
CHILE, PERU = "sex,f,55\n{0}sex,m,45\n", "sex,f,48\n{0}sex,m,52\n"
HEAD = "variable,level,percent\n"
LAYOUTS = {
    "a column": f"land,{HEAD}{SIZES}Chile,{CHILE.format('Chile,')}Peru,{PERU.format('Peru,')}",
    "in any case": f"land,{HEAD}{SIZES}Chile,{CHILE.format('CHILE,')}Peru,{PERU.format('peru,')}",
    "named once": f"Land,{HEAD}Chile,{CHILE.format(',')}Peru,{PERU.format(',')}{SIZES}",
    "headed group": f"group,{HEAD}{SIZES}Chile,{CHILE.format('Chile,')}Peru,{PERU.format('Peru,')}",
    "last, with counts": "variable,level,total,percent,land\nland,Chile,350,,\nland,Peru,650,,\n"
    "sex,f,,55,Chile\nsex,m,,45,Chile\nsex,f,,48,peru\nsex,m,,52,peru\n",
    "a column for each": "variable,level,Chile,Peru\n(population),,350,650\nsex,f,0.55,0.48\n"
    "sex,m,0.45,0.52\n",
    "with their shares": "variable,level,Chile,Peru\n(population),,35%,65%\nsex,f,55%,48%\n"
    "sex,m,45%,52%\n",
    "sizes in their rows": f"land,{HEAD}Chile,land,Chile,35\nPeru,land,Peru,65\n"
    f"Chile,{CHILE.format('Chile,')}Peru,{PERU.format('Peru,')}",
    "sheets": {
        "Sizes": "land,percent\nChile,35\nPeru,65",
        "Chile": HEAD + CHILE.format(""),
        "Peru": "sex,percent\nf,48\nm,52",
    },
}


def written(layout, folder=Path()):
    if isinstance(layout, str):
        (folder / "t.csv").write_text(layout)
        return folder / "t.csv"
    book = openpyxl.Workbook(write_only=True)
    for title, text in layout.items():
        sheet = book.create_sheet(title)
        for line in text.splitlines():
            sheet.append([int(x) if x.isdecimal() else x for x in line.split(",")])
    book.save(folder / "t.xlsx")
    return folder / "t.xlsx"


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_of_groups_from_flags_and_python(poll, command, name):
    path, _ = written(LAYOUTS[name]), poll.to_csv("poll.csv", index=False)
    for line in ("check", "calibrate --out w.csv"):
        done = command(f"{line} poll.csv --targets {path} --by land")
        assert done.exit_code == 0, done.output
    weights = [pd.read_csv("w.csv")["weight"]]
    for by in ["land"] + [None] * ("level,Chile" not in LAYOUTS[name]):
        weights.append(calibrate(poll, calopt.read_targets(path, by=by), by="land").weights)
    for w in weights:
        assert_allclose(
            w.groupby([poll["land"], poll["sex"]]).sum() / w.sum(), [0.1925, 0.1575, 0.312, 0.338]
        )
    assert command(f"calibrate poll.csv --targets {path}").exit_code == 2


def test_a_sheet_is_for_its_group_though_no_other_has_its_variables(poll, tmp_path):
    sheets = {"Chile": HEAD + CHILE.format(""), "Peru": HEAD + "voted,yes,60\nvoted,no,40"}
    sheets["Age"] = "age,percent\n18-49,50\n50+,50"
    found = calibrate(poll, calopt.read_targets(written(sheets, tmp_path)), by="land").margins
    assert found.groupby("land")["variable"].agg(set).tolist() == [{"age", "sex"}, {"age", "voted"}]
    sheets["Perou"] = sheets["Chile"]
    with pytest.raises(InputError, match="no sample rows for 'Perou'"):
        calibrate(poll, calopt.read_targets(written(sheets, tmp_path)), by="land")


ROWS = [
    ("area", "north|east", 45, ""),
    ("area", "(other)", None, ""),
    ("vote", "A", 40, "voted=yes & age=18-64"),
    ("vote", "B|C", 60, "voted=yes & age=18-64"),
    ("media", "(has tv)", 55, ""),
    ("media", "(has radio)", 45, ""),
    ("tick", "(selected)", 35, ""),
    ("age", "(mean)", 52, ""),
    ("age", "(sd)", 19, ""),
    ("pay", "(median)", 21, ""),
    ("pay", "(quantile 0.9)", 40, ""),
]


@pytest.mark.parametrize("ending", ["csv", "xlsx", "json"])
def test_a_file_says_all_that_python_does(poll, command, ending):
    table = pd.DataFrame(ROWS, columns=["variable", "level", "percent", "among"])
    if ending == "json":
        Path("t.json").write_text(table.to_json(orient="records"))
    else:
        calopt.write_sample(table, f"t.{ending}")
    shares = {
        "area": {"north|east": 0.45, "(other)": None},
        "media": {"(has tv)": 0.55, "(has radio)": 0.45},
        "tick": {"(selected)": 0.35},
        "age": 52,
    }
    targets = Targets(shares=shares, sds={"age": 19}, quantiles={"pay": {0.5: 21, 0.9: 40}})
    targets |= Targets(
        shares={"vote": {"A": 0.4, "B|C": 0.6}}, among={"voted": "yes", "age": "18-64"}
    )
    poll.to_csv("poll.csv", index=False, sep=";", decimal=",")
    for line in ("check", "calibrate --out w.parquet"):
        done = command(f"{line} poll.csv --targets t.{ending} --weights d")
        assert done.exit_code == 0, done.output
    assert_allclose(
        pd.read_parquet("w.parquet")["weight"], calibrate(poll, targets, weights="d").weights
    )


def test_mappings_in_json(poll, tmp_path):
    given = {"shares": {"age": 52, "sex": {"f": 0.6, "m": None}}, "sds": {"age": 19}}
    (tmp_path / "t.json").write_text(json.dumps(given | {"quantiles": {"pay": {"0.5": 21}}}))
    found = calibrate(poll, calopt.read_targets(tmp_path / "t.json")).balance
    assert_allclose(found["after"][1:], [52, 0.6, 0.4, 19, 0.5])


@pytest.mark.parametrize("cells", [("", ""), ("60", "N/A"), ("60", ":")])
def test_only_a_blank_beside_a_figure_is_free(tmp_path, cells):
    with pytest.raises(InputError, match="There is no number"):
        calopt.read_targets(written(f"{HEAD}sex,f,{cells[0]}\nsex,m,{cells[1]}\n", tmp_path))


def test_counting_a_weighted_file_unweighted_is_said(poll, command):
    poll.rename(columns={"d": "PERWT"}).to_csv("poll.csv", index=False)
    done = command("targets poll.csv sex --population")
    assert "counted unweighted" in done.stderr
    assert "--weights PERWT" in done.stderr
    assert command("targets poll.csv sex --weights PERWT --out t.csv").stderr == ""
    for targets in (calopt.read_targets("t.csv"), Targets.of(poll, "sex", weights="d")):
        found = calibrate(poll, targets).total("sex").table
        assert_allclose(
            found[["estimate", "se"]].T, [poll.groupby("sex")["d"].sum(), [0, 0]], atol=1e-6
        )


@pytest.mark.parametrize("form", ["", "--percent"])
def test_a_reference_file_gives_its_estimates_and_their_errors(poll, command, form):
    reference = poll[::2].assign(unit=lambda x: np.arange(len(x)) // 3)
    reference.to_csv("reference.csv", index=False)
    line = (
        f"targets reference.csv age pay --levels 'age=18-49,50+' --weights d --clusters unit {form}"
    )
    design = Design(reference, "d", clusters="unit")
    for flag in ("", "--sampling-error"):
        assert command(f"{line} {flag} --out t.csv").exit_code == 0
        found = calibrate(poll, calopt.read_targets("t.csv"))
        assert found.mean("pay").value == pytest.approx(design.mean("pay").value)
        ours, theirs = (x.distribution("age", 49) for x in (found, design))
        assert ours.value == pytest.approx(theirs.value)
        assert found.mean("pay").se == pytest.approx(design.mean("pay").se * bool(flag), abs=1e-7)
        assert ours.se == pytest.approx(theirs.se * bool(flag), abs=1e-7)


def test_a_treated_group_gives_its_table(poll, command):
    treated, controls = (own for _, own in poll.groupby("land"))
    treated.to_csv("treated.csv", index=False)
    command("targets treated.csv sex --population --sd age --quantile pay 0.25 --out t.xlsx")
    expected = Targets.of(treated, "sex", sds="age", quantiles={"pay": 0.25})
    assert_allclose(
        *(calibrate(controls, x).weights for x in (calopt.read_targets("t.xlsx"), expected))
    )


@pytest.mark.parametrize("form", ["", "--percent", "--sampling-error"])
def test_a_reference_file_by_group_with_refusals_and_options(poll, command, form):
    reference = poll[::2].assign(age=lambda x: x["age"].astype(object).mask(x.index < 9, "Refused"))
    reference.to_csv("reference.csv", index=False)
    line = f"targets reference.csv degree age media --weights d --by land --out t.csv {form}"
    line += " --levels 'media=(has tv)' --missing-level DK --missing-level Refused"
    assert "Pass --omit-missing" in command(line).stderr
    assert command(f"{line} --omit-missing").exit_code == 0
    if form == "--sampling-error":
        assert pd.read_csv("t.csv")["published_se"].min() > 0
    targets = calopt.read_targets("t.csv", by="land")
    found = calibrate(poll, targets, by="land", missing_levels="DK", missing="spread").balance
    peru = reference[reference["land"] == "Peru"]
    answers = {
        "yes": peru["degree"].map({"yes": 1, "no": 0}),
        None: pd.to_numeric(peru["age"], errors="coerce"),
        "(has tv)": peru["media"].str.contains("tv", na=False),
    }
    rows = found[(found["land"] == "Peru") & (found["variable"] != "(population)")]
    reached = dict(zip(rows["level"], rows["after"], strict=True))
    for level, x in answers.items():
        assert reached[level] == pytest.approx(np.average(x.dropna(), weights=peru["d"][x.notna()]))
