"""The jobs in a recorded data folder, by request id, and the way to unpack a recording."""

import tarfile
from pathlib import Path

import numpy as np

from krylane import LinearModel, LinearSystem, operators
from tests.servers import tridiagonal

RELEASE = Path(__file__).parent / "c9f5fb5"
TOKENS = "first first-token\nsecond second-token\n"
A, B = tridiagonal(20), np.arange(20.0)
_CG = {"method": "cg", "preconditioner": "none"}
_SLOW = {"method": "gradient", "step_rule": "fixed", "max_iterations": 10**9}
#: Long enough to travel as a payload, and constant, so that it takes no room in an archive.
_LONG = np.ones(140_000)
JOBS = {
    "small": (LinearSystem(A, B), _CG),
    "large": (LinearSystem(operators.Diagonal(2 * _LONG), _LONG), _CG),
    "columns": (LinearSystem(A, np.column_stack([B, B[::-1]])), _CG),
    "failed": (LinearSystem(A, B[1:]), _CG),
    "cancelled": (LinearModel(A, B, "squared"), {**_SLOW, "step_size": 1e-12}),
    "running": (LinearModel(A, B, "squared"), {**_SLOW, "step_size": 1e-3}),
    "queued": (LinearSystem(operators.Diagonal(4 * _LONG), _LONG), _CG),
}


def unpack(name, folder):
    with tarfile.open(RELEASE / f"{name}.tar.xz") as archive:
        archive.extractall(folder, filter="data")
