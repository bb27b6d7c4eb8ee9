"""The heat equation by implicit Euler steps on a kept matrix, with a change of step on the way."""

import numpy as np
import scipy.sparse as sp

import krylane

side = 250
h = 1 / (side + 1)
line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side)) / h**2
laplacian, identity = sp.kronsum(line, line, format="csr"), sp.eye_array(side**2, format="csr")
wave = np.sin(np.pi * h * np.arange(1, side + 1))
u = np.outer(wave, wave).ravel()
# This start is an eigenvector, so the exact size of each step's answer is known.
eigenvalue, expected = 8 * (np.sin(np.pi * h / 2) / h) ** 2, u.max()

solver = krylane.Solver(identity + 1e-3 * laplacian)  # client.solver(...) keeps it on a server
print(solver)
for dt in (1e-3, 4e-3):
    solver.update(identity + dt * laplacian)
    for _ in range(10):
        result = solver.solve(u, x0=u)
        u, expected = result.x, expected / (1 + dt * eigenvalue)
    print(f"dt = {dt:g}: peak {u.max():.6f}, {result.iterations} iterations a step")

assert abs(u.max() - expected) < 1e-6
