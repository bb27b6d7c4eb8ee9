"""A set-up that is kept for further right-hand sides."""

from collections.abc import Callable
from dataclasses import replace
from threading import RLock
from typing import Any

from krylane.errors import InputError
from krylane.interface.advice import warn_if_approximation
from krylane.interface.calls import Callback, check_callback, takes_options, warn_unless_converged
from krylane.options import Options, declarations
from krylane.result import Result, Status

#: The options that may differ from one solve to the next; the others belong to the set-up.
PER_SOLVE = ("x0", "rtol", "atol", "max_iterations", "time_limit", "threads")
_SINGULAR = (Status.SINGULAR, Status.INCONSISTENT)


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


def tried_operator(apply: Callable[[Any, str], Any], n: int, dtype: Any) -> Any:
    """Return `linear_operator` after one product, so that what can go wrong does so now."""
    import numpy as np

    apply(np.zeros(n), "N")
    return linear_operator(apply, n, dtype)


def inverse_operator(solve: Callable[[Any, str], Result], n: int, dtype: Any) -> Any:
    """Return the `LinearOperator` whose products are the answers of `solve(b, trans)`."""

    def apply(b: Any, trans: str) -> Any:
        result = solve(b, trans)
        if any(each.status in _SINGULAR for each in result.columns or [result]):
            raise InputError(
                "A is singular, so it has no inverse. For eigenvalues, choose a shift sigma that "
                "is not one of them, such as a small negative one for a semidefinite matrix."
            )
        return warn_unless_converged(result).x

    return linear_operator(apply, n, dtype)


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
            From a product, if the vector is not finite, or if A is singular and cannot reach it.

        Examples
        --------
        >>> inverse = krylane.Solver([[4.0, 1.0], [1.0, 3.0]]).inverse()
        >>> (inverse @ [6.0, 7.0]).round(6).tolist()
        [1.0, 2.0]
        """
        from krylane.core.driver import Hooks

        def solve(b: Any, trans: str) -> Result:
            with self._turn:
                return self._system.solve(b, self._options, Hooks(), trans=trans)

        A = self._system.state.matrix.A
        return inverse_operator(solve, A.shape[0], A.dtype)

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

    def schur_complement(self, indices: Any) -> Any:
        """Eliminate all other unknowns, and return the matrix that is left for these.

        Parameters
        ----------
        indices : array_like of int, shape (m,)
            The unknowns I to keep, each listed once. The others are R.

        Returns
        -------
        ndarray, shape (m, m)
            A[I, I] − A[I, R] A[R, R]⁻¹ A[R, I], in the order of `indices`.

        Raises
        ------
        InputError
            If `indices` is not valid, A has no entries to factorise, or A[R, R] is singular.
        MemoryError
            If the factors or the result do not fit the memory.

        Examples
        --------
        >>> krylane.Solver([[4.0, 1.0], [1.0, 3.0]]).schur_complement([1]).round(6).tolist()
        [[2.75]]
        """
        with self._turn:
            return self._system.schur_complement(indices)

    def selected_inverse(self) -> Any:
        """Compute the entries of A⁻¹ that lie on A's pattern or on the diagonal.

        Returns
        -------
        scipy.sparse.csr_array, shape (n, n)
            Those entries. The others are left out, although they are not zero in A⁻¹.

        Raises
        ------
        InputError
            If A has no entries to factorise, or is singular to working precision.
        MemoryError
            If the factors do not fit the memory.

        Examples
        --------
        >>> Z = krylane.Solver([[2.0, 1.0], [1.0, 3.0]]).selected_inverse()
        >>> Z.diagonal().round(6).tolist()
        [0.6, 0.4]
        """
        with self._turn:
            return self._system.selected_inverse()

    def inverse_factor(self) -> Any:
        """Return an operator R with R Rᴴ = A⁻¹, for a positive definite A.

        If z is standard normal, `R @ z` is a sample of the Gaussian whose precision matrix is A.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator
            Each product is half a solve with the matrix that the solver holds at that time.

        Raises
        ------
        InputError
            If A has no entries to factorise, or is not positive definite to working precision.
        MemoryError
            If the factors do not fit the memory.

        Examples
        --------
        >>> R = krylane.Solver([[4.0, 1.0], [1.0, 3.0]]).inverse_factor()
        >>> (R @ (R.H @ [6.0, 7.0])).round(6).tolist()
        [1.0, 2.0]
        """

        def apply(v: Any, trans: str) -> Any:
            with self._turn:
                return self._system.inverse_factor(v, trans)

        A = self._system.state.matrix.A
        return tried_operator(apply, A.shape[0], A.dtype)

    def __getstate__(self) -> tuple[Any, dict[str, Any]]:
        A = self._system.state.matrix.A
        return getattr(A, "matrix", A), self._options.given()

    def __setstate__(self, state: tuple[Any, dict[str, Any]]) -> None:
        Solver.__init__(self, state[0], **state[1])

    def __repr__(self) -> str:
        return self._system.describe()
