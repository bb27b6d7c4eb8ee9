"""Who may connect, and whose jobs and matrices a call may see."""

import hashlib
import ipaddress
import re
import socket
from pathlib import Path
from typing import Any, NamedTuple

from krylane_server.faults import Fault, StartError
from krylane_server.front.tls import Tls, read_file

_TOKEN_LINE = re.compile(r"(?:(?P<name>[\w.@-]+)\s+)?(?P<token>[!-~]+)(?P<operator>\s+operator)?")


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


class Caller(NamedTuple):
    owner: str
    is_operator: bool = False

    def sees(self, owner: str) -> bool:
        return self.is_operator or owner == self.owner

    def scope(self, all_owners: bool) -> str | None:
        """Return the owner to whom a listing is confined, if any."""
        if all_owners and not self.is_operator:
            raise Fault("PERMISSION_DENIED", "only an operator's token lists every owner's work")
        return None if all_owners else self.owner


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
        self._mutual, self._token_file = client_roots is not None, token_file
        self._callers = _read_tokens(token_file) if token_file else None
        self._tls = (
            Tls(certificate, private_key, client_roots) if certificate and private_key else None
        )
        self.credentials = self._tls.credentials if self._tls else None

    def reload(self) -> None:
        """Read the tokens and certificates again. If a file is wrong, raise and change nothing."""
        callers = _read_tokens(self._token_file) if self._token_file else None
        if self._tls:
            self._tls.reload()
        self._callers = callers

    def has_token(self, owner: str) -> bool:
        return any(caller.owner == owner for caller in (self._callers or {}).values())

    def check_exposure(self, address: Address) -> None:
        if not (address.is_loopback or (self.credentials and (self._mutual or self._callers))):
            raise StartError(
                f"{address} is reachable from other machines. Give --tls-certificate and --tls-key "
                "with --token-file or --tls-client-roots, or say --insecure"
            )

    def caller(self, context: Any) -> Caller:
        """Name the caller by its token, else by its certificate. Without either, all are one."""
        if self._callers is None:
            return Caller(_certificate_owner(context.auth_context()) if self._mutual else "")
        header = dict(context.invocation_metadata() or ()).get("authorization", "")
        scheme, _, token = header.partition(" ")
        # Digests are compared, so the time of a lookup says nothing about a token.
        caller = self._callers.get(_digest(token.strip().encode()))
        if scheme.lower() != "bearer" or caller is None:
            raise Fault("UNAUTHENTICATED", "the token is wrong" if header else "a token is needed")
        return caller


def _certificate_owner(properties: Any) -> str:
    """Go by subject and alternative names, which stay the same when a certificate is renewed."""
    keys = ("x509_subject", "x509_subject_alternative_name")
    names = [name for key in keys for name in sorted(properties.get(key, ())) if name]
    return "certificate:" + _digest(repr(names or properties["x509_pem_cert"]).encode())[:32]


def _read_tokens(path: Path) -> dict[str, Caller]:
    """Return the holder of each token, by the token's digest."""
    callers = {}
    lines = read_file(path).decode("utf-8-sig", "replace").splitlines()
    for number, line in enumerate(lines, 1):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        parts = _TOKEN_LINE.fullmatch(line.strip())
        # "TOKEN operator" would otherwise make that word a token, and the token a name in the log.
        if not parts or parts["token"] == "operator" or (parts["operator"] and not parts["name"]):
            forms = "TOKEN, NAME TOKEN or NAME TOKEN operator"
            raise StartError(f"{path}, line {number}: expected {forms}, in ASCII")
        if (digest := _digest(parts["token"].encode())) in callers:
            raise StartError(f"{path}, line {number}: this token is listed twice")
        # An owner's name is logged, so that of a bare token is not even the digest used above.
        unnamed = "token:" + _digest(digest.encode())[:32]
        owner = f"name:{parts['name']}" if parts["name"] else unnamed
        callers[digest] = Caller(owner, bool(parts["operator"]))
    if not callers:
        raise StartError(f"{path} holds no token")
    return callers


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
