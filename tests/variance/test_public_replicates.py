"""Replicates as public files have them, successive differences, and sampled fractions."""

import re
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import calopt
from calopt import Design, InputError

# The method, its options, and those of R's svrepdesign.
KINDS = [
    ("sdr", {}, 'type = "successive-difference"'),
    ("brr", {}, 'type = "BRR"'),
    ("brr", {"fay": 0.3}, 'type = "Fay", rho = 0.3'),
    ("jackknife", {}, 'type = "JK1", scale = 15 / 16'),
    ("bootstrap", {}, 'type = "bootstrap"'),
]


def released(data, method, **options):
    """The rows with 16 replicates."""
    paired = {"strata": "pair", "clusters": "half"} if method == "brr" else {}
    rows = data.assign(pair=np.arange(len(data)) // 4, half=np.arange(len(data)) % 2)
    weights = Design(rows, "d", **paired).replicate(method, 16, **options).replicate_weights
    return data.join(weights.add_prefix("d"))


@pytest.mark.parametrize(("method", "options", "theirs"), KINDS)
def test_multipliers_follow_from_the_method_as_in_r(method, options, theirs, small, r):
    rows = released(small[0], method, **options)
    found = r(
        f"""for (mse in c(TRUE, FALSE)) {{
          d <- svrepdesign(data = s, weights = ~d, repweights = "drep_", mse = mse, {theirs})
          k <- calibrate(d, ~x, c(300, 900), compress = FALSE)
          give(mse, c(SE(svyratio(~y, ~x, d)), SE(svytotal(~y, k))))
        }}""",
        s=rows,
    )
    for centre, mse in (("sample", "TRUE"), ("mean", "FALSE")):
        design = Design(rows, "d").replicate(method, weights="d*", centre=centre, **options)
        weighted = calopt.calibrate(
            design, calopt.Targets({"x": 900}, population=300), entropy="chi2"
        )
        scale = (
            np.sqrt(15 / 16) if (method, centre) == ("bootstrap", "sample") else 1
        )  # R keeps R − 1
        assert_allclose([design.ratio("y", "x").se, weighted.total("y").se], found[mse] * scale)
        assert "times as much" not in " ".join(design.notes)


@pytest.mark.parametrize("pattern", ["drep_*", "DREP_*", r"drep_\d+", "^drep", re.compile("rep_")])
def test_a_pattern_stands_for_the_columns_that_fit(pattern, small):
    rows = released(small[0], "sdr")
    listed = Design(rows, "d").replicate(weights=list(rows)[-16:], multipliers=0.25).mean("y")
    found = Design(rows, "d").replicate("sdr", weights=pattern).mean("y")
    assert found.se == listed.se
    assert "The replicates are 'drep_1' to 'drep_16'." in found.notes


def test_a_method_that_the_replicates_belie_gets_a_note(small):
    rows = released(small[0], "brr", fay=0.5)
    assert "vary 0.25 times as much" in " ".join(
        Design(rows, "d").replicate("brr", weights="drep*").notes
    )
    with pytest.raises(InputError, match="fewer fit 'repwt"):
        Design(rows, "d").replicate("brr", weights="repwt*")


@pytest.mark.parametrize("count", [40, 60, 64, 80, 160])
def test_successive_differences_follow_the_rows_within_strata(count, small):
    data = small[0].assign(
        home=np.random.default_rng(0).permutation(20).repeat(2), s=[0] * 16 + [1] * 24
    )
    design = Design(data.assign(N=50), "d", strata="s", clusters="home", fpc="N").replicate(
        "sdr", count
    )
    z = (data["d"] * data["y"]).groupby([data["s"], data["home"]], sort=False).sum()
    parts = [
        (1 - len(x) / 50) * len(x) / (len(x) - 1) * (x.diff() ** 2).sum() / 2
        for _, x in z.groupby("s")
    ]
    assert design.total("y").se ** 2 == pytest.approx(sum(parts))
    assert_allclose(design.replicate_weights.mean(axis=1), data["d"])


def test_few_replicates_give_successive_differences_on_average_though_there_is_a_trend():
    design = Design(pd.DataFrame({"y": np.arange(200.0)}))
    variances = [design.replicate("sdr", 20, seed=k).total("y").se ** 2 for k in range(200)]
    assert np.mean(variances) == pytest.approx(100, abs=3 * np.std(variances) / np.sqrt(200))
    with pytest.raises(InputError, match="Give count=32"):
        design.replicate("sdr", 29)


def test_a_job_takes_the_replicates_of_its_file_through_its_steps(small, command):
    rows = released(small[0], "sdr").assign(ok=[1, 1, 1, 0, 1] * 8)
    rows.to_csv("s.csv", index=False)
    Path("t.csv").write_text("h,total\nu,140\nv,160\n")
    Path("j.toml").write_text(
        'version = 1\nsample = "s.csv"\n[design]\nweights = "d"\n[nonresponse]\nresponded = "ok"\n'
        'variables = "g"\n[calibration]\ntargets = "t.csv"\n'
        '[replicates]\nmethod = "sdr"\nweights = "d*"\ncentre = "mean"'
    )
    assert command("run j.toml").exit_code == 0
    command("estimate j.toml y --out e.csv")
    design = Design(rows, "d").replicate("sdr", weights="d*", centre="mean")
    weighted = calopt.calibrate(
        calopt.adjust_nonresponse(design, "ok", "g"), {"h": {"u": 140, "v": 160}}
    )
    assert pd.read_csv("e.csv")["se"][0] == pytest.approx(weighted.mean("y").se)


def test_sampled_fractions_stand_for_counts_in_memory_and_on_dask(design, sample):
    rows = sample.assign(
        f=sample.groupby("region")["household"].transform("nunique") / sample["households"]
    )
    totals = {"sex": {"female": 20300, "male": 19320}}
    expected = calopt.calibrate(design, totals).mean("income").se
    for data in (rows, dd.from_pandas(rows, npartitions=3)):
        own = Design(data, "d", strata="region", clusters="household", fpc="f")
        assert calopt.calibrate(own, totals).mean("income").se == pytest.approx(expected)
    assert_allclose(
        Design(rows, strata="region", clusters="household", fpc="f").weights, 1 / rows["f"]
    )


def test_the_full_sample_among_the_replicates_is_named():
    rows = pd.DataFrame({"d": 10.0, "d1": [17, 3, 10, 10], "d2": [10, 10, 3, 17]})
    design = Design(rows, "d").replicate("sdr", weights=list(rows))
    assert any("'d' has the weights" in note for note in design.notes)
