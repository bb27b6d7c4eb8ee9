"""The Schur complement, the selected inverse and the factor of the inverse, beside dense LAPACK."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh, splu

import krylane
from krylane import InputError
from krylane.direct import schur
from tests.kernels.direct.test_pivoting import hollow_mesh
from tests.matrices import convection, neumann, normal, poisson, stokes


def hermitian(A):
    twist = 0.2j * sp.tril(A, -1)
    return A + twist + twist.conj().T + sp.eye_array(A.shape[0])


def matrices(side):
    A, n = poisson(side, 3), side**3
    flow, units = convection(int(n**0.5), 3.0), sp.diags_array(10 ** (2 * normal(n)))
    return {
        "definite": lambda: units @ A @ units,
        "hermitian": lambda: hermitian(A),
        "indefinite": lambda: A - 1.3 * sp.eye_array(n),
        "complex symmetric": lambda: A - (0.4 + 0.1j) * sp.eye_array(n),
        "saddle point": lambda: stokes(int((n / 3) ** 0.5) * (1 if side < 15 else 2)),
        "general": lambda: flow if side < 15 else A + 0.3 * sp.tril(A, -1),
        "matched": lambda: flow[np.random.default_rng(0).permutation(flow.shape[0])],
        "hollow hermitian": lambda: hollow_mesh(side, "hermitian", True, 3),
        "hollow general": lambda: hollow_mesh(side, "general", False, 3),
        "disconnected": lambda: sp.block_diag([A, poisson(5), [[2.0]]]),
    }


@pytest.mark.parametrize("name", matrices(2))
def test_the_selected_inverse_is_the_inverse_on_the_pattern(name):
    A = sp.csr_array(matrices(10)[name]())
    Z, exact = krylane.Solver(A, method="direct").selected_inverse(), np.linalg.inv(A.toarray())
    pattern = (A.toarray() != 0) | np.eye(A.shape[0], dtype=bool)
    assert Z.format == "csr"
    assert Z.nnz >= pattern.sum()
    units = np.sqrt(abs(exact).max(axis=1)[:, None] * abs(exact).max(axis=0))
    assert (abs(Z.toarray() - exact) / units)[pattern].max() < 1e-8


def test_the_selected_inverse_of_panels_cut_from_one_supernode():
    A = normal(300, 300) + 30 * np.eye(300)
    np.testing.assert_allclose(
        krylane.Solver(A).selected_inverse().toarray(), np.linalg.inv(A), atol=1e-12
    )


@pytest.mark.parametrize(("side", "count"), [(6, 40), (18, 5), (18, 150)])
@pytest.mark.parametrize("name", matrices(2))
def test_the_schur_complement_is_that_of_superlu(name, side, count, monkeypatch):
    A = sp.csr_array(matrices(side)[name]())
    indices = np.random.default_rng(1).permutation(A.shape[0])[:count]
    if name.startswith("hollow"):  # whole pairs, so that the rest is well conditioned
        indices = np.arange(count - count % 2)[::-1]
    if name == "saddle point":  # a pressure needs its velocities
        indices = A.shape[0] - 1 - np.arange(count)
    if name == "matched":
        A, indices = (
            sp.block_array([[A, None], [None, sp.eye_array(count)]], format="lil"),
            A.shape[0] + np.arange(count),
        )
        A[indices, np.arange(count)] = A[np.arange(count) + 9, indices] = 1
        A = sp.csr_array(A)
    if (side, count) == (18, 150) and name in ("definite", "hermitian", "general", "disconnected"):
        monkeypatch.delattr(schur, "_by_columns")  # a partial factorisation must serve these
    rest = np.setdiff1d(np.arange(A.shape[0]), indices)
    S, V = (
        krylane.Solver(A, preconditioner="none").schur_complement(indices),
        normal(len(indices), 3),
    )
    inner = splu(sp.csc_array(A[rest][:, rest]))
    exact = A[indices][:, indices] @ V - A[indices][:, rest] @ inner.solve(A[rest][:, indices] @ V)
    assert (abs(S @ V - exact) / (abs(S) @ abs(V))).max() < 1e-7


def test_a_floating_body_has_a_singular_schur_complement():
    S = krylane.Solver(poisson(18, 3, neumann)).schur_complement(np.arange(18**2))
    assert abs(S.sum(axis=1)).max() < 1e-12 < np.linalg.eigvalsh(S)[1]


def test_schur_complements_onto_all_none_and_bad_indices():
    solver = krylane.Solver(A := np.array([[4.0, 1, 0], [2, 0, 0], [0, 0, 3]]))
    np.testing.assert_array_equal(solver.schur_complement([2, 0, 1]), A[[2, 0, 1]][:, [2, 0, 1]])
    assert solver.schur_complement([]).shape == (0, 0)
    for indices, cause in (
        ([0, 0], "twice"),
        ([3], "from 0 to 2"),
        ([-1], "from 0 to 2"),
        ([0.5], "whole numbers"),
        ([True, False, False], "whole numbers"),
        ([[0]], "whole numbers"),
        ([0], "singular once"),
    ):
        with pytest.raises(InputError, match=cause):
            solver.schur_complement(indices)


@pytest.mark.parametrize("name", ["definite", "hermitian", "disconnected"])
def test_the_inverse_factor_is_a_square_root(name):
    A = sp.csr_array(matrices(8)[name]())
    solver, identity = krylane.Solver(A), np.eye(A.shape[0])
    R = solver.inverse_factor()
    dense, v = R @ identity, normal(len(identity)) + 1j
    np.testing.assert_allclose(dense.conj().T @ A @ dense, identity, atol=1e-11)
    np.testing.assert_allclose(R @ v, dense @ v, rtol=1e-9)
    np.testing.assert_allclose(R.H @ v.real, dense.conj().T @ v.real, rtol=1e-9)
    np.testing.assert_allclose(R.H @ identity, dense.conj().T, atol=1e-12 * abs(dense).max())
    solver.update(4 * A)
    np.testing.assert_allclose(R @ v, dense @ v / 2, rtol=1e-9)


def test_what_has_no_inverse_says_so():
    singular = poisson(20, 2, neumann)
    with pytest.raises(InputError, match="singular to working precision"):
        krylane.Solver(singular).selected_inverse()
    for A in (singular, poisson(20) - sp.eye_array(400), convection(20, 1.0)):
        with pytest.raises(InputError, match="positive definite"):
            krylane.Solver(A).inverse_factor()
    with pytest.raises(InputError, match=r"singular.*shift"):
        eigsh(singular, 3, sigma=0, OPinv=krylane.Solver(singular, method="direct").inverse())
