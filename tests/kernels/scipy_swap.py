"""A pytest plugin that puts krylane.compat in place of SciPy's solvers, for SciPy's own tests."""

import scipy.sparse.linalg
import scipy.sparse.linalg._isolve

from krylane import compat

for name in compat.__all__:
    setattr(scipy.sparse.linalg, name, getattr(compat, name))
    setattr(scipy.sparse.linalg._isolve, name, getattr(compat, name))
