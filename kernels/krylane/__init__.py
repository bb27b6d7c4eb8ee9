"""Fast sparse solvers and optimisers that never claim a convergence they did not reach.

The names in `__all__` are the public interface; other modules are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from krylane.errors import ConvergenceWarning, InputError
from krylane.interface.calls import IN_PROCESS as _IN_PROCESS
from krylane.interface.solver import Solver
from krylane.problems import LeastSquares, LinearModel, LinearSystem, Minimization, Quadratic
from krylane.result import Progress, Result, Status
from krylane.version import __version__

if TYPE_CHECKING:
    from krylane import compat, distributed, operators, optimize
    from krylane.interface.inspection import inspect
    from krylane.io import read_libsvm, read_matrix, read_vector, write_vector

solve = _IN_PROCESS.solve
lstsq = _IN_PROCESS.lstsq
minimize = _IN_PROCESS.minimize
least_squares = _IN_PROCESS.least_squares
root = _IN_PROCESS.root

__all__ = [
    "ConvergenceWarning",
    "InputError",
    "LeastSquares",
    "LinearModel",
    "LinearSystem",
    "Minimization",
    "Progress",
    "Quadratic",
    "Result",
    "Solver",
    "Status",
    "__version__",
    "compat",
    "distributed",
    "inspect",
    "least_squares",
    "lstsq",
    "minimize",
    "operators",
    "optimize",
    "read_libsvm",
    "read_matrix",
    "read_vector",
    "root",
    "solve",
    "write_vector",
]

# Loaded on first use, since they bring in SciPy or Numba. A name maps to its module.
_LAZY = {
    "compat": "krylane.compat",
    "distributed": "krylane.distributed",
    "inspect": "krylane.interface.inspection",
    "operators": "krylane.operators",
    "optimize": "krylane.optimize",
    "read_libsvm": "krylane.io",
    "read_matrix": "krylane.io",
    "read_vector": "krylane.io",
    "write_vector": "krylane.io",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'krylane' has no attribute {name!r}")
    module = import_module(_LAZY[name])
    return module if module.__name__ == f"krylane.{name}" else getattr(module, name)


def __dir__() -> list[str]:
    return __all__
