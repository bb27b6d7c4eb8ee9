"""Preconditioners: Operators that approximate A⁻¹."""
