import numpy as np
import pytest

from srlab.regression import tiled


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(tiled, "_TILE", 8)


@pytest.mark.parametrize("of_rows", [True, False])
@pytest.mark.parametrize("shape", [(5, 7), (8, 9), (16, 23)])
def test_products_add_up_to_numpys(shape, of_rows):
    a, b = np.random.default_rng(0).normal(size=(2, *shape))
    total = tiled.add_gram(tiled.add_gram(None, a, of_rows), b, of_rows)
    expected = a @ a.T + b @ b.T if of_rows else a.T @ a + b.T @ b
    np.testing.assert_allclose(np.tril(total), np.tril(expected), atol=1e-12)


@pytest.mark.parametrize("n", [5, 9, 16, 23])
def test_the_factor_is_numpys_and_an_indefinite_matrix_has_none(n):
    a = np.random.default_rng(0).normal(size=(n, 2 * n))
    lower = np.asfortranarray(np.tril(a @ a.T))
    found = tiled.cholesky(lower.copy(order="F"))
    np.testing.assert_allclose(np.tril(found), np.linalg.cholesky(a @ a.T), atol=1e-10)
    lower[-1, -1] = 0
    assert tiled.cholesky(lower) is None


def test_no_symmetric_routine_sees_more_than_a_tile(monkeypatch):
    """Threaded OpenBLAS crashes in them on large matrices. `make bench ARGS=paper-j1j2` runs the real size."""
    sides = []

    def watched(routine, side_of):
        def call(*arguments, **options):
            sides.append(len(side_of(result := routine(*arguments, **options))))
            return result

        return call

    monkeypatch.setattr(tiled.blas, "dsyrk", watched(tiled.blas.dsyrk, lambda result: result))
    monkeypatch.setattr(tiled.lapack, "dpotrf", watched(tiled.lapack.dpotrf, lambda result: result[0]))
    for n in (8, 23):
        tiled.cholesky(tiled.add_gram(None, np.eye(n), True))
    assert max(sides) == 8
