"""A worker process, as the front sees it."""

import asyncio
import json
import os
import pickle
import signal
import socket
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import psutil

from krylane_server.ipc import LENGTH, frame


class Worker(asyncio.Protocol):
    """Passes on each message of the process, and at last how it ended."""

    def __init__(
        self,
        settings: dict[str, Any],
        on_message: Callable[["Worker", Any], None],
        on_exit: Callable[["Worker", str], None],
    ) -> None:
        self._on_message, self._on_exit = on_message, on_exit
        self._buffer = bytearray()
        self.ready = self.killed = False
        self._socket, theirs = socket.socketpair()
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
        self.pid = self._process.pid
        self._usage = psutil.Process(self.pid)

    async def connect(self) -> None:
        await asyncio.get_running_loop().create_unix_connection(lambda: self, sock=self._socket)

    def send(self, message: Any) -> None:
        if not self._transport.is_closing():
            self._transport.write(frame(message))

    def kill(self) -> None:
        self.ready, self.killed = False, True
        self._process.kill()

    def memory(self) -> int:
        """Return its resident bytes, less mapped files, which the system can take back."""
        try:
            usage = self._usage.memory_info()
        except psutil.Error:
            return 0
        return usage.rss - getattr(usage, "shared", 0)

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
            self._on_message(self, message)

    def connection_lost(self, error: Exception | None) -> None:
        self._process.kill()
        self._process.communicate()
        code = self._process.returncode
        names = {-number: number.name for number in signal.Signals}
        self._on_exit(self, f"signal {names[code]}" if code in names else f"exit status {code}")
