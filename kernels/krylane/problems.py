"""Problems as plain data. They hold what the user gave; checking happens when they are solved."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

LOSSES = ("logistic", "squared", "huber", "poisson", "squared-hinge")
#: Up to this many unknowns a covariance is dense, even where the matrix is sparse.
LARGEST_COVARIANCE = 2000


@dataclass(frozen=True, eq=False)
class LinearSystem:
    """The problem of `solve` as data, to submit as a job: A x = b.

    Parameters
    ----------
    A : sparse matrix, array_like or one of `krylane.operators`, shape (n, n)
        The matrix. Like b, it is checked only when the problem is solved.
    b : array_like, shape (n,) or (n, k)
        The right-hand side, or a column for each of several.

    Examples
    --------
    >>> import krylane
    >>> problem = krylane.LinearSystem([[2.0, 0.0], [0.0, 4.0]], [2.0, 2.0])
    >>> krylane.solve(problem.A, problem.b).x.round(6).tolist()
    [1.0, 0.5]
    """

    call: ClassVar[str] = "solve"
    A: Any
    b: Any


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """The problem of `lstsq` as data: minimise Σ weightsᵢ |b − A x|ᵢ² + damp² ‖x‖².

    Parameters
    ----------
    A : sparse matrix, array_like or one of `krylane.operators`, shape (m, n)
        The matrix. Like the rest, it is checked only when the problem is solved.
    b : array_like, shape (m,) or (m, k)
        The data to fit, or a column for each of several fits.
    damp : float or list of float, default 0.0
        The strength of Tikhonov regularisation. A list gives x a column for each value.
    weights : array_like, shape (m,), optional
        A weight of zero or more for each row's square.
    bounds : scipy.optimize.Bounds, (lower, upper) or sequence of pairs, optional
        Limits on a real x.
    covariance : bool, default False
        Whether the Result is to hold the covariance of x.

    Examples
    --------
    >>> import krylane
    >>> problem = krylane.LeastSquares([[1.0], [1.0]], [1.0, 5.0], weights=[3.0, 1.0])
    >>> krylane.lstsq(problem.A, problem.b, weights=problem.weights).x.round(6).tolist()
    [2.0]
    """

    call: ClassVar[str] = "lstsq"
    A: Any
    b: Any
    _: KW_ONLY
    damp: Any = 0.0
    weights: Any = None
    bounds: Any = None
    covariance: bool = False


@dataclass(frozen=True, eq=False)
class LinearModel:
    """An objective for `minimize`: Σ sᵢ loss(xᵢ·w + c, yᵢ) + l2/2 ‖w‖² + l1 ‖w‖₁.

    It is data, so it also runs as a job. It is checked when it is minimised.

    Parameters
    ----------
    X : sparse matrix or array_like, shape (m, n)
        A row of features xᵢ for each sample. The features need no scaling.
    y : array_like, shape (m,)
        The targets. The classification losses take any two labels, the larger being positive.
    loss : {'logistic', 'squared', 'huber', 'poisson', 'squared-hinge'}, default 'logistic'
        The loss of one sample.
    l2 : float, default 1.0
        The weight of the ridge penalty.
    l1 : float, default 0.0
        The weight of the lasso penalty, which gives exact zeros.
    intercept : bool, default False
        Whether to fit c. It is not penalised, and is the last entry of the solution.
    sample_weights : array_like, shape (m,), optional
        The weights sᵢ, which are otherwise 1.
    huber_delta : float, default 1.0
        The residual at which the Huber loss turns from quadratic to linear.

    Examples
    --------
    >>> import krylane
    >>> model = krylane.LinearModel([[0], [1], [2]], [1, 3, 5], "squared", l2=0, intercept=True)
    >>> krylane.minimize(model).x.round(6).tolist()
    [2.0, 1.0]
    """

    X: Any
    y: Any
    loss: str = "logistic"
    l2: float = 1.0
    l1: float = 0.0
    intercept: bool = False
    _: KW_ONLY
    sample_weights: Any = None
    huber_delta: float = 1.0


@dataclass(frozen=True, eq=False)
class Quadratic:
    """An objective for `minimize`: ½ xᵀH x + cᵀx.

    It is data, so with bounds and linear constraints it also runs as a job. It is checked when it
    is minimised.

    Parameters
    ----------
    H : sparse matrix, array_like or operator, shape (n, n)
        The whole real matrix, not one triangle. An operator must be symmetric.
    c : array_like, shape (n,)
        The linear term.

    Examples
    --------
    >>> import krylane
    >>> from scipy.optimize import LinearConstraint
    >>> risk = krylane.Quadratic([[2.0, 0.0], [0.0, 6.0]], [0.0, 0.0])
    >>> budget = LinearConstraint([[1.0, 1.0]], 1, 1)
    >>> krylane.minimize(risk, bounds=(0, None), constraints=budget).x.round(6).tolist()
    [0.75, 0.25]
    """

    H: Any
    c: Any


@dataclass(frozen=True, eq=False)
class Minimization:
    """The problem of `minimize` as a record. It can be a job if it holds no Python function.

    Parameters
    ----------
    fun : callable, LinearModel or Quadratic
        The objective. Like the rest, it is checked only when the problem is solved.
    jac : callable or bool, optional
        The gradient, or True if `fun` returns (f, gradient).
    hessp : callable, optional
        `hessp(x, v)` returns the Hessian times v.
    hess : callable, optional
        `hess(x)` returns the Hessian.
    bounds : scipy.optimize.Bounds, (lower, upper) or sequence of pairs, optional
        Limits on x.
    constraints : LinearConstraint, NonlinearConstraint, dict or list of them, optional
        As for `scipy.optimize.minimize`.
    projection : callable, optional
        `projection(x)` returns the nearest point of a convex set in which x must lie.

    Examples
    --------
    >>> import krylane
    >>> model = krylane.LinearModel([[1.0], [2.0]], [3.0, 6.0], "squared", l2=0)
    >>> problem = krylane.Minimization(model, bounds=(0, 2))
    >>> krylane.minimize(problem.fun, bounds=problem.bounds).x.tolist()
    [2.0]
    """

    call: ClassVar[str] = "minimize"
    fun: Callable[..., Any] | LinearModel | Quadratic
    _: KW_ONLY
    jac: Callable[..., Any] | bool | None = None
    hessp: Callable[..., Any] | None = None
    hess: Callable[..., Any] | None = None
    bounds: Any = None
    constraints: Any = None
    projection: Callable[..., Any] | None = None


@dataclass(frozen=True, eq=False)
class NonlinearLeastSquares:
    """Minimise ½ ‖fun(x)‖² or a robust loss, within `bounds` if there are any."""

    call: ClassVar[str] = "least_squares"
    fun: Callable[..., Any]
    _: KW_ONLY
    jac: Callable[..., Any] | bool | None = None
    bounds: Any = None
    jac_sparsity: Any = None
    loss: str = "linear"
    f_scale: float = 1.0
    covariance: bool = False


@dataclass(frozen=True, eq=False)
class NonlinearSystem:
    """fun(x) = 0."""

    call: ClassVar[str] = "root"
    fun: Callable[..., Any]
    _: KW_ONLY
    jac: Callable[..., Any] | bool | None = None
    jac_sparsity: Any = None


Problem = LinearSystem | LeastSquares | Minimization | NonlinearLeastSquares | NonlinearSystem
