"""A business survey by commands, beside the same in Python."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import calopt


@pytest.fixture
def firms(command):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"id": np.arange(250), "x": rng.lognormal(3, 1, 250).round(2)})
    rows = rows.assign(
        s=rows["x"] / 5, r=rng.uniform(0.6, 1, 250), had=(rng.random(250) < 0.05) * 1
    )
    rows = rows.assign(trade=rng.choice(["a", "b"], 250), land=rng.choice(["n", "s"], 250))
    rows.to_csv("firms.csv", index=False)
    return pd.read_csv("firms.csv")


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--cv 0.05 --sd s --response-rate r", {"cv": 0.05, "sd": "s", "response_rate": "r"}),
        (
            "--budget 70 --cost 1 --cost 2 --cost 3 --mean s",
            {"budget": 70, "cost": [1, 2, 3], "mean": "s"},
        ),
        (
            "--n 40 --take-all 1 --minimum 3 --maximum 12",
            {"n": 40, "take_all": 1, "minimum": 3, "maximum": 12},
        ),
        ("--n 40 --method cum_sqrt_f --bins 20", {"n": 40, "method": "cum_sqrt_f", "bins": 20}),
    ],
)
def test_stratify_and_draw(firms, command, flags, options):
    cut = calopt.stratify(firms, "x", 3, **options)
    done = command(f"stratify firms.csv x --count 3 {flags} --out cut.csv --plan plan.csv --json")
    assert json.loads(done.stdout)["boundaries"] == cut.boundaries.tolist()
    assert pd.read_csv("cut.csv")["stratum"].tolist() == cut.labels.tolist()
    command("draw cut.csv --strata stratum --allocation plan.csv --seed 1 --out drawn.csv")
    assert pd.read_csv("drawn.csv").groupby("stratum").size().tolist() == cut.table["n"].tolist()


def test_a_register_keeps_its_numbers_and_births_get_others(firms, command):
    line = "--n 30 --prn u --seed 1 --out drawn.csv --register"
    command(f"draw firms.csv {line} first.csv")
    first = pd.read_csv("first.csv")
    assert set(pd.read_csv("drawn.csv")["id"]) == set(first.nsmallest(30, "u")["id"])
    pd.concat([first[5:], firms[:9].assign(id=range(300, 309))]).to_csv("next.csv", index=False)
    assert "is missing in 9 rows" in command("draw next.csv --n 30 --prn u --out drawn.csv").output
    command(f"draw next.csv {line} second.csv")
    second = pd.read_csv("second.csv")
    assert_allclose(second["u"][:245], first["u"][5:], 1e-13)
    assert not second["u"][245:].isin(first["u"]).any()
    assert command("draw second.csv --n 30 --prn u --start 0.5 --out drawn.csv").exit_code == 0
    assert pd.read_csv("drawn.csv")["u"].min() >= 0.5
    assert "Give --seed" in command("draw firms.csv --n 30 --out drawn.csv").output


def test_a_later_wave_with_limits_by_type_of_domain(firms, command):
    table = calopt.strata_table(firms, ["trade", "land"], "x").reset_index()
    groups = firms.groupby(["trade", "land"])
    expected = calopt.allocate(
        table,
        domains=["trade", "land"],
        domain_cv={"trade": 0.2, "land": 0.15},
        response_rate=groups["r"].mean().to_numpy(),
        already=groups["had"].sum().to_numpy(),
    )
    command(
        "allocate firms.csv --strata 'trade*land' --outcome x --domains trade --domains land --domain-cv "
        "trade=0.2 --domain-cv land=0.15 --response-rate r --already had --out plan.csv"
    )
    assert_allclose(pd.read_csv("plan.csv")[["n", "total"]], expected.table[["n", "total"]])
    line = "--strata 'trade*land' --allocation plan.csv --allocation-column total --seed 1 --out both.csv"
    command(f"draw firms.csv {line}")
    assert len(pd.read_csv("both.csv")) == expected.table["total"].sum()
    table[["W", "S"]].to_csv("shares.csv", index=False)
    found = json.loads(command("allocate shares.csv --margin 2 --json").stdout)
    assert [row["n"] for row in found["strata"]] == calopt.allocate(
        table[["W", "S"]], margin=2
    ).sizes.tolist()


@pytest.mark.parametrize("option", ["balance", "spread"])
def test_the_flags_of_a_balanced_or_spread_file(firms, command, option):
    done = command(
        f"draw firms.csv --n 40 --{option} x --{option} trade --seed 3 --out drawn.csv --json"
    )
    rows, flags = pd.read_csv("drawn.csv"), json.loads(done.stdout)["flags"]
    drawn = calopt.draw(firms, 40, seed=3, **{option: ["x", "trade"]})
    assert rows["id"].tolist() == drawn.data["id"].tolist()
    pd.DataFrame({"variable": ["(population)"], "total": [250]}).to_csv("size.csv", index=False)
    done = command(
        f"calibrate drawn.csv --targets size.csv {flags} --weight-name final --estimate r --json"
    )
    [found] = json.loads(done.stdout)["estimates"]
    given = {"x": firms["x"].sum(), "trade": None} if option == "balance" else ["x", "trade"]
    expected = calopt.Design(rows, "weight", fpc="weight_fpc", **{option: given}).mean("r")
    assert found["table"][0]["se"] == pytest.approx(expected.se)
    assert expected.se == pytest.approx(drawn.mean("r").se, rel=0.05)


def test_a_plan_of_stratify_is_topped_up_twice(firms, command):
    command(
        "stratify firms.csv x --count 3 --n 30 --response-rate 0.5 --out cut.csv --plan first.csv"
    )
    assert (
        "All are taken to respond"
        in command("allocate first.csv --n 20 --already n --out second.csv").output
    )
    command("allocate second.csv --n 10 --already total --out third.csv")
    assert pd.read_csv("third.csv")[["already", "n", "total"]].sum().tolist() == [50, 10, 60]
    line = "draw cut.csv --strata stratum --allocation third.csv --seed 1 --out drawn.csv"
    assert "--allocation-column total" in command(line).output
