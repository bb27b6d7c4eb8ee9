"""The server's TLS identity, from files that it can read again while it runs."""

import ssl
from pathlib import Path
from typing import Any

import grpc

from krylane_proto.transport import unusable_key
from krylane_server.faults import StartError


class Tls:
    def __init__(self, certificate: Path, private_key: Path, client_roots: Path | None) -> None:
        self._files = certificate, private_key, client_roots
        self._unseen: Any = None
        self.credentials = grpc.dynamic_ssl_server_credentials(
            self._read(), self._take_unseen, require_client_authentication=client_roots is not None
        )

    def reload(self) -> None:
        """Use the files as they are now for new connections, or raise and change nothing."""
        self._unseen = self._read()

    def _take_unseen(self) -> Any:
        """gRPC asks before each handshake. None keeps what it has."""
        configuration, self._unseen = self._unseen, None
        return configuration

    def _read(self) -> Any:
        certificate, private_key, client_roots = self._files
        _check(certificate, private_key, client_roots)
        if cause := unusable_key(chain := read_file(certificate)):
            raise StartError(f"{certificate}: {cause}")
        return grpc.ssl_server_certificate_configuration(
            [(read_file(private_key), chain)], read_file(client_roots) if client_roots else None
        )


def read_file(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise StartError(f"cannot read {path}: {error.strerror}") from None


def _check(certificate: Path, private_key: Path, client_roots: Path | None) -> None:
    """gRPC would report a bad file as a port that cannot be bound."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(certificate, private_key, password="")
    except OSError as error:
        raise StartError(
            f"{certificate} and {private_key} are not a PEM certificate and its key: {error}"
        ) from None
    try:
        if client_roots:
            context.load_verify_locations(client_roots)
    except OSError as error:
        raise StartError(f"{client_roots} holds no PEM certificate: {error}") from None
