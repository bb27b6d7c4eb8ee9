"""From a plan's name for a preconditioner to the thing itself."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from krylane.analysis.nullspace import NullSpace
from krylane.analysis.properties import Findings, MatrixFindings
from krylane.checks import as_array, as_columns
from krylane.driver import Stop
from krylane.errors import InputError
from krylane.linear.direct import Factors
from krylane.linear.plans import USER, Plan
from krylane.linear.working import Stored, Working
from krylane.operators.base import Operator
from krylane.operators.csr import Csr
from krylane.operators.wrapped import as_operator
from krylane.options import Options
from krylane.preconditioners.base import SetUpFailed
from krylane.preconditioners.jacobi import Jacobi
from krylane.result import Status

_MOST_MODES = 32


@dataclass(frozen=True)
class Hints:
    """The options that feed a preconditioner, checked against the matrix."""

    user: Operator | None
    modes: np.ndarray | None
    block_size: int | None

    @classmethod
    def checked(cls, A: Operator, options: Options) -> "Hints":
        n, block_size, modes = A.shape[0], options.block_size, None
        if options.near_nullspace is not None:
            if options.coordinates is not None:
                raise InputError("give near_nullspace or coordinates, not both")
            modes = as_columns("near_nullspace", options.near_nullspace, n)
            if not 1 <= modes.shape[1] <= _MOST_MODES or (n and not modes.any(axis=0).all()):
                raise InputError(f"near_nullspace must have 1 to {_MOST_MODES} columns, none zero")
        elif options.coordinates is not None:
            modes, block_size = _modes_from(options.coordinates, n, block_size)
        if block_size and n % block_size:
            raise InputError(f"block_size {block_size} does not divide the {n} unknowns")
        return cls(_check_preconditioner(A, options), modes, block_size)


def _modes_from(given: Any, n: int, block_size: int | None) -> tuple[np.ndarray | None, int]:
    """Return the rigid-body modes of nodes with a displacement along each axis."""
    points = as_array("coordinates", given, real=True)
    points = points[:, None] if points.ndim == 1 else points
    nodes, axes = points.shape if points.ndim == 2 else (0, 0)
    size = n // nodes if nodes else 0
    if not 1 <= axes <= 3 or size * nodes != n or size not in (1, axes):
        raise InputError(
            f"coordinates has shape {points.shape}, but must have a row a node and 1 to 3 columns, "
            f"where each node has one of the {n} unknowns or one for each column"
        )
    if block_size not in (None, size):
        raise InputError(
            f"block_size is {block_size}, but coordinates gives {size} unknowns a node"
        )
    if size == 1:
        return None, 1
    points = points - points.mean(axis=0)
    planes = [(0, 1)] if axes == 2 else [(0, 1), (1, 2), (2, 0)]
    modes = np.zeros((nodes, axes, axes + len(planes)))
    modes[:, :, :axes] = np.eye(axes)
    for mode, (first, second) in enumerate(planes, axes):
        modes[:, first, mode], modes[:, second, mode] = -points[:, second], points[:, first]
    return modes.reshape(n, -1), size


def _check_preconditioner(A: Operator, options: Options) -> Operator | None:
    given = options.preconditioner
    if options.method == "direct":
        if not isinstance(A, Csr):
            raise InputError("method 'direct' needs the entries of A, not an operator")
        if not (isinstance(given, str) and given in ("auto", "none")):
            raise InputError("method 'direct' takes no preconditioner")
    if isinstance(given, str):
        if not isinstance(A, Stored) and given not in ("auto", "none"):
            if given != "jacobi":
                raise InputError(
                    f"preconditioner {given!r} needs the entries of A, not an operator"
                )
            if A.diagonal() is None:
                raise InputError(
                    "preconditioner 'jacobi' needs the diagonal of A: give the operator a "
                    "diagonal() method, or pass a preconditioner of your own"
                )
        return None
    if hasattr(given, "levels"):
        from krylane.preconditioners.multigrid.from_pyamg import adopt

        M: Operator = adopt(given)
    else:
        M = as_operator("preconditioner", given)
        M.varies |= not isinstance(M, Csr)  # for all we know, it hides an inner iteration
    if M.shape != A.shape:
        raise InputError(f"preconditioner has shape {M.shape}, but A has shape {A.shape}")
    return M


def build(
    plan: Plan, working: Working, hints: Hints, nullspace: NullSpace | None
) -> Operator | None:
    """Set up the plan's preconditioner, or for `direct` the factors. May raise SetUpFailed."""
    name, findings = plan.preconditioner, working.findings
    if name == USER:
        assert hints.user is not None
        return working.adapted(hints.user, positive=plan.method == "minres")
    if name == "jacobi":
        return Jacobi(_safe_diagonal(findings, positive=plan.method == "minres"))
    if name == "none" and plan.method != "direct":
        return None
    assert isinstance(findings, MatrixFindings)
    if name == "amg" or name.startswith("pyamg-"):
        return _multigrid(plan, findings, hints)
    A = findings.A if nullspace is None else nullspace.pinned(findings.A, findings.row_sizes)
    if plan.method == "direct":
        return Factors(A, findings)
    if name == "block-jacobi":
        from krylane.preconditioners.block_jacobi import block_jacobi

        size = hints.block_size or (findings.block_size if findings.block_size > 1 else 4)
        return block_jacobi(A, size, positive=plan.method == "minres")
    from krylane.preconditioners.incomplete import IncompleteCholesky, ThresholdLU

    return IncompleteCholesky(A) if name == "ic" else ThresholdLU(A, strong=plan.strong)


