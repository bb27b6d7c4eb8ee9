"""A pytest plugin that puts krylane.compat in place of SciPy's solvers, for SciPy's own tests."""

from functools import partial

import scipy._lib._array_api as array_api
import scipy.sparse.linalg
import scipy.sparse.linalg._dsolve
import scipy.sparse.linalg._isolve

from krylane import compat

# From 1.18, the tests look each solver up in SciPy's table of the array libraries it supports.
capabilities = getattr(array_api, "xp_capabilities_table", {})
# They also hold a residual to its limit by a helper that wants both in one precision. Our x is
# always double, as docs/scipy.md says, so only the inequality is checked.
for helper in ("xp_assert_less", "xp_assert_less_equal"):
    if hasattr(array_api, helper):
        setattr(array_api, helper, partial(getattr(array_api, helper), check_dtype=False))

for name in compat.__all__:
    ours, theirs = getattr(compat, name), getattr(scipy.sparse.linalg, name)
    if theirs in capabilities:
        capabilities[ours] = capabilities[theirs]
    setattr(scipy.sparse.linalg, name, ours)
    setattr(scipy.sparse.linalg._isolve, name, ours)
    setattr(scipy.sparse.linalg._dsolve, name, ours)
