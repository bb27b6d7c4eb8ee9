"""`minimize`: checking the problem, and choosing a method that can take it."""

import numpy as np

from krylane.core.driver import Driver, Hooks
from krylane.core.space import LOCAL, Space, Vector
from krylane.errors import InputError
from krylane.optimize.constrained import minimize_constrained
from krylane.optimize.domains import Box, ConvexSet, Domain, check_bounds
from krylane.optimize.methods.table import (
    BOUNDS,
    CONSTRAINTS,
    L1,
    OPTIMISERS,
    PROJECTION,
    Optimiser,
)
from krylane.optimize.models.linear_model import ModelObjective
from krylane.optimize.models.newton import own_method
from krylane.optimize.models.separation import separation
from krylane.optimize.objective import Objective, Point, check_dense
from krylane.optimize.objectives.quadratic import QuadraticObjective
from krylane.optimize.objectives.user import UserObjective, check_function, check_start
from krylane.optimize.search import Search
from krylane.optimize.steps.approximation import is_given, is_named, with_checked_operators
from krylane.optimize.steps.line_search import PRESCRIBED
from krylane.optimize.unconstrained import run
from krylane.options import Options
from krylane.problems import LinearModel, Minimization, Quadratic
from krylane.result import Result

Bounds = tuple[Vector, Vector] | None


def solve_minimization(
    problem: Minimization, options: Options, hooks: Hooks, rows: Space = LOCAL
) -> Result:
    """Minimise. The rows of a `LinearModel` may be split across processes, which all hold w."""
    driver = Driver(options, hooks, rows)
    with np.errstate(all="ignore"):
        objective, x0, bounds = _check_problem(problem, options, rows)
        optimiser = _method_for(problem, options, objective)
        if optimiser.dense:
            check_dense(len(x0), optimiser.name, "use lbfgs")
        _check_preconditioner(problem, options, optimiser, objective)
        driver.options = with_checked_operators(options, len(x0))
        if _has_constraints(problem) or optimiser.steps is None:
            domain = _domain(problem, objective, bounds)
            return minimize_constrained(problem, objective, domain, domain.nearest(x0), driver)
        if isinstance(objective, ModelObjective):
            if optimiser.preconditioned and optimiser.scales_itself and not is_given(options):
                optimiser = own_method(objective, options, bounded=bounds is not None) or optimiser
            search, reference = _model_search(problem, objective, x0, bounds, optimiser, driver)
            objection = separation if problem.projection is None else None
            return run(optimiser, search, reference, objection, bounded=bounds is not None)
        domain = _domain(problem, objective, bounds)
        search = Search(objective, domain, objective.at(domain.nearest(x0)), driver)
        return run(optimiser, search, search.norm, bounded=bounds is not None)


def _check_problem(
    problem: Minimization, options: Options, rows: Space
) -> tuple[Objective, Vector, Bounds]:
    fun, data = problem.fun, None
    if isinstance(fun, LinearModel | ModelObjective | Quadratic):
        for name in ("jac", "hess", "hessp"):
            if getattr(problem, name) is not None:
                kind = "Quadratic" if isinstance(fun, Quadratic) else "LinearModel"
                raise InputError(f"a {kind} has its own derivatives; leave out {name}")
        data = _objective_of(fun, rows)
        x0 = np.zeros(data.size) if options.x0 is None else check_start(options.x0, data.size)
    else:
        check_function("fun", fun)
        x0 = check_start(options.x0)
    bounds = None if problem.bounds is None else check_bounds(problem.bounds, len(x0))
    return data or UserObjective(problem, x0, bounds), x0, bounds


def _objective_of(
    data: LinearModel | ModelObjective | Quadratic, rows: Space
) -> ModelObjective | QuadraticObjective:
    """`krylane.distributed` makes a model's objective itself."""
    if isinstance(data, Quadratic):
        return QuadraticObjective(data)
    return data if isinstance(data, ModelObjective) else ModelObjective(data, rows)


def _has_constraints(problem: Minimization) -> bool:
    given = problem.constraints
    return given is not None and not (isinstance(given, list | tuple) and len(given) == 0)


