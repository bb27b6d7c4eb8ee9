"""`minimize`: checking the problem, and choosing a method that can take it."""

import numpy as np

from krylane.driver import Driver, Hooks
from krylane.errors import InputError
from krylane.operators.base import Operator
from krylane.operators.wrapped import as_operator
from krylane.optimize.callables import UserObjective, check_function, check_start
from krylane.optimize.constrained import minimize_constrained
from krylane.optimize.domains import Box, ConvexSet, Domain, check_bounds
from krylane.optimize.methods import Optimiser, default_rule
from krylane.optimize.model import ModelObjective
from krylane.optimize.objective import Objective, Point, check_dense
from krylane.optimize.search import Search
from krylane.options import Options
from krylane.problems import LinearModel, Minimization
from krylane.result import Result
from krylane.space import LOCAL, Space, Vector

Bounds = tuple[Vector, Vector] | None

_ON_A_BOX = ("lbfgs", "newton-cg", "gradient", "subgradient", "barrier", "penalty")
#: The methods that can take each feature of a problem.
_TAKEN_BY = {
    "bounds": _ON_A_BOX,
    "an l1 term": _ON_A_BOX,
    "a projection": ("gradient", "subgradient"),
    "constraints": ("barrier", "penalty", "newton"),
}
#: The step rules of the methods that do not take them all.
_STEP_RULES = {
    "nesterov": ("armijo", "fixed"),
    "subgradient": ("fixed", "diminishing"),
    **dict.fromkeys(("trust-cg", "cubic", "barrier", "penalty"), ()),
}


def solve_minimization(
    problem: Minimization, options: Options, hooks: Hooks, rows: Space = LOCAL
) -> Result:
    """Minimise. The rows of a `LinearModel` may be split across processes, which all hold w."""
    driver = Driver(options, hooks, rows)
    with np.errstate(all="ignore"):
        objective, x0, bounds = _check_problem(problem, options, rows)
        name = _method_for(problem, options, objective)
        preconditioner = _check_preconditioner(options, name, len(x0))
        if _has_constraints(problem) or name in ("barrier", "penalty"):
            domain = _domain(problem, objective, bounds)
            return minimize_constrained(problem, objective, domain, domain.nearest(x0), driver)
        if isinstance(objective, ModelObjective):
            search, reference = _model_search(problem, objective, x0, bounds, name, driver)
        else:
            domain = _domain(problem, objective, bounds)
            search = Search(objective, domain, objective.at(domain.nearest(x0)), driver)
            reference = search.norm
        optimiser = Optimiser(name, options, preconditioner)
        return optimiser.run(search, reference, bounded=bounds is not None)


def _check_problem(
    problem: Minimization, options: Options, rows: Space
) -> tuple[Objective, Vector, Bounds]:
    model = None
    if isinstance(problem.fun, LinearModel):
        for name in ("jac", "hess", "hessp"):
            if getattr(problem, name) is not None:
                raise InputError(f"a LinearModel has its own derivatives; leave out {name}")
        model = ModelObjective(problem.fun, rows)
        x0 = np.zeros(model.size) if options.x0 is None else check_start(options.x0, model.size)
    else:
        check_function("fun", problem.fun)
        x0 = check_start(options.x0)
    bounds = None if problem.bounds is None else check_bounds(problem.bounds, len(x0))
    return model or UserObjective(problem, x0, bounds), x0, bounds


def _has_constraints(problem: Minimization) -> bool:
    given = problem.constraints
    return given is not None and not (isinstance(given, list | tuple) and len(given) == 0)


