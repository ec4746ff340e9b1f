"""Maximum entropy and the selection schemes, against enumeration, simulation and R."""

import itertools
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import calopt
from calopt.planning.selection import max_entropy, schemes, streams

X = np.array([3.0, 9, 1, 6, 2, 4])
FRAME = pd.DataFrame({"x": X, "y": [4.0, 7, 2, 9, 1, 3]})


def conditional_poisson(logits, n):
    """Every sample as a row of zeros and ones, and its probability."""
    units = range(len(logits))
    samples = (
        np.array([np.isin(units, chosen) for chosen in itertools.combinations(units, n)]) * 1.0
    )
    return samples, special.softmax(samples @ logits)


@pytest.mark.parametrize("seed", range(30))
def test_max_entropy_against_enumeration(seed):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(2, 11))
    n = int(rng.choice([1, count - 1, rng.integers(1, count)]))
    samples, chances = conditional_poisson(
        (rng.choice([0, 1, 6]) * rng.normal(size=count)).round(), n
    )
    samples = np.c_[samples, np.ones(len(samples)), np.zeros(len(samples))]
    fit = calopt.fit_max_entropy(np.minimum(np.r_[(chances @ samples)[:-2], 1, 0], 1))
    assert_allclose(fit.inclusion_probabilities, chances @ samples, atol=1e-10, rtol=0)
    assert_allclose(
        fit.joint_probabilities(np.arange(count + 2)),
        samples.T * chances @ samples,
        atol=1e-10,
        rtol=0,
    )
    assert fit.entropy == pytest.approx(special.entr(chances).sum(), abs=1e-8)


@pytest.mark.parametrize("n", [1, 2, 600, 2999])
def test_max_entropy_against_the_exact_recursion(n):
    pi = calopt.inclusion_probabilities(np.random.default_rng(n).lognormal(0, 1, 3000), n)
    pi = pi if n < 2999 else 1 - calopt.inclusion_probabilities(pi, 1)
    fit = calopt.fit_max_entropy(pi)
    p = special.expit(fit._logits)

    def chance(without, k):
        table = np.ones(1)
        for each in np.delete(p, without):
            table = np.convolve(table, [1 - each, each])
        return table[k] if k >= 0 else 0

    k, units = fit._count, fit._free[:2]
    assert p[0] * chance([0], k - 1) / chance([], k) == pytest.approx(pi[units[0]], abs=1e-10)
    joint = p[0] * p[1] * chance([0, 1], k - 2) / chance([], k)
    assert fit.joint_probabilities(units)[0, 1] == pytest.approx(joint, rel=1e-9)


def test_max_entropy_agrees_with_r(r):
    pi = calopt.inclusion_probabilities(np.random.default_rng(0).lognormal(0, 1, 40), 9)
    theirs = r('give("joint", sampling::UPmaxentropypi2(u$pi))', u=pd.DataFrame({"pi": pi}))
    assert_allclose(
        calopt.fit_max_entropy(pi).joint_probabilities(range(40)).ravel(),
        theirs["joint"],
        rtol=1e-4,
    )


@pytest.mark.parametrize("bad", [[0.5, 0.7], [1.5, 0.5], [-1, 1], [[1.0]], [np.nan, 1]])
def test_max_entropy_refuses_what_are_not_probabilities(bad):
    with pytest.raises(calopt.InputError, match="robabilities"):
        calopt.fit_max_entropy(bad)


def assert_follows(draws, chances):
    """The samples, as tuples, have these probabilities."""
    counts = Counter(tuple(sorted(map(int, sample))) for sample in draws)
    assert set(counts) <= set(chances)
    expected = np.array(list(chances.values())) * counts.total()
    assert stats.chisquare([counts[sample] for sample in chances], expected).pvalue > 1e-3


def in_order(first, second):
    return {
        (i, j): first[i] * second(i)[j] + first[j] * second(j)[i]
        for i, j in itertools.combinations(range(6), 2)
    }


def chao_chances(x, n):
    """Chao's scheme as a Markov chain, with the removal chances of its general definition."""
    chances = {tuple(range(n)): 1.0}
    for k in range(n, len(x)):
        old, new = (calopt.inclusion_probabilities(x[:m], n) for m in (k, k + 1))
        moved = Counter()
        for sample, chance in chances.items():
            moved[sample] += chance * (1 - new[k])
            for j in sample:
                moved[(*(i for i in sample if i != j), k)] += chance * (1 - new[j] / old[j])
        chances = {sample: chance for sample, chance in moved.items() if chance > 1e-12}
    return chances


