"""The public calls across ranks."""

import time
import zlib
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from krylane import threads
from krylane.calls import Callback, check_callback, takes_options, warn_unless_converged
from krylane.checks import as_columns, as_csr
from krylane.distributed.ranks import Ranks
from krylane.driver import Hooks
from krylane.errors import InputError
from krylane.operators.csr import Csr
from krylane.options import Options
from krylane.problems import LeastSquares, LinearModel, LinearSystem, Minimization
from krylane.result import Progress, Result

DistributedProblem = LinearSystem | LeastSquares | Minimization

#: What each rank may choose for itself.
_OWN_OPTIONS = ("threads", "time_limit")


@takes_options("solve")
def solve(A: Any, b: Any, *, comm: Any = None, callback: Callback = None, **options: Any) -> Result:
    """Solve A x = b, given this rank's rows of A, with all their columns, and of b.

    The ranks of `comm`, by default all, hold consecutive rows in order. `x0` and the Result's `x`
    are this rank's rows too. Bad input on any rank raises InputError on all; any other error
    ends the whole MPI job.
    """
    return _call(LinearSystem(A, b), options, comm, callback)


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
    started = time.perf_counter()
    check_callback(callback)
    options = Options.checked(problem.call, given)
    _agree_on_settings(problem, options, ranks)
    fair = ranks.fair_threads()
    options = replace(options, threads=options.threads or fair)

    def tell(progress: Progress) -> Any:
        ranks.end_checks()  # by the first entry of the history, every check is done
        return callback and callback(progress)

    hooks = Hooks(callback=tell)
    with threads.limited_to(options.threads), np.errstate(all="ignore"):
        if isinstance(problem, Minimization):
            from krylane.optimize.minimization import solve_minimization

            if not isinstance(model := problem.fun, LinearModel):
                raise InputError("across MPI ranks, the objective must be a LinearModel")
            model = replace(model, X=_rows("X", model.X, ranks).matrix)
            return solve_minimization(replace(problem, fun=model), options, hooks, ranks)
        A = _rows("A", problem.A, ranks)
        b = as_columns("b", problem.b, A.shape[0])
        _agree(ranks, "the number of columns of b", b.shape[1])
        if ranks.largest(np.iscomplexobj(b) or np.iscomplexobj(options.x0)):
            b = b.astype(complex)
        b = b if np.ndim(problem.b) == 2 else b[:, 0]
        if isinstance(problem, LeastSquares):
            from krylane.linear.least_squares import solve_least_squares

            if problem.bounds is not None or options.method not in ("auto", "lsmr", "cgls"):
                raise InputError("across MPI ranks, lstsq takes lsmr or cgls, and no bounds")
            return solve_least_squares(replace(problem, A=A, b=b), options, hooks, ranks)
        return _solve(A, b, options, hooks, ranks, started)


def _solve(A: Csr, b: Any, options: Options, hooks: Hooks, ranks: Ranks, started: float) -> Result:
    from krylane.distributed.matrix import DistributedMatrix
    from krylane.distributed.system import DistributedSystem

    if (rows := int(ranks.total(A.shape[0]))) != A.shape[1]:
        raise InputError(f"the ranks hold {rows} rows of A in all, but it has {A.shape[1]} columns")
    if options.x0 is not None:
        as_columns("x0", options.x0, A.shape[0])
    return DistributedSystem(DistributedMatrix(A.matrix, ranks), options).solve(
        b, options, hooks, started
    )


def _rows(name: str, given: Any, ranks: Ranks) -> Csr:
    A = Csr(as_csr(name, given)).tidied()
    _agree(ranks, f"the number of columns of {name}", A.shape[1])
    is_complex = ranks.largest(A.dtype.kind == "c")
    return A.with_values(A.data.astype(complex, copy=False)) if is_complex else A


def _agree_on_settings(problem: DistributedProblem, options: Options, ranks: Ranks) -> None:
    """Ranks with different settings would part ways, and wait for each other for ever."""
    settings = vars(options) | vars(problem)
    if isinstance(model := settings.get("fun"), LinearModel):
        settings |= vars(model)
    names = [name for name in settings if name not in _OWN_OPTIONS]
    _agree(ranks, "the number of arguments", len(names))
    marks = np.array([_mark(settings[name]) for name in names], float)
    for name, differs in zip(names, ranks.total(marks) != ranks.size * marks, strict=True):
        if differs:
            raise InputError(f"the ranks disagree on {name}; give every rank the same")


def _mark(value: Any) -> int:
    """Number a setting. Of an array, all that counts is that it is given."""
    if isinstance(value, Real | np.bool_):
        value = repr(float(value))
    return zlib.crc32(repr(value).encode()) if isinstance(value, str | None) else 0


def _agree(ranks: Ranks, what: str, value: int) -> None:
    if len(set(values := ranks.counts(value).tolist())) > 1:
        raise InputError(f"the ranks disagree on {what}: from {min(values)} to {max(values)}")
