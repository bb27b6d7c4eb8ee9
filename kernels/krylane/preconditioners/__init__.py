"""Operators that approximate A⁻¹, each built for a value of `krylane.registry.recipes`.

A builder may raise SetUpFailed. It may build other preconditioners, for parts of its matrix.
"""
