"""Hierarchies that PyAMG builds, run by our cycle."""

import threading
import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import norm

from krylane.analysis.properties import SYMMETRIC, MatrixProperties
from krylane.core.driver import Stop
from krylane.core.interruptions import SetUpFailed
from krylane.core.space import power_of_two
from krylane.errors import InputError
from krylane.inputs.checks import as_csr
from krylane.operators.csr import Csr
from krylane.preconditioners.hints import Hints
from krylane.preconditioners.multigrid.blocks import Blocks, Transfer
from krylane.preconditioners.multigrid.hierarchy import DENSE, NOISE, Hierarchy
from krylane.preconditioners.multigrid.level import DenseLevel, Level
from krylane.registry.recipes import PyAmg
from krylane.result import Status

_global_generator = threading.Lock()
_ZERO_DIAGONAL = Stop(
    Status.PRECONDITIONER_FAILED,
    "PyAMG cannot coarsen a matrix with zeros on its diagonal. Use ilu.",
)
#: PyAMG's own limit of ten levels would leave a large problem with a huge last one.
_SETTINGS = {"presmoother": None, "postsmoother": None, "max_levels": 25}
#: A user's last level is inverted up to this size, since it cannot be coarsened further.
_LARGEST_INVERTED = 5 * DENSE


def build(properties: MatrixProperties, hints: Hints, recipe: PyAmg) -> Hierarchy:
    """Have PyAMG coarsen the matrix."""
    A, symmetric, modes, name = properties.A, properties.symmetric, hints.modes, recipe.name
    if (properties.row_sizes[properties.diagonal == 0] > 0).any():
        raise SetUpFailed(_ZERO_DIAGONAL)
    try:
        import pyamg
    except ImportError as error:
        raise InputError(
            f"preconditioner {name!r} needs PyAMG, which cannot be imported ({error}). Install it "
            "with 'pip install pyamg', which on some platforms takes a C++ compiler, or use 'amg'"
        ) from None

    # A copy, since PyAMG sorts in place; in units of one, since it has absolute thresholds.
    unit = power_of_two(np.abs(A.data).max(initial=0.0))
    matrix = sp.csr_array(A.matrix / unit)
    matrix.eliminate_zeros()
    settings: dict[str, Any] = dict(_SETTINGS)
    if recipe.aggregates:
        settings |= {"symmetry": "hermitian" if symmetric else "nonsymmetric"}
        if modes is not None:
            settings["B"] = modes.astype(A.dtype) if A.dtype.kind == "c" else modes.real.copy()
        if hints.block_size and hints.block_size > 1:
            matrix = matrix.tobsr((hints.block_size, hints.block_size))
    # PyAMG draws on NumPy's global generator: seed it, and give it back as it was.
    with _global_generator, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        state = np.random.get_state()
        np.random.seed(0)
        try:
            hierarchy = adopt(getattr(pyamg, recipe.solver)(matrix, **settings), symmetric)
        except (ValueError, TypeError, ArithmeticError, RuntimeError, IndexError) as error:
            message = f"PyAMG could not coarsen this matrix ({error}). Try another preconditioner."
            raise SetUpFailed(Stop(Status.PRECONDITIONER_FAILED, message)) from None
        finally:
            np.random.set_state(state)
    hierarchy.scale /= unit
    return hierarchy


def adopt(given: Any, symmetric: bool | None = None) -> Hierarchy:
    """Take the matrices of a `MultilevelSolver`. Its smoothers give way to our Gauss–Seidel."""
    if not len(given.levels):
        raise InputError("the preconditioner's hierarchy has no levels")
    matrices = [_checked(given, depth, "A") for depth in range(len(given.levels))]
    dtype = np.result_type(*(A.dtype for A in matrices))
    if symmetric is None:
        first = matrices[0].matrix
        is_square = first.shape == first.T.shape
        symmetric = is_square and norm(first - first.conj().T) <= SYMMETRIC * norm(first)
    hierarchy = Hierarchy(matrices[0].shape[0], dtype, symmetric=symmetric)
    noise = NOISE[np.float64] * np.abs(matrices[0].diagonal())
    for depth, A in enumerate(matrices):
        if A.shape != (len(noise), len(noise)):
            raise InputError(f"level {depth} of the preconditioner has the wrong shape, {A.shape}")
        blocks = Blocks(A.indptr, A.indices, A.data.astype(dtype, copy=False), A.halo)
        is_last = depth == len(matrices) - 1
        if is_last and A.shape[0] <= _LARGEST_INVERTED:
            hierarchy.levels.append(DenseLevel(blocks, dtype, 1.0, noise))
            break
        hierarchy.levels.append(level := Level(blocks, dtype, 1.0, noise, symmetric, damped=True))
        if not is_last:
            P, Q = _checked(given, depth, "P"), Csr(_checked(given, depth, "R").matrix.T.tocsr())
            if not P.shape == Q.shape == (A.shape[0], matrices[depth + 1].shape[0]):
                raise InputError(f"P and R on level {depth} of the preconditioner do not fit A")
            level.connect(*(Transfer(*T.arrays[:2], T.data.astype(dtype), T.halo) for T in (P, Q)))
            noise = P.column_squares(noise)
    return hierarchy


def _checked(hierarchy: Any, depth: int, name: str) -> Csr:
    label = f"preconditioner.levels[{depth}].{name}"
    return Csr(as_csr(label, getattr(hierarchy.levels[depth], name, None))).tidied()
