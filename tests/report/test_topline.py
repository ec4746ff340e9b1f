"""Toplines and banner tables, as a table, a workbook and a part of the report."""

import html
import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import calopt
from calopt import InputError, Targets, calibrate, topline

TARGETS = Targets(shares={"sex": {"m": 0.4, "f": 0.6}, "age": {"50+": 0.4, "18-49": 0.6}})


def test_the_figures_are_those_of_pandas_and_of_the_estimators(poll):
    weighted = calibrate(poll, TARGETS, weights="d")
    table = topline(weighted, ["vote", "pay"], banner=["land", "age"]).table
    found = table.query("question == 'vote' and banner == 'land'")
    voters = poll.assign(w=weighted.weights).dropna(subset="vote")
    for name, w in (("weighted", voters["w"]), ("unweighted", voters["w"] ** 0)):
        shares = pd.crosstab(voters["land"], voters["vote"], w, aggfunc="sum", normalize="index")
        assert_allclose(found[name], shares.stack())
    by_land = voters.groupby("land")["w"]
    bases = [by_land.size(), by_land.sum(), by_land.agg(lambda w: w.sum() ** 2 / (w @ w))]
    assert_allclose(found[["base", "weighted_base", "effective_base"]][::3].T, bases)
    shares = weighted.proportion("vote", by="land", missing="omit")
    assert_allclose(found["margin_of_error"], stats.t.ppf(0.975, shares.df) * shares.table["se"])
    means = table.query("question == 'pay' and banner == 'age'")
    assert means["column"].tolist() == ["50+", "18-49"]
    assert means["weighted"].iloc[0] == pytest.approx(
        np.average(poll["pay"], weights=weighted.weights * (poll["age"] >= 50))
    )


def test_several_answers_an_empty_column_and_the_usual_questions(poll):
    rows = poll.assign(tick_2=poll["tick"][::-1].to_numpy()).rename(columns={"tick": "tick_1"})
    weighted = calibrate(rows, TARGETS, weights="d")
    table = topline(weighted, banner="voted", multiple=["media", "tick_*"]).table
    asked = ["land", "sex", "area", "degree", "voted", "vote", "tick_*", "media"]
    assert table["question"].unique().tolist() == asked
    whole = table[table["banner"] == "All"].set_index("answer")
    assert whole.query("question == 'sex'").index.tolist() == ["m", "f"]
    expected = [rows["media"].str.contains("radio", na=False), rows["tick_2"] == 1]
    assert_allclose(
        whole["weighted"][["radio", "tick_2"]], np.average(expected, 1, weighted.weights)
    )
    nobody = table.query("question == 'vote' and column == 'no'")
    assert nobody["weighted"].isna().all()
    assert nobody["base"].tolist() == [0, 0, 0]
    with pytest.raises(InputError, match="Give it `levels`"):
        topline(weighted, "sex", banner="pay")


LABELS = {3: "=1+1", 1: "Very <good>", 2: "1-2", 4: "Nobody says this", 9: "Refused"}


@pytest.fixture
def files(poll, command):
    rows = poll[["sex", "age"]].assign(q=np.resize([3.0, 1, 2, 9, 1], 300))
    labelled = {"variable_value_labels": {"q": LABELS}, "column_labels": {"q": "@How is it?"}}
    pyreadstat.write_sav(rows, "poll.sav", missing_ranges={"q": [9.0]}, **labelled)
    Path("t.csv").write_text("sex,percent,remark\nf,60,a\nm,40,b\n")
    done = command(
        "calibrate poll.sav --targets t.csv --question q --banner age --levels 'age=18-24,25+' "
        "--tables t.xlsx --report r.html --out w.csv"
    )
    assert done.exit_code == 0, done.output
    return rows.assign(w=pd.read_csv("w.csv")["weight"]).query("q != 9")


def test_the_workbook_has_the_files_labels_in_their_order_and_as_text(files):
    book = openpyxl.load_workbook("t.xlsx")
    assert book.sheetnames == ["Topline", "Banner", "Notes"]
    first = [cell.value for cell in book["Topline"]["A"] if cell.value]
    answers = [LABELS[code] for code in (1, 2, 3, 4)]
    assert first == ["q: @How is it?", *answers, "Base", "Effective base", "Margin of error at 50%"]
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert {cell.data_type for cell in cells if isinstance(cell.value, str)} == {"s"}
    sheet, young = book["Banner"], files.query("age < 25")
    assert [sheet[x].value for x in ("B3", "E3", "H3")] == ["All", "18-24 *", "25+"]
    expected = [
        np.average(young["q"] == 1, weights=young["w"]),
        np.mean(young["q"] == 1),
        len(young),
    ]
    assert [sheet[x].value for x in ("E5", "F5", "F9")] == pytest.approx(expected)
    assert (sheet["E5"].number_format, sheet["B8"].value, sheet["D8"].value) == ("0.0%", 0, None)


