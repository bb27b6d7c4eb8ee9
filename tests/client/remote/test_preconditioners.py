"""Approximations, a solver's preconditioner and the test of small fields, through a server."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import krylane
from krylane import InputError, LinearSystem
from tests.fields import assert_right_by_field, two_fields
from tests.matrices import assert_near, assert_solved, convection, normal, poisson

A, NEAR, B = convection(40, 1.0), convection(40, 1.3), normal(1600)


def test_an_approximation_travels_with_a_call_a_job_and_a_kept_solver(client):
    local = krylane.solve(A, B, approximation=NEAR)
    with client.solver(A, approximation=NEAR) as solver:
        results = [
            client.solve(aslinearoperator(A), B, approximation=NEAR),
            (job := client.submit(LinearSystem(A, B), approximation=NEAR)).result(),
            solver.solve(B),
        ]
    job.delete()
    for result in results:
        assert_solved(A, B, result)
        assert (result.preconditioner, result.iterations) == ("direct", local.iterations)


def test_the_preconditioner_is_the_local_one(client):
    matrix, X = sp.csr_array(A + 0.1j * sp.eye_array(1600)), normal(1600, 2)
    local = krylane.Solver(matrix, preconditioner="ilu").preconditioner()
    with client.solver(matrix, preconditioner="ilu") as solver:
        M = solver.preconditioner()
        for ours, theirs in ((M @ B, local @ B), (M @ X, local @ X), (M.H @ B, local.H @ B)):
            assert_near(ours, theirs, 1e-12)
        with pytest.raises(InputError, match="is nan"):
            M @ (np.nan * B)


def test_a_matrix_near_a_given_as_preconditioner_is_warned_of(client):
    small = poisson(4)
    with pytest.warns(UserWarning, match="Give it as approximation"):
        client.solve(small, np.ones(16), preconditioner=small)
    with pytest.warns(UserWarning, match="Give it as approximation"):
        client.solver(small, preconditioner=small).close()


def test_a_small_field_is_solved(client):
    matrix, b, fields = two_fields(30, 1e-10)
    assert_right_by_field(matrix, b, client.solve(matrix, b, preconditioner="jacobi").x, fields)
