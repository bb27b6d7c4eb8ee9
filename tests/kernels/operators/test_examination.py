"""What products alone reveal of an operator, against the matrix behind it."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from scipy.spatial import Delaunay

from krylane.analysis import probing, spectra
from krylane.analysis.sketch import Sketch
from krylane.analysis.translation import recovered_stencil
from krylane.inputs.checks import as_csr
from krylane.operators import Stencil
from krylane.operators.wrapped import as_operator
from tests.matrices import normal, poisson
from tests.operators import Counted


def finish(search):
    """Return what a search found, and the products that it announced."""
    announced = 0
    while True:
        try:
            announced += next(search)
        except StopIteration as end:
            return end.value, announced


def mesh(n):
    corners = Delaunay(np.random.default_rng(0).random((n, 2))).simplices
    edges = corners.ravel(), np.roll(corners, 1, axis=1).ravel()
    return sp.csr_array((normal(corners.size), edges)) + sp.eye_array(n)


UPWIND = [[0, -2, 0], [-1, 4, 0], [0, 0, 0]]
SPARSE = {
    "five points": (lambda: poisson(40), 8),
    "a box in three dimensions": (lambda: Stencil(normal(3, 3, 3), (9, 10, 12)).tocsr(), 45),
    "periodic and upwind": (lambda: Stencil(UPWIND, (30, 31), True).tocsr(), 60),
    "a complex band": (lambda: Stencil(normal(21) + 1j * normal(21, seed=1), 500).tocsr(), 22),
    "three fields": (lambda: sp.kron(poisson(15), normal(3, 3), format="csr"), 80),
    "an unstructured mesh": (lambda: mesh(3000), 130),
}  # fmt: skip


@pytest.mark.parametrize("name", SPARSE)
def test_a_sparse_matrix_is_recovered_without_its_pattern(name):
    matrix, most = SPARSE[name][0](), SPARSE[name][1]
    A = as_operator("A", box := Counted(matrix))
    copy, announced = finish(probing.without_pattern(A, probing.sampled_offsets(A)))
    assert abs(copy.matrix - matrix).max() < 1e-13 and copy.is_exact
    assert box.products - probing.SAMPLED_COLUMNS == announced <= most


@pytest.mark.parametrize("symmetric", [True, False])
def test_a_dense_row_is_exact_only_where_it_mirrors_its_column(symmetric):
    matrix = poisson(30).tolil()
    matrix[7] = normal(900)
    matrix = sp.csr_array(matrix + matrix.T if symmetric else matrix)
    A = as_operator("A", aslinearoperator(matrix))
    copy, _ = finish(probing.without_pattern(A, probing.sampled_offsets(A)))
    wrong = np.flatnonzero(abs(copy.matrix - matrix).sum(axis=1) > 1e-12)
    assert (copy.is_exact, list(wrong)) == (symmetric, [] if symmetric else [7])


def test_a_pattern_gives_the_entries_within_it_and_no_copy_if_it_is_wrong():
    matrix = as_csr("A", mesh(2000))
    A = as_operator("A", box := Counted(matrix))
    copy = probing.by_pattern(A, matrix)
    assert (copy.matrix != matrix).nnz == 0 and box.products < 25
    assert probing.by_pattern(A, as_csr("A", sp.triu(matrix))) is None


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize(
    ("grid", "widths"), [((90,), (179,)), ((8, 13), (15, 9)), ((4, 6, 5), (7, 5, 9))]
)
def test_a_stencil_and_its_grid_are_recovered(grid, widths, periodic):
    matrix = Stencil(normal(*widths), grid, periodic).toarray()
    stencil, _ = finish(recovered_stencil(as_operator("A", aslinearoperator(matrix))))
    assert (stencil.grid, stencil.periodic) == (grid, periodic)
    np.testing.assert_allclose(stencil.toarray(), matrix, atol=1e-11)
    matrix[40, 50] += 1e-6
    assert finish(recovered_stencil(as_operator("A", aslinearoperator(matrix))))[0] is None


@pytest.mark.parametrize("name", ["Fourier", "cosine", "sine"])
def test_a_transform_takes_the_diagonal_in_its_basis(name):
    A = Stencil(normal(13, 5), (5, 6))
    spectrum = spectra._spectrum(A, name, is_exact=False)
    basis = spectrum.backward(np.eye(30).reshape(5, 6, 30)).reshape(30, 30)
    expected = np.linalg.solve(basis, A.toarray() @ basis).diagonal()
    np.testing.assert_allclose(spectrum.values.ravel(), expected, atol=1e-12)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_sketch_finds_the_large_eigenvalues_above_a_shift(sign):
    vectors = scipy.linalg.qr(normal(400, 400) + 1j * normal(400, 400, seed=1))[0]
    values = 0.5 ** np.arange(400) + 1e-6
    matrix = sign * (vectors * values) @ vectors.conj().T
    sketch = Sketch(as_operator("A", aslinearoperator(matrix)))
    assert sketch.grow(20) and sketch.grow(50)
    np.testing.assert_allclose(sketch.values[::-1][:15], values[:15], rtol=0.05)
    assert sketch.floor == pytest.approx(1e-6, rel=0.2)
