"""Newton's equations H d = −g: solved by a kept system, or else preconditioned for CG."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from krylane.core.space import LOCAL, Vector
from krylane.errors import InputError
from krylane.operators.base import Operator
from krylane.operators.csr import Csr
from krylane.optimize.domains import Face
from krylane.optimize.objective import FunctionOperator, times
from krylane.optimize.search import Search
from krylane.optimize.steps.approximation import Approximation, is_given, is_named
from krylane.optimize.steps.box_step import Indefinite, step_in_box
from krylane.optimize.steps.linear_solves import KeptSystem, step_tolerance
from krylane.preconditioners.jacobi import Jacobi

#: Under this many unknowns, CG on the diagonal costs less than any set-up.
_WORTH_A_SET_UP = 1000
#: Rounding may take this share from the diagonal of a row that sums to zero.
_ROUNDING = 1e-12
#: This share is added to a diagonal that is made dominant, so that the matrix is not singular.
_SHIFT = 1e-6


class NewtonSystem:
    """`update` moves it to where the search stands."""

    def __init__(self, search: Search) -> None:
        self._search, options = search, search.driver.options
        self._is_given, self._is_named = is_given(options), is_named(options)
        self._is_off = options.preconditioner == "none"
        self._by_diagonal = options.preconditioner == "jacobi" and not self._is_given
        self._kept = KeptSystem(search.driver)
        self._near = Approximation(search.driver, self._made_definite)
        self._is_near_stale = True
        #: Whether CG is to make the next step, since it can follow negative curvature.
        self._is_indefinite = False
        #: The last direction in which `watched` met no positive curvature.
        self.flat_direction: Vector | None = None

    def update(self) -> Operator:
        """Return the Hessian."""
        search = self._search
        self._H = search.hessian = H = search.objective.hessian(search.point)
        self._is_near_stale, search.inverse = True, self.inverse
        is_large = isinstance(H, Csr) and (self._is_named or H.shape[0] >= _WORTH_A_SET_UP)
        self._is_solved = is_large and not (self._is_given or self._is_off or self._by_diagonal)
        search.is_convex = self._is_solved and not dominance_deficits(H.matrix).any()  # type: ignore[attr-defined]
        return H

    @property
    def is_preconditioned(self) -> bool:
        """Whether there is more to precondition with than a diagonal that nobody asked for."""
        return self._is_given or self._is_named or self._is_solved

    def step(self, face: Face | None = None) -> Vector | None:
        """Return Newton's step within the face, unless H is unfit or is seen to be indefinite."""
        search, H = self._search, self._H
        if not (self._is_solved and isinstance(H, Csr)) or not (H.diagonal() > 0).all():
            return None
        if self._is_indefinite and not search.is_convex:
            return None
        # One step can end the search for a quadratic, as if it had come a long way.
        first_norm = np.inf if search.objective.is_quadratic else search.first_norm
        rtol = step_tolerance(search.norm, first_norm, search.tolerance)
        self._has_bounds = face is not None
        try:
            if face is None:
                d = self._solve(H.matrix, -search.gradient, rtol)
            else:
                d = step_in_box(self._solve, H.matrix, search.gradient, face, rtol)
        except Indefinite:
            self._is_indefinite = True
            return None
        search.preconditioner = self._kept.name
        return d if LOCAL.dot(search.gradient, d) < 0 else None

    def inverse(self, free: np.ndarray | None = None) -> Operator | None:
        """Return a preconditioner for CG, on the `free` unknowns."""
        search = self._search
        if self._is_off:
            return None
        if self._is_given or self._is_solved or (self._is_named and not self._by_diagonal):
            if self._is_near_stale:
                self._near.evaluate(search.point.x)
            M, self._is_near_stale = self._near.inverse(free), False
            search.preconditioner = self._near.name
            return M
        if (diagonal := self._H.diagonal()) is None:
            if self._by_diagonal and not search.objective.built_in:
                raise InputError("jacobi needs the Hessian's diagonal; give approximation")
            return None
        search.preconditioner = "jacobi"
        return Jacobi(np.abs(diagonal))

    def watched(self) -> Operator:
        """Return the Hessian for a run of CG, which then decides whether it is indefinite."""
        self.flat_direction, self._is_indefinite = None, False

        def product(p: Vector) -> Vector:
            if LOCAL.dot(p, image := times(self._H, p)) <= 0 < (length := LOCAL.norm(p)):
                self.flat_direction, self._is_indefinite = p / length, True
            return image

        return FunctionOperator(self._H.shape[0], product)

    def _solve(self, A: Any, b: Vector, rtol: float) -> Vector:
        """Solve with A, or with the last matrix if A is None."""
        if A is not None:
            if self._has_bounds:
                self._kept.keep_choice()
            self._kept.update(A)
        result = self._kept.solve(b, rtol)
        is_doubtful = A is not None and not self._search.is_convex
        if LOCAL.dot(b, result.x) < 0 or (is_doubtful and self._kept.has_shown_indefinite(result)):
            raise Indefinite
        return result.x if result.converged or result.residual_norm < LOCAL.norm(b) / 2 else 0 * b

    def _made_definite(self, _: Vector) -> Any:
        """Return the Hessian, with its diagonal raised to dominance if it may be indefinite."""
        search = self._search
        if isinstance(self._H, Csr):
            H = self._H.matrix
        elif (H := search.objective.hessian_matrix(search.point)) is None:
            return None
        return made_definite(H, self._is_indefinite)


def made_definite(H: Any, is_indefinite: bool = False) -> sp.csr_array:
    """Raise the diagonal to dominance, if H is known to be indefinite or is plainly so."""
    H = sp.csr_array(H)
    if not is_indefinite and (H.diagonal() > 0).all() and H.sum() >= -_ROUNDING * H.trace():
        return H
    raised = H.diagonal() + dominance_deficits(H)
    return H + sp.diags_array(
        dominance_deficits(H) + _SHIFT * np.where(raised > 0, raised, raised.max() or 1)
    )


def dominance_deficits(H: sp.csr_array) -> Vector:
    """Return what each diagonal entry lacks to dominate its row, as in Gershgorin's theorem."""
    sums, diagonal = abs(H).sum(axis=1), H.diagonal()
    deficits = sums - np.abs(diagonal) - diagonal
    return np.where(deficits > _ROUNDING * sums, deficits, 0.0)
