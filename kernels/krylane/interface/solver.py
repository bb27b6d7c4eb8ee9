"""A set-up that is kept for further right-hand sides."""

from collections.abc import Callable
from dataclasses import replace
from threading import RLock
from typing import Any

from krylane.errors import InputError
from krylane.interface.advice import warn_if_approximation
from krylane.interface.calls import Callback, check_callback, takes_options, warn_unless_converged
from krylane.options import Options, declarations
from krylane.result import Result

#: The options that may differ from one solve to the next; the others belong to the set-up.
PER_SOLVE = ("x0", "rtol", "atol", "max_iterations", "time_limit", "threads")


def options_for_solve(kept: Options, given: dict[str, Any]) -> Options:
    """Return a kept solver's options, overridden by those given for one solve."""
    for name in given:
        if name not in PER_SOLVE and name in declarations("solve"):
            raise InputError(f"{name} belongs to the set-up: give it when making the solver")
    checked = Options.checked("solve", given)
    return replace(kept, **{name: getattr(checked, name) for name in given})


def linear_operator(apply: Callable[[Any, str], Any], n: int, dtype: Any) -> Any:
    """Return the `LinearOperator` whose products are `apply(x, "N")`, and `apply(x, "H")`."""
    from scipy.sparse.linalg import LinearOperator

    def forward(x: Any) -> Any:
        return apply(x, "N")

    def adjoint(x: Any) -> Any:
        return apply(x, "H")

    return LinearOperator((n, n), forward, adjoint, matmat=forward, rmatmat=adjoint, dtype=dtype)


def inverse_operator(solve: Callable[..., Result], n: int, dtype: Any) -> Any:
    """Return the `LinearOperator` whose products are a kept solver's answers."""
    return linear_operator(lambda b, trans: solve(b, trans=trans).x, n, dtype)


