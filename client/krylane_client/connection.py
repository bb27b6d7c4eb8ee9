"""The channel to one server: its credentials, and what its errors become."""

import ipaddress
import re
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import AbstractAsyncContextManager, contextmanager
from threading import RLock
from typing import Any

import grpc

from krylane.errors import InputError
from krylane_client.errors import ServerError, ServerUnavailable
from krylane_client.tls import mismatch
from krylane_proto.transport import KEEPALIVE
from krylane_proto.v1.job_service_pb2_grpc import JobServiceStub
from krylane_proto.v1.solver_service_pb2_grpc import SolverServiceStub

#: Gives a call's next response, or None at its end.
Read = Callable[[], Awaitable[Any]]
OnUpload = Callable[[int, int], Any] | None

_ADDRESS = re.compile(r"(?P<host>\[[0-9A-Fa-f:.]+\]|[\w.-]+):(?P<port>[0-9]{1,5})")
#: An idle client hangs up after one to two times this. If it waited for the server to do so, gRPC
#: would print a line about it, and a call that crossed the closing would fail.
_IDLE_SECONDS = 60.0
_OPTIONS = (
    *KEEPALIVE,
    ("grpc.max_receive_message_length", -1),
    # A restarted server is found again within a second, whatever other clients have seen.
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
    ("grpc.use_local_subchannel_pool", 1),
    # Retries would keep a copy of each upload, and a lookup of service configs can stall.
    ("grpc.enable_retries", 0),
    ("grpc.service_config_disable_resolution", 1),
)


class Connection(ABC):
    """Connects on first use, and again after a loss. A subclass says how to wait."""

    #: The module that makes the channel.
    _grpc: Any

    def __init__(
        self,
        address: str,
        token: str | None,
        credentials: grpc.ChannelCredentials | None,
        on_upload: OnUpload,
    ) -> None:
        parts = _ADDRESS.fullmatch(address) if isinstance(address, str) else None
        if not parts or not 0 < int(parts["port"]) < 65536:
            raise InputError(f"the server's address must be HOST:PORT, not {address!r:.80}")
        if token is not None and not (isinstance(token, str) and re.fullmatch(r"[!-~]+", token)):
            raise InputError("token must be printable ASCII without spaces")
        self.address, self.on_upload, self.closed = address, on_upload, False
        self.metadata = (("authorization", f"Bearer {token}"),) if token else ()
        self._host, self._port = parts["host"].strip("[]"), int(parts["port"])
        self._credentials, self._lock = credentials, RLock()
        self._channel: Any = None
        self._calls, self._last_used = 0, 0.0

    @property
    def solver(self) -> SolverServiceStub:
        self._open()
        return self._solver

    @property
    def jobs(self) -> JobServiceStub:
        self._open()
        return self._jobs

    async def close(self) -> None:
        with self._lock:
            self.closed = True
        if self._channel:
            await self._resolve(self._channel.close())

    async def call(self, method: Any, request: Any, timeout: float | None = None) -> Any:
        """Make a call that has one response."""
        try:
            with self._in_use():
                return await self._resolve(self._start(method, request, timeout))
        except grpc.RpcError as error:
            raise await self._translated(error) from None

    @contextmanager
    def stream(self, method: Any, request: Any, timeout: float | None = None) -> Iterator[Read]:
        """Make a call with many responses, which is cancelled if they are not all read."""

        async def read() -> Any:
            try:
                return await self._read(call)
            except grpc.RpcError as error:
                raise await self._translated(error) from None

        with self._in_use():
            call = self._start(method, request, timeout)
            try:
                yield read
            finally:
                call.cancel()

    @abstractmethod
    def new_lock(self) -> AbstractAsyncContextManager[Any]: ...

    @abstractmethod
    def new_queue(self) -> Any: ...

    @abstractmethod
    def requests(self, first: Iterable[Any], later: Any) -> Any:
        """Give gRPC the requests of `first`, then those of each item of a queue, until None."""

    @abstractmethod
    async def sleep(self, seconds: float) -> None: ...

    @abstractmethod
    async def offload(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a function of ours that may take long."""

    @abstractmethod
    async def invoke(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a function of the user's."""

    @abstractmethod
    async def _resolve(self, value: Any) -> Any:
        """Wait for what a method of the channel or of a stub has returned."""

    @abstractmethod
    async def _read(self, call: Any) -> Any: ...

    def _start(self, method: Any, request: Any, timeout: float | None) -> Any:
        return method(request, metadata=self.metadata, timeout=timeout)

    @contextmanager
    def _in_use(self) -> Iterator[None]:
        with self._lock:
            self._check_open()
            self._calls += 1
        try:
            yield
        finally:
            with self._lock:
                self._calls, self._last_used = self._calls - 1, time.monotonic()

    def _check_open(self) -> None:
        if self.closed:
            raise ServerError("the client is closed", "CANCELLED")

    def _open(self) -> None:
        """An asyncio channel belongs to the loop that makes it, so none is made before use."""
        with self._lock:
            self._check_open()
            before, self._last_used = self._last_used, time.monotonic()
            # A channel of gRPC hangs up for idleness only once, so one that may have is replaced.
            if self._channel and (self._calls or self._last_used - before < 0.9 * _IDLE_SECONDS):
                return
            target = f"dns:///{self.address}"
            options = [
                *_OPTIONS,
                ("grpc.client_idle_timeout_ms", round(1000 * _IDLE_SECONDS)),
                ("grpc.enable_http_proxy", int(not _is_loopback(self._host))),
            ]
            if self._credentials is None:
                self._channel = self._grpc.insecure_channel(target, options)
            else:
                self._channel = self._grpc.secure_channel(target, self._credentials, options)
            self._solver = SolverServiceStub(self._channel)
            self._jobs = JobServiceStub(self._channel)

    async def _translated(self, error: Any) -> Exception:
        code, details = error.code(), error.details() or ""
        if code is grpc.StatusCode.INVALID_ARGUMENT:
            return InputError(details)
        # A server that stops cancels what is left of its calls.
        cut = code is grpc.StatusCode.CANCELLED and not self.closed
        if cut or code is grpc.StatusCode.UNAVAILABLE:
            uses_tls = self._credentials is not None
            hint = await self.offload(mismatch, self._host, self._port, uses_tls, details)
            return ServerUnavailable(f"no service from {self.address}: {hint or details}")
        return ServerError(details, code.name)


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
