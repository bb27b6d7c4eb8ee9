"""Choosing and building the multigrid that suits a matrix."""

from functools import partial

from krylane.analysis.properties import MatrixProperties
from krylane.driver import Stop
from krylane.preconditioners.base import Preconditioner
from krylane.preconditioners.hints import Hints
from krylane.preconditioners.multigrid import from_pyamg
from krylane.preconditioners.multigrid.aggregation import SmoothedAggregation
from krylane.preconditioners.multigrid.rescaled import Rescaled
from krylane.preconditioners.multigrid.slivers import AroundSlivers
from krylane.result import Status
from krylane.slices import SetUpFailed


def build(A: MatrixProperties, hints: Hints) -> Preconditioner:
    block_size = hints.block_size or A.block_size
    hierarchy = partial(
        SmoothedAggregation,
        symmetric=A.symmetric,
        modes=hints.modes,
        block_size=block_size,
        reorder=A.scattered,
        careful=hints.careful,
        linear=hints.positive,
    )
    if A.symmetric and A.has_positive_diagonal:
        if A.seems_rescaled and hints.modes is None and block_size == 1:
            return Rescaled(A.A, A.diagonal, hierarchy)
        if A.may_have_slivers:
            return AroundSlivers(hierarchy(A.A, A.diagonal), A.A, A.diagonal)
    return hierarchy(A.A, A.diagonal)


def build_by_pyamg(A: MatrixProperties, hints: Hints, name: str) -> Preconditioner:
    if (A.row_sizes[A.diagonal == 0] > 0).any():
        cause = "PyAMG cannot coarsen a matrix with zeros on its diagonal. Use ilu."
        raise SetUpFailed(Stop(Status.PRECONDITIONER_FAILED, cause))
    return from_pyamg.set_up(name, A.A, A.symmetric, hints.modes, hints.block_size)
