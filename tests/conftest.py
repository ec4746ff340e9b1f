import contextlib
import io
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import calopt
from calopt.cli.main import main


@pytest.fixture(scope="session")
def survey():
    return calopt.synthetic_survey()


@pytest.fixture
def sample(survey):
    return survey[0].copy()


@pytest.fixture
def population(survey):
    return survey[1]


@pytest.fixture
def design(sample):
    return calopt.Design(sample, "d", strata="region", clusters="household", fpc="households")


@pytest.fixture
def targets(population):
    return calopt.Targets.of(population, ["sex", "age", "tax_income"])


@pytest.fixture
def small():
    """Forty rows with unequal weights, and totals that the column `hidden` meets."""
    rng = np.random.default_rng(5)
    data = pd.DataFrame({"g": list("abc") * 13 + ["a"], "h": list("uv") * 20})
    data["x"], data["v"] = rng.uniform(1, 5, (2, 40))
    data["d"] = rng.uniform(3, 12, 40)
    data["y"] = data["x"] ** 2 + rng.normal(size=40)
    tilt = np.exp(0.1 * (data["x"] - 2.7) + rng.normal(0, 0.06, 40))
    data["hidden"] = w = (data["d"] * tilt.clip(0.93, 1.19)).clip(upper=12.4)
    totals = {name: w.groupby(data[name]).sum().to_dict() for name in "gh"}
    return data, {**totals, "x": w @ data["x"]}


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Runs `calopt ARGUMENTS` in an empty folder."""
    monkeypatch.chdir(tmp_path)
    return lambda line: CliRunner().invoke(main, line, catch_exceptions=False)


@pytest.fixture
def run_examples(command):
    """Runs the blocks of a page of the manual, checks their output, and gives the names of its Python."""

    def shown(text):
        """Without the spacing, and the solver's last digits."""
        return " ".join(re.sub(r"Largest relative error .*", "", text).split())

    def run(blocks, page):
        names = {"__name__": "example"}
        printed = io.StringIO()
        for kind, code in blocks:
            if kind == "python":
                with contextlib.redirect_stdout(printed := io.StringIO()):
                    exec(compile(code, page, "exec"), names)
            elif kind == "text":
                assert shown(code) in shown(printed.getvalue()), printed.getvalue()
            elif kind == "console":
                for line in re.findall(r"^\$ calopt (.*)", code.replace("\\\n", ""), re.MULTILINE):
                    done = command(line)
                    assert done.exit_code == 0, done.output
                    printed = io.StringIO(done.stdout)
            else:
                Path(kind.partition("=")[2]).write_text(code, "utf-8")
        return names

    return run


@pytest.fixture(scope="session")
def r(tmp_path_factory):
    """Runs R code on frames; each `give(name, numbers)` in it becomes an entry of the result."""
    probe = ["Rscript", "-e", "library(survey); library(sampling); library(haven); library(laeken)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("needs R with the packages survey, sampling, haven and laeken")

    def run(code, **frames):
        folder = tmp_path_factory.mktemp("r")
        lines = [
            "suppressMessages(library(survey))",
            'give <- function(name, x) cat("@", name, sprintf("%.17g", as.numeric(x)), "\\n")',
        ]
        for name, frame in frames.items():
            frame.to_csv(folder / f"{name}.csv", index=False)
            lines.append(f'{name} <- read.csv("{name}.csv", stringsAsFactors = TRUE)')
        (folder / "code.R").write_text("\n".join([*lines, code]))
        done = subprocess.run(["Rscript", "code.R"], cwd=folder, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        rows = (line.split() for line in io.StringIO(done.stdout) if line.startswith("@ "))
        return {row[1]: np.array(row[2:], dtype=float) for row in rows}

    return run


def pytest_addoption(parser):
    parser.addoption("--rounds", type=int, default=1, help="Rounds of the suite of invariances.")


def pytest_generate_tests(metafunc):
    if "round_" in metafunc.fixturenames:
        metafunc.parametrize("round_", range(metafunc.config.getoption("rounds")))


@pytest.fixture
def poll():
    """Three hundred answers, with numbers where targets have bands, refusals, and several choices."""
    rng, n = np.random.default_rng(16), 300
    voted = rng.random(n) < 0.7
    options = np.array(["tv", "radio", "social media"])
    rows = {
        "land": rng.choice(["Chile", "Peru"], n),
        "sex": rng.choice(["f", "m"], n),
        "age": rng.integers(18, 90, n),
        "area": rng.choice(["north", "east", "south", "west"], n),
        "degree": rng.choice(["yes", "no", "DK"], n, p=[0.45, 0.45, 0.1]),
        "voted": np.where(voted, "yes", "no"),
        "vote": np.where(voted, rng.choice(["A", "B", "C"], n), None),
        "tick": np.where(rng.random(n) < 0.4, 1, np.nan),
        "media": [";".join(options[rng.random(3) < 0.4]) or None for _ in range(n)],
        "pay": rng.lognormal(3, 0.5, n),
        "d": rng.uniform(1, 3, n),
    }
    return pd.DataFrame(rows).assign(y=lambda x: x["age"] / 9 + x["pay"] * (x["sex"] == "f"))


@pytest.fixture
def _in_one_thread():
    """Dask without a pool of threads."""
    with pytest.importorskip("dask").config.set(scheduler="sync"):
        yield
