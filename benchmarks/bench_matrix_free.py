"""Operators beside SciPy's `cg` and `lsmr`, and beside what an expert's few lines reach.

Krylane is given only what a user would have. Every product counts, those of probing included.
"""

import asyncio
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg, lsmr

import krylane
from benchmarks import matrix_free as problems
from benchmarks.harness import best_time, geometric_mean, peer_time, plans_of, table, verified
from krylane.operators import Diagonal, KroneckerSum, LowRank, Stencil
from krylane_client import Client
from tests.operators import Counted
from tests.servers import Server

#: For each problem: its size at full scale, the power of the scale that this grows with, and the
#: products that a preconditioner written for it took there.
PROBLEMS: dict[Callable[..., dict[str, Any]], tuple[int, float, int]] = {
    problems.gp_rbf: (2000, 1, 249),
    problems.darcy_2d: (256, 0.5, 9),
    problems.stencil_screened: (400, 0.5, 9),
    problems.toeplitz_long_memory: (2**16, 1, 15),
    problems.laplacian_plus_sensors: (256, 0.5, 4),
    problems.spectral_elements: (14, 0.5, 17),
    problems.hessian_source_inversion: (64, 0.5, 22),
    problems.deblur: (96, 0.5, 367),
}
#: The seconds by which the proxy delays each direction.
_DELAY = 0.04


def built(builder: Callable[..., dict[str, Any]], scale: float) -> dict[str, Any]:
    size, power, _ = PROBLEMS[builder]
    return builder(round(size * scale**power))


def structured(given: dict[str, Any]) -> Any:
    """Return the problem as one of `krylane.operators`, if its user knows the pieces."""
    if "potential" in given:
        return Stencil(given["stencil"], given["grid"]) + Diagonal(given["potential"])
    if "first_column" in given:
        column = given["first_column"]
        return Stencil(np.r_[column[:0:-1], column], len(column))
    if "U" in given:
        return given["sparse"] + LowRank(given["U"])
    if "kernel" in given:
        quarter = given["kernel"]
        return Stencil(np.pad(quarter, (len(quarter) - 1, 0), "reflect"), given["grid"])
    return None


def ours(given: dict[str, Any], A: Any) -> krylane.Result:
    if "damp" in given:
        return krylane.lstsq(A, given["b"], damp=given["damp"])
    return krylane.solve(A, given["b"], approximation=given.get("approx"))


