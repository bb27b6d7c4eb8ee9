"""Compiling kernels ahead of their first use, by solving small problems of each kind."""

import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import scipy.sparse as sp

from krylane import operators
from krylane.analysis.properties import MatrixProperties
from krylane.core.driver import Hooks
from krylane.direct.factors import Factors
from krylane.direct.pivoted import PivotedFactors
from krylane.direct.solver import DirectSolver
from krylane.inputs.checks import as_csr
from krylane.interface.calls import IN_PROCESS
from krylane.io import read_matrix
from krylane.jit.analysis.pattern import spread_labels
from krylane.linear.solve.system import PreparedSystem
from krylane.operators.csr import Csr
from krylane.options import METHODS, Options
from krylane.preconditioners.multigrid.hierarchy import Hierarchy
from krylane.problems import LOSSES, LinearModel
from krylane.runtime import threads

Task = tuple[str, Sequence[Callable[[], Any]]]
solve, lstsq, minimize = IN_PROCESS.solve, IN_PROCESS.lstsq, IN_PROCESS.minimize


def warm_up(everything: bool, announce: Callable[[str], None] | None = None) -> None:
    """Compile, or load from the cache, the common kernels or all of them."""
    logger = logging.getLogger("krylane")
    level = logger.level
    logger.setLevel(logging.ERROR)  # the caller knows that this compiles
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for name, calls in (*_common(), *(_rare() if everything else ())):
                if announce:
                    announce(name)
                for call in calls:
                    call()
    finally:
        logger.setLevel(level)


def _grid(*sides: int) -> sp.csr_array:
    lines = [sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)) for n in sides]
    matrix = lines[0]
    for line in lines[1:]:
        matrix = sp.kronsum(matrix, line)
    return sp.csr_array(matrix)


def _solves(A: Any, *settings: dict[str, Any], b: complex = 1.0) -> list[Callable[[], Any]]:
    rhs = b * np.linspace(1, 2, A.shape[0])
    return [partial(solve, A, rhs, max_iterations=5, **each) for each in settings]


def _every_pass(A: Any, **options: Any) -> None:
    """Run the passes of multigrid that only a large problem, or an update, would reach."""
    system = PreparedSystem(A, Options.checked("solve", options))
    system.set_up()
    assert isinstance(system.state.M, Hierarchy)
    system.state.M.accelerated.add(1)
    system.solve_once(np.ones(A.shape[0]), Hooks())
    system.update(A + sp.eye_array(A.shape[0]))


def _by_pyamg() -> list[dict[str, Any]]:
    return [{"preconditioner": "pyamg-sa"}] if find_spec("pyamg") else []


def _factorisations(factor: complex) -> list[Callable[[], Any]]:
    """Both precisions and both orderings, with partners for zero pivots, and blocks of columns."""
    A, B = factor * _grid(30, 30, 30), sp.eye_array(100, 27_000)
    saddle = sp.block_array([[A, B.T], [B, None]])

    def every_use(matrix: Any) -> None:
        solver = DirectSolver(MatrixProperties(Csr(as_csr("A", matrix))))
        b = np.ones((matrix.shape[0], 2), A.dtype)
        for dtype in (solver.single_type, A.dtype):
            solver.factors = Factors(solver.analysis, solver.A, dtype)
            solver.solve(solver.A.A, b[:, 0].copy(), b[:, 1].copy(), 0.0)
        solver.solve_block(solver.A.A, b, b.copy())
        PivotedFactors(solver.analysis, solver.A)

    exchanged = sp.csr_array(factor * _grid(9, 9))[::-1]
    direct = Options(method="direct")
    triangle = PreparedSystem(sp.tril(factor * _grid(4, 4)), direct)
    return [
        *(partial(every_use, matrix) for matrix in (saddle, exchanged, factor * _grid(4, 4))),
        *(partial(triangle.solve, np.ones(16), direct, Hooks(), trans=trans) for trans in "NT"),
        *_solves(factor * _grid(2, 9), {"method": "direct"}),
        triangle.selected_inverse,
    ]