def _method_for(problem: Minimization, options: Options, objective: Objective) -> str:
    """Return the method's name; under constraints, "auto" is settled once they are known."""
    present = {
        "bounds": problem.bounds is not None,
        "an l1 term": isinstance(objective, ModelObjective) and objective.l1 is not None,
        "constraints": _has_constraints(problem),
        "a projection": problem.projection is not None,
    }
    features, name = [feature for feature in present if present[feature]], options.method
    if present["a projection"] and len(features) > 1:
        raise InputError(f"a projection cannot be combined with {features[0]}")
    if name == "auto" and not present["constraints"]:
        curvature = objective.trusted or callable(problem.hess) or callable(problem.hessp)
        curvature |= not isinstance(options.preconditioner, str)
        plain = present["a projection"] or options.step_size is not None
        name = "gradient" if plain else "newton-cg" if curvature else "lbfgs"
    for feature in features:
        if name not in ("auto", *_TAKEN_BY[feature]):
            raise InputError(f"{name} cannot take {feature}; use {', '.join(_TAKEN_BY[feature])}")
    _check_step_options(options, "penalty" if present["constraints"] else name)
    return name


def _check_step_options(options: Options, name: str) -> None:
    rule, size = options.step_rule, options.step_size
    if size == 0:
        raise InputError("step_size must be more than zero")
    if rule == "auto" and size is None:
        return
    rule = default_rule(name, size) if rule == "auto" else rule
    if rule not in (allowed := _STEP_RULES.get(name, (rule,))):
        advice = f"use {' or '.join(allowed)}" if allowed else "leave out step_rule and step_size"
        raise InputError(f"this method cannot take the {rule} step rule; {advice}")
    if size is not None and rule not in ("fixed", "diminishing"):
        raise InputError(f"the {rule} step rule finds its own steps; leave out step_size")
    if size is None and rule == "fixed" and name in ("gradient", "nesterov", "nonlinear-cg"):
        raise InputError(f"the fixed step rule of {name} needs a step_size")


def _check_preconditioner(options: Options, name: str, n: int) -> str | Operator:
    if name in ("bfgs", "dfp"):
        check_dense(n, name, "use lbfgs")
    if isinstance(options.preconditioner, str):
        return options.preconditioner
    if name != "newton-cg":
        raise InputError(f"only newton-cg takes an operator as its preconditioner, not {name}")
    M = as_operator("preconditioner", options.preconditioner)
    if M.shape != (n, n) or M.dtype.kind == "c":
        raise InputError(f"preconditioner must be real and have shape ({n}, {n})")
    return M


def _domain(problem: Minimization, objective: Objective, bounds: Bounds) -> Domain:
    if problem.projection is not None:
        check_function("projection", problem.projection)
        return ConvexSet(problem.projection)
    l1 = objective.l1 if isinstance(objective, ModelObjective) else None
    if bounds is None:
        return Domain() if l1 is None else Box(np.full_like(l1, -np.inf), l1 + np.inf, l1)
    scale = 1.0 if objective.scale is None else objective.scale
    return Box(bounds[0] / scale, bounds[1] / scale, l1)


def _model_search(
    problem: Minimization,
    model: ModelObjective,
    x0: Vector,
    bounds: Bounds,
    name: str,
    driver: Driver,
) -> tuple[Search, float]:
    """Return the search and its reference norm, which is that at zero wherever it starts."""
    options, zero = driver.options, model.at(np.zeros(model.size))
    # The Newton methods scale each step themselves, and a user's step or set is in user's units.
    own_units = options.step_size is not None or problem.projection is not None
    if not (name in ("newton-cg", "newton") or own_units or options.preconditioner == "none"):
        model.rescale(zero)
        x0 = x0 / model.scale
    model.wants_diagonal = name == "newton-cg"
    domain = _domain(problem, model, bounds)

    def point_near(x: Vector) -> Point:
        x = domain.nearest(x)
        return model.at(x) if x.any() else zero

    at_zero = Search(model, domain, point_near(zero.x), driver)
    # Where zero is the answer, any other start could meet only a tolerance of zero.
    if not x0.any() or at_zero.norm == 0:
        return at_zero, at_zero.norm
    return Search(model, domain, point_near(x0), driver), at_zero.norm