def exact_design(name):
    p, units = X / X.sum(), range(6)
    if name == "srs":
        return 3, dict.fromkeys(itertools.combinations(units, 3), 1 / 20)
    if name in ("bernoulli", "poisson"):
        pi = 2 * p if name == "poisson" else np.full(6, 1 / 3)
        subsets = itertools.chain(*(itertools.combinations(units, k) for k in range(7)))
        return 2, {s: np.where(np.isin(units, s), pi, 1 - pi).prod() for s in subsets}
    if name in ("replacement", "pps", "lahiri"):
        p = np.full(6, 1 / 6) if name == "replacement" else p
        return 2, {
            (i, j): p[i] * p[j] * (1 + (i != j))
            for i, j in itertools.combinations_with_replacement(units, 2)
        }
    if name in ("brewer", "durbin"):  # Durbin's own description serves for both
        lift = 1 / (1 - 2 * p)
        return 2, in_order(p, lambda i: p * (lift[i] + lift) / (1 + p @ lift))
    if name == "systematic":
        starts = (np.arange(1000) + 0.5) / 1000
        found = Counter(
            tuple(np.searchsorted(np.cumsum(2 * p), [u, u + 1]).tolist()) for u in starts
        )
        return 2, {sample: count / 1000 for sample, count in found.items()}
    if name == "chao":
        return 2, chao_chances(X, 2)
    samples, chances = conditional_poisson(calopt.fit_max_entropy(2 * p)._logits, 2)
    return 2, {tuple(np.flatnonzero(s).tolist()): c for s, c in zip(samples, chances, strict=True)}


@pytest.mark.parametrize("name", sorted(set(schemes.SCHEMES) - {"pareto", "cube", "local_pivotal"}))
def test_every_scheme_draws_its_design_with_its_variance_and_entropy(name):
    n, chances = exact_design(name)
    scheme, rng = schemes.SCHEMES[name], np.random.default_rng(1)
    pi = scheme.expected_counts(np.ones(6) if scheme.sized is False else X, n)
    first_order = sum(
        chance * np.bincount(np.array(sample, dtype=int), minlength=6)
        for sample, chance in chances.items()
    )
    assert_allclose(first_order, pi, atol=1e-10)
    if name == "max_entropy":
        fit = calopt.fit_max_entropy(pi)
        assert_follows((fit.draw(rng) for _ in range(4000)), chances)
    else:
        assert_follows((scheme.select(pi, n, rng).units for _ in range(8000)), chances)

    options = {"scheme": name, "size": None if scheme.sized is False else "x"}
    drawn = calopt.draw(FRAME, n, seed=3, **options)
    assert bool(drawn.notes) == (name in ("systematic", "chao"))
    if not scheme.replaces and name != "chao":
        assert drawn.entropy == pytest.approx(special.entr(list(chances.values())).sum())
    if drawn.notes or scheme.independent:
        return
    seen = {}
    while len(seen) < len(chances):
        drawn = calopt.draw(FRAME, n, seed=rng, **options)
        if tuple(drawn.data.index) not in seen:
            seen[tuple(drawn.data.index)] = drawn.total("y")
    error = sum(chance * (seen[s].value - 26) ** 2 for s, chance in chances.items())
    assert sum(chance * seen[s].cov.iloc[0, 0] for s, chance in chances.items()) == pytest.approx(
        error
    )


@pytest.mark.parametrize(
    "x", [[50, 1, 2, 1, 30, 3, 9], [1, 1, 1, 1, 1, 1, 1], [1, 2, 4, 8, 16, 32, 20]]
)
def test_chao_with_units_too_large_for_their_place(x):
    pi, rng = calopt.inclusion_probabilities(x, 3), np.random.default_rng(0)
    chances = chao_chances(pi, 3)
    assert_allclose(sum(c * np.isin(range(7), s) for s, c in chances.items()), pi)
    assert_follows((schemes.SCHEMES["chao"].select(pi, 3, rng).units for _ in range(8000)), chances)


def test_the_halving_draw_is_exact(monkeypatch):
    monkeypatch.setattr(max_entropy, "_FEW_TRIES", 0.6)
    samples, chances = conditional_poisson(np.log(X) / 2, 3)
    fit, rng = calopt.fit_max_entropy(chances @ samples), np.random.default_rng(2)
    expected = {tuple(np.flatnonzero(s).tolist()): c for s, c in zip(samples, chances, strict=True)}
    assert_follows((fit.draw(rng) for _ in range(3000)), expected)


def test_streams_give_simple_random_samples():
    rng, pieces = np.random.default_rng(0), [FRAME[:1], FRAME[1:4], FRAME[4:4], FRAME[4:5]]
    chances = dict.fromkeys(itertools.combinations(range(5), 2), 0.1)
    assert_follows((streams.reservoir(pieces, 2, rng)[0].index for _ in range(600)), chances)
    assert_follows(
        (streams.selection_rejection(pieces, 2, 5, rng).index for _ in range(600)), chances
    )
    for options in ({}, {"population": 5}):
        drawn = calopt.draw(iter(pieces), 3, seed=1, **options)
        assert drawn.total("y").se == pytest.approx(calopt.Design(drawn.data, fpc=5).total("y").se)
    with pytest.raises(calopt.InputError, match="had 5 rows"):
        calopt.draw(iter(pieces), 3, population=4)


