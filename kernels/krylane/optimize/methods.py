"""What each method's name stands for, and running one to its Result."""

from collections.abc import Callable
from functools import partial
from typing import Any

from krylane.driver import Step, Steps, Stop
from krylane.operators.base import Operator
from krylane.optimize import first_order, trust
from krylane.optimize.descent import (
    ConjugateGradient,
    DenseQuasiNewton,
    Direction,
    Steepest,
    descend,
)
from krylane.optimize.domains import Box
from krylane.optimize.lbfgs import Lbfgs
from krylane.optimize.newton import Newton, newton_step
from krylane.optimize.newton_cg import NewtonCg
from krylane.optimize.objective import Point
from krylane.optimize.search import NOT_FINITE, STUCK, Method, Search
from krylane.optimize.settling import follow_until
from krylane.optimize.step_rules import step_rule
from krylane.options import Options
from krylane.result import Result, Status
from krylane.space import Vector

DEFAULT_ITERATIONS = 20_000
_COARSE_DIFFERENCES = Stop(
    Status.ROUNDING_LIMIT,
    "Differences of f cannot show a gradient as small as the tolerance. Give jac, or loosen rtol.",
)


class Optimiser:
    """The method of a name, with its options."""

    def __init__(self, name: str, options: Options, preconditioner: str | Operator) -> None:
        self.name, self._options, self._preconditioner = name, options, preconditioner
        self._direction: Direction | None = None

    def __call__(self, search: Search) -> Steps:
        name, size, rule = self.name, self._options.step_size, self._options.step_rule
        if rule == "auto":
            rule = default_rule(name, size)
        if name in ("trust-cg", "cubic"):
            return trust.cubic(search) if name == "cubic" else trust.trust_cg(search)
        if name == "nesterov":
            return first_order.nesterov(search, size)
        if name in ("gradient", "subgradient") and rule in ("fixed", "diminishing"):
            return first_order.subgradient(search, size, rule == "diminishing")
        self._direction = direction = self._directions()[name](search)
        return descend(search, direction, step_rule(rule, size, direction.flatness))

    def run(self, search: Search, reference: float, **details: Any) -> Result:
        """Minimise from where the search stands."""
        driver = search.driver
        stop = follow(search, self, reference)
        while self.name in ("trust-cg", "cubic") and not (stop or driver.limit_reached()):
            if (lower := trust.way_off_saddle(search)) is None:
                break
            escape = partial(self._from, lower, reference == 0)
            stop = driver.follow(search.persist(escape), lambda: best_x(search))
        unhurried = stop is None or stop is STUCK or stop.status is Status.MAX_ITERATIONS
        if self.name == "newton" and unhurried and len(search.best.x):
            H, g = (
                search.objective.hessian_matrix(search.best),
                search.objective.gradient(search.best),
            )
            details["newton_decrement"] = newton_step(H, g, driver)[2]
        scaled = "none" if search.objective.scale is None else "jacobi"
        used = self._direction.used if isinstance(self._direction, NewtonCg) else "none"
        details.setdefault("preconditioner", scaled if used == "none" else used)
        return conclude(search, stop, method=self.name, **details)

    def _from(self, point: Point, set_reference: bool, search: Search) -> Steps:
        if point.f < search.point.f:
            step = search.move(point)
            search.first_norm = max(search.first_norm, search.norm)
            if set_reference:  # a start exactly on a saddle gave no norm to measure against
                relative = self._options.rtol * search.first_norm
                search.driver.tolerance = max(relative, self._options.atol)
            yield step
        if search.norm <= search.tolerance:
            return None
        return (yield from _until_passed(search, self(search)))

    def _directions(self) -> dict[str, Callable[[Search], Direction]]:
        return {
            "lbfgs": partial(Lbfgs, memory=self._options.memory),
            "newton-cg": partial(NewtonCg, preconditioner=self._preconditioner),
            "newton": Newton,
            "bfgs": partial(DenseQuasiNewton, name="bfgs"),
            "dfp": partial(DenseQuasiNewton, name="dfp"),
            "nonlinear-cg": partial(ConjugateGradient, formula=self._options.beta),
            "gradient": Steepest,
        }


def _until_passed(search: Search, steps: Steps) -> Steps:
    """End at the tolerance as it is now, which may be looser than the one being followed."""
    while search.norm > search.tolerance:
        try:
            yield next(steps)
        except StopIteration as end:
            return end.value
    return None


def default_rule(name: str, step_size: float | None) -> str:
    if name == "subgradient":
        return "diminishing"
    if step_size is not None:
        return "fixed"
    return "armijo" if name == "gradient" else "wolfe"


def follow(search: Search, method: Method, reference: float) -> Stop | None:
    """Start the driver, and iterate unless the start already passes."""
    driver = search.driver
    driver.start(reference, Step(search.norm, search.point.f), DEFAULT_ITERATIONS)
    if search.norm <= driver.tolerance:
        return None
    if not search.norm < float("inf"):
        return NOT_FINITE
    return follow_until(driver, search.persist(method), lambda: best_x(search), search.is_done)


def conclude(search: Search, stop: Stop | None, *, bounded: bool = False, **details: Any) -> Result:
    """Report the best point. Its norm is from a gradient evaluated at that very x."""
    objective, best, tolerance = search.objective, search.best, search.driver.tolerance
    norm, stop = believable(search.best_norm, objective.gradient_error(best), tolerance, stop)
    if bounded and isinstance(search.domain, Box) and best.g is not None:
        forces = search.domain.multipliers(best.x, best.g)
        details["bound_multipliers"] = forces / (1 if objective.scale is None else objective.scale)
    return search.driver.finish(
        best_x(search), norm, stop, fun=best.f, evaluations=objective.evaluations, **details
    )


def believable(
    norm: float, error: float, tolerance: float, stop: Stop | None
) -> tuple[float, Stop | None]:
    """Report no norm that is smaller than the error of the gradient it came from."""
    if not (error > tolerance and error > norm):
        return norm, stop
    return error, _COARSE_DIFFERENCES if stop in (None, STUCK) else stop


def best_x(search: Search) -> Vector:
    """Return a copy of the best point, in the user's unknowns."""
    x, scale = search.best.x, search.objective.scale
    return x.copy() if scale is None else scale * x
