"""The structured matrix and its factorisation against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from calopt.convex.arrays import dense
from calopt.convex.matrix.basis import Basis
from calopt.convex.matrix.blocks import Coded, Stored
from calopt.convex.matrix.constraint_matrix import ConstraintMatrix
from calopt.convex.matrix.factor import Factor


def build(n, sizes, seed=0):
    rng = np.random.default_rng(seed)
    codes = [rng.integers(size, size=n) for size in sizes]
    x, table = rng.normal(size=(3, n)), sparse.csr_array(sparse.random(n, 4, 0.3, random_state=1))
    parts = [x[0], *(Coded(c, s) for c, s in zip(codes, sizes, strict=True))]
    parts += [Coded(codes[0], sizes[0], x[1]), Stored(table), x[2]]
    dummies = [np.eye(size)[c] for c, size in zip(codes, sizes, strict=True)]
    written = np.column_stack([x[0], *dummies, dummies[0] * x[1][:, None], table.toarray(), x[2]])
    return ConstraintMatrix.of(parts), written, rng


SHAPES = [(30, [2]), (500, [3, 1, 4, 2, 9]), (70_001, [5, 7, 2, 11, 3]), (1500, [3, 700, 600])]


@pytest.mark.parametrize(("n", "sizes"), SHAPES)
def test_the_three_products(n, sizes):
    matrix, written, rng = build(n, sizes)
    v, w = rng.normal(size=(written.shape[1], 2)), rng.random(n)
    assert matrix.shape == written.shape
    assert_allclose(matrix.dot(v), written @ v, atol=1e-10)
    assert_allclose(matrix.dot(v[:, 0]), written @ v[:, 0], atol=1e-10)
    assert_allclose(matrix.totals(w), w @ written, atol=1e-9)
    assert_allclose(dense(matrix.gram(w)), written.T * w @ written, atol=1e-9)
    assert_allclose(matrix.absolute_totals(w, w @ written), w @ np.abs(written), atol=1e-9)


@pytest.mark.parametrize(("n", "sizes"), SHAPES)
def test_products_with_another_matrix_and_subsets(n, sizes):
    matrix, written, rng = build(n, sizes)
    other, other_written, _ = build(n, [6, 2], seed=1)
    h, rows = rng.random(n), rng.integers(n, size=20)
    assert_allclose(dense(matrix.cross(other, h)), written.T * h @ other_written, atol=1e-9)
    assert_allclose(matrix.take(rows).to_sparse().toarray(), written[rows])


@pytest.mark.parametrize(("n", "sizes"), SHAPES)
def test_a_singular_system_is_solved_on_its_rank(n, sizes):
    matrix, written, rng = build(n, sizes)
    gram = matrix.gram(np.ones(n))
    right = dense(gram) @ rng.normal(size=(written.shape[1], 2))
    factor = Factor(gram, 1e-10)
    assert factor.kept.sum() == np.linalg.matrix_rank(dense(gram), hermitian=True)
    assert_allclose(gram @ factor.solve(right), right, atol=1e-7)


@pytest.mark.parametrize("noise", [0, 1e-8, 1e-4])
def test_regression_on_a_basis_survives_near_collinearity(noise):
    rng = np.random.default_rng(2)
    x, z, y = rng.normal(size=(3, 200))
    codes = rng.integers(3, size=200)
    basis = Basis(ConstraintMatrix.of([Coded(codes, 3), x, 1 + x + noise * z]), np.ones(200))
    fitted = basis.matrix.dot(basis.factor.solve(basis.matrix.totals(y)))
    plain = np.column_stack([np.eye(3)[codes], x, z * (noise > 0)])
    assert_allclose(fitted, plain @ np.linalg.lstsq(plain, y, rcond=None)[0], atol=1e-6)
    assert basis.null.shape[1] == (noise == 0)


def test_long_matrices_which_go_in_chunks_agree_with_dense_algebra():
    rng = np.random.default_rng(2)
    n, sizes = 70_000, (2, 8, 9, 51, 5)
    codes, x, h = [rng.integers(size, size=n) for size in sizes], *rng.random((2, n))
    matrix = ConstraintMatrix.of(
        [*(Coded(c, size) for c, size in zip(codes, sizes, strict=True)), x]
    )
    written = np.column_stack([*(np.eye(size)[c] for c, size in zip(codes, sizes, strict=True)), x])
    v = rng.normal(size=written.shape[1])
    assert_allclose(matrix.dot(v), written @ v, atol=1e-12)
    assert_allclose(matrix.totals(h), h @ written)
    assert_allclose(matrix.gram(h), written.T * h @ written)
    assert_allclose(matrix.take(slice(5, 9)).dot(v), written[5:9] @ v)
