import json
import os
import subprocess
import sys
from pathlib import Path

import click
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import calopt
from calopt.cli.main import main

SAMPLE = 'id,region,d,note\n007,Zürich,1.50,"a, b"\n008,NA,2.5,\n009,NA,2.5,1e3\n'
TARGETS = "variable,level,total\nregion,Zürich,1200.5\nregion,NA,3000\n"
LINE = "calibrate s.csv --targets t.csv --weights d"


def save(sample=SAMPLE, targets=TARGETS):
    for name, content in (("s.csv", sample), ("t.csv", targets)):
        Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())


def test_the_demo_runs_as_a_module_without_loading_cvxpy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "calopt", "demo"], capture_output=True, text=True
    )
    assert done.returncode == 0
    assert all(word in done.stdout for word in ("synthetic", "before", "after", "se"))
    assert "cvxpy" not in done.stderr


def test_every_cell_comes_back_as_it_came(command):
    save()
    assert command(f"{LINE} --out w.csv").exit_code == 0
    lines = [line.rpartition(",") for line in Path("w.csv").read_text("utf-8").splitlines()]
    assert [line[0] for line in lines] == SAMPLE.splitlines()
    assert_allclose([float(line[2]) for line in lines[1:]], [1200.5, 1500, 1500])


def test_flags_give_what_the_library_gives(command, sample, population, design):
    sample.to_csv("s.csv", index=False)
    population.to_csv("p.csv", index=False)
    rows = [("(population)", None, None, len(population), None)]
    shares = population.groupby(["sex", "age"]).size() / len(population)
    rows += [("sex*age", "*".join(level), None, None, share) for level, share in shares.items()]
    sums = population.groupby("tenure")["tax_income"].sum()
    rows += [("tenure", level, "tax_income", total, None) for level, total in sums.items()]
    pd.DataFrame(rows, columns=["variable", "level", "of", "total", "share"]).to_csv(
        "t.csv", index=False
    )
    done = command(
        f"{LINE} --strata region --clusters household --fpc households --entropy renyi:0.5 "
        "--method gec --frame p.csv --scale tax_income --ratio-bounds 0.6 none --weight-bounds none 42 "
        "--estimate income --estimate region --json"
    )
    expected = calopt.calibrate(
        design,
        calopt.Targets.of(population, [("sex", "age"), ("tax_income", "tenure")]),
        entropy=calopt.Renyi(0.5),
        method="gec",
        frame=population,
        scale="tax_income",
        ratio_bounds=(0.6, None),
        weight_bounds=(None, 42),
    )
    found = json.loads(done.stdout)
    assert found["estimates"][0]["table"][0]["se"] == pytest.approx(expected.mean("income").se)
    assert len(found["estimates"][1]["table"]) == 4
    assert found["diagnostics"]["at_upper"] == expected.diagnostics.at_upper > 0


@pytest.mark.parametrize(
    ("targets", "flags", "status", "words"),
    [
        (TARGETS.replace("NA", "Bern"), "", 2, "no target for 'NA', found in 2 rows (row 3, 4)"),
        (TARGETS + "(population),,4200\n", "", 2, "pass --rescale"),
        (TARGETS + "region,NA,1\n", "", 2, "t.csv, row 4"),
        (TARGETS.replace("total", "totl"), "", 2, "Did you mean 'total'"),
        (TARGETS + "note,,5\n", "", 2, "has 'a, b' in row 2"),
        (TARGETS, "--weight-name D", 2, "another --weight-name"),
        (TARGETS, "--entropy renyi", 2, "renyi:0.5"),
        (TARGETS, "--frame absent.csv --method gec", 2, "absent.csv cannot be read"),
        (TARGETS, "--ratio-bounds 0.5 2", 3, "--best-effort"),
        (TARGETS, "--max-iter 1", 4, "worst misses"),
    ],
)
def test_a_failed_run_says_why_and_writes_nothing(command, targets, flags, status, words):
    save(targets=targets)
    Path("w.csv").write_text("last month")
    done = command(f"{LINE} --out w.csv {flags}")
    assert (done.exit_code, done.stdout) == (status, "")
    assert words in done.stderr
    assert Path("w.csv").read_text() == "last month"
    assert len(list(Path().iterdir())) == 3