class Solver:
    __module__ = "krylane"  # so that a pickle names no internal file

    @takes_options("solve")
    def __init__(self, A: Any, **options: Any) -> None:
        """Check and set up A once, to solve for any number of right-hand sides.

        The solver keeps its own copy of a sparse or dense A, so call `update` when the values
        change. Calls from several threads take turns. A pickle holds A and the options, and is set
        up again when it is loaded. The options serve as defaults for every solve.

        Parameters
        ----------
        A : sparse matrix, array_like or operator, shape (n, n)
            Real or complex, as for `solve`.

        Raises
        ------
        InputError
            If A is not square, an entry is not finite, or an option is not valid.

        Examples
        --------
        >>> solver = krylane.Solver([[4.0, 1.0], [1.0, 3.0]])
        >>> [solver.solve(b).x.round(6).tolist() for b in ([6.0, 7.0], [9.0, 5.0])]
        [[1.0, 2.0], [2.0, 1.0]]
        """
        from krylane.linear.solve.system import PreparedSystem  # loads Numba

        self._options = Options.checked("solve", options)
        self._system = PreparedSystem(A, self._options, copy=True)
        self._options = self._system.options  # with its own copy of an approximation
        warn_if_approximation(A, self._options)
        self._system.set_up()
        self._turn = RLock()

    __doc__ = __init__.__doc__

    def solve(
        self, b: Any, *, trans: str = "N", callback: Callback = None, **options: Any
    ) -> Result:
        """Solve for one more right-hand side.

        Parameters
        ----------
        b : array_like, shape (n,) or (n, k)
            The right-hand side, or a column for each of several.
        trans : {'N', 'T', 'H'}, default 'N'
            Solve with A, with its transpose, or with its conjugate transpose.
        callback : callable, optional
            Gets a `Progress` at the start and after each iteration. Returning True stops the call.
        **options
            `x0`, `rtol`, `atol`, `max_iterations`, `time_limit` and `threads`, for this solve.

        Returns
        -------
        Result
            As from `krylane.solve`.

        Raises
        ------
        InputError
            If b or an option is not valid, or an option belongs to the set-up.

        Examples
        --------
        >>> solver = krylane.Solver([[2.0, 1.0], [0.0, 1.0]])
        >>> solver.solve([2.0, 3.0], trans="T").x.round(6).tolist()
        [1.0, 2.0]
        """
        from krylane.core.driver import Hooks

        check_callback(callback)
        checked = options_for_solve(self._options, options)
        with self._turn:
            result = self._system.solve(b, checked, Hooks(callback=callback), trans=trans)
        return warn_unless_converged(result)

    def update(self, A: Any) -> None:
        """Take a new matrix. If its pattern is the same, the set-up is reused where that pays.

        An `approximation` stays, with the preconditioner that was built from it.

        Parameters
        ----------
        A : sparse matrix, array_like or operator
            It must have the shape of the old one.

        Raises
        ------
        InputError
            If A is not valid, or has another shape. The solver then stays as it was.

        Examples
        --------
        >>> solver = krylane.Solver([[4.0, 1.0], [1.0, 3.0]])
        >>> solver.update([[8.0, 2.0], [2.0, 6.0]])
        >>> solver.solve([6.0, 7.0]).x.round(6).tolist()
        [0.5, 1.0]
        """
        with self._turn:
            self._system.update(A)

    def inverse(self) -> Any:
        """Return A⁻¹ as an operator, such as SciPy's `eigsh` takes for `OPinv`.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator
            Each product is a solve with the matrix that the solver holds at that time.

        Raises
        ------
        InputError
            From a product, if the vector is not finite.

        Examples
        --------
        >>> inverse = krylane.Solver([[4.0, 1.0], [1.0, 3.0]]).inverse()
        >>> (inverse @ [6.0, 7.0]).round(6).tolist()
        [1.0, 2.0]
        """
        A = self._system.state.matrix.A
        return inverse_operator(self.solve, A.shape[0], A.dtype)

    def preconditioner(self) -> Any:
        """Return the preconditioner as an operator, such as SciPy's solvers take for `M`.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator
            A fixed linear approximation of A⁻¹: each product is one multigrid cycle or one
            substitution. It is built at the first product, and again after `update`.

        Raises
        ------
        InputError
            From a product, if the preconditioner cannot be built for this matrix.

        Examples
        --------
        >>> import numpy as np
        >>> from scipy.sparse.linalg import cg
        >>> A = np.array([[4.0, 1.0], [1.0, 3.0]])
        >>> M = krylane.Solver(A, preconditioner="amg").preconditioner()
        >>> cg(A, [6.0, 7.0], M=M)[0].round(4).tolist()
        [1.0, 2.0]
        """

        def apply(r: Any, trans: str) -> Any:
            with self._turn:
                return self._system.precondition(r, trans)

        return linear_operator(apply, self._system.shape[0], self._system.state.dtype)

    def slogdet(self) -> tuple[Any, float]:
        """Compute the determinant of A from its factors, as `numpy.linalg.slogdet` gives it.

        Returns
        -------
        sign : float or complex
            The determinant over its absolute value, or zero if A is singular.
        logarithm : float
            The natural logarithm of that absolute value.

        Raises
        ------
        InputError
            If A has no entries to factorise, or the answer could not be trusted.
        MemoryError
            If the factors do not fit the memory.

        Examples
        --------
        >>> sign, logarithm = krylane.Solver([[4.0, 1.0], [1.0, 3.0]]).slogdet()
        >>> float(sign), round(logarithm, 4)
        (1.0, 2.3979)
        """
        with self._turn:
            return self._system.slogdet()

    def inertia(self) -> tuple[int, int, int]:
        """Count the eigenvalues of a symmetric or Hermitian A by their signs.

        Returns
        -------
        tuple of int
            The numbers of positive, negative and zero eigenvalues.

        Raises
        ------
        InputError
            If A is not such a matrix, or the answer could not be trusted.
        MemoryError
            If the factors do not fit the memory.

        Examples
        --------
        >>> krylane.Solver([[0.0, 1.0], [1.0, 0.0]]).inertia()
        (1, 1, 0)
        """
        with self._turn:
            return self._system.inertia()

    def __getstate__(self) -> tuple[Any, dict[str, Any]]:
        A = self._system.state.matrix.A
        return getattr(A, "matrix", A), self._options.given()

    def __setstate__(self, state: tuple[Any, dict[str, Any]]) -> None:
        Solver.__init__(self, state[0], **state[1])

    def __repr__(self) -> str:
        return self._system.describe()
