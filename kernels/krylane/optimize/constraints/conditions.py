"""Constraints in SciPy's forms, brought to one: conditions h(x) = 0 and h(x) ≥ 0."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from krylane.core.space import LOCAL, Vector
from krylane.errors import InputError
from krylane.inputs import scipy_forms
from krylane.inputs.checks import as_csr
from krylane.operators.base import Operator
from krylane.optimize.domains import check_range
from krylane.optimize.objectives.differences import Differences
from krylane.optimize.objectives.user import matrix_from
from krylane.optimize.objectives.vector_function import Sample, VectorFunction
from krylane.optimize.stopping import typical_sizes

#: A smaller violation of the normalised conditions is put down to rounding.
FEASIBLE = 1e-7


class _Linear:
    has_jacobian = True

    def __init__(self, name: str, A: Any, n: int) -> None:
        self.A = as_csr(f"{name}.A", A)
        if self.A.shape[1] != n or self.A.dtype.kind == "c":
            raise InputError(f"{name}.A must be real and have {n} columns, one an unknown")

    def at(self, x: Vector) -> Sample:
        return Sample(x, self.A @ x)

    def jacobian(self, sample: Sample) -> Any:
        return self.A


class Constraints:
    """A row lower ≤ c(x) ≤ upper gives one condition for each finite side, or one equality."""

    def __init__(self, given: Any, x0: Vector, bounds: tuple[Vector, Vector] | None) -> None:
        listed = [] if given is None else given if isinstance(given, list | tuple) else [given]
        self.blocks: list[_Linear | VectorFunction] = []
        #: By each nonlinear constraint's name: its `hess`, if it has one, and its rows.
        self._hessians: dict[str, tuple[Any, slice]] = {}
        samples, limits, first = [], [np.empty((2, 0))], 0
        for at, each in enumerate(listed):
            form = scipy_forms.constraint(name := f"constraints[{at}]", each)
            self.blocks.append(_block(name, form, x0, bounds))
            samples.append(self.blocks[-1].at(x0))
            rows = len(samples[-1].values)
            limits.append(np.array(check_range(name, form.lb, form.ub, rows)))
            if form.A is None:
                self._hessians[name] = (form.hess, slice(first, first + rows))
            first += rows
        lower, upper = np.hstack(limits)
        below, above = np.isfinite(lower), np.isfinite(upper) & (lower < upper)
        self.row_count, self.row_limits = len(lower), (lower, upper)
        #: For each condition: its row, whether it is an equality, and h = factor (c − limit).
        self.rows = np.concatenate([np.flatnonzero(below), np.flatnonzero(above)])
        self.is_equality = (lower == upper)[self.rows]
        self.limits = np.concatenate([lower[below], upper[above]])
        self.factors = np.concatenate([np.ones(below.sum()), -np.ones(above.sum())])
        self.is_linear = all(isinstance(block, _Linear) for block in self.blocks)
        self.differenced = not all(block.has_jacobian for block in self.blocks)
        self._x0, self._first, self.bounds = (
            x0,
            samples,
            bounds or (0 * x0 - np.inf, 0 * x0 + np.inf),
        )
        self.typical = typical_sizes(x0)
        self._constant_jacobian: sp.csr_array | None = None
        self._squared: tuple[Any, Any] = (None, None)

    def at(self, x: Vector) -> "Conditions":
        samples = self._first if x is self._x0 else [block.at(x) for block in self.blocks]
        return Conditions(self, x, samples)

    def violation(self, h: Vector) -> Vector:
        return np.where(self.is_equality, h, np.minimum(h, 0.0))

    @cached_property
    def has_hessians(self) -> bool:
        """Whether every nonlinear constraint's `hess` gives a matrix."""
        if not all(hess for hess, _ in self._hessians.values()):
            return False
        return not any(
            isinstance(H, Operator) for H in self.hessians(self._x0, np.ones(len(self.rows)))
        )

    def hessians(self, x: Vector, multipliers: Vector) -> list[Any]:
        """Return Σ λᵢ ∇²hᵢ for each nonlinear constraint; None where it is not finite."""
        weights, shape = self.row_multipliers(multipliers), (len(x), len(x))
        return [
            matrix_from(f"the value of {name}.hess", hess(x.copy(), weights[rows].copy()), shape)
            for name, (hess, rows) in self._hessians.items()
        ]

    def normalise(self) -> None:
        """Scale each condition so that doubling the start changes it by about 1."""
        sizes = self.at(self._x0).sizes
        self.factors = self.factors / np.where(sizes > 0, sizes, 1.0)
        self._constant_jacobian = None

    def raise_order(self) -> bool:
        return (
            sum(block.raise_order() for block in self.blocks if isinstance(block, VectorFunction))
            > 0
        )

    def looks_linear(self) -> bool:
        """Say whether the Jacobian at the start foretells h at another point."""
        first = self.at(self._x0)
        move = np.random.default_rng(0).random(len(self._x0)) * np.maximum(np.abs(self._x0), 1.0)
        surprise = self.at(self._x0 + move).h - first.h - first.J @ move
        return bool((np.abs(surprise) <= 1e-6 * (abs(first.J) @ move + np.abs(first.h))).all())

    def row_multipliers(self, multipliers: Vector) -> Vector:
        """Return λ with ∇f = Σ λᵢ ∇cᵢ, given the multipliers of the conditions."""
        return np.bincount(self.rows, self.factors * multipliers, self.row_count).astype(float)

    def squares(self, J: sp.csr_array) -> sp.csr_array:
        """Return the squares of a Jacobian's entries."""
        if J is not self._squared[0]:
            self._squared = J, J.multiply(J)
        return self._squared[1]

    def jacobian(self, x: Vector, samples: list[Sample]) -> sp.csr_array:
        if self._constant_jacobian is not None:
            return self._constant_jacobian
        parts = [sp.csr_array((0, len(x)))]
        for block, sample in zip(self.blocks, samples, strict=True):
            if isinstance(part := block.jacobian(sample), Operator):
                raise InputError("a constraint's jac must return a dense or sparse matrix")
            if part is None:
                part = sp.eye_array(len(sample.values), len(x)) * np.nan
            parts.append(sp.csr_array(part))
        J = sp.vstack(parts, format="csr")[self.rows]
        J.data *= np.repeat(self.factors, np.diff(J.indptr))
        self._constant_jacobian = J if self.is_linear else None
        return J


