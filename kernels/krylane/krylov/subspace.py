"""Search directions that are kept, within one solve and from one right-hand side to the next."""

import numpy as np
from scipy.linalg import eigh, get_blas_funcs

#: A direction is dependent on the others if its squared length is under this share of theirs.
#: Lengths come from Gram matrices, whose rounding error is a hundredth of that.
_DEPENDENT = 1e-14
#: Gram–Schmidt is repeated when it leaves less than this share of a vector.
_CANCELLED = 0.1


class Subspace:
    """Directions W with their images A W, both as rows, for up to `capacity` of them.

    With `energy`, A is Hermitian and definite, WᴴA W = ±I, and a projection minimises the error's
    energy, as CG does. Otherwise the images are orthonormal, and it minimises the residual.
    """

    def __init__(self, length: int, dtype: np.dtype, capacity: int, *, energy: bool) -> None:
        self.capacity, self.energy, self.dtype = capacity, energy, dtype
        # Memory is taken only as rows are written.
        self._directions, self._images = np.empty((2, capacity, length), dtype)
        #: The rows in use, and those of them that are never dropped.
        self.size = self._lasting = 0
        self.is_full = False
        #: The sign of the energy, once a direction has shown it.
        self.sign = 0.0 if energy else 1.0

    @property
    def nbytes(self) -> int:
        return 2 * self._directions[: self.capacity if self.is_full else self.size].nbytes

    def project(self, X: np.ndarray, R: np.ndarray, latest: int | None = None) -> None:
        """Improve X within the subspace, or its `latest` directions, and keep R its residual."""
        rows = slice(0 if latest is None else self.size - latest, self.size)
        W, images = self._directions[rows], self._images[rows]
        steps = self.sign * _inner(W if self.energy else images, R)
        X += _combined(W, steps)
        R -= _combined(images, steps)

    def conjugate(self, P: np.ndarray) -> None:
        """Make new directions orthogonal to the subspace in the energy's inner product."""
        W, images = self._directions[: self.size], self._images[: self.size]
        for _ in range(2):
            before = column_norms(P)
            P -= _combined(W, self.sign * _inner(images, P))
            if (column_norms(P) > _CANCELLED * before).all():
                break

    def orthogonalise(self, P: np.ndarray, Q: np.ndarray) -> None:
        """Make new images Q = A P orthogonal to those of the subspace."""
        W, images = self._directions[: self.size], self._images[: self.size]
        parts = np.zeros((self.size, Q.shape[1]), Q.dtype)
        for _ in range(2):
            before = column_norms(Q)
            Q -= _combined(images, overlap := _inner(images, Q))
            parts += overlap
            if (column_norms(Q) > _CANCELLED * before).all():
                break
        P -= _combined(W, parts)

    def add(self, P: np.ndarray, Q: np.ndarray) -> None:
        """Keep directions with their images. Once it is full, the earliest ones stay.

        CG needs just its latest block besides them. GMRES gets half of the room to restart in.
        """
        count = P.shape[1]
        if self.size + count > self.capacity or (self.is_full and self.energy):
            limit = self.capacity - count if self.energy else self.capacity // 2
            self.size = self._lasting = min(self._lasting, limit, self.capacity - count)
            self.is_full = True
        rows = slice(self.size, self.size + count)
        self._directions[rows], self._images[rows] = P.T, Q.T
        self.size += count
        if not self.is_full:
            self._lasting = self.size

    def restart(self) -> None:
        """Drop the directions that served only the latest run."""
        self.size = self._lasting

    def clear(self) -> None:
        self.size = self._lasting = 0
        self.is_full = False

    def shift(self, amount: float) -> None:
        """Make it a subspace for A + amount · I, where both that and A are positive definite."""
        self.restart()
        W, images = self._directions[: self.size], self._images[: self.size]
        images += amount * W
        try:
            factor = np.linalg.cholesky(np.eye(self.size) + amount * (W @ W.conj().T))
        except np.linalg.LinAlgError:  # rounding leaves nothing of one of them
            self.clear()
            return
        solve = get_blas_funcs("trsm", (W,))
        for rows in (W, images):
            rows.T[:] = solve(1.0, factor, rows.T, side=1, lower=1, trans_a=1, overwrite_b=1)


def column_norms(X: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->j", X.conj(), X).real)


def orthonormaliser(gram: np.ndarray, least: float = 0.0) -> np.ndarray:
    """Return T with Tᴴ gram T = I, leaving out directions that are dependent or under `least`."""
    if len(gram) == 1:
        squares, vectors = gram[0].real, np.ones_like(gram)
    else:
        squares, vectors = eigh(gram, driver="evd", check_finite=False)
    kept = squares > max(least**2, _DEPENDENT * squares.max(initial=0.0))
    return vectors[:, kept] / np.sqrt(squares[kept])


def leading_directions(X: np.ndarray, least: float = 0.0) -> np.ndarray:
    """Return an orthonormal basis for the singular directions of X that are longer than `least`."""
    return X @ orthonormaliser(X.conj().T @ X, least)


def _inner(rows: np.ndarray, X: np.ndarray) -> np.ndarray:
    return (rows @ X.conj()).conj()


def _combined(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return (weights.T @ rows).T
