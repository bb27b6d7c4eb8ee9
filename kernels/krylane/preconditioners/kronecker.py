"""The inverse of a Kronecker product, which is the Kronecker product of the inverses."""

import math

import numpy as np

from krylane.core.space import Vector
from krylane.operators.base import Operator
from krylane.operators.kronecker import Factor, along_axes


class KroneckerInverse(Operator):
    def __init__(self, inverses: list[Factor]) -> None:
        self._inverses = inverses
        self.shape = (math.prod(each.shape[0] for each in inverses),) * 2
        self.dtype = np.result_type(*(each.dtype for each in inverses))
        self.nbytes = sum(getattr(each, "nbytes", 0) for each in inverses)

    def apply(self, x: Vector, out: Vector) -> None:
        along_axes(self._inverses, False, x, out)

    apply_block = apply  # type: ignore[assignment]
