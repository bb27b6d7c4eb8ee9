"""What every kind of factors offers."""

import time
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from krylane.core.driver import Stop
from krylane.core.interruptions import SetUpFailed
from krylane.core.space import Vector
from krylane.result import Status
from krylane.runtime import memory, slices

#: Less than this is not held against the memory, which takes a millisecond to ask for.
TRIFLING_BYTES = 2e7
#: How often to ask again for memory that other jobs hold.
_WAIT_SECONDS = 0.1


class LostPivot(Exception):
    """A pivot was zero, or was lost in the rounding of single precision."""


class Factorisation(ABC):
    """Factors of a scaled matrix, which solve with the matrix itself. Not for concurrent use."""

    #: The scales of A's rows and of its columns, under which their largest entries are about one.
    scales: tuple[np.ndarray, np.ndarray]
    nbytes: int
    is_single = False
    #: Whether this is a Cholesky factorisation, which is stable whatever the order.
    is_definite = False
    #: Whether the pivots were chosen for stability, or need not be.
    is_stable = True
    #: Whether solving rounds each component once, so that there is nothing to refine.
    is_exact = False
    #: How many pivots were replaced, which makes these the factors of another matrix.
    perturbed = 0
    #: A row whose column of the inverse is a null vector of A, if a column was found to be zero.
    pinned_row: int | None = None

    @abstractmethod
    def solve(self, b: Vector, x: Vector, transposed: bool = False) -> None:
        """x = A⁻¹b, or A⁻ᵀb. They may be the same array."""

    def solve_block(self, B: np.ndarray, X: np.ndarray, transposed: bool = False) -> None:
        """The same for each column of a contiguous B, with factors in double precision."""
        self.solve(B, X, transposed)

    @abstractmethod
    def describe(self) -> str: ...

    def slogdet(self) -> tuple[Any, float]:
        """Return the sign and the logarithm of the determinant of what was factorised."""
        raise NotImplementedError

    def inertia(self) -> tuple[int, int] | None:
        """Count its positive and negative eigenvalues, if these factors show them."""
        return (len(self.scales[0]), 0) if self.is_definite else None

    def _unscaled_product(self, terms: np.ndarray) -> tuple[Any, float]:
        """Return `slogdet` from terms whose product is the scaled matrix's determinant."""
        sign, logarithm = signed_logarithm(terms)
        return sign, logarithm - float(sum(np.log(each).sum() for each in self.scales))


def signed_logarithm(terms: np.ndarray) -> tuple[Any, float]:
    """Return the sign and the logarithm of the size of a product."""
    sizes = np.abs(terms)
    return np.prod(terms / sizes), float(np.log(sizes).sum())


def permutation_sign(order: np.ndarray) -> int:
    n = len(order)
    cycles = connected_components(sp.csr_array((np.ones(n), order, np.arange(n + 1))))[0]
    return -1 if (n - cycles) % 2 else 1


def by_rows(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Shape one value for each row so that it multiplies a vector or a matrix."""
    return values if like.ndim == 1 else values[:, None]


def lack_of_memory(entries: int, needed: int, room: float) -> Stop:
    return Stop(
        Status.PRECONDITIONER_FAILED,
        f"The factors have {entries:,} entries and need {memory.show(needed)} of memory, "
        f"but {memory.show(room)} is available. Free some, or use method='iterative'.",
    )


def claim(entries: int, needed: int) -> None:
    """Wait for the memory of some factors, or raise if there is too little."""
    if needed < TRIFLING_BYTES:
        return
    if needed > (room := memory.available()):
        raise SetUpFailed(lack_of_memory(entries, needed, room))
    while not memory.reserve(needed):
        slices.pause("waiting for memory", 0.0)
        time.sleep(_WAIT_SECONDS)
