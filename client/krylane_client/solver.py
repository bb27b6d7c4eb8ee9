"""A matrix that is uploaded and set up once."""

import random
import weakref
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from krylane.errors import InputError
from krylane.inputs.checks import (
    as_csr,
    as_indices,
    copy_of_csr,
    csr_from_arrays,
    is_matrix_free,
    number_type,
    same_pattern,
)
from krylane.interface.advice import warn_if_approximation
from krylane.interface.calls import Callback, check_callback, warn_unless_converged
from krylane.interface.solver import (
    PER_SOLVE,
    inverse_operator,
    linear_operator,
    options_for_solve,
    tried_operator,
)
from krylane.options import Options, checked_trans
from krylane.result import Result
from krylane_client.blocking import run, share_docstrings
from krylane_client.connection import Connection
from krylane_client.errors import ServerError, ServerUnavailable
from krylane_client.streaming import exchange, send
from krylane_proto.encoder import Encoder, Functions
from krylane_proto.v1 import solver_service_pb2 as pb
from krylane_proto.v1 import task_pb2

__all__ = ["AsyncRemoteSolver", "RemoteSolver"]

_RELEASE_SECONDS = 2.0
#: Solvers that keep evicting each other's matrices wait for random and growing times.
_MOST_UPLOADS, _BACKOFF_SECONDS, _CHANCE = 30, 0.05, random.SystemRandom()
_QUERIES = {
    "N": task_pb2.QUERY_UNSPECIFIED,
    "T": task_pb2.QUERY_TRANSPOSE,
    "H": task_pb2.QUERY_ADJOINT,
}
_PRECONDITIONERS = {"N": task_pb2.QUERY_PRECONDITIONER, "H": task_pb2.QUERY_ADJOINT_PRECONDITIONER}
_INVERSE_FACTORS = {"N": task_pb2.QUERY_INVERSE_FACTOR, "H": task_pb2.QUERY_ADJOINT_INVERSE_FACTOR}


