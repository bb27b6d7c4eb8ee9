"""The linear systems that arise within a nonlinear call."""

from typing import Any

from krylane.core.driver import Driver
from krylane.core.space import Vector
from krylane.linear.solve.system import PreparedSystem
from krylane.options import Options
from krylane.result import Result


def solve_within(driver: Driver, A: Any, b: Vector, rtol: float) -> Result:
    """Solve a linear system as part of the driver's call, whose limits apply."""
    return PreparedSystem(A, Options(rtol=rtol)).solve_once(b, driver.inner_hooks())
