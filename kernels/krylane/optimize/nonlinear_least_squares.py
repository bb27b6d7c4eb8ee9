"""`least_squares`: checking the problem and running its method."""

import numpy as np

from krylane.core.driver import Driver, Hooks, Stop
from krylane.optimize.domains import Box, Domain, check_bounds
from krylane.optimize.methods.levenberg_marquardt import levenberg_marquardt
from krylane.optimize.objectives.differences import Differences
from krylane.optimize.objectives.sparsity import SparsePattern
from krylane.optimize.objectives.sum_of_squares import SumOfSquares
from krylane.optimize.objectives.user import check_start
from krylane.optimize.objectives.vector_function import VectorFunction
from krylane.optimize.search import UNBOUNDED, Search
from krylane.optimize.unconstrained import conclude, follow
from krylane.options import Options
from krylane.problems import NonlinearLeastSquares
from krylane.result import Result, Status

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
        objective = SumOfSquares(VectorFunction(problem.fun, problem.jac, differences))
        search = Search(objective, domain, objective.at(x0), driver)
        stop, accurate = follow(search, levenberg_marquardt, search.norm)
        stop = _RAN_OFF if stop is UNBOUNDED else stop
        return conclude(
            search,
            stop,
            accurate=accurate,
            bounded=bounds is not None,
            method="levenberg-marquardt",
        )
