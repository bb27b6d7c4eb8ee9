"""The one function that the library, a server worker and a batch task all hand a problem to."""

from dataclasses import replace
from typing import assert_never

from krylane.core.driver import Hooks
from krylane.core.space import LOCAL, Space
from krylane.options import Options
from krylane.problems import (
    LeastSquares,
    LinearSystem,
    Minimization,
    NonlinearLeastSquares,
    NonlinearSystem,
    Problem,
)
from krylane.result import Result
from krylane.runtime import threads

__all__ = ["Hooks", "execute"]


def execute(problem: Problem, options: Options, hooks: Hooks, space: Space = LOCAL) -> Result:
    """Check the problem, solve it and verify the answer. Imports only what the problem needs.

    `space` holds the rows of a least-squares problem, or the samples of a linear model.
    """
    with threads.limited_to(options.threads):
        match problem:
            case LinearSystem():
                from krylane.linear.solve.system import PreparedSystem

                return PreparedSystem(problem.A, options).solve_once(problem.b, hooks)
            case LeastSquares(covariance=True):
                from krylane.optimize.covariance import with_linear_covariance

                plain = replace(problem, covariance=False)
                return with_linear_covariance(plain, lambda: execute(plain, options, hooks), hooks)
            case LeastSquares():
                from krylane.linear.lstsq.fit import KRYLOV_METHODS, solve_least_squares

                if problem.bounds is None and options.method in ("auto", *KRYLOV_METHODS):
                    return solve_least_squares(problem, options, hooks, space)
                from krylane.optimize.models.least_squares import minimize_misfit

                return minimize_misfit(problem, options, hooks)
            case Minimization():
                from krylane.optimize.minimization import solve_minimization

                return solve_minimization(problem, options, hooks, space)
            case NonlinearLeastSquares():
                from krylane.optimize.nonlinear_least_squares import solve_nonlinear_least_squares

                return solve_nonlinear_least_squares(problem, options, hooks)
            case NonlinearSystem():
                from krylane.roots.equations import solve_equations

                return solve_equations(problem, options, hooks)
        assert_never(problem)
