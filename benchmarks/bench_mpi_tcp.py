"""poisson3d with each rank in a network namespace of its own, so that MPI uses TCP.

It needs Linux, root and iproute2. The namespaces meet at a bridge that lies in a further one.
"""

import json
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.bench_mpi import MPIEXEC, read_share
from benchmarks.harness import table, verified, workload, workload_folder

_RANKS = 8
#: No shared memory, and sockets on the namespace's one interface, whichever layer MPICH has.
_ONLY_TCP = {
    "MPIR_CVAR_NOLOCAL": "1",
    "FI_PROVIDER": "tcp",
    "FI_TCP_IFACE": "wire",
    "UCX_TLS": "tcp,self",
    "UCX_NET_DEVICES": "wire",
}


def _ip(line: str) -> None:
    subprocess.run(["ip", *line.split()], check=True)


@contextmanager
def _namespaces() -> Iterator[list[str]]:
    hub, *names = (f"krylane-{os.getpid()}-{k}" for k in range(_RANKS + 1))
    with ExitStack() as stack:
        for name in (hub, *names):
            _ip(f"netns add {name}")
            stack.callback(_ip, f"netns delete {name}")
        _ip(f"-n {hub} link add switch up type bridge")
        for k, name in enumerate(names, 1):
            _ip(f"-n {hub} link add port{k} up master switch type veth peer name wire netns {name}")
            _ip(f"-n {name} address add 10.0.0.{k}/24 dev wire")
            _ip(f"-n {name} link set wire up")
            _ip(f"-n {name} link set lo up")
        yield names


def _on_each_rank(scale: float) -> None:
    from krylane import LinearSystem
    from krylane.distributed.calls import execute
    from krylane.distributed.ranks import Ranks

    ranks, counts = Ranks(), []

    def count(_: Any = None) -> None:
        wire = int(Path("/sys/class/net/wire/statistics/tx_bytes").read_text())
        counts.append((ranks.reductions, ranks.messages, ranks.message_bytes, wire))

    A, b, _ = read_share(workload_folder("poisson3d", scale), ranks.rank, ranks.size)
    count()
    with ranks.together():
        result = execute(LinearSystem(A, b), {"threads": 1}, ranks, count)
    iteration = np.subtract(counts[-2], counts[2]) / (len(counts) - 4)
    figures = [*iteration, counts[2][3] - counts[0][3] - iteration[3]]
    if gathered := ranks.comm.gather((figures, result.x)):
        figures, pieces = zip(*gathered, strict=True)
        assert verified(*workload("poisson3d", scale)[:2], np.concatenate(pieces))
        print(json.dumps([result.iterations, *np.max(figures, axis=0)]))


def run(scale: float) -> None:
    if not (sys.platform == "linux" and os.geteuid() == 0 and shutil.which("ip")):
        print("Skipped: it needs Linux, root and iproute2.")
        return
    workload_folder("poisson3d", scale)
    with _namespaces() as names:
        program = [sys.executable, "-m", __name__, str(scale)]
        command = [
            word
            for name in names
            for word in (":", "-n", "1", "ip", "netns", "exec", name, *program)
        ]
        output = subprocess.check_output([MPIEXEC, *command[1:]], env=os.environ | _ONLY_TCP)
    iterations, collectives, messages, *sizes = json.loads(output.splitlines()[-1])
    header = [
        "Iterations",
        "Collectives",
        "Messages",
        "Their kB",
        "kB on the wire",
        "Set-up, kB on the wire",
    ]
    table(header, [[iterations, collectives, messages, *(round(size / 1e3) for size in sizes)]])


if __name__ == "__main__":
    _on_each_rank(float(sys.argv[1]))
