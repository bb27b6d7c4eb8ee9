"""Symmetric Gauss–Seidel: multigrid's smoother, with no coarse level."""

import numpy as np

from krylane.analysis.graph import inverse_of
from krylane.analysis.properties import MatrixProperties
from krylane.core.driver import Stop
from krylane.core.interruptions import SetUpFailed
from krylane.preconditioners.hints import Hints
from krylane.preconditioners.multigrid.aggregation import storage_for
from krylane.preconditioners.multigrid.blocks import Blocks, by_levels
from krylane.preconditioners.multigrid.hierarchy import Hierarchy
from krylane.preconditioners.multigrid.level import Level
from krylane.result import Status

_ZERO_DIAGONAL = Stop(
    Status.PRECONDITIONER_FAILED, "Gauss–Seidel divides by the diagonal, which has zeros. Use ilu."
)


class GaussSeidel(Hierarchy):
    def __init__(self, A: MatrixProperties, hints: Hints) -> None:
        super().__init__(A.size, A.A.dtype, A.space, symmetric=A.symmetric)
        if A.zero and A.space.count(A.row_sizes[A.diagonal == 0] > 0):
            raise SetUpFailed(_ZERO_DIAGONAL)
        order, magnitudes = None, np.abs(A.diagonal)
        if A.space.largest(A.scattered):
            self.order = order = by_levels(A.A, 1)
            self.position, magnitudes = inverse_of(order), magnitudes[order]
        stored, noise, self.scale = storage_for(magnitudes, False, A.space)
        if self.dtype.kind == "c":
            stored = np.result_type(stored, np.complex64).type
        blocks, self.varies = Blocks.of(A.A, 1, order), True
        self.levels = [Level(blocks, stored, self.scale, noise * magnitudes, A.symmetric)]

    def describe(self) -> list[str]:
        return []
