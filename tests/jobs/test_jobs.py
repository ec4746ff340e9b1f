"""Job files, records, and the commands around them."""

import hashlib
import json
import logging
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import calopt
from calopt import progress
from calopt.cli.main import _Bar
from calopt.jobs.execution import execute, open_job

JOB = """
version = 1
sample = "sample.csv"

[design]
weights = "d"
strata = "region"
clusters = "household"

[nonresponse]
responded = "answered"
variables = ["sex", "tax_income"]

[calibration]
targets = "targets.xlsx"
entropy = "renyi:0.5"
ratio_bounds = [0.4, "none"]

[replicates]
method = "bootstrap"
count = 5
seed = 3

[[estimates]]
outcome = "income"
by = "tenure"

[[estimates]]
outcome = "income"
statistic = "ratio"
over = "tax_income"

[output]
weights = "weighted.csv"
replicates = true
estimates = "estimates.xlsx"
"""


@pytest.fixture
def expected(command, sample, population, targets):
    """Writes the job and its inputs, and does the same through the library."""
    sample["answered"] = np.arange(len(sample)) % 4 > 0
    sample["region"] = sample["region"].astype(
        str
    )  # strata in the same order get the same replicates
    sample.to_csv("sample.csv", index=False)
    population[["sex", "age", "tax_income"]].to_parquet("population.parquet")
    assert (
        command(
            "targets population.parquet sex age tax_income --population --out targets.xlsx"
        ).exit_code
        == 0
    )
    Path("job.toml").write_text(JOB)
    design = calopt.Design(sample, "d", strata="region", clusters="household")
    design = calopt.adjust_nonresponse(design, "answered", ["sex", "tax_income"])
    weighted = calopt.calibrate(
        design, targets, entropy=calopt.Renyi(0.5), ratio_bounds=(0.4, None)
    )
    return weighted.replicate("bootstrap", 5, seed=3)


def test_a_job_gives_what_the_library_gives_every_time(command, expected, sample):
    assert command("run job.toml").exit_code == 0
    first, written = Path("weighted.csv").read_bytes(), pd.read_csv("weighted.csv")
    assert_allclose(written["weight"], expected.weights.reindex(sample.index, fill_value=0))
    assert_allclose(
        written.loc[sample["answered"], "weight_rep_2"], expected.replicate_weights["rep_2"]
    )
    errors = [
        *expected.mean("income", by="tenure").table["se"],
        expected.ratio("income", "tax_income").se,
    ]
    assert_allclose(pd.read_excel("estimates.xlsx", engine="openpyxl")["se"], errors)
    record = json.loads(Path("job.record.json").read_text())
    assert record["sha256"]["sample"] == hashlib.sha256(Path("sample.csv").read_bytes()).hexdigest()
    assert record["job"]["calibration"]["entropy"] == "renyi:0.5"
    assert record["software"]["calopt"] == calopt.__version__
    assert_allclose([row["after"] for row in record["margins"]], expected.margins["after"])
    command("run job.toml")
    assert Path("weighted.csv").read_bytes() == first


def test_estimates_come_later_from_a_run_that_still_holds(command, expected):
    assert "no record" in command("estimate job.toml income").stderr
    command("run job.toml")
    written = pd.read_csv("weighted.csv", dtype=str)
    written["double"] = 2 * written["income"].astype(float)
    written.to_csv("weighted.csv", index=False)
    found = json.loads(command("estimate job.toml income double --statistic total --json").stdout)
    assert_allclose(
        [x["table"][0]["se"] for x in found["estimates"]],
        expected.total("income").se * np.array([1, 2]),
    )
    written.assign(income=written["double"]).to_csv("weighted.csv", index=False)
    assert "under a new name" in command("estimate job.toml income").stderr
    written[::-1].to_csv("weighted.csv", index=False)
    assert "sample's order" in command("estimate job.toml income").stderr
    Path("job.toml").write_text(JOB.replace("0.4", "0.3"))
    Path("sample.csv").write_text(Path("sample.csv").read_text() + "\n")
    assert "[calibration] and sample.csv changed" in command("estimate job.toml income").stderr


def test_new_columns_are_refused_if_only_long_ids_show_that_rows_have_moved(command):
    rows = pd.DataFrame({"home": 10**14 + np.array([1, 1, 2, 2]), "g": "a"})
    rows.to_csv("s.csv", index=False)
    Path("t.csv").write_text("g,total\na,8\n")
    Path("job.toml").write_text(
        'version = 1\nsample = "s.csv"\n[calibration]\ntargets = "t.csv"\n[output]\nweights = "w.csv"'
    )
    command("run job.toml")
    written = pd.read_csv("w.csv").assign(y=[1, 2, 3, 4])
    written.to_csv("w.csv", index=False)
    assert command("estimate job.toml y").exit_code == 0
    written.iloc[[0, 2, 1, 3]].to_csv("w.csv", index=False)
    assert "Restore its order" in command("estimate job.toml y").stderr


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "ratio_bounds",
            "ratio_bound",
            "no key calibration.ratio_bound. Did you mean 'ratio_bounds'",
        ),
        ("[design]", "[desing]", "Did you mean 'design'"),
        ("by =", "bye =", "Did you mean 'by'"),
        ("count = 5", 'count = "5"', "replicates.count is '5'"),
        ('responded = "answered"', "", "nonresponse.responded is missing"),
        ('over = "tax_income"', "", "go together"),
        ("version = 1", "version = 3", "newer calopt"),
        ("version = 1", "version", "not valid TOML"),
        ('"weighted.csv"', '"job.toml"', "one of the inputs"),
        ('"weighted.csv"', '"weighted.doc"', "must end in"),
    ],
)
def test_a_mistake_in_a_job_is_named_and_nothing_is_written(command, old, new, message):
    Path("job.toml").write_text(JOB.replace(old, new))
    done = command("run job.toml --json")
    assert (done.exit_code, [path.name for path in Path().iterdir()]) == (2, ["job.toml"])
    assert message in json.loads(done.stdout)["error"]


