"""SciPy's sparse solvers by their own signatures and return values, run by Krylane.

Success is reported only for a recomputed residual. docs/scipy.md lists every difference.
"""

from krylane.compat.direct import factorized, spsolve
from krylane.compat.iterative import bicgstab, cg, gmres, minres
from krylane.compat.least_squares import lsmr, lsqr

__all__ = ["bicgstab", "cg", "factorized", "gmres", "lsmr", "lsqr", "minres", "spsolve"]
