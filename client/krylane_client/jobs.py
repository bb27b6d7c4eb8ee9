"""Handles to jobs on a server."""

import time
from collections.abc import AsyncGenerator, Callable, Iterable, Iterator
from contextlib import aclosing
from typing import Any

from krylane.errors import InputError, unknown_name
from krylane.interface.calls import warn_unless_converged
from krylane.options import nonnegative
from krylane.result import Progress, Result
from krylane_client.blocking import iterate, run, share_docstrings
from krylane_client.connection import Connection
from krylane_client.errors import ServerError, ServerUnavailable
from krylane_client.info import JobInfo, JobState, job_info
from krylane_client.streaming import read_result
from krylane_proto.results import decode_progress
from krylane_proto.v1 import job_service_pb2 as pb

__all__ = ["AsyncJob", "Job", "JobInfo", "JobState"]

OnDisconnect = Callable[[ServerUnavailable], Any] | None

#: How long `watch` and `result` wait for a server that has gone away.
RECONNECT_SECONDS = 60.0
_ANSWER_SECONDS = 5.0
_PAGE = 1000


class AsyncJob:
    """A `Job` whose methods are awaited, and whose `watch` is read with `async for`.

    Get one from an `AsyncClient`.

    Attributes
    ----------
    id : str
        What finds the job again.

    Examples
    --------
    >>> import asyncio
    >>> from krylane_client import AsyncClient
    >>> async def submit_and_wait():
    ...     async with AsyncClient(address) as client:
    ...         job = await client.submit(krylane.LinearSystem(A, b))
    ...         return await job.result()
    >>> asyncio.run(submit_and_wait()).converged
    True
    """

    def __init__(self, connection: Connection, message: pb.Job) -> None:
        self.id = message.id
        self._connection, self._message = connection, message

    def __repr__(self) -> str:
        return f"AsyncJob({self.id!r})"

    async def info(self, *, refresh: bool = True) -> JobInfo:
        if refresh:
            self._message = await get_job(self._connection, self.id)
        return job_info(self._message)

    def watch(
        self, start: int = 0, *, on_disconnect: OnDisconnect = None
    ) -> AsyncGenerator[Progress, None]:
        request = pb.WatchJobRequest(job_id=self.id, first_index=checked_integer("start", start))
        return self._follow(request, _Reconnection(self._connection, None, on_disconnect))

    async def result(
        self, timeout: float | None = None, *, on_disconnect: OnDisconnect = None
    ) -> Result:
        connection = self._connection
        seconds = None if timeout is None else nonnegative("timeout", timeout)
        reconnection = _Reconnection(connection, seconds, on_disconnect)
        watch = pb.WatchJobRequest(job_id=self.id, omit_progress=True)
        async with aclosing(self._follow(watch, reconnection)) as entries:
            await anext(entries, None)
        request = pb.FetchResultRequest(job_id=self.id)
        while True:
            try:
                with connection.stream(connection.jobs.FetchResult, request) as read:
                    return warn_unless_converged(await read_result((await read()).outcome, read))
            except ServerUnavailable as error:
                await reconnection.wait_after(error)

    async def cancel(self) -> None:
        request = pb.CancelJobRequest(job_id=self.id)
        self._message = (await self._connection.call(self._connection.jobs.CancelJob, request)).job

    async def delete(self) -> None:
        request = pb.DeleteJobRequest(job_id=self.id)
        await self._connection.call(self._connection.jobs.DeleteJob, request)

    async def _follow(
        self, request: pb.WatchJobRequest, reconnection: "_Reconnection"
    ) -> AsyncGenerator[Progress, None]:
        connection, time_left = self._connection, reconnection.time_left
        while True:
            try:
                # Asked apart, so that a job that has ended is found even with a timeout of zero.
                seconds = None if (left := time_left()) is None else left + _ANSWER_SECONDS
                self._message = await get_job(connection, self.id, seconds)
                reconnection.connected()
                if self._message.HasField("ended") and request.omit_progress:
                    return
                with connection.stream(connection.jobs.WatchJob, request, time_left()) as read:
                    while (response := await read()) is not None:
                        if response.HasField("job"):
                            self._message = response.job
                        request.first_index += len(response.progress.entries)
                        for progress in decode_progress(response.progress):
                            yield progress
                return
            except ServerUnavailable as error:
                await reconnection.wait_after(error)
            except ServerError as error:
                if error.code == "DEADLINE_EXCEEDED":
                    raise TimeoutError(f"job {self.id} has not ended yet; it goes on") from None
                raise