@contextmanager
def counting(A: Any) -> Iterator[list[int]]:
    """Note the products of one of our operators."""
    columns: list[int] = []
    for name in ("apply", "apply_adjoint", "apply_block", "apply_adjoint_block"):

        def noted(x: np.ndarray, out: np.ndarray, product: Any = getattr(A, name)) -> None:  # noqa: B008
            columns.append(x.size // len(x))
            product(x, out)

        vars(A)[name] = noted
    yield columns


def products_of(given: dict[str, Any]) -> tuple[int, krylane.Result]:
    """Count them. Where an operator is assembled, each iteration and the check count as one."""
    if (A := structured(given)) is None:
        result = ours(given, box := Counted(given["operator"]))
        return box.products, result
    with counting(A) as columns:
        result = ours(given, A)
    return max(sum(columns), result.iterations + 1), result


def passes(given: dict[str, Any], x: np.ndarray, damp: Any = None) -> bool:
    A, b = given["operator"], given["b"]
    if "damp" not in given:
        return verified(A, b, x)
    gradient = A.T @ (b - A @ x) - (given["damp"] if damp is None else damp) ** 2 * x
    return bool(np.linalg.norm(gradient) <= 1.001e-8 * np.linalg.norm(A.T @ b))


def scipy_solver(given: dict[str, Any]) -> Callable[[Any], np.ndarray]:
    """Return SciPy's call. `lsmr` is told nearly the fewest iterations that pass."""
    b = given["b"]
    if "damp" not in given:
        return lambda A: cg(A, b, rtol=1e-8, maxiter=10**6)[0]
    steps = 100
    while not passes(given, lsmr(given["operator"], b, given["damp"], 0, 0, 0, steps)[0]):
        steps += steps // 10
    return lambda A: lsmr(A, b, given["damp"], 0, 0, 0, steps * 10 // 11)[0]


def _row(builder: Callable[..., dict[str, Any]], scale: float) -> list[Any]:
    given = built(builder, scale)
    products, result = products_of(given)
    assert result.converged and passes(given, result.x)
    seconds, _ = best_time(lambda: ours(given, structured(given) or given["operator"]))
    peer, box = scipy_solver(given), Counted(given["operator"])
    peer(box)
    theirs, _ = peer_time(lambda: peer(given["operator"]))
    counts = [products, PROBLEMS[builder][2], box.products]
    return [builder.__name__, plans_of(result), *counts, seconds, theirs, theirs / seconds]


def _shared(scale: float) -> Iterator[list[Any]]:
    given = built(problems.gp_rbf, scale)
    A, B = given["operator"], np.random.default_rng(0).standard_normal((len(given["b"]), 32))
    krylane.solve(one := Counted(A), given["b"])
    X = krylane.solve(many := Counted(A), B).x
    assert all(verified(A, b, x) for b, x in zip(B.T, X.T, strict=True))
    yield ["32 columns of gp_rbf", many.products, many.calls, many.products / one.products]
    solver = krylane.Solver(many := Counted(A))
    assert all(verified(A, b, solver.solve(b).x) for b in B.T)
    yield ["The same, one by one", many.products, many.calls, many.products / one.products]
    given = built(problems.deblur, scale)
    ours(given, one := Counted(given["operator"]))
    damps = given["damp"] * np.geomspace(1, 100, 20)
    X = krylane.lstsq(many := Counted(given["operator"]), given["b"], damp=damps).x
    assert all(passes(given, x, damp) for x, damp in zip(X.T, damps, strict=True))
    yield ["20 values of damp on deblur", many.products, many.calls, many.products / one.products]


def _beside_csr(scale: float) -> Iterator[list[Any]]:
    m, k = round(400 * scale**0.5), round(60 * scale ** (1 / 3))
    line, box = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(k, k)), -np.ones((3, 3, 3))
    box[1, 1, 1] = 26
    operators = {
        "Stencil + Diagonal": structured(built(problems.stencil_screened, scale)),
        "Stencil, upwind": Stencil([[0, -1.5, 0], [-1.2, 4.7, -1], [0, -1, 0]], (m, m)),
        "Stencil, 27 points": Stencil(box, (k, k, k)),
        "KroneckerSum": KroneckerSum([line, line, line]),
    }
    for name, A in operators.items():
        matrix, b = A.tocsr(), np.random.default_rng(0).standard_normal(A.shape[0])
        seconds, result = best_time(lambda A=A, b=b: krylane.solve(A, b))  # type: ignore[misc]
        theirs, _ = best_time(lambda A=matrix, b=b: krylane.solve(A, b))  # type: ignore[misc]
        assert verified(matrix, b, result.x)
        yield [name, plans_of(result), seconds, theirs, theirs / seconds]


@contextmanager
def delayed(address: str) -> Iterator[str]:
    """Yield the address of a proxy on loopback that holds back all bytes by `_DELAY` each way."""
    loop, (host, port) = asyncio.new_event_loop(), address.rsplit(":", 1)

    async def relay(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(ConnectionError):
            while data := await reader.read(2**22):
                loop.call_later(_DELAY, writer.write, data)
        loop.call_later(_DELAY, writer.close)

    async def connect(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        inward, outward = await asyncio.open_connection(host, int(port))
        await asyncio.gather(relay(reader, outward), relay(inward, writer))

    proxy = loop.run_until_complete(asyncio.start_server(connect, "127.0.0.1", 0))
    threading.Thread(target=loop.run_forever, daemon=True).start()
    try:
        yield f"127.0.0.1:{proxy.sockets[0].getsockname()[1]}"
    finally:
        loop.call_soon_threadsafe(proxy.close)


def _remote(scale: float) -> list[Any]:
    given = built(problems.darcy_2d, scale)
    with (
        tempfile.TemporaryDirectory() as folder,
        Server(Path(folder)) as server,
        delayed(server.address) as address,
        Client(address) as client,
    ):
        client.solve(box := Counted(given["operator"]), given["b"])
        seconds, result = best_time(lambda: client.solve(given["operator"], given["b"]))
    assert passes(given, result.x)
    return ["darcy_2d, 40 ms each way", box.products, box.calls, seconds]


def run(scale: float) -> None:
    rows = [_row(builder, scale) for builder in PROBLEMS]
    counts = ["Products", "An expert's, at full scale", "SciPy's"]
    table(["Problem", "Plans", *counts, "Krylane, s", "SciPy, s", "Ratio"], rows)
    print(f"\nGeometric mean of the ratios: {geometric_mean(row[-1] for row in rows):.3g}")
    table(["Solved together", "Products", "Calls", "Times those of one"], _shared(scale))
    table(["Operator", "Plans", "As an operator, s", "As CSR, s", "Ratio"], _beside_csr(scale))
    table(["From a client", "Products", "Round trips", "Seconds"], [_remote(scale)])
