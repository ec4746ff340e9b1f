"""Samples and targets in every format, as people save them."""

import contextlib
import csv
import datetime
import io
import json
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import calopt
from calopt import (
    Between,
    CaloptWarning,
    InputError,
    Near,
    Targets,
    read_sample,
    read_targets,
    write_sample,
)
from calopt.files.formats import limits

FORMATS = ["csv", "tsv", "parquet", "xlsx", "sav", "zsav", "dta"]
ROWS = pd.DataFrame(
    {
        "id": ["007", "008", "12"],
        "region": ["Zürich", "NA", "=1+1"],
        "d": [1.5, 2.25, np.nan],
        "n": [1, 2, 3],
    }
)
unheard = pytest.mark.filterwarnings("ignore::calopt.CaloptWarning")
seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)


def workbook(name, formats=(), **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        for cell, shown in formats:
            sheet[cell].number_format = shown
    book.save(name)
    return name


def text(name, content):
    Path(name).write_text(content, encoding="utf-8")
    return name


def spss():
    rows = pd.DataFrame({"sex": [1, 2, 2, 1.0], "pay": [10, -9, 30, 20.0], "mood": [1, 2, 3, 9.0]})
    pyreadstat.write_sav(
        rows,
        "s.sav",
        column_labels={"sex": "Sex at birth"},
        variable_value_labels={
            "sex": {1: "Male", 2: "Female"},
            "pay": {-9: "Refused"},
            "mood": {1: "Low", 3: "High"},
        },
        missing_ranges={"pay": [{"lo": -99, "hi": -1}], "mood": [9]},
    )
    return "s.sav"


@pytest.mark.parametrize("second", FORMATS)
@pytest.mark.parametrize("first", FORMATS)
def test_rows_survive_every_pair_of_formats(first, second):
    write_sample(ROWS, f"a.{first}")
    write_sample(read_sample(f"a.{first}").assign(w=0.1), f"b.{second}")
    found = read_sample(f"b.{second}").reset_index(drop=True)
    pd.testing.assert_frame_equal(found, ROWS.assign(w=0.1), check_dtype=False)


@pytest.mark.parametrize("levels", [("Male", "female "), (1, 2), ("1", "02")])
def test_targets_match_value_labels_or_codes(levels, command):
    data, totals = read_sample(spss()), dict(zip(levels, (6, 14), strict=True))
    assert data["sex"].tolist() == ["Male", "Female", "Female", "Male"]
    assert_allclose(data["pay"], [10, np.nan, 30, 20])
    for rows in (data, read_sample("s.sav", numeric="sex")):
        assert_allclose(calopt.calibrate(rows, {"sex": totals}).weights, [3, 7, 7, 3])
    text("t.json", json.dumps({"totals": {"sex": totals}}))
    assert command("calibrate s.sav --targets t.json --out w.sav").exit_code == 0
    assert_allclose(pyreadstat.read_sav("w.sav")[0]["weight"], [3, 7, 7, 3])


def test_labels_that_look_like_other_codes_are_refused():
    pyreadstat.write_sav(
        pd.DataFrame({"k": [1.0, 2]}), "s.sav", variable_value_labels={"k": {1: "2", 2: "1"}}
    )
    with pytest.raises(InputError, match="codes or its value labels"):
        calopt.calibrate(read_sample("s.sav"), {"k": {1: 5, 2: 9}})


def test_labels_and_user_missing_values_survive_the_round_trip():
    data = read_sample(spss())
    write_sample(data.iloc[::-1].assign(weight=2.0), "w.sav")
    (before, old), (after, new) = (
        pyreadstat.read_sav(x, user_missing=True) for x in ("s.sav", "w.sav")
    )
    pd.testing.assert_frame_equal(
        after, before.iloc[::-1].assign(weight=2.0).reset_index(drop=True)
    )
    assert (new.variable_value_labels, new.missing_ranges) == (
        old.variable_value_labels,
        old.missing_ranges,
    )
    assert new.column_names_to_labels["sex"] == "Sex at birth"
    write_sample(data.assign(pay=data["pay"] * 2), "changed.sav")
    assert_allclose(read_sample("changed.sav")["pay"], [20, np.nan, 60, 40])
    with pytest.raises(InputError, match="one of the inputs"):
        write_sample(data, "s.sav")


@pytest.mark.parametrize("ending", FORMATS)
def test_labels_missing_values_and_truth_mean_the_same_in_any_other_format(ending):
    data = read_sample(spss()).assign(flag=[True, False, True, True])
    with contextlib.nullcontext() if "sav" in ending else pytest.warns(CaloptWarning):
        write_sample(data, f"w.{ending}")
    found = read_sample(f"w.{ending}")
    for name, column in data.items():
        assert found[name].isna().tolist() == column.isna().tolist()
        assert found[name].dropna().tolist() == column.dropna().tolist()


def test_edited_columns_keep_their_codes_or_say_that_they_cannot():
    data, stored = read_sample(spss()), pyreadstat.read_sav("s.sav", user_missing=True)[0]
    write_sample(data.reset_index(drop=True), "w.sav")
    pd.testing.assert_frame_equal(pyreadstat.read_sav("w.sav", user_missing=True)[0], stored)
    data.loc[1, ["sex", "pay"]], stored.loc[0, ["sex", "pay"]] = ["Female", 11], [2, 11]
    write_sample(data, "w.sav")
    pd.testing.assert_frame_equal(pyreadstat.read_sav("w.sav", user_missing=True)[0], stored)
    with pytest.warns(CaloptWarning, match="'pay', 'mood' are not written"):
        write_sample(data.rename(columns={"mood": "m"}).assign(pay=-5.0), "w.sav")
    assert (read_sample("w.sav")["pay"] == -5).all()


def test_a_target_for_a_user_missing_code_is_refused_even_if_rows_are_spread():
    with pytest.raises(InputError, match="no sample rows for 9.*user-missing"):
        calopt.rake(read_sample(spss()), {"mood": {1: 3, 2: 3, 3: 3, 9: 1}}, missing="spread")


def test_the_letters_of_stata_are_missing_and_are_kept():
    rows = pd.DataFrame({"x": pd.Series([1.5, "a", 3.0], dtype=object)})
    pyreadstat.write_dta(
        rows,
        "s.dta",
        missing_user_values={"x": ["a"]},
        variable_value_labels={"x": {"a": "Refused"}},
    )
    data = read_sample("s.dta")
    assert_allclose(data["x"], [1.5, np.nan, 3])
    for name in ("w.dta", "w.sav", "w.parquet", "w.csv"):
        with (
            contextlib.nullcontext() if "dta" in name else pytest.warns(CaloptWarning, match="'x'")
        ):
            write_sample(data.assign(w=1), name)
        assert_allclose(read_sample(name)["x"], data["x"])
    assert pyreadstat.read_dta("w.dta", user_missing=True)[0]["x"].tolist() == [1.5, "a", 3]


def test_sas_is_read():
    pyreadstat.write_xport(ROWS[["id", "d"]], "s.xpt")
    pd.testing.assert_frame_equal(
        read_sample("s.xpt").reset_index(drop=True), ROWS[["id", "d"]], check_dtype=False
    )


def test_parquet_keeps_its_types():
    table = pa.table(
        {
            "id": [2**60 + 1, None],
            "g": pa.array(["a", "b"]).dictionary_encode(),
            "day": [datetime.date(2020, 1, 2)] * 2,
            "zip": ["10", "20"],
        }
    )
    pa.parquet.write_table(table, "s.parquet")
    data = read_sample("s.parquet")
    write_sample(calopt.calibrate(data, {"g": {"a": 2, "b": 3}}).data, "w.parquet")
    assert pa.parquet.read_table("w.parquet").equals(table)


def test_a_sheet_is_read_as_it_is_seen():
    rows = [
        ["Wave 3"],
        [],
        [None, "id", "pay", "seen"],
        [None, 7, "1 234,5", datetime.date(2020, 1, 2)],
        [],
        [None, 12, 2.5],
    ]
    with pytest.warns(CaloptWarning, match="row 1, 'Wave 3'"):
        data = read_sample(workbook("s.xlsx", [("B4", "000"), ("B6", "000")], data=rows))
    assert data[["id", "pay"]].to_numpy().tolist() == [["007", 1234.5], ["012", 2.5]]
    assert data.index.tolist() == [4, 6]
    workbook("two.xlsx", a=rows, b=[["x"], [1]])
    with pytest.raises(InputError, match="'a', 'b'.*sheet="):
        read_sample("two.xlsx")
    assert read_sample("two.xlsx", sheet="B")["x"].tolist() == [1]


CELLS = {("f", "young"): 0.1, ("f", "old"): 0.2, ("m", "young"): 0.3, ("m", "old"): 0.4}
LAYOUTS = {
    "long": lambda: text(
        "t.csv",
        "variable,level,Percent\nsex*age,f*young,10\n,f*old,20%\n,m*young,30\n"
        ",m*old,40\n,Total,100\n\nSource: census",
    ),
    "columns": lambda: text("t.csv", "sex;age;share\nf;young;0,1\n;old;0,2\nm;young;0,3\n;old;0,4"),
    "crossed": lambda: text(
        "t.csv",
        "Census\n\nsex*age (percent),young,old,Total\nf,10,20,30\nm,30,40,70\nTotal,40,60,100",
    ),
    "totalled": lambda: text("t.csv", "sex*age,young,old\nf,10%,20%\nm,30%,40%\nTotal,40%,60%"),
    "excel": lambda: workbook(
        "t.xlsx",
        [(x, "0%") for x in ("B2", "B3", "C2", "C3")],
        a=[["sex*age", "young", "old"], ["f", 0.1, 0.2], ["m", 0.3, 0.4]],
    ),
    "excel long": lambda: workbook(
        "t.xlsx",
        [("C2", "0.0%")],
        a=[["sex", "age", "%"], ["f", "young", 0.1], ["f", "old", 20]],
        b=[["variable", "level", "share"], ["sex*age", "m*young", 0.3], ["sex*age", "m*old", 0.4]],
    ),
    "toml": lambda: text(
        "t.toml", '[percent."sex*age"]\nf = {young = 10, old = 20}\nm = {young = 30, old = 40}'
    ),
    "json": lambda: text(
        "t.json",
        json.dumps([{"variable": "sex*age", "level": k, "share": x} for k, x in CELLS.items()]),
    ),
}


@unheard
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_targets(layout):
    assert str(read_targets(LAYOUTS[layout]())) == str(Targets(shares={("sex", "age"): CELLS}))


def test_intervals_and_standard_errors_are_in_the_unit_of_their_target():
    expected = str(Targets(shares={"g": {"a": Between(0.1, 0.2), "b": Near(0.5, 0.02)}}))
    assert (
        str(read_targets(text("t.csv", "g,total,percent,low,high,se\na,,,10,20%,\nb,,50,,,2")))
        == expected
    )
    assert (
        str(read_targets(text("t.toml", "[percent.g]\na = [10, 20]\nb = {value = 50, se = 2}")))
        == expected
    )
    found = read_targets(
        text("t.toml", 'population = 9\n[totals]\nx = 4\n[within."x*g"]\nlow = 1\nhigh = 3')
    )
    assert str(found) == str(
        Targets({"x": 4}, population=9, within={("x", "g"): {"low": 1, "high": 3}})
    )


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("t.csv", "sex*age,a,b\nf,10,20\nm,30,40", "counts or shares"),
        ("t.csv", "sex*age,a,b\nf,10,:\nm,30,40", "row 2, column 'b'"),
        ("t.csv", "g,total\na,40%\nb,60%", "column named percent"),
        ("t.csv", "g;total\na;1,234", "decimal="),
        ("t.csv", "variable,level,total,unit\ng,a,1,household", 'unit="household"'),
        ("t.json", '{"totals": {"x": 1, "x": 2}}', "twice"),
        ("t.json", '{"total": {"x": 1}}', "Did you mean 'totals'"),
        ("t.json", '{"totals": {"x": "__import__(1)"}}', "must be a number"),
        ("t.json", "[" * 100_000, "nesting"),
        ("t.toml", "a" + ".a" * 30 + " = 1", "nesting"),
        ("t.xlsx", "not a workbook", "cannot be read as"),
        ("t.sav", "not SPSS", "cannot be read as"),
        ("t.parquet", "not Parquet", "cannot be read as"),
        ("t.pkl", "", "does not read"),
        ("t.csv", "a," * limits.COLUMNS + "b\n1", "100,000 columns"),
    ],
    ids=lambda x: x[:20],
)
def test_a_file_that_cannot_be_trusted_is_refused(name, content, message):
    with pytest.raises(InputError, match=message):
        read_targets(text(name, content))


