"""A linear system split across ranks, solved by the methods and plans of one machine."""

from typing import Any

import numpy as np

from krylane.analysis.properties import Findings, column_shares, is_inert
from krylane.distributed.matrix import SplitMatrix
from krylane.errors import InputError
from krylane.jit.analysis.rows import DOMINANT
from krylane.linear.plans import Plan
from krylane.linear.set_up import SetUp
from krylane.linear.system import PreparedSystem
from krylane.linear.working import Working
from krylane.operators.base import Operator
from krylane.options import Options
from krylane.space import Vector

_NOT_ACROSS_RANKS = ("nullspace", "near_nullspace", "coordinates", "block_size")


class _SplitFindings(Findings):
    A: SplitMatrix
    diagonal: np.ndarray

    def __init__(self, A: SplitMatrix) -> None:
        super().__init__(A, A.ranks, seed=A.ranks.rank)
        ranks, ones = A.ranks, np.ones(A.halo.length)
        self.row_sizes = A.local.with_values(np.abs(A.data)).matrix @ ones
        self.others = self.row_sizes - np.abs(self.diagonal)
        shares = 1 / np.where(self.row_sizes > 0, self.row_sizes, 1.0) / max(A.halo.starts[-1], 1)
        self.constant_energy = ranks.total((np.abs(A.local.matrix @ ones) * shares).sum())
        self.excess = ranks.total(((2 * self.others - self.row_sizes).clip(0) * shares).sum())
        self.coarsens = A.dtype.kind != "c"
        # In a mesh that is numbered well, few of the unknowns are needed by other ranks.
        self.is_network = ranks.total(len(A.halo.ghosts)) > 0.5 * A.halo.starts[-1]


class _SplitWorking(Working):
    A: SplitMatrix

    def settle(self, x: Vector, b: Vector) -> None:
        if self.eliminates:
            super().settle(extended := self.A.halo.extended(x), b)
            x[:] = extended[: len(x)]

    def _examine(self, A: Any) -> Findings:
        return _SplitFindings(A)

    def _eliminate(self, findings: Any) -> Findings:
        ranks, size = self.A.ranks, np.abs(findings.diagonal)
        dominant = size > DOMINANT * findings.others
        count = ranks.total(np.count_nonzero(~dominant))
        typical = ranks.total(findings.row_sizes[~dominant].sum()) / max(count, 1)
        heavy, halo = dominant & (size > DOMINANT * typical), self.A.halo
        shares = column_shares(self.A.local, halo.extended(heavy), size, findings.row_sizes)
        is_penalty = heavy & is_inert(size, findings.row_sizes, halo.add_back(shares))
        is_fixed = is_penalty | (dominant & (findings.others == 0))
        if not (typical > 0 and ranks.largest(is_fixed.any())):
            return findings
        positive = ranks.largest((findings.diagonal[~is_fixed].real >= 0).any())
        flags = self.A.halo.extended(is_fixed)
        data = self._cut_loose(self.A.local, flags, typical if positive else -typical)
        return _SplitFindings(self.A.with_values(data))


class _SplitSetUp(SetUp):
    working_type = _SplitWorking

    def _build(self, plan: Plan) -> Operator | None:
        if plan.preconditioner != "amg":
            return super()._build(plan)
        from krylane.distributed.multigrid import SplitMultigrid

        W, symmetric = self.working.W, self.working.findings.symmetric
        assert isinstance(W, SplitMatrix)
        linear = plan.method == "minres"
        return SplitMultigrid(W, symmetric=symmetric, careful=plan.strong, linear=linear)


class SplitSystem(PreparedSystem):
    set_up_type = _SplitSetUp

    def __init__(self, A: SplitMatrix, options: Options) -> None:
        for name in _NOT_ACROSS_RANKS:
            if getattr(options, name) is not None:
                raise InputError(f"{name} is not taken across MPI ranks")
        names = ("auto", "none", "jacobi", "amg")[: 3 if A.dtype.kind == "c" else 4]
        if not (isinstance(options.preconditioner, str) and options.preconditioner in names):
            raise InputError(f"across MPI ranks, the preconditioner is one of: {', '.join(names)}")
        if options.method == "direct":
            raise InputError("method 'direct' does not run across MPI ranks")
        self.space = A.ranks
        super().__init__(A, options)
