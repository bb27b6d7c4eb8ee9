"""Start a server, solve a finite-element system through it with the history streaming, and stop."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce

import numpy as np
import scipy.sparse as sp

from krylane import Progress
from krylane_client import Client


def elastic_bar(cells: tuple[int, int, int]) -> tuple[sp.csr_array, np.ndarray]:
    """Return the stiffness matrix and the nodes of a bar of unit cubes, clamped at x = 0."""

    def integral(a: int, b: int) -> sp.csr_array:
        """Return ∫ ∂φᵢ/∂xₐ ∂φⱼ/∂x_b for trilinear φ: a product of integrals along each axis."""
        factors = []
        for axis, n in enumerate(cells):
            left, right = sp.eye_array(n, n + 1), sp.eye_array(n, n + 1, k=1)
            points = [(1 - t) * left + t * right for t in 0.5 + np.array([-1, 1]) / 12**0.5]
            u, v = (sp.vstack([right - left] * 2 if axis == c else points) for c in (a, b))
            factors.append(u.T @ v / 2)
        return reduce(sp.kron, factors).tocsr()

    lame, shear, axes = 1.5, 1.0, np.eye(3)
    A = sp.kron(shear * sum(integral(a, a) for a in range(3)), axes, "csr")
    for a, b in np.ndindex(3, 3):
        coupling = np.outer(axes[a], axes[b])
        A += sp.kron(integral(a, b), lame * coupling + shear * coupling.T, "csr")
    nodes = np.indices(np.add(cells, 1)).reshape(3, -1).T
    free = nodes[:, 0] > 0
    return A[free.repeat(3)][:, free.repeat(3)], nodes[free]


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
    A, nodes = elastic_bar((30, 6, 6))
    b = np.tile([0, 0, -1e-4], len(nodes))  # its own weight

    print("Starting a server. The first time on a machine, it compiles its kernels.", flush=True)
    with running_server() as address, Client(address) as client:
        print(f"Solving on {address}: an elastic bar, {len(b)} unknowns, {A.nnz} entries.")
        result = client.solve(A, b, preconditioner="amg", coordinates=nodes, callback=show)
    print(f"{result.message} Method {result.method}, preconditioner {result.preconditioner}.")

    residual = np.linalg.norm(b - A @ result.x) / np.linalg.norm(b)
    print(f"Checked here: |b - Ax| / |b| = {residual:.1e}. The server has stopped.")
    if not (result.converged and residual <= 1e-8):
        sys.exit("The answer does not meet the tolerance.")


if __name__ == "__main__":
    main()
