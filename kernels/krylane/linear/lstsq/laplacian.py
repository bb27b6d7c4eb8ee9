"""Solving with a graph's Laplacian: elimination of sparsely linked nodes, then multigrid."""

from itertools import islice

import numpy as np
import scipy.sparse as sp

from krylane.analysis.properties import MatrixProperties
from krylane.core.space import LOCAL, Vector
from krylane.inputs.checks import as_csr
from krylane.krylov.cg import cg
from krylane.operators.csr import Csr
from krylane.preconditioners.hints import Hints
from krylane.preconditioners.multigrid import set_up as multigrid
from krylane.registry.recipes import Multigrid

#: A node with a longer row would leave more fill than its elimination saves.
_LONGEST_ELIMINATED = 5
#: CG's steps here are much cheaper than passes over the data, so they do most of the work.
_REDUCTION, _MOST_STEPS = 1e-5, 40
#: A pivot under this share of its first value is rounding.
_ROUNDING = 1e-12
#: A row costs a product as much as this many entries.
_ROW_COST = 3


class Laplacian:
    """In a panel of workers and firms, the workers go and the Schur complement links the firms."""

    def __init__(self, L: sp.csr_array) -> None:
        lengths, diagonal = np.diff(L.indptr), L.diagonal()
        # Nodes that rank before all their neighbours are not linked to each other.
        ranks = lengths + np.random.default_rng(0).random(len(lengths))
        used = np.flatnonzero(lengths)
        is_first = np.minimum.reduceat(ranks[L.indices], L.indptr[used]) == ranks[used]
        goes = is_first & (lengths[used] <= _LONGEST_ELIMINATED) & (diagonal[used] > 0)
        self._gone, self._kept = used[goes], used[~goes]
        self._pivots, rows = diagonal[self._gone], L[self._kept]
        self._links = rows[:, self._gone]
        multipliers = L[self._gone][:, self._kept]
        multipliers.data /= np.repeat(self._pivots, np.diff(multipliers.indptr))
        S = rows[:, self._kept] - self._links @ multipliers
        # Of the last node of a floating component, only rounding is left.
        self._live = np.flatnonzero(S.diagonal() > _ROUNDING * diagonal[self._kept])
        self._S = Csr(as_csr("A", S[self._live][:, self._live]))
        self._M = None
        if len(self._live):
            self._M = multigrid.scalar(MatrixProperties(self._S), Hints(), Multigrid())
        self.entries = len(self._S.data) + _ROW_COST * len(self._live)

    def solve(self, b: Vector) -> Vector:
        x, first = np.zeros_like(b), b[self._gone] / self._pivots
        r = (b[self._kept] - self._links @ first)[self._live]
        if unit := LOCAL.norm(r):
            y = np.zeros_like(r)
            for step in islice(cg(self._S, self._M, y, r / unit), _MOST_STEPS):
                if step.residual_norm <= _REDUCTION:
                    break
            x[self._kept[self._live]] = unit * y
        x[self._gone] = first - self._links.T @ x[self._kept] / self._pivots
        return x
