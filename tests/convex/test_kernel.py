"""The compiled kernel, held to NumPy and to dense algebra."""

import math
import multiprocessing
import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_info

import calopt
from benchmarks import workloads
from calopt.convex import kernel
from calopt.convex.batch import Batch
from calopt.convex.entropy import BY_NAME, Logit, PseudoHuber, Renyi, link
from calopt.convex.kernel import passes
from calopt.convex.matrix import Coded, ConstraintMatrix
from calopt.convex.program import Program, compiled_pass, evaluate, ratios_at
from calopt.convex.solvers.backend import Settings
from calopt.convex.solvers.together import small_raking

needs_kernel = pytest.mark.skipif(kernel.compiled is None, reason=kernel.IN_USE)

ENTROPIES = [*BY_NAME.values(), Renyi(1), Renyi(0.5), Renyi(2.3), Renyi(-0.7), PseudoHuber(2)]
ENTROPIES += [Logit(0.5, 2), Logit(0.2, math.inf)]


def both_ways(monkeypatch, work):
    found = work()
    with monkeypatch.context() as patch:
        patch.setattr(kernel, "compiled", None)
        return found, work()


def random_matrix(rng, rows, margins, valued=0, numeric=0):
    def coded(values=None):
        cells = int(rng.choice([1, 2, 5, 40, 140]))
        spread = rng.random((cells, 3)) if rng.random() < 0.2 else None
        return Coded(rng.integers(cells, size=rows), cells, values, spread)

    parts = [coded() for _ in range(margins)] + [rng.normal(size=rows) for _ in range(numeric)]
    parts += [coded(rng.normal(size=rows)) for _ in range(valued)]
    return ConstraintMatrix.of([parts[k] for k in rng.permutation(len(parts))])


def program_of(entropy, matrix, base, offset, scale=1.0, bounds=None):
    none, (lower, upper) = np.zeros(matrix.shape[1]), bounds or entropy.domain
    return Program(entropy, matrix, base, offset, scale, lower, upper, none, none, none, none + 1)


def test_the_version_says_which_loops_are_in_use():
    def said(**more):
        line = [sys.executable, "-m", "calopt", "--version"]
        return subprocess.run(line, env=os.environ | more, capture_output=True, text=True).stdout

    assert said(CALOPT_KERNEL="numpy").startswith(f"calopt, version {calopt.__version__}\n")
    assert "NumPy, as CALOPT_KERNEL asks" in said(CALOPT_KERNEL="numpy")
    assert ("Row loops: compiled" in said()) == (kernel.compiled is not None)


