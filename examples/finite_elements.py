"""Heat in a cube with a hundredfold better conductor inside, assembled by scikit-fem."""

import numpy as np
from skfem import Basis, BilinearForm, ElementTetP1, MeshTet, condense
from skfem.helpers import dot, grad
from skfem.models.poisson import unit_load

import krylane


@BilinearForm
def conduction(u, v, w):
    inside = np.linalg.norm(w.x - 0.5, axis=0) < 0.25
    return np.where(inside, 100.0, 1.0) * dot(grad(u), grad(v))


basis = Basis(MeshTet.init_tensor(*[np.linspace(0, 1, 28)] * 3), ElementTetP1())
A, b, temperature, free = condense(
    conduction.assemble(basis), unit_load.assemble(basis), D=basis.get_dofs()
)

result = krylane.solve(A, b)
temperature[free] = result.x

print(result)
print(f"The hottest point is at {temperature.max():.4f}.")
assert np.linalg.norm(b - A @ result.x) <= 1e-8 * np.linalg.norm(b)
