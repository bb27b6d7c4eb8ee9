"""Operators apply to a block of columns as they do to each one."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from krylane import InputError
from krylane.operators.wrapped import as_operator
from tests.matrices import normal

A = sp.random_array((70, 50), density=0.1, rng=0)
FORMS = {
    "matrix": A,
    "with matmat": aslinearoperator(A),
    "without rmatmat": LinearOperator(A.shape, A.__matmul__, A.T.__matmul__),
    "vectors alone": SimpleNamespace(
        shape=A.shape, dtype=A.dtype, matvec=A.__matmul__, rmatvec=A.T.__matmul__
    ),
}


@pytest.mark.parametrize("factor", [1, 1 + 2j])
@pytest.mark.parametrize("form", FORMS)
def test_a_block_gets_the_products_of_its_columns(form, factor):
    operator, X, Y = as_operator("A", FORMS[form]), factor * normal(50, 3), factor * normal(70, 3)
    operator.apply_block(X, image := np.empty_like(Y))
    np.testing.assert_allclose(image, A @ X)
    operator.apply_adjoint_block(Y, image := np.empty_like(X))
    np.testing.assert_allclose(image, A.T @ Y)


def test_a_missing_adjoint_and_a_block_of_the_wrong_shape_are_named():
    with pytest.raises(InputError, match="no rmatvec"):
        as_operator("A", LinearOperator(A.shape, A.__matmul__)).apply_adjoint_block(
            normal(70, 3), np.empty((50, 3))
        )
    narrow = SimpleNamespace(shape=A.shape, dtype=A.dtype, matvec=None, matmat=lambda X: X)
    with pytest.raises(InputError, match=r"shape \(50, 3\), but must have shape \(70, 3\)"):
        as_operator("A", narrow).apply_block(normal(50, 3), np.empty((70, 3)))
