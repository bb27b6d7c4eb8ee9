"""All columns of b at once, where the plan is a factorisation."""

import time

import numpy as np

from krylane.linear.plan import Plan
from krylane.linear.solve.iterate import EPSILON
from krylane.linear.solve.reduced import ReducedMatrix
from krylane.options import Options
from krylane.preconditioners.inverse import Inverse
from krylane.result import Attempt, Result, Status

#: Norms are plain sums of squares here, which are safe within this range.
_SAFE_NORM = 1e100


def solve_block(
    matrix: ReducedMatrix, plan: Plan, M: Inverse, B: np.ndarray, options: Options, started: float
) -> tuple[np.ndarray, list[Result | None]]:
    """Return X, and a Result for each column that plainly converged, or else None."""
    began, references = time.perf_counter(), _norms(B)
    tolerances = np.maximum(options.rtol * references, options.atol)
    if matrix.W is matrix.A:
        X, norms = M.solve_block(B)
        passed, free_references = norms <= tolerances, references
    else:
        X = np.zeros_like(B)
        free_references = _norms(R := _free_residuals(matrix, X, B)[0])
        X += matrix.scale * (solved := M.solve_block(R))[0]
        R, norms = _free_residuals(matrix, X, B)
        strict = np.maximum(options.rtol * free_references, options.atol)
        passed = (norms <= tolerances) & (_norms(R) <= strict) & np.isfinite(solved[1])
    passed &= (references > 1 / _SAFE_NORM) & (references < _SAFE_NORM) & (tolerances < references)
    passed &= (
        EPSILON * matrix.properties.magnitude * _norms(X)
        < 0.1 * abs(matrix.scale) * free_references
    )
    now, histories = time.perf_counter(), np.stack([references, norms], axis=1)
    share = (now - began) / len(norms)
    timings = {"setup": now - started - share, "solve": share, "total": now - started}
    names = {"method": plan.method, "preconditioner": plan.preconditioner}

    def result(k: int, norm: float, tolerance: float) -> Result:
        outcome = {"status": Status.CONVERGED, "iterations": 1, "residual_norm": norm, **names}
        return Result(
            x=X[:, k],
            converged=True,
            message="Converged in 1 iteration.",
            tolerance=tolerance,
            history=histories[k],
            fun=None,
            timings=timings.copy(),
            attempts=(Attempt(reason=plan.reason, **outcome),),  # type: ignore[arg-type]
            **outcome,  # type: ignore[arg-type]
        )

    rows = zip(passed.tolist(), norms.tolist(), tolerances.tolist(), strict=True)
    return X, [result(k, *row[1:]) if row[0] else None for k, row in enumerate(rows)]


def _free_residuals(
    matrix: ReducedMatrix, X: np.ndarray, B: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Impose the Dirichlet rows on X; return the other rows of B − A X, and the norms of all."""
    matrix.impose_dirichlet(X, B)
    R = B - matrix.A.matrix @ X  # type: ignore[attr-defined]
    norms, R[matrix.dirichlet_rows] = _norms(R), 0
    return R, norms


def _norms(X: np.ndarray) -> np.ndarray:
    squares = np.einsum("ij,ij->j", parts := X.view(float), parts)
    return np.sqrt(squares.reshape(X.shape[1], -1).sum(axis=1))
