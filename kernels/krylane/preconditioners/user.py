"""The `preconditioner` option, checked against the matrix."""

from krylane.errors import InputError
from krylane.operators.base import Operator
from krylane.operators.csr import Csr
from krylane.operators.wrapped import as_operator
from krylane.options import Options
from krylane.registry import KRYLOV_METHODS, PRECONDITIONERS


def checked_preconditioner(A: Operator, options: Options) -> Operator | None:
    """Return the user's own preconditioner, or None for a name that A allows."""
    given, method = options.preconditioner, KRYLOV_METHODS.get(options.method)
    if method and method.factorises:
        if not isinstance(A, Csr):
            raise InputError(f"method {options.method!r} needs the entries of A, not an operator")
        if not (isinstance(given, str) and given in ("auto", "none")):
            raise InputError(f"method {options.method!r} takes no preconditioner")
    if isinstance(given, str):
        reads = PRECONDITIONERS[given].reads if given in PRECONDITIONERS else "nothing"
        if reads == "entries" and not isinstance(A, Csr):
            raise InputError(f"preconditioner {given!r} needs the entries of A, not an operator")
        if reads == "diagonal" and not isinstance(A, Csr) and A.diagonal() is None:
            raise InputError(
                f"preconditioner {given!r} needs the diagonal of A: give the operator a "
                "diagonal() method, or pass a preconditioner of your own"
            )
        return None
    if hasattr(given, "levels"):
        from krylane.preconditioners.multigrid.from_pyamg import adopt

        M: Operator = adopt(given)
    else:
        M = as_operator("preconditioner", given)
        M.varies |= not isinstance(M, Csr)  # for all we know, it hides an inner iteration
    if M.shape != A.shape:
        raise InputError(f"preconditioner has shape {M.shape}, but A has shape {A.shape}")
    return M
