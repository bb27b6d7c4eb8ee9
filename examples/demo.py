"""Start a server, solve a finite-element system through it with the history streaming, and stop."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from pyamg.gallery import load_example

from krylane import Progress
from krylane_client import Client


@contextmanager
def running_server() -> Iterator[str]:
    """Yield the address of a server on a free port, with a data folder that is removed after."""
    with tempfile.TemporaryDirectory(prefix="krylane-demo-") as folder:
        flags = ["--listen=127.0.0.1:0", f"--data-dir={folder}", "--log-level=error"]
        command = [sys.executable, "-m", "krylane_server", *flags]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
            try:
                assert server.stdout is not None
                if not (announcement := server.stdout.readline()):
                    sys.exit("The server did not start.")
                yield announcement.split()[-1]
            finally:
                server.terminate()


def show(progress: Progress) -> None:
    print(f"  iteration {progress.iteration:3}   residual {progress.residual_norm:.3e}", flush=True)


def main() -> None:
    bar = load_example("bar")
    A, rigid_body_modes = bar["A"], bar["B"]
    b = A @ np.ones(A.shape[0])

    print("Starting a server. The first time on a machine, it compiles its kernels.", flush=True)
    with running_server() as address, Client(address) as client:
        print(f"Solving on {address}: an elastic bar, {len(b)} unknowns, {A.nnz} entries.")
        result = client.solve(
            A, b, preconditioner="pyamg-sa", near_nullspace=rigid_body_modes, callback=show
        )
    print(f"{result.message} Method {result.method}, preconditioner {result.preconditioner}.")

    residual = np.linalg.norm(b - A @ result.x) / np.linalg.norm(b)
    print(f"Checked here: |b - Ax| / |b| = {residual:.1e}. The server has stopped.")
    if not (result.converged and residual <= 1e-8):
        sys.exit("The answer does not meet the tolerance.")


if __name__ == "__main__":
    main()
