"""A whole Newton run in scikit-fem, with its default solver and with Krylane in its hook."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import skfem
from skfem.helpers import dot, grad

import krylane
from benchmarks.harness import peer_time, table


class Run(NamedTuple):
    u: np.ndarray
    steps: int
    solving: float
    total: float


@skfem.LinearForm
def residual(v: Any, w: Any) -> Any:
    """The Poisson–Boltzmann equation, −Δu + sinh u = 100."""
    return dot(grad(w.u), grad(v)) + (np.sinh(w.u) - 100) * v


@skfem.BilinearForm
def jacobian(du: Any, v: Any, w: Any) -> Any:
    return dot(grad(du), grad(v)) + np.cosh(w.u) * du * v


def newton(basis: skfem.Basis, solver: Callable[..., np.ndarray]) -> Run:
    """Iterate from zero until the residual has fallen by 1e-8."""
    started, solving = time.perf_counter(), 0.0
    u, boundary, norms = basis.zeros(), basis.get_dofs(), []
    for steps in range(30):
        r = residual.assemble(basis, u=u)
        norms.append(np.linalg.norm(np.delete(r, boundary.all())))
        if norms[-1] <= 1e-8 * norms[0]:
            return Run(u, steps, solving, time.perf_counter() - started)
        system = skfem.condense(jacobian.assemble(basis, u=u), -r, D=boundary)
        before = time.perf_counter()
        u = u + skfem.solve(*system, solver=solver)
        solving += time.perf_counter() - before
    raise RuntimeError("Newton's method did not converge")


def run(scale: float) -> None:
    points = np.linspace(0, 1, round(500 * scale**0.5) + 2)
    basis = skfem.Basis(skfem.MeshTri.init_tensor(points, points), skfem.ElementTriP1())
    # The first run loads the kernels.
    ours = [newton(basis, lambda A, b: krylane.solve(A, b).x) for _ in range(2)][-1]
    _, theirs = peer_time(lambda: newton(basis, skfem.solver_direct_scipy()))
    assert np.abs(ours.u - theirs.u).max() <= 1e-6 * np.abs(theirs.u).max()
    unknowns = (len(points) - 2) ** 2
    table(
        ["Solver", "Unknowns", "Newton steps", "Solves, s", "Whole run, s", "Speed-up of solves"],
        [
            [name, unknowns, *each[1:], theirs.solving / each.solving]
            for name, each in (("scikit-fem's default", theirs), ("Krylane", ours))
        ],
    )
