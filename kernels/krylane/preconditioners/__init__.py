"""Operators that approximate A⁻¹. Each file's `build(properties, hints)` is named in the registry.

A builder may raise SetUpFailed. It may build other preconditioners, for parts of its matrix.
"""
