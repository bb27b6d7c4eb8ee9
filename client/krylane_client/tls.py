"""A client's TLS files, and the hints for a client and a server that disagree about TLS."""

import os
import socket
import ssl
from pathlib import Path

import grpc

from krylane.errors import InputError
from krylane_proto.transport import unusable_key

FilePath = str | os.PathLike[str]
_PROBE_SECONDS = 1.0


def tls_credentials(
    roots: FilePath | None, certificate: FilePath | None, private_key: FilePath | None
) -> grpc.ChannelCredentials:
    if (certificate is None) != (private_key is None):
        raise InputError("give certificate and private_key together")
    if (chain := _read_pem("certificate", certificate)) and (cause := unusable_key(chain)):
        raise InputError(f"certificate {certificate}: {cause}")
    return grpc.ssl_channel_credentials(
        _read_pem("root_certificates", roots), _read_pem("private_key", private_key), chain
    )


def mismatch(host: str, port: int, uses_tls: bool, details: str) -> str | None:
    """Explain a connection that failed with these details, if one end alone uses TLS."""
    if uses_tls:
        plain = "WRONG_VERSION_NUMBER" in details
        return "the server does not use TLS; connect without it" if plain else None
    dropped = "failed to connect" in details and not any(
        cause in details.lower() for cause in ("refused", "timed out", "timeout")
    )
    if dropped and _speaks_tls(host, port):
        return "the server uses TLS; give tls=True or root_certificates (--tls or --tls-ca)"
    return None


def _speaks_tls(host: str, port: int) -> bool:
    """Begin a handshake. With no roots to trust, it ends at the server's certificate."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.set_alpn_protocols(["h2"])
    try:
        with socket.create_connection((host, port), _PROBE_SECONDS) as connection:
            context.wrap_socket(connection, server_hostname=host).close()
    except OSError as error:
        return isinstance(error, ssl.SSLCertVerificationError)
    return True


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
