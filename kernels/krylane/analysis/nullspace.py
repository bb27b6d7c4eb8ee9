"""The null space of a singular matrix."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from krylane.analysis.properties import Properties
from krylane.checks import as_csr
from krylane.errors import InputError
from krylane.operators.base import Operator
from krylane.operators.csr import Csr
from krylane.space import LOCAL, Vector


class NullSpace:
    """An orthonormal basis, and for each vector an unknown whose pinning removes it."""

    def __init__(self, basis: Csr, pins: np.ndarray, properties: Properties) -> None:
        self.basis, self.pins = basis, pins
        #: Whether it is the null space of Aᴴ too, and so the part of b that is out of reach.
        self.two_sided = properties.symmetric
        if not self.two_sided and isinstance(A := properties.A, Csr):
            v = basis.matrix @ np.random.default_rng(0).uniform(1, 2, self.dimension)
            self.two_sided = LOCAL.norm(
                A.matrix.T @ v.conj()
            ) <= 1e-13 * properties.magnitude * LOCAL.norm(v)

    @classmethod
    def spanned_by(cls, columns: np.ndarray, properties: Properties) -> "NullSpace | None":
        """Build it from a user's columns, which are checked against the matrix."""
        A, peaks = properties.A, np.abs(columns).max(axis=0, initial=0.0)
        if not peaks.any():
            return None
        columns = columns[:, peaks > 0] / peaks[peaks > 0]
        for number, column in zip(np.flatnonzero(peaks), columns.T, strict=True):
            vector = column.astype(np.result_type(column, A.dtype))
            A.apply(vector, image := np.empty_like(vector))
            if (share := LOCAL.norm(image) / LOCAL.norm(vector)) > 1e-6 * properties.magnitude:
                raise InputError(
                    f"nullspace column {number} is no null vector of A: ‖A v‖ / ‖v‖ is "
                    f"{share:.3g}. For vectors that are only nearly null, use near_nullspace"
                )
        basis = scipy.linalg.orth(columns)
        pivots = scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1]
        return cls(Csr(as_csr("nullspace", basis)), pivots[: basis.shape[1]], properties)

    @classmethod
    def of_components(cls, component: np.ndarray, properties: Properties) -> "NullSpace | None":
        """Build it from the constants on each numbered connected component."""
        members = np.flatnonzero(component >= 0)
        if not len(members):
            return None
        labels = component[members]
        sizes = np.bincount(labels)
        indptr = np.concatenate([[0], np.cumsum(component >= 0)])
        basis = sp.csr_array((sizes[labels] ** -0.5, labels, indptr), (len(component), len(sizes)))
        pins = np.empty(len(sizes), np.intp)
        pins[labels] = members
        return cls(Csr(as_csr("nullspace", basis)), pins, properties)

    @property
    def dimension(self) -> int:
        return self.basis.shape[1]

    def remove(self, v: Vector) -> float:
        """Take the null component out of v, and return its norm."""
        weights, component = np.empty(self.dimension, v.dtype), np.empty_like(v)
        self.basis.apply_adjoint(v, weights)
        self.basis.apply(weights, component)
        LOCAL.update(-1.0, component, 1.0, v)
        return LOCAL.norm(weights)

    def pinned(self, A: Csr, magnitudes: np.ndarray) -> Csr:
        """Return a regular matrix that solves every consistent system as A does."""
        springs = np.zeros(A.shape[0])
        springs[self.pins] = np.where(magnitudes[self.pins] > 0, magnitudes[self.pins], 1.0)
        return Csr(as_csr("A", A.matrix + sp.diags_array(springs)))


class Projected(Operator):
    """A preconditioner whose answers are kept out of the null space, where errors would grow."""

    def __init__(self, M: Operator, nullspace: NullSpace) -> None:
        self.M, self.nullspace = M, nullspace
        self.shape, self.dtype, self.varies = M.shape, M.dtype, M.varies

    def apply(self, x: Vector, out: Vector) -> None:
        self.M.apply(x, out)
        self.nullspace.remove(out)
