"""Matrices that are never assembled. Combine them with +, −, a number's *, @, .T and .H."""

from krylane.operators.structured import (
    Diagonal,
    Kronecker,
    KroneckerSum,
    LowRank,
    Product,
    Scaled,
    Stencil,
    Sum,
    Transposed,
)

__all__ = [
    "Diagonal",
    "Kronecker",
    "KroneckerSum",
    "LowRank",
    "Product",
    "Scaled",
    "Stencil",
    "Sum",
    "Transposed",
]
