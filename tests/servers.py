"""Real servers on loopback, for tests and benchmarks.

with Server(folder, "--max-queue", "3") as server, Client(server.address) as client:
    ...
"""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
import urllib.request
from contextlib import contextmanager, suppress
from functools import reduce
from pathlib import Path

import numpy as np
import psutil
import scipy.sparse as sp
from prometheus_client.parser import text_string_to_metric_families

COMMAND = [sys.executable, "-m", "krylane_server"]
_ENTRY = '{"time": "'


def command_after(code):
    """The server's command, with some Python run first in its front process."""
    return [sys.executable, "-c", f"{code}\nfrom krylane_server.cli import main\nexit(main())"]


def wait_until(condition, seconds=120.0):
    """Return the condition's first true value. The time allowed is for a slow, loaded machine."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return value


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def _is_local(process):
    with suppress(psutil.Error):
        return "krylane_server.worker" in process.cmdline()
    return False


class Server:
    """A `krylane-server` process with its data folder and its log under `folder`."""

    def __init__(self, folder, *flags, workers=1, command=COMMAND):
        self.data, self.log_path = Path(folder) / "data", Path(folder) / "server.log"
        self.flags = ["--data-dir", self.data, "--workers", workers, *flags]
        self.command = command
        self.address = "127.0.0.1:0"
        self.process = None

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        if self.process.poll() is None:
            self.kill()
        # Ranks outlive a front that is killed, until their folder is taken away.
        for attempt in self.data.glob("jobs/*/attempt-*"):
            shutil.rmtree(attempt, ignore_errors=True)

    def start(self):
        """Start and wait until ready. A restart takes the same port and data folder."""
        flags = ["--listen", self.address, "--metrics-listen", "127.0.0.1:0", *self.flags]
        with open(self.log_path, "a") as log:
            self.process = subprocess.Popen(
                [*self.command, *map(str, flags)], stdout=subprocess.PIPE, stderr=log, text=True
            )
        with self.process.stdout as output:
            line = output.readline()
        assert line, f"the server did not start:\n{self.log_path.read_text()}"
        self.address = line.split()[-1]
        return self

    def stop(self):
        """Send SIGTERM and return the exit status."""
        return self._end(signal.SIGTERM)

    def kill(self):
        """Send SIGKILL to the front alone. Its workers must follow by themselves."""
        return self._end(signal.SIGKILL)

    def fork_servers(self):
        """There is one, but for a moment after it has died."""
        return list(filter(is_alive, psutil.Process(self.process.pid).children()))

    def workers(self):
        descendants = psutil.Process(self.process.pid).children(recursive=True)
        fork_servers = self.fork_servers()
        return [each for each in descendants if each not in fork_servers and is_alive(each)]

    def events(self, name):
        """The log's entries for one kind of event."""
        lines = self.log_path.read_text().splitlines()
        # A full disk may cut an entry short, and the next then follows on the same line.
        whole = (line[line.rindex(_ENTRY) :] for line in lines if _ENTRY in line)
        entries = (json.loads(line) for line in whole if line[-1] == "}")
        return [entry for entry in entries if entry["event"] == name]

    def metric(self, name, **labels):
        """The sum of a metric's samples with these labels."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://{self.events('ready')[-1]['metrics']}/metrics") as response:
            families = text_string_to_metric_families(response.read().decode())
        return sum(
            sample.value
            for family in families
            for sample in family.samples
            if sample.name == name and labels.items() <= sample.labels.items()
        )

    @contextmanager
    def full_disk(self, room=0):
        """Make the server's writes fail beyond `room` bytes of any file. Linux only."""

        def limit(nbytes):
            processes = [psutil.Process(self.process.pid)]
            for process in processes:  # parents first, since a child that is born inherits it
                with suppress(psutil.NoSuchProcess):
                    process.rlimit(psutil.RLIMIT_FSIZE, (nbytes, psutil.RLIM_INFINITY))
                    processes += process.children()

        limit(room)
        try:
            yield
        finally:
            limit(psutil.RLIM_INFINITY)

    def files(self):
        """Everything in the data folder that belongs to a job, an upload or a kept matrix."""
        return [*self.data.glob("jobs/*"), *self.data.glob("scratch/*")]

    def _end(self, number):
        workers = list(filter(_is_local, [*self.fork_servers(), *self.workers()]))
        self.process.send_signal(number)
        status = self.process.wait()
        wait_until(lambda: not any(map(is_alive, workers)))
        return status


def zero_some_bytes(path):
    with open(path, "r+b") as file:
        file.seek(path.stat().st_size // 2)
        file.write(bytes(16))


def cut_short(path):
    os.truncate(path, path.stat().st_size // 2)


DAMAGE = [zero_some_bytes, cut_short, lambda path: os.truncate(path, 0), os.unlink]


def tridiagonal(n, lower=-1.0, upper=-1.0):
    return sp.diags_array([lower, 2.0, upper], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def laplacian(*sides):
    return sp.csr_array(reduce(sp.kronsum, map(tridiagonal, sides)))


def endless(n=300_000):
    """A, b and options for a solve that gains a little at each of very many quick iterations."""
    options = {"method": "minres", "preconditioner": "none", "max_iterations": 10**9, "threads": 1}
    return tridiagonal(n), np.ones(n), options


def stuck():
    """A, b and options for a solve that spends minutes in PyAMG's set-up, which cannot pause."""
    links = sp.random_array((60_000, 60_000), density=1e-4, rng=0)
    network = sp.diags_array((links + links.T).sum(axis=1) + 0.01) - links - links.T
    return sp.csr_array(network), np.ones(60_000), {"preconditioner": "pyamg-rs"}


def assert_solves(result, A, b, rtol=1e-8):
    assert result.converged, result.message
    assert np.linalg.norm(b - A @ result.x) <= 1.001 * rtol * np.linalg.norm(b)
