"""Attempts as tasks on a running Dask cluster, each with the attempt's name as its key."""

import asyncio
import inspect
import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from krylane_server.executors.launchers import Launcher, OnPlace
from krylane_server.faults import StartError
from krylane_server.limits import Limits
from krylane_server.scheduling.admission import Room
from krylane_server.store.attempts import Attempt, Orders
from krylane_server.worker.entries import on_dask, usable_share

try:
    import distributed
except ImportError:
    raise StartError("--scheduler needs Dask: pip install 'krylane[cluster]'") from None

_log = logging.getLogger(__name__)
#: Between looks at the cluster's workers, and the wait for the scheduler's answer.
_REFRESH_SECONDS, _ANSWER_SECONDS = 0.5, 5.0
#: Results do not wait for a task's state: that only finds the lost ones.
_POLL_SECONDS = 0.2
#: Newer schedulers describe only a few workers, unless they are asked for all.
_TAKES_COUNT = "n_workers" in inspect.signature(distributed.Scheduler.identity).parameters


class DaskLauncher(Launcher):
    """A worker takes one job at a time, with all its threads, as in `krylane batch`."""

    name = "dask"

    def __init__(self, address: str, limits: Limits) -> None:
        self._address, self._unstated = address, limits.max_memory
        # With no worker, one waiting task still tells an adaptive cluster to grow.
        self.slots, self.room = 1, Room(limits.max_memory, "--max-memory")
        self._client: Any = None
        self._connected = asyncio.Event()
        #: The memory that a job can have on each worker, by its address.
        self._workers: dict[str, int] = {}
        # Dask's own handler would break up the JSON log.
        library = logging.getLogger("distributed")
        library.handlers, library.propagate = [], True
        library.setLevel(logging.ERROR)

    async def open(self) -> None:
        try:
            scheme, place = distributed.comm.parse_address(self._address)
            distributed.comm.registry.get_backend(scheme).get_address_host_port(place)
        except ValueError as error:
            raise StartError(f"{self._address!r} is not a scheduler's address: {error}") from None
        await self._refresh(is_first=True)

    async def supervise(self, on_slots: Callable[[], None]) -> None:
        while True:
            on_slots()
            await asyncio.sleep(_REFRESH_SECONDS)
            await self._refresh()

    async def close(self) -> None:
        client, self._client = self._client, None
        self._connected.clear()
        if client is not None:
            with suppress(Exception):
                await asyncio.wait_for(client.close(), _ANSWER_SECONDS)

    async def run(self, attempt: Attempt, orders: Orders, is_new: bool, on_place: OnPlace) -> str:
        """Submitting a key again joins the task, if the scheduler still has it."""
        on_place("a Dask task")
        while True:
            await self._connected.wait()
            if (client := self._client) and client.status == "running":
                future = self._submit(client, attempt, orders)
                try:
                    while future.status == "pending" and client is self._client:
                        await asyncio.sleep(_POLL_SECONDS)
                    if future.status == "error":
                        cause = {
                            "job": attempt.job.folder.name,
                            "cause": repr(await _error(future)),
                        }
                        _log.error("Dask task failed", extra=cause)
                        return "its Dask task failed"
                    if future.status == "finished":  # Dask ran it again, and found it claimed
                        return "its Dask worker was lost"
                finally:
                    future.release()
            await asyncio.sleep(_POLL_SECONDS)

    async def kill(self, attempt: Attempt) -> None:
        """A thread cannot be killed. It ends when it next looks for its folder."""

    def _submit(self, client: Any, attempt: Attempt, orders: Orders) -> Any:
        large = [address for address, room in self._workers.items() if room >= orders.estimate]
        is_choosy = 0 < len(large) < len(self._workers)
        where = {"workers": large, "allow_other_workers": True} if is_choosy else {}
        future = client.submit(on_dask, str(attempt.folder), key=attempt.name, **where)
        distributed.fire_and_forget(future)  # or it would end with this server
        return future

    async def _refresh(self, *, is_first: bool = False) -> None:
        """Connect if need be, and learn of the workers."""
        try:
            async with asyncio.timeout(2 * _ANSWER_SECONDS):
                if self._client is None:
                    self._client = distributed.Client(
                        self._address,
                        asynchronous=True,
                        set_as_default=False,
                        timeout=_ANSWER_SECONDS,
                    )
                    await self._client
                if self._client.status != "running":
                    raise ConnectionError("the connection was lost")
                if (await self._client.nthreads()).keys() != self._workers.keys():
                    keywords = {"n_workers": -1} if _TAKES_COUNT else {}
                    self._note_workers(
                        (await self._client.scheduler.identity(**keywords))["workers"]
                    )
        except Exception as error:  # Dask has many ways to say that nobody answers
            if is_first or self._connected.is_set():
                _log.error("scheduler lost", extra={"cause": repr(error)})
            await self.close()
        else:
            if not self._connected.is_set():
                _log.info("scheduler connected", extra={"workers": len(self._workers)})
            self._connected.set()

    def _note_workers(self, described: dict[str, Any]) -> None:
        limits = {address: worker["memory_limit"] for address, worker in described.items()}
        self._workers = {
            at: usable_share(limit) if limit else self._unstated for at, limit in limits.items()
        }
        self.slots = max(1, len(limits))
        if limits:
            self.room = Room(max(self._workers.values()), "the largest Dask worker")


async def _error(future: Any) -> BaseException | None:
    try:
        return await future.exception()
    except Exception as error:
        return error
