"""Each rank builds its own rows of a 3-D Laplacian. Run: mpiexec -n 4 python across_ranks.py"""

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from krylane import distributed

world, side = MPI.COMM_WORLD, 48
line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side), format="csr")
planes = slice(side * world.rank // world.size, side * (world.rank + 1) // world.size)
rows = sp.kron(line[planes], sp.eye_array(side**2)) + sp.kron(
    sp.eye_array(side, format="csr")[planes], sp.kronsum(line, line)
)

result = distributed.solve(rows, rows.sum(axis=1))  # b = A·1

assert np.allclose(result.x, 1, atol=1e-5)
if world.rank == 0:
    print(result)
