"""Model problems, and the check that every test of a linear solve ends with."""

from functools import reduce

import numpy as np
import scipy.sparse as sp


def tridiagonal(n, below=-1.0, above=-1.0):
    return sp.diags_array([below, 2.0, above], offsets=[-1, 0, 1], shape=(n, n)).tocsr()


def neumann(n):
    return (tridiagonal(n) - sp.diags_array(np.r_[1.0, np.zeros(n - 2), 1.0])).tocsr()


def poisson(side, dimensions=2, line=tridiagonal):
    matrix = line(side)
    for _ in range(dimensions - 1):
        matrix = sp.kronsum(matrix, line(side))
    return sp.csr_array(matrix)


def convection(side, peclet):
    """Upwind differences for a flow along the grid's diagonal."""
    line = tridiagonal(side, -1.0 - peclet) + peclet * sp.eye_array(side)
    return sp.csr_array(sp.kronsum(line, line))


def saddle_point(n, constraints):
    B = sp.eye_array(constraints, n) + 0.5 * sp.eye_array(constraints, n, k=n - constraints)
    return sp.block_array([[tridiagonal(n), B.T], [B, None]], format="csr")


def stokes(side, dimensions=2, viscosity=1.0):
    """A staggered grid in a closed box, less the first pressure: velocities, then pressures."""
    difference = sp.eye_array(side, side - 1) - sp.eye_array(side, side - 1, k=-1)
    laplacians, divergences = [], []
    for axis in range(dimensions):
        sizes = [side - (k == axis) for k in range(dimensions)]
        laplacians.append(reduce(sp.kronsum, map(tridiagonal, sizes[::-1])))
        parts = [difference if k == axis else sp.eye_array(side) for k in range(dimensions)]
        divergences.append(reduce(lambda a, b: sp.kron(a, b, "csr"), parts))
    B = sp.hstack(divergences, "csr")[1:]
    return sp.block_array([[viscosity * sp.block_diag(laplacians), B.T], [B, None]], format="csr")


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def assert_solved(A, b, result, rtol=1e-8):
    residual = np.linalg.norm(b - A @ result.x)
    assert result.converged, result.message
    assert residual <= rtol * np.linalg.norm(b) * (1 + 1e-6)
    assert abs(result.residual_norm - residual) <= 0.1 * rtol * np.linalg.norm(b)
    assert len(result.history) == result.iterations + 1


def assert_near(x, expected, rtol):
    assert np.linalg.norm(x - expected) <= rtol * np.linalg.norm(expected)


def iterations_for_the_norm(result):
    """Leave out those that went on for a small field, which a preconditioner cannot spare."""
    return int(np.flatnonzero(result.history <= result.tolerance)[0])
