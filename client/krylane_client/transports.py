"""The two ways to wait for a server: by blocking the thread, and on an asyncio event loop."""

import asyncio
import inspect
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Generator, Iterable, Iterator
from queue import SimpleQueue
from threading import RLock
from typing import Any

import grpc

from krylane_client.blocking import UserStopIteration, run
from krylane_client.connection import Connection

_FAILED_WRITE, _STATUS_SECONDS = "Internal error from Core", 5.0


class BlockingConnection(Connection):
    """No method suspends. See `blocking.run`."""

    _grpc = grpc

    def new_lock(self) -> "_ThreadLock":
        return _ThreadLock()

    def new_queue(self) -> SimpleQueue[Any]:
        return SimpleQueue()

    def requests(self, first: Iterable[Any], later: Any) -> Iterator[Any]:
        yield from first
        for requests in iter(later.get, None):
            yield from requests

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    async def offload(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(*arguments)

    async def invoke(self, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except StopIteration as error:
            raise UserStopIteration(error) from None

    async def _resolve(self, value: Any) -> Any:
        return value

    async def _read(self, call: Any) -> Any:
        return next(call, None)


class AsyncConnection(Connection):
    _grpc = grpc.aio

    def new_lock(self) -> asyncio.Lock:
        return asyncio.Lock()

    def new_queue(self) -> asyncio.Queue[Any]:
        return asyncio.Queue()

    async def requests(self, first: Iterable[Any], later: Any) -> AsyncIterator[Any]:
        requests: Iterable[Any] | None = first
        while requests is not None:
            for request in requests:
                yield request
            requests = await later.get()

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    async def offload(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return await asyncio.to_thread(function, *arguments)

    async def invoke(self, function: Callable[..., Any], *arguments: Any) -> Any:
        value = function(*arguments)
        return await value if inspect.isawaitable(value) else value

    async def _resolve(self, value: Any) -> Any:
        return await value

    async def _read(self, call: Any) -> Any:
        return await call.read()

    def _start(self, method: Any, request: Any, timeout: float | None) -> "_AsyncCall":
        return _AsyncCall(super()._start(method, request, timeout))


class _AsyncCall:
    """A grpc.aio call that fails with the server's status.

    If the server ends a call during a write, grpc.aio sets a status of its own, before or after
    the server's. It runs the call's done callbacks for both, and so they can pick the real one.
    """

    def __init__(self, call: Any) -> None:
        self._call, self.cancel = call, call.cancel
        self._status: asyncio.Future[tuple[Any, str]] = asyncio.get_running_loop().create_future()
        call.add_done_callback(self._note_status)

    def __await__(self) -> Generator[Any, None, Any]:
        return self._with_real_status(self._call).__await__()

    async def read(self) -> Any:
        response = await self._with_real_status(self._call.read(), grpc.aio.EOF)
        return None if response is grpc.aio.EOF else response

    def _note_status(self, call: Any) -> None:
        code, details = run(call.code()), run(call.details())  # at hand, since the call is done
        if details != _FAILED_WRITE and not self._status.done():
            self._status.set_result((code, details))

    async def _with_real_status(self, step: Awaitable[Any], ended: Any = None) -> Any:
        """`ended` is what the step gives if the call turns out to have ended well."""
        try:
            return await step
        except grpc.aio.AioRpcError as error:
            if error.details() != _FAILED_WRITE:
                raise
            await asyncio.wait([self._status], timeout=_STATUS_SECONDS)
            lost = grpc.StatusCode.UNAVAILABLE, "the call was cut during a write"
            code, details = self._status.result() if self._status.done() else lost
            if code is grpc.StatusCode.OK and ended is not None:
                return ended
            raise grpc.aio.AioRpcError(
                code, grpc.aio.Metadata(), grpc.aio.Metadata(), details
            ) from None


class _ThreadLock:
    def __init__(self) -> None:
        self._lock = RLock()

    async def __aenter__(self) -> None:
        self._lock.acquire()

    async def __aexit__(self, *_: object) -> None:
        self._lock.release()
