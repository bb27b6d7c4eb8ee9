"""The library's calls and solvers on a server, and its jobs."""

from collections.abc import Iterable
from typing import Any, Self

from krylane.interface.calls import (
    Callback,
    Calls,
    takes_options,
)
from krylane.options import Options
from krylane.problems import LinearModel, Problem, Quadratic
from krylane.result import Result
from krylane_client import operations
from krylane_client.async_client import AsyncClient
from krylane_client.blocking import run, share_docstrings
from krylane_client.connected import Connected
from krylane_client.info import CallInfo, ServerInfo
from krylane_client.jobs import Job, list_jobs
from krylane_client.solver import RemoteSolver
from krylane_client.transports import BlockingConnection

__all__ = ["AsyncClient", "Client", "ServerInfo"]


class Client(Connected, Calls):
    """Runs the library's calls on a server, and manages the jobs there.

    `solve`, `lstsq`, `minimize`, `least_squares` and `root` have the library's arguments, results
    and exceptions. A client connects at its first call. It may be shared between threads, but not
    across a fork.

    Parameters
    ----------
    address : str, default '127.0.0.1:50051'
        The server's HOST:PORT.
    token : str, optional
        A bearer token. Without TLS it travels in the clear.
    tls : bool, default False
        Use TLS. Giving any of the three files below does so too.
    root_certificates : path, optional
        A PEM file with the certificates to trust, in place of the public authorities.
    certificate, private_key : path, optional
        Your own PEM files, for mutual TLS.
    on_upload : callable, optional
        Gets the bytes sent and the total during each upload, from another thread.

    Raises
    ------
    InputError
        If a PEM file cannot be used.

    Examples
    --------
    The examples of this package use a server at `address`, and this `client`, A and b.

    >>> from krylane_client import Client
    >>> A, b = [[4.0, 1.0], [1.0, 3.0]], [6.0, 7.0]
    >>> with Client(address) as client:
    ...     client.solve(A, b).x.round(6).tolist()
    [1.0, 2.0]
    """

    _connection_type = BlockingConnection

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Release this client's cached matrices, and end its calls. Its jobs go on.

        Examples
        --------
        >>> Client(address).close()
        """
        run(self._close())

    @takes_options("solve")
    def solver(self, A: Any, **options: Any) -> RemoteSolver:
        """Upload A and set up once, for any number of right-hand sides.

        The options serve as defaults for every solve.

        Parameters
        ----------
        A : sparse matrix, array_like or operator, shape (n, n)
            The client keeps a copy, in case the server forgets it.

        Returns
        -------
        RemoteSolver
            The counterpart of `krylane.Solver`.

        Raises
        ------
        InputError
            If A or an option is not valid.
        ServerError
            If A is past one of the server's limits.
        ServerUnavailable
            If the server cannot be reached.

        Examples
        --------
        >>> with client.solver(A) as solver:
        ...     solver.solve(b).converged
        True
        """
        return RemoteSolver(self._matrices, A, Options.checked("solve", options))

    def submit(
        self,
        problem: Problem | LinearModel | Quadratic,
        *,
        request_id: str | None = None,
        name: str = "",
        priority: int = 0,
        ranks: int | None = None,
        **options: Any,
    ) -> Job:
        """Leave a problem on the server as a job, and return once it is safely stored.

        Parameters
        ----------
        problem : LinearSystem, LeastSquares, LinearModel, Quadratic or Minimization
            It must be all data, since the server cannot call your functions once you are gone.
        request_id : str, optional
            Makes the call safe to repeat: the same problem with the same id gives the same job.
        name : str, optional
            A name for people, by which jobs can be listed.
        priority : int, default 0
            Among your waiting jobs, a higher priority goes first.
        ranks : int, optional
            Run it across this many MPI ranks, each of which holds only its share of the rows.
        **options
            Those of the call that solves such a problem, such as `rtol`.

        Returns
        -------
        Job
            A handle, with which to follow the job and fetch its result.

        Raises
        ------
        InputError
            If the shapes do not fit, an option is not valid, or the problem holds a function.
        ServerError
            If the problem is past a limit, or `request_id` belongs to another problem.
        ServerUnavailable
            If the server cannot be reached.

        Examples
        --------
        >>> job = client.submit(krylane.LinearSystem(A, b), name="load case 7", rtol=1e-10)
        >>> job.result().converged
        True
        """
        job = operations.submit(
            self._connection, problem, request_id, name, priority, ranks, options
        )
        return Job(self._connection, run(job))

    def job(self, id: str) -> Job:
        """Find a job by its id.

        Parameters
        ----------
        id : str
            The id, or its first four or more characters if they fit only one job.

        Returns
        -------
        Job
            A handle to it.

        Raises
        ------
        ServerError
            With the code 'NOT_FOUND', if you have no such job.
        ServerUnavailable
            If the server cannot be reached.

        Examples
        --------
        >>> job = client.submit(krylane.LinearSystem(A, b))
        >>> client.job(job.id[:12]).id == job.id
        True
        """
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
        """List your jobs that pass all the filters that are given.

        Parameters
        ----------
        limit : int, optional
            The most jobs to list.
        state : str or iterable of str, optional
            The `JobState`, or several.
        name : str, optional
            Any part of the job's name.
        id_prefix : str, optional
            The start of the job's id.
        all_owners : bool, default False
            List everybody's jobs, which takes an operator's token.

        Returns
        -------
        list of Job
            The newest comes first.

        Raises
        ------
        InputError
            If a state is not known.
        ServerUnavailable
            If the server cannot be reached.

        Examples
        --------
        >>> job = client.submit(krylane.LinearSystem(A, b), name="bridge, wind")
        >>> [each.info().name for each in client.jobs(name="bridge")]
        ['bridge, wind']
        """
        jobs = run(list_jobs(self._connection, limit, state, name, id_prefix, all_owners))
        return [Job(self._connection, job) for job in jobs]

    def calls(self, *, all_owners: bool = False) -> list[CallInfo]:
        """List your solves and set-ups in progress that are not jobs, from whichever client.

        Parameters
        ----------
        all_owners : bool, default False
            List everybody's calls, which takes an operator's token.

        Returns
        -------
        list of CallInfo
            The oldest comes first.

        Raises
        ------
        ServerUnavailable
            If the server cannot be reached.

        Examples
        --------
        >>> client.calls()
        []
        """
        return run(operations.list_calls(self._connection, all_owners))

    def cancel_call(self, id: str) -> None:
        """End a call, whose own client then gets a `ServerError` with the code 'ABORTED'.

        Parameters
        ----------
        id : str
            The id of one of `calls()`.

        Raises
        ------
        ServerError
            With the code 'NOT_FOUND', if the call has already ended.
        ServerUnavailable
            If the server cannot be reached.

        Examples
        --------
        >>> for call in client.calls():
        ...     client.cancel_call(call.id)
        """
        run(operations.cancel_call(self._connection, id))

    def info(self) -> ServerInfo:
        """Ask the server what it offers.

        Returns
        -------
        ServerInfo
            Its version, methods and limits.

        Raises
        ------
        ServerUnavailable
            If the server cannot be reached.

        Examples
        --------
        >>> "cg" in client.info().methods["solve"]
        True
        """
        return run(operations.get_server_info(self._connection))

    def _execute(self, problem: Problem, options: Options, callback: Callback) -> Result:
        return run(operations.solve(self._connection, problem, options, callback))


share_docstrings(Client, AsyncClient)