class Job:
    """A job on a server. Get one from `Client.submit`, `Client.job` or `Client.jobs`.

    Attributes
    ----------
    id : str
        What finds the job again, from any client with your token.

    Examples
    --------
    >>> job = client.submit(krylane.LinearSystem(A, b))
    >>> job.result().x.round(6).tolist()
    [1.0, 2.0]
    >>> job.delete()
    """

    def __init__(self, connection: Connection, message: pb.Job) -> None:
        self.id, self._job = message.id, AsyncJob(connection, message)

    @classmethod
    def find(cls, connection: Connection, id: str) -> "Job":
        """Do the work of `Client.job`, which is the way to call it."""
        return cls(connection, run(get_job(connection, id)))

    def __repr__(self) -> str:
        return f"Job({self.id!r})"

    def info(self, *, refresh: bool = True) -> JobInfo:
        """Describe the job.

        Parameters
        ----------
        refresh : bool, default True
            Ask the server. Otherwise give the description that was last seen.

        Returns
        -------
        JobInfo
            Its state, size and progress.

        Raises
        ------
        ServerError
            With the code 'NOT_FOUND', if the job has expired or been deleted.
        ServerUnavailable
            If the server cannot be reached.

        Examples
        --------
        >>> job = client.submit(krylane.LinearSystem(A, b))
        >>> job.info().unknowns
        2
        """
        return run(self._job.info(refresh=refresh))

    def watch(self, start: int = 0, *, on_disconnect: OnDisconnect = None) -> Iterator[Progress]:
        """Follow the job's history until it ends, with no gap or repeat, through lost connections.

        Parameters
        ----------
        start : int, default 0
            The number of entries to skip.
        on_disconnect : callable, optional
            Gets the error each time that the server is lost.

        Yields
        ------
        Progress
            Each entry of the history.

        Raises
        ------
        ServerError
            With the code 'NOT_FOUND', if the job has expired or been deleted.
        ServerUnavailable
            If the server stays away for a minute.

        Examples
        --------
        >>> job = client.submit(krylane.LinearSystem(A, b))
        >>> [progress.iteration for progress in job.watch()][0]
        0
        """
        return iterate(self._job.watch(start, on_disconnect=on_disconnect))

    def result(self, timeout: float | None = None, *, on_disconnect: OnDisconnect = None) -> Result:
        """Wait for the job to end, and fetch its result.

        Parameters
        ----------
        timeout : float, optional
            The most seconds to wait.
        on_disconnect : callable, optional
            Gets the error each time that the server is lost.

        Returns
        -------
        Result
            As from the library, with a `ConvergenceWarning` if it did not converge.

        Raises
        ------
        TimeoutError
            If the job has not ended in time. It goes on.
        InputError, ServerError
            The cause, if the job has failed.
        ServerUnavailable
            If the server stays away for a minute.

        Examples
        --------
        >>> job = client.submit(krylane.LinearSystem(A, b))
        >>> job.result(timeout=600).converged
        True
        """
        return run(self._job.result(timeout, on_disconnect=on_disconnect))

    def cancel(self) -> None:
        """Stop the job, and return once it has ended. `result` then gives its best point.

        Raises
        ------
        ServerError
            With the code 'NOT_FOUND', if the job has expired or been deleted.
        ServerUnavailable
            If the server cannot be reached.

        Examples
        --------
        >>> job = client.submit(krylane.LinearSystem(A, b))
        >>> job.cancel()
        >>> job.info().ended is not None
        True
        """
        run(self._job.cancel())

    def delete(self) -> None:
        """Remove the job and its result, stopping it if need be.

        Raises
        ------
        ServerError
            With the code 'NOT_FOUND', if the job has expired or been deleted.
        ServerUnavailable
            If the server cannot be reached.

        Examples
        --------
        >>> job = client.submit(krylane.LinearSystem(A, b))
        >>> job.delete()
        >>> client.jobs(id_prefix=job.id)
        []
        """
        run(self._job.delete())


