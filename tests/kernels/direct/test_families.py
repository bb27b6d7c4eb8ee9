"""Seeded families of awkward matrices, through the public calls, beside SciPy's SuperLU.

    python -m tests.kernels.direct.test_families COUNT [FIRST_SEED]

runs that many cases, and prints what they reached and every fault.
"""

import sys
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits

import krylane

#: An error below this counts as none, however lucky SuperLU was.
NO_ERROR = 1e-12


class Case(NamedTuple):
    A: sp.csr_array
    #: Known by construction, for a Hermitian matrix.
    inertia: tuple[int, int, int] | None = None
    #: The values that the solver holds before it is updated to A.
    before: sp.csr_array | None = None


class Draw:
    """Random parts. A large pattern has wide levels but little fill, so that SuperLU is quick."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.is_complex, self.is_large = rng.random() < 0.3, rng.random() < 0.25
        self.n = 2 * int(rng.integers(1300, 1500) if self.is_large else 10 ** rng.uniform(0.5, 2.5))

    def values(self, *shape):
        real, imaginary = self.rng.standard_normal((2, *shape))
        return real + 1j * imaginary if self.is_complex else real

    def edges(self, n):
        """The strictly lower triangle of a grid, or of a tree with some further edges."""
        rng, nodes = self.rng, np.arange(1, n)
        if not self.is_large and rng.random() < 0.5:
            side = int(n**0.5) + 1
            i, j = np.r_[nodes, nodes[side:]], np.r_[nodes - 1, nodes[side:] - side]
        else:
            i = np.r_[nodes, rng.integers(1, n, n // 20 if self.is_large else n)]
            j = (i * rng.random(len(i)) ** 2.5).astype(int)
        return sp.csr_array((self.values(len(i)), (i, j)), (n, n))

    def diagonal(self, n):
        return sp.diags_array(self.rng.uniform(0.5, 2, n) * self.rng.choice([-1, 1], n))

    def general(self, n):
        lower = self.edges(n)
        return sp.csr_array(lower + self.refilled(lower).T + self.diagonal(n))

    def refilled(self, A):
        return sp.csr_array((self.values(A.nnz), A.indices, A.indptr), A.shape)

    def definite(self, n):
        lower = self.edges(n)
        couplings = lower + lower.conj().T
        return couplings + sp.diags_array(
            abs(couplings).sum(axis=1) + 10 ** self.rng.uniform(-3, 0)
        )

    def graded(self, n, decades):
        return sp.diags_array(10 ** self.rng.uniform(-decades, decades, n))


def interior_point(draw):
    n, rng = draw.n, draw.rng
    m = int(n * rng.uniform(0.2, 0.6)) + 1
    J = sp.csr_array(draw.general(n))[:m]
    D = draw.graded(n, rng.choice([2, 5, 8])) * 10 ** rng.uniform(-2, 2)
    return Case(sp.block_array([[D, J.conj().T], [J, None]]), (n, m, 0))


def saddle(draw):
    n, rng = draw.n, draw.rng
    H, m = sp.csr_array(draw.definite(n)), n // 4 + 1
    J = (0.3 * draw.refilled(H) + sp.eye_array(n))[-m:] * 10 ** rng.uniform(-6, 6)
    C = sp.eye_array(m) * rng.choice([0, 1e-12, 1e-6])
    return Case(sp.block_array([[H, J.conj().T], [J, -C]]), (n, m, 0))


def skew(draw):
    n = draw.n
    lower = draw.edges(n) + sp.diags_array((np.arange(n - 1) + 1) % 2.0, offsets=-1)
    return Case(lower - lower.T + draw.rng.choice([0, 1e-12, 1e-6, 1e-3]) * sp.eye_array(n))


def zero_diagonal(draw):
    n = draw.n // (1 if draw.is_large else 2)
    B = draw.general(n)
    if draw.rng.random() < 0.3:
        return Case(B[draw.rng.permutation(n)])
    shift = draw.rng.choice([0, 1e-10]) * sp.eye_array(n)
    return Case(sp.block_array([[shift, B], [B.conj().T, -shift]]), (n, n, 0))


def graded(draw):
    n, decades = draw.n, draw.rng.choice([2, 6, 12])
    if draw.rng.random() < 0.3:
        A, inertia, _ = saddle(draw)
        scales = draw.graded(A.shape[0], decades)
        return Case(scales @ A @ scales, inertia)
    return Case(
        draw.graded(n, decades) @ draw.general(n) @ draw.graded(n, draw.rng.choice([0, decades]))
    )


def updated(draw):
    before = (
        sp.csr_array(draw.definite(draw.n)) if draw.rng.random() < 0.5 else draw.general(draw.n)
    )
    before.sort_indices()
    A = draw.refilled(before)
    A.data *= 10 ** (draw.rng.uniform(-1, 1, A.nnz) * draw.rng.choice([0, 1, 4, 6]))
    return Case(A, before=before)


FAMILIES = (interior_point, saddle, skew, zero_diagonal, graded, updated)


def error_of(x, right):
    return float(np.abs(x - right).max() / np.abs(right).max())


def refined(A, lu, b):
    """Return x from residuals in extended precision, or None if they do not settle it."""
    wide = np.clongdouble if A.dtype.kind == "c" else np.longdouble
    A, x, changes = A.astype(wide), lu.solve(b).astype(wide), []
    for _ in range(4):
        x += (step := lu.solve((b - A @ x).astype(b.dtype)))
        changes.append(float(np.abs(step).max() / np.abs(x).max()))
    return x if changes[-1] < max(min(changes[0] / 10, 1e-4), 1e-16) else None


def slogdet_of(lu):
    pivots, n = lu.U.diagonal(), lu.shape[0]
    orders = (sp.csr_array((np.ones(n), p, np.arange(n + 1))) for p in (lu.perm_r, lu.perm_c))
    exchanges = sum(n - connected_components(order)[0] for order in orders)
    return np.array([np.prod(np.sign(pivots)) * (-1) ** exchanges, np.log(abs(pivots)).sum()])


def faults_of(seed, counts):
    """Yield what is wrong with this case, and count what it reached."""
    draw, family = Draw(seed), FAMILIES[seed % len(FAMILIES)]
    A, inertia, before = family(draw)
    A = sp.csr_array(A)
    b = draw.values(A.shape[0]) if draw.rng.random() < 0.5 else A @ draw.values(A.shape[0])
    try:
        lu = splu(A.tocsc())
    except RuntimeError:
        return
    solver = krylane.Solver(A if before is None else before, method="direct")
    if before is not None:
        solver.slogdet()
        solver.update(A)
    if (right := refined(A, lu, b)) is None:
        return
    counts["cases"] += 1
    theirs = error_of(lu.solve(b), right)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        default = krylane.solve(A, b)
        is_silent = default.converged and not said
        direct = solver.solve(b) if seed % 4 < 2 else krylane.solve(A, b, method="direct")
    if not (ours := error_of(direct.x, right)) <= max(100 * theirs, NO_ERROR):
        yield f"direct is {ours:.1e} off ({direct.status}), and SuperLU {theirs:.1e}"
    if theirs > 1e-6:
        return
    counts["with six digits"] += 1
    if direct.status in ("singular", "inconsistent"):
        yield f"direct says: {direct.message}"
    if is_silent and not (ours := error_of(default.x, right)) <= 0.01:
        yield f"{default.method} converged {ours:.1e} off, and SuperLU {theirs:.1e}"
    counts["own factors"] += "ordered by" in repr(solver)
    counts["threshold pivoting"] += "threshold pivoting" in repr(solver)
    try:
        got = np.array(solver.slogdet())
        if abs(got - (wanted := slogdet_of(lu))).max() > 1e-3:
            # SuperLU's own may be wrong: it counts only if that of the transpose agrees.
            if abs(wanted - slogdet_of(splu(A.T.tocsc()))).max() < 1e-4:
                yield f"slogdet is {got}, and not {wanted}"
            else:
                counts["determinants without a reference"] += 1
        if inertia and (signs := solver.inertia()) != inertia:
            yield f"the inertia is {signs}, and not {inertia}"
    except krylane.InputError:
        counts["refused"] += 1


def run(seeds):
    counts = Counter()
    faults = [
        f"seed {seed}, {FAMILIES[seed % len(FAMILIES)].__name__}: {fault}"
        for seed in seeds
        for fault in faults_of(seed, counts)
    ]
    return faults, counts


@pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="needs extended precision")
def test_no_answer_is_less_right_than_superlus():
    faults, counts = run(range(300))
    assert not faults
    assert counts["with six digits"] > 240
    assert counts["own factors"] > 40
    assert not counts["refused"]


if __name__ == "__main__":
    count, first = int(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 0
    with threadpool_limits(1):  # so that two ranges of seeds can run side by side
        faults, counts = run(range(first, first + count))
    print(*faults, dict(counts), f"{len(faults)} faults", sep="\n")
    sys.exit(bool(faults))
