"""A column that calopt did not compute comes out as it went in, or its loss is named.

Each file is made and read back by another library than calopt: pyarrow, pyreadstat, openpyxl or haven.
"""

import csv
import datetime as dt
import gzip
import signal
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pyreadstat
import pytest
from numpy.testing import assert_allclose

import calopt
from calopt import read_sample, write_sample
from files.sheets import heard, save_csv

SEX = ["f", "m", "f", "m"]
CELLS = {
    "sex": SEX,
    "count": [1, None, -3, 2_000_000],
    "amount": [0.1 + 0.2, 1e-7, None, 12345.678],
    "zip": ["01067", "10115", None, "00501"],
    "code": ["1.1", "1.10", "2.2", "2.20"],
    "ticks": ["1", "2,10", "2,1", None],
    "cars": ["None", "1", "2", "None"],
    "words": ['a "b", c', "=1+1", "Zürich\nBern", "NA"],
    "big": [2**60 + 1, None, 2**60 + 3, 5],
    "day": [dt.date(1999, 12, 31), None, dt.date(2024, 2, 29), dt.date(1931, 1, 2)],
    "stamp": [
        dt.datetime(2024, 3, 1, 10, 0, 1, 250000),
        dt.datetime(1955, 1, 1, 23, 59),
        None,
        None,
    ],
    "spell": [
        dt.timedelta(minutes=10),
        dt.timedelta(hours=30, minutes=15),
        None,
        dt.timedelta(100),
    ],
}
SPSS_ZERO, STATA_ZERO = dt.datetime(1582, 10, 14), dt.datetime(1960, 1, 1)
SOURCES = ["csv", "tsv", "parquet", "feather", "xlsx", "sav", "dta"]
OUTPUTS = [*SOURCES, "csv.gz", "zsav"]


