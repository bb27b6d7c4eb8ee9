"""The product kernels against SciPy's."""

import numpy as np
import pytest
import scipy.sparse as sp

from krylane.operators.tiled import Tiled
from krylane.operators.wrapped import as_operator
from krylane.runtime import threads
from tests.matrices import normal


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("unit", [1, 1 + 2j])
def test_products(count, unit):
    matrix = unit * sp.random_array((210_000, 200_000), density=2e-5, rng=0, format="csr")
    x, y = unit * normal(200_000), unit * normal(210_000)
    with threads.limited_to(count):
        A, image, back = as_operator("A", matrix), np.empty_like(y), np.empty_like(x)
        assert Tiled.suits(A)
        for form in (A, Tiled(A)):
            image[:] = np.nan
            form.apply(x, image)
            np.testing.assert_allclose(image, matrix @ x, atol=1e-12)
        A.apply_adjoint(y, back)
        np.testing.assert_allclose(back, matrix.conj().T @ y, atol=1e-12)
        np.testing.assert_allclose(A.column_squares(y.real), abs(matrix.T).power(2) @ y.real)
