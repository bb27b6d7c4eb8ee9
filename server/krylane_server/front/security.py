"""Who may connect, and whose jobs and matrices a call may see."""

import hashlib
import ipaddress
import re
import socket
import ssl
from pathlib import Path
from typing import Any, NamedTuple

import grpc

from krylane_server.faults import Fault, StartError

_TOKEN_LINE = re.compile(r"(?:(?P<name>[\w.@-]+)\s+)?(?P<token>[!-~]+)")


class Address(NamedTuple):
    """One numeric address, so that binding either works or fails as a whole."""

    host: str
    port: int

    @classmethod
    def resolved(cls, text: str) -> "Address":
        host, _, port = text.rpartition(":")
        if not (host and re.fullmatch(r"[0-9]{1,5}", port) and int(port) < 65536):
            raise StartError(f"{text!r} is not HOST:PORT")
        try:
            found = socket.getaddrinfo(host.strip("[]"), None, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError) as error:
            raise StartError(f"cannot resolve {host!r}: {error}") from None
        first = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        return cls(str(first[4][0]), int(port))

    @property
    def is_loopback(self) -> bool:
        return ipaddress.ip_address(self.host).is_loopback

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class Security:
    """The server's TLS identity and its ways of knowing a client."""

    def __init__(
        self,
        certificate: Path | None,
        private_key: Path | None,
        client_roots: Path | None,
        token_file: Path | None,
    ) -> None:
        if (certificate is None) != (private_key is None) or (client_roots and not certificate):
            raise StartError("TLS takes both --tls-certificate and --tls-key")
        self._mutual = client_roots is not None
        self._owners = _read_tokens(token_file) if token_file else None
        self.credentials = None
        if certificate and private_key:
            _check_tls_files(certificate, private_key, client_roots)
            self.credentials = grpc.ssl_server_credentials(
                [(_read(private_key), _read(certificate))],
                _read(client_roots) if client_roots else None,
                require_client_auth=self._mutual,
            )

    def check_exposure(self, address: Address) -> None:
        if not (address.is_loopback or (self.credentials and (self._mutual or self._owners))):
            raise StartError(
                f"{address} is reachable from other machines. Give --tls-certificate and --tls-key "
                "with --token-file or --tls-client-roots, or say --insecure"
            )

    def owner(self, context: Any) -> str:
        """Name the caller by its token, else by its certificate. Without either, all are one."""
        if self._owners is None:
            return _certificate_owner(context.auth_context()) if self._mutual else ""
        header = dict(context.invocation_metadata() or ()).get("authorization", "")
        scheme, _, token = header.partition(" ")
        # Digests are compared, so the time of a lookup says nothing about a token.
        owner = self._owners.get(_digest(token.strip().encode()))
        if scheme.lower() != "bearer" or owner is None:
            raise Fault("UNAUTHENTICATED", "the token is wrong" if header else "a token is needed")
        return owner


def _certificate_owner(properties: Any) -> str:
    """Go by subject and alternative names, which stay the same when a certificate is renewed."""
    keys = ("x509_subject", "x509_subject_alternative_name")
    names = [name for key in keys for name in sorted(properties.get(key, ())) if name]
    return "certificate:" + _digest(repr(names or properties["x509_pem_cert"]).encode())[:32]


def _read_tokens(path: Path) -> dict[str, str]:
    """Return the owner of each token, by the token's digest."""
    owners = {}
    for number, line in enumerate(_read(path).decode("utf-8-sig", "replace").splitlines(), 1):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        if not (parts := _TOKEN_LINE.fullmatch(line.strip())):
            raise StartError(f"{path}, line {number}: expected TOKEN or NAME TOKEN, in ASCII")
        if (digest := _digest(parts["token"].encode())) in owners:
            raise StartError(f"{path}, line {number}: this token is listed twice")
        # An owner's name is logged, so that of a bare token is not even the digest used above.
        unnamed = "token:" + _digest(digest.encode())[:32]
        owners[digest] = f"name:{parts['name']}" if parts["name"] else unnamed
    if not owners:
        raise StartError(f"{path} holds no token")
    return owners


def _check_tls_files(certificate: Path, private_key: Path, client_roots: Path | None) -> None:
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


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise StartError(f"cannot read {path}: {error.strerror}") from None
