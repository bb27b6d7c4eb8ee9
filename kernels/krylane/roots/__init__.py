"""Nonlinear equations: a trust region, Newton–Krylov, Broyden and the secant method."""
