"""Started by the front as `python -m krylane_server.worker SOCKET SETTINGS`."""

import ctypes
import fcntl
import json
import os
import signal
import socket
import sys
import threading
from contextlib import suppress
from pathlib import Path

_PR_SET_PDEATHSIG = 1


def _die_with_the_front() -> None:
    """Standard input is a pipe from the front. Linux can also end a worker that holds the GIL."""

    def wait() -> None:
        os.read(0, 1)
        os._exit(1)

    threading.Thread(target=wait, daemon=True).start()
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        with suppress(OSError):  # when memory runs out, the kernel should spare the front
            Path("/proc/self/oom_score_adj").write_text("1000")


def main() -> None:
    _die_with_the_front()
    # A supervisor may signal every process of the service; only the front decides when to stop.
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    settings = json.loads(sys.argv[2])

    from krylane_server import logs

    logs.configure(settings["log_level"])

    from krylane.warmup import warm_up
    from krylane_server.worker.channel import Channel
    from krylane_server.worker.runner import Runner

    # One at a time, so that with an empty cache the first compiles and the others only load.
    with open(settings["warm_up_lock"], "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        warm_up(everything=False)
    channel = Channel(socket.socket(fileno=int(sys.argv[1])))
    with suppress(ConnectionError):
        Runner(channel, settings["max_run_time"], settings["checkpoint_interval"]).serve()


if __name__ == "__main__":
    main()
