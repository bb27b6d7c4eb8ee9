from krylane.analysis.properties import MatrixProperties
from krylane.direct.solver import DirectSolver
from krylane.inputs.checks import as_csr
from krylane.operators.csr import Csr


def solver_of(A, **options):
    return DirectSolver(MatrixProperties(Csr(as_csr("A", A))), **options)


def backward_error(A, b, x):
    """Oettli and Prager's, which is componentwise."""
    return (abs(b - A @ x) / (abs(A) @ abs(x) + abs(b))).max()
