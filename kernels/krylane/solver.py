"""Where a pickle from version 0.1 looks for its class."""

from krylane.interface.solver import Solver

__all__ = ["Solver"]
