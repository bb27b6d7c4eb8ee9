"""Kronecker products and sums, applied along one axis of a grid at a time."""

import math
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from krylane.errors import InputError
from krylane.inputs.checks import as_csr
from krylane.operators.base import Operator
from krylane.operators.stencil import Stencil
from krylane.operators.structured import Composite, Diagonal, Vector, applied
from krylane.runtime import threads


@dataclass(frozen=True, eq=False)
class Kronecker(Composite):
    """factors[0] ⊗ factors[1] ⊗ …, as `scipy.sparse.kron` would assemble it."""

    factors: tuple[Any, ...]

    def __post_init__(self) -> None:
        factors = self._checked("factors", self.factors)
        rows, columns = (math.prod(int(f.shape[axis]) for f in factors) for axis in (0, 1))
        self._settle((rows, columns), *factors, factors=factors)

    def _compose(self, adjoint: bool, x: Vector, out: Vector) -> None:
        shapes = [part.shape[::-1] if adjoint else part.shape for part in self._parts]
        lengths = [shape[1] for shape in shapes]
        # Shrinking axes go first, so that nothing in between is larger than x or the result.
        axes = sorted(range(len(shapes)), key=lambda axis: shapes[axis][0] > shapes[axis][1])
        for axis in axes:
            source = _around(x, lengths, axis)
            lengths[axis] = shapes[axis][0]
            x = out if axis == axes[-1] else np.empty(math.prod(lengths), x.dtype)
            _along_axis(self._parts[axis], adjoint, source, _around(x, lengths, axis), add=False)

    def diagonal(self) -> Vector | None:
        diagonals = self._diagonals()
        return diagonals and reduce(np.kron, diagonals)  # type: ignore[return-value]


@dataclass(frozen=True, eq=False)
class KroneckerSum(Composite):
    """terms[0] ⊗ I + I ⊗ terms[1], and so on: each square term acts along its axis of a grid.

    The first term takes the slowest axis: `scipy.sparse.kronsum(A, B)` is `KroneckerSum([B, A])`.
    """

    terms: tuple[Any, ...]

    def __post_init__(self) -> None:
        terms = self._checked("terms", self.terms)
        if any(term.shape[0] != term.shape[1] for term in terms):
            raise InputError("the terms of a Kronecker sum must be square")
        n = math.prod(int(term.shape[0]) for term in terms)
        self._settle((n, n), *terms, terms=terms)

    def _compose(self, adjoint: bool, x: Vector, out: Vector) -> None:
        lengths = [part.shape[0] for part in self._parts]
        for axis, part in enumerate(self._parts):
            source, target = _around(x, lengths, axis), _around(out, lengths, axis)
            _along_axis(part, adjoint, source, target, add=axis > 0)

    def diagonal(self) -> Vector | None:
        diagonals = self._diagonals()
        return diagonals and reduce(np.add.outer, diagonals).ravel()  # type: ignore[return-value]


def _around(x: Vector, lengths: list[int], axis: int) -> np.ndarray:
    """View a grid as (all earlier axes, this one, all later ones)."""
    return x.reshape(math.prod(lengths[:axis]), lengths[axis], math.prod(lengths[axis + 1 :]))


def _along_axis(A: Operator, adjoint: bool, x: np.ndarray, out: np.ndarray, *, add: bool) -> None:
    """Apply A along the middle axis of x."""
    from krylane.jit.operators.structured import along_axis
    from krylane.operators.csr import Csr

    if (matrix := _assembled(A)) is not None:
        arrays = Csr(matrix.conj().T.tocsr() if adjoint else matrix).arrays
        bounds = threads.split(len(out) * out.shape[1], matrix.nnz * len(x) * x.shape[2])
        threads.run(along_axis, bounds, *arrays, add, x, out)
        return
    for before, after in np.ndindex(len(x), x.shape[2]):
        line = applied(A, adjoint, np.ascontiguousarray(x[before, :, after]))
        out[before, :, after] = line + out[before, :, after] if add else line


def _assembled(A: Operator) -> Any:
    """Return one axis's operator as CSR, where it is that already or trivially so."""
    if isinstance(A, Diagonal):
        return as_csr("values", sp.diags_array(A.values))
    if isinstance(A, Stencil) and len(A.grid) == 1 and not A.periodic and len(A._taps[1]):
        offsets, values = A._taps
        return as_csr("weights", sp.diags_array(values, offsets=offsets[:, 0], shape=A.shape))
    return getattr(A, "matrix", None)
