"""The fork server and its workers, as the front sees them."""

import asyncio
import json
import os
import pickle
import socket
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from itertools import count
from typing import Any

import psutil

from krylane_server.ipc import LENGTH, Assignment, Exited, Ready, frame


class _Peer(asyncio.Protocol):
    """The process at the other end of a socket."""

    def __init__(self, connection: socket.socket) -> None:
        self._socket, self._buffer, self.killed = connection, bytearray(), False

    async def connect(self) -> None:
        await asyncio.get_running_loop().create_unix_connection(lambda: self, sock=self._socket)

    def connection_made(self, transport: Any) -> None:
        self._transport = transport

    def data_received(self, data: bytes) -> None:
        buffer = self._buffer
        buffer += data
        while len(buffer) >= LENGTH.size and not self.killed:
            end = LENGTH.size + LENGTH.unpack_from(buffer)[0]
            if len(buffer) < end:
                return
            message = pickle.loads(buffer[LENGTH.size : end])
            del buffer[:end]
            self._received(message)

    def _received(self, message: Any) -> None:
        raise NotImplementedError


class Worker(_Peer):
    """Passes on each message of the process, and at last how it ended."""

    def __init__(
        self,
        connection: socket.socket,
        on_message: Callable[["Worker", Any], None],
        on_exit: Callable[["Worker", str], None],
    ) -> None:
        super().__init__(connection)
        self._on_message, self._on_exit = on_message, on_exit
        self._process: psutil.Process | None = None
        self._cause: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        self.ready, self.pid = False, 0
        #: Its memory when it became ready, which it shares with the fork server.
        self.inherited = 0
        #: Whether it was gone before it had read its assignment, and so did not die of it.
        self.never_began = False
        self._last_sent: Any = None

    @property
    def is_lost(self) -> bool:
        """Say whether it is known to have died, though perhaps not yet how."""
        return self._transport.is_closing() or self._cause.done()

    def send(self, message: Any) -> None:
        self._last_sent = message
        if not self._transport.is_closing():
            self._transport.write(frame(message))

    def kill(self) -> None:
        self.ready, self.killed = False, True
        self._end_process()

    def exited(self, cause: str) -> None:
        self._cause.set_result(cause)

    def memory(self) -> int:
        """Return its resident bytes, less mapped files, which the system can take back."""
        with suppress(psutil.Error):
            if self._process:
                usage = self._process.memory_info()
                return usage.rss - getattr(usage, "shared", 0)
        return 0

    def connection_lost(self, error: Exception | None) -> None:
        # A socket that is closed with unread bytes is reset, and does not just end.
        self.never_began = error is not None and isinstance(self._last_sent, Assignment)
        self._end_process()
        self._cause.add_done_callback(lambda cause: self._on_exit(self, cause.result()))

    def _received(self, message: Any) -> None:
        if isinstance(message, Ready):
            with suppress(psutil.Error):
                self.pid, self._process = message.pid, psutil.Process(message.pid)
            self.inherited = self.memory()
        self._on_message(self, message)

    def _end_process(self) -> None:
        with suppress(psutil.Error):
            if self._process:
                self._process.kill()


class ForkServer(_Peer):
    """Imports and warms up once, so that a worker starts in milliseconds. They die with it."""

    def __init__(self, settings: dict[str, Any]) -> None:
        ours, theirs = socket.socketpair()
        super().__init__(ours)
        self._workers: dict[int, Worker] = {}
        self._numbers = count()
        command = [sys.executable, "-P", "-m", "krylane_server.worker"]
        with theirs:
            self._process = subprocess.Popen(
                [*command, str(theirs.fileno()), json.dumps(settings)],
                stdin=subprocess.PIPE,
                stdout=sys.stderr,
                pass_fds=[theirs.fileno()],
                start_new_session=True,  # Ctrl-C is for the front, which drains
                # Idle BLAS threads would spin on cores that other solves need.
                env={"OPENBLAS_THREAD_TIMEOUT": "4", **os.environ},
            )

    def fork(
        self, on_message: Callable[[Worker, Any], None], on_exit: Callable[[Worker, str], None]
    ) -> Worker:
        """Ask for a worker, which is ready once this process is. May raise OSError."""
        ours, theirs = socket.socketpair()
        with theirs:
            socket.send_fds(self._socket, [b"w"], [theirs.fileno()])
        worker = self._workers[next(self._numbers)] = Worker(ours, on_message, on_exit)
        return worker

    def kill(self) -> None:
        self.killed = True
        self._process.kill()
        self._process.communicate()  # closes the pipe whose end the workers wait for

    def connection_lost(self, error: Exception | None) -> None:
        if not self.killed:
            self.kill()
        for worker in self._workers.values():
            worker.exited(Exited.cause_of(self._process.returncode))

    def _received(self, message: Exited) -> None:
        self._workers.pop(message.number).exited(message.cause)