class MatrixIds:
    """The matrices that one client has on the server."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.ids: set[str] = set()
        #: Those of solvers that were garbage-collected, at a moment when no call can be made.
        self.orphans: list[pb.KeptMatrix] = []

    async def release(self, matrix_id: str) -> None:
        if matrix_id not in self.ids:
            return
        self.ids.discard(matrix_id)
        request = pb.ReleaseMatrixRequest(matrix_id=matrix_id)
        with suppress(ServerError, ServerUnavailable):  # it expires anyway
            await self.connection.call(
                self.connection.solver.ReleaseMatrix, request, _RELEASE_SECONDS
            )

    async def release_orphans(self) -> None:
        with suppress(IndexError):
            while True:
                await self.release(self.orphans.pop().id)

    async def release_all(self) -> None:
        for matrix_id in self.ids.copy():
            await self.release(matrix_id)


class AsyncRemoteSolver:
    """A `RemoteSolver` whose methods are awaited. Get one from `AsyncClient.solver`.

    Examples
    --------
    >>> import asyncio
    >>> from krylane_client import AsyncClient
    >>> async def solve():
    ...     async with AsyncClient(address) as client, await client.solver(A) as solver:
    ...         return await solver.solve(b)
    >>> asyncio.run(solve()).converged
    True
    """

    _A: Any
    _functions: Functions | None

    def __init__(self, ids: MatrixIds, options: Options) -> None:
        self._ids, self._connection = ids, ids.connection
        self._options, self._cached = options, pb.KeptMatrix()
        self._lock = ids.connection.new_lock()
        weakref.finalize(self, ids.orphans.append, self._cached)

    @classmethod
    async def create(cls, ids: MatrixIds, A: Any, options: Options) -> Self:
        warn_if_approximation(A, options)
        if options.approximation is not None:
            options = replace(
                options, approximation=_own_copy(options.approximation, "approximation")
            )
        solver = cls(ids, options)
        await solver._upload(await ids.connection.offload(_own_copy, A))
        return solver

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def __repr__(self) -> str:
        return f"{self._cached.description}\n  on {self._connection.address}"

    async def solve(
        self, b: Any, *, trans: str = "N", callback: Callback = None, **options: Any
    ) -> Result:
        check_callback(callback)
        return warn_unless_converged(await self._solve(b, trans, callback, options))

    async def _solve(
        self, b: Any, trans: str, callback: Callback, options: dict[str, Any]
    ) -> Result:
        merged = options_for_solve(self._options, options)
        per_solve = Options(**{name: getattr(merged, name) for name in PER_SOLVE})
        query = _QUERIES[checked_trans(trans)]
        return await self._ask(query, b, per_solve, callback)

    async def _precondition(self, r: Any, trans: str) -> np.ndarray:
        return await self._ask(_PRECONDITIONERS[trans], r, Options(), None)

    async def slogdet(self) -> tuple[Any, float]:
        return await self._ask(task_pb2.QUERY_DETERMINANT, np.empty(0), Options(), None)

    async def inertia(self) -> tuple[int, int, int]:
        return await self._ask(task_pb2.QUERY_INERTIA, np.empty(0), Options(), None)

    async def schur_complement(self, indices: Any) -> np.ndarray:
        checked = as_indices("indices", indices, self._A.shape[0])
        return await self._ask(
            task_pb2.QUERY_SCHUR_COMPLEMENT, checked.astype(float), Options(), None
        )

    async def selected_inverse(self) -> Any:
        entries = await self._ask(task_pb2.QUERY_SELECTED_INVERSE, np.empty(0), Options(), None)
        rows, columns = entries[:2].real.astype(np.int32)
        return sp.csr_array((entries[2], (rows, columns)), self._A.shape)

    async def _inverse_factor(self, v: Any, trans: str) -> np.ndarray:
        return await self._ask(_INVERSE_FACTORS[trans], v, Options(), None)

    async def update(self, A: Any) -> None:
        async with self._lock:
            old, new = self._A, A
            if not is_matrix_free(A):
                new = await self._connection.offload(as_csr, "A", A)
            if tuple(new.shape) != tuple(old.shape):
                raise InputError(f"A has shape {new.shape}, but was {old.shape} until now")
            if same_pattern(new, old):
                await self._while_cached(lambda: self._send_values(new.data))
                self._A = csr_from_arrays(new.data.copy(), old.indices, old.indptr, old.shape)
            else:
                await self._upload(_own_copy(new))

    async def close(self) -> None:
        await self._ids.release(self._cached.id)
        self._cached.id = ""

    async def _ask(self, query: Any, b: Any, options: Options, callback: Callback) -> Any:
        async def attempt() -> Any:
            if query and not self._cached.takes_queries:
                raise ServerError(
                    "this server is too old for anything but solves with A", "UNIMPLEMENTED"
                )
            request = pb.SolveRequest(omit_progress=callback is None)
            encoder, task, connection = Encoder(self._functions), request.task, self._connection
            task.kept_system.matrix_id, task.query = self._cached.id, query
            encoder.array("b", b, task.kept_system.b)
            encoder.options(options, task.options)
            task.payload_size = encoder.payload.size
            return await exchange(connection, connection.solver.Solve, request, encoder, callback)

        async with self._lock:
            return await self._while_cached(attempt)

    async def _while_cached(self, attempt: Callable[[], Awaitable[Any]]) -> Any:
        """Upload A again for as long as other solvers push it out of the cache before its use."""
        for uploads in range(_MOST_UPLOADS):
            try:
                return await attempt()
            except ServerError as error:
                if error.code != "NOT_FOUND" and (error.code != "DATA_LOSS" or uploads):
                    raise
            if uploads:
                await self._connection.sleep(_BACKOFF_SECONDS * uploads * _CHANCE.random())
            await self._upload(self._A)
        return await attempt()

    async def _upload(self, A: Any) -> None:
        await self._ids.release_orphans()
        connection = self._connection
        request, encoder = pb.KeepMatrixRequest(), Encoder(Functions())
        defaults = {name: getattr(Options, name) for name in PER_SOLVE if name != "threads"}
        await connection.offload(encoder.matrix, "A", A, request.set_up.a)
        encoder.options(replace(self._options, **defaults), request.set_up.options)
        request.set_up.payload_size = encoder.payload.size
        cached = await exchange(connection, connection.solver.KeepMatrix, request, encoder)
        await self.close()
        self._ids.ids.add(cached.id)
        self._cached.CopyFrom(cached)
        self._A, self._functions = A, encoder.functions

    async def _send_values(self, values: np.ndarray) -> None:
        request, encoder, connection = pb.UpdateMatrixRequest(), Encoder(), self._connection
        request.new_values.matrix_id = self._cached.id
        encoder.array("A", values, request.new_values.values)
        request.new_values.payload_size = encoder.payload.size
        try:
            response = await send(
                connection, connection.solver.UpdateMatrix, request, encoder.payload
            )
        except BaseException:
            await self.close()  # nobody knows which values the server has now
            raise
        self._cached.CopyFrom(response.matrix)


class RemoteSolver:
    """As `krylane.Solver`, with the set-up on a server. Get one from `Client.solver`.

    It keeps its own copy of A, and uploads that again if the server has forgotten it.

    Examples
    --------
    >>> with client.solver(A) as solver:
    ...     [solver.solve(each).converged for each in (b, [1.0, 0.0])]
    [True, True]
    """

    def __init__(self, ids: MatrixIds, A: Any, options: Options) -> None:
        self._solver = run(AsyncRemoteSolver.create(ids, A, options))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return repr(self._solver)

    def solve(
        self, b: Any, *, trans: str = "N", callback: Callback = None, **options: Any
    ) -> Result:
        """Solve for one more right-hand side, which is all that is sent.

        Parameters
        ----------
        b : array_like, shape (n,) or (n, k)
            The right-hand side, or a column for each of several.
        trans : {'N', 'T', 'H'}, default 'N'
            Solve with A, with its transpose, or with its conjugate transpose.
        callback : callable, optional
            Gets each `Progress`. Returning True stops the call.
        **options
            `x0`, `rtol`, `atol`, `max_iterations`, `time_limit` and `threads`.

        Returns
        -------
        Result
            As from `krylane.solve`.

        Raises
        ------
        InputError
            If b or an option is not valid.
        ServerUnavailable
            If the server cannot be reached.

        Examples
        --------
        >>> client.solver(A).solve(b, rtol=1e-12).x.round(6).tolist()
        [1.0, 2.0]
        """
        return run(self._solver.solve(b, trans=trans, callback=callback, **options))

    def inverse(self) -> Any:
        """Return A⁻¹ as an operator, each of whose products is a call of the server.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator
            As from `krylane.Solver.inverse`.

        Raises
        ------
        ServerUnavailable
            From a product, if the server cannot be reached.

        Examples
        --------
        >>> (client.solver(A).inverse() @ b).round(6).tolist()
        [1.0, 2.0]
        """
        solver, A = self._solver, self._solver._A
        return inverse_operator(
            lambda b, trans: run(solver._solve(b, trans, None, {})),
            A.shape[0],
            number_type("A", A.dtype),
        )

    def preconditioner(self) -> Any:
        """Return the preconditioner as an operator, each of whose products is a call of the server.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator
            As from `krylane.Solver.preconditioner`.

        Raises
        ------
        InputError
            From a product, if the preconditioner cannot be built for this matrix.
        ServerUnavailable
            From a product, if the server cannot be reached.

        Examples
        --------
        >>> M = client.solver(A, preconditioner="jacobi").preconditioner()
        >>> (M @ [4.0, 6.0]).round(6).tolist()
        [1.0, 2.0]
        """
        solver, A = self._solver, self._solver._A
        dtype = number_type("A", A.dtype)
        return linear_operator(
            lambda r, trans: run(solver._precondition(r, trans)), A.shape[0], dtype
        )

    def slogdet(self) -> tuple[Any, float]:
        """Compute the determinant of A from its factors.

        Returns
        -------
        sign : float or complex
            The determinant over its absolute value.
        logarithm : float
            The natural logarithm of that absolute value.

        Raises
        ------
        InputError
            If A has no entries to factorise, or the answer could not be trusted.
        ServerUnavailable
            If the server cannot be reached.

        Examples
        --------
        >>> sign, logarithm = client.solver(A).slogdet()
        >>> float(sign), round(logarithm, 4)
        (1.0, 2.3979)
        """
        return run(self._solver.slogdet())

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
        ServerUnavailable
            If the server cannot be reached.

        Examples
        --------
        >>> client.solver(A).inertia()
        (2, 0, 0)
        """
        return run(self._solver.inertia())

    def schur_complement(self, indices: Any) -> np.ndarray:
        """Eliminate all other unknowns on the server, and fetch the matrix that is left for these.

        Parameters
        ----------
        indices : array_like of int, shape (m,)
            The unknowns to keep, each listed once.

        Returns
        -------
        ndarray, shape (m, m)
            As from `krylane.Solver.schur_complement`.

        Raises
        ------
        InputError
            If `indices` is not valid, or the other unknowns cannot be eliminated.
        ServerUnavailable
            If the server cannot be reached.

        Examples
        --------
        >>> client.solver(A).schur_complement([1]).round(6).tolist()
        [[2.75]]
        """
        return run(self._solver.schur_complement(indices))

    def selected_inverse(self) -> Any:
        """Fetch the entries of A⁻¹ that lie on A's pattern or on the diagonal.

        Returns
        -------
        scipy.sparse.csr_array, shape (n, n)
            As from `krylane.Solver.selected_inverse`.

        Raises
        ------
        InputError
            If A has no entries to factorise, or is singular to working precision.
        ServerUnavailable
            If the server cannot be reached.

        Examples
        --------
        >>> (11 * client.solver(A).selected_inverse().diagonal()).round(6).tolist()
        [3.0, 4.0]
        """
        return run(self._solver.selected_inverse())

    def inverse_factor(self) -> Any:
        """Return an operator R with R Rᴴ = A⁻¹, each of whose products is a call of the server.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator
            As from `krylane.Solver.inverse_factor`.

        Raises
        ------
        InputError
            If A is not a positive definite matrix.
        ServerUnavailable
            If the server cannot be reached.

        Examples
        --------
        >>> R = client.solver(A).inverse_factor()
        >>> (R @ (R.H @ b)).round(6).tolist()
        [1.0, 2.0]
        """
        solver, A = self._solver, self._solver._A
        dtype = number_type("A", A.dtype)
        return tried_operator(
            lambda v, trans: run(solver._inverse_factor(v, trans)), A.shape[0], dtype
        )

    def update(self, A: Any) -> None:
        """Take a new matrix. If its pattern is the same, only its values are sent.

        Parameters
        ----------
        A : sparse matrix, array_like or operator
            It must have the shape of the old one.

        Raises
        ------
        InputError
            If A is not valid, or has another shape.
        ServerUnavailable
            If the server cannot be reached.

        Examples
        --------
        >>> solver = client.solver(A)
        >>> solver.update([[8.0, 2.0], [2.0, 6.0]])
        >>> solver.solve(b).x.round(6).tolist()
        [0.5, 1.0]
        """
        run(self._solver.update(A))

    def close(self) -> None:
        """Free the server's copy now, rather than when it expires.

        Examples
        --------
        >>> client.solver(A).close()
        """
        run(self._solver.close())


share_docstrings(RemoteSolver, AsyncRemoteSolver)


def _own_copy(A: Any, name: str = "A") -> Any:
    return A if is_matrix_free(A) else copy_of_csr(as_csr(name, A))
