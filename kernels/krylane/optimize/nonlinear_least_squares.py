"""`least_squares`: checking the problem and running its method."""

import numpy as np

from krylane.core.driver import Driver, Hooks, Stop
from krylane.errors import InputError, unknown_name
from krylane.optimize.covariance import check_affordable, normal_inverse, with_covariance
from krylane.optimize.domains import Box, Domain, check_bounds
from krylane.optimize.methods.levenberg_marquardt import levenberg_marquardt
from krylane.optimize.objective import EPSILON
from krylane.optimize.objectives.differences import Differences
from krylane.optimize.objectives.sparsity import SparsePattern
from krylane.optimize.objectives.sum_of_squares import ROBUST_LOSSES, Loss, SumOfSquares
from krylane.optimize.objectives.user import check_start
from krylane.optimize.objectives.vector_function import VectorFunction
from krylane.optimize.search import UNBOUNDED, Search
from krylane.optimize.unconstrained import conclude, follow
from krylane.options import Options, nonnegative
from krylane.problems import NonlinearLeastSquares
from krylane.result import Result, Status

#: Columns of a Jacobian by differences that are dependent to this share may be so exactly.
_DIFFERENCES = 1e-9
_RAN_OFF = Stop(Status.DIVERGED, "An unknown ran off towards infinity. Start closer to the answer.")


def solve_nonlinear_least_squares(
    problem: NonlinearLeastSquares, options: Options, hooks: Hooks
) -> Result:
    driver, x0 = Driver(options, hooks), check_start(options.x0)
    bounds = None if problem.bounds is None else check_bounds(problem.bounds, len(x0))
    domain = Domain() if bounds is None else Box(*bounds)
    x0, sparsity = domain.nearest(x0), problem.jac_sparsity
    differences = Differences(
        x0, bounds, None if sparsity is None else SparsePattern(sparsity, len(x0))
    )
    with np.errstate(all="ignore"):
        residuals = VectorFunction(problem.fun, problem.jac, differences)
        objective = SumOfSquares(residuals, *_checked_loss(problem))
        search = Search(objective, domain, objective.at(x0), driver)
        if problem.covariance and np.isfinite(search.norm):
            check_affordable(objective.linearised(search.point)[0])
        stop, accurate = follow(search, levenberg_marquardt, search.norm)
        stop = _RAN_OFF if stop is UNBOUNDED else stop
        result = conclude(
            search,
            stop,
            accurate=accurate,
            bounded=bounds is not None,
            method="levenberg-marquardt",
        )
        if not problem.covariance or not np.isfinite(search.best_norm) or driver.is_interrupted():
            return result
        J = objective.scaled(search.best, EPSILON)[1]
        accuracy = _DIFFERENCES if objective.differenced else 0.0
        inverse = normal_inverse(J, driver.inner_hooks(), accuracy=accuracy)
        return with_covariance(result, inverse, J.shape[0] - J.shape[1])


def _checked_loss(problem: NonlinearLeastSquares) -> tuple[Loss | None, float]:
    names = ("linear", *ROBUST_LOSSES)
    if not (isinstance(problem.loss, str) and problem.loss in names):
        raise unknown_name("loss", problem.loss, names)
    if (f_scale := nonnegative("f_scale", problem.f_scale)) == 0:
        raise InputError("f_scale must be more than zero")
    return ROBUST_LOSSES.get(problem.loss), f_scale
