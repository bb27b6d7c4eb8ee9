"""Solving one row after another, keeping the last matrix and its set-up for the next."""

import os
import socket
import time
from typing import Any

import krylane
import krylane_client
from krylane import InputError, Result
from krylane.interface.solver import PER_SOLVE
from krylane.io.reading import Reader
from krylane.io.source import Listener
from krylane_client import from_files
from krylane_client.batch.folder import Folder, Outcome
from krylane_client.batch.table import Row


def sharing_key(row: Row) -> tuple[str, str]:
    """Name a row's reading and its set-up. Sorting by these brings sharers together."""
    reading = [row.settings.get(name) for name in from_files.READING]
    as_libsvm = row.kind == "fit" and row.rhs is None
    setup = [
        (name, value, row.stamps.get(value))
        for name, value in sorted(row.settings.items())
        if name not in PER_SOLVE
    ]
    return repr((row.matrix, row.stamps[row.matrix], reading, as_libsvm)), repr((row.kind, setup))


class _Doubts(Listener):
    def __init__(self) -> None:
        self.heard: list[str] = []

    def doubt(self, message: str) -> None:
        self.heard.append(message)


class Runner:
    """Solves in this process, or on the server of `client`. For one thread at a time."""

    def __init__(self, client: Any = None) -> None:
        self._client = client
        self._keys = ("", "")
        self._matrix: Any = None
        self._matrix_doubts: list[str] = []
        self._solver: Any = None

    def run(self, row: Row, folder: Folder, threads: int | None) -> Outcome:
        """Solve a row and store it. Only a server that is out of reach raises."""
        started, doubts = time.perf_counter(), _Doubts()
        try:
            result, reused = self._solve(row, doubts, threads)
            return folder.store(
                row,
                result,
                seconds=time.perf_counter() - started,
                reused_setup=reused,
                warnings=doubts.heard,
                worker=f"{socket.gethostname()}:{os.getpid()}",
                threads=threads,
            )
        except InputError as error:
            return folder.store_failure(row, str(error))
        except Exception as error:
            if self._client is not None and isinstance(error, krylane_client.ServerUnavailable):
                raise
            return folder.store_failure(row, f"{type(error).__name__}: {error}")

    def release(self) -> None:
        self._drop_solver()
        self._matrix = None

    def _solve(self, row: Row, doubts: _Doubts, threads: int | None) -> tuple[Result, bool]:
        reader = Reader(row.settings.get("layout"), row.settings.get("decimal"), doubts)
        A, embedded = self._read_matrix(row, reader, doubts)
        b = from_files.right_hand_side(A, embedded, row.rhs, reader)
        arguments, options = from_files.read_settings(row.kind, row.settings, reader)
        if threads is not None:
            options["threads"] = threads
        if row.kind != "solve":
            problem = from_files.build(row.kind, A, b, arguments)
            return from_files.run(self._client or krylane, problem, **options), False
        per_solve = {name: options.pop(name) for name in PER_SOLVE if name in options}
        reused = self._solver is not None
        if not reused:
            make = krylane.Solver if self._client is None else self._client.solver
            self._solver = make(A, threads=threads, **options)
        return self._solver.solve(b, **per_solve), reused

    def _read_matrix(self, row: Row, reader: Reader, doubts: _Doubts) -> tuple[Any, Any]:
        keys = sharing_key(row)
        if keys[0] != self._keys[0]:
            self.release()
        elif keys[1] != self._keys[1]:
            self._drop_solver()
        self._keys = keys
        if self._matrix is None:
            as_features = row.kind == "fit" and row.rhs is not None
            self._matrix = from_files.read_matrix(row.kind, row.matrix, as_features, reader)
            self._matrix_doubts = list(doubts.heard)
        doubts.heard = list(self._matrix_doubts)
        return self._matrix

    def _drop_solver(self) -> None:
        solver, self._solver = self._solver, None
        if solver is not None and self._client is not None:
            solver.close()
