"""What can be learnt of a matrix before it is solved."""
