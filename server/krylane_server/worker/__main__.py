"""The fork server: `python -m krylane_server.worker SOCKET SETTINGS`, as the front starts it."""

import gc
import json
import os
import signal
import socket
import sys
from contextlib import suppress

from krylane.runtime import memory
from krylane_server.ipc import Ready
from krylane_server.worker import forking

#: On macOS a process that has used the system's BLAS must not fork, so each worker warms up itself.
_SHARES_WARM_UP = sys.platform == "linux"


def main() -> None:
    forking.die_with_parent()
    # A supervisor may signal every process of the service; only the front decides when to stop.
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    settings = json.loads(sys.argv[2])

    from krylane_server import logs

    logs.configure(settings["log_level"])

    from krylane.interface.warmup import warm_up
    from krylane_server.worker.channel import SocketChannel
    from krylane_server.worker.runner import Runner

    if _SHARES_WARM_UP:
        warm_up(everything=False)
    gc.freeze()  # or a worker's collector would write to, and so copy, the pages that are shared
    with suppress(ConnectionError):
        channel = SocketChannel(forking.serve(socket.socket(fileno=int(sys.argv[1]))))
        if not _SHARES_WARM_UP:
            warm_up(everything=False)
        runner = Runner(channel, settings["max_run_time"], settings["checkpoint_interval"])
        channel.send(Ready(os.getpid()))
        while True:
            assignment = channel.next_assignment()
            with memory.limited_to(assignment.allowance, channel.reserve):
                channel.send(runner.carry_out(assignment))


if __name__ == "__main__":
    main()