def _elements() -> list[Callable[[], Any]]:
    """Quadratic elements on a square, with one to three unknowns a node."""
    cells = np.arange(0, 60, 2)[:, None] + np.arange(3)

    def assembled(element: Any) -> sp.coo_array:
        rows, columns = np.repeat(cells, 3, axis=1).ravel(), np.tile(cells, 3).ravel()
        return sp.coo_array((np.tile(np.ravel(element), len(cells)), (rows, columns)))

    K = assembled([[7.0, -8, 1], [-8, 16, -8], [1, -8, 7]])
    M = assembled([[4.0, 2, -1], [2, 16, 2], [-1, 2, 4]])
    A, B = sp.csr_array(sp.kron(K, M) + sp.kron(M, K + 0.01 * M)), sp.eye_array(50, 61**2)
    vectors = [
        sp.kron(np.eye(size) + 0.1, each, "csr") for size in (2, 3) for each in (A, _grid(60, 60))
    ]
    shuffled = np.random.default_rng(0).permutation(7200)
    vectors.append(vectors[1][shuffled][:, shuffled])
    skewed = A + 1e-3 * sp.triu(A)
    calls = _solves(sp.block_array([[A, B.T], [B, None]]), {"preconditioner": "schur"})
    return calls + [
        call for each in (A, skewed, *vectors) for call in _solves(each, {"preconditioner": "amg"})
    ]


def _read_a_large_file() -> None:
    with TemporaryDirectory() as folder:
        path, count = Path(folder, "large.mtx"), 800_000
        header = f"%%MatrixMarket matrix coordinate real general\n1 1 {count}\n"
        path.write_text(header + "1 1 0.1234567890123456\n" * count)
        read_matrix(path)


def _common() -> Iterator[Task]:
    A = _grid(30, 30)
    methods = ({"method": name, "preconditioner": "jacobi"} for name in ("cg", "gmres"))
    yield "Krylov methods", [*_solves(A, *methods, {}), *_solves(A + sp.eye_array(900), {})]
    yield (
        "least squares",
        [partial(lstsq, A[:, :50], np.ones(900), damp=1.0, method="lsmr", max_iterations=5)],
    )


