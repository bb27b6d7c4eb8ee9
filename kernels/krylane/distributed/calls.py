"""The public calls across ranks."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from krylane.core.driver import Hooks
from krylane.distributed import leader
from krylane.distributed.agreement import (
    agree_on_unknowns,
    agreed_columns,
    agreed_options,
    own_rows,
    round_alike,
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
    """Solve A x = b across MPI ranks, which all make this call.

    `x0`, `approximation`, `nullspace` and `near_nullspace` hold this rank's rows too, and
    `coordinates` its nodes.

    Parameters
    ----------
    A : sparse matrix, shape (own rows, n)
        This rank's rows, with all their columns. The ranks hold consecutive rows, in order.
    b : array_like, shape (own rows,) or (own rows, k)
        The same rows of the right-hand side.
    comm : mpi4py communicator, optional
        The ranks that take part, by default all.
    callback : callable, optional
        Gets each `Progress`. Returning True on any rank stops all.

    Returns
    -------
    Result
        Its `x` has this rank's rows.

    Raises
    ------
    InputError
        On every rank, if the input of any is not valid, or their options differ. Any other error
        ends the whole MPI job.

    Examples
    --------
    Run this with `mpiexec -n 2 python script.py`, or on any other number of ranks.

    >>> import numpy as np
    >>> import scipy.sparse as sp
    >>> from mpi4py.MPI import COMM_WORLD as world
    >>> from krylane import distributed
    >>> own = np.array_split(np.arange(4), world.size)[world.rank]
    >>> rows = sp.diags_array([1.0, 2, 3, 4], format="csr")[own]
    >>> result = distributed.solve(rows, own + 1.0)
    >>> np.allclose(result.x, 1)
    True
    """
    return _call(LinearSystem(A, b), options, comm, callback)


class Solver:
    """Sets up once across MPI ranks, for any number of right-hand sides.

    It keeps its own copy of the rows. It takes the options of `solve`, which serve as defaults for
    every right-hand side.

    Parameters
    ----------
    A : sparse matrix, shape (own rows, n)
        This rank's rows, with all their columns. The ranks hold consecutive rows, in order.
    comm : mpi4py communicator, optional
        The ranks that take part, by default all.

    Raises
    ------
    InputError
        On every rank, if the input of any is not valid, or their options differ. Any other error
        ends the whole MPI job.

    Examples
    --------
    Run this with `mpiexec -n 2 python script.py`, or on any other number of ranks.

    >>> import numpy as np
    >>> import scipy.sparse as sp
    >>> from mpi4py.MPI import COMM_WORLD as world
    >>> from krylane import distributed
    >>> own = np.array_split(np.arange(4), world.size)[world.rank]
    >>> rows = sp.diags_array([1.0, 2, 3, 4], format="csr")[own]
    >>> solver = distributed.Solver(rows)
    >>> [solver.solve(k * (own + 1.0)).converged for k in (1, 2)]
    [True, True]
    """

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
        """Solve for one more right-hand side.

        Parameters
        ----------
        b : array_like, shape (own rows,) or (own rows, k)
            This rank's rows of it.
        callback : callable, optional
            Gets each `Progress`. Returning True on any rank stops all.
        **options
            `x0`, `rtol`, `atol`, `max_iterations`, `time_limit` and `threads`.

        Returns
        -------
        Result
            Its `x` has this rank's rows.

        Raises
        ------
        InputError
            On every rank, if the input of any is not valid, or their options differ. Any other
            error ends the whole MPI job.

        Examples
        --------
        Run this with `mpiexec -n 2 python script.py`, or on any other number of ranks.

        >>> import numpy as np
        >>> import scipy.sparse as sp
        >>> from mpi4py.MPI import COMM_WORLD as world
        >>> from krylane import distributed
        >>> own = np.array_split(np.arange(4), world.size)[world.rank]
        >>> rows = sp.diags_array([1.0, 2, 3, 4], format="csr")[own]
        >>> np.allclose(distributed.Solver(rows).solve(own + 1.0, rtol=1e-10).x, 1)
        True
        """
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
    """Minimise Σ weightsᵢ |b − A x|ᵢ² + damp² ‖x‖² across MPI ranks, which all make this call.

    Parameters
    ----------
    A : sparse matrix, shape (own rows, n)
        This rank's rows, which may be any.
    b : array_like, shape (own rows,) or (own rows, k)
        The same rows of the data.
    damp : float, default 0.0
        The strength of Tikhonov regularisation.
    weights : array_like, shape (own rows,), optional
        A weight of zero or more for each of these rows.
    comm : mpi4py communicator, optional
        The ranks that take part, by default all.
    callback : callable, optional
        Gets each `Progress`. Returning True on any rank stops all.

    Returns
    -------
    Result
        Every rank gets all of `x`.

    Raises
    ------
    InputError
        On every rank, if the input of any is not valid, or their options differ. Any other error
        ends the whole MPI job.

    Examples
    --------
    Run this with `mpiexec -n 2 python script.py`, or on any other number of ranks.

    >>> import numpy as np
    >>> import scipy.sparse as sp
    >>> from mpi4py.MPI import COMM_WORLD as world
    >>> from krylane import distributed
    >>> rows = sp.diags_array([1.0, 2, 3, 4], format="csr")[world.rank :: world.size]
    >>> distributed.lstsq(rows, rows.sum(axis=1)).x.round(6).tolist()
    [1.0, 1.0, 1.0, 1.0]
    """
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
    """Fit a linear model across MPI ranks, which all make this call.

    Parameters
    ----------
    model : LinearModel
        This rank's samples, with the same loss and penalties on every rank.
    bounds : optional
        As for `krylane.minimize`: for all the weights, and the same on every rank.
    comm : mpi4py communicator, optional
        The ranks that take part, by default all.
    callback : callable, optional
        Gets each `Progress`. Returning True on any rank stops all.

    Returns
    -------
    Result
        Every rank gets all the weights, as `x`.

    Raises
    ------
    InputError
        On every rank, if the input of any is not valid, or their options differ. Any other error
        ends the whole MPI job.

    Examples
    --------
    Run this with `mpiexec -n 2 python script.py`, or on any other number of ranks.

    >>> import numpy as np
    >>> import scipy.sparse as sp
    >>> from mpi4py.MPI import COMM_WORLD as world
    >>> from krylane import LinearModel, distributed
    >>> rows = sp.diags_array([1.0, 2, 3, 4], format="csr")[world.rank :: world.size]
    >>> model = LinearModel(rows, rows.sum(axis=1), loss="squared", l2=1)
    >>> distributed.fit(model).x.round(2).tolist()
    [0.5, 0.8, 0.9, 0.94]
    """
    return _call(Minimization(model, bounds=bounds), options, comm, callback)


def _call(
    problem: DistributedProblem, options: dict[str, Any], comm: Any, callback: Callback
) -> Result:
    ranks = Ranks(comm)
    with ranks.together():
        result = execute(problem, options, ranks, callback)
    return warn_unless_converged(result) if ranks.rank == 0 else result


def execute(
    problem: DistributedProblem,
    given: dict[str, Any],
    ranks: Ranks,
    callback: Callback,
    hooks: Hooks | None = None,
) -> Result:
    """Solve this rank's part of a problem, inside `ranks.together()`.

    Of further `hooks`, `checkpoint` must be given on all ranks or on none.
    """
    started, arguments = time.perf_counter(), vars(problem)
    hooks = replace(hooks or Hooks(), callback=_hooks(callback, ranks).callback)
    if isinstance(problem, Minimization):
        if not isinstance(problem.fun, LinearModel):
            raise InputError("across MPI ranks, the objective must be a LinearModel")
        model = problem.fun
        arguments = arguments | vars(model)
    if isinstance(problem, LeastSquares) and problem.covariance:
        raise InputError("across MPI ranks, lstsq gives no covariance")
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
        solver = engine.execute if round_alike(ranks) else leader.execute
        return solver(problem, options, hooks, ranks)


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
