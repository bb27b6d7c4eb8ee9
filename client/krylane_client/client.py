"""The library's calls and solvers on a server, and its jobs."""

from dataclasses import dataclass
from typing import Any

from krylane.calls import Callback, Calls, takes_options
from krylane.errors import InputError
from krylane.options import Options
from krylane.problems import LinearModel, Minimization, Problem
from krylane.result import Result
from krylane_client.connection import Connection, FilePath, OnUpload, tls_credentials
from krylane_client.conversation import converse, send
from krylane_client.jobs import Job, checked_text, list_jobs
from krylane_client.solver import KeptIds, RemoteSolver
from krylane_proto.encoder import Encoder, Functions
from krylane_proto.v1.job_service_pb2 import SubmitJobRequest
from krylane_proto.v1.solver_service_pb2 import GetServerInfoRequest, SolveRequest


@dataclass(frozen=True, kw_only=True)
class ServerInfo:
    """What a server offers. Methods and preconditioners are by call, limits by flag."""

    version: str
    methods: dict[str, tuple[str, ...]]
    preconditioners: dict[str, tuple[str, ...]]
    limits: dict[str, float]
    workers: int
    cores: int


class Client(Calls):
    """Runs calls on a server with the library's arguments, Results and exceptions.

    It may be shared between threads. TLS is used if `tls` is set or any of the three PEM files
    is given; without `root_certificates`, public authorities are trusted. `on_upload(sent, total)`
    follows each upload in bytes, from another thread.
    """

    def __init__(
        self,
        address: str = "127.0.0.1:50051",
        token: str | None = None,
        *,
        tls: bool = False,
        root_certificates: FilePath | None = None,
        certificate: FilePath | None = None,
        private_key: FilePath | None = None,
        on_upload: OnUpload = None,
    ) -> None:
        files = (root_certificates, certificate, private_key)
        secure = tls or any(file is not None for file in files)
        credentials = tls_credentials(*files) if secure else None
        self._connection = Connection(address, token, credentials, on_upload)
        self._kept = KeptIds(self._connection)

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Client({self._connection.address!r})"

    def close(self) -> None:
        """Release kept matrices, and end the calls in progress. Jobs go on."""
        self._kept.release_all()
        self._connection.close()

    @takes_options("solve")
    def solver(self, A: Any, **options: Any) -> RemoteSolver:
        """Upload and set up A once, for any number of right-hand sides, as `krylane.Solver`."""
        return RemoteSolver(self._kept, A, Options.checked("solve", options))

    def submit(
        self, problem: Problem | LinearModel, *, request_id: str | None = None, **options: Any
    ) -> Job:
        """Hand over a problem that is all data, and return once it is safely stored.

        Submitting again with the same `request_id` returns the same job.
        """
        if isinstance(problem, LinearModel):
            problem = Minimization(problem)
        if not isinstance(problem, Problem):
            raise InputError(
                "submit takes a LinearSystem, LeastSquares, LinearModel or Minimization, "
                f"not {type(problem).__name__}"
            )
        request, encoder = SubmitJobRequest(), Encoder()
        if request_id is not None:
            request.request_id = checked_text("request_id", request_id)
        encoder.task(problem, Options.checked(problem.call, options), request.task)
        connection = self._connection
        response = send(connection, connection.jobs.SubmitJob, request, encoder.payload)
        return Job(connection, response.job)

    def job(self, id: str) -> Job:
        """Return the job with this id, which must exist."""
        return Job.find(self._connection, id)

    def jobs(self, *, limit: int | None = None) -> list[Job]:
        """List this token's jobs, newest first: all of them, or at most `limit`."""
        return list_jobs(self._connection, limit)

    def info(self) -> ServerInfo:
        """Ask for the server's version, methods and limits."""
        info = self._connection.call(self._connection.solver.GetServerInfo, GetServerInfoRequest())
        return ServerInfo(
            version=info.version,
            methods={call: tuple(each.names) for call, each in sorted(info.methods.items())},
            preconditioners={
                call: tuple(each.names) for call, each in sorted(info.preconditioners.items())
            },
            limits=dict(sorted(info.limits.items())),
            workers=info.workers,
            cores=info.cores,
        )

    def _execute(self, problem: Problem, options: Options, callback: Callback) -> Result:
        request, encoder = SolveRequest(omit_progress=callback is None), Encoder(Functions())
        encoder.task(problem, options, request.task)
        return converse(self._connection, self._connection.solver.Solve, request, encoder, callback)
