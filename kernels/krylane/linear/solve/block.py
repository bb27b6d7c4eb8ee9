"""All columns of b at once, where the plan is a factorisation."""

import time
from dataclasses import replace

import numpy as np

from krylane.analysis.fields import EPSILON
from krylane.core.driver import Driver, Step
from krylane.linear.plan import Plan
from krylane.linear.solve.reduced import ReducedMatrix
from krylane.preconditioners.inverse import Inverse
from krylane.result import Attempt, Result

#: Norms are plain sums of squares here, which are safe within this range.
_SAFE_NORM = 1e100


def solve_block(
    matrix: ReducedMatrix, plan: Plan, M: Inverse, B: np.ndarray, driver: Driver
) -> tuple[np.ndarray, list[Result | None]]:
    """Return X, and the driver's Result for each column, or None for one to be solved alone."""
    began, references = time.perf_counter(), _norms(B)
    if matrix.W is matrix.A:
        X, norms = M.solve_block(B)
    else:
        X = np.zeros_like(B)
        correction, checked = M.solve_block(_residuals(matrix, X, B, free=True))
        X += matrix.scale * correction
        norms = np.where(np.isfinite(checked), _norms(_residuals(matrix, X, B, free=False)), np.nan)
    rounding = EPSILON * matrix.properties.magnitude / abs(matrix.scale) * _norms(X)
    is_measured = (references > np.maximum(1 / _SAFE_NORM, rounding)) & (references < _SAFE_NORM)
    seconds = (time.perf_counter() - began) / len(norms)
    names = {"method": plan.method, "preconditioner": plan.preconditioner}

    def result(x: np.ndarray, reference: float, norm: float) -> Result | None:
        column = Driver(driver.options, driver.hooks, started=driver.started)
        column.start(reference, Step(reference), 1)
        column.record(Step(norm), seconds)
        verdict = column.finish(
            x, norm, None, method=plan.method, preconditioner=plan.preconditioner
        )
        attempt = Attempt(
            **names, reason=plan.reason, status=verdict.status, iterations=1, residual_norm=norm
        )
        return replace(verdict, attempts=(attempt,)) if verdict.converged else None

    norms = np.where(is_measured, norms, np.nan)
    return X, list(map(result, X.T, references.tolist(), norms.tolist()))


def _residuals(matrix: ReducedMatrix, X: np.ndarray, B: np.ndarray, *, free: bool) -> np.ndarray:
    """Impose the Dirichlet rows on X, and return B − A X, or only its `free` rows."""
    matrix.impose_dirichlet(X, B)
    matrix.A.apply_block(X, R := np.empty_like(B))
    np.subtract(B, R, out=R)
    if free:
        R[matrix.dirichlet_rows] = 0
    return R


def _norms(X: np.ndarray) -> np.ndarray:
    squares = np.einsum("ij,ij->j", parts := X.view(float), parts)
    return np.sqrt(squares.reshape(X.shape[1], -1).sum(axis=1))
