import datetime
import ipaddress
import os
import signal

import grpc
import numpy as np
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from grpc_health.v1 import health_pb2, health_pb2_grpc

from krylane import InputError, LinearSystem
from krylane_client import Client, Job, ServerError, ServerUnavailable
from krylane_client.blocking import run
from krylane_proto.v1.job_service_pb2 import Job as JobMessage
from krylane_proto.v1.solver_service_pb2 import ReleaseMatrixRequest
from krylane_server import cli
from krylane_server.faults import StartError
from krylane_server.front.security import Address, Security
from tests.servers import Server, assert_solves, tridiagonal, wait_until

A, B = tridiagonal(30), np.ones(30)
TOKENS = {"first": "s3cret-one", "renewed": "s3cret-two", "second": "s3cret-three"}


def certify(folder, name, issuer=None, key=None):
    """Write NAME.pem and NAME.key, and return what is needed to sign others."""
    key, now = key or ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    issuer_name, issuer_key = issuer or (subject, key)
    loopback = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    day = datetime.timedelta(days=1)
    certificate = (
        x509.CertificateBuilder(
            issuer_name,
            subject,
            key.public_key(),
            x509.random_serial_number(),
            now - day,
            now + day,
        )
        .add_extension(x509.BasicConstraints(ca=issuer is None, path_length=None), critical=True)
        .add_extension(loopback, critical=False)
        .sign(issuer_key, hashes.SHA256())
    )
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    (folder / f"{name}.pem").write_bytes(certificate.public_bytes(pem))
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
    (folder / f"{name}.key").write_bytes(private)
    return subject, key


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    authority = certify(folder, "authority")
    for name in ("server", "first", "second"):
        certify(folder, name, authority)
    certify(folder, "stranger")
    lines = ["# team", "first {first}", "first {renewed}", "", "{second}"]
    (folder / "tokens").write_text("\n".join(lines).format(**TOKENS))
    return folder


def tls_flags(keys):
    return "--tls-certificate", keys / "server.pem", "--tls-key", keys / "server.key"


def assert_kept_apart(owner, other):
    job, solver = owner.submit(LinearSystem(A, B)), owner.solver(A)
    assert other.jobs() == []
    theirs, connection = Job(other._connection, JobMessage(id=job.id)), other._connection
    release = ReleaseMatrixRequest(matrix_id=solver._solver._cached.id)
    for call in (
        theirs.info,
        theirs.result,
        theirs.cancel,
        theirs.delete,
        lambda: list(theirs.watch()),
        lambda: run(connection.call(connection.solver.ReleaseMatrix, release)),
    ):
        with pytest.raises(ServerError, check=lambda error: error.code == "NOT_FOUND"):
            call()
    # Given the owner's matrix id, the other's solver finds nothing there and uploads its own.
    borrowed = other.solver(2 * A)
    borrowed._solver._cached.id = solver._solver._cached.id
    assert_solves(borrowed.solve(B), 2 * A, B)
    ids = {client.submit(LinearSystem(A, B), request_id="same").id for client in (owner, other)}
    assert len(ids) == 2
    assert_solves(job.result(), A, B)


def test_tls_with_tokens(keys, tmp_path):
    flags = ("--token-file", keys / "tokens", "--health-listen", "127.0.0.1:0")
    with Server(tmp_path, *tls_flags(keys), *flags, "--log-level", "debug") as server:

        def connect(token, roots="authority.pem"):
            return Client(server.address, token, root_certificates=keys / roots)

        assert_kept_apart(connect(TOKENS["first"]), connect(TOKENS["second"]))
        assert len(connect(TOKENS["renewed"]).jobs()) == 2
        for token in (None, "s3cret-wrong"):
            for call in (Client.info, Client.jobs, lambda client: client.solve(A, B)):
                with pytest.raises(ServerError, check=lambda e: e.code == "UNAUTHENTICATED"):
                    call(connect(token))
        with pytest.raises(ServerUnavailable, match="CERTIFICATE_VERIFY_FAILED"):
            connect("any", "stranger.pem").info()
        for call in (Client.info, lambda client: client.solve(A, B)):
            with pytest.raises(ServerUnavailable, match="the server uses TLS"):
                call(Client(server.address, TOKENS["first"]))
        probed = server.events("ready")[0]["health"]
        with grpc.insecure_channel(probed, [("grpc.enable_http_proxy", 0)]) as channel:
            assert (
                health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest()).status
                == 1
            )
        with pytest.raises(ServerError, check=lambda error: error.code == "UNIMPLEMENTED"):
            Client(probed).info()
        with pytest.raises(ServerUnavailable, match="the server does not use TLS"):
            Client(probed, tls=True).info()
        assert {"name:first", None} < {entry["owner"] for entry in server.events("call")}
        server.stop()
    for path in (server.log_path, *server.data.rglob("*")):
        assert path.is_dir() or b"s3cret" not in path.read_bytes()


