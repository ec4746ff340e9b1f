"""Selection by permanent random numbers, and Pareto sampling."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import calopt
from calopt import InputError, draw
from calopt.planning.selection.schemes import SCHEMES


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {"x": rng.lognormal(0, 1, 2000), "u": rng.random(2000), "h": np.arange(2000) % 2}
    )
    return rows.assign(y=rows["x"] + rng.normal(size=2000), block=np.arange(2000) // 4)


@pytest.mark.parametrize("start", [0, 0.97])
def test_each_scheme_follows_its_definition_in_any_order(frame, start):
    u, pi = (frame["u"] - start) % 1, calopt.inclusion_probabilities(frame["x"], 300)
    odds = u / (1 - u) * (1 - pi) / pi
    for options, expected in [
        ({}, u.nsmallest(300).index),
        ({"strata": "h"}, u.groupby(frame["h"]).nsmallest(300).index.get_level_values(1)),
        ({"scheme": "bernoulli"}, u.index[u < 0.15]),
        ({"scheme": "poisson", "size": "x"}, u.index[u < pi]),
        ({"size": "x"}, odds.nsmallest(300).index),
    ]:
        drawn = draw(frame[::-1], 300, prn="u", start=start, **options)
        assert set(drawn.data.index) == set(expected)


def test_a_start_rotates_a_sample_or_keeps_two_apart(frame):
    first, rotated, apart = (
        set(draw(frame, 200, prn="u", start=x).data.index) for x in (0, 0.02, 0.5)
    )
    assert len(first - rotated) == (frame["u"] < 0.02).sum()
    assert not first & apart


def test_clusters_and_two_stages(frame):
    frame["v"] = frame.groupby("block")["u"].transform("first")
    blocks = set(frame.groupby("block")["v"].first().nsmallest(20).index)
    assert set(draw(frame, 20, clusters="block", prn="v").data["block"]) == blocks
    frame["u"] = frame["u"].to_numpy()[::-1]
    lowest = frame[frame["block"].isin(blocks)].sort_values("u").groupby("block").head(2)
    assert set(draw(frame, [20, 2], clusters="block", prn=["v", "u"]).data.index) == set(
        lowest.index
    )


def test_pareto_probabilities_against_their_integral():
    """Unit i is drawn if at most n − 1 others have lower odds; and that is near π, as the note says."""
    pi, n, rng = calopt.inclusion_probabilities(np.arange(1.0, 13), 5), 5, np.random.default_rng(0)
    theta = pi / (1 - pi)

    def chance(i):
        def given(u):
            counts, t = np.ones(1), u / (1 - u) / theta[i]
            for p in np.delete(theta * t / (1 + theta * t), i):
                counts = np.convolve(counts, [1 - p, p])
            return counts[:n].sum()

        return integrate.quad(given, 0, 1)[0]

    exact = np.array([chance(i) for i in range(12)])
    counts = np.bincount(
        np.concatenate([SCHEMES["pareto"].select(pi, n, rng).units for _ in range(8000)])
    )
    assert np.abs(counts / 8000 - exact).max() < 4 * 0.5 / np.sqrt(8000)
    assert_allclose(exact, pi, 0.05)
    assert (
        "several percent"
        in draw(pd.DataFrame({"x": np.arange(1.0, 13)}), 5, size="x", scheme="pareto").notes[0]
    )


@pytest.mark.parametrize("options", [{}, {"size": "x"}, {"size": "x", "scheme": "poisson"}])
def test_the_errors_of_a_total_and_of_its_change_over_repeated_numbers(frame, options):
    rng, found, frame = np.random.default_rng(1), [], frame[:500]
    frame = frame.assign(x=np.sqrt(frame["x"]), y=frame["y"].clip(upper=5) + 2)
    later = frame.assign(
        y=frame["y"] + rng.normal(0, 0.3, 500), x=frame["x"] * rng.uniform(0.9, 1.1, 500)
    )
    for _ in range(250):
        u = rng.random(500)
        first = draw(frame.assign(u=u)[20:], 80, prn="u", **options).total("y")
        second = draw(later.assign(u=u)[:-20], 80, prn="u", start=0.02, **options).total("y")
        change = calopt.derive(lambda a, b: b - a, first, second)
        found.append([first.value, change.value, first.se, change.se])
    found = np.array(found)
    assert_allclose(np.sqrt(np.mean(found[:, 2:] ** 2, axis=0)), found[:, :2].std(axis=0), 0.13)
    assert abs(found[:, 0].mean() - frame["y"][20:].sum()) < 4 * found[:, 0].std() / np.sqrt(250)


def test_numbers_that_are_no_random_ones(frame):
    assert draw(frame, 50, prn="u", size="x", scheme="poisson").notes == ()
    assert "not uniform" in draw(frame, 50, prn=frame["u"] / 2).notes[0]
    assert any(
        "follow the sizes" in x
        for x in draw(frame, 50, prn=frame["x"].rank(pct=True), size="x").notes
    )
    assert any("are shared" in x for x in draw(frame, 50, prn=frame["u"].round(2)).notes)
    for message, options in {
        "is missing": {"prn": frame["u"].where(frame.index > 0)},
        "outside 0 to 1": {"prn": "x"},
        "differs within a cluster": {"prn": "u", "clusters": "block"},
        "no use for `prn`": {"prn": "u", "scheme": "systematic"},
        "`start` goes with": {"start": 0.5},
        "both `prn` and `balance`": {"prn": "u", "balance": "x"},
    }.items():
        with pytest.raises(InputError, match=message):
            draw(frame, 50, **options)


def test_a_tie_does_not_part_two_years(frame):
    lowest = frame["u"].nsmallest(30).index
    tied = frame.assign(u=frame["u"].mask(frame.index == lowest[-1], frame["u"][lowest[-2]]))
    errors = [
        calopt.derive(
            lambda a, b: b - a, *(draw(rows, 60, prn="u", start=x).total("y") for x in (0, 1.002))
        ).se
        for rows in (frame, tied)
    ]
    assert_allclose(*errors)
