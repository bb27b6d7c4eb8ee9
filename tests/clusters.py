"""A real Dask cluster, whose scheduler and workers are processes that a test can kill."""

import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

SCHEDULER = "scheduler"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


class Loopback:
    """Where the processes run. `tests.server.cluster_fault_run` has namespaces instead."""

    def address(self, name):
        return "127.0.0.1"

    def prefix(self, name):
        return []


class DaskCluster:
    def __init__(self, folder, workers=1, *, network=None):
        self.folder, self.network = Path(folder), network or Loopback()
        self.workers, self.processes = [f"worker{k}" for k in range(workers)], {}
        self.port = free_port()
        self.address = f"tcp://{self.network.address(SCHEDULER)}:{self.port}"

    def __enter__(self):
        self.revive()
        return self

    def __exit__(self, *_):
        for name in self.processes:
            self.kill(name)

    def flags(self):
        return "--shared-dir", self.folder / "shared", "--scheduler", self.address

    def revive(self):
        """Start each process that is not running, as a cluster's supervisor would."""
        for name in (SCHEDULER, *self.workers):
            if name not in self.processes or self.processes[name].poll() is not None:
                self.start(name)

    def start(self, name, memory="4GiB"):
        host = self.network.address(name)
        if name == SCHEDULER:
            command = ["distributed.cli.dask_scheduler", f"--port={self.port}"]
        else:
            command = ["distributed.cli.dask_worker", self.address, "--nthreads=1", "--no-nanny"]
            command += [f"--memory-limit={memory}", f"--local-directory={self.folder / name}"]
        command += [f"--host={host}", "--no-dashboard", f"--dashboard-address={host}:0"]
        with open(self.folder / f"{name}.log", "a") as log:
            self.processes[name] = subprocess.Popen(
                [*self.network.prefix(name), sys.executable, "-m", *command],
                stdout=log,
                stderr=log,
            )

    def kill(self, name):
        with suppress(ProcessLookupError):
            self.processes[name].kill()
        self.processes[name].wait()