def spelling(cell):
    """The same for a value and for its usual text."""
    if cell is None or cell == "" or cell != cell:
        return None
    if isinstance(cell, dt.timedelta):
        return "{:02}:{:02}:00".format(*divmod(int(cell.total_seconds()) // 60, 60))
    if isinstance(cell, dt.datetime):
        text = cell.isoformat(" ", "microseconds").rstrip("0").removesuffix(".")
        return text.removesuffix(" 00:00:00")
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def clocks(ending):
    """By column: the format, the zero and the unit."""
    second, day, milli = dt.timedelta(seconds=1), dt.timedelta(1), dt.timedelta(milliseconds=1)
    if ending == "dta":
        formats = [
            ("%tdDD/NN/CCYY", STATA_ZERO, day),
            ("%tc", STATA_ZERO, milli),
            ("%tcHH:MM", None, milli),
        ]
    else:
        formats = [
            ("EDATE10", SPSS_ZERO, second),
            ("DATETIME23.2", SPSS_ZERO, second),
            ("TIME8", None, second),
        ]
    return dict(zip(["day", "stamp", "spell"], formats, strict=True))


def save(ending):
    path, as_text = Path(f"a.{ending}"), [spelling(x) for x in CELLS["big"]]
    if ending in ("csv", "tsv"):
        rows = zip(*([name, *map(spelling, own)] for name, own in CELLS.items()), strict=True)
        return save_csv(path, rows, "," if ending == "csv" else "\t")
    if ending in ("parquet", "feather"):
        (pq.write_table if ending == "parquet" else pa.feather.write_feather)(pa.table(CELLS), path)
    elif ending == "xlsx":
        book = openpyxl.Workbook()
        for j, (name, own) in enumerate((CELLS | {"big": as_text}).items(), 1):
            for k, value in enumerate([name, *own], 1):
                cell = book.active.cell(k, j, repr(value) if type(value) is float else value)
                cell.data_type = {float: "n", str: "s"}.get(type(value), cell.data_type)
        book.save(path)
    else:
        frame = pd.DataFrame(CELLS | {"big": as_text})
        for name, (_, zero, unit) in clocks(ending).items():
            frame[name] = (
                (pd.to_datetime(frame[name]).dt.as_unit("us") - zero) if zero else frame[name]
            ) / unit
        frame = frame.fillna(dict.fromkeys(("zip", "ticks", "big"), ""))
        formats = {name: own[0] for name, own in clocks(ending).items()}
        getattr(pyreadstat, f"write_{ending}")(frame, path, variable_format=formats)
    return path


def load(path):
    """The cells of each column, as the format's own library gives them."""
    ending = path.split(".")[1]
    if ending in ("csv", "tsv"):
        with (gzip.open if "gz" in path else open)(
            path, "rt", encoding="utf-8", newline=""
        ) as file:
            rows = list(csv.reader(file, delimiter="," if ending == "csv" else "\t"))
    elif ending == "xlsx":
        rows = list(openpyxl.load_workbook(path, data_only=True).active.values)
    elif ending in ("parquet", "feather"):
        return (pq if ending == "parquet" else pa.feather).read_table(path).to_pydict()
    else:
        reader = pyreadstat.read_dta if ending == "dta" else pyreadstat.read_sav
        found, about = reader(path, disable_datetime_conversion=True, output_format="dict")
        for name, (_, zero, unit) in clocks(ending).items():
            if about.readstat_variable_types.get(name, "string") != "string":
                assert about.original_variable_types[name][:2] in ("%t", "ED", "SD", "DA", "TI")
                spans = [None if x is None else x * unit for x in found[name]]
                found[name] = [x and zero + x for x in spans] if zero else spans
        return found
    return {name: list(own) for name, *own in zip(*rows, strict=True)}


@pytest.fixture
def weigh(command):
    Path("t.csv").write_text("sex,total\nf,6\nm,14\n")

    def run(source, out, more=""):
        done = command(f"calibrate {source} --targets t.csv --out {out} {more}")
        assert done.exit_code == 0, done.stderr
        return done.stderr

    return run


def in_python(source, out):
    def run():
        data = read_sample(source)
        weights = calopt.calibrate(data, {"sex": {"f": 6, "m": 14}}).weights
        write_sample(data.assign(weight=weights), out)

    return heard(run)[1]


@pytest.mark.parametrize("second", OUTPUTS)
@pytest.mark.parametrize("first", SOURCES)
def test_awkward_columns_survive_every_pair_of_formats(first, second, weigh):
    source = save(first)
    for way in (weigh, in_python):
        said, found = way(source, f"b.{second}"), load(f"b.{second}")
        assert_allclose(np.array(found.pop("weight"), dtype=float), [3, 7, 3, 7])
        for name, own in zip(found, CELLS.values(), strict=True):
            assert list(map(spelling, found[name])) == list(map(spelling, own)), name
        if first == second and way is weigh:
            assert (said, found) == ("", load(str(source)))
        elif first == "parquet" and second in ("sav", "dta", "xlsx"):
            assert "'big'" in said


@pytest.mark.parametrize("second", ["sav", "zsav", "dta"])
@pytest.mark.parametrize("first", ["parquet", "xlsx", "sav", "dta"])
def test_haven_reads_the_same_values(first, second, weigh, r):
    weigh(save(first), f"b.{second}")
    found = r(
        f"""x <- haven::read_{second[-3:]}("{Path.cwd()}/b.{second}")
        for (name in c("day", "stamp", "amount", "weight")) give(name, na.omit(x[[name]]))
        give("classes", c(inherits(x$day, "Date"), inherits(x$stamp, "POSIXct")))
        give("texts", c(x$big[1] == "{2**60 + 1}", x$code[2] == "1.10", x$zip[1] == "01067"))
        give("letters", utf8ToInt(x$words[3]))"""
    )
    assert found["day"].tolist() == [(x - dt.date(1970, 1, 1)).days for x in CELLS["day"] if x]
    assert_allclose(found["stamp"], [1709287201.25, -473299260], rtol=1e-13)
    assert found["amount"].tolist() == [x for x in CELLS["amount"] if x]
    assert found["letters"].tolist() == list(map(ord, CELLS["words"][2]))
    assert [*found["classes"], *found["texts"]] == [1] * 5
    assert_allclose(found["weight"], [3, 7, 3, 7])


def test_what_haven_wrote_comes_back_identical(weigh, r):
    made = f"""library(haven); setwd("{Path.cwd()}")
    x <- data.frame(sex = c("f", "m", "f", "m"), day = as.Date("2020-01-30") + c(0, NA, 2, 3))
    x$qq <- labelled(c(1, 2, tagged_na("a"), 1), c(Yes = 1, No = 2, Refused = tagged_na("a")), "Asked")
    attr(x, "label") <- "Wave 3"
    write_dta(x, "a.dta"); write_dta(x, "old.dta", version = 12); saveRDS(x, "a.rds")
    x$qq <- labelled_spss(c(1, 2, 9, 1), c(Yes = 1, No = 2, Refused = 9), 9, label = "Asked")
    x$t <- hms::hms(c(600, 108900, NA, 1))
    write_sav(x, "a.sav")"""
    r(made)
    for source, out in [
        ("a.dta", "b.dta"),
        ("old.dta", "c.dta"),
        ("a.rds", "d.dta"),
        ("a.sav", "b.sav"),
    ]:
        assert weigh(source, out) == ""
    found = r(
        f"""library(haven); setwd("{Path.cwd()}")
        same <- function(a, b) all(mapply(identical, a, b[names(a)]))
        give("same", c(same(read_dta("a.dta"), read_dta("b.dta")),
                       same(read_dta("old.dta"), read_dta("c.dta")),
                       same(read_sav("a.sav", user_na = TRUE), read_sav("b.sav", user_na = TRUE))))
        d <- read_dta("d.dta")
        give("r", c(na_tag(d$qq[3]) == "a", as_factor(d$qq)[3] == "Refused", d$day[4] == "2020-02-02"))"""
    )
    assert [*found["same"], *found["r"]] == [1] * 6
    assert Path("c.dta").read_bytes()[0] == Path("old.dta").read_bytes()[0]


def test_stata_notes_on_the_file_and_on_columns_are_kept(weigh):
    pd.DataFrame({"sex": SEX}).to_stata("a.dta", version=118, write_index=False)
    raw, notes = Path("a.dta").read_bytes(), b""
    for owner, key, text in [
        (b"_dta", b"note0", b"1"),
        (b"_dta", b"note1", b"Wave 3"),
        (b"sex", b"note1", b"Asked"),
    ]:
        content = owner.ljust(129, b"\0") + key.ljust(129, b"\0") + text + b"\0"
        notes += b"<ch>" + len(content).to_bytes(4, "little") + content + b"</ch>"
    at = raw.index(b"<map>") + 5
    places = np.frombuffer(raw, "<i8", 14, at) + len(notes) * (np.arange(14) > 8)
    raw = raw[:at] + places.tobytes() + raw[at + 112 :]
    Path("a.dta").write_bytes(raw.replace(b"<characteristics>", b"<characteristics>" + notes))
    assert weigh("a.dta", "b.dta") == ""
    assert notes in Path("b.dta").read_bytes()
    assert pyreadstat.read_dta("b.dta")[1].notes == pyreadstat.read_dta("a.dta")[1].notes != []
    assert_allclose(pd.read_stata("b.dta")["weight"], [3, 7, 3, 7])
    assert "notes" in weigh("a.dta", "b.csv")


VIEWS = int(pa.__version__.split(".")[0]) > 20  # earlier ones cannot write them
ARROW = pa.table(
    {
        "sex": pa.array(SEX).dictionary_encode(),
        "small": pa.array([1, None, 3, 4], pa.int8()),
        "money": [Decimal("1.10"), None, Decimal("2.25"), Decimal("0.00")],
        "zoned": pa.array([1, 2, None, 10**18], pa.timestamp("ns", "Europe/Zurich")),
        "lists": [[1, 2], [], None, [3]],
        "parts": [{"a": 1}, None, {"a": 2}, {"a": None}],
        "bytes": [b"\0\1", None, b"", b"x"],
        "view": pa.array(["a", None, "", "b"], pa.string_view() if VIEWS else pa.string()),
        "nothing": pa.nulls(4),
        "nan": [float("nan"), None, float("inf"), 0.0],
    },
    metadata={"owner": "panel"},
)


@pytest.mark.parametrize("ending", OUTPUTS)
def test_the_types_of_arrow_are_kept_or_their_loss_is_named(ending, weigh):
    pq.write_table(ARROW, "a.parquet")
    for way in (weigh, in_python):
        said = way("a.parquet", f"b.{ending}")
        if ending in ("parquet", "feather"):
            found = (pq if ending == "parquet" else pa.feather).read_table(f"b.{ending}")
            assert (said, found.schema.metadata[b"owner"]) == ("", b"panel")
            assert str(found.drop_columns("weight")) == str(pq.read_table("a.parquet"))
        else:
            assert all(f"'{name}'" in said for name in ("lists", "parts", "bytes"))
            assert ("'zoned'" in said) == ("sv" not in ending)


@pytest.mark.parametrize("ending", SOURCES)
def test_a_frame_that_was_read_can_be_edited_and_is_written_as_edited(ending):
    data = heard(read_sample, save(ending))[0]
    first, last = data.index[[0, -1]]
    for name in data:
        data.loc[first, name] = data.loc[last, name]
    heard(write_sample, data, "b.parquet")
    for name, own in load("b.parquet").items():
        assert spelling(own[0]) == spelling(own[-1]), name


def test_the_index_of_pandas_survives(weigh):
    frame = pd.DataFrame({"sex": SEX}, pd.Index(list("wxyz"), name="id"))
    frame.to_parquet("a.parquet")
    for way in (weigh, in_python):
        way("a.parquet", "b.parquet")
        pd.testing.assert_frame_equal(pd.read_parquet("b.parquet")[["sex"]], frame)


def test_a_workbook_gets_its_weights_and_keeps_all_else(weigh):
    book = openpyxl.Workbook()
    for row in [["Wave 3"], [], ["sex", "pay"], *([sex, 1234.5] for sex in SEX), ["Total", 4938]]:
        book.active.append(row)
    book.active["B4"].number_format, book.active.column_dimensions["B"].width = "#,##0.00", 31
    book.create_sheet("Codes").append(["=1+1", "f"])
    book.save("a.xlsx")
    weigh("a.xlsx", "a.xlsx", "--overwrite")
    found = openpyxl.load_workbook("a.xlsx")
    sheet = found.active
    assert [cell.value for cell in sheet["C"]] == pytest.approx(
        [None, None, "weight", 3, 7, 3, 7, None]
    )
    assert (sheet["B4"].number_format, sheet.column_dimensions["B"].width) == ("#,##0.00", 31)
    assert (sheet["A1"].value, found["Codes"]["A1"].value) == ("Wave 3", "=1+1")
    assert "'Codes'" in weigh("a.xlsx", "b.csv", "--weight-name again")


def test_a_text_file_keeps_its_dialect(weigh):
    Path("a.csv").write_bytes("sex;Größe\r\nf;1,80\r\nm;1,7\r\nf;\r\nm;2\r\n".encode("cp1252"))
    weigh("a.csv", "b.csv")
    rows = [line.split(";") for line in Path("b.csv").read_text("cp1252").splitlines()]
    assert [row[1] for row in rows] == ["Größe", "1,80", "1,7", "", "2"]
    assert float(rows[1][2].replace(",", ".")) == pytest.approx(3)
    assert "." not in rows[1][2]


def test_a_failure_in_a_later_file_leaves_the_earlier_ones(command, weigh, monkeypatch):
    save("csv")
    job = 'version = 1\nsample = "a.csv"\n[calibration]\ntargets = "t.csv"\n[output]\nweights = "w.csv"'
    Path("job.toml").write_text(job)
    Path("w.csv").write_text("old")
    before, replace = set(Path().iterdir()), calopt.files.output.os.replace

    def locked(source, place):
        if Path(place).suffix == ".json":
            raise PermissionError(13, "Access is denied")
        replace(source, place)

    monkeypatch.setattr(calopt.files.output.os, "replace", locked)
    assert "job.record.json cannot be written" in command("run job.toml").stderr
    assert (set(Path().iterdir()), Path("w.csv").read_text()) == (before, "old")


def test_an_index_that_fits_by_chance_gives_nobody_anothers_missing_code():
    rows = pd.DataFrame({"id": [2, 3, 1, 4.0], "pay": [-8, -9, 100, -8.0]})
    pyreadstat.write_sav(rows, "a.sav", missing_ranges={"pay": [-8, -9]})
    write_sample(read_sample("a.sav").set_index("id", drop=False), "b.sav")
    assert pyreadstat.read_sav("b.sav", user_missing=True)[0].equals(rows)
    _, said = heard(write_sample, read_sample("a.sav").iloc[::-1].set_axis([1, 2, 3, 4]), "b.sav")
    assert "'pay' are not written" in said
    assert pyreadstat.read_sav("b.sav", user_missing=True)[0]["pay"].dropna().tolist() == [100]


def test_a_source_that_was_replaced_is_not_trusted_for_its_rows():
    rows = pd.DataFrame({"id": [3, 1, 2.0], "pay": [-8, -9, 100.0]})
    pyreadstat.write_sav(rows, "a.sav", missing_ranges={"pay": [-8, -9]})
    data = read_sample("a.sav").sort_values("id")
    for _ in range(2):
        write_sample(data, "a.sav", overwrite=True)
        assert pyreadstat.read_sav("a.sav", user_missing=True)[0]["pay"].tolist() == [-9, 100, -8]


def test_text_keeps_its_spelling_when_rows_are_renumbered_or_columns_renamed():
    save_csv("a.csv", [["id", "x"], [7, "1.50"], [8, "NA"], [9, "5%"]])
    data = read_sample("a.csv")
    write_sample(data.iloc[:0:-1].reset_index(drop=True), "b.csv")
    assert load("b.csv")["x"] == ["5%", "NA"]
    write_sample(data.rename(columns={"x": "y"}), "b.csv")
    assert load("b.csv")["y"] == ["1.50", "NA", "5%"]
    assert "index 'id' is not written" in heard(write_sample, data.set_index("id"), "b.csv")[1]


def test_a_range_that_names_the_rows_is_kept(weigh, command):
    frame = pd.DataFrame({"sex": SEX, "k": range(101, 105)}, pd.RangeIndex(101, 105, name="id"))
    frame.to_parquet("a.parquet")
    weigh("a.parquet", "b.parquet"), weigh("a.parquet", "b.csv")
    assert list(load("b.parquet")) == ["sex", "k", "weight"]
    assert load("b.csv")["id"] == load("b.csv")["k"]
    command("draw a.parquet --n 2 --seed 1 --out c.parquet")
    for name in ("b.parquet", "c.parquet"):
        found = pd.read_parquet(name)
        assert (found.index.name, found.index.tolist()) == ("id", found["k"].tolist())


def test_a_timestamp_that_stata_shows_as_hours_is_no_duration(weigh):
    rows = pd.DataFrame({"sex": SEX, "at": 1.9e12})
    pyreadstat.write_dta(rows, "a.dta", variable_format={"at": "%tcHH:MM"})
    weigh("a.dta", "b.csv")
    assert load("b.csv")["at"][0] == str(STATA_ZERO + dt.timedelta(milliseconds=1.9e12))


def test_numbered_codes_stay_text_though_all_have_two_decimals(weigh):
    codes = ["1.10", "1.11", "1.12", "2.10"]
    weigh(save_csv("a.csv", [["sex", "code"], *zip(SEX, codes, strict=True)]), "b.parquet")
    assert load("b.parquet")["code"] == codes


def test_a_process_that_is_terminated_while_it_writes_leaves_nothing():
    code = """if True:
        import pathlib, signal
        from calopt.files.output import write_all

        def second(path):
            path.write_text("half")
            signal.raise_signal(signal.SIGTERM)

        write_all({pathlib.Path("a.csv"): lambda x: x.write_text("new"), pathlib.Path("b.csv"): second})
    """
    Path("a.csv").write_text("old")
    assert subprocess.run([sys.executable, "-c", code]).returncode == -signal.SIGTERM
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"a.csv": "old"}