def test_several_sheets_are_refused_from_their_first_rows(monkeypatch):
    rows = [["x"], *([k] for k in range(400))]
    name = workbook("s.xlsx", a=rows, b=rows, title=[["Only a title"]])
    assert len(read_sample(name, sheet="b")) == 400
    monkeypatch.setattr(limits, "WORKBOOK_CELLS", 200 * 50)  # which row 201 would pass
    with pytest.raises(InputError, match="has the sheets 'a', 'b'. Choose"):
        read_sample(name)


def test_a_workbook_that_unpacks_past_the_limit_is_refused(monkeypatch):
    with zipfile.ZipFile(workbook("s.xlsx", a=[["x"], [1]]), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", bytes(2_000_000))
    monkeypatch.setattr(limits, "WORKBOOK_BYTES", 1_000_000)
    with pytest.raises(InputError, match="when unpacked"):
        read_sample("s.xlsx")


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_polars_and_arrow_stand_for_pandas(convert, sample, population, targets):
    theirs = convert(sample)
    found = calopt.calibrate(
        theirs, Targets.of(convert(population), ["sex", "age", "tax_income"]), weights=theirs["d"]
    )
    assert_allclose(found.weights, calopt.calibrate(sample, targets, weights="d").weights)
    assert len(calopt.draw(theirs, 5, seed=1).data) == 5
    assert calopt.allocate(
        convert(pd.DataFrame({"N": [50, 50], "S": [1, 3]})), n=8
    ).sizes.tolist() == [2, 6]


WORDS = st.text('abéZ ,;"|=%0-', min_size=1, max_size=6).map(lambda x: f"x{x}".strip())


@unheard
@seeded
@given(
    st.lists(
        st.tuples(WORDS | st.sampled_from(["NA", "007", "null"]), st.integers(-(10**9), 10**9)),
        min_size=1,
        max_size=6,
    ),
    st.sampled_from([",", ";", "\t"]),
    st.sampled_from([(".", ""), (".", ","), (",", "."), (",", " "), (".", "'")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["", "Survey of 2025\n\n"]),
    st.sampled_from(["\n", "\r\n"]),
)
def test_a_saved_table_is_read_as_it_was_meant(rows, delimiter, marks, encoding, title, newline):
    stream = io.StringIO()
    written = [
        (label, f"{cents / 100:,.2f}".translate({46: marks[0], 44: marks[1]}))
        for label, cents in rows
    ]
    csv.writer(stream, delimiter=delimiter, lineterminator=newline).writerows(
        [(" Label", "X "), *written, ("", "")]
    )
    Path("s.csv").write_bytes((title + stream.getvalue()).encode(encoding))
    found = read_sample("s.csv", categorical="label", numeric="x")
    assert found.to_numpy().tolist() == [[label, cents / 100] for label, cents in rows]
