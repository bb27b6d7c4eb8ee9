"""Vector work on all threads, and the one seam that every inner product goes through."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from krylane.jit import vector
from krylane.runtime import threads

Vector = np.ndarray


class Space:
    """Vectors held whole by this process.

    Where vectors are split across processes, a subclass overrides the collective operations, and
    all else runs unchanged. Every holder must call those in the same order, so whatever decides a
    branch that leads to one must itself come from one.
    """

    rank, size = 0, 1

    def total(self, local: Any) -> Any:
        """Sum a number, or a small array, over all holders of the vectors."""
        return local

    def largest(self, local: Any) -> Any:
        """Return the maximum of a number, or a small array, over all holders of the vectors."""
        return local

    def allgatherv(self, local: np.ndarray, counts: np.ndarray | None = None) -> np.ndarray:
        """Return all holders' arrays, one after the other. `counts` are their lengths, if known."""
        return local

    def alltoallv(self, local: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Send each holder its count of `local`, in order; return what came, and the counts."""
        return local, counts

    def exchange(self, sent: dict[int, np.ndarray], received: dict[int, np.ndarray]) -> None:
        """Send arrays to some other holders and fill arrays from some, all at once."""

    def starts(self, count: int) -> np.ndarray:
        """Return where each holder's share begins, and at the end the total."""
        counts = self.allgatherv(np.array([count], np.int64), np.ones(self.size, int))
        return np.concatenate([[0], np.cumsum(counts)])

    def count(self, marks: np.ndarray) -> int:
        """Count the true entries of a vector."""
        return int(self.total(np.count_nonzero(marks)))

    def mean(self, x: np.ndarray) -> float:
        """Return the mean entry of a real vector, which is zero if it has none."""
        total, length = self.total(np.array([x.sum(), len(x)], float))
        return total / max(length, 1)

    def sample(self, x: np.ndarray, count: int) -> np.ndarray:
        """Return at most about `count` evenly spaced entries of a vector."""
        return self.allgatherv(x[:: int(self.total(len(x))) // count + 1])

    def run(self, kernel: Callable[..., Any], length: int, *arguments: Any, width: int = 2) -> Any:
        """Run a kernel that touches `width` vectors; return the total of what it returns."""
        if length * width < 2 * threads.GRAIN:
            local = kernel(0, length, *arguments)
            return None if local is None else self.total(local)
        parts = threads.run(kernel, threads.split(length, length * width), *arguments)
        return None if parts[0] is None else self.total(sum(parts))

    def dot(self, x: Vector, y: Vector) -> Any:
        """Return xᴴy."""
        return self.run(vector.dot, len(x), x, y)

    def norm(self, x: Vector) -> float:
        """Return ‖x‖, also where its square would overflow or underflow."""
        square = self.dot(x, x).real
        if 1e-280 < square < math.inf:
            return math.sqrt(square)
        peak = self.largest(float(np.abs(x).max(initial=0.0)))
        if not 0 < peak < math.inf:
            return peak
        unit = power_of_two(peak)
        scaled = x / unit
        return unit * math.sqrt(self.dot(scaled, scaled).real)

    def scale(self, a: Any, x: Vector, out: Vector) -> Vector:
        """out = a x"""
        self.run(vector.scale, len(x), a, x, out)
        return out

    def combine(self, a: Any, x: Vector, b: Any, y: Vector, out: Vector) -> Vector:
        """out = a x + b y"""
        self.run(vector.combine, len(x), a, x, b, y, out)
        return out

    def update(self, a: Any, x: Vector, b: Any, y: Vector) -> float:
        """y = a x + b y; returns ‖y‖, unguarded against overflow."""
        return math.sqrt(self.run(vector.update, len(x), a, x, b, y))

    def advance(self, alpha: Any, p: Vector, q: Vector, x: Vector, r: Vector) -> float:
        """x += α p and r −= α q; returns ‖r‖, unguarded against overflow."""
        return math.sqrt(self.run(vector.advance, len(x), alpha, p, q, x, r, width=4))

    def project(self, basis: np.ndarray, w: Vector) -> np.ndarray:
        """Return the inner product of each row of `basis` with w, in one pass."""
        zeros = np.zeros(len(basis), w.dtype)
        return self.run(vector.project, len(w), basis, w, zeros, width=len(basis) + 1)

    def accumulate(self, weights: np.ndarray, basis: np.ndarray, w: Vector) -> float:
        """w += weights @ basis; returns ‖w‖, unguarded against overflow."""
        square = self.run(vector.accumulate, len(w), weights, basis, w, width=len(basis) + 1)
        return math.sqrt(square)


def power_of_two(value: float) -> float:
    """Return a power of two near |value|, with a finite reciprocal. Scaling by it is exact."""
    return math.ldexp(1.0, max(-1022, min(1022, math.frexp(value)[1])))


LOCAL = Space()
