"""The client for asyncio."""

from collections.abc import Callable, Coroutine, Iterable
from functools import wraps
from typing import Any, Self

from krylane.interface.calls import (
    Callback,
    Calls,
    check_callback,
    takes_options,
    warn_unless_converged,
)
from krylane.options import Options
from krylane.problems import LinearModel, Problem, Quadratic
from krylane.result import Result
from krylane_client import operations
from krylane_client.connected import Connected
from krylane_client.info import CallInfo, ServerInfo
from krylane_client.jobs import AsyncJob, get_job, list_jobs
from krylane_client.solver import AsyncRemoteSolver
from krylane_client.transports import AsyncConnection


def _awaited(call: Callable[..., Any]) -> Callable[..., Coroutine[Any, Any, Result]]:
    """Make a coroutine function of one of `Calls`' methods, all of which end in `_call`."""

    @wraps(call)
    async def method(self: "AsyncClient", *arguments: Any, **keywords: Any) -> Result:
        return await call(self, *arguments, **keywords)

    return method


class AsyncClient(Connected):
    """A `Client` whose methods are awaited, for the tasks of one asyncio event loop.

    Cancelling a task stops its solve on the server. Callbacks and a problem's functions run on the
    event loop, and may be coroutine functions. The examples of the methods show the blocking form.

    Parameters
    ----------
    address, token, tls, root_certificates, certificate, private_key, on_upload
        As for `Client`.

    Raises
    ------
    InputError
        If a PEM file cannot be used.

    Examples
    --------
    >>> import asyncio
    >>> from krylane_client import AsyncClient
    >>> async def solve_both():
    ...     async with AsyncClient(address) as client:
    ...         return await asyncio.gather(client.solve(A, b), client.lstsq(A, b))
    >>> [result.converged for result in asyncio.run(solve_both())]
    [True, True]
    """

    _connection_type = AsyncConnection

    solve = _awaited(Calls.solve)
    lstsq = _awaited(Calls.lstsq)
    minimize = _awaited(Calls.minimize)
    least_squares = _awaited(Calls.least_squares)
    root = _awaited(Calls.root)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self._close()

    @takes_options("solve")
    async def solver(self, A: Any, **options: Any) -> AsyncRemoteSolver:
        return await AsyncRemoteSolver.create(self._matrices, A, Options.checked("solve", options))

    async def submit(
        self,
        problem: Problem | LinearModel | Quadratic,
        *,
        request_id: str | None = None,
        name: str = "",
        priority: int = 0,
        ranks: int | None = None,
        **options: Any,
    ) -> AsyncJob:
        job = operations.submit(
            self._connection, problem, request_id, name, priority, ranks, options
        )
        return AsyncJob(self._connection, await job)

    async def job(self, id: str) -> AsyncJob:
        return AsyncJob(self._connection, await get_job(self._connection, id))

    async def jobs(
        self,
        *,
        limit: int | None = None,
        state: str | Iterable[str] = (),
        name: str = "",
        id_prefix: str = "",
        all_owners: bool = False,
    ) -> list[AsyncJob]:
        jobs = await list_jobs(self._connection, limit, state, name, id_prefix, all_owners)
        return [AsyncJob(self._connection, job) for job in jobs]

    async def calls(self, *, all_owners: bool = False) -> list[CallInfo]:
        return await operations.list_calls(self._connection, all_owners)

    async def cancel_call(self, id: str) -> None:
        await operations.cancel_call(self._connection, id)

    async def info(self) -> ServerInfo:
        return await operations.get_server_info(self._connection)

    async def _call(self, problem: Problem, callback: Callback, options: dict[str, Any]) -> Result:
        check_callback(callback)
        checked = Options.checked(problem.call, options)
        result = await operations.solve(self._connection, problem, checked, callback)
        return warn_unless_converged(result)
