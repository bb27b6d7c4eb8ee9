"""The options `preconditioner` and `approximation`, checked against the matrix."""

from krylane.errors import InputError
from krylane.operators.base import Operator
from krylane.operators.csr import Csr
from krylane.operators.structured import Structured
from krylane.operators.wrapped import as_operator
from krylane.options import Options
from krylane.registry import KRYLOV_METHODS, PRECONDITIONERS, Recipe
from krylane.registry.recipes import Factorisation, Given, Identity

_OFFER_DIAGONAL = "give the operator a diagonal() method, or pass a preconditioner of your own"


def checked_approximation(A: Operator, options: Options) -> Operator | None:
    if options.approximation is None:
        return None
    if (method := KRYLOV_METHODS.get(options.method)) and method.factorises:
        raise InputError(f"method {options.method!r} factorises A, and takes no approximation")
    if not isinstance(options.preconditioner, str):
        raise InputError("give an approximation or a preconditioner of your own, not both")
    P = as_operator("approximation", options.approximation)
    if P.shape != A.shape:
        raise InputError(f"approximation has shape {P.shape}, but A has shape {A.shape}")
    if not isinstance(P, Csr | Structured) and P.diagonal() is None:
        raise InputError(
            "approximation is an operator that offers neither its entries nor a diagonal(), so no "
            "preconditioner can be built from it. If it is near the inverse of A, give it as "
            "preconditioner"
        )
    return P


def chosen_recipe(A: Operator, options: Options) -> Recipe | None:
    """Return the preconditioner that the options fix, if any. It will be built from A."""
    given, method = options.preconditioner, KRYLOV_METHODS.get(options.method)
    is_automatic = isinstance(given, str) and given == "auto"
    recipe = (
        None if is_automatic else _named(A, given) if isinstance(given, str) else _own(A, given)
    )
    if not (method and method.factorises):
        return recipe
    if not isinstance(A, Csr):
        raise InputError(f"method {options.method!r} needs the entries of A, not an operator")
    if recipe not in (None, Identity()):
        raise InputError(f"method {options.method!r} takes no preconditioner")
    return Factorisation()


def _named(A: Operator, name: str) -> Recipe:
    recipe = PRECONDITIONERS[name]
    if recipe.reads == "entries" and not isinstance(A, Csr):
        raise InputError(
            f"preconditioner {name!r} needs the entries of A, not an operator. "
            "Give a matrix near A as approximation"
        )
    if recipe.reads == "diagonal" and not isinstance(A, Csr) and A.diagonal() is None:
        raise InputError(f"preconditioner {name!r} needs the diagonal of A: {_OFFER_DIAGONAL}")
    return recipe


def _own(A: Operator, given: object) -> Recipe:
    if hasattr(given, "levels"):
        from krylane.preconditioners.multigrid.from_pyamg import adopt

        M: Operator = adopt(given)
    else:
        M = as_operator("preconditioner", given)
        M.varies |= not isinstance(M, Csr)  # for all we know, it hides an inner iteration
    if M.shape != A.shape:
        raise InputError(f"preconditioner has shape {M.shape}, but A has shape {A.shape}")
    return Given(M)
