"""The server as the first process of a container, for which a PID namespace stands."""

import signal
import subprocess

import psutil
import pytest

from krylane import LinearSystem
from krylane_client import Client
from tests.servers import COMMAND, Server, endless, wait_until

UNSHARE = ["unshare", "--pid", "--mount-proc", "--kill-child"]


def test_orphans_are_reaped_and_a_second_signal_ends_it(tmp_path):
    if not psutil.LINUX or subprocess.run([*UNSHARE, "true"], capture_output=True).returncode:
        pytest.skip("a PID namespace needs Linux and root")
    server = Server(tmp_path, "--drain-timeout=1h", command=[*UNSHARE, *COMMAND])
    with server, Client(server.address) as client:
        (first,) = psutil.Process(server.process.pid).children()
        family = first.children(recursive=True)
        fork_server = next(each for each in family if "krylane_server.worker" in each.cmdline())
        orphans = fork_server.children()
        fork_server.kill()
        wait_until(lambda: not any(each.is_running() for each in orphans), 20)  # zombies "run"

        A, b, options = endless()
        next(client.submit(LinearSystem(A, b), **options).watch())
        first.send_signal(signal.SIGTERM)
        wait_until(lambda: server.events("draining"))
        first.send_signal(signal.SIGTERM)
        assert server.process.wait(20) == 128 + signal.SIGTERM
