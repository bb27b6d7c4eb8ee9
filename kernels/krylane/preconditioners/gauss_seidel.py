"""Symmetric Gauss–Seidel: multigrid's smoother, with no coarse level."""

from krylane.analysis.properties import MatrixProperties
from krylane.core.driver import Stop
from krylane.core.interruptions import SetUpFailed
from krylane.preconditioners.hints import Hints
from krylane.preconditioners.multigrid.blocks import Blocks, by_levels
from krylane.preconditioners.multigrid.hierarchy import Hierarchy
from krylane.preconditioners.multigrid.level import Level
from krylane.registry import recipes
from krylane.result import Status

_ZERO_DIAGONAL = Stop(
    Status.PRECONDITIONER_FAILED, "Gauss–Seidel divides by the diagonal, which has zeros. Use ilu."
)


class GaussSeidel(Hierarchy):
    def __init__(self, A: MatrixProperties, hints: Hints) -> None:
        super().__init__(A.size, A.A.dtype, A.space, symmetric=A.symmetric)
        if A.zero and A.space.count(A.row_sizes[A.diagonal == 0] > 0):
            raise SetUpFailed(_ZERO_DIAGONAL)
        order = by_levels(A.A, 1) if A.space.largest(A.scattered) else None
        if order is not None:
            self.renumber(order)
        noise, self.varies = self.choose_storage(A.diagonal, double=hints.linear), not hints.linear
        self.levels = [Level(Blocks.of(A.A, 1, order), self.stored, self.scale, noise, A.symmetric)]

    def describe(self) -> list[str]:
        return []


def build(A: MatrixProperties, hints: Hints, recipe: recipes.GaussSeidel) -> GaussSeidel:
    return GaussSeidel(A, hints)
