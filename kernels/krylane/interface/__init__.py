"""The public calls, and the engine through which they reach the solvers."""
