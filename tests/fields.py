"""Systems whose residual's norm passes long before x is right, and the check of each field."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from tests.matrices import neumann, poisson


def diffusion(conductivity):
    """Finite volumes with closed walls on a square grid of cells."""
    k, cells = conductivity.ravel(), np.arange(conductivity.size).reshape(conductivity.shape)
    i = np.r_[cells[:-1].ravel(), cells[:, :-1].ravel()]
    j = np.r_[cells[1:].ravel(), cells[:, 1:].ravel()]
    faces = sp.coo_array((2 / (1 / k[i] + 1 / k[j]), (i, j)), (k.size, k.size))
    return sp.csr_array(sp.diags_array((faces + faces.T).sum(axis=1)) - faces - faces.T)


def two_fields(side, scale, coupling="one way", *, driven=False):
    """A second field `scale` times the first, interleaved with it. Returns A, b and the fields."""
    n, rng = side**2, np.random.default_rng(0)
    one, stiff = sp.eye_array(n), poisson(side)
    easy = one + poisson(side, line=neumann)
    blocks = {
        "one way": [[easy, None], [-scale * one, stiff]],
        "both ways": [[easy, 0.3 * one], [-scale * one, stiff]],
        "symmetric": [[stiff, 1e-3 * scale * one], [1e-3 * scale * one, stiff]],
    }[coupling]
    order = np.arange(2 * n).reshape(2, n).T.ravel()
    b = np.r_[1 + rng.random(n), (not driven) * scale * rng.random(n)]
    A = sp.block_array(blocks, format="csr")[order][:, order]
    return A, b[order], [slice(0, None, 2), slice(1, None, 2)]


def sealed(side, contrast, width=0.08):
    """Cells behind a tight layer, which all take the value one that the left wall holds."""
    across = np.tile(np.linspace(0, 1, side), (side, 1))
    held = 2.0 * (across == 0).ravel()
    return diffusion(np.where(abs(across - 0.3) < width / 2, contrast, 1)) + sp.diags_array(
        held
    ), held


def assert_right_by_field(A, b, x, fields=(slice(None),), rtol=1e-4):
    """Compare with SuperLU on the equilibrated rows, refined in extended precision."""
    rows = sp.diags_array(1 / abs(A).sum(axis=1))
    A, b = sp.csc_array(rows @ A), rows @ b
    factors, right = splu(A), np.zeros_like(b)
    for _ in range(3):
        right += factors.solve((b - A.astype(np.clongdouble) @ right).real.astype(float))
    for field in fields:
        assert np.abs(x - right)[field].max() <= rtol * np.abs(right[field]).max()