def test_the_report_has_the_tables_its_files_and_their_warnings(files):
    page = Path("r.html").read_text("utf-8")
    assert "<good>" not in page
    assert page.count(html.escape("Very <good>")) == 2
    assert f"{np.average(files['q'] == 1, weights=files['w']):.1%}" in page
    parts = dict(re.findall(r"<h2[^>]*>(.*?)</h2>(.*?)(?=<h2|$)", page, re.DOTALL))
    assert "remark" in parts["Needs attention"]
    assert re.search(r"poll.sav</td><td[^>]*>[0-9a-f]{64}", parts["Files and options"])


def test_the_report_opens_with_what_needs_attention_and_has_each_step_and_group(poll, tmp_path):
    rows = poll.assign(came=poll.index % 6 > 0)
    respondents = calopt.adjust_nonresponse(calopt.Design(rows, "d"), "came", "sex")
    first = calibrate(respondents, Targets(shares={"age": {"18-21": 0.6, "22+": 0.4}}), by="land")
    first = first.trim(mean_bounds=(None, 30))
    calopt.write_report(first.trim(mean_bounds=(None, 8), keep_targets=False), tmp_path / "r.html")
    page = html.unescape((tmp_path / "r.html").read_text("utf-8"))
    parts = dict(re.findall(r"<h2[^>]*>(.*?)</h2>(.*?)(?=<h2|$)", page, re.DOTALL))
    steps = ["1. Nonresponse", "2. Calibration", "3. Trimming to the targets", "4. Trimming"]
    assert list(parts) == ["Needs attention", "Overview", *steps, "Files and options"]
    for words in ("leaves 4 targets unmet", "above 5 times", "efficiency is only", "age 18-21 ("):
        assert words in parts["Needs attention"]
    assert "<h3>land: Peru</h3>" in parts["2. Calibration"]
    assert "by=('land')" in parts["Files and options"]


@pytest.mark.parametrize(("code", "ending"), [(999, "csv"), ("Refused", "csv"), (999, "sav")])
def test_no_answer_is_in_no_band_and_no_mean(poll, command, code, ending):
    rows = poll[["sex"]].assign(
        **{x: poll[x].astype(type(code)).mask(poll.index < 9, code) for x in ("age", "pay")}
    )
    if ending == "sav":
        pyreadstat.write_sav(
            rows, "p.sav", variable_value_labels={x: {999: "No"} for x in ("age", "pay")}
        )
    else:
        rows.to_csv("p.csv", index=False)
    Path("t.csv").write_text("age,percent\n18-54,63\n55+,37\n")
    done = command(
        f"calibrate p.{ending} --targets t.csv --missing-level {code} --missing spread --tables t2.csv "
        "--question age --question pay --banner age"
    )
    table = pd.read_csv("t2.csv").query("banner == 'All'")
    assert table["count"].tolist()[2] == 9
    assert table["weighted"][1] / table["weighted"][:2].sum() == pytest.approx(0.37)
    if (code, ending) == (999, "csv"):  # nothing says that it is no amount of pay
        assert "the mean holds 999" in done.stdout
    else:
        assert table["unweighted"].iloc[-1] == pytest.approx(rows["pay"][9:].astype(float).mean())


def test_lists_of_codes_are_no_decimals(command):
    Path("p.csv").write_text("sex;media\nM;1\nM;1,2\nF;2\nF;1,3\nM;3\nF;1\n")
    Path("t.csv").write_text("variable,level,percent\nmedia,(has 1),50\n")
    Path("j.toml").write_text(
        'version = 2\nsample = "p.csv"\n[[steps]]\nkind = "calibrate"\ntargets = "t.csv"\n'
        '[tables]\nmultiple = "media"\n[output]\ntables = "o.csv"'
    )
    assert_allclose(calopt.run("j.toml").weights, [0.75, 0.75, 1.5, 0.75, 1.5, 0.75])
    assert_allclose(
        pd.read_csv("o.csv").query("question == 'media'")["unweighted"], [4 / 6, 2 / 6, 2 / 6]
    )
    with pytest.raises(InputError, match="holds fractions"):
        topline(calopt.Design(pd.DataFrame({"media": [1, 1.2]})), multiple="media")
