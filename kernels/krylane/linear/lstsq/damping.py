"""One Krylov space for a list of damping values."""

import numpy as np

from krylane.core.driver import Steps
from krylane.core.space import LOCAL, Vector, power_of_two
from krylane.krylov.cgls import cgls
from krylane.krylov.multishift import multishift_cgls
from krylane.linear.lstsq.matrix_free import NormalEquations
from krylane.linear.lstsq.plans import is_free
from krylane.operators.csr import Csr
from krylane.operators.dense import Dense
from krylane.operators.design import Design
from krylane.options import Options

#: A run that was left for another plan before this share of its gradient gives no useful start.
_NEARLY_SOLVED = 1e-5


class SharedSpace:
    """Orders the values, and gathers a start for each while the least of them is solved for.

    A preconditioner rules out that one run. The fits then recycle their directions instead, which
    works best from the largest damping down, since each solution is near the one before.
    """

    def __init__(
        self, least: Design, damps: Vector, options: Options, equations: NormalEquations
    ) -> None:
        self._B, self._damps = least, damps
        is_operator = len(damps) > 1 and not isinstance(least.A, Csr | Dense)
        is_recycled = is_operator and (
            equations.is_given or (is_free(least, options) and equations.has_preconditioner())
        )
        self.order = np.argsort(-damps if is_recycled else damps, kind="stable")
        # The systems must differ by a multiple of the identity, and have one residual.
        is_shifted = len(damps) > 1 and options.x0 is None and not least.is_scaled
        self.is_multishift = is_shifted and not is_recycled and options.method != "lsmr"
        self._solutions: np.ndarray | None = None
        #: The norm of the shared run's first residual, and the share of its gradient that is left.
        self._norm, self._left = 0.0, 1.0

    def steps(self, B: Design, y: Vector, u: Vector, s: Vector) -> Steps:
        """As `cgls`. The first run is the one that all share."""
        if self._solutions is not None:
            return (yield from cgls(B, y, u, s))
        self._solutions, self._norm = np.zeros((len(self._damps), len(y)), y.dtype), B.norm(u)
        shifts, first = (self._damps * B.D[0]) ** 2 - (B.damp * B.D[0]) ** 2, LOCAL.norm(s / B.D)
        for step in multishift_cgls(B, y, u, s, shifts, self._solutions):
            self._left = step.residual_norm / first
            yield step
        return None

    def start(self, k: int, b: Vector, rtol: float) -> Vector | None:
        """Return what the shared run has left for this damping, if it ran from zero to the end."""
        size = self._B.rows.norm(self._B.weighted(b))
        unit = power_of_two(size)
        is_whole = self._left <= max(rtol, _NEARLY_SOLVED) and np.isclose(self._norm, size / unit)
        if self._solutions is None or not is_whole:
            return None
        return unit * (self._B.D * self._solutions[k])
