"""Forking workers from a process that has imported the library, and has never seen a problem."""

import ctypes
import os
import select
import signal
import socket
import sys
import threading
from contextlib import suppress
from itertools import count
from pathlib import Path

from krylane_server.ipc import Exited, frame

_PR_SET_PDEATHSIG = 1
_REAP_SECONDS = 0.05


def serve(control: socket.socket) -> socket.socket:
    """Fork a worker for each socket that the front sends. It returns in the worker, with that."""
    numbers, workers = count(), {}
    while True:
        if select.select([control], [], [], _REAP_SECONDS)[0]:
            if not (descriptors := socket.recv_fds(control, 1, 1)[1]):
                raise SystemExit
            connection, number = socket.socket(fileno=descriptors[0]), next(numbers)
            try:
                pid = os.fork()
            except OSError as error:
                control.sendall(frame(Exited(number, str(error))))
            else:
                if pid == 0:
                    control.close()
                    _become_worker()
                    return connection
                workers[pid] = number
            connection.close()
        while workers and (ended := os.waitpid(-1, os.WNOHANG))[0]:
            code = os.waitstatus_to_exitcode(ended[1])
            control.sendall(frame(Exited(workers.pop(ended[0]), Exited.cause_of(code))))


def die_with_parent() -> None:
    """Linux can end even a process that holds the GIL."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def _become_worker() -> None:
    def wait() -> None:
        os.read(0, 1)  # a pipe from the front
        os._exit(1)

    threading.Thread(target=wait, daemon=True).start()
    die_with_parent()
    with suppress(OSError):  # when memory runs out, the kernel should spare the other processes
        Path("/proc/self/oom_score_adj").write_text("1000")
