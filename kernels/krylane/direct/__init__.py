"""The sparse direct solver, in three steps: analyse a pattern, factor values, solve a block."""
