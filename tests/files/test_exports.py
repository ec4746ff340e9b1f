"""Samples as survey platforms, spreadsheets and R export them. Every input is invented."""

import bz2
import datetime as dt
import gzip
import json
import lzma
import zipfile
from pathlib import Path
from types import SimpleNamespace

import openpyxl
import pandas as pd
import pyreadstat
import pytest
import xlwt

from calopt import CaloptWarning, InputError, read_sample, read_targets
from files.sheets import heard, save_csv, save_workbook

ANSWERS = [["f", "34"], ["m", "51"], ["f", "27"], ["m", "60"]]
KEYED = [[str(101 + k), *row] for k, row in enumerate(ANSWERS)]
NAMES = ["id", "sex", "age"]
IMPORT_IDS = [f'{{"ImportId":"{name}"}}' for name in ("_recordId", "QID1", "QID2_TEXT")]
QUALTRICS = [["ResponseId", "sex", "age"], ["Response ID", "What is your sex?", "Your age"]]
# By name: the rows, and those that are no respondents.
EXPORTS = {
    "Qualtrics": ([*QUALTRICS, IMPORT_IDS, *KEYED], [2, 3]),
    "Qualtrics, two rows": ([*QUALTRICS, *KEYED], [2]),
    "SurveyMonkey": (
        [["Respondent ID", "sex", "age"], ["", "Response", "Open-Ended Response"], *KEYED],
        [2],
    ),
    "LimeSurvey": (
        [
            ["Response ID", "Sex?", "Age?", "Date submitted"],
            [*NAMES, "submitdate"],
            *([*row, "2025-03-01 10:00:00"] for row in KEYED),
        ],
        [2],
    ),
    "wording": ([NAMES, ["Number", "Your sex?", "How old are you?"], *KEYED], [2]),
    "titles": ([["Wave 3"], ["Exported:", "2025-03-01"], [], NAMES, *KEYED], [1, 2]),
    "footnotes": ([NAMES, *KEYED, [], ["Source: our panel"], ["All four replied."]], [7, 8]),
    "total": ([NAMES, *KEYED, ["Total", "", "172"]], [6]),
    "total without a label": ([NAMES, *KEYED, ["", "", "172"]], [6]),
    "total out of date": ([NAMES, *KEYED, ["Total", "", "180"]], [6]),
    "statistics": (
        [NAMES, *KEYED, ["Sum", "", "172"], ["Mean", "", "43"], ["Max", "", "60"]],
        [6, 7, 8],
    ),
    "subtotals": (
        [
            NAMES,
            *KEYED[:2],
            ["A total", "", "85"],
            *KEYED[2:],
            ["B total", "", "87"],
            ["Total", "", "172"],
        ],
        [4, 7, 8],
    ),
    "groups above the names": ([["Panel", "Person", "Person"], NAMES, *KEYED], [2]),
    "joined in capitals": ([NAMES, *KEYED[:2], ["ID", "Sex", "Age"], *KEYED[2:]], [4]),
    "two files joined": ([NAMES, *KEYED[:2], NAMES, *KEYED[2:]], [4]),
}


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
@pytest.mark.parametrize("name", EXPORTS)
def test_only_respondents_are_rows_and_the_others_are_named(name, ending):
    rows, others = EXPORTS[name]
    path = save_csv("s.csv", rows) if ending == "csv" else save_workbook("s.xlsx", {"a": rows})
    data, said = heard(read_sample, path)
    assert data[["sex", "age"]].to_numpy().tolist() == [[sex, int(age)] for sex, age in ANSWERS]
    assert [number for number in range(1, 10) if f"row {number}," in said] == others


def test_the_parts_of_a_question_of_surveymonkey_get_its_name():
    rows = [
        ["Respondent ID", "Do you own?", ""],
        ["", "Car", "Bike"],
        ["1", "Car", ""],
        ["2", "", "Bike"],
    ]
    data, _ = heard(read_sample, save_csv("s.csv", rows))
    assert list(data)[1:] == ["Do you own? - Car", "Do you own? - Bike"]


@pytest.mark.parametrize(
    "rows",
    [
        [["Car", "Bike"], ["Car", ""], ["Car", "Bike"], ["", "Bike"]],
        [["age", "said"], ["34", "ok"], ["", "Source: my aunt"]],
        [["said"], ["ok"], ["Note: too long"]],
    ],
)
def test_answers_that_look_like_a_header_or_a_footnote_are_kept(rows):
    assert len(read_sample(save_csv("s.csv", rows))) == len(rows) - 1


def test_a_sheet_of_notes_is_not_the_sample():
    path = save_workbook("s.xlsx", {"Read me": [["Wave 3"], ["By phone"]], "Data": [NAMES, *KEYED]})
    with pytest.warns(CaloptWarning, match="other sheets, 'Read me'"):
        assert len(read_sample(path)) == 4