class Conditions:
    """The conditions h at one point, and on demand their Jacobian J."""

    def __init__(self, constraints: Constraints, x: Vector, samples: list[Sample]) -> None:
        self._constraints, self._x, self._samples = constraints, x, samples
        c = np.concatenate([np.empty(0), *(sample.values for sample in samples)])
        self.h = constraints.factors * (c[constraints.rows] - constraints.limits)
        self.violation = constraints.violation(self.h)

    @cached_property
    def J(self) -> sp.csr_array:
        return self._constraints.jacobian(self._x, self._samples)

    @cached_property
    def sizes(self) -> Vector:
        """The size of each h's terms. A large unknown counts only where h depends on it."""
        rates = np.sqrt(self._constraints.squares(self.J) @ np.maximum(self._x**2, 1.0))
        return np.maximum(rates, np.abs(self.h))

    @property
    def are_met(self) -> bool:
        return not LOCAL.norm(self.relative_violation) > FEASIBLE

    @cached_property
    def relative_violation(self) -> Vector:
        """The violation against the terms here, which a far start makes far less than its own."""
        return self.violation / np.where(self.sizes > 0, np.minimum(100 * self.sizes, 1.0), 1.0)


def _block(
    name: str, form: scipy_forms.Constraint, x0: Vector, bounds: tuple[Vector, Vector] | None
) -> _Linear | VectorFunction:
    if form.A is not None:
        return _Linear(name, form.A, len(x0))
    return VectorFunction(form.fun, form.jac, Differences(x0, bounds), prefix=f"{name}.")
