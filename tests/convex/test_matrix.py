"""The structured matrix and its factorisation against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from calopt.convex.arrays import dense
from calopt.convex.matrix import factor
from calopt.convex.matrix.basis import Basis
from calopt.convex.matrix.blocks import Coded, Stored
from calopt.convex.matrix.constraint_matrix import ConstraintMatrix
from calopt.convex.matrix.factor import Factor
from calopt.convex.matrix.sparse_gram import gram_of
from calopt.errors import ConvergenceError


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


@pytest.mark.parametrize(
    ("rows", "columns", "entries", "way"),
    [
        (200, 30, 3, "_Product"),
        (9000, 1200, 6, "_Pairs"),
        (3000, 90, 40, "_Panels"),
        (700, 6000, 30, "_Product"),
    ],
)
def test_each_way_to_the_gram_of_a_sparse_table(rows, columns, entries, way):
    rng = np.random.default_rng(0)
    places = (
        rng.integers(1, rows, size=rows * entries),
        rng.integers(columns, size=rows * entries),
    )
    table = sparse.csr_array((rng.normal(size=rows * entries), places), shape=(rows, columns))
    gram = gram_of(table)
    assert type(gram).__name__ == way
    for h in (rng.random(rows), rng.normal(size=rows)):
        assert abs(sparse.csr_array(gram(h)) - table.T @ sparse.diags(h) @ table).max() < 1e-10


@pytest.mark.parametrize("steps", [2000, 2])
def test_a_system_that_would_fill_is_solved_by_gradients_or_else_densely(monkeypatch, steps):
    monkeypatch.setattr(factor, "_LARGEST_DENSE", 500)
    monkeypatch.setattr(factor, "_MOST_STEPS", steps)
    rng = np.random.default_rng(0)
    table = sparse.csr_array(sparse.random(6000, 1500, 4 / 1500, random_state=1))
    gram, b = sparse.csr_array(table.T @ table), rng.normal(size=(1500, 3))
    found = Factor(gram, 1e-14)
    assert sparse.issparse(found._rest)
    assert_allclose(gram @ found.solve(b), b, atol=1e-8)
    assert_allclose(gram @ found.solve(b[:, 0]), b[:, 0], atol=1e-8)
    monkeypatch.setattr(factor, "_LAST_RESORT", 0)
    monkeypatch.setattr(factor, "_MOST_STEPS", 2)
    with pytest.raises(ConvergenceError, match="conjugate gradients"):
        Factor(gram, 1e-14).solve(b)


def test_refactoring_follows_changes_of_values_and_of_places():
    rng, refactoring = np.random.default_rng(0), factor.Refactoring()
    for width in (1, 1, 1, 2, 2):
        table = sparse.diags(
            [rng.random(3000 - k) + 0.1 for k in range(width + 1)], range(width + 1)
        )
        gram, ridge, b = sparse.csr_array(table.T @ table), rng.random(3000), rng.normal(size=3000)
        x = refactoring(gram, ridge)(b)
        assert_allclose(gram @ x + ridge * x, b, atol=1e-9)
    assert refactoring._solver is not None
