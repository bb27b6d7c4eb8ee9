"""Eigenvalues and the error in x, estimated from CG's coefficients at no further product."""

import math

import numpy as np
from scipy.linalg.lapack import dstebz

from krylane.krylov.cg import Coefficients
from krylane.result import Estimates


def estimate(record: Coefficients, step_norm: float, fall: float, unit: float) -> Estimates | None:
    """Estimate from one run of CG, which moved x by `step_norm`.

    `fall` is the final residual norm over the last one that `record` holds, and `unit` that of
    the eigenvalues.
    """
    alphas = np.array(record.alphas)
    betas = np.array(record.betas[: len(alphas) - 1])
    if not len(alphas):
        return None
    # CG's coefficients factorise the Lanczos matrix, whose outer eigenvalues converge to A's.
    with np.errstate(all="ignore"):
        steps = np.abs(alphas / alphas[0])
        diagonal = 1 / steps + np.concatenate([[0], betas / steps[:-1]])
        beside = np.sqrt(betas) / steps[:-1]
    if not (np.isfinite(diagonal).all() and np.isfinite(beside).all()):
        return None
    low = high = float(diagonal[0])
    if len(beside):
        low, high = (
            float(dstebz(diagonal, beside, 2, 0, 0, index, index, 1e-300, "E")[1][0])
            for index in (1, len(diagonal))
        )
    if not low > 0:
        return None
    # The error's energy is at most ρ / λ_min, and the step's is Σ α ρ. Their ratio is carried
    # over to the plain norm.
    energy = float(steps @ np.abs(record.rhos))
    error = step_norm * fall * math.sqrt(abs(record.rhos[-1]) / low / energy)
    smallest, largest = sorted(value * unit / record.alphas[0] for value in (low, high))
    return Estimates(
        smallest_eigenvalue=smallest,
        largest_eigenvalue=largest,
        condition=high / low,
        error_norm=error,
    )