def _method_for(problem: Minimization, options: Options, objective: Objective) -> Optimiser:
    """Under constraints, `auto` is checked as the most general method, and chosen later."""
    present = {
        BOUNDS: problem.bounds is not None,
        L1: isinstance(objective, ModelObjective) and objective.l1 is not None,
        CONSTRAINTS: _has_constraints(problem),
        PROJECTION: problem.projection is not None,
    }
    features, name = [feature for feature in present if present[feature]], options.method
    if present[PROJECTION] and len(features) > 1:
        raise InputError(f"a projection cannot be combined with {features[0]}")
    if name == "auto" and present[CONSTRAINTS]:
        name = "penalty"
    elif name == "auto":
        curvature = objective.has_hessian or not isinstance(options.preconditioner, str)
        plain = present[PROJECTION] or options.step_size is not None
        name = "gradient" if plain else "newton-cg" if curvature else "lbfgs"
    optimiser = OPTIMISERS[name]
    for feature in features:
        if feature not in optimiser.takes:
            able = (each.name for each in OPTIMISERS.values() if feature in each.takes)
            raise InputError(f"{name} cannot take {feature}; use {', '.join(able)}")
    _check_step_options(options, optimiser, () if present[CONSTRAINTS] else optimiser.step_rules)
    return optimiser


def _check_step_options(options: Options, optimiser: Optimiser, allowed: tuple[str, ...]) -> None:
    rule, size = optimiser.step_rule(options), options.step_size
    if size == 0:
        raise InputError("step_size must be more than zero")
    if options.step_rule == "auto" and size is None:
        return
    if rule not in allowed:
        advice = f"use {' or '.join(allowed)}" if allowed else "leave out step_rule and step_size"
        raise InputError(f"this method cannot take the {rule} step rule; {advice}")
    if size is not None and rule not in PRESCRIBED:
        raise InputError(f"the {rule} step rule finds its own steps; leave out step_size")
    if size is None and rule == "fixed" and optimiser.needs_step_size:
        raise InputError(f"the fixed step rule of {optimiser.name} needs a step_size")


def _check_preconditioner(
    problem: Minimization, options: Options, optimiser: Optimiser, objective: Objective
) -> None:
    """One that is asked for is used or refused."""
    if not (is_given(options) or is_named(options)):
        return
    if _has_constraints(problem):
        raise InputError("under constraints, leave out preconditioner and approximation")
    is_model = isinstance(objective, ModelObjective)
    if is_model and not is_given(options):
        if options.preconditioner != "jacobi" or _has_own_units(problem, options):
            raise InputError(
                f"a LinearModel cannot use {options.preconditioner} here; give approximation"
            )
    elif not optimiser.preconditioned:
        able = ", ".join(each.name for each in OPTIMISERS.values() if each.preconditioned)
        raise InputError(f"{optimiser.name} takes no preconditioner or approximation; use {able}")
    elif is_model and objective.rows is not LOCAL and options.approximation is not None:  # type: ignore[attr-defined]
        raise InputError("across MPI ranks, minimize takes no approximation")
    elif not (
        is_given(options)
        or objective.has_hessian_matrix
        or _has_diagonal(options, optimiser, objective)
    ):
        raise InputError(
            f"{options.preconditioner} is built from a matrix: give approximation, or a hess that "
            "returns one"
        )


def _has_diagonal(options: Options, optimiser: Optimiser, objective: Objective) -> bool:
    """An operator from hess may offer its diagonal, which a Newton method looks for itself."""
    return options.preconditioner == "jacobi" and optimiser.scales_itself and objective.has_hessian


def _has_own_units(problem: Minimization, options: Options) -> bool:
    """A user's step, set or matrix is in the user's units."""
    return options.step_size is not None or problem.projection is not None or is_given(options)


def _domain(problem: Minimization, objective: Objective, bounds: Bounds) -> Domain:
    if problem.projection is not None:
        check_function("projection", problem.projection)
        return ConvexSet(problem.projection)
    l1 = objective.l1 if isinstance(objective, ModelObjective) else None
    if bounds is None:
        return Domain() if l1 is None else Box(np.full_like(l1, -np.inf), l1 + np.inf, l1)
    return Box(bounds[0] / objective.units, bounds[1] / objective.units, l1)


def _model_search(
    problem: Minimization,
    model: ModelObjective,
    x0: Vector,
    bounds: Bounds,
    optimiser: Optimiser,
    driver: Driver,
) -> tuple[Search, float]:
    """Return the search and its reference norm, which is that at zero wherever it starts."""
    options, zero = driver.options, model.at(np.zeros(model.size))
    own_units = _has_own_units(problem, options)
    if not (optimiser.scales_itself or own_units or options.preconditioner == "none"):
        model.rescale(zero)
        x0 = x0 / model.scale
    model.wants_diagonal = optimiser.preconditioned and optimiser.scales_itself
    domain = _domain(problem, model, bounds)

    def point_near(x: Vector) -> Point:
        x = domain.nearest(x)
        return model.at(x) if x.any() else zero

    at_zero = Search(model, domain, point_near(zero.x), driver)
    # Where zero is the answer, any other start could meet only a tolerance of zero.
    if not x0.any() or at_zero.norm == 0:
        return at_zero, at_zero.norm
    return Search(model, domain, point_near(x0), driver), at_zero.norm
