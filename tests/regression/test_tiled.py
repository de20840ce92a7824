import os
import subprocess
import sys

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


@pytest.mark.slow
def test_the_papers_largest_kernel_does_not_crash_threaded_blas():
    script = """
import numpy as np
from srlab.regression import tiled
kernel = tiled.add_gram(None, np.ones((16382, 800)), True)
kernel[np.diag_indices_from(kernel)] += 1
print(tiled.cholesky(kernel)[0, 0] ** 2)
"""
    env = {k: v for k, v in os.environ.items() if not k.startswith("OPENBLAS")} | {
        "OPENBLAS_NUM_THREADS": "2"
    }
    done = subprocess.run([sys.executable, "-c", script], env=env, capture_output=True, text=True, check=True)
    assert float(done.stdout) == pytest.approx(801)