def test_mutual_tls(keys, tmp_path):
    with Server(tmp_path, *tls_flags(keys), "--tls-client-roots", keys / "authority.pem") as server:

        def connect(name):
            identity = {"certificate": keys / f"{name}.pem", "private_key": keys / f"{name}.key"}
            roots = keys / "authority.pem"
            return Client(server.address, root_certificates=roots, **(identity if name else {}))

        assert_kept_apart(connect("first"), connect("second"))
        for name in (None, "stranger"):
            with pytest.raises(ServerUnavailable):
                connect(name).info()


def test_going_beyond_loopback_takes_tls_and_authentication(keys):
    identity, everywhere = (keys / "server.pem", keys / "server.key"), Address("0.0.0.0", 1)
    for files in ((None,) * 4, (*identity, None, None), (None, None, None, keys / "tokens")):
        Security(*files).check_exposure(Address("::1", 1))
        with pytest.raises(StartError, match="--insecure"):
            Security(*files).check_exposure(everywhere)
    Security(*identity, None, keys / "tokens").check_exposure(everywhere)
    Security(*identity, keys / "authority.pem", None).check_exposure(everywhere)


def test_the_command_takes_insecure_for_an_answer(monkeypatch, capsys):
    served = []

    async def serve(settings):
        served.append(settings.listen)

    monkeypatch.setattr("krylane_server.app.serve", serve)
    monkeypatch.setattr("krylane_server.logs.configure", lambda level: None)
    monkeypatch.setattr("os.environ", dict(os.environ))
    assert cli.main(["--listen", "0.0.0.0:1"]) == 2 and "--insecure" in capsys.readouterr().err
    assert cli.main(["--listen", "0.0.0.0:1", "--insecure"]) == cli.main([]) == 0
    assert served == [("0.0.0.0", 1), ("127.0.0.1", 50051)]


@pytest.mark.parametrize(
    "content", ["", "name s3cret more", "a s3cret\nb s3cret", "s3cret-é", "s3cret operator"]
)
def test_a_bad_token_file_is_refused_without_showing_it(tmp_path, content):
    (tmp_path / "tokens").write_text(content, encoding="utf-8")
    with pytest.raises(
        StartError, check=lambda error: "s3cret" not in str(error).split("tokens")[-1]
    ):
        Security(None, None, None, tmp_path / "tokens")


def test_a_key_that_does_not_fit_the_certificate(keys):
    with pytest.raises(StartError, match="not a PEM certificate and its key"):
        Security(keys / "server.pem", keys / "first.key", None, None)


@pytest.mark.parametrize(
    ("kind", "key"),
    [
        ("Ed25519", ed25519.Ed25519PrivateKey.generate()),
        ("P-521", ec.generate_private_key(ec.SECP521R1())),
    ],
    ids=["Ed25519", "P-521"],
)
def test_a_key_that_grpc_cannot_use_is_refused_by_name(tmp_path, kind, key):
    certify(tmp_path, "odd", certify(tmp_path, "authority"), key)
    with pytest.raises(StartError, match=kind):
        Security(tmp_path / "odd.pem", tmp_path / "odd.key", None, None)
    with pytest.raises(InputError, match=kind):
        Client(certificate=tmp_path / "odd.pem", private_key=tmp_path / "odd.key")


def test_sighup_reloads_tokens_and_certificates(tmp_path):
    def renew(authority, token, key):
        certify(tmp_path, "server", certify(tmp_path, authority), key)
        (tmp_path / "tokens").write_text(f"team {token}")

    def connect(authority, token):
        return Client(server.address, token, root_certificates=tmp_path / f"{authority}.pem")

    def hang_up(event):
        for process in (server.process, *server.fork_servers(), *server.workers()):
            process.send_signal(signal.SIGHUP)
        wait_until(lambda: server.events(event))

    renew("old", "old-token", rsa.generate_private_key(65537, 2048))
    with Server(tmp_path, *tls_flags(tmp_path), "--token-file", tmp_path / "tokens") as server:
        connected = connect("old", "old-token")
        job = connected.submit(LinearSystem(A, B))
        renew("new", "new-token", ec.generate_private_key(ec.SECP384R1()))
        hang_up("credentials reloaded")
        with pytest.raises(ServerError, match="token is wrong"):
            connected.info()
        with pytest.raises(ServerUnavailable):
            connect("old", "new-token").info()
        renew("newest", "newest-token", ed25519.Ed25519PrivateKey.generate())
        hang_up("credentials not reloaded")
        assert_solves(connect("new", "new-token").job(job.id).result(), A, B)
        assert not server.events("worker died")
