"""Warnings about what a user has probably not meant. They are given in the user's own process."""

import inspect
import warnings
from contextlib import suppress
from typing import Any

from krylane.errors import InputError
from krylane.options import Options

#: A matrix is plainly near A if its products differ from A's by less than this share, and by less
#: than this share of what it misses as an inverse.
_NEAR = 0.5


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line."""
    ours = ("krylane", "krylane_client")
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ours:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_if_approximation(A: Any, options: Options) -> None:
    """Warn of a matrix given as `preconditioner` that is near A, and not near its inverse."""
    M = options.preconditioner
    if isinstance(M, str) or hasattr(M, "levels") or hasattr(M, "matvec"):
        return
    import numpy as np

    from krylane.inputs.checks import as_csr, is_matrix_free

    with suppress(InputError), np.errstate(all="ignore"):  # the solve itself names bad input
        M, A = as_csr("preconditioner", M), A if is_matrix_free(A) else as_csr("A", A)
        if tuple(A.shape) != M.shape or M.shape[0] != M.shape[1]:
            return
        v = np.random.default_rng(0).uniform(-1, 1, M.shape[0])
        image = np.ravel(A.matvec(v.copy()) if is_matrix_free(A) else A @ v)
        if image.shape != v.shape:
            return
        as_A = np.linalg.norm(M @ v - image) / np.linalg.norm(image)
        as_inverse = np.linalg.norm(M @ image - v) / np.linalg.norm(v)
        if as_A < _NEAR * min(1.0, float(as_inverse)):
            warn(
                "The matrix given as preconditioner is near A, but a preconditioner is taken to be "
                "near the inverse of A. Give it as approximation, to have one built from it."
            )
