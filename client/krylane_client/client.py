"""The library's calls and solvers on a server, and its jobs."""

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
from krylane.problems import LinearModel, Problem
from krylane.result import Result
from krylane_client import operations
from krylane_client.blocking import run
from krylane_client.connection import Connection, OnUpload
from krylane_client.info import CallInfo, ServerInfo
from krylane_client.jobs import AsyncJob, Job, get_job, list_jobs
from krylane_client.solver import AsyncRemoteSolver, MatrixIds, RemoteSolver
from krylane_client.tls import FilePath, tls_credentials
from krylane_client.transports import AsyncConnection, BlockingConnection

__all__ = ["AsyncClient", "Client", "ServerInfo"]


class _Connected:
    _connection_type: type[Connection]

    def __init__(
        self,
        address: str = "127.0.0.1:50051",
        token: str | None = None,
        *,
        tls: bool = False,
        root_certificates: FilePath | None = None,
        certificate: FilePath | None = None,
        private_key: FilePath | None = None,
        on_upload: OnUpload = None,
    ) -> None:
        files = (root_certificates, certificate, private_key)
        secure = tls or any(file is not None for file in files)
        credentials = tls_credentials(*files) if secure else None
        self._connection = self._connection_type(address, token, credentials, on_upload)
        self._matrices = MatrixIds(self._connection)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._connection.address!r})"

    async def _close(self) -> None:
        await self._matrices.release_all()
        await self._connection.close()


class Client(_Connected, Calls):
    """Runs calls on a server with the library's arguments, Results and exceptions.

    It may be shared between threads. TLS is used if `tls` is set or any of the three PEM files
    is given; without `root_certificates`, public authorities are trusted. `on_upload(sent, total)`
    follows each upload in bytes, from another thread.
    """

    _connection_type = BlockingConnection

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Release cached matrices, and end the calls in progress. Jobs go on."""
        run(self._close())

    @takes_options("solve")
    def solver(self, A: Any, **options: Any) -> RemoteSolver:
        """Upload and set up A once, for any number of right-hand sides, as `krylane.Solver`."""
        return RemoteSolver(self._matrices, A, Options.checked("solve", options))

    def submit(
        self,
        problem: Problem | LinearModel,
        *,
        request_id: str | None = None,
        name: str = "",
        priority: int = 0,
        **options: Any,
    ) -> Job:
        """Hand over a problem that is all data, and return once it is safely stored.

        Submitting the same problem again with the same `request_id` returns the same job. Among
        your waiting jobs, a higher `priority` goes first.
        """
        job = operations.submit(self._connection, problem, request_id, name, priority, options)
        return Job(self._connection, run(job))

    def job(self, id: str) -> Job:
        """Return the job with this id, or with the only id that starts so. It must exist."""
        return Job.find(self._connection, id)

    def jobs(
        self,
        *,
        limit: int | None = None,
        state: str | Iterable[str] = (),
        name: str = "",
        id_prefix: str = "",
        all_owners: bool = False,
    ) -> list[Job]:
        """List your jobs that pass the filters, newest first. `name` is any part of theirs."""
        jobs = run(list_jobs(self._connection, limit, state, name, id_prefix, all_owners))
        return [Job(self._connection, job) for job in jobs]

    def calls(self, *, all_owners: bool = False) -> list[CallInfo]:
        """List your solves and set-ups in progress, from whichever client, oldest first."""
        return run(operations.list_calls(self._connection, all_owners))

    def cancel_call(self, id: str) -> None:
        """End one of `calls()`. Its client gets a ServerError with the code "ABORTED"."""
        run(operations.cancel_call(self._connection, id))

    def info(self) -> ServerInfo:
        """Ask for the server's version, methods and limits."""
        return run(operations.get_server_info(self._connection))

    def _execute(self, problem: Problem, options: Options, callback: Callback) -> Result:
        return run(operations.solve(self._connection, problem, options, callback))


def _awaited(call: Callable[..., Any]) -> Callable[..., Coroutine[Any, Any, Result]]:
    """Make a coroutine function of one of `Calls`' methods, all of which end in `_call`."""

    @wraps(call)
    async def method(self: "AsyncClient", *arguments: Any, **keywords: Any) -> Result:
        return await call(self, *arguments, **keywords)

    return method


class AsyncClient(_Connected):
    """A `Client` whose methods are awaited, for the tasks of one asyncio event loop.

    Cancelling a task stops its solve on the server. Callbacks and a problem's functions run on
    the event loop, and may be coroutine functions.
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
        problem: Problem | LinearModel,
        *,
        request_id: str | None = None,
        name: str = "",
        priority: int = 0,
        **options: Any,
    ) -> AsyncJob:
        job = operations.submit(self._connection, problem, request_id, name, priority, options)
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