def _rare() -> Iterator[Task]:
    A = _grid(30, 30)
    skewed = A + 0.2 * sp.eye_array(900, k=1)
    shuffled = np.random.default_rng(0).permutation(6400)
    amg, large = {"preconditioner": "amg"}, _grid(threads.GRAIN // 600, 300)
    yield (
        "multigrid",
        [
            *_solves(A, amg, {"method": "minres", **amg}, *_by_pyamg()),
            *_solves(skewed, amg),
            *_solves(sp.block_diag([A, [[2.0, 1.0], [1.0, 2.0]]]), amg),
            *_solves(_grid(80, 80)[shuffled][:, shuffled], amg),
            partial(_every_pass, _grid(60, 60), **amg),
            partial(_every_pass, _grid(60, 60) + 0.2 * sp.eye_array(3600, k=1), **amg),
            *_solves(A, {"near_nullspace": np.c_[np.ones(900), np.arange(900)], **amg}),
            *_solves(A, {"near_nullspace": np.arange(900), **amg}),
            partial(_every_pass, large, threads=2, **amg),
            partial(_every_pass, large + 0.2 * sp.triu(large, 1), threads=2, **amg),
        ],
    )
    for axes, sides in ((2, (150, 150)), (3, (20, 20, 20))):
        points = np.indices(sides[::-1]).reshape(axes, -1).T
        elastic = sp.kron(_grid(*sides), np.eye(axes) + 0.1, "csr")
        settings = ({"coordinates": points, **amg}, amg)
        cycles = [partial(_every_pass, elastic, threads=2, **each) for each in settings]
        yield f"multigrid for elasticity in {axes} dimensions", cycles
    yield "multigrid for high-order elements, and saddle points", _elements()
    yield "the direct solver", _factorisations(1.0)
    yield "the direct solver for complex numbers", _factorisations(1 + 0.1j)
    network = sp.random_array((200_000, 200_000), density=2e-5, rng=0)
    yield "scattered matrices", _solves(network + network.T + 20 * sp.eye_array(200_000), {})
    held = sp.vstack([sp.eye_array(1, 900), A[1:]])
    network = sp.diags_array((links := network + network.T).sum(axis=1) + 1e-3) - links
    yield (
        "Dirichlet rows, and networks",
        [
            *_solves(held, {}),
            *_solves(1j * held, {}),
            *_solves(network, {}),
            *_solves(network, {}, b=1j),
        ],
    )
    unlike = sp.block_diag([A, 1e-9 * A], "csr")
    fields = [
        partial(solve, M, M @ np.arange(1800.0), preconditioner="amg")
        for M in (unlike, 1j * unlike)
    ]
    yield "fields in unlike units", fields
    factors = [{"preconditioner": name} for name in ("ic", "ilu", "block-jacobi")]
    yield "incomplete factors", _solves(A, *factors)
    methods = [{"method": name, "preconditioner": "jacobi"} for name in METHODS["solve"][2:6]]
    yield (
        "complex numbers",
        [
            *_solves(A, *methods, b=1j),
            *_solves(A.astype(complex), *methods, *factors, {}, amg, *_by_pyamg()),
            *(
                partial(lstsq, M[:, :50], np.full(900, 1j), method="lsmr", max_iterations=5)
                for M in (A, 1j * A)
            ),
        ],
    )
    line = operators.Stencil([-1.0, 2.0, -1.0], (30,))
    structured = operators.KroneckerSum((line, line)) + operators.LowRank(np.ones(900))
    yield (
        "operators",
        [
            (line + operators.Diagonal(np.ones(30))).tocsr,
            *_solves(line, {"preconditioner": "jacobi"}),
            *_solves(structured, {}),
        ],
    )
    marks = np.zeros((2, 900), np.int32)
    yield "partitioning for MPI", [partial(spread_labels, 0, 900, *Csr(A).arrays[:2], *marks)]
    yield "large text files", [_read_a_large_file]
    tall = np.random.default_rng(0).standard_normal((5000, 50))
    rows = np.arange(27_000)
    pairs = sp.hstack([sp.coo_array((np.ones(27_000), (rows, rows // k))) for k in (3, 90)])
    fits = [partial(lstsq, M, np.arange(M.shape[0])) for M in (tall, 1j * tall, pairs)]
    yield "dense least squares, and fixed effects", fits
    labels = np.arange(900) % 2
    designs = (A[:, :50], A[:, :50].toarray() + 1)
    models = [
        LinearModel(X, labels, loss, l1=l1) for X in designs for loss in LOSSES for l1 in (0.0, 0.1)
    ]
    models.append(LinearModel(A, labels, "squared", l1=1e-3))
    yield (
        "linear models",
        [
            partial(minimize, model, method=method, max_iterations=3)
            for model in models
            for method in (("auto",) if model.l1 else ("auto", "newton-cg", "lbfgs"))
        ],
    )
    bowl = partial(minimize, lambda x: x @ x + x[0] ** 4, np.ones(3), max_iterations=5)
    # With many unknowns, L-BFGS keeps its pairs in single precision.
    many = partial(minimize, lambda x: (np.cosh(x).sum(), np.sinh(x)), np.linspace(0, 2, 200_000))
    yield (
        "optimisers",
        [
            partial(bowl, method="lbfgs"),
            partial(bowl, bounds=[(0.5, 2.0)] * 3),
            partial(IN_PROCESS.least_squares, np.sin, np.ones(3), jac_sparsity=sp.eye_array(3)),
            partial(many, jac=True, max_iterations=5),
        ],
    )
