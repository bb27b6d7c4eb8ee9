"""What our own preconditioners share."""

from abc import abstractmethod

import numpy as np

from krylane.core.driver import Stop
from krylane.core.space import Vector
from krylane.operators.base import Operator
from krylane.operators.csr import Csr
from krylane.result import Status

OUT_OF_RANGE = Stop(
    Status.PRECONDITIONER_FAILED, "A's entries span too wide a range for it. Scale the rows of A."
)
OVER_BUDGET = Stop(Status.PRECONDITIONER_FAILED, "Its set-up would cost more than another plan.")


class Preconditioner(Operator):
    """An approximate inverse that works in its own number type alone."""

    nbytes = 0

    @abstractmethod
    def precondition(self, r: Vector, z: Vector) -> None:
        """z = M r"""

    def apply(self, x: Vector, out: Vector) -> None:
        if x.dtype == self.dtype:
            self.precondition(x, out)
            return
        answer = np.empty(len(x))
        for part, target in ((x.real, out.real), (x.imag, out.imag)):
            self.precondition(part.copy(), answer)
            target[:] = answer

    def refresh(self, A: Csr, diagonal: np.ndarray) -> bool:
        """Take new values in the same pattern, if that is cheaper than a new set-up."""
        return False

    def describe(self) -> list[str]:
        """Return lines that show the set-up's structure."""
        return []
