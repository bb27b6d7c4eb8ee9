"""Assembling an operator whose parts are sparse."""

import math
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from krylane.errors import InputError
from krylane.inputs.checks import MOST_ENTRIES, as_csr, csr_from_arrays
from krylane.jit.operators.assembly import add_to_diagonal, stencil_rows
from krylane.operators.csr import Csr
from krylane.operators.elementary import Diagonal, LowRank
from krylane.operators.kronecker import Kronecker, KroneckerSum
from krylane.operators.stencil import Stencil
from krylane.operators.structured import Product, Scaled, Sum, Transposed
from krylane.runtime import memory

#: The bytes that an entry takes while it is assembled: its index and value, in a few copies.
_BYTES_AN_ENTRY = 48


class NotSparse(InputError):
    """An operator has no entries to give, or too many."""


def assembled(A: Any, most: float = math.inf) -> sp.csr_array:
    """Return the entries of A, which may share memory with its parts.

    Raises NotSparse, before the memory is taken, if a step would make more than `most` entries.
    """
    return as_csr("A", _Assembly(min(most, MOST_ENTRIES)).of(A))


class _Assembly:
    def __init__(self, most: float) -> None:
        self._most = most

    def of(self, A: Any) -> Any:
        match A:
            case Csr():
                return A.matrix
            case Diagonal():
                places = np.arange(A.shape[0] + 1, dtype=np.int32)
                return csr_from_arrays(A.values, places[:-1], places, A.shape)
            case Stencil():
                return self._stencil(A)
            case Scaled():
                return A.factor * self.of(A.operator)
            case Transposed():
                matrix = self.of(A.operator).T.tocsr()
                return matrix.conj() if A.conjugate else matrix
            case Sum():
                first, *others = sorted(A.terms, key=lambda term: isinstance(term, Diagonal))
                return reduce(self._add_term, others, self.of(first))
            case Product():
                return reduce(self._multiply, map(self.of, A.factors))
            case Kronecker():
                return reduce(self._kron, map(self.of, A.factors))
            case KroneckerSum():
                return reduce(self._kronsum, map(self.of, A.terms))
            case LowRank():
                raise NotSparse("a LowRank is dense, and so is an operator that holds one")
        if not sp.issparse(A):
            raise NotSparse("a LinearOperator has no entries to assemble")
        return A

    def _admit(self, entries: float) -> None:
        if entries > self._most or not memory.fits(_BYTES_AN_ENTRY * entries):
            raise NotSparse(
                f"assembling the operator takes {entries:.3g} entries, which is too many"
            )

    def _stencil(self, A: Stencil) -> sp.csr_array:
        (offsets, values), n, grid = A.taps, A.shape[0], np.array(A.grid)
        entries = n * len(values) if A.periodic else int((grid - abs(offsets)).prod(axis=1).sum())
        self._admit(entries)
        rows = np.empty(n + 1, np.int32), np.empty(entries, np.int32), np.empty(entries, A.dtype)
        stencil_rows(grid, offsets, values, A.periodic, rows)
        matrix = csr_from_arrays(rows[2], rows[1], rows[0], A.shape)
        if A.periodic:
            matrix.sum_duplicates()
        return matrix

    def _add_term(self, matrix: Any, term: Any) -> Any:
        if isinstance(term, Diagonal):  # a general sum would take ten times as long
            data = matrix.data.astype(np.result_type(matrix.dtype, term.dtype))
            if add_to_diagonal(matrix.indptr, matrix.indices, data, term.values):
                return csr_from_arrays(data, matrix.indices, matrix.indptr, matrix.shape)
        return self._add(matrix, self.of(term))

    def _add(self, left: Any, right: Any) -> Any:
        self._admit(max(left.nnz, right.nnz))
        return left + right

    def _multiply(self, left: Any, right: Any) -> Any:
        products = np.diff(right.indptr)[left.indices].sum(dtype=float)
        self._admit(min(products, left.shape[0] * right.shape[1]))
        return left @ right

    def _kron(self, left: Any, right: Any) -> Any:
        self._admit(left.nnz * right.nnz)
        return sp.kron(left, right, format="csr")

    def _kronsum(self, left: Any, right: Any) -> Any:
        before, after = (sp.eye_array(each.shape[0], format="csr") for each in (left, right))
        return self._add(self._kron(left, after), self._kron(before, right))
