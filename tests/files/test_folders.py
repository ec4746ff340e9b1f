"""A folder of Parquet files comes out file by file as it went in, with one more column."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import calopt
from calopt.files import folder

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame(
    {
        "sex": RNG.choice(["f", "m"], 60),
        "region": np.repeat(["01", "02", "a/b"], 20),
        "home": np.arange(60) // 3 % 7,
        "d": RNG.integers(1, 5, 60),
        "y": RNG.normal(size=60),
    },
    pd.Index(RNG.permutation(60) + 500, name="id"),
)
TOTALS = {"sex": {"f": 90, "m": 110}, "region": {"01": 50, "02": 70, "a/b": 80}}
LINE = "calibrate rows --targets t.json --weights d --clusters home --estimate y --out out --json"


def assert_weighted(command):
    Path("t.json").write_text(json.dumps({"totals": TOTALS}))
    done = command(LINE)
    assert done.exit_code == 0, done.stderr
    expected = calopt.calibrate(calopt.Design(ROWS, "d", clusters="home"), TOTALS)
    [estimate] = json.loads(done.stdout)["estimates"][0]["table"]
    assert estimate["se"] == pytest.approx(expected.mean("y").se)
    by_y = pd.Series(expected.weights.to_numpy(), ROWS["y"])
    places = [path.relative_to("rows") for path in Path("rows").rglob("*.parquet")]
    for place in places:
        before, after = (pq.ParquetFile(top / place).read() for top in ("rows", "out"))
        assert after.drop_columns("weight").equals(before, check_metadata=True)
        assert_allclose(after["weight"], by_y[after["y"].to_pylist()])
    assert len(list(Path("out").rglob("*.*"))) == len(places)
    return done.stderr


def test_the_index_and_the_partition_columns_are_kept(command):
    ROWS.to_parquet("rows", partition_cols=["region"])
    Path("rows/_SUCCESS").touch()
    assert assert_weighted(command) == ""
    assert sorted(pd.read_parquet("out").index) == sorted(ROWS.index)


def test_files_with_other_schemas_and_many_row_groups_stay_as_they_are(command, monkeypatch):
    monkeypatch.setattr(folder, "_PART", 6)
    Path("rows").mkdir()
    parts = [
        ROWS[:20].astype({"sex": "category", "home": "int8"}).assign(picks=[[1, 2]] * 20),
        ROWS[20:45].astype({"d": float, "home": float}).iloc[:, ::-1],
        ROWS[45:].assign(big=pd.array([None, *range(2**60, 2**60 + 14)], "Int64")),
        ROWS[:0],
    ]
    for k, part in enumerate(parts):
        pq.write_table(pa.Table.from_pandas(part), f"rows/{k}.parquet", row_group_size=4)
    Path("rows/README.txt").write_text("Wave 3")
    assert "Not used in rows: 'README.txt'" in assert_weighted(command)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(b"PAR1xx"), "b.parquet cannot be read as a Parquet file"),
        (lambda path: ROWS.assign(d="many").to_parquet(path), "column 'd' must hold numbers"),
        (lambda path: ROWS.drop(columns="sex").to_parquet(path), "'sex'.* missing"),
    ],
)
def test_a_file_that_does_not_fit_is_named_and_nothing_is_written(spoil, message, command):
    Path("rows").mkdir()
    ROWS.to_parquet("rows/a.parquet")
    spoil(Path("rows/b.parquet"))
    Path("t.json").write_text(json.dumps({"totals": TOTALS}))
    done = command(LINE)
    assert done.exit_code == 2
    assert re.search(message, done.stderr)
    assert sorted(path.name for path in Path().iterdir()) == ["rows", "t.json"]
