"""A `Quadratic` as an objective."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from krylane.core.space import LOCAL, Vector
from krylane.errors import InputError
from krylane.inputs.checks import as_csr, as_vector, is_matrix_free
from krylane.operators.base import Operator
from krylane.operators.csr import Csr
from krylane.operators.wrapped import as_operator
from krylane.optimize.objective import EPSILON, Objective, Point, times
from krylane.problems import Quadratic

#: u·H v and v·H u may differ by this share of their terms.
_ASYMMETRY = 1e-6


class QuadraticObjective(Objective):
    """½ x·H x + c·x. Only the symmetric part of a matrix matters, so that is taken."""

    has_hessian = is_quadratic = True
    loosest_forcing = 1e-14

    def __init__(self, given: Quadratic) -> None:
        super().__init__()
        self.H = H = as_operator("H", given.H)
        self.size = n = H.shape[0]
        if H.shape != (n, n) or H.dtype.kind == "c":
            raise InputError(f"H must be real and square, but is {H.dtype} with shape {H.shape}")
        self.c = as_vector("c", given.c, n, real=True)
        self.has_hessian_matrix = not is_matrix_free(given.H) or isinstance(H, Csr)
        if self.has_hessian_matrix:
            matrix = as_csr("H", H.matrix if isinstance(H, Csr) else given.H)
            self.H = Csr(as_csr("H", sp.csr_array((matrix + matrix.T) / 2)))
        else:
            u, v = np.random.default_rng(0).standard_normal((2, n))
            there, back = u * times(H, v), v * times(H, u)
            if abs(there.sum() - back.sum()) > _ASYMMETRY * LOCAL.norm(there):
                raise InputError("an operator H must be symmetric")

    def at(self, x: Vector) -> Point:
        self.count("fun")
        Hx = times(self.H, x)
        return Point(x, LOCAL.dot(x, Hx / 2 + self.c), Hx + self.c)

    def hessian(self, point: Point) -> Operator:
        return self.H

    def hessian_matrix(self, point: Point) -> Any:
        return self.H.matrix if isinstance(self.H, Csr) else super().hessian_matrix(point)

    def noise(self, point: Point) -> float:
        terms = LOCAL.dot(np.abs(self.c), np.abs(point.x))
        return max(super().noise(point), 4 * EPSILON * terms)
