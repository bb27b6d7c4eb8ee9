"""Block Jacobi: the inverses of the diagonal blocks."""

import numpy as np
import scipy.sparse as sp

from krylane.analysis.properties import MatrixProperties
from krylane.core.interruptions import SetUpFailed
from krylane.inputs.checks import as_csr
from krylane.operators.csr import Csr
from krylane.preconditioners.base import OUT_OF_RANGE
from krylane.preconditioners.hints import Hints
from krylane.registry import recipes

#: With balanced rows, a block's singular value under this is rounding.
_SINGULAR = 1e-13
#: Scales beyond this would overflow in the inverses.
_LARGEST_SCALE = 1e290


def build(A: MatrixProperties, hints: Hints, recipe: recipes.BlockJacobi) -> Csr:
    size = hints.block_size or (A.block_size if A.block_size > 1 else recipe.size)
    return block_jacobi(hints.regular(A), size, positive=hints.positive)


def block_jacobi(A: Csr, size: int, *, positive: bool) -> Csr:
    """Invert blocks of `size` consecutive unknowns; with `positive`, their absolute values.

    In directions where a block is singular, the size of its rows stands in.
    """
    n = A.shape[0]
    count = -(-n // size)
    rows = np.repeat(np.arange(n, dtype=np.uint32), np.diff(A.indptr))
    own = rows // size == A.indices // size
    blocks = np.zeros((count, size, size), A.dtype)
    blocks[rows[own] // size, rows[own] % size, A.indices[own] % size] = A.data[own]
    # Balancing by the rows' sizes makes "singular" independent of the units.
    sizes = np.bincount(rows, np.abs(A.data), count * size).reshape(count, size)
    scales = 1 / np.sqrt(np.where(sizes > 0, sizes, 1.0))
    balance = scales[:, :, None] * scales[:, None, :]
    if not balance.max(initial=0.0) < _LARGEST_SCALE:
        raise SetUpFailed(OUT_OF_RANGE)
    left, values, right = np.linalg.svd(blocks * balance)
    singular = values <= _SINGULAR
    left = np.where(singular[:, None, :] | positive, right.conj().mT, left)
    inverses = right.conj().mT / np.where(singular, 1.0, values)[:, None, :] @ left.conj().mT
    whole = sp.bsr_array((inverses * balance, np.arange(count), np.arange(count + 1)))
    return Csr(as_csr("the inverse of A's diagonal blocks", whole.tocsr()[:n, :n]))
