"""The connected components of a matrix's graph."""

import numpy as np
import scipy.sparse as sp

from krylane.inputs.checks import as_csr
from krylane.jit.analysis import pattern
from krylane.operators.csr import Csr


def connected_components(A: Csr) -> tuple[int, np.ndarray]:
    """Return their count, and the component of each own unknown. Stored zeros connect nothing."""
    halo, (count, labels) = A.halo, _local_components(A)
    if not halo.is_split:
        return count, labels
    # A ghost ties its component here to its component at its owner.
    starts = halo.space.starts(count)
    labels = labels + starts[halo.space.rank]
    ties = np.c_[labels, halo.extended(labels[: halo.own])][halo.own :]
    ties = halo.space.allgatherv(np.unique(ties, axis=0))
    graph = sp.coo_array((np.ones(len(ties)), tuple(ties.T)), (starts[-1],) * 2)
    count, merged = _local_components(Csr(as_csr("ties", graph)))
    return count, merged[labels[: halo.own]]


def _local_components(A: Csr) -> tuple[int, np.ndarray]:
    labels = np.arange(A.halo.length, dtype=np.int32)
    return pattern.label_components(*A.arrays, labels), labels
