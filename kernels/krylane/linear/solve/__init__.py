"""Square systems: what `solve` and a `Solver` keep, and the plans that they follow."""
