"""The channel to one server: its credentials, and what its errors become."""

import ipaddress
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import grpc

from krylane.errors import InputError
from krylane_client.errors import ServerError, ServerUnavailable
from krylane_proto.transport import KEEPALIVE
from krylane_proto.v1.job_service_pb2_grpc import JobServiceStub
from krylane_proto.v1.solver_service_pb2_grpc import SolverServiceStub

FilePath = str | os.PathLike[str]
OnUpload = Callable[[int, int], Any] | None

_ADDRESS = re.compile(r"(?P<host>\[[0-9A-Fa-f:.]+\]|[\w.-]+):(?P<port>[0-9]{1,5})")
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


class Connection:
    """Connects on first use, and again after a loss."""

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
        options = [*_OPTIONS, ("grpc.enable_http_proxy", int(not _is_loopback(parts["host"])))]
        if credentials is None:
            self._channel = grpc.insecure_channel(f"dns:///{address}", options)
        else:
            self._channel = grpc.secure_channel(f"dns:///{address}", credentials, options)
        self.solver = SolverServiceStub(self._channel)
        self.jobs = JobServiceStub(self._channel)

    def close(self) -> None:
        self.closed = True
        self._channel.close()

    def call(self, method: Any, request: Any, timeout: float | None = None) -> Any:
        """Make a call that has one response."""
        self._check_open()
        try:
            return method(request, metadata=self.metadata, timeout=timeout)
        except grpc.RpcError as error:
            raise self._translated(error) from None

    @contextmanager
    def stream(self, method: Any, request: Any, timeout: float | None = None) -> Iterator[Any]:
        """Make a call with many responses, which is cancelled if they are not all read."""
        self._check_open()
        call = method(request, metadata=self.metadata, timeout=timeout)
        try:
            yield self._responses(call)
        finally:
            call.cancel()

    def _responses(self, call: Any) -> Iterator[Any]:
        try:
            yield from call
        except grpc.RpcError as error:
            raise self._translated(error) from None

    def _check_open(self) -> None:
        if self.closed:
            raise ServerError("the client is closed", "CANCELLED")

    def _translated(self, error: Any) -> Exception:
        code, details = error.code(), error.details() or ""
        if code is grpc.StatusCode.INVALID_ARGUMENT:
            return InputError(details)
        # A server that stops cancels what is left of its calls.
        cut = code is grpc.StatusCode.CANCELLED and not self.closed
        if cut or code is grpc.StatusCode.UNAVAILABLE:
            return ServerUnavailable(f"no service from {self.address}: {details}")
        return ServerError(details, code.name)


def tls_credentials(
    roots: FilePath | None, certificate: FilePath | None, private_key: FilePath | None
) -> grpc.ChannelCredentials:
    if (certificate is None) != (private_key is None):
        raise InputError("give certificate and private_key together")
    return grpc.ssl_channel_credentials(
        _read_pem("root_certificates", roots),
        _read_pem("private_key", private_key),
        _read_pem("certificate", certificate),
    )


def _read_pem(name: str, path: FilePath | None) -> bytes | None:
    if path is None:
        return None
    if not isinstance(path, str | os.PathLike) or "-----BEGIN" in str(path):
        raise InputError(f"{name} must be the path of a PEM file")
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"{name}: cannot read {path}: {error.strerror}") from None
    if b"-----BEGIN" not in content:
        raise InputError(f"{name}: {path} is not a PEM file")
    return content


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"
