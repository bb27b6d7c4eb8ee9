"""Observing how fast multigrid converges, on a patch of the mesh that costs next to nothing.

What defeats it, such as a fourth-order operator or the gradients among edge elements, is local.
"""

import math
from itertools import islice

import numpy as np

from krylane.analysis.properties import MatrixProperties
from krylane.core.driver import iterations_left
from krylane.core.interruptions import SetUpFailed
from krylane.core.space import LOCAL
from krylane.krylov.gmres import gmres
from krylane.options import Options
from krylane.preconditioners.hints import Hints
from krylane.registry import Recipe

#: The patch has enough unknowns for three levels, and the iterations are enough to show a rate.
PATCH, _ITERATIONS = 3000, 8


def observed_iterations(A: MatrixProperties, recipe: Recipe) -> float:
    """Extend the rate on a patch with fixed borders to the default tolerance."""
    rows = np.sort(A.ball(PATCH)[0]).astype(np.intp)
    patch = MatrixProperties(A.A.block(rows, rows))
    try:
        M = recipe.build(patch, Hints())
    except SetUpFailed:
        return math.inf
    noise = np.random.default_rng(0).standard_normal(len(rows)) * np.sqrt(patch.row_sizes)
    r = (noise / (LOCAL.norm(noise) or 1.0)).astype(A.A.dtype)
    steps = islice(gmres(patch.A, M, np.zeros_like(r), r, restart=_ITERATIONS), _ITERATIONS)
    history = [1.0, *(step.residual_norm for step in steps)]
    left = iterations_left(history, Options.rtol)
    return math.inf if left is None else len(history) - 1 + left