def _multigrid(plan: Plan, findings: MatrixFindings, hints: Hints) -> Operator:
    if plan.preconditioner != "amg":
        from krylane.preconditioners.multigrid.from_pyamg import set_up

        if (findings.row_sizes[findings.diagonal == 0] > 0).any():
            cause = "PyAMG cannot coarsen a matrix with zeros on its diagonal. Use ilu."
            raise SetUpFailed(Stop(Status.PRECONDITIONER_FAILED, cause))
        return set_up(
            plan.preconditioner, findings.A, findings.symmetric, hints.modes, hints.block_size
        )
    from krylane.preconditioners.multigrid.aggregation import SmoothedAggregation
    from krylane.preconditioners.multigrid.rescaled import Rescaled
    from krylane.preconditioners.multigrid.slivers import AroundSlivers

    A, diagonal, block_size = findings.A, findings.diagonal, hints.block_size or findings.block_size
    hierarchy = partial(
        SmoothedAggregation,
        symmetric=findings.symmetric,
        modes=hints.modes,
        block_size=block_size,
        reorder=findings.scattered,
        careful=plan.strong,
        linear=plan.method == "minres",
    )
    if findings.symmetric and findings.usable_diagonal:
        if findings.seems_rescaled and hints.modes is None and block_size == 1:
            return Rescaled(A, diagonal, hierarchy)
        if findings.may_have_slivers:
            return AroundSlivers(hierarchy(A, diagonal), A, diagonal)
    return hierarchy(A, diagonal)


def _safe_diagonal(findings: Findings, *, positive: bool) -> np.ndarray:
    """Return the diagonal with its zeros filled: by the Schur complement's, or the row's size."""
    diagonal = findings.diagonal
    assert diagonal is not None
    if findings.symmetric:
        diagonal = np.abs(diagonal) if positive else np.ascontiguousarray(diagonal.real)
    if not isinstance(findings, MatrixFindings) or not findings.zero:
        return diagonal
    filling = findings.row_sizes
    if findings.symmetric:
        with np.errstate(all="ignore"):
            schur = findings.A.column_squares(np.where(diagonal == 0, 0, 1 / np.abs(diagonal)))
        filling = np.where((schur > 0) & np.isfinite(schur), schur, filling)
    return np.where(diagonal == 0, filling, diagonal)
