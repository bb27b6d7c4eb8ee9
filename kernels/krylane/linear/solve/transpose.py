"""What it takes to solve with Aᵀ, given the set-up for A."""

from dataclasses import replace

import numpy as np

from krylane.inputs.checks import as_csr, same_pattern
from krylane.linear.solve.set_up import SetUp
from krylane.operators.base import Operator
from krylane.operators.csr import Csr
from krylane.operators.structured import Transposed
from krylane.operators.wrapped import Wrapped
from krylane.options import Options
from krylane.registry.recipes import Given


def transposed_set_up(original: SetUp, options: Options) -> SetUp:
    """Return the same set-up if A is symmetric, and else one that may share its factors."""
    A, nullspace = original.matrix.A, original.nullspace
    transpose = _transposed(A)
    if isinstance(A, Csr) and isinstance(transpose, Csr) and _are_equal(A, transpose):
        return original
    if isinstance(original.recipe, Given):
        options = replace(options, preconditioner=_transposed(original.recipe.M))
    if options.sparsity is not None:
        options = replace(options, sparsity=as_csr("sparsity", options.sparsity).T)
    if options.approximation is not None:
        options = replace(options, approximation=_transposed(original.near.matrix.A))
    if options.nullspace is not None:
        is_shared = nullspace is not None and nullspace.two_sided
        options = replace(options, nullspace=np.conj(options.nullspace) if is_shared else None)
    set_up = SetUp(transpose, options)
    is_alike = set_up.is_approximated == original.is_approximated  # or A alone has been probed
    if is_alike and set_up.near.share_factors(original.near):
        set_up.planner.proven = original.planner.first()
    return set_up


def _transposed(A: Operator) -> Operator:
    if isinstance(A, Csr):
        return A.transposed()
    return Transposed(A.operator if isinstance(A, Wrapped) else A)


def _are_equal(A: Csr, B: Csr) -> bool:
    return same_pattern(A.matrix, B.matrix) and np.array_equal(A.data, B.data)
