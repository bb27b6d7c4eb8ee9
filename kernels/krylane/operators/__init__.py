"""Matrices given by their structure. Combine them with +, −, a number's *, @, .T and .H."""

from krylane.operators.elementary import Diagonal, LowRank
from krylane.operators.kronecker import Kronecker, KroneckerSum
from krylane.operators.stencil import Stencil
from krylane.operators.structured import Product, Scaled, Sum, Transposed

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
