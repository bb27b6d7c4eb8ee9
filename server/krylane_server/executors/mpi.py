"""Attempts across MPI ranks that `mpiexec` starts, on this machine or on its configured hosts."""

import asyncio
import os
import shutil
import subprocess
import sys
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import psutil

from krylane_server.executors.launchers import Launcher, OnPlace, worker_command
from krylane_server.faults import Fault
from krylane_server.ipc import Exited
from krylane_server.limits import Limits
from krylane_server.scheduling.admission import Room
from krylane_server.store.attempts import Attempt, Orders

_POLL_SECONDS = 0.1


def check_installed() -> str:
    """Return the path of mpiexec. One beside Python belongs to the library that mpi4py finds."""
    folders = [str(Path(sys.executable).parent), *os.get_exec_path()]
    if not (
        find_spec("mpi4py") and (path := shutil.which("mpiexec", path=os.pathsep.join(folders)))
    ):
        raise Fault("FAILED_PRECONDITION", "to run ranks, the server needs mpi4py and mpiexec")
    return path


class MpiLauncher(Launcher):
    # The ranks of one job share all the cores, and a supervisor ends them with the server.
    name, slots, outlasts_server = "mpiexec", 1, False

    def __init__(self, limits: Limits) -> None:
        self.room = Room(limits.max_memory, "--max-memory")
        self._processes: dict[str, psutil.Process] = {}

    async def run(self, attempt: Attempt, orders: Orders, is_new: bool, on_place: OnPlace) -> str:
        on_place(f"{orders.ranks} MPI ranks")
        found = None if is_new else _find(attempt)
        if not (is_new or found) and attempt.is_claimed():
            return "mpiexec ended while the server was away"
        process = self._processes[attempt.name] = found or _start(attempt, orders.ranks)
        while _is_alive(process):
            await asyncio.sleep(_POLL_SECONDS)
        del self._processes[attempt.name]
        code = process.wait() if isinstance(process, psutil.Popen) else None
        return "mpiexec ended" + ("" if code is None else f" with {Exited.cause_of(code)}")

    async def kill(self, attempt: Attempt) -> None:
        """Ranks on other hosts are ended by their launcher's proxies, which lose their parent."""
        if process := self._processes.pop(attempt.name, None):
            with suppress(psutil.Error):
                for each in [process, *process.children(recursive=True)]:
                    with suppress(psutil.Error):
                        each.kill()
            if isinstance(process, psutil.Popen):
                await asyncio.to_thread(process.wait)


def _start(attempt: Attempt, ranks: int) -> psutil.Process:
    command = [check_installed(), "-n", str(ranks), *worker_command(attempt)]
    with open(attempt.log, "ab") as log:
        # Ctrl-C is for the front, which drains.
        return psutil.Popen(
            command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True
        )


def _find(attempt: Attempt) -> psutil.Process | None:
    """Find the mpiexec that the last server started, by the attempt's folder in its command."""
    wanted = worker_command(attempt)[-1:]
    for process in psutil.process_iter(["cmdline"]):
        with suppress(OSError):
            if (process.info["cmdline"] or [])[-1:] == wanted and os.getsid(
                process.pid
            ) == process.pid:
                return process
    return None


def _is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False
