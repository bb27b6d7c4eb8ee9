"""A block preconditioner for saddle points [[A, B], [C, D]], by the Schur complement D − C A⁻¹B.

Multigrid stands in for A⁻¹. The Schur complement's inverse is the sum of two parts, after Cahouet
and Chabard (1988). On rough vectors A is like its diagonal, and the complement's own diagonal
serves, as the pressure mass matrix does for Stokes flow. On smooth vectors A⁻¹ is like a diagonal
permeability, which gives a Laplacian, as in Darcy flow, short time steps and long channels.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from krylane.analysis.properties import MatrixProperties
from krylane.analysis.saddle_point import is_primal, primal_sign
from krylane.core.driver import Stop
from krylane.core.halo import Rows
from krylane.core.interruptions import SetUpFailed
from krylane.core.space import Vector
from krylane.inputs.checks import as_csr
from krylane.operators.csr import Csr
from krylane.preconditioners.base import OUT_OF_RANGE, Preconditioner
from krylane.preconditioners.hints import Hints
from krylane.preconditioners.multigrid import set_up as multigrid
from krylane.registry import recipes
from krylane.result import Status
from krylane.runtime import slices

_NO_CONSTRAINTS = Stop(
    Status.PRECONDITIONER_FAILED,
    "schur needs a saddle point: a definite block, and constraints whose diagonal is zero, tiny "
    "or of the other sign. Use amg or ilu.",
)
#: The most entries of the Laplacian, as a multiple of the whole matrix's.
_MOST_FILL = 30
#: The share of the set-up that is reported as done once the primal block has its multigrid.
_SHARE_OF_PRIMAL = 0.5


class BlockTriangle(Preconditioner):
    """Block upper triangular, or block diagonal and positive definite if the hints ask for that."""

    def __init__(self, K: MatrixProperties, hints: Hints, recipe: recipes.Schur) -> None:
        self.shape, self.dtype, self._positive = K.A.shape, K.A.dtype, hints.positive
        marks, self._sign = is_primal(K), primal_sign(K)
        self._primal, self._dual = np.flatnonzero(marks), np.flatnonzero(~marks)
        self._counts, space = (K.space.count(marks), K.space.count(~marks)), K.space
        if not all(self._counts):
            raise SetUpFailed(_NO_CONSTRAINTS)
        (A, self._B), (C, D) = (
            [K.A.block(rows, columns, self._sign) for columns in (self._primal, self._dual)]
            for rows in (self._primal, self._dual)
        )
        plain = Hints(positive=hints.positive, linear=hints.linear)
        modes = None if hints.modes is None else hints.modes[self._primal]
        properties = MatrixProperties(A)
        self._velocity = multigrid.build(properties, replace(plain, modes=modes), recipe.primal)
        slices.pause("preconditioner", _SHARE_OF_PRIMAL)
        diagonal, permeability = properties.diagonal, np.empty(A.shape[0], A.dtype)
        self._velocity.apply(diagonal, permeability)
        permeability = np.maximum(np.abs(permeability), 1.0) / diagonal
        del A, properties
        B = Csr.of(C.halo.with_ghost_rows(self._B.rows))
        transposed = (B.matrix[:, : B.halo.own] if B.halo.is_split else B.matrix).T
        rough = C.matrix.multiply(transposed) @ C.halo.extended(1 / diagonal) - D.diagonal()
        #: The sign of C A⁻¹B − D, which is −1 where the constraints' rows were negated.
        self._dual_sign = 1 if space.total(rough.real.sum()) >= 0 else -1
        self._rough = self._dual_sign / np.where(rough != 0, rough, np.inf)
        S = _laplacian(C, permeability, B, D, self._dual_sign, K.entries)
        self._smooth = multigrid.scalar(MatrixProperties(S), plain, recipe.laplacian) if S else None
        self.varies = self._velocity.varies
        self.nbytes = self._B.nbytes + self._velocity.nbytes + getattr(self._smooth, "nbytes", 0)

    def precondition(self, r: Vector, z: Vector) -> None:
        f, g = r[self._primal], r[self._dual]
        u, p = np.empty_like(f), np.zeros_like(g)
        if self._smooth:
            self._smooth.apply(g, p)
        p += self._rough * g
        if not self._positive:
            p *= -self._dual_sign
            self._B.apply(p, u)
            f -= u
        self._velocity.apply(f, u)
        z[self._primal], z[self._dual] = u, p
        if self._sign < 0 and not self._positive:
            z *= -1

    def describe(self) -> list[str]:
        blocks = f"{self._counts[0]:,} primal unknowns and {self._counts[1]:,} constraints"
        return [f"a saddle point of {blocks}; for the primal block:", *self._velocity.describe()]


def _laplacian(C: Csr, permeability: Vector, B: Csr, D: Csr, sign: int, entries: int) -> Csr | None:
    """Return C diag(permeability) B − D, unless that is far from sparse.

    B has the rows of C's ghosts too.
    """
    space, lengths = C.halo.space, np.diff(B.indptr)
    if space.total(np.bincount(C.indices, minlength=len(lengths)) @ lengths) > _MOST_FILL * entries:
        return None
    C = C.with_values(C.data * C.halo.extended(permeability)[C.indices])
    D = Csr.of(Rows(D.indptr, B.halo.embedded(D.halo, D.indices), D.data, B.halo))
    S = sp.csr_array(C.matrix @ B.matrix - D.matrix)
    if space.count(~np.isfinite(S.data)):
        raise SetUpFailed(OUT_OF_RANGE)
    S.data *= sign
    S.sort_indices()
    return Csr(as_csr("the Schur complement", S), B.halo)