def test_example_5_1_and_the_systematic_example():
    firms = pd.DataFrame({"size": [100, 200, 300, 1000], "y": [11, 20, 24, 245]})
    for size, chances, variance in (
        (None, [0.25] * 4, 154_488),
        ("size", firms["size"] / 1600, 14_248),
    ):
        totals = {}
        for seed in range(80):
            drawn = calopt.draw(firms, 1, size=size, seed=seed)
            totals[drawn.data.index[0]] = drawn.weights @ drawn.data["y"]
        assert (pd.Series(totals).sort_index() - 300) ** 2 @ chances == pytest.approx(variance)
    drawn = calopt.draw(pd.DataFrame({"x": [10, 20, 30, 40]}), 2, size="x", scheme="systematic")
    assert drawn.entropy == pytest.approx(stats.entropy([0.2, 0.4, 0.4]))


def test_the_households_of_7_2():
    members = [8, 7, 7, 6, 8, 12, 10, 11, 4, 5, 5, 6]
    rows = pd.DataFrame(
        {"c": np.repeat([1, 2, 3], 4), "t": members, "y": [2, 2, 1, 1, 0, 1, 3, 1, 2, 3, 2, 1]}
    )
    found = calopt.Design(rows, clusters="c").ratio("y", "t")
    assert (round(found.value, 3), round(found.se**2, 6)) == (0.213, 0.005302)
    assert found.se**2 / (found.value * (1 - found.value) / 89) == pytest.approx(2.8105, abs=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"n": [3, 2]},
        {"n": [3, 3], "size": ["one", "x"]},
        {"n": [3, 2], "size": "one", "scheme": "pps"},
        {"n": [2, 2], "size": "one", "scheme": ["brewer", "replacement"]},
        {"n": [4, 3], "scheme": ["srs", "bernoulli"]},
        {"n": 3, "size": "one", "scheme": "chao"},
    ],
    ids=str,
)
def test_cluster_samples_are_unbiased_and_so_are_their_variances(options):
    rng = np.random.default_rng(7)
    cluster = np.repeat(np.arange(12), rng.integers(3, 8, 12))
    frame = pd.DataFrame(
        {"c": cluster % 6, "h": cluster // 6, "one": 1, "x": rng.uniform(1, 2, len(cluster))}
    )
    frame["y"] = rng.normal(1, 2, len(frame)) + np.sin(cluster)
    found = [
        calopt.draw(frame, strata="h", clusters="c", seed=rng, **options).total("y")
        for _ in range(400)
    ]
    errors = np.array([each.value for each in found]) - frame["y"].sum()
    excess = np.array([each.cov.iloc[0, 0] for each in found]) - errors**2
    assert abs(errors.mean()) < 3.3 * stats.sem(errors)
    assert abs(excess.mean()) < 3.3 * stats.sem(excess)


def test_a_draw_takes_an_allocation_and_knows_what_a_design_would(population):
    plan = calopt.allocate(calopt.strata_table(population, ["region", "sex"], "tax_income"), 400)
    drawn = calopt.draw(population, plan, seed=1)
    assert drawn.data.groupby(["region", "sex"]).size().tolist() == plan.sizes.tolist()
    assert drawn.data.index.equals(calopt.draw(population, plan, seed=1).data.index)
    counts = population.groupby(["region", "sex"])["d"].transform("size")[drawn.data.index]
    same = calopt.Design(drawn.data, strata=("region", "sex"), fpc=counts)
    assert drawn.mean("income").se == pytest.approx(same.mean("income").se)
    targets = calopt.Targets.of(population, ["age"])
    debiased = calopt.calibrate(drawn, targets, entropy="el", method="gec", frame=population)
    assert debiased.margins["target"].iloc[-1] == pytest.approx(-400)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"n": 2, "scheme": "pps"}, "needs a measure"),
        ({"n": 2, "scheme": "srs", "size": "x"}, "no use for"),
        ({"n": 3, "scheme": "brewer", "size": "x"}, "two units"),
        ({"n": 4, "strata": "g"}, "In g = 'a': n = 4 is out of reach"),
        ({"n": {"a": 1}, "strata": "g"}, "strata 'b'"),
        ({"n": {"a": 1, "b": 1, "c": 1}, "strata": "g"}, "no such strata"),
        ({"n": [2, 2]}, "with `clusters`"),
        ({"n": 2, "seed": -1}, "seed"),
    ],
)
def test_a_bad_draw_names_its_cause(options, words):
    with pytest.raises(calopt.CaloptError, match=words):
        calopt.draw(FRAME.assign(g=list("aaabbb")), **options)
