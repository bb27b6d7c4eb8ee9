"""The product and Jacobi-CG on poisson3d, beside SciPy and the memory bandwidth."""

import warnings

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg

import krylane
from benchmarks.harness import beside_triad, best_time, peer_time, table, workload
from krylane.operators import Stencil
from krylane.operators.wrapped import as_operator


def run(scale: float) -> None:
    A, b, _ = workload("poisson3d", scale)
    matrix, out, side = as_operator("A", A), np.empty_like(b), round(len(b) ** (1 / 3))
    weights = np.zeros((3, 3, 3))
    weights[1, 1, :] = weights[1, :, 1] = weights[:, 1, 1] = -1
    weights[1, 1, 1] = 6
    stencil = Stencil(weights, (side,) * 3)
    np.testing.assert_allclose(stencil @ b, A @ b, atol=1e-12)

    product, triad = beside_triad(lambda: matrix.apply(b, out))
    free, _ = best_time(lambda: stencil.apply(b, out), 30)
    moved = A.data.nbytes + A.indices.nbytes + A.indptr.nbytes + 2 * b.nbytes
    options = {"method": "cg", "preconditioner": "jacobi", "rtol": 0, "max_iterations": 100}
    with warnings.catch_warnings(action="ignore"):
        ours, result = best_time(lambda: krylane.solve(A, b, **options))
    theirs, (x, _) = peer_time(
        lambda: cg(A, b, rtol=0, maxiter=100, M=sp.diags_array(1 / A.diagonal()))
    )
    assert np.linalg.norm(result.x - x) < 1e-6 * np.linalg.norm(x)
    rate = moved / product
    table(
        ["poisson3d", "Krylane", "Beside", "Ratio"],
        [
            ["100 Jacobi-CG iterations", f"{ours:.2f} s", f"SciPy {theirs:.2f} s", theirs / ours],
            [
                "CSR product",
                f"{rate / 1e9:.1f} GB/s",
                f"triad {triad / 1e9:.1f} GB/s",
                rate / triad,
            ],
            [
                "Stencil product",
                f"{free * 1e3:.1f} ms",
                f"CSR {product * 1e3:.1f} ms",
                product / free,
            ],
        ],
    )
