"""A linear system split across ranks, solved by the methods and plans of one machine."""

from typing import Any

import numpy as np

from krylane.analysis.dirichlet import Elimination, column_shares, is_penalty
from krylane.analysis.properties import Properties
from krylane.distributed.matrix import DistributedMatrix
from krylane.errors import InputError
from krylane.jit.analysis.row_statistics import DOMINANT
from krylane.linear.plans import Plan
from krylane.linear.reduced import ReducedMatrix
from krylane.linear.set_up import SetUp
from krylane.linear.system import PreparedSystem
from krylane.operators.base import Operator
from krylane.options import Options
from krylane.registry import KRYLOV_METHODS
from krylane.space import Vector

_NOT_ACROSS_RANKS = ("nullspace", "near_nullspace", "coordinates", "block_size")


class _DistributedProperties(Properties):
    A: DistributedMatrix
    diagonal: np.ndarray

    def __init__(self, A: DistributedMatrix) -> None:
        super().__init__(A, A.ranks, seed=A.ranks.rank)
        ranks, ones = A.ranks, np.ones(A.halo.length)
        self.row_sizes = A.local.with_values(np.abs(A.data)).matrix @ ones
        self.others = self.row_sizes - np.abs(self.diagonal)
        shares = 1 / np.where(self.row_sizes > 0, self.row_sizes, 1.0) / max(A.halo.starts[-1], 1)
        self.constant_energy = ranks.total((np.abs(A.local.matrix @ ones) * shares).sum())
        self.dominance_deficit = ranks.total(
            ((2 * self.others - self.row_sizes).clip(0) * shares).sum()
        )
        self.suits_multigrid = A.dtype.kind != "c"
        # In a mesh that is numbered well, few of the unknowns are needed by other ranks.
        self.is_network = ranks.total(len(A.halo.ghosts)) > 0.5 * A.halo.starts[-1]


class _DistributedReduction(ReducedMatrix):
    A: DistributedMatrix

    def impose_dirichlet(self, x: Vector, b: Vector) -> None:
        if self.elimination:
            super().impose_dirichlet(extended := self.A.halo.extended(x), b)
            x[:] = extended[: len(x)]

    def _examine(self, A: Any) -> Properties:
        return _DistributedProperties(A)

    def _eliminate(self, properties: Any) -> Properties:
        ranks, size = self.A.ranks, np.abs(properties.diagonal)
        dominant = size > DOMINANT * properties.others
        count = ranks.total(np.count_nonzero(~dominant))
        typical = ranks.total(properties.row_sizes[~dominant].sum()) / max(count, 1)
        heavy, halo = dominant & (size > DOMINANT * typical), self.A.halo
        shares = column_shares(self.A.local, halo.extended(heavy), size, properties.row_sizes)
        penalties = heavy & is_penalty(size, properties.row_sizes, halo.add_back(shares))
        is_dirichlet = penalties | (dominant & (properties.others == 0))
        if not (typical > 0 and ranks.largest(is_dirichlet.any())):
            return properties
        positive = ranks.largest((properties.diagonal[~is_dirichlet].real >= 0).any())
        flags = self.A.halo.extended(is_dirichlet)
        self.elimination = Elimination(self.A.local, flags)
        data = self.elimination.decoupled_values(typical if positive else -typical)
        return _DistributedProperties(self.A.with_values(data))


class _DistributedSetUp(SetUp):
    matrix_type = _DistributedReduction

    def _build(self, plan: Plan) -> Operator | None:
        if plan.offers.reads != "entries":
            return super()._build(plan)
        from krylane.distributed.multigrid import DistributedMultigrid

        W, symmetric = self.matrix.W, self.matrix.properties.symmetric
        assert isinstance(W, DistributedMatrix)
        linear = plan.needs.positive_preconditioner
        return DistributedMultigrid(W, symmetric=symmetric, careful=plan.careful, linear=linear)


class DistributedSystem(PreparedSystem):
    set_up_type = _DistributedSetUp

    def __init__(self, A: DistributedMatrix, options: Options) -> None:
        for name in _NOT_ACROSS_RANKS:
            if getattr(options, name) is not None:
                raise InputError(f"{name} is not taken across MPI ranks")
        names = ("auto", "none", "jacobi", "amg")[: 3 if A.dtype.kind == "c" else 4]
        if not (isinstance(options.preconditioner, str) and options.preconditioner in names):
            raise InputError(f"across MPI ranks, the preconditioner is one of: {', '.join(names)}")
        if (method := KRYLOV_METHODS.get(options.method)) and method.factorises:
            raise InputError(f"method {options.method!r} does not run across MPI ranks")
        self.space = A.ranks
        super().__init__(A, options)
