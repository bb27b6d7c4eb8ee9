import pytest

from krylane.direct import determinant
from krylane.direct.solver import DirectSolver


@pytest.fixture
def own_kernels(monkeypatch):
    """Small matrices go to SuperLU and LAPACK; here our own kernels take them all."""
    monkeypatch.setattr(DirectSolver, "is_small", False)
    monkeypatch.setattr(DirectSolver, "plain", None)
    monkeypatch.setattr(DirectSolver, "block_form", None)
    monkeypatch.setattr(determinant, "_DENSE", 0)