@needs_kernel
@pytest.mark.parametrize("seed", range(40))
def test_the_three_products_are_those_of_the_dense_matrix(seed):
    rng = np.random.default_rng(seed)
    rows, margins = int(rng.choice([1, 7, 512, 1300])), int(rng.integers(7))
    matrix = random_matrix(rng, rows, margins, rng.integers(3), rng.integers(not margins, 10))
    x, v, h = matrix.to_sparse().toarray(), rng.normal(size=matrix.shape[1]), rng.normal(size=rows)
    assert matrix.compiled_gram
    for own, part in (
        (matrix, slice(None)),
        (matrix.take(slice(rows // 2, None)), slice(rows // 2, None)),
    ):
        assert_allclose(own.dot(v), x[part] @ v, atol=1e-11)
        assert_allclose(own.totals(h[part]), h[part] @ x[part], atol=1e-11)
        assert_allclose(own.gram(h[part]), x[part].T * h[part] @ x[part], atol=1e-11)
    assert_allclose(pickle.loads(pickle.dumps(matrix)).totals(h[::-1]), h[::-1] @ x, atol=1e-11)


@needs_kernel
@pytest.mark.parametrize("entropy", ENTROPIES, ids=lambda x: x.name)
def test_each_link_is_that_of_its_entropy_also_past_its_range(entropy):
    far = [0, 1e-300, 1e-9, 2, 700, 709.7, 745, 800, 1e200]
    u = np.concatenate([np.linspace(-6, 6, 1001), far, np.negative(far)])
    program = program_of(entropy, ConstraintMatrix.of([u]), np.ones(len(u)), 0.0)
    with np.errstate(all="ignore"):
        expected = link(entropy, u)
    assert compiled_pass(program)
    # Under sinh, a very small r is the difference of two large numbers.
    assert_allclose(
        ratios_at(program, np.ones(1)), expected, 1e-14, 1e-13 * (entropy.name == "sinh") + 1e-320
    )
    assert np.isnan(ratios_at(program, np.array([np.nan]))).all()


@needs_kernel
@pytest.mark.parametrize("seed", range(60))
def test_weights_and_totals_are_those_of_numpy(seed, monkeypatch):
    rng, rows = np.random.default_rng(seed), 700
    entropy = ENTROPIES[seed // 2 % len(ENTROPIES)] if seed % 2 else BY_NAME["kl"]
    if isinstance(entropy, Logit):
        entropy = Logit(rng.uniform(0.1, 0.5, rows), rng.uniform(2, 3, rows))
    matrix = random_matrix(rng, rows, rng.integers(1, 8), 0, rng.integers(2) * (seed % 4 > 0))

    def some(low, high):
        return rng.uniform(low, high, rows) if rng.random() < 0.3 else rng.uniform(low, high)

    offset = entropy.derivative(np.full(rows, 1.5)) * some(0.9, 1.1)
    offset = float(offset[0]) if np.ptp(offset) == 0 else offset
    bounds = (some(1.3, 1.45), some(1.55, 1.7)) if rng.random() < 0.5 else None
    program = program_of(entropy, matrix, rng.random(rows), offset, some(1, 2), bounds)
    multipliers = 0.01 * rng.normal(size=matrix.shape[1])
    for ours, theirs in zip(
        *both_ways(monkeypatch, lambda: evaluate(program, multipliers)), strict=True
    ):
        assert_allclose(ours, theirs, 1e-12, 1e-12)


@needs_kernel
def test_a_program_works_when_it_is_read_back_from_bytes_that_are_not_aligned():
    """As those are that Dask has sent, or has spilled to disk."""
    rng, buffers = np.random.default_rng(0), []
    entropy = Logit(rng.uniform(0.1, 0.5, 99), 2)
    program = program_of(entropy, random_matrix(rng, 99, 3, 1, 2), rng.random(99), rng.random(99))
    multipliers = 0.1 * rng.normal(size=program.matrix.shape[1])
    expected = evaluate(program, multipliers)
    data = pickle.dumps(program, 5, buffer_callback=buffers.append)
    again = pickle.loads(data, buffers=[memoryview(b" " + x.raw().tobytes())[1:] for x in buffers])
    assert not again.base.flags.aligned
    assert_array_equal(evaluate(again, multipliers)[1], expected[1])
    assert_array_equal(again.matrix.gram(again.base), program.matrix.gram(program.base))


@needs_kernel
def test_raking_takes_multipliers_whose_own_factors_would_overflow():
    codes = np.arange(400) % 200
    matrix = ConstraintMatrix.of([Coded(codes, 200), Coded(codes[::-1].copy(), 200)])
    multipliers = np.repeat([900.0, -899.0], 200)
    assert_allclose(
        ratios_at(program_of(BY_NAME["kl"], matrix, np.ones(400), 0.0), multipliers), np.e
    )


@needs_kernel
def test_each_member_of_a_batch_gets_its_own_sums(monkeypatch):
    rng = np.random.default_rng(0)
    program = program_of(BY_NAME["kl"], random_matrix(rng, 2000, 3, 1, 2), rng.random(2000), 0.0)
    for batch in (
        Batch.of_groups(program, np.array([1, 600, 1113, 2000])),
        Batch.of_bases(program, list(rng.random((4, 2000)))),
    ):
        members, at = np.array([0, 2, 3]), 0.1 * rng.normal(size=(3, program.matrix.shape[1]))

        def work(batch=batch, members=members, at=at):
            ratios = np.zeros(len(batch.base))
            totals = batch.evaluate(members, at, ratios)
            return totals, ratios, batch.totals(members, ratios), batch.grams(members, ratios)

        for ours, theirs in zip(*both_ways(monkeypatch, work), strict=True):
            assert_allclose(ours, theirs, 1e-12, 1e-11)


@needs_kernel
@pytest.mark.parametrize("margins", range(1, 6))
def test_replicates_that_are_raked_side_by_side_get_the_numbers_of_each_alone(margins):
    rng, rows = np.random.default_rng(margins), 70_000
    matrix = ConstraintMatrix.of([Coded(rng.integers(90, size=rows), 90) for _ in range(margins)])
    program = program_of(BY_NAME["kl"], matrix, np.ones(rows), 0.1, bounds=(0.9, 1.3))
    bases, at, ratios = (
        rng.random((9, rows)),
        0.1 * rng.normal(size=(9, 90 * margins)),
        np.empty((9, rows)),
    )
    totals = Batch.of_bases(program, list(bases)).evaluate(np.arange(9), at, ratios)
    for k, base in enumerate(bases):
        r, own = evaluate(replace(program, base=base), at[k])
        assert_array_equal(ratios[k], r)
        assert_array_equal(totals[k], own)


@needs_kernel
def test_arrays_that_do_not_fit_are_refused_and_never_read():
    compiled = ConstraintMatrix.of([Coded(np.array([0, 1, 2]), 3)]).compiled
    [block] = compiled.blocks
    for blocks, spans, w in (
        (((np.array([0, 1, 3], np.int16), *block[1:]),), None, np.ones(3)),
        (((np.array([0, -1, 2], np.int16), *block[1:]),), None, np.ones(3)),
        (((np.array([0, 1, 2]), *block[1:]),), None, np.ones(3)),
        (((*block[:4], np.array([0, 1, 3])),), None, np.ones(3)),
        ((block,), None, np.ones(2)),
        ((block,), np.array([0, 4, 0]), np.ones(9)),
        ((block,), np.array([0, 3, 1]), np.ones(3)),
    ):
        for name, shape in (("totals", 3), ("grams", (3, 3))):
            with pytest.raises(ValueError, match="The kernel cannot use"):
                getattr(kernel.compiled, name)(blocks, spans, w, np.zeros(shape))


def large_weights(_=None):
    work = workloads.make(120_000, (2, 8, 51), numeric=1)
    return calopt.calibrate(work.data, work.targets, weights="d").weights.to_numpy()


@needs_kernel
def test_no_weight_depends_on_the_number_of_threads(monkeypatch):
    found, before = [], [x["num_threads"] for x in threadpool_info()]
    monkeypatch.setattr(passes, "_ROWS_A_PART", 10_000)
    for count in (1, 2, 3, 8):
        monkeypatch.setattr(passes, "thread_count", lambda count=count: count)
        found.append(large_weights())
    with ThreadPoolExecutor(3) as callers:
        found += callers.map(large_weights, range(3))
    for weights in found[1:]:
        assert_array_equal(weights, found[0])
    assert [x["num_threads"] for x in threadpool_info()] == before


@needs_kernel
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:This process.*multi-threaded:DeprecationWarning")
def test_a_forked_process_starts_its_own_threads(monkeypatch):
    monkeypatch.setattr(passes, "thread_count", lambda: 2)
    expected = large_weights()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_array_equal(pool.apply_async(large_weights).get(60), expected)
    assert_array_equal(large_weights(), expected)


@needs_kernel
@pytest.mark.parametrize("options", [{}, {"ratio_bounds": (0.6, 1.8)}, {"weight_bounds": (9, 45)}])
@pytest.mark.parametrize("seed", range(4))
def test_a_small_raking_has_the_weights_and_multipliers_of_the_usual_solver(
    seed, options, monkeypatch
):
    work = workloads.make(900, (2, 6, 5, 3), seed=seed)
    data = work.data.assign(copy=work.data["c1"], d=work.data["d"] * (np.arange(900) > seed))
    targets = work.targets | {"copy": work.targets["c1"]}
    found, expected = both_ways(
        monkeypatch, lambda: calopt.rake(data, targets, weights="d", **options)
    )
    fit = calopt.calibration.result.solved_groups(found)[0].fit
    assert small_raking(fit.program, Settings(1e-9)).history == found.diagnostics.history
    assert small_raking(replace(fit.program, low=2 * fit.program.low), Settings(1e-9)) is None
    assert_allclose(found.weights, expected.weights, 1e-8)
    assert_allclose(found.margins["multiplier"], expected.margins["multiplier"], atol=1e-8)


@needs_kernel
@pytest.mark.parametrize("seed", range(3))
def test_a_seed_gives_one_balanced_sample_and_one_rounding(seed, monkeypatch):
    work = workloads.make(1500, (3, 4), numeric=3, seed=seed)
    raked = calopt.calibrate(work.data, work.targets, weights="d")
    for call in (
        lambda: calopt.draw(work.data, 30, strata="c0", size="d", balance=["x0", "x1"], seed=seed),
        lambda: raked.rounded(seed),
    ):
        found, expected = both_ways(monkeypatch, call)
        assert found.weights.equals(expected.weights)