def test_an_input_is_replaced_only_on_request(command):
    save()
    assert "--overwrite" in command(f"{LINE} --out s.csv").stderr
    assert Path("s.csv").read_text("utf-8") == SAMPLE
    assert command(f"{LINE} --out s.csv --overwrite").exit_code == 0
    assert "weight" in pd.read_csv("s.csv")


def test_soft_and_household_targets_from_a_file(command, sample, design):
    sample.to_csv("s.csv", index=False)
    Path("t.csv").write_text(
        "variable,level,unit,total,se,low,high\nsex,female,,,,20500,\nsex,male,,19000,50,,\n"
        "tenure,owner,household,11500,,,\ntenure,tenant,household,8500,,,\n"
    )
    done = command(f"{LINE} --same-within household --auto-bounds --out w.csv")
    expected = calopt.calibrate(
        design,
        {"sex": {"female": calopt.Between(20500, None), "male": calopt.Near(19000, 50)}},
        household_targets={"tenure": {"owner": 11500, "tenant": 8500}},
        same_within="household",
        ratio_bounds="auto",
    )
    assert "The ratio bounds were chosen" in done.stdout
    assert_allclose(pd.read_csv("w.csv")["weight"], expected.weights)


def test_allocate_and_draw_from_files(command, population):
    population.to_csv("p.csv", index=False)
    done = command(
        "allocate p.csv --strata region --strata sex --outcome income --cv 0.03 --out a.csv"
    )
    table = calopt.strata_table(population, ["region", "sex"], "income")
    plan = calopt.allocate(table, cv=0.03)
    assert "Allocation of" in done.stdout
    assert pd.read_csv("a.csv")["n"].tolist() == plan.sizes.tolist()
    command("draw p.csv --allocation a.csv --strata region --strata sex --seed 4 --out s.csv")
    drawn = calopt.draw(population, plan, seed=4)
    assert_allclose(
        pd.read_csv("s.csv")[["income", "weight"]], drawn.data[["income"]].assign(w=drawn.weights)
    )

    table.assign(price=range(1, 9)).to_csv("strata.csv")
    found = json.loads(
        command("allocate strata.csv --budget 900 --cost price --json --out b.csv").stdout
    )
    expected = calopt.allocate(table, budget=900, cost=list(range(1, 9)))
    assert (
        [row["n"] for row in found["strata"]]
        == pd.read_csv("b.csv")["n"].tolist()
        == expected.sizes.tolist()
    )
    assert command("allocate strata.csv --n 99999").exit_code == 3
    line = (
        "draw p.csv --clusters household --n 30 --within 2 --size tax_income --scheme pps --seed 1"
    )
    assert json.loads(command(f"{line} --out c.csv --json").stdout)["rows"] == len(
        pd.read_csv("c.csv")
    )


def test_a_total_row_is_not_taken_for_a_stratum(command):
    save("stratum,N,S\na,100,2\nb,300,1\nTotal,400,3\n")
    done = command("allocate s.csv --n 10 --out a.csv")
    assert "row 4, 'Total 400 3' (it adds up the others)" in done.stderr
    assert pd.read_csv("a.csv")["n"].tolist() == [4, 6]


def test_every_flag_has_help():
    options = (x for command in main.commands.values() for x in command.params)
    assert [x.opts for x in options if isinstance(x, click.Option) and not x.help] == []


@pytest.mark.skipif(sys.platform == "win32", reason="needs a terminal of its own")
def test_a_long_step_shows_progress_on_a_terminal(tmp_path):
    import pty
    import termios

    (tmp_path / "s.csv").write_text("g\na\nb\n")
    (tmp_path / "t.csv").write_text("g,total\na,3\nb,4\n")
    slowly = (
        "import time, calopt.jobs.steps as s, calopt.cli.main as m; solve = s.calibrate; "
        "s.calibrate = lambda *a, **k: time.sleep(2.2) or solve(*a, **k); m.main()"
    )
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    line = [sys.executable, "-c", slowly, "calibrate", "s.csv", "--targets", "t.csv"]
    subprocess.run(line, cwd=tmp_path, stdout=subprocess.DEVNULL, stderr=terminal, check=True)
    os.write(terminal, b".")
    assert b"Steps:" in os.read(screen, 10_000)
    os.close(screen)
    os.close(terminal)
