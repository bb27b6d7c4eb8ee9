"""A matrix of more than 2 GiB, which no single gRPC message could hold, solved on a server."""

import time

import numpy as np
import scipy.sparse as sp

from benchmarks.bench_service import serving, with_peak_memory
from benchmarks.harness import table
from tests.servers import assert_solves

HALF_WIDTH = 45


def periodic_band(n: int) -> sp.csr_array:
    """Return a diagonally dominant circulant, built in place. At scale 1 its values pass 2 GiB."""
    offsets = np.arange(-HALF_WIDTH, HALF_WIDTH + 1, dtype=np.int32)
    indices = np.arange(n, dtype=np.int32)[:, None] + offsets
    for rows in (indices[:HALF_WIDTH], indices[-HALF_WIDTH:]):
        rows %= n
        rows.sort(axis=1)
    values = np.full(indices.shape, -1.0)
    values[indices == np.arange(n)[:, None]] = 4.0 * HALF_WIDTH
    indptr = np.arange(n + 1, dtype=np.int32) * len(offsets)
    return sp.csr_array((values.ravel(), indices.ravel(), indptr), shape=(n, n))


def run(scale: float) -> None:
    A = periodic_band(max(1000, int(3_000_000 * scale)))
    b = np.random.default_rng(0).standard_normal(A.shape[0])
    with serving() as (server, client):
        began = time.perf_counter()
        result, peak = with_peak_memory(
            server, lambda: client.solve(A, b, method="cg", preconditioner="jacobi")
        )
        seconds = time.perf_counter() - began
    assert_solves(result, A, b)
    gibibytes = (A.data.nbytes + A.indices.nbytes + A.indptr.nbytes) / 2**30
    table(
        ["matrix, GiB", "whole call, s", "on the worker, s", "the front's peak memory, MB"],
        [(gibibytes, seconds, result.timings["total"], round(peak))],
    )
