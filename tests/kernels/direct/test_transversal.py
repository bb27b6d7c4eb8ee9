"""The matching by pattern is a largest one, and is found in few rounds."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linear_sum_assignment

import krylane
from krylane.direct.transversal import largest_matching
from krylane.inputs.checks import as_csr
from krylane.operators.csr import Csr
from krylane.runtime import slices
from tests.matrices import normal


def shuffled(A):
    rng, n = np.random.default_rng(0), A.shape[0]
    return sp.csr_array(A)[rng.permutation(n)][:, rng.permutation(n)]


def upwind(side):
    line = sp.diags_array([-1.0, 2.0], offsets=[-1, 0], shape=(side, side))
    return sp.kronsum(line, line, format="csr")


def test_it_is_as_large_as_the_best_assignment():
    rng = np.random.default_rng(0)
    for n in rng.integers(1, 60, 500):
        pattern = rng.random((n, n)) < rng.uniform(0.5, 6) / n
        rows = largest_matching(Csr(as_csr("A", sp.csr_array(1.0 * pattern))))
        columns = np.flatnonzero(rows >= 0)
        assert pattern[rows[columns], columns].all()
        best = pattern[linear_sum_assignment(pattern, maximize=True)].sum()
        assert len(set(rows[columns])) == len(columns) == best


@pytest.mark.parametrize(("block", "most"), [(1, 0), (2, 100)])
def test_a_shuffled_triangle_takes_few_rounds(block, most):
    A, rounds = shuffled(sp.kron(upwind(150), np.ones((block, block)))), []
    with slices.observed(lambda phase, share: rounds.append(share)):
        assert largest_matching(Csr(as_csr("A", A))).min() == 0
    assert len(rounds) <= most


@pytest.mark.parametrize("side", [60, 150])
def test_a_shuffled_upwind_matrix_is_solved(side):
    A, x = shuffled(upwind(side)), normal(side**2)
    solver = krylane.Solver(A, method="direct")
    np.testing.assert_allclose(solver.solve(A @ x).x, x, atol=1e-12)
    assert solver.slogdet()[1] == pytest.approx(side**2 * np.log(4))
