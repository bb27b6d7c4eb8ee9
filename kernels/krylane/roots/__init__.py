"""Nonlinear equations: Newton–Krylov, Broyden and the secant method."""
