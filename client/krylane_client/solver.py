"""A matrix that is uploaded and set up once."""

import weakref
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from threading import RLock
from typing import Any

import numpy as np

from krylane.calls import Callback, check_callback, warn_unless_converged
from krylane.checks import as_csr, copy_of_csr, csr_from_arrays, is_matrix_free, same_pattern
from krylane.errors import InputError
from krylane.options import Options
from krylane.result import Result
from krylane.solver import PER_SOLVE, options_for_solve
from krylane_client.connection import Connection
from krylane_client.conversation import converse, send
from krylane_client.errors import ServerError, ServerUnavailable
from krylane_proto.encoder import Encoder, Functions
from krylane_proto.v1 import solver_service_pb2 as pb

_RELEASE_SECONDS = 2.0


class KeptIds:
    """The matrices that one client has on the server."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.ids: set[str] = set()
        #: Those of solvers that were garbage-collected, at a moment when no call can be made.
        self.orphans: list[pb.KeptMatrix] = []

    def release(self, matrix_id: str) -> None:
        if matrix_id not in self.ids:
            return
        self.ids.discard(matrix_id)
        request = pb.ReleaseMatrixRequest(matrix_id=matrix_id)
        with suppress(ServerError, ServerUnavailable):  # it expires anyway
            self.connection.call(self.connection.solver.ReleaseMatrix, request, _RELEASE_SECONDS)

    def release_orphans(self) -> None:
        with suppress(IndexError):
            while True:
                self.release(self.orphans.pop().id)

    def release_all(self) -> None:
        for matrix_id in self.ids.copy():
            self.release(matrix_id)


class RemoteSolver:
    """As `krylane.Solver`, with the set-up on a server. Get one from `Client.solver`.

    It keeps its own copy of A, and uploads that again if the server has forgotten it.
    """

    _A: Any
    _functions: Functions | None

    def __init__(self, ids: KeptIds, A: Any, options: Options) -> None:
        self._ids, self._connection = ids, ids.connection
        self._options, self._turn, self._kept = options, RLock(), pb.KeptMatrix()
        self._keep(_own_copy(A))
        weakref.finalize(self, ids.orphans.append, self._kept)

    def __enter__(self) -> "RemoteSolver":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"{self._kept.description}\n  on {self._connection.address}"

    def solve(self, b: Any, *, callback: Callback = None, **options: Any) -> Result:
        """Solve A x = b. Takes x0, rtol, atol, max_iterations, time_limit and threads."""
        check_callback(callback)
        merged = options_for_solve(self._options, options)
        per_solve = Options(**{name: getattr(merged, name) for name in PER_SOLVE})

        def attempt() -> Result:
            request = pb.SolveRequest(omit_progress=callback is None)
            encoder, task, connection = Encoder(self._functions), request.task, self._connection
            task.kept_system.matrix_id = self._kept.id
            encoder.array("b", b, task.kept_system.b)
            encoder.options(per_solve, task.options)
            task.payload_size = encoder.payload.size
            return converse(connection, connection.solver.Solve, request, encoder, callback)

        return warn_unless_converged(self._while_kept(attempt))

    def update(self, A: Any) -> None:
        """Take a new matrix of the same shape. With the same pattern, only its values are sent."""
        with self._turn:
            old, new = self._A, A if is_matrix_free(A) else as_csr("A", A)
            if tuple(new.shape) != tuple(old.shape):
                raise InputError(f"A has shape {new.shape}, but was {old.shape} until now")
            if same_pattern(new, old):
                self._while_kept(lambda: self._send_values(new.data))
                self._A = csr_from_arrays(new.data.copy(), old.indices, old.indptr, old.shape)
            else:
                self._keep(_own_copy(new))

    def close(self) -> None:
        """Free the server's copy now, rather than when it expires."""
        self._ids.release(self._kept.id)
        self._kept.id = ""

    def _while_kept(self, attempt: Callable[[], Any]) -> Any:
        with self._turn:
            try:
                return attempt()
            except ServerError as error:
                if error.code != "NOT_FOUND":
                    raise
            self._keep(self._A)
            return attempt()

    def _keep(self, A: Any) -> None:
        self._ids.release_orphans()
        request, encoder, connection = (
            pb.KeepMatrixRequest(),
            Encoder(Functions()),
            self._connection,
        )
        defaults = {name: getattr(Options, name) for name in PER_SOLVE if name != "threads"}
        encoder.matrix("A", A, request.set_up.a)
        encoder.options(replace(self._options, **defaults), request.set_up.options)
        request.set_up.payload_size = encoder.payload.size
        kept = converse(connection, connection.solver.KeepMatrix, request, encoder)
        self.close()
        self._ids.ids.add(kept.id)
        self._kept.CopyFrom(kept)
        self._A, self._functions = A, encoder.functions

    def _send_values(self, values: np.ndarray) -> None:
        request, encoder, connection = pb.UpdateMatrixRequest(), Encoder(), self._connection
        request.new_values.matrix_id = self._kept.id
        encoder.array("A", values, request.new_values.values)
        request.new_values.payload_size = encoder.payload.size
        try:
            response = send(connection, connection.solver.UpdateMatrix, request, encoder.payload)
        except BaseException:
            self.close()  # nobody knows which values the server has now
            raise
        self._kept.CopyFrom(response.matrix)


def _own_copy(A: Any) -> Any:
    return A if is_matrix_free(A) else copy_of_csr(as_csr("A", A))