def test_check_lists_every_problem_at_once(command):
    Path("s.csv").write_text("sex,age,pay,d\nf,young,1,2\nfemal,old,two,2\nm,,3,-1\nm,old,4,2\n")
    Path("t.csv").write_text(
        "variable,level,total\nsex,f,5\nsex,m,5\nage,young,4\nage,old,4\nage,mid,4\npay,,9\nzone,a,10"
    )
    done = command("check s.csv --targets t.csv --weights d --thin 2 --json")
    messages = [problem["message"] for problem in json.loads(done.stdout)["problems"]]
    for part in [
        "'two' in row 3",
        "no column 'zone'",
        "negative",
        "no target for 'femal'",
        "'age' is missing",
        "no sample rows for 'mid'",
        "sum to 12",
        "fewer than 2 rows in 'f' (1)",
    ]:
        assert any(part in message for message in messages), part
    assert done.exit_code == 2


def test_a_filled_in_template_passes_the_check(command, sample):
    sample.to_csv("s.csv", index=False)
    command("targets s.csv sex*tenure income*sex --percent --out t.csv")
    assert "row 2" in command("check s.csv --targets t.csv").stderr
    template = pd.read_csv("t.csv")
    template.assign(percent=[25] * 4 + [None] * 2, total=[None] * 4 + [7e8] * 2).to_csv(
        "t.csv", index=False
    )
    done = command("check s.csv --targets t.csv --weights d")
    assert (done.exit_code, done.stdout.splitlines()[-1]) == (0, "No problems found.")
    assert (
        "names in row 1; 1,340 rows (2 to 1,341) of 11 columns. As numbers: 'income', 'd'."
        in done.stdout
    )
    assert "'sex*tenure' (4 levels, percentages)" in done.stdout


def test_compare_takes_several_bounds_and_writes_its_report(command, expected):
    line = (
        "compare sample.csv --targets targets.xlsx --weights d --outcome income --entropy kl --json"
    )
    done = command(
        f"{line} --ratio-bounds 0.999 1.001 --ratio-bounds 0.5 2 --report r.html --out c.csv"
    )
    assert [row["status"] for row in json.loads(done.stdout)["comparison"]] == ["infeasible", "ok"]
    assert pd.read_csv("c.csv")["ratio_bounds"].tolist() == ["0.999 to 1.001", "0.5 to 2"]
    assert "Comparison" in Path("r.html").read_text()


def test_a_failure_writes_only_the_diagnosis_that_was_asked_for(command, expected):
    line = (
        "calibrate sample.csv --targets targets.xlsx --weights d --ratio-bounds 0.999 1.001 --json"
    )
    done = command(f"{line} --out w.csv --report r.html --diagnosis why.html")
    assert (done.exit_code, Path("w.csv").exists(), Path("r.html").exists()) == (3, False, False)
    assert "The targets that conflict" in Path("why.html").read_text()
    assert json.loads(done.stdout)["conflict"]


def test_an_estimate_on_an_item_with_gaps_names_its_flag(command):
    Path("s.csv").write_text("g,y\na,1\na,\nb,3\nb,5\n")
    Path("t.csv").write_text("g,total\na,4\nb,4\n")
    line = "calibrate s.csv --targets t.csv --estimate y --json"
    assert "--omit-missing" in command(line).stderr
    found = json.loads(command(f"{line} --omit-missing").stdout)
    assert_allclose(found["estimates"][0]["table"][0]["estimate"], 3)


def test_progress_is_logged_for_a_bar_to_follow(caplog):
    bar, seen = _Bar(), []
    with caplog.at_level(logging.DEBUG, progress.LOG.name):
        assert list(progress.tracked("ab", "Letters")) == ["a", "b"]
    for record in caplog.records:
        bar.emit(record)
        seen.append([each.n for each in bar._bars.values()])
    assert seen == [[0], [1], []]


def test_a_job_runs_without_the_command_line(expected):
    results = execute(open_job(Path("job.toml")))
    assert_allclose(results.record["margins"]["after"], expected.margins["after"])
    assert {"weighted.csv", "job.record.json"} <= {path.name for path in Path().iterdir()}


@pytest.mark.parametrize("output", ["--out table.doc", "--report report.csv"])
def test_a_comparison_refuses_the_name_of_an_output_before_it_reads_anything(command, output):
    done = command(f"compare absent.csv --targets absent.xlsx {output}")
    assert (done.exit_code, "must end in" in done.stderr) == (2, True)