def test_a_file_without_a_header_is_refused():
    with pytest.raises(InputError, match="looks like a respondent"):
        read_sample(save_csv("s.csv", KEYED))


@pytest.mark.parametrize("delimiter", [",", "\t"])
def test_a_quotation_mark_swallows_no_row(delimiter):
    rows = ["id,said", "1,ok", '2,"Never again', "3,fine", '4,a 5" screen', "5,ok"]
    Path("s.txt").write_text("\n".join(rows).replace(",", delimiter))
    with pytest.warns(CaloptWarning, match="quotation marks in row 3"):
        data = read_sample("s.txt")
    assert data["said"].tolist() == ["ok", '"Never again', "fine", 'a 5" screen', "ok"]


def test_a_warning_points_at_the_callers_line_and_stands_in_the_record(command):
    save_csv("s.csv", EXPORTS["titles"][0])
    with pytest.warns(CaloptWarning) as caught:
        read_sample("s.csv")
    assert [each.filename for each in caught] == [__file__]
    Path("t.csv").write_text("sex,total\nf,6\nm,14\n")
    Path("j.toml").write_text('version = 1\nsample = "s.csv"\n[calibration]\ntargets = "t.csv"')
    shown = json.loads(command("run j.toml --json").stdout)
    record = json.loads(Path("j.record.json").read_text())
    assert shown["warnings"] == record["warnings"] == [str(caught[0].message)]


@pytest.mark.parametrize(("ending", "module"), [("gz", gzip), ("bz2", bz2), ("xz", lzma)])
def test_a_compressed_file_is_read(ending, module):
    packed = module.compress(Path(save_csv("s.csv", [NAMES, *KEYED])).read_bytes())
    Path(f"s.csv.{ending}").write_bytes(packed)
    pd.testing.assert_frame_equal(read_sample(f"s.csv.{ending}"), read_sample("s.csv"))
    Path(f"s.csv.{ending}").write_bytes(packed[:-12])
    with pytest.raises(InputError, match="cannot be unpacked"):
        read_sample(f"s.csv.{ending}")


def test_the_table_in_a_zip_archive_is_found_or_asked_for():
    with zipfile.ZipFile("s.zip", "w") as archive:
        archive.write(save_csv("s.csv", [NAMES, *KEYED]), "export/s.csv")
        archive.writestr("README.txt", "Wave 3")
        archive.writestr("__MACOSX/export/._s.csv", "")
    with pytest.warns(CaloptWarning, match="README.txt"):
        pd.testing.assert_frame_equal(read_sample("s.zip"), read_sample("s.csv"))
    with zipfile.ZipFile("s.zip", "a") as archive:
        archive.writestr("t.csv", "sex,total\nf,6\nm,14\n")
    with pytest.raises(InputError, match="'export/s.csv', 't.csv'. Choose one with sheet="):
        read_sample("s.zip")
    assert "14" in str(heard(read_targets, "s.zip", sheet="t.csv")[0])


TYPED = pd.DataFrame({"ZIP": ["007", "120"], "N": [1, 2], "X": [0.5, None]})


@pytest.mark.parametrize("ending", ["xls", "ods", "por", "feather"])
def test_older_and_other_formats_are_read(ending):
    path = f"s.{ending}"
    if ending == "xls":
        sheet = (book := xlwt.Workbook()).add_sheet("a")
        for j, (name, own) in enumerate(TYPED.items()):
            for k, cell in enumerate([name, *own.dropna().tolist()]):
                sheet.write(k, j, cell)
        book.save(path)
    elif ending == "ods":
        TYPED.to_excel(path, index=False)
    else:
        (pyreadstat.write_por if ending == "por" else pd.DataFrame.to_feather)(TYPED, path)
    pd.testing.assert_frame_equal(read_sample(path).reset_index(drop=True), TYPED)


def test_a_frame_of_r_keeps_its_factors_dates_and_gaps(r):
    r(
        f"""x <- data.frame(g = factor(c("b", NA, "Zürich"), c("Zürich", "b", "c")), n = c(1L, NA, 3L),
          s = c("NA", NA, "a"), ok = c(TRUE, NA, FALSE), day = as.Date("2020-01-31") + c(0, NA, 1),
          at = as.POSIXct("2020-06-01 12:00", "Europe/Zurich") + 0:2)
        saveRDS(x, "{Path.cwd()}/s.rds"); saveRDS(1:3, "{Path.cwd()}/v.rds")""".replace(
            "ü", "\\u00fc"
        )
    )
    data = read_sample("s.rds")
    assert list(data["g"].cat.categories) == ["Zürich", "b", "c"]
    assert data.iloc[0].tolist() == [
        "b",
        1,
        "NA",
        True,
        dt.date(2020, 1, 31),
        pd.Timestamp("2020-06-01 10:00Z"),
    ]
    assert data.iloc[1, :5].isna().all()
    with pytest.raises(InputError, match="holds no data frame"):
        read_sample("v.rds")