share_docstrings(Job, AsyncJob)


class _Reconnection:
    """The wait for a server that has gone away, within the user's timeout."""

    def __init__(
        self, connection: Connection, timeout: float | None, on_disconnect: OnDisconnect
    ) -> None:
        self._connection, self._on_disconnect = connection, on_disconnect
        self._deadline = None if timeout is None else time.monotonic() + min(timeout, 1e8)
        self._lost: float | None = None

    def time_left(self) -> float | None:
        return None if self._deadline is None else max(0.0, self._deadline - time.monotonic())

    def connected(self) -> None:
        self._lost = None

    async def wait_after(self, error: ServerUnavailable) -> None:
        if self._lost is None:
            self._lost = time.monotonic()
            if self._on_disconnect:
                await self._connection.invoke(self._on_disconnect, error)
        if self.time_left() == 0 or time.monotonic() - self._lost > RECONNECT_SECONDS:
            raise error
        await self._connection.sleep(0.1)


async def get_job(connection: Connection, id: str, timeout: float | None = None) -> pb.Job:
    request = pb.GetJobRequest(job_id=checked_text("the job's id", id))
    return (await connection.call(connection.jobs.GetJob, request, timeout)).job


async def list_jobs(
    connection: Connection,
    limit: int | None,
    state: str | Iterable[str],
    name: str,
    id_prefix: str,
    all_owners: bool,
) -> list[pb.Job]:
    wanted = 2**63 if limit is None else checked_integer("limit", limit)
    request = pb.ListJobsRequest(
        states=map(_state_name, [state] if isinstance(state, str) else state),
        name=checked_text("name", name),
        id_prefix=checked_text("id_prefix", id_prefix),
        all_owners=bool(all_owners),
    )
    jobs: list[pb.Job] = []
    while len(jobs) < wanted:
        request.page_size = min(_PAGE, wanted - len(jobs))
        page = await connection.call(connection.jobs.ListJobs, request)
        jobs += (job for job in page.jobs if _passes(job, request))
        request.page_token = page.next_page_token
        if not request.page_token:
            break
    return jobs


def _passes(job: pb.Job, filters: pb.ListJobsRequest) -> bool:
    """An older server ignores the filters, and what is listed may be about to be deleted."""
    in_state = not filters.states or job.state in filters.states
    return in_state and filters.name in job.name and job.id.startswith(filters.id_prefix)


def checked_text(name: str, value: Any) -> str:
    if not (isinstance(value, str) and value.isprintable()):
        raise InputError(f"{name} must be printable text, not {value!r:.80}")
    return value


def checked_integer(name: str, value: Any, lowest: int = 0, highest: int = 2**63 - 1) -> int:
    if not hasattr(value, "__index__") or not lowest <= value <= highest:
        span = f"from {lowest} to {highest}" if lowest else "zero or more"
        raise InputError(f"{name} must be a whole number, {span}, not {value!r:.80}")
    return int(value)


def _state_name(state: str) -> str:
    if state not in list(JobState):
        raise unknown_name("state", state, list(map(str, JobState)))
    return f"JOB_STATE_{state.upper()}"
