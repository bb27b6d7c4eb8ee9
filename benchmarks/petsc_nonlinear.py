"""Time PETSc's SNES and TAO with hypre on one energy; print a JSON line for each configuration.

    python petsc_nonlinear.py NAME SIDE SECONDS

It runs in an interpreter that has petsc4py, on one rank, since the energies are serial NumPy code.
"""

import json
import sys
import time

import numpy as np
from energies import ENERGIES
from petsc4py import PETSc
from petsc_solve import CONFIGURATIONS


def solve(energy, kind, preconditioner, seconds):
    """Return the answer. The matrix is assembled by the same code as for Krylane."""
    prefix, started = f"{kind}{preconditioner}_", time.perf_counter()
    is_snes = kind in ("newtonls", "vinewtonrsls")
    inner = prefix if is_snes else f"{prefix}tao_{'bnk' if kind[0] == 'b' else kind}_"
    options = PETSc.Options()
    for name, value in CONFIGURATIONS[preconditioner].items():
        options[inner + name] = value
    if is_snes:
        options[inner + "ksp_type"], options[inner + "ksp_rtol"] = "cg", 1e-3
    L, tolerance = energy.laplacian.sorted_indices(), 1e-8 * energy.residual(energy.start)
    H = PETSc.Mat().createAIJ(L.shape, csr=(L.indptr, L.indices, L.data))
    x, g = H.createVecs()
    x.array[:] = energy.start

    def value(_, u, out):
        if time.perf_counter() - started > seconds:
            raise TimeoutError
        f, out.array[:] = energy.fun(u.array_r)
        return f

    def hessian(_, u, J, P):
        (M := energy.hess(u.array_r)).sort_indices()
        P.setValuesCSR(M.indptr, M.indices, M.data)
        P.assemble()

    solver = PETSc.SNES().create() if is_snes else PETSc.TAO().create()
    solver.setOptionsPrefix(prefix)
    solver.setType(kind)
    if is_snes:
        solver.setFunction(lambda *given: value(*given) and None, g)
        solver.setJacobian(hessian, H)
        solver.setTolerances(rtol=0.0, atol=tolerance, stol=0.0, max_it=1000)
    else:
        solver.setObjectiveGradient(value, g)
        solver.setHessian(hessian, H)
        solver.setTolerances(gatol=tolerance, grtol=0.0, gttol=0.0)
        solver.setMaximumIterations(1000)
    if energy.lower is not None:
        lower, upper = H.createVecs()
        lower.array[:], upper.array[:] = energy.lower, PETSc.INFINITY
        solver.setVariableBounds(lower, upper)
    solver.setFromOptions()
    solver.solve(None, x) if is_snes else solver.solve(x)
    return np.array(x.array_r), solver.getIterationNumber()


def main(name, side, seconds):
    energy = ENERGIES[name][0](int(side))
    kinds = ("newtonls", "nls") if energy.lower is None else ("vinewtonrsls", "bnls")
    seconds = float(seconds)
    for kind in kinds:
        for preconditioner in ("hypre-aggressive", "hypre"):
            started = time.perf_counter()
            try:
                x, steps = solve(energy, kind, preconditioner, seconds)
            except (TimeoutError, PETSc.Error):
                continue
            taken = time.perf_counter() - started
            if energy.residual(x) <= 1.5e-8 * energy.residual(energy.start):
                seconds = min(seconds, taken)  # a slower configuration need not finish
                report = {"configuration": f"{kind}, {preconditioner}", "steps": steps}
                print(json.dumps(report | {"seconds": taken}), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
