"""Problems as plain data. They hold what the user gave; checking happens when they are solved."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

LOSSES = ("logistic", "squared", "huber", "poisson", "squared-hinge")


@dataclass(frozen=True, eq=False)
class LinearSystem:
    """A x = b, for one right-hand side or for each column of b."""

    call: ClassVar[str] = "solve"
    A: Any
    b: Any


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """Minimise Σ weightsᵢ |b − A x|ᵢ² + damp² ‖x‖², within `bounds` if there are any."""

    call: ClassVar[str] = "lstsq"
    A: Any
    b: Any
    _: KW_ONLY
    damp: float = 0.0
    weights: Any = None
    bounds: Any = None


@dataclass(frozen=True, eq=False)
class LinearModel:
    """An objective for `minimize`: Σ sᵢ loss(xᵢ·w + c, yᵢ) + l2/2 ‖w‖² + l1 ‖w‖₁.

    With `intercept`, the unpenalised c is the last entry of the solution. The classification
    losses take any two label values, the larger being the positive class. s is `sample_weights`,
    and `huber_delta` is the residual at which the Huber loss turns from quadratic to linear.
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
class Minimization:
    """Minimise `fun`, a callable or a `LinearModel`."""

    call: ClassVar[str] = "minimize"
    fun: Callable[..., Any] | LinearModel
    _: KW_ONLY
    jac: Callable[..., Any] | bool | None = None
    hessp: Callable[..., Any] | None = None
    hess: Callable[..., Any] | None = None
    bounds: Any = None
    constraints: Any = None
    projection: Callable[..., Any] | None = None


@dataclass(frozen=True, eq=False)
class NonlinearLeastSquares:
    """Minimise ½ ‖fun(x)‖², within `bounds` if there are any."""

    call: ClassVar[str] = "least_squares"
    fun: Callable[..., Any]
    _: KW_ONLY
    jac: Callable[..., Any] | bool | None = None
    bounds: Any = None
    jac_sparsity: Any = None


@dataclass(frozen=True, eq=False)
class NonlinearSystem:
    """fun(x) = 0."""

    call: ClassVar[str] = "root"
    fun: Callable[..., Any]
    _: KW_ONLY
    jac: Callable[..., Any] | bool | None = None


Problem = LinearSystem | LeastSquares | Minimization | NonlinearLeastSquares | NonlinearSystem
