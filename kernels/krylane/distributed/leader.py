"""`lstsq` and `fit` on ranks whose processors round differently.

Ordinarily every rank holds all of x and runs the method itself, which needs the same bits on each:
ranks that take different branches no longer meet in the same collective operation. Here rank 0
alone runs the method, and tells the others which of their products to compute.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from krylane.core.driver import Hooks
from krylane.core.space import Vector
from krylane.distributed.ranks import Ranks
from krylane.inputs.checks import as_vector, asks_to_stop
from krylane.interface import engine
from krylane.operators.base import Operator
from krylane.optimize.models.linear_model import ModelObjective
from krylane.optimize.objective import FunctionOperator, Line, Place, Point, times
from krylane.options import Options
from krylane.problems import LeastSquares, LinearModel, Minimization
from krylane.result import Progress, Result


class _Orders:
    """Functions that all ranks call together, with rank 0's arguments."""

    def __init__(self, ranks: Ranks) -> None:
        self._ranks = ranks
        self._functions: list[Callable[..., Any]] = []

    def add(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Return what rank 0 calls in its place. All ranks add theirs in the same order."""
        number = len(self._functions)
        self._functions.append(function)

        def ordered(*arguments: Any) -> Any:
            self._ranks.from_rank_0((number, arguments))
            return function(*arguments)

        return ordered

    def follow(self) -> Result:
        while not isinstance(order := self._ranks.from_rank_0(), Result):
            self._functions[order[0]](*order[1])
        return order


def execute(
    problem: LeastSquares | Minimization, options: Options, hooks: Hooks, ranks: Ranks
) -> Result:
    """Solve a problem whose rows have been checked."""
    orders = _Orders(ranks)

    def report(progress: Progress) -> bool:
        return bool(ranks.largest(asks_to_stop(hooks.callback and hooks.callback(progress))))

    limit = -ranks.largest(-math.inf if options.time_limit is None else -options.time_limit)
    options = replace(options, time_limit=limit if limit < math.inf else None)
    if isinstance(problem, LeastSquares):
        problem = _whole_on_rank_0(problem, orders, ranks)
        options = replace(options, method="lsmr") if options.method == "auto" else options
    else:
        assert isinstance(problem.fun, LinearModel)
        objective: Any = _LedObjective(problem.fun, orders, ranks)
        problem = replace(problem, fun=objective)
    led_hooks = replace(hooks, callback=orders.add(report))
    if ranks.rank:
        return orders.follow()
    return ranks.from_rank_0(engine.execute(problem, options, led_hooks))


def _whole_on_rank_0(problem: LeastSquares, orders: _Orders, ranks: Ranks) -> LeastSquares:
    """Rank 0 gets the vectors whole, and A as an operator."""
    A, weights = problem.A.matrix, problem.weights
    starts = ranks.starts(A.shape[0])
    multiply = orders.add(lambda x: ranks.gatherv(A @ x))

    # The pieces are scattered, and not sent with the order, which goes to every rank.
    pieces: list[Vector] = []
    adjoint = orders.add(lambda: ranks.total(A.T @ ranks.comm.scatter(pieces).conj()).conj())

    def multiply_adjoint(u: Vector) -> Vector:
        pieces[:] = np.split(u, starts[1:-1])
        return adjoint()

    shape = (int(starts[-1]), A.shape[1])
    whole = SimpleNamespace(shape=shape, dtype=A.dtype, matvec=multiply, rmatvec=multiply_adjoint)
    if weights is not None:
        weights = ranks.gatherv(as_vector("weights", weights, A.shape[0], real=True))
    return replace(problem, A=whole, b=ranks.gatherv(problem.b), weights=weights)


class _LedObjective(ModelObjective):
    """Each rank keeps the curvatures of the latest point, for products with the Hessian."""

    _latest: Point

    def __init__(self, model: LinearModel, orders: _Orders, ranks: Ranks) -> None:
        super().__init__(model, ranks)
        self._evaluate, self._multiply = orders.add(self._own_value), orders.add(self._own_product)

    def at(self, x: Vector) -> Point:
        return self._evaluate(x, self.scale, self.wants_diagonal)

    def hessian(self, point: Point) -> Operator:
        def product(v: Vector) -> Vector:
            if self._latest.cache.curvatures is not point.cache.curvatures:
                self.at(point.x)
                self._latest = point
            return self._multiply(v, self.scale)

        return FunctionOperator(self.size, product, point.cache.diagonal)

    def line(self, point: Point, d: Vector, slope: float, place: Place) -> Line:
        return Line(self, point, d, slope, place)

    def _own_value(self, x: Vector, scale: Vector | None, wants_diagonal: bool) -> Point:
        self.scale, self.wants_diagonal = scale, wants_diagonal
        self._latest = super().at(x)
        return self._latest

    def _own_product(self, v: Vector, scale: Vector | None) -> Vector:
        self.scale = scale
        return times(super().hessian(self._latest), v)