def test_sas_takes_its_labels_from_the_catalogue_beside_it(monkeypatch):
    pyreadstat.write_xport(
        pd.DataFrame({"SEX": [1.0, 2]}), "s.xpt", variable_format={"SEX": "SEXF8."}
    )
    with pytest.warns(CaloptWarning, match="no catalogue has the formats of 'SEX'"):
        assert read_sample("s.xpt")["SEX"].tolist() == [1, 2]
    Path("formats.sas7bcat").touch()  # no library writes one
    about = SimpleNamespace(value_labels={"SEXF": {1.0: "Male", 2.0: "Female"}})
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda *_, **__: (None, about))
    assert read_sample("s.xpt")["SEX"].tolist() == ["Male", "Female"]


@pytest.mark.parametrize("read", [read_sample, read_targets])
def test_a_formula_without_a_saved_value_is_refused(read):
    book = openpyxl.Workbook()
    for row in (["sex", "low", "high"], ["f", "=200*1.2", 260], ["m", 100, 200]):
        book.active.append(row)
    book.save("t.xlsx")
    with pytest.raises(InputError, match="formula in B2 has no saved value"):
        read("t.xlsx")


def test_dates_in_targets_match_dates_in_a_sample(command):
    days = [dt.date(2025, 3, 1), dt.date(2025, 3, 2)]
    pd.DataFrame({"day": pd.to_datetime(days)}).to_parquet("s.parquet")
    book = openpyxl.Workbook()
    for row in (["day", "total"], [days[0], 300], ["2 March 2025", 500]):
        book.active.append(row)
    book.save("t.xlsx")
    command("calibrate s.parquet --targets t.xlsx --out w.csv")
    assert pd.read_csv("w.csv")["weight"].tolist() == pytest.approx([300, 500])


def test_a_template_keeps_text_as_text_and_is_read_back(command):
    levels = ["=1+1", "+65", "- none -", "@home", "'quoted", "-5"]
    save_csv("s.csv", [["g"], *([level] for level in levels)])
    command("targets s.csv g --out t.csv")
    template = pd.read_csv("t.csv")
    assert [x for x in template["level"] if x[0] in "=+@-"] == ["-5"]
    template.assign(total=500).to_csv("t.csv", index=False)
    command("calibrate s.csv --targets t.csv --out w.csv")
    assert pd.read_csv("w.csv")["weight"].tolist() == pytest.approx([500] * 6)


def test_joined_files_may_each_have_a_byte_order_mark_but_not_another_order():
    part = "\ufeffid,sex\n1,f\n2,m\n"
    Path("s.csv").write_text(part * 2, "utf-8")
    assert heard(read_sample, "s.csv")[0]["id"].tolist() == [1, 2, 1, 2]
    Path("s.csv").write_text(part + "sex,id\nf,3\n", "utf-8")
    with pytest.raises(InputError, match="row 4 has the header again, in another order"):
        read_sample("s.csv")


def test_a_formula_of_an_xls_file_needs_a_value_too():
    sheet = (book := xlwt.Workbook()).add_sheet("a")
    for k, cell in enumerate(["x", 1, xlwt.Formula("1+1"), 3]):
        sheet.write(k, 0, cell)
    book.save("s.xls")
    with pytest.raises(InputError, match="formula without a saved value"):
        read_sample("s.xls")


def test_amounts_in_two_currencies_are_no_numbers():
    with pytest.raises(InputError, match="has '€6' in row 3"):
        read_sample(save_csv("s.csv", [["pay"], ["$5"], ["€6"]]), numeric="pay")


@pytest.mark.parametrize(
    ("rows", "sizes", "said"),
    [
        ("n,f,100/n,m,120/s,f,50/s,m,70/Total,f,150/Total,m,190", [100, 120, 50, 70], "adds up"),
        (
            "n,f,100/n,m,120/n,All,220/s,f,50/s,m,70/s,All,120/All,All,340",
            [100, 120, 50, 70],
            "adds up",
        ),
        ("a,,100/b,,200/All other,,300", [100, 200, 300], "row 4 may be a total"),
        (
            "North,,350/a,,150/b,,200/South,,90/c,,40/d,,50",
            [350, 150, 200, 90, 40, 50],
            "row 2, 5 may",
        ),
    ],
)
def test_totals_are_no_strata_and_doubtful_ones_are_named(rows, sizes, said, command):
    Path("s.csv").write_text("region,sex,N,S\n" + rows.replace("/", ",1\n") + ",1")
    assert said in command("allocate s.csv --n 30 --out a.csv").stderr
    assert pd.read_csv("a.csv")["N"].tolist() == sizes
