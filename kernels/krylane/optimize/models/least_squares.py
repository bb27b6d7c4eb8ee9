"""`lstsq` by the optimisers: with bounds, or with newton-cg or lbfgs as its method."""

import time
from dataclasses import replace

import numpy as np

from krylane.core.driver import Driver, Hooks
from krylane.core.space import LOCAL, Space, Vector
from krylane.errors import InputError
from krylane.inputs.scipy_forms import warn_if_ambiguous
from krylane.linear.columns import Columns
from krylane.linear.lstsq.fit import KRYLOV_METHODS, check_least_squares
from krylane.operators.base import Operator
from krylane.operators.design import Design
from krylane.optimize.domains import Box, Domain, check_bounds
from krylane.optimize.methods.table import OPTIMISERS
from krylane.optimize.objective import FunctionOperator, Objective, Point
from krylane.optimize.search import Search
from krylane.optimize.unconstrained import run
from krylane.options import Options
from krylane.problems import LeastSquares
from krylane.result import Result


class Misfit(Objective):
    """½‖√W(b − A x)‖² + ½ damp²‖x‖² in B's unknowns. A complex one is a pair of real ones."""

    built_in = has_hessian = True
    loosest_forcing = 1e-14

    def __init__(self, B: Design, b: Vector) -> None:
        super().__init__()
        self.B, self.b = B, b
        self.scale = np.repeat(B.D, 2) if b.dtype.kind == "c" else B.D

    def at(self, x: Vector) -> Point:
        u, descent = self.B.residual(self.b, self.B.D * x.view(self.b.dtype))
        misfit = self.B.norm(u)
        return Point(x, misfit * misfit / 2, (-self.B.D * descent).view(float), u)

    def linearised(self, point: Point) -> tuple[Operator, Vector]:
        return _Real(self.B, self.b.dtype), -point.cache.view(float)

    def hessian(self, point: Point) -> Operator:
        u = np.zeros(self.B.height, self.b.dtype)

        def product(v: Vector) -> Vector:
            out = np.empty_like(v)
            self.B.sweep(v.view(u.dtype), 0.0, u, out.view(u.dtype))
            return out

        return FunctionOperator(len(point.x), product)


class _Real(Operator):
    """B, on vectors of this type seen as real ones."""

    def __init__(self, B: Design, dtype: np.dtype) -> None:
        self._B, self._type, parts = B, dtype, 2 if dtype.kind == "c" else 1
        self.shape, self.dtype = (parts * B.height, parts * len(B.D)), np.dtype(float)

    def apply(self, x: Vector, out: Vector) -> None:
        self._B.forward(x.view(self._type), out.view(self._type))

    def apply_adjoint(self, y: Vector, out: Vector) -> None:
        self._B.backward(y.view(self._type), out.view(self._type))


def minimize_misfit(
    problem: LeastSquares, options: Options, hooks: Hooks, rows: Space = LOCAL
) -> Result:
    """The rows of A may be split across processes, as for `solve_least_squares`."""
    started = time.perf_counter()
    if options.method in KRYLOV_METHODS:
        raise InputError(f"{options.method} cannot take bounds; use newton-cg or lbfgs")
    if not isinstance(options.preconditioner, str) or options.approximation is not None:
        raise InputError(
            "with bounds, newton-cg or lbfgs, the preconditioner of lstsq must be a name (auto, "
            "none or jacobi), and there is no approximation"
        )
    if np.ndim(problem.damp):
        raise InputError("with bounds, newton-cg or lbfgs, damp must be one number")
    A, b, weights, (damp,) = check_least_squares(problem)
    warn_if_ambiguous(problem.bounds)
    bounds = None if problem.bounds is None else check_bounds(problem.bounds, A.shape[1])
    columns = Columns(b, options.x0, A.shape[1], hooks, A.dtype)
    with np.errstate(all="ignore"):
        B = Design(A, weights, damp, options.preconditioner != "none", rows)
        B.D = np.exp2(np.round(np.log2(B.D)))  # so that a scaled bound is met exactly
        results = [
            _solve_column(B, column, x0, bounds, Driver(options, its_hooks, rows, started))
            for column, x0, its_hooks in columns
        ]
    return results[0] if np.ndim(problem.b) == 1 else columns.joined(results)


def _solve_column(
    B: Design, b: Vector, x0: Vector | None, bounds: tuple[Vector, Vector] | None, driver: Driver
) -> Result:
    if bounds is not None and b.dtype.kind == "c":
        raise InputError("bounds need a real A, b and x0")
    objective = Misfit(B, b)
    domain = Domain() if bounds is None else Box(bounds[0] / B.D, bounds[1] / B.D)
    start = objective.at(np.zeros(len(B.D), b.dtype).view(float))
    reference = LOCAL.norm(objective.gradient(start) / objective.scale)
    guess = start.x if x0 is None or reference == 0 else (x0 / B.D).astype(b.dtype).view(float)
    if (guess := domain.nearest(guess)).any():
        start = objective.at(guess)
    search = Search(objective, domain, start, driver)
    result = run(
        OPTIMISERS.get(driver.options.method, OPTIMISERS["newton-cg"]),
        search,
        # Bounds that exclude zero leave something to do even where AᴴW b = 0.
        reference or search.norm,
        bounded=bounds is not None,
        preconditioner="jacobi" if B.is_scaled else "none",
    )
    return replace(result, x=result.x.view(b.dtype))
