"""The public calls across ranks."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from krylane.core.driver import Hooks
from krylane.distributed.agreement import (
    agree_on_unknowns,
    agreed_columns,
    agreed_options,
    own_rows,
)
from krylane.distributed.ranks import Ranks
from krylane.distributed.system import DistributedSystem
from krylane.errors import InputError
from krylane.inputs.checks import as_columns
from krylane.interface import engine
from krylane.interface.calls import Callback, check_callback, takes_options, warn_unless_converged
from krylane.interface.solver import options_for_solve
from krylane.options import Options
from krylane.problems import LeastSquares, LinearModel, LinearSystem, Minimization
from krylane.result import Progress, Result
from krylane.runtime import threads

DistributedProblem = LinearSystem | LeastSquares | Minimization


@takes_options("solve")
def solve(A: Any, b: Any, *, comm: Any = None, callback: Callback = None, **options: Any) -> Result:
    """Solve A x = b, given this rank's rows of A, with all their columns, and of b.

    The ranks of `comm`, by default all, hold consecutive rows in order. `x0`, the Result's `x`,
    `nullspace` and `near_nullspace` are this rank's rows too, and `coordinates` its nodes. Bad
    input on any rank raises InputError on all; any other error ends the whole MPI job.
    """
    return _call(LinearSystem(A, b), options, comm, callback)


class Solver:
    """Sets up once for this rank's rows of A, as `solve` takes them, and keeps its own copy."""

    @takes_options("solve")
    def __init__(self, A: Any, *, comm: Any = None, **options: Any) -> None:
        """Set up for A. The options serve as defaults for every solve."""
        self._ranks = ranks = Ranks(comm)
        with ranks.together():
            self._options = agreed_options(Options.checked("solve", options), {}, ranks)
            self._system = DistributedSystem(A, self._options, ranks)
            ranks.end_checks()
            self._system.prepared.set_up()
            self._description = self._system.prepared.describe()

    def solve(self, b: Any, *, callback: Callback = None, **options: Any) -> Result:
        """Solve for this rank's rows of b, as `krylane.Solver.solve` does, but with no `trans`."""
        started, ranks = time.perf_counter(), self._ranks
        with ranks.together():
            checked = agreed_options(options_for_solve(self._options, options), {}, ranks)
            result = self._system.solve(b, checked, _hooks(callback, ranks), started)
        return warn_unless_converged(result) if ranks.rank == 0 else result

    def __repr__(self) -> str:
        return self._description


@takes_options("lstsq")
def lstsq(
    A: Any,
    b: Any,
    *,
    damp: float = 0.0,
    weights: Any = None,
    comm: Any = None,
    callback: Callback = None,
    **options: Any,
) -> Result:
    """As `krylane.lstsq`, given this rank's rows of A, b and weights. All ranks get all of x."""
    return _call(LeastSquares(A, b, damp=damp, weights=weights), options, comm, callback)


@takes_options("minimize")
def fit(
    model: LinearModel,
    *,
    bounds: Any = None,
    comm: Any = None,
    callback: Callback = None,
    **options: Any,
) -> Result:
    """Minimise a `LinearModel` made of this rank's samples. All ranks get all of the weights."""
    return _call(Minimization(model, bounds=bounds), options, comm, callback)


def _call(
    problem: DistributedProblem, options: dict[str, Any], comm: Any, callback: Callback
) -> Result:
    ranks = Ranks(comm)
    with ranks.together():
        result = execute(problem, options, ranks, callback)
    return warn_unless_converged(result) if ranks.rank == 0 else result


def execute(
    problem: DistributedProblem, given: dict[str, Any], ranks: Ranks, callback: Callback
) -> Result:
    """Solve this rank's part of a problem, inside `ranks.together()`."""
    started, hooks, arguments = time.perf_counter(), _hooks(callback, ranks), vars(problem)
    if isinstance(problem, Minimization):
        if not isinstance(problem.fun, LinearModel):
            raise InputError("across MPI ranks, the objective must be a LinearModel")
        model = problem.fun
        arguments = arguments | vars(model)
    options = agreed_options(Options.checked(problem.call, given), arguments, ranks)
    if isinstance(problem, LinearSystem):
        return DistributedSystem(problem.A, options, ranks).solve(
            problem.b, options, hooks, started
        )
    options = agree_on_unknowns(options, problem.bounds, ranks)
    with threads.limited_to(options.threads), np.errstate(all="ignore"):
        if isinstance(problem, Minimization):
            problem = replace(problem, fun=replace(model, X=own_rows("X", model.X, ranks).matrix))
        else:
            problem = _checked_least_squares(problem, options, ranks)
        return engine.execute(problem, options, hooks, ranks)


def _checked_least_squares(problem: LeastSquares, options: Options, ranks: Ranks) -> LeastSquares:
    A = own_rows("A", problem.A, ranks)
    b = agreed_columns("b", as_columns("b", problem.b, A.shape[0]), ranks)
    if ranks.largest(np.iscomplexobj(options.x0)):
        b = b.astype(complex)
    if problem.bounds is not None or options.method not in ("auto", "lsmr", "cgls"):
        raise InputError("across MPI ranks, lstsq takes lsmr or cgls, and no bounds")
    return replace(problem, A=A, b=b if np.ndim(problem.b) == 2 else b[:, 0])


def _hooks(callback: Callback, ranks: Ranks) -> Hooks:
    def tell(progress: Progress) -> Any:
        ranks.end_checks()  # by the first entry of the history, every check is done
        return callback and callback(progress)

    check_callback(callback)
    return Hooks(callback=tell)
