"""The null space of a singular matrix."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from krylane.analysis.properties import MatrixProperties, Properties
from krylane.core.space import LOCAL, Vector
from krylane.errors import InputError
from krylane.inputs.checks import as_csr
from krylane.operators.base import Operator
from krylane.operators.csr import Csr

#: Beside A's size: the image under Aᴴ that is rounding, and the image under A that is accepted of a
#: user's null vector, which may have come from single precision or from an eigensolver.
_ROUNDING, _NEARLY_NULL = 1e-13, 1e-6
#: The rounding error of an operator's product, beside the size of one row.
_ROW_ROUNDING = 64 * np.finfo(float).eps


class NullSpace:
    """An orthonormal basis, of which a rank holds its own rows."""

    def __init__(self, basis: Csr, properties: Properties) -> None:
        self.basis, self._space = basis, properties.space
        #: Whether it is the null space of Aᴴ too, and so the part of b that is out of reach.
        self.two_sided = properties.symmetric
        if not self.two_sided and isinstance(A := properties.A, Csr):
            v = basis.matrix @ np.random.default_rng(0).uniform(1, 2, self.dimension)
            image = self._space.norm(A.halo.add_back(A.matrix.T @ v.conj()))
            self.two_sided = image <= _ROUNDING * properties.magnitude * self._space.norm(v)

    @classmethod
    def spanned_by(cls, columns: np.ndarray, properties: Properties) -> "NullSpace | None":
        """Build it from a user's columns, which are checked against the matrix."""
        A, space = properties.A, properties.space
        peaks = space.largest(np.abs(columns).max(axis=0, initial=0.0))
        if not peaks.any():
            return None
        columns = columns[:, peaks > 0] / peaks[peaks > 0]
        for number, column in zip(np.flatnonzero(peaks), columns.T, strict=True):
            vector = column.astype(np.result_type(column, A.dtype))
            A.apply(vector, image := np.empty_like(vector))
            if (
                share := space.norm(image) / space.norm(vector)
            ) > _NEARLY_NULL * properties.magnitude:
                raise InputError(
                    f"nullspace column {number} is no null vector of A: ‖A v‖ / ‖v‖ is "
                    f"{share:.3g}. For vectors that are only nearly null, use near_nullspace"
                )
        # The ranks' triangular factors, stacked, have the singular values of the whole.
        Q, R = np.linalg.qr(columns)
        U, sizes, _ = np.linalg.svd(space.allgatherv(R), full_matrices=False)
        is_kept = sizes > sizes[0] * np.finfo(float).eps * max(properties.global_size, len(peaks))
        basis = Q @ U[space.starts(len(R))[space.rank] :][: len(R), is_kept]
        return cls(Csr(as_csr("nullspace", basis)), properties)

    @classmethod
    def of_components(cls, component: np.ndarray, properties: Properties) -> "NullSpace | None":
        """Build it from the constants on each numbered connected component."""
        if not (count := int(properties.space.largest(component.max(initial=-1))) + 1):
            return None
        labels = component[component >= 0]
        sizes = properties.space.total(np.bincount(labels, minlength=count))
        indptr = np.concatenate([[0], np.cumsum(component >= 0)])
        basis = sp.csr_array((sizes[labels] ** -0.5, labels, indptr), (len(component), len(sizes)))
        return cls(Csr(as_csr("nullspace", basis)), properties)

    @classmethod
    def of_constants(cls, A: Properties) -> "NullSpace | None":
        """Build it from the constants on each connected component that is a Neumann problem."""
        if not (isinstance(A, MatrixProperties) and A.zero_sum_rows):
            return None
        return cls.of_components(A.neumann_components, A)

    def shared_with(self, A: Properties, own: MatrixProperties) -> "NullSpace | None":
        """Return it as the null space of an operator near its `own` matrix, if a product agrees.

        Each row is judged by the size that it has in that matrix, so that weak ones count too.
        """
        weights = np.random.default_rng(0).uniform(1, 2, self.dimension)
        v = (self.basis.matrix @ weights).astype(A.A.dtype)
        A.A.apply(v, image := np.empty_like(v))
        sizes = own.row_sizes * (A.magnitude / (own.magnitude or 1.0)) * np.abs(v).max()
        return NullSpace(self.basis, A) if (np.abs(image) <= _ROW_ROUNDING * sizes).all() else None

    @property
    def dimension(self) -> int:
        return self.basis.shape[1]

    def remove(self, v: Vector) -> float:
        """Take the null component out of v, and return its norm."""
        weights, component = np.empty(self.dimension, v.dtype), np.empty_like(v)
        self.basis.apply_adjoint(v, weights)
        self.basis.apply(weights := self._space.total(weights), component)
        LOCAL.update(-1.0, component, 1.0, v)
        return LOCAL.norm(weights)

    def pinned(self, A: Csr, magnitudes: np.ndarray) -> Csr:
        """Return a regular matrix that solves every consistent system as A does."""
        springs, pins = np.zeros(A.shape[0]), self._pins()
        springs[pins] = np.where(magnitudes[pins] > 0, magnitudes[pins], 1.0)
        return Csr(as_csr("A", A.matrix + sp.diags_array(springs)))

    def _pins(self) -> np.ndarray:
        """Return for each vector an unknown whose pinning removes it."""
        basis = self.basis.matrix
        if np.diff(basis.indptr).max() > 1:
            return scipy.linalg.qr(basis.T.toarray(), mode="r", pivoting=True)[1][: self.dimension]
        # No two vectors share an unknown, so each has its largest entry.
        order, pins = np.argsort(np.abs(basis.data), kind="stable"), np.empty(self.dimension, int)
        pins[basis.indices[order]] = np.flatnonzero(np.diff(basis.indptr))[order]
        return pins


class Projected(Operator):
    """A preconditioner whose answers are kept out of the null space, where errors would grow."""

    def __init__(self, M: Operator, nullspace: NullSpace) -> None:
        self.M, self.nullspace = M, nullspace
        self.shape, self.dtype, self.varies = M.shape, M.dtype, M.varies

    def apply(self, x: Vector, out: Vector) -> None:
        self.M.apply(x, out)
        self.nullspace.remove(out)


class ProjectedTwice(Projected):
    """Also drops what is out of reach in its argument, and so is Hermitian where M is."""

    def apply(self, x: Vector, out: Vector) -> None:
        if self.nullspace.two_sided:
            self.nullspace.remove(x := x.copy())
        super().apply(x, out)
